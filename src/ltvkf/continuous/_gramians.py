"""The Gramians (A.4) and (A.5), and the checks of uniform controllability and observability."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ltvkf._core.inputs.arrays import read_choice
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.scan.scans import take
from ltvkf.continuous._definite import are_definite, gramian_of, is_complete, weakest
from ltvkf.continuous._dynamics import Dynamics
from ltvkf.continuous._model import ContinuousModel, bind, varying_terms
from ltvkf.continuous._solver import Integration, read_integration
from ltvkf.continuous._times import Intervals, read_duration, read_times
from ltvkf.errors import InputError

ALL_TIME = "all time"


@dataclass(frozen=True, repr=False, eq=False)
class ContinuousGramians:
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
    reason : str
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

    def __bool__(self) -> bool:
        return self.holds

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
    dynamics, windows = read_windows(model, "FH", window, times, unit)
    return check_gramians(dynamics.only("FH"), windows, read_integration(rtol, max_step))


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
    dynamics, windows = read_windows(model, "FGQ", window, times, unit)
    how = read_integration(rtol, max_step)
    return check_gramians(replace(dynamics.only("FGQ"), dual=dual), windows, how)


def read_windows(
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


def check_gramians(dynamics: Dynamics, windows: Intervals, how: Integration) -> ContinuousGramians:
    """The Gramians of the one of noise and information that `dynamics` has, and the verdict."""
    found = dynamics.windows(windows, how)
    gramians = gramian_of(found)
    definite = are_definite(found, dynamics, windows, how)
    smallest, directions = weakest(gramians, definite)
    worst = int(smallest.argmin())
    start, length, _ = take(windows, worst)
    holds, scope = bool(definite.all()), ALL_TIME
    if not dynamics.is_constant:
        scope = f"the given windows only, from t = {windows.start[0]:.12g} to "
        scope += f"{windows.start[-1] + length:.12g}"
    if holds:
        reason = "every Gramian is positive definite"
    elif dynamics.is_constant and is_complete(dynamics):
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
