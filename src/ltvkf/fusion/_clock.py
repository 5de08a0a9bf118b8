"""Single timestamps as ticks: numbers that sort, and whose differences lose nothing.

A number is its own tick. A datetime or a duration is a whole number of nanoseconds, in a Python
integer, which has no limit of range.
"""

import datetime
import math
import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ltvkf._core.continuous.times import TIME_UNITS
from ltvkf._core.inputs.arrays import read_choice
from ltvkf.errors import InputError

Tick: TypeAlias = int | float

KINDS = {
    "number": "a number",
    "duration": "a duration",
    "naive": "a datetime without a time zone",
    "zoned": "a datetime with a time zone",
}
_NANOSECONDS = {unit: int(np.array(1, f"m8[{unit}]").astype("m8[ns]")) for unit in TIME_UNITS}
_EPOCH, _MICROSECOND = datetime.datetime(1970, 1, 1), datetime.timedelta(microseconds=1)


class Utc(NamedTuple):
    """A moment from a column with a time zone, which NumPy's type cannot say."""

    moment: np.datetime64


@dataclass(frozen=True)
class Clock:
    """The kind of timestamp that t0 has set."""

    kind: str
    origin: Tick
    #: The unit of time in the model; None for numbers.
    unit: str | None

    @classmethod
    def starting_at(cls, t0: object, unit: object) -> "Clock":
        kind, origin = _read_stamp("t0", t0)
        if kind != "number":
            return cls(kind, origin, read_choice("unit", "s" if unit is None else unit, TIME_UNITS))
        if unit is not None:
            raise InputError(
                f"unit is {unit!r:.60}, but t0 is a plain number, which has none. Give a count of "
                "nanoseconds, say, as np.timedelta64(count, 'ns'). The model is then in seconds."
            )
        return cls(kind, origin, None)

    @property
    def ticks_per_unit(self) -> int:
        return 1 if self.unit is None else _NANOSECONDS[self.unit]

    def tick(self, stamp: object, name: str = "t") -> Tick:
        """A timestamp of this clock's kind, and not before t0."""
        if isinstance(stamp, float) and self.unit is None and self.origin <= stamp < math.inf:
            return float(stamp)
        kind, tick = _read_stamp(name, stamp)
        if kind != self.kind:
            default = (self.kind, self.origin) == ("number", 0)
            raise InputError(
                f"{name} is {KINDS[kind]}, but t0 is {KINDS[self.kind]}. They must be of one kind."
                + default * " Give t0, the time of x0 and P0, which is 0 by default."
            )
        if tick < self.origin:
            raise InputError(
                f"{name} = {self.text(tick)} is before t0 = {self.text(self.origin)}, "
                "the time of x0 and P0."
            )
        return tick

    def model_time(self, tick: Tick) -> float:
        """What functions of t are called with: the number itself, or the time since t0."""
        return float(tick) if self.unit is None else (tick - self.origin) / self.ticks_per_unit

    def duration(self, name: str, value: object) -> Tick:
        """A length of time in ticks, from a duration or a number of units. It may be inf."""
        if isinstance(value, float | np.floating) and value == math.inf:
            return math.inf
        kind, ticks = _read_stamp(name, value)
        if kind not in ("number", "duration") or ticks < 0:
            raise InputError(
                f"{name} must be a length of time of at least 0, but is {value!r:.60}."
            )
        if self.unit is None and kind == "duration":
            raise InputError(f"{name} is a duration, but t0 is a plain number, which has no unit.")
        if self.unit is None or kind == "duration":
            return ticks
        ticks *= self.ticks_per_unit
        return ticks if ticks == math.inf else round(ticks)

    def text(self, tick: Tick) -> str:
        """For messages."""
        if self.unit is None:
            return repr(tick)
        if self.kind == "duration":
            return f"{tick / self.ticks_per_unit!r} {self.unit}"
        seconds, nanoseconds = divmod(int(tick), _NANOSECONDS["s"])
        fraction = f".{nanoseconds:09d}".rstrip("0").rstrip(".")
        return f"{np.datetime64(seconds, 's')}{fraction}{'Z' * (self.kind == 'zoned')}"


def earliest(stamps: list[Any]) -> Any:
    """The first in time of some timestamps."""
    return min(stamps, key=lambda stamp: _read_stamp("t", stamp)[1])


def _read_stamp(name: str, stamp: Any) -> tuple[str, Tick]:
    """Its kind and its tick."""
    if isinstance(stamp, np.ndarray) and not stamp.ndim:
        stamp = stamp[()]
    if isinstance(stamp, Utc):
        return "zoned", _nanoseconds(name, stamp.moment)
    if isinstance(stamp, np.datetime64 | np.timedelta64):
        return "naive" if stamp.dtype.kind == "M" else "duration", _nanoseconds(name, stamp)
    if isinstance(stamp, datetime.date | datetime.timedelta):
        kind = "naive" if getattr(stamp, "tzinfo", None) is None else "zoned"
        kind = "duration" if isinstance(stamp, datetime.timedelta) else kind
        if hasattr(stamp, "to_numpy"):  # pandas has nanoseconds, and gives UTC.
            return kind, _nanoseconds(name, stamp.to_numpy())
        if isinstance(stamp, datetime.datetime):
            # Between datetimes of one zone, Python's subtraction would ignore summer time.
            stamp = stamp.replace(tzinfo=None) - _EPOCH - (stamp.utcoffset() or 0 * _MICROSECOND)
        elif isinstance(stamp, datetime.date):
            stamp = stamp - _EPOCH.date()
        return kind, stamp // _MICROSECOND * _NANOSECONDS["us"]
    if isinstance(stamp, numbers.Real) and not isinstance(stamp, bool):
        if not -math.inf < stamp < math.inf or abs(int(stamp)).bit_length() > 1023:  # type: ignore[operator, call-overload]
            raise InputError(f"{name} is {stamp!r:.60}, but it must be finite.")
        return "number", int(stamp) if isinstance(stamp, numbers.Integral) else float(stamp)
    raise InputError(
        f"{name} must be a number, a datetime or a duration, but is {stamp!r:.60}."
        + isinstance(stamp, str) * " Parse text first, as pandas.to_datetime does."
    )


def _nanoseconds(name: str, stamp: Any) -> int:
    if np.isnat(stamp):
        raise InputError(f"{name} is NaT, but each time must be known.")
    unit, count = np.datetime_data(stamp.dtype)
    if unit in ("Y", "M") and stamp.dtype.kind == "M":
        return _nanoseconds(name, stamp.astype("datetime64[D]"))
    if unit not in _NANOSECONDS:
        raise InputError(f"{name} has type {stamp.dtype}, but its unit must be from W to ns.")
    return int(stamp.astype(np.int64)) * count * _NANOSECONDS[unit]
