"""Linear algebra on many small matrices side by side, with the lane as the last axis.

With the lanes contiguous, a product of small matrices is one `einsum` over long vectors. From
`BLAS_SIZE` states on, the arrays keep these axes but lie in memory one matrix after another, and
the same functions hand them to BLAS.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from ltvkf._core.linalg.stacks import Array, Mask
from ltvkf._core.system.allocation import aligned
from ltvkf._core.tolerances import TINY

BLAS_SIZE = 7
#: From this size on, LAPACK factors a stack faster than vector operations do.
LAPACK_SIZE = 12
_BUFFER = 64


@contextlib.contextmanager
def lane_arithmetic() -> Iterator[None]:
    """NumPy's settings for the kernels, which find failures in the results."""
    with np.errstate(all="ignore"):
        # With its usual buffer, NumPy copies rows as short as ours before it works on them.
        np.setbufsize(_BUFFER)
        yield


def empty_lanes(
    shape: tuple[int, ...], batch: tuple[int, ...], blas: bool, by_columns: bool = False
) -> Array:
    """Room with axes `shape` and then `batch`, which is (lanes,) or (steps, lanes).

    Each step is contiguous.
    """
    own, outer = list(range(len(shape))), list(range(len(shape), len(shape + batch)))
    order = outer + own[:: -1 if by_columns else 1] if blas else outer[:-1] + own + outer[-1:]
    room = aligned(math.prod(shape + batch)).reshape([(shape + batch)[axis] for axis in order])
    return room.transpose([order.index(axis) for axis in range(len(order))])


def to_lanes(stack: Array, blas: bool) -> Array:
    """`stack` with its first axis moved to the end, laid out for vector operations or for BLAS."""
    moved = stack.transpose(*range(1, stack.ndim), 0)
    return moved if blas else np.ascontiguousarray(moved)


def from_lanes(array: Array) -> Array:
    """A view of `array` with the lane as its first axis."""
    return array.transpose(-1, *range(array.ndim - 1))


def transpose(M: Array) -> Array:
    """Mᵀ in each lane."""
    return M.swapaxes(0, 1)


def diagonal(M: Array) -> Array:
    """The diagonal in each lane. Vectors are always quickest with their lanes contiguous."""
    entries = M.diagonal().transpose(-1, *range(M.ndim - 2))
    return entries if M.strides[-1] == M.itemsize else np.ascontiguousarray(entries)


def multiply(a: Array, b: Array, blas: bool) -> Array:
    """a b in each lane."""
    if blas:
        order = (*range(2, a.ndim), 0, 1)
        return (a.transpose(order) @ b.transpose(order)).transpose(-2, -1, *range(a.ndim - 2))
    product: Array = np.einsum("ik...,kj...->ij...", a, b)
    return product


def symmetrized(M: Array) -> Array:
    """(M + Mᵀ) / 2 in each lane."""
    if len(M) == 1:
        return M
    half = M * 0.5
    mirrored = np.empty_like(half)
    # Of NumPy's loops, only the copy is quick on a transposed matrix.
    mirrored[...] = transpose(half)
    half += mirrored
    return half


def magnitude(M: Array, variances: Array, blas: bool) -> Array:
    """The diagonal of M P Mᵀ if P had no correlations: the scale of its rounding errors."""
    if blas:
        return np.ascontiguousarray(multiply(M * M, variances[:, None], blas)[:, 0])
    total: Array = np.einsum("ik...,ik...,k...->i...", M, M, variances)
    return total


def inverse_cholesky(S: Array, blas: bool) -> Array:
    """L⁻¹ in each lane, where L Lᵀ = S and L is lower triangular; not finite if S is indefinite."""
    size, _, lanes = S.shape
    if 1 < size > lanes / 12:
        try:
            # The inverse of an upper triangle involves no pivoting, and so no units.
            return np.linalg.inv(np.linalg.cholesky(from_lanes(S), upper=True)).T
        except np.linalg.LinAlgError:
            pass  # LAPACK does not say which lane failed; the loop below does.
    S = np.ascontiguousarray(S)
    inverse = np.zeros((size, size, lanes))
    inverse[0, 0] = 1 / np.sqrt(S[0, 0])
    for j in range(1, size):
        known = inverse[:j, :j]
        row = np.einsum("ikl,kl->il", known, S[j, :j])
        inverse[j, j] = 1 / np.sqrt(S[j, j] - np.einsum("il,il->l", row, row))
        inverse[j, :j] = np.einsum("il,ikl->kl", row, known) * -inverse[j, j]
    return to_lanes(from_lanes(inverse).copy(), blas) if blas else inverse


def fill_gaps(y: Array, seen: Array) -> bool:
    """Whether y holds NaN. If so, make those 0, and mark the other numbers with 1 in `seen`."""
    missing = np.isnan(y)
    if not missing.any():
        return False
    np.logical_not(missing, out=seen)
    np.add(np.fmin(y, 0.0), np.fmax(y, 0.0), out=y)  # A masked copy would mispredict its branches.
    return True


def whiten(S: Array, seen: Mask | None, blas: bool) -> Array:
    """L⁻¹ for the observed part of S = L Lᵀ, with zeros where an output is missing."""
    if seen is None:
        return inverse_cholesky(S, blas)
    identity = np.eye(len(S))[:, :, None]
    return inverse_cholesky(np.where(seen & seen[:, None], S, identity), blas) * seen


def is_definite(M: Array, shift: Array) -> Mask:
    """Whether M + diag(shift) is positive definite, by lane. Rows of exact zeros are allowed.

    Only the upper triangle of M is read.
    """
    size, _, lanes = M.shape
    if size >= LAPACK_SIZE or lanes < 32 * size:
        shifted = from_lanes(M).copy()
        shifted.reshape(lanes, -1)[:, :: size + 1] += shift.T + TINY
        try:
            return np.asarray(np.isfinite(np.linalg.cholesky(shifted.mT)[:, -1, -1]))
        except np.linalg.LinAlgError:
            pass  # LAPACK does not say which lane failed; the loop below does.
    M = M if M.strides[-1] == M.itemsize else np.ascontiguousarray(M)
    rows = np.empty((size, size, lanes))
    scaled = np.empty((size, size, lanes))
    pivots = np.add(shift, TINY, order="C")
    with np.errstate(all="ignore"):
        for j in range(size):
            row = rows[j, j:]
            if j:
                np.einsum("kl,kil->il", scaled[:j, j], rows[:j, j:], out=row)
                np.subtract(M[j, j:], row, out=row)
            else:
                row[:] = M[0]
            pivots[j] += row[0]
            np.divide(row[1:], pivots[j], out=scaled[j, j + 1 :])
        definite: Mask = pivots.min(axis=0) > 0
    return definite
