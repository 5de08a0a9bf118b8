"""Proving that each predicted covariance exceeds its floor, without factoring each one.

One factorisation with a margin shows that P ⪰ B, for a diagonal B. Then P ⪰ level × B at later
steps, where the level falls by a known rate. Only when that is too low is P factored again. There
are two rates. Both need W ⪰ 0, which is certain if W is diagonal.

- An update divides the level by at most 1 + level × Σ c B cᵀ / r, over its outputs. A transition
  multiplies it by at least (1 − ‖A − I‖)², with the norm taken in the units of B.
- The Riccati map f is monotone, and f(θ P) ⪰ θ f(P) for θ ≤ 1. So in a constant model, once
  f(P) ⪰ θ P, every later step also keeps the fraction θ. A missing output only leaves more.
"""

from ltvkf._core.kalman.numba.ir import routines
from ltvkf._core.kalman.numba.ir.tracing import (
    Arena,
    Number,
    Tensor,
    Variable,
    apply,
    call,
    larger,
    loop,
    simd_loop,
    when,
    where,
)
from ltvkf._core.kalman.numba.parts.padded import Compressed, flat
from ltvkf._core.tolerances import TINY

#: The `Guard.noise_fraction` that a constant W is tested for. Like the other numbers here, it only
#: decides how often a matrix is factored.
CONSTANT_NOISE_FRACTION = 1e-3
# The margin and θ are guesses, which grow bolder with each success. These are their limits.
_WIDEST_MARGIN = 4096.0
_LOWEST_RATE, _HIGHEST_RATE = 0.4, 0.98
# For how many factorisations no θ is tried, after even the lowest has failed.
_RATE_PAUSE = 8


class Clearance:
    """The bound, for padded matrices of n states."""

    def __init__(self, arena: Arena, n: Number, width: Number) -> None:
        self._n, self._rest, self._spare = n, arena.take(width, width), arena.take(width, width)
        self._bound, self._inverse = arena.take(width), arena.take(width)
        self._level, self._rate, self._pause = Variable(0.0), Variable(0.0), Variable(0)
        self._margin, self._guess = Variable(0.0), Variable(0.0)

    def start(self) -> None:
        self.forget()
        self._margin.set(_WIDEST_MARGIN)
        self._guess.set(_LOWEST_RATE)
        self._pause.set(0)

    def forget(self) -> None:
        self._level.set(0.0)
        self._rate.set(0.0)

    def measure(self, C: Compressed, i: Number, noise: Number) -> None:
        """Follow an update by output i."""
        with when((self._level > 0.0) & (self._rate == 0.0)):
            seen = Variable(0.0)
            for j, c in C.row(i):
                seen += c * c * self._bound[j]
            self._level.set(self._level / (1.0 + self._level * seen / noise))

    def move(self, A: Compressed) -> None:
        """Follow a transition."""
        with when(self._rate > 0.0):
            self._level.set(self._level * self._rate)
        with when((self._level > 0.0) & (self._rate == 0.0) & ~A.is_identity):
            squares = Variable(0.0)
            for i in loop(self._n):
                own, others = Variable(-1.0), Variable(0.0)
                for j, a in A.row(i):
                    own += where(i == j, a, 0.0)
                    others += where(i == j, 0.0, a * a * self._bound[j])
                squares += own * own + where(others == 0.0, 0.0, others * self._inverse[i])
            kept = 1.0 - apply("sqrt", squares)
            self._level.set(where(kept > 0.0, self._level * kept * kept, 0.0))

    def holds(self, Pn: Tensor, floor: Tensor, P: Tensor, lasts: Number, repeats: Number) -> Number:
        """Whether Pn − diag(floor) is positive definite, apart from rows of exact zeros.

        The bound `lasts` if W is diagonal. With `repeats`, Pn is a constant model's f(P).
        """
        clear = Variable(self._level > 0.0)
        for i in loop(self._n):
            clear.set(clear & (floor[i] <= self._level * self._bound[i]))
        with when(~clear):
            self.forget()
            margin, tries = Variable(where(lasts, self._margin, 1.0)), Variable(2)
            for _ in loop(tries):
                clear.set(self.is_definite(Pn, 0.0, P, margin, floor))
                with when(clear | (margin == 1.0)):
                    tries.set(0)
                with when(~clear):
                    self._margin.set(larger(margin / 8.0, 1.0))
                    margin.set(1.0)
            with when(clear & lasts):
                self._level.set(1.0)
                self._margin.set(where(self._margin < _WIDEST_MARGIN, 1.25, 1.0) * self._margin)
                for i in loop(self._n):
                    self._bound[i] = margin * floor[i]
                    self._inverse[i] = 1.0 / self._bound[i]
                self._pause -= 1
                with when(repeats & (margin > 8.0) & (self._pause < 0)):
                    self._try_rate(Pn, P, floor)
        return clear

    def _try_rate(self, Pn: Tensor, P: Tensor, floor: Tensor) -> None:
        guess = self._guess.copy()
        kept = self.is_definite(Pn, guess, P, 0.0, floor)
        self._rate.set(where(kept, guess, 0.0))
        bolder = where(guess < _HIGHEST_RATE, apply("sqrt", guess), guess)
        self._guess.set(where(kept, bolder, larger(guess * guess * guess, _LOWEST_RATE)))
        self._pause.set(where(~kept & (guess == _LOWEST_RATE), _RATE_PAUSE, 0))

    def is_definite(
        self, Pn: Tensor, fraction: Number | float, P: Tensor, margin: Number | float, floor: Tensor
    ) -> Number:
        """For Pn − fraction × P − margin × diag(floor)."""
        rest, width = self._rest, self._rest.shape[0]
        for j in simd_loop(width * width):
            flat(rest)[j] = flat(Pn)[j] - fraction * flat(P)[j]
        for i in loop(width):
            rest[i, i] = where(i < self._n, rest[i, i] - margin * floor[i] + TINY, 1.0)
        return call(routines.eliminate, rest, self._spare, width, width)
