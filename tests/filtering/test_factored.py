"""Covariances that are singular by structure, which take the factored form."""

from dataclasses import replace

import mpmath
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ltvkf
from ltvkf import Model, kalman_filter
from support import oracle
from support.problems import Problem, random_problem, seeds
from support.variants import ENGINES, every_engine

OUTPUTS = ("innovations", "innovation_cov", "gain", "loglik_terms", "nis")


def constant(terms, y, P0):
    stacks = {name: np.tile(M, (len(y), 1, 1)) for name, M in terms.items()}
    return Problem(stacks, y, np.zeros(len(P0)), P0)


def arima(rng, steps):
    """ARIMA(2, 1, 1) with gaps. The first state is the last value."""
    A = np.array([[1.0, 1, 0], [0, 0, 1], [0, 0, 0]])
    A[1:, 1] = rng.uniform(-0.5, 0.5, 2)
    G = np.array([[0], [1], [rng.uniform(-1.5, 1.5)]])
    y = rng.normal(size=(steps, 1)).cumsum(axis=0)
    y[rng.random(steps) < 0.25] = np.nan
    terms = {"A": A, "C": np.array([[1.0, 1, 0]]), "G": G, "Q": np.eye(1), "R": np.zeros((1, 1))}
    return constant(terms, y, np.eye(3))


def mixed_frequency(rng, steps):
    """A VAR(2) of two variables, of which the second is seen only as sums of two steps."""
    A = np.eye(4, k=-2)
    A[:2] = rng.normal(size=(2, 4)) / 3
    y = rng.normal(size=(steps, 2))
    y[::2, 1] = np.nan
    C, Q = np.array([[1.0, 0, 0, 0], [0, 1, 0, 1]]), np.array([[1, 0.5], [0.5, 2]])
    return constant({"A": A, "C": C, "G": np.eye(4, 2), "Q": Q, "R": 0 * Q}, y, np.eye(4))


@settings(max_examples=5)
@given(seeds, st.sampled_from([arima, mixed_frequency]))
def test_exact_outputs_against_mpmath(seed, kind):
    problem = kind(np.random.default_rng(seed), 7)
    truth = oracle.exact(problem)
    for engine in ENGINES:
        result = problem.run(kalman_filter, engine=engine)
        assert result.sqrt_steps == 0
        for ours, theirs in (result.predicted, truth.predicted), (result.filtered, truth.filtered):
            assert oracle.error_in_deviations(ours, theirs) < 1e-9
            assert not ours.std[np.abs(theirs[1].diagonal(0, 1, 2)) < 1e-70].any()
            oracle.assert_covariances(ours.cov)
        assert_allclose(result.loglik_terms, truth.loglik_terms, rtol=1e-10)
        smoothed = problem.run(ltvkf.smooth, engine=engine).smoothed
        assert oracle.error_in_deviations(smoothed, truth.smoothed) < 1e-7


@given(
    seeds,
    st.integers(1, 9),
    st.integers(1, 3),
    st.sets(st.sampled_from(["inputs", "offsets", "G", "S"])),
    st.booleans(),
    st.sampled_from([None, 0.9]),
    st.sampled_from([1, 2, 40]),
)
def test_every_result_matches_the_covariance_form(seed, n, m, extras, diagonal, gate, steps):
    problem = random_problem(seed, n, m, steps, extras=extras, gain=0.8)
    if diagonal and "S" not in extras:
        problem.terms["R"] *= np.eye(m)
    problem = replace(problem, y=np.stack([problem.y, problem.y[::-1]]))
    expected = problem.run(kalman_filter, engine="numpy", gate=gate)
    for engine in ENGINES[not diagonal or "S" in extras :]:
        options = {"engine": engine, "form": "sqrt", "gate": gate}
        ours = problem.run(kalman_filter, **options)
        for name in ("predicted", "filtered"):
            theirs = getattr(expected, name)
            oracle.assert_matches(getattr(ours, name), (theirs.mean, theirs.cov))
        for name in OUTPUTS:
            assert_allclose(getattr(ours, name), getattr(expected, name), rtol=1e-7, atol=1e-9)
        assert_allclose(problem.run(ltvkf.loglik, **options), expected.loglik, rtol=1e-9)


