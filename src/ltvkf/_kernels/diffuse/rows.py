"""From a finished filter that took δ as known, to the columns X and the rows for δ."""

from typing import NamedTuple, TypeAlias

import numpy as np

from ltvkf._kernels.beliefs import DEPENDENT, ROUNDING
from ltvkf._kernels.diffuse.columns import Columns, is_identity, move_forward
from ltvkf._kernels.diffuse.gap import gap_lengths, make_triangular, rotation_interval
from ltvkf._kernels.diffuse.information import ROW_ROUNDING, STEP_ROUNDING, Rows
from ltvkf._kernels.layout import LOG_2PI, Block, DiffusePart
from ltvkf._kernels.linalg import Array, Indices, diagonal


class Followed(NamedTuple):
    """The diffuse part through a block."""

    columns: Columns
    rows: Rows
    #: After the block, except that its information still lacks the rows.
    part: DiffusePart
    #: Λ, which standardises the innovations. Missing and repeated outputs have rows of zeros.
    whitener: Array
    #: How many outputs tell something new at each step.
    counts: Indices
    #: Each step's term of the log-likelihood given δ, if its innovations were 0.
    log_densities: Array


#: A step before which δ is rotated, and the series in which it is. See `gap`.
Rotation: TypeAlias = tuple[int, list[int]]


def follow(
    block: Block,
    gain: Array,
    whitened: Array,
    part: DiffusePart,
    due: list[Rotation],
    *,
    hard: bool,
) -> Followed:
    """`whitened` is [Λ e | Λ]. The filter was `hard` if it needed the pivoted square-root form."""
    z, whitener = whitened[..., :1], np.ascontiguousarray(whitened[..., 1:])
    (series, n, q), (length, m) = part.columns.shape, block.y.shape[1:]
    shapes = ((length + 1, n), (length, n), (length, m))
    columns = Columns(*(np.empty((series, *shape, q)) for shape in shapes))
    columns.predicted[:, 0] = part.columns
    # A hard step cancels a huge variance and a huge column, each with its own past rounding.
    share, start = DEPENDENT if hard else ROUNDING, 0
    for stop, idle in due:
        move_forward(block, gain, whitener, (start, stop), share, columns)
        for s in idle:
            make_triangular(columns.predicted[s, : stop + 1])
            columns.filtered[s, :stop] = columns.predicted[s, :stop]
            columns.outputs[s, :stop] = _rows_of(block.C, s, stop) @ columns.predicted[s, :stop]
        fresh = np.isin(np.arange(series), idle)[:, None]
        part = part._replace(peak=part.peak * ~fresh[..., None], padded=part.padded & ~fresh)
        start = stop
    move_forward(block, gain, whitener, (start, length), share, columns)

    sizes, peak = _sizes(columns.predicted, part.peak)
    changed = (columns.predicted[:, 1:] != columns.predicted[:, :-1]).any(axis=(2, 3))
    ages = part.age[:, None] + changed.cumsum(axis=1)
    terms = np.abs(whitener) @ np.abs(block.C) @ sizes[:, :-1]
    terms = np.hypot.reduce(terms, axis=2)
    rounding = terms * (ROW_ROUNDING + STEP_ROUNDING * ages)[..., None]
    rows = np.concatenate([whitener @ columns.outputs, z], axis=-1)
    after = part._replace(columns=columns.predicted[:, -1].copy(), peak=peak, age=ages[:, -1])
    # Λ is triangular up to the order of the outputs.
    scales = np.abs(diagonal(whitener))
    logs = np.log(scales, out=np.zeros_like(scales), where=scales > 0) - LOG_2PI / 2 * (scales > 0)
    counts = np.count_nonzero(scales, axis=-1)
    return Followed(
        columns, Rows(rows, terms, rounding), after, whitener, counts, logs.sum(axis=-1)
    )


def _rows_of(array: Array, series: int, stop: int) -> Array:
    return array[min(series, len(array) - 1), :stop]


def rotations(block: Block, part: DiffusePart, step: int) -> list[Rotation]:
    """Those that are due in a block whose first step has this number."""
    if part.columns.shape[-1] == 1 or not np.isnan(block.y[:, 0]).any():
        return []
    first = gap_lengths(block.y)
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
