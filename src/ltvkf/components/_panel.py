"""Many series, each fitted by itself."""

import concurrent.futures
import contextlib
import datetime
import inspect
import math
import queue
import re
import sys
import time
from collections.abc import Callable, Generator, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ltvkf._core.inputs.arrays import as_real
from ltvkf._core.linalg.stacks import Array, Mask
from ltvkf._core.report import Judged, Printed, Report
from ltvkf._core.system.extras import require
from ltvkf._core.system.warn import collected_warnings
from ltvkf.components._specification import Specification
from ltvkf.errors import InputError
from ltvkf.identification import FitResult

#: A series' fit, or None, and what there is to say about it.
Outcome: TypeAlias = tuple[FitResult | None, tuple[str, ...]]

_ROWS_SHOWN = 20
_SECONDS_BETWEEN_LINES = 1.0


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class PanelResult(Judged, Printed):
    """One fit for each series. Print it for a table, and index it by a key for that series' fit.

    Attributes
    ----------
    keys : tuple
        The label of each of the N series.
    results : tuple of FitResult or None
        None where fitting raised an error.
    remarks : tuple of tuple of str
        For each series its error, or the `reasons` of its fit and any warnings.
    """

    keys: tuple[Hashable, ...]
    results: tuple[FitResult | None, ...]
    remarks: tuple[tuple[str, ...], ...]

    @property
    def verdicts(self) -> Mask:
        """Whether each series has a confirmed optimum."""
        return np.array([bool(result) for result in self.results])

    @property
    def holds(self) -> bool:
        """Whether all have. It is also the result's truth value."""
        return all(self.results)

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why, for each series that has none."""
        rows = zip(self.keys, self.results, self.remarks, strict=True)
        return tuple(f"Series {key!r}: {' '.join(said)}" for key, ok, said in rows if not ok)

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the k parameters."""
        fitted = (result for result in self.results if result is not None)
        return tuple(dict.fromkeys(name for result in fitted for name in result.names))

    @property
    def params(self) -> Array:
        """The estimates, with shape (N, k); NaN for a series without them."""
        return self._table("params")

    @property
    def stderr(self) -> Array:
        """Their standard errors."""
        return self._table("stderr")

    @property
    def loglik(self) -> Array:
        """The log-likelihood of each series."""
        return self._column("loglik")

    def _column(self, field: str) -> Array:
        return np.array([getattr(result, field, np.nan) for result in self.results])

    def _table(self, field: str) -> Array:
        names = self.names
        table = np.full((len(self.keys), len(names)), np.nan)
        for row, result in zip(table, self.results, strict=True):
            if result is not None:
                row[[names.index(name) for name in result.names]] = getattr(result, field)
        return table

    def __len__(self) -> int:
        return len(self.keys)

    def __iter__(self) -> Iterator[FitResult | None]:
        return iter(self.results)

    def __getitem__(self, key: Hashable) -> Any:
        if key not in self.keys:
            raise KeyError(key)
        if (result := self.results[place := self.keys.index(key)]) is None:
            raise InputError(f"Series {key!r} has no fit. {' '.join(self.remarks[place])}")
        return result

    def to_frame(self) -> Any:
        """A DataFrame with a row for each series: verdict, criteria, estimates and remarks.

        A regressor's coefficient is that at the series' last step.
        """
        pandas = require("pandas", needed_for="to_frame")
        columns: dict[str, Any] = {"holds": self.verdicts}
        columns |= {field: self._column(field) for field in ("loglik", "aic", "bic")}
        columns |= dict(zip(self.names, self.params.T, strict=True))
        columns |= {
            f"{name}.stderr": each for name, each in zip(self.names, self.stderr.T, strict=True)
        }
        found = [getattr(result, "coefficients", {}) for result in self.results]
        for name in dict.fromkeys(name for each in found for name in each):
            mean, std = np.transpose([each.get(name, (np.nan, np.nan)) for each in found])
            columns |= {f"{name}.coefficient": mean, f"{name}.coefficient.stderr": std}
        columns["reasons"] = [" ".join(said) for said in self.remarks]
        return pandas.DataFrame(columns, index=pandas.Index(list(self.keys)))

    def __repr__(self) -> str:
        return f"PanelResult(series={len(self)}, holds={self.holds})"

    def _report(self) -> Report:
        table = [("series", "holds", "loglik", *self.names)]
        rows = zip(self.keys[:_ROWS_SHOWN], self.verdicts, self.loglik, self.params, strict=False)
        for key, holds, loglik, params in rows:
            numbers = (f"{loglik:.8g}", *(f"{value:.5g}" for value in params))
            table.append((str(key), "yes" if holds else "no", *numbers))
        more = [f"to_frame() has all {len(self)} series."] * (len(self) > _ROWS_SHOWN)
        if remarked := sum(map(all, zip(self.results, self.remarks, strict=True))):
            more.append(f"{remarked} of the fits that hold have remarks, which to_frame() shows.")
        headline = f"{self.verdicts.sum()} of {len(self)} fits hold"
        return Report(headline, table, notes=[*self.reasons[:_ROWS_SHOWN], *more])


