"""The step over one interval at a time, for a stream that learns each length as it comes.

`Dynamics.windows` takes about a millisecond however few intervals it is given. For a constant
model, what does not depend on the length is kept here: the power series of a short interval, and
the steps over d 16ʲ short intervals, of which a long one is a product.
"""

import math
from typing import TypeAlias

import numpy as np

from ltvkf._core.continuous.constant import LINEAR_RADIUS, constant_windows, power_series
from ltvkf._core.continuous.dynamics import Dynamics, indefinite
from ltvkf._core.continuous.flow import is_finite, speed
from ltvkf._core.continuous.integrators import Integration
from ltvkf._core.continuous.rounding import improve_constant
from ltvkf._core.continuous.times import Intervals
from ltvkf._core.linalg.stacks import Array, symmetrize
from ltvkf._core.scan.scans import take
from ltvkf._core.scan.window import Window

#: A, Q and B of one interval.
Transition: TypeAlias = tuple[Array, Array, Array]

# Lengths within this many octaves share a series, so that their powers stay clear of underflow.
_OCTAVES = 8
# Long intervals are written in this base. Past this many digits, rounding may have cost an
# oscillation its phase, which `Dynamics.windows` reports.
_BASE, _MOST_DIGITS = 16, 7
_LARGEST_EXPONENT = 1000


class Sampler:
    """The transitions of a model that measures nothing. They depend on no earlier call."""

    def __init__(self, dynamics: Dynamics, how: Integration) -> None:
        self.dynamics, self.how = dynamics, how
        self._series: dict[int, tuple[Array, Array] | None] = {}
        self._multiples: dict[int, list[Transition | None]] = {}
        self._constant = dynamics.is_constant
        if self._constant:
            self._rates = take(dynamics.rates(np.zeros(1)), 0)
            fastest = float(speed(self._rates))
            reach = min(LINEAR_RADIUS / fastest if fastest else math.inf, 2.0**_LARGEST_EXPONENT)
            self._exponent = math.frexp(reach)[1] - 1
            #: The longest interval that one series covers.
            self._reach = 2.0**self._exponent
            self._n = dynamics.n

    def transition(self, start: float, length: float) -> Transition:
        """The step over an interval of positive length. Q is semidefinite only up to rounding."""
        if self._constant:
            found = self._short(length) if length < self._reach else self._long(length)
            if found is not None:
                return found
        return self.checked(start, length)

    def checked(self, start: float, length: float) -> Transition:
        """The same as `discretize` gives it, with its warnings and errors."""
        interval = Intervals(np.array([start], float), np.array([length]), np.zeros(1, np.intp))
        window = self.dynamics.windows(interval, self.how)
        return window.F[0], window.W[0], window.b[0]

    def _short(self, length: float) -> Transition | None:
        top, n = self._exponent, self._n
        exponent = top - (top - math.frexp(length)[1]) // _OCTAVES * _OCTAVES if length else top
        if exponent not in self._series:
            self._series[exponent] = self._expand(exponent)
        if (series := self._series[exponent]) is None:
            return None
        orders, coefficients = series
        total = np.dot(math.ldexp(length, -exponent) ** orders, coefficients)
        A, Q = total[: 2 * n * n].reshape(2, n, n)
        return A, Q, total[2 * n * n :].reshape(n, -1)

    @np.errstate(all="ignore")
    def _expand(self, exponent: int) -> tuple[Array, Array] | None:
        """The powers of length / 2**exponent, and each one's coefficients of A, Q and B."""
        terms = power_series(Window(*(np.ldexp(part, exponent) for part in self._rates)))
        rows = np.hstack([part.reshape(len(part), -1) for part in (terms.F, terms.W, terms.b)])
        first = np.zeros(rows.shape[1])
        first[: self._n**2] = np.eye(self._n).ravel()
        # The smallest terms come first, so that they are added up before they meet the identity.
        rows = np.vstack([rows[::-1], first])
        used = rows.any(axis=1)
        orders = np.arange(len(rows) - 1.0, -1, -1)
        return (orders[used], rows[used]) if np.isfinite(np.abs(rows).sum(axis=0)).all() else None

    @np.errstate(all="ignore")
    def _long(self, length: float) -> Transition | None:
        count, rest = divmod(length, self._reach)
        if not count < _BASE**_MOST_DIGITS or (found := self._short(rest)) is None:
            return None
        (A, Q, B), digits, place = found, int(count), 0
        while digits:
            digits, digit = divmod(digits, _BASE)
            if digit:
                if place not in self._multiples:
                    self._multiples[place] = self._tabulate(place)
                if (later := self._multiples[place][digit - 1]) is None:
                    return None
                F, W, b = later
                A, Q, B = F.dot(A), F.dot(Q).dot(F.T) + W, F.dot(B) + b if B.size else B
            place += 1
        # An overflow here reaches the filter, which reports it.
        return A, symmetrize(Q), B

    def _tabulate(self, place: int) -> list[Transition | None]:
        """The step for each digit in this place; None where F magnifies rounding or overflows."""
        lengths = np.arange(1.0, _BASE) * _BASE**place * self._reach
        windows = constant_windows(self._rates, lengths)
        errors = improve_constant(self._rates, lengths, windows)
        usable = (errors == 0) & is_finite(windows) & ~indefinite(windows.W)
        steps = zip(windows.F, windows.W, windows.b, strict=True)
        return [step if ok else None for step, ok in zip(steps, usable, strict=True)]
