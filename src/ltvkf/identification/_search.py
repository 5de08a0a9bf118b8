"""The search: rounds of descent, until the Hessian confirms an optimum or nothing helps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ltvkf._core.linalg.stacks import Mask
from ltvkf.identification._check import (
    Hessian,
    LocalCurvature,
    OptimumCheck,
    check,
    follow_flat,
    follow_short,
    is_unbounded,
    local_curvature,
    refresh,
)
from ltvkf.identification._family import ModelFamily, nudged
from ltvkf.identification._information import FisherInformation
from ltvkf.identification._objective import ALMOST_EXACT, Objective, Point, listed, unbounded
from ltvkf.identification._round import STALLED, Goal, Round

# The search gives up when this many rounds in a row have gained along flat directions.
_MOST_FLAT_GAINS = 8
# Information from an earlier point may scale the Hessian if its eigenvalues are above this. That is
# so far from FLAT that no direction can have become flat on the way.
_REGULAR_INFORMATION = 1e-5
# After a parameter of short range has gained this much log-likelihood, the information is outdated.
_OUTDATING_GAIN = 0.1
# For the message only. A parameter takes a variance to zero if its slope predicts this gain on the
# way, as that of −log(variance) / 2 predicts 0.5. It has a slope if its step changes the cost by
# the second of these, a hundredth of what it does one standard error from an optimum.
_VANISHING_GAIN, _RISING = 0.2, 1e-8


@dataclass(frozen=True)
class SearchEnd:
    """Where the search ended."""

    point: Point
    converged: bool
    #: Why it has not converged; empty if it has.
    reason: str
    iterations: int
    at_bound: Mask
    curvature: Hessian | None
    information: FisherInformation


class Minimiser:
    """Minimises an objective."""

    def __init__(
        self,
        objective: Objective[ModelFamily],
        tolerance: float,
        report: Callable[[int, Point], None],
        spent: int = 0,
        *,
        rough: bool = False,
    ) -> None:
        """`rough` says that the outcome's information need only show what is undetermined."""
        self._objective, self._tolerance, self._report = objective, tolerance, report
        self._rough = rough and objective.records.criterion == "loglik"
        self._blocked = False
        self.iterations = spent

    def run(self, most: int, names: Sequence[str]) -> SearchEnd:
        """Search until the optimum is confirmed, nothing helps, or `most` iterations are spent.

        Each turn measures the information, follows the directions in which it cannot be trusted,
        checks the point if the last round had settled there, and otherwise descends.
        """
        objective, tolerance = self._objective, self._tolerance
        stalls, flat_gains, settled = 0, 0, not objective.movable.any()
        anchor = objective.best
        while True:
            point = objective.best
            local = local_curvature(objective, point, rough=self._rough)
            if (perfect := self._perfect_fit(local, names)) is not None:
                return perfect
            if point.cost - objective.best.cost > tolerance and self.iterations < most:
                self._count()  # A difference has jumped to a better point.
                continue
            descent, predicted = Round(objective, point, local.total), 0.0
            spent = self.iterations >= most or stalls == len(STALLED)
            flat, anchor = 0.0, anchor if flat_gains else point
            if settled or spent or not descent.far:
                predicted = follow_short(objective, local, tolerance)
                flat = follow_flat(objective, local, tolerance)
                flat_gains = flat_gains + 1 if flat > tolerance else 0
            if flat_gains == _MOST_FLAT_GAINS or flat == np.inf:
                spent = True
            elif flat_gains:
                spent |= is_unbounded(objective, anchor)
            if spent or (settled and point.cost - objective.best.cost < tolerance):
                found = self._check(point, local)
                if max(found.gain, predicted) < tolerance and not flat_gains:
                    return self._outcome(found, local)
                if spent:
                    reason = self._reason(found, local, most, flat_gains, names)
                    return self._outcome(found, local, reason)
            moved, settled = objective.best is not point, False
            gain = max(predicted, point.cost - objective.best.cost)
            if moved and local.short.any() and gain > _OUTDATING_GAIN:
                self._count()  # The information no longer holds.
            else:
                descent = Round(objective, objective.best, local.total) if moved else descent
                settled = self._descend(descent, stalls, most)
            if settled and (confirmed := self._quick_check(local)) is not None:
                return self._outcome(confirmed, local)
            stalls = stalls + 1 if point.cost - objective.best.cost < tolerance / 10 else 0
            settled |= stalls > 0

    def explore(self, most: int) -> bool:
        """Descend until `most` iterations are spent, and say whether it settled before that."""
        objective, settled = self._objective, False
        while self.iterations < most and not settled:
            point = objective.best
            total = local_curvature(objective, point, rough=True).total
            settled = self._descend(Round(objective, point, total), 0, most)
            settled |= objective.best is point
        return settled

    def _count(self) -> None:
        self.iterations += 1
        self._report(self.iterations, self._objective.best)

    def _descend(self, descent: Round, stalls: int, most: int) -> bool:
        goal = Goal(self._tolerance, most - self.iterations, self._count)
        settled = descent.descend(goal, stalls, careful=self._blocked and stalls != 1)
        self._blocked = descent.blocked or (self._blocked and stalls > 0)
        return settled

    def _check(self, point: Point, local: LocalCurvature) -> OptimumCheck:
        objective = self._objective
        refresh(objective, point)
        objective.bound_signs(point.params, objective.held(point))
        return check(objective, point, local, self._tolerance)

    def _quick_check(self, local: LocalCurvature) -> OptimumCheck | None:
        """Confirm a regular optimum with the information of the round's start, or return None."""
        objective, point = self._objective, self._objective.best
        if not self._rough or local.short.any():
            return None
        if local.total.spectrum(objective.movable)[1].min(initial=1.0) < _REGULAR_INFORMATION:
            return None
        # The Hessian of a parameter that has gone far beyond its linear range will not agree.
        if (np.abs(point.params - local.point.params) > 3 * local.fisher.linear_range).any():
            return None
        found = self._check(point, local)
        sure = found.curvature is not None and found.curvature.agrees
        confirmed = sure and found.gain < self._tolerance and not objective.exact(objective.best)
        return found if confirmed else None

    def _outcome(self, found: OptimumCheck, local: LocalCurvature, reason: str = "") -> SearchEnd:
        point, hessian = self._objective.best, found.curvature
        return SearchEnd(
            point, not reason, reason, self.iterations, found.held, hessian, local.fisher
        )

    def _perfect_fit(self, local: LocalCurvature, names: Sequence[str]) -> SearchEnd | None:
        """The end of a search that has left nothing but rounding to explain, or else None."""
        objective, point = self._objective, local.point
        found = OptimumCheck(0.0, ~objective.movable, None)
        if outputs := objective.exact(point):
            return self._outcome(found, local, unbounded(outputs) + self._vanishing(local, names))
        if not objective.errorless(point):
            return None
        # No sum of squares is less than zero, so this is an optimum, and has no uncertainty.
        count, free = len(point.params), objective.movable
        rank, unknown = local.fisher.directions(free)[0].shape[1], local.fisher.undetermined(free)
        hessian = Hessian(np.zeros((count, count)), rank, unknown, np.zeros(count), 0.0, [], True)
        return self._outcome(OptimumCheck(0.0, ~free, hessian), local)

    def _vanishing(self, local: LocalCurvature, names: Sequence[str]) -> str:
        """Name the parameters that take a variance to zero."""
        objective, point = self._objective, local.point
        slope = objective.gradient(point)
        room = np.where(slope > 0, point.params - objective.lower, objective.upper - point.params)
        room = np.minimum(room, local.fisher.linear_range)
        gains = np.nan_to_num(np.abs(slope) * room, posinf=0.0)
        which = gains > max(_VANISHING_GAIN, gains.max() / 4)
        return f" The variance vanishes with {listed(names, which)}." if which.any() else ""

    def _at_invalid_edge(self, point: Point) -> Mask:
        """The parameters whose least step downhill, inside the bounds, makes the model invalid."""
        objective = self._objective
        steps = -100 * np.sign(np.nan_to_num(objective.gradient(point))) * objective.steps
        moves = (objective.clip(nudged(point.params, i, step)) for i, step in enumerate(steps))
        return np.array([objective.family.attempt(moved) is None for moved in moves])

    def _reason(
        self,
        found: OptimumCheck,
        local: LocalCurvature,
        most: int,
        flat_gains: int,
        names: Sequence[str],
    ) -> str:
        objective, point = self._objective, local.point
        limit = (
            f"The limit of {most} iterations was reached. Raise max_iterations, or go on from "
            "these parameters."
        )
        ran_out = self.iterations >= most
        if outputs := objective.exact(point, slack=ALMOST_EXACT):
            words = unbounded(outputs, sure=False) + self._vanishing(local, names)
            return f"{limit} {words}" if ran_out else words
        if ran_out:
            return limit
        slope = np.abs(objective.gradient(point))
        flat = local.total.undetermined(~found.held) & (slope * objective.steps > _RISING)
        if flat.any() and (flat_gains or objective.first.setups[0].diffuse.any()):
            return (
                f"The likelihood may be unbounded: it keeps rising along {listed(names, flat)}, "
                "although no prediction changes. A parameter that scales a diffuse state does "
                "that. Fix it, or give that state a finite P0."
            )
        if found.curvature is None or self._at_invalid_edge(point).any():
            return (
                "The search ended at the edge of the parameters that give a valid model. Give that "
                "edge as bounds, or use parameters that are valid everywhere."
            )
        scores = np.where(found.held, 0.0, slope / np.sqrt(local.total.matrix.diagonal()))
        steep = np.nan_to_num(scores) >= np.nan_to_num(scores).max() / 3
        return (
            f"No step improves the criterion, although its gradient along {listed(names, steep)} "
            "is not zero. It may be unbounded, or build may not be smooth."
        )