class PanelMember(NamedTuple):
    """One series, and the keyword arguments that are its own."""

    key: Hashable
    y: Any
    own: dict[str, Any]


def fit_each(
    specification: Specification | Callable[..., FitResult],
    y: Any,
    X: Any = None,
    *,
    by: str | Sequence[str] | None = None,
    value: str | None = None,
    times: Any = None,
    executor: concurrent.futures.Executor | None = None,
    progress: bool | Callable[[int, int], None] = False,
    **options: Any,
) -> PanelResult:
    """Fit each series of a panel by itself, so that each has its own parameters.

    An error in one series is recorded in its row, and the others go on.

    Parameters
    ----------
    specification : Specification or function
        A function is called as `function(y, X=…, times=…, **options)` for each series, without
        the arguments that were not given, and returns what `ltvkf.fit` does.
    y : (N, T), a list or a mapping of series, or a pandas or polars frame
        A frame has a column for each series, unless `by` is given. Lengths may differ.
    X : (N, T), (N, T, k), a list, a mapping or a frame like y, optional
        Each series' own regressors, for a `regression()` that has none. One of shape (T,) is
        shared by all. If y is a frame, X may name its columns, and with `by` it must.
    by, value : str, optional
        For a long frame: the column, or columns, that tell the series apart, and that of y.
    times : (T,) or str, optional
        The times that all series share; for a frame, the name of their column. The rows of a
        long frame are sorted by it.
    executor : concurrent.futures.Executor, optional
        Fits the series. For one with processes, a function must pickle.
    progress : bool or function
        True writes a line a second to stderr. A function gets (series done, series in all).
    **options
        For `Specification.fit`.

    Raises
    ------
    InputError
        If the panel as a whole cannot be read.

    Examples
    --------
    >>> from ltvkf.components import level, noise
    >>> panel = fit_each(level(drifting=False) + noise(), {"a": [1, 2, 3], "b": [None, None]})
    >>> panel.verdicts, panel.params.round(3).ravel()
    (array([ True, False]), array([ 1., nan]))
    """
    function: Any = specification.fit if isinstance(specification, Specification) else specification
    if not callable(function):
        raise InputError(
            "specification must be a sum of components, or a function that fits one series, but "
            f"is a {type(specification).__name__}."
        )
    if isinstance(specification, Specification):
        try:
            inspect.signature(function).bind(None, **options)
        except TypeError as error:
            raise InputError(f"The options do not suit Specification.fit: {error}.") from None
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, but is {executor!r:.60}."
        )
    if hasattr(type(y), "collect"):
        raise InputError("y is a lazy frame. Give y.collect().")
    show = _read_progress(progress)
    members = _long_members(y, X, by, value, times) if by or value else _members(y, X, times)
    if not members:
        raise InputError("y holds no series.")
    outcomes: dict[int, Outcome] = {}
    with contextlib.closing(_outcomes(function, members, options, executor)) as finished:
        for place, outcome in finished:
            outcomes[place] = outcome
            show(len(outcomes), len(members))
    results, remarks = zip(*(outcomes[place] for place in range(len(members))), strict=True)
    return PanelResult(keys=tuple(m.key for m in members), results=results, remarks=remarks)


