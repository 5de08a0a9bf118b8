"""Quick tests that a check's verdict has not changed at one step of one series.

The checks of `_checks` cost milliseconds a call, however few the steps, and a verdict seldom
changes. So a single step goes to a screen first. A screen raises no alarm and gives no reading: it
shows, with room for rounding, that the check would say what it said before, or leaves it to ask.
"""

import collections
import functools
import math
from typing import Any

import numpy as np
import scipy

from ltvkf._core.bounds.gramians import compose_enclosures
from ltvkf._core.linalg.stacks import Array, Mask, frozen
from ltvkf._core.run.innovations import chi_squared_limits
from ltvkf._core.scan.queue import SlidingProduct
from ltvkf._core.scan.scans import product
from ltvkf._core.tolerances import EPS, TINY
from ltvkf.lyapunov import _checks
from ltvkf.lyapunov._loop import ROUNDINGS, UNDERFLOW
from ltvkf.lyapunov._steps import Steps

# The share of a sum, or of each variance, by which a screen stays clear of a limit. It covers the
# rounding of both screen and check, and a covariance that holds it has no direction dropped from V.
_ROOM = 1e-9


class Screen:
    """It sees every step, as a `Steps` without the axes of time and series."""

    def unchanged(self, step: Steps, failing: Any) -> bool:
        """Whether the verdict is surely still `failing`. That is None if it is not known."""
        raise NotImplementedError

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
def _with_room(n: int, sign: float) -> Array:
    """The factors, entry by entry, that raise or lower the variances of a covariance by `_ROOM`."""
    return frozen(1 + sign * _ROOM * np.eye(n))


class Silence(Screen):
    def __init__(self, window: int) -> None:
        self._window = window
        self._ages: list[int] = []

    def unchanged(self, step: Steps, failing: list[bool] | None) -> bool:
        heard = step.measured.heard.tolist()
        ages = self._ages or [0] * len(heard)
        self._ages = [0 if used else age + 1 for used, age in zip(heard, ages, strict=True)]
        return [age >= self._window for age in self._ages] == failing


class Observability(Screen):
    """A proof lasts until its stretch leaves the window, so only then is the next one sought."""

    def __init__(self, window: int, n: int) -> None:
        self._window, self._lengths = window, _checks.stretch_lengths(window, n)
        self._steps: collections.deque[Steps] = collections.deque(maxlen=window)
        self._began: float | None = None
        self._terms, self._repeats = (b"", b"", b""), 0
        #: States that have reached no output, nor any other state, for so many steps.
        self._hidden, self._hidden_for = np.zeros(n, dtype=bool), 0

    def note(self, k: int, reading: Any) -> None:
        self._began = k - reading

    def unchanged(self, step: Steps, failing: bool | None) -> bool:
        k, measured = step.first, step.measured
        self._steps.append(step)
        self._began = k - 1 if self._began is None else self._began
        terms = (step.A.tobytes(), measured.seen.tobytes(), measured.seen_size.tobytes())
        self._terms, self._repeats = terms, self._repeats + 1 if terms == self._terms else 0
        self._hidden_for = 0 if failing is False else self._count_hidden(step)
        if failing is None or self._repeats >= self._window:  # The window is the one before.
            return failing is not None
        if failing:
            return self._hidden_for >= self._window
        return k - self._began < self._window or self._prove(k)

    def _count_hidden(self, step: Steps) -> int:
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
            stretch = _checks.enclosed(*map(np.array, zip(*terms, strict=True)))
            if _checks.is_proved(product(stretch, compose_enclosures))[0]:
                self._began = k - length + 1
                return True
        return False


class Limit(Screen):
    """A ceiling if `sign` is −1, and a floor if it is 1. It applies from step `settled` on."""

    def __init__(self, n: int, limit: float, sign: float, settled: int) -> None:
        self._settled = settled
        # By verdict: room is given to a limit that is to fail, and taken from one that is to hold.
        self._factors = [sign * _with_room(n, side * sign) for side in (-1, 1)]
        self._limits = [(sign - side * _ROOM) * limit * np.eye(n) for side in (-1, 1)]

    def unchanged(self, step: Steps, failing: bool | None) -> bool:
        if failing is None or step.first < self._settled:
            return failing is False
        gap = self._factors[failing] * step.measured.cov - self._limits[failing]
        return (_root(gap) is None) == failing


class Contraction(Screen):
    """With Φ the window's loop over limit^window, V shrinks enough if Φ P Φᵀ is below the last P.

    The check forgives its own rounding. A bound on that is kept only while the check fails.
    """

    def __init__(self, window: int, limit: float) -> None:
        self._window, self._limit = window, limit
        self._product = SlidingProduct(lambda first, second: second.dot(first))
        self._roots: collections.deque[Array | None] = collections.deque(maxlen=window + 1)
        self._doubts: collections.deque[float] = collections.deque(maxlen=window)
        self._previous: Steps | None = None
        self._condition = math.nan

    def unchanged(self, step: Steps, failing: bool | None) -> bool:
        cov, previous, loops = step.measured.cov, self._previous, self._product
        self._previous = step
        self._roots.append(_root(cov))
        if previous is None:
            return failing is False
        if failing is False:
            self._condition = math.nan
        self._doubts.append(math.nan if failing is False else self._doubt(previous, cov))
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
            return _root(_with_room(len(cov), -1) * cov - reached) is not None
        excess = 1 + sum(self._doubts) / max(self._limit**self._window, TINY)
        gap = excess * excess * _with_room(len(cov), 1) * cov - reached
        return math.isfinite(gap.sum()) and _root(gap) is None

    def _doubt(self, previous: Steps, cov: Array) -> float:
        """Twice a bound on what the check forgives in the move that led to `cov`; or NaN."""
        root, spread, before = self._roots[-1], np.sqrt(cov.diagonal()), self._condition
        self._condition = math.nan
        if root is not None and min(cov.diagonal().tolist()) >= UNDERFLOW:
            inverse = scipy.linalg.lapack.dtrtri(root, 1)[0] * spread
            if (condition := 1 + float(np.vdot(inverse, inverse))) < 1 / _ROOM:
                self._condition = condition
        size = previous.loop.size * np.sqrt(previous.measured.cov.diagonal()) / spread[:, None]
        reach = len(cov) * self._condition * float(np.vdot(size, size))
        return 2 * ROUNDINGS * EPS * (math.sqrt(reach) + reach + self._condition + before)


class Nis(Screen):
    def __init__(self, window: int, false_alarm: float) -> None:
        self._false_alarm, self._window = false_alarm, window
        self._squares = SlidingProduct(float.__add__)
        self._degrees: collections.deque[int] = collections.deque()
        self._count = 0

    def unchanged(self, step: Steps, failing: bool | None) -> bool:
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
            return bool(total < (1 - _ROOM) * lower or total > (1 + _ROOM) * upper)
        return bool((1 + _ROOM) * lower < total < (1 - _ROOM) * upper)


@functools.lru_cache(maxsize=4096)
def _limits(degrees: int, false_alarm: float) -> tuple[float, float]:
    lower, upper = chi_squared_limits(np.array([degrees]), false_alarm)
    return float(lower[0]), float(upper[0])
