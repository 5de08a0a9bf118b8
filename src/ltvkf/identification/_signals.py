"""The signals of a black-box identification: read, standardised, and p as a function of them."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ltvkf._core.inputs.arrays import read_array
from ltvkf._core.linalg.stacks import Array
from ltvkf.errors import InputError
from ltvkf.identification._family import INVALID
from ltvkf.identification._records import one_each

#: p[k] from y[k] and u[k].
ScheduleFunction: TypeAlias = Callable[[Any, Any], Any]


class LPVRecord(NamedTuple):
    """One record: y (T, m), u (T, inputs) and p (T, variables). u and p may be empty."""

    y: Array
    u: Array
    p: Array

    def rows(self, start: int | None, stop: int | None) -> "LPVRecord":
        """These steps."""
        return LPVRecord(*(signal[start:stop] for signal in self))

    @property
    def weights(self) -> Array:
        """What multiplies each coefficient of a scheduled term: (1, p) at each step."""
        return np.column_stack([np.ones(len(self.p)), self.p])


def read_signals(y: Any, u: Any, p: Any, like: Sequence[int] | None = None) -> list[LPVRecord]:
    """One record, an array of them, or a list of arrays. `like` gives the numbers of columns."""
    if callable(p):
        _check_takes_two(p)
        bare = read_signals(y, u, None, like and [*like[:2], 0])
        return _of_one_width([scheduled_by(p, each, held_over(each.y)) for each in bare], like)
    listed = isinstance(y, list | tuple) and bool(y) and all(getattr(each, "ndim", 0) for each in y)
    if listed and (np.ndim(y[0]) > 1 or len(y[0]) > len(y)):
        given = list(zip(y, one_each("u", u, len(y)), one_each("p", p, len(y)), strict=True))
    elif (outputs := read_array("y", y, missing=True)).ndim == 3:
        others = (
            None if each is None else list(read_array(name, each))
            for name, each in (("u", u), ("p", p))
        )
        inputs, schedules = (
            one_each(name, each, len(outputs)) for name, each in zip("up", others, strict=True)
        )
        given = list(zip(outputs, inputs, schedules, strict=True))
    else:
        given = [(outputs, u, p)]
    return _of_one_width([_read_one(*each) for each in given], like)


def _check_takes_two(function: Callable[..., Any]) -> None:
    try:
        # A ufunc of one argument would take u as the place for its result.
        if not isinstance(function, np.ufunc):
            inspect.signature(function).bind(None, None)
            return
        if function.nin == 2:
            return
    except ValueError:  # Some compiled functions have no signature.
        return
    except TypeError:
        pass
    raise InputError("p must take two arguments, y[k] and u[k], as in lambda y, u: np.tanh(y).")


def _of_one_width(records: list[LPVRecord], like: Sequence[int] | None) -> list[LPVRecord]:
    like = like or [signal.shape[1] for signal in records[0]]
    for record in records:
        for name, signal, width in zip("yup", record, like, strict=True):
            # A model with nothing scheduled has no variables, and ignores p.
            if signal.shape[1] != width and (width or name != "p"):
                raise InputError(f"{name} has {signal.shape[1]} columns, but it must have {width}.")
    return [each._replace(p=each.p[:, : like[2]]) for each in records]


def _read_one(y: object, u: object, p: object) -> LPVRecord:
    signals: list[Array] = []
    for name, value in (("y", y), ("u", u), ("p", p)):
        if value is None and name != "y":
            signals.append(np.empty((len(signals[0]), 0)))
            continue
        array = read_array(name, value, missing=name == "y")
        if (
            array.ndim not in (1, 2)
            or not array.size
            or (signals and len(array) != len(signals[0]))
        ):
            steps = len(signals[0]) if signals else "T"
            raise InputError(
                f"{name} has shape {array.shape}, but it must be ({steps},) or ({steps}, columns)."
            )
        signals.append(array.reshape(len(array), -1))
    return LPVRecord(*signals)


def held_over(y: Array) -> Array:
    """y with each gap filled by the last value before it, or at the start by the first."""
    seen = ~np.isnan(y)
    latest = np.maximum.accumulate(np.where(seen, np.arange(len(y))[:, None], 0))
    return np.nan_to_num(np.take_along_axis(y, np.maximum(latest, seen.argmax(axis=0)), axis=0))


class _StrictVector(np.ndarray[Any, Any]):
    """It refuses to be a number, as in math.sin(array([1.0])), where older NumPy only warns."""

    def __float__(self) -> float:
        if self.ndim:
            raise TypeError("A vector is not a number.")
        return float(self.item())


def on_rows(function: ScheduleFunction, y: Array, u: Array) -> ScheduleFunction:
    """The user's function as one of two vectors, with a number or a vector as its value.

    It is tried on the sample (y, u). If it cannot take a vector of one entry, it gets a number.
    """

    def on_numbers(y: Array, u: Array) -> Any:
        return function(y[0] if len(y) == 1 else y, u[0] if len(u) == 1 else u)

    chosen = function
    try:
        trial = function(y.copy().view(_StrictVector), u.copy().view(_StrictVector))
        value = np.asarray(trial, dtype=np.float64)
    except (TypeError, *INVALID):
        chosen, value = on_numbers, np.asarray(on_numbers(y.copy(), u.copy()))
    return chosen if value.ndim < 2 else lambda y, u: np.ravel(chosen(y, u))


def scheduled_by(function: ScheduleFunction, record: LPVRecord, y: Array) -> LPVRecord:
    """The record with p[k] = function(y[k], u[k]), for a y without gaps."""
    with np.errstate(all="ignore"):  # A value that is not finite is refused, with its step.
        each_row = on_rows(function, y[0], record.u[0])
        values = [
            np.array(each_row(*pair), ndmin=1)
            for pair in zip(y.copy(), record.u.copy(), strict=True)
        ]
    if len(sizes := sorted(set(map(len, values)))) > 1 or not sizes[0]:
        raise InputError(
            f"p(y[k], u[k]) must return as many numbers at every step, but returns {sizes}."
        )
    if any(each.dtype == object and None in each for each in values):
        raise InputError("p(y[k], u[k]) must return numbers, but returns None.")
    p = np.array(values)
    if p.dtype.kind == "f" and not np.isfinite(p).all():
        k, i = np.argwhere(~np.isfinite(p))[0][:2]
        raise InputError(
            f"p[{k}, {i}] is {p[k, i]}, but p must be finite. The function gave that for y = "
            f"{y[k]} and u = {record.u[k]}. Define it for every y, for instance by clipping."
        )
    return record._replace(p=read_array("p", p))


@dataclass(frozen=True)
class Units:
    """The centre and the spread of each column of the signals."""

    centre: LPVRecord
    spread: LPVRecord

    @classmethod
    def of(cls, records: list[LPVRecord], offsets: bool) -> "Units":
        """Without offsets in the model, y and u are only scaled."""
        centres, spreads = [], []
        for name, parts in zip("yup", zip(*records, strict=True), strict=True):
            values = np.concatenate(parts)
            for i, column in enumerate(values.T):
                seen = column[~np.isnan(column)]
                if not len(seen) or (np.ptp(seen) == 0 and (name != "u" or offsets or not seen[0])):
                    raise InputError(
                        f"Column {i} of {name} never changes, so the data say nothing of its part "
                        "in the model. Leave it out."
                    )
            centres.append(np.nanmean(values, axis=0) * (offsets or name == "p"))
            spreads.append(np.sqrt(np.nanmean((values - centres[-1]) ** 2, axis=0)))
        return cls(LPVRecord(*centres), LPVRecord(*spreads))

    def of_states(self, n: int) -> Array:
        """The states that stand for outputs get the units of those."""
        return np.append(self.spread.y, np.ones(n))[:n]

    def standardise(self, record: LPVRecord) -> LPVRecord:
        """A record in these units."""
        parts = zip(record, self.centre, self.spread, strict=True)
        return LPVRecord(*((signal - centre) / spread for signal, centre, spread in parts))
