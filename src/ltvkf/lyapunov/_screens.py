"""Quick tests that a check's verdict has not changed at one step of one series.

A check costs about a millisecond a call, however few the steps, and its verdict seldom changes.
So a single step goes to the check's screen first. A screen raises no alarm and gives no reading.
Either it shows, with room for rounding, that the verdict is as before, or the check is run.
A check needs no screen to be right. One that has a screen is listed in `SCREENS`.
"""

import collections
import functools
import math
from typing import Any

import numpy as np
import scipy

from ltvkf._core.bounds.definite import proved_definite
from ltvkf._core.bounds.gramians import compose_enclosures
from ltvkf._core.linalg.stacks import Array, Mask, frozen
from ltvkf._core.run.innovations import chi_squared_limits
from ltvkf._core.scan.queue import SlidingProduct
from ltvkf._core.scan.scans import product
from ltvkf._core.tolerances import EPS, TINY
from ltvkf.lyapunov._checks import Kind, MonitorOptions, enclosed, gramian_lengths
from ltvkf.lyapunov._loop import ROUNDINGS_PER_NUMBER, UNDERFLOW_ONSET
from ltvkf.lyapunov._steps import WatchedSteps

# The fraction of a sum, or of each variance, by which a screen stays clear of a limit. It covers
# the rounding of both screen and check. It is far above `whitening.RESOLVED`, so a covariance that
# stays definite when lowered by it has no direction dropped from V.
_SCREEN_MARGIN = 1e-9


class Screen:
    """It sees every step, without the axes of time and series. This one settles none of them."""

    def __init__(self, options: MonitorOptions) -> None:
        self.options = options

    def unchanged(self, step: WatchedSteps, failing: Any) -> bool:
        """Whether the verdict is surely still `failing`. That is None if it is not known."""
        return False

    def note(self, k: int, reading: Any) -> None:
        """Take in the check's own reading at the latest step."""


def _root(M: Array) -> Array | None:
    """The Cholesky factor of M, if there is one. Rows of exact zeros are allowed."""
    potrf = scipy.linalg.lapack.dpotrf
    root, failed = potrf(M.T, 1)
    if failed:
        root, failed = potrf(M.T + TINY * np.eye(len(M)), 1)
    return None if failed or not root.item(-1) < math.inf else root


@functools.lru_cache(maxsize=8)
def _with_margin(n: int, sign: float) -> Array:
    """The factors, entry by entry, that raise or lower the variances by `_SCREEN_MARGIN`."""
    return frozen(1 + sign * _SCREEN_MARGIN * np.eye(n))


class SilenceScreen(Screen):
    """It counts the steps as the check does."""

    def __init__(self, options: MonitorOptions) -> None:
        super().__init__(options)
        self._window = options.window
        self._ages: list[int] = []

    def unchanged(self, step: WatchedSteps, failing: list[bool] | bool | None) -> bool:
        used = step.measured.used.tolist()
        ages = self._ages or [0] * len(used)
        self._ages = [0 if now else age + 1 for now, age in zip(used, ages, strict=True)]
        silent = [age >= self._window for age in self._ages]
        return not any(silent) if failing is False else silent == failing


class ObservabilityScreen(Screen):
    """A proof lasts until its stretch leaves the window, so only then is the next one sought."""

    def __init__(self, options: MonitorOptions) -> None:
        super().__init__(options)
        self._window, self._lengths = options.window, gramian_lengths(options)
        self._steps: collections.deque[WatchedSteps] = collections.deque(maxlen=options.window)
        #: The first step of the latest stretch that was proved.
        self._began: float | None = None
        #: The latest step's terms, and how many steps in a row have repeated them.
        self._terms, self._repeats = (b"", b"", b""), 0
        #: States that have reached no output, nor any other state, for so many steps.
        self._hidden, self._hidden_for = np.zeros(options.states, dtype=bool), 0

    def note(self, k: int, reading: Any) -> None:
        self._began = k - reading

    def unchanged(self, step: WatchedSteps, failing: bool | None) -> bool:
        k, measured = step.first, step.measured
        self._steps.append(step)
        self._began = k - 1 if self._began is None else self._began
        terms = (step.A.tobytes(), measured.seen.tobytes(), measured.seen_size.tobytes())
        self._terms, self._repeats = terms, self._repeats + 1 if terms == self._terms else 0
        self._hidden_for = 0 if failing is False else self._count_hidden(step)
        # If every step has the same terms, this window is the same as the last.
        if failing is None or self._repeats >= self._window:
            return failing is not None
        if failing:
            return self._hidden_for >= self._window
        return k - self._began < self._window or self._prove(k)

    def _count_hidden(self, step: WatchedSteps) -> int:
        """While some states are hidden, every Gramian has an exact zero on its diagonal."""
        unseen: Mask = step.measured.seen_size.diagonal() == 0
        coupled, hidden = step.A != 0, self._hidden
        if hidden.any() and not (hidden & (~unseen | (~hidden).dot(coupled))).any():
            return self._hidden_for + 1
        while (reaching := unseen & (~unseen).dot(coupled)).any():
            unseen &= ~reaching
        self._hidden = unseen
        return int(unseen.any())

    def _prove(self, k: int) -> bool:
        """Try the stretches that end here, as the check does."""
        steps = list(self._steps)
        for length in self._lengths:
            terms = ((s.A, s.measured.seen, s.measured.seen_size) for s in steps[-length:])
            singles = enclosed(*map(np.array, zip(*terms, strict=True)))
            whole = product(singles, compose_enclosures)
            if proved_definite(whole.gramian, whole.error)[0]:
                self._began = k - length + 1
                return True
        return False


