"""Diffuse starts on the designs that people bring, against least squares in many digits."""

import decimal
import pickle
from dataclasses import replace

import mpmath
import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ltvkf
from ltvkf import AccuracyWarning, KalmanFilter, Model, kalman_filter, smooth
from support import diffuse, hard, oracle
from support.criteria import random_direction, worst_error
from support.problems import random_problem, seeds
from support.smoothers import Augmented, batch_of, streamed
from support.variants import ENGINES, careful_variants, every_engine


def drawn(kind, seed, scaled):
    rng = np.random.default_rng(seed)
    design = kind(rng)
    units = 2.0 ** (scaled * rng.integers(-27, 27, len(design.problem.x0)))
    design = diffuse.in_units(design, units)
    return design.problem, diffuse.Truth(design), units


def stepped(model, y, x0, P0, u, **how):
    kf = KalmanFilter(model, x0, P0, **how)
    rows = [kf.step(value) for value in y]
    return ltvkf.Estimates(*map(np.array, zip(*((r.mean, r.cov) for r in rows), strict=True))), kf


@pytest.mark.parametrize("kind", diffuse.KINDS)
@settings(max_examples=4)
@given(seeds, st.booleans())
def test_the_filter_and_the_smoother_are_least_squares(kind, seed, scaled):
    problem, truth, units = drawn(kind, seed, scaled)
    steps = np.arange(len(problem.y))
    filtered, smoothed = truth.given(steps, steps), truth.given(steps, 0 * steps + steps[-1])
    for engine in ENGINES:
        for form in ("auto", "sqrt"):
            result = problem.run(smooth, engine=engine, form=form)
            assert diffuse.error(result.filtered, filtered, units) < 1e-5
            assert diffuse.error(result.smoothed, smoothed, units) < 1e-5
            assert result.loglik == pytest.approx(truth.loglik, abs=1e-5)
        assert problem.run(ltvkf.loglik, engine=engine) == pytest.approx(truth.loglik, abs=1e-5)
        estimates, stream = problem.run(stepped, engine=engine)
        assert diffuse.error(estimates, filtered, units) < 1e-5
        assert stream.loglik == pytest.approx(truth.loglik, abs=1e-5)


@pytest.mark.parametrize("kind", diffuse.KINDS)
@settings(max_examples=2)
@given(seeds, st.booleans(), st.sampled_from(ENGINES))
def test_lagged_and_fixed_point_estimates_are_least_squares(kind, seed, scaled, engine):
    problem, truth, units = drawn(kind, seed, scaled)
    steps = np.arange(len(problem.y))
    lagged = truth.given(steps, np.minimum(steps + 3, steps[-1]))
    whole = problem.run(ltvkf.fixed_lag_smooth, lag=3, engine=engine).smoothed
    assert diffuse.error(whole, lagged, units) < 1e-5
    assert diffuse.error(problem.run(streamed, lag=3, engine=engine), lagged, units) < 1e-5
    point = problem.run(ltvkf.fixed_point_smooth, step=1, engine=engine).smoothed
    assert diffuse.error(point, truth.given(0 * steps[1:] + 1, steps[1:]), units) < 1e-5


def least_squares(X, y):
    """The estimate, its standard deviations and the diffuse log-likelihood, with R = 1."""
    n = X.shape[1]
    with mpmath.workdps(60):
        with decimal.localcontext(prec=60):
            both = diffuse.lift(np.c_[X, y])
            products = mpmath.matrix((both.T @ both).astype(str).tolist())
        squares, known = products[:n, :n], products[:n, n]
        cov = squares**-1
        mean = cov * known
        total = len(y) * mpmath.log(2 * mpmath.pi) + mpmath.log(mpmath.det(squares))
        loglik = -(total + products[n, n] - (known.T * mean)[0]) / 2
    return np.array(list(mean), float), np.sqrt([float(cov[i, i]) for i in range(n)]), float(loglik)


def harmonics(t, period, count):
    angles = 2 * np.pi * t[:, None] * np.arange(1, count + 1) / period
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(t), -1)


DAYS = np.arange(400.0)
LONG_DESIGNS = {
    "ten yearly harmonics": np.c_[DAYS**0, harmonics(DAYS, 365.25, 10)],
    "a quadratic in the year": (2000 + DAYS[:, None] / 365) ** np.arange(3.0),
    "a cubic in Unix time": (1.7e9 + 86400 * DAYS[:, None]) ** np.arange(4.0),
    "a late dummy": np.c_[DAYS**0, np.cos(DAYS), DAYS >= 350],
}


