"""`reference.backward_step` over a block, in NumPy, for the smoother and the fixed-lag smoother.

The backward information is a vector r and a matrix N (de Jong, 1989), at_middle as [N | r]:

    r ← Cᵀ F⁻¹ e + Φᵀ r        N ← Cᵀ F⁻¹ C + Φᵀ N Φ        Φ = A (I − K C) − G S F⁻¹ C

With B = cov(x[k], x[k+1] | y up to k), the smoothed mean is the filtered one plus B r, and the
covariance is the filtered one less B N Bᵀ. The recursion is affine, so its steps compose: a long
record is split into segments, and a fixed lag is a sliding product.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ltvkf._core.kalman.beliefs import agree
from ltvkf._core.kalman.numpy.backward_step import BackwardInputs, BatchBackwardPass, BatchSmoother
from ltvkf._core.kalman.numpy.covariance_filter import ENOUGH_SERIES, SHORTEST_SPLIT
from ltvkf._core.kalman.numpy.segment_starts import SHORTEST_FORGETTING, is_hopeless, units
from ltvkf._core.kalman.numpy.segments import ChunkWriter, Segments, split_time
from ltvkf._core.kalman.records import Block, History, Moments, Smoothed
from ltvkf._core.linalg.batch_last import (
    BLAS_SIZE,
    batch_arithmetic,
    from_batch,
    multiply,
    to_batch,
    transpose,
    whiten,
)
from ltvkf._core.linalg.stacks import Array, Mask, diagonal, matvec, symmetrize
from ltvkf._core.scan.scans import concatenate, sliding_scan, suffix_scan, take
from ltvkf._core.tolerances import PROBED_JOIN_RTOL, WARM_START_RTOL


class InformationMap(NamedTuple):
    """What some steps do to [N | r], going backward: it becomes `own` + Φᵀ [N Φ | r]."""

    Phi: Array
    own: Array


def chain(early: InformationMap, late: InformationMap) -> InformationMap:
    """The map across two ranges of steps in a row."""
    n = early.Phi.shape[-1]
    pulled = early.Phi.mT @ late.own
    pulled[..., :n] = pulled[..., :n] @ early.Phi
    return InformationMap(late.Phi @ early.Phi, early.own + pulled)


class _StepMaps(NamedTuple):
    """What the backward pass needs of one step, with segments last."""

    Phi: Array
    own: Array
    B: Array


def _step_maps(
    A: Array, C: Array, GS: Array | None, results: Iterable[Array], blas: bool
) -> _StepMaps:
    """From the model and the filter's results: the filtered P, the innovation and the gain."""
    P, e, F, K = results
    missing = np.isnan(e)
    whitener = whiten(F, ~missing if missing.any() else None, blas)
    white_C = multiply(whitener, C, blas)
    white_e = multiply(whitener, np.where(missing, 0.0, e)[:, None], blas)
    own = multiply(transpose(white_C), np.concatenate([white_C, white_e], axis=1), blas)
    Phi = A - multiply(multiply(A, K, blas), C, blas)
    B = multiply(P, transpose(A), blas)
    if GS is not None:
        Phi -= multiply(multiply(GS, transpose(whitener), blas), white_C, blas)
        B -= multiply(K, transpose(GS), blas)
    return _StepMaps(Phi, own, B)


def covariance_smoother(
    block: Block, history: History, offset: int, information: Array, out: Smoothed, fraction: float
) -> int:
    """Smooth a block from its end, and move `information`, [N | r] for each series, to its start.

    Return the last step at which a variance fell below `fraction` of its terms, or −1. Results are
    then good only after that step.
    """
    series, stop, _ = block.y.shape
    size = max(block.C.shape[2:])
    with batch_arithmetic():
        if block.moves < stop:
            stop -= 1
            _last_step(block, history, offset, information, out)
        while stop:
            segments = split_time(0, stop, series, size)
            if series >= ENOUGH_SERIES or segments.per_series < 4 or stop < SHORTEST_SPLIT:
                segments = Segments.of(0, 1, stop, series, size)
            stop -= segments.stop
            segments = segments._replace(start=stop)
            rows = History(*(field[:, offset:] for field in history))
            inputs, writer = (
                BackwardInputs(block, rows, segments),
                ChunkWriter(segments, out, offset),
            )
            safe = _in_segments(inputs, writer, information, fraction)
            if not safe.all():
                return int(stop + np.flatnonzero(~safe)[-1])
    return -1


def _last_step(
    block: Block, history: History, offset: int, information: Array, out: Smoothed
) -> None:
    row = offset + block.moves
    P, e, F, K = (
        to_batch(array[:, row], True)
        for array in (
            history.filtered_cov,
            history.innovations,
            history.innovation_cov,
            history.gain,
        )
    )
    C = to_batch(block.C[:, -1], True)
    # The step's own backward information does not depend on A, for which P stands in.
    information[:] = from_batch(_step_maps(P, C, None, (P, e, F, K), True).own)
    out.mean[:, row], out.cov[:, row] = history.filtered_mean[:, row], history.filtered_cov[:, row]


