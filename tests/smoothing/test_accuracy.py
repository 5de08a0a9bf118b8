"""Every smoother on hard problems and long records, against many-digit arithmetic."""

import functools
from dataclasses import replace

import numpy as np
import pytest

import ltvkf
from ltvkf._core.kalman import records
from ltvkf._core.run import driver
from support import hard, oracle
from support.problems import random_problem
from support.smoothers import LONG_KINDS, Augmented, batch_of, streamed
from support.variants import careful_variants, every_engine, every_variant


@functools.cache
def solved(kind, seed):
    problem = kind(np.random.default_rng(seed))
    return problem, oracle.exact(problem)


@functools.cache
def solved_long(kind):
    problem = kind(np.random.default_rng(1), 60)
    truth = Augmented(problem)
    return problem, truth.smoothed(), truth.lagged(3)


def assert_close(problem, estimates, expected):
    diffuse = np.isinf(problem.P0).any()
    assert oracle.error_in_deviations(estimates, expected, diffuse) < 1e-5
    oracle.assert_covariances(estimates.cov)


@careful_variants
@pytest.mark.parametrize("kind", hard.KINDS)
def test_hard_problems_to_a_hundred_thousandth_of_a_deviation(how, kind):
    for seed in (0, 1):
        problem, truth = solved(kind, seed)
        result, lag = problem.run(ltvkf.smooth, **how), 1 + 2 * seed
        assert_close(problem, result.smoothed, truth.smoothed)
        lagged = oracle.lagged(truth, lag)
        assert_close(problem, problem.run(ltvkf.fixed_lag_smooth, lag=lag, **how).smoothed, lagged)
        assert_close(problem, problem.run(streamed, lag=lag, **how), lagged)
        point = [np.array([given[i][seed] for given in truth.given[seed:]]) for i in (0, 1)]
        assert_close(
            problem, problem.run(ltvkf.fixed_point_smooth, step=seed, **how).smoothed, point
        )

        std = np.sqrt(np.diagonal(truth.smoothed[1], axis1=1, axis2=2).clip(1e-20))
        infinite = np.isinf(result.cross_cov)
        assert (np.abs(truth.cross_cov[infinite]) > 1e35).all()
        gap = np.where(infinite, 0, result.cross_cov - truth.cross_cov)
        assert np.abs(gap / std[:-1, :, None] / std[1:, None, :]).max() < 1e-5


def test_the_two_many_digit_oracles_agree():
    problem = random_problem(0, 3, 2, 5, extras=("G", "S"))
    truth, recursive = oracle.dense(problem), Augmented(problem)
    oracle.assert_matches(ltvkf.Estimates(*recursive.smoothed()), truth.smoothed, 1e-13)
    oracle.assert_matches(ltvkf.Estimates(*recursive.lagged(1)), oracle.lagged(truth, 1), 1e-13)


@every_engine
@pytest.mark.parametrize("kind", LONG_KINDS)
def test_hard_steps_anywhere_in_a_longer_record(engine, kind):
    problem, smoothed, lagged = solved_long(kind)
    assert_close(problem, problem.run(ltvkf.smooth, engine=engine).smoothed, smoothed)
    options = {"lag": 3, "engine": engine}
    assert_close(problem, problem.run(ltvkf.fixed_lag_smooth, **options).smoothed, lagged)
    assert_close(problem, problem.run(streamed, **options), lagged)
    point = problem.run(ltvkf.fixed_point_smooth, step=16, engine=engine).smoothed
    ours = ltvkf.Estimates(point.mean[[3, -1]], point.cov[[3, -1]])
    assert_close(problem, ours, [np.array([lagged[i][16], smoothed[i][16]]) for i in (0, 1)])


@every_variant
@pytest.mark.parametrize("diffuse", [False, True])
def test_results_do_not_depend_on_blocks_and_pieces(how, diffuse, monkeypatch):
    problem = random_problem(5, 2, 1, 41, extras=("inputs", "S"), gain=0.8)
    truth = oracle.dense(problem) if not diffuse else None
    problem = replace(problem, P0=np.diag([np.inf, 1.0])) if diffuse else problem

    def results():
        whole = problem.run(ltvkf.smooth, **how)
        lagged = problem.run(ltvkf.fixed_lag_smooth, lag=2, **how).smoothed
        point = problem.run(ltvkf.fixed_point_smooth, step=0, **how).smoothed
        return whole.cross_cov, [whole.smoothed, lagged, point]

    cross, expected = results()
    if truth is not None:
        oracle.assert_matches(expected[0], truth.smoothed)
    monkeypatch.setattr(driver, "_FILTER_BLOCK_NUMBERS", 27 * 9)
    monkeypatch.setattr(records, "_SCAN_NUMBERS", 4 * 5)
    cut_cross, cut = results()
    np.testing.assert_allclose(cut_cross, cross, atol=1e-9)
    for ours, theirs in zip(cut, expected, strict=True):
        finite = np.isfinite(theirs.cov)
        np.testing.assert_allclose(ours.mean, theirs.mean, atol=1e-9)
        np.testing.assert_allclose(ours.cov[finite], theirs.cov[finite], atol=1e-9)


