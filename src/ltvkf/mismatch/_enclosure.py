"""Small tools for stacks."""

import numpy as np

from ltvkf._core.linalg.stacks import Array, diagonal


def diagonal_matrix(entries: Array) -> Array:
    """The matrices that have these diagonals."""
    matrices = np.zeros((*entries.shape, entries.shape[-1]))
    np.einsum("...ii->...i", matrices)[...] = entries
    return matrices


def correlation_eigen(M: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues and vectors of M scaled to a unit diagonal, and the scale.

    A matrix that is not finite gets negative eigenvalues.
    """
    variances = np.abs(diagonal(M))
    scale = np.sqrt(np.where(variances > 0, variances, 1.0))
    scaled = M / scale[..., :, None] / scale[..., None, :]
    finite = np.isfinite(scaled).all(axis=(-2, -1), keepdims=True)
    values, vectors = np.linalg.eigh(np.where(finite, scaled, -np.eye(M.shape[-1])))
    return values, vectors, scale
