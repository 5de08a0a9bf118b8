"""The short way for a regular equation: a constant one with a semidefinite cost and a definite R.

Doubling gives a first X, and Newton's method corrects it from a residual in extended precision.
No rank is decided here. Wherever one might matter, the general solver takes over.
"""

from typing import NamedTuple

import numpy as np
import scipy

from ltvkf._core.linalg.definite import is_nonsingular, is_semidefinite
from ltvkf._core.linalg.extended import extend
from ltvkf._core.linalg.stacks import Array, Indices, symmetrize
from ltvkf._core.linalg.stein import solve_by_squaring
from ltvkf._core.tolerances import EPS
from ltvkf.riccati._equation import FLOAT64_RANK, SOLUTION_SEMIDEFINITE, relative_size
from ltvkf.riccati._newton import LARGEST_RESIDUAL, STABILITY_MARGIN, ClosedLoop

# A loop that needs more than 2³⁰ steps to decay is left to the general solver.
_REGULAR_SQUARINGS = 30
_REGULAR_NEWTON_STEPS = 8
# Doubling ends at this relative step. It converges quadratically, so the next would be below EPS.
_DOUBLING_RTOL = 1e-9
# Variables must have sizes within this factor of 1, so that their products stay in range.
_SIZE_RANGE = 1e100
# What rounding in a singular cost does to X, as a fraction of the gap to the other solutions. Where
# it has feigned the solution this is of order 1, and where not, of order EPS.
_ISOLATION = 1e-6
# An estimated error this far below rounding leaves the last digit of X alone.
_NEGLIGIBLE_ERROR = EPS / 100


class ScaledSolution(NamedTuple):
    """A checked solution. State or input i is 2**units[i] times the user's."""

    X: Array
    K: Array
    closed_loop: Array
    residual: float
    units: Indices


class RegularSolution(NamedTuple):
    solution: ScaledSolution
    #: Whether A − BR⁻¹Sᵀ is clearly invertible, so that there is nothing to reduce.
    irreducible: bool


def solve_regular(A: Array, B: Array, cost: Array, *, definite: bool) -> RegularSolution | None:
    """The solution for a semidefinite cost, which may be clearly `definite`; None if undecided."""
    n = len(A)
    if not (definite or is_nonsingular(cost[n:, n:], FLOAT64_RANK)):
        return None
    try:
        return _solve(A, B, cost, definite)
    except np.linalg.LinAlgError:
        return None


def _solve(A: Array, B: Array, cost: Array, definite: bool) -> RegularSolution | None:
    n, AB = len(A), np.concatenate([A, B], axis=1)
    quotients = _divide(cost[n:, n:], np.concatenate([cost[n:, :n], B.T], axis=1))
    decoupled = A - B @ quotients[:, :n]
    X = _by_doubling(
        decoupled, B @ quotients[:, n:], cost[:n, :n] - cost[:n, n:] @ quotients[:, :n]
    )
    states = np.sqrt(X.diagonal())
    sizes = np.concatenate([states, np.hypot(states @ np.abs(B), np.sqrt(cost.diagonal()[n:]))])
    if not 1 / _SIZE_RANGE < sizes.min() <= sizes.max() < _SIZE_RANGE:
        return None
    # Extended products are accurate only relative to the largest entry of a row or column.
    sizes, units = np.frexp(sizes)
    into, both = units[:n, None] - units, -units[:, None] - units
    AB, cost, X = np.ldexp(AB, into), np.ldexp(cost, both), np.ldexp(X, both[:n, :n])
    if (refined := _newton(AB, cost, X, sizes, definite)) is None:
        return None
    terms = np.ldexp(np.abs(A) + np.abs(B) @ np.abs(quotients[:, :n]), into[:, :n])
    least = np.linalg.svd(np.ldexp(decoupled, into[:, :n]), compute_uv=False)[-1]
    return RegularSolution(
        ScaledSolution(*refined, units.astype(np.intp)), bool(least > FLOAT64_RANK * terms.max())
    )


def _divide(M: Array, right: Array) -> Array:
    """M⁻¹ times `right`. For a few states, NumPy's wrapper costs more than the work."""
    *_, solution, failed = scipy.linalg.lapack.dgesv(M, right)
    if failed:
        raise np.linalg.LinAlgError("singular matrix")
    return np.asarray(solution)


