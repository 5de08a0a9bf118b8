"""The search for the black-box model whose predictor is most likely."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ltvkf._core.linalg.stacks import Array, Mask
from ltvkf._core.run.engines import EngineName
from ltvkf.errors import InputError, LimitError, NumericalError
from ltvkf.identification._fit import MOST_PARAMETERS
from ltvkf.identification._lpv_family import LPVFamily
from ltvkf.identification._lpv_start import (
    Start,
    first_model,
    padded,
    principal_states,
    without_gaps,
)
from ltvkf.identification._objective import Objective, Point, unbounded
from ltvkf.identification._penalty import (
    NO_BARRIER,
    Barrier,
    Penalty,
    falling_barriers,
    is_stable,
    reflected,
)
from ltvkf.identification._records import Data, Records, check_history
from ltvkf.identification._scores import Predictor
from ltvkf.identification._search import Minimiser, SearchEnd
from ltvkf.identification._signals import LPVRecord, ScheduleFunction, Units
from ltvkf.model import LPVModel

# The first models are compared after this many iterations each, on this many steps.
_SCREENED_STEPS = 3000
_SCREENING_ITERATIONS = 25
_ITERATIONS_IN_ONE_BASIS = 60
# A search that has stalled descends this many more times, with its tolerance divided by this.
_FINER_DESCENTS, _FINER = 3, 1000.0
# The search creeps if that many gain less than this many tolerances for each parameter. By default
# that is a tenth of what a parameter gains by fitting noise.
_CREEPING = 5.0
_CREEPING_REASON = (
    "The search was stopped, because it only creeps along directions that the data do not "
    "determine. Lower the order, schedule fewer terms or add regularization; or lower the "
    "tolerance to go on."
)
#: The remark on a fit that `stable=True` has changed.
HELD_STABLE = "Note: stable=True has changed the fit. An unstable model fits these data better."
#: A fit that only ranks an order or a start, or begins another fit, gets this many iterations.
ROUGH_ITERATIONS = 60
# The regressions of the first models use at most this many steps.
_REGRESSED_STEPS = 20_000
# An output is taken to have no noise if, at this fraction of at least this many steps, its squared
# error is below this fraction of its variance. A right model has such an error at 14% of its steps.
_QUIET_STEPS, _FEWEST_QUIET_STEPS, _QUIET_ERROR = 0.9, 10, 0.03


class PenalisedObjective(Objective[LPVFamily]):
    """The cost with its family's penalty."""

    def evaluate(self, params: Array, *, keep: bool = True) -> Point:
        family = self.family
        if math.isinf(extra := family.penalty.cost(params[: family.count], family.n)):
            raise NumericalError("The model is not stable.")
        point = super().evaluate(params, keep=keep)
        point.cost += extra
        return point

    def gradient(self, point: Point) -> Array:
        family, known = self.family, point.gradient is not None
        slope = super().gradient(point)
        if not known:
            slope[: family.count] += family.penalty.gradient(point.params[: family.count], family.n)
        return slope


