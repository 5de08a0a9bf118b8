"""Each threshold of the analysis, on a case that goes wrong if it is far off."""

import numpy as np
import pytest

from ltvkf import Model, NumericalError, mismatch, steady_state
from ltvkf._core.bounds.enclosure import exact_stack
from ltvkf.mismatch._design import read_plant
from ltvkf.mismatch._lower import _holds_no_covariance, optimal_gains
from ltvkf.mismatch._ranges import Ranges, read_limits
from ltvkf.mismatch._result import explain_upper
from ltvkf.mismatch._search import Maximum
from support.mismatch import FIRST_ENTRY, PAPER


def test_a_bound_is_called_exact_only_if_a_model_attains_it():
    assert mismatch.bounds(PAPER, dR=0.5).upper_method.startswith("exact")
    plant = read_plant("design", PAPER)
    ranges = Ranges(plant, read_limits(plant, dR=0.5))
    near = Maximum(bound=1 + 1e-7, found=1.0, point=ranges.high, boxes=1, exhausted=False)
    assert not explain_upper(ranges, near, "", None).startswith("exact")


def test_a_box_is_dropped_only_if_no_model_would_accept_it():
    def dropped(excess):
        Q = np.array([[1, 1 + excess], [1 + excess, 1]])
        return _holds_no_covariance(exact_stack(Q)).item()

    assert Model(np.eye(2), [1, 0], [[1, 1 + 5e-9], [1 + 5e-9, 1]], 1)
    assert not dropped(5e-9)
    assert dropped(1e-5)


def test_overflow_is_not_taken_for_an_unstable_plant():
    with pytest.raises(NumericalError, match="overflows"):
        mismatch.bounds(Model(0.9999, 1, 1, 1), dC=1e200)


def test_a_pole_within_rounding_of_the_circle_is_refused():
    def error(gap):
        design = Model(1 - gap, 1, 1, 1)
        return mismatch.stationary_covariance(design, design, gain=0).mse

    assert error(2.0**-36) == pytest.approx(2.0**35, rel=1e-4)
    with pytest.raises(NumericalError, match="too close to unstable"):
        error(2.0**-50)


@pytest.mark.parametrize("q", [1.0, 1e-12])
def test_the_gains_from_which_proofs_start_are_accurate(q):
    one, V = np.ones((1, 1, 1)), np.diag([q, 1.0])[None]
    K = optimal_gains(one, one, one[0], V, np.ones(1))[0]
    assert K.item() == pytest.approx(steady_state(Model(1, 1, q, 1)).filter_gain.item(), rel=1e-3)


def test_bounds_close_in_as_far_as_they_are_asked_to():
    result = mismatch.bounds(PAPER, dA=FIRST_ENTRY, tolerance=1e-9)
    assert result.upper - result.worst <= 1e-9 * result.worst
    assert result.best - result.lower <= 1e-9 * result.best


def test_a_state_without_noise_spoils_neither_bound():
    design = Model([[0.5, 0.3], [0, 0.6]], [1, 1], np.diag([1, 0]), 1)
    result = mismatch.bounds(design, dA=[[0.05, 0], [0.05, 0]], budget=200)
    assert result.worst <= result.upper < 1.01 * result.worst
    assert result.best >= result.lower > 0.99 * result.best