def _by_doubling(F: Array, G: Array, X: Array) -> Array:
    """The X of X = Q + FᵀX (I + GX)⁻¹ F, from X = Q (Anderson, 1978).

    This squares a `Window`, without the scaling and the stacks that `compose` would spend most of
    its time on. Newton's method checks the result.
    """
    n = len(F)
    identity = np.eye(n)
    for _ in range(_REGULAR_SQUARINGS):
        solved = _divide(identity + G @ X, np.concatenate([F, G], axis=1))
        step, moved = F.T @ (X @ solved[:, :n]), F @ solved
        F, G, X = moved[:, :n], G + moved[:, n:] @ F.T, X + step
        if not (step.diagonal() > _DOUBLING_RTOL * X.diagonal()).any():
            break
    return symmetrize(X)


def _newton(
    AB: Array, cost: Array, X: Array, sizes: Array, definite: bool
) -> tuple[Array, Array, Array, float] | None:
    """X, K, the closed loop and the residual, from an X that is close."""
    n, B = len(X), AB[:, len(X) :]
    identity, exact = np.eye(n), extend(AB)

    def cost_to_go(F: Array, W: Array) -> Array:
        return solve_by_squaring(F.T, W, _REGULAR_SQUARINGS)

    for _ in range(_REGULAR_NEWTON_STEPS):
        # The cost of a step and all that follows it, as a quadratic form in [x; u].
        whole = extend(cost) + extend(X).congruence(exact)
        H = whole.high[n:, n:]
        inverse = _divide(H, np.eye(len(H)))
        K = _divide(H, whole.high[n:, :n])
        policy = np.concatenate([identity, -K])
        applied = whole @ extend(policy)
        gradient, loop = applied.high[n:], AB @ policy
        excess = (applied.high[:n] - X) + applied.low[:n]
        defect = excess - (K + inverse @ gradient).T @ gradient
        correction, energy = cost_to_go(loop, np.stack([symmetrize(defect), identity]))
        new_X = X + symmetrize(correction)
        new_K = K + inverse @ (gradient + B.T @ correction @ loop)
        terms = sizes[:n] + sizes @ np.abs(np.concatenate([AB[:, :n], new_K]))
        # How much Stein's equation, and then H⁻¹, can magnify an error.
        stein_norm, inverse_norm = np.trace(energy) * (terms @ terms), np.abs(inverse).max()
        change = np.abs(correction).max()
        if not inverse_norm * FLOAT64_RANK < 1:
            return None
        # The error that remains is of second order in the step. Stop once it is lost in rounding.
        remaining = stein_norm * inverse_norm * change * max(change, EPS)
        if change <= EPS or remaining < _NEGLIGIBLE_ERROR:
            break
        X = new_X
    else:
        return None
    if not definite:
        # Rounding in a singular cost can move a mode off the unit circle, and so feign a solution.
        # What it does to X must be far less than the gap to the other solutions, which is the
        # inverse of the loop's controllability Gramian.
        shift = EPS * cost_to_go(loop, policy.T * cost.diagonal() @ policy)
        if not np.sum(B @ inverse * (cost_to_go(loop, shift) @ B)) < _ISOLATION:
            return None
    # The Stein solution bounds the margin from below, which usually spares the Schur form.
    if not (
        STABILITY_MARGIN * stein_norm < 0.1
        or ClosedLoop(AB[None, :, :n], B[None], new_K[None]).is_stable
    ):
        return None
    if not is_semidefinite(new_X, SOLUTION_SEMIDEFINITE):
        return None
    # The residuals of the numbers that are returned. Their changes are small enough for float64.
    policy[n:] = -new_K
    loop = (exact @ extend(policy)).high
    moved = whole.high[:, n:] @ (K - new_K) + AB.T @ ((new_X - X) @ loop)
    gradient = gradient + moved[n:]
    defect = excess + moved[:n] - (new_X - X) - new_K.T @ gradient
    residual = relative_size(np.concatenate([defect, gradient]), np.append(terms, sizes[n:]), terms)
    return (new_X, new_K, loop, residual) if residual <= LARGEST_RESIDUAL else None
