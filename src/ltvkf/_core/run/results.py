"""What the filter returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.regressors import with_unknown
from ltvkf._core.kalman.records import History, belief_as_data, belief_from_data
from ltvkf._core.linalg.stacks import Array, Mask
from ltvkf._core.model.model import Model
from ltvkf._core.model.record import Record
from ltvkf._core.run.driver import Run
from ltvkf._core.run.estimates import Estimates, describe, to_frame
from ltvkf._core.run.forecast import Forecast, Origin, forecast_from


@dataclass(frozen=True, eq=False, kw_only=True)
class FilterResult:
    """The Kalman filter's results. For many series, each array has a first axis of series.

    Attributes
    ----------
    predicted : Estimates
        x[k] given y[0] … y[k−1].
    filtered : Estimates
        x[k] given y[0] … y[k].
    innovations : (T, m)
        y[k] less its prediction; NaN where y is missing or was rejected.
    innovation_cov : (T, m, m)
        C P Cᵀ + R, for missing outputs too; NaN for those with NaN in their row of C.
    gain : (T, n, m)
        The filter gain K: filtered mean = predicted mean + K × innovation. The columns of
        missing outputs are zero.
    loglik : float
        The log-density of the observed numbers.
    loglik_terms : (T,)
        Each step's term; they sum to `loglik`.
    nis : (T,)
        The normalised innovation squared, eᵀ F⁻¹ e; 0 where nothing was observed. At a
        rejected step it is the value that failed the gate.
    form : str
        The form that was asked for. For "auto": "sqrt" if any step needed a factor of the
        covariance, else "covariance".
    sqrt_steps : int
        How many steps were ill-conditioned, and so needed the pivoted square-root form; with
        form="sqrt", all of them.
    engine : str
        "numba" if any compiled kernel ran, else "numpy".
    """

    predicted: Estimates
    filtered: Estimates
    innovations: Array
    innovation_cov: Array
    gain: Array
    loglik: Any
    loglik_terms: Array
    nis: Array
    form: str
    sqrt_steps: int
    engine: str
    _origin: Origin = field(repr=False)

    @property
    def observed(self) -> Mask:
        """Which numbers of y were used, with its shape (T, m). `certify` takes this."""
        return ~np.isnan(self.innovations)

    @property
    def rejected(self) -> Mask:
        """Which steps' measurements the gate rejected, with shape (T,)."""
        return (self.nis > 0) & ~self.observed.any(axis=-1)

    def forecast(
        self, steps: int, *, u: ArrayLike | None = None, model: Model | None = None
    ) -> Forecast:
        """States and outputs for the next `steps` steps, T to T + steps − 1.

        `u` holds the inputs of those steps. If the model's stacks end with the data, give a
        `model` whose stacks also start at step 0, and go on for long enough.
        """
        return forecast_from(self._origin, steps, u, model, self.filtered._index)

    def to_frame(self, names: Sequence[str] | None = None) -> Any:
        """A DataFrame with the index of y, and columns such as ("filtered", "mean", "x0").

        `names` are those of the states, in place of the model's.
        """
        columns: dict[tuple[Any, ...], Array] = {}
        for kind, estimates in vars(self).items():
            if isinstance(estimates, Estimates):
                columns |= estimates._columns(names, kind)
        outputs = output_names_of(self) or [f"y{i}" for i in range(self.innovations.shape[-1])]
        for i, name in enumerate(outputs):
            columns["innovations", "value", name] = self.innovations[..., i]
            columns["innovations", "std", name] = np.sqrt(self.innovation_cov[..., i, i])
        columns["loglik_terms", "", ""] = self.loglik_terms
        return to_frame(columns, self.filtered._index)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_origin": vars(self._origin) | belief_as_data(self._origin.belief)}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        if isinstance(origin := saved["_origin"], dict):  # Formats 1 and 2 hold the object.
            fields: dict[str, Any] = origin | {"belief": belief_from_data(origin)}
            del fields["diffuse"]
            origin = Origin(**fields)
        vars(self).update(saved, _origin=origin)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({describe(self.filtered.mean)}, "
            f"loglik={np.sum(self.loglik):.8g}, form={self.form!r}, engine={self.engine!r})"
        )


def origin_of(result: FilterResult) -> Origin:
    """The model, and where the filter stood at the end of the record."""
    return result._origin


def output_names_of(result: FilterResult) -> tuple[str, ...] | None:
    """The model's, unless a stream has been given other outputs than the model has."""
    names = result._origin.model.output_names
    return names if len(names or ()) == result.innovations.shape[-1] else None


def result_fields(
    history: History, run: Run, origin: Origin, index: Any, record: Record
) -> dict[str, Any]:
    """The fields of a `FilterResult`."""
    if (unknown := record.unknown_loadings()) is not None:
        history = history._replace(innovation_cov=with_unknown(history.innovation_cov, unknown))
    if not origin.batched:
        history = History(*(array[0] for array in history))
    total = np.add.reduce(history.loglik_terms, -1)
    labels = {"_index": index, "_names": origin.model.state_names}
    return {
        "predicted": Estimates(history.predicted_mean, history.predicted_cov, **labels),
        "filtered": Estimates(history.filtered_mean, history.filtered_cov, **labels),
        "innovations": history.innovations,
        "innovation_cov": history.innovation_cov,
        "gain": history.gain,
        "loglik": total if origin.batched else float(total),
        "loglik_terms": history.loglik_terms,
        "nis": history.nis,
        "form": run.form_used,
        "sqrt_steps": run.sqrt_steps,
        "engine": run.engine_used,
        "_origin": origin,
    }