@pytest.mark.parametrize("name", LONG_DESIGNS)
def test_long_regressions_whose_first_rows_are_nearly_collinear(name):
    X = LONG_DESIGNS[name]
    y = 1000 + DAYS / 7 + np.random.default_rng(0).normal(size=len(X))
    mean, std, loglik = least_squares(X, y)
    for engine in ENGINES:
        result = smooth(Model(np.eye(len(mean)), X[:, None], 0, 1), y, 0, np.inf, engine=engine)
        assert (np.abs(result.smoothed.mean - mean) < 1e-5 * std).all()
        assert (np.abs(result.filtered.mean[-1] - mean) < 1e-5 * std).all()
        assert_allclose(result.smoothed.std, np.tile(std, (len(y), 1)), rtol=1e-5)
        assert result.loglik == pytest.approx(loglik, abs=1e-5)


@every_engine
def test_harmonics_of_a_long_period_as_rotations(engine):
    angles = 2 * np.pi * np.arange(1, 5) / 365.25
    turns = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]
    model = Model(scipy.linalg.block_diag(1, *turns), [1] + [1, 0] * 4, 0, 1)
    y = np.random.default_rng(0).normal(size=len(DAYS))
    mean, std, loglik = least_squares(np.c_[DAYS**0, harmonics(DAYS, 365.25, 4)], y)
    result = smooth(model, y, 0, np.inf, engine=engine)
    assert_allclose(result.smoothed.mean[0] / std, mean / std, atol=1e-7)
    assert_allclose(result.smoothed.std[0], std, rtol=1e-7)
    assert result.loglik == pytest.approx(loglik, abs=1e-7)


def partly_diffuse(seed, steps, **options):
    problem = random_problem(seed, 3, 2, steps, **options)
    flat = np.append(True, np.random.default_rng(seed).random(2) < 0.6)
    P0 = problem.P0 * np.outer(~flat, ~flat) + np.diag(np.where(flat, np.inf, 0))
    return replace(problem, P0=P0)


@settings(max_examples=4)
@given(seeds, st.sampled_from([None, 1, 0]), st.sets(st.sampled_from(["G", "S"])))
def test_long_records_are_smoothed_in_two_parts_with_the_same_result(seed, rank, extras):
    problem = partly_diffuse(seed, 170, gain=0.9, noise_rank=rank, extras=extras)
    if rank == 0:  # Without noise, only modes near the unit circle stay within float64.
        problem.terms["A"][:] = np.linalg.qr(problem.terms["A"])[0]
    expected = Augmented(problem).smoothed()
    results = [problem.run(smooth, engine=engine) for engine in ENGINES]
    for result in results:
        assert oracle.error_in_deviations(result.smoothed, expected, diffuse=True) < 1e-6
    careful = problem.run(smooth, form="sqrt", engine="numba")
    assert_allclose(
        results[1].cross_cov, careful.cross_cov, atol=1e-8 * np.abs(careful.cross_cov).max()
    )


@every_engine
@given(seed=seeds)
def test_the_gain_moves_the_placeholder_means(engine, seed):
    result = partly_diffuse(seed, 5, missing=0.5).run(kalman_filter, engine=engine)
    moved = result.gain @ np.nan_to_num(result.innovations)[..., None]
    assert_allclose(result.filtered.mean, result.predicted.mean + moved[..., 0], atol=1e-8)


@careful_variants
def test_each_series_has_its_own_diffuse_states_and_gaps(how):
    each = [partly_diffuse(seed, 40, missing=0.3) for seed in range(4)]
    each[1].y[:30], each[2].y[1:] = np.nan, np.nan
    together = batch_of(each).run(smooth, **how)
    for s, problem in enumerate(each):
        alone = problem.run(smooth, **how)
        assert together.loglik[s] == pytest.approx(alone.loglik, rel=1e-9)
        assert_allclose(together.smoothed.std[s, 30:], alone.smoothed.std[30:], rtol=1e-6)
        assert_allclose(together.filtered.std[s], alone.filtered.std, rtol=1e-6)


@pytest.mark.parametrize(
    "kind", [hard.twin_sensors, hard.precise_sensors, hard.exact_sensors, hard.no_process_noise]
)
@settings(max_examples=2)
@given(seeds)
def test_hard_steps_beside_a_diffuse_start(kind, seed):
    problem = kind(np.random.default_rng(seed))
    problem = replace(problem, P0=np.diag(np.full(len(problem.x0), np.inf)))
    truth = oracle.exact(problem)
    for engine in ENGINES:
        result = problem.run(smooth, engine=engine)
        assert oracle.error_in_deviations(result.filtered, truth.filtered, diffuse=True) < 1e-5
        assert oracle.error_in_deviations(result.smoothed, truth.smoothed, diffuse=True) < 1e-5
        assert_allclose(result.loglik_terms, truth.loglik_terms, rtol=1e-5, atol=1e-5)


