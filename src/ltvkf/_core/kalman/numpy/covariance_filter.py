"""The covariance form over a block, in NumPy.

Many series run side by side as one batch. A long series is split into segments for the same gain:
`segment_starts` finds a belief inside each, and the ordinary filter runs on from there. The results
count only as far as each segment arrives at the belief from which the next one set out.
"""

import itertools

import numpy as np

from ltvkf._core.kalman.beliefs import agree
from ltvkf._core.kalman.numpy.covariance_step import (
    BatchFilter,
    ForwardInputs,
    report,
    to_array,
    to_belief,
)
from ltvkf._core.kalman.numpy.segment_starts import warm_start
from ltvkf._core.kalman.numpy.segments import ChunkWriter, Segments, split_time
from ltvkf._core.kalman.numpy.unrolled import LARGEST, unrolled_step
from ltvkf._core.kalman.records import Block, FilterTask, Moments, over_steps
from ltvkf._core.kalman.step_table import (
    nis_index,
    pack,
    pack_belief,
    unpack_belief,
    unpack_history,
)
from ltvkf._core.linalg.batch_last import LAPACK_SIZE, batch_arithmetic
from ltvkf._core.scan.scans import concatenate, take

# Splitting time does not pay below this many steps, or from this many series on. Both were fitted
# to timings of small models.
SHORTEST_SPLIT = 32
ENOUGH_SERIES = 256
# Generated code is quicker step by step, so splitting pays only from this many steps.
_SHORTEST_UNROLLED_SPLIT = 256
# The generated code's results are gathered into arrays after this many steps.
_UNROLLED_STEPS = 128


def covariance_filter(
    task: FilterTask, start: int, stop: int, belief: Moments
) -> tuple[int, Moments]:
    """Filter from `start` up to `stop`, or to the first step that fails the guard. Return the step
    that was reached, and the belief there."""
    block = task.block
    splittable = len(belief.mean) < ENOUGH_SERIES and not (block.gated or _mostly_predicts(block))
    # A few steps come first, so that an ill-conditioned start is noticed before any segment is
    # computed.
    k, single_steps = start, 4
    with batch_arithmetic():
        while k < stop:
            until = min(stop, k + single_steps) if splittable else stop
            k, belief = step_by_step(task, k, until, belief)
            if k < until:
                break
            segments = split_time(
                k, min(stop, block.moves) - k, len(block.y), max(block.C.shape[2:])
            )
            shortest = _SHORTEST_UNROLLED_SPLIT if can_unroll(block) else SHORTEST_SPLIT
            if segments.per_series < 4 or segments.stop - k < shortest:
                single_steps = stop
                continue
            k, belief = _in_segments(task, segments, belief)
            single_steps = 0 if k == segments.stop else max(4 * single_steps, segments.length)
    return k, belief


def _mostly_predicts(block: Block) -> bool:
    """Whether measurements are so rare, in a model so large, that splitting time would double the
    work of the products and save few calls."""
    if block.C.shape[3] < LAPACK_SIZE:
        return False
    return bool(np.isnan(block.y).all(axis=(0, 2)).mean() > 0.9)


def _in_segments(task: FilterTask, segments: Segments, belief: Moments) -> tuple[int, Moments]:
    """Return the step after the last segment that passed its checks, and the belief there."""
    series, inputs = segments.series, ForwardInputs(task.block, segments)
    try:
        middle, at_middle = warm_start(inputs, belief)
    except np.linalg.LinAlgError:
        return segments.start, belief
    batch, writer = (
        BatchFilter(inputs, to_array(at_middle)),
        ChunkWriter(segments, task.history, task.offset),
    )
    safe = np.ones(segments.width, dtype=bool)

    def filter_segments(start: int, stop: int) -> Moments:
        for steps in segments.chunks(start, stop):
            batch.run(steps)
            np.logical_and(safe, report(batch, steps, writer, task.guard).all(axis=0), out=safe)
        return to_belief(batch.before())

    # Each segment's belief is known at its step `middle`. First filter the second halves, whose
    # ends give the next segments' starts. Then filter the first halves from those starts. Each must
    # arrive at the belief that its second half began with.
    starts = concatenate([belief, filter_segments(middle, segments.length)])
    batch.restart(to_array(take(starts, np.s_[:-series])))
    safe &= agree(filter_segments(0, middle), at_middle)
    passed = segments.per_series if safe.all() else int(safe.argmin()) // series
    return segments.start + passed * segments.length, take(
        starts, np.s_[passed * series : (passed + 1) * series]
    )


