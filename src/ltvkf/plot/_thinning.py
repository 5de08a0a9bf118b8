"""Long records cut down to what a screen can show, without losing a spike.

Every x here is sorted. Bins are of equal width in x, so irregular sampling loses no detail.
"""

import numpy as np

from ltvkf._core.linalg.stacks import Array, Indices, Mask

_BINS = 2000
#: Records up to this length are drawn whole.
WHOLE = 4 * _BINS
#: A cell of this grid is smaller than a dot.
_COLUMNS, _LEVELS = 500, 160


def visible(x: Array, left: float, right: float) -> slice:
    """The rows between two limits, and one more on each side, so that lines reach the frame."""
    first = int(np.searchsorted(x, min(left, right), side="left"))
    return slice(max(first - 1, 0), int(np.searchsorted(x, max(left, right), side="right")) + 1)


def line_rows(x: Array, y: Array) -> Indices:
    """The first, least, greatest and last known row of each bin, or one NaN if it has none."""
    if len(x) <= WHOLE:
        return np.arange(len(x))
    first, last = _bins(x)
    rows, sizes = np.arange(len(x)), last - first + 1
    known = ~np.isnan(y)
    extremes = [y == np.repeat(pick.reduceat(y, first), sizes) for pick in (np.fmin, np.fmax)]
    kept = [np.minimum.reduceat(np.where(mask, rows, len(x)), first) for mask in (known, *extremes)]
    kept.append(np.maximum.reduceat(np.where(known, rows, -1), first))
    return np.unique(np.where(kept[-1] < 0, first, kept))


def dot_rows(x: Array, y: Array) -> Indices:
    """One row from each cell of a fine grid that holds any.

    The extremes alone would turn a cloud into two stripes.
    """
    rows = np.flatnonzero(~np.isnan(y))
    if len(rows) <= WHOLE:
        return rows
    chosen = np.full(_COLUMNS * _LEVELS, -1)
    chosen[_cells(x[rows], _COLUMNS) * _LEVELS + _cells(y[rows], _LEVELS)] = rows
    return np.union1d(chosen[chosen >= 0], rows[[y[rows].argmin(), y[rows].argmax()]])


def band_outlines(x: Array, lower: Array, upper: Array) -> list[Array]:
    """A polygon for each stretch without NaN. Thinning only ever widens the band."""
    if len(x) > WHOLE:
        first, last = _bins(x)
        x = x[np.column_stack([first, last]).ravel()]
        lower = np.fmin.reduceat(lower, first).repeat(2)
        upper = np.fmax.reduceat(upper, first).repeat(2)
    below, above = np.column_stack([x, lower]), np.column_stack([x, upper])
    return [
        np.concatenate([below[start:stop], above[start:stop][::-1]])
        for start, stop in _runs(~np.isnan(lower) & ~np.isnan(upper))
    ]


def span_outlines(x: Array, marked: Mask) -> list[Array]:
    """A rectangle of height 1 over each marked stretch, reaching halfway to the next rows."""
    if not marked.any():
        return []
    edges = np.concatenate([x[:1], x[:-1] / 2 + x[1:] / 2, x[-1:]])
    if len(x) > WHOLE:
        first, _ = _bins(x)
        marked, edges = np.logical_or.reduceat(marked, first), edges[np.append(first, len(x))]
    return [np.column_stack([edges[ends].repeat(2), [0, 1, 1, 0]]) for ends in _runs(marked)]


def _runs(mask: Mask) -> Indices:
    """The start and the stop of each stretch of True."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def _bins(x: Array) -> tuple[Indices, Indices]:
    """The first and the last row of each bin that is not empty."""
    first = np.unique(np.searchsorted(x, np.linspace(x[0], x[-1], _BINS, endpoint=False)))
    return first, np.append(first[1:], len(x)) - 1


def _cells(values: Array, count: int) -> Indices:
    offsets = values / 2 - values.min() / 2  # Halved, so that no difference overflows.
    fractions: Array = offsets / (offsets.max() or 1.0)
    return np.minimum(fractions * count, count - 1).astype(np.intp)
