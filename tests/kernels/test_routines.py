"""The shared routines, at every size of tile that can be left at an edge."""

import itertools

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from ltvkf._core.kalman.numba.ir import vector
from ltvkf._core.kalman.numba.ir.jit import kernel
from ltvkf._core.kalman.numba.ir.matrix import piece, scratch
from ltvkf._core.kalman.numba.launch import new_arena
from ltvkf._core.kalman.numba.parts import sparse
from ltvkf._core.kalman.numba.parts.algebra import is_definite, symmetrize, whiten

SIZES = [*range(1, 19), 37]
PRODUCT, SPARSE, GRAM, TRANSPOSE, SYMMETRIZE, DEFINITE, WHITEN = range(7)


@kernel
def _apply(job, shapes, result, left, right, work):
    out, arena = piece(result, 0, shapes[0], shapes[1]), piece(work, 0, 1, 1)
    a, b = piece(left, 0, shapes[2], shapes[3]), piece(right, 0, shapes[4], shapes[5])
    if job == PRODUCT:
        vector.subtract_product(out, out, a, b)
    elif job == SPARSE:
        nonzeros = scratch(arena, a.rows, 2 * a.cols + 1)
        sparse.compress(nonzeros, a)
        vector.multiply_sparse(out, nonzeros, b)
    elif job == GRAM:
        vector.add_symmetric(out, out, a.T, b)
    elif job == TRANSPOSE:
        vector.transpose(out, a)
    elif job == SYMMETRIZE:
        symmetrize(out, out, arena)
    elif job == DEFINITE:
        out[0, 0] = is_definite(a, b, arena)
    else:
        whiten(out, a, b, arena)


def apply(job, out, a, b):
    """What lies after an operand is NaN, and what lies after the result must not change."""
    result, left, right = (np.append(M, np.full(16, np.nan)) for M in (out, a, b))
    result[out.size :] = 7
    _apply(job, (*out.shape, *a.shape, *b.shape), result, left, right, new_arena(40))
    assert (result[out.size :] == 7).all()
    return result[: out.size].reshape(out.shape)


def test_products_and_transposes():
    rng = np.random.default_rng(0)
    for rows, cols, inner in itertools.product([*range(1, 10), 21], SIZES, [1, 5]):
        base, a, b = (rng.normal(size=s) for s in ((rows, cols), (rows, inner), (inner, cols)))
        assert_allclose(apply(PRODUCT, base, a, b), base - a @ b, atol=1e-14)
        a *= rng.random(a.shape) < 0.4
        assert_allclose(apply(SPARSE, base, a, b), a @ b, atol=1e-14)
        assert_array_equal(apply(TRANSPOSE, base.T, base, b), base.T)


def test_symmetric_results():
    rng = np.random.default_rng(0)
    for n in SIZES:
        M, U = rng.normal(size=(n, n)), rng.normal(size=(3, n))
        assert_array_equal(apply(SYMMETRIZE, M, U, U), (M + M.T) / 2)
        found = apply(GRAM, M + M.T, U, U)
        assert_allclose(found, M + M.T + U.T @ U, atol=1e-14)
        assert_array_equal(found, found.T)


def test_definiteness_changes_at_the_smallest_eigenvalue_and_allows_rows_of_zeros():
    rng = np.random.default_rng(0)
    for n in SIZES[1:]:
        root, kept = rng.normal(size=(n, 2 * n)), np.arange(n) != rng.integers(n)
        M = root @ root.T * kept * kept[:, None]
        smallest = np.linalg.eigvalsh(M)[1] * kept[None]
        for share, expected in [(1 - 1e-9, True), (1 + 1e-9, False), (np.nan, False)]:
            assert apply(DEFINITE, np.zeros((1, 1)), M, share * smallest).item() == expected


def test_whitening_leaves_out_missing_outputs():
    rng = np.random.default_rng(0)
    for m, missing in itertools.product(SIZES, [0, 0.4, 1]):
        root, seen = rng.normal(size=(m, 2 * m)), rng.random(m) >= missing
        S, expected, part = root @ root.T, np.zeros((m, m)), np.ix_(seen, seen)
        expected[part] = np.linalg.inv(np.linalg.cholesky(S[part]))
        found = apply(WHITEN, S, S, np.where(seen, 0, np.nan)[None])
        assert_allclose(found, expected, atol=1e-12)
