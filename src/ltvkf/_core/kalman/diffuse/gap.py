"""The columns X that no measurement has involved yet.

Repeated transitions turn them all towards the dominant mode, and the other directions that they
span would be lost in rounding. While nothing is known of some numbers in δ, rotating them changes
no result. So they are rotated to keep X triangular, with each mode accurate in its own column.
"""

import numpy as np
import scipy

from ltvkf._core.kalman.beliefs import DEPENDENT, clean_product
from ltvkf._core.kalman.diffuse.columns import is_identity
from ltvkf._core.kalman.records import Block
from ltvkf._core.linalg.stacks import Array, Mask
from ltvkf._core.tolerances import TINY

# Between rotations, one mode may outgrow another by this factor, which costs three digits.
_MOST_SPREAD = 1e3
# Modes of equal size still drift together, as a level and its slope do, but only as a power of k.
_LONGEST_INTERVAL = 64


def rotation_steps(
    block: Block, step: int, columns: Array, terms: Array, before: Array
) -> list[int]:
    """The steps of a block before which δ should be rotated, given a pass without rotations.

    The block starts at `step`. `terms` are those of its rows, and `before` those of earlier ones.
    """
    n, q = columns.shape[2:]
    if q == 1:
        return []
    if not np.isnan(block.y[:, 0]).any():
        # Without gaps, the outputs reach whatever they can within n steps.
        reached = before + terms[:, : max(0, n - step)].sum(axis=1)
        if step + terms.shape[1] <= n or (reached == 0).sum(axis=1).max() < 2:
            return []
    waiting = np.logical_and.accumulate(terms[:, : block.moves] == 0, axis=1)
    waiting &= before[:, None] == 0
    gap = int((waiting.sum(axis=2) > 1).sum(axis=1).max())
    # Columns that share no state cannot be lost in each other.
    shared = ((columns[:, 1 : gap + 1] != 0) & waiting[:, :gap, None]).sum(axis=3) > 1
    states, due = shared.any(axis=(0, 1)), shared.any(axis=(0, 2))
    if not states.any() or is_identity(block.A[:, :gap]):
        return []
    states |= (columns[:, gap] * waiting[:, gap - 1, None]).any(axis=(0, 2))
    interval = _interval(block.A[:, :gap, states][..., states])
    return [k for k in range(interval - step % interval, gap + 1, interval) if due[k - 1]]


def _interval(transitions: Array) -> int:
    """How many of these transitions may pass between rotations."""
    sizes = np.log(np.abs(np.linalg.eigvals(transitions)) + TINY)
    spread = np.ptp(sizes, axis=-1).max()
    return int(np.clip(np.log(_MOST_SPREAD) / (spread + TINY**0.5), 1, _LONGEST_INTERVAL))


def make_triangular(columns: Array, unmeasured: Mask) -> Mask:
    """Rotate the unmeasured columns of one series at each step, of shape (steps, n, q), so that
    they end as triangles. Return which were rotated."""
    rotated, support = np.zeros_like(unmeasured), (columns[-1] != 0) & unmeasured
    if not np.isfinite(columns[-1]).all():
        return rotated
    # Independent groups stay apart, or the rounding of one would swamp another that is smaller.
    count, groups = scipy.sparse.csgraph.connected_components(support.T @ support)
    for group in np.arange(count)[:, None] == groups:
        if group.sum() > 1:
            last = columns[-1][:, group]
            # Sorting and pivoting keep small columns accurate (Cox and Higham, 1998).
            order = np.argsort(-np.abs(last).max(axis=0), kind="stable")
            rotation = scipy.linalg.qr(last.T[order], pivoting=True)[0][np.argsort(order)]
            columns[..., group] = clean_product(columns[..., group], rotation, DEPENDENT)
            rotated |= group
    return rotated
