"""Rounding that adds up in a mean, and the change of origin that removes it.

Each step rounds a mean to its spacing. A state that is forgotten slowly keeps those errors for as
long as it remembers anything, which matters if it is also many standard deviations from zero.
"""

from typing import NamedTuple

import numpy as np

from ltvkf._core.kalman.records import Block, Moments, Root, over_steps
from ltvkf._core.linalg.stacks import Array, Mask, diagonal, frozen
from ltvkf._core.tolerances import EPS, EXACT_STATE_SPACING, FEWEST_ROUNDINGS, MEAN_ROUNDING_LIMIT

# The model is judged by at most this many of its steps, which bounds the cost of a check.
_SAMPLED_STEPS = 64


def spacings(mean: Array, variances: Array) -> Array:
    """The spacing of each mean in standard deviations, or 0 where the state is exactly known."""
    spread, spacing = np.sqrt(np.abs(variances)), EPS * np.abs(mean)
    return spacing / np.where(spacing < EXACT_STATE_SPACING * spread, spread, np.inf)


def may_add_up(belief: Moments | Root, steps: int) -> bool:
    """A quick test of whether any rounding could matter, even if all were remembered."""
    if isinstance(belief, Moments):
        variances = belief.cov.diagonal(0, -2, -1)
    else:
        variances = np.vecdot(belief.factor, belief.factor)
    spread, spacing = np.sqrt(abs(variances)), EPS * abs(belief[0])
    return True in (spacing * (steps / MEAN_ROUNDING_LIMIT) > spread) & (
        spacing < EXACT_STATE_SPACING * spread
    )


class RoundingMemory(NamedTuple):
    """How long each state keeps its rounding errors, with axes of series, sample and state."""

    #: See `spacings`.
    spacing: Array
    #: For about how many steps an error stays.
    steps: Array
    #: Whether the transition rounds too. It can do so the same way at every step.
    biased: Mask
    #: Whether the variance is on its way to zero, as in a stable state without noise.
    fading: Mask

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, block: Block, mean: Array, cov: Array, elapsed: int) -> "RoundingMemory":
        """From beliefs with axes of series and sample, after at most `elapsed` steps."""
        A, C, W, R, drift = (_sample(M) for M in (block.A, block.C, block.W, block.R, block.drift))
        variances, n = diagonal(cov), cov.shape[-1]
        # A state forgets at the rate at which steps renew its variance, or outputs reduce it.
        grown = (A[:, -1:] @ cov * A[:, -1:]).sum(axis=-1) - variances
        rate = (diagonal(W).mean(axis=1, keepdims=True) + np.fmax(grown, 0.0)) / variances
        shared = C[:, None] @ cov[:, :, None]
        outputs = (shared * C[:, None]).sum(axis=-1) + diagonal(R)[:, None]
        explained = np.nan_to_num((shared / np.sqrt(outputs)[..., None]) ** 2).mean(axis=2)
        observed = 1 - np.isnan(block.y).mean(axis=1)
        rate = np.fmax(rate, (explained * observed[:, None, :, None]).max(axis=2) / variances)
        decay = 1 - _persistence(A[:, -1])[:, None]
        steps = 1 / np.fmax(np.fmax(rate, decay), 1 / elapsed)
        biased = ((np.eye(n) != A).any(axis=(1, 3)) | drift.any(axis=1))[:, None]
        return cls(spacings(mean, variances), steps, biased, decay > np.fmax(rate, 1 / elapsed))

    def could_matter(self) -> bool:
        """Whether the worst case is past the tolerance."""
        return bool(
            (
                (self.steps >= FEWEST_ROUNDINGS) & (self.spacing * self.steps > MEAN_ROUNDING_LIMIT)
            ).any()
        )

    def spoiled_states(self, elapsed: int, steps_per_rounding: int) -> Mask:
        """The states whose likely error, from the last `elapsed` steps, is past the tolerance."""
        count = np.minimum(self.steps, elapsed) / steps_per_rounding
        biased = self.biased & (steps_per_rounding == 1)
        error = self.spacing * np.where(biased, count / 4, np.sqrt(count))
        return np.asarray(
            ((count >= FEWEST_ROUNDINGS) & (error > MEAN_ROUNDING_LIMIT) & ~self.fading).any(
                axis=(0, 1)
            )
        )


def _sample(array: Array) -> Array:
    count = array.shape[1]
    return (
        array
        if count <= _SAMPLED_STEPS
        else array[:, np.linspace(0, count - 1, _SAMPLED_STEPS, dtype=int)]
    )


def _persistence(A: Array) -> Array:
    """How much of itself each state keeps per step: the largest |Aᵏ[i, i]| to the power 1 / k."""
    power, best = A, np.abs(diagonal(A))
    for count in range(2, min(A.shape[-1], _SAMPLED_STEPS) + 1):
        power = power @ A
        best = np.fmax(best, np.abs(diagonal(power)) ** (1 / count))
    return np.asarray(best)


@np.errstate(all="ignore")
def recentred(block: Block, path: Array) -> Block:
    """The block for x − path, where `path` has a row for each step and one after the last
    transition.

    The new drift and measurements are small differences of large numbers, so they are computed in
    twice the precision.
    """
    moves, length = block.moves, block.y.shape[1]
    A, drift = (over_steps(M, 0, moves) for M in (block.A, block.drift))
    y = -_residual(block.C, path[:, :length], block.shift, block.y)
    drift = _residual(A, path[:, :moves], drift, path[:, 1:])
    y = np.where(np.isnan(block.y), np.nan, np.fmin(y, np.inf))  # An overflow is not a gap.
    shift = np.zeros((1, 1, y.shape[2]))
    return block._replace(y=frozen(y), drift=frozen(drift), shift=frozen(shift))


def _residual(M: Array, x: Array, plus: Array, minus: Array) -> Array:
    """M x + plus − minus, rounded once (Ogita, Rump and Oishi, 2005)."""
    total, error = _two_sum(plus, -minus)
    for j in np.flatnonzero(M.any(axis=(0, 1, 2))):
        a, b = M[..., j], x[..., j, None]
        (a1, a2), (b1, b2), product = _halves(a), _halves(b), a * b
        total, lost = _two_sum(total, product)
        error += lost + (((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2)
    return np.ascontiguousarray(total + error)


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    total = a + b
    shifted = total - a
    return total, (a - (total - shifted)) + (b - shifted)


def _halves(a: Array) -> tuple[Array, Array]:
    """The leading 26 bits and the rest, whose products are exact to 1e-31 of the whole."""
    high = (a.view(np.int64) & -(1 << 27)).view(np.float64)
    return high, a - high


def moved(belief: Moments | Root, by: Array) -> Moments | Root:
    """The belief about x + `by`."""
    return type(belief)(belief[0] + by, *belief[1:])
