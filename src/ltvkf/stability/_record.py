"""A model's matrices over a record or over one period, and its transition matrices."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import numpy as np

from ltvkf._core.inputs.arrays import read_count
from ltvkf._core.linalg.stacks import Array, Indices, Mask
from ltvkf._core.linalg.triangles import triangle
from ltvkf._core.model.arguments import (
    check_model,
    check_one_series,
    covered_steps,
    read_observed,
    read_steps,
    require_steps,
    several_series_error,
)
from ltvkf._core.model.model import Model, period_of, terms_of
from ltvkf._core.model.views import GivenTerms, first_rows, take_given
from ltvkf._core.model.whitened import (
    WhitenedTerms,
    has_exact_measurement,
    whiten_state_equation,
    whiten_terms,
)
from ltvkf._core.scan.scans import product
from ltvkf._core.tolerances import EPS
from ltvkf.errors import InputError, LimitError, NumericalError

# The most entries, steps × states², in one stack of windows. Some thirty are held at a time.
_MOST_WINDOW_ENTRIES = 50_000_000

# The relative change of each entry in the perturbed copy: a few roundings, so that the copy rounds
# differently, but is still the same model as far as its numbers can tell.
_PERTURBATION = 8 * EPS


@dataclass(frozen=True)
class ModelRecord(GivenTerms):
    """The given terms over a record, or over one period, with what was not measured taken out.

    A missing number has a zero row in C, a zero column in S, and unit variance on its own in R.
    """

    _: KW_ONLY
    steps: int
    #: The number of transitions, which is `steps` or one less.
    moves: int
    #: Whether these steps are one period of a model that goes on for ever.
    repeats: bool
    #: None if everything was measured.
    observed: Mask | None = None
    #: The number of steps that the user asked about, if any.
    asked: int | None = None

    def exact_steps(self) -> Indices:
        """The steps at which the R of what was measured is singular, up to rounding."""
        return np.flatnonzero(np.broadcast_to(has_exact_measurement(self.R), self.steps))

    def unmeasured(self) -> WhitenedTerms:
        """The state equation alone, for any R."""
        return whiten_state_equation(self, self.moves)

    def whitened(self) -> WhitenedTerms:
        """The steps that the filter's covariance follows. There must be no `exact_steps`."""
        return whiten_terms(self, self.moves)

    def perturbed(self) -> WhitenedTerms:
        """`whitened` once more, as rounding might as well have left it. See `_margins`.

        The entries differ in their last bits, and a singular Q gets back the noise that was
        dropped from it as rounding.
        """
        rng, change = np.random.default_rng(0), _PERTURBATION
        A, C = (M * rng.uniform(1 - change, 1 + change, M.shape) for M in (self.A, self.C))
        # The variances all rise. Random changes to a nearly singular Q or R can cancel along its
        # weakest direction, and would then hide the rounding there.
        Q, R = (M * (1 + change / 2 * np.eye(M.shape[-1])) for M in (self.Q, self.R))
        steps = replace(self, A=A, C=C, Q=Q, R=R).whitened()
        singular = np.abs(steps.L).sum(axis=1).min(axis=-1) == 0
        if not singular.any():
            return steps
        n, g = steps.L.shape[1:]
        restored = np.sqrt(g * EPS) * (singular[:, None] * steps.L_size)[:, :, None] * np.eye(n)
        return replace(steps, L=triangle(steps.L, restored))


def read_window(window: object) -> int | None:
    """A window's length, or None where it is to be searched for."""
    return None if window is None else read_count("window", window)


def check_size(steps: int, n: int) -> None:
    """Refuse a job whose windows would not fit in memory."""
    if steps * n * n > _MOST_WINDOW_ENTRIES:
        raise LimitError(
            f"This needs the windows of {steps} steps of {n} states, but steps × states² may be "
            f"at most {_MOST_WINDOW_ENTRIES}. Take a shorter record or window."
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
) -> ModelRecord:
    """The record that the arguments describe, or one period where they set no end.

    Only the named `terms` need to repeat. With `all_time`, a model that repeats and misses no
    measurement gives one period even where there is an end.
    """
    model = check_one_series(model)
    mask = read_observed(model, observed)
    count = read_steps(model, steps, mask)
    most_steps, most_moves = covered_steps(model)
    if steps is None and mask is None and count is not None and window == count + 1 <= most_steps:
        count = window  # Stacks of the state equation alone may stand for T − 1 rows.
    if mask is not None and mask.all():
        mask = None
    period = period_of(model, terms)
    repeats = period is not None and mask is None and (count is None or all_time)
    asked, count = count, require_steps(period if repeats else count)
    check_size(count, model.n_states)
    moves = int(min(count, most_moves))
    given = take_given(model, 0, count, moves, mask)
    if mask is not None:
        given = replace(
            given,
            C=given.C * mask[:, :, None],
            R=np.where(mask[:, :, None] & mask[:, None, :], given.R, np.eye(model.n_outputs)),
            S=given.S * mask[:moves, None, :] if given.correlated else given.S,
        )
    return ModelRecord(
        **vars(given), steps=count, moves=moves, repeats=repeats, observed=mask, asked=asked
    )


class _Transitions(NamedTuple):
    F: Array


def transition_product(A: Array) -> Array:
    """A[-1] ⋯ A[1] A[0], for a stack that is not empty."""
    result: Array = product(_Transitions(A), lambda a, b: _Transitions(b.F @ a.F)).F[0]
    return result


def transition_matrix(model: Model, stop: int, start: int = 0) -> Array:
    """The transition matrix Φ(stop, start) = A[stop − 1] ⋯ A[start], of shape (n, n).

    This is (6) of Zhang and Zhang (2019). It is the identity where stop = start.

    Raises
    ------
    InputError
        If stop < start, which would need the inverse of A, or if the model ends before `stop`.
    NumericalError
        If the product overflows.

    Examples
    --------
    >>> from ltvkf import Model
    >>> transition_matrix(Model(A=[2.0, 3.0, 5.0], C=1, Q=1, R=1), 3, 1)
    array([[15.]])
    """
    model = check_model(model)
    start = read_count("start", start, minimum=0)
    stop = read_count("stop", stop, minimum=start)
    term = terms_of(model)["A"]
    if term.series:
        raise several_series_error("A", term.series)
    if stop > (limit := covered_steps(model)[1]):
        raise InputError(f"stop is {stop}, but the model has only {limit} transitions.")

    def span(first: int, count: int) -> Array:
        check_size(count, model.n_states)
        if not count:
            return np.eye(model.n_states)
        A = term.take(first, first + count, model.periodic)[0]
        return transition_product(first_rows(A, count)).copy()

    period = period_of(model, "A")
    with np.errstate(all="ignore"):
        if period is None:
            result = span(start, stop - start)
        else:
            turns, rest = divmod(stop - start, period)
            phase = start % period
            result = span(phase, rest) @ np.linalg.matrix_power(span(phase, period), turns)
    if not np.isfinite(result).all():
        raise NumericalError(f"The transition matrix from step {start} to {stop} overflows.")
    return result
