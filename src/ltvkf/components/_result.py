"""A fitted structural model, its components and its forecasts."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ltvkf._core.inputs.arrays import read_count, read_number
from ltvkf._core.linalg.stacks import Array, Indices, matvec
from ltvkf._core.report import Report
from ltvkf._core.run.estimates import labelled, to_frame
from ltvkf._core.system.limits import check_memory
from ltvkf.components._assembly import Assembly, index_of_regressors, read_regressors
from ltvkf.components._parts import Component, Regression
from ltvkf.components._timeline import Timeline, is_dated
from ltvkf.errors import InputError
from ltvkf.filtering import FilterResult, kalman_filter
from ltvkf.identification import FitResult
from ltvkf.smoothing import SmoothResult, smooth

if TYPE_CHECKING:
    from ltvkf.components._specification import Specification

Result = TypeVar("Result", bound=FilterResult)


@dataclass(frozen=True, eq=False, repr=False)
class Band:
    """One Gaussian quantity over time: a component, a state or a forecast of the output.

    Attributes
    ----------
    mean, std : (T,)
        `std` is inf where the data do not determine the quantity.
    name : str
    index
        The dates or other labels of the rows; None if they have none.
    """

    mean: Array
    std: Array
    name: str
    index: Any = None

    def intervals(self, level: float = 0.95) -> Array:
        """The interval that holds each value with this probability, with shape (T, 2)."""
        width = -NormalDist().inv_cdf((1 - read_number("level", level, 0.0, 1.0)) / 2) * self.std
        return np.stack([self.mean - width, self.mean + width], axis=1)

    def _columns(self, level: float) -> dict[str, Array]:
        lower, upper = self.intervals(level).T
        return {"mean": self.mean, "std": self.std, "lower": lower, "upper": upper}

    def to_frame(self, level: float = 0.95) -> Any:
        """A DataFrame with the columns mean, std, lower and upper."""
        return to_frame(self._columns(level), self.index)

    def __repr__(self) -> str:
        return f"Band({self.name!r}, steps={len(self.mean)})"


class Bands(Mapping[str, Band]):
    """A `Band` for each name, all over the same rows."""

    def __init__(self, bands: Mapping[str, Band]) -> None:
        self._bands = dict(bands)

    def __getitem__(self, name: str) -> Band:
        if name not in self._bands:
            raise KeyError(f"{name!r} is not among {', '.join(self._bands)}")
        return self._bands[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._bands)

    def __len__(self) -> int:
        return len(self._bands)

    def to_frame(self, level: float = 0.95) -> Any:
        """A DataFrame with columns such as ("level", "mean") and ("level", "upper")."""
        columns = {
            (name, kind): values
            for name, band in self.items()
            for kind, values in band._columns(level).items()
        }
        return to_frame(columns, next(iter(self.values())).index)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._bands,)

    def __repr__(self) -> str:
        return f"Bands({', '.join(self)})"


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ComponentsResult(FitResult):
    """The fields of `FitResult`, with the data, so that it can decompose and forecast them.

    Bands and forecasts take the estimated parameters as known.

    Attributes
    ----------
    specification : Specification
        What was fitted, with its regressors, and with periods counted in steps.
    y : (steps,)
        The series at each step of `model`. It is NaN also where a date had no row.
    """

    specification: Specification
    y: Array
    _times: dict[str, Any] = field(repr=False)

    @cached_property
    def _timeline(self) -> Timeline:
        return Timeline.from_data(self._times)

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why the fit does not hold, and remarks on its parameters and on the times."""
        return (*super().reasons, *self._timeline.remarks())

    @property
    def estimates(self) -> dict[str, float]:
        """The parameters by name."""
        return dict(zip(self.names, self.params.tolist(), strict=True))

    @property
    def rows(self) -> Indices:
        """The step of `model` at which each of the given rows lies."""
        return self._timeline.rows

    @property
    def coefficients(self) -> dict[str, tuple[float, float]]:
        """Each regressor's coefficient at the last step, and its standard error."""
        parts = [part for part in self._parts if isinstance(part, Regression)]
        if not parts:
            return {}
        last, states = self.filter().filtered, self.model.state_names
        means, stds = last.mean[-1].tolist(), last.std[-1].tolist()
        found = dict(zip(states, zip(means, stds, strict=True), strict=True))
        return {name: found[name] for part in parts for name in part.states()}

    @property
    def _parts(self) -> tuple[Component, ...]:
        return self.specification._parts

    def filter(self) -> FilterResult:
        """The Kalman filter at the estimates, for `diagnostics` and `plot`."""
        return self._labelled(kalman_filter(self.model, self.y, self.x0, self.P0))

    def smooth(self) -> SmoothResult:
        """The smoother at the estimates, with its disturbances."""
        return self._labelled(smooth(self.model, self.y, self.x0, self.P0))

    def _labelled(self, result: Result) -> Result:
        labels = self._timeline.step_labels()
        for kind in ("predicted", "filtered", "smoothed"):
            if hasattr(result, kind):
                labelled(getattr(result, kind), labels)
        return result

    @cached_property
    def _smoothed(self) -> SmoothResult:
        return self.smooth()

    def _band(self, name: str, mean: Array, variance: Array) -> Band:
        rows, labels = self._timeline.rows, self._timeline.labels
        return Band(mean[rows], np.sqrt(np.maximum(variance[rows], 0.0)), name, labels)

    def states(self) -> Bands:
        """Each state given the whole series, such as "slope" or a drifting coefficient."""
        smoothed = self._smoothed.smoothed
        return Bands(
            {
                name: self._band(name, smoothed.mean[:, i], smoothed.cov[:, i, i])
                for i, name in enumerate(self.model.state_names)
            }
        )

    def components(self) -> Bands:
        """What each component adds to y, given the whole series. The means add up to y."""
        smoothed, bands, stop = self._smoothed.smoothed, {}, 0
        C = np.broadcast_to(self.model.C[..., 0, :], smoothed.mean.shape)
        for part in self._parts:
            block = slice(stop, stop := stop + part.size)
            if part.size:
                c, cov = C[:, block], smoothed.cov[:, block, block]
                mean = (c * smoothed.mean[:, block]).sum(axis=1)
                infinite = np.isinf(cov)
                variance = (c * matvec(np.where(infinite, 0.0, cov), c)).sum(axis=1)
                variance[(infinite.diagonal(0, 1, 2) & (np.abs(c) > 0)).any(axis=1)] = np.inf
            else:
                assert self._smoothed.disturbances is not None
                noise = self._smoothed.disturbances.output
                mean, variance = noise.mean[:, 0], noise.cov[:, 0, 0]
            bands[part.name] = self._band(part.name, mean, variance)
        return Bands(bands)

    def forecast(self, steps: int | None = None, X: Any = None, *, times: Any = None) -> Band:
        """The output at the next steps, its noise included.

        Parameters
        ----------
        steps : int, optional
            By default as many as `times` or X has rows.
        X : (steps, k), optional
            The regressors at those steps, which a regression needs. Columns with names are
            matched by name. With several regressions, it holds the columns of all, in order.
            If it and y have dates, it must have those of the forecast, and may have others.
        times : (steps,), optional
            For a series of irregular times, those of the forecasts. By default they are the
            dates of X, or else one step apart.
        """
        past, index = self._timeline, index_of_regressors(X)
        if steps is None and (times is not None or X is not None):
            steps = len(read_regressors(X)[0]) if times is None else np.size(np.asarray(times))
        steps = read_count("steps", steps)
        dated = is_dated(index) and past.kind not in ("numbers", "periods")
        if times is None and not past.on_grid and dated and len(index) == steps:
            times = index
        check_memory(4 * steps * (self.model.n_states + 1) ** 2, "Forecast fewer steps.")
        extended = past.extended(steps, times)
        rows = slice(None) if index is None else past.rows_ahead(index, steps, times)
        assembly = Assembly(self._parts_with_future(steps, X, rows), extended)
        # Irregular times allow no lag polynomial, so there the parameters are those of the search.
        C = assembly.loading[..., None, :]
        model = self.model.replace(C=C) if past.on_grid else assembly.model(self.params)
        result = kalman_filter(model, np.r_[self.y, np.full(steps, np.nan)], self.x0, self.P0)
        mean = (assembly.loading * result.predicted.mean)[-steps:].sum(axis=1)
        std = np.sqrt(result.innovation_cov[-steps:, 0, 0])
        labels = past.future_labels(steps) if times is None else times
        return Band(mean, std, (self.model.output_names or ("y",))[0], labels)

    def _parts_with_future(self, steps: int, X: Any, rows: Any) -> list[Component]:
        wanted = [name for p in self._parts if isinstance(p, Regression) for name in p.columns]
        if (X is None) == bool(wanted):
            raise InputError(
                f"The forecast needs X, with the next {steps} rows of {', '.join(wanted)}."
                if wanted
                else "X was given, but the model has no regression."
            )
        if X is None:
            return list(self._parts)
        future, names = read_regressors(X)
        future = future[rows]
        if steps == 1 and future.shape == (len(wanted), 1):
            future = future.T
        if names is not None and set(wanted) <= set(names):
            future = future[:, [names.index(name) for name in wanted]]
        elif names is not None and any(name.strip("0123456789") != "x" for name in wanted):
            raise InputError(f"X has {', '.join(names)}, but the model has {', '.join(wanted)}.")
        if future.shape != (steps, len(wanted)):
            raise InputError(f"X has shape {future.shape}, but must have ({steps}, {len(wanted)}).")
        if (gaps := np.argwhere(np.isnan(future))).size:
            row, column = gaps[0]
            raise InputError(f"The regressor {wanted[column]!r} is missing in row {row} of X.")
        parts = []
        for part in self._parts:
            if isinstance(part, Regression):
                own, future = future[:, : part.size], future[:, part.size :]
                part = replace(part, X=np.vstack([part.X, own]))
            parts.append(part)
        return parts

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}  # Without the caches.

    def _report(self) -> Report:
        report = super()._report()
        facts = [("components", str(self.specification)), *report.facts]
        unknown = "not determined: it repeats other regressors or components, or is always zero"
        facts += [
            (name, unknown if std == np.inf else f"{mean:.5g} with standard error {std:.4g}")
            for name, (mean, std) in self.coefficients.items()
        ]
        return report._replace(facts=facts, notes=[*report.notes, *self._timeline.remarks()])
