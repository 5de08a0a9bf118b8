"""The monitor's checks, and the alarms that they raise.

To add a check:

1. Write a subclass of `MonitorCheck`. `NisCheck` is a short example with a window, and
   `CeilingCheck` one with a limit that the user gives.
2. Enter it in `CHECKS`, and its name in `Kind`. The monitor then runs it, raises and clears its
   alarms, and has it in `readings`, `counts` and `ignore`.
3. If it takes an option, add that to `Monitor` and to `MonitorOptions`. If it needs a quantity that
   `WatchedSteps` lacks, see `_steps`.
4. Describe it in the docstrings of `Monitor` and `Alarm`, and in docs/monitors.md. Test it in
   tests/lyapunov/test_monitor.py through `run`, `step`, and two calls of `update` at one step.

That is all that it needs to be right. With `on_alarm`, it is then called at every single step,
which is slow; a quick screen in `_screens` can spare most of those calls.
"""

from dataclasses import dataclass
from typing import ClassVar, Generic, Literal, NamedTuple, TypeAlias

import numpy as np

from ltvkf._core.bounds.definite import proved_definite
from ltvkf._core.bounds.extremes import square_sum
from ltvkf._core.bounds.gramians import GramianEnclosure, compose_enclosures
from ltvkf._core.linalg.stacks import Array, Indices, Mask, top_eigenvalue
from ltvkf._core.run.innovations import chi_squared_limits
from ltvkf._core.scan.maps import ScaledProduct, compose_scaled
from ltvkf._core.scan.scans import Stack, concatenate, map_arrays, sliding_scan, take
from ltvkf._core.tolerances import EPS, MODEL_RTOL
from ltvkf.lyapunov._loop import (
    ROUNDINGS_PER_NUMBER,
    condition,
    covariance_form_loss,
    is_diffuse,
    is_underflowing,
    metric,
)
from ltvkf.lyapunov._steps import WatchedSteps

Kind: TypeAlias = Literal["silence", "observability", "ceiling", "floor", "contraction", "nis"]


@dataclass(frozen=True)
class Alarm:
    """A check that has begun to fail. `str` gives it in words.

    Attributes
    ----------
    step : int
        The last step of the first window that fails.
    kind : {"silence", "observability", "ceiling", "floor", "contraction", "nis"}
    value, limit : float
        The reading, as in `Monitor.readings`, and the limit that it passed.
    series : int or None
        Which of many series.
    output : int or None
        Which output is silent.
    """

    step: int
    kind: Kind
    value: float
    limit: float
    series: int | None = None
    output: int | None = None

    def __str__(self) -> str:
        where = f"Step {self.step}" + ("" if self.series is None else f" of series {self.series}")
        return f"{where}: {CHECKS[self.kind].message.format_map(vars(self))}."


class MonitorOptions(NamedTuple):
    """The checked arguments of a `Monitor`, and what its checks need to know of the filter."""

    states: int
    #: The first step that is watched.
    first: int
    window: int
    false_alarm: float
    rate: float
    #: inf and 0 where there is no limit.
    ceiling: float
    floor: float


class Reading(NamedTuple):
    """One check over some steps. Each array is (steps, series), or (steps, series, outputs)."""

    value: Array
    limit: Array | float
    failing: Mask


class MonitorCheck:
    """One check, with its memory of earlier steps.

    The monitor gives it steps in order, any number at a time. It may leave steps out, but always
    gives the `window` steps before one whose verdict it uses. So a verdict may rest on those, which
    `_Tail` keeps, and on no older ones. NumPy's warnings are off while a check runs.
    """

    #: The words of an alarm. It may name any field of `Alarm`.
    message: ClassVar[str]
    #: False if each step is judged by itself. Then the steps before it need not be given.
    looks_back: ClassVar[bool] = True

    def __init__(self, options: MonitorOptions) -> None:
        self.options = options

    @staticmethod
    def is_wanted(options: MonitorOptions) -> bool:
        """Whether a monitor with these options has this check."""
        return True

    def read(self, steps: WatchedSteps) -> Reading:
        """The value, the limit and the verdict at each of these steps."""
        raise NotImplementedError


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
        """The age at each step. `happened_at` has, for each, the step of a known event, or −inf."""
        before = first - 1.0 if self._latest is None else self._latest
        latest = np.maximum.accumulate(np.maximum(happened_at, before), axis=0)
        self._latest = latest[-1].copy()
        return _step_numbers(first, latest) - latest


