"""States that no measurement ever sees, but that the zeros of A wipe out, such as a lagged copy.

Their columns of a window's F, and their rows of its J, are exactly zero. Their prior then has no
effect, and F J⁻¹ Fᵀ is taken over the other states. Only the pattern of zeros is used: a product
that cancels or underflows to zero proves nothing.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ltvkf._core.linalg.stacks import Array, Mask
from ltvkf._core.linalg.triangles import triangle
from ltvkf._core.scan.root_window import RootWindow, gap_root
from ltvkf._core.scan.scans import concatenate, product, sliding_scan, suffix_scan, take
from ltvkf.stability._margins import is_resolved
from ltvkf.stability._record import Record, over
from ltvkf.stability._steps import Steps


class _Pattern(NamedTuple):
    """Which states feed which across a stretch, and as one row, which reach a measurement in it."""

    coupled: Mask
    measured: Mask


def _compose(first: _Pattern, second: _Pattern) -> _Pattern:
    return _Pattern(
        second.coupled @ first.coupled, first.measured | second.measured @ first.coupled
    )


def _patterns(record: Record) -> _Pattern:
    """One for each step. A last step without a transition leads nowhere."""
    coupled = np.zeros((record.steps, *record.A.shape[1:]), dtype=bool)
    coupled[: record.moves] = over(record.A, record.moves) != 0
    return _Pattern(coupled, over(np.abs(record.C).sum(axis=1, keepdims=True), record.steps) > 0)


def unseen_states(record: Record) -> Mask:
    """For each step, the states that have no path to any later measurement."""
    patterns = _patterns(record)
    if record.repeats:
        later = product(patterns, _compose)
        for _ in range(record.A.shape[-1].bit_length()):
            later = _compose(later, later)
        patterns = concatenate([patterns, later])
    unseen: Mask = ~suffix_scan(patterns, _compose).measured[: record.steps, 0]
    return unseen


def with_sensors_on(record: Record, unseen: Mask) -> Record:
    """A record whose observability Gramians are the given one's, plus 1 for each unseen state."""
    n = unseen.shape[-1]
    # Cutting the paths into unseen states keeps the added sensors from seeing any other.
    A = over(record.A, record.moves) * ~np.roll(unseen, -1, axis=0)[: record.moves, :, None]
    C = np.concatenate([over(record.C, record.steps), unseen[:, :, None] * np.eye(n)], axis=1)
    return replace(record, A=A, C=C)


def lasting_states(record: Record, window: int) -> Mask:
    """For each window, the states at its start that A can carry to its end."""
    rows = np.arange(record.moves + record.repeats * (window - 1)) % record.moves
    whole = sliding_scan(take(_patterns(record), rows), window, _compose)
    return np.asarray(whole.coupled.any(axis=1))


def periods_to_vanish(record: Record, states: Mask) -> int | None:
    """The periods after which A leaves nothing of these states of step 0; None if it never does."""
    coupled = product(_patterns(record), _compose).coupled[0]
    for periods in range(1, len(states) + 1):
        states = coupled @ states
        if not states.any():
            return periods
    return None


def forgets_all(steps: Steps, window: int, repeats: bool) -> Mask:
    """Which windows have F = 0 by the zeros of A and C, and so need not be observable."""
    rows = np.arange(steps.count + repeats * (window - 1)) % steps.count
    coupled = over(steps.A_size, steps.count)[rows] != 0
    measured = np.abs(over(steps.Z, steps.count)[rows]).sum(axis=-1)[:, None, :] > 0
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
