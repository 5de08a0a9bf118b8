"""Repeating sequences: those that defeat the filter, and the one with the largest covariance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ltvkf._core.bounds.extremes import square_sum
from ltvkf._core.linalg.stacks import Array, Indices, Mask, gram
from ltvkf._core.scan.root_window import RootWindow, compose_roots
from ltvkf._core.scan.scans import concatenate, take
from ltvkf.stability import _reasons
from ltvkf.stability._finite import covariance_roots
from ltvkf.stability._hidden import unreached_mode, unseen_mode
from ltvkf.stability._steps import filter_steps
from ltvkf.stability.families._family import Terms, step_cost
from ltvkf.stability.families._graph import short_cycles
from ltvkf.stability.families._order import ROOM, largest_in_units

#: At a budget of 1: the most paths of one length that are tried as cycles.
CYCLE_WORK = 2000
#: The part of the budget that looks for a counterexample before any proof is tried.
GLANCE = 0.01
_LONGEST, _SQUARINGS, _CONFIRMED = 16, 36, 4
# With unit noise, a hidden mode gathers far more variance than this over 2³⁶ periods.
_SUSPECT = 1e8


class Defeat(NamedTuple):
    """One period of a sequence under which the filter is not exponentially stable, and why."""

    sequence: Array | Indices
    reason: str


def confirmed(
    sequence: Array | Indices, period: Terms, sizes: Terms | None = None
) -> Defeat | None:
    """The defeat, if the user's own terms are confirmed not detectable or not stabilisable."""
    for by_noise, find in enumerate((unseen_mode, unreached_mode)):
        if mode := find(period.record(), sizes and sizes.record()):
            return Defeat(sequence, _reasons.hidden_mode(mode, by_noise=bool(by_noise)))
    return None


def _limits(singles: RootWindow, cycles: list[Indices]) -> Array:
    """Roots of the covariance that each cycle reaches from the prior 0, after very long."""
    periods = []
    for same_length in cycles:
        window = take(singles, same_length[:, 0])
        for column in same_length.T[1:]:
            window = compose_roots(window, take(singles, column))
        periods.append(window)
    window = concatenate(periods)
    for _ in range(_SQUARINGS):
        if (square_sum(window.F) < ROOM**2).all():
            break
        window = compose_roots(window, window)
    return window.L


def defeating_cycle(
    modes: Terms, allowed: Mask, confirm: Callable[[Indices], Defeat | None], budget: float
) -> Defeat | None:
    """The shortest cycle confirmed to hide a lasting mode from the sensors or from the noise."""
    cycles = short_cycles(allowed, budget * CYCLE_WORK / step_cost(modes), _LONGEST)
    listed = [cycle for same_length in cycles for cycle in same_length]
    F, L, Z = filter_steps(modes.record()).windows
    identity = np.broadcast_to(np.eye(F.shape[-1]), F.shape)
    for singles, order in ((RootWindow(F, identity, Z), 1), (RootWindow(F.mT, identity, L), -1)):
        sizes = square_sum(_limits(singles, [each[:, ::order] for each in cycles]))
        suspects = np.flatnonzero(~(sizes < _SUSPECT))
        largest = suspects[np.argsort(-np.nan_to_num(sizes[suspects], nan=np.inf), kind="stable")]
        for row in sorted({*suspects[:_CONFIRMED], *largest[:_CONFIRMED]}):
            if defeat := confirm(listed[row]):
                return defeat
    return None


def worst_covariance(modes: Terms, allowed: Mask, units: Array) -> tuple[Array, float]:
    """For the worst of the shortest cycles: its covariance where least, and its largest variance.

    They only start and stop searches. No claim rests on them.
    """
    cycles = short_cycles(allowed, 0, 1)
    listed = [cycle for same_length in cycles for cycle in same_length]
    singles, faint = filter_steps(modes.record()).windows, ROOM * np.eye(len(units))
    roots = _limits(singles, cycles)
    sizes = np.nan_to_num(square_sum(roots), nan=-1.0, posinf=-1.0)
    phases = [
        covariance_roots(take(singles, listed[row]), roots[row])
        for row in np.argsort(-sizes, kind="stable")[:_CONFIRMED]
    ]
    worst = max(phases, key=lambda each: square_sum(each).max())
    if not np.isfinite(gram(worst)).all():
        return faint, 0.0
    reached = largest_in_units(gram(worst), units)
    return gram(worst[square_sum(worst).argmin()]) + faint, reached
