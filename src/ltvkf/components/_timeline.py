"""Where the rows of a series lie in time: on a grid, perhaps with absent rows, or anywhere."""

import contextlib
import datetime
import re
import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ltvkf._core.inputs.arrays import as_real, check_finite, check_sorted, read_number
from ltvkf._core.linalg.stacks import Array, Indices
from ltvkf._core.run.labels import continued
from ltvkf._core.system.extras import require
from ltvkf.errors import InputError

DAY = 86400.0
_MONTH, _WEEKDAY = 365.2425 / 12 * DAY, 7 / 5 * DAY
_SECONDS = {"W": 7 * DAY, "D": DAY, "h": 3600.0, "min": 60.0, "s": 1.0, "ms": 1e-3}
_UNITS: list[tuple[Any, float]] = [("D", DAY), ("s", 1.0), ("us", 1e-6)]
_SECOND = np.timedelta64(1, "s")
# Rows lie on a grid only if that has at most this many steps for each. Any timestamps lie on the
# grid of their clock's resolution, which says nothing about the series.
_SPARSEST_GRID = 20
# Floats within this fraction of a step from a grid are on it, as are months written as 1969.0833.
_OFF_GRID = 2e-3
# Dates are monthly if their days of the month are this close, as the last working days are.
_DAYS_OF_MONTH = 6
# Daily dates are working days only after this many weekends without a row.
_EMPTY_WEEKENDS = 3
_ONE_DAY, _ONE_MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")


def is_duration(value: object) -> bool:
    """Whether this is meant as a length of time, and not as a number."""
    return isinstance(value, str | datetime.timedelta | np.timedelta64)


def is_dated(index: Any) -> bool:
    """Whether this is a pandas index of dates or periods."""
    return getattr(index, "inferred_type", None) in ("datetime64", "datetime", "date", "period")


def read_seconds(name: str, value: Any) -> float:
    """A positive timedelta, or text such as "6h" or "365.25D"."""
    seconds = np.nan
    if isinstance(value, datetime.timedelta):
        seconds = value.total_seconds()
    elif isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] not in "YM":
        seconds = float(value / _SECOND)
    elif match := re.fullmatch(rf"(\d+\.?\d*)? ?({'|'.join(_SECONDS)})", str(value)):
        seconds = float(match[1] or 1) * _SECONDS[match[2]]
    if not 0 < seconds < np.inf:
        raise InputError(
            f"{name} must be a positive length of time, such as '7D', but is {value!r:.60}. The "
            f"units are {', '.join(_SECONDS)}."
        )
    return seconds


def as_stamps(times: Any) -> NDArray[Any]:
    """Numbers, durations, or dates, which are in UTC if they had a time zone."""
    if getattr(getattr(times, "dtype", None), "tz", None) is not None:
        return np.asarray(times.to_numpy(dtype=f"datetime64[{times.dtype.unit}]"))
    stamps = np.asarray(times)
    first = stamps.flat[0] if stamps.size else None
    if isinstance(first, str | datetime.date | datetime.timedelta):
        if getattr(first, "tzinfo", None) is not None:
            stamps = np.array([t.astimezone(datetime.UTC).replace(tzinfo=None) for t in stamps])
        try:
            return stamps.astype("m8[us]" if isinstance(first, datetime.timedelta) else "M8[us]")
        except (TypeError, ValueError) as error:
            raise InputError(f"times cannot be read as dates: {error}") from None
    return stamps if stamps.dtype.kind in "Mm" else as_real("times", times)


def _on_local_clock(times: Any, stamps: NDArray[Any]) -> NDArray[Any]:
    if getattr(times, "tz", None) is not None:
        return np.asarray(times.tz_localize(None))
    if getattr(getattr(times, "dtype", None), "time_zone", None) is not None:  # In polars.
        return np.asarray(times.dt.replace_time_zone(None))
    return stamps


