"""The names of a model's states and outputs."""

import copy
import pickle

import numpy as np
import pytest

import ltvkf
from ltvkf import InputError, Model

NAMED = Model([[1, 1], [0, 1]], [1, 0], 0.1, 1, state_names=["level", "slope"], output_names="flow")


def test_names_are_tuples_or_none():
    assert (NAMED.state_names, NAMED.output_names) == (("level", "slope"), ("flow",))
    assert Model(1, 1, 1, 1).state_names is Model(1, 1, 1, 1).output_names is None
    assert type(Model(1, 1, 1, 1, state_names=np.array(["a"])).state_names[0]) is str


def test_names_are_kept():
    for model in (NAMED.replace(R=2), pickle.loads(pickle.dumps(NAMED)), copy.deepcopy(NAMED)):
        assert (model.state_names, model.output_names) == (("level", "slope"), ("flow",))


def test_replace_changes_and_removes_names():
    assert NAMED.replace(state_names=["a", "b"]).state_names == ("a", "b")
    assert NAMED.replace(state_names=None).state_names is None
    wider = NAMED.replace(C=np.eye(2), R=np.eye(2))
    assert (wider.state_names, wider.output_names) == (("level", "slope"), None)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("ab", "has 1 names"),
        (["a", "a"], "more than once"),
        (["a", 1], r"state_names\[1\] is 1"),
        (["a", ""], "some text"),
        ({"a", "b"}, "a sequence"),
        (2, "a sequence"),
    ],
)
def test_bad_names_are_refused(names, message):
    with pytest.raises(InputError, match=message):
        NAMED.replace(state_names=names)


def test_frames_plots_and_messages_use_the_names():
    pytest.importorskip("pandas")
    figure = pytest.importorskip("matplotlib.figure").Figure
    result = ltvkf.smooth(NAMED, 50 * np.sin(np.arange(60.0)), 0, np.inf)
    assert set(result.to_frame().columns.get_level_values(2)) == {"level", "slope", "flow", ""}
    assert ("outputs", "mean", "flow") in result.forecast(2).to_frame()
    ax = ltvkf.plot.estimates(result, state="slope", ax=figure().subplots())
    assert ax.get_ylabel() == "slope"
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), result.smoothed.mean[:, 1])
    assert (
        "flow" in ltvkf.plot.innovations(result, output="flow", ax=figure().subplots()).get_ylabel()
    )
    assert "Output 'flow'" in ltvkf.diagnostics.whiteness(result).reasons[0]
    assert "Output 'flow'" in str(ltvkf.diagnostics.summary(result))
    with pytest.raises(InputError, match="has level, slope"):
        ltvkf.plot.estimates(result, state="speed")
    with pytest.raises(InputError, match="output 'flow' uses it"):
        ltvkf.loglik(NAMED.replace(C=[[[1, 0]], [[np.nan, 0]]]), [1, 2], 0, 1)
    with pytest.raises(InputError, match="State 'slope'"):
        ltvkf.sample_posterior(NAMED, [1], 0, np.inf)