def _in_segments(
    inputs: BackwardInputs, writer: ChunkWriter, information: Array, fraction: float
) -> Mask:
    """Smooth the steps of the segments, and say which of them are accurate."""
    segments, (series, n, _) = inputs.segments, information.shape
    batch = BatchSmoother(inputs, writer, fraction)
    safe = np.empty((segments.length, segments.width), dtype=bool)

    def smooth_segments(Z: Array, start: int, stop: int) -> Array:
        batch.restart(Z)
        for steps in segments.chunks_back(start, stop):
            safe[steps.start : steps.stop] = batch.smooth(steps)
        return batch.information().copy()

    last = information.mT
    middle, at_middle = (
        _warm_start(inputs, last) if segments.per_series > 1 else (segments.length, last)
    )
    starts = smooth_segments(at_middle, 0, middle)
    if middle < segments.length:
        # The first halves are done, and each gives the information at the end of the segment before
        # it. Smooth the second halves from there. Each must arrive at its own warm start.
        arrivals = smooth_segments(np.concatenate([starts[series:], last]), middle, segments.length)
        # N is the covariance of r, so the two compare as a belief does.
        first, second = (Moments(Z[:, n], symmetrize(Z[:, :n])) for Z in (arrivals, at_middle))
        if not agree(first, second, PROBED_JOIN_RTOL).all():
            starts = smooth_segments(_by_scanning(inputs, last), 0, segments.length)
    information[:] = starts[:series].mT
    return np.asarray(safe.reshape(segments.length, -1, series).all(axis=2).T.ravel())


def _warm_start(inputs: BackwardInputs, last: Array) -> tuple[int, Array]:
    """A step of the segments, and the backward information there in each of them. `last` is that at
    the end of the last segment."""
    segments, n = inputs.segments, last.shape[-1]
    if segments.length >= SHORTEST_FORGETTING:
        # Start from zero, and go back until that guess is forgotten. An extra row holds a probe: an
        # error in the guess, in no special direction.
        batch, first = BatchBackwardPass(inputs, extra=1), np.zeros((segments.width, n + 2, n))
        ahead = segments.over_time(inputs.history.predicted_cov[:, 1:])[:, :, -1]
        first[:, n + 1] = np.cos(np.arange(n)) / units(ahead.reshape(n, n, -1)).T
        batch.restart(first)
        for steps in segments.chunks_back(0, segments.length):
            batch.run(steps)
            Z = to_batch(batch.information(), True)
            left = (np.abs(Z[n + 1]) / units(Z[:n])).max(axis=0)
            if left.max() <= WARM_START_RTOL:
                return steps.start, batch.information()[:, : n + 1]
            if is_hopeless(left, segments.length - steps.start, segments.length):
                break
    return segments.length, _by_scanning(inputs, last)


def _by_scanning(inputs: BackwardInputs, last: Array) -> Array:
    """The backward information about the end of each segment, from the maps across the segments."""
    segments, n = inputs.segments, last.shape[-1]
    batch = BatchBackwardPass(inputs, extra=n)
    batch.restart(np.tile(np.eye(2 * n + 1, n, -n - 1), (segments.width, 1, 1)))
    for steps in segments.chunks_back(0, segments.length):
        batch.run(steps)
    Z = batch.information().reshape(segments.per_series, segments.series, -1, n)[1:]
    across = InformationMap(Z[:, :, n + 1 :], Z[:, :, : n + 1].mT)
    known = InformationMap(np.zeros((1, segments.series, n, n)), last.mT[None])
    return suffix_scan(concatenate([across, known]), chain).own.reshape(-1, n, n + 1).mT


def information_maps(block: Block, history: History, offset: int) -> tuple[InformationMap, Array]:
    """Each step's map on the backward information, and its B, with time first and series second."""
    series, steps, _ = block.y.shape
    blas = block.A.shape[-1] >= BLAS_SIZE or series * steps < 4

    def flatten(array: Array, rows: int) -> Array:
        # A step that no transition follows passes nothing on.
        full = np.zeros((steps, series, *array.shape[2:]))
        full[:rows] = array[:, :rows].swapaxes(0, 1)
        return to_batch(full.reshape(steps * series, *array.shape[2:]), blas)

    results = (history.filtered_cov, history.innovations, history.innovation_cov, history.gain)
    flat = (flatten(array[:, offset:], steps) for array in results)
    GS = flatten(block.GS, block.moves) if block.GS.shape[1] else None
    step = _step_maps(flatten(block.A, block.moves), flatten(block.C, steps), GS, flat, blas)
    Phi, own, B = (from_batch(M).reshape(steps, series, *M.shape[:2]) for M in step)
    return InformationMap(Phi, own), B


def corrected(
    filtered: Moments, B: Array, information: Array, fraction: float
) -> tuple[Moments, Mask]:
    """The smoothed moments, given [N | r]; and where every variance is at least `fraction` of its
    terms."""
    N, r = information[..., :-1], information[..., -1]
    mean, cov = filtered.mean + matvec(B, r), symmetrize(filtered.cov - B @ N @ B.mT)
    terms = diagonal(filtered.cov) + matvec(B * B, diagonal(N))
    kept = (diagonal(cov) >= fraction * terms) & np.isfinite(mean)
    return Moments(mean, cov), np.asarray(kept.all(axis=-1))


def covariance_lag(
    block: Block, history: History, offset: int, lag: int, count: int, fraction: float
) -> tuple[Moments, Mask]:
    """The block's first `count` states, each given `lag` more steps or as many as there are."""
    with np.errstate(all="ignore"):
        maps, B = information_maps(block, history, offset)
        beyond = count + lag - len(B)
        nothing = InformationMap(*(np.zeros((beyond, *array.shape[1:])) for array in maps))
        ahead = sliding_scan(concatenate([take(maps, np.s_[1:]), nothing]), lag, chain)
        rows = np.s_[:, offset : offset + count]
        mean, cov = history.filtered_mean[rows], history.filtered_cov[rows]
        filtered = Moments(mean.swapaxes(0, 1), cov.swapaxes(0, 1))
        return corrected(filtered, B[:count], ahead.own, fraction)
