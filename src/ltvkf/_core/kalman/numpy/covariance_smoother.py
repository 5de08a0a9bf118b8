"""The backward pass of the covariance form over a block, in NumPy.

The future's evidence about the predicted state is a vector r and a matrix N (de Jong, 1989):

    r ← Cᵀ S⁻¹ e + Φᵀ r        N ← Cᵀ S⁻¹ C + Φᵀ N Φ        Φ = A (I − K C) − X S⁻¹ C

With B = cov(x[k], x[k+1] | y up to k), the smoothed moments are the filtered ones plus B r and
less B N Bᵀ. Neither A nor a covariance of the state is inverted. The recursion is affine, so
long records are cut into lanes, as in the filter.
"""

from typing import NamedTuple

import numpy as np

from ltvkf._core.kalman.beliefs import agree
from ltvkf._core.kalman.numpy.backward_step import BackwardInputs, BackwardSweep, SmoothingSweep
from ltvkf._core.kalman.numpy.chunks import Writer
from ltvkf._core.kalman.numpy.covariance_filter import ENOUGH_SERIES, SHORTEST_CUT
from ltvkf._core.kalman.numpy.segment_starts import (
    FORGOTTEN,
    SHORTEST_FORGETTING,
    is_hopeless,
    units,
)
from ltvkf._core.kalman.numpy.segments import Cut, cut_time
from ltvkf._core.kalman.records import Block, History, Moments, Smoothed
from ltvkf._core.linalg.batch_last import (
    from_lanes,
    lane_arithmetic,
    multiply,
    to_lanes,
    transpose,
    whiten,
)
from ltvkf._core.linalg.stacks import Array, Mask, symmetrize
from ltvkf._core.scan.scans import concatenate, suffix_scan


class Evidence(NamedTuple):
    """A stack of maps on [N | r], which becomes `own` + Φᵀ [N Φ | r]."""

    Phi: Array
    own: Array


def chain(early: Evidence, late: Evidence) -> Evidence:
    """The map across two stretches in a row."""
    n = early.Phi.shape[-1]
    pulled = early.Phi.mT @ late.own
    pulled[..., :n] = pulled[..., :n] @ early.Phi
    return Evidence(late.Phi @ early.Phi, early.own + pulled)


class LaneStep(NamedTuple):
    """What the backward pass needs of one step, with lanes last."""

    Phi: Array
    own: Array
    B: Array


def lane_step(
    A: Array, C: Array, X: Array | None, P: Array, e: Array, S: Array, K: Array, blas: bool
) -> LaneStep:
    """From the model and the filter's results: the filtered P, the innovation and the gain."""
    missing = np.isnan(e)
    whitener = whiten(S, ~missing if missing.any() else None, blas)
    white_C = multiply(whitener, C, blas)
    white_e = multiply(whitener, np.where(missing, 0.0, e)[:, None], blas)
    own = multiply(transpose(white_C), np.concatenate([white_C, white_e], axis=1), blas)
    Phi = A - multiply(multiply(A, K, blas), C, blas)
    B = multiply(P, transpose(A), blas)
    if X is not None:
        Phi -= multiply(multiply(X, transpose(whitener), blas), white_C, blas)
        B -= multiply(K, transpose(X), blas)
    return LaneStep(Phi, own, B)


def covariance_smoother(
    block: Block, history: History, offset: int, evidence: Array, out: Smoothed, share: float
) -> int:
    """Smooth a block from its end, and move `evidence`, [N | r] for each series, to its start.

    Return the last step at which a variance fell below `share` of its terms, or −1. Results are
    then good only after that step.
    """
    series, stop, _ = block.y.shape
    size = max(block.C.shape[2:])
    with lane_arithmetic():
        if block.moves < stop:
            stop -= 1
            _last_step(block, history, offset, evidence, out)
        while stop:
            cut = cut_time(0, stop, series, size)
            if series >= ENOUGH_SERIES or cut.lanes < 4 or stop < SHORTEST_CUT:
                cut = Cut.of(0, 1, stop, series, size)
            stop -= cut.stop
            safe = _in_lanes(block, cut._replace(start=stop), history, offset, evidence, out, share)
            if not safe.all():
                return int(stop + np.flatnonzero(~safe)[-1])
    return -1


