"""Many series on a `concurrent.futures.Executor`, which does all the scheduling."""

import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Executor
from typing import Any, TypeVar

import numpy as np

from ltvkf._core.kalman.beliefs import joined_series, some_series
from ltvkf._core.run.forecast import Origin
from ltvkf._core.run.job import Job
from ltvkf._core.system.threads import split
from ltvkf._core.system.warn import Notice, collected_warnings, warn
from ltvkf.errors import ExecutorError, InputError, LtvkfError

Result = TypeVar("Result")

_MOST_PARTS = 32


def compute(work: Callable[[Job], Result], job: Job, executor: Executor | None) -> Result:
    """`work(job)`, with the series shared out if there is an executor. `work` must pickle."""
    if executor is None:
        return work(job)
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, but is {executor!r:.60}."
        )
    parts = split(0, job.record.series, _MOST_PARTS)
    futures, results = [], []
    try:
        for start, stop in parts:
            futures.append(executor.submit(_work_on, work, _series_of(job, start, stop)))
        for future in futures:
            results.append(future.result())
    except (Exception, CancelledError) as error:
        for future in futures:
            future.cancel()
        start, stop = parts[len(results)]
        where = f"series {start}" if stop == start + 1 else f"series {start} to {stop - 1}"
        if isinstance(error, LtvkfError):
            counted = "" if stop == start + 1 else ", counted from 0 below"
            raise type(error)(f"In {where}{counted}: {error}") from error
        raise ExecutorError(f"The executor gave no result for {where}: {error!r}") from error
    for message, category in [notice for _, notices in results for notice in notices][:1]:
        warn(message, category)
    merged: Result = _merge([result for result, _ in results], "", job)
    return merged


def _work_on(work: Callable[[Job], Result], job: Job) -> tuple[Result, list[Notice]]:
    with collected_warnings() as notices:
        return work(job), notices


def _series_of(job: Job, start: int, stop: int) -> Job:
    def some(array: Any) -> Any:
        return array if array is None or len(array) == 1 else array[start:stop]

    record, model = job.record, job.record.model
    terms = model._terms.values()
    if own := {term.name: term.as_given(some(term.given)) for term in terms if term.series}:
        model = model.replace(**own)
    record = dataclasses.replace(record, model=model, y=some(record.y), u=some(record.u))
    return dataclasses.replace(job, record=record, belief=some_series(job.belief, start, stop))


def _merge(parts: Sequence[Any], name: str, job: Job) -> Any:
    """The value, called `name` in a result, that the parts' values make together."""
    first = parts[0]
    if len(parts) == 1:
        return first
    if isinstance(first, Origin):
        return _merge_origins(parts, job)
    if isinstance(first, np.ndarray):
        return np.concatenate(parts)
    if dataclasses.is_dataclass(first):
        names = [field.name for field in dataclasses.fields(first)]
        fields = {each: _merge([getattr(p, each) for p in parts], each, job) for each in names}
        kind: Any = type(first)
        return kind(**fields)
    if name == "sqrt_steps":
        return max(parts)
    # The square-root form and the compiled engine count as used if any part used them.
    if name == "form" and "sqrt" in parts:
        return "sqrt"
    if name == "engine" and "numba" in parts:
        return "numba"
    return first


def _merge_origins(parts: Sequence[Origin], job: Job) -> Origin:
    u = job.record.u
    return dataclasses.replace(
        parts[0],
        model=job.record.model,
        belief=joined_series([part.belief for part in parts]),
        y=np.concatenate([part.y for part in parts]),
        u=None if u is None else np.array(u[:, parts[0].step :], dtype=np.float64),
    )
