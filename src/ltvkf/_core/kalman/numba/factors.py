"""Factors of stacks of covariances, compiled."""

import math

from ltvkf._core.kalman.numba.ir.jit import kernel
from ltvkf._core.kalman.numba.ir.matrix import Size, piece, row, scratch, size_of, view
from ltvkf._core.kalman.numba.ir.vector import add_scaled, fill, scale, transpose
from ltvkf._core.kalman.numba.parts.algebra import symmetrize
from ltvkf._core.linalg.stacks import Array


@kernel
def factor_stack(
    size: Size, stack: Array, span: tuple[int, int], tolerance: float, out: Array, work: Array
) -> None:
    """`linalg.factor_semidefinite` on these rows of a stack of shape (1, rows, n, n)."""
    n = size_of(size)
    arena = piece(work, 0, 1, 1)
    rest, factor, weights = scratch(arena, n, n), scratch(arena, n, n), scratch(arena, 1, n)
    used = arena[0, 0]
    for k in range(span[0], span[1]):
        arena[0, 0] = used
        symmetrize(rest, view(stack, 0, k, n, n), arena)
        fill(factor, 0.0)
        for i in range(n):
            weights[0, i] = 1.0 / rest[i, i] if rest[i, i] > 0.0 else 0.0
        for j in range(n):
            pivot, best = -1, tolerance
            for i in range(n):
                # A later row must be clearly better, so that rounding does not break ties.
                if rest[i, i] * weights[0, i] > best:
                    pivot, best = i, 1.5 * rest[i, i] * weights[0, i]
            if pivot < 0:
                break
            column = row(factor, j)
            scale(column, 1.0 / math.sqrt(rest[pivot, pivot]), row(rest, pivot))
            weights[0, pivot] = 0.0
            for i in range(n):
                add_scaled(row(rest, i), -column[0, i], column, row(rest, i))
                rest[i, pivot] = 0.0
        transpose(view(out, 0, k, n, n), factor)
