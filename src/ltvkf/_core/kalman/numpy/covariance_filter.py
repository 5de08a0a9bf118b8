"""The covariance form over a block, in NumPy.

Many series run side by side as lanes. One long series is cut into lanes too: a first pass finds
a belief in each lane, and a second is the ordinary filter from there. Each lane must then arrive
at the belief from which the next one set out, or we go step by step.
"""

import numpy as np

from ltvkf._core.kalman.beliefs import agree
from ltvkf._core.kalman.numpy.chunks import Writer
from ltvkf._core.kalman.numpy.covariance_report import report
from ltvkf._core.kalman.numpy.covariance_step import Inputs, Sweep, to_array, to_belief
from ltvkf._core.kalman.numpy.segment_starts import foothold
from ltvkf._core.kalman.numpy.segments import Cut, cut_time
from ltvkf._core.kalman.numpy.stepwise import can_unroll, step_by_step
from ltvkf._core.kalman.records import Block, Guard, History, Moments
from ltvkf._core.linalg.batch_last import LAPACK_SIZE, lane_arithmetic
from ltvkf._core.scan.scans import concatenate, take

# Below this many steps, or from this many series on, cutting time into lanes does not pay.
SHORTEST_CUT = 32
ENOUGH_SERIES = 256


def covariance_filter(
    block: Block,
    start: int,
    stop: int,
    belief: Moments,
    history: History,
    offset: int,
    guard: Guard,
) -> tuple[int, Moments]:
    """Filter from `start` up to `stop` or the first unsafe step. Return it, and the belief there.

    Step k of the block is written to row `offset` + k of the history.
    """
    cuttable = len(belief.mean) < ENOUGH_SERIES and not (block.gated or _mostly_predicts(block))
    # A few steps come first, so that a hard start is noticed before any lane is computed.
    k, alone = start, 4
    with lane_arithmetic():
        while k < stop:
            until = min(stop, k + alone) if cuttable else stop
            k, belief = step_by_step(block, k, until, belief, history, offset, guard)
            if k < until:
                break
            cut = cut_time(k, min(stop, block.moves) - k, len(block.y), max(block.C.shape[2:]))
            if cut.lanes < 4 or cut.stop - k < SHORTEST_CUT * (8 if can_unroll(block) else 1):
                alone = stop
                continue
            k, belief = _in_lanes(block, cut, belief, history, offset, guard)
            alone = 0 if k == cut.stop else max(4 * alone, cut.length)
    return k, belief


def _mostly_predicts(block: Block) -> bool:
    """Whether measurements are so rare, in a model so large, that cutting time would double the
    work of the products and save few calls."""
    if block.C.shape[3] < LAPACK_SIZE:
        return False
    return bool(np.isnan(block.y).all(axis=(0, 2)).mean() > 0.9)


def _in_lanes(
    block: Block, cut: Cut, belief: Moments, history: History, offset: int, guard: Guard
) -> tuple[int, Moments]:
    """Return the step after the last lane that passed, and the belief there."""
    series, inputs = cut.series, Inputs(block, cut)
    try:
        middle, held = foothold(inputs, belief)
    except np.linalg.LinAlgError:
        return cut.start, belief
    sweep, writer = Sweep(inputs, to_array(held)), Writer(cut, history, offset)
    safe = np.ones(cut.width, dtype=bool)

    def filter_lanes(start: int, stop: int) -> Moments:
        for steps in cut.chunks(start, stop):
            sweep.run(steps)
            np.logical_and(safe, report(sweep, steps, writer, guard).all(axis=0), out=safe)
        return to_belief(sweep.before())

    # From its foothold each lane runs to its end, and on through the next lane up to that one's.
    starts = concatenate([belief, filter_lanes(middle, cut.length)])
    sweep.restart(to_array(take(starts, np.s_[:-series])))
    safe &= agree(filter_lanes(0, middle), held)
    passed = cut.lanes if safe.all() else int(safe.argmin()) // series
    return cut.start + passed * cut.length, take(
        starts, np.s_[passed * series : (passed + 1) * series]
    )
