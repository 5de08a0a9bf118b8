"""The search for a stabilising solution, and its return to the user's units.

Each `from_…` function offers a gain from which Newton's method may start. None is trusted: each is
tested for stability, and the first that leads to a checked solution ends the search.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise

import numpy as np
import scipy

from ltvkf._core.linalg.definite import is_semidefinite
from ltvkf._core.linalg.extended import extend
from ltvkf._core.linalg.stacks import Array, Indices, congruence, diagonal, frozen, symmetrize
from ltvkf._core.scan.scans import concatenate, prefix_scan, product, squarings
from ltvkf._core.scan.window import compose, covariance_window
from ltvkf.errors import NumericalError
from ltvkf.riccati._diagnosis import Wording, explain
from ltvkf.riccati._equation import (
    FLOAT64_RANK,
    SOLUTION_SEMIDEFINITE,
    Equation,
    control_units,
    pseudo_inverse,
)
from ltvkf.riccati._newton import ClosedLoop, Failure, Solution, refine
from ltvkf.riccati._reduction import Reduction, solve_core, unreduced

# The weight that makes a singular cost definite, in units where the cost is about 1. It is small
# enough to leave the gain near the optimum, and large enough for float64 to invert R.
_REGULARISATION = 1e-6
# Doubling for a start ends when the diagonal changes by no more than rounding.
_START_RTOL = 1e-14
# Variances below these fractions of their terms may be the error of X. The smallest is the limit
# of extended precision, and the largest allows for a poorly conditioned equation.
_ERROR_LEVELS = (0.0, 1e-30, 1e-27, 1e-24, 1e-21)
_RECURSION_STEPS = 100


@contextmanager
def guarded() -> Iterator[None]:
    """Silence overflow, since every answer is checked, and turn LAPACK's errors into ours."""
    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError as error:
        raise NumericalError(
            "The terms of the Riccati equation span too wide a range for float64, in any units."
        ) from error


def solve(equation: Equation, reduction: Reduction | None, wording: Wording) -> Solution:
    """The checked solution. A `reduction`, if there is one, gives the first start."""
    starts: list[Callable[[], Array]] = []
    if not equation.cost.high[:, : equation.n].any():
        # If doing nothing is stable, X is exactly zero.
        starts.append(partial(np.zeros_like, equation.B.mT))
    if reduction is not None:
        starts.append(partial(from_reduction, equation, reduction))
        if reduction.removed.size:
            starts.append(partial(from_reduction, equation, unreduced(equation)))
    starts += [
        partial(from_regularisation, equation),
        partial(stabilise, equation.A, equation.B),
        partial(from_controllability, equation),
        partial(from_recursion, equation),
    ]
    failures: list[Failure] = []
    for start in starts:
        try:
            outcome = refine(equation, start())
        except ValueError:  # LinAlgError is one. The cause is sought once every start has failed.
            continue
        if isinstance(outcome, Solution):
            return outcome
        failures.append(outcome)
        if outcome.final:
            break
    raise explain(equation, failures, wording)


def in_given_units(M: Array, rows: Indices, columns: Indices) -> Array:
    """M[i, j] times 2**(rows[i] + columns[j]), read-only."""
    result = np.ldexp(M, rows[:, None] + columns)
    if not np.isfinite(result).all():
        raise NumericalError(
            "The solution of the Riccati equation overflows float64. Use other units."
        )
    return frozen(result)


def as_covariance(P: Array, sizes: Array) -> Array:
    """P, with variances that are only rounding set to zero if that makes it semidefinite."""
    for level in _ERROR_LEVELS:
        kept = diagonal(P) > level * sizes**2
        cleaned = np.where(kept[..., :, None] & kept[..., None, :], P, 0.0)
        if is_semidefinite(cleaned, SOLUTION_SEMIDEFINITE).all():
            return cleaned
    return P


def from_reduction(equation: Equation, reduction: Reduction) -> Array:
    """The gain of SciPy's solution of the smaller equation, with a stabilising free part."""
    try:
        X = extend(reduction.lift(solve_core(reduction.smaller))[None])
    except scipy.linalg.LinAlgWarning as error:  # Warnings are errors, and another start will do.
        raise np.linalg.LinAlgError(str(error)) from error
    zero = np.zeros_like(equation.B.mT)
    H = pseudo_inverse(equation.hessian(X), equation.input_sizes(X.high), FLOAT64_RANK)
    K = H.solve(equation.gradient(X, zero, extend(equation.A)))
    if not H.kernel.any() or ClosedLoop(equation.A, equation.B, K).is_stable:
        return K
    return K + H.kernel @ stabilise(equation.A - equation.B @ K, equation.B @ H.kernel)


def from_regularisation(equation: Equation) -> Array:
    """The gain for the cost plus a small multiple of the identity."""
    cost = equation.cost.high
    return _regular_gain(equation.A, equation.B, cost + _REGULARISATION * np.eye(cost.shape[-1]))


def from_controllability(equation: Equation) -> Array:
    """A gain that ignores the cost, for when the unstable modes cost next to nothing."""
    shift = control_units(equation.A, equation.B, np.zeros_like(equation.units))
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
    for earlier, window in pairwise(squarings(product(steps, compose), compose)):
        change = np.abs(diagonal(window.W - earlier.W))
        if not (change > _START_RTOL * np.abs(diagonal(window.W))).any():
            break
    start = covariance_window(np.zeros((1, n, n)), window.W, np.zeros((1, n, n)))
    Y = prefix_scan(concatenate([start, steps]), compose).W[:-1][::-1]
    return np.asarray(np.linalg.solve(R + congruence(B.mT, Y), B.mT @ Y @ A + S.mT), np.float64)
