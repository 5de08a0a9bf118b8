"""EM against the textbook step and against `fit`."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ltvkf
from support import oracle
from support.problems import random_problem, seeds

TERMS = ["A", "B", "state_offset", "C", "D", "output_offset", "Q", "R"]


def with_constants(problem, names):
    return replace(problem, terms={k: v[0] if k in names else v for k, v in problem.terms.items()})


@settings(max_examples=10)
@given(seeds)
def test_one_step_is_the_mean_of_the_smoothed_squares(seed):
    problem = random_problem(seed, 2, 2, 8, kind="singular", missing=0)
    for name in "QR":
        problem.terms[name][:] = problem.terms[name][0]
    truth, A, C = oracle.dense(problem), problem.terms["A"][:-1], problem.terms["C"]
    x, P = truth.smoothed[0][..., None], truth.smoothed[1]
    w, v, cross = x[1:] - A @ x[:-1], problem.y[..., None] - C @ x, A @ truth.cross_cov
    Q = w @ w.mT + P[1:] + A @ P[:-1] @ A.mT - cross - cross.mT
    found = with_constants(problem, "QR").run(ltvkf.em, max_iterations=1).model
    np.testing.assert_allclose(found.Q, Q.mean(axis=0), atol=1e-10)
    np.testing.assert_allclose(found.R, (v @ v.mT + C @ P @ C.mT).mean(axis=0), atol=1e-10)


@settings(max_examples=10)
@given(seeds, st.booleans())
def test_one_step_for_A_is_the_weighted_regression(seed, constant_noise):
    problem = random_problem(seed, 2, 1, 8)
    for name in "AQ" if constant_noise else "A":
        problem.terms[name][:] = problem.terms[name][0]
    truth, weights = oracle.dense(problem), np.linalg.inv(problem.terms["Q"][:-1])
    x, P = truth.smoothed[0][..., None], truth.smoothed[1]
    start = with_constants(problem, "AQ" if constant_noise else "A")
    A = start.run(ltvkf.em, estimate="A", max_iterations=1).model.A
    unexplained = x[1:] @ x[:-1].mT + truth.cross_cov.mT - A @ (x @ x.mT + P)[:-1]
    np.testing.assert_allclose((weights @ unexplained).sum(axis=0), 0, atol=1e-9)


@settings(max_examples=20)
@given(seeds, st.sets(st.sampled_from(TERMS), min_size=1), st.booleans(), st.booleans())
def test_every_iteration_gains(seed, names, singular, diffuse):
    extras = ["inputs", "offsets"] + ["G"] * singular
    problem = random_problem(seed, 3, 2, 30, extras=extras)
    problem = with_constants(problem, names | {"G", "Q"} if singular else names)
    problem = replace(problem, P0=np.diag([np.inf if diffuse else 1, 1, 1]))
    result = problem.run(ltvkf.em, estimate=names, max_iterations=3, tolerance=1e-12)
    assert result.converged or result.iterations == 3
    assert (np.diff(result.history) > 0).all()
    assert result.loglik == pytest.approx(
        ltvkf.loglik(result.model, problem.y, problem.x0, problem.P0, u=problem.u)
    )


def test_correlated_noise_gains_too():
    problem = with_constants(random_problem(0, 2, 2, 30, extras=["S"]), "QRS")
    assert problem.run(ltvkf.em, estimate=list("QRS"), max_iterations=5).iterations == 5
    with pytest.raises(ltvkf.InputError, match="only estimate Q, R and S"):
        problem.run(ltvkf.em)


def test_it_reaches_the_optimum_of_fit_over_several_records():
    def build(p):
        return ltvkf.Model([[0.9, 0.3], [0, 0.8]], np.eye(2), np.diag(p[:2]), np.diag(p[2:]))

    y = [ltvkf.simulate(build(np.ones(4)), steps, 0, rng=steps).outputs for steps in (90, 60)]
    y[0][::7, 0] = np.nan
    result = ltvkf.em(build(np.full(4, 5.0)), y, 0, 1, diagonal=["Q", "R"], engine="numba")
    best = ltvkf.fit(build, np.ones(4), y, 0, 1, engine="numba")
    assert result.converged
    assert result.loglik == pytest.approx(best.loglik, abs=1e-5)
    np.testing.assert_allclose(result.model.Q, best.model.Q, rtol=1e-2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimate": ["R"]}, "R, which varies"),
        ({"estimate": ["B"]}, "none to start from"),
        ({"estimate": ["G"]}, "must be one of"),
        ({"estimate": []}, "empty"),
        ({"estimate": ["A"], "diagonal": ["Q"]}, "must be estimated"),
    ],
)
def test_bad_choices_are_named(options, message):
    with pytest.raises(ltvkf.InputError, match=message):
        ltvkf.em(ltvkf.Model(1, 1, 1, [1, 2, 3]), [1, 2, 3], 0, 1, **options)


def dense_best_mean(problem):
    """The dense log-likelihood is quadratic in x0, so three points on each line give its peak."""

    def cost(x0):
        return -oracle.dense(replace(problem, x0=np.array(x0, dtype=float))).loglik_terms.sum()

    axes, zero = np.eye(2), cost([0, 0])
    hessian = [[cost(a + b) - cost(a) - cost(b) + zero for a in axes] for b in axes]
    return np.linalg.solve(hessian, [(cost(-a) - cost(a)) / 2 for a in axes])


@settings(max_examples=6)
@given(seeds, st.sampled_from([0.0, 1.0]))
def test_the_prior_s_mean_is_the_most_likely_one(seed, scale):
    problem = random_problem(seed, 2, 2, 6)
    problem = replace(problem, P0=scale * problem.P0)
    result = problem.run(ltvkf.em, estimate=["x0"])
    assert result
    np.testing.assert_allclose(result.x0, dense_best_mean(problem), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.parametrize("unit", [1.0, 1e12])
def test_records_share_their_mean_or_have_one_each(listed, unit):
    y = unit * np.array([[1.0, 2, 6], [5, 7, 9]])[..., None]
    model, data = ltvkf.Model(1, 1, 0, unit**2), list(y) if listed else y
    shared = ltvkf.em(model, data, 0, 0, estimate=["x0", "R"])
    own = ltvkf.em(model, data, [0, 0], 0, estimate=["x0", "R"])
    assert shared
    assert own
    np.testing.assert_allclose([*shared.x0, *own.x0[:, 0]], unit * np.array([5, 3, 7]))
    np.testing.assert_allclose(
        [shared.model.R.item(), own.model.R.item()], [46 / 6 * unit**2, 22 / 6 * unit**2]
    )


@pytest.mark.parametrize("gap", [0.0, 1e-3])
def test_a_mean_moves_only_as_far_as_the_data_see_it(gap):
    model = ltvkf.Model(np.eye(2), [[[1, 1]], [[1, 1 + gap]]], 0, 1)
    result = ltvkf.em(model, [4, 4 + 3 * gap], 0, 0, estimate=["x0"], max_iterations=1)
    np.testing.assert_allclose(result.x0, [1, 3] if gap else [2, 2], rtol=1e-6)


def test_held_entries_stay_and_the_others_reach_the_optimum_of_fit():
    def build(params):
        a, b, c, q, r = params
        R = np.diag([r, 0.5])
        return ltvkf.Model([[a, b], [1, 0]], [[1, 0], [c, 0.5]], np.diag([q, 0]), R)

    y = ltvkf.simulate(build([0.5, -0.6, 1, 1, 0.3]), 150, [4, 1], rng=0).outputs
    start, P0 = [0.2, -0.2, 0.5, 2, 1], np.diag([0.1, 0.1])
    fixed = {"A": [[False, False], [True, True]], "C": [[True, True], [False, True]]}
    fixed |= {"Q": ~np.diag([True, False]), "R": ~np.diag([True, False]), "x0": [False, True]}
    result = ltvkf.em(
        build(start), y, [0, 1], P0, estimate=list(fixed), fixed=fixed, engine="numba"
    )
    best = ltvkf.fit(lambda p: build(p[:5]), [*start, 0], y, lambda p: [p[5], 1], P0)
    assert result
    assert (np.diff(result.history) >= 0).all()
    assert result.loglik == pytest.approx(best.loglik, abs=1e-5)
    assert result.loglik == pytest.approx(ltvkf.loglik(result.model, y, result.x0, P0))
    assert result.x0[1] == 1
    for name in "ACQR":
        found, held = getattr(result.model, name), np.array(fixed[name])
        assert (found[held] == getattr(build(start), name)[held]).all()
        np.testing.assert_allclose(found, getattr(best.model, name), atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": ["Q"]}, "fixed must be a dict"),
        ({"fixed": {"A": np.eye(2, dtype=bool)}}, "A, which is not estimated"),
        ({"fixed": {"Q": np.eye(2)}}, "must be booleans"),
        ({"fixed": {"Q": [True, False]}}, r"of shape \(2, 2\)"),
        ({"fixed": {"Q": np.diag([True, False])}}, "blocks on its diagonal"),
        ({"fixed": {"Q": ~np.eye(2, dtype=bool)}}, "uncorrelated with the rest"),
        ({"fixed": {"R": True}}, "all its entries are fixed"),
        ({"estimate": ["x0"], "P0": np.inf}, "fixed or diffuse"),
        ({"estimate": ["x0"], "x0": "stationary"}, "give it as numbers"),
    ],
)
def test_bad_choices_of_entries_are_named(options, message):
    model = ltvkf.Model(0.5 * np.eye(2), [1, 0], [[1, 0.5], [0.5, 1]], 1)
    with pytest.raises(ltvkf.InputError, match=message):
        ltvkf.em(model, [1.0, 2, 3], **({"x0": 0, "P0": 1} | options))