def rauch_tung_striebel(problem):
    """The textbook smoother, which is sound on a well-conditioned problem."""
    result, A = problem.run(ltvkf.kalman_filter, engine="numpy"), problem.terms["A"]
    predicted, mean, cov = result.predicted, result.filtered.mean.copy(), result.filtered.cov.copy()
    first = int(np.isinf(predicted.cov).any(axis=(1, 2)).sum())
    for k in reversed(range(first, len(mean) - 1)):
        gain = np.linalg.solve(predicted.cov[k + 1], A[k] @ cov[k]).T
        mean[k] += gain @ (mean[k + 1] - predicted.mean[k + 1])
        cov[k] += gain @ (cov[k + 1] - predicted.cov[k + 1]) @ gain.T
    return mean, cov


@every_engine
@pytest.mark.parametrize("P0", [1.0, np.inf])
def test_a_long_record_in_segments_pays_for_a_hard_start_only(engine, P0):
    problem = replace(random_problem(2, 3, 2, 3001), P0=np.diag([P0] * 3))
    result = problem.run(ltvkf.smooth, engine=engine)
    assert result.sqrt_steps < 30
    later = ltvkf.Estimates(result.smoothed.mean[9:], result.smoothed.cov[9:])
    oracle.assert_matches(later, [part[9:] for part in rauch_tung_striebel(problem)])
    # Forty steps on, the future has been forgotten.
    start = ltvkf.Estimates(result.smoothed.mean[:10], result.smoothed.cov[:10])
    oracle.assert_matches(start, [p[:10] for p in Augmented(problem.truncated(50)).smoothed()])
    for lag in (1, 7, 40):
        lagged = problem.run(ltvkf.fixed_lag_smooth, lag=lag, engine=engine).smoothed
        for k in (3, 1234, 3000 - lag):
            short = problem.truncated(k + lag + 1).run(ltvkf.smooth, engine=engine).smoothed
            ours = ltvkf.Estimates(lagged.mean[k], lagged.cov[k])
            oracle.assert_matches(ours, (short.mean[k], short.cov[k]))


@careful_variants
def test_one_hard_series_in_a_batch(how):
    each = [random_problem(seed, 2, 1, 7, missing=0) for seed in range(3)]
    each[1] = replace(each[1], P0=np.diag([np.inf, 1e12]))
    batch, truths = batch_of(each), [oracle.exact(problem) for problem in each]
    whole = batch.run(ltvkf.smooth, **how).smoothed
    lagged = batch.run(ltvkf.fixed_lag_smooth, lag=2, **how).smoothed
    point = batch.run(ltvkf.fixed_point_smooth, step=0, **how).smoothed
    for i, (problem, truth) in enumerate(zip(each, truths, strict=True)):
        first = [np.array([given[j][0] for given in truth.given]) for j in (0, 1)]
        pairs = ((whole, truth.smoothed), (lagged, oracle.lagged(truth, 2)), (point, first))
        for ours, expected in pairs:
            assert_close(problem, ltvkf.Estimates(ours.mean[i], ours.cov[i]), expected)


@pytest.mark.parametrize(
    "call",
    [
        ltvkf.smooth,
        functools.partial(ltvkf.fixed_lag_smooth, lag=2),
        functools.partial(ltvkf.fixed_point_smooth, step=0),
        functools.partial(streamed, lag=2),
        functools.partial(streamed, lag=9),
    ],
)
def test_a_forced_covariance_form_warns_when_smoothing_loses_its_digits(call):
    # Each filter step loses seven digits, which is allowed; smoothing loses fourteen at once.
    model = ltvkf.Model(A=1, C=1, Q=0, R=[1e14, 1e7, 1.0])
    ltvkf.kalman_filter(model, [1, 2, 3], 0, 1e14, form="covariance")
    with pytest.warns(ltvkf.AccuracyWarning, match="lost its accuracy") as caught:
        result = call(model, [1, 2, 3], 0, 1e14, form="covariance")
    assert len(caught) == 1
    assert np.ravel(getattr(result, "smoothed", result).cov)[-1] == pytest.approx(1, rel=1e-5)
