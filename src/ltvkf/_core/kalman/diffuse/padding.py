"""A finite variance for the diffuse numbers, beside their infinite one.

It changes no result, since κ + d and κ have the same limit. But it spares the filter that takes δ
as known three troubles. An exact measurement of δ would have no variance to divide by; a nearly
exact one would outweigh all other rows; and an unstable mode without noise would never be
corrected, so that its column would grow without bound.
"""

import numpy as np

from ltvkf._core.kalman.beliefs import is_well_conditioned
from ltvkf._core.kalman.diffuse.columns import is_identity
from ltvkf._core.kalman.records import Block, DiffusePart
from ltvkf._core.linalg.stacks import Array, diagonal, gram, matvec
from ltvkf._core.tolerances import PADDING_FRACTION


def is_plain_regression(block: Block) -> bool:
    """Whether A = I and every output has noise of its own. That needs no padding, and without
    process noise it is then plain least squares, which is the most accurate."""
    if not is_identity(block.A[:, : block.moves]):
        return False
    variances, m = diagonal(block.R), block.R.shape[-1]
    noise = _largest(variances) + matvec(_largest(block.C * block.C), _largest(diagonal(block.W)))
    uncorrelated = m == 1 or np.count_nonzero(block.R) == block.R.size // m
    return not np.count_nonzero(variances <= PADDING_FRACTION * noise[:, None]) and (
        uncorrelated or is_well_conditioned(block.R.reshape(-1, m, m), PADDING_FRACTION)
    )


def _largest(array: Array) -> Array:
    """Over time."""
    return array[:, 0] if array.shape[1] == 1 else array.max(axis=1, initial=0.0)


def added_deviations(block: Block, part: DiffusePart) -> Array:
    """The standard deviation to add to each diffuse number that this block may measure, or 0."""
    reach = _largest(np.abs(block.C))
    variances = diagonal(block.R)
    noise = variances[:, 0] if variances.shape[1] == 1 else np.median(variances, axis=1)
    n = reach.shape[-1]
    A, W = np.eye(n)[None], np.zeros((1, n))
    if block.moves:
        A, W = _largest(np.abs(block.A)), _largest(diagonal(block.W))
    ahead, disturbance = reach, matvec(reach * reach, W)
    for _ in range(n - 1):
        if np.count_nonzero(disturbance) == disturbance.size or not np.count_nonzero(W):
            break
        ahead = ahead @ A
        disturbance = np.where(disturbance > 0, disturbance, matvec(ahead * ahead, W))
    noise = noise + disturbance

    deviations = np.zeros(part.padded.shape)
    if np.count_nonzero(noise) < noise.size:
        # Nothing in the model gives a scale. Too large a one costs time; too small a one, digits.
        data = np.nan_to_num(block.y - block.shift) ** 2
        noise = np.where(noise > 0, noise, np.maximum(variances.max(axis=1), data.max(axis=1)))
        noise[noise == 0] = 1.0
    ahead, size, waiting = (
        reach / np.sqrt(PADDING_FRACTION * noise)[..., None],
        np.abs(part.columns),
        ~part.padded,
    )
    for _ in range(n):
        loading = (ahead @ size).max(axis=1)
        reached = waiting & (loading > 0)
        deviations[reached] = 1 / loading[reached]
        if not np.count_nonzero(waiting := waiting & ~reached):
            break
        ahead = ahead @ A
    return deviations


def padded(part: DiffusePart, deviations: Array) -> tuple[DiffusePart, Array]:
    """The diffuse part with these deviations taken out of δ, and a factor of what x̄ gains."""
    q = deviations.shape[-1]
    triangle, factor = part.information.triangle, deviations[:, None] * np.eye(q)
    rows = triangle[:, :q]
    if np.count_nonzero(weighted := rows[..., :q] @ factor):
        # δ has a finite variance by now, so at most half of that is taken: with D = deviations²,
        # (D⁻¹ + 2 UᵀU)⁻¹. What is left is known better, by the same estimate.
        stacked = np.concatenate([2**0.5 * weighted, np.broadcast_to(np.eye(q), factor.shape)], 1)
        factor = factor @ np.linalg.inv(np.linalg.qr(stacked, mode="r"))
        left = np.linalg.cholesky(np.eye(q) - gram(rows[..., :q] @ factor))
        rows = np.concatenate([np.linalg.solve(left, rows), triangle[:, q:]], axis=1)
        triangle = np.asarray(np.linalg.qr(rows, mode="r"))
    information = part.information._replace(triangle=triangle)
    new = part._replace(information=information, padded=part.padded | (deviations > 0))
    return new, part.columns @ factor
