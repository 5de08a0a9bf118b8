"""Linear algebra on stacks of small matrices, with the matrix in the last two axes."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ltvkf._core.tolerances import EPS, TINY

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]


def symmetrize(M: Array) -> Array:
    """The symmetric part of M."""
    half = 0.5 * M
    return half + half.mT


def diagonal(M: Array) -> Array:
    """A read-only view of the diagonals."""
    return M.diagonal(0, -2, -1)


def matvec(M: Array, v: Array) -> Array:
    """M v, for stacks of matrices and of vectors."""
    return (M @ v[..., None])[..., 0]


def congruence(F: Array, P: Array) -> Array:
    """F P Fᵀ, exactly symmetric."""
    return symmetrize(F @ P @ F.mT)


def gram(L: Array) -> Array:
    """L Lᵀ, exactly symmetric."""
    return symmetrize(L @ L.mT)


def lower_triangle(Z: Array, sizes: Array) -> Array:
    """A lower triangular factor of Z Zᵀ, given the sizes of the columns of Z."""
    # Large columns go first, which keeps the small ones accurate (Cox and Higham, 1998).
    order = np.argsort(-sizes, axis=-1, kind="stable")
    return np.asarray(
        np.linalg.qr(np.take_along_axis(Z.mT, order[..., None], axis=-2), mode="r")
    ).mT


def unit_direction(vector: Array) -> Array:
    """The vector at unit length, with its largest entry positive."""
    scaled = vector / vector[np.abs(vector).argmax()]
    direction: Array = scaled / np.linalg.norm(scaled) + 0.0
    return direction


def spectral_radius(M: Array) -> Array:
    """The largest modulus of an eigenvalue of each matrix; inf for one that is not finite."""
    finite = np.asarray(np.isfinite(M).all(axis=(-2, -1)))
    values = np.linalg.eigvals(np.where(finite[..., None, None], M, 0.0))
    return np.where(finite, np.abs(values).max(axis=-1, initial=0.0), np.inf)


def top_eigenvalue(M: Array) -> Array:
    """The largest eigenvalue of each symmetric matrix; NaN for one that is not finite."""
    finite = np.asarray(np.isfinite(M).all(axis=(-2, -1)))
    values = np.linalg.eigvalsh(np.where(finite[..., None, None], M, 0.0))
    return np.where(finite, values[..., -1], np.nan)


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Mark an array that we own as read-only, and return it."""
    array.setflags(write=False)
    return array


def rank_tolerance(size: int) -> float:
    """After elimination, a remainder below this fraction of its variance is rounding error."""
    return 8 * (size + 1) * EPS


def factor_semidefinite(P: Array) -> Array:
    """A square L with L Lᵀ = P, whose columns beyond the rank of P are exactly zero.

    This is Cholesky's method with diagonal pivoting, so L is triangular only up to the order of
    its rows. Each variable's remaining variance is judged against its own original variance,
    so neither the pivots nor the rank depend on units.
    """
    size = P.shape[-1]
    rest = symmetrize(P).reshape(-1, size, size)
    scale = np.sqrt(np.maximum(diagonal(rest), 0.0))
    if np.count_nonzero(rest) == np.count_nonzero(
        scale
    ):  # Diagonal, as most priors and noises are.
        column = np.cumsum(scale > 0, axis=-1) - 1
        return np.where(column[..., None] == np.arange(size), scale[..., None], 0.0).reshape(
            P.shape
        )
    inverse = np.divide(1.0, scale, out=np.zeros_like(scale), where=scale > 0)
    rest = rest * inverse[:, :, None] * inverse[:, None, :]
    each = np.arange(len(rest))
    L = np.zeros_like(rest)
    for j in range(size):
        remaining = diagonal(rest)
        if not np.count_nonzero(alive := remaining > rank_tolerance(size)):
            break
        # Rounded, so that rounding errors do not break ties, and with them the order of rows.
        pivot = np.round(np.where(alive, np.log2(np.abs(remaining) + TINY), -np.inf)).argmax(-1)
        root = np.sqrt(np.where(alive[each, pivot], remaining[each, pivot], np.inf))
        column = rest[each, pivot] / root[:, None]
        L[:, :, j] = column
        rest -= column[:, :, None] * column[:, None, :]
        rest[each, pivot, :] = 0.0
        rest[each, :, pivot] = 0.0
    factor: Array = (L * scale[:, :, None]).reshape(P.shape)
    return factor
