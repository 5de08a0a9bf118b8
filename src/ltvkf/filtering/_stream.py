"""The Kalman filter, one step or one block at a time.

`step`, `update` and `predict` each try the unrolled path, then the planned path, and then take the
general one. `_core.stream` says what those are. `run` always takes the general path.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.regressors import nan_rows, with_unknown
from ltvkf._core.kalman.numpy.blas_step import load_blas
from ltvkf._core.kalman.records import History, Moments
from ltvkf._core.kalman.step_table import pack, pack_belief, unpack_belief, value_slices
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
from ltvkf._core.stream.planned import CheckedTerms, Plans
from ltvkf._core.stream.reset import with_estimate
from ltvkf._core.stream.state import Event, PlannedEvent, Settings, State, Stream, read_start
from ltvkf._core.stream.unrolled import (
    LARGEST_UNROLLED,
    NOT_UNROLLED,
    Unrolled,
    plain_numbers,
    unroll_model,
)
from ltvkf._core.system import files
from ltvkf.errors import InputError
from ltvkf.filtering import _storage

#: The step, n, m, and the step's values as `kalman.step_table` lays them out: a tuple of floats,
#: a vector, or a row for each series. It is a plain tuple, for speed and because pickles hold it.
StepData: TypeAlias = tuple[int, int, int, Any]

_FIELD_POSITIONS = {name: position for position, name in enumerate(History._fields)}
_BOTH, _UPDATE, _PREDICT = Part.BOTH, Part.UPDATE, Part.PREDICT
_NO_MEASUREMENT = float("nan")


@dataclass(frozen=True, slots=True, eq=False)
class StepResult:
    """The filtered estimate of one step, and what the measurement told.

    The fields mean what those of `FilterResult` do. Each array is made when it is asked for, and
    is the caller's own. For many series, each has a first axis of series.
    """

    _data: StepData

    def _field(self, name: str) -> Any:
        _, n, m, values = self._data
        at, shape = value_slices(n, m)[_FIELD_POSITIONS[name]]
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
    loglik = property(lambda self: self._field("loglik_terms"), doc="This measurement's term.")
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
        self._unrolled_step = self._unrolled_update = self._unrolled_predict = NOT_UNROLLED
        self._step_plans, self._update_plans, self._predict_plans = (
            Plans(settings, part) for part in (_BOTH, _UPDATE, _PREDICT)
        )
        if settings.engine != "numba" and settings.form != "sqrt" and not settings.series:
            load_blas()
        self._may_unroll = self._n + settings.model.n_outputs <= LARGEST_UNROLLED[settings.engine]
        self._listeners = []
        #: The next step at which to check that rounding errors are not adding up in the mean.
        self._next_check: float = state.step + 1
        self._commit(state, [])

    def _commit(self, state: State, events: list[Event]) -> None:
        """Take on a state from the general path.

        The quick paths have no time to build a `State`. They move only `_k`, `_phase`, `_values`
        and `_loglik_since_commit`, from which `_state` builds one when it is read.
        """
        self._committed = state
        self._k, self._phase, self._loglik_since_commit = state.step, state.phase, 0.0
        #: Numbers that end with the mean and covariance; None if no quick path can go on from here.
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
        loglik = self._committed.loglik + self._loglik_since_commit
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
        if self._may_unroll and not terms:
            k = self._k
            if k >= self._unrolled_step.stop:
                self._unrolled_step = self._unroll(_BOTH)
            if (result := self._try_unrolled(self._unrolled_step, y, u)) is not None:
                self._k, self._phase = k + 1, "predicted"
                return result
        data = self._try_planned(self._step_plans, y, u, terms)
        return StepResult(data or self._general(self._step_plans, y, u, terms))

    def update(self, y: Any, u: ArrayLike | None = None, **terms: Any) -> StepResult:
        """Use a measurement of x[k], and stay at step k. Call it once for each sensor."""
        if self._may_unroll and not terms:
            if self._k >= self._unrolled_update.stop:
                self._unrolled_update = self._unroll(_UPDATE)
            if (result := self._try_unrolled(self._unrolled_update, y, u)) is not None:
                self._phase = "updated"
                return result
        data = self._try_planned(self._update_plans, y, u, terms)
        return StepResult(data or self._general(self._update_plans, y, u, terms))

    def predict(self, u: ArrayLike | None = None, **terms: Any) -> Estimates:
        """Move on to step k + 1, and return the prediction of its state."""
        if self._k >= self._next_check:
            self._next_check = check_stream(self.model, self._k, self._state.belief, terms)
        may_unroll, plans, n = self._may_unroll and not terms, self._predict_plans, self._n
        if may_unroll and self._k >= self._unrolled_predict.stop:
            self._unrolled_predict = self._unroll(_PREDICT)
        unrolled = self._unrolled_predict
        if may_unroll and self._try_unrolled(unrolled, _NO_MEASUREMENT, u) is not None:
            self._k, self._phase = self._k + 1, "predicted"
            belief = np.array(self._values[unrolled.belief_at])
        elif data := self._try_planned(plans, None, u, terms):
            _, _, _, values = data
            belief = values.copy()  # The values of a planned prediction are only its belief.
        else:
            self._general(plans, _NO_MEASUREMENT, u, terms)
            return self.estimate
        return Estimates(belief[:n], belief[n:].reshape(n, n))

    def run(self, y: ArrayLike, u: ArrayLike | None = None, **terms: Any) -> FilterResult:
        """Do a `step` for each row of y, and return their results.

        A term that is given is a constant, or a stack with one row for each row of y.
        """
        state, events, result = run_block(self._settings, self._state, y, u, terms)
        self._commit(state, list(events) if self._listeners else [])
        return result

    def reset(self, mean: ArrayLike | None = None, cov: ArrayLike | None = None) -> None:
        """Replace the mean or the covariance of `estimate`, or both. The step and `loglik` stay.

        An error-state filter calls `reset(mean=0)` once it has added the estimated error to its
        nominal state. `mean` and `cov` are read as x0 and P0 are, so `inf` makes a state diffuse.
        """
        if mean is not None or cov is not None:
            self._commit(with_estimate(self._settings, self._state, mean, cov), [])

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

    def _unroll(self, part: Part) -> Unrolled:
        """The unrolled path from this step on. Once there is none, it is not tried again."""
        unrolled = unroll_model(self._settings, self._k, part)
        self._may_unroll = self._may_unroll and unrolled is not NOT_UNROLLED
        return unrolled

    def _try_unrolled(self, unrolled: Unrolled, y: Any, u: Any) -> StepResult | None:
        """Do the call by the unrolled path, or return None. The caller moves `_k` and `_phase`."""
        previous, rows = self._values, unrolled.rows
        if previous is None or self._listeners or not rows:
            return None
        measured = plain_numbers(y, unrolled.m)
        inputs = plain_numbers(u, unrolled.p) if unrolled.p else () if u is None else None
        if measured is None or inputs is None:
            return None
        k = self._k
        previous = previous if type(previous) is tuple else previous.tolist()
        values = unrolled.kernel(rows[(k - unrolled.first) % len(rows)], measured, inputs, previous)
        if values is None or values[unrolled.nis_at] > unrolled.nis_limit:
            return None
        self._values = values
        self._loglik_since_commit += values[unrolled.loglik_at]
        return StepResult((k, self._n, unrolled.m, values))

    def _try_planned(
        self,
        plans: Plans,
        y: Any,
        u: Any,
        given: Mapping[str, Any],
        checked: CheckedTerms | None = None,
    ) -> StepData | None:
        """Do the call by the planned path, or return None."""
        k, previous = self._k, self._values
        if previous is None or (plan := plans.load(given)) is None:
            return None
        previous = np.array(previous) if type(previous) is tuple else previous
        if (done := plan.run(k, previous, y, u, checked)) is None:
            return None
        values, loglik = done
        self._values, self._loglik_since_commit = values, self._loglik_since_commit + loglik
        self._k, self._phase = k + plans.moves, "predicted" if plans.moves else "updated"
        for listener in self._listeners:
            listener(PlannedEvent(k, plan.table, previous, values))
        return k, self._n, plan.m, values

    def _general(self, plans: Plans, y: Any, u: Any, given: Mapping[str, Any]) -> StepData:
        """Read and check the call, and do it, or raise. An ordinary one leaves a plan."""
        settings, k, wanted = self._settings, self._k, plans.part
        check_names(given, wanted)
        part = check_covered(self.model, k, self._phase, wanted, given)
        terms = terms_at(self.model, k, part, given)
        C = terms["C"]
        measured, inputs = read_data(settings, k, terms, y, u)
        had_nan = terms["C"] is not C  # `read_data` replaces a C that has unknown regressors.
        if part is wanted and self._values is not None and not had_nan:
            given, row = plans.learn(k, given, terms), None if inputs is None else inputs[0, 0]
            if data := self._try_planned(plans, measured[0, 0], row, given, terms):
                return data
        state, events = advance(settings, self._state, part, terms, measured, inputs)
        self._commit(state if part is wanted else replace(state, phase="ended"), events)
        history = events[0].history
        if had_nan:
            cov = with_unknown(history.innovation_cov, nan_rows(C))
            history = history._replace(innovation_cov=cov)
        values = pack(history, axis=0)
        return k, self._n, measured.shape[2], values if settings.series else values[0]
