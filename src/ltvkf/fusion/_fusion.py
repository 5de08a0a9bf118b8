"""The filter that takes measurements as they arrive, in any order."""

from __future__ import annotations

import itertools
import os
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.continuous.coefficients import CoefficientLike
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.report import Printed, Report
from ltvkf._core.run.driver import Form
from ltvkf._core.run.engines import EngineName
from ltvkf._core.run.estimates import Estimates
from ltvkf._core.stream.half_step import Held, Values
from ltvkf._core.system import files
from ltvkf._core.tolerances import EPS
from ltvkf.errors import InputError
from ltvkf.fusion import _storage
from ltvkf.fusion._clock import Clock, Tick
from ltvkf.fusion._sensor import Sensor
from ltvkf.fusion._statistics import Outcome, SensorStatistics, Tally, added_up, table_of
from ltvkf.fusion._steps import INPUT, Plant, Stamped, mean_and_cov, read_sensors, sized

# Stamps in floating point may be later than max_delay by this fraction of themselves, so that
# 0.7 is not refused as more than 0.1 before 0.8.
_STAMP_ROUNDING = 2 * EPS
# The rounding of a mean is first checked after this many readings.
_FIRST_ROUNDING_CHECK = 1024


class TooLateError(InputError):
    """A timestamp is more than `max_delay` before the latest one. Nothing was changed."""


@dataclass(frozen=True, slots=True, eq=False)
class SensorUpdate:
    """What a measurement told, given those with earlier stamps that had arrived before it.

    Attributes
    ----------
    innovation : (m,)
        y less its prediction; NaN where y is missing or was rejected.
    nis : float
        The normalised innovation squared. If `rejected`, it is the value that failed the gate.
    rejected : bool
    """

    innovation: Array
    nis: float
    rejected: bool


class _Entry(NamedTuple):
    """Where the filter stood after a reading."""

    tick: Tick
    belief: Held
    u: Array | None
    #: None for the start, and the outcome also for an input.
    reading: Stamped | None = None
    outcome: Outcome | None = None


