"""From a finished filter that took δ as known, to the columns X and the rows for δ."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ltvkf._kernels.beliefs import DEPENDENT, ROUNDING
from ltvkf._kernels.diffuse.columns import Columns, is_identity
from ltvkf._kernels.diffuse.gap import make_triangular, rotation_interval
from ltvkf._kernels.diffuse.information import ROW_ROUNDING, STEP_ROUNDING, Rows
from ltvkf._kernels.layout import LOG_2PI, Block, DiffusePart, History
from ltvkf._kernels.linalg import Array, diagonal


class Whitened(NamedTuple):
    """The standardised innovations z = Λ e. Missing and repeated outputs have rows of zeros."""

    z: Array
    #: Λ, triangular up to the order of the outputs.
    whitener: Array

    @property
    def counts(self) -> Array:
        """How many outputs tell something new at each step."""
        return np.asarray(np.count_nonzero(diagonal(self.whitener), axis=-1))

    @property
    def log_densities(self) -> Array:
        """Each step's term of the log-likelihood, if its innovations were 0."""
        scales = np.abs(diagonal(self.whitener))
        terms = np.log(scales, out=np.zeros_like(scales), where=scales > 0)
        return np.asarray(terms.sum(axis=-1) - LOG_2PI / 2 * self.counts)


class Followed(NamedTuple):
    """The diffuse part through a block."""

    columns: Columns
    rows: Rows
    #: After the block, except that its information still lacks the rows.
    part: DiffusePart


def follow(
    block: Block,
    history: History,
    whitened: Whitened,
    part: DiffusePart,
    *,
    move: Callable[..., None],
    step: int,
    hard: bool,
) -> Followed:
    """`move` is an engine's `move_forward`, and `step` the number of the block's first.

    The filter was `hard` if it needed the square-root form.
    """
    (series, n, q), (length, m) = part.columns.shape, block.y.shape[1:]
    shapes = ((length + 1, n), (length, n), (length, m))
    columns = Columns(*(np.empty((series, *shape, q)) for shape in shapes))
    columns.predicted[:, 0] = part.columns
    # A hard step cancels a huge variance and a huge column, each with its own past rounding.
    share, start = DEPENDENT if hard else ROUNDING, 0
    for stop, idle in _rotations(block, part, step):
        move(block, history.gain, whitened.whitener, (start, stop), share, columns)
        for s in idle:
            make_triangular(columns.predicted[s, : stop + 1])
            columns.filtered[s, :stop] = columns.predicted[s, :stop]
            columns.outputs[s, :stop] = _rows_of(block.C, s, stop) @ columns.predicted[s, :stop]
        fresh = np.isin(np.arange(series), idle)[:, None]
        part = part._replace(peak=part.peak * ~fresh[..., None], padded=part.padded & ~fresh)
        start = stop
    move(block, history.gain, whitened.whitener, (start, length), share, columns)

    sizes, peak = _sizes(columns.predicted, part.peak)
    changed = (columns.predicted[:, 1:] != columns.predicted[:, :-1]).any(axis=(2, 3))
    ages = part.age[:, None] + changed.cumsum(axis=1)
    terms = np.abs(whitened.whitener) @ np.abs(block.C) @ sizes[:, :-1]
    terms = np.hypot.reduce(terms, axis=2)
    rounding = terms * (ROW_ROUNDING + STEP_ROUNDING * ages)[..., None]
    rows = np.concatenate([whitened.whitener @ columns.outputs, whitened.z[..., None]], axis=-1)
    after = part._replace(columns=columns.predicted[:, -1].copy(), peak=peak, age=ages[:, -1])
    return Followed(columns, Rows(rows, terms, rounding), after)


def _rows_of(array: Array, series: int, stop: int) -> Array:
    return array[min(series, len(array) - 1), :stop]


def _rotations(block: Block, part: DiffusePart, step: int) -> list[tuple[int, list[int]]]:
    """The steps before which to rotate δ, and in which series. See `gap`."""
    seen = ~np.isnan(block.y).all(axis=2)
    if seen[:, 0].all() or part.columns.shape[-1] == 1:
        return []
    first = np.where(seen.any(axis=1), seen.argmax(axis=1), seen.shape[1])
    first[part.information.terms.any(axis=1) | ~part.columns.any(axis=(1, 2))] = 0
    gap = min(int(first.max()), block.moves)
    if is_identity(transitions := block.A[:, :gap]):
        return []
    interval = rotation_interval(transitions)
    stops = range(interval - step % interval, gap + 1, interval)
    return [(stop, np.flatnonzero(first >= stop).tolist()) for stop in stops]


def _sizes(columns: Array, peak: Array) -> tuple[Array, Array]:
    """The size that each entry of X is rounded at, and the new peak.

    An entry that has cancelled, as the cosine of a right angle does, keeps the rounding of the
    largest that it has been. That shrinks only as its whole column does.
    """
    sizes = np.abs(columns)
    peaks = np.maximum(np.maximum.accumulate(sizes, axis=1), peak[:, None])
    np.divide(sizes, peaks, out=sizes, where=peaks > 0)
    return peaks * sizes.max(axis=2, keepdims=True), peaks[:, -1].copy()
