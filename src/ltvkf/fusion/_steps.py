"""The plant and its sensors, checked: what reads a measurement, updates with it, and predicts."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ltvkf._core.continuous.coefficients import read_coefficients
from ltvkf._core.continuous.dynamics import Dynamics
from ltvkf._core.continuous.integrators import DEFAULT_RTOL, read_integration
from ltvkf._core.continuous.sampler import Sampler, Transition
from ltvkf._core.continuous.stationary import stated_cov
from ltvkf._core.inputs.arrays import as_real, check_finite, read_array, read_choice
from ltvkf._core.inputs.prior import read_prior
from ltvkf._core.inputs.shapes import expand
from ltvkf._core.kalman.mean_rounding import may_add_up
from ltvkf._core.kalman.records import Diffuse, History
from ltvkf._core.kalman.step_table import value_slices
from ltvkf._core.linalg.stacks import Array, frozen
from ltvkf._core.model.model import Model
from ltvkf._core.model.step_terms import Part
from ltvkf._core.run.diffuse import moments_of, starting_belief
from ltvkf._core.run.driver import FORMS
from ltvkf._core.run.engines import read_engine
from ltvkf._core.run.far_means import check_stream
from ltvkf._core.stream.half_step import HalfStep, Held, Values, held, whole
from ltvkf._core.stream.state import Settings
from ltvkf.errors import InputError, LtvkfError
from ltvkf.fusion._clock import Clock, Tick
from ltvkf.fusion._sensor import Linearizer, Sensor, read_noise, read_output_matrix, wrapped
from ltvkf.fusion._statistics import Outcome

#: The `source` of an input. It sorts first, so a measurement at the same time sees the new input.
INPUT = -1

_INNOVATION, _INNOVATION_COV, _LOGLIK, _NIS = map(
    History._fields.index, ("innovations", "innovation_cov", "loglik_terms", "nis")
)
# Iterating stops once no state moves by this fraction of its deviation, which is about the
# accuracy of a Jacobian by differences.
_ITERATION_SETTLED = 1e-9
_MISSING: Outcome = ("missing", 0.0, 0, 0.0)


class Stamped(NamedTuple):
    """A measurement or an input, checked and copied. Readings sort by their first two fields."""

    tick: Tick
    #: The sensor's position among the sensors, or `INPUT`.
    source: int
    values: Array
    #: How many of the values are not NaN.
    known: int
    #: C and R, unless they are the sensor's own constants; for a nonlinear sensor, R alone.
    terms: Mapping[str, Array]
    context: Array | None = None
    #: The names of those terms that came with the measurement, and not from the sensor.
    stated: str = ""


class Linearized(NamedTuple):
    """The linear measurement y = C x + offset + v that stood for a reading."""

    y: Array
    C: Array
    offset: Array


def mean_and_cov(belief: Held, n: int) -> tuple[Array, Array]:
    """New arrays."""
    mean, cov = moments_of(whole(belief, n))
    return mean[0].copy(), cov[0].copy()


class Channel:
    """One sensor of a plant: it reads measurements, and updates a belief with them."""

    def __init__(self, plant: "Plant", source: int, name: str, sensor: Sensor) -> None:
        self.name, self.sensor, self._source = name, sensor, source
        self._clock, self._n, self._p = plant.clock, plant.n, plant.p
        #: The sensor's own matrices, where they are constant and their sizes are known.
        self.C: Array | None = None
        self.R: Array | None = None
        if sensor.h is None and not callable(sensor.C):
            self.C = read_output_matrix(f"C({name})", sensor.C, plant.n)
        if not callable(sensor.R) and (self.C is not None or sensor.R.ndim):
            self.R = read_noise(f"R({name})", sensor.R, len(sensor.R if self.C is None else self.C))
        known = self.R if self.C is None else self.C
        #: The number of outputs; None if only a measurement tells.
        self.m = None if known is None else len(known)
        if sensor.D is not None and not plant.p:
            raise InputError(f"{name!r} has D, but the plant has no input. Give B, if only zeros.")
        if self.m is not None:
            self._check_size(self.m)
        self._is_constant = self.C is not None and self.R is not None
        self._is_plain = sensor.h is None and sensor.D is None and not sensor.angles
        # Terms that are not constant come with each reading, so these only hold their places.
        C = np.zeros((self.m or 1, plant.n)) if self.C is None else self.C
        model = Model(np.eye(plant.n), C, 0.0, 1.0 if self.R is None else self.R)
        settings = Settings(model, plant.form, plant.engine, sensor.gate, None)
        self._gated = self._ungated = HalfStep(settings, Part.UPDATE)
        if sensor.gate is not None and sensor.iterations > 1:
            self._ungated = HalfStep(replace(settings, gate=None), Part.UPDATE)

    def _check_size(self, m: int) -> None:
        if (last := max(self.sensor.angles, default=0)) >= m:
            raise InputError(f"Output {last} of {self.name!r} is an angle, but it has {m} outputs.")
        if self.sensor.D is not None:
            self._feedthrough(m)

    def _feedthrough(self, m: int) -> Array:
        return expand(f"D({self.name})", self.sensor.D, (m, self._p), over_time=False)

    def read(
        self, tick: Tick, y: object, C: object = None, R: object = None, context: object = None
    ) -> Stamped:
        """Check a measurement, and what was given with it."""
        label = f"y({self.name})"
        values = np.array(as_real(label, y), np.float64)
        terms: dict[str, Array] = {}
        m, stated = self.m, ""
        if not (self._is_constant and C is None and R is None and context is None):
            terms = self._read_terms(tick, values, C, R)
            m, stated = len(terms["R"]), "C" * (C is not None) + "R" * (R is not None)
            if context is not None:
                if self.sensor.h is None:
                    raise InputError(f"context is for a sensor with h, but {self.name!r} has C.")
                context = frozen(read_array("context", context))
        assert m is not None
        if values.shape != (m,):
            if not values.ndim and np.isnan(values):
                values = np.full(m, np.nan)
            elif values.size != m or max(values.shape, default=1) != m:
                raise InputError(f"{label} has shape {values.shape}, but it must be ({m},).")
            values = values.reshape(m)
        known = m
        if not math.isfinite(sum(values.tolist())):
            check_finite(label, values, missing=True)
            known = int(np.count_nonzero(values == values))
        return Stamped(tick, self._source, values, known, terms, context, stated)

    def _read_terms(self, tick: Tick, y: Array, C: object, R: object) -> dict[str, Array]:
        sensor, t = self.sensor, self._clock.model_time(tick)
        terms: dict[str, Array] = {}
        if sensor.h is not None:
            if C is not None:
                raise InputError(f"C was given, but {self.name!r} has the function h in its place.")
            absent = not y.ndim and np.isnan(y)
            m = self.m if R is None and self.m else max(y.size, 1)
            if absent and (R is not None or not self.m):
                return {"R": np.eye(self.m or 1)}
        elif C is None and self.C is not None:
            m = len(terms.setdefault("C", self.C))
        else:
            C = self._output_matrix_at(t) if C is None else C
            terms["C"] = read_output_matrix(f"C({self.name})", C, self._n)
            m = len(terms["C"])
        if m != self.m:
            self._check_size(m)
        if R is None and self.R is not None and m == self.m:
            return terms | {"R": self.R}
        if R is None:
            R = sensor.R(t) if callable(sensor.R) else sensor.R
        return terms | {"R": read_noise(f"R({self.name})", R, m)}

    def _output_matrix_at(self, t: float) -> object:
        try:
            return self.sensor.C(t)
        except (TypeError, IndexError) as error:
            error.add_note(
                f"C of {self.name!r} is a function, so it was called with the time. "
                "Give a function of the state as Sensor(h=...)."
            )
            raise

    def update(
        self, belief: Held, reading: Stamped, u: Array | None
    ) -> tuple[Held, Outcome, Values, Linearized | None]:
        """The new belief, the outcome, the innovation, and the linearisation if there was one."""
        _, _, y, known, terms, _, _ = reading
        if not known:
            return belief, _MISSING, y, None
        if self._is_plain:
            linearized, (new, values) = None, self._use(self._gated, belief, reading, y, terms)
        else:
            new, values, linearized = self._use_linearized(belief, reading, u)
        places = value_slices(self._n, len(y))
        innovation = values[places[_INNOVATION][0]]
        nis, loglik = float(values[places[_NIS][0].start]), float(values[places[_LOGLIK][0].start])
        if self.sensor.gate is not None and nis > 0 and np.isnan(innovation).all():
            return new, ("rejected", nis, 0, 0.0), innovation, linearized
        if isinstance(belief, Diffuse):
            variances = np.asarray(values)[places[_INNOVATION_COV][0]][:: len(y) + 1]
            known *= bool(np.isfinite(variances[y == y]).all())
        return new, ("used", nis, known, loglik), innovation, linearized

    def _use(
        self, step: HalfStep, belief: Held, reading: Stamped, y: Array, terms: Mapping[str, Array]
    ) -> tuple[Held, Values]:
        try:
            return step.run(belief, y, None, terms)
        except LtvkfError as error:
            where = f"In the measurement of {self.name!r} at t = {self._clock.text(reading.tick)}"
            raise _reworded(error, where) from None

    def _use_linearized(
        self, belief: Held, reading: Stamped, u: Array | None
    ) -> tuple[Held, Values, Linearized]:
        """The update of a sensor with h, angles or D. The gate judges the last linearisation."""
        sensor, y = self.sensor, reading.values
        shift = np.zeros(len(y)) if u is None or sensor.D is None else self._feedthrough(len(y)) @ u
        x, cov = mean_and_cov(belief, self._n)
        std = np.sqrt(cov.diagonal())
        linearizer = Linearizer(sensor, self.name, len(y), reading.context)
        for left in reversed(range(sensor.iterations)):
            if sensor.h is None:
                C, terms, offset = reading.terms.get("C", self.C), reading.terms, shift
                assert C is not None
                expected = C @ x
            else:
                expected, C = linearizer.at(x, std)
                terms, offset = {"C": C, "R": reading.terms["R"]}, expected - C @ x + shift
            # Whole turns are taken from y itself, which is otherwise left as it was given.
            residual = y - expected - shift
            linearized = Linearized(y + (wrapped(residual, sensor.angles) - residual), C, offset)
            if not left:
                break
            trial = self._use(self._ungated, belief, reading, linearized.y - offset, terms)[0]
            moved, cov = mean_and_cov(trial, self._n)
            if (np.abs(moved - x) <= _ITERATION_SETTLED * np.sqrt(cov.diagonal())).all():
                break
            x = moved
        return *self._use(self._gated, belief, reading, linearized.y - offset, terms), linearized


class Plant:
    """dx/dt = F x + B u + G w and its sensors, with the options of the filter."""

    def __init__(
        self,
        matrices: Mapping[str, Any],
        sensors: Mapping[str, Sensor],
        clock: Clock,
        *,
        max_step: Any,
        form: object,
        engine: object,
    ) -> None:
        for name in "FQ":
            if matrices.get(name) is None:
                raise InputError(f"{name} is None, but it is needed. For none at all, give 0.")
        self.clock, self.form = clock, read_choice("form", form, FORMS)
        self.engine = read_engine(engine)
        given = {name: M for name, M in matrices.items() if M is not None}
        terms = read_coefficients(given, clock.model_time(clock.origin))
        self.sampler = Sampler(Dynamics(terms), read_integration(DEFAULT_RTOL, max_step))
        self.max_step = None if max_step is None else self.sampler.how.max_step
        self.n = n = self.sampler.dynamics.n
        self.p = terms["B"].shape[1] if "B" in terms else 0
        self.channels = [Channel(self, i, *pair) for i, pair in enumerate(sensors.items())]
        self._by_name = {channel.name: channel for channel in self.channels}
        model = Model(np.eye(n), np.zeros(n), 0.0, 1.0, B=np.zeros((n, self.p)) if self.p else None)
        self._step = HalfStep(Settings(model, self.form, self.engine, None, None), Part.PREDICT)
        self._ticks_per_unit = clock.ticks_per_unit

    def channel(self, name: object) -> Channel:
        try:
            return self._by_name[name]  # type: ignore[index]
        except (KeyError, TypeError):
            names = ", ".join(map(repr, self._by_name))
            raise InputError(f"There is no sensor {name!r:.60}. The sensors are {names}.") from None

    def prior(self, x0: object, P0: object) -> Held:
        prior = read_prior(x0, stated_cov(P0, self.sampler.dynamics), self.n)
        return held(starting_belief(prior, 1, self.form))

    def first_input(self, u0: object) -> Array | None:
        if u0 is None:
            return np.zeros(self.p) if self.p else None
        return self.read_input(self.clock.origin, u0, "u0").values

    def read_input(self, tick: Tick, u: object, name: str = "u") -> Stamped:
        if not self.p:
            raise InputError(f"{name} was given, but there is no B to apply it with.")
        values = read_array(name, u)
        if values.size != self.p or max(values.shape, default=1) != self.p:
            raise InputError(f"{name} has shape {values.shape}, but it must be ({self.p},).")
        return Stamped(tick, INPUT, values.reshape(self.p), self.p, {})

    def predict(self, belief: Held, start: Tick, stop: Tick, u: Array | None) -> Held:
        """The belief about `stop`, from that about `start`."""
        if not (length := (stop - start) / self._ticks_per_unit):
            return belief
        t = self.clock.model_time(start)
        try:
            return self.move(belief, self.sampler.transition(t, length), u, stop)
        except InputError:  # Q has overflowed, or cancelled to just short of semidefinite.
            return self.move(belief, self.sampler.checked(t, length), u, stop)

    def move(self, belief: Held, transition: Transition, u: Array | None, stop: Tick) -> Held:
        """`predict`, by a transition that is known."""
        A, Q, B = transition
        terms = {"A": A, "Q": Q} if u is None else {"A": A, "Q": Q, "B": B}
        try:
            return self._step.run(belief, None, u, terms)[0]
        except LtvkfError as error:
            raise _reworded(error, f"In the prediction of t = {self.clock.text(stop)}") from None

    def check_rounding(self, belief: Held, start: Tick, stop: Tick, steps: int) -> float:
        """Warn if so many steps like this may have spoiled the mean. Return when to ask again."""
        now, terms = whole(belief, self.n), {}
        if not isinstance(now, Diffuse) and may_add_up(now, steps):
            length = (stop - start) / self._ticks_per_unit
            terms["A"], terms["Q"], _ = self.sampler.checked(self.clock.model_time(start), length)
        return check_stream(self._step.settings.model, steps, now, terms)


def read_sensors(sensors: object) -> dict[str, Sensor]:
    """A copy of the mapping from names to sensors."""
    if not isinstance(sensors, Mapping) or not sensors:
        raise InputError(f"sensors must map one or more names to sensors, but is {sensors!r:.60}.")
    for name, sensor in sensors.items():
        if not isinstance(name, str):
            raise InputError(f"A sensor's name must be a string, but one is {name!r:.60}.")
        if not isinstance(sensor, Sensor):
            raise InputError(f"sensors[{name!r}] must be a Sensor, but is {sensor!r:.60}.")
    return {str(name): sensor for name, sensor in sensors.items()}


def sized(F: Any, sensors: Mapping[str, Sensor], x0: object) -> Any:
    """F, written out if it is a scalar and x0 or a sensor says how many states there are."""
    if F is None or callable(F) or (F := as_real("F", F)).ndim:
        return F
    sizes = [sensor.C.shape[1] for sensor in sensors.values() if np.ndim(sensor.C) == 2]
    n = max([as_real("x0", x0).size, *sizes])
    return np.diag(np.full(n, F)) if n > 1 else F


def _reworded(error: LtvkfError, where: str) -> LtvkfError:
    """The stream's error, with a time in place of its step number, which means nothing here."""
    text = re.sub(r" at step \d+|\(step \d+\)", "", str(error))
    return type(error)(f"{where}: {re.sub(r'^At step [0-9]+,? ', '', text)}")
