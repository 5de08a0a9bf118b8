"""Bounds on the predicted covariance that hold for every prior: Lemmas 1 and 3, computed.

A state is *transient* if no measurement ever sees it, but the zeros of A wipe it out, as they do a
lagged copy. Its column of a window's F, and its row of J, are then exactly zero. Its prior has no
effect, and F J⁻¹ Fᵀ is taken over the other states. Only the pattern of zeros is used: a product
that cancels or underflows to zero proves nothing.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_count
from ltvkf._core.linalg.stacks import Array, Mask, frozen
from ltvkf._core.linalg.triangles import triangle
from ltvkf._core.model.model import Model
from ltvkf._core.model.views import first_rows
from ltvkf._core.model.whitened import WhitenedTerms
from ltvkf._core.report import Judged
from ltvkf._core.scan.root_window import RootWindow, compose_roots, gap_root
from ltvkf._core.scan.scans import concatenate, product, sliding_scan, suffix_scan, take
from ltvkf.errors import InputError, NumericalError
from ltvkf.stability._assumptions import check_controllability, check_observability
from ltvkf.stability._margins import is_resolved, safe_ceiling, safe_floor, with_margin
from ltvkf.stability._reasons import OUT_OF_RANGE, name_steps
from ltvkf.stability._record import ModelRecord, check_size, check_window, read_record


@dataclass(frozen=True, repr=False, eq=False)
class CovarianceBounds(Judged):
    """lower[j] ≤ the predicted covariance at step j + window ≤ upper[j], whatever it was at j.

    Attributes
    ----------
    holds : bool
        Whether every window is `bounded`.
    reasons : tuple of str
        Which windows are not.
    window : int
    lower, upper : (windows, n, n)
        Bounds in the order of semidefinite matrices. Where no upper bound is proved, `upper[j]`
        has inf on its diagonal and zeros elsewhere.
    bounded : (windows,) of bool
        Whether `upper[j]` is finite.
    floor, ceiling : float
        floor · I ≤ the predicted covariance ≤ ceiling · I, at every step from `window` on.
    """

    window: int
    lower: Array
    upper: Array
    bounded: Mask
    floor: float
    ceiling: float

    @property
    def holds(self) -> bool:
        """Whether every window has a finite upper bound."""
        return bool(self.bounded.all())

    @property
    def reasons(self) -> tuple[str, ...]:
        """Which windows have none."""
        if self.holds:
            return ()
        return (
            f"No upper bound is proved for the windows of {self.window} that start at "
            f"{name_steps(np.flatnonzero(~self.bounded))}: their measurements do not determine "
            "the state, or too faintly to tell from rounding.",
        )

    def __repr__(self) -> str:
        return (
            f"CovarianceBounds(window={self.window}, windows={len(self.lower)}, "
            f"floor={self.floor:.4g}, ceiling={self.ceiling:.4g})"
        )


def covariance_bounds(
    model: Model, window: int, *, steps: int | None = None, observed: ArrayLike | None = None
) -> CovarianceBounds:
    """Bound the predicted covariance after each window, for every prior.

    A window maps the covariance P at its start to W + F (I + P J)⁻¹ P Fᵀ, so that::

        W  ≤  the covariance at its end  ≤  W + F J⁻¹ Fᵀ

    The prior 0 gives the lower bound and a diffuse prior the upper one. Longer windows give
    tighter bounds. The arguments are those of `observability`.

    Returns
    -------
    CovarianceBounds

    Raises
    ------
    InputError
        If the window is longer than the record, or R is singular where it is measured.
    NumericalError
        If the model's variances are beyond 1e±200.

    Examples
    --------
    >>> from ltvkf import Model
    >>> covariance_bounds(Model(A=1, C=1, Q=1, R=1), 2)
    CovarianceBounds(window=2, windows=1, floor=1.5, ceiling=1.667)
    """
    window = read_count("window", window)
    record = read_record(model, steps, observed)
    if not record.repeats:
        check_window(window, record.moves, "transitions")
    with np.errstate(all="ignore"):
        if len(singular := record.exact_steps()):
            raise InputError(
                f"R is singular at step {singular[0]}, but covariance_bounds needs it positive "
                "definite (Assumption 1). Give the exact measurements a small variance."
            )
        pair = record.whitened(), record.perturbed()
        if not pair[0].in_range:
            raise NumericalError(OUT_OF_RANGE)
        nominal, perturbed = (sliding_windows(each, window, record.repeats) for each in pair)
        seen, transient = _seen_or_transient(record, window, len(nominal.F))
        (gap, resolved), (perturbed_gap, _) = (
            diffuse_gap(each, transient) for each in (nominal, perturbed)
        )
        seen &= resolved
        tops = [
            np.concatenate([each.L, np.where(seen[:, None, None], root, 0.0)], axis=-1)
            for each, root in ((nominal, gap), (perturbed, perturbed_gap))
        ]
        lower, lower_margin, known = with_margin(nominal.L, perturbed.L, pair[0])
        upper, upper_margin, bounded = with_margin(tops[0], tops[1], pair[0])
        if not seen.all():
            bounded &= seen | _forgets_all(pair[0], window, record.repeats)
        floor, ceiling = 0.0, np.inf
        if known.all() and check_controllability(pair[0], record.repeats, window, window):
            floor = safe_floor(nominal.L, perturbed.L)
        if bounded.all():
            ceiling = safe_ceiling(*tops)
        unbounded = np.diag(np.full(model.n_states, np.inf))
        return CovarianceBounds(
            window=window,
            lower=frozen(np.where(known[:, None, None], lower - lower_margin, 0.0)),
            upper=frozen(np.where(bounded[:, None, None], upper + upper_margin, unbounded)),
            bounded=frozen(bounded),
            floor=floor,
            ceiling=ceiling,
        )


def sliding_windows(steps: WhitenedTerms, window: int, repeats: bool) -> RootWindow:
    """Row j is the window that starts at step j."""
    singles = steps.windows
    if repeats:
        check_size(steps.count + window - 1, steps.A.shape[-1])
        singles = take(singles, np.arange(steps.count + window - 1) % steps.count)
    return sliding_scan(singles, window, compose_roots)


def _seen_or_transient(record: ModelRecord, window: int, count: int) -> tuple[Mask, Mask]:
    """Which windows are proved to see every state but their transient ones, and those states."""

    def observable(of: ModelRecord) -> Mask:
        # J has the rank of the observability Gramian, for which there is a proof.
        return ~np.isin(np.arange(count), check_observability(of, window, window).failing_steps)

    seen, transient = observable(record), np.zeros((count, record.A.shape[-1]), dtype=bool)
    if not seen.all() and (unseen := unseen_states(record)).any():
        transient = unseen[:count] & ~_lasting_states(record, window)
        vanish = (transient == unseen[:count]).all(axis=1)
        seen |= vanish & observable(with_sensors_on(record, unseen))
    return seen, transient


class _Pattern(NamedTuple):
    """The nonzero entries of some consecutive steps."""

    #: [i, j]: whether state j at their start can reach state i at their end.
    coupled: Mask
    #: One row: which states at their start can reach a measurement.
    measured: Mask


def _compose(first: _Pattern, second: _Pattern) -> _Pattern:
    return _Pattern(
        second.coupled @ first.coupled, first.measured | second.measured @ first.coupled
    )


def _patterns(record: ModelRecord) -> _Pattern:
    """One for each step. A last step without a transition leads nowhere."""
    coupled = np.zeros((record.steps, *record.A.shape[1:]), dtype=bool)
    coupled[: record.moves] = first_rows(record.A, record.moves) != 0
    return _Pattern(
        coupled, first_rows(np.abs(record.C).sum(axis=1, keepdims=True), record.steps) > 0
    )


def unseen_states(record: ModelRecord) -> Mask:
    """For each step, the states that have no path to any later measurement."""
    patterns = _patterns(record)
    if record.repeats:
        later = product(patterns, _compose)
        for _ in range(record.A.shape[-1].bit_length()):
            later = _compose(later, later)
        patterns = concatenate([patterns, later])
    unseen: Mask = ~suffix_scan(patterns, _compose).measured[: record.steps, 0]
    return unseen


def with_sensors_on(record: ModelRecord, unseen: Mask) -> ModelRecord:
    """A record whose observability Gramians are the given one's, plus 1 for each unseen state."""
    n = unseen.shape[-1]
    # Cutting the paths into unseen states keeps the added sensors from seeing any other.
    A = first_rows(record.A, record.moves) * ~np.roll(unseen, -1, axis=0)[: record.moves, :, None]
    C = np.concatenate([first_rows(record.C, record.steps), unseen[:, :, None] * np.eye(n)], axis=1)
    return replace(record, A=A, C=C)


