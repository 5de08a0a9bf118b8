"""Lyapunov equations Z = F Z Fᵀ + W for many boxes at once, and proofs about their solutions."""

from dataclasses import dataclass

import numpy as np

from ltvkf._core.bounds.definite import dominating_diagonal, proved_definite
from ltvkf._core.bounds.enclosure import Enclosure, exact_stack
from ltvkf._core.linalg.stacks import Array, Indices, Mask, diagonal, symmetrize
from ltvkf._core.tolerances import EPS
from ltvkf.mismatch._enclosure import diagonal_matrix

# A matrix whose 2^56th power has not decayed is not stable as far as float64 can tell.
MAX_DOUBLINGS = 56
_NEGLIGIBLE = 1e-10
_ATTEMPTS = 3


@dataclass(frozen=True)
class Lyapunov:
    """A solver by repeated squaring, which serves many F and many W in each product.

    No proof relies on its accuracy: each answer is judged by an enclosure of its residual.
    """

    powers: list[Array]
    stable: Mask

    @classmethod
    def of(cls, F: Array, scale: Array) -> "Lyapunov":
        """The solver for a stack F, whose variables have the typical sizes `scale`."""
        balance = scale[..., None, :] / scale[..., :, None]
        powers = [F]
        while True:
            size = np.abs(powers[-1] * balance).max(axis=(1, 2), initial=0.0)
            if len(powers) > MAX_DOUBLINGS or not ((size > _NEGLIGIBLE) & (size < 1e100)).any():
                return cls(powers[:-1] or powers, size <= _NEGLIGIBLE)
            powers.append(powers[-1] @ powers[-1])

    @property
    def T(self) -> "Lyapunov":
        """The solver for Fᵀ."""
        return Lyapunov([power.mT for power in self.powers], self.stable)

    def take(self, boxes: Indices) -> "Lyapunov":
        """Only these boxes."""
        return Lyapunov([power[boxes] for power in self.powers], self.stable[boxes])

    def solve(self, W: Array) -> Array:
        """Z, for W of shape (boxes, n, n) or (boxes, p, n, n)."""
        for power in self.powers:
            F = power if W.ndim == 3 else power[:, None]
            W = W + F @ W @ np.ascontiguousarray(F.mT)
        return symmetrize(W)

    def refined(self, F: Array, W: Array) -> Array:
        """Z with one correction, as squaring loses digits where powers grow before they decay."""
        Z = self.solve(W)
        return Z + self.solve(F @ Z @ F.mT + W - Z)

    def linearized(self, F: Enclosure, W: Enclosure) -> Enclosure:
        """A symmetric trial solution that is linear in the parameters, and right to first order."""
        Z = self.refined(F.value, W.value)
        drive = W.slopes
        if F.slopes is not None:
            moved = 2 * symmetrize(F.slopes @ (Z @ F.value.mT)[:, None])
            drive = moved if drive is None else moved + drive
        return exact_stack(Z, None if drive is None else self.solve(drive))


def residual(F: Enclosure, Z: Enclosure, W: Enclosure) -> Array:
    """A bound on each entry of |F Z Fᵀ + W − Z| over the box."""
    return (F.around(Z) + W - Z).magnitude


def typical_sizes(Z: Array, scale: Array) -> Array:
    """Standard deviations to use as units, kept clear of zero."""
    return np.fmax(np.sqrt(np.abs(diagonal(Z))), 1e-4 * scale)


def ceiling(F: Enclosure, W: Enclosure, scale: Array) -> tuple[Enclosure, Mask]:
    """A matrix function that is ⪰ the solution Z all over each box, and where that is proved.

    Where it is proved, so is the stability of every F in the box.

    The trial solution leaves a residual ⪯ diag(d). If some X has X − F X Fᵀ ⪰ c diag(d) all over
    the box, with c > 0, no eigenvalue of F can cross the unit circle there. If X is also definite
    at the centre, all of them are inside it, and Z ⪯ trial + X / c.
    """
    solver = Lyapunov.of(F.value, scale)
    trial = solver.linearized(F, W)
    units = typical_sizes(trial.value, scale)
    left = dominating_diagonal(residual(F, trial, W), units)
    left = left + units**2 * (1e-6 * (left / units**2).max(axis=1, keepdims=True) + EPS)
    supply = left
    for _ in range(_ATTEMPTS):
        source = exact_stack(diagonal_matrix(supply))
        X = solver.linearized(F, source)
        lost = dominating_diagonal(residual(F, X, source), units)
        margin = ((supply - lost) / left).min(axis=1)
        if not (solver.stable & (margin < 0.5)).any():
            break
        supply = np.where(margin[:, None] < 0.5, left + 1.5 * lost, supply)
    proved = (margin > 0) & proved_definite(X.value)
    return trial + X.times((1 + 4 * EPS) / margin[:, None, None]), proved


def deviations(Z: Enclosure) -> Array:
    """Upper bounds on the square roots of the diagonal."""
    return np.nextafter(np.sqrt(np.maximum(diagonal(Z.highest), 0.0)), np.inf)


def spectral_radius(A: Array) -> float:
    """The largest modulus of an eigenvalue; 0 for an empty matrix."""
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0))


def fill_scale(sizes: Array, links: Array) -> Array:
    """Typical sizes of the states, with each zero replaced in a way that follows the units.

    A state without noise takes its size from its effect on another, or another's effect on it.
    """
    sizes = np.where(np.isfinite(sizes), sizes, 0.0)
    while not (known := sizes > 0).all():
        effect = (links[known] / sizes[known, None]).max(axis=0, initial=0.0)
        guess = np.divide(1.0, effect, out=(links * sizes).max(axis=1), where=effect > 0)
        guess[known | ~np.isfinite(guess)] = 0.0
        if not guess.any():
            guess[known.argmin()] = 1.0
        sizes = sizes + guess
    return sizes


def natural_scale(F: Array, W: Array, links: Array | None = None) -> Array:
    """The standard deviations of Z, where they are positive, as units for its variables."""
    links = np.abs(F) if links is None else links
    rough = fill_scale(np.sqrt(np.abs(diagonal(W))), links)
    Z = Lyapunov.of(F[None], rough).solve(W[None])[0]
    return fill_scale(np.sqrt(np.abs(diagonal(Z))), links)
