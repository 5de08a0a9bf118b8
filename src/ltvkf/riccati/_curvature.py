"""The pseudo-inverse of H = R + BᵀXB, with its rank decided in extended precision.

A relative error ε in the model moves a zero eigenvalue of a semidefinite H by only ε². So with
H known to 30 digits, there is a wide gap between a true zero and a very precise sensor.
"""

from typing import NamedTuple

import numpy as np

from ltvkf._core.linalg.extended import Extended, extend
from ltvkf._core.linalg.stacks import Array

#: Eigenvalues above this fraction of the terms of H are resolved by float64 alone.
COARSE = 1e-8


def rank_threshold(semidefinite: bool) -> float:
    """The fraction of the terms of H below which an eigenvalue counts as zero."""
    return 1e-22 if semidefinite else 1e-13


class Curvature(NamedTuple):
    """H⁺ = basis diag(inverses) basisᵀ. Where an inverse is zero, the column is in ker H."""

    basis: Array
    inverses: Array

    @property
    def kernel(self) -> Array:
        """A basis of ker H, among columns of zeros."""
        return np.where(self.inverses[..., None, :] == 0, self.basis, 0.0)

    def solve(self, right: Extended) -> Array:
        """H⁺ times `right`."""
        return self.basis @ (self.inverses[..., None] * (extend(self.basis.mT) @ right).high)

    def solve_refined(self, H: Extended, right: Extended) -> Array:
        """The same, to the last digits."""
        solution = self.solve(right)
        for _ in range(2):
            solution = solution + self.solve(right - H @ extend(solution))
        return solution


def decompose(H: Extended, sizes: Array, threshold: float) -> Curvature:
    """H in the units of `sizes`, without its eigenvalues below `threshold`."""
    values, vectors = np.linalg.eigh(H.high / sizes[..., :, None] / sizes[..., None, :])
    basis = vectors / sizes[..., :, None]
    if threshold < COARSE:
        small = np.abs(values) <= COARSE
        counts = small.sum(axis=-1)
        for count in np.unique(counts[counts > 0]):
            steps = np.flatnonzero(counts == count)
            columns = np.nonzero(small[steps])[1].reshape(-1, count)
            chosen = (steps[:, None], columns)
            block = basis.mT[chosen].mT
            values[chosen], rotation = np.linalg.eigh(H[steps].congruence(extend(block)).high)
            basis.mT[chosen] = (block @ rotation).mT
    kept = np.abs(values) > threshold
    return Curvature(basis, np.divide(1.0, values, out=np.zeros_like(values), where=kept))
