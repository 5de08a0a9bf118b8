"""Fixed-interval, fixed-lag and fixed-point smoothing of a whole record."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_count
from ltvkf._core.inputs.prior import Prior
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.model.model import Model
from ltvkf._core.model.record import Record, no_gate
from ltvkf._core.run.disturbances import Disturbances, smooth_disturbances
from ltvkf._core.run.driver import Form
from ltvkf._core.run.engines import EngineName
from ltvkf._core.run.estimates import Estimates, labelled, labels_of, named
from ltvkf._core.run.executor import compute
from ltvkf._core.run.job import Arguments, Job, read_arguments
from ltvkf._core.run.results import FilterResult, origin_of, result_fields
from ltvkf.errors import InputError
from ltvkf.smoothing._diffuse import smooth_interval, smooth_point, smooth_short, smooth_with_lag
from ltvkf.smoothing._passes import Forward


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class SmoothResult(FilterResult):
    """The fields of `FilterResult`, and each state given the whole record.

    Attributes
    ----------
    smoothed : Estimates
        x[k] given all of y.
    cross_cov : (T − 1, n, n)
        cov(x[k], x[k+1]) given all of y.
    """

    smoothed: Estimates
    cross_cov: Array
    #: Copies of y, u and the prior, from which the disturbances are found on demand.
    _data: dict[str, Any] | None = field(default=None, repr=False)

    @functools.cached_property
    def disturbances(self) -> Disturbances | None:
        """The noises w and v given all of y, with their covariances, found on first use.

        It is None only in a result that a release without them has pickled.
        """
        if (data := self._data) is None:
            return None
        origin = origin_of(self)
        y = np.where(self.observed, data["y"], np.nan)
        record = Record(origin.model, y, data["u"], origin.batched, no_gate(y.shape[-1]))
        prior, index = Prior(data["mean"], data["cov"], data["diffuse"]), labels_of(self.smoothed)
        return smooth_disturbances(Arguments(record, prior, "auto", origin.engine, index).job())


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FixedLagResult(FilterResult):
    """The fields of `FilterResult`, and each state given a fixed number of later steps.

    Attributes
    ----------
    smoothed : Estimates
        x[k] given y up to min(k + lag, T − 1).
    lag : int
    """

    smoothed: Estimates
    lag: int


def smooth(
    model: Model,
    y: ArrayLike,
    x0: ArrayLike,
    P0: ArrayLike,
    *,
    u: ArrayLike | None = None,
    form: Form = "auto",
    engine: EngineName = "auto",
    gate: float | None = None,
    executor: Executor | None = None,
) -> SmoothResult:
    """Estimate each state from the whole record.

    The arguments and failures are those of `kalman_filter`. Neither A nor a predicted covariance
    is inverted, so either may be singular.

    Examples
    --------
    >>> result = smooth(Model(A=1, C=1, Q=1, R=1), [2, None, 4], x0=0, P0=1)
    >>> 7 * result.smoothed.mean.ravel()
    array([10., 16., 22.])
    """
    arguments = read_arguments(model, y, x0, P0, u, form, engine, gate)
    result = compute(_smooth, arguments.job(), executor)
    data = {"y": arguments.record.y, "u": arguments.record.u, **vars(arguments.prior)}
    vars(result)["_data"] = {name: M if M is None else np.array(M) for name, M in data.items()}
    return result


def _smooth(job: Job) -> SmoothResult:
    if (short := smooth_short(job)) is not None:
        forward, (mean, cov, cross) = short
    else:
        forward = Forward.of(job)
        mean, cov, cross = smooth_interval(forward)
    cross = cross if forward.job.record.batched else cross[0]
    return SmoothResult(**_fields(forward, mean, cov), cross_cov=cross)


def fixed_lag_smooth(
    model: Model,
    y: ArrayLike,
    x0: ArrayLike,
    P0: ArrayLike,
    *,
    lag: int,
    u: ArrayLike | None = None,
    form: Form = "auto",
    engine: EngineName = "auto",
    gate: float | None = None,
    executor: Executor | None = None,
) -> FixedLagResult:
    """Estimate each state from the measurements up to `lag` steps after it.

    The estimates are the optimal ones, and are computed stably, at a cost per step that does not
    grow with the lag. The other arguments and the failures are those of `kalman_filter`.

    Examples
    --------
    >>> result = fixed_lag_smooth(Model(A=0.5, C=1, Q=1, R=1), [1, 2, 3, 4], x0=0, P0=1, lag=1)
    >>> round(17 * result.smoothed.mean[0].item(), 9)
    12.0
    """
    work = functools.partial(_smooth_with_lag, read_count("lag", lag, minimum=0))
    return compute(work, read_arguments(model, y, x0, P0, u, form, engine, gate).job(), executor)


def _smooth_with_lag(lag: int, job: Job) -> FixedLagResult:
    forward = Forward.of(job)
    mean, cov = smooth_with_lag(forward, lag)
    return FixedLagResult(**_fields(forward, mean, cov), lag=lag)


def _fields(forward: Forward, mean: Array, cov: Array) -> dict[str, Any]:
    job = forward.job
    if not job.record.batched:
        mean, cov = mean[0], cov[0]
    fields = result_fields(forward.history, forward.run, forward.origin, job.index, job.record)
    smoothed = named(Estimates(mean, cov), job.record.model.state_names)
    return fields | {"smoothed": labelled(smoothed, job.index)}


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FixedPointResult(FilterResult):
    """The fields of `FilterResult`, and one state given more and more of the record.

    Attributes
    ----------
    smoothed : Estimates
        Row j of its T − step rows is x[step] given y up to step + j.
    step : int
    """

    smoothed: Estimates
    step: int

    def to_frame(self, names: Sequence[str] | None = None) -> Any:
        """As `FilterResult.to_frame`. A smoothed row stands beside the last y that it uses."""
        mean, cov = (np.full_like(a, np.nan) for a in (self.filtered.mean, self.filtered.cov))
        mean[..., self.step :, :], cov[..., self.step :, :, :] = (
            self.smoothed.mean,
            self.smoothed.cov,
        )
        smoothed = named(Estimates(mean, cov), origin_of(self).model.state_names)
        return FilterResult.to_frame(replace(self, smoothed=smoothed), names)


def fixed_point_smooth(
    model: Model,
    y: ArrayLike,
    x0: ArrayLike,
    P0: ArrayLike,
    *,
    step: int,
    u: ArrayLike | None = None,
    form: Form = "auto",
    engine: EngineName = "auto",
    gate: float | None = None,
) -> FixedPointResult:
    """Estimate x[step] from the measurements up to `step`, up to `step` + 1, and so on.

    The first estimate is the filter's and the last is that of `smooth`. The other arguments and
    the failures are those of `kalman_filter`.

    Examples
    --------
    >>> result = fixed_point_smooth(Model(A=1, C=1, Q=1, R=1), [2, None, 4], x0=0, P0=1, step=0)
    >>> 7 * result.smoothed.mean.ravel()
    array([ 7.,  7., 10.])
    """
    step = read_count("step", step, minimum=0)
    job = read_arguments(model, y, x0, P0, u, form, engine, gate).job()
    if step >= (length := job.record.length):
        raise InputError(f"step is {step}, but y has {length} rows, so the last is {length - 1}.")
    forward = Forward.of(job)
    mean, cov = smooth_point(forward, step)
    if not job.record.batched:
        mean, cov = mean[0], cov[0]
    index = range(step, length) if job.index is None else job.index[step:]
    fields = result_fields(forward.history, forward.run, forward.origin, job.index, job.record)
    smoothed = labelled(named(Estimates(mean, cov), model.state_names), index)
    return FixedPointResult(**fields, smoothed=smoothed, step=step)
