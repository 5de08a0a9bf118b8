"""One round of descent within bounds, which starts as Fisher scoring and goes on as BFGS.

No scale of the parameters affects it. Far from the optimum the information changes quickly, so
rounds are short there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ltvkf._core.linalg.stacks import Array, Mask
from ltvkf.identification._family import ModelFamily, nudged
from ltvkf.identification._information import FLAT, FisherInformation
from ltvkf.identification._objective import Objective, Point

# These set the speed of the search. Whether it has found an optimum is for `check` to say.
# A point is far off while scoring predicts a gain above this for each observed number.
_FAR_GAIN = 0.03
# While it is, a step leaves at least this fraction of the distance to a bound.
_KEPT_DISTANCE = 0.05
# It leaves this fraction for the rest of a round in which a step onto that bound has failed. The
# cost then rises there like a logarithm, which the quadratic model never learns.
_KEPT_AFTER_FAILURE = 0.5
# No parameter moves further in a step than this many times its linear range.
_LINEAR_RANGES = 3
# What may be added to the scaled information (Marquardt, 1963).
_DAMPINGS = (0.0, 1e-7, 1e-5, 1e-3, 1e-1)
#: The least of that, after each round in a row that gained nothing.
STALLED = (0.0, 1e-3, 1.0)
# A step is accepted if it gains this fraction of what its slope predicts (Armijo's rule).
_SUFFICIENT_DECREASE = 1e-2
_MOST_BACKTRACKS = 12
# A step that ends within this fraction of its length from a bound has missed it only by rounding.
_ON_BOUND = 1e-12


class Goal(NamedTuple):
    """When a round ends, and what to call at each of its iterations."""

    tolerance: float
    iterations: int
    tick: Callable[[], None]


class Proposal(NamedTuple):
    """Where the quadratic model leads, the slope along the way, and the gain that it predicts."""

    target: Array
    slope: float
    predicted_gain: float


def box_minimum(hessian: Array, slope: Array, low: Array, high: Array) -> Array:
    """The minimum of a convex quadratic in a box around 0, by an active-set method."""
    move: Array = np.asarray(np.linalg.solve(hessian, -slope))
    if not np.count_nonzero((move < low) | (move > high)):
        return move
    x, residual = np.zeros_like(slope), slope
    fixed = ((low >= 0) & (slope > 0)) | ((high <= 0) & (slope < 0))
    for turn in range(4 * len(x) + 4):
        if some := fixed.any():
            free, move = ~fixed, np.zeros(len(x))
            move[free] = np.linalg.solve(hessian[free][:, free], -residual[free])
        elif turn:
            move = np.asarray(np.linalg.solve(hessian, -residual))
        target = x + move
        outside = (target < low) | (target > high)
        if blocked := outside.any():
            edge = np.minimum(np.maximum(target, low), high)
            fractions = np.where(outside, (edge - x) / move, np.inf)
            first, cut = fractions == fractions.min(), fractions.min() * move
            # The projection stops at many bounds at once, but need not be downhill.
            whole, part = (d @ (residual + hessian @ d / 2) for d in (edge - x, cut))
            target = edge if whole <= part else np.where(first, edge, x + cut)
            fixed |= outside if whole <= part else first
        elif not some:
            return target
        x, residual = target, slope + hessian @ target
        if not blocked:
            pulled = fixed & np.where(residual < 0, x < high, x > low) & (residual != 0)
            if not pulled.any():
                break
            fixed &= ~pulled
    return x


class Round:
    """A descent from one point, with a quadratic model in the information's scales."""

    def __init__(
        self, objective: Objective[ModelFamily], point: Point, information: FisherInformation
    ) -> None:
        self._objective, self._point, self._free = objective, point, objective.movable
        self._scales, self._values, self._vectors = information.spectrum(self._free)
        self._longest = _LINEAR_RANGES * information.linear_range
        # For each parameter, the fraction of the distance to a bound that a step may cover.
        self._approach = np.ones(len(point.params))
        # Lower and upper limits that keep the parameters clear of invalid models.
        self._limits: Array | None = None
        self._hessian, self._slope = self._damped(0.0), self._scaled_gradient()
        #: Whether a trial gave an invalid model, and whether the optimum is still far off.
        self.blocked = self.far = False
        self._step = self._propose()
        # A flat direction has no curvature to base a prediction on.
        informed = self._values >= FLAT
        scores = (self._slope @ self._vectors)[informed]
        predicted_gain = min(
            self._step.predicted_gain, float(scores**2 @ (0.5 / self._values[informed]))
        )
        self.far = bool(predicted_gain > _FAR_GAIN * point.count + 1)
        if self.far:
            self._approach[:] = 1 - _KEPT_DISTANCE
            self._step = self._propose()

    def descend(self, goal: Goal, stalls: int, *, careful: bool) -> bool:
        """Descend, and say whether the quadratic model predicts no more gain.

        `careful` says that the last round met invalid models, which this one should steer clear of.
        """
        objective, step = self._objective, self._step
        # Far off, a BFGS step seldom does as well as scoring. It is tried where scoring is dear.
        far_steps = 1 if objective.can_batch(self._point, len(self._scales)) else 2
        most = min(goal.iterations, far_steps if self.far else 12 + len(self._scales))
        for iteration in range(max(most, 1)):
            point = self._point
            if not step.predicted_gain > goal.tolerance / 10:
                if not iteration:
                    goal.tick()
                return not self.far
            if iteration:
                tried = objective.attempt(step.target)
            else:
                step, tried = self._score(STALLED[stalls], careful)
            self._backtrack(step, tried)
            goal.tick()
            if not objective.best.cost < point.cost:
                return not iteration
            self._point = objective.best
            if iteration + 1 < most:
                self._update(point)
                step = self._propose()
        return False

    def _damped(self, damping: float) -> Array:
        values = np.where(self._values < FLAT, 1.0, self._values + damping)
        return np.asarray(self._vectors * values @ self._vectors.T)

    def _scaled_gradient(self) -> Array:
        slope = self._objective.gradient(self._point)[self._free] * self._scales
        return np.where(np.isfinite(slope), slope, 0.0)

    def _propose(self) -> Proposal:
        """The minimum of the quadratic model, within the bounds and the linear range."""
        objective, params, free = self._objective, self._point.params, self._free
        below, above = objective.lower - params, objective.upper - params
        low = np.maximum(self._approach * below, -self._longest)
        high = np.minimum(self._approach * above, self._longest)
        if self._limits is not None:
            low = np.maximum(low, self._limits[0] - params)
            high = np.minimum(high, self._limits[1] - params)
        slope, scales = self._slope, self._scales
        try:
            x = box_minimum(self._hessian, slope, low[free] / scales, high[free] / scales)
        except np.linalg.LinAlgError:
            return Proposal(params, 0.0, 0.0)
        move = np.zeros(len(params))
        move[free] = x * scales
        target = params + move
        # Most steps come near neither zero nor a bound, and need none of this.
        room = np.minimum(np.minimum(-below, above), abs(params))
        if np.count_nonzero(2 * abs(move) >= room):
            crossing = target * np.sign(params) <= _KEPT_DISTANCE * abs(params)
            crossing &= objective.sign_untested
            if crossing.any() and objective.bound_signs(params, crossing):
                return self._propose()
            near = _ON_BOUND * np.abs(move)
            target = np.where(target - objective.lower <= near, objective.lower, target)
            target = np.where(objective.upper - target <= near, objective.upper, target)
        along = float(slope @ x)
        return Proposal(target, along, -along - float(x @ self._hessian @ x) / 2)

    def _score(self, least: float, careful: bool) -> tuple[Proposal, Point | None]:
        """Take the least damping whose scoring step does about as predicted, or else the best."""
        objective, point, weakest = self._objective, self._point, self._values.min()
        if careful and objective.family.attempt(self._step.target) is None:
            self._limit_moves(self._step.target - point.params)
            self._step = self._propose()
        trials = []
        for damping in (least, *(each for each in _DAMPINGS if each > max(least, weakest / 10))):
            step = self._step
            if damping:
                self._hessian = self._damped(damping)
                step = self._propose()
            tried = objective.attempt(step.target)
            rise = np.inf if tried is None else tried.cost - point.cost
            trials.append((rise, -damping, step, tried, self._hessian))
            if rise < step.slope / 4:
                break
        _, _, step, tried, self._hessian = min(trials, key=lambda trial: trial[:2])
        return step, tried

    def _limit_moves(self, move: Array) -> None:
        """Stop each parameter short of the invalid models on its own axis, so the others go on."""
        objective, params = self._objective, self._point.params
        self._limits = np.full((2, len(params)), [[-np.inf], [np.inf]])
        objective.bound_signs(params, (params + move) * params < 0)
        for i in np.flatnonzero(move).tolist():
            room = move[i]
            while (
                abs(room) > objective.steps[i]
                and objective.family.attempt(objective.clip(nudged(params, i, room))) is None
            ):
                room /= 2
            if room != move[i]:
                self._limits[int(room > 0), i] = params[i] + room * (abs(room) > objective.steps[i])

    def _backtrack(self, step: Proposal, tried: Point | None) -> None:
        """Shorten a step until it gains enough of what its slope predicts."""
        point, fraction = self._point, 1.0
        for _ in range(_MOST_BACKTRACKS):
            self.blocked |= tried is None
            if tried is None:
                fraction *= 0.3
            elif (rise := tried.cost - point.cost) < _SUFFICIENT_DECREASE * fraction * step.slope:
                return
            elif fraction == 1.0 and (landed := self._landed(step.target)).any():
                fraction = self._approach[landed] = 1 - _KEPT_AFTER_FAILURE
            else:
                linear = fraction * step.slope
                fraction *= min(max(linear / (2 * (linear - rise)), 0.1), 0.5) if linear else 0.1
            tried = self._objective.attempt(point.params + fraction * (step.target - point.params))

    def _landed(self, target: Array) -> Mask:
        """The parameters that a step takes onto a bound."""
        on_bound = (target == self._objective.lower) | (target == self._objective.upper)
        return np.asarray(on_bound & (target != self._point.params))

    def _update(self, old: Point) -> None:
        """The BFGS update, with Powell's damping to keep the model convex."""
        s = (self._point.params - old.params)[self._free] / self._scales
        before, self._slope = self._slope, self._scaled_gradient()
        y, Bs = self._slope - before, self._hessian @ s
        sBs, sy = s @ Bs, s @ y
        if sy < 0.2 * sBs:
            y, sy = Bs + 0.8 * sBs / (sBs - sy) * (y - Bs), 0.2 * sBs
        updated = self._hessian + y / sy * y[:, None] - Bs / sBs * Bs[:, None]
        if np.isfinite(updated).all():
            self._hessian = updated
