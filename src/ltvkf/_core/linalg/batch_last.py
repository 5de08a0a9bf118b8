"""Linear algebra on a batch of small matrices, with the batch as the last axis.

With that axis contiguous, a product of small matrices is one `einsum` over long vectors. From
`BLAS_SIZE` states on, the arrays keep these axes but lie in memory one matrix after another, and
the same functions hand them to BLAS. A *stack* has the usual layout, with the matrix last.
"""

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np

from ltvkf._core.linalg.stacks import Array, Mask
from ltvkf._core.system.allocation import aligned
from ltvkf._core.tolerances import TINY

BLAS_SIZE = 7
#: From this size on, LAPACK factors a stack faster than vector operations do.
LAPACK_SIZE = 12
_BUFFER = 64
# Entries of one array handled at a time: few enough to stay in the processor's cache.
_CACHED_ENTRIES = 1 << 15


@contextlib.contextmanager
def batch_arithmetic() -> Iterator[None]:
    """NumPy's settings for the kernels, which find failures in the results."""
    with np.errstate(all="ignore"):
        # With its usual buffer, NumPy copies rows as short as ours before it works on them.
        np.setbufsize(_BUFFER)
        yield


def empty_batch(
    shape: tuple[int, ...], batch: tuple[int, ...], blas: bool, by_columns: bool = False
) -> Array:
    """An empty array with axes `shape` and then `batch`, which is (count,) or (steps, count).

    Each step is contiguous.
    """
    own, outer = list(range(len(shape))), list(range(len(shape), len(shape + batch)))
    order = outer + own[:: -1 if by_columns else 1] if blas else outer[:-1] + own + outer[-1:]
    room = aligned(math.prod(shape + batch)).reshape([(shape + batch)[axis] for axis in order])
    return room.transpose([order.index(axis) for axis in range(len(order))])


def to_batch(stack: Array, blas: bool) -> Array:
    """`stack` with its first axis moved to the end, laid out for vector operations or for BLAS."""
    moved = stack.transpose(*range(1, stack.ndim), 0)
    return moved if blas else np.ascontiguousarray(moved)


def from_batch(array: Array) -> Array:
    """A view of `array` with the batch as its first axis."""
    return array.transpose(-1, *range(array.ndim - 1))


def in_batches(function: Callable[..., tuple[Array, ...]], *stacks: Array) -> list[Array]:
    """Apply a function of batches to non-empty stacks. It gets copies, which it may overwrite."""
    leading = np.broadcast_shapes(*(M.shape[:-2] for M in stacks))
    flat = [np.broadcast_to(M, leading + M.shape[-2:]).reshape(-1, *M.shape[-2:]) for M in stacks]
    count = len(flat[0])
    chunk = max(64, _CACHED_ENTRIES // flat[0][0].size)
    results: list[Array] = []
    with np.errstate(all="ignore"):
        for start in range(0, count, chunk):
            rows = slice(start, start + chunk)
            parts = function(*(M[rows].transpose(1, 2, 0).copy() for M in flat))
            results = results or [np.empty((count, *part.shape[:2])) for part in parts]
            for result, part in zip(results, parts, strict=True):
                result[rows] = part.transpose(2, 0, 1)
    return [result.reshape(leading + result.shape[1:]) for result in results]


def transpose(M: Array) -> Array:
    """Mᵀ of each matrix."""
    return M.swapaxes(0, 1)


def diagonal(M: Array) -> Array:
    """The diagonal of each matrix. Vectors are always quickest with the batch contiguous."""
    entries = M.diagonal().transpose(-1, *range(M.ndim - 2))
    return entries if M.strides[-1] == M.itemsize else np.ascontiguousarray(entries)


def multiply(a: Array, b: Array, blas: bool) -> Array:
    """a b for each pair."""
    if blas:
        order = (*range(2, a.ndim), 0, 1)
        return (a.transpose(order) @ b.transpose(order)).transpose(-2, -1, *range(a.ndim - 2))
    product: Array = np.einsum("ik...,kj...->ij...", a, b)
    return product


def symmetrized(M: Array) -> Array:
    """(M + Mᵀ) / 2 of each matrix."""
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
    """L⁻¹ for each S, where L Lᵀ = S and L is lower triangular; not finite if S is indefinite."""
    size, _, count = S.shape
    if 1 < size > count / 12:
        try:
            # The inverse of an upper triangle involves no pivoting, and so no units.
            return np.linalg.inv(np.linalg.cholesky(from_batch(S), upper=True)).T
        except np.linalg.LinAlgError:
            pass  # LAPACK does not say which matrix failed; the loop below does.
    S = np.ascontiguousarray(S)
    inverse = np.zeros((size, size, count))
    inverse[0, 0] = 1 / np.sqrt(S[0, 0])
    for j in range(1, size):
        known = inverse[:j, :j]
        row = np.einsum("ikl,kl->il", known, S[j, :j])
        inverse[j, j] = 1 / np.sqrt(S[j, j] - np.einsum("il,il->l", row, row))
        inverse[j, :j] = np.einsum("il,ikl->kl", row, known) * -inverse[j, j]
    return to_batch(from_batch(inverse).copy(), blas) if blas else inverse


def fill_gaps(y: Array, seen: Array) -> bool:
    """Whether y holds NaN. If so, make those 0, and mark the other numbers with 1 in `seen`."""
    missing = np.isnan(y)
    if not missing.any():
        return False
    np.logical_not(missing, out=seen)
    np.add(np.fmin(y, 0.0), np.fmax(y, 0.0), out=y)  # A masked copy would mispredict its branches.
    return True


def whiten(S: Array, seen: Mask | None, blas: bool) -> Array:
    """L⁻¹ for the observed part of F = L Lᵀ, with zeros where an output is missing."""
    if seen is None:
        return inverse_cholesky(S, blas)
    identity = np.eye(len(S))[:, :, None]
    return inverse_cholesky(np.where(seen & seen[:, None], S, identity), blas) * seen


def is_definite(M: Array, shift: Array) -> Mask:
    """Whether M + diag(shift) is positive definite, for each M. Rows of exact zeros are allowed.

    Only the upper triangle of M is read.
    """
    size, _, count = M.shape
    if size >= LAPACK_SIZE or count < 32 * size:
        shifted = from_batch(M).copy()
        shifted.reshape(count, -1)[:, :: size + 1] += shift.T + TINY
        try:
            return np.asarray(np.isfinite(np.linalg.cholesky(shifted.mT)[:, -1, -1]))
        except np.linalg.LinAlgError:
            pass  # LAPACK does not say which matrix failed; the loop below does.
    M = M if M.strides[-1] == M.itemsize else np.ascontiguousarray(M)
    rows = np.empty((size, size, count))
    scaled = np.empty((size, size, count))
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
