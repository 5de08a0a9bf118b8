"""The columns X: forward through a finished filter's gains, and backward through its smoother.

In a gap, repeated transitions turn all columns towards the dominant mode, and the other directions
that they span would be lost in rounding. While nothing is known of some numbers in δ, rotating
them changes no result. So they are rotated to keep X triangular, with each mode in its own column.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy

from ltvkf._core.kalman.beliefs import clean_product
from ltvkf._core.kalman.diffuse.information import Rows
from ltvkf._core.kalman.numpy.adjoint import padded_rows
from ltvkf._core.kalman.records import LOG_2PI, Block, DiffusePart, History, at_step, over_steps
from ltvkf._core.linalg.stacks import Array, Indices, Mask, diagonal, frozen
from ltvkf._core.tolerances import (
    CANCELLATION_RTOL,
    DEPENDENCE_RTOL,
    MODE_SPREAD_LIMIT,
    ROW_ROUNDING,
    SMALLEST_ANGLE,
    STEP_ROUNDING,
    TINY,
)

# Modes of equal size still drift together, as a level and its slope do, but only as a power of k.
_LONGEST_INTERVAL = 64


class Columns(NamedTuple):
    """X at each step, of shape (N, steps, n, q)."""

    #: Before the measurement. It has one more step, which follows the last transition.
    predicted: Array
    filtered: Array
    #: C X before the measurement, of shape (N, steps, m, q), for missing outputs too.
    outputs: Array


class SmoothedColumns(NamedTuple):
    """What the smoother makes of each column, as a mean with zero data."""

    states: Array
    #: De Jong's r about each step's predicted state.
    r: Array
    #: De Jong's u, of which the smoothed measurement noise is R u.
    u: Array


def without_rounded_angles(A: Array) -> Array:
    """A, with zeros for the sin π and cos(π / 2) of its rotations.

    In float64 those are about 1e-16, and would let an output see a state that it cannot. A small
    entry alone proves nothing, since it may be due to units, but A[i, j] A[j, i] has no units.
    """
    sizes = np.abs(A[A != 0])
    if not sizes.size or sizes.min() >= SMALLEST_ANGLE * sizes.max():
        return A
    with np.errstate(over="ignore", invalid="ignore"):
        squared_sines = -A * A.mT
        if not (turning := squared_sines > 0).any():
            return A
        cosines = diagonal(A)
        squared_cosines = cosines[..., :, None] * cosines[..., None, :]
        rounded = turning & (squared_sines < SMALLEST_ANGLE**2 * squared_cosines)
        upright = cosines**2 < SMALLEST_ANGLE**2 * squared_sines.max(axis=-1)
    rounded |= (upright & (cosines != 0))[..., None] & np.eye(A.shape[-1], dtype=bool)
    return frozen(np.where(rounded, 0.0, A)) if rounded.any() else A


def is_identity(A: Array) -> bool:
    """Whether all these transitions leave the state as it is."""
    entries = A.size // A.shape[-1]
    return bool(np.count_nonzero(A) == entries == np.count_nonzero(A.diagonal(0, -2, -1) == 1))


def move_forward(
    block: Block, gain: Array, whitener: Array, steps: tuple[int, int], rtol: float, out: Columns
) -> None:
    """Fill these steps of `out`, from the predicted columns of the first.

    What a measurement cancels to `rtol` of its terms becomes exactly 0.
    """
    start, stop = steps
    X, steps_ahead = out.predicted[:, start], np.s_[:, start:stop]
    if not gain[steps_ahead].any() and not block.GS.shape[1] and is_identity(block.A):
        out.filtered[steps_ahead] = out.predicted[:, start + 1 : stop + 1] = X[:, None].copy()
        out.outputs[steps_ahead] = clean_product(over_steps(block.C, start, stop), X[:, None])
        return
    for k in range(start, stop):
        out.outputs[:, k] = Y = clean_product(at_step(block.C, k), X)
        before, X = X, X - gain[:, k] @ Y
        X[np.abs(X) < rtol * np.abs(before)] = 0.0
        out.filtered[:, k] = X
        if k < block.moves:
            X = before = clean_product(at_step(block.A, k), X)
            if block.GS.shape[1]:
                X = X - at_step(block.GS, k) @ whitener[:, k].mT @ (whitener[:, k] @ Y)
                X[np.abs(X) < CANCELLATION_RTOL * np.abs(before)] = 0.0
        out.predicted[:, k + 1] = X


def move_backward(
    block: Block, history: History, whitener: Array, columns: Columns, end: Array
) -> SmoothedColumns:
    """Smooth the columns, given r about the state that follows the block."""
    length = whitener.shape[1]
    A, C, K = padded_rows(block.A, 0, length), block.C, history.gain
    precision = whitener.mT @ whitener
    L, B = A @ K, history.filtered_cov @ A.mT
    if block.GS.shape[1]:
        GS = padded_rows(block.GS, 0, length)
        L, B = L + GS @ precision, B - K @ GS.mT
    errors = -precision @ columns.outputs
    own, loop = C.mT @ errors, (A - L @ C).mT
    r = np.empty_like(columns.predicted)
    r[:, length] = end
    for k in reversed(range(length)):
        r[:, k] = own[:, k] + loop[:, k] @ r[:, k + 1]
    return SmoothedColumns(columns.filtered + B @ r[:, 1:], r, errors - L.mT @ r[:, 1:])


def rotation_steps(
    block: Block, step: int, columns: Array, terms: Array, before: Array
) -> list[int]:
    """The steps of a block before which δ should be rotated, given a pass without rotations.

    The block starts at `step`. `terms` are those of its rows, and `before` those of earlier ones.
    """
    n, q = columns.shape[2:]
    if q == 1:
        return []
    if not np.isnan(block.y[:, 0]).any():
        # Without gaps, the outputs reach whatever they can within n steps.
        reached = before + terms[:, : max(0, n - step)].sum(axis=1)
        if step + terms.shape[1] <= n or (reached == 0).sum(axis=1).max() < 2:
            return []
    waiting = np.logical_and.accumulate(terms[:, : block.moves] == 0, axis=1)
    waiting &= before[:, None] == 0
    gap = int((waiting.sum(axis=2) > 1).sum(axis=1).max())
    # Columns that share no state cannot be lost in each other.
    shared = ((columns[:, 1 : gap + 1] != 0) & waiting[:, :gap, None]).sum(axis=3) > 1
    states, due = shared.any(axis=(0, 1)), shared.any(axis=(0, 2))
    if not states.any() or is_identity(block.A[:, :gap]):
        return []
    states |= (columns[:, gap] * waiting[:, gap - 1, None]).any(axis=(0, 2))
    interval = _interval(block.A[:, :gap, states][..., states])
    return [k for k in range(interval - step % interval, gap + 1, interval) if due[k - 1]]


def _interval(transitions: Array) -> int:
    """How many of these transitions may pass between rotations."""
    sizes = np.log(np.abs(np.linalg.eigvals(transitions)) + TINY)
    spread = np.ptp(sizes, axis=-1).max()
    return int(np.clip(np.log(MODE_SPREAD_LIMIT) / (spread + TINY**0.5), 1, _LONGEST_INTERVAL))


def make_triangular(columns: Array, unmeasured: Mask) -> Mask:
    """Rotate the unmeasured columns of one series at each step, of shape (steps, n, q), so that
    they end as triangles. Return which were rotated."""
    rotated, support = np.zeros_like(unmeasured), (columns[-1] != 0) & unmeasured
    if not np.isfinite(columns[-1]).all():
        return rotated
    # Independent groups stay apart, or the rounding of one would swamp another that is smaller.
    count, groups = scipy.sparse.csgraph.connected_components(support.T @ support)
    for group in np.arange(count)[:, None] == groups:
        if group.sum() > 1:
            last = columns[-1][:, group]
            # Sorting and pivoting keep small columns accurate (Cox and Higham, 1998).
            order = np.argsort(-np.abs(last).max(axis=0), kind="stable")
            rotation = scipy.linalg.qr(last.T[order], pivoting=True)[0][np.argsort(order)]
            columns[..., group] = clean_product(columns[..., group], rotation, DEPENDENCE_RTOL)
            rotated |= group
    return rotated


class PropagatedColumns(NamedTuple):
    """The columns X at each step of a block, and the least-squares rows for δ that they give."""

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


def propagate(
    block: Block,
    gain: Array,
    whitened: Array,
    part: DiffusePart,
    rotations: list[int],
    *,
    ill_conditioned: bool,
) -> PropagatedColumns:
    """Move the columns through a block, given the gains of the filter that took δ as 0.

    `whitened` is [Λ e | Λ]. `ill_conditioned` says whether that filter needed the square-root form.
    δ is rotated before each of the steps in `rotations`.
    """
    z, whitener = whitened[..., :1], np.ascontiguousarray(whitened[..., 1:])
    (series, n, q), (length, m) = part.columns.shape, block.y.shape[1:]
    shapes = ((length + 1, n), (length, n), (length, m))
    columns = Columns(*(np.empty((series, *shape, q)) for shape in shapes))
    columns.predicted[:, 0] = part.columns
    # An ill-conditioned step cancels a huge variance and a huge column, each with its own past
    # rounding.
    rtol = DEPENDENCE_RTOL if ill_conditioned else CANCELLATION_RTOL
    sizes, terms = np.empty_like(columns.predicted), np.empty((series, length, q))
    sizes[:, 0], padded = np.maximum(part.peak, np.abs(part.columns)), part.padded.copy()
    for start, stop in itertools.pairwise([0, *rotations, length]):
        move_forward(block, gain, whitener, (start, stop), rtol, columns)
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
    return PropagatedColumns(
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
    """Fill in the size at which each entry of X has been rounded, given that at the first step.

    An entry that has cancelled, as the cosine of a right angle does, keeps the rounding error of
    its largest value so far. That error shrinks only as the whole column does.
    """
    magnitudes = np.abs(columns)
    if (magnitudes == sizes[:, :1]).all():
        sizes[:] = magnitudes
        return
    for k in range(1, sizes.shape[1]):
        size, magnitude = sizes[:, k - 1], magnitudes[:, k]
        shrinkage = np.fmax.reduce(magnitude / size, axis=1, keepdims=True, initial=0.0)
        np.maximum(magnitude, size * np.minimum(shrinkage, 1.0), out=sizes[:, k])
