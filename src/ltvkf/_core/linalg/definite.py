"""The computed test of definiteness: the smallest eigenvalue after scaling to a unit diagonal.

No answer depends on units, and none is a proof; `_core.bounds` has the proved test. The tolerance
says what is being asked:

    is_nonsingular(M)               Is M more than the rounding of a singular matrix?
    is_nonsingular(M, INVERTIBLE)   Is its inverse worth having?
    is_semidefinite(M)              Is M a covariance, but for rounding?
"""

import numpy as np

from ltvkf._core.linalg.scaling import to_correlation
from ltvkf._core.linalg.stacks import Array, Mask, diagonal, rank_tolerance

#: Below this eigenvalue of a correlation matrix, its inverse would keep under four digits.
INVERTIBLE = 1e-12
#: The most negative eigenvalue of a correlation matrix that is put down to rounding. It is well
#: above the rounding of a singular product of small matrices, and well inside what `Model` allows.
SEMIDEFINITE = 1e-12


@np.errstate(all="ignore")
def least_correlation(M: Array) -> Array:
    """The smallest eigenvalue of each symmetric matrix, scaled to a unit diagonal.

    It is −inf for a matrix that is not finite, or whose diagonal alone shows it to be indefinite.
    """
    variances = diagonal(M)[..., None]
    possible = (variances > 0) | ((variances == 0) & (M == 0))
    possible = (possible & np.isfinite(M)).all(axis=(-2, -1), keepdims=True)
    # A correlation beyond ±2 settles the sign, and a far larger one could overflow.
    scaled = np.where(possible, to_correlation(M)[0], 0.0).clip(-2.0, 2.0)
    least = np.linalg.eigvalsh(scaled).min(axis=-1, initial=np.inf)
    return np.where(possible[..., 0, 0], least, -np.inf)


def is_nonsingular(M: Array, tolerance: float | None = None) -> Mask:
    """Which matrices are positive definite by more than `tolerance`, or than `rank_tolerance`."""
    tolerance = rank_tolerance(M.shape[-1]) if tolerance is None else tolerance
    return np.asarray(least_correlation(M) > tolerance)


def is_semidefinite(M: Array, tolerance: float = SEMIDEFINITE) -> Mask:
    """Which matrices are positive semidefinite to within `tolerance`."""
    return np.asarray(least_correlation(M) >= -tolerance)


def correlation_eigen(M: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues and vectors of M scaled to a unit diagonal, and the units.

    A matrix that is not finite gets negative eigenvalues.
    """
    scaled, units = to_correlation(M)
    finite = np.isfinite(scaled).all(axis=(-2, -1), keepdims=True)
    values, vectors = np.linalg.eigh(np.where(finite, scaled, -np.eye(M.shape[-1])))
    return values, vectors, units


def invert_definite(M: Array) -> Array:
    """The inverses of positive definite matrices, with pivots that do not depend on units."""
    scaled, units = to_correlation(M)
    return np.asarray(np.linalg.inv(scaled) / units[..., :, None] / units[..., None, :])
