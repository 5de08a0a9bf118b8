"""Logs of measurements and of inputs, from the containers that they come in."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ltvkf._core.inputs.arrays import as_real
from ltvkf.errors import InputError
from ltvkf.fusion._clock import Utc
from ltvkf.fusion._sensor import Sensor

_TIME_COLUMNS, _SENSOR_COLUMNS = ("t", "time", "timestamp"), ("sensor", "name")
_OPTIONS = ("C", "R", "context")


class LogRow(NamedTuple):
    """A measurement as it was given."""

    #: Its place in the log, for messages.
    position: int
    stamp: Any
    sensor: Any
    y: Any
    options: Mapping[str, Any]
    #: What a message should add about where y came from.
    remark: str = ""


def read_events(events: Any, sensors: Mapping[str, Sensor]) -> list[LogRow]:
    """The rows of a frame or of an iterable."""
    if hasattr(events, "columns"):
        stamps, columns = _split_frame("events", events)
        names = next((name for name in _SENSOR_COLUMNS if name in columns.keys() - sensors), None)
        if names is None:
            return list(_wide_rows(stamps, columns, sensors))
        return list(_long_rows(stamps, columns.pop(names), columns, sensors))
    rows = []
    for k, event in enumerate(_iterable("events", events, "(t, sensor, y)")):
        parts = _parts(event)
        options = parts[3] if len(parts) == 4 else {}
        if (
            len(parts) not in (3, 4)
            or not isinstance(options, Mapping)
            or options.keys() - _OPTIONS
        ):
            raise InputError(
                f"events[{k}] is {event!r:.80}, but it must be (t, sensor, y), or that and a "
                "dict with any of C, R and context."
            )
        rows.append(LogRow(k, parts[0], parts[1], parts[2], options))
    return rows


def read_inputs(inputs: Any) -> list[Sequence[Any]]:
    """Pairs of a stamp and an input."""
    if hasattr(inputs, "iloc") and inputs.ndim == 1:
        inputs = inputs.to_frame("u")
    if hasattr(inputs, "columns"):
        stamps, columns = _split_frame("inputs", inputs)
        return list(zip(stamps, _numbers(list(columns.items())), strict=True))
    pairs = [] if inputs is None else list(map(_parts, _iterable("inputs", inputs, "(t, u)")))
    for k, pair in enumerate(pairs):
        if len(pair) != 2:
            raise InputError(f"inputs[{k}] must be a pair (t, u).")
    return pairs


def read_stamps(times: Any) -> list[Any]:
    """The timestamps of a column or a sequence, to the nanosecond and with their time zone."""
    if hasattr(times, "to_arrow") and times.dtype.is_temporal():  # polars' own loop drops digits.
        zoned = getattr(times.dtype, "time_zone", None)
        if zoned and not times.has_nulls() and not (times.dt.nanosecond() % 1000).max():
            return list(times)  # Python's datetimes hold these whole, and keep their zone.
        return [Utc(moment) if zoned else moment for moment in times.to_numpy()]
    return list(_iterable("times", times, "timestamps"))


def _iterable(name: str, value: Any, items: str) -> Iterable[Any]:
    if not isinstance(value, Iterable) or isinstance(value, str | bytes | Mapping):
        raise InputError(f"{name} must be a sequence of {items}, but is {value!r:.60}.")
    return value


def _parts(item: Any) -> Sequence[Any]:
    is_sequence = isinstance(item, tuple | list | np.void) or getattr(item, "ndim", 0) > 0
    return tuple(item) if is_sequence else ()


def _split_frame(name: str, frame: Any) -> tuple[list[Any], dict[Any, Any]]:
    """The timestamps of a frame of pandas or polars, and its other columns."""
    columns = {label: frame[label] for label in frame.columns}
    if len(columns) < len(frame.columns):
        raise InputError(f"{name} has two columns of the same name.")
    index = getattr(frame, "index", None)
    if index is not None:
        levels = {*_TIME_COLUMNS, *_SENSOR_COLUMNS}.intersection(index.names) - columns.keys()
        if levels.intersection(_SENSOR_COLUMNS):
            columns |= {level: index.get_level_values(level) for level in levels}
            index = index.droplevel(list(levels)) if len(levels) < index.nlevels else None
    for label in _TIME_COLUMNS:
        for key in (label, (label, "")):
            if key in columns:
                return read_stamps(columns.pop(key)), columns
    # Unnamed whole numbers are more likely the numbers of the rows than times.
    if index is None or (index.dtype.kind in "iu" and index.name is None):
        raise InputError(
            f"{name} has no times. Name their column 't', 'time' or 'timestamp', or in pandas make "
            "them the index, with a name if they are whole numbers."
        )
    return list(index), columns


def _numbers(columns: Sequence[tuple[Any, Any]]) -> Any:
    """Columns of numbers side by side; or one column as it is, since its cells may be arrays."""
    if not columns:
        raise InputError("The frame has no column of values.")
    if len(columns) == 1:
        return list(columns[0][1])
    return np.column_stack([as_real(f"column {label!r}", column) for label, column in columns])


def _is_blank(cell: Any) -> bool:
    values = as_real("A cell of events", cell)
    return bool(np.isnan(values).all())


def _wide_rows(
    stamps: list[Any], columns: Mapping[Any, Any], sensors: Mapping[str, Sensor]
) -> Iterator[LogRow]:
    """A column for each output, named by its sensor or by (sensor, output)."""
    groups: dict[str, list[tuple[Any, Any]]] = {}
    for label, column in columns.items():
        sensor = label[0] if isinstance(label, tuple) else label
        if sensor not in sensors:
            raise InputError(
                f"events has a column {label!r:.60}, but the sensors are {list(sensors)}. Name "
                "each column after its sensor, or put the sensors' names in a column 'sensor'."
            )
        groups.setdefault(sensor, []).append((label, column))
    for sensor, group in groups.items():
        for k, (stamp, y) in enumerate(zip(stamps, _numbers(group), strict=True)):
            if not _is_blank(y):
                yield LogRow(k, stamp, sensor, y, {})


def _long_rows(
    stamps: list[Any], names: Any, columns: dict[Any, Any], sensors: Mapping[str, Sensor]
) -> Iterator[LogRow]:
    """A row for each measurement. A sensor with few outputs leaves the last columns blank."""
    extras = {name: list(columns.pop(name)) for name in _OPTIONS if name in columns}
    values = _numbers(list(columns.items()))
    rows = []
    for k, (stamp, sensor, y) in enumerate(zip(stamps, names, values, strict=True)):
        options = {name: cells[k] for name, cells in extras.items() if not _is_blank(cells[k])}
        rows.append(LogRow(k, stamp, sensor, y, options))
    if len(columns) == 1:
        yield from rows
        return
    remark = f" y was read from the columns {list(columns)}."
    filled = [int(np.flatnonzero(~np.isnan(row.y)).max(initial=0)) + 1 for row in rows]
    # Where nothing states how many outputs h has, the fullest of the rows that are alike does.
    kinds = [(str(row.sensor), np.shape(row.options.get("context", ()))) for row in rows]
    fullest = dict(sorted(zip(kinds, filled, strict=True)))
    for row, kind, least in zip(rows, kinds, filled, strict=True):
        size = None
        if (own := sensors.get(kind[0])) is not None:
            size = _stated_size(own, row.options) or (fullest[kind] if own.h else None)
        yield row._replace(y=row.y[: max(least, size or 0)], remark=remark)


def _stated_size(sensor: Sensor, options: Mapping[str, Any]) -> int | None:
    """The number of outputs, where the row or the sensor says it whatever the plant."""
    if "C" in options:
        return len(np.atleast_2d(options["C"]))
    if np.ndim(sensor.C) == 2:
        return len(sensor.C)
    return next(
        (len(R) for R in (options.get("R"), sensor.R) if R is not None and np.ndim(R)), None
    )
