"""A streaming filter's state as named arrays.

Format 2 has the fields that `to_arrays` writes. Format 1 had no diffuse part: a root held its
undetermined directions as a further factor, named "diffuse". A later format must still read both.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ltvkf._core.inputs.arrays import check_finite, read_choice, read_count, read_number
from ltvkf._core.inputs.covariance import check_covariance
from ltvkf._core.kalman.records import Diffuse, DiffusePart, Information, Moments, Root
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.model.model import Model
from ltvkf._core.run.diffuse import AnyBelief
from ltvkf._core.run.driver import FORMS, Belief
from ltvkf._core.run.engines import EngineName
from ltvkf._core.stream.state import PHASES, Pending, Settings, State
from ltvkf.errors import InputError

FORMAT = 2
_KIND = "ltvkf.KalmanFilter"
# How far from semidefinite a stored correlation matrix may be before the file counts as damaged.
# "auto" keeps nine digits at each step, so this leaves room for their errors to add up.
_STORED_COV_ALLOWANCE = 1e-4
_PENDING_ARRAYS = ("C", "R", "S", "shift", "y")


def to_arrays(settings: Settings, state: State) -> dict[str, NDArray[Any]]:
    """Everything but the model and the engine."""
    fields: dict[str, Any] = {
        "kind": _KIND,
        "format": FORMAT,
        "sizes": (settings.model.n_states, settings.model.n_outputs),
        "series": settings.series or 0,
        "form": settings.form,
        "gate": settings.gate or 0.0,
        "step": state.step,
        "loglik": state.loglik,
        "phase": state.phase,
        "pending": state.pending is not None,
        **_belief_arrays(state.belief, ""),
    }
    if state.pending is not None:
        fields |= _belief_arrays(state.pending.belief, "pending_")
        fields |= {f"pending_{name}": getattr(state.pending, name) for name in _PENDING_ARRAYS}
    return {name: np.asarray(value) for name, value in fields.items()}


def _belief_arrays(belief: AnyBelief, prefix: str) -> dict[str, Any]:
    finite, part = belief if isinstance(belief, Diffuse) else (belief, None)
    fields = {"root": isinstance(finite, Root), **finite._asdict(), "diffuse_numbers": 0}
    if part is not None:
        fields |= part._asdict() | part.information._asdict()
        fields["diffuse_numbers"] = fields.pop("information").terms.shape[1]
    return {prefix + name: value for name, value in fields.items()}


def from_arrays(
    arrays: Mapping[str, NDArray[Any]], model: Model, engine: EngineName, source: str
) -> tuple[Settings, State]:
    """The inverse of `to_arrays`. `source` names the file in errors."""
    if "kind" not in arrays or arrays["kind"].tolist() != _KIND:
        raise InputError(f"{source} is damaged, or does not hold the state of a KalmanFilter.")
    try:
        version = read_count("format", arrays["format"].item())
        if version > FORMAT:
            problem = f"has format {version}, and this ltvkf reads up to {FORMAT}. Upgrade it"
        else:
            n, m = arrays["sizes"].tolist()
            series = read_count("series", arrays["series"].item(), minimum=0) or None
            if (n, m) == (model.n_states, model.n_outputs) and model.n_series in (None, series):
                return _read(arrays, version, model, engine, series)
            problem = f"is for {series or 1} series of {n} states and {m} outputs, not {model!r}"
    except KeyError as error:
        raise InputError(f"{source} is damaged: it has no field {error}.") from error
    except (ValueError, TypeError) as error:
        raise InputError(f"{source} is damaged: {error}") from error
    raise InputError(f"{source} {problem}.")


def _read(
    arrays: Mapping[str, NDArray[Any]],
    version: int,
    model: Model,
    engine: EngineName,
    series: int | None,
) -> tuple[Settings, State]:
    N, n = series or 1, model.n_states

    def field(name: str, *shapes: tuple[int, ...]) -> Array:
        array = arrays[name]
        if array.dtype.kind != "f" or array.shape not in shapes:
            raise InputError(f"{name} holds {array.dtype} of shape {array.shape}.")
        check_finite(name, array[~np.isnan(array)] if name == "pending_y" else array)
        return np.array(array, dtype=np.float64, order="C")

    def finite(prefix: str) -> Belief:
        if arrays[prefix + "root"].item():
            return Root(
                field(prefix + "offset", (N, n)),
                field(prefix + "factor", (N, n, n)),
                field(prefix + "center", (N, n)),
                field(prefix + "diffuse", (N, n, n), (N, n, 0)) if version == 1 else None,
            )
        cov = field(prefix + "cov", (N, n, n))
        if form == "auto":
            check_covariance("cov", cov, allowance=_STORED_COV_ALLOWANCE)
        return Moments(field(prefix + "mean", (N, n)), cov)

    def belief(prefix: str) -> AnyBelief:
        name = prefix + "diffuse_numbers"
        if version == 1 or not (q := read_count(name, arrays[name].item(), minimum=0)):
            return finite(prefix)
        columns, peak = (field(prefix + name, (N, n, q)) for name in ("columns", "peak"))
        terms, rounding = (field(prefix + name, (N, q)) for name in ("terms", "rounding"))
        information = Information(field(prefix + "triangle", (N, q + 1, q + 1)), terms, rounding)
        age, padded = field(prefix + "age", (N,)), arrays[prefix + "padded"]
        if padded.dtype != bool or padded.shape != (N, q):
            raise InputError(f"{prefix}padded holds {padded.dtype} of shape {padded.shape}.")
        return Diffuse(finite(prefix), DiffusePart(columns, information, peak, age, padded))

    form = read_choice("form", arrays["form"].item(), FORMS)
    pending = None
    if arrays["pending"].item():
        g, m = arrays["pending_S"].shape[2:]
        shapes = zip(_PENDING_ARRAYS, [(m, n), (m, m), (g, m), (m,), (m,)], strict=True)
        terms = (field(f"pending_{name}", (1, 1, *shape), (N, 1, *shape)) for name, shape in shapes)
        pending = Pending(belief("pending_"), *terms)
    gate = arrays["gate"].item() or None
    settings = Settings(model, form, engine, gate and read_number("gate", gate, 0, 1), series)
    step = read_count("step", arrays["step"].item(), minimum=0)
    phase = read_choice("phase", arrays["phase"].item(), PHASES)
    return settings, State(belief(""), step, field("loglik", (N,)), phase, pending)
