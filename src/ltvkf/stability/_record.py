"""What the stability analysis needs of a model: its matrices over a record or over one period."""

from dataclasses import dataclass, replace

import numpy as np

from ltvkf._core.inputs.arrays import read_count
from ltvkf._core.linalg.stacks import Array, Mask, symmetrize
from ltvkf._core.model.arguments import check_model, covered_steps, read_observed, read_steps
from ltvkf._core.model.model import Model, period_of
from ltvkf._core.model.views import take_terms
from ltvkf._core.tolerances import EPS
from ltvkf.errors import InputError, LimitError

#: The most entries, steps × states², in one stack of windows. Some thirty are held at a time.
MAX_ENTRIES = 50_000_000

_JITTER = 8 * EPS


@dataclass(frozen=True)
class Record:
    """Matrices with a first axis of time, of length 1 where they are constant.

    A missing number has a zero row in C, a zero column in S, and unit variance on its own in R.
    """

    A: Array
    C: Array
    Q: Array
    R: Array
    G: Array | None
    S: Array | None
    observed: Mask | None
    steps: int
    #: The number of transitions, which is `steps` or one less.
    moves: int
    #: Whether these steps are one period of a model that goes on for ever.
    repeats: bool
    #: The number of steps that the user asked about, if any.
    asked: int | None = None

    def jittered(self) -> "Record":
        """A twin whose entries differ in their last bits, to measure what rounding can do.

        The variances all rise. Random changes to a nearly singular Q or R can cancel along its
        weakest direction, and would then hide the rounding there.
        """
        rng = np.random.default_rng(0)
        A, C = (M * rng.uniform(1 - _JITTER, 1 + _JITTER, M.shape) for M in (self.A, self.C))
        Q, R = (M * (1 + _JITTER / 2 * np.eye(M.shape[-1])) for M in (self.Q, self.R))
        return replace(self, A=A, C=C, Q=Q, R=R)


def read_window(window: object) -> int | None:
    """A window's length, or None where it is to be searched for."""
    return None if window is None else read_count("window", window)


def check_size(steps: int, n: int) -> None:
    """Refuse a job whose windows would not fit in memory."""
    if steps * n * n > MAX_ENTRIES:
        raise LimitError(
            f"This needs the windows of {steps} steps of {n} states, but steps × states² may be "
            f"at most {MAX_ENTRIES}. Take a shorter record or window."
        )


def check_window(window: int, available: int, what: str) -> None:
    """Refuse a window that is longer than the record."""
    if window > available:
        raise InputError(f"window is {window}, but the record has only {available} {what}.")


def read_record(
    model: Model,
    steps: object,
    observed: object,
    *,
    terms: str = "ACQRGS",
    window: int | None = None,
    all_time: bool = False,
) -> Record:
    """The record that the arguments describe, or one period where they set no end.

    Only the named `terms` need to repeat. With `all_time`, a model that repeats and misses no
    measurement gives one period even where there is an end.
    """
    model = check_model(model)
    if model.n_series:
        raise InputError(
            f"The model holds {model.n_series} series, but this call takes the model of one."
        )
    mask = read_observed(model, observed)
    count = read_steps(model, steps, mask)
    most_steps, most_moves = covered_steps(model)
    if steps is None and mask is None and count is not None and window == count + 1 <= most_steps:
        count = window  # Stacks of the state equation alone may stand for T − 1 rows.
    if mask is not None and mask.all():
        mask = None
    period = period_of(model, terms)
    repeats = period is not None and mask is None and (count is None or all_time)
    asked, count = count, period if repeats else count
    if count is None:
        raise InputError(
            "steps is needed, because the model has functions of k and so no length of its own."
        )
    check_size(count, model.n_states)
    moves = int(min(count, most_moves))
    taken = {name: M[0] for name, M in take_terms(model, 0, count, moves, mask).items()}
    C, R, S = taken["C"], symmetrize(taken["R"]), taken.get("S")
    if mask is not None:
        C = C * mask[:, :, None]
        R = np.where(mask[:, :, None] & mask[:, None, :], R, np.eye(model.n_outputs))
        S = None if S is None else S * mask[:moves, None, :]
    Q = symmetrize(taken["Q"])
    return Record(taken["A"], C, Q, R, taken.get("G"), S, mask, count, moves, repeats, asked)


def over(M: Array, steps: int) -> Array:
    """The first `steps` rows of a stack, as a view, with a constant repeated."""
    return np.broadcast_to(M[:steps], (steps, *M.shape[1:]))
