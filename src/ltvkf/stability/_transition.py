"""Transition matrices: products of A over a stretch of steps."""

from typing import NamedTuple

import numpy as np

from ltvkf._core.inputs.arrays import read_count
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.model.arguments import check_model, covered_steps
from ltvkf._core.model.model import Model, period_of, terms_of
from ltvkf._core.scan.scans import product
from ltvkf.errors import InputError, NumericalError
from ltvkf.stability._record import check_size, over


class _Transitions(NamedTuple):
    F: Array


def chain(A: Array) -> Array:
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
        raise InputError(f"A holds {term.series} series, but this call takes the model of one.")
    if stop > (limit := covered_steps(model)[1]):
        raise InputError(f"stop is {stop}, but the model has only {limit} transitions.")

    def span(first: int, count: int) -> Array:
        check_size(count, model.n_states)
        if not count:
            return np.eye(model.n_states)
        return chain(over(term.take(first, first + count, model.periodic)[0], count)).copy()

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
