"""Problems on both sides of the thresholds, with answers that are known in closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ltvkf import LtvkfError, Model, NoSolutionError, solve_dare, steady_state

TURN = np.array([[0.6, -0.8], [0.8, 0.6]])


@pytest.mark.parametrize("r", [1e-6, 1e-12, 1e-19])
def test_two_precise_sensors_are_weighted_by_their_noise(r):
    steady = steady_state(Model(A=0.5, C=[[1], [1]], Q=1, R=np.diag([r, 3 * r])))
    assert_allclose(steady.filter_gain, [[0.75, 0.25]], rtol=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_inputs_that_differ_by_rounding_count_as_one(sign):
    B = np.outer([0.1, 0.7], [1, 3])
    B[0, 1] *= 1 + 2e-14
    two, one = (solve_dare(TURN / 2, b, sign * np.eye(2), 0) for b in (B, B[:, 0]))
    assert_allclose(two.X, one.X, rtol=1e-9)


def test_an_indefinite_cost_keeps_a_small_eigenvalue():
    solution = solve_dare(0.5, [[1, 1]], -1, np.diag([-1e-10, -3e-10]))
    assert_allclose(solution.gain.ravel(), [0.375, 0.125], rtol=1e-5)


def test_a_loop_must_be_stable_by_more_than_rounding():
    a = 1 - 2.0**-38
    assert_allclose(solve_dare(a, 0, 1, 1).X, 1 / (1 - a) / (1 + a), rtol=1e-12)
    with pytest.raises(LtvkfError):
        solve_dare(1 - 2.0**-52, 0, 1, 1)


@pytest.mark.parametrize(("small", "order"), [(0, 1), (1e-15, 1), (1e-9, 2)])
def test_the_reduction_tells_a_small_singular_value_from_rounding(small, order):
    A = TURN @ np.diag([0.9, small]) @ TURN
    assert solve_dare(A, [1, 2], np.eye(2), 1).reduced_order == order


@pytest.mark.parametrize("q", [1e-4, 1e-12, 1e-20])
def test_a_slow_mode_is_followed_to_its_limit(q):
    steady = steady_state(Model(A=1, C=1, Q=q, R=1))
    assert_allclose(steady.predicted_cov, q / 2 + np.sqrt(q * q / 4 + q), rtol=1e-13)


@pytest.mark.parametrize("n", [1, 2, 4])
def test_a_chain_of_integrators_without_noise_is_diagnosed(n):
    with pytest.raises(NoSolutionError, match="eigenvalue 1, on the unit circle"):
        steady_state(Model(A=np.eye(n) + np.eye(n, k=1), C=np.eye(1, n), Q=0, R=1))


def test_a_slow_rotation_is_named_as_one():
    A = np.array([[1, -1e-4], [1e-4, 1]]) * 2
    with pytest.raises(NoSolutionError, match=r"2 ± 0\.0002j"):
        solve_dare(A, [0, 0], np.eye(2), 1)
