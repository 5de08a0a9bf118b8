"""The models of `everyday.py`: short, sparse, constant, diffuse, or with exact outputs."""

from typing import NamedTuple

import numpy as np
import scipy

import ltvkf


class Case(NamedTuple):
    A: np.ndarray
    C: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    y: np.ndarray
    #: None for a diffuse start.
    P0: np.ndarray | None

    def job(self):
        prior = np.inf if self.P0 is None else self.P0
        return ltvkf.Model(self.A, self.C, self.Q, self.R), self.y, 0, prior

    def first(self, steps):
        A, C = (M[:steps] if M.ndim == 3 else M for M in (self.A, self.C))
        return self._replace(A=A, C=C, y=self.y[:steps])


def simulated(A, C, Q, R, steps, P0=None, missing=None):
    A, C, Q, R = (np.atleast_2d(np.array(M, dtype=float)) for M in (A, C, Q, R))
    y = ltvkf.simulate(ltvkf.Model(A, C, Q, R), steps, 0, 1 if P0 is None else P0, rng=0).outputs
    if missing is not None:
        y[missing] = np.nan
    return Case(A, C, Q, R, y, P0)


def stationary(A, Q):
    P = scipy.linalg.solve_discrete_lyapunov(A, Q)
    return (P + P.T) / 2


def trend_and_seasons(period):
    A = scipy.linalg.block_diag([[1, 1], [0, 1]], scipy.linalg.companion(np.ones(period)))
    return A, np.isin(np.arange(period + 1), (0, 2)) * 1.0


def structural(period, steps):
    variances = np.pad([0.2, 0.002, 0.02], (0, period - 2))
    return simulated(*trend_and_seasons(period), np.diag(variances), 1, steps)


def arma_terms(ar, ma):
    n = max(len(ar), len(ma) + 1)
    A = np.eye(n, k=1)
    A[: len(ar), 0] = ar
    return A, np.pad([1.0, *ma], (0, n - len(ma) - 1))


def arma(ar, ma, steps):
    A, g = arma_terms(ar, ma)
    return simulated(A, np.eye(1, len(A)), np.outer(g, g), 0, steps, stationary(A, np.outer(g, g)))


def mixed_frequency(steps):
    """Three monthly series with three lags. The last is seen only as its quarterly mean."""
    A = np.eye(9, k=-3)
    A[:3] = 0.2 * np.random.default_rng(1).normal(size=(3, 9))
    C, Q = np.eye(3, 9), scipy.linalg.block_diag(0.7 * np.eye(3) + 0.3, np.zeros((6, 6)))
    C[2, 2::3] = 1 / 3
    missing = (np.arange(steps)[:, None] % 3 < 2) & (np.arange(3) == 2)
    return simulated(A, C, Q, np.zeros((3, 3)), steps, stationary(A, Q), missing)


def factor_model(n, m, steps):
    rng = np.random.default_rng(2)
    C, R, missing = rng.normal(size=(m, n)), np.diag(rng.uniform(0.5, 2, m)), rng.random((steps, m))
    return simulated(0.7 * np.eye(n), C, np.eye(n), R, steps, np.eye(n), missing < 0.05)


def regression(n, steps, drift):
    X = np.random.default_rng(3).normal(size=(steps, 1, n))
    return simulated(np.eye(n), X, drift * np.eye(n), 1, steps)


def inertial(steps, h=0.01):
    """Errors of position, velocity and attitude, and two biases, with a fix each second."""
    t = h * np.arange(steps)
    fx, fy, fz, zero = np.sin(t / 3), np.cos(t / 5), 9.81 + 0 * t, 0 * t
    F = np.zeros((steps, 15, 15))
    F[:, 3:6, 6:9] = np.moveaxis([[zero, -fz, fy], [fz, zero, -fx], [-fy, fx, zero]], -1, 0)
    F[:, 0:3, 3:6], F[:, 3:6, 9:12], F[:, 6:9, 12:15] = np.eye(3), np.eye(3), -np.eye(3)
    Q = np.diag(np.repeat([0, 1e-6, 1e-10, 1e-10, 1e-14], 3))
    P0 = np.diag(np.repeat([25, 1, 1e-3, 1e-2, 1e-6], 3))
    return simulated(
        np.eye(15) + h * F, np.eye(3, 15), Q, np.eye(3), steps, P0, np.arange(steps) % 100 > 0
    )


def constant(n, m, steps):
    rng = np.random.default_rng(4)
    A = rng.normal(size=(n, n))
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
    return simulated(A, rng.normal(size=(m, n)), np.eye(n), np.eye(m), steps, np.eye(n))