def _step_numbers(first: int, like: Array | Mask) -> Array:
    return np.arange(first, first + len(like), dtype=np.float64).reshape(-1, *[1] * (like.ndim - 1))


class SilenceCheck(MonitorCheck):
    """For how many steps each output has not been used."""

    message = "output {output} has been missing or rejected for {value:.0f} steps"

    def __init__(self, options: MonitorOptions) -> None:
        super().__init__(options)
        self._age = _Age()

    def read(self, steps: WatchedSteps) -> Reading:
        used, window = steps.measured.used, self.options.window
        value = self._age.of(steps.first, np.where(used, _step_numbers(steps.first, used), -np.inf))
        return Reading(value, window, value >= window)


class ObservabilityCheck(MonitorCheck):
    """How many steps ago the latest stretch began whose Gramian (9) is proved positive definite.

    Short stretches are tried first: an unstable plant's long Gramians lose their small directions.
    """

    message = "the measurements of the last {limit:.0f} steps do not determine the state"

    def __init__(self, options: MonitorOptions) -> None:
        super().__init__(options)
        self._tail: _Tail[GramianEnclosure] = _Tail(options.window - 1)
        self._age = _Age()

    def read(self, steps: WatchedSteps) -> Reading:
        measured, window = steps.measured, self.options.window
        joined = self._tail.before(enclosed(steps.A, measured.seen, measured.seen_size))
        began = np.full(measured.degrees.shape, -np.inf)
        for length in gramian_lengths(self.options):
            sums = sliding_scan(take(joined, np.s_[window - length :]), length, compose_enclosures)
            start = _step_numbers(steps.first, began) - length + 1
            proved = proved_definite(sums.gramian, sums.error)
            began = np.maximum(began, np.where(proved, start, -np.inf))
            if np.isfinite(began).all():
                break
        value = self._age.of(steps.first, began)
        return Reading(value, window, value >= window)


def gramian_lengths(options: MonitorOptions) -> list[int]:
    """The numbers of steps over which Gramians are tried: n, 2n, 4n, … up to the window."""
    window = options.window
    return sorted({min(options.states << i, window) for i in range(window.bit_length() + 1)})


def enclosed(A: Array, seen: Array, seen_size: Array) -> GramianEnclosure:
    """The Gramians of single steps, with error bounds on their terms."""
    return GramianEnclosure(A, MODEL_RTOL * np.abs(A), seen, MODEL_RTOL * seen_size)


class CeilingCheck(MonitorCheck):
    """The largest eigenvalue of the predicted covariance."""

    message = "the predicted covariance reaches {value:.4g}, above its ceiling of {limit:.4g}"
    looks_back = False

    @staticmethod
    def is_wanted(options: MonitorOptions) -> bool:
        return options.ceiling < np.inf

    def read(self, steps: WatchedSteps) -> Reading:
        cov, limit = steps.measured.cov, self.options.ceiling
        value = np.where(is_diffuse(cov), np.inf, top_eigenvalue(cov))
        return Reading(value, limit, (value > limit) & _past_first_window(steps, self.options))


class FloorCheck(MonitorCheck):
    """Its smallest eigenvalue, from the inverse: with mixed units, a solver would lose it."""

    message = "the predicted covariance is down to {value:.4g}, below its floor of {limit:.4g}"
    looks_back = False

    @staticmethod
    def is_wanted(options: MonitorOptions) -> bool:
        return options.floor > 0

    def read(self, steps: WatchedSteps) -> Reading:
        cov, limit = steps.measured.cov, self.options.floor
        white = metric(cov)
        value = np.nan_to_num(1 / top_eigenvalue(white.inverse @ white.inverse.mT))
        value = np.where(is_diffuse(cov), np.nan, np.where(white.kept.all(axis=-1), value, 0.0))
        return Reading(value, limit, (value < limit) & _past_first_window(steps, self.options))


