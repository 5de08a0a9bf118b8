"""The horizontal axis: steps, numbers, durations or dates, from NumPy, pandas or Python."""

import datetime
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ltvkf._core.inputs.arrays import read_array
from ltvkf._core.linalg.stacks import Array
from ltvkf.errors import InputError
from ltvkf.plot._matplotlib import matplotlib


@dataclass(frozen=True)
class Timeline:
    """Sorted positions and their label. Dates are held as Matplotlib's day numbers."""

    x: Array
    label: str
    dated: bool = False
    zone: datetime.tzinfo | None = None

    def first(self, count: int) -> Self:
        """Its first rows."""
        return replace(self, x=self.x[:count])


def count_steps(count: int, label: str = "step", *, start: int = 0) -> Timeline:
    """Consecutive whole numbers."""
    return Timeline(np.arange(start, start + count, dtype=np.float64), label)


def read_times(times: object, count: int, *, index: object = None) -> Timeline:
    """The positions of `count` rows: `times`, or else a result's index, or else the steps."""
    if times is not None:
        timeline = convert_times(times)
        if len(timeline.x) != count:
            raise InputError(f"times has {len(timeline.x)} entries, but there are {count} steps.")
        return timeline
    if index is None:
        return count_steps(count)
    try:
        timeline = convert_times(index)
    except InputError:
        # Rows are matched by position, so an index of names, or out of order, is no mistake.
        return count_steps(count)
    counts = timeline.label == "time" and (np.diff(timeline.x) == 1).all()
    return replace(timeline, label="step") if counts and timeline.x[0] % 1 == 0 else timeline


def convert_times(times: Any, name: str = "times") -> Timeline:
    """Sorted numbers, durations or dates, under their own name if they have one."""
    title = getattr(times, "name", None)
    values = getattr(times, "array", times) if hasattr(times, "iloc") else times
    if hasattr(values, "to_timestamp"):
        values = values.to_timestamp()
    if (zone := getattr(values, "tz", None)) is not None:
        values = values.tz_convert(None)
    try:
        values = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} must be 1-D, but its entries differ in length.") from error
    if values.ndim != 1 or not len(values):
        raise InputError(f"{name} must be 1-D and not empty, but has shape {values.shape}.")

    label, unit, dated = "time", "", False
    if values.dtype.kind == "M" or _all(values, datetime.date):
        zone = zone or getattr(values[0], "tzinfo", None)
        values, label, dated = matplotlib("dates").date2num(values), "date", True
    elif values.dtype.kind == "m" or _all(values, datetime.timedelta):
        values, unit = values.astype("m8[ns]") / np.timedelta64(1, "s"), " (s)"
    x = read_array(name, values)
    if (falls := np.flatnonzero(np.diff(x) < 0)).size:
        row = falls[0] + 1
        raise InputError(f"{name} must be sorted, but {name}[{row}] is below {name}[{row - 1}].")
    return Timeline(x, (label if title is None else str(title)) + unit, dated, zone)


def _all(values: Any, kind: type) -> bool:
    return values.dtype.kind == "O" and all(isinstance(value, kind) for value in values)
