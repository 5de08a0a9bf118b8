"""The arguments that say which model, how many steps, and which outputs were measured."""

import numpy as np

from ltvkf._core.inputs.arrays import as_real, read_count
from ltvkf._core.linalg.stacks import Mask
from ltvkf._core.model.model import Model, check_rows
from ltvkf._core.model.terms import STATE_TERMS
from ltvkf.errors import InputError


def check_model(model: object, name: str = "model") -> Model:
    """Refuse anything but a `Model`."""
    if not isinstance(model, Model):
        hint = " Call its .at(p) with a schedule." if hasattr(model, "at") else ""
        raise InputError(f"{name} must be an ltvkf.Model, but is a {type(model).__name__}.{hint}")
    return model


def check_one_series(model: object, name: str = "model") -> Model:
    """Refuse anything but the `Model` of one series."""
    checked = check_model(model, name)
    if checked.n_series:
        raise several_series_error(name, checked.n_series)
    return checked


def several_series_error(name: str, series: int) -> InputError:
    """The refusal of a model, or of one of its terms, that has an axis of series."""
    return InputError(f"{name} holds {series} series, but this call takes the model of one.")


def check_length(model: Model, steps: int, because: str) -> None:
    """Refuse a model that does not fit a record of `steps` steps."""
    for term in model._terms.values():
        if term.rows is not None and not model.periodic:
            check_rows(term, steps, because)
        if term.from_diagonal and 0 <= steps - (size := term.shape[0]) <= (term.name == "Q"):
            raise InputError(
                f"{term.name} is a 1-D array of length {size}, and {because}, so it could be the "
                f"diagonal of one matrix or one variance for each step. Give np.diag({term.name}) "
                f"for the first, or {term.name}[:, None, None] * np.eye({size}) for the second."
            )


def covered_steps(model: Model) -> tuple[float, float]:
    """How many measurements and how many transitions the model describes; inf if unlimited."""
    stacks = [] if model.periodic else [t for t in model._terms.values() if t.rows is not None]
    outputs = min((t.rows or 0 for t in stacks if t.name not in STATE_TERMS), default=np.inf)
    moves = min((t.rows or 0 for t in stacks if t.name in STATE_TERMS), default=np.inf)
    return min(outputs, moves + 1), min(outputs, moves)


def calling_time(model: Model) -> int:
    """Roughly the nanoseconds of a step that go to calling and checking the model's functions."""
    return 8000 * sum(callable(term.given) for term in model._terms.values())


def read_steps(model: Model, steps: object, observed: Mask | None = None) -> int | None:
    """The length of a record: `steps`, else that of `observed`, else the model's, if it has one.

    A given length may be shorter than the model's stacks, and then means their first rows.
    """
    if steps is None and observed is None:
        return model.steps
    count = len(observed) if steps is None and observed is not None else read_count("steps", steps)
    if observed is not None and len(observed) != count:
        raise InputError(f"observed has {len(observed)} rows, but steps is {count}.")
    if steps is None:
        check_length(model, count, f"observed has {count} rows")
    elif count > (limit := covered_steps(model)[0]):
        raise InputError(f"steps is {count}, but the model's stacks cover only {limit} steps.")
    return count


def require_steps(count: int | None) -> int:
    """What `read_steps` has found, for a call that cannot do without a length."""
    if count is None:
        raise InputError(
            "steps is needed, because nothing else gives the length of the record. A model that "
            "is constant, periodic or made of functions of k has no length of its own."
        )
    return count


def read_observed(model: Model, observed: object) -> Mask | None:
    """A (T, m) mask of the numbers that were measured. A 1-D mask stands for whole rows."""
    if observed is None:
        return None
    array = as_real("observed", observed)
    m = model.n_outputs
    if array.ndim not in (1, 2) or array.shape[1:] not in ((), (m,)) or not len(array):
        raise InputError(f"observed has shape {array.shape}, but it must be (T, {m}) or (T,).")
    if not ((array == 0) | (array == 1)).all():
        raise InputError("observed must hold only True and False, as ~np.isnan(y) does.")
    return np.broadcast_to(array.reshape(len(array), -1) != 0, (len(array), m)).copy()
