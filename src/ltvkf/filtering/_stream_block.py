"""A block of steps fed to a streaming filter."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ltvkf._core.inputs.arrays import as_real
from ltvkf._core.kalman.records import History
from ltvkf._core.model.arguments import check_length
from ltvkf._core.model.model import Model, terms_of
from ltvkf._core.model.record import Record, read_inputs, read_outputs
from ltvkf._core.model.step_terms import Part, check_names, has_term, part_of, steps_left
from ltvkf._core.model.terms import STATE_TERMS
from ltvkf._core.run.diffuse import DiffuseRun
from ltvkf._core.run.driver import spans
from ltvkf._core.run.estimates import index_of
from ltvkf._core.run.far_means import check_stream_block
from ltvkf._core.run.forecast import Origin
from ltvkf._core.run.job import checked_history, filter_record, read_gate
from ltvkf._core.run.results import FilterResult, result_fields
from ltvkf._core.stream.state import Event, Pending, Settings, State, check_covered
from ltvkf.errors import InputError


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