def can_unroll(block: Block) -> bool:
    """Whether the block is one series of a small model without S."""
    return len(block.y) == 1 and sum(block.C.shape[2:]) <= LARGEST and not block.GS.shape[1]


def step_by_step(task: FilterTask, start: int, stop: int, belief: Moments) -> tuple[int, Moments]:
    """As `covariance_filter`."""
    block = task.block
    if not can_unroll(block):
        return _series_as_batch(task, start, stop, belief)
    k = start
    while k < stop:
        until = min(stop, k + _UNROLLED_STEPS)
        k, belief = _unrolled(task, k, min(until, block.moves), belief)
        if k == block.moves < until:
            k, belief = _unrolled(task._replace(block=_standing_still(block)), k, until, belief)
        if k < until:
            passed, belief = _series_as_batch(task, k, k + 1, belief)
            if passed == k:
                break
            k = passed
    return k, belief


def _standing_still(block: Block) -> Block:
    """The block with a transition that changes nothing, for the last step, which has none."""
    A = np.eye(block.C.shape[3])[None, None]
    return block._replace(A=A, W=0 * A, drift=0 * A[:, :, 0])


def _unrolled(task: FilterTask, start: int, stop: int, belief: Moments) -> tuple[int, Moments]:
    """Stops also at a measurement that the gate rejects."""
    if stop <= start:
        return start, belief
    block, history, offset, guard, _, _ = task
    n, m = belief.mean.shape[1], block.y.shape[2]
    advance = unrolled_step(n, m, 0, guard)
    arrays = (block.A, block.C, block.W, block.R, block.drift, block.shift)
    inputs = pack([over_steps(array, start, stop) for array in arrays], axis=1).tolist()
    y = block.y[0, start:stop]
    limits = block.gate[(~np.isnan(y)).sum(axis=1)].tolist()
    values, rows, nis = pack_belief(belief).tolist(), [], nis_index(n)
    for now, measured, limit in zip(itertools.cycle(inputs), y.tolist(), limits):
        values = advance(now, measured, (), values)
        if values is None or values[nis] > limit:
            break
        rows.append(values)
    if not rows:
        return start, belief
    for field, results in zip(history, unpack_history(np.array(rows), n, m), strict=True):
        if offset + start + len(rows) <= field.shape[1]:
            field[:, offset + start : offset + start + len(rows)] = results
    return start + len(rows), unpack_belief(rows[-1], n)


def _series_as_batch(
    task: FilterTask, start: int, stop: int, belief: Moments
) -> tuple[int, Moments]:
    block, history, offset, guard, _, _ = task
    for first, last in ((start, min(stop, block.moves)), (max(start, block.moves), stop)):
        if first >= last:
            continue
        segments = Segments.of(first, 1, last - first, len(block.y), max(block.C.shape[2:]))
        batch, writer = (
            BatchFilter(ForwardInputs(block, segments), to_array(belief)),
            ChunkWriter(segments, history, offset),
        )
        for steps in segments.chunks(0, segments.length):
            batch.run(steps)
            safe = report(batch, steps, writer, guard).all(axis=1)
            if not safe.all():
                slot = int(safe.argmin())
                return first + steps[slot], to_belief(batch.before(slot))
        belief = to_belief(batch.before())
    return stop, belief
