"""The general path of a stream, which can do any step or block, and words every error."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ltvkf._core.inputs.arrays import as_real
from ltvkf._core.inputs.regressors import filled_inputs, filled_terms
from ltvkf._core.kalman.records import History, new_history
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.model.arguments import check_length
from ltvkf._core.model.model import Model, terms_of
from ltvkf._core.model.record import Record, Steps, assemble, read_inputs, read_outputs
from ltvkf._core.model.step_terms import (
    Part,
    check_correlation,
    check_names,
    has_term,
    part_of,
    read_row,
    steps_left,
    terms_at,
)
from ltvkf._core.model.terms import STATE_TERMS
from ltvkf._core.run.diffuse import AnyBelief, DiffuseRun
from ltvkf._core.run.driver import spans
from ltvkf._core.run.estimates import index_of
from ltvkf._core.run.far_means import check_stream_block
from ltvkf._core.run.forecast import Origin
from ltvkf._core.run.job import checked_history, filter_record, read_gate
from ltvkf._core.run.results import FilterResult, result_fields
from ltvkf._core.stream.state import Event, Feed, Pending, Phase, Settings, State
from ltvkf.errors import InputError


def check_covered(model: Model, k: int, phase: Phase, part: Part, given: Mapping[str, Any]) -> Part:
    """The part of the call that the model has terms for, or an error.

    That is `part`, except that the last step of the model's stacks is updated with no prediction.
    """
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
        # The pending measurement joins the prediction, so the halves are done apart. Each starts
        # from the terms of a step that does nothing.
        halves = {half: terms_at(settings.model, k, Part(0), {}) for half in Part}
        for name, term in terms.items():
            halves[part_of(name)][name] = term
        state, first = advance(settings, state, Part.UPDATE, halves[Part.UPDATE], y, u)
        nothing = np.full((len(y), 1, 1), np.nan)
        state, second = advance(settings, state, Part.PREDICT, halves[Part.PREDICT], nothing, u)
        return state, first + second

    if pending is not None and part is Part.PREDICT:
        # The pending measurement is done again, this time in one step with the prediction.
        belief, C, R, S, shift, y = pending
        terms = terms | {"C": C, "R": R, "S": S, "output_offset": shift}
        belief, steps, history = _filter(settings, belief, Feed(k, terms, y, u), None)
        return State(belief, k + 1, state.loglik), [Event(k, part, steps, history)]

    correlation = terms.pop("S") if part is Part.UPDATE and "S" in terms else None
    belief, steps, history = _filter(settings, state.belief, Feed(k, terms, y, u), settings.gate)
    used = np.where(np.isnan(history.innovations), np.nan, y)
    if correlation is not None:
        pending = Pending(
            state.belief, terms["C"], terms["R"], correlation, steps.block.shift, used
        )
    elif pending is not None:
        other = _filter(settings, pending.belief, Feed(k, terms, used, u), None)[0]
        pending = pending._replace(belief=other)
    new = State(belief, k + 1, state.loglik + history.loglik_terms[:, 0])
    if part is Part.UPDATE:
        phase: Phase = "ended" if state.phase == "ended" else "updated"
        new = replace(new, step=k, phase=phase, pending=pending)
    return new, [Event(k, part, steps, history)]


def _filter(
    settings: Settings, belief: AnyBelief, feed: Feed, gate: float | None
) -> tuple[AnyBelief, Steps, History]:
    """Filter a record of one step. Return the next belief, the step and its results."""
    k, terms, y, u = feed
    if "S" in terms:
        check_correlation(settings.model, terms, k)
    series, _, m = y.shape
    steps = assemble(terms, y, u, read_gate(gate, m), moves=1)
    history = new_history(series, 1, settings.model.n_states, m)
    run = DiffuseRun.of(belief, settings.form, settings.engine, 1, k)
    run.advance(steps, history, 0)
    return run.whole, steps, history


def run_block(
    settings: Settings, state: State, y: Any, u: Any, given: Mapping[str, Any]
) -> tuple[State, Iterator[Event], FilterResult]:
    """The state after the block, its events (made only if they are read), and its results."""
    model, k = settings.model, state.step
    check_names(given, Part.BOTH)
    check_covered(model, k, state.phase, Part.BOTH, given)
    if state.pending is not None:
        raise InputError(f"Step {k} has a measurement that involves S. Call predict before run.")
    measured = as_real("y", y)
    if given:
        # With several outputs, a vector y is one step.
        several = measured.ndim == 1 and "C" not in given and model.n_outputs > 1
        length = 1 if several or not measured.ndim else measured.shape[measured.ndim == 3]
        model = _block_model(settings.model, k, length, given)
    outputs, batched = read_outputs(model, measured)
    series, length = outputs.shape[:2]
    if (series if batched else None) != settings.series:
        expected = (settings.series, "T", model.n_outputs)[not settings.series :]
        raise InputError(f"y has shape {measured.shape}, but this filter takes {expected}.")
    moves = _moves(settings.model, k, length, given)
    if steps_left(model, 0 if given else k, Part.PREDICT, {}) < moves:
        raise InputError(f"A stack that is given needs one row for each of the {length} of y.")
    inputs = read_inputs(model, u, length, settings.series, last_needed=moves == length)
    gate = read_gate(settings.gate, model.n_outputs)
    record = Record(model, outputs, inputs, batched, gate, 0 if given else k, moves == length)

    run = DiffuseRun.of(state.belief, settings.form, settings.engine, length, k)
    history = checked_history(record)
    origin = filter_record(run, record, history)
    check_stream_block(record, k, run.whole)
    loglik = state.loglik + history.loglik_terms.sum(axis=1)
    new = State(run.whole, k + moves, loglik)
    if not record.open_ended:
        new = replace(new, phase="ended", pending=_pending(record, origin))
    if given:
        origin = _for_own_model(origin, settings.model, given)
    if (index := index_of(y)) is None:
        index = range(k, k + length)
    fields = result_fields(history, run, origin, index, record)
    return new, _events(k, record, history), FilterResult(**fields)


def _pending(record: Record, origin: Origin) -> Pending | None:
    """The block's last measurement, if a later `predict` needs it because of S."""
    last = record.length - 1
    k = record.first + last
    if not has_term(record.model, "S", k):
        return None
    S = terms_of(record.model)["S"].take(k, k + 1, record.model.periodic)
    block = record.take(last, last + 1).block
    return Pending(origin.belief, block.C, block.R, S, block.shift, origin.y)


