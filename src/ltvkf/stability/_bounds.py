"""Bounds on the predicted covariance that hold for every prior: Lemmas 1 and 3, computed."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_count
from ltvkf._core.linalg.stacks import Array, Mask, frozen
from ltvkf._core.model.model import Model
from ltvkf._core.scan.root_window import RootWindow, compose_roots
from ltvkf._core.scan.scans import sliding_scan, take
from ltvkf.errors import InputError, NumericalError
from ltvkf.stability._gramians import check_controllability, check_observability
from ltvkf.stability._margins import safe_ceiling, safe_floor, with_margin
from ltvkf.stability._reasons import RANGE
from ltvkf.stability._record import Record, check_size, check_window, read_record
from ltvkf.stability._steps import Steps, exact_measurements, filter_steps, twin_steps
from ltvkf.stability._transient import (
    diffuse_gap,
    forgets_all,
    lasting_states,
    unseen_states,
    with_sensors_on,
)


@dataclass(frozen=True, repr=False, eq=False)
class CovarianceBounds:
    """lower[j] ≤ the predicted covariance at step j + window ≤ upper[j], whatever it was at j.

    The result is true if every window is `bounded`.

    Attributes
    ----------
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

    def __bool__(self) -> bool:
        return bool(self.bounded.all())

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
        if len(singular := exact_measurements(record)):
            raise InputError(
                f"R is singular at step {singular[0]}, but covariance_bounds needs it positive "
                "definite (Assumption 1). Give the exact measurements a small variance."
            )
        pair = filter_steps(record), twin_steps(record)
        if not pair[0].in_range:
            raise NumericalError(RANGE)
        ours, twin = (sliding_windows(each, window, record.repeats) for each in pair)
        seen, transient = _seen_or_transient(record, window, len(ours.F))
        (gap, resolved), (twin_gap, _) = (diffuse_gap(each, transient) for each in (ours, twin))
        seen &= resolved
        tops = [
            np.concatenate([each.L, np.where(seen[:, None, None], root, 0.0)], axis=-1)
            for each, root in ((ours, gap), (twin, twin_gap))
        ]
        lower, lower_margin, known = with_margin(ours.L, twin.L, pair[0])
        upper, upper_margin, bounded = with_margin(tops[0], tops[1], pair[0])
        if not seen.all():
            bounded &= seen | forgets_all(pair[0], window, record.repeats)
        floor, ceiling = 0.0, np.inf
        if known.all() and check_controllability(pair[0], record.repeats, window, window):
            floor = safe_floor(ours.L, twin.L)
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


def sliding_windows(steps: Steps, window: int, repeats: bool) -> RootWindow:
    """Row j is the window that starts at step j."""
    singles = steps.windows
    if repeats:
        check_size(steps.count + window - 1, steps.A.shape[-1])
        singles = take(singles, np.arange(steps.count + window - 1) % steps.count)
    return sliding_scan(singles, window, compose_roots)


def _seen_or_transient(record: Record, window: int, count: int) -> tuple[Mask, Mask]:
    """Which windows are proved to see every state but their transient ones, and those states."""

    def observable(of: Record) -> Mask:
        # J has the rank of the observability Gramian, for which there is a proof.
        return ~np.isin(np.arange(count), check_observability(of, window, window).failing_steps)

    seen, transient = observable(record), np.zeros((count, record.A.shape[-1]), dtype=bool)
    if not seen.all() and (unseen := unseen_states(record)).any():
        transient = unseen[:count] & ~lasting_states(record, window)
        vanish = (transient == unseen[:count]).all(axis=1)
        seen |= vanish & observable(with_sensors_on(record, unseen))
    return seen, transient