@every_engine
def test_a_decaying_variance_keeps_its_relative_accuracy(engine):
    """In an MA(1), the past shock's variance is 1 / Σ θ⁻²ʲ."""
    theta, steps = 0.25, 200
    model = Model([[0, 1], [0, 0]], [[1, 0]], 1, 0, G=[[1], [theta]])
    P0 = [[1 + theta**2, theta], [theta, theta**2]]
    result = kalman_filter(model, np.ones(steps), 0, P0, engine=engine)
    sums = np.cumsum([mpmath.mpf(theta) ** (-2 * j) for j in range(steps + 1)])[1:]
    assert result.sqrt_steps == 0
    assert_allclose(result.filtered.cov[:, 1, 1], (theta**2 / sums).astype(float), rtol=1e-11)
    assert not result.filtered.cov[:, 0].any()


@every_engine
def test_series_that_turn_hard_at_different_steps(engine):
    y = np.tile(np.random.default_rng(0).normal(size=(3, 60, 1)), 2)
    y[:, :, 1] = np.nan
    for series, step in (0, 40), (2, 17):
        y[series, step, 1] = y[series, step, 0]
    model = Model([[0.5, 1], [0, 0]], [[1, 0], [1, 0]], 1, 0, G=[[1], [0.4]])
    together = kalman_filter(model, y, 0, 1, engine=engine)
    alone = kalman_filter(Model(model.A, [[1, 0]], 1, 0, G=model.G), y[..., :1], 0, 1)
    assert 2 <= together.sqrt_steps <= 3
    assert_allclose(together.loglik_terms, alone.loglik_terms, rtol=1e-10)
    assert_allclose(together.filtered.mean, alone.filtered.mean, atol=1e-12)


@every_engine
@pytest.mark.parametrize("kind", [arima, mixed_frequency])
def test_a_stream_with_exact_outputs_matches_the_record(engine, kind):
    problem = kind(np.random.default_rng(1), 30)
    whole = problem.run(kalman_filter, engine=engine)
    kf = ltvkf.KalmanFilter(problem.model, problem.x0, problem.P0, engine=engine)
    means = [kf.step(row).mean for row in problem.y[:20]]
    assert_allclose(
        [*means, *kf.run(problem.y[20:]).filtered.mean], whole.filtered.mean, atol=1e-11
    )
    assert kf.loglik == pytest.approx(whole.loglik, rel=1e-12)


def exact_var(rng, noise):
    """A VAR(2) of two variables that are measured directly, with rare gaps."""
    A = np.eye(4, k=-2)
    A[:2] = rng.normal(size=(2, 4)) / 4
    y = rng.normal(size=(400, 2))
    y[150], y[300, 1] = np.nan, np.nan
    terms = {"A": A, "C": np.eye(2, 4), "G": np.eye(4, 2), "Q": [[1, 0.3], [0.3, 2]]}
    return Model(R=noise, state_offset=rng.normal(size=4), **terms), y


def exact_arma(rng, noise):
    A, G = [[rng.uniform(-0.9, 0.9), 1], [0, 0]], [[1], [rng.uniform(-0.3, 0.3)]]
    y = rng.normal(size=(900, 1))
    y[700] = np.nan
    return Model(A, [1, 0], 1, noise, G=G, output_offset=0.5), y


@pytest.mark.parametrize("make", [exact_var, exact_arma])
@given(seed=seeds, noise=st.sampled_from([0, 1e-4]))
@settings(max_examples=6)
def test_holding_settled_covariances_changes_no_result(make, seed, noise):
    model, y = make(np.random.default_rng(seed), noise)
    # The NumPy engine computes every step.
    held, computed = (kalman_filter(model, y, 3, 1, engine=each) for each in ("numba", "numpy"))
    assert noise or (held.predicted.cov[-3] == held.predicted.cov[-2]).all()
    for name in ("predicted", "filtered"):
        found, expected = getattr(held, name), getattr(computed, name)
        assert_allclose(found.mean, expected.mean, atol=1e-9)
        assert_allclose(found.cov, expected.cov, atol=1e-10)
        assert_allclose(found.std, expected.std, rtol=1e-7, atol=1e-130)
    for name in OUTPUTS:
        assert_allclose(getattr(held, name), getattr(computed, name), rtol=1e-9, atol=1e-9)
    assert ltvkf.loglik(model, y, 3, 1, engine="numba") == pytest.approx(computed.loglik, rel=1e-11)


def test_correlations_that_move_while_variances_stand_still_are_not_held():
    A = scipy.linalg.block_diag(0.5, np.roll(np.eye(3), 1, axis=0))
    P0 = scipy.linalg.block_diag(1, [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])
    model = Model(A, np.eye(1, 4), np.diag([1, 0, 0, 0]), 0)
    cov = kalman_filter(model, np.ones(100), 0, P0, engine="numba").predicted.cov
    assert_allclose(cov[::3, 1:, 1:], np.broadcast_to(P0[1:, 1:], (34, 3, 3)), atol=1e-12)
