"""Fixed-lag smoothing in covariance form, by a sliding product of the future's evidence."""

import numpy as np

from ltvkf._core.kalman.numpy.covariance_smoother import Evidence, chain, lane_step
from ltvkf._core.kalman.records import Block, History, Moments
from ltvkf._core.linalg.batch_last import BLAS_SIZE, from_lanes, to_lanes
from ltvkf._core.linalg.stacks import Array, Mask, diagonal, matvec, symmetrize
from ltvkf._core.scan.scans import concatenate, sliding_scan, take


def evidence_of(block: Block, history: History, offset: int) -> tuple[Evidence, Array]:
    """Each step's map on the evidence, and its B, with time first and series second."""
    series, steps, _ = block.y.shape
    blas = block.A.shape[-1] >= BLAS_SIZE or series * steps < 4

    def flatten(array: Array, rows: int) -> Array:
        # A step that no transition follows passes nothing on.
        full = np.zeros((steps, series, *array.shape[2:]))
        full[:rows] = array[:, :rows].swapaxes(0, 1)
        return to_lanes(full.reshape(steps * series, *array.shape[2:]), blas)

    results = (history.filtered_cov, history.innovations, history.innovation_cov, history.gain)
    P, e, S, K = (flatten(array[:, offset:], steps) for array in results)
    X = flatten(block.X, block.moves) if block.X.shape[1] else None
    step = lane_step(flatten(block.A, block.moves), flatten(block.C, steps), X, P, e, S, K, blas)
    Phi, own, B = (from_lanes(M).reshape(steps, series, *M.shape[:2]) for M in step)
    return Evidence(Phi, own), B


def corrected(filtered: Moments, B: Array, evidence: Array, share: float) -> tuple[Moments, Mask]:
    """The moments given the evidence [N | r], and where no variance fell below `share` of its
    terms."""
    N, r = evidence[..., :-1], evidence[..., -1]
    mean, cov = filtered.mean + matvec(B, r), symmetrize(filtered.cov - B @ N @ B.mT)
    terms = diagonal(filtered.cov) + matvec(B * B, diagonal(N))
    kept = (diagonal(cov) >= share * terms) & np.isfinite(mean)
    return Moments(mean, cov), np.asarray(kept.all(axis=-1))


def covariance_lag(
    block: Block, history: History, offset: int, lag: int, count: int, share: float
) -> tuple[Moments, Mask]:
    """The block's first `count` states, each given `lag` more steps or as many as there are."""
    with np.errstate(all="ignore"):
        maps, B = evidence_of(block, history, offset)
        beyond = count + lag - len(B)
        nothing = Evidence(*(np.zeros((beyond, *array.shape[1:])) for array in maps))
        ahead = sliding_scan(concatenate([take(maps, np.s_[1:]), nothing]), lag, chain)
        rows = np.s_[:, offset : offset + count]
        mean, cov = history.filtered_mean[rows], history.filtered_cov[rows]
        filtered = Moments(mean.swapaxes(0, 1), cov.swapaxes(0, 1))
        return corrected(filtered, B[:count], ahead.own, share)
