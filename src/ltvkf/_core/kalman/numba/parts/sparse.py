"""The zeros of a model's matrices. Most transitions are shifts, or nearly the identity."""

from ltvkf._core.kalman.numba.ir.jit import part
from ltvkf._core.kalman.numba.ir.matrix import Matrix, scratch
from ltvkf._core.kalman.numba.ir.vector import add_sparse, multiply_sparse, transpose


@part
def compress(out: Matrix, M: Matrix) -> int:
    """List the nonzeros of M, and count them.

    A row of `out`, which has 2 n + 1 columns, holds the index of its end and then pairs of a
    column and a value.
    """
    count = 0
    for i in range(M.rows):
        end = 1
        for j in range(M.cols):
            if M[i, j] != 0.0:
                out[i, end], out[i, end + 1] = j, M[i, j]
                end += 2
        out[i, 0] = end
        count += end // 2
    return count


@part
def congruence(out: Matrix, base: Matrix, A: Matrix, P: Matrix, arena: Matrix) -> None:
    """out = base + A P Aᵀ, for a compressed A and a symmetric P."""
    half = scratch(arena, P.rows, P.rows)
    turned = scratch(arena, P.rows, P.rows)
    multiply_sparse(half, A, P)
    transpose(turned, half)
    add_sparse(out, base, A, turned)


@part
def apply(out: Matrix, base: Matrix, A: Matrix, x: Matrix) -> None:
    """out = base + A x, for a compressed A."""
    for i in range(A.rows):
        total = 0.0
        for at in range(1, int(A[i, 0]), 2):
            total += A[i, at + 1] * x[0, int(A[i, at])]
        out[0, i] = base[0, i] + total


@part
def apply_squared(out: Matrix, A: Matrix, x: Matrix) -> None:
    """out = A x, with each entry of a compressed A squared."""
    for i in range(A.rows):
        total = 0.0
        for at in range(1, int(A[i, 0]), 2):
            total += A[i, at + 1] * A[i, at + 1] * x[0, int(A[i, at])]
        out[0, i] = total


@part
def is_diagonal(M: Matrix) -> bool:
    """Whether a symmetric matrix is zero off its diagonal."""
    for i in range(M.rows):
        for j in range(i):
            if M[i, j] != 0.0:
                return False
    return True
