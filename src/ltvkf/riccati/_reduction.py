"""Ferrante's order reduction of a constant equation.

With F₀ = A − BR⁺Sᵀ and Q₀ = Q − SR⁺Sᵀ, every solution has Xv = Q₀v wherever F₀v ∈ B ker R. So
X = Q₀ + UΔUᵀ, with U spanning the other directions, and Δ solves a smaller equation.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from ltvkf._core.linalg.extended import Extended, extend
from ltvkf._core.linalg.stacks import Array, congruence
from ltvkf.riccati._curvature import Curvature, decompose, rank_threshold
from ltvkf.riccati._equation import Equation, relative_size
from ltvkf.riccati._units import spread_of

#: Singular values below this fraction of their terms count as zero.
LOOSE, TIGHT = 1e-11, 1e-14
_AGREEMENT = 1e-8


@dataclass(frozen=True)
class Stage:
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
        return relative_size((X - self.known) @ self.removed, sizes, scale) <= _AGREEMENT


def unreduced(equation: Equation) -> Stage:
    """The stage at which nothing has been removed."""
    n = equation.n
    return Stage(np.zeros((n, n)), np.eye(n), np.zeros((n, 0)), equation)


def reduce_order(equation: Equation, tolerance: float) -> Stage:
    """Remove directions until none is left on which the reduction fixes X."""
    stage = unreduced(equation)
    # Ranks are judged against the sizes before any projection, where the rounding arose.
    reach, size = np.linalg.norm(equation.B[0], axis=0), 0.0
    while stage.smaller.n:
        current = stage.smaller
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
        stage = Stage(
            known=stage.lift(Q.high[0]),
            basis=stage.basis @ U,
            removed=np.hstack([stage.removed, stage.basis @ right[order:].T]),
            smaller=_project(current, F, Q, U),
        )
    return stage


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


def _decouple(equation: Equation) -> tuple[Curvature, Array]:
    """R's pseudo-inverse, and the gain R⁺Sᵀ that removes the cross term."""
    R, n = equation.R, equation.n
    curvature = decompose(R, spread_of(R.high, np.ones(1)), rank_threshold(equation.semidefinite))
    return curvature, curvature.solve_refined(R, equation.cost[:, n:, :n])


def _is_decoupled(equation: Equation, K: Array) -> bool:
    """Whether RK = Sᵀ. Only an indefinite cost can have a cross term in ker R."""
    cross = equation.cost.high[:, equation.n :, : equation.n]
    if equation.semidefinite:
        return True
    states, inputs = np.split(spread_of(equation.cost.high, np.ones(1)), [equation.n], axis=-1)
    return relative_size(cross - equation.R.high @ K, inputs, states) <= LOOSE


def _project(equation: Equation, F: Array, Q: Extended, U: Array) -> Equation:
    """The smaller equation: UᵀF₀U, UᵀB, and the cost [F₀U, B]ᵀ Q₀ [F₀U, B] + diag(0, R)."""
    order, moves = U.shape[1], np.hstack([F @ U, equation.B[0]])[None]
    padding = ((0, 0), (order, 0), (order, 0))
    direct = Extended(np.pad(equation.R.high, padding), np.pad(equation.R.low, padding))
    A, B = np.split(U.T @ moves, [order], axis=-1)
    return replace(equation, A=A, B=B, cost=Q.congruence(extend(moves)) + direct)
