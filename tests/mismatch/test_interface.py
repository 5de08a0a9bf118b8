"""What `bounds` accepts, refuses and prints."""

import pickle

import numpy as np
import pytest

from ltvkf import InputError, LimitError, Model, NoSolutionError, NumericalError, mismatch
from support.mismatch import FIRST_ENTRY, PAPER

TWO = Model([[0.5, 0.1], [0, 0.3]], [1, 0], 1, 1)


def test_the_report():
    result = mismatch.bounds(PAPER, dR=0.5)
    assert repr(result) == "MismatchBounds(lower=3.17058, nominal=3.41104, upper=3.64406)"
    assert str(result).splitlines() == [
        "Stationary mean squared error over the ranges",
        "  this filter, at most   3.64406      slack under 0.001%",
        "    worst model found    3.64405",
        "    on the design model  3.41104",
        "  best filter, at least  3.17058      slack under 0.001%",
        "    best model found     3.17058",
        "Upper bound: exact, as the error is linear in Q and R.",
        "Lower bound: exact, as the optimal error is least where the variances are.",
    ]
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_the_report_of_an_infinite_bound():
    text = str(mismatch.bounds(Model(0.5, 1, 1, 1), dA=0.6))
    assert "at most   inf\n" in text
    assert "1.1" in text
    assert "unstable plant" in mismatch.bounds(Model(0.5, 1, 1, 1), dA=0.6).reasons[0]


def test_shorthands():
    def upper(**limits):
        return mismatch.bounds(TWO, **limits, budget=1).upper

    assert upper(dA=0.01) == upper(dA=np.full((2, 2), 0.01))
    assert upper(dQ=0.1) == upper(dQ=np.full((2, 2), 0.1))
    assert upper(dQ=[0.1, 0.2]) == upper(dQ=np.diag([0.1, 0.2]))
    assert upper(dC=[0.1, 0]) == upper(dC=[[0.1, 0]])
    assert upper() == upper(dA=0, dR=0)


def test_arguments_are_left_alone_and_calls_repeat():
    dA = np.array(FIRST_ENTRY)
    dA.setflags(write=False)
    first, second = (mismatch.bounds(PAPER, dA=dA, dQ=1) for _ in range(2))
    assert (first.upper, first.lower) == (second.upper, second.lower)


@pytest.mark.parametrize(
    ("design", "options", "error", "words"),
    [
        ("model", {}, InputError, "design must be an ltvkf.Model"),
        (Model([0.5, 0.6], 1, 1, 1), {}, InputError, "its A varies"),
        (Model(np.zeros((2, 1, 1, 1)), 1, 1, 1), {}, InputError, "2 series"),
        (TWO, {"dA": [[0, -1], [0, 0]]}, InputError, r"dA\[0, 1\] is -1"),
        (TWO, {"dA": np.ones(3)}, InputError, r"dA has shape \(3,\)"),
        (TWO, {"dR": np.nan}, InputError, "dR must be finite"),
        (TWO, {"dC": "small"}, InputError, "dC must hold real numbers"),
        (TWO, {"dQ": [[0, 1], [0, 0]]}, InputError, "dQ is not symmetric"),
        (TWO, {"gain": np.ones((2, 2))}, InputError, "gain has shape"),
        (TWO, {"gain": [9, 0]}, NoSolutionError, "filter is not stable"),
        (TWO, {"weights": [1, -1]}, InputError, r"weights\[1\]"),
        (TWO, {"weights": [1]}, InputError, "weights has shape"),
        (TWO, {"tolerance": 0}, InputError, "tolerance"),
        (TWO, {"budget": 0}, InputError, "budget"),
        (TWO, {"budget": 10**9}, LimitError, "budget"),
        (TWO.replace(state_offset=1), {"dA": 0.1}, InputError, "state_offset"),
        (TWO, {"dC": 1e200}, NumericalError, "overflows"),
        (Model(2, 0, 1, 1), {}, NoSolutionError, "detectable"),
        (Model(0 * np.eye(500), np.ones(500), 1, 1), {}, LimitError, "501 states and outputs"),
    ],
)
def test_refusals(design, options, error, words):
    with pytest.raises(error, match=words):
        mismatch.bounds(design, **options)


def test_inputs_and_offsets_matter_only_with_a_wrong_a_or_c():
    driven = TWO.replace(B=[1, 0], output_offset=3)
    result = mismatch.bounds(driven.replace(state_offset=1), dR=0.1)
    assert (result.upper, result.reasons) == (mismatch.bounds(TWO, dR=0.1).upper, ())
    assert "input" in mismatch.bounds(driven, dA=0.01).reasons[0]