def _lasting_states(record: ModelRecord, window: int) -> Mask:
    """For each window, the states at its start that A can carry to its end."""
    rows = np.arange(record.moves + record.repeats * (window - 1)) % record.moves
    whole = sliding_scan(take(_patterns(record), rows), window, _compose)
    return np.asarray(whole.coupled.any(axis=1))


def periods_to_vanish(record: ModelRecord, states: Mask) -> int | None:
    """The periods after which A leaves nothing of these states of step 0; None if it never does."""
    coupled = product(_patterns(record), _compose).coupled[0]
    for periods in range(1, len(states) + 1):
        states = coupled @ states
        if not states.any():
            return periods
    return None


def _forgets_all(steps: WhitenedTerms, window: int, repeats: bool) -> Mask:
    """Which windows have F = 0 by the zeros of A and C, and so need not be observable."""
    rows = np.arange(steps.count + repeats * (window - 1)) % steps.count
    coupled = first_rows(steps.A_size, steps.count)[rows] != 0
    measured = np.abs(first_rows(steps.Z, steps.count)[rows]).sum(axis=-1)[:, None, :] > 0
    # The gain may carry a measured state into any other, except at a window's first step.
    fed_back = _Pattern(coupled | (coupled.any(axis=-1, keepdims=True) & measured), measured)
    reach = coupled[: len(rows) - window + 1]
    if window > 1:
        reach = sliding_scan(take(fed_back, np.s_[1:]), window - 1, _compose).coupled @ reach
    forgets: Mask = ~reach.any(axis=(1, 2))
    return forgets


def diffuse_gap(windows: RootWindow, transient: Mask) -> tuple[Array, Mask]:
    """Roots of F J⁻¹ Fᵀ without the transient states, and which are clear of rounding."""
    if transient.any():
        stand_ins = transient[..., None] * np.eye(transient.shape[-1])
        windows = windows._replace(Z=triangle(windows.Z, stand_ins))
    return gap_root(windows), is_resolved(windows.Z)
