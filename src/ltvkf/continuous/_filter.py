"""The Kalman–Bucy filter (15), its Riccati equation (16), and the fixed-lag estimate (5), (8)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.prior import read_prior_mean
from ltvkf._core.linalg.stacks import Array, diagonal
from ltvkf._core.scan.scans import take
from ltvkf._core.scan.window import Window
from ltvkf._core.system.warn import warn
from ltvkf._core.tolerances import EPS
from ltvkf.continuous._dynamics import Dynamics
from ltvkf.continuous._estimates import ContinuousEstimate, FixedLagEstimate, RiccatiSolution
from ltvkf.continuous._flow import identity_like, is_finite, join
from ltvkf.continuous._model import ContinuousModel, bind, read_initial_cov
from ltvkf.continuous._pieces import cut_at_lag, run_products
from ltvkf.continuous._record import LOST_ACCURACY, closed_loop, run_filter
from ltvkf.continuous._signals import read_signals, without_signals
from ltvkf.continuous._solver import read_integration
from ltvkf.continuous._times import read_duration, read_times
from ltvkf.errors import AccuracyWarning, NumericalError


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
    timeline, how = read_times(times, unit), read_integration(rtol, max_step, method)
    dynamics = bind(model, timeline.points[0])
    signals = without_signals(dynamics, len(timeline.lengths))
    prior = np.zeros(dynamics.n), read_initial_cov(P0, dynamics.n)
    filtered = run_filter(signals, timeline.intervals, *prior, how)
    cov, edges, steps = filtered.estimates.W[filtered.edges], filtered.edges, closed_loop(filtered)
    none = steps[..., :0]
    with np.errstate(all="ignore"):
        runs = run_products(Window(steps, 0 * steps, none, none, none), edges[:-1], edges[1:])
    return RiccatiSolution(timeline.points, cov, _gain(dynamics, timeline.points, cov), runs.F)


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
    timeline, how = read_times(times, unit), read_integration(rtol, max_step, method)
    dynamics = bind(model, timeline.points[0])
    signals = read_signals(dynamics, z, u, len(timeline.lengths))
    prior = read_prior_mean(x0, dynamics.n)[0], read_initial_cov(P0, dynamics.n)
    _, estimates, edges = run_filter(signals, timeline.intervals, *prior, how)
    return _estimate(timeline.points, take(estimates, edges))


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

    Each estimate is built from its own stretch of data and the filter, so no error passes from one
    to the next. (8) is evaluated as (I + P J)⁻¹ P, with J the information that the stretch holds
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
    timeline, how = read_times(times, unit), read_integration(rtol, max_step, method)
    lag = read_duration("lag", lag, unit)
    dynamics = bind(model, timeline.points[0])
    signals = read_signals(dynamics, z, u, len(timeline.lengths))
    prior = read_prior_mean(x0, dynamics.n)[0], read_initial_cov(P0, dynamics.n)
    pieces, now, later = cut_at_lag(timeline, lag)
    windows, estimates, edges = run_filter(signals, pieces, *prior, how)
    filtered = take(estimates, edges[now])
    with np.errstate(all="ignore"):
        ahead = run_products(windows, edges[now], edges[later])
        smoothed = join(filtered, identity_like(ahead)._replace(J=ahead.J, eta=ahead.eta))
        # J is known to a rounding of its own size, which counts against what is still unknown.
        error = EPS * np.abs(diagonal(ahead.J) * diagonal(smoothed.W)).max()
    if not is_finite(smoothed).all():
        raise NumericalError("What z tells about the state over one lag overflows. Reduce the lag.")
    if error > LOST_ACCURACY:
        warn(
            f"Rounding may have changed the smoothed covariance by {error:.1g} of its size: over "
            "one lag, z fixes some directions far more precisely than others. Reduce the lag.",
            AccuracyWarning,
        )
    points = timeline.points
    return FixedLagEstimate(_estimate(points, filtered), _estimate(points, smoothed), lag)
