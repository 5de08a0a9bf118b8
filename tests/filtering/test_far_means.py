"""Means that are far from zero in standard deviations, and slowly forgotten."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ltvkf
from ltvkf import AccuracyWarning, Model, kalman_filter
from ltvkf._core.run import far_means
from support.variants import every_engine

STEPS, FAR = 3000, 2.0**29
NOISE = np.round(np.random.default_rng(0).normal(size=STEPS) * 1024) / 1024
COUNT = np.arange(STEPS)[:, None]

#: A model, and a path of its state that takes no noise and is exact in long doubles.
CASES = {
    "constant": (Model(1, 1, 0, 1), np.full((STEPS, 1), FAR)),
    "slow walk": (Model(1, 1, 1e-6, 1), np.full((STEPS, 1), FAR)),
    "trend": (Model([[1, 1], [0, 1]], [[1, 0]], 0, 1), [FAR, 0.25] + COUNT * [0.25, 0]),
}


def error(estimates, path, near_zero):
    """In standard deviations, and beyond the spacing of the means themselves."""
    gap = np.abs(estimates.mean - path - near_zero.mean) - np.spacing(path)
    return (gap / near_zero.std).max()


@every_engine
@pytest.mark.parametrize("case", CASES)
def test_a_change_of_origin_changes_nothing(engine, case):
    model, path = CASES[case]
    y = NOISE.copy()
    y[5::7] = np.nan
    near = ltvkf.smooth(model, y, 0, 1, engine=engine)
    far = ltvkf.smooth(model, y + path[:, 0], path[0], 1, engine=engine)
    assert error(far.predicted, path, near.predicted) < 1e-7
    assert error(far.filtered, path, near.filtered) < 1e-7
    # The smoother repeats a hard start, which is too short to be checked, and has a few roundings.
    assert error(far.smoothed, path, near.smoothed) < (1e-5 if far.sqrt_steps else 1e-7)
    assert_allclose(far.innovations, near.innovations, atol=1e-10)
    total = ltvkf.loglik(model, y + path[:, 0], path[0], 1, engine=engine)
    assert total == pytest.approx(near.loglik, abs=1e-8)


def test_the_smoother_in_square_root_form_too():
    model, path = CASES["trend"]
    near = ltvkf.smooth(model, NOISE[:150], 0, 1)
    far = ltvkf.smooth(model, NOISE[:150] + 64 * path[:150, 0], 64 * path[0], 1, form="sqrt")
    assert error(far.smoothed, 64 * path[:150], near.smoothed) < 1e-6


@every_engine
def test_a_clock_whose_tick_rounds_the_same_way_each_time(engine):
    model, nothing = Model(1, 1, 1e-12, 1, state_offset=0.1), np.full(STEPS, np.nan)
    result = kalman_filter(model, nothing, FAR, 1, engine=engine)
    assert_allclose(result.filtered.mean - FAR, 0.1 * COUNT, rtol=0, atol=np.spacing(FAR))


def feed_steps(model, y, x0):
    kf = ltvkf.KalmanFilter(model, x0, 1)
    for value in y:
        kf.step(value)


def feed_halves(model, y, x0):
    kf = ltvkf.KalmanFilter(model, x0, 1)
    for value in y:
        kf.update(value)
        kf.predict(A=model.A)


def feed_blocks(model, y, x0):
    kf = ltvkf.KalmanFilter(model, x0, 1)
    for block in y.reshape(-1, 60):
        kf.run(block)


def feed_smoother(model, y, x0):
    smoother = ltvkf.FixedLagSmoother(model, x0, 1, lag=2)
    for value in y:
        smoother.step(value)


@pytest.mark.parametrize("feed", [feed_steps, feed_halves, feed_blocks, feed_smoother])
def test_a_stream_warns_only_of_a_state_that_it_remembers_for_long(feed):
    y = NOISE[:1200] + FAR
    with pytest.warns(AccuracyWarning, match="State 0 is so many standard deviations from zero"):
        feed(Model(1, 1, 0, 1), y, FAR)
    feed(Model([[1, 1], [0, 1]], [[1, 0]], np.diag([0, 1e-4]), 1), y, [FAR, 0])


def test_a_stream_of_long_blocks_is_right():
    model, path = CASES["constant"]
    kf, near = ltvkf.KalmanFilter(model, FAR, 1), kalman_filter(model, NOISE, 0, 1)
    for block in NOISE.reshape(3, -1):
        kf.run(block + FAR)
    assert abs(kf.estimate.mean - FAR - near.filtered.mean[-1]) < 2 * np.spacing(path[0])


def test_ordinary_records_are_filtered_once(monkeypatch):
    monkeypatch.setattr(far_means, "recentred", None)
    tracker = Model([[1, 1], [0, 1]], [[1, 0]], np.diag([0, 1e-4]), 1)
    kalman_filter(tracker, NOISE + 6.4e6, [6.4e6, 0], 1)
    kalman_filter(Model(1, 1, 0, 1), NOISE + 1e3, 0, 1e6)
    moving_average = Model(np.eye(3, k=1), np.eye(1, 3), 1, 0, G=[[1], [0], [0.8]])
    kalman_filter(moving_average, NOISE[:200], 0, 1)
