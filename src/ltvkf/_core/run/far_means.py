"""Means so far from zero that their rounding adds up. See `kalman.mean_rounding`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ltvkf._core.kalman.beliefs import to_moments
from ltvkf._core.kalman.mean_rounding import RoundingMemory, may_add_up, moved, recentred
from ltvkf._core.kalman.records import Block, Diffuse, History, Moments, Root, new_history
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.model.model import Model
from ltvkf._core.model.record import Record, Steps, assemble, no_gate
from ltvkf._core.model.step_terms import Part, part_of, steps_left, terms_at
from ltvkf._core.system.warn import warn
from ltvkf.errors import AccuracyWarning

#: Means are checked at the end of a block that reaches a multiple of this many steps.
CHECK_INTERVAL = 128
_STREAM_INTERVAL = 1024
# In a long block they are also checked at a few steps on the way, if those are kept.
_LONG_BLOCK, _CHECKS_PER_BLOCK = 4096, 8


class Destination(NamedTuple):
    """Where a block's results are: in these arrays, from `row` on."""

    history: History
    row: int
    conditionals: Array


def rounding_memory(
    block: Block, belief: Moments | Root, elapsed: int, history: History | None = None, row: int = 0
) -> RoundingMemory | None:
    """How the states remember their rounding, if that could matter by the end of this block."""
    series, length, _ = block.y.shape
    samples = [belief]
    if history is not None and length >= _LONG_BLOCK:
        mean, cov = history.predicted_mean, history.predicted_cov
        if len(cov) == series and cov.shape[1] >= row + length:
            rows = np.s_[
                :, row + length // _CHECKS_PER_BLOCK : row + length : length // _CHECKS_PER_BLOCK
            ]
            samples.append(Moments(mean[rows], cov[rows]))
    if not (block.moves and any(may_add_up(each, elapsed) for each in samples)):
        return None
    samples[0] = Moments(*(field[:, None] for field in to_moments(belief)))
    mean, cov = (np.concatenate(fields, axis=1) for fields in zip(*samples, strict=True))
    memory = RoundingMemory.of(block, mean, cov, elapsed)
    return memory if memory.could_matter() else None


def about_own_means(
    run: Callable[..., Moments | Root],
    first: Moments | Root,
    last: Moments | Root,
    steps: Steps,
    out: Destination,
) -> Moments | Root:
    """Filter a block again, for the state less the means that `run` has found, and add those back.

    The differences are small, and so are their rounding errors. Return the new `last` belief.
    """
    block, (history, row, conditionals) = steps.block, out
    (series, length, m), n = block.y.shape, block.C.shape[3]
    rows, path = np.s_[:, row : row + length], np.empty((series, length + 1, n))
    means = [M[rows] for M in (history.predicted_mean, history.filtered_mean)]
    means = [M for M in means if M.shape == (series, length, n)]
    if means:
        path[:, :length] = history.predicted_mean[rows]
    else:
        run(first, steps, new_history(1, 1, n, m)._replace(predicted_mean=path), 0)
    path[:, length] = to_moments(last).mean
    steps = replace(steps, block=recentred(block, path[:, : block.moves + 1]))
    last = run(moved(first, -path[:, 0]), steps, history, row, conditionals)
    for field in [*means, conditionals[rows][:, :, 0, :n]] if conditionals.shape[1] else means:
        field += path[:, :length]
    return moved(last, path[:, block.moves])


def warn_of_rounding(memory: RoundingMemory, elapsed: int, steps_per_rounding: int) -> bool:
    """Warn if rounding has probably spoiled a mean, and say whether it has."""
    spoiled = memory.spoiled_states(elapsed, steps_per_rounding)
    if spoiled.any():
        warn(
            f"State {spoiled.argmax()} is so many standard deviations from zero, and is forgotten "
            "so slowly, that the rounding errors of its mean may add up to more than 1e-5 of one. "
            "Subtract a reference value from it, or filter long blocks of steps at a time.",
            AccuracyWarning,
        )
    return bool(spoiled.any())


def check_stream(
    model: Model, k: int, belief: Moments | Root | Diffuse, given: Mapping[str, Any]
) -> float:
    """Warn, before step k, if single steps may have spoiled a mean. Return when to check again."""
    if not isinstance(belief, Diffuse) and may_add_up(belief, k):
        given = {name: term for name, term in given.items() if part_of(name) is Part.PREDICT}
        if steps_left(model, k, Part.PREDICT, given) >= 1:
            terms = terms_at(model, k, Part.PREDICT, given)
            u = np.ones((1, 1, terms["B"].shape[3])) if "B" in terms else None
            block = assemble(terms, np.full((1, 1, 1), np.nan), u, no_gate(1), 1).block
            if (memory := rounding_memory(block, belief, k)) and warn_of_rounding(memory, k, 1):
                return math.inf
    return k + _STREAM_INTERVAL


def check_stream_block(record: Record, start: int, belief: Moments | Root | Diffuse) -> None:
    """The same after a block from step `start`. A long one has rounded the mean only once."""
    length, stop = record.length, start + record.length
    due = start and start % _STREAM_INTERVAL + length >= _STREAM_INTERVAL
    if due and not isinstance(belief, Diffuse) and may_add_up(belief, stop):
        block = record.take(max(0, length - CHECK_INTERVAL), length).block
        if memory := rounding_memory(block, belief, stop):
            warn_of_rounding(memory, stop, length if length >= CHECK_INTERVAL else 1)
