"""An identified black-box model, and how well it predicts and simulates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_array, read_count
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.model.model import Model
from ltvkf._core.report import Report
from ltvkf._core.run.engines import EngineName, read_engine
from ltvkf.errors import InputError, NumericalError
from ltvkf.filtering import FilterResult, kalman_filter
from ltvkf.identification._fit import FitResult, reasons_in
from ltvkf.identification._free_run import SelfSchedule, free_run, system_of
from ltvkf.identification._lpv_start import EQUATIONS
from ltvkf.identification._signals import (
    LPVRecord,
    ScheduleFunction,
    Units,
    held_over,
    on_rows,
    read_signals,
    scheduled_by,
)
from ltvkf.model import LPVModel
from ltvkf.stability import Certificate

# Unless the user says otherwise, this many first steps, or a fifth of them, are not scored.
_SKIP = 50
# Each pass settles p at one more step of a gap, and brings the later ones closer.
_PASSES_OVER_GAPS = 5
_SCHEDULES = {"none": "", "recorded": " with the recorded p", "simulated": " with its own p"}


@dataclass(frozen=True, eq=False)
class Scores:
    """Root mean square errors, one for each output.

    Attributes
    ----------
    one_step : (m,)
        Of the predictions of y[k] from the data before step k.
    simulation : (m,)
        Of the model's response to u, from the state that the skipped steps give. It is huge or inf
        for an unstable plant.
    steps : int
        How many steps were scored.
    schedule : {"none", "recorded", "simulated"}
        Where the simulation's p came from. If a recorded p was computed from y, the simulation has
        seen the output, and is no free run.
    """

    one_step: Array
    simulation: Array
    steps: int
    schedule: str = "recorded"

    def __str__(self) -> str:
        one_step, simulation = (
            " ".join(f"{value:.4g}" for value in part) for part in (self.one_step, self.simulation)
        )
        return (
            f"one-step RMSE {one_step}, simulation RMSE {simulation}{_SCHEDULES[self.schedule]}, "
            f"on {self.steps} steps"
        )

    def __repr__(self) -> str:
        return f"Scores({self})"


def skipped(steps: int) -> int:
    """How many first steps of a record only settle the filter, unless the user says otherwise."""
    return min(_SKIP, steps // 5)


@dataclass(frozen=True)
class Predictor:
    """A model with its prior, and with the function that gives p if it schedules itself."""

    model: Model | LPVModel
    x0: Array
    P0: Array
    function: ScheduleFunction | None
    engine: EngineName

    def along(self, record: LPVRecord) -> Model:
        """The model on the record's schedule."""
        return self.model.at(record.p) if isinstance(self.model, LPVModel) else self.model

    def filter(self, record: LPVRecord) -> FilterResult:
        u = record.u if self.model.n_inputs else None
        return kalman_filter(
            self.along(record), record.y, self.x0, self.P0, u=u, engine=self.engine
        )

    def rescheduled(self, record: LPVRecord) -> LPVRecord:
        """Where y is missing, a self-scheduled model takes p from its prediction of y."""
        if self.function is None or not (gaps := np.isnan(record.y)).any():
            return record
        system, n = self._system(record), self.model.n_states
        for _ in range(_PASSES_OVER_GAPS):
            z = np.column_stack([self.filter(record).predicted.mean, record.u, np.ones(len(gaps))])
            # Predictions stay within the data's range, where p is known to be defined.
            y = np.clip(z @ system[0, n:].T, np.nanmin(record.y, 0), np.nanmax(record.y, 0))
            record = scheduled_by(self.function, record, np.where(gaps, y, record.y))
        return record

    def _system(self, record: LPVRecord) -> Array:
        variables, terms = record.p.shape[1], {}
        for name in (*EQUATIONS[0], *EQUATIONS[1]):
            if (term := getattr(self.model, name)) is not None:
                term = term[..., None] if name.endswith("offset") else term
                # Only the noise has terms beyond the linear ones.
                terms[name] = term.reshape(-1, *term.shape[-2:])[: 1 + variables]
        return system_of(terms, record.u.shape[1], variables)

    def response(self, record: LPVRecord, state: Array, sample: Array) -> Array:
        """The free run from a state. `sample` is an output on which p can be tried."""
        own = None
        if self.function is not None:
            zeros = LPVRecord(*(np.zeros(signal.shape[1]) for signal in record))
            units = Units(zeros, LPVRecord(*(1.0 + each for each in zeros)))
            own = SelfSchedule(on_rows(self.function, sample, record.u[0]), record.u, units)
        return free_run(self._system(record), state, record, own).y

    def errors_from(self, record: LPVRecord, filtered: FilterResult, k: int) -> Array:
        """Those of a free run from the filter's state at step k. They are 0 where y is missing."""
        rest = record.rows(k, None)
        free = self.response(rest, filtered.predicted.mean[k], held_over(record.y)[0])
        return np.where(np.isnan(rest.y), 0.0, rest.y - np.where(np.isnan(free), np.inf, free))

    def scores(self, records: list[LPVRecord], skip: int | None = None) -> Scores:
        """The scores over these records."""
        m = self.model.n_outputs
        squares, counts, steps = np.zeros((2, m)), np.zeros(m), 0
        for record in map(self.rescheduled, records):
            first = skipped(len(record.y)) if skip is None else skip
            if first >= len(record.y):
                raise InputError(f"skip is {first}, but a record has only {len(record.y)} steps.")
            result, seen = self.filter(record), ~np.isnan(record.y[first:])
            with np.errstate(all="ignore"):
                errors = [result.innovations[first:], self.errors_from(record, result, first)]
                squares += np.where(seen, np.square(errors), 0.0).sum(axis=1)
            counts, steps = counts + seen.sum(axis=0), steps + len(seen)
        one_step, simulation = np.sqrt(squares / np.where(counts > 0, counts, np.nan))
        source = "recorded" if self.function is None else "simulated"
        return Scores(one_step, simulation, steps, source if records[0].p.size else "none")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class LPVResult(FitResult):
    """A model from `identify` or `identify_lpv`, with the fields of `FitResult`. Print it.

    `params` holds the entries of A, B, C, D and the offsets, as `names` lists them. Those that fix
    the basis of the state are marked in `at_bound`, and the others' errors are for that basis.

    Attributes
    ----------
    model : Model from `identify`, or LPVModel from `identify_lpv`
        The predictor is ``kalman_filter(model, y, x0, P0, u=u)``, or that of ``model.at(p)``.
    certificate : Certificate
        Of that predictor, on the training schedule and with the training data's gaps. With
        several records it is the first that fails, or else the slowest.
    training : Scores
    validation : Scores or None
    schedule : function or None
        p as a function of (y[k], u[k]), if the model schedules itself.
    initial_states : (records, n) or None
        With ``criterion="simulation"``, the estimate of each record's x[0]. Their mean is `x0`.
    candidates : dict or None
        With ``order="auto"``, the criterion of each order that was tried: the BIC, or for the
        simulation the RMSE of a part that was held out.
    singular_values : array or None
        With ``order="auto"``, how much of the next outputs each further state would explain.
    """

    model: Any
    certificate: Certificate
    training: Scores
    validation: Scores | None
    schedule: ScheduleFunction | None = None
    initial_states: Array | None = None
    candidates: dict[int, float] | None = None
    singular_values: Array | None = None

    @property
    def order(self) -> int:
        """The number of states."""
        return int(self.model.n_states)

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why the fit does not hold, and remarks on its parameters, its poles and its noise."""
        verdict, *notes = self.message.split(" Note: ")
        return (*reasons_in(verdict), *(f"Note: {note}" for note in notes))

    def _read(
        self, y: Any, u: Any, p: Any, engine: EngineName
    ) -> tuple[Predictor, list[LPVRecord]]:
        model, p = self.model, self.schedule if p is None else p
        variables = model.n_scheduling if isinstance(model, LPVModel) else 0
        if variables and p is None:
            if self.training.schedule == "simulated":
                raise InputError(
                    "p is needed: the model schedules itself, but this result no longer holds the "
                    "function. Give that function as p."
                )
            raise InputError("p is needed: the model was fitted to a recorded schedule.")
        function = p if callable(p) and variables else None
        if function is not None:
            check_no_algebraic_loop(set(model.scheduled))
        records = read_signals(y, u, p, (model.n_outputs, model.n_inputs, variables))
        return Predictor(model, self.x0, self.P0, function, read_engine(engine)), records

    def score(
        self,
        y: Any,
        u: Any = None,
        p: Any = None,
        *,
        skip: int | None = None,
        engine: EngineName = "auto",
    ) -> Scores:
        """The scores on other data, of the shapes that `identify_lpv` takes.

        The first `skip` steps of each record only settle the filter: by default 50, or a fifth.
        A linear or a self-scheduled model needs no `p`. An array is used as it was recorded, and a
        function is computed from the simulation's own output.
        """
        predictor, records = self._read(y, u, p, engine)
        return predictor.scores(
            records, None if skip is None else read_count("skip", skip, minimum=0)
        )

    def simulate(self, u: ArrayLike, p: Any = None, *, x0: ArrayLike | None = None) -> Array:
        """The outputs (T, m) of a run without noise, from `x0` or else from the result's own.

        `p` is as for `score`. For a model without inputs, `u` is the number of steps.

        Raises
        ------
        NumericalError
            If the run overflows, or leaves the domain of p.
        """
        model, n = self.model, self.order
        state = self.x0 if x0 is None else read_array("x0", x0)
        if state.shape not in ((), (n,)):
            raise InputError(f"x0 has shape {state.shape}, but it must be ({n},).")
        state, inputs = state + np.zeros(n), read_array("u", u) if model.n_inputs else None
        if inputs is not None and not inputs.ndim:
            raise InputError("The model has inputs, so u must hold their values at every step.")
        steps = read_count("u", u) if inputs is None else len(inputs)
        # The signals are checked with the first output in place of y.
        C, offset = model.C, 0.0 if model.output_offset is None else model.output_offset
        sample = np.atleast_2d(C @ state + offset)[0]
        predictor, (record,) = self._read(np.tile(sample, (steps, 1)), inputs, p, "auto")
        outputs = predictor.response(record, state, sample)
        if not (finite := np.isfinite(outputs).all(axis=1)).all():
            raise NumericalError(
                f"The simulation overflows, or leaves the domain of p, at step {finite.argmin()}."
            )
        return outputs

    def _report(self) -> Report:
        report, proof = super()._report(), self.certificate
        stable = f"not certified: {' '.join(proof.reasons)}"
        if proof:
            stable = f"certified stable, with a half-life of {proof.half_life:.3g} steps"
        facts = [*report.facts, ("predictor", stable), ("training", str(self.training))]
        if self.validation is not None:
            facts.append(("validation", str(self.validation)))
        if self.singular_values is not None:
            facts.append(("singular values", " ".join(f"{s:.3g}" for s in self.singular_values)))
        source = self.training.schedule
        for order, value in (self.candidates or {}).items():
            score = f"BIC {value:.6g} of a rough fit"
            if self.criterion == "simulation":
                score = f"held-out RMSE {value:.6g}{_SCHEDULES[source]}"
            facts.append((f"order {order}", score + ", chosen" * (order == self.order)))
        kind = {"none": "Linear", "recorded": "LPV", "simulated": "Self-scheduled LPV"}[source]
        method = report.headline
        if self.criterion == "simulation":
            method = f"Least simulation error on {self.n_observed} numbers"
        return report._replace(
            headline=f"{kind} model of order {self.order}. {method}", facts=facts
        )


def check_no_algebraic_loop(scheduled: set[str]) -> None:
    """Refuse a self-scheduled output equation."""
    if looped := sorted(scheduled & {"C", "D", "R"}):
        raise InputError(
            f"p is a function of y[k], so it cannot schedule {' or '.join(looped)}: y[k] would "
            "depend on itself. If p depends on u alone, give its values as an array."
        )
