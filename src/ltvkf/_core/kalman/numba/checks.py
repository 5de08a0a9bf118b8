"""Compiled passes over stacks of matrices: checking while copying, and factoring."""

from __future__ import annotations

import math

from ltvkf._core.kalman.numba.ir.jit import kernel
from ltvkf._core.kalman.numba.ir.matrix import Size, piece, row, scratch, size_of, view
from ltvkf._core.kalman.numba.ir.vector import add_scaled, copy, fill, scale, transpose
from ltvkf._core.kalman.numba.launch import Span, estimated_seconds, new_arena, sizes_for
from ltvkf._core.kalman.numba.parts.algebra import is_definite, symmetrize
from ltvkf._core.linalg.stacks import Array, frozen
from ltvkf._core.system.allocation import empty_arrays
from ltvkf._core.system.threads import run_all, split, thread_count


def checked_copy(array: Array, allowance: float | None) -> Array | None:
    """A copy of a C-ordered array if it is finite and, given an allowance, holds covariances.

    A negative allowance asks for that much room, and for exact symmetry.
    """
    (out,), threads = empty_arrays([array.shape]), thread_count(array.size * 3e-10)
    if allowance is None:
        numbers, flat = frozen(array.reshape(-1)), out.reshape(-1)
        valid = run_all(
            lambda span: _copy_finite(numbers[slice(*span)], flat[slice(*span)]),
            split(0, array.size, threads),
        )
        return out if all(valid) else None
    n = array.shape[-1]
    stack, into = frozen(array.reshape(1, -1, n, n)), out.reshape(1, -1, n, n)
    seconds = estimated_seconds(stack.shape[1], n)

    (size,) = sizes_for("check", seconds, n)

    def check(span: Span) -> bool:
        return _copy_covariances(size, stack, span, allowance, into, new_arena(n))

    return out if all(run_all(check, split(0, stack.shape[1], threads))) else None


@kernel
def _copy_covariances(
    size: Size, stack: Array, span: tuple[int, int], allowance: float, out: Array, work: Array
) -> bool:
    """Copy these rows of a stack of shape (1, rows, n, n). Are all finite covariances?"""
    n = size_of(size)
    arena = piece(work, 0, 1, 1)
    floor, gap, spread = scratch(arena, 1, n), scratch(arena, n, n), scratch(arena, 1, n)
    used, valid = arena[0, 0], True
    for k in range(span[0], span[1]):
        arena[0, 0] = used
        M = view(stack, 0, k, n, n)
        copy(view(out, 0, k, n, n), M)
        transpose(gap, M)
        add_scaled(gap, -1.0, M, gap)
        symmetric = True
        for i in range(n):
            floor[0, i] = -allowance * M[i, i]
            for j in range(n):
                symmetric &= gap[i, j] == 0.0
        if not symmetric:
            for i in range(n):
                spread[0, i] = math.sqrt(allowance * M[i, i])
                for j in range(i + 1):
                    valid &= abs(gap[i, j]) <= spread[0, i] * spread[0, j] < math.inf
        valid &= is_definite(M, floor, arena)
    return valid


@kernel
def _copy_finite(numbers: Array, out: Array) -> bool:
    """Copy a 1-D array, and say whether it is all finite."""
    finite = True
    for i in range(len(numbers)):
        out[i] = numbers[i]
        finite &= numbers[i] - numbers[i] == 0.0
    return finite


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
