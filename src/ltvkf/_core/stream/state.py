"""Where a streaming filter stands, and how one measurement or prediction moves it on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from ltvkf._core.inputs.arrays import read_choice, read_count, read_number
from ltvkf._core.inputs.prior import read_prior
from ltvkf._core.inputs.regressors import filled_inputs, filled_terms
from ltvkf._core.kalman.records import History, new_history
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.model.arguments import check_model
from ltvkf._core.model.model import Model
from ltvkf._core.model.record import Steps, assemble
from ltvkf._core.model.step_terms import (
    Part,
    check_correlation,
    part_of,
    read_row,
    steps_left,
    terms_at,
)
from ltvkf._core.run.diffuse import AnyBelief, DiffuseRun, starting_belief
from ltvkf._core.run.driver import FORMS, Form
from ltvkf._core.run.engines import EngineName, read_engine
from ltvkf._core.run.job import read_gate
from ltvkf.errors import InputError

#: Before any measurement of the step; after one; after the last that the model's stacks allow.
Phase: TypeAlias = Literal["predicted", "updated", "ended"]
PHASES: tuple[Phase, ...] = ("predicted", "updated", "ended")


@dataclass(frozen=True)
class Settings:
    """What does not change along a stream."""

    model: Model
    form: Form
    engine: EngineName
    gate: float | None
    series: int | None


class Pending(NamedTuple):
    """A measurement whose noise is correlated with the coming process noise.

    The prediction needs it, so it is kept with a belief that has seen every measurement but it.
    """

    belief: AnyBelief
    C: Array
    R: Array
    S: Array
    shift: Array
    y: Array


@dataclass(frozen=True)
class State:
    """All that a filter remembers."""

    belief: AnyBelief
    step: int
    loglik: Array
    phase: Phase = "predicted"
    pending: Pending | None = None


class Event(NamedTuple):
    """Steps that a filter has just done, for those who listen to it.

    After `update` the block has A = I and W = 0, and after `predict` one missing output.
    """

    step: int
    part: Part
    steps: Steps
    history: History


def read_start(
    model: Model,
    x0: object,
    P0: object,
    *,
    form: object,
    engine: object,
    gate: object,
    series: object,
) -> tuple[Settings, AnyBelief]:
    """Check the arguments of a streaming filter or smoother."""
    held = check_model(model).n_series
    count = held if series is None else read_count("series", series)
    if held not in (None, count):
        raise InputError(f"series is {count}, but the model holds {held} series.")
    chosen = read_choice("form", form, FORMS)
    probability = None if gate is None else read_number("gate", gate, 0.0, 1.0)
    belief = starting_belief(read_prior(x0, P0, model.n_states, count), count or 1, chosen)
    return Settings(model, chosen, read_engine(engine), probability, count), belief


def check_covered(model: Model, k: int, phase: Phase, part: Part, given: Mapping[str, Any]) -> Part:
    """What can be done of `part`: the last step of the model's stacks has no transition."""
    if Part.UPDATE in part and steps_left(model, k, Part.UPDATE, given) < 1:
        raise InputError(f"The model's stacks end before step {k}. Give its matrices in the call.")
    if Part.PREDICT not in part:
        return part
    if part is Part.BOTH and phase == "ended":
        raise InputError(
            f"Step {k} was the last that the model's stacks describe. To go on, call predict "
            "with the matrices that lead to the next."
        )
    if steps_left(model, k, Part.PREDICT, given) >= 1:
        return part
    if part is Part.PREDICT:
        raise InputError(f"The model has no transition from step {k}. Give it in the call.")
    return Part.UPDATE


def read_data(
    settings: Settings, k: int, terms: dict[str, Array], y: object, u: object
) -> tuple[Array, Array | None]:
    """One step's y and u, checked against its terms. NaN that is not used becomes 0 in both."""
    measured = read_row("y", y, terms["C"].shape[2], settings.series, k)
    sizes = {terms[name].shape[3] for name in "BD" if name in terms}
    if not sizes and u is not None and not settings.model.n_inputs:
        raise InputError(f"u was given at step {k}, but there is neither B nor D to apply it with.")
    seen = measured == measured
    terms |= filled_terms(terms, seen, k)
    if not sizes:
        return measured, None
    inputs = read_row("u", u, min(sizes), settings.series, k)
    return measured, filled_inputs(terms, inputs, seen, k, moves=1)


def advance(
    settings: Settings, state: State, part: Part, terms: dict[str, Array], y: Array, u: Array | None
) -> tuple[State, list[Event]]:
    """The state after a step or half of one, and what was done. The measurement comes first."""
    k, pending = state.step, state.pending
    if pending is not None and Part.UPDATE in part and "S" in terms:
        raise InputError(
            f"Step {k} already has a measurement that is correlated with its process noise. "
            "Give S=None with any other."
        )
    if pending is not None and part is Part.BOTH:
        idle = {half: terms_at(settings.model, k, Part(0), {}) for half in Part}
        for name, term in terms.items():
            idle[part_of(name)][name] = term
        state, first = advance(settings, state, Part.UPDATE, idle[Part.UPDATE], y, u)
        nothing = np.full((len(y), 1, 1), np.nan)
        state, second = advance(settings, state, Part.PREDICT, idle[Part.PREDICT], nothing, u)
        return state, first + second

    if pending is not None and part is Part.PREDICT:
        belief, C, R, S, shift, y = pending
        terms = terms | {"C": C, "R": R, "S": S, "output_offset": shift}
        belief, steps, history = _filter(settings, k, belief, terms, y, u, None)
        return State(belief, k + 1, state.loglik), [Event(k, part, steps, history)]

    correlation = terms.pop("S") if part is Part.UPDATE and "S" in terms else None
    belief, steps, history = _filter(settings, k, state.belief, terms, y, u, settings.gate)
    used = np.where(np.isnan(history.innovations), np.nan, y)
    if correlation is not None:
        pending = Pending(
            state.belief, terms["C"], terms["R"], correlation, steps.block.shift, used
        )
    elif pending is not None:
        other = _filter(settings, k, pending.belief, terms, used, u, None)[0]
        pending = pending._replace(belief=other)
    new = State(belief, k + 1, state.loglik + history.loglik_terms[:, 0])
    if part is Part.UPDATE:
        phase: Phase = "ended" if state.phase == "ended" else "updated"
        new = replace(new, step=k, phase=phase, pending=pending)
    return new, [Event(k, part, steps, history)]


def _filter(
    settings: Settings,
    k: int,
    belief: AnyBelief,
    terms: dict[str, Array],
    y: Array,
    u: Array | None,
    gate: float | None,
) -> tuple[AnyBelief, Steps, History]:
    if "S" in terms:
        check_correlation(settings.model, terms, k)
    series, _, m = y.shape
    steps = assemble(terms, y, u, read_gate(gate, m), moves=1)
    history = new_history(series, 1, settings.model.n_states, m)
    run = DiffuseRun.of(belief, settings.form, settings.engine, 1, k)
    run.advance(steps, history, 0)
    return run.whole, steps, history
