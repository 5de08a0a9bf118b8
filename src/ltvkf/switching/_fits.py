"""Least-squares states for given paths of modes."""

from dataclasses import dataclass

import numpy as np

from ltvkf._core.linalg.stacks import Array, Indices, Mask, matvec
from ltvkf.switching._system import ROUNDING, Block, norm

#: A direction is weak where a block sees it less than this, relative to an average block.
_WEAK = 0.2
#: The evidence, in standard deviations, that moves a prediction along a weak direction.
_SIGNIFICANT = 5.0
_MAX_REASSIGNMENTS = 5


@dataclass(frozen=True)
class Fits:
    """The singular value decomposition of O(θ) in (14), for each of several paths θ."""

    #: The distance from the samples to the closest outputs of the path.
    misfits: Array
    #: Right singular vectors, one in each row.
    directions: Array
    gains: Array
    #: The samples' components along the left singular vectors.
    components: Array
    seen: Mask
    #: How many samples are left over to judge the fit by.
    spare: Indices

    def states(self, origins: Array, held: Mask | bool = False) -> Array:
        """The best states. Along directions that are unseen or `held` they equal `origins`."""
        moved = self.seen & ~np.asarray(held)
        kept = matvec(self.directions, origins)
        coordinates = np.divide(self.components, self.gains, out=kept, where=moved)
        return matvec(self.directions.mT, coordinates)


def fit_paths(block: Block, paths: Indices) -> Fits:
    """Fit each row of `paths`, which has a mode for each sample of the block."""
    samples, _, n = block.rows.shape
    each = np.arange(samples)
    O, b = np.zeros((len(paths), max(samples, n), n)), np.zeros((len(paths), max(samples, n)))
    O[:, :samples], b[:, :samples] = block.rows[each, paths], block.targets[each, paths]
    U, gains, directions = np.linalg.svd(O, full_matrices=False)
    seen = gains > ROUNDING * gains[:, :1]
    components = matvec(U.mT, b) * seen
    spare = np.maximum(np.count_nonzero(block.nonzero) - seen.sum(axis=1), 0)
    return Fits(norm(b - matvec(U, components)), directions, gains, components, seen, spare)


def refine(block: Block, guesses: Array, metric: Array, std: float) -> tuple[Array, Fits]:
    """The states that fit best near each guess, and their fits.

    This is the Newton step (25) on (5) with each row cut down to its smallest factor. The other
    factors only weight the row, and do it badly under noise. A guess is kept along directions
    that the block barely sees, as in a gap, unless the samples contradict it: `metric` is what an
    average block sees, and `std` is the noise.
    """
    paths = block.nearest_paths(guesses)
    for _ in range(_MAX_REASSIGNMENTS):
        fits = fit_paths(block, paths)
        surprise = np.abs(fits.components - fits.gains * matvec(fits.directions, guesses))
        weak = fits.gains < _WEAK * norm(fits.directions @ metric.T)
        states = fits.states(guesses, held=weak & (surprise <= _SIGNIFICANT * std))
        previous, paths = paths, block.nearest_paths(states)
        if np.array_equal(previous, paths):
            break
    return states, fits


def average_metric(rows: Array) -> Array:
    """M such that ‖M x‖ is the root mean square, over paths, of the length of the outputs from x.

    Directions that no sensor sees count as the best seen, so that ‖M x‖ is a norm.
    """
    _, m, n = rows.shape
    stack = np.vstack([rows.reshape(-1, n) / np.sqrt(m), np.zeros((n, n))])
    _, gains, directions = np.linalg.svd(stack, full_matrices=False)
    gains = np.where(gains > ROUNDING * gains[0], gains, gains[0] or 1.0)
    metric: Array = gains[:, None] * directions
    return metric
