"""All the states that fit a block."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ltvkf._core.linalg.stacks import Array
from ltvkf.switching._fits import fit_paths
from ltvkf.switching._noise import NoiseLevel
from ltvkf.switching._polynomial import daa_newton_step
from ltvkf.switching._search import MAX_ROOTS, search_paths
from ltvkf.switching._system import Block, norm

#: The most states that are followed side by side.
MAX_CANDIDATES = 16
_NEWTON_STEPS = 3


@dataclass(frozen=True)
class Roots:
    """Distinct states that fit a block about equally well, best first."""

    states: Array
    #: Those of the best.
    misfit: float
    spare: int
    #: False where `states` are only examples from a continuum, or from too many to list.
    complete: bool


def resolution(std: float, block: Block) -> float:
    """The distance, in the average metric, within which two states count as one."""
    return 30 * std + 1000 * block.floor


def distinct(states: Array, metric: Array, within: float) -> list[int]:
    """The positions of the states that repeat no earlier one, up to MAX_CANDIDATES of them."""
    points, rest = states @ metric.T, np.arange(len(states))
    kept: list[int] = []
    while len(rest) and len(kept) < MAX_CANDIDATES:
        kept.append(int(rest[0]))
        rest = rest[norm(points[rest] - points[rest[0]]) > within]
    return kept


def _newton_iterates(block: Block, x: Array) -> Iterator[Array]:
    for _ in range(_NEWTON_STEPS):
        x = daa_newton_step(block, x)[0]
        if not np.isfinite(block.errors(x)).all():
            return
        yield x


def find_roots(
    block: Block, guesses: Array, level: NoiseLevel, metric: Array, bound: float = np.inf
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
    reach = max(float(norm(metric @ states[0])), 100 * within) if block.size else 1.0
    examples = states[path] + reach * unseen / norm(unseen @ metric.T)[:, None]
    states = np.vstack([states[kept], examples])
    kept = distinct(states, metric, within)
    return Roots(states[kept], misfit, spare, not len(path) and len(kept) < MAX_CANDIDATES)
