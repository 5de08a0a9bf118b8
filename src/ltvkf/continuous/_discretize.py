"""The discrete-time model that a continuous one gives at irregular timestamps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ltvkf._core.continuous.coefficients import CoefficientLike, read_coefficients
from ltvkf._core.continuous.dynamics import Dynamics
from ltvkf._core.continuous.integrators import read_integration
from ltvkf._core.continuous.times import read_interval, read_times
from ltvkf._core.linalg.stacks import Array
from ltvkf.errors import InputError


@dataclass(frozen=True, repr=False, eq=False)
class Discretization:
    """The state equation from each timestamp to the next, in the form that `Model` takes.

    Attributes
    ----------
    A, Q : (T − 1, n, n)
        Transition matrices, and covariances of the noise in the state. Q includes G.
    B : (T − 1, n, p) or None
        The effect of an input that is held over each interval.
    intervals : (T − 1,)
        The lengths of the intervals.

    Notes
    -----
    For a single length in place of timestamps, no field has an axis of time.
    """

    A: Array
    Q: Array
    B: Array | None
    intervals: Array

    def __repr__(self) -> str:
        inputs = "" if self.B is None else f", inputs={self.B.shape[-1]}"
        return f"Discretization(intervals={self.intervals.size}, states={self.A.shape[-1]}{inputs})"


def discretize(
    F: CoefficientLike,
    Q: CoefficientLike,
    times: Any,
    *,
    G: CoefficientLike | None = None,
    B: CoefficientLike | None = None,
    unit: str | None = None,
    rtol: float = 1e-10,
    max_step: float | None = None,
) -> Discretization:
    """Sample dx/dt = F x + B u + G w, where w is white with intensity Q, at the given times.

    With Φ the transition matrix of F, and integrals over s from times[k] to t = times[k+1]::

        A[k] = Φ(t, times[k])     Q[k] = ∫ Φ(t, s) G Q Gᵀ Φ(t, s)ᵀ ds     B[k] = ∫ Φ(t, s) B ds

    Each matrix is a constant, a function of t, or a 3-D stack with one matrix for each interval.
    A scalar stands for that multiple of the identity. For constant matrices the result is exact
    up to rounding, however short, long or stiff the interval. An F that is far from normal
    magnifies rounding, and draws an `AccuracyWarning` if that costs more than 1e-6.

    Parameters
    ----------
    F : (n, n)
        System matrix.
    Q : (g, g)
        Intensity (spectral density) of w, in variance per unit time. Without `G`, g = n.
    times : (T,), or one length of time
        Sorted numbers, datetimes or durations, from Python, NumPy or pandas. They may repeat.
        With datetimes or durations, functions are called with the time since `times[0]`.
        One number or duration is the interval from 0 to it, and gives plain matrices.
    G : (n, g), optional
        How the noise enters.
    B : (n, p), optional
        How the input enters.
    unit : {"W", "D", "h", "m", "s", "ms", "us", "ns"}, optional
        The unit of time in F, Q and B, for datetimes and durations. The default is seconds.
    rtol : float
        The accuracy sought where a matrix varies.
    max_step : float, optional
        The longest step of integration where a matrix varies. Set it below the width of any
        pulse that is short beside its interval, which could otherwise go unseen.

    Returns
    -------
    Discretization
        `.A`, `.Q` and `.B`, with one row for each of the T − 1 intervals.

    Raises
    ------
    InputError
        If the times are not sorted (the position is named), shapes disagree, an entry is not
        finite, or Q is not symmetric and semidefinite.
    NumericalError
        If an unstable F overflows within an interval, or a function cannot be integrated.
    LimitError
        If a matrix varies, and the system grows or oscillates too much to be followed.

    Examples
    --------
    >>> import numpy as np
    >>> sampled = discretize(F=-1, Q=2, times=[0, 0, np.log(2), 1000])
    >>> sampled.A.ravel(), sampled.Q.ravel()
    (array([1. , 0.5, 0. ]), array([0.  , 0.75, 1.  ]))
    >>> discretize(F=[[0, 1], [0, 0]], Q=[0, 1], times=0.5).A
    array([[1. , 0.5],
           [0. , 1. ]])
    """
    for name, value in (("F", F), ("Q", Q)):
        if value is None:
            raise InputError(f"{name} is None, but it is needed. For none at all, give 0.")
    single = not np.iterable(times)
    grid = read_interval(times, unit) if single else read_times(times, unit)
    how = read_integration(rtol, max_step)
    arguments = {name: M for name, M in zip("FQGB", (F, Q, G, B), strict=True) if M is not None}
    terms = read_coefficients(arguments, float(grid.points[0]), len(grid.lengths))
    windows = Dynamics(terms).windows(grid.intervals, how)
    rows = np.s_[0, ...] if single else np.s_[:]
    held = None if B is None else windows.b[rows]
    return Discretization(windows.F[rows], windows.W[rows], held, grid.lengths[rows])
