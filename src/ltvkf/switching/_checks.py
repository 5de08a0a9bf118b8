"""Assumption 1, pathwise observability and nondegeneracy.

All three rest on one fact: the modes of different steps are chosen independently. So a path on
which a condition fails exists exactly when each step, taken alone, offers a mode that suits.

Each step offers several rows. The *null set* of a nonzero vector is the steps at which it is
orthogonal to one of them. Those rows have rank below n, so n − 1 of them, from different steps,
span the rest. Trying every such choice finds every maximal null set, without listing the mᴺ paths.
"""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ltvkf._core.inputs.arrays import read_array, read_count, read_number
from ltvkf._core.linalg.stacks import Array, Indices, Mask, frozen
from ltvkf._core.report import Judged, Reasons
from ltvkf.errors import InputError, LimitError
from ltvkf.switching._system import (
    CANCELLED_ENTRY,
    advance_rows,
    balance,
    norm,
    read_state,
    read_system,
)

#: A set of steps is the bits of one integer.
_LONGEST_CHECKED_BLOCK = 64
#: The largest `work` that one check may take.
_CHECK_BUDGET = 200_000_000
_NULL_VECTOR_CHUNK = 1 << 20


@dataclass(frozen=True, repr=False, eq=False)
class PathCheck(Judged):
    """The answer of a check over paths of modes, true or false as `holds` is.

    Attributes
    ----------
    holds : bool
    reasons : tuple of str
        The verdict in words.
    path : tuple of int, or None
        A path on which the condition fails. Modes count from 0.
    other_path : tuple of int, or None
        For Assumption 1, a path that differs from `path` at every step.
    index_set : tuple of int, or None
        The steps at which the sensor of `path` reads the same from `state` as another sensor.
    state : (n,) or None
        A degenerate root of the measurement map on `path`.
    direction : (n,) or None
        A direction of the state that `path` does not see at any step outside `index_set`.
    """

    holds: bool
    reason: str
    path: tuple[int, ...] | None = None
    other_path: tuple[int, ...] | None = None
    index_set: tuple[int, ...] | None = None
    state: Array | None = None
    direction: Array | None = None

    reasons = Reasons("reason")

    def __repr__(self) -> str:
        return f"PathCheck(holds={self.holds}, reasons={self.reasons!r})"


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
    return PathRows(A, sensors, tolerance).assumption(read_count("block", block))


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
    paths, longest = PathRows(A, sensors, tolerance), read_count("max_block", max_block)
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
    paths, block = PathRows(A, sensors, tolerance), read_count("block", block)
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
    paths, block = PathRows(A, sensors, tolerance), read_count("block", block)
    state = read_state("x", x, paths.n)
    modes = None if path is None else _read_path(path, block, paths.m)
    if modes is None:
        check_budget(block, paths.n, paths.m)
    unit = state / (np.abs(state).max() or 1.0) * paths.units
    agree = annulled(paths.difference_rows(block), unit / (norm(unit) or 1.0), paths.tolerance)
    # Row i of (13) vanishes where the sensor that spoke reads the same as another.
    ambiguous = np.zeros((block, paths.m), dtype=bool)
    step, pair = np.nonzero(agree)
    ambiguous[step[:, None], paths.pairs()[pair]] = True
    rows = np.where(ambiguous[..., None], 0.0, paths.sensor_rows(block))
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
    steps = np.flatnonzero(ambiguous[np.arange(block), modes]).tolist()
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


class PathRows:
    """The rows from which the paper's O(θ) of (14) and P(θ, θ′) of (15) are drawn."""

    def __init__(self, A: object, sensors: object, tolerance: object) -> None:
        self.A, self.sensors, self.units = balance(*read_system(A, sensors))
        self.tolerance = read_number("tolerance", tolerance, 0, 1)
        self.m, self.n = self.sensors.shape
        self.pair_count = self.m * (self.m - 1) // 2

    def sensor_rows(self, steps: int) -> Array:
        return unit_rows(self.sensors, self.A, steps)

    def pairs(self) -> Indices:
        return np.transpose(np.triu_indices(self.m, 1))

    def difference_rows(self, steps: int) -> Array:
        one, other = self.sensors[self.pairs().T]
        equal = np.abs(one - other) <= CANCELLED_ENTRY * np.abs(one)
        differences = np.where(equal, 0.0, one - other)
        return unit_rows(differences, self.A, steps)

    def in_users_units(self, vector: Array) -> Array:
        vector = vector / self.units
        return frozen(vector / norm(vector))

    def assumption(self, block: int, advice: str = "") -> PathCheck:
        check_budget(block, self.n, self.m, self.pair_count, advice=advice)
        differences, rows = self.difference_rows(block), self.sensor_rows(block)
        vectors = covering_pair(
            null_sets(differences, self.tolerance), null_sets(rows, self.tolerance), block
        )
        if vectors is None:
            return PathCheck(True, f"Assumption 1 holds for a block of {block}.")
        state, direction = vectors
        path = np.abs(rows @ direction).argmin(axis=1)
        other = (path + 1) % self.m
        agree = annulled(differences, state, self.tolerance)
        steps = np.flatnonzero(agree.any(axis=1))
        for i in steps:
            path[i], other[i] = self.pairs()[agree[i].argmax()]
        return PathCheck(
            False,
            f"On the path {path.tolist()}, a nonzero state makes two sensors agree at the steps "
            f"{steps.tolist()}, and the other steps do not determine the state.",
            tuple(path.tolist()),
            tuple(other.tolist()) if self.m > 1 else None,
            tuple(steps.tolist()),
            self.in_users_units(state),
            self.in_users_units(direction),
        )

    def unseen_direction(self, rows: Array) -> Array | None:
        """A vector whose null set is every step."""
        sets = null_sets(rows, self.tolerance)
        return sets.vectors[-1] if int(sets.bits[-1]) == 2 ** len(rows) - 1 else None