def _failure(error: BaseException, start: str = "") -> Outcome:
    return None, (f"{start}{type(error).__name__}: {error}",)


def _fit_one(function: Callable[..., Any], y: Any, options: dict[str, Any]) -> Outcome:
    try:
        with collected_warnings() as notices:
            result = function(y, **options)
        if not isinstance(result, FitResult):
            raise InputError(f"The function returned a {type(result).__name__}, and no FitResult.")
    except Exception as error:
        return _failure(error)
    return result, (*result.reasons, *dict.fromkeys(message for message, _ in notices))


def _outcomes(
    function: Callable[..., Any],
    members: list[PanelMember],
    options: dict[str, Any],
    executor: concurrent.futures.Executor | None,
) -> Generator[tuple[int, Outcome], None, None]:
    """Each series' place and outcome, as they finish."""
    if executor is None:
        for place, member in enumerate(members):
            yield place, _fit_one(function, member.y, member.own | options)
        return
    # Not `as_completed`, which takes only the standard library's own futures.
    finished: queue.SimpleQueue[int] = queue.SimpleQueue()
    futures, lost = {}, "The executor gave no result. "
    try:
        for place, member in enumerate(members):
            try:
                futures[place] = executor.submit(_fit_one, function, member.y, member.own | options)
            except Exception as error:
                yield place, _failure(error, lost)
            else:
                futures[place].add_done_callback(lambda _, at=place: finished.put(at))  # type: ignore[misc]
        while futures:
            future = futures.pop(place := finished.get())
            try:
                outcome = future.result()
            except Exception as error:
                outcome = _failure(error, lost)
            yield place, outcome
    finally:
        for future in futures.values():
            future.cancel()


def _read_progress(progress: object) -> Callable[[int, int], None]:
    if callable(progress):
        return progress
    if not isinstance(progress, bool):
        raise InputError(f"progress must be True, False or a function, but is {progress!r:.60}.")
    last = -math.inf

    def show(done: int, count: int) -> None:
        nonlocal last
        if progress and (done == count or time.monotonic() - last >= _SECONDS_BETWEEN_LINES):
            last = time.monotonic()
            print(f"{done} of {count} series", file=sys.stderr)

    return show


def _column(frame: Any, name: Any) -> Any:
    if name not in list(frame.columns):
        raise InputError(
            f"The frame has no column {name!r:.60}, only {list(frame.columns)!r:.200}."
        )
    return frame[name]


def _series_in(name: str, panel: Any, skipped: Sequence[Any]) -> list[tuple[Hashable, Any]]:
    """The key and the values of each series."""
    if hasattr(panel, "columns"):
        if len(set(keys := [key for key in panel.columns if key not in skipped])) < len(keys):
            raise InputError(f"{name} has two columns of one name.")
        return [(key, panel[key]) for key in keys]
    if isinstance(panel, Mapping):
        return list(panel.items())
    if not isinstance(panel, list | tuple):
        panel = as_real(name, panel)
    if getattr(panel, "ndim", 2) not in (2, 3) or any(np.isscalar(each) for each in panel):
        raise InputError(
            f"{name} must hold many series, as an array of shape (N, T) or a list does."
        )
    return list(enumerate(panel))


