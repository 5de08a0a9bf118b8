"""The search for a stabilising solution, and its return to the user's units."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from ltvkf._core.linalg.stacks import Array, Indices, diagonal, frozen
from ltvkf.errors import NumericalError
from ltvkf.riccati._diagnosis import Wording, explain
from ltvkf.riccati._equation import Equation, is_semidefinite
from ltvkf.riccati._newton import Failure, Solution, refine
from ltvkf.riccati._reduction import Stage, unreduced
from ltvkf.riccati._starts import (
    from_reach,
    from_recursion,
    from_reduction,
    from_regularisation,
    stabilise,
)


@contextmanager
def guarded() -> Iterator[None]:
    """Let attempts overflow in silence, since their answers are checked, and word what is left."""
    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError as error:
        raise NumericalError(
            "The terms of the Riccati equation span too wide a range for float64, in any units."
        ) from error


def solve(equation: Equation, stage: Stage | None, wording: Wording) -> Solution:
    """The checked solution. The reduction's `stage`, if there is one, gives the first start."""
    starts: list[Callable[[], Array]] = []
    if not equation.cost.high[:, : equation.n].any():
        # If doing nothing is stable, X is exactly zero.
        starts.append(partial(np.zeros_like, equation.B.mT))
    if stage is not None:
        starts.append(partial(from_reduction, equation, stage))
        if stage.removed.size:
            starts.append(partial(from_reduction, equation, unreduced(equation)))
    starts += [
        partial(from_regularisation, equation, 1e-6),
        partial(stabilise, equation.A, equation.B),
        partial(from_reach, equation),
        partial(from_recursion, equation),
    ]
    failures: list[Failure] = []
    for start in starts:
        try:
            outcome = refine(equation, start())
        except ValueError:  # LinAlgError is one. The cause is sought once every start has failed.
            continue
        if isinstance(outcome, Solution):
            return outcome
        failures.append(outcome)
        if outcome.final:
            break
    raise explain(equation, failures, wording)


def in_given_units(M: Array, rows: Indices, columns: Indices) -> Array:
    """M[i, j] times 2**(rows[i] + columns[j]), read-only."""
    result = np.ldexp(M, rows[:, None] + columns)
    if not np.isfinite(result).all():
        raise NumericalError(
            "The solution of the Riccati equation overflows float64. Use other units."
        )
    return frozen(result)


def as_covariance(P: Array, sizes: Array) -> Array:
    """P, with zeros for the variables whose variance is lost in rounding, if they spoil it."""
    for noise in (0.0, 1e-30, 1e-27, 1e-24, 1e-21):
        kept = diagonal(P) > noise * sizes**2
        cleaned = np.where(kept[..., :, None] & kept[..., None, :], P, 0.0)
        if is_semidefinite(cleaned, 1e-9):
            return cleaned
    return P
