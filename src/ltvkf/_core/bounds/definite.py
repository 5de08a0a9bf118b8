"""Proofs that a symmetric matrix is positive definite, whatever its error and its units.

A test that is only computed, with a tolerance, belongs to `linalg`.
"""

import numpy as np

from ltvkf._core.bounds.enclosure import Enclosure, exact, round_up
from ltvkf._core.linalg.stacks import Array, Mask, diagonal
from ltvkf._core.linalg.triangles import cholesky_or_nan, invert_triangle
from ltvkf._core.tolerances import EPS


def dominating_diagonal(error: Array, scale: Array) -> Array:
    """A vector d with −diag(d) ⪯ E ⪯ diag(d) for every symmetric E with |E| ≤ error.

    This is Gershgorin's theorem in the units `scale`, which may be any positive numbers. It also
    holds for the symmetric part of an E that is not symmetric.
    """
    sums = np.einsum("...ij,...j->...i", np.maximum(error, error.mT), 1 / scale)
    return round_up(sums * scale, error.shape[-1] + 2)


def exact_below(M: Enclosure, scale: Array) -> Enclosure:
    """A matrix function without error that is ⪯ the symmetric M, whose units are `scale`."""

    def mirrored(array: Array) -> Array:
        return np.triu(array) + np.triu(array, 1).mT

    value = mirrored(M.value)
    lowered = diagonal(value) - dominating_diagonal(M.error, scale)
    np.einsum("...ii->...i", value)[...] = np.nextafter(lowered, -np.inf)
    return exact(value, None if M.slopes is None else mirrored(M.slopes))


def proved_definite(M: Array, error: Array | None = None) -> Mask:
    """Whether each symmetric M is proved positive definite, whatever is added within `error`."""
    root = _proved_root(M, error)
    return np.asarray(np.isfinite(root).all(axis=(-2, -1)))


def proved_inverse_root(M: Array, error: Array) -> Array:
    """X with (Xᵀ X)⁻¹ below every matrix within `error` of M; NaN if one may be singular."""
    return invert_triangle(_proved_root(M, error))


def _proved_root(M: Array, error: Array | None) -> Array:
    """A Cholesky factor L with L Lᵀ ⪯ M + E for all |E| ≤ error, or one that holds a NaN."""
    n = M.shape[-1]
    with np.errstate(all="ignore"):
        variances = diagonal(M)
        # At unit diagonal, a factorisation that ends has changed no entry by more than (n + 1) ε
        # (Higham, Accuracy and Stability of Numerical Algorithms, chapter 10).
        shift = round_up(n * (n + 1) * EPS * variances, 1)
        if error is not None:
            shift += dominating_diagonal(error, np.sqrt(variances))
        lowered = M.copy()
        lowered[..., range(n), range(n)] -= shift
    return cholesky_or_nan(lowered)
