"""Measure `fit_each` and ARMA fits against statsmodels, in processor time.

Run with `python benchmarks/panel.py`, or give the number of series, which is 200 by default.
"""

import sys
import time
import warnings

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.sarimax import SARIMAX

import ltvkf
from ltvkf.components import arima, level, noise, regression
from timing import print_header, print_machine, print_row

STEPS = 500


class DriftingRegression(MLEModel):
    """The same model for statsmodels, with the roots of the variances as its free parameters."""

    def __init__(self, y, X):
        n = X.shape[1]
        super().__init__(y, k_states=n, initialization="diffuse")
        self["design"], self["transition"], self["selection"] = X.T[None], np.eye(n), np.eye(n)

    @property
    def start_params(self):
        return np.diff(self.endog[:, 0]).var() * np.r_[[0.01] * self.k_states, 0.1]

    def transform_params(self, unconstrained):
        return unconstrained**2

    def untransform_params(self, constrained):
        return constrained**0.5

    def update(self, params, **options):
        params = super().update(params, **options)
        self["state_cov"], self["obs_cov", 0, 0] = np.diag(params[:-1]), params[-1]


def timed(function, *arguments, **options):
    start = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - start, result


def panel(count):
    print_header(
        "model", "ltvkf (s)", "statsmodels (s)", "ratio", "hold", "most behind", "most ahead"
    )
    rng = np.random.default_rng(0)

    def drawn(low, high):
        return 10 ** rng.uniform(low, high, (count, 1)) * rng.normal(size=(count, STEPS))

    x = rng.normal(size=(count, STEPS))
    plain = (1 + drawn(-2.5, -1).cumsum(axis=1)) * x + drawn(-1, 0)
    hedge = regression(drifting=True) + noise()
    for name, spec, y, X in (
        ("ratio", hedge, plain, x[..., None]),
        (
            "ratio and level",
            level() + hedge,
            plain + drawn(-2.5, -1).cumsum(axis=1),
            np.dstack([x**0, x]),
        ),
    ):
        ltvkf.fit_each(spec, y[:3], x[:3], engine="numba")  # Compile first.
        ours, theirs, gains, holding = 0.0, 0.0, [], 0
        # The two take turns, so that other work on the machine slows both alike.
        for rows in np.array_split(np.arange(count), min(count, 10)):
            seconds, found = timed(ltvkf.fit_each, spec, y[rows], x[rows])
            ours, holding = ours + seconds, holding + found.verdicts.sum()
            for row, loglik in zip(rows, found.loglik, strict=True):
                seconds, peer = timed(DriftingRegression(y[row], X[row]).fit, disp=False)
                theirs += seconds
                gains.append(loglik - peer.llf)
        numbers = f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.1f}", f"{holding} of {count}"
        print_row(name, *numbers, f"{max(-min(gains), 0):.0e}", f"{max(gains):.2g}")


def arma():
    def build(p):
        return ltvkf.Model([[p[0], 1], [p[1], 0]], [1, 0], p[3], 0, G=[[1], [p[2]]])

    fits = {
        "fit": lambda y: ltvkf.fit(build, [0.1, 0, 0, 1], y, 0, "stationary").loglik,
        "arima": lambda y: arima(2, 0, 1).fit(y).loglik,
        "SARIMAX": lambda y: SARIMAX(y, order=(2, 0, 1)).fit(disp=False).llf,
    }
    print_header("steps", *(f"{name} (ms)" for name in fits), "spread of the maxima")
    for steps in (200, 1000, 5000):
        y = ltvkf.simulate(build([0.6, 0.2, 0.4, 1]), steps, 0, "stationary", rng=0).outputs
        runs = np.array([[timed(function, y) for function in fits.values()] for _ in range(4)])
        times = (f"{1000 * seconds:.0f}" for seconds in runs[..., 0].min(axis=0))
        print_row(steps, *times, f"{np.ptp(runs[..., 1]):.0e}")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="statsmodels")
    print_machine("statsmodels")
    panel(int(sys.argv[1]) if sys.argv[1:] else 200)
    arma()
