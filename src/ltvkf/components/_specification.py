"""The components, and their sum."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_array, read_count, read_flag, read_number
from ltvkf._core.inputs.names import read_names
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.model.model import Model
from ltvkf._core.run.engines import EngineName, read_engine
from ltvkf._core.run.estimates import index_of
from ltvkf.components._assembly import Assembly, bind, labels_rows, with_regressors
from ltvkf.components._estimate import estimate
from ltvkf.components._parts import (
    KINDS,
    Arima,
    Component,
    Cycle,
    Level,
    Regression,
    Seasonal,
    Trend,
    WhiteNoise,
)
from ltvkf.components._result import ComponentsResult
from ltvkf.components._timeline import is_duration, read_seconds, read_timeline
from ltvkf.errors import InputError
from ltvkf.identification import FitResult


@dataclass(frozen=True, eq=False, repr=False)
class Specification:
    """A model of one series as a sum of components, whose parameters are still unknown.

    Each function of `ltvkf.components` returns one, and `+` joins them.

    Attributes
    ----------
    parts : tuple of dict
        The kind and the settings of each component, as plain values that can be stored.

    Examples
    --------
    >>> spec = trend() + seasonal(12) + noise()
    >>> spec
    trend + seasonal + noise
    >>> spec.names
    ('level.variance', 'slope.variance', 'seasonal.variance', 'noise.variance')
    """

    parts: tuple[dict[str, Any], ...]

    @property
    def _parts(self) -> tuple[Component, ...]:
        settings = [dict(part) for part in self.parts]
        return tuple(KINDS[each.pop("kind")](**each) for each in settings)

    def __add__(self, other: Specification) -> Specification:
        if not isinstance(other, Specification):
            return NotImplemented
        parts = [*self._parts, *other._parts]
        kinds = [part.kind for part in parts]
        if "trend" in kinds and "level" in kinds:
            # A trend has a level, and no data could tell a second one from it.
            own = parts.pop(kinds.index("level"))
            if isinstance(own, Level) and own.drifting:
                parts = [
                    replace(p, drifting_level=True) if isinstance(p, Trend) else p for p in parts
                ]
        for kind in ("level", "trend", "noise"):
            if kinds.count(kind) > 1:
                raise InputError(f"{kind}() is there twice, and no data could tell the two apart.")
        taken: list[str] = []
        for part in parts:
            if part.name in taken and part.name.rstrip("0123456789") != part.kind:
                raise InputError(f"Two components are called {part.name!r}.")
            numbered = (f"{part.kind}{i}" for i in range(2, len(parts) + 2))
            taken.append(next(name for name in (part.name, *numbered) if name not in taken))
        return _sum_of(*(replace(p, name=name) for p, name in zip(parts, taken, strict=True)))

    def __radd__(self, other: int) -> Specification:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # For `sum`.

    def __repr__(self) -> str:
        return " + ".join(part.name for part in self._parts)

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the parameters, in order. Every regression must have its regressors."""
        return tuple(each.name for part in bind(self._parts, None) for each in part.parameters())

    def model(self, params: Any, *, X: Any = None, times: Any = None, step: Any = None) -> Model:
        """The plain `Model` at these parameters, given in the order of `names` or by name.

        The other arguments are those of `fit`. Its prior is x0 = 0 and P0 = `prior(params)`.
        """
        assembly = self._without_data(X, times, step)
        return assembly.model(assembly.searched("params", params, complete=True))

    def prior(self, params: Any, *, X: Any = None, times: Any = None, step: Any = None) -> Any:
        """The P0 that goes with `model`: diffuse for some states, and stationary for the others."""
        assembly = self._without_data(X, times, step)
        return assembly.prior(assembly.searched("params", params, complete=True))

    def _without_data(self, X: Any, times: Any, step: Any) -> Assembly:
        parts = bind(self._parts, X)
        rows = next((len(part.X) for part in parts if isinstance(part, Regression)), 1)
        return Assembly(
            parts, read_timeline(rows if times is None else len(times), None, times, step)
        )

    def fit(
        self,
        y: ArrayLike,
        X: Any = None,
        *,
        times: Any = None,
        step: Any = None,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | ArrayLike | None = None,
        searches: int | None = None,
        tolerance: float = 1e-6,
        max_iterations: int = 1000,
        progress: bool | Callable[[int, float], None] = False,
        engine: EngineName = "auto",
    ) -> ComponentsResult:
        """Estimate the parameters by exact maximum likelihood.

        Parameters
        ----------
        y : (T,)
            NaN is missing. A pandas index of dates, periods or rising numbers gives the times.
        X : (T, k), optional
            The regressors of a `regression()` that was given none.
        times : (T,), optional
            Sorted dates, durations or numbers, in place of the index. They may be irregular.
        step : duration or float, optional
            The unit of time for periods and variances, such as "1D". By default it is the spacing
            of the dates or of the index, a day for irregular dates, and 1 for other numbers.
        fixed : mapping from name to value, optional
            Parameters that are known.
        start : mapping from name to value, or (k,), optional
            Where the search starts. The others are taken from the data.
        searches : int, optional
            From how many of the likeliest starts to search. By default from one to four.
        tolerance, max_iterations, progress, engine
            As for `ltvkf.fit`, for each search.

        Raises
        ------
        InputError
            If an argument is wrong, or a component cannot be had on these times.

        Examples
        --------
        >>> result = (level(drifting=False) + noise()).fit([1, 2, 3, 6])
        >>> result.params.round(3), result.forecast(2).mean.round(3)
        (array([4.667]), array([3., 3.]))
        """
        values = np.array(read_array("y", y, missing=True))
        if values.ndim not in (1, 2) or values.size != len(values) or not values.size:
            raise InputError(
                f"y has shape {values.shape}, but it must be (T,). For many series, use fit_each."
            )
        values = values.ravel()
        parts = tuple(_aligned(part, index_of(y)) for part in bind(self._parts, X))
        timeline = read_timeline(len(values), index_of(y), times, step)
        name = getattr(y, "name", None)
        assembly = Assembly(parts, timeline, name if isinstance(name, str) and name else None)
        _check_regressors(parts, values)
        values = timeline.spread(values, np.nan)
        found = estimate(
            assembly,
            values,
            assembly.searched("start", start),
            assembly.searched("fixed", fixed),
            None if searches is None else read_count("searches", searches),
            tolerance=tolerance,
            max_iterations=max_iterations,
            progress=progress,
            engine=read_engine(engine),
        )
        kept = (replace(p, index=None) if isinstance(p, Regression) else p for p in assembly.parts)
        return ComponentsResult(
            **vars(found) | _as_shown(assembly, found),
            specification=_sum_of(*kept),
            y=values,
            _times=timeline.as_data(),
        )


