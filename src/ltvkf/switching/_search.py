"""A search for the paths of modes that fit a block, which needs no guess of the state.

Any n independent samples and their modes fix a state, so (5) has at most mⁿ isolated roots. The
search takes one sample at a time and keeps more than mⁿ partial paths, those that fit best. On
exact data the true path fits perfectly, and is never displaced by one that does not.
"""

import numpy as np

from ltvkf._core.linalg.stacks import Array, Indices
from ltvkf.switching._system import ROUNDING, Block, norm

#: The largest mⁿ that is searched.
MAX_ROOTS = 4096
_MIN_WIDTH = 128
_RETURNED = 64
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def search_paths(block: Block, bound: float = np.inf) -> Indices:
    """The best paths, best first, one in each row. None has a misfit above `bound`."""
    samples, m, n = block.rows.shape
    width = max(_MIN_WIDTH, 3 * m**n)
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
    position = np.arange(min(len(misfits), _RETURNED))
    paths = np.empty((len(position), samples), dtype=np.intp)
    for i, best in zip(order[::-1], survivors[::-1], strict=True):
        position, paths[:, i] = np.divmod(best[position], m)
    return paths


def _informative_first(block: Block) -> Indices:
    """An order that exposes wrong paths early: spread over time, with samples near zero last."""
    reach = norm(block.rows).max(axis=1)
    level = np.abs(block.targets).min(axis=1) / np.where(reach > 0, reach, np.inf)
    faint = level <= 0.05 * level.max(initial=0.0)
    return np.lexsort((np.arange(len(level)) * _GOLDEN_RATIO % 1, faint))


def _absorb(factors: Array, equations: Array) -> Array:
    """Rotate one equation into each factor, in place, and return what it fails by."""
    negligible = ROUNDING * np.abs(equations[:-1]).max(axis=0)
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
