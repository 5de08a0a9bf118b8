"""What is added to a criterion: an L2 penalty, and a barrier that keeps the poles stable."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from ltvkf._core.linalg.stacks import Array, gram, symmetrize

#: A model counts as stable if its poles lie within this radius. The margin is a hundred times what
#: rounding can move a double pole, so the verdict survives a change of units.
STABLE_RADIUS = 1 - 1e-6
# The barrier's last weight. Each pole that presses on the circle costs about this much
# log-likelihood, which no test could detect.
_LAST_BARRIER = 0.1


class Barrier(NamedTuple):
    """It keeps the poles within a radius. With a weight of 0 there is none."""

    weight: float = 0.0
    radius: float = STABLE_RADIUS


NO_BARRIER = Barrier()


@dataclass(frozen=True)
class Penalty:
    """A function of the coefficients, of which the first n² are the constant part of A.

    It is Σ weights θ² / 2, less the barrier's weight times log det(I − A ⊗ A), with A in units of
    the barrier's radius. That determinant is the product of 1 − λᵢ λⱼ over all pairs of poles, so
    it is smooth where poles meet, the same in every basis, and positive up to the edge.
    """

    weights: Array
    barrier: Barrier = NO_BARRIER

    def _scaled(self, coefficients: Array, n: int) -> Array:
        return coefficients[: n * n].reshape(n, n) / self.barrier.radius

    def cost(self, coefficients: Array, n: int) -> float:
        """inf beyond the barrier."""
        total, weight = float(self.weights @ coefficients**2) / 2, self.barrier.weight
        if not weight:
            return total
        poles = np.linalg.eigvals(self._scaled(coefficients, n))
        if np.abs(poles).max() >= 1:
            return np.inf
        return total - weight * float(np.log(np.abs(1 - np.outer(poles, poles))).sum())

    def gradient(self, coefficients: Array, n: int) -> Array:
        slope, (weight, radius) = self.weights * coefficients, self.barrier
        if weight:
            by_A = 2 * np.einsum("bjaj->ab", _resolvents(self._scaled(coefficients, n))[1])
            slope[: n * n] += weight / radius * by_A.ravel()
        return slope

    def curvature(self, coefficients: Array, n: int) -> Array:
        """The Hessian, without the directions in which the barrier curves downward."""
        total, (weight, radius) = np.diag(self.weights), self.barrier
        if weight:
            values, vectors = np.linalg.eigh(barrier_hessian(self._scaled(coefficients, n)))
            upward = gram(vectors * np.sqrt(np.maximum(values, 0.0)))
            total[: n * n, : n * n] += weight / radius**2 * upward
        return total


def _resolvents(A: Array) -> tuple[Array, Array]:
    """N = (I − A ⊗ A)⁻¹ and (I ⊗ A) N, each with four axes."""
    n = len(A)
    N = np.linalg.inv(np.eye(n * n) - np.kron(A, A)).reshape(n, n, n, n)
    return N, np.einsum("jq,iqkl->ijkl", A, N)


def barrier_hessian(A: Array) -> Array:
    """The second derivatives of −log det(I − A ⊗ A) by the entries of A."""
    N, P = _resolvents(A)
    second = np.einsum("djal,blcj->abcd", P, P) + np.einsum("idal,lbci->abcd", P, P)
    return symmetrize(2 * (second + np.einsum("bdac->abcd", N)).reshape(A.size, A.size))


def falling_barriers(observed: int) -> Iterator[Barrier]:
    """Ever lighter ones. A search that began with the last would jam against the edge."""
    decades = max(0, int(np.log10(observed)) - 1)
    return (Barrier(_LAST_BARRIER * 10.0**k) for k in range(decades, -1, -1))


def is_stable(A: Array, radius: float = STABLE_RADIUS) -> bool:
    """Whether every pole is within the radius."""
    return bool(np.abs(np.linalg.eigvals(A)).max() < radius)


def reflected(A: Array, steps: float) -> Array:
    """A with its unstable poles reflected in the circle, and all decaying within `steps`."""
    T, basis = scipy.linalg.schur(A)
    slowest, start = min(float(np.exp(-1 / steps)), STABLE_RADIUS**2), 0
    while start < len(A):
        stop = start + 1 + bool(start + 1 < len(A) and T[start + 1, start])
        block = T[start:stop, start:stop]
        if (radius := np.abs(np.linalg.eigvals(block)).max()) > slowest:
            block *= min(1 / radius, slowest) / radius
        start = stop
    return np.asarray(basis @ T @ basis.T)
