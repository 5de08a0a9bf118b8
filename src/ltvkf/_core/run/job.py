"""The arguments that filters and smoothers share, checked once."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from ltvkf._core.inputs.arrays import read_choice, read_number
from ltvkf._core.inputs.prior import Prior
from ltvkf._core.kalman.records import UNWANTED, History, new_history
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.model.model import Model
from ltvkf._core.model.record import Record, no_gate, read_record
from ltvkf._core.model.stationary import read_prior_of
from ltvkf._core.run.diffuse import AnyBelief, DiffuseRun, starting_belief
from ltvkf._core.run.driver import FORMS, Form, Run, spans
from ltvkf._core.run.engines import CHOOSER, EngineName, numpy_seconds, read_engine
from ltvkf._core.run.estimates import index_of
from ltvkf._core.run.forecast import Origin
from ltvkf._core.system.limits import check_memory

# `loglik` works in blocks of at most this many steps and numbers, whatever the record's length.
_LOGLIK_STEPS = 1 << 14
_LOGLIK_NUMBERS = 1 << 20
# `short_loglik` takes a whole record of up to `_SHORT_RECORD` multiplications, beyond which the
# general kernels were measured to be quicker. In a longer one it takes only a diffuse start, of up
# to `_LONGEST_START` steps.
_SHORT_RECORD, _LONGEST_START = 20_000, 512


@dataclass(frozen=True)
class Job:
    """A record, its prior, and how to compute."""

    record: Record
    #: About the record's first step, before its measurement.
    belief: AnyBelief
    form: Form
    engine: EngineName
    #: The pandas index of y, or None.
    index: Any = None

    def start(self) -> DiffuseRun:
        """A filter at the first step."""
        record = self.record
        return DiffuseRun.of(self.belief, self.form, self.engine, record.length, record.first)

    def filter(
        self, spare_matrices: int = 0, conditionals: Array = UNWANTED, *, warned: bool = False
    ) -> tuple[History, DiffuseRun, Origin]:
        """Filter the record, if there is room for that and for more n × n matrices per step."""
        history, run = checked_history(self.record, spare_matrices), self.start()
        run.warned = warned
        origin = filter_record(run, self.record, history, conditionals)
        run.warn_if_faint()
        return history, run, origin

    def loglik(self, row: int = 0) -> Array:
        """The log-likelihood of each series, with no history kept. `belief` is about `row`."""
        record, run = self.record, self.start()
        run.step, run.total_only = run.step + row, True
        n, m = record.model.n_states, record.model.n_outputs
        # A constant model has no matrices for each step, and must settle anew in each block.
        numbers = record.series * (n + m) ** (2 if record.model._varying else 1)
        longest = min(_LOGLIK_STEPS, max(16, _LOGLIK_NUMBERS // numbers))
        total, discarded = np.zeros(record.series), new_history(1, 1, n, m)
        for span in spans(record, row, record.length, longest):
            terms = np.empty((record.series, len(span)))
            run.advance(
                record.take(span.start, span.stop), discarded._replace(loglik_terms=terms), 0
            )
            total += terms.sum(axis=1)
        run.warn_if_faint()
        return total


def filter_record(
    run: DiffuseRun, record: Record, history: History, conditionals: Array = UNWANTED
) -> Origin:
    """Take a filter through a whole record, and return what a forecast would start from."""
    # With S, the last measurement tells of the next process noise, so a forecast replays it.
    replayed = record.length - (record.model.S is not None and not record.open_ended)
    run.filter(record, 0, replayed, history, conditionals)
    belief = run.whole
    if replayed == record.length:
        return origin_after(run, record, belief)
    run.filter(record, replayed, record.length, history, conditionals)
    y = np.where(np.isnan(history.innovations[:, replayed:]), np.nan, record.y[:, replayed:])
    return replace(origin_after(run, record, belief), y=y)


def origin_after(run: Run, record: Record, belief: AnyBelief) -> Origin:
    """Where a forecast starts, if the belief has used all of the record."""
    rows = int(not record.open_ended)
    y = np.full((record.series, rows, record.y.shape[2]), np.nan)
    u = None if record.u is None else np.array(record.u[:, record.length - rows :], dtype=float)
    return Origin(record.model, belief, run.step - rows, run.form, run.engine, record.batched, y, u)


def checked_history(record: Record, spare_matrices: int = 0) -> History:
    """Room for a record's results, or a refusal."""
    n, m = record.model.n_states, record.model.n_outputs
    per_step = 2 * n * (n + 1) + m * (n + m + 1) + 2 + spare_matrices * n * (n + 1)
    check_memory(
        record.series * record.length * per_step,
        "ltvkf.loglik keeps no history, and KalmanFilter.run takes a record one block at a time.",
    )
    return new_history(record.series, record.length, n, m)


def read_gate(gate: object, m: int) -> Array:
    """The chi-squared quantile for each number of observed outputs."""
    limits = no_gate(m)
    if gate is not None:
        probability = read_number("gate", gate, 0.0, 1.0)
        limits[1:] = scipy.special.chdtri(np.arange(1, m + 1), 1 - probability)
    return limits


class Arguments(NamedTuple):
    """The arguments of a filter or smoother, checked."""

    record: Record
    prior: Prior
    form: Form
    engine: EngineName
    index: Any

    def job(self) -> Job:
        belief = starting_belief(self.prior, self.record.series, self.form)
        return Job(self.record, belief, self.form, self.engine, self.index)


def read_arguments(
    model: Model,
    y: object,
    x0: object,
    P0: object,
    u: object,
    form: object,
    engine: object,
    gate: object = None,
    *,
    keep_mask: bool = False,
) -> Arguments:
    """Check the arguments of a filter or smoother."""
    record = read_record(model, y, u, keep_mask=keep_mask)
    if gate is not None:
        record = replace(record, gate=read_gate(gate, model.n_outputs))
    prior = read_prior_of(model, x0, P0, record.series if record.batched else None)
    form = read_choice("form", form, FORMS)
    return Arguments(record, prior, form, read_engine(engine), index_of(y))


def loglik_of_one(arguments: Arguments) -> float:
    """The log-likelihood of one series without a gate, which optimisers ask for many times over.

    The first steps, or all of a short record, may be done in a single compiled call.
    """
    record, prior, form, name, _ = arguments
    (_, length, m), n = record.y.shape, prior.mean.shape[1]
    short = length * m * (n * n + 32) <= _SHORT_RECORD
    if form == "auto" and record.model.S is None and (short or True in prior.diffuse):
        engine = CHOOSER.pick(name, "short", n, m, numpy_seconds(1, length, n, m))
        block = record.take(0, length if short else min(length, _LONGEST_START)).block
        found = engine.short_loglik(block, (prior.mean, prior.cov, prior.diffuse), short)
        if found is not None:
            total, steps, belief = found
            rest = Job(record, belief, form, name).loglik(steps)[0] if steps < length else 0.0
            return float(total + rest)
    return float(arguments.job().loglik()[0])
