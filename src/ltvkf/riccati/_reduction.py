"""Ferrante's order reduction of a constant equation.

With A₀ = A − BR⁺Sᵀ and Q₀ = Q − SR⁺Sᵀ, every solution has Xv = Q₀v wherever A₀v ∈ B ker R. So
X = Q₀ + UΔUᵀ, with U spanning the other directions, and Δ solves a smaller equation.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from ltvkf._core.linalg.extended import Extended, extend
from ltvkf._core.linalg.stacks import Array, congruence
from ltvkf.riccati._equation import (
    Equation,
    PseudoInverse,
    entry_sizes,
    pseudo_inverse,
    rank_threshold,
    relative_size,
)

#: Singular values below this fraction of their terms count as zero. It allows for the rounding
#: that builds up over many projections.
REDUCTION_RANK = 1e-11
#: The same, allowing for the rounding of one, for when the solution refutes the first choice.
CAUTIOUS_REDUCTION_RANK = 1e-14
# The solution must match the reduction's known part to this relative error, about √EPS.
_KNOWN_PART_RTOL = 1e-8


@dataclass(frozen=True)
class Reduction:
    """Every solution is `known + basis Δ basisᵀ`, with Δ a solution of `smaller`."""

    known: Array
    #: Orthonormal columns; with those of `removed` they span the states.
    basis: Array
    removed: Array
    smaller: Equation

    def lift(self, solution: Array) -> Array:
        """The X of this Δ."""
        return self.known + congruence(self.basis, solution)

    def agrees_with(self, X: Array, sizes: Array) -> bool:
        """Whether X has the known values on the removed directions."""
        scale = np.abs(self.removed.T) @ sizes
        return relative_size((X - self.known) @ self.removed, sizes, scale) <= _KNOWN_PART_RTOL


def unreduced(equation: Equation) -> Reduction:
    """The reduction that removes nothing."""
    n = equation.n
    return Reduction(np.zeros((n, n)), np.eye(n), np.zeros((n, 0)), equation)


def reduce_order(equation: Equation, tolerance: float) -> Reduction:
    """Remove directions until none is left on which the reduction fixes X."""
    reduction = unreduced(equation)
    # Ranks are judged against the sizes before any projection, where the rounding arose.
    reach, size = np.linalg.norm(equation.B[0], axis=0), 0.0
    while reduction.smaller.n:
        current = reduction.smaller
        R, K = _decouple(current)
        if not _is_decoupled(current, K):
            break
        A, B, kernel = current.A[0], current.B[0], R.kernel[0]
        F = current.closed_loop(K).high[0]
        left, values, _ = np.linalg.svd(B @ kernel)
        unforced = left[:, (values > tolerance * (reach @ np.abs(kernel)).max()).sum() :]
        _, values, right = np.linalg.svd(unforced.T @ F)
        terms = np.abs(A) + np.abs(B) @ np.abs(K[0])
        size = max(size, terms.max())
        order = int((values > tolerance * size).sum())
        if order == current.n:
            break
        U, Q = right[:order].T, current.stage_cost(K)
        reduction = Reduction(
            known=reduction.lift(Q.high[0]),
            basis=reduction.basis @ U,
            removed=np.hstack([reduction.removed, reduction.basis @ right[order:].T]),
            smaller=_project(current, F, Q, U),
        )
    return reduction


def solve_core(equation: Equation) -> Array:
    """SciPy's solution of a reduced equation, without the inputs that cost and do nothing."""
    if equation.n == 0:
        return np.zeros((0, 0))
    R, K = _decouple(equation)
    n, cost = equation.n, equation.cost.high[0]
    if not _is_decoupled(equation, K):
        A, B, Q, weights, S = equation.A[0], equation.B[0], cost[:n, :n], cost[n:, n:], cost[:n, n:]
    else:
        used = R.inverses[0] != 0
        A, B = equation.closed_loop(K).high[0], equation.B[0] @ R.basis[0][:, used]
        Q, weights, S = equation.stage_cost(K).high[0], np.diag(1 / R.inverses[0][used]), None
        if not used.any():
            B, weights = np.zeros((n, 1)), np.eye(1)
    solution: Array = scipy.linalg.solve_discrete_are(A, B, Q, weights, s=S)
    return solution


def _decouple(equation: Equation) -> tuple[PseudoInverse, Array]:
    """R's pseudo-inverse, and the gain R⁺Sᵀ that removes the cross term."""
    R, n = equation.R, equation.n
    inverse = pseudo_inverse(
        R, entry_sizes(R.high, np.ones(1)), rank_threshold(equation.semidefinite)
    )
    return inverse, inverse.solve_refined(R, equation.cost[:, n:, :n])


def _is_decoupled(equation: Equation, K: Array) -> bool:
    """Whether RK = Sᵀ. Only an indefinite cost can have a cross term in ker R."""
    cross = equation.cost.high[:, equation.n :, : equation.n]
    if equation.semidefinite:
        return True
    states, inputs = np.split(entry_sizes(equation.cost.high, np.ones(1)), [equation.n], axis=-1)
    return relative_size(cross - equation.R.high @ K, inputs, states) <= REDUCTION_RANK


def _project(equation: Equation, F: Array, Q: Extended, U: Array) -> Equation:
    """The smaller equation: UᵀA₀U, UᵀB, and the cost [A₀U, B]ᵀ Q₀ [A₀U, B] + diag(0, R)."""
    order, moves = U.shape[1], np.hstack([F @ U, equation.B[0]])[None]
    padding = ((0, 0), (order, 0), (order, 0))
    direct = Extended(np.pad(equation.R.high, padding), np.pad(equation.R.low, padding))
    A, B = np.split(U.T @ moves, [order], axis=-1)
    return replace(equation, A=A, B=B, cost=Q.congruence(extend(moves)) + direct)