@dataclass(frozen=True)
class Timeline:
    """The times of a series' rows, counted in steps from the first."""

    positions: Array
    #: Whether the model takes whole steps, with y missing at those that have no row.
    on_grid: bool = True
    #: What is counted: "rows", "numbers", "periods", "elapsed" time, time on the local "clock",
    #: "weekdays" or "months".
    kind: str = "rows"
    #: A step, in seconds for the two kinds of time, and otherwise in what is counted.
    step: float = 1.0
    #: Whether nothing in the data suggested that step.
    arbitrary: bool = False
    #: The timestamps, and the pandas index of y. Either may be None.
    stamps: Any = None
    index: Any = None

    def as_data(self) -> dict[str, Any]:
        """As arrays of numbers and other plain values, which any file can hold."""
        return vars(self) | {"stamps": _plain(self.stamps), "index": _plain_index(self.index)}

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Timeline":
        return cls(**data | {"stamps": _array(data["stamps"]), "index": _index(data["index"])})

    @property
    def rows(self) -> Indices:
        """The model's step at each row of y."""
        return self.positions.astype(np.intp) if self.on_grid else np.arange(len(self.positions))

    @property
    def length(self) -> int:
        """How many steps the model has."""
        return int(self.positions[-1]) + 1 if self.on_grid else len(self.positions)

    @property
    def intervals(self) -> Array | None:
        """The length of each of the model's transitions; None if all are 1."""
        return None if self.on_grid else np.diff(self.positions)

    @property
    def labels(self) -> Any:
        """Those of the rows, for frames and plots."""
        return self.stamps if self.index is None else self.index

    def spread(self, values: Array, fill: float) -> Array:
        """Values of the rows, with `fill` at the steps that have none."""
        if self.length == len(values):
            return values
        full = np.full((self.length, *values.shape[1:]), fill)
        full[self.rows] = values
        return full

    def in_steps(self, name: str, seconds: float) -> float:
        """A duration as a number of steps."""
        unit = {"elapsed": 1.0, "clock": 1.0, "weekdays": _WEEKDAY, "months": _MONTH}.get(self.kind)
        if unit is None:
            raise InputError(f"{name} is a duration, but y has no dates. Give it in steps.")
        return seconds / (unit * self.step)

    def _step_in_words(self) -> str:
        if self.kind not in ("elapsed", "clock"):
            return (
                f"{self.step:g} {self.kind[:-1]}(s)" if self.kind != "numbers" else f"{self.step:g}"
            )
        unit = next((unit for unit, size in _SECONDS.items() if self.step % size == 0), "s")
        return f"{self.step / _SECONDS[unit]:g}{unit}"

    def remarks(self) -> tuple[str, ...]:
        """What a reader of the result must know, unless the rows are plainly evenly spaced."""
        said, step = [], self._step_in_words()
        if not self.on_grid:
            said.append(f"The times are irregular. Variances and periods count steps of {step}.")
            if repeats := np.count_nonzero(np.diff(self.positions) == 0):
                said.append(f"{repeats} row(s) have the same time as the row before.")
        elif absent := self.length - len(self.positions):
            said.append(
                f"The times are steps of {step}; {absent} have no row, and count as missing."
            )
        if self.kind == "weekdays":
            said.append("The dates are weekdays, so a weekend takes no time. Else give step='1D'.")
        return tuple(said)

    def extended(self, steps: int, times: Any = None) -> "Timeline":
        """With further rows: one at each of the next steps, or at these `times`."""
        ahead: Any = np.arange(1.0, steps + 1)
        if times is not None:
            stamps = _checked(as_stamps(times))
            if self.on_grid:
                raise InputError("times is for a series of irregular times. Give only steps.")
            if len(stamps) != steps or (stamps.dtype.kind in "Mm") != (self.kind != "numbers"):
                raise InputError(f"times must hold {steps} timestamps of the kind that y has.")
            ahead = self.steps_to(times)
            if ahead[0] < 0:
                raise InputError(f"times starts at {stamps[0]}, before the last row of y.")
        return replace(self, positions=np.r_[self.positions, self.positions[-1] + ahead])

    def steps_to(self, times: Any) -> Array:
        """How many steps each of these times lies after the last row."""
        zone = getattr(self.index, "tz", None)
        in_polars = getattr(getattr(times, "dtype", None), "time_zone", None) is not None
        if zone is not None and not in_polars:
            times = sys.modules["pandas"].DatetimeIndex(times)
            times = times.tz_localize(zone) if times.tz is None else times.tz_convert(zone)
        stamps = as_stamps(times)
        if self.kind != "elapsed" and (zone is not None or in_polars):
            stamps = _on_local_clock(times, stamps)
        stamps = np.concatenate([self.stamps[-1:], stamps])
        if self.kind == "months":
            stamps = stamps.astype("datetime64[M]").astype(np.int64)
        elif self.kind == "weekdays":
            days = stamps.astype("datetime64[D]")
            stamps = np.busday_count(days[0], days)
        return _elapsed(stamps)[1:] / self.step

    def rows_ahead(self, index: Any, steps: int, times: Any) -> Any:
        """Where a forecast's rows are among regressors with this index; all, unless it is dated."""
        labels = self.future_labels(steps) if times is None else times
        if not is_dated(index) or not is_dated(labels := sys.modules["pandas"].Index(labels)):
            return slice(None)
        if index.is_unique and (rows := index.get_indexer(labels)).min() >= 0:
            return rows
        # A month is the same step whichever of its days stands for it.
        if len(index) == steps and self.kind not in ("rows", "periods") and index.dtype.kind == "M":
            wanted = np.arange(1, steps + 1) if times is None else self.steps_to(times)
            if np.abs(self.steps_to(index) - wanted).max() <= _OFF_GRID:
                return slice(None)
        raise InputError(
            f"The forecast is for {labels[0]} to {labels[-1]}, but X lacks some of those dates: it "
            f"runs from {index[0]} to {index[-1]}. To use its rows as they are, give an array."
        )

    def step_labels(self) -> Any:
        """Those of the model's steps, also of the ones that have no row."""
        if self.length == len(self.positions):
            return self.labels
        labels = self._labels_at(np.arange(1 - self.length, 1))
        if self.kind == "months":  # The given dates need not keep to one day of the month.
            values = np.array(labels, dtype=object if self.index is not None else None)
            values[self.rows] = np.asarray(self.labels, dtype=values.dtype)
            return values if self.index is None else type(labels)(values, name=labels.name)
        return labels

    def future_labels(self, steps: int) -> Any:
        """Those of the next steps."""
        index = self.index
        whole = self.on_grid and self.length == len(self.positions)
        if whole and self.kind != "weekdays" and (labels := continued(index, steps)) is not None:
            return labels
        if self.kind == "rows":
            return range(self.length, self.length + steps)
        return self._labels_at(np.arange(1, steps + 1))

    def _labels_at(self, ahead: Indices) -> Any:
        """Those of the steps that lie this far after the last row."""
        index, steps = self.index, len(ahead)
        if self.kind == "periods":
            ordinals = self.stamps[-1] + int(self.step) * ahead
            return type(index).from_ordinals(ordinals, freq=index.freq, name=index.name)
        stamps = self._stamps_at(ahead)
        if index is None:
            return stamps
        labels = sys.modules["pandas"].Index(stamps, name=index.name)
        if (zone := getattr(index, "tz", None)) is None:
            return labels
        if self.kind == "elapsed":
            return labels.tz_localize("UTC").tz_convert(zone)
        return labels.tz_localize(zone, ambiguous=np.ones(steps, bool), nonexistent="shift_forward")

    def _stamps_at(self, ahead: Indices) -> Any:
        last = self.stamps[-1]
        if self.kind == "numbers":
            whole = self.stamps.dtype.kind != "f" and self.step % 1 == 0
            return last + ahead * (int(self.step) if whole else self.step)
        if self.kind in ("elapsed", "clock"):
            # In the coarsest unit that holds a step, so that dates stay dates.
            unit, size = next((u, s) for u, s in _UNITS if self.step % s == 0 or u == "us")
            return last + ahead * np.timedelta64(round(self.step / size), unit)
        day = last.astype("datetime64[D]")
        if self.kind == "weekdays":
            return np.busday_offset(day, ahead) + (last - day)
        months = day.astype("datetime64[M]") + int(self.step) * ahead * _ONE_MONTH
        ends = (months + _ONE_MONTH).astype(day.dtype) - _ONE_DAY
        into, left = _days_in_month(self.stamps)
        days = np.minimum(months.astype(day.dtype) + into[-1] * _ONE_DAY, ends)
        from_the_end = ends - left.min() * _ONE_DAY
        return (from_the_end if np.ptp(left) < np.ptp(into) else days) + (last - day)


