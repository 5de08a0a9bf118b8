"""A call that worked in the first release still binds its arguments in the same way."""

from pathlib import Path

from support.signatures import public_interface

RELEASED = Path(__file__).parent / "samples" / "interface.txt"


def broken_calls(old, new):
    """The reasons why a call written for the `old` parameters might not fit the `new`."""

    def positional(parameters):
        return [each.rstrip("=") for each in parameters if not each.startswith("*")]

    optional = {each.strip("*=") for each in new if each.endswith("=") or each[:2] in ("**", "..")}
    before, after = ({each.strip("*=") for each in side} for side in (old, new))
    reasons = [f"{name} is gone" for name in before - after]
    needed = (after - before) | {each.strip("*=") for each in old if each.endswith("=")}
    reasons += [f"{name} is now needed" for name in (needed & after) - optional]
    if positional(new)[: len(positional(old))] != positional(old):
        reasons.append("the order has changed")
    return reasons


def test_the_comparison_sees_each_kind_of_break():
    old = ["a", "b=", "*c="]
    assert not broken_calls(old, ["a", "b=", "d=", "*c=", "*e="])
    for new in (["a", "b="], ["a", "b", "*c="], ["b=", "a", "*c="], ["a", "b=", "*c=", "*d"]):
        assert broken_calls(old, new)


def test_every_released_name_and_parameter_is_kept():
    now = public_interface()
    for name, *parameters in map(str.split, RELEASED.read_text().splitlines()):
        assert name in now
        assert not broken_calls(parameters, now[name]), name
