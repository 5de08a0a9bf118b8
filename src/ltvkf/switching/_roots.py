"""All the states that fit a block: the noise level, fits to given paths, and a search for paths.

The *misfit* of a path of modes is the norm of its least-squares residual. Its *spare* samples are
the degrees of freedom of that residual.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ltvkf._core.linalg.stacks import Array, Indices, Mask, matvec
from ltvkf.switching._newton import polynomial_newton_step
from ltvkf.switching._system import FIT_ROUNDING, SampleBlock, norm

#: The largest mⁿ that is searched.
MAX_ROOTS = 4096
#: The most states that are followed side by side.
MAX_CANDIDATES = 16

# How much likelier one explanation must be than another, to rule the other out. A record has
# thousands of blocks, and few of them should lose the true state.
_LIKELIHOOD_RATIO = 1e4
# The most degrees of freedom that a learned noise level gets, since the level may drift.
_MOST_DOF = 12
# The weight, in samples, of the old level against a new block.
_OLD_LEVEL_DOF = 2
# A direction is weak where a block sees it less than this, relative to an average block.
_WEAK_DIRECTION = 0.2
# The innovation, in standard deviations, that moves a prediction along a weak direction.
_SIGNIFICANT_SIGMAS = 5.0
# Fits of one state to different paths differ by up to this many times the noise, and the rounding.
_SAME_STATE_SIGMAS, _SAME_STATE_FLOORS = 30, 1000
# A second point of a line of solutions is this many resolutions away, so as to count as distinct.
_EXAMPLE_DISTANCE = 100
# A sample below this fraction of the largest fits every mode about as well, so it is taken last.
_FAINT_SAMPLE = 0.05

_MAX_REASSIGNMENTS = 5
_SEED_NEWTON_STEPS = 3
_LEAST_BEAM_WIDTH = 128
_PATHS_RETURNED = 64
_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True)
class NoiseLevel:
    """An estimate of the standard deviation of the measurement noise."""

    std: float = 0.0
    #: Its degrees of freedom: 0 if it is unknown, inf if the user gave it.
    trust: float = 0.0

    @property
    def given(self) -> bool:
        """Whether the user stated it."""
        return self.trust == math.inf

    def largest_misfit(self, spare: int, floor: float) -> float:
        """The largest misfit that this noise explains, with `spare` degrees of freedom."""
        if not self.trust:
            return math.inf
        # A generous quantile of χ², widened for the uncertainty of the level itself.
        return float(
            self.std * math.sqrt(2 * spare + 25) * _LIKELIHOOD_RATIO ** (1 / self.trust) + floor
        )

    def largest_tie(self, best: float, spare: int, floor: float) -> float:
        """The largest misfit that the best one does not rule out, by their likelihood ratio."""
        if self.given:
            return math.hypot(best, self.std * math.sqrt(2 * math.log(_LIKELIHOOD_RATIO))) + floor
        if not spare + self.trust:
            return best + floor
        # With the variance integrated out, the likelihood is a power of the pooled misfit.
        pooled = math.hypot(best, self.std * math.sqrt(self.trust))
        margin = math.sqrt(_LIKELIHOOD_RATIO ** (2 / (spare + self.trust)) - 1)
        return math.hypot(best, pooled * margin) + floor

    def updated(self, misfit: float, spare: int) -> "NoiseLevel":
        """The level after one more block, with this misfit."""
        if self.given or not spare:
            return self
        old_dof = min(self.trust, _OLD_LEVEL_DOF)
        std = math.hypot(misfit, self.std * math.sqrt(old_dof)) / math.sqrt(spare + old_dof)
        # Blocks overlap, so each brings only one new sample.
        return NoiseLevel(std, min(max(self.trust + 1, spare), _MOST_DOF))

    def grown(self, growth: float) -> "NoiseLevel":
        """The level one step later, where the noise may be in proportion to a growing state."""
        return self if self.given else NoiseLevel(self.std * growth, self.trust)


#: The level after a block of zeros that only the zero state can give.
NOISELESS = NoiseLevel(0.0, _MOST_DOF)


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


def fit_paths(block: SampleBlock, paths: Indices) -> Fits:
    """Fit each row of `paths`, which has a mode for each sample of the block."""
    samples, _, n = block.rows.shape
    each = np.arange(samples)
    O, b = np.zeros((len(paths), max(samples, n), n)), np.zeros((len(paths), max(samples, n)))
    O[:, :samples], b[:, :samples] = block.rows[each, paths], block.targets[each, paths]
    U, gains, directions = np.linalg.svd(O, full_matrices=False)
    seen = gains > FIT_ROUNDING * gains[:, :1]
    components = matvec(U.mT, b) * seen
    spare = np.maximum(np.count_nonzero(block.nonzero) - seen.sum(axis=1), 0)
    return Fits(norm(b - matvec(U, components)), directions, gains, components, seen, spare)


def refine(block: SampleBlock, guesses: Array, metric: Array, std: float) -> tuple[Array, Fits]:
    """The states that fit best near each guess, and their fits.

    This is the Newton step (25) on (5) with each row cut down to its smallest factor. The other
    factors only weight the row, and do it badly under noise. A guess is kept along directions
    that the block barely sees, as in a gap, unless the samples contradict it: `metric` is what an
    average block sees, and `std` is the noise.
    """
    paths = block.nearest_paths(guesses)
    for _ in range(_MAX_REASSIGNMENTS):
        fits = fit_paths(block, paths)
        innovation = np.abs(fits.components - fits.gains * matvec(fits.directions, guesses))
        weak = fits.gains < _WEAK_DIRECTION * norm(fits.directions @ metric.T)
        states = fits.states(guesses, held=weak & (innovation <= _SIGNIFICANT_SIGMAS * std))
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
    gains = np.where(gains > FIT_ROUNDING * gains[0], gains, gains[0] or 1.0)
    metric: Array = gains[:, None] * directions
    return metric


def search_paths(block: SampleBlock, bound: float = np.inf) -> Indices:
    """The best paths, best first, one in each row. None has a misfit above `bound`.

    This beam search needs no guess of the state. Any n independent samples and their modes fix a
    state, so (5) has at most mⁿ isolated roots. The search takes one sample at a time and keeps
    more than mⁿ partial paths, those that fit best. On exact data the true path fits perfectly, and
    is never displaced by one that does not.
    """
    samples, m, n = block.rows.shape
    width = max(_LEAST_BEAM_WIDTH, 3 * m**n)
    equations = np.concatenate([block.rows, block.targets[..., None]], axis=-1)
    order = _informative_first(block)
    # For each path, along the last axis: the triangular factor of [O | y], and the misfit.
    factors, misfits = np.zeros((n, n + 1, 1)), np.zeros(1)
    survivors = []
    for i in order:
        factors = np.repeat(factors, m, axis=-1)
        left = _absorb(factors, np.tile(equations[i].T, len(misfits)))
        misfits = np.hypot(np.repeat(misfits, m), left)
        best = np.argsort(misfits, kind="stable")[: min(width, np.count_nonzero(misfits <= bound))]
        factors, misfits = factors[..., best], misfits[best]
        survivors.append(best)
    position = np.arange(min(len(misfits), _PATHS_RETURNED))
    paths = np.empty((len(position), samples), dtype=np.intp)
    for i, best in zip(order[::-1], survivors[::-1], strict=True):
        position, paths[:, i] = np.divmod(best[position], m)
    return paths


def _informative_first(block: SampleBlock) -> Indices:
    """An order that exposes wrong paths early: spread over time, with samples near zero last."""
    reach = norm(block.rows).max(axis=1)
    level = np.abs(block.targets).min(axis=1) / np.where(reach > 0, reach, np.inf)
    faint = level <= _FAINT_SAMPLE * level.max(initial=0.0)
    return np.lexsort((np.arange(len(level)) * _GOLDEN_RATIO % 1, faint))


def _absorb(factors: Array, equations: Array) -> Array:
    """Add one equation to each QR factor by Givens rotations, in place; return its residual."""
    negligible = FIT_ROUNDING * np.abs(equations[:-1]).max(axis=0)
    for j in range(len(factors)):
        top, bottom = factors[j, j:], equations[j:]
        # Rounding must not pass for a new direction, which could explain any sample.
        entry = np.where((top[0] == 0) & (np.abs(bottom[0]) <= negligible), 0.0, bottom[0])
        radius = np.hypot(top[0], entry)
        idle = radius == 0
        cos, sin = (top[0] + idle) / (radius + idle), entry / (radius + idle)
        top[:], bottom[:] = cos * top + sin * bottom, cos * bottom - sin * top
    left: Array = equations[-1]
    return left


@dataclass(frozen=True)
class Roots:
    """Distinct states that fit a block about equally well, best first."""

    states: Array
    #: The misfit and the spare samples of the best.
    misfit: float
    spare: int
    #: False where `states` are only examples from a continuum, or from too many to list.
    complete: bool


def resolution(std: float, block: SampleBlock) -> float:
    """The distance, in the average metric, within which two states count as one."""
    return _SAME_STATE_SIGMAS * std + _SAME_STATE_FLOORS * block.floor


def distinct(states: Array, metric: Array, within: float) -> list[int]:
    """The positions of the states that repeat no earlier one, up to MAX_CANDIDATES of them."""
    points, rest = states @ metric.T, np.arange(len(states))
    kept: list[int] = []
    while len(rest) and len(kept) < MAX_CANDIDATES:
        kept.append(int(rest[0]))
        rest = rest[norm(points[rest] - points[rest[0]]) > within]
    return kept


def _newton_iterates(block: SampleBlock, x: Array) -> Iterator[Array]:
    for _ in range(_SEED_NEWTON_STEPS):
        x = polynomial_newton_step(block, x)[0]
        if not np.isfinite(block.errors(x)).all():
            return
        yield x


def find_roots(
    block: SampleBlock, guesses: Array, level: NoiseLevel, metric: Array, bound: float = np.inf
) -> Roots:
    """Search the block, and try the guesses too. Misfits above `bound` are of no interest."""
    _, m, n = block.rows.shape
    seeds = list(guesses)
    if seeds:
        seeds += _newton_iterates(block, seeds[0])
    # Every path fits a run of zeros, and the search may drop the one that says the sensor is dead.
    constant = np.repeat(np.arange(m)[:, None], len(block.rows), axis=1)
    paths = np.vstack([block.nearest_paths(np.reshape(seeds, (-1, n))), constant])
    if m**n <= MAX_ROOTS:
        paths = np.vstack([paths, search_paths(block, bound)])
    fits = fit_paths(block, paths)
    order = np.argsort(fits.misfits, kind="stable")
    misfit, spare = float(fits.misfits[order[0]]), int(fits.spare[order[0]])
    tied = order[fits.misfits[order] <= level.largest_tie(misfit, spare, block.floor)]
    states = fits.states(guesses[0] if len(guesses) else np.zeros(n))[tied]
    within = resolution(level.updated(misfit, spare).std, block)
    kept = distinct(states, metric, within)

    # A path that leaves a direction unseen is fitted by a whole line. One more point stands for it.
    path, axis = np.nonzero(~fits.seen[tied])
    unseen = fits.directions[tied[path], axis]
    size = float(norm(metric @ states[0]))
    reach = max(size, _EXAMPLE_DISTANCE * within) if block.size else 1.0
    examples = states[path] + reach * unseen / norm(unseen @ metric.T)[:, None]
    states = np.vstack([states[kept], examples])
    kept = distinct(states, metric, within)
    return Roots(states[kept], misfit, spare, not len(path) and len(kept) < MAX_CANDIDATES)
