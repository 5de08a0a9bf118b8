"""How a compiled kernel is launched: for which sizes, with what room, and on how many threads.

Series are simply shared out. One long series is cut in time: each later part starts early, from
a wrong belief that a stable filter forgets. It is accepted only if it then starts where the part
before it ended, and is otherwise done again from there.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ltvkf._kernels.compiled.matrix import Size
from ltvkf._kernels.layout import Moments
from ltvkf._kernels.linalg import Array
from ltvkf._kernels.threads import run_all, split

Span: TypeAlias = tuple[int, int]
Pair: TypeAlias = tuple[Array, Array]
# A job gets kernels for its exact sizes if the general ones would take this many seconds.
_WORTH_SPECIALISING = 5e-3
_LARGEST_SPECIALISED = 64
_SHORTEST_RUN_IN = 96
#: How closely a part must start where the one before it ended, in standard deviations.
TOLERANCE = 1e-13
_specialised: set[tuple[Any, ...]] = set()


def sizes_for(kernel: str, seconds: float, *sizes: int) -> tuple[Size, ...]:
    if seconds >= _WORTH_SPECIALISING and max(sizes[:2]) <= _LARGEST_SPECIALISED:
        _specialised.add((kernel, *sizes))
    return tuple((0,) * size for size in sizes) if (kernel, *sizes) in _specialised else sizes


def estimated_seconds(steps: int, size: int) -> float:
    """A rough time for the general covariance kernel; a specialised one takes a fifth."""
    return steps * (2e-7 + 1e-9 * size**3)


def new_arena(size: int) -> Array:
    """Room for a kernel's matrices: a step has fewer than 48, none larger than size × size."""
    work = np.empty(48 * (size * size + 8) + 16)
    # Only rows that fill a cache line gain from starting on one.
    work[0] = 8 + (-work.ctypes.data % 64 // 8 if size >= 8 else 0)
    return work


def own_discards(fields: tuple[Array, ...]) -> tuple[Array, ...]:
    """The results, with room of the thread's own for those that are discarded."""
    return tuple(np.empty(field.shape) if field.shape[:2] == (1, 1) else field for field in fields)


def copy_pair(pair: Pair) -> Pair:
    return pair[0].copy(), pair[1].copy()


def as_moments(state: Pair) -> Moments:
    return Moments(state[0][:, 0], state[1][:, 0])


def in_parts(
    parts: Sequence[Span],
    first: Pair,
    run_in: Callable[[Span, Pair], bool],
    run: Callable[[Span, Pair], int | None],
    same: Callable[[Pair, Pair], bool],
) -> tuple[int | None, Pair]:
    """Run consecutive parts at once. `run` moves a state in place, and returns any unsafe step."""

    def attempt(index: int) -> tuple[Pair, Pair, int | None] | None:
        state = copy_pair(first)
        if index and not run_in(parts[index], state):
            return None
        return copy_pair(state), state, run(parts[index], state)

    state = first
    for index, tried in enumerate(run_all(attempt, range(len(parts)))):
        if tried is not None and (not index or same(state, tried[0])):
            _, state, unsafe = tried
        else:
            unsafe = run(parts[index], state)
        if unsafe is not None:
            return unsafe, state
    return None, state


def time_parts(start: int, stop: int, threads: int) -> tuple[list[Span], int]:
    """The parts of one series, and for how many steps each runs in."""
    parts = split(start, stop, min(threads, (stop - start) // (4 * _SHORTEST_RUN_IN)))
    return parts, max(_SHORTEST_RUN_IN, (stop - start) // len(parts) // 24)
