"""The backward pass of the square-root form, compiled. See `numpy.sqrt_smoother` for the method.

It goes step by step instead of scanning. Factors are transposed, with one source in each row.
"""

import math
from typing import Any

from ltvkf._core.kalman.numba.ir.jit import kernel, part
from ltvkf._core.kalman.numba.ir.matrix import Matrix, piece, row, scratch, view
from ltvkf._core.kalman.numba.ir.vector import add_product, copy, multiply, subtract_product
from ltvkf._core.kalman.numba.launch import new_arena
from ltvkf._core.kalman.numba.parts.algebra import clear_cancelled, magnitudes, symmetrize
from ltvkf._core.kalman.numpy.sqrt_smoother import BackwardConditional
from ltvkf._core.kalman.records import Smoothed
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.tolerances import CANCELLATION_RTOL


def sqrt_smoother(conditionals: Array, stop: int, end: BackwardConditional, out: Smoothed) -> None:
    """As `numpy.sqrt_smoother.sqrt_smoother`."""
    last = end.b[..., 0].swapaxes(0, 1).copy(), end.Z.swapaxes(0, 1).mT.copy()
    _smooth_factors(conditionals, stop, last, tuple(out), new_arena(conditionals.shape[2]))


@part
def _clean_product(out: Matrix, a: Matrix, b: Matrix, arena: Matrix) -> None:
    """As `beliefs.clean_product`."""
    used = arena[0, 0]
    sizes_a, sizes_b = scratch(arena, a.rows, a.cols), scratch(arena, b.rows, b.cols)
    terms = scratch(arena, out.rows, out.cols)
    magnitudes(sizes_a, a)
    magnitudes(sizes_b, b)
    multiply(out, a, b)
    multiply(terms, sizes_a, sizes_b)
    clear_cancelled(out, terms, CANCELLATION_RTOL)
    arena[0, 0] = used


@part
def _triangularize(Z: Matrix, arena: Matrix) -> None:
    """Householder's QR factorisation in place. Taking the largest entry of each column as its
    pivot keeps small sources accurate (Powell and Reid, 1969)."""
    n, room, moved = Z.cols, scratch(arena, 1, Z.rows), scratch(arena, 1, Z.cols)
    for j in range(n):
        rest, best = piece(Z, j * n, Z.rows - j, n), 0
        for i in range(rest.rows):
            best = i if abs(rest[i, j]) > abs(rest[best, j]) else best
        if rest[best, j] == 0.0:
            continue
        for t in range(j, n):
            rest[0, t], rest[best, t] = rest[best, t], rest[0, t]
        v, squares = piece(room, 0, 1, rest.rows), 0.0
        for i in range(rest.rows):
            v[0, i] = rest[i, j] / rest[0, j]
            squares += v[0, i] * v[0, i]
        length = math.sqrt(squares)
        v[0, 0] += length
        multiply(moved, v, rest)
        for t in range(n):
            moved[0, t] /= length * v[0, 0]
        subtract_product(rest, rest, v.T, moved)
        for i in range(1, rest.rows):
            rest[i, j] = 0.0


@kernel
def _smooth_factors(conditionals: Array, stop: int, last: Any, out: Any, work: Array) -> None:
    (means, covs, cross_covs), (last_centers, last_factors) = out, last
    rows, n, arena = conditionals.shape[2], conditionals.shape[3] // 2, piece(work, 0, 1, 1)
    sources, own = rows - 2, rows - 2 - n
    # A step's rows for x and for ξ: the offset, the loadings on the next ξ, and the own sources.
    x, xi = scratch(arena, rows - 1, n), scratch(arena, rows - 1, n)
    Tx, Txi = piece(x, n, n, n), piece(xi, n, n, n)
    # Factors of the smoothed x and ξ on common sources, and a square one of ξ.
    Zx, Zxi, square = (
        scratch(arena, sources, n),
        scratch(arena, sources, n),
        scratch(arena, sources, n),
    )
    earlier, center = scratch(arena, sources, n), scratch(arena, 1, n)
    used = arena[0, 0]
    for s in range(conditionals.shape[0]):
        copy(center, view(last_centers, s, 0, 1, n))
        Z = piece(square, 0, n, n)
        copy(Z, view(last_factors, s, 0, n, n))
        for k in range(stop - 1, -1, -1):
            arena[0, 0] = used
            for i in range(rows - 1):
                for j in range(n):
                    x[i, j], xi[i, j] = conditionals[s, k, i, j], conditionals[s, k, i, n + j]
            if k + 1 < stop:
                _clean_product(earlier, Zxi, Tx, arena)
                multiply(view(cross_covs, s, k, n, n), earlier.T, Zx)
            for whole, T, factor in ((x, Tx, Zx), (xi, Txi, Zxi)):
                copy(piece(factor, 0, own, n), piece(whole, (1 + n) * n, own, n))
                _clean_product(piece(factor, own * n, n, n), Z, T, arena)
                add_product(row(whole, 0), row(whole, 0), center, T)
            copy(view(means, s, k, 1, n), row(x, 0))
            copy(center, row(xi, 0))
            cov = view(covs, s, k, n, n)
            multiply(cov, Zx.T, Zx)
            symmetrize(cov, cov, arena)
            copy(square, Zxi)
            _triangularize(square, arena)