AIRLINE = np.convolve([1, -0.4], np.r_[1, np.zeros(11), -0.55])[1:]
RECORDS = {
    "local level, 100": lambda: simulated(1, 1, 0.1, 1, 100),
    "trend and 12 seasons, 240": lambda: structural(12, 240),
    "trend and 52 seasons, 1,000": lambda: structural(52, 1000),
    "ARMA(2, 2), 2,000": lambda: arma([0.6, 0.2], [0.5, -0.2], 2000),
    "airline, 144": lambda: arma([], AIRLINE, 144),
    "mixed-frequency VAR(3) with R = 0, 600": lambda: mixed_frequency(600),
    "4 factors of 100 outputs, 500": lambda: factor_model(4, 100, 500),
    "10 drifting coefficients, 5,000": lambda: regression(10, 5000, 1e-4),
    "least squares, 50,000": lambda: regression(4, 50_000, 0),
    "inertial navigation, 20,000": lambda: inertial(20_000),
    "12 constant states, 50,000": lambda: constant(12, 3, 50_000),
    "150 constant states, 300": lambda: constant(150, 20, 300),
}


def fit_level():
    import statsmodels.api as sm

    y = sm.datasets.nile.load().data["volume"].to_numpy()

    def peer():
        return sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True)

    return lambda v: ltvkf.Model(1, 1, v[1], v[0]), [y.var()] * 2, y, np.inf, peer


def fit_arma():
    import statsmodels.api as sm

    y = sm.datasets.sunspots.load().data["SUNACTIVITY"].to_numpy()
    y = y - y.mean()

    def build(params):
        A, g = arma_terms(params[:2], params[2:4])
        return ltvkf.Model(A, [1, 0, 0], params[4], 0, G=g[:, None])

    def prior(params):
        A, g = arma_terms(params[:2], params[2:4])
        if np.abs(np.linalg.eigvals(A)).max() >= 1:
            raise ValueError("The autoregression is not stationary.")
        return stationary(A, params[4] * np.outer(g, g))

    return build, [0.1] * 4 + [y.var()], y, prior, lambda: sm.tsa.SARIMAX(y, order=(2, 0, 2))


def fit_structural(y, X=None):
    import statsmodels.api as sm

    A, C = trend_and_seasons(12)
    if X is not None:
        A = scipy.linalg.block_diag(A, np.eye(X.shape[1]))
        C = np.column_stack([np.tile(C, (len(y), 1)), X])[:, None]

    def build(variances):
        return ltvkf.Model(A, C, np.diag(np.pad(variances[1:], (0, len(A) - 3))), variances[0])

    def peer():
        options = {"exog": X, "mle_regression": False, "use_exact_diffuse": True}
        return sm.tsa.UnobservedComponents(y, "lltrend", seasonal=12, **options)

    return build, [np.nanvar(np.diff(y))] * 4, y, np.inf, peer


def fit_carbon_dioxide():
    import statsmodels.api as sm

    return fit_structural(sm.datasets.co2.load().data["co2"].resample("MS").mean().to_numpy())


def fit_intervention():
    """Sixteen years of months, with a price and a change in the law near the end."""
    price = np.random.default_rng(5).normal(size=192).cumsum() / 30 - 2
    X = np.column_stack([price, np.arange(192) >= 170])
    return fit_structural(structural(12, 192).y[:, 0] + X @ [-3, -2], X)


FITS = {
    "the Nile, local level": fit_level,
    "sunspots, ARMA(2, 2)": fit_arma,
    "monthly CO₂, trend and seasons": fit_carbon_dioxide,
    "simulated, with two regressors too": fit_intervention,
}

_DATA = """
import numpy as np
rng, t = np.random.default_rng(0), np.arange(192)
X = np.column_stack([rng.normal(size=192).cumsum() / 30, t >= 170])
y = rng.normal(size=192).cumsum() / 3 + np.sin(t * np.pi / 6) + X @ [-3, -2] + rng.normal(size=192)
"""
SCRIPTS = {
    "ltvkf": _DATA
    + """
import ltvkf
A = np.eye(15)
A[0, 1], A[2:13, 2:13], A[2, 2:13] = 1, np.eye(11, k=-1), -1
C = np.column_stack([np.tile(np.eye(13)[0] + np.eye(13)[2], (192, 1)), X])[:, None]
build = lambda v: ltvkf.Model(A, C, np.diag(np.pad(v[1:], (0, 12))), v[0])
assert ltvkf.fit(build, [1.0] * 4, y, 0, np.inf).holds
""",
    "statsmodels": _DATA
    + """
from statsmodels.tsa.statespace.structural import UnobservedComponents
options = {"exog": X, "mle_regression": False, "use_exact_diffuse": True}
UnobservedComponents(y, "lltrend", seasonal=12, **options).fit([1.0] * 4, disp=0, maxiter=1000).bse
""",
}
