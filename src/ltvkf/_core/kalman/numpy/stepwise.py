"""The covariance form one step after another, in NumPy or in plain Python."""

import itertools

import numpy as np

from ltvkf._core.kalman.flat_step import pack, pack_belief, unpack_belief, unpack_history
from ltvkf._core.kalman.numpy.chunks import Writer
from ltvkf._core.kalman.numpy.covariance_report import report
from ltvkf._core.kalman.numpy.covariance_step import Inputs, Sweep, to_array, to_belief
from ltvkf._core.kalman.numpy.segments import Cut
from ltvkf._core.kalman.numpy.unrolled_step import LARGEST, unrolled_step
from ltvkf._core.kalman.records import Block, Guard, History, Moments, over_steps

_UNROLLED_STEPS = 128


def can_unroll(block: Block) -> bool:
    """Whether the block is one series of a small model without S."""
    return len(block.y) == 1 and sum(block.C.shape[2:]) <= LARGEST and not block.X.shape[1]


def step_by_step(
    block: Block,
    start: int,
    stop: int,
    belief: Moments,
    history: History,
    offset: int,
    guard: Guard,
) -> tuple[int, Moments]:
    """As `covariance_filter`."""
    if not can_unroll(block):
        return _series_as_lanes(block, start, stop, belief, history, offset, guard)
    k = start
    while k < stop:
        until = min(stop, k + _UNROLLED_STEPS)
        k, belief = _unrolled(block, k, min(until, block.moves), belief, history, offset, guard)
        if k == block.moves < until:
            k, belief = _unrolled(_standing_still(block), k, until, belief, history, offset, guard)
        if k < until:
            passed, belief = _series_as_lanes(block, k, k + 1, belief, history, offset, guard)
            if passed == k:
                break
            k = passed
    return k, belief


def _standing_still(block: Block) -> Block:
    """The block with a transition that changes nothing, for the last step, which has none."""
    A = np.eye(block.C.shape[3])[None, None]
    return block._replace(A=A, W=0 * A, drift=0 * A[:, :, 0])


def _unrolled(
    block: Block,
    start: int,
    stop: int,
    belief: Moments,
    history: History,
    offset: int,
    guard: Guard,
) -> tuple[int, Moments]:
    """Stops also at a measurement that the gate rejects."""
    if stop <= start:
        return start, belief
    n, m = belief.mean.shape[1], block.y.shape[2]
    advance = unrolled_step(n, m, 0, guard)
    arrays = (block.A, block.C, block.W, block.R, block.drift, block.shift)
    inputs = pack([over_steps(array, start, stop) for array in arrays], axis=1).tolist()
    y = block.y[0, start:stop]
    limits = block.gate[(~np.isnan(y)).sum(axis=1)].tolist()
    values, rows, nis = pack_belief(belief).tolist(), [], -n * (n + 1) - 1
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


def _series_as_lanes(
    block: Block,
    start: int,
    stop: int,
    belief: Moments,
    history: History,
    offset: int,
    guard: Guard,
) -> tuple[int, Moments]:
    for first, last in ((start, min(stop, block.moves)), (max(start, block.moves), stop)):
        if first >= last:
            continue
        cut = Cut.of(first, 1, last - first, len(block.y), max(block.C.shape[2:]))
        sweep, writer = Sweep(Inputs(block, cut), to_array(belief)), Writer(cut, history, offset)
        for steps in cut.chunks(0, cut.length):
            sweep.run(steps)
            safe = report(sweep, steps, writer, guard).all(axis=1)
            if not safe.all():
                slot = int(safe.argmin())
                return first + steps[slot], to_belief(sweep.before(slot))
        belief = to_belief(sweep.before())
    return stop, belief
