"""Intervals cut into pieces, and products over runs of pieces."""

import numpy as np

from ltvkf._core.linalg.stacks import Array, Indices
from ltvkf._core.scan.scans import take
from ltvkf._core.scan.window import Window
from ltvkf.continuous._collocation import sample
from ltvkf.continuous._dynamics import Dynamics
from ltvkf.continuous._flow import abscissa, hamiltonian, identity_like, is_measured, join, put
from ltvkf.continuous._times import Intervals, Timeline
from ltvkf.continuous._varying import MOST_EFOLDS
from ltvkf.errors import LimitError

_EFOLDS_PER_PIECE = 2.0


def cut_at_lag(timeline: Timeline, lag: float) -> tuple[Intervals, Indices, Indices]:
    """The record cut at each time plus `lag`, and which edges are the times and the lagged times.

    Edge i is the start of piece i. Past the end of the record, a lagged time is its last edge.
    """
    points, lengths = timeline
    elapsed = points - points[0]
    # On an even grid, t + lag is a timestamp but for rounding, and needs no sliver cut for it.
    rounding = 4 * np.spacing(np.abs(points).max())
    row = np.searchsorted(elapsed, elapsed + lag + min(rounding, lag), side="right") - 1
    offset = elapsed + lag - elapsed[row]
    inside = (offset > rounding) & (offset < np.append(lengths, 0.0)[row])
    rows = np.r_[np.arange(len(points)), row[inside]]
    offsets = np.r_[np.zeros(len(points)), offset[inside]]
    order = np.lexsort((offsets, rows))
    edges = np.argsort(order)
    lagged = edges[row]
    lagged[inside] = edges[len(points) :]
    rows, offsets = rows[order], offsets[order]
    stops = np.where(rows[1:] == rows[:-1], offsets[1:], lengths[rows[:-1]])
    pieces = Intervals((points[rows] + offsets)[:-1], stops - offsets[:-1], rows[:-1])
    return pieces, edges[: len(points)], lagged


def efolds(dynamics: Dynamics, intervals: Intervals) -> Array:
    """About how much grows in each interval: of the plant, or if it is measured, of the filter's
    adjoint. This only decides where to cut, so the eigenvalues at a few frozen times will do."""
    if dynamics.is_constant:
        rates = dynamics.rates(np.zeros((1,)))
    else:
        rates = sample(dynamics.rates, intervals, np.array([0.0, 0.382, 1.0]))
    growth = np.atleast_2d(abscissa(hamiltonian(rates) if is_measured(rates) else rates.F))
    return np.asarray(growth.max(axis=0, initial=0.0) * intervals.length)


def subdivide(intervals: Intervals, growth: Array) -> tuple[Intervals, Indices, Array]:
    """Pieces in which little grows, which of their edges are the old ones, and their growth."""
    if growth.sum() > MOST_EFOLDS:
        raise LimitError(
            f"The system grows by a factor of exp({growth.sum():.3g}) over these times, but the "
            f"limit is exp({MOST_EFOLDS}). For the limit as t → ∞, see stationary_filter."
        )
    counts = np.maximum(1, np.ceil(growth / _EFOLDS_PER_PIECE)).astype(np.intp)
    edges = np.r_[0, np.cumsum(counts)]
    parent = np.repeat(np.arange(len(counts)), counts)
    start, length, row = take(intervals, parent)
    length = length / counts[parent]
    position = np.arange(len(parent)) - edges[parent]
    return Intervals(start + position * length, length, row), edges, (growth / counts)[parent]


def run_products(windows: Window, starts: Indices, stops: Indices) -> Window:
    """Row i is the product of windows[starts[i]:stops[i]], built from runs of 1, 2, 4, … pieces.

    Nothing is ever divided out of a product, which is what makes the recursion (12) unstable.
    """
    products = identity_like(Window(*(np.empty((len(starts), *M.shape[1:])) for M in windows)))
    position, widths, size = starts.copy(), stops - starts, 1
    while size <= widths.max(initial=0):
        if size > 1:
            half = size // 2
            windows = join(take(windows, np.s_[:-half]), take(windows, np.s_[half:]))
        rows = np.flatnonzero(widths & size)
        if len(rows):
            put(products, rows, join(take(products, rows), take(windows, position[rows])))
            position[rows] += size
        size *= 2
    return products
