"""Room for large arrays.

The system clears memory at its first use, which takes longer than a compiled filter, and longest
in 4 kB pages. NumPy asks Linux for 2 MB pages, but only the whole ones inside an array can be had.
So arrays that are made together share one block, which starts and ends on such a page.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

# A 2 MB page and a cache line, in float64 numbers.
_PAGE, _CACHE_LINE = 1 << 18, 8


def empty_arrays(shapes: Sequence[tuple[int, ...]]) -> list[NDArray[np.float64]]:
    """Uninitialised C-ordered arrays. Any one of them keeps the memory of all."""
    sizes = [math.prod(shape) for shape in shapes]
    if sum(sizes) < _PAGE * 3 // 8:
        return [np.empty(shape) for shape in shapes]
    padded = [size + -size % _CACHE_LINE for size in sizes]
    block, start, arrays = _block(sum(padded) + -sum(padded) % _PAGE), 0, []
    for shape, size, room in zip(shapes, sizes, padded, strict=True):
        arrays.append(block[start : start + size].reshape(shape))
        start += room
    return arrays


def _block(size: int) -> NDArray[np.float64]:
    room = np.empty(size + _PAGE)
    block = room[-room.ctypes.data // 8 % _PAGE :][:size]
    # Each page is first touched here: in a virtual machine, a worker thread can wait milliseconds
    # for one.
    block[::_PAGE] = 0.0
    return block


def aligned(size: int) -> NDArray[np.float64]:
    """An uninitialised vector that starts on a cache line, if it is long enough to gain by it."""
    if size < 64 * _CACHE_LINE:
        return np.empty(size)
    room = np.empty(size + _CACHE_LINE)
    return room[-room.ctypes.data // 8 % _CACHE_LINE :][:size]


def copied(array: NDArray[np.float64]) -> NDArray[np.float64]:
    """A C-ordered float64 copy."""
    (out,) = empty_arrays([array.shape])
    out[...] = array
    return out
