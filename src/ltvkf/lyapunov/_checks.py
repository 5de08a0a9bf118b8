"""The monitor's checks. Each takes new steps, and remembers one window of old ones at most."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeAlias

import numpy as np

from ltvkf._core.bounds.definite import proved_inverse_root
from ltvkf._core.bounds.extremes import square_sum
from ltvkf._core.bounds.gramians import GramianEnclosure, compose_enclosures
from ltvkf._core.linalg.stacks import Array, Indices, Mask
from ltvkf._core.run.innovations import chi_squared_limits
from ltvkf._core.scan.scans import Stack, concatenate, map_arrays, sliding_scan, take
from ltvkf._core.tolerances import DOUBT, EPS
from ltvkf.lyapunov._alarms import Reading
from ltvkf.lyapunov._loop import (
    ROUNDINGS,
    condition,
    covariance_form_loss,
    is_diffuse,
    is_underflowing,
    metric,
    top_eigenvalue,
)
from ltvkf.lyapunov._steps import Steps

Check: TypeAlias = Callable[[Steps], Reading]


class _Tail(Generic[Stack]):
    """The last rows of a stack that arrives in pieces. Before the first piece they are zero."""

    def __init__(self, rows: int) -> None:
        self._rows = rows
        self._held: Stack | None = None

    def before(self, new: Stack) -> Stack:
        """The rows that were held, followed by the new ones."""
        if self._held is None:
            self._held = map_arrays(lambda M: np.zeros((self._rows, *M.shape[1:]), M.dtype), new)
        joined = concatenate([self._held, new])
        self._held = map_arrays(lambda M: M[len(new[0]) :].copy(), joined)
        return joined


class _Age:
    """How many steps ago something last happened, counted from the first step if it never has."""

    def __init__(self) -> None:
        self._latest: Array | None = None

    def of(self, first: int, happened_at: Array) -> Array:
        """The age at each step, given for each the step of an event that it knows of, or −inf."""
        before = first - 1.0 if self._latest is None else self._latest
        latest = np.maximum.accumulate(np.maximum(happened_at, before), axis=0)
        self._latest = latest[-1].copy()
        return _step_numbers(first, latest) - latest


def _step_numbers(first: int, like: Array | Mask) -> Array:
    return np.arange(first, first + len(like), dtype=np.float64).reshape(-1, *[1] * (like.ndim - 1))


def silence(window: int) -> Check:
    """For how many steps each output has not been used."""
    age = _Age()

    def check(steps: Steps) -> Reading:
        heard = steps.measured.heard
        value = age.of(steps.first, np.where(heard, _step_numbers(steps.first, heard), -np.inf))
        return Reading(value, window, value >= window)

    return check


def stretch_lengths(window: int, n: int) -> list[int]:
    """The lengths of the stretches whose Gramians are tried, the shortest first."""
    return sorted({min(n << i, window) for i in range(window.bit_length() + 1)})


def enclosed(A: Array, seen: Array, seen_size: Array) -> GramianEnclosure:
    """Single steps, with the doubt in their terms."""
    return GramianEnclosure(A, DOUBT * np.abs(A), seen, DOUBT * seen_size)


def is_proved(sums: GramianEnclosure) -> Mask:
    """Which Gramians are surely positive definite."""
    return np.asarray(np.isfinite(proved_inverse_root(sums.gramian, sums.error)).all(axis=(-2, -1)))


def observability(window: int, n: int) -> Check:
    """How many steps ago the latest stretch began whose Gramian (9) is proved positive definite.

    Short stretches are tried first: an unstable plant's long Gramians lose their small directions.
    """
    tail: _Tail[GramianEnclosure] = _Tail(window - 1)
    age, lengths = _Age(), stretch_lengths(window, n)

    def check(steps: Steps) -> Reading:
        measured = steps.measured
        joined = tail.before(enclosed(steps.A, measured.seen, measured.seen_size))
        began = np.full(measured.degrees.shape, -np.inf)
        for length in lengths:
            sums = sliding_scan(take(joined, np.s_[window - length :]), length, compose_enclosures)
            start = _step_numbers(steps.first, began) - length + 1
            began = np.maximum(began, np.where(is_proved(sums), start, -np.inf))
            if np.isfinite(began).all():
                break
        value = age.of(steps.first, began)
        return Reading(value, window, value >= window)

    return check


def ceiling(limit: float) -> Check:
    """The largest eigenvalue of the predicted covariance."""

    def check(steps: Steps) -> Reading:
        cov = steps.measured.cov
        value = np.where(is_diffuse(cov), np.inf, top_eigenvalue(cov))
        return Reading(value, limit, value > limit)

    return check


def floor(limit: float) -> Check:
    """Its smallest, from the inverse, because with mixed units a solver would lose it."""

    def check(steps: Steps) -> Reading:
        cov = steps.measured.cov
        white = metric(cov)
        value = np.nan_to_num(1 / top_eigenvalue(white.inverse @ white.inverse.mT))
        value = np.where(is_diffuse(cov), np.nan, np.where(white.kept.all(axis=-1), value, 0.0))
        return Reading(value, limit, value < limit)

    return check


class _Move(NamedTuple):
    """The loop over some steps, in coordinates in which V is the squared length at either end.

    It is `matrix` × 2^`power`, which cannot underflow. `doubt` is the rounding in its norm.
    """

    matrix: Array
    power: Indices
    doubt: Array


def _then(first: _Move, second: _Move) -> _Move:
    product = second.matrix @ first.matrix
    power = np.frexp(np.abs(product).max(axis=(-2, -1), keepdims=True))[1]
    total = first.power + second.power + power
    return _Move(np.ldexp(product, -power), total, first.doubt + second.doubt)


class _Departure(NamedTuple):
    """A step's loop times the root of its covariance, and that one's condition; 0 without a V."""

    moved: Array
    size: Array
    condition: Array


def contraction(window: int, limit: float) -> Check:
    """The factor per step by which the window shrank √V, for the error that it shrank least."""
    previous: _Tail[_Departure] = _Tail(1)
    tail: _Tail[_Move] = _Tail(window - 1)

    def check(steps: Steps) -> Reading:
        cov, loop = steps.measured.cov, steps.loop
        white = metric(cov)
        conditions = np.where(is_diffuse(cov) | is_underflowing(cov), 0, 1 + condition(white, cov))
        new = _Departure(loop.value @ white.root, loop.size @ np.abs(white.root), conditions)
        left = take(previous.before(new), np.s_[:-1])
        unit = ROUNDINGS * EPS
        slip = unit * np.sqrt(square_sum(np.abs(white.inverse) @ left.size))
        doubt = slip + covariance_form_loss(slip, unit) + unit * (conditions + left.condition)
        doubt[conditions * left.condition == 0] = np.nan
        powers = np.zeros((*doubt.shape, 1, 1), dtype=np.intp)
        moves = tail.before(_Move(white.inverse @ left.moved, powers, doubt))
        matrix, power, doubt = sliding_scan(moves, window, _then)
        logs = np.log(top_eigenvalue(matrix.mT @ matrix)) / 2 + np.log(2) * power[..., 0, 0]
        value = np.where(doubt < 1, np.exp(logs / window), np.nan)
        return Reading(value, limit, logs > np.logaddexp(window * np.log(limit), np.log(doubt)))

    return check


class _Sum(NamedTuple):
    squares: Array
    degrees: Indices


def _add(first: _Sum, second: _Sum) -> _Sum:
    return _Sum(first.squares + second.squares, first.degrees + second.degrees)


def nis(window: int, false_alarm: float) -> Check:
    """The window's NIS per degree of freedom, between two-sided chi-squared limits."""
    tail: _Tail[_Sum] = _Tail(window - 1)

    def check(steps: Steps) -> Reading:
        joined = tail.before(_Sum(steps.measured.squares, steps.measured.degrees))
        squares, degrees = sliding_scan(joined, window, _add)
        lower, upper = chi_squared_limits(degrees, false_alarm)
        limit = np.where(squares < lower, lower, upper) / degrees
        return Reading(squares / degrees, limit, (squares < lower) | (squares > upper))

    return check