@dataclass(frozen=True, kw_only=True)
class BlackBox:
    """The data of an identification, and all its choices but the order."""

    #: In the user's units.
    records: list[LPVRecord]
    units: Units
    #: How many coefficients each term has: 1, or one more than p has variables.
    counts: dict[str, int]
    #: The function that gives p, if the model schedules itself.
    function: ScheduleFunction | None
    regularization: float
    stable: bool
    tolerance: float
    max_iterations: int
    #: Takes the name of a stage, the number of an iteration, and the best log-likelihood so far.
    show: Callable[[str, int, float], None]
    engine: EngineName
    executor: Executor | None

    @cached_property
    def standard(self) -> list[LPVRecord]:
        return [self.units.standardise(record) for record in self.records]

    @cached_property
    def observed(self) -> int:
        return sum(int((~np.isnan(each.y)).sum()) for each in self.records)

    @cached_property
    def longest(self) -> int:
        return max(len(each.y) for each in self.records)

    def family(
        self, start: Start, records: list[LPVRecord], barrier: Barrier = NO_BARRIER
    ) -> LPVFamily:
        """The models of the start's order. Their noise is scheduled if that was asked for."""
        n, m = start.terms["C"].shape[:0:-1]
        terms = {name: start.terms.get(name) for name in self.counts}
        for name, constant in (("G", np.eye(n)), ("H", np.ones((m, 1)))):
            if name in terms and terms[name] is None:
                terms[name] = np.eye(self.counts[name], 1)[..., None] * constant
        stacks = {name: term for name, term in terms.items() if term is not None}
        # The constant offsets only set the origin, so they are not penalised.
        weights = [
            np.repeat(np.arange(len(term)) >= name.endswith("offset"), term[0].size)
            for name, term in stacks.items()
            if name not in "GH"
        ]
        observed = sum(int((~np.isnan(each.y)).sum()) for each in records)
        penalty = Penalty(
            self.regularization * observed * np.concatenate(weights, dtype=float), barrier
        )
        schedules = [record.weights for record in records]
        return LPVFamily(start._replace(terms=stacks), self.units, schedules, penalty)

    def objective(
        self, family: LPVFamily, records: list[LPVRecord], *, fixed: int = 0
    ) -> PenalisedObjective:
        """The cost on standardised records, with this many first parameters `fixed`."""
        data = [
            Data((each.y * self.units.spread.y)[None], each.u[None] if each.u.size else None)
            for each in records
        ]
        held, params = family.held(), family.start
        held[:fixed] = True
        box = np.where(held, params, -np.inf), np.where(held, params, np.inf)
        filters = Records(data, None, "loglik", 0, self.engine, self.executor)
        return PenalisedObjective(family, filters, params, box)

    def predictor(self, objective: PenalisedObjective) -> Predictor:
        """The best model that an objective has seen, for the user's signals."""
        family, units = objective.family, objective.family.state_units
        model = LPVModel(**family.arguments(objective.best.params))
        P0 = family.P0 * units * units[:, None]
        return Predictor(model, family.x0 * units, P0, self.function, self.engine)

    def windows(self, n: int) -> list[tuple[int, int]]:
        """For each first model, the lags of its ARX model and how many of (1, p) weigh them.

        Refuses an order that is too high for the data or for the search.
        """
        records, counts = self.records, self.counts
        m, inputs, variables = (signal.shape[1] for signal in records[0])
        sizes = {"A": n * n, "B": n * inputs, "C": m * n, "D": m * inputs, "G": n * n, "H": m}
        sizes |= {"state_offset": n, "output_offset": m}
        total = sum((count - (name in "GH")) * sizes[name] for name, count in counts.items())
        total += (n + m) * (n + m + 1) // 2
        hint = ""
        if m > self.longest:
            hint = f" y was read as {self.longest} steps of {m} outputs: time is its first axis."
        if total > MOST_PARAMETERS:
            raise LimitError(
                f"order {n} makes {total} parameters, and the limit is {MOST_PARAMETERS}. "
                f"Lower it, or schedule fewer terms.{hint}"
            )
        check_history(sum(len(each.y) for each in records), n + m)
        least, full, windows = -(-n // m), 1 + variables, []
        for lags, depth in (
            (least, full),
            (least + 1, 1),
            (2 * least + 1, full),
            (4 * least + 4, full),
        ):
            rows = sum(max(0, len(each.y) - lags - 1) for each in records)
            width = lags * (m + inputs + 1) * depth * counts["C"]
            if rows >= 2 * max(width, (n + inputs + 1) * full) and self.observed > total:
                windows.append((lags, depth))
        if not windows or min(len(each.y) for each in records) < 2:
            raise InputError(
                f"y is too short for order {n}: it holds {self.observed} numbers in {len(records)} "
                f"record(s), and the model has {total} parameters.{hint}"
            )
        return windows

    def first_models(self, n: int) -> Iterator[Start]:
        """The subspace estimates of this order."""
        windows = self.windows(n)
        regressed = _first_steps(self.standard, _REGRESSED_STEPS, windows[-1][0])
        return (first_model(regressed, self.counts, n, *window) for window in windows)

    def singular_values(self, n: int) -> Array:
        """How much of the outputs each state explains, in the longest regression for order n."""
        lags, depth = self.windows(n)[-1]
        regressed = without_gaps(_first_steps(self.standard, _REGRESSED_STEPS, lags), lags)
        return principal_states(regressed, self.counts, lags, depth)[1]


def _first_steps(records: list[LPVRecord], steps: int, lags: int) -> list[LPVRecord]:
    """About this many observed steps, from the start of each record."""
    each_record = max(steps // len(records), 10 * lags, 100)
    observed = ((~np.isnan(each.y)).any(axis=1).cumsum() for each in records)
    ends = (int(np.searchsorted(count, each_record)) + 1 for count in observed)
    return [each.rows(0, end) for each, end in zip(records, ends, strict=True)]


class Estimate(NamedTuple):
    """Where a search has ended, and how well its coefficients are known."""

    objective: PenalisedObjective
    outcome: SearchEnd
    #: A factor of the covariance of the family's coefficients.
    spread: Array
    undetermined: Mask
    free: Mask
    n_free: int
    #: The first state of each record, if the criterion was the simulation.
    states: Array | None = None
    remarks: tuple[str, ...] = ()


def best_model(objective: Objective[LPVFamily]) -> Start:
    """The best model that an objective has seen, in a basis that suits it."""
    return objective.family.restart(objective.best.params, objective.records)


class LikelihoodSearch:
    """A search of one order, which changes the basis of the state as it goes.

    The prior and the floor of the noise are tied to the basis, so a change of basis can lose
    likelihood. It is therefore kept only if the search then gets further than it was.
    """

    def __init__(self, problem: BlackBox) -> None:
        self.problem, self._barrier, self.iterations = problem, NO_BARRIER, 0
        #: The objectives on all the data that are worth keeping, with the best first.
        self._kept: list[PenalisedObjective] = []
        self._peak = -np.inf

    @property
    def best(self) -> PenalisedObjective:
        """The objective that holds the best point so far."""
        return self._kept[0]

    @property
    def least_cost(self) -> float:
        """That of the best point so far, or inf if there is none."""
        return self.best.best.cost if self._kept else math.inf

    def models(self) -> list[Start]:
        """The best model, and then the other first models as they were after screening."""
        return [best_model(objective) for objective in self._kept]

    def _objective(self, start: Start, records: list[LPVRecord]) -> PenalisedObjective:
        return self.problem.objective(self.problem.family(start, records, self._barrier), records)

    def offer(self, start: Start) -> None:
        """Take a model as a candidate."""
        self._keep(self._objective(start, self.problem.standard))

    def _keep(self, objective: PenalisedObjective) -> None:
        self._kept = sorted([*self._kept, objective], key=lambda each: each.best.cost)

    def _report(self, stage: str, count: int, point: Point) -> None:
        self._peak = max(self._peak, -point.cost)
        self.problem.show(f"order {point.setups[0].diffuse.shape[1]}, {stage}", count, self._peak)

    def _minimiser(self, objective: PenalisedObjective, spent: int, finer: float = 1) -> Minimiser:
        def report(count: int, point: Point) -> None:
            self._report("likelihood", count, point)

        return Minimiser(objective, self.problem.tolerance / finer, report, spent)

    def screen(self, n: int, most: int = _SCREENING_ITERATIONS) -> None:
        """Refine each first model briefly, on the start of a long record."""
        problem = self.problem
        short = _first_steps(problem.standard, _SCREENED_STEPS, 0)
        whole = sum(len(each.y) for each in short) == sum(len(each.y) for each in problem.records)
        for number, start in enumerate(problem.first_models(n), 1):
            guess = self._objective(start, problem.standard)
            trial = guess if whole else self._objective(start, short)

            # Only a likelihood of all the data is shown, since no other compares with the result's.
            def report(*_: object, shown: PenalisedObjective = guess, i: int = number) -> None:
                self._report(f"first guess {i}", 0, shown.best)

            report()
            Minimiser(trial, problem.tolerance, report).explore(min(most, problem.max_iterations))
            refined = guess if whole else self._objective(best_model(trial), problem.standard)
            self._keep(min(refined, guess, key=lambda each: each.best.cost))
            self._report(f"first guess {number}", 0, self.best.best)

    def descend(self, most: int, creeping: float = 0.0) -> bool:
        """Go on until little is gained or `most` iterations are spent. Say whether it creeps."""
        while self.iterations < most:
            before = self.best.best.cost
            fresh = self._objective(best_model(self.best), self.problem.standard)
            search = self._minimiser(fresh, self.iterations)
            settled = search.explore(min(most, self.iterations + _ITERATIONS_IN_ONE_BASIS))
            self.iterations = search.iterations
            if fresh.best.cost < before:
                self._kept[0] = fresh
            little = creeping * self.problem.tolerance * fresh.movable.sum()
            if settled or before - fresh.best.cost < max(1.0, little):
                return not settled and little > 1 and self.iterations < most
        return False

    def finish(self) -> Estimate:
        """Search until an optimum is confirmed, among stable models if that was asked for."""
        problem = self.problem
        creeps = self.descend(problem.max_iterations, _CREEPING)
        outcome = self._confirm(self.iterations if creeps else problem.max_iterations)
        if creeps and not outcome.converged:
            # Superfluous states go on fitting noise, and end as modes that other data excite.
            flat = outcome.information.undetermined(~outcome.at_bound)[: self.best.family.count]
            if flat.any():
                outcome = replace(outcome, reason=_CREEPING_REASON)
            else:
                self.descend(problem.max_iterations)
                outcome = self._confirm(problem.max_iterations)
        if problem.stable and not is_stable((start := best_model(self.best)).terms["A"][0]):
            inside = start.terms | {"A": reflected(start.terms["A"][0], problem.longest)[None]}
            start = start._replace(terms=inside, noise=padded(start.noise))
            # The search begins anew, with iterations of its own.
            spent, self.iterations = self.iterations, 0
            for self._barrier in falling_barriers(problem.observed):
                self._kept, self._peak = [self._objective(start, problem.standard)], -np.inf
                self.descend(
                    min(problem.max_iterations, self.iterations + 2 * _ITERATIONS_IN_ONE_BASIS)
                )
                start = best_model(self.best)
            outcome = self._confirm(problem.max_iterations)
            outcome = replace(outcome, iterations=spent + outcome.iterations)
        if outputs := noiseless(self.best):
            outcome = replace(outcome, converged=False, reason=unbounded(outputs))
        # The noise has flat, curved valleys, where a Hessian is less telling than the information.
        known, free, mean = outcome.information, ~outcome.at_bound, np.s_[: self.best.family.count]
        spread, undetermined = known.directions(free)[0], known.undetermined(free)
        rank = spread.shape[1]
        remarks = (HELD_STABLE,) if self._barrier.weight else ()
        return Estimate(
            self.best, outcome, spread[mean], undetermined[mean], free[mean], rank, remarks=remarks
        )

    def _confirm(self, most: int) -> SearchEnd:
        search = self._minimiser(self.best, self.iterations)
        outcome = search.run(most, self.best.family.labels())
        for _ in range(_FINER_DESCENTS):
            if outcome.converged or search.iterations >= most or noiseless(self.best):
                break
            # Along a curved valley of the noise each step gains too little to be taken, although
            # the check sees that more is to be had. A finer descent follows the valley.
            finer = self._minimiser(self.best, search.iterations, _FINER)
            finer.explore(min(most, search.iterations + _ITERATIONS_IN_ONE_BASIS))
            search = self._minimiser(self.best, finer.iterations)
            outcome = search.run(most, self.best.family.labels())
        self.iterations = search.iterations
        return outcome


def noiseless(objective: Objective[LPVFamily]) -> list[int]:
    """The outputs whose likelihood is bounded only by the floor of the noise, or by rounding."""
    found: set[int] = set()
    for each in objective.whitened(objective.best):
        floored = each.innovations**2 < _QUIET_ERROR * each.variances
        seen = (~np.isnan(each.innovations)).sum(axis=(0, 1))
        quiet = (floored | each.exact()).sum(axis=(0, 1))
        found.update(
            np.flatnonzero((quiet > _QUIET_STEPS * seen) & (seen >= _FEWEST_QUIET_STEPS)).tolist()
        )
    return sorted(found)
