"""Newton's method from a stabilising gain (Hewer, 1971), with residuals in extended precision.

Each step finds the cost X of the gain, then moves the gain by H⁺ times the gradient. The part
of the gain in ker H, which the equation leaves free, stays as it is. So for a semidefinite cost
every gain stabilises and X falls to the largest solution, even where H is singular.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ltvkf._core.linalg.extended import Extended, extend
from ltvkf._core.linalg.stacks import Array, congruence, matvec, spectral_radius, symmetrize
from ltvkf._core.linalg.stein import SchurSolver
from ltvkf._core.scan.maps import AffineMap, compose_backward, slowest_mode
from ltvkf._core.scan.scans import prefix_scan, suffix_scan
from ltvkf._core.tolerances import EPS
from ltvkf.riccati._equation import (
    FLOAT64_RANK,
    Equation,
    following,
    pseudo_inverse,
    rank_threshold,
    relative_size,
)

#: A loop that a relative change this small in its entries could destabilise is not stable. It
#: covers the rounding of the user's numbers and of A − BK.
STABILITY_MARGIN = 64 * EPS
#: The largest relative residual, and the largest error in X once that has stopped falling.
#: Converged answers have about EPS, so this refuses only an iteration that has gone wrong.
LARGEST_RESIDUAL = 1e-10
# The error sought in X. It is near the limit of extended precision, as X decides the rank of H.
_TARGET_ERROR = 1e-27
# An eigenvalue of H is told from the error of X only if it is this many times as large.
_ABOVE_ERROR = 100
# Towards a mode on the unit circle each step halves the distance, so the margin stays near one
# step. Convergence is accepted when the margin is this many steps.
_MARGIN_IN_STEPS = 1e3
# A loop with a smaller spectral radius has no mode that is creeping towards the unit circle.
_SLOW_RADIUS = 0.9
# An unstable start this near to the circle has a mode on it, which the diagnosis should examine.
_ON_CIRCLE = 1e-10
# Rounding stops a mode of multiplicity p about EPS**(1/p) short of the circle, and X about as far
# from its limit. This allows for p up to 8.
_NEAR_CIRCLE_RADIUS = 1e-2
# How many of the slowest modes are tested for the margin.
_TESTED_MODES = 8
# Towards a mode on the unit circle, convergence is only linear.
_MOST_HEWER_STEPS = 400
_MOST_STALLS = 20
_MOST_CORRECTIONS = 30


class ClosedLoop:
    """The transitions A − BK of one period. Raises LinAlgError if they are not finite."""

    def __init__(self, A: Array, B: Array, K: Array) -> None:
        self.transitions = A - B @ K
        self._terms = np.abs(A) + np.abs(B) @ np.abs(K)
        self._steps = AffineMap(self.transitions, np.zeros_like(A))
        self._to_end = suffix_scan(self._steps, compose_backward).F
        if not np.isfinite(self._to_end).all():
            raise np.linalg.LinAlgError("the closed loop overflows")
        self._stein = SchurSolver(self._to_end[0].T)
        self.radius = float(np.abs(self._stein.eigenvalues).max())

    @property
    def is_stable(self) -> bool:
        """Whether the loop is stable by more than rounding."""
        return self.radius < 1 and self.margin > STABILITY_MARGIN

    @cached_property
    def margin(self) -> float:
        """The relative change in A, B and K that could put a mode on the unit circle."""
        return self.margin_against(self._terms)

    def margin_against(self, changes: Array) -> float:
        """The multiple of these changes to the entries that could put a mode on the circle.

        It is 1/ρ(|(Φ − zI)⁻¹| E), with E the change in the period's transition Φ, at the points
        z nearest to the slow modes. No choice of units changes it.
        """
        values = self._stein.eigenvalues
        values = values[(np.abs(values) > 0.5) & (values.imag >= -EPS)]
        if not len(values):
            return np.inf
        values = values[np.argsort(np.abs(np.abs(values) - 1))[:_TESTED_MODES]]
        identity = np.eye(self.transitions.shape[-1])[None]
        before = np.concatenate([identity, prefix_scan(self._steps, compose_backward).F[:-1]])
        after = np.concatenate([self._to_end[1:], identity])
        total = (np.abs(after) @ changes @ np.abs(before)).sum(axis=0)
        points = np.unique(values / np.abs(values))[:, None, None]
        try:
            response = np.abs(np.linalg.inv(self._to_end[0] - points * identity)) @ total
            return float(1 / spectral_radius(response).max())
        except np.linalg.LinAlgError:
            return 0.0

    def cost_to_go(self, cost: Array) -> Array:
        """The periodic X with X[k] = F[k]ᵀ X[k+1] F[k] + cost[k], for a stable loop F."""
        gathered = suffix_scan(AffineMap(self.transitions, cost), compose_backward).W
        first = self._stein.solve(gathered[0])
        X = gathered + congruence(self._to_end.mT, first)
        X[0] = first
        return X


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
    loop = ClosedLoop(equation.A, equation.B, K)
    if not loop.is_stable:
        return Failure(False, K if abs(loop.radius - 1) < _ON_CIRCLE else None)
    given = equation.units
    equation, K, X = _in_units_of(equation, K, loop.cost_to_go(equation.stage_cost(K).high))
    loop = ClosedLoop(equation.A, equation.B, K)
    # Small eigenvalues of H are ignored at first: until X has converged, they may be its error.
    threshold, previous, least, stalls = FLOAT64_RANK, np.inf, np.inf, 0
    for _ in range(_MOST_HEWER_STEPS):
        closed_loop = equation.closed_loop(K)
        X, X_error = _evaluate(equation, K, closed_loop, loop, X)
        H, gradient = equation.hessian(X), equation.gradient(X, K, closed_loop)
        step, error = _improve(equation, loop, X.high, H, gradient, threshold)
        settled = error <= _TARGET_ERROR or previous <= error <= LARGEST_RESIDUAL
        if settled and threshold == FLOAT64_RANK:
            threshold, coarse_error, least = rank_threshold(equation.semidefinite), error, np.inf
            step, error = _improve(equation, loop, X.high, H, gradient, threshold)
            unresolved = min(_ABOVE_ERROR * max(coarse_error, X_error), FLOAT64_RANK / 2)
            # Eigenvalues no larger than the error of X are left out, unless X depends on them.
            if unresolved > threshold and error <= max(unresolved, LARGEST_RESIDUAL):
                threshold = unresolved
                step, error = _improve(equation, loop, X.high, H, gradient, threshold)
            settled = error <= max(_TARGET_ERROR, 2 * coarse_error)
        if settled and loop.radius > _SLOW_RADIUS:
            # X settles long before a mode that is creeping towards the unit circle does.
            settled = loop.margin_against(np.abs(equation.B @ step)) > _MARGIN_IN_STEPS
        stalls += not error < previous
        K, previous, least = K + step, error, min(least, error)
        if not np.isfinite(error) or stalls > _MOST_STALLS:
            break
        moved = ClosedLoop(equation.A, equation.B, K)
        if not moved.is_stable:
            break
        loop = moved
        if settled:
            residual = residual_of(equation, X.high, K)
            if max(X_error, residual) <= LARGEST_RESIDUAL and slowest_mode(loop.transitions)[0] < 1:
                return Solution(equation, X, K, residual, threshold)
            break
    if loop.radius <= _SLOW_RADIUS or min(least, 1 - loop.radius) > _NEAR_CIRCLE_RADIUS:
        return Failure(True)
    final = equation.semidefinite and np.isfinite(error)
    final = final and not pseudo_inverse(H, equation.input_sizes(X.high), FLOAT64_RANK).kernel.any()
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
    """The equation, K and X in units that bring X and H near 1, as extended products need."""
    states = np.frexp(equation.state_sizes(X).max(axis=0))[1]
    inputs = np.frexp(equation.input_sizes(X).max(axis=0))[1]
    return (
        equation.rescaled(np.concatenate([states, inputs]).astype(np.intp)),
        np.ldexp(K, inputs[:, None] - states),
        extend(X).scaled(-states[:, None] - states),
    )


def _evaluate(
    equation: Equation, K: Array, closed_loop: Extended, loop: ClosedLoop, X: Extended
) -> tuple[Extended, float]:
    """The cost of the gain K, by iterative refinement from X, and its relative error."""
    stage, previous = equation.stage_cost(K), np.inf
    for _ in range(_MOST_CORRECTIONS):
        correction = loop.cost_to_go((following(X).congruence(closed_loop) + stage - X).high)
        X = X + extend(correction)
        sizes = equation.state_sizes(X.high)
        change = relative_size(correction, sizes, sizes)
        if change <= _TARGET_ERROR or not (change < previous / 2 or change > 1):
            break
        previous = change
    return X, change


def _improve(
    equation: Equation,
    loop: ClosedLoop,
    X: Array,
    H: Extended,
    gradient: Extended,
    threshold: float,
) -> tuple[Array, float]:
    """Newton's step in the gain, and the relative change that it will make in X."""
    step = pseudo_inverse(H, equation.input_sizes(X), threshold).solve(gradient)
    sizes = equation.state_sizes(X)
    change = loop.cost_to_go(symmetrize(gradient.high.mT @ step))
    return step, relative_size(change, sizes, sizes)