def _plain(array: Any) -> Any:
    """The type of an array, and its values as numbers."""
    if array is None:
        return None
    return str(array.dtype), array.view(np.int64) if array.dtype.kind in "Mm" else array


def _array(plain: Any) -> Any:
    return plain and np.asarray(plain[1]).astype(plain[0])


def _plain_index(index: Any) -> dict[str, Any] | None:
    if index is None:
        return None
    data: dict[str, Any] = {"names": list(index.names), "dtype": None, "freq": None, "zone": None}
    if hasattr(index, "to_timestamp"):
        return data | {"values": _plain(index.asi8), "dtype": str(index.dtype)}
    if index.dtype.kind in "Mm" or index.inferred_type in ("date", "datetime"):
        zone, freq = getattr(index, "tz", None), getattr(index, "freqstr", None)
        if zone is not None:  # A zone without a standard name keeps its last offset.
            named = getattr(zone, "key", None) or getattr(zone, "zone", None)
            zone = named or index.max().strftime("%z")
        # Only some frequencies can be read back from their names. The others are inferred again.
        freq = freq if freq and re.fullmatch(r"[\w-]+", freq) and "C" not in freq[:2] else None
        data["dtype"] = "date" if index.inferred_type == "date" else None
        return data | {"values": _plain(as_stamps(index)), "freq": freq, "zone": zone}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf":
        return data | {"values": _plain(np.array(index))}
    return data | {"values": index.tolist()}


