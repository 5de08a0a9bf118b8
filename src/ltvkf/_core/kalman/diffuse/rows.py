"""From a finished filter that took δ as known, to the columns X and the rows for δ."""

import itertools
from typing import NamedTuple

import numpy as np

from ltvkf._core.kalman.beliefs import DEPENDENT, ROUNDING
from ltvkf._core.kalman.diffuse.columns import Columns, move_forward
from ltvkf._core.kalman.diffuse.gap import make_triangular
from ltvkf._core.kalman.diffuse.information import ROW_ROUNDING, STEP_ROUNDING, Rows
from ltvkf._core.kalman.records import LOG_2PI, Block, DiffusePart, over_steps
from ltvkf._core.linalg.stacks import Array, Indices, Mask, diagonal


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


def follow(
    block: Block,
    gain: Array,
    whitened: Array,
    part: DiffusePart,
    rotations: list[int],
    *,
    hard: bool,
) -> Followed:
    """`whitened` is [Λ e | Λ]. The filter was `hard` if it needed the pivoted square-root form.

    δ is rotated before each of the steps in `rotations`. See `gap`.
    """
    z, whitener = whitened[..., :1], np.ascontiguousarray(whitened[..., 1:])
    (series, n, q), (length, m) = part.columns.shape, block.y.shape[1:]
    shapes = ((length + 1, n), (length, n), (length, m))
    columns = Columns(*(np.empty((series, *shape, q)) for shape in shapes))
    columns.predicted[:, 0] = part.columns
    # A hard step cancels a huge variance and a huge column, each with its own past rounding.
    share = DEPENDENT if hard else ROUNDING
    sizes, terms = np.empty_like(columns.predicted), np.empty((series, length, q))
    sizes[:, 0], padded = np.maximum(part.peak, np.abs(part.columns)), part.padded.copy()
    for start, stop in itertools.pairwise([0, *rotations, length]):
        move_forward(block, gain, whitener, (start, stop), share, columns)
        _fill_sizes(sizes[:, start : stop + 1], columns.predicted[:, start : stop + 1])
        reach = np.abs(whitener[:, start:stop]) @ np.abs(over_steps(block.C, start, stop))
        terms[:, start:stop] = np.hypot.reduce(reach @ sizes[:, start:stop], axis=2)
        if stop in rotations and start < stop:
            unmeasured = (part.information.terms == 0) & ~terms[:, :stop].any(axis=1)
            for s in range(series):
                rotated = _rotate(block.C, columns, s, stop, unmeasured[s])
                sizes[s, stop][:, rotated] = np.abs(columns.predicted[s, stop][:, rotated])
                padded[s] &= ~rotated

    changed = (columns.predicted[:, 1:] != columns.predicted[:, :-1]).any(axis=(2, 3))
    ages = part.age[:, None] + changed.cumsum(axis=1)
    rounding = terms * (ROW_ROUNDING + STEP_ROUNDING * ages)[..., None]
    rows = np.concatenate([whitener @ columns.outputs, z], axis=-1)
    last, peak = columns.predicted[:, -1].copy(), sizes[:, -1].copy()
    after = DiffusePart(last, part.information, peak, ages[:, -1], padded)
    # Λ is triangular up to the order of the outputs.
    scales = np.abs(diagonal(whitener))
    logs = np.log(scales, out=np.zeros_like(scales), where=scales > 0) - LOG_2PI / 2 * (scales > 0)
    counts = np.count_nonzero(scales, axis=-1)
    return Followed(
        columns, Rows(rows, terms, rounding), after, whitener, counts, logs.sum(axis=-1)
    )


def _rotate(C: Array, columns: Columns, s: int, stop: int, unmeasured: Mask) -> Mask:
    """Rotate the unmeasured columns of series s, up to step `stop`. Return which have changed."""
    rotated = make_triangular(columns.predicted[s, : stop + 1], unmeasured)
    X = columns.predicted[s, :stop][..., rotated]
    columns.filtered[s, :stop][..., rotated] = X
    columns.outputs[s, :stop][..., rotated] = C[min(s, len(C) - 1), :stop] @ X
    return rotated


def _fill_sizes(sizes: Array, columns: Array) -> None:
    """From the first step's, the size that each entry of X is rounded at.

    An entry that has cancelled, as the cosine of a right angle does, keeps the rounding of the
    largest that it has been. That shrinks only as its whole column does.
    """
    magnitudes = np.abs(columns)
    if (magnitudes == sizes[:, :1]).all():
        sizes[:] = magnitudes
        return
    for k in range(1, sizes.shape[1]):
        size, magnitude = sizes[:, k - 1], magnitudes[:, k]
        shrinkage = np.fmax.reduce(magnitude / size, axis=1, keepdims=True, initial=0.0)
        np.maximum(magnitude, size * np.minimum(shrinkage, 1.0), out=sizes[:, k])
