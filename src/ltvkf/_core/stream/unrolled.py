"""The unrolled path: ordinary steps of one small series, as arithmetic on Python floats.

This module gets the kernel and its inputs ready. The streams call the kernel themselves, because
one more Python call would be a noticeable part of a step.
"""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ltvkf._core.inputs.regressors import unknown_outputs
from ltvkf._core.kalman.numpy.unrolled import LARGEST, Step, unrolled_step
from ltvkf._core.kalman.records import History
from ltvkf._core.kalman.step_table import pack, value_slices
from ltvkf._core.linalg.stacks import Array, congruence
from ltvkf._core.model.step_terms import Part, steps_left, terms_at
from ltvkf._core.run.driver import GUARDS
from ltvkf._core.run.job import read_gate
from ltvkf._core.stream.state import Settings

# The terms of a model that varies are made ready for this many steps at a time.
_ROWS_AHEAD = 256
#: The largest n + m that takes the unrolled path. Up to there it beats NumPy's planned step or,
#: for "auto", is too quick for numba to be worth loading.
LARGEST_UNROLLED = {"numpy": 8, "auto": 6, "numba": 0}


class Unrolled:
    """An unrolled kernel, with its inputs ready for the steps from `first` to before `stop`.

    The kernel returns a step's values, as `kalman.step_table` lays them out.
    """

    __slots__ = (
        "belief_at", "first", "kernel", "loglik_at", "m", "nis_at", "nis_limit", "p", "rows", "stop"
    )  # fmt: skip

    def __init__(
        self, kernel: Step, rows: Sequence[list[float]], sizes: tuple[int, int, int], limit: float
    ) -> None:
        self.kernel = kernel
        #: The kernel's inputs for each step, or one row for all steps.
        self.rows = rows
        n, self.m, self.p = sizes
        #: Past this normalised innovation squared, the gate may reject a measurement.
        self.nis_limit = limit
        self.loglik_at, self.nis_at, self.belief_at = _positions(n, self.m)
        self.first, self.stop = 0, 0.0


@functools.cache
def _positions(n: int, m: int) -> tuple[int, int, slice]:
    """Where a step's values hold its log-likelihood, its NIS, and the next mean and covariance."""
    at = {name: at for name, (at, _) in zip(History._fields, value_slices(n, m), strict=True)}
    return at["loglik_terms"].start, at["nis"].start, slice(-n * (n + 1), None)


#: Ready for no step.
NOT_UNROLLED = Unrolled(lambda *_: None, (), (0, 0, 0), 0.0)


def unroll_terms(settings: Settings, terms: Mapping[str, Array]) -> Unrolled:
    """The kernel and inputs for these terms, or `NOT_UNROLLED` if they need another path."""
    m, n = terms["C"].shape[2:]
    if settings.series or settings.form == "sqrt" or "S" in terms or n + m > LARGEST:
        return NOT_UNROLLED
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
    return Unrolled(kernel, rows.tolist(), (n, m, p), limit)


def term_slices(n: int, m: int, p: int) -> dict[str, slice]:
    """Where each term lies in a row that `unroll_terms` has made, for a model without G."""
    sizes = {"A": n * n, "C": m * n, "Q": n * n, "R": m * m, "state_offset": n, "output_offset": m}
    sizes |= {"B": n * p, "D": m * p}
    edges = itertools.pairwise(itertools.accumulate(sizes.values(), initial=0))
    return {name: slice(*edge) for name, edge in zip(sizes, edges, strict=True)}


def unroll_model(settings: Settings, k: int, part: Part) -> Unrolled:
    """The kernel and inputs for the model's own terms, from step k as far as they are known."""
    model = settings.model
    if model.S is not None or any(callable(term.given) for term in model._terms.values()):
        return NOT_UNROLLED
    left = min(steps_left(model, k, half, {}) for half in part)
    if left < 1:
        return NOT_UNROLLED
    count = int(min(left, _ROWS_AHEAD))
    terms = terms_at(model, k, part, {}, count)
    if model._gaps and (gaps := np.flatnonzero(unknown_outputs(terms).any(axis=(0, 2)))).size:
        # A step with NaN in a regressor takes the general path.
        if not (count := int(gaps[0])):
            return NOT_UNROLLED
        terms = terms_at(model, k, part, {}, count)
    unrolled = unroll_terms(settings, terms)
    if unrolled is not NOT_UNROLLED:
        unrolled.first, unrolled.stop = k, np.inf if model.period == 1 else k + count
    return unrolled


def plain_numbers(value: Any, size: int) -> list[float] | None:
    """`value` as a list of `size` floats if that is plainly what it is; else None."""
    if type(value) is np.ndarray:
        plain = value.shape == (size,) and value.dtype.kind in "fi" and value.itemsize <= 8
        numbers: list[float] | None = value.tolist() if plain else None
        return numbers
    if isinstance(value, float) or (type(value) is int and abs(value) < 2**63):
        return [float(value)] if size == 1 else None
    if type(value) in (list, tuple) and len(value) == size:
        return [float(v) for v in value] if all(isinstance(v, float) for v in value) else None
    return None
