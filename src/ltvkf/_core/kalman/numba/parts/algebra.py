"""Factorisations of matrices: unrolled for exact sizes, and otherwise by the shared routines."""

import math
from collections.abc import Callable
from typing import Any

from numba.extending import overload

from ltvkf._core.kalman.numba.ir.jit import PART_OPTIONS, Function, part
from ltvkf._core.kalman.numba.ir.matrix import Matrix, piece, row, scratch
from ltvkf._core.kalman.numba.ir.vector import (
    add_scaled,
    average_with_transpose,
    copy,
    eliminate,
    fill,
    scale,
    transpose,
)
from ltvkf._core.tolerances import TINY


def _unless_sized(general: Function) -> Callable[[Function], Function]:
    """A part that gives way to `general` where its first matrix has no exact size."""

    def choose(exact: Function) -> Function:
        def select(*kinds: Any) -> Any:
            return general if kinds[0].cols is None else exact

        overload(exact, jit_options=PART_OPTIONS, strict=False)(select)
        return exact

    return choose


def _symmetrize(out: Matrix, M: Matrix, arena: Matrix) -> None:
    average_with_transpose(out, M)


@_unless_sized(_symmetrize)
def symmetrize(out: Matrix, M: Matrix, arena: Matrix) -> None:
    """out = (M + Mᵀ) / 2, where `out` may be M."""
    half, mirrored = scratch(arena, M.rows, M.rows), scratch(arena, M.rows, M.rows)
    scale(half, 0.5, M)
    transpose(mirrored, half)
    add_scaled(out, 1.0, half, mirrored)


def _is_definite(M: Matrix, floor: Matrix, arena: Matrix) -> bool:
    rest = scratch(arena, M.rows, M.rows)
    copy(rest, M)
    for i in range(M.rows):
        rest[i, i] = rest[i, i] - floor[0, i] + TINY
    return bool(eliminate(rest, scratch(arena, M.rows, M.rows)))


@_unless_sized(_is_definite)
def is_definite(M: Matrix, floor: Matrix, arena: Matrix) -> bool:
    """Whether M − diag(floor) is positive definite. Rows of exact zeros are allowed."""
    size = M.rows
    rest = scratch(arena, size, size)
    copy(rest, M)
    definite = True
    for i in range(size):
        pivot = rest[i, i] - floor[0, i] + TINY
        definite &= pivot > 0.0
        inverse = -1.0 / pivot
        for j in range(i + 1, size):
            add_scaled(row(rest, j), rest[i, j] * inverse, row(rest, i), row(rest, j))
    return definite


def _whiten(whitener: Matrix, F: Matrix, y: Matrix, arena: Matrix) -> None:
    m = F.rows
    if m == 1:
        whitener[0, 0] = 0.0 if math.isnan(y[0, 0]) else math.sqrt(1.0 / F[0, 0])
        return
    # [F | I], in which a missing output has a variance of 1 and nothing else.
    both = scratch(arena, m, 2 * m)
    fill(both, 0.0)
    for i in range(m):
        both[i, i] = 1.0
        if not math.isnan(y[0, i]):
            both[i, m + i] = 1.0
            for j in range(i, m):
                both[i, j] = both[j, i] = 0.0 if math.isnan(y[0, j]) else F[i, j]
    eliminate(both, scratch(arena, m, 2 * m))
    for i in range(m):
        scale(row(whitener, i), math.sqrt(1.0 / both[i, i]), piece(row(both, i), m, 1, m))


@_unless_sized(_whiten)
def whiten(whitener: Matrix, F: Matrix, y: Matrix, arena: Matrix) -> None:
    """L⁻¹ for the part of F = L Lᵀ where y is not NaN, with zeros elsewhere."""
    m = F.rows
    rest = scratch(arena, m, m)
    copy(rest, F)
    fill(whitener, 0.0)
    for i in range(m):
        whitener[i, i] = 1.0
    for i in range(m):
        inverse = 0.0 if math.isnan(y[0, i]) else 1.0 / rest[i, i]
        for j in range(i + 1, m):
            factor = -rest[i, j] * inverse
            add_scaled(row(rest, j), factor, row(rest, i), row(rest, j))
            add_scaled(row(whitener, j), factor, row(whitener, i), row(whitener, j))
        scale(row(whitener, i), math.sqrt(inverse), row(whitener, i))


@part
def standardize(z: Matrix, whitener: Matrix, e: Matrix) -> None:
    """z = L⁻¹ e, where missing outputs are NaN in e, and come out as 0."""
    for i in range(e.cols):
        total = 0.0
        for j in range(i + 1):
            total += 0.0 if math.isnan(e[0, j]) else whitener[i, j] * e[0, j]
        z[0, i] = total


@part
def count_observed(y: Matrix) -> int:
    """How many entries are not NaN."""
    count = 0
    for i in range(y.cols):
        count += not math.isnan(y[0, i])
    return count


@part
def magnitudes(out: Matrix, M: Matrix) -> None:
    """out = |M|, entry by entry."""
    for i in range(M.rows):
        for j in range(M.cols):
            out[i, j] = abs(M[i, j])


@part
def clear_cancelled(M: Matrix, terms: Matrix, rtol: float) -> None:
    """Put zeros where M has cancelled to less than `rtol` times the size of its terms."""
    for i in range(M.rows):
        for j in range(M.cols):
            M[i, j] = 0.0 if abs(M[i, j]) < rtol * abs(terms[i, j]) else M[i, j]
