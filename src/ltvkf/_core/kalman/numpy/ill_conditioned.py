"""Which steps the backward pass of the gradient cannot take in float64."""

import numpy as np

from ltvkf._core.kalman.numpy.adjoint import padded_rows
from ltvkf._core.kalman.records import Block, History, over_steps
from ltvkf._core.linalg.batch_last import from_batch, to_batch, whiten
from ltvkf._core.linalg.stacks import Array, Mask, diagonal, matvec
from ltvkf._core.scan.maps import AffineMap, compose_backward
from ltvkf._core.scan.scans import suffix_scan
from ltvkf._core.tolerances import MOST_CANCELLATION


def safe_whitener(F: Array, seen: Mask, terms: Array) -> tuple[Array, Mask]:
    """L⁻¹ for the observed part of each F = L Lᵀ, and where it kept its digits. Elsewhere it is 0.

    `terms` is the size of what was summed to make the diagonal of F.
    """
    m = F.shape[-1]
    if m == 1:
        with np.errstate(all="ignore"):
            inverse = np.where(seen, 1 / F[..., 0], 0.0)
            safe = (
                ((terms * inverse < MOST_CANCELLATION) | ~seen)
                & (inverse >= 0)
                & (inverse < np.inf)
            )
        return np.sqrt(np.where(safe, inverse, 0.0))[..., None], safe[..., 0]
    batch = whiten(to_batch(F.reshape(-1, m, m), False), seen.reshape(-1, m).T, False)
    whitener = from_batch(batch).reshape(F.shape)
    safe = np.asarray(
        (np.where(seen, terms * diagonal(whitener) ** 2, 0.0) < MOST_CANCELLATION).all(axis=-1)
    )
    safe &= np.isfinite(whitener).all(axis=(-2, -1))
    return np.ascontiguousarray(np.where(safe[..., None, None], whitener, 0.0)), safe


def history_whitener(block: Block, history: History) -> tuple[Array, Mask]:
    """`safe_whitener` for a finished filter, over as many steps as the history has."""
    C, R = (over_steps(array, 0, history.nis.shape[1]) for array in (block.C, block.R))
    terms = matvec(C * C, diagonal(history.predicted_cov)) + diagonal(R)
    return safe_whitener(history.innovation_cov, ~np.isnan(history.innovations), terms)


def ill_conditioned_ranges(block: Block, history: History, suspects: int) -> list[tuple[int, int]]:
    """The runs of ill-conditioned steps, given that none is past the first `suspects` steps.

    A step is ill-conditioned if a state is diffuse, if the innovation covariance is nearly
    singular, or if a variance is huge beside the information N that the following steps hold. Most
    steps that need the square-root filter, such as those with exact sensors, are none of these.
    """
    if not suspects:
        return []
    _, length, n = history.predicted_mean.shape
    stop = min(length, suspects + 2 * n + 4)
    A, C = (padded_rows(array, 0, stop) for array in (block.A, block.C))
    variances = diagonal(history.predicted_cov[:, :stop])
    diffuse = np.isinf(variances).any(axis=-1)
    whitener, safe = history_whitener(block, History(*(field[:, :stop] for field in history)))
    white_C = whitener @ C
    correction = A @ history.gain[:, :stop] @ C
    if block.GS.shape[1]:
        correction += padded_rows(block.GS, 0, stop) @ whitener.mT @ white_C
    maps = AffineMap((A - correction).swapaxes(0, 1), (white_C.mT @ white_C).swapaxes(0, 1))
    information = diagonal(suffix_scan(maps, compose_backward).W).swapaxes(0, 1)
    reached = matvec(A * A + correction * correction, variances)
    safe[:, :-1] &= (information[:, 1:] * reached[:, :-1]).sum(axis=-1) < MOST_CANCELLATION
    ill_conditioned = np.asarray((diffuse | ~safe).any(axis=0))
    # A run starts one step early, from a covariance that float64 still holds.
    ill_conditioned[:-1] |= ill_conditioned[1:].copy()
    edges = np.flatnonzero(np.diff(ill_conditioned, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
