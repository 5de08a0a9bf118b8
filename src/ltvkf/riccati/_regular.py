"""The short way for a regular equation: a constant one with a semidefinite cost and a definite R.

Doubling gives a first X, and Newton's method corrects it from a residual in extended precision.
No rank is decided here. Wherever one might matter, the general solver takes over.
"""

from typing import NamedTuple

import numpy as np
import scipy

from ltvkf._core.linalg.extended import extend
from ltvkf._core.linalg.stacks import Array, Indices, symmetrize
from ltvkf._core.tolerances import EPS
from ltvkf.riccati._curvature import COARSE
from ltvkf.riccati._equation import least_correlation, relative_size
from ltvkf.riccati._loop import MARGIN, Loop
from ltvkf.riccati._newton import USABLE

# A loop that needs more than 2**30 steps to forget is left to the general solver.
_MOST_DOUBLINGS = 30
_MOST_STEPS = 8
# The square of this is below float64's precision.
_DECAYED = 1e-9
_ISOLATED = 1e-6


class Regular(NamedTuple):
    """A checked solution. State or input i is 2**units[i] times the user's."""

    X: Array
    K: Array
    closed_loop: Array
    residual: float
    units: Indices
    #: Whether A − BR⁻¹Sᵀ is clearly invertible, so that there is nothing to reduce.
    irreducible: bool


def solve_regular(A: Array, B: Array, cost: Array, *, definite: bool) -> Regular | None:
    """The solution for a semidefinite cost, which may be clearly `definite`; None if in doubt."""
    n = len(A)
    if not (definite or least_correlation(cost[n:, n:]) > COARSE):
        return None
    try:
        return _solve(A, B, cost, definite)
    except np.linalg.LinAlgError:
        return None


def _solve(A: Array, B: Array, cost: Array, definite: bool) -> Regular | None:
    n, moves = len(A), np.concatenate([A, B], axis=1)
    direct = _divide(cost[n:, n:], np.concatenate([cost[n:, :n], B.T], axis=1))
    free = A - B @ direct[:, :n]
    X = _by_doubling(free, B @ direct[:, n:], cost[:n, :n] - cost[:n, n:] @ direct[:, :n])
    states = np.sqrt(X.diagonal())
    sizes = np.concatenate([states, np.hypot(states @ np.abs(B), np.sqrt(cost.diagonal()[n:]))])
    if not 1e-100 < sizes.min() <= sizes.max() < 1e100:
        return None
    # Extended products need even scales.
    sizes, units = np.frexp(sizes)
    into, both = units[:n, None] - units, -units[:, None] - units
    moves, cost, X = np.ldexp(moves, into), np.ldexp(cost, both), np.ldexp(X, both[:n, :n])
    if (refined := _newton(moves, cost, X, sizes, definite)) is None:
        return None
    terms = np.ldexp(np.abs(A) + np.abs(B) @ np.abs(direct[:, :n]), into[:, :n])
    least = np.linalg.svd(np.ldexp(free, into[:, :n]), compute_uv=False)[-1]
    return Regular(*refined, units.astype(np.intp), bool(least > COARSE * terms.max()))


def _divide(M: Array, right: Array) -> Array:
    """M⁻¹ times `right`. For a few states, NumPy's wrapper costs more than the work."""
    *_, solution, failed = scipy.linalg.lapack.dgesv(M, right)
    if failed:
        raise np.linalg.LinAlgError("singular matrix")
    return np.asarray(solution)


def _by_doubling(F: Array, G: Array, X: Array) -> Array:
    """The X of X = Q + FᵀX (I + GX)⁻¹ F, from X = Q (Anderson, 1978)."""
    n = len(F)
    identity = np.eye(n)
    for _ in range(_MOST_DOUBLINGS):
        solved = _divide(identity + G @ X, np.concatenate([F, G], axis=1))
        step, moved = F.T @ (X @ solved[:, :n]), F @ solved
        F, G, X = moved[:, :n], G + moved[:, n:] @ F.T, X + step
        if not (step.diagonal() > _DECAYED * X.diagonal()).any():
            break
    return symmetrize(X)


def _newton(
    moves: Array, cost: Array, X: Array, sizes: Array, definite: bool
) -> tuple[Array, Array, Array, float] | None:
    """X, K, the closed loop and the residual, from an X that is close. `moves` is [A, B]."""
    n, B = len(X), moves[:, len(X) :]
    identity, exact = np.eye(n), extend(moves)
    for _ in range(_MOST_STEPS):
        # The cost of a step and all that follows it, as a quadratic form in [x; u].
        whole = extend(cost) + extend(X).congruence(exact)
        H = whole.high[n:, n:]
        inverse = _divide(H, np.eye(len(H)))
        K = _divide(H, whole.high[n:, :n])
        policy = np.concatenate([identity, -K])
        applied = whole @ extend(policy)
        gradient, loop = applied.high[n:], moves @ policy
        excess = (applied.high[:n] - X) + applied.low[:n]
        defect = excess - (K + inverse @ gradient).T @ gradient
        correction, energy = _stein(loop, np.stack([symmetrize(defect), identity]))
        new_X = X + symmetrize(correction)
        new_K = K + inverse @ (gradient + B.T @ correction @ loop)
        terms = sizes[:n] + sizes @ np.abs(np.concatenate([moves[:, :n], new_K]))
        # How much the Lyapunov equation, and then H⁻¹, can magnify an error.
        fragility, stiffness = np.trace(energy) * (terms @ terms), np.abs(inverse).max()
        change = np.abs(correction).max()
        if not stiffness * COARSE < 1:
            return None
        if change <= EPS or fragility * stiffness * change * max(change, EPS) < EPS / 100:
            break
        X = new_X
    else:
        return None
    if not definite:
        # Rounding in a singular cost can move a mode off the unit circle, and so feign a solution.
        # What it does to X must be far less than the gap to the other solutions, which is the
        # inverse of the loop's controllability Gramian.
        shift = EPS * _stein(loop, policy.T * cost.diagonal() @ policy)
        if not np.sum(B @ inverse * (_stein(loop, shift) @ B)) < _ISOLATED:
            return None
    if not (MARGIN * fragility < 0.1 or Loop(moves[None, :, :n], B[None], new_K[None]).is_stable):
        return None
    if not least_correlation(new_X) >= -1e-9:
        return None
    # The residuals of the numbers that are returned. Their changes are small enough for float64.
    policy[n:] = -new_K
    loop = (exact @ extend(policy)).high
    moved = whole.high[:, n:] @ (K - new_K) + moves.T @ ((new_X - X) @ loop)
    gradient = gradient + moved[n:]
    defect = excess + moved[:n] - (new_X - X) - new_K.T @ gradient
    residual = relative_size(np.concatenate([defect, gradient]), np.append(terms, sizes[n:]), terms)
    return (new_X, new_K, loop, residual) if residual <= USABLE else None


def _stein(F: Array, W: Array) -> Array:
    """The Z of Z = FᵀZF + W for a stack of W, by squaring F until it has decayed."""
    for _ in range(_MOST_DOUBLINGS):
        W, F = W + F.T @ W @ F, F @ F
        if np.abs(F).max() < _DECAYED:
            return W
    raise np.linalg.LinAlgError("the closed loop does not decay")