def _index(data: dict[str, Any] | None) -> Any:
    if data is None:
        return None
    pandas, values = require("pandas", needed_for="the index of this result"), data["values"]
    values = values if isinstance(values, list) else _array(values)
    if data["dtype"] == "date":
        values = np.asarray(values, "datetime64[D]").astype(object)
    elif data["dtype"] is not None:
        values = pandas.arrays.PeriodArray(
            values, dtype=pandas.api.types.pandas_dtype(data["dtype"])
        )
    index = pandas.Index(values).set_names(data["names"])
    if data["zone"] is not None:
        index = index.tz_localize("UTC").tz_convert(data["zone"])
    with contextlib.suppress(ValueError):
        index = index if data["freq"] is None else type(index)(index, freq=data["freq"])
    return index


def read_timeline(count: int, index: Any, times: Any, step: Any) -> Timeline:
    """Of `count` rows, from their `times` if given, and otherwise from their pandas index."""
    rows, source = np.arange(float(count)), index if times is None else times
    if times is not None and hasattr(times, "dt") and hasattr(times, "iloc"):
        source = sys.modules["pandas"].Index(times)
    if times is not None and hasattr(source, "nlevels"):
        index = source
    elif times is not None:
        index = None
    if hasattr(source, "to_timestamp") and hasattr(source, "asi8"):  # A PeriodIndex.
        if step is not None or source.hasnans:
            raise InputError("Periods have their own step, and none of them may be NaT.")
        ordinals = _checked(source.asi8, count)
        if not (gaps := np.diff(ordinals)).all():
            raise InputError(f"The period {source[gaps.argmin()]} has more than one row.")
        unit = float(np.gcd.reduce(gaps)) or 1.0
        line = Timeline(_elapsed(ordinals) / unit, True, "periods", unit, False, ordinals, index)
        return _settled(line)
    stamps = as_stamps(source) if times is not None else _stamps_of(index)
    if stamps is None:
        if step is not None:
            raise InputError("step was given, but y has no times. Give times= too.")
        return Timeline(rows, index=index)
    stamps = _checked(stamps, count)
    if stamps.dtype.kind not in "Mm":
        size = None if times is None else 1.0
        size = size if step is None else read_number("step", step, 0.0)
        return _settled(_of_numbers(stamps, size, index))
    if np.datetime_data(stamps.dtype)[0] in "YM" and stamps.dtype.kind == "M":
        stamps = stamps.astype("datetime64[D]")
    size = None if step is None else read_seconds("step", step)
    line = _settled(_of_clock(stamps, _on_local_clock(source, stamps), size, index))
    if (
        size is None
        and getattr(source, "freq", None) is not None
        and (line.positions != rows).any()
    ):
        return Timeline(rows, index=index)  # The index names a calendar of its own.
    return line


def _stamps_of(index: Any) -> NDArray[Any] | None:
    """The times that an index holds, or None if it only labels the rows."""
    if index is None or len(index) < 2:
        return None
    if index.nlevels > 1:
        levels = (index.get_level_values(i) for i in range(index.nlevels))
        if any(level.dtype.kind in "Mm" or hasattr(level, "to_timestamp") for level in levels):
            raise InputError("y has dates in one level of its index. Give that level as times=.")
        return None
    if index.dtype.kind in "Mm" or index.inferred_type in ("date", "datetime", "timedelta"):
        return as_stamps(index)
    if index.dtype.kind in "iuf":
        increasing = index.is_monotonic_increasing and index.is_unique
        return np.asarray(index) if increasing else None
    if all(isinstance(label, str) and re.match(r"\d{4}-\d\d", label) for label in index):
        return as_stamps(sys.modules["pandas"].DatetimeIndex(index))
    return None


