"""A call that worked in the first release still binds its arguments in the same way."""

import inspect
from pathlib import Path
from typing import get_type_hints

import pytest

import ltvkf
from support.manual import public_modules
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


def test_signatures_are_short_enough_to_read_and_their_types_resolve():
    assert len(str(inspect.signature(ltvkf.Model))) < 500
    for module in public_modules():
        for export in filter(callable, map(vars(module).get, module.__all__)):
            if isinstance(export, type) and issubclass(export, BaseException):
                continue
            assert len(str(inspect.signature(export))) < 1500, export
            if isinstance(export, type):
                assert all(not isinstance(kind, str) for kind in get_type_hints(export).values())


@pytest.mark.parametrize(
    "call",
    [
        lambda: ltvkf.Model(F=1, H=1, Q=1, R=1),
        lambda: ltvkf.Model(1, H=1, Q=1, R=1),
        lambda: ltvkf.Model(1, 1, 1, 1).replace(F=2),
        lambda: ltvkf.KalmanFilter(ltvkf.Model(1, 1, 1, 1), 0, 1).predict(F=2),
        lambda: ltvkf.KalmanFilter(ltvkf.Model(1, 1, 1, 1), 0, 1).update(1, H=2),
    ],
)
def test_the_letters_of_other_books_are_answered_with_ours(call):
    with pytest.raises(ltvkf.InputError, match="is A, not F, and the output matrix is C, not H"):
        call()


def test_a_certificate_gives_the_paper_s_constants_only_on_request():
    certificate = ltvkf.certify(ltvkf.Model(1, 1, 1, 1), steps=50)
    assert "half-life" in str(certificate)
    assert "Theorem 6" not in str(certificate)
    assert certificate.details().startswith(str(certificate))
    assert "rho4" in certificate.details()