def _sum_of(*parts: Component) -> Specification:
    return Specification(tuple({"kind": part.kind, **vars(part)} for part in parts))


def _aligned(part: Component, index: Any) -> Component:
    """A regression with the rows that have y's labels, if both have labels."""
    if not (isinstance(part, Regression) and labels_rows(index) and labels_rows(part.index)):
        return part
    if index.equals(part.index):
        return part
    comparable = part.index.is_unique and part.index.nlevels == index.nlevels
    if comparable and (rows := part.index.get_indexer(index)).min() >= 0:
        return replace(part, X=part.X[rows], index=index)
    why = f"X has no row for {index[rows.argmin()]}" if comparable else "they cannot be matched"
    raise InputError(
        f"X and y have different indexes, and {why}. Align them, or give X as an array."
    )


def _check_regressors(parts: Sequence[Component], y: Array) -> None:
    for part in parts:
        if not isinstance(part, Regression):
            continue
        if (gaps := np.argwhere(np.isnan(part.X) & ~np.isnan(y)[:, None])).size:
            row, column = gaps[0]
            raise InputError(
                f"The regressor {part.columns[column]!r} is missing in row {row}, where y is not. "
                "Fill it in, or make y missing there too."
            )


def _as_shown(assembly: Assembly, found: FitResult) -> dict[str, Any]:
    """The fields that change when partial autocorrelations become coefficients."""
    params, slopes = assembly.shown(found.params)
    depends = slopes != 0
    unknown, undetermined, held = (
        depends @ mask
        for mask in (np.isnan(found.cov.diagonal()), np.isinf(found.stderr), found.at_bound)
    )
    cov = np.where(unknown | unknown[:, None], np.nan, slopes @ np.nan_to_num(found.cov) @ slopes.T)
    stderr = np.where(undetermined, np.inf, np.sqrt(np.abs(cov.diagonal())))
    model = assembly.model(found.params)
    return {"params": params, "cov": cov, "stderr": stderr, "at_bound": held, "model": model}


def _read_name(name: object) -> str:
    if not isinstance(name, str) or not name:
        raise InputError(f"name must be some text, but is {name!r:.60}.")
    return name


def _read_period(period: object) -> tuple[float, bool]:
    """In steps or in seconds, and whether it is the latter."""
    if is_duration(period):
        return read_seconds("period", period), True
    return read_number("period", period, 0.0), False


def level(*, drifting: bool = True, name: str = "level") -> Specification:
    """A random walk from an unknown start; or, if it is not `drifting`, an unknown constant."""
    return _sum_of(Level(_read_name(name), read_flag("drifting", drifting)))


