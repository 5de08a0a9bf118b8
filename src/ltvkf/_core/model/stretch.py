"""A model's terms over a range of steps, as plain arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ltvkf._core.inputs.arrays import as_real, read_count
from ltvkf._core.inputs.regressors import filled_terms
from ltvkf._core.linalg.stacks import Array, Mask, congruence, symmetrize
from ltvkf._core.model.model import Model, check_joint_noise, check_rows
from ltvkf._core.model.terms import STATE_TERMS
from ltvkf.errors import InputError


@dataclass(frozen=True)
class Stretch:
    """The matrices of one series, each with a first axis of time that has length 1 if constant."""

    A: Array
    C: Array
    #: G Q Gᵀ, the covariance of the noise as it enters the state.
    W: Array
    R: Array
    #: G S, the covariance of that noise with v; None without S.
    X: Array | None


def check_model(model: object, name: str = "model") -> Model:
    """Refuse anything but a `Model`."""
    if not isinstance(model, Model):
        hint = " Call its .at(p) with a schedule." if hasattr(model, "at") else ""
        raise InputError(f"{name} must be an ltvkf.Model, but is a {type(model).__name__}.{hint}")
    return model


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


def take_terms(
    model: Model, start: int, stop: int, moves_stop: int, observed: Mask | None = None
) -> dict[str, Array]:
    """Each term, with axes of series and time that have length 1 where it is shared.

    Terms of the state equation end at `moves_stop`, because the last step of a record needs none.
    NaN in a regressor is refused, unless `observed` says that it is not used. It is then 0.
    """
    terms = given_over(model, start, stop, moves_stop)
    if not model._gaps:
        return terms
    measured = np.ones((1, 1), bool) if observed is None else observed
    return filled_terms(terms, measured.reshape(-1, *measured.shape[-2:]), start)


def given_over(model: Model, start: int, stop: int, moves_stop: int) -> dict[str, Array]:
    """As `take_terms`, with any NaN left in."""
    terms = model._terms
    if "S" in terms and moves_stop > start and any(callable(terms[name].given) for name in "QRS"):
        check_joint_noise(model, start, moves_stop)
    taken: dict[str, Any] = {name: term.fixed for name, term in terms.items()}
    for term in model._varying:
        end = moves_stop if term.name in STATE_TERMS else stop
        taken[term.name] = term.take(start, end, model.periodic)
    return taken


def take_stretch(
    model: Model, start: int, stop: int, moves_stop: int | None = None, observed: Mask | None = None
) -> Stretch:
    """The matrices of steps `start` to `stop`, with those of the state equation to `moves_stop`.

    By default they go as far as the model has them, which is `stop` or one step less.
    """
    if model.n_series:
        raise InputError(
            f"The model holds {model.n_series} series, but this call takes the model of one."
        )
    if moves_stop is None:
        moves_stop = int(min(stop, covered_steps(model)[1]))
    taken = take_terms(model, start, stop, moves_stop, observed)
    terms = {name: array[0] for name, array in taken.items()}
    G, Q, X = terms.get("G"), terms["Q"], terms.get("S")
    return Stretch(
        A=terms["A"],
        C=terms["C"],
        W=symmetrize(Q) if G is None else congruence(G, Q),
        R=symmetrize(terms["R"]),
        X=X if G is None or X is None else G @ X,
    )
