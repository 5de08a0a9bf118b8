"""How a compiled kernel is launched: for which sizes, with what room, and on how many threads.

Many series are divided among the threads. One long series is split into segments, each with a warm
start. A segment's results count only if it began where the segment before it ended. Otherwise it is
computed again from there.

The times and sizes here only tune speed. They were fitted to timings on a desktop processor.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ltvkf._core.kalman.numba.ir.matrix import Size
from ltvkf._core.kalman.records import Block, Moments, over_steps
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.system.threads import run_all, split, thread_count

Span: TypeAlias = tuple[int, int]
Pair: TypeAlias = tuple[Array, Array]
# Compiling for exact sizes takes seconds. It is done for a dense record on which one pass of the
# general kernel would take `_LONG_RECORD`, or once passes have taken `_WORTH_SPECIALISING` in all.
_LONG_RECORD, _WORTH_SPECIALISING = 0.02, 5.0
# Beyond this size the shared routines are as fast.
_LARGEST_SPECIALISED = 12
# In seconds. A job below this does not repay even a look at its model.
_SMALL_JOB = 2e-4
_SHORTEST_WARM_START = 96
# Up to this many states, even a dense A is quicker in the kernels for sparse ones.
_MOST_ALWAYS_SPARSE = 6
_spent: dict[tuple[Any, ...], float] = {}


def sizes_for(kernel: str, seconds: float, *sizes: int) -> tuple[Size, ...]:
    """The sizes to give a kernel, for work that would take its general form about this long."""
    if max(sizes[:2]) > _LARGEST_SPECIALISED:
        return sizes
    key = (kernel, *sizes)
    spent = _spent.get(key, 0.0) + seconds
    _spent[key] = spent = max(spent, _WORTH_SPECIALISING) if seconds >= _LONG_RECORD else spent
    return tuple((0,) * size for size in sizes) if spent >= _WORTH_SPECIALISING else sizes


def plan(kernel: str, block: Block, seconds: float) -> tuple[tuple[Size, ...], bool | None, int]:
    """The sizes, the argument `structure`, and the number of threads for a pass over a block."""
    m, n = block.C.shape[2:]
    if seconds < _SMALL_JOB and (kernel, n, m) not in _spent:
        return (n, m), True, 1
    sizes = (n, m) if _has_structure(block) else sizes_for(kernel, seconds, n, m)
    general = sizes == (n, m)
    # Exact sizes take a third of the time. Splitting one series adds warm starts and comparisons.
    worth_sharing = seconds / (1 if general else 3) / (3 if len(block.y) == 1 else 1)
    return sizes, True if general else None, thread_count(worth_sharing)


def _has_structure(block: Block) -> bool:
    """Whether the general kernel will save enough of the work to leave little to gain."""
    m, n = block.C.shape[2:]
    constant = max(term.shape[1] for term in (block.A, block.C, block.W, block.R, block.GS)) == 1
    if constant and not np.isnan(block.y[:4, -64:]).any():  # Frequent gaps keep it from settling.
        return True
    nonzeros = np.count_nonzero(block.A[:1, -1:])
    return bool(m > 2 * n + 4 or nonzeros <= max(n * n / 4, n if n > 1 else 0))


def is_sparse(block: Block) -> bool:
    """Whether products are quicker by the nonzeros of A, to judge by its last step."""
    n = block.A.shape[-1]
    return bool(n <= _MOST_ALWAYS_SPARSE or 4 * np.count_nonzero(block.A[:1, -1:]) <= n * n)


def has_diagonal_noise(block: Block, start: int, stop: int) -> bool:
    """Whether each output's noise is independent of all other noise, over these steps."""
    R = over_steps(block.R, start, stop)
    if block.GS.shape[1] or R.shape[2] == 1:
        return not block.GS.shape[1]
    # One matrix is usually enough to say no.
    return all(np.count_nonzero(M) == np.count_nonzero(M.diagonal(0, 2, 3)) for M in (R[:1, :1], R))


def estimated_seconds(steps: int, size: int) -> float:
    """A rough time for the general covariance kernel, on a dense model."""
    return steps * (2e-7 + 8e-9 * size**2 + 1e-10 * size**3)


def new_arena(n: int, m: int = 0) -> Array:
    """Room for a kernel's matrices: a step has fewer than 48, none larger than n × n or m × m."""
    size = max(n, m)
    work = np.empty(48 * (size * size + 8) + 16)
    # Only rows that fill several cache lines gain from starting on one.
    work[0] = 8 + (-work.ctypes.data % 64 // 8 if size >= 16 else 0)
    return work


def new_padded_arena(n: int, m: int) -> Array:
    """Room for the matrices of `sparse_filter` or `sparse_smoother`."""
    return np.empty((16 * n + 6 * m + 64) * (n + 4) + m * (m + 4) + 256)


def own_discards(fields: tuple[Array, ...]) -> tuple[Array, ...]:
    """The results, with private arrays for the discarded ones, so that threads do not write to the
    same memory."""
    return tuple(np.empty(field.shape) if field.shape[:2] == (1, 1) else field for field in fields)


def copy_pair(pair: Pair) -> Pair:
    return pair[0].copy(), pair[1].copy()


def as_moments(state: Pair) -> Moments:
    return Moments(state[0][:, 0], state[1][:, 0])


def in_segments(
    segments: Sequence[Span],
    first: Pair,
    warm_up: Callable[[Span, Pair], bool],
    run: Callable[[Span, Pair], int | None],
    same: Callable[[Pair, Pair], bool],
) -> tuple[int | None, Pair]:
    """Run consecutive segments at once. Return the first step that failed, or None, and the state.

    `warm_up` turns a guess into the state at a segment's start, and `run` moves a state through the
    segment and returns any step that failed. Both work in place.
    """

    def attempt(index: int) -> tuple[Pair, Pair, int | None] | None:
        state = copy_pair(first)
        if index and not warm_up(segments[index], state):
            return None
        return copy_pair(state), state, run(segments[index], state)

    state = first
    for index, tried in enumerate(run_all(attempt, range(len(segments)))):
        if tried is not None and (not index or same(state, tried[0])):
            _, state, unsafe = tried
        else:
            unsafe = run(segments[index], state)
        if unsafe is not None:
            return unsafe, state
    return None, state


def split_series(start: int, stop: int, threads: int) -> tuple[list[Span], int]:
    """The segments of one series, and the number of steps in each warm start."""
    segments = split(start, stop, min(threads, (stop - start) // (4 * _SHORTEST_WARM_START)))
    return segments, max(_SHORTEST_WARM_START, (stop - start) // len(segments) // 24)
