"""Newton's method from a stabilising gain (Hewer, 1971), with residuals in extended precision.

Each step finds the cost X of the gain, then moves the gain by H⁺ times the gradient. The part
of the gain in ker H, which the equation leaves free, stays as it is. So for a semidefinite cost
every gain stabilises and X falls to the largest solution, even where H is singular.
"""

from dataclasses import dataclass

import numpy as np

from ltvkf._core.linalg.extended import Extended, extend
from ltvkf._core.linalg.stacks import Array, matvec, symmetrize
from ltvkf.riccati._curvature import COARSE, decompose, rank_threshold
from ltvkf.riccati._equation import Equation, following, relative_size
from ltvkf.riccati._loop import Loop, slowest_mode

# Far below float64's precision, because the rank of H is read from X.
_TARGET = 1e-27
# The largest residual, and the largest error that is accepted once it has stopped falling.
USABLE = 1e-10
# The last step must be this many times too small to destabilise the loop.
_STILL = 1e3
_SLOW, _ON_CIRCLE = 0.9, 1e-10
# Towards a mode on the unit circle, convergence is only linear.
_MOST_STEPS = 400
_MOST_STALLS = 20
_MOST_CORRECTIONS = 30


@dataclass(frozen=True)
class Solution:
    """A checked solution, in the units of `equation`."""

    equation: Equation
    X: Extended
    K: Array
    residual: float
    #: The threshold that decided the rank of H.
    threshold: float


@dataclass(frozen=True)
class Failure:
    """An attempt that ended without a solution."""

    #: Whether any gain was stabilising, which proves the system stabilisable.
    stabilised: bool
    #: The last gain, in the units given, if a mode of its loop crept to the unit circle.
    gain: Array | None = None
    #: Whether every start would end there, as it must if the cost leaves no gain free.
    final: bool = False


def refine(equation: Equation, K: Array) -> Solution | Failure:
    """The solution that Newton's method reaches from K."""
    loop = Loop(equation.A, equation.B, K)
    if not loop.is_stable:
        return Failure(False, K if abs(loop.radius - 1) < _ON_CIRCLE else None)
    given = equation.units
    equation, K, X = _in_units_of(equation, K, loop.accumulate(equation.stage_cost(K).high))
    loop = Loop(equation.A, equation.B, K)
    # Small eigenvalues of H are ignored at first: until X has converged, they may be its error.
    threshold, previous, least, stalls = COARSE, np.inf, np.inf, 0
    for _ in range(_MOST_STEPS):
        closed_loop = equation.closed_loop(K)
        X, noise = _evaluate(equation, K, closed_loop, loop, X)
        H, gradient = equation.curvature(X), equation.gradient(X, K, closed_loop)
        step, error = _improve(equation, loop, X.high, H, gradient, threshold)
        settled = error <= _TARGET or previous <= error <= USABLE
        if settled and threshold == COARSE:
            threshold, coarse_error, least = rank_threshold(equation.semidefinite), error, np.inf
            step, error = _improve(equation, loop, X.high, H, gradient, threshold)
            doubtful = min(100 * max(coarse_error, noise), COARSE / 2)
            # Eigenvalues no larger than the error of X are left out, unless X depends on them.
            if doubtful > threshold and error <= max(doubtful, USABLE):
                threshold = doubtful
                step, error = _improve(equation, loop, X.high, H, gradient, threshold)
            settled = error <= max(_TARGET, 2 * coarse_error)
        if settled and loop.radius > _SLOW:
            # X settles long before a mode that is creeping towards the unit circle does.
            settled = loop.margin_against(np.abs(equation.B @ step)) > _STILL
        stalls += not error < previous
        K, previous, least = K + step, error, min(least, error)
        if not np.isfinite(error) or stalls > _MOST_STALLS:
            break
        moved = Loop(equation.A, equation.B, K)
        if not moved.is_stable:
            break
        loop = moved
        if settled:
            residual = residual_of(equation, X.high, K)
            if max(noise, residual) <= USABLE and slowest_mode(loop.transitions)[0] < 1:
                return Solution(equation, X, K, residual, threshold)
            break
    # Rounding stops a multiple mode well short of the circle, and X about as far from its limit.
    if loop.radius <= _SLOW or min(least, 1 - loop.radius) > 1e-2:
        return Failure(True)
    final = equation.semidefinite and np.isfinite(error)
    final = final and not decompose(H, equation.input_sizes(X.high), COARSE).kernel.any()
    states, inputs = np.split(equation.units - given, [equation.n])
    return Failure(True, np.ldexp(K, states - inputs[:, None]), bool(final))


def residual_of(equation: Equation, X: Array, K: Array) -> float:
    """The largest entry of either equation's residual, as a fraction of the terms that make it."""
    exact, closed_loop = extend(X), equation.closed_loop(K)
    states, inputs = equation.state_sizes(X), equation.input_sizes(X)
    terms = states + matvec(np.abs(equation.A.mT), following(states))
    terms = terms + matvec(np.abs(K.mT), inputs)
    defect = following(exact).congruence(closed_loop) + equation.stage_cost(K) - exact
    gradient = equation.gradient(exact, K, closed_loop)
    errors = relative_size(defect.high, terms, terms), relative_size(gradient.high, inputs, terms)
    return float(np.max(errors))


def _in_units_of(equation: Equation, K: Array, X: Array) -> tuple[Equation, Array, Extended]:
    """All three, in units that bring X and H near one: extended products need even scales."""
    states = np.frexp(equation.state_sizes(X).max(axis=0))[1]
    inputs = np.frexp(equation.input_sizes(X).max(axis=0))[1]
    return (
        equation.rescaled(np.concatenate([states, inputs]).astype(np.intp)),
        np.ldexp(K, inputs[:, None] - states),
        extend(X).scaled(-states[:, None] - states),
    )


def _evaluate(
    equation: Equation, K: Array, closed_loop: Extended, loop: Loop, X: Extended
) -> tuple[Extended, float]:
    """The cost of the gain K, by iterative refinement from X, and its relative error."""
    stage, previous = equation.stage_cost(K), np.inf
    for _ in range(_MOST_CORRECTIONS):
        correction = loop.accumulate((following(X).congruence(closed_loop) + stage - X).high)
        X = X + extend(correction)
        sizes = equation.state_sizes(X.high)
        change = relative_size(correction, sizes, sizes)
        if change <= _TARGET or not (change < previous / 2 or change > 1):
            break
        previous = change
    return X, change


def _improve(
    equation: Equation, loop: Loop, X: Array, H: Extended, gradient: Extended, threshold: float
) -> tuple[Array, float]:
    """Newton's step in the gain, and the relative change that it will make in X."""
    step = decompose(H, equation.input_sizes(X), threshold).solve(gradient)
    sizes = equation.state_sizes(X)
    change = loop.accumulate(symmetrize(gradient.high.mT @ step))
    return step, relative_size(change, sizes, sizes)
