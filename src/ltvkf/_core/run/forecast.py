"""Prediction past the end of the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ltvkf._core.inputs.arrays import read_count
from ltvkf._core.inputs.regressors import with_unknown
from ltvkf._core.kalman.records import new_history
from ltvkf._core.linalg.stacks import Array, matvec
from ltvkf._core.model.arguments import calling_time, check_model, covered_steps
from ltvkf._core.model.model import Model
from ltvkf._core.model.record import Record, no_gate, read_inputs
from ltvkf._core.run.diffuse import AnyBelief, DiffuseRun
from ltvkf._core.run.driver import Form, spans
from ltvkf._core.run.engines import EngineName
from ltvkf._core.run.estimates import Estimates, describe, to_frame
from ltvkf._core.run.labels import continued
from ltvkf._core.system.limits import check_memory, check_time
from ltvkf.errors import InputError, NumericalError


@dataclass(frozen=True, eq=False)
class Forecast:
    """What is expected after the last measurement. Row j is j + 1 steps ahead of it.

    Attributes
    ----------
    states : Estimates
        Of x.
    outputs : Estimates
        Of y, its measurement noise included. What depends on a regressor of NaN is NaN.
    """

    states: Estimates
    outputs: Estimates

    def to_frame(self, names: list[str] | None = None) -> Any:
        """A DataFrame by date or step, with columns (states or outputs, mean or std, name)."""
        outputs = self.outputs._names or [f"y{i}" for i in range(self.outputs.mean.shape[-1])]
        columns = self.states._columns(names, "states") | self.outputs._columns(outputs, "outputs")
        return to_frame(columns, self.states._index)

    def __repr__(self) -> str:
        return f"Forecast({describe(self.states.mean)})"


@dataclass(frozen=True)
class Origin:
    """Where a forecast starts: a belief about `step`, and what is known of that step."""

    model: Model
    belief: AnyBelief
    step: int
    form: Form
    engine: EngineName
    batched: bool
    #: With shapes (N, 1, m) and (1 or N, 1, p), if `step` is the last of the data; or no rows,
    #: if it is the first to forecast. `y` is NaN where the belief has already used it.
    y: Array
    u: Array | None
    #: Why no forecast can start here, if none can.
    obstacle: str = ""


def forecast_from(
    origin: Origin, steps: object, u: object, model: Model | None, index: Any = None
) -> Forecast:
    """Run the filter on, with every measurement missing. `index` is that of the past y."""
    if origin.obstacle:
        raise InputError(origin.obstacle)
    steps = read_count("steps", steps)
    series, lead, m = origin.y.shape
    first = origin.step + lead
    model = _future_model(origin, model, first + steps)
    n = model.n_states
    # The filter's history, the missing y, the outputs, their labels and the copies of these.
    check_memory(series * steps * (2 * n * (n + 1) + m * (n + m + 5) + 4), "Forecast fewer steps.")
    check_time(steps, calling_time(model) + series * (n + m) ** 3 // 8, "Forecast fewer steps.")
    y = np.concatenate([origin.y, np.full((series, steps, m), np.nan)], axis=1)
    inputs = read_inputs(model, u, steps, series if origin.batched else None, last_needed=False)
    if inputs is not None and lead:
        if origin.u is None or not origin.u.shape[1]:
            raise InputError(
                f"The forecast needs u[{origin.step}], but the u that was filtered stops before "
                "it. Filter with as many rows of u as of y."
            )
        parts = [np.broadcast_to(part, (series, *part.shape[1:])) for part in (origin.u, inputs)]
        inputs = np.concatenate(parts, axis=1)
    record = Record(model, y, inputs, origin.batched, no_gate(m), first=origin.step)

    history = new_history(series, lead + steps, n, m)
    outputs, unknown = np.empty_like(y), np.zeros(y.shape, dtype=bool)
    run = DiffuseRun.of(origin.belief, origin.form, origin.engine, steps, origin.step)
    for span in spans(record, 0, lead + steps):
        part, rows = record.take(span.start, span.stop), np.s_[:, span.start : span.stop]
        run.advance(part, history, span.start)
        with np.errstate(all="ignore"):
            outputs[rows] = matvec(part.block.C, history.predicted_mean[rows]) + part.block.shift
        if part.unknown is not None:
            unknown[rows] = part.unknown
    if not (finite := np.isfinite(outputs).all(axis=(0, 2))).all():
        raise NumericalError(f"The forecast overflows at step {origin.step + finite.argmin()}.")
    outputs[unknown], cov = np.nan, history.innovation_cov
    if (loadings := record.unknown_loadings()) is not None:
        cov = with_unknown(cov, loadings)
    ahead = np.s_[:, lead:] if origin.batched else np.s_[0, lead:]
    index, counted = continued(index, steps), range(first, first + steps)
    if index is None or (index.name is None and index[0] == first and index[-1] == counted[-1]):
        index = counted
    states = origin.model.state_names
    return Forecast(
        Estimates(
            history.predicted_mean[ahead], history.predicted_cov[ahead], _index=index, _names=states
        ),
        Estimates(outputs[ahead], cov[ahead], _index=index, _names=origin.model.output_names),
    )


def _future_model(origin: Origin, model: Model | None, length: int) -> Model:
    past = origin.model
    model = past if model is None else check_model(model)
    sizes = [(each.n_states, each.n_outputs, each.n_inputs) for each in (past, model)]
    if sizes[0] != sizes[1] or model.n_series not in (None, len(origin.y)):
        raise InputError(f"model is {model!r}, which does not fit the filtered {past!r}.")
    if length > (covered := covered_steps(model)[0]):
        raise InputError(
            f"This forecast reaches step {length - 1}, but the model's stacks end at step "
            f"{covered - 1}. Give model=, with stacks that start at step 0 and have {length} "
            "rows, or with functions of k."
        )
    return model
