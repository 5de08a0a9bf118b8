"""Covariances in their own units: whether they are definite, their inverses, and their repair."""

import numpy as np

from ltvkf._core.linalg.batch_last import is_definite
from ltvkf._core.linalg.stacks import Array, Mask, diagonal, gram, matvec, rank_tolerance

# Well inside what `Model` allows, and well above the rounding of a singular covariance.
_INDEFINITE = 1e-12


def correlation(M: Array, spread: Array) -> Array:
    """M in the units `spread`, with zeros where that is zero."""
    inverse = np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > 0)
    return M * inverse[..., :, None] * inverse[..., None, :]


def inverse_of(M: Array) -> Array:
    """The inverse of a positive definite matrix, computed in its own units."""
    spread = np.sqrt(diagonal(M))
    return correlation(np.asarray(np.linalg.inv(correlation(M, spread))), spread)


def is_singular(M: Array) -> Mask:
    """Which covariances that were given, not computed, are singular in any units."""
    smallest = np.linalg.eigvalsh(correlation(M, np.sqrt(np.abs(diagonal(M)))))[..., 0]
    return np.asarray(~(smallest > rank_tolerance(M.shape[-1])))


def indefinite(M: Array) -> Mask:
    """Which matrices of a stack are visibly not semidefinite."""
    lanes = np.ascontiguousarray(M.transpose(1, 2, 0))
    return ~is_definite(lanes, _INDEFINITE * np.einsum("iil->il", lanes))


def nearest_semidefinite(M: Array, coupling: Array) -> Array:
    """M without its negative eigenvalues, which rounding or truncation has left.

    A variance that is zero by cancellation is all error, and is no unit to measure in. It borrows
    one from the states that feed it through `coupling`, so that its errors do not spread to them.
    """
    own = spread = np.sqrt(np.abs(diagonal(M)))
    for _ in range(M.shape[-1] - 1):
        spread = np.maximum(own, 1e-4 * matvec(coupling, spread))
    values, vectors = np.linalg.eigh(correlation(M, spread))
    return gram(spread[..., None] * vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :])
