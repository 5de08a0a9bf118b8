"""Priors that say "stationary", against the limit of the recursion and against differences."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ltvkf
from ltvkf import InputError, Model, NoSolutionError
from support.problems import TRANSITIONS, random_problem, seeds

WORD = "stationary"
AR2 = Model([[1.2, -0.5], [1, 0]], [1, 0], np.diag([2.0, 0]), 0.5)
Y = np.sin(np.arange(12.0) ** 2)


def start_of(model, x0=0, P0=WORD):
    first = ltvkf.kalman_filter(model, np.full((1, model.n_outputs), np.nan), x0, P0).predicted
    return first.mean[0], first.cov[0]


@st.composite
def stable_terms(draw):
    """One period of each term, of which some are constant."""
    period = draw(st.integers(1, 3))
    extras = ["offsets", *draw(st.sets(st.just("G")))]
    kind, rank = draw(st.sampled_from(TRANSITIONS)), draw(st.sampled_from([None, 1]))
    terms = random_problem(
        draw(seeds), 3, 2, period, kind=kind, extras=extras, noise_rank=rank
    ).terms
    terms["A"] *= 0.9 / np.linalg.norm(terms["A"], 2, axis=(1, 2), keepdims=True)
    return terms | {name: terms[name][0] for name in draw(st.sets(st.sampled_from(sorted(terms))))}


@given(stable_terms())
def test_it_is_the_limit_of_a_long_past(terms):
    model = Model(**terms, periodic=True)
    past = ltvkf.kalman_filter(model, np.full((361, 2), np.nan), 1, 1).predicted
    mean, cov = start_of(model, WORD)
    assert_allclose(mean, past.mean[-1], atol=1e-11)
    assert_allclose(cov, past.cov[-1], atol=1e-11)


@settings(max_examples=20)
@given(stable_terms(), seeds, st.sampled_from([(), (2,)]))
def test_the_gradient_goes_through_the_prior(terms, seed, series):
    rng = np.random.default_rng(seed)
    y, terms["Q"] = rng.normal(size=(*series, 6, 2)), terms["Q"] + np.eye(terms["Q"].shape[-1])
    found = ltvkf.gradient(Model(**terms, periodic=True), y, WORD, WORD)
    for name in terms.keys() & {"A", "G", "Q", "state_offset"}:
        way = rng.normal(size=terms[name].shape)
        way = way + way.mT if name == "Q" else way
        moved = ({name: terms[name] + step * way} for step in (1e-6, -1e-6))
        up, down = (ltvkf.loglik(Model(**terms | M, periodic=True), y, WORD, WORD) for M in moved)
        expected = np.sum(up - down) / 2e-6
        assert (getattr(found, name) * way).sum() == pytest.approx(expected, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(("roots", "error"), [([0.99] * 4, 1e-5), ([1 - 1e-9], 1e-6)])
def test_slow_and_repeated_modes(roots, error):
    n = len(roots)
    A, W = np.eye(n, k=-1), np.diag(np.eye(n)[0])
    A[0] = -np.poly(roots)[1:]
    with mpmath.workdps(60):
        exact = np.frompyfunc(mpmath.mpf, 1, 1)(A)
        system = mpmath.eye(n * n) - mpmath.matrix(np.kron(exact, exact).tolist())
        expected = np.array(mpmath.lu_solve(system, W.ravel().tolist()).tolist(), dtype=float)
    assert_allclose(start_of(Model(A, np.ones(n), W, 1))[1].ravel(), expected.ravel(), rtol=error)


def test_units_do_not_matter():
    units = np.array([1e-40, 1e30])
    scaled = AR2.replace(A=AR2.A * units[:, None] / units, Q=AR2.Q * np.outer(units, units))
    assert_allclose(start_of(scaled)[1], start_of(AR2)[1] * np.outer(units, units), rtol=1e-12)


@pytest.mark.parametrize(
    "call",
    [
        lambda P0: ltvkf.loglik(AR2, Y, 0, P0),
        lambda P0: ltvkf.smooth(AR2, Y, 0, P0).smoothed.cov,
        lambda P0: ltvkf.fixed_lag_smooth(AR2, Y, 0, P0, lag=2).smoothed.cov,
        lambda P0: ltvkf.sample_posterior(AR2, Y, 0, P0, rng=0),
        lambda P0: ltvkf.simulate(AR2, 5, 0, P0, rng=0).states,
        lambda P0: ltvkf.KalmanFilter(AR2, 0, P0).run(Y).filtered.cov,
        lambda P0: ltvkf.lag_profile(AR2, max_lag=3, P0=P0).cov,
        lambda P0: ltvkf.certify(AR2, P0=P0).peak,
        lambda P0: ltvkf.mismatch.actual_covariance(AR2, AR2.replace(R=2), P0=P0, steps=3).mse,
        lambda P0: ltvkf.lyapunov.error_dynamics(AR2, gain=[[0.5], [0]], P0=P0, steps=3).cov,
    ],
)
def test_every_call_takes_it(call):
    assert_allclose(call(WORD), call(start_of(AR2)[1]), atol=1e-12)


def test_each_series_has_its_own():
    model = Model(np.reshape([0.5, 0.9], (2, 1, 1, 1)), 1, 1, 1)
    cov = ltvkf.kalman_filter(model, np.ones((2, 3, 1)), 0, WORD).predicted.cov[:, 0]
    assert_allclose(cov.ravel(), [1 / 0.75, 1 / 0.19])


def test_diffuse_stationary_and_known_states_mix():
    model = Model([[1, 1, 0], [0, 0.5, 0], [0, 0, 2]], [1, 0, 1], 3, 1, state_offset=[0, 1, 0])
    mean, cov = start_of(model, [0, WORD, 7], [np.inf, WORD, 2])
    assert_allclose(mean[1:], [2, 7])
    assert_allclose(cov, np.diag([np.inf, 4, 2]))


@pytest.mark.parametrize("records", [1, 2])
def test_fit_finds_the_exact_optimum(records):
    def build(p):
        return AR2.replace(A=[p[:2], [1, 0]], Q=np.diag([p[2], 0]), R=0)

    y = [ltvkf.simulate(AR2, 40 + i, 0, WORD, rng=i).outputs for i in range(records)]
    ours = ltvkf.fit(build, [0.1, 0, 1], y, 0, WORD)
    by_hand = ltvkf.fit(build, [0.1, 0, 1], y, 0, lambda p: start_of(build(p))[1])
    assert ours
    assert ours.loglik == pytest.approx(by_hand.loglik, abs=1e-5)
    assert_allclose(ours.stderr, by_hand.stderr, rtol=0.01)


def test_em_reaches_the_same_optimum():
    model = Model(0.5, 1, 1, 1)
    y = ltvkf.simulate(Model(0.9, 1, 2, 1), 80, 0, WORD, rng=3).outputs
    best = ltvkf.fit(lambda p: Model(p[0], 1, p[1], p[2]), [0.5, 1, 1], y, 0, WORD)
    found = ltvkf.em(model, y, 0, WORD, estimate=["A", "Q", "R"])
    assert found
    assert found.loglik == pytest.approx(best.loglik, abs=1e-4)


def test_the_error_names_the_mode():
    model = Model(np.diag([0.5, -1.25]), [1, 1], 1, 1, state_names=["calm", "wild"])
    with pytest.raises(NoSolutionError, match=r"eigenvalue -1\.25.*state 'wild'"):
        start_of(model)
    for angle in np.linspace(0.1, 3, 20):
        c, s = np.cos(angle), np.sin(angle)
        with pytest.raises(NoSolutionError, match="of modulus 1,"):
            start_of(model.replace(A=[[c, s], [-s, c]]))


@pytest.mark.parametrize(
    ("model", "x0", "P0", "message"),
    [
        (Model(lambda k: 0.5, 1, 1, 1), 0, WORD, "A varies in time"),
        (AR2, 0, [WORD, np.inf], "driven by state 1"),
        (AR2, 0, [WORD], "each of the 2 states"),
        (AR2, 0, "diffuse", "numbers or"),
        (Model(0.5, 1, 1, 1, B=1), WORD, WORD, "input before step 0"),
    ],
)
def test_refusals(model, x0, P0, message):
    with pytest.raises(InputError, match=message):
        start_of(model, x0, P0)


def test_continuous_time():
    model = ltvkf.continuous.ContinuousModel([[0, 1], [-4, -0.5]], [1, 0], 3, 1, G=[[0], [1]])
    start = ltvkf.continuous.kalman_bucy_filter(model, lambda t: 0, [0, 1], 0, WORD).cov[0]
    assert_allclose(start, np.diag([3 / 4, 3]), atol=1e-13)
    with pytest.raises(NoSolutionError, match="eigenvalue 0,"):
        ltvkf.continuous.kalman_bucy_filter(
            ltvkf.continuous.ContinuousModel(0, 1, 1, 1), lambda t: 0, [0, 1], 0, WORD
        )