@dataclass(frozen=True)
class NullSets:
    """Null sets, as bits, each with its unit vector."""

    bits: NDArray[np.uint64]
    vectors: Array


def work(steps: int, choices: int, n: int) -> int:
    """Roughly the multiplications that `null_sets` needs, with `choices` rows at each step."""
    picked = min(n - 1, steps)
    return int(math.comb(steps, picked) * choices**picked * (steps * choices + n * n) * n)


def check_budget(block: int, n: int, *choices: int, advice: str = "") -> None:
    """Refuse a check that is too large, before it starts."""
    if block > _LONGEST_CHECKED_BLOCK:
        raise LimitError(
            f"block is {block}, but the limit of this check is {_LONGEST_CHECKED_BLOCK}.{advice}"
        )
    needed = sum(work(block, count, n) for count in choices)
    if needed > _CHECK_BUDGET:
        raise LimitError(
            f"Checking a block of {block} with {n} states needs about "
            f"10^{math.log10(needed):.1f} operations, but the budget is "
            f"{_CHECK_BUDGET:.0e}.{advice}"
        )


def unit_rows(rows: Array, A: Array, steps: int) -> Array:
    """The directions of rows @ Aⁱ for i < steps, with shape (steps, rows, n). Zeros stay zero."""
    A = A / (np.abs(A).max() or 1.0)
    stack = np.zeros((steps, *rows.shape))
    for i in range(steps):
        lengths = norm(rows)[:, None]
        np.divide(rows, lengths, out=stack[i], where=lengths > 0)
        rows = advance_rows(stack[i], A)
    return stack


def annulled(rows: Array, vectors: Array, tolerance: float) -> Mask:
    """Which of the unit rows each unit vector annuls, with shape (..., steps, rows)."""
    return np.abs(np.tensordot(vectors, rows, axes=(-1, -1))) <= tolerance


def null_sets(rows: Array, tolerance: float) -> NullSets:
    """Null sets of `rows`. Every maximal one is among them."""
    steps, choices, n = rows.shape
    if not steps or not choices:
        return NullSets(np.zeros(1, np.uint64), np.eye(n)[:1])
    powers = np.uint64(1) << np.arange(steps, dtype=np.uint64)
    found = []
    for vectors in _null_vectors(rows):
        hidden = annulled(rows, vectors, tolerance).any(axis=-1)
        bits, first = np.unique(hidden @ powers, return_index=True)
        found.append((bits, vectors[first]))
    all_bits, all_vectors = map(np.concatenate, zip(*found, strict=True))
    bits, first = np.unique(all_bits, return_index=True)
    return NullSets(bits, all_vectors[first])


def _null_vectors(rows: Array) -> Iterator[Array]:
    steps, choices, n = rows.shape
    picked = min(n - 1, steps)
    if not picked:
        yield np.ones((1, 1))
        return
    subsets = np.array(list(itertools.combinations(range(steps), picked)))
    shape = (len(subsets), *[choices] * picked) if choices > 1 else (len(subsets),)
    chunk = max(1, _NULL_VECTOR_CHUNK // (steps * choices + n * n))
    for start in range(0, math.prod(shape), chunk):
        subset, *modes = np.unravel_index(
            np.arange(start, min(start + chunk, math.prod(shape))), shape
        )
        chosen = rows[subsets[subset], np.stack(modes, axis=-1) if modes else 0]
        yield np.linalg.qr(chosen.mT, mode="complete").Q[..., -1]


def covering_pair(first: NullSets, second: NullSets, steps: int) -> tuple[Array, Array] | None:
    """A vector from each family, whose two null sets cover every step."""
    every_step = np.uint64(2**steps - 1)
    sizes = np.bitwise_count(first.bits).astype(int)
    # Largest first: then the set that is returned is maximal, and the rest are soon too small.
    smallest = steps - int(np.bitwise_count(second.bits).max())
    for i in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes >= smallest)]:
        covers = (first.bits[i] | second.bits) == every_step
        if covers.any():
            return first.vectors[i], second.vectors[covers.argmax()]
    return None
