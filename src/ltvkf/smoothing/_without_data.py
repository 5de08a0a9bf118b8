"""What can be told without data. Covariances depend on where the gaps are, but not on y."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_choice, read_count, read_number
from ltvkf._core.linalg.stacks import Array, Mask, diagonal
from ltvkf._core.model.arguments import (
    calling_time,
    check_model,
    covered_steps,
    read_observed,
    read_steps,
)
from ltvkf._core.model.model import Model, without_signals
from ltvkf._core.model.record import Record, no_gate
from ltvkf._core.model.stationary import read_prior_of
from ltvkf._core.run.diffuse import starting_belief
from ltvkf._core.run.driver import FORMS, Form
from ltvkf._core.run.engines import EngineName, read_engine
from ltvkf._core.run.job import Job
from ltvkf._core.system.limits import check_memory, check_time
from ltvkf.errors import InputError
from ltvkf.riccati import steady_state
from ltvkf.smoothing._diffuse import smooth_point
from ltvkf.smoothing._passes import Forward

# For the time limit: a step takes about this many nanoseconds, times (n + m)².
_NANOSECONDS_PER_ENTRY = 300


@dataclass(frozen=True, eq=False, repr=False)
class LagProfile:
    """The error of one step's estimate, as a function of the lag.

    Attributes
    ----------
    cov : (max_lag + 1, n, n), with a first axis of series if the model has one
        Row L is the covariance of x[step] given y up to step + L. Row 0 is the filter's.
    step : int
    """

    cov: Array
    step: int

    @property
    def variance(self) -> Array:
        """The diagonals of `cov`, with shape (max_lag + 1, n)."""
        return diagonal(self.cov).copy()

    @property
    def std(self) -> Array:
        """The square roots of `variance`."""
        return np.sqrt(diagonal(self.cov))

    def shortest_lag(self, *, excess: float = 0.01) -> int:
        """The first lag at which every variance is at most 1 + `excess` times that at `max_lag`.

        An answer near `max_lag` means that the variances are still falling there.
        """
        variance = np.moveaxis(diagonal(self.cov), -2, 0)
        close = variance / (1 + read_number("excess", excess, 0.0)) <= variance[-1]
        return int(close.reshape(len(close), -1).all(axis=1).argmax())

    def __repr__(self) -> str:
        return (
            f"LagProfile(step={self.step}, max_lag={self.cov.shape[-3] - 1}, "
            f"shortest_lag={self.shortest_lag()})"
        )


def lag_profile(
    model: Model,
    P0: ArrayLike | None = None,
    *,
    max_lag: int | None = None,
    step: int = 0,
    observed: ArrayLike | None = None,
    form: Form = "auto",
    engine: EngineName = "auto",
) -> LagProfile:
    """The error covariance of the fixed-lag estimate for every lag up to `max_lag`, without data.

    Parameters
    ----------
    model : Model
        Its inputs and offsets play no part.
    P0 : (n, n), optional
        As in `kalman_filter`. By default the steady state of a constant or periodic model.
    max_lag : int, optional
        By default as far as `observed` or the model's stacks go.
    step : int
        The step whose state is estimated.
    observed : (T, m) or (T,), optional
        Which numbers are measured, from step 0 on. By default all.
    form, engine
        As in `kalman_filter`.

    Raises
    ------
    InputError
        If `step` + `max_lag` is past the end of the record, or P0 or `max_lag` is needed.
    NoSolutionError
        If P0 is left out and there is no steady state.

    Examples
    --------
    >>> profile = lag_profile(Model(A=1, C=1, Q=1, R=2), max_lag=20)
    >>> profile.variance[:3].ravel()
    array([1.    , 0.75  , 0.6875])
    >>> profile.shortest_lag()
    3
    """
    step, mask = read_count("step", step, minimum=0), read_observed(check_model(model), observed)
    length = read_steps(model, None, mask)
    if max_lag is not None:
        steps = step + read_count("max_lag", max_lag, minimum=0) + 1
    elif length is not None:
        steps = max(length, step + 1)
    else:
        raise InputError("max_lag is needed, because the model goes on for ever.")
    if mask is None and length is not None:
        length = int(covered_steps(model)[0])
    if length is not None and steps > length:
        raise InputError(
            f"step + max_lag is {steps - 1}, but the record ends at step {length - 1}."
        )
    job = job_without_data(without_signals(model), P0, steps, mask, form, engine)
    cov = smooth_point(Forward.of(job), step).cov
    return LagProfile(cov if job.record.batched else cov[0], step)


def job_without_data(
    model: Model, P0: object, steps: int, observed: Mask | None, form: object, engine: object
) -> Job:
    """The first `steps` steps of a model `without_signals`. P0 = None is the steady state."""
    n, m, series = model.n_states, model.n_outputs, model.n_series
    if P0 is None:
        if model.period is None or series:
            raise InputError(
                "P0 is needed: only a constant or periodic model of one series has a steady "
                "state to start from."
            )
        P0 = steady_state(model).predicted_cov.reshape(-1, n, n)[0]
    entries = (series or 1) * (n + m) ** 2
    check_memory(steps * entries, "Ask for fewer steps.")
    check_time(
        steps, calling_time(model) + _NANOSECONDS_PER_ENTRY * entries, "Ask for fewer steps."
    )
    y = np.zeros((1, 1)) if observed is None else np.where(observed[:steps], 0.0, np.nan)
    y = np.broadcast_to(y, (series or 1, steps, m))
    record = Record(model, y, None, bool(series), no_gate(m))
    prior = read_prior_of(model, 0, P0, series)
    form, engine = read_choice("form", form, FORMS), read_engine(engine)
    return Job(record, starting_belief(prior, record.series, form), form, engine)
