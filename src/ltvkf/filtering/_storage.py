"""A streaming filter's state as named arrays.

Format 2 has the fields that `to_arrays` writes. Format 1 had no diffuse part: a root held its
undetermined directions as a further factor, named "diffuse". A later format must still read both.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ltvkf._core.inputs.arrays import read_choice, read_count, read_number
from ltvkf._core.model.model import Model
from ltvkf._core.run.diffuse import AnyBelief
from ltvkf._core.run.driver import FORMS
from ltvkf._core.run.engines import EngineName
from ltvkf._core.stream.state import PHASES, Pending, Settings, State
from ltvkf._core.stream.storage import belief_arrays, read_belief, read_field
from ltvkf.errors import InputError

FORMAT = 2
_KIND = "ltvkf.KalmanFilter"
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
        **belief_arrays(state.belief),
    }
    if state.pending is not None:
        fields |= belief_arrays(state.pending.belief, "pending_")
        fields |= {f"pending_{name}": getattr(state.pending, name) for name in _PENDING_ARRAYS}
    return {name: np.asarray(value) for name, value in fields.items()}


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

    def belief(prefix: str) -> AnyBelief:
        return read_belief(arrays, prefix, (N, n), form, first_format=version == 1)

    form = read_choice("form", arrays["form"].item(), FORMS)
    pending = None
    if arrays["pending"].item():
        g, m = arrays["pending_S"].shape[2:]
        shapes = zip(_PENDING_ARRAYS, [(m, n), (m, m), (g, m), (m,), (m,)], strict=True)
        terms = (
            read_field(
                arrays, f"pending_{name}", (1, 1, *shape), (N, 1, *shape), missing=name == "y"
            )
            for name, shape in shapes
        )
        pending = Pending(belief("pending_"), *terms)
    gate = arrays["gate"].item() or None
    settings = Settings(model, form, engine, gate and read_number("gate", gate, 0, 1), series)
    step = read_count("step", arrays["step"].item(), minimum=0)
    phase = read_choice("phase", arrays["phase"].item(), PHASES)
    return settings, State(belief(""), step, read_field(arrays, "loglik", (N,)), phase, pending)