def _members(y: Any, X: Any, times: Any) -> list[PanelMember]:
    column = times if isinstance(times, str) and hasattr(y, "columns") else None
    times = times if column is None else _column(y, column)
    shared = {} if times is None else {"times": times}
    skipped = [] if column is None else [column]
    listed = list(X) if isinstance(X, list | tuple) else [X]
    if hasattr(y, "columns") and times is None:
        _refuse_unused_dates(y, [])
    if hasattr(y, "columns") and listed and all(isinstance(name, str) for name in listed):
        shared["X"], X = {name: _column(y, name) for name in listed}, None
        skipped += listed
    elif X is not None and _is_one_series(X):
        shared["X"], X = X, None
    members = [PanelMember(key, each, dict(shared)) for key, each in _series_in("y", y, skipped)]
    if X is None:
        return members
    regressors = _series_in("X", X, skipped)
    if all(isinstance(each, Mapping) or hasattr(each, "columns") for each in (X, y)):
        named = dict(regressors)
        if absent := [member.key for member in members if member.key not in named]:
            raise InputError(
                f"X has nothing for series {absent[0]!r}. Regressors that all series share go "
                "into regression(X)."
            )
        regressors = [(member.key, named[member.key]) for member in members]
    if len(regressors) != len(members):
        raise InputError(
            f"X holds {len(regressors)} series, but y holds {len(members)}. Regressors that all "
            "series share go into regression(X)."
        )
    for member, (_, own) in zip(members, regressors, strict=True):
        # A column of a wide frame is named after its series, and not after the regressor.
        if hasattr(X, "columns"):
            member.own["X"] = own.rename(None) if hasattr(own, "iloc") else own.to_numpy()
        else:
            member.own["X"] = own
    return members


def _is_one_series(X: Any) -> bool:
    if isinstance(X, list | tuple):
        return bool(X) and all(np.isscalar(each) for each in X)
    return len(getattr(X, "shape", ())) == 1


def _long_members(frame: Any, X: Any, by: Any, value: Any, times: Any) -> list[PanelMember]:
    if not hasattr(frame, "columns") or by is None or value is None:
        raise InputError("by and value go together, and name columns of a pandas or polars frame.")
    several, in_pandas = isinstance(by, list | tuple), hasattr(frame, "iloc")
    regressors = [] if X is None else list(X) if isinstance(X, list | tuple) else [X]
    if not all(isinstance(name, str | int) for name in [*regressors, times or ""]):
        raise InputError("With by, X and times must be the names of columns.")
    keys = list(by) if several else [by]
    if in_pandas:  # A level of the index serves as a column.
        absent = [name for name in (*keys, times) if name not in (None, *frame.columns)]
        if levels := [name for name in absent if name in frame.index.names]:
            frame = frame.reset_index(levels)
    for name in (value, *regressors, *([] if times is None else [times])):
        _column(frame, name)
    labels = [_column(frame, name).to_list() for name in keys]
    if times is None:
        _refuse_unused_dates(frame, keys)
    # NaN differs from itself, and would make a series of every row that has it.
    labels = [[None if _is_missing(label) else label for label in each] for each in labels]
    rows: dict[Hashable, list[int]] = {}
    for row, own_labels in enumerate(zip(*labels, strict=True)):
        rows.setdefault(own_labels if several else own_labels[0], []).append(row)
    members = []
    for key, chosen in rows.items():
        part = frame.iloc[chosen] if in_pandas else frame[chosen]
        own = {}
        if times is not None:
            part = (
                part.sort_values(times, kind="stable")
                if in_pandas
                else part.sort(times, maintain_order=True)
            )
            own["times"] = part[times]
        if in_pandas and part.index.dtype.kind in "iu":
            part = part.reset_index(drop=True)  # Those number the frame's rows, and are no times.
        if regressors:
            own["X"] = part[regressors]
        members.append(PanelMember(key, part[value], own))
    return members


def _is_missing(label: object) -> bool:
    return isinstance(label, float) and math.isnan(label)


def _refuse_unused_dates(frame: Any, keys: Sequence[Any]) -> None:
    for name in frame.columns:
        if name not in keys and _holds_dates(frame[name]):
            raise InputError(
                f"The frame has dates in {name!r}. Give times={name!r}, so that absent rows are "
                "seen, or leave that column out."
            )


def _holds_dates(column: Any) -> bool:
    if hasattr(column, "columns"):  # Two columns of one name, which are refused where they matter.
        return False
    first = next(iter(column), None)
    return (
        str(column.dtype).lower().startswith(("date", "period", "timestamp"))
        or isinstance(first, datetime.date)
        or (isinstance(first, str) and re.match(r"\d{4}-\d\d", first) is not None)
    )
