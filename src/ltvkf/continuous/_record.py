"""The filter across a record: intervals cut into pieces, their windows, and products of those.

A piece is short enough for little to grow in it. An *edge* is a time at which two pieces meet.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ltvkf._core.continuous.dynamics import Dynamics
from ltvkf._core.continuous.flow import (
    WARNED_ERROR,
    abscissa,
    hamiltonian,
    identity_like,
    is_finite,
    is_measured,
    join,
    put,
)
from ltvkf._core.continuous.integrators import Integration, sample
from ltvkf._core.continuous.times import OFF_CENTRE, Intervals, TimeGrid
from ltvkf._core.continuous.varying import MOST_EFOLDS
from ltvkf._core.linalg.stacks import Array, Indices, diagonal
from ltvkf._core.scan.scans import concatenate, prefix_scan, take
from ltvkf._core.scan.window import Window
from ltvkf._core.system.warn import warn
from ltvkf._core.tolerances import EPS, TINY
from ltvkf.continuous._model import DrivenDynamics
from ltvkf.errors import AccuracyWarning, LimitError, NumericalError

# A window ignores the prior, so an unstable mode without noise grows unchecked within it. These
# limit that growth, and so the digits lost, in one piece and in one scan over pieces.
_EFOLDS_PER_PIECE = 2.0
_EFOLDS_PER_SCAN = 4.0


class FilterWindows(NamedTuple):
    """The windows of the pieces, and the estimates at their edges, as windows with F = 0."""

    windows: Window
    estimates: Window
    #: The edges at which the caller's intervals start and end.
    edges: Indices


def run_filter(
    signals: DrivenDynamics, intervals: Intervals, x0: Array, P0: Array, how: Integration
) -> FilterWindows:
    """Solve (15) and (16) across these intervals."""
    growth = efolds(signals.dynamics.only("F"), intervals)
    pieces, edges, growth = subdivide(intervals, growth)
    windows = _windows(signals, pieces, how)
    zero = np.zeros((1, *P0.shape))
    blocks = [Window(zero, P0[None], zero, x0[None, :, None], zero[..., :1])]
    cuts = np.flatnonzero(np.diff(np.cumsum(growth) // _EFOLDS_PER_SCAN)) + 1
    with np.errstate(all="ignore"):
        for start, stop in pairwise([0, *cuts, len(growth)]):
            block = concatenate([take(blocks[-1], np.s_[-1:]), take(windows, np.s_[start:stop])])
            blocks.append(prefix_scan(block, join))
        estimates = concatenate([blocks[0], *(take(block, np.s_[1:]) for block in blocks[1:])])
        _check(estimates, windows, pieces)
        _check_sensor(signals.dynamics.only("FGQHR"), estimates.W[1:], pieces)
    return FilterWindows(windows, estimates, edges)


def _windows(signals: DrivenDynamics, pieces: Intervals, how: Integration) -> Window:
    dynamics, held = signals.dynamics, signals.held[pieces.row]
    n, m = dynamics.n, dynamics.terms["H"].shape[0]
    F, W, J = np.empty((3, len(held), n, n))
    b, eta = np.empty((2, len(held), n, 1))
    missing = np.isnan(held)
    patterns = np.unique(missing, axis=0) if missing.any() else missing[:1]
    for pattern in patterns:
        rows = (missing == pattern).all(axis=1)
        observed = ~pattern[-m:] if pattern.any() else None
        found = replace(dynamics, observed=observed).windows(take(pieces, rows), how)
        values = np.where(pattern, 0.0, held[rows])[..., None]
        with np.errstate(all="ignore"):
            F[rows], W[rows], J[rows] = found.F, found.W, found.J
            b[rows], eta[rows] = found.b @ values, found.eta @ values
    return Window(F, W, J, b, eta)


def _check(estimates: Window, windows: Window, pieces: Intervals) -> None:
    later = take(estimates, np.s_[1:])
    finite = is_finite(later)
    if not finite.all():
        start, length, _ = take(pieces, finite.argmin())
        raise NumericalError(
            f"The estimate overflows float64 by t = {start + length:.12g}, as it does when an "
            "unstable mode is not measured."
        )
    # The scan reached each edge by its own route, so one step from the edge before checks it.
    stepped = join(take(estimates, np.s_[:-1]), windows)
    variances = diagonal(later.W)
    wrong = (np.abs(diagonal(stepped.W) - variances) > WARNED_ERROR * variances + TINY).any(axis=1)
    if wrong.any():
        start, length, _ = take(pieces, wrong.argmax())
        warn(
            f"Rounding has changed a variance by more than {WARNED_ERROR:g} of its size, first at "
            f"t = {start + length:.12g}. P0 may be too large for measurements so precise.",
            AccuracyWarning,
        )


def _check_sensor(dynamics: Dynamics, cov: Array, pieces: Intervals) -> None:
    """Warn where rounding HᵀR⁻¹H gives it false information about states that H does not see.

    That needs a precise sensor on a mix of states, and builds up for as long as the filter
    remembers. It is an estimate, made at a few times.
    """
    rows = np.unique(np.linspace(0, len(cov) - 1, min(len(cov), 32)).astype(np.intp))
    some = take(pieces, rows)
    rates = dynamics.rates(some.inside(some.length))
    slowest = np.abs(np.linalg.eigvals(hamiltonian(rates)).real).min(axis=-1)
    memory = np.minimum(np.cumsum(pieces.length)[rows], 1 / slowest)
    mixed = np.abs(rates.J * cov[rows] * (1 - np.eye(dynamics.n))).sum(axis=(1, 2))
    error = (EPS * mixed * memory).max(initial=0.0)
    if error > WARNED_ERROR:
        warn(
            f"Rounding may have changed P by about {error:.1g} of its size, because R is tiny and "
            "H mixes states. Choose the states so that each precise output is one of them.",
            AccuracyWarning,
        )


def closed_loop(filtered: FilterWindows) -> Array:
    """The transition matrix φ of (14) across each piece."""
    before = take(filtered.estimates, np.s_[:-1])
    return join(before._replace(F=before.F + np.eye(before.F.shape[-1])), filtered.windows).F


def cut_at_lag(grid: TimeGrid, lag: float) -> tuple[Intervals, Indices, Indices]:
    """The record cut at each time plus `lag`, and which edges are the times and the lagged times.

    Edge i is the start of piece i. Past the end of the record, a lagged time is its last edge.
    """
    points, lengths = grid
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
    """The logarithm of the growth over each interval, roughly.

    It is that of the plant or, if something is measured, of the filter's adjoint. It only decides
    where to cut, so the eigenvalues at a few frozen times will do.
    """
    if dynamics.is_constant:
        rates = dynamics.rates(np.zeros((1,)))
    else:
        rates = sample(dynamics.rates, intervals, np.array([0.0, OFF_CENTRE, 1.0]))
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

    Nothing is ever divided out of a product. Doing so is what makes the recursion (12) unstable.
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
