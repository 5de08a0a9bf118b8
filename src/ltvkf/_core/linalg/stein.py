"""Stein's equation Z = F Z Fᵀ + W, also called the discrete Lyapunov equation, for a stable F.

SchurSolver                     one F and many W, however slowly F decays
SmithSolver                     a stack of F and many W, by Smith's repeated squaring
solve_by_squaring               the same for one F and one use, with the least overhead
scan.root_window.backward_sums  varying or periodic F, on square roots
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from ltvkf._core.linalg.stacks import Array, Indices, Mask, symmetrize

#: Once a power of F is this small, the rest of the sum is of the order of its square, below EPS.
DECAYED = 1e-10
# A matrix whose 2⁵⁶th power has not decayed is not stable as far as float64 can tell.
_MOST_POWERS = 56
# A power this large is growing, and two more squarings would overflow.
_DIVERGED_POWER = 1e100
# Balancing needs only the transient: it ends when a power of F has fallen to the first of these,
# or before a power (the second) or the sum of their squares (the third) can overflow.
_TRANSIENT_OVER, _LARGEST_POWER, _LARGEST_ENERGY = 1e-2, 1e60, 1e120


class SchurSolver:
    """What `scipy.linalg.solve_discrete_lyapunov` solves, with one Schur form kept for every W."""

    def __init__(self, F: Array) -> None:
        self._units = _transient_units(F)
        balanced = F.T * (self._units / self._units[:, None])
        self._T, self._U = scipy.linalg.rsf2csf(*scipy.linalg.schur(balanced))
        #: Those of F.
        self.eigenvalues = self._T.diagonal()

    def solve(self, W: Array) -> Array:
        """Z, a column at a time in Schur coordinates."""
        T, U, scale = self._T, self._U, np.outer(self._units, self._units)
        lower, identity = T.conj().T, np.eye(len(T))
        Y = U.conj().T @ (W * scale) @ U
        for j in range(len(T)):
            right = Y[:, j] + lower @ (Y[:, :j] @ T[:j, j])
            Y[:, j] = scipy.linalg.blas.ztrsv(identity - T[j, j] * lower, right, lower=1)
        return symmetrize((U @ Y @ U.conj().T).real / scale)


def _transient_units(F: Array) -> Array:
    """Powers of two in which no state of Fᵀ has a much larger transient than another.

    LAPACK's balancing leaves a slow chain of integrators as it is, and gives a nearly nilpotent
    matrix scales so extreme that they magnify the rounding in a Stein equation.
    """
    energy = np.eye(len(F))
    for _ in range(np.finfo(np.float64).nmant):
        if not _TRANSIENT_OVER < np.abs(F).max() < _LARGEST_POWER or energy.max() > _LARGEST_ENERGY:
            break
        energy, F = energy + F @ energy @ F.T, F @ F
    exponents = np.frexp(np.maximum(energy.diagonal(), 1.0))[1] // 2
    units: Array = np.ldexp(1.0, exponents.min() - exponents)
    return units


@dataclass(frozen=True)
class SmithSolver:
    """The powers F, F², F⁴, … of a stack. Where F is not `stable`, a solution means nothing."""

    powers: list[Array]
    stable: Mask

    @classmethod
    def of(cls, F: Array, units: Array) -> Self:
        """The solver for a stack F, whose variables have the typical sizes `units`."""
        balance = units[..., None, :] / units[..., :, None]
        powers = [F]
        while True:
            size = np.abs(powers[-1] * balance).max(axis=(1, 2), initial=0.0)
            if (
                len(powers) > _MOST_POWERS
                or not ((size > DECAYED) & (size < _DIVERGED_POWER)).any()
            ):
                return cls(powers[:-1] or powers, size <= DECAYED)
            powers.append(powers[-1] @ powers[-1])

    @property
    def T(self) -> Self:
        """The solver for Fᵀ."""
        return type(self)([power.mT for power in self.powers], self.stable)

    def take(self, rows: Indices) -> Self:
        """The solver for these matrices of the stack."""
        return type(self)([power[rows] for power in self.powers], self.stable[rows])

    def solve(self, W: Array) -> Array:
        """Z, for W of shape (stack, n, n) or (stack, p, n, n)."""
        for power in self.powers:
            F = power if W.ndim == 3 else power[:, None]
            W = W + F @ W @ np.ascontiguousarray(F.mT)
        return symmetrize(W)

    def refined(self, F: Array, W: Array) -> Array:
        """Z with one correction, as squaring loses digits where powers grow before they decay."""
        Z = self.solve(W)
        return Z + self.solve(F @ Z @ F.mT + W - Z)


def solve_by_squaring(F: Array, W: Array, squarings: int) -> Array:
    """Z for each W of a stack. Raises LinAlgError unless F, in balanced units, decays in time."""
    for _ in range(squarings):
        W, F = W + F @ W @ F.T, F @ F
        if np.abs(F).max() < DECAYED:
            return W
    raise np.linalg.LinAlgError("the powers of F do not decay")
