"""The labels that follow a pandas index, for the rows of a forecast."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from ltvkf._core.tolerances import EPS

# Float labels are evenly spaced if each is within this fraction of a step of its place. That allows
# for a step that was added up many times, and not for the jitter of a real clock.
_EVEN_SPACING_RTOL = 1e-6


def continued(index: Any, steps: int) -> Any:
    """The next labels of evenly spaced numbers, dates, periods or durations; else None."""
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(index, pandas.Index) or index.nlevels > 1 or index.hasnans:
        return None
    try:
        labels = _following(pandas, index, steps)
    except (OverflowError, pandas.errors.OutOfBoundsDatetime, pandas.errors.OutOfBoundsTimedelta):
        return None  # They would pass the last label that the type can hold.
    return None if labels is None else labels.rename(index.name)


def _following(pandas: Any, index: Any, steps: int) -> Any:
    ahead = np.arange(1, steps + 1)
    if isinstance(index, pandas.PeriodIndex):
        ordinals = index.asi8[-1] + (_spacing(index.asi8) or index.freq.n) * ahead
        return pandas.PeriodIndex(pandas.arrays.PeriodArray(ordinals, dtype=index.dtype))
    if isinstance(index, pandas.TimedeltaIndex):
        spacing = index.freq or _spacing(index)
        return spacing and pandas.timedelta_range(index[-1], periods=steps + 1, freq=spacing)[1:]
    if index.dtype.kind in "iu":
        lone = getattr(index, "step", 1)
        step = lone if len(index) == 1 else _spacing(np.asarray(index, dtype=np.int64))
        last = int(index[-1])
        return step and pandas.RangeIndex(last + step, last + step * (steps + 1), step)
    if index.dtype.kind == "f" and len(index) > 1:
        values = np.asarray(index, dtype=np.float64)
        with np.errstate(all="ignore"):
            line, step = np.linspace(values[0], values[-1], len(values), retstep=True)
            even = np.abs(values - line) <= _EVEN_SPACING_RTOL * abs(step) + 4 * EPS * np.abs(
                values
            )
        return pandas.Index(values[-1] + step * ahead) if step and even.all() else None
    if index.inferred_type == "date":
        dates = _dates(pandas, pandas.DatetimeIndex(list(index)), steps)
        return None if dates is None else pandas.Index(dates.date)
    if index.dtype.kind == "M":
        return _dates(pandas, pandas.DatetimeIndex(index), steps)
    return None


def _spacing(values: Any) -> Any:
    """The difference between neighbours if it is always the same and not zero; else None."""
    gaps = values[1:] - values[:-1]
    return gaps[0] if len(gaps) and gaps[0] and (gaps == gaps[0]).all() else None


def _dates(pandas: Any, index: Any, steps: int) -> Any:
    """Calendar steps keep the time on the clock, and shorter ones keep the time that elapses."""
    clock = index.tz_localize(None)
    for offset in _offsets(pandas, index, clock):
        if isinstance(offset, pandas.offsets.Tick) and not isinstance(offset, pandas.offsets.Day):
            return pandas.date_range(index[-1], periods=steps + 1, freq=offset)[1:]
        # A label in an hour that summer time skips has been moved, so two are tried as the start.
        for start in range(min(2, len(index))):
            labels = pandas.date_range(
                clock[start], periods=len(index) - start + steps, freq=offset
            )
            if index.tz is not None:
                # Of an hour that comes twice, the first is taken.
                first = np.ones(len(labels), dtype=bool)
                labels = labels.tz_localize(index.tz, ambiguous=first, nonexistent="shift_forward")
            if (labels[:-steps].tz_localize(None) == clock[start:]).all() and (
                not start or (labels[0].tz_localize(None) - offset).date() == clock[0].date()
            ):
                return labels[-steps:]
    return None


def _offsets(pandas: Any, index: Any, clock: Any) -> Iterator[Any]:
    """The frequencies that the dates may have, the likeliest first."""
    if index.freq is not None:
        yield index.freq
    days = clock.normalize()
    if days.is_unique:
        if (offset := pandas.DatetimeIndex(days, freq="infer").freq) is not None:
            yield offset
        if months := _spacing(np.asarray(12 * days.year + days.month)):
            yield pandas.offsets.MonthEnd(int(months))
            yield pandas.DateOffset(months=int(months))
        if spacing := _spacing(days):
            yield pandas.offsets.Day(spacing.days)
    if spacing := _spacing(index):
        yield pandas.offsets.Nano(spacing.value) if spacing.nanoseconds else _tick(pandas, spacing)
    elif index.tz is not None and (spacing := _spacing(clock)):
        yield pandas.DateOffset(seconds=spacing.total_seconds())
    elif (offset := pandas.DatetimeIndex(index, freq="infer").freq) is not None:
        yield offset


def _tick(pandas: Any, spacing: Any) -> Any:
    """A fixed length of time, even if it is whole days."""
    if spacing.microseconds:
        return pandas.tseries.frequencies.to_offset(spacing)
    return pandas.offsets.Second(int(spacing.total_seconds()))
