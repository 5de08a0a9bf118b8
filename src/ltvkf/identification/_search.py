"""The search: rounds of descent, until the Hessian confirms an optimum or nothing helps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ltvkf._core.linalg.stacks import Mask
from ltvkf.identification._check import (
    Check,
    Survey,
    check,
    endless,
    follow_flat,
    follow_short,
    refresh,
    survey,
)
from ltvkf.identification._curvature import Curvature
from ltvkf.identification._family import Family, nudged
from ltvkf.identification._information import Information
from ltvkf.identification._innovations import unbounded
from ltvkf.identification._objective import Objective, Point
from ltvkf.identification._report import listed
from ltvkf.identification._round import STALLED, Goal, Round

# The search gives up when this many rounds in a row have gained along flat directions.
_MOST_FLAT_GAINS = 8
# Information from an earlier point may scale the Hessian if its eigenvalues are above this.
_REGULAR = 1e-5


@dataclass(frozen=True)
class Outcome:
    """Where the search ended."""

    point: Point
    converged: bool
    #: Why it has not converged; empty if it has.
    reason: str
    iterations: int
    at_bound: Mask
    curvature: Curvature | None
    information: Information


class Search:
    """Minimises an objective."""

    def __init__(
        self,
        objective: Objective[Family],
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

    def run(self, most: int, names: Sequence[str]) -> Outcome:
        """Search until the optimum is confirmed, nothing helps, or `most` iterations are spent."""
        objective, tolerance = self._objective, self._tolerance
        stalls, flat_gains, settled = 0, 0, not objective.movable.any()
        anchor = objective.best
        while True:
            point = objective.best
            seen = survey(objective, point, rough=self._rough)
            if (perfect := self._perfect_fit(seen, names)) is not None:
                return perfect
            if point.cost - objective.best.cost > tolerance and self.iterations < most:
                self._count()  # The survey found a jump, so its information is of no use.
                continue
            descent, promise = Round(objective, point, seen.known), 0.0
            spent = self.iterations >= most or stalls == len(STALLED)
            flat, anchor = 0.0, anchor if flat_gains else point
            if settled or spent or not descent.far:
                promise = follow_short(objective, seen, tolerance)
                flat = follow_flat(objective, seen, tolerance)
                flat_gains = flat_gains + 1 if flat > tolerance else 0
            if flat_gains:
                spent |= (
                    flat_gains == _MOST_FLAT_GAINS or flat == np.inf or endless(objective, anchor)
                )
            if spent or (settled and point.cost - objective.best.cost < tolerance):
                found = self._check(point, seen)
                if max(found.gain, promise) < tolerance and not flat_gains:
                    return self._outcome(found, seen)
                if spent:
                    reason = self._reason(found, seen, most, flat_gains, names)
                    return self._outcome(found, seen, reason)
            moved, settled = objective.best is not point, False
            if moved and seen.short.any() and max(promise, point.cost - objective.best.cost) > 0.1:
                self._count()  # The information no longer holds.
            else:
                descent = Round(objective, objective.best, seen.known) if moved else descent
                settled = self._descend(descent, stalls, most)
            if settled and (confirmed := self._quick_check(seen)) is not None:
                return self._outcome(confirmed, seen)
            stalls = stalls + 1 if point.cost - objective.best.cost < tolerance / 10 else 0
            settled |= stalls > 0

    def explore(self, most: int) -> bool:
        """Descend until `most` iterations are spent, and say whether it settled before that."""
        objective, settled = self._objective, False
        while self.iterations < most and not settled:
            point = objective.best
            known = survey(objective, point, rough=True).known
            settled = self._descend(Round(objective, point, known), 0, most)
            settled |= objective.best is point
        return settled

    def _count(self) -> None:
        self.iterations += 1
        self._report(self.iterations, self._objective.best)

    def _descend(self, descent: Round, stalls: int, most: int) -> bool:
        goal = Goal(self._tolerance, most - self.iterations, self._count)
        settled = descent.descend(goal, stalls, fence=self._blocked and stalls != 1)
        self._blocked = descent.blocked or (self._blocked and stalls > 0)
        return settled

    def _check(self, point: Point, seen: Survey) -> Check:
        objective = self._objective
        refresh(objective, point)
        objective.guess_bounds(point.params, objective.held(point))
        return check(objective, point, seen, self._tolerance)

    def _quick_check(self, seen: Survey) -> Check | None:
        """Confirm a regular optimum with the information of the round's start, or return None."""
        objective, point = self._objective, self._objective.best
        if not self._rough or seen.short.any():
            return None
        if seen.known.spectrum(objective.movable)[1].min(initial=1.0) < _REGULAR:
            return None
        # The Hessian of a parameter that has gone far beyond its linear range will not agree.
        if (np.abs(point.params - seen.point.params) > 3 * seen.plain.reach).any():
            return None
        found = self._check(point, seen)
        sure = found.curvature is not None and found.curvature.agrees
        confirmed = sure and found.gain < self._tolerance and not objective.exact(objective.best)
        return found if confirmed else None

    def _outcome(self, found: Check, seen: Survey, reason: str = "") -> Outcome:
        point, bend = self._objective.best, found.curvature
        return Outcome(point, not reason, reason, self.iterations, found.held, bend, seen.plain)

    def _perfect_fit(self, seen: Survey, names: Sequence[str]) -> Outcome | None:
        """The end of a search that has left nothing but rounding to explain, or else None."""
        objective, point = self._objective, seen.point
        found = Check(0.0, ~objective.movable, None)
        if outputs := objective.exact(point):
            return self._outcome(found, seen, unbounded(outputs) + self._vanishing(seen, names))
        if not objective.errorless(point):
            return None
        # No sum of squares is less than zero, so this is an optimum, and has no uncertainty.
        count, free = len(point.params), objective.movable
        rank, unknown = seen.plain.directions(free)[0].shape[1], seen.plain.undetermined(free)
        bend = Curvature(np.zeros((count, count)), rank, unknown, np.zeros(count), 0.0, [], True)
        return self._outcome(Check(0.0, ~free, bend), seen)

    def _vanishing(self, seen: Survey, names: Sequence[str]) -> str:
        """Name the parameters that gain a logarithm's worth on the way to zero or a bound."""
        objective, point = self._objective, seen.point
        slope = objective.gradient(point)
        room = np.where(slope > 0, point.params - objective.lower, objective.upper - point.params)
        room = np.minimum(room, seen.plain.reach)
        gains = np.nan_to_num(np.abs(slope) * room, posinf=0.0)
        which = gains > max(0.2, gains.max() / 4)
        return f" The variance vanishes with {listed(names, which)}." if which.any() else ""

    def _walls(self, point: Point) -> Mask:
        """The parameters whose least step downhill, inside the bounds, makes the model invalid."""
        objective = self._objective
        steps = -100 * np.sign(np.nan_to_num(objective.gradient(point))) * objective.steps
        moves = (objective.clip(nudged(point.params, i, step)) for i, step in enumerate(steps))
        return np.array([objective.family.attempt(moved) is None for moved in moves])

    def _reason(
        self, found: Check, seen: Survey, most: int, flat_gains: int, names: Sequence[str]
    ) -> str:
        objective, point = self._objective, seen.point
        limit = (
            f"The limit of {most} iterations was reached. Raise max_iterations, or go on from "
            "these parameters."
        )
        ran_out = self.iterations >= most
        if outputs := objective.exact(point, slack=1e4):
            words = unbounded(outputs, sure=False) + self._vanishing(seen, names)
            return f"{limit} {words}" if ran_out else words
        if ran_out:
            return limit
        slope = np.abs(objective.gradient(point))
        flat = seen.known.undetermined(~found.held) & (slope * objective.steps > 1e-8)
        if flat.any() and (flat_gains or objective.first.setups[0].diffuse.any()):
            return (
                f"The likelihood may be unbounded: it keeps rising along {listed(names, flat)}, "
                "although no prediction changes. A parameter that scales a diffuse state does "
                "that. Fix it, or give that state a finite P0."
            )
        if found.curvature is None or self._walls(point).any():
            return (
                "The search ended at the edge of the parameters that give a valid model. Give that "
                "edge as bounds, or use parameters that are valid everywhere."
            )
        scores = np.where(found.held, 0.0, slope / np.sqrt(seen.known.matrix.diagonal()))
        steep = np.nan_to_num(scores) >= np.nan_to_num(scores).max() / 3
        return (
            f"No step improves the criterion, although its gradient along {listed(names, steep)} "
            "is not zero. It may be unbounded, or build may not be smooth."
        )