def _last_step(block: Block, history: History, offset: int, evidence: Array, out: Smoothed) -> None:
    row = offset + block.moves
    P, e, S, K = (
        to_lanes(array[:, row], True)
        for array in (
            history.filtered_cov,
            history.innovations,
            history.innovation_cov,
            history.gain,
        )
    )
    C = to_lanes(block.C[:, -1], True)
    # The step's own evidence does not depend on A, for which P stands in.
    evidence[:] = from_lanes(lane_step(P, C, None, P, e, S, K, True).own)
    out.mean[:, row], out.cov[:, row] = history.filtered_mean[:, row], history.filtered_cov[:, row]


def _in_lanes(
    block: Block,
    cut: Cut,
    history: History,
    offset: int,
    evidence: Array,
    out: Smoothed,
    share: float,
) -> Mask:
    """Smooth the steps of the lanes, and say which of them are safe."""
    series, n, _ = evidence.shape
    inputs = BackwardInputs(block, History(*(field[:, offset:] for field in history)), cut)
    sweep = SmoothingSweep(inputs, Writer(cut, out, offset), share)
    safe = np.empty((cut.length, cut.width), dtype=bool)

    def smooth_lanes(Z: Array, start: int, stop: int) -> Array:
        sweep.restart(Z)
        for steps in cut.chunks_back(start, stop):
            safe[steps.start : steps.stop] = sweep.smooth(steps)
        return sweep.evidence().copy()

    last = evidence.mT
    middle, held = _foothold(inputs, last) if cut.lanes > 1 else (cut.length, last)
    starts = smooth_lanes(held, 0, middle)
    if middle < cut.length:
        # Each lane goes on through the end of the one before it, down to that one's foothold.
        arrivals = smooth_lanes(np.concatenate([starts[series:], last]), middle, cut.length)
        # N is the covariance of r, so the two compare as a belief does.
        first, second = (Moments(Z[:, n], symmetrize(Z[:, :n])) for Z in (arrivals, held))
        if not agree(first, second, tolerance=1e-12).all():
            starts = smooth_lanes(_by_scanning(inputs, last), 0, cut.length)
    evidence[:] = starts[:series].mT
    return np.asarray(safe.reshape(cut.length, -1, series).all(axis=2).T.ravel())


def _foothold(inputs: BackwardInputs, last: Array) -> tuple[int, Array]:
    """A step, and the evidence about it in each lane, given that about the end of the last."""
    cut, n = inputs.cut, last.shape[-1]
    if cut.length >= SHORTEST_FORGETTING:
        # The far future is forgotten as the past is. One more row follows what is left of it.
        sweep, first = BackwardSweep(inputs, extra=1), np.zeros((cut.width, n + 2, n))
        ahead = cut.over_time(inputs.history.predicted_cov[:, 1:])[:, :, -1]
        first[:, n + 1] = np.cos(np.arange(n)) / units(ahead.reshape(n, n, -1)).T
        sweep.restart(first)
        for steps in cut.chunks_back(0, cut.length):
            sweep.run(steps)
            Z = to_lanes(sweep.evidence(), True)
            left = (np.abs(Z[n + 1]) / units(Z[:n])).max(axis=0)
            if left.max() <= FORGOTTEN:
                return steps.start, sweep.evidence()[:, : n + 1]
            if is_hopeless(left, cut.length - steps.start, cut.length):
                break
    return cut.length, _by_scanning(inputs, last)


def _by_scanning(inputs: BackwardInputs, last: Array) -> Array:
    """The evidence about the end of each lane, from the maps across the lanes."""
    cut, n = inputs.cut, last.shape[-1]
    sweep = BackwardSweep(inputs, extra=n)
    sweep.restart(np.tile(np.eye(2 * n + 1, n, -n - 1), (cut.width, 1, 1)))
    for steps in cut.chunks_back(0, cut.length):
        sweep.run(steps)
    Z = sweep.evidence().reshape(cut.lanes, cut.series, -1, n)[1:]
    across = Evidence(Z[:, :, n + 1 :], Z[:, :, : n + 1].mT)
    known = Evidence(np.zeros((1, cut.series, n, n)), last.mT[None])
    return suffix_scan(concatenate([across, known]), chain).own.reshape(-1, n, n + 1).mT
