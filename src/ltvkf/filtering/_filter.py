"""The Kalman filter and the log-likelihood of a whole record."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import Any

from numpy.typing import ArrayLike

from ltvkf._core.model.model import Model
from ltvkf._core.run.driver import Form
from ltvkf._core.run.engines import EngineName
from ltvkf._core.run.executor import compute
from ltvkf._core.run.job import Job, loglik_of_one, read_arguments
from ltvkf._core.run.results import FilterResult, result_fields


def kalman_filter(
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
) -> FilterResult:
    """Estimate each state from the measurements up to its step.

    Parameters
    ----------
    model : Model
    y : (T, m), or (N, T, m) for many series
        The measurements; (T,) will do if m = 1. NaN, None, masked entries and pandas' NA are
        missing numbers.
    x0, P0 : (n,) and (n, n), or (N, n) and (N, n, n)
        The mean and covariance of x[0], before y[0] is seen. `inf` on the diagonal of `P0` makes
        that state exactly diffuse. "stationary", for either, takes it from the model's stationary
        distribution. A list such as `[np.inf, "stationary", 2.0]` has an entry for each state.
    u : (T, p) or (N, T, p), optional
        The input, if the model has B or D.
    form : {"auto", "covariance", "sqrt"}
        "auto" uses the fast covariance form, and the square-root form for the steps at which
        that would lose digits.
    engine : {"auto", "numpy", "numba"}
        "auto" uses numba, if it is installed, for jobs that are large enough to gain from it.
    gate : float, optional
        A probability, such as 0.999. A measurement whose normalised innovation squared is past
        that quantile of its chi-squared distribution is treated as missing.
    executor : concurrent.futures.Executor, optional
        Share many series out among its workers.

    Raises
    ------
    InputError
        If an argument does not fit the model.
    ContradictionError
        If exact measurements cannot all be true.
    NumericalError
        If a mean or a covariance overflows.
    LimitError
        If the results cannot fit in memory.

    Warns
    -----
    AccuracyWarning
        If a forced covariance form loses its accuracy, or the problem is beyond float64.

    Examples
    --------
    >>> result = kalman_filter(Model(A=1, C=1, Q=1, R=1), [1, 2, 3], x0=0, P0=1)
    >>> result.filtered.mean.ravel().round(4)
    array([0.5   , 1.4   , 2.3846])
    """
    return compute(_filter, read_arguments(model, y, x0, P0, u, form, engine, gate).job(), executor)


def _filter(job: Job) -> FilterResult:
    return FilterResult(**result_fields(*job.filter(), job.index, job.record))


def loglik(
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
) -> Any:
    """The log-density of the observed numbers: a float, or an array with one for each series.

    The arguments and failures are those of `kalman_filter`. No history is kept, so the memory
    needed does not grow with T.

    With q diffuse states of prior variance κ, it is the limit of log L + (q/2) log κ. An exact
    measurement of something that is already known exactly adds nothing.

    Examples
    --------
    >>> round(loglik(Model(A=1, C=1, Q=1, R=1), [2.0], x0=0, P0=1), 6)
    -2.265512
    """
    arguments = read_arguments(model, y, x0, P0, u, form, engine, gate, keep_mask=True)
    if not (arguments.record.batched or executor is not None or gate is not None):
        return loglik_of_one(arguments)
    total = compute(Job.loglik, arguments.job(), executor)
    return total if arguments.record.batched else float(total[0])