@every_engine
def test_an_unstable_mode_without_noise_and_a_state_that_is_never_seen(engine):
    y = np.random.default_rng(0).normal(size=1100)
    result = smooth(Model(np.diag([2, 1]), [1, 0], 0, 1), y, 0, np.inf, engine=engine)
    last = y @ 0.5 ** np.arange(len(y))[::-1] * 0.75
    assert_allclose(result.smoothed.mean[-3:, 0], [last / 4, last / 2, last], rtol=1e-9)
    assert_allclose(result.filtered.std[-1], [0.75**0.5, np.inf])


@every_engine
@pytest.mark.parametrize("R", [1, 0])
def test_a_series_that_starts_late_owes_nothing_to_an_independent_one(engine, R):
    """A is invertible, so a gap at the start changes only the likelihood, by log |det A| a step."""
    y, damped = np.random.default_rng(0).normal(size=(70, 2)).cumsum(axis=0), [[1, 1], [0, 0.5]]
    y[:60, 1] = np.nan
    both = Model(scipy.linalg.block_diag(1, damped), np.eye(2, 3), 1, R)
    first = smooth(Model(1, 1, 1, R), y[:, 0], 0, np.inf)
    alone = smooth(Model(damped, [1, 0], 1, R), y[60:, 1], 0, np.inf)
    joint, (streamed, stream) = (
        run(both, y, 0, np.inf, u=None, engine=engine) for run in (smooth, stepped)
    )
    for ours, theirs in ((joint.smoothed, alone.smoothed), (streamed, alone.filtered)):
        assert_allclose(ours.std[60:, 1:], theirs.std, rtol=1e-7, atol=1e-7)
        assert_allclose(ours.mean[61:, 1:], theirs.mean[1:], atol=1e-7)
    expected = first.loglik + alone.loglik + 60 * np.log(2)
    assert [joint.loglik, stream.loglik] == pytest.approx([expected] * 2, abs=1e-7)


@every_engine
def test_an_exact_sensor_may_follow_a_noisy_one_in_a_stream(engine):
    kf = KalmanFilter(Model(np.eye(3), [1, 1, 0], 0, 1), 0, np.inf, engine=engine)
    kf.step(3.0)
    kf = pickle.loads(pickle.dumps(kf))
    kf.step(1.0, C=[1, 0, 0], R=0)
    last = kf.step(5.0, C=[0, 1, 1], R=0)
    assert_allclose(last.mean, [1, 2, 3])
    assert_allclose(last.cov, [[0, 0, 0], [0, 1, -1], [0, -1, 1]], atol=1e-12)
    assert kf.loglik == pytest.approx(-1.5 * np.log(2 * np.pi))


@every_engine
def test_the_gate_works_while_a_direction_is_undetermined(engine):
    t = np.arange(80)
    model = Model(np.eye(3), np.c_[t**0, t % 2, 1 - t % 2][:, None], 0, 1)
    y = np.random.default_rng(0).normal(size=80)
    y[[5, 6, 50]] += 30
    result = smooth(model, y, 0, np.inf, gate=0.9999, engine=engine)
    assert_array_equal(np.flatnonzero(result.rejected), [5, 6, 50])
    without = smooth(model, np.where(result.rejected, np.nan, y), 0, np.inf, engine=engine)
    assert_allclose(result.smoothed.mean, without.smoothed.mean)
    assert ltvkf.loglik(model, y, 0, np.inf, gate=0.9999) == pytest.approx(without.loglik)


@every_engine
def test_a_design_beyond_float64_is_inf_with_a_warning(engine):
    t = 1.7e9 + 60.0 * np.arange(100)
    model = Model(np.eye(3), (t[:, None] ** np.arange(3.0))[:, None], 0, 1)
    with pytest.warns(AccuracyWarning, match="fewer than five digits"):
        result = kalman_filter(model, np.sin(t), 0, np.inf, engine=engine)
    assert np.isinf(result.filtered.std[-1]).all()


@pytest.mark.parametrize("kind", [diffuse.collinear_dummies, diffuse.late_dummy])
def test_the_gradient_on_such_designs(kind):
    rng = np.random.default_rng(1)
    problem = kind(rng).problem.truncated(12)
    problem.terms["Q"][:, 0, 0] = 0.1
    assert worst_error(problem, random_direction(problem, rng, "QR", relative=True)) < 1e-7


@settings(max_examples=40)
@given(seeds, st.sampled_from([1, 2, 9, 700]), st.sampled_from([0.0, 0.5]), st.booleans())
def test_the_likelihood_alone_is_that_of_the_filter(seed, steps, missing, flat):
    """Its first steps have a compiled kernel of their own, which needs a diagonal R."""
    options = {"missing": missing, "gain": 0.9, "extras": ("inputs", "offsets", "G")}
    problem = partly_diffuse(seed, steps, **options) if flat else random_problem(seed, **options)
    problem.terms["R"] *= np.eye(2)
    expected = problem.run(kalman_filter, engine="numpy").loglik
    assert problem.run(ltvkf.loglik, engine="numba") == pytest.approx(expected, rel=1e-9, abs=1e-9)