def _for_own_model(origin: Origin, model: Model, given: Mapping[str, Any]) -> Origin:
    """Terms that were given hold for the block alone, so a forecast goes on with the filter's."""
    # `lead` is 1 if the forecast must first make the move from the block's last step, and else 0.
    # With S, that move repeats the step's measurement.
    series, lead, _ = origin.y.shape
    obstacle = ""
    replayed = origin.model.S is not None
    if lead and (
        origin.model.n_inputs != model.n_inputs
        or (replayed and any(part_of(name) is Part.UPDATE for name in given))
    ):
        obstacle = (
            f"The move from step {origin.step} depends on terms that were given to run. Call the "
            "filter's predict with that transition, and then its forecast."
        )
    y = origin.y if lead and replayed else np.full((series, lead, model.n_outputs), np.nan)
    return replace(origin, model=model, y=y, obstacle=obstacle)


def _moves(model: Model, k: int, length: int, given: Mapping[str, Any]) -> int:
    """How many of the block's steps the model has transitions for."""
    moves = steps_left(model, k, Part.PREDICT, given)
    if length > (covered := min(steps_left(model, k, Part.UPDATE, given), moves + 1)):
        raise InputError(
            f"y has {length} rows from step {k}, but the model's stacks end at step "
            f"{k + covered - 1}."
        )
    return int(min(length, moves))


def _block_model(model: Model, k: int, length: int, given: Mapping[str, Any]) -> Model:
    """The model of the block alone, with its row 0 at step k."""
    moves, last = _moves(model, k, length, given), k + length - 1
    terms = dict(given)
    for name, term in terms_of(model).items():
        if name not in given:
            whole = name in ("Q", "S") and model.S is not None and has_term(model, name, last)
            rows = moves if name in STATE_TERMS and not whole else length
            values = term.take(k, k + rows, model.periodic)
            # With an axis of series, a stack of one row would be read as a constant.
            terms[name] = term.as_given(values[0] if values.shape[:2] == (1, rows) else values)
        elif callable(given[name]):
            raise InputError(f"{name} is a function, but run takes a constant or a stack.")
    local = Model(**terms)
    if local.n_states != model.n_states:
        raise InputError(f"What was given has {local.n_states} states, not {model.n_states}.")
    check_length(local, length, f"y has {length} rows")
    return local


def _events(k: int, record: Record, history: History) -> Iterator[Event]:
    for span in spans(record, 0, record.length):
        rows = History(*(array[:, span.start : span.stop] for array in history))
        yield Event(k + span.start, Part.BOTH, record.take(span.start, span.stop), rows)
