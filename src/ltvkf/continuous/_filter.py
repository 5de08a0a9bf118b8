"""The Kalman–Bucy filter (15), its Riccati equation (16), and the fixed-lag estimate (5), (8)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.continuous.dynamics import Dynamics
from ltvkf._core.continuous.flow import WARNED_ERROR, identity_like, is_finite, join
from ltvkf._core.continuous.integrators import read_integration
from ltvkf._core.continuous.times import read_duration, read_times
from ltvkf._core.inputs.prior import read_prior_mean
from ltvkf._core.linalg.stacks import Array, diagonal
from ltvkf._core.scan.scans import take
from ltvkf._core.scan.window import Window
from ltvkf._core.system.warn import warn
from ltvkf._core.tolerances import EPS
from ltvkf.continuous._model import (
    ContinuousModel,
    bind,
    read_initial_cov,
    read_signals,
    without_signals,
)
from ltvkf.continuous._record import closed_loop, cut_at_lag, run_filter, run_products
from ltvkf.errors import AccuracyWarning, NumericalError


@dataclass(frozen=True, repr=False, eq=False)
class RiccatiSolution:
    """The filter's covariance at each time.

    Attributes
    ----------
    times : (T,)
        The times, as numbers.
    cov : (T, n, n)
        P(t).
    gain : (T, n, m)
        P HᵀR⁻¹.
    transition : (T − 1, n, n)
        The transition matrix φ of the filter's error, (14), from each time to the next.
    """

    times: Array
    cov: Array
    gain: Array
    transition: Array

    def __repr__(self) -> str:
        return f"RiccatiSolution(times={len(self.times)}, states={self.cov.shape[-1]})"


@dataclass(frozen=True, repr=False, eq=False)
class ContinuousEstimate:
    """An estimate of the state at each time.

    Attributes
    ----------
    times : (T,)
        The times, as numbers.
    mean, std : (T, n)
        The estimate, and the standard deviation of its error.
    cov : (T, n, n)
        The covariance of its error.
    """

    times: Array
    mean: Array
    cov: Array

    @property
    def std(self) -> Array:
        """The square roots of the variances."""
        return np.sqrt(np.maximum(diagonal(self.cov), 0.0))

    def __repr__(self) -> str:
        return f"ContinuousEstimate(times={len(self.times)}, states={self.cov.shape[-1]})"


@dataclass(frozen=True, repr=False, eq=False)
class FixedLagEstimate:
    """Estimates of the state at each time t.

    Attributes
    ----------
    filtered, smoothed : ContinuousEstimate
        From z up to t, and from z up to t + lag or the end of the record.
    lag : float
        The lag, as a number.
    """

    filtered: ContinuousEstimate
    smoothed: ContinuousEstimate
    lag: float

    def __repr__(self) -> str:
        count, n = self.smoothed.mean.shape
        return f"FixedLagEstimate(times={count}, states={n}, lag={self.lag:g})"


def solve_riccati(
    model: ContinuousModel,
    times: Any,
    P0: ArrayLike,
    *,
    unit: str | None = None,
    rtol: float = 1e-10,
    max_step: float | None = None,
    method: str = "auto",
) -> RiccatiSolution:
    """Solve dP/dt = F P + P Fᵀ + G Q Gᵀ − P HᵀR⁻¹H P, from P = P0 at `times[0]`.

    Parameters
    ----------
    model : ContinuousModel
        The model.
    times : (T,)
        Sorted times at which P is wanted. Their spacing does not limit the accuracy.
    P0 : (n, n)
        The first covariance. It may be singular, but must be finite.
    unit, rtol, max_step
        As in `discretize`.
    method : {"auto", "LSODA", "Radau", "BDF", "DOP853", "RK45"}
        A name gives every interval to that integrator of SciPy's. "auto" gives LSODA what is
        stiff or jumps, and solves the other intervals side by side, which is much quicker.

    Returns
    -------
    RiccatiSolution

    Raises
    ------
    InputError
        If an argument is not valid.
    NumericalError
        If P overflows, or a function cannot be integrated.

    Examples
    --------
    With F = 0, H = Q = R = 1 and P0 = 0, P is tanh t.

    >>> solve_riccati(ContinuousModel(0, 1, 1, 1), [0, 1, 50], P0=0).cov.ravel()
    array([0.        , 0.76159416, 1.        ])
    """
    grid, how = read_times(times, unit), read_integration(rtol, max_step, method)
    dynamics = bind(model, grid.points[0])
    signals = without_signals(dynamics, len(grid.lengths))
    prior = np.zeros(dynamics.n), read_initial_cov(P0, dynamics)
    filtered = run_filter(signals, grid.intervals, *prior, how)
    cov, edges, steps = filtered.estimates.W[filtered.edges], filtered.edges, closed_loop(filtered)
    none = steps[..., :0]
    with np.errstate(all="ignore"):
        runs = run_products(Window(steps, 0 * steps, none, none, none), edges[:-1], edges[1:])
    return RiccatiSolution(grid.points, cov, _gain(dynamics, grid.points, cov), runs.F)


def _gain(dynamics: Dynamics, t: Array, cov: Array) -> Array:
    return cov @ dynamics.only("FHR").rates(t).eta


def kalman_bucy_filter(
    model: ContinuousModel,
    z: Any,
    times: Any,
    x0: ArrayLike,
    P0: ArrayLike,
    *,
    u: Any = None,
    unit: str | None = None,
    rtol: float = 1e-10,
    max_step: float | None = None,
    method: str = "auto",
) -> ContinuousEstimate:
    """Solve dx̂/dt = F x̂ + B u + P HᵀR⁻¹ (z − H x̂), with P from the Riccati equation.

    Parameters
    ----------
    model : ContinuousModel
        The model.
    z : function of t, or (T − 1, m)
        The measured signal. Row k of an array is held from `times[k]` to `times[k+1]`, so it
        should be the average over that interval; a T-th row is not used. In an array, NaN
        switches that output off for that interval.
    times : (T,)
        Sorted times at which the estimate is wanted.
    x0, P0 : (n,) and (n, n)
        The mean and covariance of the state at `times[0]`.
    u : function of t, (T − 1, p) or (p,), optional
        The known input, where the model has B.
    unit, rtol, max_step, method
        As in `solve_riccati`.

    Returns
    -------
    ContinuousEstimate

    Raises
    ------
    InputError
        If an argument is not valid.
    NumericalError
        If the estimate overflows, or a function cannot be integrated.

    Examples
    --------
    A constant with prior variance 1, seen as z = 2 for t seconds, is estimated as 2t / (1 + t).

    >>> model = ContinuousModel(F=0, H=1, Q=0, R=1)
    >>> kalman_bucy_filter(model, lambda t: 2, [0, 1, 3], x0=0, P0=1).mean.ravel()
    array([0. , 1. , 1.5])
    """
    grid, how = read_times(times, unit), read_integration(rtol, max_step, method)
    dynamics = bind(model, grid.points[0])
    signals = read_signals(dynamics, z, u, len(grid.lengths))
    prior = read_prior_mean(x0, dynamics.n)[0], read_initial_cov(P0, dynamics)
    _, estimates, edges = run_filter(signals, grid.intervals, *prior, how)
    return _estimate(grid.points, take(estimates, edges))


def _estimate(times: Array, estimates: Window) -> ContinuousEstimate:
    return ContinuousEstimate(times, estimates.b[..., 0], estimates.W)


def fixed_lag_estimate(
    model: ContinuousModel,
    z: Any,
    times: Any,
    x0: ArrayLike,
    P0: ArrayLike,
    *,
    lag: Any,
    u: Any = None,
    unit: str | None = None,
    rtol: float = 1e-10,
    max_step: float | None = None,
    method: str = "auto",
) -> FixedLagEstimate:
    """Estimate x(t) from z up to t + lag, without the instability of the classical recursion.

    With ν the innovation, P(t, s) the covariance of the filter's errors at t and s, and integrals
    over s from t to t + lag, these are Kelly and Anderson's (5) and (8)::

        x̂(t | t + lag) = x̂(t | t) + ∫ P(t, s) HᵀR⁻¹ ν ds
        Σ(t | t + lag) = P(t, t) − ∫ P(t, s) HᵀR⁻¹H P(s, t) ds

    Each estimate is built from its own span of data and the filter, so no error passes from one
    to the next. (8) is evaluated as (I + P J)⁻¹ P, with J the information that the span holds
    about x(t), which avoids the subtraction. P may be singular.

    Parameters
    ----------
    model, z, times, x0, P0, u, unit, rtol, max_step, method
        As in `kalman_bucy_filter`.
    lag : float or duration
        At least 0. It need not be a multiple of the spacing of `times`. Near the end of the
        record the estimate uses what data there is, so inf gives the fixed-interval smoother.

    Returns
    -------
    FixedLagEstimate

    Raises
    ------
    InputError, NumericalError
        As in `kalman_bucy_filter`.

    Examples
    --------
    >>> model = ContinuousModel(F=0, H=1, Q=0, R=1)
    >>> fixed_lag_estimate(model, lambda t: 2, [0, 1, 3], 0, 1, lag=0.5).smoothed.mean.ravel()
    array([0.66666667, 1.2       , 1.5       ])
    """
    grid, how = read_times(times, unit), read_integration(rtol, max_step, method)
    lag = read_duration("lag", lag, unit)
    dynamics = bind(model, grid.points[0])
    signals = read_signals(dynamics, z, u, len(grid.lengths))
    prior = read_prior_mean(x0, dynamics.n)[0], read_initial_cov(P0, dynamics)
    pieces, now, later = cut_at_lag(grid, lag)
    windows, estimates, edges = run_filter(signals, pieces, *prior, how)
    filtered = take(estimates, edges[now])
    with np.errstate(all="ignore"):
        ahead = run_products(windows, edges[now], edges[later])
        smoothed = join(filtered, identity_like(ahead)._replace(J=ahead.J, eta=ahead.eta))
        # J is known to a rounding of its own size, which counts against what is still unknown.
        error = EPS * np.abs(diagonal(ahead.J) * diagonal(smoothed.W)).max()
    if not is_finite(smoothed).all():
        raise NumericalError("What z tells about the state over one lag overflows. Reduce the lag.")
    if error > WARNED_ERROR:
        warn(
            f"Rounding may have changed the smoothed covariance by {error:.1g} of its size: over "
            "one lag, z fixes some directions far more precisely than others. Reduce the lag.",
            AccuracyWarning,
        )
    points = grid.points
    return FixedLagEstimate(_estimate(points, filtered), _estimate(points, smoothed), lag)
