"""The parts of the search: its bounded step, and the chain rule through `build`."""

import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

import ltvkf
from ltvkf.identification._round import box_minimum
from support.problems import seeds

Y = ltvkf.simulate(ltvkf.Model(0.8, 1, 1, 1), 80, 0, rng=0).outputs


@given(seeds, st.integers(1, 7))
def test_the_step_is_bounded_least_squares(seed, size):
    rng = np.random.default_rng(seed)
    M, b = rng.normal(size=(size + 1, size)), 3 * rng.normal(size=size + 1)
    low, high = -rng.choice([0, 0.3, np.inf], size), rng.choice([0.1, 1, np.inf], size)
    with np.errstate(all="ignore"):
        found = box_minimum(M.T @ M, -M.T @ b, low, high)
    expected = scipy.optimize.lsq_linear(M, b, (low, high), method="bvls", tol=1e-14).x
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)


def test_an_affine_build_is_called_about_once_for_each_filter():
    calls = []

    def build(p):
        calls.append(p)
        return ltvkf.Model(p[0], 1, p[1], p[2])

    result = ltvkf.fit(build, [0.1, 5, 5], Y, 0, 1)
    assert result
    assert len(calls) <= result.evaluations + 8 * 3


@pytest.mark.parametrize(
    "gain",
    [lambda p: p[0] * (1 + p[1]), lambda p: p[0] + max(p[0] - 0.3, 0) * p[1]],
    ids=["bilinear", "kinked"],
)
def test_a_build_that_only_starts_affine_is_not_taken_for_affine(gain):
    expected = ltvkf.fit(lambda p: ltvkf.Model(p[0], 1, p[1], p[2]), [0.5, 1, 1], Y, 0, 1)
    result = ltvkf.fit(lambda p: ltvkf.Model(gain(p), 1, p[1], p[2]), [0, 1, 1], Y, 0, 1)
    assert result
    assert result.loglik == pytest.approx(expected.loglik, abs=1e-6)
    np.testing.assert_allclose(result.stderr[1:], expected.stderr[1:], rtol=1e-2)


@pytest.mark.parametrize("origin", [0.0, 1.0])
def test_a_factor_that_starts_at_zero_does_not_hide_the_other(origin):
    """ARIMA(1, 1, 1), whose stationary prior holds the product of θ and the variance."""

    def build(p):
        A = [[1, 1, 0], [0, p[0], 1], [0, 0, 0]]
        return ltvkf.Model(A, [1, 1, 0], p[2], 0, G=[[0], [1], [p[1] - origin]])

    def variance(phi, theta):
        return (1 + 2 * phi * theta + theta**2) / (1 - phi**2)

    def prior(p):
        theta = p[1] - origin
        cov = p[2] * np.array([[variance(p[0], theta), theta], [theta, theta**2]])
        return scipy.linalg.block_diag(np.inf, cov)

    def cost(p):
        first = p[0] * variance(*p[:2]) + p[1]
        cov = p[2] * scipy.linalg.toeplitz([variance(*p[:2]), *first * p[0] ** np.arange(78)])
        return -scipy.stats.multivariate_normal.logpdf(np.diff(Y[:, 0]), cov=cov)

    result = ltvkf.fit(build, [0, origin, 1], Y, 0, prior, max_iterations=30)
    found = result.params - [0, origin, 0]
    assert result
    assert cost(found) < scipy.optimize.minimize(cost, found, method="SLSQP").fun + 1e-5


def test_a_small_variance_is_not_tried_at_zero_again_and_again():
    rng, at_zero = np.random.default_rng(1), []
    y = 0.1 * rng.normal(size=200).cumsum() + rng.normal(size=200)

    def build(p):
        at_zero.append(p[1] == 0)
        return ltvkf.Model(1, 1, p[1], p[0])

    result = ltvkf.fit(build, [y.var()] * 2, y, 0, np.inf)
    assert result
    assert result.params[1] > 0
    assert sum(at_zero) <= 4


@pytest.mark.parametrize("skew", [0.0, 1e-12])
def test_a_prior_gives_the_same_fit_as_an_array_and_as_a_list(skew):
    """Differences take an array as it is, and a list through the checks."""

    def build(p):
        return ltvkf.Model([[p[0], 1], [0, 0]], [1, 0], p[2], 0, G=[1, p[1]])

    def prior(p):
        model = build(p)
        P = scipy.linalg.solve_discrete_lyapunov(model.A, p[2] * model.G @ model.G.T)
        return P + np.array([[0, skew], [0, 0]])

    array = ltvkf.fit(build, [0.1, 0.1, 1], Y, 0, prior)
    listed = ltvkf.fit(build, [0.1, 0.1, 1], Y, 0, lambda p: prior(p).tolist())
    assert array
    np.testing.assert_allclose(array.params, listed.params, rtol=1e-6)
    np.testing.assert_allclose(array.stderr, listed.stderr, rtol=1e-4)
