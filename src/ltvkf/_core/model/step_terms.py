"""The terms and data of a single step, some of which may be given only when it happens."""

from collections.abc import Mapping
from enum import Flag, auto
from typing import Any

import numpy as np

from ltvkf._core.inputs.arrays import as_real, read_array
from ltvkf._core.inputs.covariance import check_covariance, rounding_allowance
from ltvkf._core.inputs.names import letter_hint
from ltvkf._core.inputs.regressors import REGRESSORS
from ltvkf._core.inputs.shapes import AXES, DESIGN_HINT, Sizes, expand
from ltvkf._core.inputs.solver_rounding import as_covariances
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.model.model import Model, joint_noise
from ltvkf._core.model.terms import STATE_TERMS
from ltvkf.errors import InputError


class Part(Flag):
    """Which halves of a step to do."""

    UPDATE = auto()
    PREDICT = auto()
    BOTH = UPDATE | PREDICT


def part_of(name: str) -> Part:
    """The half of a step that takes a term. S describes the measurement's noise."""
    return Part.PREDICT if name in STATE_TERMS and name != "S" else Part.UPDATE


def check_names(given: Mapping[str, Any], part: Part) -> None:
    """Refuse terms that do not exist, or belong to the other half of a step."""
    for name, value in given.items():
        if name not in AXES or part_of(name) not in part:
            allowed = ", ".join(each for each in AXES if part_of(each) in part)
            hint = letter_hint([name])
            raise InputError(f"{name} is not a term of this call, which takes {allowed}.{hint}")
        if value is None and name in ("A", "C", "Q", "R"):
            raise InputError(f"{name} is None. Leave it out to use the model's, or give 0.")


def steps_left(model: Model, k: int, part: Part, given: Mapping[str, Any]) -> float:
    """For how many steps from k the model has the terms that are not given."""
    rows = [
        term.rows
        for name, term in model._terms.items()
        if term.rows is not None
        and name not in given
        and (name in STATE_TERMS) == (part is Part.PREDICT)
    ]
    return np.inf if model.periodic else min(rows, default=np.inf) - k


def has_term(model: Model, name: str, k: int) -> bool:
    """Whether the model has this term for step k, though it may lack others."""
    term = model._terms.get(name)
    return term is not None and (model.periodic or term.rows is None or k < term.rows)


def terms_at(
    model: Model, k: int, part: Part, given: Mapping[str, Any], count: int = 1
) -> dict[str, Array]:
    """The terms of `count` steps from k, with axes of series and time.

    If only the update or only the prediction is wanted, the other gets terms that do nothing.
    Regressors keep their NaN.
    """
    n = model.n_states
    # S counts even where the stacks have no transition, since a call may give one later.
    has_S = has_term(model, "S", k)
    terms = {
        name: term.take(k, k + count, model.periodic)
        for name, term in model._terms.items()
        if name not in given and part_of(name) in part and (has_S or name != "S")
    }
    if given:
        terms |= _read_given(model, k, given, terms)
    if Part.PREDICT not in part:
        terms |= {"A": np.eye(n)[None, None], "Q": np.zeros((1, 1, n, n))}
    if Part.UPDATE not in part:
        terms |= {"C": np.zeros((1, 1, 1, n)), "R": np.ones((1, 1, 1, 1))}
    return terms


def _read_given(
    model: Model, k: int, given: Mapping[str, Any], others: Mapping[str, Array]
) -> dict[str, Array]:
    arrays = {name: as_real(name, value) for name, value in given.items() if value is not None}
    n, m, g, p = model._sizes
    if "C" in arrays:
        m = {0: n, 1: 1 if n > 1 else arrays["C"].size}.get(arrays["C"].ndim) or len(arrays["C"])
    if "G" in given:
        g = n if "G" not in arrays or not arrays["G"].ndim else arrays["G"].size // n
    for name, rows in (("B", n), ("D", m)):
        if name in arrays and not p:
            p = arrays[name].size // rows if arrays[name].ndim else rows
    sizes, terms = Sizes(n, max(m, 1), max(g, 1), p), {}
    for name, array in arrays.items():
        label = f"{name}(step {k})"
        full = expand(label, array, sizes.shape_of(name), over_time=False)
        term = read_array(label, full, missing=name in REGRESSORS)
        if name in ("Q", "R"):
            term = as_covariances(label, term, rounding_allowance(array.dtype))
        terms[name] = term[None, None]
    for name, term in others.items():
        if term.shape[2:] != sizes.shape_of(name):
            remedy = "" if name in ("Q", "R") else f", or {name}=None"
            raise InputError(
                f"At step {k}, the model's {name} has shape {term.shape[2:]}, but what was given "
                f"needs {sizes.shape_of(name)}. Give {name} too{remedy}."
            )
    return terms


def check_correlation(model: Model, terms: Mapping[str, Array], k: int) -> None:
    """Refuse an S that does not fit the Q and R that it meets."""
    Q, S, R = (terms[name] for name in "QSR")
    if S.shape[-2] != Q.shape[-1]:
        raise InputError(f"At step {k}, S has shape {S.shape[2:]}, but Q has {Q.shape[2:]}.")
    check_covariance(
        "S",
        joint_noise(Q, S, R),
        allowance=max(term.allowance for term in model._terms.values() if term.name in "QRS"),
        label=lambda _: f"S is too large at step {k}: [[Q, S], [S.T, R]]",
    )


def read_row(name: str, value: object, size: int, series: int | None, k: int) -> Array:
    """One step's y or u, with shape (N or 1, 1, size). A missing y may be a single NaN."""
    if value is None and name == "u":
        raise InputError(f"u is missing at step {k}: B or D needs u of shape ({size},).")
    row = read_array(f"{name}(step {k})", value, missing=True)
    count = series or 1
    if row.ndim == 0 and np.isnan(row) and name == "y":
        return np.full((count, 1, size), np.nan)
    flat = row.size == max(row.shape, default=1) and row.ndim <= 2
    if row.shape == (count, size) or (flat and row.size == count * size and 1 in (count, size)):
        return row.reshape(count, 1, size)
    if name == "u" and flat and row.size == size:
        return row.reshape(1, 1, size)
    expected = (series, size) if series else (size,)
    hint = f" {DESIGN_HINT}" if name == "y" and row.size == 1 < size else ""
    raise InputError(f"{name} at step {k} has shape {row.shape}, but it must be {expected}.{hint}")