def _past_first_window(steps: WatchedSteps, options: MonitorOptions) -> Mask:
    """Which steps are late enough for the limits on the covariance, which the prior may break."""
    return _step_numbers(steps.first, steps.measured.squares) >= options.first + options.window


class _HalfMove(NamedTuple):
    """A step's loop times the root of its covariance. The next step's covariance whitens it."""

    moved: Array
    #: The size of the terms of each entry.
    size: Array
    #: The condition number of the step's covariance; 0 if that defines no V.
    condition: Array


class _Move(NamedTuple):
    """The loop over some steps, in coordinates in which V is the squared length at either end.

    It is `F` · 2**`exponent`, which cannot underflow. `error` bounds the rounding in its norm.
    """

    F: Array
    exponent: Array
    error: Array


def _compose_moves(early: _Move, late: _Move) -> _Move:
    whole = compose_scaled(*(ScaledProduct(each.F, each.exponent) for each in (early, late)))
    return _Move(whole.F, whole.exponent, early.error + late.error)


class ContractionCheck(MonitorCheck):
    """The factor per step by which the window shrank √V, for the error that it shrank least."""

    message = "errors shrink by a factor of only {value:.9g} a step, not {limit:.9g}"

    def __init__(self, options: MonitorOptions) -> None:
        super().__init__(options)
        self._previous: _Tail[_HalfMove] = _Tail(1)
        self._tail: _Tail[_Move] = _Tail(options.window - 1)

    def read(self, steps: WatchedSteps) -> Reading:
        window, limit = self.options.window, self.options.rate
        moves = self._tail.before(self._moves_into(steps))
        F, exponent, error = sliding_scan(moves, window, _compose_moves)
        logs = np.log(top_eigenvalue(F.mT @ F)) / 2 + np.log(2) * exponent
        value = np.where(error < 1, np.exp(logs / window), np.nan)
        return Reading(value, limit, logs > np.logaddexp(window * np.log(limit), np.log(error)))

    def _moves_into(self, steps: WatchedSteps) -> _Move:
        """The move that ends at each step. Its error is NaN if either end has no V."""
        cov, loop, roundoff = steps.measured.cov, steps.loop, ROUNDINGS_PER_NUMBER * EPS
        white = metric(cov)
        conditions = np.where(is_diffuse(cov) | is_underflowing(cov), 0, 1 + condition(white, cov))
        leaving = _HalfMove(loop.value @ white.root, loop.size @ np.abs(white.root), conditions)
        arriving = take(self._previous.before(leaving), np.s_[:-1])
        loop_error = roundoff * np.sqrt(square_sum(np.abs(white.inverse) @ arriving.size))
        error = loop_error + covariance_form_loss(loop_error, roundoff)
        error += roundoff * (conditions + arriving.condition)
        error[conditions * arriving.condition == 0] = np.nan
        return _Move(white.inverse @ arriving.moved, np.zeros_like(error), error)


class _NisSum(NamedTuple):
    squares: Array
    degrees: Indices


def _add(first: _NisSum, second: _NisSum) -> _NisSum:
    return _NisSum(first.squares + second.squares, first.degrees + second.degrees)


class NisCheck(MonitorCheck):
    """The window's NIS per degree of freedom, between two-sided chi-squared limits."""

    message = "the innovations have {value:.3g} times their predicted variance (limit {limit:.3g})"

    def __init__(self, options: MonitorOptions) -> None:
        super().__init__(options)
        self._tail: _Tail[_NisSum] = _Tail(options.window - 1)

    def read(self, steps: WatchedSteps) -> Reading:
        joined = self._tail.before(_NisSum(steps.measured.squares, steps.measured.degrees))
        squares, degrees = sliding_scan(joined, self.options.window, _add)
        lower, upper = chi_squared_limits(degrees, self.options.false_alarm)
        limit = np.where(squares < lower, lower, upper) / degrees
        return Reading(squares / degrees, limit, (squares < lower) | (squares > upper))


#: Alarms of one step are raised in this order.
CHECKS: dict[Kind, type[MonitorCheck]] = {
    "silence": SilenceCheck,
    "observability": ObservabilityCheck,
    "ceiling": CeilingCheck,
    "floor": FloorCheck,
    "contraction": ContractionCheck,
    "nis": NisCheck,
}