def _checked(stamps: NDArray[Any], count: int | None = None) -> NDArray[Any]:
    if stamps.ndim != 1 or count not in (None, len(stamps)):
        raise InputError(f"times has shape {stamps.shape}, but must have one entry for each row.")
    if stamps.dtype.kind not in "Mm":
        check_finite("times", stamps)
    elif np.isnat(stamps).any():
        raise InputError(f"times[{np.isnat(stamps).argmax()}] is NaT, but each time must be known.")
    check_sorted("times", stamps)
    return stamps.copy()


def _elapsed(stamps: NDArray[Any]) -> Array:
    """Since the first, in seconds if they are not numbers."""
    since = stamps - stamps[0]
    return np.asarray(since / _SECOND if stamps.dtype.kind in "Mm" else since, dtype=np.float64)


def _grid_step(elapsed: Array) -> float | None:
    """The smallest gap, if all others are multiples of it and the grid is not too sparse."""
    gaps = np.diff(elapsed)
    if not gaps.size or not gaps.min() > elapsed[-1] / (_SPARSEST_GRID * len(elapsed)):
        return None
    counts = np.r_[0, np.rint(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).cumsum()]
    step = float(elapsed[-1] / counts[-1])
    return step if np.abs(elapsed / step - counts).max() <= _OFF_GRID else None


def _of_numbers(stamps: NDArray[Any], size: float | None, index: Any) -> Timeline:
    elapsed = _elapsed(stamps)
    size = size or _grid_step(elapsed) or 1.0
    return Timeline(elapsed / size, False, "numbers", size, False, stamps, index)


def _days_in_month(stamps: NDArray[Any]) -> tuple[Indices, Indices]:
    """How many days of its month lie before each date, and how many after it."""
    days, months = stamps.astype("datetime64[D]"), stamps.astype("datetime64[M]")
    return (days - months).astype(np.intp), (months + _ONE_MONTH - days).astype(np.intp) - 1


def _of_clock(
    stamps: NDArray[Any], local: NDArray[Any], size: float | None, index: Any
) -> Timeline:
    _, first, places = np.unique(stamps, return_index=True, return_inverse=True)
    if 1 < len(first) < len(stamps):  # A repeated row must not turn months into days.
        line = _of_clock(stamps[first], local[first], size, index)
        return replace(line, positions=line.positions[places], stamps=line.stamps[places])
    kind, elapsed = "elapsed", _elapsed(stamps)
    # Rows at one time of day are whole days apart, although summer time makes some days shorter.
    if stamps.dtype.kind == "M" and len(stamps) > 1 and not (_elapsed(local) % DAY).any():
        kind, stamps, elapsed = "clock", local, _elapsed(local)
    if size is None and kind == "clock":
        months = _elapsed(local.astype("datetime64[M]").astype(np.int64))
        spread = min(map(np.ptp, _days_in_month(local)))
        weekly = spread > 0 and np.ptp(np.diff(elapsed)) == 0 and elapsed[1] % (7 * DAY) == 0
        if np.diff(months).all() and spread <= _DAYS_OF_MONTH and not weekly:
            count = float(np.gcd.reduce(months.astype(np.int64)))
            return Timeline(months / count, False, "months", count, False, local, index)
        days = local.astype("datetime64[D]")
        weekdays = np.busday_count(days[0], days).astype(np.float64)
        long = elapsed[-1] / DAY - weekdays[-1] >= 2 * _EMPTY_WEEKENDS
        if long and np.is_busday(days).all() and _grid_step(elapsed) == DAY:
            return Timeline(weekdays, False, "weekdays", 1.0, False, local, index)
    found = size or _grid_step(elapsed)
    arbitrary = not found and len(stamps) > 1 and bool(np.median(np.diff(elapsed)) < DAY / 2)
    return Timeline(elapsed / (found or DAY), False, kind, found or DAY, arbitrary, stamps, index)


def _settled(line: Timeline) -> Timeline:
    """Put the rows on the grid of whole steps, if they lie there."""
    whole = np.rint(line.positions)
    fits = np.abs(line.positions - whole).max() <= _OFF_GRID and np.diff(whole).all()
    if fits and whole[-1] < _SPARSEST_GRID * len(whole):
        return replace(line, positions=whole, on_grid=True)
    return replace(line, on_grid=False)
