"""Ordinary steps of one small series in plain Python, with as little overhead as that allows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ltvkf._core.inputs.regressors import unknown_outputs
from ltvkf._core.kalman.flat_step import pack
from ltvkf._core.kalman.numpy.unrolled_step import LARGEST, Step, unrolled_step
from ltvkf._core.linalg.stacks import Array, congruence
from ltvkf._core.model.step_terms import Part, steps_left, terms_at
from ltvkf._core.run.driver import GUARDS
from ltvkf._core.run.job import read_gate
from ltvkf._core.stream.state import Settings

_ROWS_AHEAD = 256


class Shortcut:
    """A single-step kernel, with its inputs ready for the steps from `first` to before `stop`."""

    __slots__ = ("first", "kernel", "limit", "m", "p", "rows", "stop")

    def __init__(self, kernel: Step, rows: Any, m: int, p: int, limit: float) -> None:
        self.kernel, self.rows, self.m, self.p, self.limit = kernel, rows, m, p, limit
        self.first, self.stop = 0, 0.0


#: Ready for no step.
NOTHING = Shortcut(lambda *_: None, (), 0, 0, 0.0)


def shortcut_for(settings: Settings, terms: Mapping[str, Array]) -> Shortcut:
    """The kernel and packed inputs for these terms, or `NOTHING` if they need the general path."""
    m, n = terms["C"].shape[2:]
    if settings.series or settings.form == "sqrt" or "S" in terms or n + m > LARGEST:
        return NOTHING
    p = max((terms[name].shape[3] for name in "BD" if name in terms), default=0)
    kernel = unrolled_step(n, m, p, GUARDS[settings.form])
    with np.errstate(all="ignore"):
        W = congruence(terms["G"], terms["Q"]) if "G" in terms else terms["Q"]
    arrays = [terms["A"], terms["C"], W, terms["R"]]
    for name, size in (("state_offset", n), ("output_offset", m), ("B", n * p), ("D", m * p)):
        if size:
            arrays.append(terms[name] if name in terms else np.zeros((1, 1, size)))
    rows = pack(arrays, axis=1)
    # The strictest limit of the gate; the general path settles whatever is past it.
    limit = np.inf if settings.gate is None else float(read_gate(settings.gate, 1)[1])
    return Shortcut(kernel, rows.tolist(), m, p, limit)


def prepare(settings: Settings, k: int, part: Part) -> Shortcut:
    """The shortcut for the model's own terms from step k on, as far as they are known now."""
    model = settings.model
    if model.S is not None or any(callable(term.given) for term in model._terms.values()):
        return NOTHING
    left = min(steps_left(model, k, half, {}) for half in part)
    if left < 1:
        return NOTHING
    count = int(min(left, _ROWS_AHEAD))
    terms = terms_at(model, k, part, {}, count)
    if model._gaps and (gaps := np.flatnonzero(unknown_outputs(terms).any(axis=(0, 2)))).size:
        # A step with NaN in a regressor takes the general path.
        if not (count := int(gaps[0])):
            return NOTHING
        terms = terms_at(model, k, part, {}, count)
    shortcut = shortcut_for(settings, terms)
    if shortcut is not NOTHING:
        shortcut.first, shortcut.stop = k, np.inf if model.period == 1 else k + count
    return shortcut


def plain_numbers(value: Any, size: int) -> Any:
    """`value` as a list of `size` floats if that is plainly what it is; else None."""
    if type(value) is np.ndarray:
        plain = value.shape == (size,) and value.dtype.kind in "fi" and value.itemsize <= 8
        return value.tolist() if plain else None
    if isinstance(value, float) or (type(value) is int and abs(value) < 2**63):
        return [float(value)] if size == 1 else None
    if type(value) in (list, tuple) and len(value) == size:
        return [float(v) for v in value] if all(isinstance(v, float) for v in value) else None
    return None
