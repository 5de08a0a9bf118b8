"""Gains from which Newton's method may start. None is trusted: each is tested for stability."""

import numpy as np
import scipy

from ltvkf._core.linalg.extended import extend
from ltvkf._core.linalg.stacks import Array, congruence, diagonal, symmetrize
from ltvkf._core.scan.scans import concatenate, prefix_scan, product
from ltvkf._core.scan.window import compose, covariance_window
from ltvkf.riccati._curvature import COARSE, decompose
from ltvkf.riccati._equation import Equation
from ltvkf.riccati._loop import Loop
from ltvkf.riccati._reduction import Stage, solve_core
from ltvkf.riccati._units import reach_units

# 2**64 periods forget any mode that float64 can tell from the unit circle.
_MOST_DOUBLINGS = 64
_RECURSION_STEPS = 100


def from_reduction(equation: Equation, stage: Stage) -> Array:
    """The gain of SciPy's solution of the smaller equation, with a stabilising free part."""
    try:
        X = extend(stage.lift(solve_core(stage.smaller))[None])
    except scipy.linalg.LinAlgWarning as error:  # Warnings are errors, and another start will do.
        raise np.linalg.LinAlgError(str(error)) from error
    zero = np.zeros_like(equation.B.mT)
    H = decompose(equation.curvature(X), equation.input_sizes(X.high), COARSE)
    K = H.solve(equation.gradient(X, zero, extend(equation.A)))
    if not H.kernel.any() or Loop(equation.A, equation.B, K).is_stable:
        return K
    return K + H.kernel @ stabilise(equation.A - equation.B @ K, equation.B @ H.kernel)


def from_regularisation(equation: Equation, weight: float) -> Array:
    """The gain for the cost plus `weight` times the identity."""
    cost = equation.cost.high
    return _regular_gain(equation.A, equation.B, cost + weight * np.eye(cost.shape[-1]))


def from_reach(equation: Equation) -> Array:
    """A gain that ignores the cost, for when the unstable modes cost next to nothing."""
    shift, _ = reach_units(equation.A, equation.B, np.zeros_like(equation.units))
    scaled = equation.rescaled(shift)
    return np.ldexp(stabilise(scaled.A, scaled.B), shift[: equation.n])


def from_recursion(equation: Equation) -> Array:
    """A gain for unit weights by the square-root recursion, for when squaring loses all digits."""
    A, B, n = equation.A, equation.B, equation.n
    m, root, K = B.shape[-1], np.eye(n), np.zeros_like(B.mT)
    for k in reversed(range(_RECURSION_STEPS + 2 * len(A))):
        k %= len(A)
        stacked = np.vstack([root @ np.hstack([B[k], A[k]]), np.eye(m + n)])
        upper = np.asarray(np.linalg.qr(stacked, mode="r"))
        K[k], root = np.linalg.solve(upper[:m, :m], upper[:m, m:]), upper[m:, m:]
    return K


def stabilise(A: Array, B: Array) -> Array:
    """The gain for unit weights, which stabilises if any gain does."""
    size = sum(B.shape[-2:])
    return _regular_gain(A, B, np.broadcast_to(np.eye(size), (len(A), size, size)))


def _regular_gain(A: Array, B: Array, cost: Array) -> Array:
    """The gain for a definite cost, by squaring the window of one period."""
    n = A.shape[-1]
    Q, S, R = cost[:, :n, :n], cost[:, :n, n:], cost[:, n:, n:]
    direct = np.linalg.solve(R, S.mT)
    effect = symmetrize(B @ np.linalg.solve(R, B.mT))
    # The cost to go is the covariance of the dual filter, which runs backward in time.
    steps = covariance_window(
        (A - B @ direct).mT[::-1], symmetrize(Q - S @ direct)[::-1], effect[::-1]
    )
    window = product(steps, compose)
    for _ in range(_MOST_DOUBLINGS):
        earlier, window = window, compose(window, window)
        if not (np.abs(diagonal(window.W - earlier.W)) > 1e-14 * np.abs(diagonal(window.W))).any():
            break
    start = covariance_window(np.zeros((1, n, n)), window.W, np.zeros((1, n, n)))
    Y = prefix_scan(concatenate([start, steps]), compose).W[:-1][::-1]
    return np.asarray(np.linalg.solve(R + congruence(B.mT, Y), B.mT @ Y @ A + S.mT), np.float64)