class _LimitScreen(Screen):
    """sign · (P − limit · I) must be definite, with sign 1 for a floor and −1 for a ceiling."""

    def __init__(self, options: MonitorOptions, limit: float, sign: float) -> None:
        super().__init__(options)
        n, self._settled = options.states, options.first + options.window
        # Indexed by `failing`. A limit that held must hold though it is tightened by the margin,
        # and one that failed must fail though it is relaxed.
        self._factors = [sign * _with_margin(n, side * sign) for side in (-1, 1)]
        self._limits = [(sign - side * _SCREEN_MARGIN) * limit * np.eye(n) for side in (-1, 1)]

    def unchanged(self, step: WatchedSteps, failing: bool | None) -> bool:
        if failing is None or step.first < self._settled:
            return failing is False
        gap = self._factors[failing] * step.measured.cov - self._limits[failing]
        return (_root(gap) is None) == failing


class CeilingScreen(_LimitScreen):
    def __init__(self, options: MonitorOptions) -> None:
        super().__init__(options, options.ceiling, -1.0)


class FloorScreen(_LimitScreen):
    def __init__(self, options: MonitorOptions) -> None:
        super().__init__(options, options.floor, 1.0)


class ContractionScreen(Screen):
    """With Φ the window's loop over limit^window, V shrinks enough if Φ P Φᵀ is below the last P.

    The check forgives its own rounding error, so showing that it still fails takes a bound on that
    error. The bound is computed only while the check fails.
    """

    def __init__(self, options: MonitorOptions) -> None:
        super().__init__(options)
        window = options.window
        self._window, self._limit = window, options.rate
        self._product = SlidingProduct(lambda first, second: second.dot(first))
        self._roots: collections.deque[Array | None] = collections.deque(maxlen=window + 1)
        self._errors: collections.deque[float] = collections.deque(maxlen=window)
        self._previous: WatchedSteps | None = None
        self._condition = math.nan

    def unchanged(self, step: WatchedSteps, failing: bool | None) -> bool:
        cov, previous, loops = step.measured.cov, self._previous, self._product
        self._previous = step
        self._roots.append(_root(cov))
        if previous is None:
            return failing is False
        if failing is False:
            self._condition = math.nan
        self._errors.append(math.nan if failing is False else self._move_error(previous, cov))
        loop = previous.loop.value / self._limit
        extended = loops.extended(loop)
        if len(self._roots) <= self._window:
            loops.push(loop, extended)
            return failing is False
        whole = loops.total(extended)
        loops.push(loop, extended)
        loops.pop()
        if failing is None or self._roots[0] is None:
            return False
        moved = whole.dot(self._roots[0])
        reached = moved.dot(moved.T)
        if not failing:
            return _root(_with_margin(len(cov), -1) * cov - reached) is not None
        excess = 1 + sum(self._errors) / max(self._limit**self._window, TINY)
        gap = excess * excess * _with_margin(len(cov), 1) * cov - reached
        return math.isfinite(gap.sum()) and _root(gap) is None

    def _move_error(self, previous: WatchedSteps, cov: Array) -> float:
        """Twice a bound on what the check forgives in the move that led to `cov`; or NaN."""
        root, std, before = self._roots[-1], np.sqrt(cov.diagonal()), self._condition
        self._condition = math.nan
        if root is not None and min(cov.diagonal().tolist()) >= UNDERFLOW_ONSET:
            inverse = scipy.linalg.lapack.dtrtri(root, 1)[0] * std
            if (condition := 1 + float(np.vdot(inverse, inverse))) < 1 / _SCREEN_MARGIN:
                self._condition = condition
        size = previous.loop.size * np.sqrt(previous.measured.cov.diagonal()) / std[:, None]
        amplified = len(cov) * self._condition * float(np.vdot(size, size))
        roundoff = ROUNDINGS_PER_NUMBER * EPS
        return 2 * roundoff * (math.sqrt(amplified) + amplified + self._condition + before)


class NisScreen(Screen):
    """It keeps the window's sum in plain floats."""

    def __init__(self, options: MonitorOptions) -> None:
        super().__init__(options)
        self._false_alarm, self._window = options.false_alarm, options.window
        self._squares = SlidingProduct(float.__add__)
        self._degrees: collections.deque[int] = collections.deque()
        self._count = 0

    def unchanged(self, step: WatchedSteps, failing: bool | None) -> bool:
        squares, degrees = float(step.measured.squares), int(step.measured.degrees)
        extended = self._squares.extended(squares)
        total, count = self._squares.total(extended), self._count + degrees
        self._squares.push(squares, extended)
        self._degrees.append(degrees)
        self._count = count
        if len(self._degrees) == self._window:
            self._squares.pop()
            self._count -= self._degrees.popleft()
        if failing is None or not count:
            return failing is False
        lower, upper = _limits(count, self._false_alarm)
        if failing:
            return bool(
                total < (1 - _SCREEN_MARGIN) * lower or total > (1 + _SCREEN_MARGIN) * upper
            )
        return bool((1 + _SCREEN_MARGIN) * lower < total < (1 - _SCREEN_MARGIN) * upper)


@functools.lru_cache(maxsize=4096)
def _limits(degrees: int, false_alarm: float) -> tuple[float, float]:
    lower, upper = chi_squared_limits(np.array([degrees]), false_alarm)
    return float(lower[0]), float(upper[0])


SCREENS: dict[Kind, type[Screen]] = {
    "silence": SilenceScreen,
    "observability": ObservabilityScreen,
    "ceiling": CeilingScreen,
    "floor": FloorScreen,
    "contraction": ContractionScreen,
    "nis": NisScreen,
}
