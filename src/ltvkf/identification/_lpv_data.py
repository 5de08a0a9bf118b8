"""The signals of an LPV identification, checked and standardised."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ltvkf._core.inputs.arrays import read_array
from ltvkf._core.linalg.stacks import Array
from ltvkf.errors import InputError
from ltvkf.identification._records import one_each


class Signals(NamedTuple):
    """One record: y (T, m), u (T, inputs) and p (T, variables). u may have no columns."""

    y: Array
    u: Array
    p: Array

    def rows(self, start: int | None, stop: int | None) -> "Signals":
        """These steps."""
        return Signals(*(signal[start:stop] for signal in self))

    @property
    def weights(self) -> Array:
        """What multiplies each coefficient of a scheduled term: (1, p) at each step."""
        return np.column_stack([np.ones(len(self.p)), self.p])


def read_signals(y: Any, u: Any, p: Any, like: Sequence[int] | None = None) -> list[Signals]:
    """One record, an array of them, or a list of arrays. `like` gives the numbers of columns."""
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
    records = [_read_one(*each) for each in given]
    like = like or [signal.shape[1] for signal in records[0]]
    for record in records:
        for name, signal, width in zip("yup", record, like, strict=True):
            # A model with nothing scheduled has no variables, and ignores p.
            if signal.shape[1] != width and (width or name != "p"):
                raise InputError(f"{name} has {signal.shape[1]} columns, but it must have {width}.")
    return records


def _read_one(y: object, u: object, p: object) -> Signals:
    signals: list[Array] = []
    for name, value in (("y", y), ("u", u), ("p", p)):
        if value is None and name == "u":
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
    return Signals(*signals)


@dataclass(frozen=True)
class Units:
    """The centre and the spread of each column of the signals."""

    centre: Signals
    spread: Signals

    @classmethod
    def of(cls, records: list[Signals], offsets: bool) -> "Units":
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
        return cls(Signals(*centres), Signals(*spreads))

    def standardise(self, record: Signals) -> Signals:
        """A record in these units."""
        parts = zip(record, self.centre, self.spread, strict=True)
        return Signals(*((signal - centre) / spread for signal, centre, spread in parts))
