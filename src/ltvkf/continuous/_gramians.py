"""The Gramians (A.4) and (A.5), whether they are definite, and Assumptions 1 to 3."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.continuous.dynamics import Dynamics
from ltvkf._core.continuous.flow import envelope, is_measured, speed
from ltvkf._core.continuous.integrators import Integration, peaks, read_integration, rule, sample
from ltvkf._core.continuous.times import Intervals, read_duration, read_times
from ltvkf._core.inputs.arrays import read_choice
from ltvkf._core.linalg.definite import invert_definite, is_nonsingular
from ltvkf._core.linalg.scaling import deviations, rescale, to_correlation
from ltvkf._core.linalg.stacks import Array, Mask, congruence, diagonal, matvec, spectral_radius
from ltvkf._core.report import Judged, Reasons
from ltvkf._core.scan.scans import take
from ltvkf._core.scan.window import Window
from ltvkf._core.tolerances import EPS
from ltvkf.continuous._model import ContinuousModel, bind, read_initial_cov, varying_terms
from ltvkf.errors import InputError

_ALL_TIME = "all time"
# The error of a Gramian at unit diagonal, for each state: this much rounding for each time constant
# in its window, and this multiple of rtol if it was integrated. Both are generous, so that a
# singular Gramian never passes.
_GRAMIAN_ROUNDING = 100 * EPS
_GRAMIAN_RTOLS = 10
# The error of Φ P0 Φᵀ, relative to its terms: this multiple of rtol, and at least the floor.
_PRIOR_RTOLS, _PRIOR_ERROR_FLOOR = 100, 1e-10


@dataclass(frozen=True, repr=False, eq=False)
class ContinuousGramians(Judged):
    """Gramians over windows of one length, and whether they are positive definite.

    Attributes
    ----------
    gramians : (T, n, n)
        Row j is for the window that starts at `times[j]`.
    times : (T,)
        The starts, as numbers.
    lower, upper : float
        The extreme eigenvalues over all rows: the constants in (A.1), (A.2) or (A.6). `lower` is
        0 where a Gramian is singular to within the accuracy of its computation.
    holds : bool
        Whether the Gramians are shown to be positive definite. It does not depend on units.
    reasons : tuple of str
        The verdict in words.
    scope : str
        What it covers: all time for constant matrices, otherwise these windows only.
    worst_time : float
        The start of the window with the smallest eigenvalue.
    weakest_direction : (n,)
        The unit eigenvector of that eigenvalue.
    """

    gramians: Array
    times: Array
    lower: float
    upper: float
    holds: bool
    reason: str
    scope: str
    worst_time: float
    weakest_direction: Array

    reasons = Reasons("reason")

    def __repr__(self) -> str:
        return (
            f"ContinuousGramians(holds={self.holds}, lower={self.lower:.4g}, "
            f"upper={self.upper:.4g}, scope={self.scope!r})"
        )


def observability_gramians(
    model: ContinuousModel,
    window: Any,
    *,
    times: Any = None,
    unit: str | None = None,
    rtol: float = 1e-10,
    max_step: float | None = None,
) -> ContinuousGramians:
    """M(t, t + window) = ∫ Φ(s, t)ᵀ HᵀH Φ(s, t) ds, (A.5), and uniform complete observability.

    Parameters
    ----------
    model : ContinuousModel
        Only its F and H count.
    window : float or duration
        The length δ of each window.
    times : (T,), optional
        The starts of the windows. They are needed where F or H is a function.
    unit, rtol, max_step
        As in `discretize`.

    Returns
    -------
    ContinuousGramians

    Raises
    ------
    InputError
        If an argument is not valid.
    NumericalError
        If a Gramian overflows.

    Examples
    --------
    >>> tracker = ContinuousModel(F=[[0, 1], [0, 0]], H=[1, 0], Q=1, R=1)
    >>> check = observability_gramians(tracker, window=3)
    >>> check.holds, check.gramians[0].tolist()
    (True, [[3.0, 4.5], [4.5, 9.0]])
    """
    dynamics, windows = _read_windows(model, "FH", window, times, unit)
    return _check_gramians(dynamics.only("FH"), windows, read_integration(rtol, max_step))


def controllability_gramians(
    model: ContinuousModel,
    window: Any,
    *,
    times: Any = None,
    referred_to: str = "start",
    unit: str | None = None,
    rtol: float = 1e-10,
    max_step: float | None = None,
) -> ContinuousGramians:
    """W(t, t + window) = ∫ Φ(t, s) GQGᵀ Φ(t, s)ᵀ ds, (A.4), and uniform complete controllability.

    Parameters
    ----------
    model : ContinuousModel
        Only its F, G and Q count.
    window, times, unit, rtol, max_step
        As in `observability_gramians`.
    referred_to : {"start", "end"}
        "end" gives Φ W Φᵀ of (A.2), the covariance that the noise builds up over the window. For
        a bounded F the two conditions are equivalent. Use it where F has fast, stable modes:
        (A.4) runs time backward, so these grow in it.

    Returns
    -------
    ContinuousGramians

    Raises
    ------
    InputError, NumericalError
        As in `observability_gramians`.

    Examples
    --------
    >>> tracker = ContinuousModel(F=[[0, 1], [0, 0]], H=[1, 0], Q=1, R=1, G=[0, 1])
    >>> check = controllability_gramians(tracker, window=3)
    >>> check.holds, check.gramians[0].tolist()
    (True, [[9.0, -4.5], [-4.5, 3.0]])
    """
    dual = read_choice("referred_to", referred_to, ("start", "end")) == "start"
    dynamics, windows = _read_windows(model, "FGQ", window, times, unit)
    how = read_integration(rtol, max_step)
    return _check_gramians(replace(dynamics.only("FGQ"), dual=dual), windows, how)


def _read_windows(
    model: ContinuousModel, names: str, window: Any, times: Any, unit: str | None
) -> tuple[Dynamics, Intervals]:
    """The checked model, and the windows over which its named matrices are to be examined."""
    if (varying := varying_terms(model, names)) and times is None:
        raise InputError(f"{varying[0]} is a function, so times must give the windows' starts.")
    starts = np.zeros(1) if times is None else read_times(times, unit).points
    length = read_duration("window", window, unit)
    if not 0 < length < np.inf:
        raise InputError(f"window must be positive and finite, but is {window!r:.60}.")
    windows = Intervals(starts, np.full(len(starts), length), np.arange(len(starts)))
    return bind(model, starts[0]), windows


def _check_gramians(dynamics: Dynamics, windows: Intervals, how: Integration) -> ContinuousGramians:
    """The Gramians and their verdict. `dynamics` has either noise or measurements, not both."""
    found = dynamics.windows(windows, how)
    gramians = _gramian_of(found)
    definite = _are_definite(found, dynamics, windows, how)
    smallest, directions = _weakest(gramians, definite)
    worst = int(smallest.argmin())
    start, length, _ = take(windows, worst)
    holds, scope = bool(definite.all()), _ALL_TIME
    if not dynamics.is_constant:
        scope = f"the given windows only, from t = {windows.start[0]:.12g} to "
        scope += f"{windows.start[-1] + length:.12g}"
    if holds:
        reason = "every Gramian is positive definite"
    elif dynamics.is_constant and _is_complete(dynamics):
        holds = True
        reason = "the matrices are constant, and a window of another length shows definiteness"
    else:
        reason = (
            f"the Gramian from t = {start:.12g} to {start + length:.12g} is singular, "
            "or too near to singular to tell"
        )
    lower, upper = float(smallest[worst]), float(np.linalg.eigvalsh(gramians).max())
    return ContinuousGramians(
        gramians, windows.start, lower, upper, holds, reason, scope, float(start), directions[worst]
    )


def _gramian_of(windows: Window) -> Array:
    """The information where something is measured, and otherwise the noise."""
    return windows.J if is_measured(windows) else windows.W


def _time_scales(dynamics: Dynamics) -> Array:
    """Lengths from the fastest time scale of a constant model up to the slowest that can count."""
    return 4.0 ** np.arange(-1, 20) / (float(speed(dynamics.rates(np.zeros(1)))[0]) or 1.0)


def _is_complete(dynamics: Dynamics) -> bool:
    """Whether a constant pair is shown to be completely observable, or controllable.

    A window of any length decides that, so many are tried.
    """
    lengths, how = _time_scales(dynamics), Integration()
    windows = Intervals(np.zeros(len(lengths)), lengths, np.zeros(len(lengths), np.intp))
    found = dynamics.windows(windows, how, checked=False)
    return bool(_are_definite(found, dynamics, windows, how).any())


def _are_definite(found: Window, dynamics: Dynamics, windows: Intervals, how: Integration) -> Mask:
    """Which Gramians are positive definite by more than the error of their computation."""
    n, length, M = dynamics.n, windows.length[:, None], _gramian_of(found)
    sizes = peaks(sample(dynamics.rates, windows, rule(5)[0]))
    stiffness = np.maximum(1.0, speed(sizes) * windows.length)
    error = n * _GRAMIAN_ROUNDING * stiffness
    if not dynamics.is_constant:
        error += n * _GRAMIAN_RTOLS * np.maximum(how.rtol, windows.resolution / windows.length)
    F, Phi = (sizes.F.mT, found.F.mT) if is_measured(found) else (sizes.F, found.F)
    with np.errstate(all="ignore"):
        own = deviations(M)
        # A variance that is zero by cancellation is all error, and would pass in its own units.
        # So each is measured against what the other states feed into it as well,
        memory = length / np.maximum(1.0, length * diagonal(F))
        fed = memory * matvec(F * (1 - np.eye(n)), own)
        # and against what a hidden, unstable mode would make of an error at the start.
        early = np.sqrt(diagonal(_gramian_of(envelope(sizes, windows.length / stiffness))))
        grown = np.minimum(matvec(np.abs(Phi), early), spectral_radius(Phi)[:, None] * early)
        units = np.maximum(own, np.maximum(fed, grown) / n)
        scaled = rescale(M, units)
    usable = np.isfinite(scaled + units[:, None]).all(axis=(1, 2), keepdims=True)
    return np.asarray(np.linalg.eigvalsh(np.where(usable, scaled, 0.0))[:, 0] > error)


def _weakest(M: Array, definite: Mask) -> tuple[Array, Array]:
    """The smallest eigenvalues and their vectors, accurate however different the units are."""
    scaled, units = to_correlation(M)
    values, vectors = np.linalg.eigh(scaled)
    # The largest singular value of this factor of the inverse is well conditioned.
    weights = np.where(definite[:, None], values, 1.0) ** -0.5
    weights[~definite, 1:] = 0.0
    left, singular, _ = np.linalg.svd(vectors * weights[:, None, :] / units[:, :, None])
    return np.where(definite, (1 / singular[:, 0]) ** 2, 0.0), left[:, :, 0]


@dataclass(frozen=True, repr=False, eq=False)
class ContinuousAssumptions(Judged):
    """Which of the three assumptions are shown to hold.

    Attributes
    ----------
    holds : bool
        Whether any of them holds, since each is enough on its own.
    assumption_1 : bool
        The model is constant, completely observable and completely controllable.
    assumption_2 : bool
        It is bounded, uniformly completely observable and uniformly completely controllable.
    assumption_3 : bool
        It is bounded and uniformly completely observable, and P0 and the noise together have made
        the state's covariance nonsingular by some time.
    reasons : tuple of str
        Why each one that is False is so.
    scope : str
        All time for a constant model. Otherwise the verdicts cover the given windows only.
    bounds : dict
        The largest spectral norms met of "F", "G", "H", "Q", "R" and "inv(R)". Functions are
        sampled at both ends and the middle of each window.
    observability, controllability : ContinuousGramians
        The Gramians (A.5) and (A.2).
    """

    assumption_1: bool
    assumption_2: bool
    assumption_3: bool
    reasons: tuple[str, ...]
    scope: str
    bounds: dict[str, float]
    observability: ContinuousGramians
    controllability: ContinuousGramians

    @property
    def holds(self) -> bool:
        """Whether any of the three is shown to hold."""
        return self.assumption_1 or self.assumption_2 or self.assumption_3

    def __repr__(self) -> str:
        return (
            f"ContinuousAssumptions(assumption_1={self.assumption_1}, assumption_2="
            f"{self.assumption_2}, assumption_3={self.assumption_3}, scope={self.scope!r})"
        )


def check_assumptions(
    model: ContinuousModel,
    window: Any,
    *,
    times: Any = None,
    P0: ArrayLike = 0.0,
    unit: str | None = None,
    rtol: float = 1e-10,
    max_step: float | None = None,
) -> ContinuousAssumptions:
    """Check the conditions under which the filter is stable and the classical smoother is not.

    Assumption 1 is the premise of Theorem I. Assumption 2 gives the exponential instability of
    Theorem II, and Assumption 3 only the growth of V = zᵀP⁻¹z. Samples of a function
    cannot show that it is bounded or uniform for ever, so `scope` says what was covered.

    Parameters
    ----------
    model, window, times, unit, rtol, max_step
        As in `observability_gramians`.
    P0 : (n, n)
        The covariance at `times[0]`, for Assumption 3. With the default, 0, a verdict of True
        holds for every P0.

    Returns
    -------
    ContinuousAssumptions

    Raises
    ------
    InputError, NumericalError
        As in `observability_gramians`.

    Examples
    --------
    A constant without noise is not controllable, but any uncertainty about it gives Assumption 3.

    >>> check = check_assumptions(ContinuousModel(F=0, H=1, Q=0, R=1), window=1, P0=1)
    >>> check.assumption_1, check.assumption_2, check.assumption_3
    (False, False, True)
    """
    dynamics, windows = _read_windows(model, "FGHQR", window, times, unit)
    how, prior = read_integration(rtol, max_step), read_initial_cov(P0, dynamics)
    bounds = _bounds(dynamics, windows)
    seen = _check_gramians(dynamics.only("FH"), windows, how)
    driven = _check_gramians(dynamics.only("FGQ"), windows, how)
    nonsingular = driven.holds or _becomes_nonsingular(dynamics.only("FGQ"), windows, prior, how)
    varying = varying_terms(model, "FGHQR")
    complaints = {
        f"Assumption 1 needs a constant model, but {', '.join(varying)} may vary.": bool(varying),
        f"All three need observability, but {seen.reason}.": not seen.holds,
        f"Assumptions 1 and 2 need controllability, but {driven.reason}.": not driven.holds,
        "Assumption 3 needs P0 and the noise to make the state's covariance nonsingular, "
        "but it stays singular, or too near to singular to tell.": not nonsingular,
    }
    span = f"from t = {windows.start[0]:.12g} to {windows.start[-1] + windows.length[-1]:.12g}"
    return ContinuousAssumptions(
        assumption_1=seen.holds and driven.holds and not varying,
        assumption_2=seen.holds and driven.holds,
        assumption_3=seen.holds and nonsingular,
        reasons=tuple(reason for reason, applies in complaints.items() if applies),
        scope=f"the given windows only, {span}" if varying else _ALL_TIME,
        bounds=bounds,
        observability=seen,
        controllability=driven,
    )


def _bounds(dynamics: Dynamics, windows: Intervals) -> dict[str, float]:
    t = np.concatenate([windows.inside(part * windows.length) for part in (0.0, 0.5, 1.0)])
    rows = np.zeros(len(t), np.intp)
    values = {name: term.at(t, rows) for name, term in dynamics.only("FGHQR").terms.items()}
    values["inv(R)"] = invert_definite(values["R"])
    norms = {name: float(np.linalg.norm(M, 2, axis=(-2, -1)).max()) for name, M in values.items()}
    return {"G": 1.0} | norms


def _becomes_nonsingular(
    dynamics: Dynamics, windows: Intervals, P0: Array, how: Integration
) -> bool:
    """Whether Φ P0 Φᵀ + ∫ Φ GQGᵀ Φᵀ ds is nonsingular at some time. Once it is, it stays so."""
    if is_nonsingular(P0):
        return True
    t0 = windows.start[0]
    lengths = (windows.start[-1] - t0 + windows.length[0]) / 4.0 ** np.arange(6)
    if dynamics.is_constant:
        lengths = np.r_[lengths, _time_scales(dynamics)]
    spans = Intervals(np.full(len(lengths), t0), lengths, np.zeros(len(lengths), np.intp))
    found = dynamics.windows(spans, how, checked=False)
    with np.errstate(all="ignore"):
        covariances = congruence(found.F, P0) + found.W
        # What has cancelled in Φ P0 Φᵀ leaves rounding behind, which must not count.
        reach = np.abs(found.F) @ np.sqrt(diagonal(P0))
        error = max(_PRIOR_RTOLS * how.rtol, _PRIOR_ERROR_FLOOR)
        covariances -= error * reach[:, None] ** 2 * np.eye(len(P0))
    return bool(_are_definite(found._replace(W=covariances), dynamics, spans, how).any())
