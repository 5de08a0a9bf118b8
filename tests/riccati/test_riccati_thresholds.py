"""Problems on both sides of the thresholds, with answers that are known in closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ltvkf import LtvkfError, Model, NoSolutionError, NumericalError, solve_dare, steady_state
from ltvkf._core.linalg.extended import extend
from ltvkf.riccati import _equation, _newton, _reduction, _solve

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


def test_an_answer_is_refused_if_its_residual_is_more_than_rounding(monkeypatch):
    residual_of, model = _newton.residual_of, Model(A=2, C=1, Q=1, R=1)
    monkeypatch.setattr(_newton, "residual_of", lambda e, X, K: residual_of(e, X * error, K))
    error = 1 + 1e-12
    assert_allclose(steady_state(model).predicted_cov, 2 + np.sqrt(5))
    error = 1 + 1e-7
    with pytest.raises(NumericalError, match="Undecided"):
        steady_state(model)


@pytest.mark.parametrize("small", [1e-6, 1e-12, 1e-20])
def test_a_small_eigenvalue_of_the_hessian_keeps_its_digits(small):
    H = extend(np.ones((1, 2, 2))) + extend(small * np.eye(2)[None])
    inverse = _equation.pseudo_inverse(H, np.ones((1, 2)), _equation.rank_threshold(True))
    assert_allclose(inverse.inverses.max(), 1 / small, rtol=1e-9)


@pytest.mark.parametrize(("error", "agrees"), [(1e-11, True), (1e-5, False)])
def test_the_solution_must_confirm_the_known_part(error, agrees):
    X = np.eye(2)
    reduction = _reduction.Reduction(X, X[:, :1], X[:, 1:], None)
    assert reduction.agrees_with(X + error, np.ones(2)) == agrees


@pytest.mark.parametrize(("excess", "kept"), [(1e-11, True), (1e-6, False)])
def test_a_variance_at_the_level_of_error_goes_if_it_spoils_the_covariance(excess, kept):
    cross = 1e-13 * (1 + excess)
    cleaned = _solve.as_covariance(np.array([[1, cross], [cross, 1e-26]]), np.ones(2))
    assert cleaned[1].any() == kept


@pytest.mark.parametrize("A", [TURN, [[1, -1], [1, 0]]])
def test_a_double_eigenvalue_of_the_pencil_is_found_on_the_circle(A):
    with pytest.raises(NoSolutionError, match="unit circle"):
        solve_dare(A, [1, 2], 0, -1)
