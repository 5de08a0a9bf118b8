"""Checks and factors of stacks of covariances, compiled."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ltvkf._kernels.compiled import wide_step
from ltvkf._kernels.compiled.algebra import is_definite, symmetrize
from ltvkf._kernels.compiled.jit import kernel
from ltvkf._kernels.compiled.matrix import INDEX, Size, piece, row, scratch, size_of, view
from ltvkf._kernels.compiled.pack import WIDTH, Stream, splat
from ltvkf._kernels.compiled.vector import add_scaled, copy, fill, scale, transpose
from ltvkf._kernels.linalg import Array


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


@kernel
def copy_covariances(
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


@intrinsic
def _are_plain_covariances(typing: Any, size: Any, stack: Any, first: Any, allowance: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        n, zero = len(size), INDEX(0)
        array = context.make_array(stack)(context, builder, args[1])
        M = Stream(builder, array, (n, n), (zero, args[2], zero, INDEX(1))).load(zero)
        floor = M.diagonal() * (0.0 - splat(builder, args[3]))
        checks = [gap.is_zero() for gap in (M - M.T)[np.triu_indices(n)]]
        valid = wide_step.every([*checks, wide_step.is_definite(M, floor)])
        return cgutils.is_null(builder, valid.false_lanes())

    return types.boolean(size, stack, types.int64, types.float64), generate


@kernel
def copy_plain_covariances(
    size: Size, stack: Array, span: tuple[int, int], allowance: float, out: Array
) -> bool:
    """As `copy_covariances`, for `WIDTH` or more exactly symmetric rows, side by side."""
    numbers, into, count = stack.reshape(-1), out.reshape(-1), len(size) ** 2
    for start in range(span[0], span[1], WIDTH):
        first = min(start, span[1] - WIDTH)
        for i in range(WIDTH * count):
            into[np.uint64(first * count + i)] = numbers[np.uint64(first * count + i)]
        if not _are_plain_covariances(size, stack, first, allowance):
            return False
    return True


@kernel
def copy_finite(numbers: Array, out: Array) -> bool:
    """Copy a 1-D array, and say whether it is all finite."""
    finite = True
    for i in range(len(numbers)):
        out[i] = numbers[i]
        finite &= numbers[i] - numbers[i] == 0.0
    return finite