class Fusion(Printed):
    """A Kalman filter for timestamped sensors, whose measurements may arrive out of order.

    The state follows dx/dt = F x + B u + G w, where w is white with intensity Q. Whatever the
    order of arrival, the estimates are those of the log sorted by time. Only the last `max_delay`
    of the log is kept. A call that raises an error leaves the filter as it was.

    Parameters
    ----------
    F, Q : (n, n) and (g, g)
        As in `discretize`: constants, or functions of t, which are much slower.
    sensors : mapping from str to Sensor
        Measurements with equal stamps are used in the order of this mapping.
    x0, P0 : (n,) and (n, n)
        The mean and covariance of x(t0). `inf` on the diagonal of `P0` makes that state diffuse.
        `P0="stationary"` is the covariance on which a stable, constant plant settles.
    t0 : number, datetime or duration
        The start. All timestamps are of its kind. With datetimes or durations, functions of t are
        called with the time since `t0`.
    max_delay : number or duration
        How far a stamp may lie before the latest one that has been accepted. It may be 0 or inf.
    G, B : (n, g) and (n, p), optional
        How the noise and the input enter, as in `discretize`.
    u0 : (p,), optional
        The input until `set_input` gives another. By default it is zero.
    unit, max_step
        As in `discretize`.
    form, engine
        As in `KalmanFilter`.

    Examples
    --------
    >>> fusion = Fusion(F=0, Q=1, sensors={"gauge": Sensor(C=1, R=1)}, x0=0, P0=1, max_delay=2)
    >>> _ = fusion.add(2.0, "gauge", 4.0)
    >>> _ = fusion.add(0.0, "gauge", 1.0)  # It arrives late.
    >>> fusion.estimate(2.0)
    Estimates(mean=[3], std=[0.845154])
    """

    def __init__(
        self,
        F: CoefficientLike,
        Q: CoefficientLike,
        sensors: Mapping[str, Sensor],
        x0: ArrayLike,
        P0: ArrayLike,
        t0: Any = 0,
        max_delay: Any = 1.0,
        *,
        G: CoefficientLike | None = None,
        B: CoefficientLike | None = None,
        u0: ArrayLike | None = None,
        unit: str | None = None,
        max_step: float | None = None,
        form: Form = "auto",
        engine: EngineName = "auto",
    ) -> None:
        sensors, clock = read_sensors(sensors), Clock.starting_at(t0, unit)
        matrices = {"F": sized(F, sensors, x0), "Q": Q, "G": G, "B": B}
        plant = Plant(matrices, sensors, clock, max_step=max_step, form=form, engine=engine)
        self._start(
            _storage.Snapshot(
                plant=plant,
                delay=clock.duration("max_delay", max_delay),
                tick=clock.origin,
                belief=plant.prior(x0, P0),
                u=plant.first_input(u0),
                statistics=[SensorStatistics()] * len(sensors),
                readings=[],
            )
        )

    def _start(self, saved: _storage.Snapshot) -> None:
        self._plant, self._delay = saved.plant, saved.delay
        #: In order of time. Nothing can come before the first any more, so it is in the tallies.
        self._entries = deque([_Entry(saved.tick, saved.belief, saved.u)])
        self._tallies = [Tally(each) for each in saved.statistics]
        for reading in saved.readings:
            self._entries.append(self._after(self._entries[-1], reading)[0])
        self._accepted = sum(each.count for each in saved.statistics) + len(saved.readings)
        self._next_check: float = self._accepted + _FIRST_ROUNDING_CHECK

    def add(
        self,
        t: Any,
        sensor: str,
        y: Any,
        *,
        R: ArrayLike | None = None,
        C: ArrayLike | None = None,
        context: ArrayLike | None = None,
    ) -> SensorUpdate:
        """Use the measurement y that the named sensor made at time t.

        NaN or None is a missing number. `R` and `C` replace the sensor's for this measurement, and
        may change its number of outputs. `context` holds numbers that a nonlinear sensor's h and
        jacobian get as their second argument, such as the position of a landmark.

        Raises
        ------
        TooLateError
            If t is more than `max_delay` before the latest stamp.
        InputError
            If there is no such sensor, or an argument does not fit it.
        ContradictionError
            If exact measurements cannot all be true.
        """
        plant = self._plant
        reading = plant.channel(sensor).read(plant.clock.tick(t), y, C, R, context)
        outcome, innovation = self._insert(reading)
        assert outcome is not None
        return SensorUpdate(np.array(innovation), outcome[1], outcome[0] == "rejected")

    def set_input(self, t: Any, u: ArrayLike) -> None:
        """Hold the input at u from time t until the next stamp of an input.

        Like a measurement, it may be up to `max_delay` late, and it counts as the latest stamp.
        """
        self._insert(self._plant.read_input(self._plant.clock.tick(t), u))

    def estimate(self, t: Any = None) -> Estimates:
        """x(t), given what has arrived with stamps up to t. The filter stays as it is.

        By default t is the latest stamp. It may be any later time, or up to `max_delay` earlier.
        For a time whose measurements have been forgotten, this raises `TooLateError`.
        """
        plant = self._plant
        tick = self._entries[-1].tick if t is None else plant.clock.tick(t)
        for entry in reversed(self._entries):
            if entry.tick <= tick:
                belief = plant.predict(entry.belief, entry.tick, tick, entry.u)
                return Estimates(*mean_and_cov(belief, plant.n))
        raise self._too_late(tick, "ltvkf.fuse gives estimates at any times of a log.")

    @property
    def statistics(self) -> dict[str, SensorStatistics]:
        """Each sensor's counts and NIS, as the sorted log of all that has arrived gives them."""
        recent = itertools.islice(self._entries, 1, None)
        outcomes = ((e.reading.source, e.outcome) for e in recent if e.reading and e.outcome)
        totals = added_up([tally.total() for tally in self._tallies], outcomes)
        return {each.name: total for each, total in zip(self._plant.channels, totals, strict=True)}

    @property
    def loglik(self) -> float:
        """The log-likelihood of the measurements that have been used."""
        return sum(each.loglik for each in self.statistics.values())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything but the functions to an .npz file, atomically and without pickle."""
        files.write_file(path, _storage.to_arrays(self._snapshot()))

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        F: CoefficientLike | None = None,
        Q: CoefficientLike | None = None,
        sensors: Mapping[str, Sensor] | None = None,
        *,
        G: CoefficientLike | None = None,
        B: CoefficientLike | None = None,
        engine: EngineName = "auto",
    ) -> Self:
        """The filter that `save` wrote, which still takes measurements that are late.

        A file holds no code, so give again any matrix that is a function, and any sensor that has
        one. What is given replaces what was saved, also for the last `max_delay` of the log.
        Raises `InputError` if the file is damaged, or what is given does not fit it.
        """
        new, matrices = cls.__new__(cls), {"F": F, "Q": Q, "G": G, "B": B}
        given = {} if sensors is None else read_sensors(sensors)
        new._start(_storage.from_arrays(files.read_file(path), matrices, given, engine, str(path)))
        return new

    def __getstate__(self) -> dict[str, Any]:
        arrays, plant = _storage.to_arrays(self._snapshot()), self._plant
        matrices, sensors = _storage.functions_of(plant)
        return {"arrays": arrays, "matrices": matrices, "sensors": sensors, "engine": plant.engine}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self._start(_storage.from_arrays(**saved, source="The pickle"))

    def __repr__(self) -> str:
        names = [channel.name for channel in self._plant.channels]
        latest = self._plant.clock.text(self._entries[-1].tick)
        return f"Fusion(states={self._plant.n}, sensors={names}, t={latest})"

    def _report(self) -> Report:
        latest = self._plant.clock.text(self._entries[-1].tick)
        return Report(f"Fusion up to t = {latest}", table_of(self.statistics))

    def _snapshot(self) -> _storage.Snapshot:
        first, *recent = self._entries
        return _storage.Snapshot(
            plant=self._plant,
            delay=self._delay,
            tick=first.tick,
            belief=first.belief,
            u=first.u,
            statistics=[tally.total() for tally in self._tallies],
            readings=[entry.reading for entry in recent if entry.reading],
        )

    def _insert(self, reading: Stamped) -> tuple[Outcome | None, Values]:
        """Put a reading in its place, and do again those after it. An error changes nothing."""
        entries, tick = self._entries, reading.tick
        before, later = entries[-1], []
        if tick <= before.tick:
            if tick < entries[0].tick or self._is_late(tick, before.tick):
                raise self._too_late(tick, "It was not used.")
            for before in reversed(entries):
                if before is entries[0] or not before.reading or before.reading[:2] <= reading[:2]:
                    break
                later.append(before.reading)
        elif self._accepted >= self._next_check:
            check = self._plant.check_rounding
            self._next_check = check(before.belief, before.tick, tick, self._accepted)
        entry, innovation = self._after(before, reading)
        if later:
            redone = [entry]
            for each in reversed(later):
                redone.append(self._after(redone[-1], each)[0])
            for _ in later:
                entries.pop()
            entries.extend(redone)
        else:
            entries.append(entry)
        self._accepted += 1
        while len(entries) > 1 and self._is_late(entries[1].tick, entries[-1].tick):
            entries.popleft()
            if (final := entries[0]).reading and final.outcome:
                self._tallies[final.reading.source].add(final.outcome)
        return entry.outcome, innovation

    def _after(self, before: _Entry, reading: Stamped) -> tuple[_Entry, Values]:
        """The entry of a reading, and its innovation."""
        plant, tick, u = self._plant, reading.tick, before.u
        belief = plant.predict(before.belief, before.tick, tick, u)
        if reading.source == INPUT:
            return _Entry(tick, belief, reading.values, reading), reading.values
        belief, outcome, innovation, _ = plant.channels[reading.source].update(belief, reading, u)
        return _Entry(tick, belief, u, reading, outcome), innovation

    def _is_late(self, tick: Tick, latest: Tick) -> bool:
        if not (lag := latest - tick) > self._delay:
            return False
        exact = isinstance(lag, int) or not self._delay
        return exact or lag > self._delay + _STAMP_ROUNDING * (abs(tick) + abs(latest))

    def _too_late(self, tick: Tick, remark: str) -> TooLateError:
        clock = self._plant.clock
        delay = f"{self._delay / clock.ticks_per_unit:g} {clock.unit or ''}".rstrip()
        return TooLateError(
            f"t = {clock.text(tick)} is too late: it is more than max_delay = {delay} before the "
            f"latest stamp, {clock.text(self._entries[-1].tick)}. {remark}"
        )
