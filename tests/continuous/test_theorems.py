"""The steady state, and Theorems I and II."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ltvkf
from ltvkf.continuous import (
    ContinuousModel,
    homogeneous_solution,
    stationary_filter,
    stationary_instability,
)
from support.continuous import Plant, covariance_error, in_units, integrate
from support.problems import seeds

few = settings(max_examples=settings.default.max_examples // 5)


def exact_steady_cov(F, N, S, digits=30):
    """From the unstable eigenvectors of the Hamiltonian, in high precision."""
    n = len(F)
    with mpmath.workdps(digits):
        values, vectors = mpmath.eig(mpmath.matrix(np.block([[F, N], [S, -F.T]]).tolist()))
        growing = [j for j in range(2 * n) if mpmath.re(values[j]) > 0]
        basis = mpmath.matrix([[vectors[i, j] for j in growing] for i in range(2 * n)])
        return np.array((basis[:n, :] * basis[n:, :] ** -1).tolist(), dtype=complex).real


@few
@given(seeds, st.integers(1, 3), st.floats(-9, 9))
def test_steady_state_in_any_units_of_state_and_time(seed, n, exponent):
    plant, clock = Plant(seed, n, wobble=0), 10**exponent
    units = 10 ** np.random.default_rng(seed).uniform(-12, 12, n)
    terms = in_units(plant.terms(), units)
    terms |= {"F": terms["F"] * clock, "Q": terms["Q"] * clock, "R": terms["R"] / clock}
    steady = stationary_filter(ContinuousModel(**terms))
    exact = exact_steady_cov(plant.F(0), plant.N(0), plant.S(0))
    assert covariance_error(steady.cov / np.outer(units, units), exact) < 1e-10
    assert steady.residual < 1e-14
    gain = steady.gain / units[:, None] / clock
    assert_allclose(gain @ plant.R(0), exact @ plant.H(0).T, atol=1e-9 * np.abs(exact).max())
    slowest = np.linalg.eigvals(plant.F(0) - exact @ plant.S(0)).real.max()
    assert_allclose(steady.decay_rate, -slowest * clock, rtol=1e-8)


@pytest.mark.parametrize(
    ("F", "H", "Q", "expected"),
    [(2, 1, 0, 4), (-2, 1, 0, 0), (-2, 0, 1, 0.25), (0, 1, 1e-60, 1e-30)],
)
def test_steady_state_at_the_edges(F, H, Q, expected):
    assert_allclose(stationary_filter(ContinuousModel(F, H, Q, 1)).cov.item(), expected, 1e-14)


@given(seeds, st.integers(2, 3))
def test_each_steady_variance_is_accurate_however_faint_its_noise(seed, n):
    rng = np.random.default_rng(seed)
    F = rng.normal(size=(n, n)) * ((rng.random((n, n)) < 0.4) | np.eye(n, dtype=bool))
    H, Q = rng.integers(1, 9, (1, n)) / 4, np.diag(10 ** rng.uniform(-40, 2, n))
    exact = exact_steady_cov(F, Q, H.T @ H, digits=90)
    assert covariance_error(stationary_filter(ContinuousModel(F, H, Q, 1)).cov, exact) < 1e-8


def test_a_steady_variance_is_zero_where_nothing_uncertain_feeds_it():
    F = [[-0.25, -1, 0], [0, -1.5, 0], [-0.05, -0.25, 0.5]]
    cov = stationary_filter(ContinuousModel(F, [0, 0.5, 1], np.diag([1e-38, 0, 0]), 1)).cov
    assert not cov[1].any()
    assert_allclose(cov.diagonal(), [2e-38, 0, 1], rtol=1e-12)


def test_steady_state_with_a_precise_sensor_on_a_mix_of_states():
    F, H, R = np.array([[0.5, 1.0], [-0.25, 0.25]]), np.array([[0.75, 1.25]]), 2.0**-36
    exact = exact_steady_cov(F, np.eye(2), H.T @ H / R)
    assert covariance_error(stationary_filter(ContinuousModel(F, H, 1, R)).cov, exact) < 1e-10


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (ContinuousModel(2, 0, 1, 1), "not detectable: the mode 2 "),
        (ContinuousModel([[0, 1], [0, 0]], [0, 1], 1, 1), "not detectable"),
        (ContinuousModel([[0, 1], [-1, 0]], [1, 0], 0, 1), "not stabilisable"),
        (ContinuousModel(0, 1, 0, 1), "not stabilisable"),
        (ContinuousModel(lambda t: 0, 1, 1, 1), "F is a function"),
    ],
)
def test_no_steady_state(model, message):
    with pytest.raises(ltvkf.InputError, match=message):
        stationary_filter(model)


@given(seeds, st.integers(1, 3))
def test_theorem_1(seed, n):
    result = stationary_instability(Plant(seed, n, wobble=0).model)
    rates = np.sort(np.linalg.eigvals(result.matrix).real)
    assert rates[0] > 0
    assert_allclose([result.slowest_rate, result.growth_rate], rates[[0, -1]], rtol=1e-6)
    along = result.V_matrix @ result.matrix
    assert_allclose(along + along.T, result.V_dot_matrix, atol=1e-9 * np.abs(along).max())


@few
@given(seeds, st.integers(1, 3), st.sampled_from([0, 0.5]))
def test_theorem_2(seed, n, wobble):
    plant, times = Plant(seed, n, wobble=wobble), np.array([0.0, 0.2, 1.0, 2.5])
    result = homogeneous_solution(plant.model, times, plant.P0, plant.x0)

    def slope(t, P, Z):
        return plant.riccati(t, P), (plant.F(t) + plant.N(t) @ np.linalg.inv(P)) @ Z

    P, Z = integrate(slope, [plant.P0, np.eye(n)], times)
    z, inverse = Z @ plant.x0, np.linalg.inv(P)
    assert_allclose(result.z, z, atol=1e-8 * np.abs(z).max())
    assert_allclose(result.V, np.einsum("ti,tij,tj->t", z, inverse, z), rtol=1e-7)
    assert (np.diff(result.V) > 0).all()
    change, drift = slope(1.0, P[2], z[2])
    adjoint = inverse[2] @ z[2]
    assert_allclose(result.matrix[2] @ z[2], drift, atol=1e-7 * np.abs(drift).max())
    assert_allclose(result.V_dot[2], 2 * adjoint @ drift - adjoint @ change @ adjoint, rtol=1e-7)
    gains = np.linalg.svdvals(
        np.linalg.solve(np.linalg.cholesky(P[-1]), Z[-1] @ np.linalg.cholesky(plant.P0))
    )
    assert_allclose([result.growth_rate, result.slowest_rate], np.log(gains[[0, -1]]) / 2.5, 1e-6)


def test_both_rates_over_one_long_interval():
    model = ContinuousModel([[0, 1], [-1, -6]], [1, 0], 1, 1)
    limit = stationary_instability(model)
    result = homogeneous_solution(model, [0, 50], stationary_filter(model).cov, [1, 0])
    assert limit.growth_rate > 5 * limit.slowest_rate
    assert_allclose(result.growth_rate, limit.growth_rate, atol=0.01)
    assert_allclose(result.slowest_rate, limit.slowest_rate, atol=0.01)


def test_assumption_3_alone_gives_growth_that_is_not_exponential():
    times = np.array([0, 10, 1000])
    result = homogeneous_solution(ContinuousModel(0, 1, 0, 1), times, 1, 1)
    assert_allclose(result.V, 1 + times)
    # It is V that grows: z itself stays put, while the filter's error shrinks beneath it.
    assert_allclose(result.z.ravel(), 1)


def test_singular_covariances_and_overflow():
    undriven = ContinuousModel([[-1, 1], [0, -2]], [1, 1], [1, 0], 1)
    with pytest.raises(ltvkf.NoSolutionError, match="singular"):
        stationary_instability(undriven)
    with pytest.raises(ltvkf.NoSolutionError, match="at t = 3 P is singular"):
        homogeneous_solution(undriven, [3, 4], [1, 0], [1, 1])
    with pytest.raises(ltvkf.NumericalError, match="by t = 400"):
        homogeneous_solution(ContinuousModel(0, 1, 1, 1), [0, 100, 400], 1, 1)
    with pytest.raises(ltvkf.InputError, match="z0 has shape"):
        homogeneous_solution(undriven, [0, 1], 1, [1, 2, 3])
    with pytest.raises(ltvkf.InputError, match="span some time"):
        homogeneous_solution(undriven, [1, 1], 1, 1)
