"""Timestamps, be they numbers, datetimes or durations, as numbers and exact intervals."""

import datetime
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ltvkf._core.inputs.arrays import as_real, check_finite, check_sorted, read_choice
from ltvkf._core.linalg.stacks import Array, Indices
from ltvkf._core.tolerances import EPS
from ltvkf.errors import InputError

#: Where to sample an interval once: at the golden section, where no periodic function is likely
#: to vanish, as it may at the middle and the ends.
OFF_CENTRE = 0.382
TIME_UNITS = ("W", "D", "h", "m", "s", "ms", "us", "ns")
_CLOCK_TYPES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


class Intervals(NamedTuple):
    """Spans of time. `row` says which interval of the user's timestamps each lies in."""

    start: Array
    length: Array
    row: Indices

    @property
    def resolution(self) -> Array:
        """A little more than the spacing of float64 within each interval."""
        return 2 * EPS * np.maximum(np.abs(self.start), np.abs(self.start + self.length))

    def inside(self, elapsed: Array | float) -> Array:
        """The times `elapsed` after the starts, kept off the ends.

        A jump at a timestamp is then seen from the proper side by both of its intervals.
        """
        margin = np.minimum(self.resolution, self.length / 2)
        return self.start + np.minimum(np.maximum(elapsed, margin), self.length - margin)


class TimeGrid(NamedTuple):
    """Sorted times. `lengths` is kept apart, as differences of large `points` lose digits."""

    points: Array
    lengths: Array

    @property
    def intervals(self) -> Intervals:
        return Intervals(self.points[:-1], self.lengths, np.arange(len(self.lengths)))


def read_times(times: Any, unit: str | None = None) -> TimeGrid:
    """Check timestamps. Datetimes are counted in `unit`, from the first of them."""
    stamps = _as_array(times)
    if stamps.ndim != 1 or not len(stamps):
        raise InputError(f"times must be a 1-D array of timestamps, but has shape {stamps.shape}.")
    is_clock = stamps.dtype.kind in "Mm"
    if unit is not None and not is_clock:
        raise InputError(f"unit is {unit!r:.60}, but times holds plain numbers, which have none.")
    if not is_clock:
        check_finite("times", stamps)
    elif np.isnat(stamps).any():
        raise InputError(f"times[{np.isnat(stamps).argmax()}] is NaT, but each time must be known.")
    check_sorted("times", stamps)
    if is_clock:
        return _from_clock(stamps, _read_unit(unit))
    points = stamps.astype(np.float64)
    if stamps.dtype.kind != "f":
        # Unsigned differences of sorted integers are exact, however large these are.
        return TimeGrid(points, np.diff(stamps.astype(np.uint64)).astype(np.float64))
    with np.errstate(over="ignore"):
        lengths = np.diff(points)
    check_finite("the intervals of times", lengths)
    return TimeGrid(points, lengths)


def read_interval(length: Any, unit: str | None = None, name: str = "times") -> TimeGrid:
    """The one interval from 0 to `length`, which is a number or a duration."""
    if isinstance(length, np.ndarray):
        length = length[()]
    if isinstance(length, datetime.date | np.datetime64):
        raise InputError(f"{name} is one datetime, which is no interval. Give two, or a duration.")
    if unit is not None and not isinstance(length, _CLOCK_TYPES):
        raise InputError(f"unit is {unit!r:.60}, but {name} is a plain number, which has none.")
    points = np.array([0.0, read_duration(name, length, unit)])
    check_finite(name, points[1, ...])
    return TimeGrid(points, points[1:])


def _as_array(times: Any) -> NDArray[Any]:
    if getattr(getattr(times, "dtype", None), "tz", None) is not None:
        # pandas gives UTC, so a change to summer time is no jump. xarray wraps an array of pandas.
        stamps = times.data if hasattr(times, "dims") else times
        return np.asarray(stamps.to_numpy(dtype=f"datetime64[{times.dtype.unit}]"))
    if np.ma.isMaskedArray(times) and np.ma.is_masked(times):
        raise InputError(f"times[{times.mask.argmax()}] is masked, but each time must be known.")
    try:
        array = np.asarray(times)
    except ValueError:
        return as_real("times", times)
    if array.dtype.kind in "Mm":
        return array
    if array.dtype.kind in "UST" or any(isinstance(item, str) for item in array.flat[:1]):
        raise InputError(
            "times holds text. Convert it first, with np.array(times, dtype='datetime64[us]')."
        )
    if array.ndim == 1 and any(isinstance(item, _CLOCK_TYPES) for item in array[:1]):
        return _from_objects(array)
    return as_real("times", array)


def _from_objects(objects: NDArray[Any]) -> NDArray[Any]:
    stamps = [_as_numpy(item) for item in objects]
    kinds = [(type(stamp), _has_zone(item)) for stamp, item in zip(stamps, objects, strict=True)]
    for k, kind in enumerate(kinds):
        if kind != kinds[0]:
            raise InputError(
                f"times[{k}] is {objects[k]!r:.80}, but times[0] is {objects[0]!r:.80}. They must "
                "all be durations, or all datetimes with a time zone, or all without."
            )
    return np.array(stamps)


def _has_zone(item: Any) -> bool:
    return getattr(item, "tzinfo", None) is not None


def _as_numpy(item: Any) -> Any:
    if hasattr(item, "to_numpy"):
        return item.to_numpy()
    if _has_zone(item):
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(item, datetime.timedelta):
        return np.timedelta64(item)
    return np.datetime64(item) if isinstance(item, datetime.date) else item


def _from_clock(stamps: NDArray[Any], unit: Any) -> TimeGrid:
    if np.datetime_data(stamps.dtype)[0] in ("Y", "M", "generic"):
        if stamps.dtype.kind == "m":
            raise InputError(f"times has type {stamps.dtype}, whose unit has no fixed length.")
        stamps = stamps.astype("datetime64[D]")
    name: Any
    name, count = np.datetime_data(stamps.dtype)
    tick, wanted = np.timedelta64(count, name), np.timedelta64(1, unit)

    def in_units(ticks: NDArray[Any]) -> Array:
        # Whichever ratio is a whole number, so that there is one rounding.
        return np.asarray(ticks * (tick / wanted) if tick >= wanted else ticks / (wanted / tick))

    ticks = stamps.astype(np.int64).astype(np.uint64)
    return TimeGrid(in_units(ticks - ticks[0]), in_units(np.diff(ticks)))


def _read_unit(unit: object) -> Any:
    return read_choice("unit", "s" if unit is None else unit, TIME_UNITS)


def read_duration(name: str, value: Any, unit: Any) -> float:
    """A length of time of at least 0, perhaps inf. A timedelta is counted in `unit`."""
    number = value
    if isinstance(value, datetime.timedelta | np.timedelta64):
        number = _as_numpy(value) / np.timedelta64(1, _read_unit(unit))
    number = as_real(name, number)
    if number.ndim or not number >= 0:
        raise InputError(f"{name} must be a length of time of at least 0, but is {value!r:.60}.")
    return float(number)
