"""A periodic Riccati equation in control form. A constant one has a period of one step.

With the gain K[k], and Y = X[k+1] taken round the period,

    X[k] = (A − BK)ᵀ Y (A − BK) + [I; −K]ᵀ [[Q, S], [Sᵀ, R]] [I; −K]
    H K  = BᵀYA + Sᵀ,    H = R + BᵀYB
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from ltvkf._core.linalg.extended import Extended, extend
from ltvkf._core.linalg.scaling import deviations
from ltvkf._core.linalg.stacks import (
    Array,
    Indices,
    Mask,
    diagonal,
    factor_semidefinite,
    matvec,
    spectral_radius,
)

Matrices = TypeVar("Matrices", Array, Extended)

#: Eigenvalues above this fraction of the terms of H, about √EPS, are resolved by float64 alone.
FLOAT64_RANK = 1e-8
# A relative error ε in the model moves a zero eigenvalue of a semidefinite H by only ε², and H is
# known to 30 digits. This lies in the gap between such a zero and a very precise sensor.
_SEMIDEFINITE_RANK = 1e-22
# If the cost is indefinite, the zero moves by ε itself. This allows for a few hundred roundings.
_INDEFINITE_RANK = 1e-13
#: How far a computed X may be from semidefinite at unit diagonal: ten times the largest residual.
SOLUTION_SEMIDEFINITE = 1e-9


@dataclass(frozen=True)
class Equation:
    """The matrices of one period, in working units."""

    A: Array
    B: Array
    #: [[Q, S], [Sᵀ, R]].
    cost: Extended
    semidefinite: bool
    #: State or input i is 2**units[i] times the user's.
    units: Indices
    #: For each state, the size of the terms that make up √X[i, i], even if they cancel.
    floor: Array

    @property
    def n(self) -> int:
        return int(self.A.shape[-1])

    @property
    def R(self) -> Extended:
        return self.cost[:, self.n :, self.n :]

    def rescaled(self, shift: Indices) -> "Equation":
        """The same equation with `shift` added to its units."""
        states, inputs = shift[: self.n], shift[self.n :]
        return replace(
            self,
            A=np.ldexp(self.A, states[:, None] - states),
            B=np.ldexp(self.B, states[:, None] - inputs),
            cost=self.cost.scaled(-shift[:, None] - shift),
            units=self.units + shift,
            floor=np.ldexp(self.floor, -states),
        )

    def stage_cost(self, K: Array) -> Extended:
        """[I; −K]ᵀ [[Q, S], [Sᵀ, R]] [I; −K]."""
        return self.cost.congruence(self._policy(K))

    def closed_loop(self, K: Array) -> Extended:
        """A − BK."""
        return extend(self.A) - extend(self.B) @ extend(K)

    def hessian(self, X: Extended) -> Extended:
        """H = R + BᵀYB, the Hessian of the cost in the input."""
        return self.R + following(X).congruence(extend(self.B))

    def gradient(self, X: Extended, K: Array, closed_loop: Extended) -> Extended:
        """BᵀYA + Sᵀ − HK, which vanishes at the gain of X."""
        direct = self.cost[:, self.n :] @ self._policy(K)
        return direct + extend(self.B.mT) @ following(X) @ closed_loop

    def state_sizes(self, X: Array) -> Array:
        """The sizes against which errors in X are judged."""
        return entry_sizes(X, self.floor)

    def input_sizes(self, X: Array) -> Array:
        """The sizes of the terms of H, against which its rank is judged."""
        moved = matvec(np.abs(self.B.mT), following(self.state_sizes(X)))
        own = deviations(self.R.high)
        return entry_sizes(self.R.high, np.where(moved + own > 0, np.hypot(moved, own), 1.0))

    def _policy(self, K: Array) -> Extended:
        identity = np.broadcast_to(np.eye(self.n), self.A.shape)
        return extend(np.concatenate([identity, -K], axis=-2))


def following(stack: Matrices) -> Matrices:
    """Row k is row k + 1, round the period."""
    length = len(stack.high if isinstance(stack, Extended) else stack)
    return stack if length == 1 else stack[(np.arange(length) + 1) % length]


def relative_size(M: Array, rows: Array, columns: Array) -> float:
    """The largest entry of M, as a fraction of the sizes of its row and column."""
    return float((np.abs(M) / rows[..., :, None] / columns[..., None, :]).max(initial=0.0))


def pose(A: Array, B: Array, cost: Array, *, semidefinite: bool) -> Equation:
    """The equation of these stacks, in its natural units."""
    units = natural_units(A, B, cost)
    given = Equation(A, B, extend(cost), semidefinite, np.zeros_like(units), np.ones(A.shape[-1]))
    equation = given.rescaled(units)
    exact = _with_exact_rank(equation.cost.high) if semidefinite else equation.cost
    return replace(equation, cost=exact, floor=given.floor)


def _with_exact_rank(cost: Array) -> Extended:
    """The cost, with the eigenvalues that rounding left near zero made zero to 30 digits.

    Otherwise their signs would decide whether a singular problem has a solution.
    """
    root = factor_semidefinite(cost)
    product = extend(root) @ extend(root.mT)
    rank = root.any(axis=-2).sum(axis=-1)
    regular = (rank == np.count_nonzero(diagonal(cost), axis=-1))[:, None, None]
    return Extended(np.where(regular, cost, product.high), np.where(regular, 0.0, product.low))


def rank_threshold(semidefinite: bool) -> float:
    """The fraction of the terms of H below which an eigenvalue counts as zero."""
    return _SEMIDEFINITE_RANK if semidefinite else _INDEFINITE_RANK


class PseudoInverse(NamedTuple):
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


def pseudo_inverse(H: Extended, sizes: Array, threshold: float) -> PseudoInverse:
    """H⁺, where eigenvalues below `threshold` in the units `sizes` count as zero."""
    values, vectors = np.linalg.eigh(H.high / sizes[..., :, None] / sizes[..., None, :])
    basis = vectors / sizes[..., :, None]
    if threshold < FLOAT64_RANK:
        # The small eigenvalues are found again, from H projected in extended precision.
        small = np.abs(values) <= FLOAT64_RANK
        counts = small.sum(axis=-1)
        for count in np.unique(counts[counts > 0]):
            steps = np.flatnonzero(counts == count)
            columns = np.nonzero(small[steps])[1].reshape(-1, count)
            chosen = (steps[:, None], columns)
            block = basis.mT[chosen].mT
            values[chosen], rotation = np.linalg.eigh(H[steps].congruence(extend(block)).high)
            basis.mT[chosen] = (block @ rotation).mT
    kept = np.abs(values) > threshold
    return PseudoInverse(basis, np.divide(1.0, values, out=np.zeros_like(values), where=kept))


def natural_units(A: Array, B: Array, cost: Array) -> Indices:
    """Units for the states and then the inputs, in which one unit of each costs about 1.

    They are base-2 exponents, and the work is done on logarithms, with −inf for zero. A variable
    is scaled by its own weight in the cost, or by the largest weight of a state that it moves. One
    that never reaches the cost is scaled by the variable that moves it most easily.
    """
    n = A.shape[-1]
    coupling = _log_coupling(A, B)
    weights = _log_sizes(cost)
    log_units = weights.diagonal() / 2
    log_units = _propagate(log_units, coupling, np.ones(len(log_units), dtype=bool))
    while (unset := np.isinf(log_units)).any():
        # Only an indefinite cost has a cross term beside a zero weight.
        crossed = (weights[:, ~unset] - log_units[~unset]).max(axis=1, initial=-np.inf)
        log_units = np.where(unset, crossed, log_units)
        for direction, sign in ((coupling.T, -1), (coupling, 1)):
            known = np.isfinite(log_units)
            log_units = _propagate(np.where(known, sign * log_units, -np.inf), direction, ~known)
            log_units = np.where(np.isfinite(log_units), sign * log_units, -np.inf)
        if np.array_equal(np.isinf(log_units), unset):
            log_units[unset.argmax()] = 0.0
    log_units = (
        log_units + np.maximum((weights - log_units[:, None] - log_units).max(axis=1), 0.0) / 2
    )
    log_units[n:] = _propagate(log_units, coupling, np.arange(len(log_units)) >= n)[n:]
    units: Indices = np.rint(log_units).astype(np.intp)
    return units


def control_units(A: Array, B: Array, units: Indices) -> Indices:
    """`units`, with each state scaled by the least input that moves it."""
    states = np.arange(len(units)) < A.shape[-1]
    reach = _propagate(np.where(states, -np.inf, -units), _log_coupling(A, B).T, states)
    return np.asarray(np.rint(np.where(np.isfinite(reach), -reach, units)), np.intp)


def entry_sizes(M: Array, floor: Array) -> Array:
    """Sizes s ≥ `floor` with |M[i, j]| ≤ s[i] s[j]: for a covariance, standard deviations."""
    size = np.maximum(deviations(M), floor)
    excess = (np.abs(M) / size[..., :, None] / size[..., None, :]).max(axis=-1, initial=1.0)
    spread: Array = size * np.sqrt(excess)
    return spread


def _log_sizes(stack: Array) -> Array:
    largest = np.abs(stack).max(axis=0)
    sizes: Array = np.log2(largest, out=np.full_like(largest, -np.inf), where=largest > 0)
    return sizes


def _log_coupling(A: Array, B: Array) -> Array:
    """log₂ of how far variable j moves variable i in a step, discounted so that no cycle grows."""
    n, m = B.shape[-2:]
    growth = float(spectral_radius(np.abs(A).max(axis=0)))
    coupling = np.full((n + m, n + m), -np.inf)
    coupling[:n, :n] = _log_sizes(A) - np.log2(max(growth, 1.0))
    coupling[:n, n:] = _log_sizes(B)
    return coupling


def _propagate(sizes: Array, coupling: Array, free: Mask) -> Array:
    """The `free` sizes, raised until sizes[j] ≥ sizes[i] + coupling[i, j]."""
    for _ in sizes:
        raised = np.where(free, np.maximum(sizes, (sizes[:, None] + coupling).max(axis=0)), sizes)
        if np.array_equal(raised, sizes):
            break
        sizes = raised
    return sizes