def trend(
    *, drifting_level: bool = True, drifting_slope: bool = True, name: str = "trend"
) -> Specification:
    """A level that grows by a slope, where both are random walks from unknown starts.

    Without `drifting_level` it is a smooth trend, and without either it is a straight line. It
    holds a level already, so adding `level()` adds no state.
    """
    flags = read_flag("drifting_level", drifting_level), read_flag("drifting_slope", drifting_slope)
    return _sum_of(Trend(_read_name(name), *flags))


def seasonal(
    period: Any, harmonics: int | None = None, *, drifting: bool = True, name: str = "seasonal"
) -> Specification:
    """A pattern that repeats with a known period, from an unknown start.

    Parameters
    ----------
    period : float or duration
        In steps, or such as "365.25D" or a timedelta.
    harmonics : int, optional
        The number of sine waves, which share one variance. They take any period, and irregular
        times. Without it each season has its own effect, and those of a period sum to noise.
    drifting : bool
        Whether the pattern may change.
    name : str
    """
    count = 0 if harmonics is None else read_count("harmonics", harmonics)
    flag = read_flag("drifting", drifting)
    return _sum_of(Seasonal(_read_name(name), *_read_period(period), count, flag))


def cycle(period: Any = None, *, name: str = "cycle") -> Specification:
    """A damped stochastic oscillation, which starts from its stationary distribution.

    Its parameters are its own variance, its period, and the factor `damping` by which a swing
    shrinks in a step. The noise that drives it has the variance times 1 − damping².

    Parameters
    ----------
    period : float, duration or (shortest, longest), optional
        One value fixes it. By default it lies between two steps and the length of the series.
    name : str
    """
    if period is None:
        return _sum_of(Cycle(_read_name(name), None, None, False))
    ends = [
        _read_period(end) for end in (period if isinstance(period, tuple | list) else [period] * 2)
    ]
    if len(ends) != 2 or ends[0][1] != ends[1][1] or ends[0][0] > ends[1][0]:
        raise InputError(f"period must be one value or (shortest, longest), but is {period!r:.60}.")
    return _sum_of(Cycle(_read_name(name), ends[0][0], *ends[1]))


def regression(
    X: Any = None,
    *,
    drifting: bool | Sequence[bool] = False,
    names: Sequence[str] | None = None,
    name: str = "regression",
) -> Specification:
    """Regressors times unknown coefficients, which are states with a diffuse start.

    Parameters
    ----------
    X : (T,), (T, k), a frame, or a mapping from name to column, optional
        If it and y have pandas indexes, its rows are matched to those of y by their labels.
        It may be NaN where y is. If it is left out, `fit` or `fit_each` must be given it.
    drifting : bool, or one for each column
        Whether a coefficient is a random walk, with a variance of its own.
    names : k str, optional
        By default those of the columns of X, or x0, x1, and so on.
    name : str
    """
    flags = np.ravel(np.asarray(drifting, dtype=object))
    count = 0 if names is None else 1 if isinstance(names, str) else len(names)
    columns = read_names("names", names, count) or ()
    part = Regression(
        _read_name(name), None, columns, tuple(read_flag("drifting", f) for f in flags)
    )
    return _sum_of(part if X is None else with_regressors(part, X))


def arima(
    p: int = 0,
    d: int = 0,
    q: int = 0,
    seasonal: Sequence[int] | None = None,
    *,
    name: str = "arima",
) -> Specification:
    """A seasonal ARIMA process with no mean, which is kept stationary and invertible.

    With w the differenced process, w[k] = ar1 w[k−1] + … + e[k] + ma1 e[k−1] + …, and the
    seasonal polynomials, with coefficients sar and sma, multiply these. The lags that differencing
    needs are diffuse, and w starts from its stationary distribution.

    Parameters
    ----------
    p, d, q : int
        The orders of the autoregression, the differencing and the moving average.
    seasonal : (P, D, Q, s), optional
        The same in steps of the period s.
    name : str
    """
    if seasonal is not None and np.shape(seasonal) != (4,):
        raise InputError(f"seasonal must be (P, D, Q, s), but is {seasonal!r:.60}.")
    given = zip(
        "pdqPDQs", (p, d, q, *((0, 0, 0, 0) if seasonal is None else seasonal)), strict=True
    )
    p, d, q, P, D, Q, s = (read_count(letter, value, minimum=0) for letter, value in given)
    if s < 2 and (P or D or Q):
        raise InputError(f"The seasonal period s is {s}, but it must be at least 2.")
    return _sum_of(Arima(_read_name(name), (p, q, P, Q), (d, D), max(s, 1)))


def noise(*, name: str = "noise") -> Specification:
    """White noise on each measurement."""
    return _sum_of(WhiteNoise(_read_name(name)))
