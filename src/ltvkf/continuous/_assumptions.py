"""Kelly and Anderson's Assumptions 1 to 3."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.linalg.stacks import Array, congruence, diagonal
from ltvkf.continuous._covariances import inverse_of, is_singular
from ltvkf.continuous._definite import are_definite, time_scales
from ltvkf.continuous._dynamics import Dynamics
from ltvkf.continuous._gramians import (
    ALL_TIME,
    ContinuousGramians,
    check_gramians,
    read_windows,
)
from ltvkf.continuous._model import ContinuousModel, read_initial_cov, varying_terms
from ltvkf.continuous._solver import Integration, read_integration
from ltvkf.continuous._times import Intervals


@dataclass(frozen=True, repr=False, eq=False)
class ContinuousAssumptions:
    """Which of the three assumptions are shown to hold.

    Each is enough on its own, so the result is true if any of them holds.

    Attributes
    ----------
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

    def __bool__(self) -> bool:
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
    A constant without noise is not controllable, but any doubt about it gives Assumption 3.

    >>> check = check_assumptions(ContinuousModel(F=0, H=1, Q=0, R=1), window=1, P0=1)
    >>> check.assumption_1, check.assumption_2, check.assumption_3
    (False, False, True)
    """
    dynamics, windows = read_windows(model, "FGHQR", window, times, unit)
    how, prior = read_integration(rtol, max_step), read_initial_cov(P0, dynamics.n)
    bounds = _bounds(dynamics, windows)
    seen = check_gramians(dynamics.only("FH"), windows, how)
    driven = check_gramians(dynamics.only("FGQ"), windows, how)
    spreads = driven.holds or _spreads(dynamics.only("FGQ"), windows, prior, how)
    varying = varying_terms(model, "FGHQR")
    complaints = {
        f"Assumption 1 needs a constant model, but {', '.join(varying)} may vary.": bool(varying),
        f"All three need observability, but {seen.reason}.": not seen.holds,
        f"Assumptions 1 and 2 need controllability, but {driven.reason}.": not driven.holds,
        "Assumption 3 needs P0 and the noise to make the state's covariance nonsingular, "
        "but it stays singular, or too near to singular to tell.": not spreads,
    }
    span = f"from t = {windows.start[0]:.12g} to {windows.start[-1] + windows.length[-1]:.12g}"
    return ContinuousAssumptions(
        assumption_1=seen.holds and driven.holds and not varying,
        assumption_2=seen.holds and driven.holds,
        assumption_3=seen.holds and spreads,
        reasons=tuple(reason for reason, applies in complaints.items() if applies),
        scope=f"the given windows only, {span}" if varying else ALL_TIME,
        bounds=bounds,
        observability=seen,
        controllability=driven,
    )


def _bounds(dynamics: Dynamics, windows: Intervals) -> dict[str, float]:
    t = np.concatenate([windows.inside(part * windows.length) for part in (0.0, 0.5, 1.0)])
    rows = np.zeros(len(t), np.intp)
    values = {name: term.at(t, rows) for name, term in dynamics.only("FGHQR").terms.items()}
    values["inv(R)"] = inverse_of(values["R"])
    norms = {name: float(np.linalg.norm(M, 2, axis=(-2, -1)).max()) for name, M in values.items()}
    return {"G": 1.0} | norms


def _spreads(dynamics: Dynamics, windows: Intervals, P0: Array, how: Integration) -> bool:
    """Whether Φ P0 Φᵀ + ∫ Φ GQGᵀ Φᵀ ds is nonsingular at some time. Once it is, it stays so."""
    if not is_singular(P0):
        return True
    t0 = windows.start[0]
    lengths = (windows.start[-1] - t0 + windows.length[0]) / 4.0 ** np.arange(6)
    if dynamics.is_constant:
        lengths = np.r_[lengths, time_scales(dynamics)]
    spans = Intervals(np.full(len(lengths), t0), lengths, np.zeros(len(lengths), np.intp))
    found = dynamics.windows(spans, how, checked=False)
    with np.errstate(all="ignore"):
        covariances = congruence(found.F, P0) + found.W
        # What has cancelled in Φ P0 Φᵀ leaves rounding behind, which must not count.
        reach = np.abs(found.F) @ np.sqrt(diagonal(P0))
        covariances -= 100 * max(how.rtol, 1e-12) * reach[:, None] ** 2 * np.eye(len(P0))
    return bool(are_definite(found._replace(W=covariances), dynamics, spans, how).any())
