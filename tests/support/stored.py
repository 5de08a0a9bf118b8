"""Things that users pickle. `tests/samples/` holds them as earlier versions made them."""

import numpy as np

import ltvkf

TRACKER = ltvkf.Model([[1, 1], [0, 1]], [1, 0], [0.1, 0.2], 2)
#: The third state is first measured at step 8.
LATE = ltvkf.Model(np.eye(3), [[[1, k, k >= 8]] for k in range(12)], np.diag([0.1, 0, 0]), 1)
Y = np.array([1.0, 3, 4, 7, 8, 8, 11, 12, 19, 20, 22, 25])


def level(params):
    return ltvkf.Model(1, 1, params[1], params[0])


def fed(stream, count):
    for value in Y[:count]:
        stream.step(value)
    return stream


def streams():
    return {
        "filter": fed(ltvkf.KalmanFilter(TRACKER, 0, 1), 3),
        "diffuse filter": fed(ltvkf.KalmanFilter(LATE, 0, np.inf), 5),
        "smoother": fed(ltvkf.FixedLagSmoother(TRACKER, 0, 1, lag=2), 5),
        "diffuse smoother": fed(ltvkf.FixedLagSmoother(LATE, 0, np.inf, lag=2), 5),
        "determined smoother": fed(ltvkf.FixedLagSmoother(TRACKER, 0, np.inf, lag=5), 6),
        "square-root smoother": fed(ltvkf.FixedLagSmoother(TRACKER, 0, 1, lag=2, form="sqrt"), 5),
    }


def estimates():
    return {
        "filtered": ltvkf.kalman_filter(TRACKER, Y, 0, 1),
        "still diffuse": ltvkf.kalman_filter(TRACKER, Y[:1], 0, np.inf),
        "square root": ltvkf.kalman_filter(TRACKER, Y, 0, np.inf, form="sqrt"),
        "smoothed": ltvkf.smooth(TRACKER, Y, 0, np.inf),
        "lagged": ltvkf.fixed_lag_smooth(TRACKER, Y, 0, 1, lag=2),
    }


def others():
    lpv = ltvkf.LPVModel([[[0.5]], [[0.2]]], 1, 1, 1)
    wavy = Y + 4 * np.cos(3.0 * np.arange(len(Y)))
    return {
        "model": LATE,
        "lpv model": lpv,
        "step": ltvkf.KalmanFilter(TRACKER, 0, 1).step(1.0),
        "fit": ltvkf.fit(level, [1, 1], wavy, 0, np.inf),
        "em": ltvkf.em(level([1, 1]), wavy, 0, np.inf, max_iterations=2000),
        "certificate": ltvkf.certify(TRACKER),
        "record certificate": ltvkf.certify(TRACKER, steps=60),
        "family certificate": ltvkf.certify_dropouts(level([1, 1]), 2),
        "steady state": ltvkf.steady_state(TRACKER),
    }
