"""Covariances that a solver's rounding has left just short of symmetric and semidefinite.

Lyapunov and Riccati solvers, and the matrix exponential, are accurate in norm only. A variance
that is truly zero comes back as noise of either sign, and so do its covariances.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ltvkf._core.inputs.covariance import are_covariances, check_covariance, rounding_allowance
from ltvkf._core.linalg.stacks import Array, gram, rank_tolerance, symmetrize
from ltvkf.errors import InputError

# A solver's error as a fraction of the largest variance. SciPy's reach 3e-12 near a unit root.
_SOLVER_ERROR = 1e-11
# A row that is only a solver's noise has wild correlations. Where they are within this of being
# valid, the row is more likely a small variance with a mistake in it, which must be refused.
_NEAR_MISS = 0.05


def as_covariances(
    name: str,
    matrices: NDArray[Any],
    allowance: float,
    label: Callable[[int], str] | None = None,
) -> NDArray[Any]:
    """Finite `matrices` if they are covariances, else a copy without a solver's rounding.

    What is still no covariance then is refused, as by `check_covariance`.
    """
    try:
        check_covariance(name, matrices, allowance=allowance, label=label)
    except InputError:
        if (mended := without_rounding(matrices, allowance)) is None:
            raise
    else:
        return matrices
    check_covariance(name, mended, allowance=allowance, label=label)
    return mended


def without_rounding(matrices: NDArray[Any], allowance: float) -> Array | None:
    """A copy in which the faulty matrices are mended, up to the first that cannot be.

    None if that is the very first.
    """
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    mended = None
    for position in np.flatnonzero(~are_covariances(flat, allowance)):
        matrix = _mend(flat[position].astype(np.float64), allowance, alone=matrices.ndim == 2)
        if matrix is None:
            break
        if mended is None:
            mended = flat.astype(np.float64)
        mended[position] = matrix
    return None if mended is None else mended.reshape(matrices.shape)


@np.errstate(all="ignore")
def _mend(M: Array, allowance: float, alone: bool) -> Array | None:
    """The covariance that M is within a solver's error of, if M shows signs of such an error."""
    if not np.isfinite(M).all():
        return None
    error = _SOLVER_ERROR if allowance == rounding_allowance(M.dtype) else allowance
    variances = M.diagonal()
    spread = np.sqrt(np.abs(variances))
    usual = allowance * np.outer(spread, spread)
    noise = error * np.maximum(_largest_linked(M), error * variances.max())[:, None]
    # Without one of these signs, M is simply indefinite, in units that hide it from the norm.
    if variances.min() >= 0 and (np.abs(M - M.T) <= usual).all():
        negligible = ((np.abs(M) <= noise).all(axis=1) & M.any(axis=1)).any()
        if not negligible or (not alone and are_covariances(M[None], _NEAR_MISS)[0]):
            return None
    mended = gram(_leading_factor(symmetrize(M)))
    return mended if (np.abs(mended - M) <= usual + noise).all() else None


def _largest_linked(M: Array) -> Array:
    """The largest variance that each variable is linked to. No other can leak error into it."""
    linked, largest = (M != 0) | (M.T != 0), M.diagonal()
    while True:
        reached = np.maximum(largest, np.where(linked, largest, 0.0).max(axis=1))
        if (reached == largest).all():
            return largest
        largest = reached


def _leading_factor(M: Array) -> Array:
    """Cholesky's factor, largest variance first. It leaves out what is not semidefinite.

    Unlike the clipping of eigenvalues, this keeps the digits of variances that are small and sound.
    """
    rest, L = M.copy(), np.zeros_like(M)
    floor = rank_tolerance(len(M)) * np.abs(M.diagonal())
    for j in range(len(M)):
        left = np.where(rest.diagonal() > floor, rest.diagonal(), 0.0)
        pivot = left.argmax()
        if not (root := np.sqrt(left[pivot])):
            break
        L[:, j] = np.clip(rest[pivot] / root, -root, root)
        rest -= np.outer(L[:, j], L[:, j])
        rest[pivot] = rest[:, pivot] = 0.0
    return L
