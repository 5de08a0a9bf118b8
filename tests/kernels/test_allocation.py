"""Arrays that share a block never overlap, and the block goes when the last of them does."""

import tracemalloc

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ltvkf._core.system import allocation

MEGABYTE = 1 << 17


@given(st.lists(st.tuples(st.integers(0, 70_001), st.integers(1, 3)), min_size=1, max_size=5))
def test_each_array_keeps_its_own_numbers(shapes):
    arrays = allocation.empty_arrays(shapes)
    for number, array in enumerate(arrays):
        array[...] = number
    assert [array.shape for array in arrays] == shapes
    assert all(array.flags.c_contiguous for array in arrays)
    assert all((array == number).all() for number, array in enumerate(arrays))


def test_a_large_block_starts_on_a_huge_page():
    first, second = allocation.empty_arrays([(MEGABYTE + 1,), (10,)])
    assert first.ctypes.data % (1 << 21) == second.ctypes.data % 64 == 0


def test_nothing_is_kept_once_the_arrays_are_dropped():
    tracemalloc.start()
    try:
        allocation.copied(np.broadcast_to(1.0, 4 * MEGABYTE))
        current, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert current < 1e5 < 4e6 < peak
