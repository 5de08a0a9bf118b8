"""A whole log at once: one pass to gate and linearise it, and then the smoother of its model."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ltvkf._core.continuous.coefficients import CoefficientLike
from ltvkf._core.continuous.stationary import stated_cov
from ltvkf._core.continuous.times import Intervals
from ltvkf._core.linalg.stacks import Array, Indices, Mask, matvec
from ltvkf._core.model.model import Model
from ltvkf._core.report import Printed, Report
from ltvkf._core.run.driver import Form
from ltvkf._core.run.engines import EngineName
from ltvkf._core.run.estimates import Estimates, labelled
from ltvkf._core.scan.window import Window
from ltvkf._core.stream.half_step import Held
from ltvkf._core.system.limits import check_memory
from ltvkf.errors import InputError
from ltvkf.fusion._clock import Clock, Tick, Utc, earliest
from ltvkf.fusion._log import read_events, read_inputs, read_stamps
from ltvkf.fusion._sensor import Sensor
from ltvkf.fusion._statistics import SensorStatistics, Tally, table_of
from ltvkf.fusion._steps import INPUT, Plant, Stamped, read_sensors, sized
from ltvkf.smoothing import SmoothResult, smooth

# Stamps such as 3 * 0.1 and 0.3 differ by rounding alone. A step between them would have entries
# that `certify` cannot tell from rounded zeros, so it is given no length if it is below the first
# fraction of its stamps and the second of the median step. The estimates move by less than that.
_STAMP_DRIFT, _NEGLIGIBLE_STEP = 1e-13, 1e-10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FusionResult(Printed):
    """The estimates of a log at K times, and the discrete-time problem of T steps that gave them.

    That problem has a step for t0, for each stamp of the log and for each of `times`. A sensor that
    measures twice at one time adds a step of no length.

    Attributes
    ----------
    times : (K,)
        The times that were asked for.
    filtered : Estimates
        x(t) given the measurements with stamps up to t, for each of `times`.
    smoothed : Estimates
        x(t) given the whole log.
    statistics : dict from str to SensorStatistics
        Each sensor's counts and NIS.
    model : Model
        The sampled plant, with all sensors' outputs side by side, and the inputs in its offsets.
        A nonlinear sensor appears as its linearisation along this log.
    y : (T, m)
        The measurements; NaN where a sensor was silent or rejected.
    result : SmoothResult
        What `smooth` gives for `model` and `y`, which the diagnostics take.
    outputs : dict from str to slice
        Each sensor's columns of `y`.
    step_times : (T,)
        The time of each step; with datetimes or durations, the time since t0.
    steps : (K,)
        The step of each of `times`.
    """

    times: NDArray[Any]
    filtered: Estimates
    smoothed: Estimates
    statistics: dict[str, SensorStatistics]
    model: Model
    y: Array
    result: SmoothResult
    outputs: dict[str, slice]
    step_times: Array
    steps: Indices

    @property
    def observed(self) -> Mask:
        """Which numbers of `y` were used. `certify` takes this with `model`."""
        return ~np.isnan(self.y)

    @property
    def loglik(self) -> float:
        """The log-likelihood of the measurements that were used."""
        return float(self.result.loglik)

    def __repr__(self) -> str:
        return (
            f"FusionResult(times={self.times.size}, states={self.model.n_states}, "
            f"sensors={list(self.outputs)}, steps={len(self.y)})"
        )

    def _report(self) -> Report:
        count = sum(each.count for each in self.statistics.values())
        return Report(f"{count:,} measurements in {len(self.y):,} steps", table_of(self.statistics))


class _LogStep(NamedTuple):
    """A step of the discrete-time problem, with at most one reading of each sensor."""

    tick: Tick
    readings: list[Stamped]


def fuse(
    F: CoefficientLike,
    Q: CoefficientLike,
    sensors: Mapping[str, Sensor],
    events: Any,
    x0: ArrayLike,
    P0: ArrayLike,
    t0: Any = 0,
    times: Any = None,
    *,
    G: CoefficientLike | None = None,
    B: CoefficientLike | None = None,
    inputs: Any = None,
    u0: ArrayLike | None = None,
    unit: str | None = None,
    max_step: float | None = None,
    form: Form = "auto",
    engine: EngineName = "auto",
    state_names: Sequence[str] | None = None,
) -> FusionResult:
    """Filter and smooth a whole log of timestamped measurements, in any order.

    The filtered estimates are those of `Fusion`. The smoother uses the filter's linearisations,
    and leaves out what its gates rejected.

    Parameters
    ----------
    F, Q, sensors, x0, P0, G, B, u0, unit, max_step, form, engine
        As in `Fusion`.
    events : iterable or DataFrame
        Tuples (t, sensor, y), to which a dict with any of "C", "R" and "context" may be added. Or
        a frame of pandas or polars, with the times in a column "t", "time" or "timestamp" or as its
        index. It has either a column "sensor" and columns of values, or columns that are named
        after the sensors.
    t0 : number, datetime, duration or None
        The time of x0 and P0. None is the earliest stamp of `events` and `inputs`.
    times : (K,), optional
        Where to estimate the state: any times from t0 on, in any order. By default, at each
        different stamp of `events`. For a single time, the estimates have no axis of time.
    inputs : iterable or DataFrame, optional
        Pairs (t, u), or a frame with times as above. Each u is held until the next.
    state_names : sequence of str, optional
        As in `Model`.

    Returns
    -------
    FusionResult

    Raises
    ------
    InputError
        If an event is not valid. The message gives its position.
    ContradictionError, NumericalError, LimitError
        As in `kalman_filter`.

    Examples
    --------
    >>> events = [(2, "gauge", 4.0), (0, "gauge", 1.0)]
    >>> fused = fuse(0, 1, {"gauge": Sensor(C=1, R=1)}, events, x0=0, P0=1, times=[0, 1, 2])
    >>> fused.filtered.mean.ravel(), fused.smoothed.mean.ravel()
    (array([0.5, 0.5, 3. ]), array([1., 2., 3.]))
    """
    sensors = read_sensors(sensors)
    rows = read_events(events, sensors)
    pairs = read_inputs(inputs)
    if t0 is None and (rows or pairs):
        t0 = earliest([row.stamp for row in rows] + [pair[0] for pair in pairs])
    clock = Clock.starting_at(t0, unit)
    matrices = {"F": sized(F, sensors, x0), "Q": Q, "G": G, "B": B}
    plant = Plant(matrices, sensors, clock, max_step=max_step, form=form, engine=engine)
    P0 = stated_cov(P0, plant.sampler.dynamics)
    prior, u = plant.prior(x0, P0), plant.first_input(u0)

    def read_row(stamp: Any, sensor: Any, y: Any, options: Mapping[str, Any]) -> Stamped:
        return plant.channel(sensor).read(clock.tick(stamp), y, **options)

    def read_pair(stamp: Any, value: Any) -> Stamped:
        return plant.read_input(clock.tick(stamp), value)

    readings = [
        _at("events", row.position, read_row, *row[1:-1], remark=row.remark) for row in rows
    ]
    single = times is not None and not np.iterable(times)
    if times is None:
        stamped = {reading.tick: row.stamp for reading, row in zip(readings, rows, strict=True)}
        stamps = [stamped[tick] for tick in sorted(stamped)]
    else:
        stamps = [times] if single else read_stamps(times)
    wanted = [_at("times", k, clock.tick, stamp) for k, stamp in enumerate(stamps)]
    readings += [_at("inputs", k, read_pair, *pair) for k, pair in enumerate(pairs)]

    steps = list(_steps_of(readings, [clock.origin, *wanted]))
    problem = _Problem(plant, steps)
    statistics = problem.fill(prior, u)
    model = problem.model(state_names)
    result = smooth(model, problem.y, x0, P0, form=form, engine=engine)

    last_at = {step.tick: k for k, step in enumerate(steps)}
    chosen = np.array([last_at[tick] for tick in wanted], np.intp)
    labels = np.array([stamp.moment if isinstance(stamp, Utc) else stamp for stamp in stamps])

    def at_times(estimates: Estimates) -> Estimates:
        which = chosen[0] if single else chosen
        return labelled(
            replace(estimates, mean=estimates.mean[which], cov=estimates.cov[which]), labels
        )

    return FusionResult(
        times=labels,
        filtered=at_times(result.filtered),
        smoothed=at_times(result.smoothed),
        statistics=dict(zip(sensors, statistics, strict=True)),
        model=model,
        y=problem.y,
        result=result,
        outputs=dict(zip(sensors, problem.columns, strict=True)),
        step_times=problem.times,
        steps=chosen,
    )


def _at(
    name: str, position: int, read: Callable[..., Any], *arguments: Any, remark: str = ""
) -> Any:
    """Read an item of a log, and give its position in any complaint."""
    try:
        return read(*arguments)
    except InputError as error:
        raise InputError(f"{name}[{position}]: {error}{remark}") from None


def _steps_of(readings: list[Stamped], others: list[Tick]) -> Iterator[_LogStep]:
    """The steps that hold these readings, in the order of `Fusion`, and these other times."""
    by_tick: dict[Tick, list[Stamped]] = {tick: [] for tick in others}
    for reading in sorted(readings, key=lambda reading: reading.source):
        by_tick.setdefault(reading.tick, []).append(reading)
    for tick in sorted(by_tick):
        step = _LogStep(tick, [])
        for reading in by_tick[tick]:
            if step.readings and step.readings[-1].source == reading.source != INPUT:
                yield step
                step = _LogStep(tick, [])
            step.readings.append(reading)
        yield step


class _Problem:
    """The terms and the data of the discrete-time problem, as they are filled in."""

    def __init__(self, plant: Plant, steps: list[_LogStep]) -> None:
        self._plant, self._steps = plant, steps
        widths = [channel.m or 1 for channel in plant.channels]
        varying = set()
        for reading in itertools.chain.from_iterable(step.readings for step in steps):
            if reading.source != INPUT:
                channel = plant.channels[reading.source]
                widths[reading.source] = max(widths[reading.source], len(reading.values))
                varying |= {"C"} if reading.terms.get("C", channel.C) is not channel.C else set()
                varying |= {"C"} if channel.sensor.h is not None else set()
                varying |= {"R"} if reading.terms.get("R", channel.R) is not channel.R else set()
        edges = list(itertools.accumulate(widths, initial=0))
        self.columns = [slice(*pair) for pair in itertools.pairwise(edges)]
        T, m, n = len(steps), edges[-1], plant.n
        check_memory(6 * T * (n + m) ** 2, "Fusion filters a log of any length.")

        # Outputs that are not measured keep these terms, which then play no part.
        C, R = np.zeros((m, n)), np.eye(m)
        for channel, start in zip(plant.channels, edges, strict=False):
            own = slice(start, start + (channel.m or 0))
            if channel.C is not None:
                C[own] = channel.C
            if channel.R is not None:
                R[own, own] = channel.R
        self._C = np.tile(C, (T, 1, 1)) if "C" in varying else C
        self._R = np.tile(R, (T, 1, 1)) if "R" in varying else R
        self.y, self._offset = np.full((T, m), np.nan), np.zeros((T, m))
        self._u = np.zeros((T, plant.p))
        self.times = np.array([plant.clock.model_time(step.tick) for step in steps])
        self._moves = self._sample()

    def _sample(self) -> Window:
        sampler, scale = self._plant.sampler, self._plant.clock.ticks_per_unit
        starts = self.times[:-1]
        lengths = np.array([(b.tick - a.tick) / scale for a, b in itertools.pairwise(self._steps)])
        rounded = lengths <= _STAMP_DRIFT * np.abs(starts)
        if not rounded.all():
            lengths[rounded & (lengths <= _NEGLIGIBLE_STEP * np.median(lengths[~rounded]))] = 0.0
        intervals = Intervals(starts, lengths, np.arange(len(lengths)))
        return sampler.dynamics.windows(intervals, sampler.how)

    def fill(self, belief: Held, u: Array | None) -> list[SensorStatistics]:
        """Filter the log one reading at a time, and keep what each turned out to say."""
        plant, (A, Q, _, B, _) = self._plant, self._moves
        tallies = [Tally(SensorStatistics()) for _ in plant.channels]
        for k, (tick, readings) in enumerate(self._steps):
            if k and tick != self._steps[k - 1].tick:
                belief = plant.move(belief, (A[k - 1], Q[k - 1], B[k - 1]), u, tick)
            for reading in readings:
                if reading.source == INPUT:
                    u = reading.values
                    continue
                belief, outcome, _, linear = plant.channels[reading.source].update(
                    belief, reading, u
                )
                tallies[reading.source].add(outcome)
                if outcome[0] == "used":
                    start = self.columns[reading.source].start
                    own, terms = slice(start, start + len(reading.values)), dict(reading.terms)
                    self.y[k, own] = reading.values
                    if linear is not None:
                        self.y[k, own], terms["C"], self._offset[k, own] = linear
                    self._keep(k, own, terms, self.columns[reading.source])
            if u is not None:
                self._u[k] = u
        return [tally.total() for tally in tallies]

    def _keep(self, k: int, own: slice, terms: Mapping[str, Array], columns: slice) -> None:
        if "C" in terms and self._C.ndim == 3:
            self._C[k, own] = terms["C"]
        if "R" in terms and self._R.ndim == 3:
            if own != columns:  # The sensor's own correlations need not fit this smaller R.
                self._R[k, columns, columns] = np.eye(columns.stop - columns.start)
            self._R[k, own, own] = terms["R"]

    def model(self, state_names: Sequence[str] | None) -> Model:
        A, Q, _, B, _ = self._moves
        names = [
            channel.name if own.stop - own.start == 1 else f"{channel.name}[{i}]"
            for channel, own in zip(self._plant.channels, self.columns, strict=True)
            for i in range(own.stop - own.start)
        ]
        return Model(
            A,
            self._C,
            Q,
            self._R,
            state_offset=matvec(B, self._u[:-1]) if self._u[:-1].any() else None,
            output_offset=self._offset if self._offset.any() else None,
            state_names=state_names,
            output_names=names if all(names) and len(set(names)) == len(names) else None,
        )
