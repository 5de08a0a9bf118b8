"""A stream's events, gathered into whole steps, however its measurements were cut up.

To give the checks another quantity, add a field to `Measured`, and fill it in three places:
`_measure` for blocks, `_measure_quick` for single steps, and `_join` for two updates at one step.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy

from ltvkf._core.kalman.records import History, over_steps
from ltvkf._core.kalman.step_table import value_slices
from ltvkf._core.linalg.stacks import Array, Indices, Mask
from ltvkf._core.model.step_terms import Part
from ltvkf._core.run.innovations import standardize, undo_gate
from ltvkf._core.stream.state import Event, PlannedEvent
from ltvkf._core.tolerances import EPS
from ltvkf.lyapunov._loop import LoopFactor, chain, correction, revealed_noise, transition

# Entries of one array handled at a time, so that a long block takes no more memory than a short.
_CHUNK_ENTRIES = 1 << 16


class Measured(NamedTuple):
    """What the measurements of each step did. Axes of time and series come before those given."""

    #: (n, n): the predicted covariance, before any of them.
    cov: Array
    #: (n, n): the product of their I − K C.
    kept: LoopFactor
    #: (n, n): the sum of Cᵀ C, and the scale of its rounding error, (1 + m) |C|ᵀ |C|.
    seen: Array
    seen_size: Array
    #: Their NIS, with the truncation by any gate undone, and its degrees of freedom.
    squares: Array
    degrees: Indices
    #: (m,): which of the model's outputs were used, and so were neither missing nor rejected.
    used: Mask
    #: (1,): whether any of them had as many outputs as the model.
    full_size: Mask


class WatchedSteps(NamedTuple):
    """What the checks see: consecutive whole steps, with axes of time and series in front."""

    #: The filter's step at row 0.
    first: int
    measured: Measured
    #: (n, n): the transition out of each step.
    A: Array
    #: (n, n): the predictor's loop A (I − K C).
    loop: LoopFactor


def _mapped(function: Callable[..., Any], *records: Any) -> Any:
    """Apply a function to the corresponding arrays of nested named tuples."""
    if not isinstance(records[0], tuple):
        return function(*records)
    return type(records[0])(*[_mapped(function, *parts) for parts in zip(*records, strict=True)])


def stacked(steps: list[WatchedSteps]) -> WatchedSteps:
    """Single steps of one series, which have no axes of time and series, as one `WatchedSteps`."""
    whole: WatchedSteps = _mapped(lambda *parts: np.array(parts)[:, None], *steps)
    return whole._replace(first=steps[0].first)


def single(steps: WatchedSteps, row: int) -> WatchedSteps:
    """One step of the first series, in memory of its own."""
    parts = [_mapped(lambda M: M[row, 0].copy(), part) for part in steps[1:]]
    return WatchedSteps(steps.first + row, *parts)


class Gatherer:
    """Holds the measurements of the step that a filter is at, until the filter moves on."""

    def __init__(self, n: int, outputs: int, gate: float | None) -> None:
        self._outputs, self._gate, self._identity = outputs, gate, np.eye(n)
        self._flags = {flag: np.full(outputs, flag) for flag in (False, True)}
        #: The bytes of the latest C of a `PlannedEvent`, and what depends on that alone.
        self._sensor: tuple[Any, ...] = (b"",)
        #: The measurements so far. After a `PlannedEvent`, they have no axes of time and series.
        self._open: tuple[int, Measured] | None = None

    def take(self, event: Event) -> Iterator[WatchedSteps]:
        """The steps that this event completes."""
        series, length, n, m = event.history.gain.shape
        moves = event.steps.block.moves if Part.PREDICT in event.part else 0
        chunk = max(1, _CHUNK_ENTRIES // (series * (n + m) ** 2))
        # A step that has had earlier measurements is closed by itself.
        cuts = {*range(0, moves, chunk), min(moves, int(self._open is not None)), moves}
        for start, stop in itertools.pairwise(sorted(cuts)):
            yield self._close(event, start, stop)
        if moves < length:
            self._open = event.step + moves, self._measure(event, moves, length)

    def take_quick(self, event: PlannedEvent) -> WatchedSteps | None:
        """The step that this event completes, if any, without axes of time and series."""
        measured = None
        if self._open is not None and self._open[0] == event.step:
            measured = self._open[1]
            if measured.cov.ndim > 2:
                measured = _mapped(lambda M: M[0, 0], measured)
        if measured is None:
            measured = self._measure_quick(event)
        elif event.table.shape.m:
            measured = _join(measured, self._measure_quick(event))
        if not event.table.shape.g:
            self._open = event.step, measured
            return None
        A, kept, self._open = event.table.slots["A"].copy(), measured.kept, None
        return WatchedSteps(
            event.step, measured, A, LoopFactor(A.dot(kept.value), np.abs(A).dot(kept.size))
        )

    def _measure_quick(self, event: PlannedEvent) -> Measured:
        """As `_measure`. The step has passed the filter's guard, so no output repeats others."""
        n, m = event.table.shape[:2]
        cov, identity = event.previous[-n * n :].reshape(n, n).copy(), self._identity
        innovations, _, gain, _, nis = value_slices(n, m)[4:]
        count, squares = 0, 0.0
        if m:
            observed = np.isfinite(event.values[innovations[0]])
            count = int(np.count_nonzero(observed))
        full_size = m == self._outputs
        used = observed if full_size else self._flags[count > 0]
        if count:
            C, K = event.table.slots["C"], event.values[gain[0]].reshape(n, m)
            C, squares = C if count == m else C * observed[:, None], event.values.item(nis[0].start)
            if (content := C.tobytes()) != self._sensor[0]:
                size = np.abs(C)
                self._sensor = content, size, C.T.dot(C), (1 + m) * size.T.dot(size)
            _, size, seen, seen_size = self._sensor
            kept = LoopFactor(identity - K.dot(C), identity + np.abs(K).dot(size))
            if self._gate is not None and squares > 0:  # As `undo_gate`, at a tenth of its cost.
                tail = (scipy.special.chdtrc(count, squares) - (1 - self._gate)) / self._gate
                squares = max(squares, float(scipy.special.chdtri(count, min(max(tail, EPS), 1.0))))
        else:
            kept = LoopFactor(identity, identity)
            seen = seen_size = np.zeros((n, n))
        flag = self._flags[full_size][:1]
        # `_make` is quicker than keywords, and its order is that of the fields.
        return Measured._make((cov, kept, seen, seen_size, squares, count, used, flag))

    def _close(self, event: Event, start: int, stop: int) -> WatchedSteps:
        """Rows `start` to `stop` of an event, each of which ends with a transition."""
        block, measured = event.steps.block, self._measure(event, start, stop)
        A, C, R = (over_steps(M, start, stop) for M in (block.A, block.C, block.R))
        revealed = None
        if block.GS.shape[1]:
            observed = ~np.isnan(event.history.innovations[:, start:stop])
            revealed = revealed_noise(over_steps(block.GS, start, stop), R, observed)
        move = LoopFactor(*(M.swapaxes(0, 1) for M in transition(A, revealed, C)))
        self._open = None
        A = np.broadcast_to(A.swapaxes(0, 1), measured.cov.shape)
        return WatchedSteps(event.step + start, measured, A, chain(measured.kept, move))

    def _measure(self, event: Event, start: int, stop: int) -> Measured:
        """The updates in these rows of an event, joined to any earlier ones of the same step."""
        history = History(*(M[:, start:stop].swapaxes(0, 1) for M in event.history))
        if Part.UPDATE not in event.part:
            # With S, a prediction replays a measurement, which has been counted already.
            nothing = np.full_like(history.innovations, np.nan)
            history = history._replace(innovations=nothing, gain=np.zeros_like(history.gain))
        observed = ~np.isnan(history.innovations)
        C = over_steps(event.steps.block.C, start, stop).swapaxes(0, 1) * observed[..., None]
        sample = standardize(history)
        if self._gate is not None:
            sample = undo_gate(sample, self._gate)
        full_size = Part.UPDATE in event.part and observed.shape[-1] == self._outputs
        anything = observed.any(axis=-1, keepdims=True).repeat(self._outputs, axis=-1)
        new = Measured(
            cov=history.predicted_cov,
            kept=correction(history.gain, C),
            seen=C.mT @ C,
            seen_size=(1 + C.shape[-2]) * (np.abs(C).mT @ np.abs(C)),
            squares=sample.squares,
            degrees=sample.degrees,
            used=observed if full_size else anything,
            full_size=np.full((*observed.shape[:2], 1), full_size),
        )
        if self._open is None or self._open[0] != event.step + start:
            return new
        before = self._open[1]
        if before.cov.ndim == 2:
            before = _mapped(lambda M: np.asarray(M)[None, None], before)
        return _join(before, new)


def _join(first: Measured, second: Measured) -> Measured:
    """Two updates at one step."""
    # A sensor of another size stands in for the model's outputs only if none has the full size.
    used = (first.used & (first.full_size | ~second.full_size)) | (
        second.used & (second.full_size | ~first.full_size)
    )
    return Measured(
        cov=first.cov,
        kept=chain(first.kept, second.kept),
        seen=first.seen + second.seen,
        seen_size=first.seen_size + second.seen_size,
        squares=first.squares + second.squares,
        degrees=first.degrees + second.degrees,
        used=used,
        full_size=first.full_size | second.full_size,
    )
