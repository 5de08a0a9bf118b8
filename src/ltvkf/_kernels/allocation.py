"""Room for large arrays.

The system clears memory at its first use, which takes longer than a compiled filter, and longest
in 4 kB pages. NumPy asks Linux for 2 MB pages, but only the whole ones inside an array can be had.
So arrays that are made together share one block, which starts and ends on such a page. Once
nothing refers to a block, it waits for the next job of its size.
"""

import collections
import contextlib
import math
import os
import tracemalloc
import weakref
from collections.abc import Sequence

import numpy as np

from ltvkf._kernels.linalg import Array

# In float64 numbers.
_PAGE, _CACHE_LINE = 1 << 18, 8
_SPARE_MEGABYTES = 256
# Oldest first. Blocks return from any thread and at any moment, even while this one is inside a
# function below, where a lock would deadlock. Each operation on a deque is atomic.
_spare: collections.deque[Array] = collections.deque()


def empty_arrays(shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Uninitialised C-ordered arrays. Any one of them keeps the memory of all."""
    sizes = [math.prod(shape) for shape in shapes]
    if sum(sizes) < _PAGE * 3 // 8:
        return [np.empty(shape) for shape in shapes]
    padded = [size + -size % _CACHE_LINE for size in sizes]
    block, start, arrays = _borrow(sum(padded) + -sum(padded) % _PAGE), 0, []
    for shape, size, room in zip(shapes, sizes, padded, strict=True):
        arrays.append(block[start : start + size].reshape(shape))
        start += room
    return arrays


def _borrow(size: int) -> Array:
    block = _take_spare(size)
    if block is None:
        room = np.empty(size + _PAGE)
        block = room[-room.ctypes.data // 8 % _PAGE :][:size]
        # This thread takes the pages. In a virtual machine, another can wait milliseconds for each.
        block[::_PAGE] = 0.0
    # Views keep alive the last array in their chain of bases. The memoryview makes that this one.
    loan = np.frombuffer(block.data)
    weakref.finalize(loan, _give_back, block).atexit = False
    return loan


def _spare_limit() -> int:
    """The most bytes to keep. None are while memory is traced, so that it shows what jobs need."""
    setting = os.environ.get("LTVKF_SPARE_MB", "")
    megabytes = int(setting) if setting.isdecimal() else _SPARE_MEGABYTES
    return 0 if tracemalloc.is_tracing() else megabytes << 20


def _take_spare(size: int) -> Array | None:
    _trim(_spare_limit())
    with contextlib.suppress(IndexError):
        for _ in range(len(_spare)):
            if len(block := _spare.popleft()) == size:
                return block
            _spare.append(block)
    return None


def _give_back(block: Array) -> None:
    if block.nbytes <= (limit := _spare_limit()):
        _spare.append(block)
    _trim(limit)


def _trim(limit: int) -> None:
    with contextlib.suppress(IndexError):
        while sum(block.nbytes for block in _spare.copy()) > limit:
            _spare.popleft()


def aligned(size: int) -> Array:
    """An uninitialised vector that starts on a cache line, if it is long enough to gain by it."""
    if size < 64 * _CACHE_LINE:
        return np.empty(size)
    room = np.empty(size + _CACHE_LINE)
    return room[-room.ctypes.data // 8 % _CACHE_LINE :][:size]


def copied(array: Array) -> Array:
    """A C-ordered float64 copy."""
    (out,) = empty_arrays([array.shape])
    out[...] = array
    return out
