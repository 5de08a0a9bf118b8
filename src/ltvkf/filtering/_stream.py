"""The Kalman filter, one step or one block at a time."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.regressors import nan_rows, with_unknown
from ltvkf._core.kalman.flat_step import pack, pack_belief, unpack_belief, value_slices
from ltvkf._core.kalman.numpy.blas_step import load_blas
from ltvkf._core.kalman.records import History, Moments
from ltvkf._core.linalg.stacks import Array, diagonal
from ltvkf._core.model.arguments import check_model
from ltvkf._core.model.model import Model
from ltvkf._core.model.step_terms import Part, check_names, terms_at
from ltvkf._core.run.diffuse import moments_of
from ltvkf._core.run.driver import Form
from ltvkf._core.run.engines import EngineName, read_engine
from ltvkf._core.run.estimates import Estimates, describe, short
from ltvkf._core.run.far_means import check_stream
from ltvkf._core.run.forecast import Forecast, Origin, forecast_from
from ltvkf._core.run.results import FilterResult
from ltvkf._core.stream.general import advance, check_covered, read_data, run_block
from ltvkf._core.stream.planned import Plans, Terms
from ltvkf._core.stream.state import Event, QuickEvent, Settings, State, Stream, read_start
from ltvkf._core.stream.unrolled import NOTHING, Shortcut, plain_numbers, prepare
from ltvkf._core.system import files
from ltvkf.errors import InputError
from ltvkf.filtering import _storage

#: The step, n, m, and the step's values as `kalman.flat_step` lays them out.
StepData: TypeAlias = tuple[int, int, int, Any]

_POSITIONS = {name: position for position, name in enumerate(History._fields)}
_BOTH, _UPDATE, _PREDICT = Part.BOTH, Part.UPDATE, Part.PREDICT
_NO_MEASUREMENT = float("nan")
# Up to this n + m, steps with the model's own terms are done in plain Python. There it beats
# NumPy, and is too quick for numba to be worth loading.
_LARGEST_UNROLLED = {"numpy": 8, "auto": 6, "numba": 0}


@dataclass(frozen=True, slots=True, eq=False)
class StepResult:
    """The filtered estimate of one step, and what the measurement told.

    The fields mean what those of `FilterResult` do. Each array is made when it is asked for, and
    is the caller's own. For many series, each has a first axis of series.
    """

    _data: StepData

    def _field(self, name: str) -> Any:
        _, n, m, values = self._data
        at, shape = value_slices(n, m)[_POSITIONS[name]]
        if isinstance(values, tuple) or values.ndim == 1:
            if len(shape) == 1:
                return np.array(values[at])
            return np.array(values[at]).reshape(shape) if shape else float(values[at.start])
        return values[:, at].reshape(-1, *shape).copy()

    @property
    def step(self) -> int:
        """The k of the state that is estimated."""
        return self._data[0]

    mean = property(lambda self: self._field("filtered_mean"), doc="The filtered mean, (n,).")
    cov = property(lambda self: self._field("filtered_cov"), doc="Its covariance, (n, n).")
    innovation = property(lambda self: self._field("innovations"), doc="NaN where missing, (m,).")
    innovation_cov = property(lambda self: self._field("innovation_cov"), doc="(m, m).")
    gain = property(lambda self: self._field("gain"), doc="The filter gain, (n, m).")
    loglik = property(lambda self: self._field("loglik_terms"), doc="This measurement's share.")
    nis = property(lambda self: self._field("nis"), doc="The normalised innovation squared.")

    @property
    def std(self) -> Array:
        """The filtered standard deviations."""
        return np.sqrt(diagonal(self.cov))

    @property
    def predicted(self) -> Estimates:
        """The estimate just before this measurement."""
        return Estimates(self._field("predicted_mean"), self._field("predicted_cov"))

    @property
    def rejected(self) -> Any:
        """Whether the gate rejected the measurement."""
        rejected = (self.nis > 0) & np.isnan(self.innovation).all(axis=-1)
        return rejected if rejected.ndim else bool(rejected)

    def __repr__(self) -> str:
        if self.mean.ndim == 1 and len(self.mean) <= 6:
            return f"StepResult(step={self.step}, mean={short(self.mean)}, std={short(self.std)})"
        return f"StepResult(step={self.step}, {describe(self.mean).replace('steps', 'series')})"


class KalmanFilter(Stream):
    """A Kalman filter that is fed as data arrive, in constant memory.

    However a record is cut into steps and blocks, the results are those of `kalman_filter`, up to
    rounding. A call that raises an error leaves the filter as it was.

    `step`, `update`, `predict` and `run` take any term of `Model` as a keyword, which replaces
    the model's for that call. None switches an optional term off.

    Parameters
    ----------
    model, x0, P0, form, gate
        As in `kalman_filter`.
    engine : {"auto", "numpy", "numba"}
        As in `kalman_filter`, but "auto" never makes a single step wait for numba. A long stream
        loads it in another thread, and changes over when it is ready.
    series : int, optional
        Filter this many series together. Data and results then have a first axis of series.

    Examples
    --------
    >>> kf = KalmanFilter(Model(A=1, C=1, Q=1, R=1), x0=0, P0=1)
    >>> kf.step(1.0)
    StepResult(step=0, mean=[0.5], std=[0.707107])
    >>> kf.step(2.0, R=0.5).mean
    array([1.625])
    """

    def __init__(
        self,
        model: Model,
        x0: ArrayLike,
        P0: ArrayLike,
        *,
        form: Form = "auto",
        engine: EngineName = "auto",
        gate: float | None = None,
        series: int | None = None,
    ) -> None:
        settings, belief = read_start(
            model, x0, P0, form=form, engine=engine, gate=gate, series=series
        )
        self._start(settings, State(belief, 0, np.zeros(settings.series or 1)))

    def _start(self, settings: Settings, state: State) -> None:
        self._settings = settings
        self._n = settings.model.n_states
        self._whole = self._update = self._predict = NOTHING
        self._steps, self._updates, self._predictions = (
            Plans(settings, part) for part in (_BOTH, _UPDATE, _PREDICT)
        )
        if settings.engine != "numba" and settings.form != "sqrt" and not settings.series:
            load_blas()
        self._unrolled = self._n + settings.model.n_outputs <= _LARGEST_UNROLLED[settings.engine]
        self._listeners = []
        self._next_check: float = state.step + 1
        self._commit(state, [])

    # Quick steps move the last four attributes only, and `_state` catches up when it is read.
    def _commit(self, state: State, events: list[Event]) -> None:
        self._committed = state
        self._k, self._phase, self._gained = state.step, state.phase, 0.0
        self._values: Any = None
        if isinstance(state.belief, Moments) and state.pending is None and state.phase != "ended":
            self._values = pack_belief(state.belief)
        for event in events:
            for listener in self._listeners:
                listener(event)

    @property
    def _state(self) -> State:
        if self._values is None or self._settings.series:
            return self._committed
        loglik = self._committed.loglik + self._gained
        return State(unpack_belief(self._values, self._n), self._k, loglik, self._phase)

    @property
    def model(self) -> Model:
        """The model."""
        return self._settings.model

    @property
    def k(self) -> int:
        """The step that the filter is at."""
        return self._k

    @property
    def estimate(self) -> Estimates:
        """x[k] given all that has been fed: after `step` or `run`, the next state's prediction."""
        mean, cov = moments_of(self._state.belief)
        which = np.s_[:] if self._settings.series else 0
        return Estimates(mean[which].copy(), cov[which].copy())

    @property
    def loglik(self) -> Any:
        """The log-likelihood of all that has been fed."""
        total = self._state.loglik
        return total.copy() if self._settings.series else float(total[0])

    def step(self, y: Any, u: ArrayLike | None = None, **terms: Any) -> StepResult:
        """Use y[k], move on to step k + 1, and return the filtered estimate of x[k].

        None or NaN is a missing measurement. The model's last step is not followed by a move.
        """
        if self._k >= self._next_check:
            self._next_check = check_stream(self.model, self._k, self._state.belief, terms)
        if self._unrolled and not terms:
            k = self._k
            if k >= self._whole.stop:
                self._whole = self._prepare(_BOTH)
            if (result := self._try(self._whole, y, u)) is not None:
                self._k, self._phase = k + 1, "predicted"
                return result
        data = self._by_plan(self._steps, y, u, terms)
        return StepResult(data or self._advance(self._steps, y, u, terms))

    def update(self, y: Any, u: ArrayLike | None = None, **terms: Any) -> StepResult:
        """Use a measurement of x[k], and stay at step k. Call it once for each sensor."""
        if self._unrolled and not terms:
            if self._k >= self._update.stop:
                self._update = self._prepare(_UPDATE)
            if (result := self._try(self._update, y, u)) is not None:
                self._phase = "updated"
                return result
        data = self._by_plan(self._updates, y, u, terms)
        return StepResult(data or self._advance(self._updates, y, u, terms))

    def predict(self, u: ArrayLike | None = None, **terms: Any) -> Estimates:
        """Move on to step k + 1, and return the prediction of its state."""
        if self._k >= self._next_check:
            self._next_check = check_stream(self.model, self._k, self._state.belief, terms)
        unrolled, plans, n = self._unrolled and not terms, self._predictions, self._n
        if unrolled and self._k >= self._predict.stop:
            self._predict = self._prepare(_PREDICT)
        if unrolled and self._try(self._predict, _NO_MEASUREMENT, u) is not None:
            self._k, self._phase = self._k + 1, "predicted"
            belief = np.array(self._values[-n * (n + 1) :])
        elif data := self._by_plan(plans, None, u, terms):
            belief = data[3].copy()
        else:
            self._advance(plans, _NO_MEASUREMENT, u, terms)
            return self.estimate
        return Estimates(belief[:n], belief[n:].reshape(n, n))

    def run(self, y: ArrayLike, u: ArrayLike | None = None, **terms: Any) -> FilterResult:
        """Do a `step` for each row of y, and return their results.

        A term that is given is a constant, or a stack with one row for each row of y.
        """
        state, events, result = run_block(self._settings, self._state, y, u, terms)
        self._commit(state, list(events) if self._listeners else [])
        return result

    def forecast(
        self, steps: int, *, u: ArrayLike | None = None, model: Model | None = None
    ) -> Forecast:
        """States and outputs from step k on, as in `FilterResult.forecast`. The filter stays."""
        settings, state = self._settings, self._state
        if state.phase != "predicted":
            raise InputError(f"Step {self._k} has been measured. Call predict before forecast.")
        nothing = np.empty((settings.series or 1, 0, self.model.n_outputs))
        how = (settings.form, settings.engine, bool(settings.series))
        origin = Origin(self.model, state.belief, state.step, *how, nothing, None)
        return forecast_from(origin, steps, u, model)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state to an .npz file, atomically and without pickle. The model stays out."""
        files.write_file(path, _storage.to_arrays(self._settings, self._state))

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], model: Model, *, engine: EngineName = "auto"
    ) -> Self:
        """The filter that `save` wrote, going on with `model`.

        Raises `InputError` if the file is damaged, or is for a model of another size.
        """
        arrays, new = files.read_file(path), cls.__new__(cls)
        new._start(
            *_storage.from_arrays(arrays, check_model(model), read_engine(engine), str(path))
        )
        return new

    def __getstate__(self) -> dict[str, Any]:
        arrays = _storage.to_arrays(self._settings, self._state)
        return {"model": self.model, "engine": self._settings.engine, "arrays": arrays}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        arguments = (saved["arrays"], saved["model"], saved["engine"])
        self._start(*_storage.from_arrays(*arguments, "The pickle"))

    def __repr__(self) -> str:
        return f"KalmanFilter(k={self._k}, {self.model!r})"

    def _prepare(self, part: Part) -> Shortcut:
        """The shortcut from this step on. Without one, plans take over for good."""
        shortcut = prepare(self._settings, self._k, part)
        self._unrolled = self._unrolled and shortcut is not NOTHING
        return shortcut

    def _try(self, shortcut: Shortcut, y: Any, u: Any) -> StepResult | None:
        """Take the shortcut if it applies. Anything unusual, errors too, is left to others."""
        previous, rows = self._values, shortcut.rows
        if previous is None or self._listeners or not rows:
            return None
        measured = plain_numbers(y, shortcut.m)
        inputs = plain_numbers(u, shortcut.p) if shortcut.p else () if u is None else None
        if measured is None or inputs is None:
            return None
        k, n = self._k, self._n
        previous = previous if type(previous) is tuple else previous.tolist()
        values = shortcut.kernel(rows[(k - shortcut.first) % len(rows)], measured, inputs, previous)
        if values is None or values[-n * (n + 1) - 1] > shortcut.limit:
            return None
        self._values = values
        self._gained += values[-n * (n + 1) - 2]
        return StepResult((k, n, shortcut.m, values))

    def _by_plan(
        self, plans: Plans, y: Any, u: Any, given: Mapping[str, Any], checked: Terms | None = None
    ) -> StepData | None:
        """Do the call by its plan. Anything unusual, errors too, is left to `_advance`."""
        k, previous = self._k, self._values
        if previous is None or (plan := plans.load(given)) is None:
            return None
        previous = np.array(previous) if type(previous) is tuple else previous
        if (done := plan.run(k, previous, y, u, checked)) is None:
            return None
        values, loglik = done
        self._values, self._gained = values, self._gained + loglik
        self._k, self._phase = k + plans.moves, "predicted" if plans.moves else "updated"
        for listener in self._listeners:
            listener(QuickEvent(k, plan.table, previous, values))
        return k, self._n, plan.m, values

    def _advance(self, plans: Plans, y: Any, u: Any, given: Mapping[str, Any]) -> StepData:
        settings, k, wanted = self._settings, self._k, plans.part
        check_names(given, wanted)
        part = check_covered(self.model, k, self._phase, wanted, given)
        terms = terms_at(self.model, k, part, given)
        C = terms["C"]
        measured, inputs = read_data(settings, k, terms, y, u)
        if part is wanted and self._values is not None and terms["C"] is C:
            given, row = plans.learn(k, given, terms), None if inputs is None else inputs[0, 0]
            if data := self._by_plan(plans, measured[0, 0], row, given, terms):
                return data
        state, events = advance(settings, self._state, part, terms, measured, inputs)
        self._commit(state if part is wanted else replace(state, phase="ended"), events)
        history = events[0].history
        if terms["C"] is not C:  # It held NaN.
            cov = with_unknown(history.innovation_cov, nan_rows(C))
            history = history._replace(innovation_cov=cov)
        values = pack(history, axis=0)
        return k, self._n, measured.shape[2], values if settings.series else values[0]
