"""A `Fusion` as named arrays.

Format 1 has the oldest belief that is still needed, as `stream.storage` writes it, and the rest as
JSON in "description": the plant, the sensors, and the readings since that belief, which are
filtered again on loading. A function is written as the word "function".
"""

import json
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ltvkf._core.continuous.times import TIME_UNITS
from ltvkf._core.inputs.arrays import read_choice, read_count, read_number
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.run.engines import read_engine
from ltvkf._core.stream.half_step import Held, held, whole
from ltvkf._core.stream.storage import belief_arrays, read_belief
from ltvkf.errors import InputError
from ltvkf.fusion._clock import KINDS, Clock, Tick
from ltvkf.fusion._sensor import Sensor
from ltvkf.fusion._statistics import SensorStatistics
from ltvkf.fusion._steps import INPUT, Plant, Stamped

FORMAT = 1
_KIND, _FUNCTION = "ltvkf.Fusion", "function"


class Snapshot(NamedTuple):
    """All that a `Fusion` remembers."""

    plant: Plant
    delay: Tick
    #: The time before which nothing can change any more, and where the filter stood then.
    tick: Tick
    belief: Held
    u: Array | None
    statistics: list[SensorStatistics]
    #: What has come since, sorted.
    readings: list[Stamped]


class _Unfit(Exception):
    """The file is sound, but cannot be resumed as it was asked to be."""


def functions_of(plant: Plant) -> tuple[dict[str, Any], dict[str, Sensor]]:
    """The matrices and the sensors that a file cannot hold."""
    terms, sensors = plant.sampler.dynamics.terms, {c.name: c.sensor for c in plant.channels}
    return (
        {name: term.given for name, term in terms.items() if callable(term.given)},
        {name: each for name, each in sensors.items() if any(map(callable, vars(each).values()))},
    )


def to_arrays(snapshot: Snapshot) -> dict[str, NDArray[Any]]:
    """Everything but the functions and the engine."""
    plant = snapshot.plant
    description = {
        "sizes": (plant.n, plant.p),
        "matrices": {name: term.given for name, term in plant.sampler.dynamics.terms.items()},
        "sensors": {channel.name: vars(channel.sensor) for channel in plant.channels},
        "clock": asdict(plant.clock),
        "max_step": plant.max_step,
        "form": plant.form,
        "delay": snapshot.delay,
        "tick": snapshot.tick,
        "u": snapshot.u,
        "statistics": [asdict(each) for each in snapshot.statistics],
        "readings": [
            (r.tick, r.source, r.values, _own_terms(r), r.context) for r in snapshot.readings
        ],
    }
    text = json.dumps(description, default=lambda it: _FUNCTION if callable(it) else it.tolist())
    arrays = {"kind": _KIND, "format": FORMAT, **belief_arrays(whole(snapshot.belief, plant.n))}
    arrays["description"] = np.frombuffer(text.encode(), np.uint8)
    return {name: np.asarray(value) for name, value in arrays.items()}


def _own_terms(reading: Stamped) -> Mapping[str, Array]:
    """Those that a sensor given to `load` does not replace. A blank reading's keep its size."""
    if not reading.known:
        return reading.terms
    return {name: reading.terms[name] for name in reading.stated}


def from_arrays(
    arrays: Mapping[str, NDArray[Any]],
    matrices: Mapping[str, Any],
    sensors: Mapping[str, Sensor],
    engine: object,
    source: str,
) -> Snapshot:
    """The inverse of `to_arrays`, with what is given in place of what was saved."""
    engine = read_engine(engine)
    if "kind" not in arrays or arrays["kind"].tolist() != _KIND:
        raise InputError(f"{source} is damaged, or does not hold the state of a Fusion.")
    given = {name: M for name, M in matrices.items() if M is not None}
    fault = "is damaged, or does not fit what was given" if given or sensors else "is damaged"
    try:
        if (version := read_count("format", arrays["format"].item())) > FORMAT:
            raise _Unfit(f"has format {version}, and this ltvkf reads up to {FORMAT}. Upgrade it")
        saved = json.loads(arrays["description"].tobytes())
        return _read_snapshot(arrays, saved, _read_plant(saved, given, sensors, engine))
    except _Unfit as problem:
        raise InputError(f"{source} {problem}.") from None
    except KeyError as error:
        raise InputError(f"{source} is damaged: it has no field {error}.") from error
    except (ValueError, TypeError, AttributeError, IndexError, RecursionError) as error:
        raise InputError(f"{source} {fault}: {error}") from error


def _read_plant(
    saved: Any, matrices: Mapping[str, Any], sensors: Mapping[str, Sensor], engine: object
) -> Plant:
    if strangers := sorted(sensors.keys() - saved["sensors"].keys()):
        raise _Unfit(f"has the sensors {list(saved['sensors'])}, and not {strangers[0]!r}")
    needed = [name for name, M in saved["matrices"].items() if M == _FUNCTION]
    needed = [name for name in needed if name not in matrices] + [
        f"sensors[{name!r}]"
        for name, each in saved["sensors"].items()
        if _FUNCTION in each.values() and name not in sensors
    ]
    if needed:
        raise _Unfit(f"cannot hold functions, so give load these again: {', '.join(needed)}")
    kind, unit = read_choice("kind", saved["clock"]["kind"], list(KINDS)), saved["clock"]["unit"]
    unit = None if kind == "number" else read_choice("unit", unit, TIME_UNITS)
    plant = Plant(
        {**saved["matrices"], **matrices},
        {name: sensors.get(name) or Sensor(**each) for name, each in saved["sensors"].items()},
        Clock(kind, _read_tick(saved["clock"]["origin"]), unit),
        max_step=saved["max_step"],
        form=saved["form"],
        engine=engine,
    )
    if [plant.n, plant.p] != saved["sizes"]:
        n, p = saved["sizes"]
        raise _Unfit(f"is for {n} states and {p} inputs, not {plant.n} and {plant.p}")
    return plant


def _read_snapshot(arrays: Mapping[str, NDArray[Any]], saved: Any, plant: Plant) -> Snapshot:
    readings = []
    for tick, source, values, terms, context in saved["readings"]:
        if source == INPUT:
            readings.append(plant.read_input(_read_tick(tick), values))
        else:
            channel = plant.channels[read_count("sensor", source, minimum=0)]
            readings.append(channel.read(_read_tick(tick), values, **terms, context=context))
    tick, delay = _read_tick(saved["tick"]), saved["delay"]
    ticks = [plant.clock.origin, tick, *(reading.tick for reading in readings)]
    if ticks != sorted(ticks) or not delay >= 0:
        raise InputError("its times are out of order.")
    statistics = [
        SensorStatistics(*(field.type(each[field.name]) for field in fields(SensorStatistics)))  # type: ignore[operator]
        for each, _ in zip(saved["statistics"], plant.channels, strict=True)
    ]
    belief = held(read_belief(arrays, "", (1, plant.n), plant.form))
    return Snapshot(plant, delay, tick, belief, plant.first_input(saved["u"]), statistics, readings)


def _read_tick(value: object) -> Tick:
    return value if isinstance(value, int) else read_number("A time", value)
