"""The sets of steps at which one nonzero vector can hide from a choice of rows.

Each step offers several rows, and a vector *hides* at a step if it annuls one of them. The rows
that it annuls have rank below n, so n − 1 of them, from different steps, span the rest. Trying
every such choice finds every maximal set, without listing the mᴺ paths.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ltvkf._core.linalg.stacks import Array, Mask
from ltvkf.errors import LimitError
from ltvkf.switching._system import advance_rows, norm

#: A set of steps is the bits of one integer.
MAX_BLOCK = 64
#: The largest `work` that one check may take.
BUDGET = 200_000_000
_CHUNK_ENTRIES = 1 << 20


@dataclass(frozen=True)
class HidingSets:
    """Sets of steps, as bits, each with a unit vector that hides at those steps."""

    bits: NDArray[np.uint64]
    vectors: Array


def work(steps: int, choices: int, n: int) -> int:
    """Roughly the multiplications that `hiding_sets` needs, with `choices` rows at each step."""
    picked = min(n - 1, steps)
    return int(math.comb(steps, picked) * choices**picked * (steps * choices + n * n) * n)


def check_budget(block: int, n: int, *choices: int, advice: str = "") -> None:
    """Refuse a check that is too large, before it starts."""
    if block > MAX_BLOCK:
        raise LimitError(f"block is {block}, but the limit of this check is {MAX_BLOCK}.{advice}")
    needed = sum(work(block, count, n) for count in choices)
    if needed > BUDGET:
        raise LimitError(
            f"Checking a block of {block} with {n} states needs about "
            f"10^{math.log10(needed):.1f} operations, but the budget is {BUDGET:.0e}.{advice}"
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


def hiding_sets(rows: Array, tolerance: float) -> HidingSets:
    """Sets of steps at which a vector hides from `rows`. Every maximal one is among them."""
    steps, choices, n = rows.shape
    if not steps or not choices:
        return HidingSets(np.zeros(1, np.uint64), np.eye(n)[:1])
    powers = np.uint64(1) << np.arange(steps, dtype=np.uint64)
    found = []
    for vectors in _null_vectors(rows):
        hidden = annulled(rows, vectors, tolerance).any(axis=-1)
        bits, first = np.unique(hidden @ powers, return_index=True)
        found.append((bits, vectors[first]))
    all_bits, all_vectors = map(np.concatenate, zip(*found, strict=True))
    bits, first = np.unique(all_bits, return_index=True)
    return HidingSets(bits, all_vectors[first])


def _null_vectors(rows: Array) -> Iterator[Array]:
    steps, choices, n = rows.shape
    picked = min(n - 1, steps)
    if not picked:
        yield np.ones((1, 1))
        return
    subsets = np.array(list(itertools.combinations(range(steps), picked)))
    shape = (len(subsets), *[choices] * picked) if choices > 1 else (len(subsets),)
    chunk = max(1, _CHUNK_ENTRIES // (steps * choices + n * n))
    for start in range(0, math.prod(shape), chunk):
        subset, *modes = np.unravel_index(
            np.arange(start, min(start + chunk, math.prod(shape))), shape
        )
        chosen = rows[subsets[subset], np.stack(modes, axis=-1) if modes else 0]
        yield np.linalg.qr(chosen.mT, mode="complete").Q[..., -1]


def covering_pair(first: HidingSets, second: HidingSets, steps: int) -> tuple[Array, Array] | None:
    """A vector from each family, such that one or the other hides at every step."""
    every_step = np.uint64(2**steps - 1)
    sizes = np.bitwise_count(first.bits).astype(int)
    # Largest first: then the set that is returned is maximal, and the rest are soon too small.
    smallest = steps - int(np.bitwise_count(second.bits).max())
    for i in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes >= smallest)]:
        covers = (first.bits[i] | second.bits) == every_step
        if covers.any():
            return first.vectors[i], second.vectors[covers.argmax()]
    return None
