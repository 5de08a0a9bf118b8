from functools import reduce
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ltvkf._core.scan.scans import prefix_scan, product, sliding_scan, suffix_scan
from support.problems import seeds


class Matrices(NamedTuple):
    M: np.ndarray


def multiply(first, second):
    # Exact, and not commutative, so that any slip in order or index shows.
    return Matrices(second.M @ first.M % 1009)


def in_turn(matrices):
    return reduce(lambda total, M: M @ total % 1009, matrices)


@given(seeds, st.integers(1, 70))
def test_product_prefixes_and_suffixes(seed, length):
    M = np.random.default_rng(seed).integers(0, 1009, size=(length, 2, 2))
    M.setflags(write=False)
    assert np.array_equal(product(Matrices(M), multiply).M, [in_turn(M)])
    prefixes = [in_turn(M[: k + 1]) for k in range(length)]
    assert np.array_equal(prefix_scan(Matrices(M), multiply).M, prefixes)
    suffixes = [in_turn(M[k:]) for k in range(length)]
    assert np.array_equal(suffix_scan(Matrices(M), multiply).M, suffixes)


@pytest.mark.parametrize("length", [1, 2, 15, 16, 47, 48])
def test_every_sliding_window(length):
    M = np.random.default_rng(length).integers(0, 1009, size=(length, 3, 2, 2))
    M.setflags(write=False)
    for width in range(1, length + 1):
        expected = [in_turn(M[k : k + width]) for k in range(length - width + 1)]
        assert np.array_equal(sliding_scan(Matrices(M), width, multiply).M, expected)


@pytest.mark.parametrize("width", [2, 7, 13, 14, 15, 100, 1000])
def test_sliding_work_does_not_grow_with_the_width(width):
    products = []

    def counting(first, second):
        products.append(first.M.size)
        return Matrices(first.M + second.M)

    sums = sliding_scan(Matrices(np.ones(10_000)), width, counting)
    assert (width == sums.M).all()
    assert sum(products) <= 5 * 10_000
