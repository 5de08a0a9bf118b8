"""Cholesky's method in the given order, for covariances that may be singular or partly unused."""

from typing import NamedTuple

import numpy as np

from ltvkf._core.linalg.stacks import Array, Mask, diagonal, matvec
from ltvkf._core.tolerances import EPS

#: A sum that is below this fraction of its terms has fewer than three good digits.
RESOLVED = 1024 * EPS


class Whitening(NamedTuple):
    """Each variable less its regression on the kept variables before it."""

    #: Unit lower triangular: the residuals of x are `rows` @ x.
    rows: Array
    #: The standard deviation of each residual; inf where the variable is not kept.
    spread: Array
    #: The standard deviation that rounding could hide in each residual.
    floor: Array
    kept: Mask
    #: L, with L Lᵀ the covariance, and zero columns for the variables that are not kept.
    root: Array

    @property
    def inverse(self) -> Array:
        """X with Xᵀ X a generalised inverse of the covariance; its unkept rows are zero."""
        return self.rows / self.spread[..., None]

    def apply(self, values: Array) -> Array:
        """Independent residuals of unit variance; zero for the variables that are not kept."""
        return matvec(self.rows, values) / self.spread


def whiten(cov: Array, used: Mask | bool = True, sizes: Array | None = None) -> Whitening:
    """Whiten the variables that are `used` and have a finite variance.

    One whose residual variance is lost in rounding is not kept. Neither is one whose residual is
    lost in the rounding of numbers of the given `sizes`. No decision depends on units.
    """
    size = cov.shape[-1]
    variances = diagonal(cov)
    used = used & (variances > 0) & (variances < np.inf)
    scale = np.sqrt(np.where(used, variances, 1.0))
    both = used[..., :, None] & used[..., None, :]
    rest = np.where(both, cov, 0.0) / scale[..., :, None] / scale[..., None, :]
    rows, root = np.zeros_like(rest) + np.eye(size), np.zeros_like(rest)
    spread, floor = np.empty_like(scale), np.empty_like(scale)
    for j in range(size):
        weights = np.abs(rows[..., j, :])
        hidden = np.sqrt(RESOLVED) * weights.sum(axis=-1) * used[..., j]
        if sizes is not None:
            hidden = np.maximum(hidden, RESOLVED * (weights * sizes / scale).sum(axis=-1))
        left = np.sqrt(np.maximum(rest[..., j, j], 0.0))
        floor[..., j], spread[..., j] = hidden, np.where(left > hidden, left, np.inf)
        root[..., j:, j] = rest[..., j:, j] / spread[..., j, None]
        below = root[..., j + 1 :, j, None]
        rows[..., j + 1 :, :] -= below * (rows[..., j, :] / spread[..., j, None])[..., None, :]
        rest[..., j + 1 :, j + 1 :] -= below * below.mT
    rows *= scale[..., :, None] / scale[..., None, :]
    return Whitening(rows, spread * scale, floor * scale, spread < np.inf, root * scale[..., None])
