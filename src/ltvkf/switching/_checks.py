"""Assumption 1, pathwise observability and nondegeneracy.

All three rest on one fact: the modes of different steps are chosen independently. So a path on
which a condition fails exists exactly when each step, taken alone, offers a mode that suits.
"""

import bisect

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_array, read_count
from ltvkf._core.linalg.stacks import frozen
from ltvkf.errors import InputError
from ltvkf.switching._arguments import read_state
from ltvkf.switching._index_sets import annulled, check_budget
from ltvkf.switching._paths import PathCheck, Paths
from ltvkf.switching._system import norm


def check_assumption(
    A: ArrayLike, sensors: ArrayLike, block: int, *, tolerance: float = 1e-10
) -> PathCheck:
    """Check Assumption 1, under which every nonzero state is a nondegenerate root of (5).

    Let O(θ) have the rows C(θ[i]) Aⁱ. For all paths θ and θ′ that differ at every step, and every
    set I of steps: if the rows I of O(θ) − O(θ′) have rank below n, the other rows of O(θ) must
    have rank n. With a single sensor, the condition is that O has rank n.

    Parameters
    ----------
    A : (n, n)
    sensors : (m, n)
    block : int
        The length N of the paths.
    tolerance : float
        A row counts as annulling a vector when the cosine between them is at most this, in
        balanced units. So a system within this distance of failing is said to fail.

    Returns
    -------
    PathCheck
        With the offending paths, the maximal index set and a degenerate state, where it fails.

    Raises
    ------
    LimitError
        If the block is above 64, or the work, which grows exponentially with n, is above 2e8
        operations. That allows 6 states with 3 sensors at the shortest block that can hold.

    Examples
    --------
    >>> A = [[0.8, -0.6], [0.6, 0.8]]
    >>> [check_assumption(A, [[1, 0], [0.3, 1]], block).holds for block in (2, 3)]
    [False, True]
    """
    return Paths(A, sensors, tolerance).assumption(read_count("block", block))


