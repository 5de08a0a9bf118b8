"""Blocks of memory are used again, but never while anything refers to them."""

import collections
import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ltvkf
from ltvkf._kernels import allocation
from ltvkf._kernels.threads import run_all
from support.problems import random_problem
from support.variants import every_engine

MEGABYTE = 1 << 17
HOLDERS = [
    lambda array: array,
    lambda array: array[5:9].reshape(2, 2).T[0],
    lambda array: np.broadcast_to(array[:1], (3, 3)),
    lambda array: np.ma.array(array[:4]),
    lambda array: np.lib.stride_tricks.as_strided(array, (2,), (16,)),
    lambda array: memoryview(array[7:9]),
]


@pytest.fixture
def spare(monkeypatch):
    monkeypatch.delenv("LTVKF_SPARE_MB", raising=False)
    monkeypatch.setattr(allocation, "_spare", collections.deque())
    return allocation._spare


@given(
    st.lists(st.tuples(st.integers(0, 3), st.integers(1, 3), st.sampled_from(HOLDERS)), max_size=12)
)
def test_whatever_is_held_keeps_its_numbers(turns):
    held = {}
    for number, (place, megabytes, hold) in enumerate(turns):
        first, second = allocation.empty_arrays([(megabytes * MEGABYTE,), (10,)])
        first[:], second[:] = number, -1
        held[place] = number, hold(first)
        del first, second
        assert all((np.asarray(kept) == value).all() for value, kept in held.values())


def test_threads_never_get_the_same_block():
    def work(number):
        for _ in range(50):
            (array,) = allocation.empty_arrays([(MEGABYTE,)])
            array[:] = number
            assert (array == number).all()

    run_all(work, range(4))


def test_a_dropped_block_is_used_again(spare):
    address = allocation.copied(np.ones(MEGABYTE)).ctypes.data
    assert len(spare) == 1
    assert allocation.copied(np.ones(MEGABYTE)).ctypes.data == address


@pytest.mark.parametrize("limit", [0, 5, 9])
def test_no_more_is_kept_than_the_limit(spare, monkeypatch, limit):
    monkeypatch.setenv("LTVKF_SPARE_MB", str(limit))
    for megabytes in (2, 4, 20, 6):
        allocation.empty_arrays([(megabytes * MEGABYTE,)])
    assert [len(block) // MEGABYTE for block in spare] == {0: [], 5: [4], 9: [6]}[limit]


def test_tracing_sees_every_block_come_and_go(spare):
    allocation.empty_arrays([(4 * MEGABYTE,)])
    tracemalloc.start()
    try:
        allocation.empty_arrays([(4 * MEGABYTE,)])
        current, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert current < 1e5 < 4e6 < peak


@every_engine
def test_results_owe_nothing_to_what_a_block_held_before(spare, engine):
    problem = random_problem(0, 3, 2, 12_000, gain=0.5)
    first = pickle.dumps(problem.run(ltvkf.smooth, engine=engine))
    assert spare
    for block in spare:
        block[:] = np.nan
    assert pickle.dumps(problem.run(ltvkf.smooth, engine=engine)) == first