def smallest_block(
    A: ArrayLike, sensors: ArrayLike, *, max_block: int = 32, tolerance: float = 1e-10
) -> int | None:
    """The shortest block for which Assumption 1 holds, or None if none up to `max_block` does.

    It then holds for every longer block. With two or more sensors the answer is at least 2n − 1,
    and is that for almost every system. No block serves a dead or repeated sensor. Whether some
    block of any length exists is not known to be decidable, hence `max_block`. The other
    arguments are those of `check_assumption`.

    Raises
    ------
    LimitError
        If a block that must be checked is beyond the budget of `check_assumption`.

    Examples
    --------
    >>> smallest_block([[0.8, -0.6], [0.6, 0.8]], [[1, 0], [0.3, 1]])
    3
    >>> print(smallest_block([[0, -1], [1, 0]], [[1, 0], [0, 1]]))
    None
    """
    paths, longest = Paths(A, sensors, tolerance), read_count("max_block", max_block)
    n = paths.n
    if not paths.sensors.any(axis=1).all() or len(np.unique(paths.sensors, axis=0)) < paths.m:
        return None
    # Any n − 1 rows have rank below n, on either side of the implication.
    block: int = 2 * n - 1 if paths.m > 1 else n
    check_budget(min(block, longest), n, paths.m, paths.pair_count)
    if block > longest:
        return None
    # What one row does not see in n steps it never sees, by the Cayley–Hamilton theorem.
    rows = np.concatenate([paths.sensor_rows(n), paths.difference_rows(n)], axis=1)
    if np.linalg.svdvals(rows.swapaxes(0, 1))[:, -1].min() <= paths.tolerance:
        return None
    failed, advice = block - 1, ""
    while not paths.assumption(block, advice):
        if block == longest:
            return None
        advice = f" No block up to {block} will do; max_block={block} stops there."
        failed, block = block, min(longest, block + max(1, block // 4))
    between = range(failed + 1, block)
    return failed + 1 + bisect.bisect(between, False, key=lambda N: paths.assumption(N).holds)


def check_observability(
    A: ArrayLike, sensors: ArrayLike, block: int, *, tolerance: float = 1e-10
) -> PathCheck:
    """Check pathwise observability: the rows C(θ[i]) Aⁱ have rank n on every path θ of a block.

    This is what an observer needs that is told the modes, and Assumption 1 implies it. The
    arguments and the budget are those of `check_assumption`.

    Examples
    --------
    >>> check_observability([[0, -1], [1, 0]], [[1, 0], [0, 1]], 4).path in [(0, 1) * 2, (1, 0) * 2]
    True
    """
    paths, block = Paths(A, sensors, tolerance), read_count("block", block)
    check_budget(block, paths.n, paths.m)
    rows = paths.sensor_rows(block)
    direction = paths.unseen_direction(rows)
    if direction is None:
        return PathCheck(True, f"Every path of {block} steps determines the state.")
    path = np.abs(rows @ direction).argmin(axis=1).tolist()
    reason = f"The path {path} does not determine the state."
    return PathCheck(False, reason, tuple(path), direction=paths.in_users_units(direction))


def check_nondegeneracy(
    A: ArrayLike,
    sensors: ArrayLike,
    x: ArrayLike,
    block: int,
    *,
    path: ArrayLike | None = None,
    tolerance: float = 1e-10,
) -> PathCheck:
    """Check that x is a nondegenerate root of (5): the Jacobian (13) there has rank n.

    The check covers every path of `block` steps from the state x, or only `path`, a sequence of
    `block` modes. The other arguments and the budget are those of `check_assumption`. A single
    path has no budget.

    Examples
    --------
    >>> A, sensors = [[0.8, -0.6], [0.6, 0.8]], [[1, 0], [0, 1]]
    >>> check_nondegeneracy(A, sensors, [1, 2], 2).holds
    True
    >>> check_nondegeneracy(A, sensors, [1, 1], 2).index_set  # both sensors read 1 at step 0
    (0,)
    """
    paths, block = Paths(A, sensors, tolerance), read_count("block", block)
    state = read_state("x", x, paths.n)
    modes = None if path is None else _read_path(path, block, paths.m)
    if modes is None:
        check_budget(block, paths.n, paths.m)
    unit = state / (np.abs(state).max() or 1.0) * paths.units
    agree = annulled(paths.difference_rows(block), unit / (norm(unit) or 1.0), paths.tolerance)
    # Row i of (13) vanishes where the sensor that spoke reads the same as another.
    shadowed = np.zeros((block, paths.m), dtype=bool)
    step, pair = np.nonzero(agree)
    shadowed[step[:, None], paths.pairs()[pair]] = True
    rows = np.where(shadowed[..., None], 0.0, paths.sensor_rows(block))
    if modes is None:
        direction = paths.unseen_direction(rows)
    else:
        chosen = np.vstack([rows[np.arange(block), modes], np.zeros((paths.n, paths.n))])
        weakest = np.linalg.svd(chosen, full_matrices=False).Vh[-1]
        direction = weakest if annulled(chosen, weakest, paths.tolerance).all() else None
    if direction is None:
        where = f"every path of {block} steps" if modes is None else "this path"
        return PathCheck(True, f"The state is a nondegenerate root on {where}.")
    modes = modes or np.abs(rows @ direction).argmin(axis=1).tolist()
    steps = np.flatnonzero(shadowed[np.arange(block), modes]).tolist()
    return PathCheck(
        False,
        f"On the path {modes}, the state makes two sensors agree at the steps {steps}, and the "
        "other steps do not determine the state.",
        tuple(modes),
        index_set=tuple(steps),
        state=frozen(state),
        direction=paths.in_users_units(direction),
    )


def _read_path(path: object, block: int, m: int) -> list[int]:
    modes = read_array("path", path)
    if modes.shape != (block,) or not np.isin(modes, np.arange(m)).all():
        raise InputError(
            f"path must be {block} whole numbers from 0 to {m - 1}, but is {path!r:.60}."
        )
    return [int(mode) for mode in modes]
