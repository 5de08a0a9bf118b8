"""The blocks of a structural model (Harvey, 1989): their matrices, parameters and starts."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
import scipy

from ltvkf._core.inputs.prior import STATIONARY
from ltvkf._core.linalg.stacks import Array
from ltvkf.components import _arma
from ltvkf.components._timeline import Timeline
from ltvkf.errors import InputError

#: From a part's parameters to its A and Q: one matrix, or one for each irregular interval.
Dynamics: TypeAlias = Callable[[Array], tuple[Array, Array]]

# A cycle's search starts from this many peaks of the periodogram, and from as many other periods.
_CYCLE_PEAKS = 5
_PERIODOGRAM_POINTS = 500


class Parameter(NamedTuple):
    """One number that the search varies. The defaults are those of a variance."""

    name: str
    #: For a variance, its usual size beside that of the noise; otherwise 0.
    weight: float = 1.0
    low: float = 0.0
    high: float = math.inf


class Polynomial(NamedTuple):
    """Parameters that are searched as partial autocorrelations, and shown as coefficients."""

    place: slice
    #: −1 for a moving average, whose coefficients are written with a plus.
    sign: float


@dataclass(frozen=True)
class Component:
    """A block of states, which adds `loading` times them to the output."""

    name: str
    kind: ClassVar[str]

    def resolved(self, timeline: Timeline) -> Self:
        """The part as it is on these times, or a refusal."""
        return self

    @property
    def size(self) -> int:
        return 1

    def states(self) -> list[str]:
        return [self.name] + [f"{self.name}.{i}" for i in range(1, self.size)]

    def parameters(self) -> list[Parameter]:
        return [Parameter(f"{self.name}.variance")]

    def polynomials(self) -> list[Polynomial]:
        return []

    def loading(self) -> Array:
        """(n,), or a row for each row of y."""
        return np.eye(1, self.size).ravel()

    def dynamics(self, intervals: Array | None) -> Dynamics:
        raise NotImplementedError

    def prior(self, params: Array) -> list[float | str]:
        """The variance that each state starts with."""
        return [math.inf] * self.size

    def shapes(self, y: Array, times: Array) -> Iterator[Array]:
        """Starts for the parameters that are not variances, from a roughly stationary y."""
        yield np.empty(0)

    def _needs_grid(self, timeline: Timeline, advice: str) -> None:
        if not timeline.on_grid:
            raise InputError(
                f"{self.name} needs evenly spaced times, of which some may be absent, but those of "
                f"y are irregular. {advice}"
            )


def _spans(intervals: Array | None) -> Array:
    """The intervals, shaped to multiply matrices."""
    return np.ones((1, 1)) if intervals is None else intervals[:, None, None]


def _linear(A: Array, noises: list[Array]) -> Dynamics:
    """Dynamics whose Q is a sum of these matrices, each times its variance."""

    def at(params: Array) -> tuple[Array, Array]:
        Q = np.zeros((1, 1))
        for variance, noise in zip(params.tolist(), noises, strict=True):
            Q = Q + variance * noise
        return A, Q

    return at


def _rotation(angles: Array) -> Array:
    return np.asarray(np.cos(angles) * np.eye(2) + np.sin(angles) * [[0, 1], [-1, 0]])


def _period_in_steps(name: str, period: float, timed: bool, timeline: Timeline) -> float:
    if timed:
        return timeline.in_steps(f"The period of {name}", period)
    if timeline.arbitrary:
        raise InputError(
            f"The period of {name} counts steps, but the times are irregular and suggest no step. "
            "Give the period as a duration, such as '24h', or give fit a step=."
        )
    return period


@dataclass(frozen=True)
class WhiteNoise(Component):
    kind = "noise"

    @property
    def size(self) -> int:
        return 0

    def states(self) -> list[str]:
        return []


@dataclass(frozen=True)
class Level(Component):
    drifting: bool
    kind = "level"

    def parameters(self) -> list[Parameter]:
        return [Parameter(f"{self.name}.variance", 0.3)] * self.drifting

    def dynamics(self, intervals: Array | None) -> Dynamics:
        return _linear(np.eye(1), [_spans(intervals)] * self.drifting)


@dataclass(frozen=True)
class Trend(Component):
    drifting_level: bool
    drifting_slope: bool
    kind = "trend"

    @property
    def size(self) -> int:
        return 2

    def states(self) -> list[str]:
        return [f"{self.name}." * (self.name != self.kind) + each for each in ("level", "slope")]

    def parameters(self) -> list[Parameter]:
        level, slope = (f"{state}.variance" for state in self.states())
        own = [Parameter(level, 0.3)] * self.drifting_level
        return own + [Parameter(slope, 1e-3)] * self.drifting_slope

    def dynamics(self, intervals: Array | None) -> Dynamics:
        h = _spans(intervals)
        # Between irregular times the slope is a Brownian motion, which the level integrates.
        integrated = h ** np.array([[3, 2], [2, 1]]) / [[3, 2], [2, 1]]
        slope = np.diag([0.0, 1.0]) if intervals is None else integrated
        noises = [h * np.diag([1.0, 0.0])] * self.drifting_level + [slope] * self.drifting_slope
        return _linear(np.eye(2) + h * np.eye(2, k=1), noises)


@dataclass(frozen=True)
class Seasonal(Component):
    period: float
    #: Whether the period is in seconds.
    timed: bool
    #: 0 for the dummy form.
    harmonics: int
    drifting: bool
    #: Whether the last harmonic only alternates in sign, and so needs no second state.
    alternates: bool = False
    kind = "seasonal"

    def resolved(self, timeline: Timeline) -> Self:
        period = _period_in_steps(self.name, self.period, self.timed, timeline)
        if not self.harmonics:
            self._needs_grid(timeline, "Give harmonics=, for the trigonometric form.")
            if period % 1 or period < 2:
                raise InputError(
                    f"{self.name} has a period of {period:g} steps, but the dummy form needs a "
                    "whole number of at least 2. Give harmonics=, for the trigonometric form."
                )
        elif timeline.on_grid and 2 * self.harmonics > period:
            raise InputError(
                f"{self.name} has {self.harmonics} harmonics, but a period of {period:g} steps "
                f"has room for {int(period // 2)}."
            )
        alternates = timeline.on_grid and 2 * self.harmonics == period
        return replace(self, period=period, timed=False, alternates=alternates)

    @property
    def size(self) -> int:
        return 2 * self.harmonics - self.alternates if self.harmonics else int(self.period) - 1

    def states(self) -> list[str]:
        if not self.harmonics:
            return [self.name] + [f"{self.name}.lag{i}" for i in range(1, self.size)]
        return [f"{self.name}.{('cos', 'sin')[i % 2]}{i // 2 + 1}" for i in range(self.size)]

    def parameters(self) -> list[Parameter]:
        weight = 0.01 / (self.harmonics**2 or 0.3)
        return [Parameter(f"{self.name}.variance", weight)] * self.drifting

    def loading(self) -> Array:
        return np.resize([1.0, 0.0], self.size) if self.harmonics else super().loading()

    def dynamics(self, intervals: Array | None) -> Dynamics:
        n, h = self.size, _spans(intervals)
        if not self.harmonics:
            A = np.eye(n, k=-1)
            A[0] = -1.0
            return _linear(A, [np.diag(self.loading())] * self.drifting)
        A = np.zeros((*h.shape[:-2], n + 1, n + 1))
        for j in range(self.harmonics):
            pair = np.s_[2 * j : 2 * j + 2]
            A[..., pair, pair] = _rotation(2 * np.pi * ((j + 1) * h % self.period) / self.period)
        return _linear(A[..., :n, :n], [h * np.eye(n)] * self.drifting)


@dataclass(frozen=True)
class Cycle(Component):
    """Its variance is that of the cycle itself, which stays finite as the damping reaches 1."""

    #: The bounds on the period; None until they are taken from the times.
    shortest: float | None
    longest: float | None
    timed: bool
    kind = "cycle"

    def resolved(self, timeline: Timeline) -> Self:
        if self.shortest is None or self.longest is None:
            gaps = np.diff(timeline.positions)
            gap = 1.0 if timeline.on_grid or not gaps.any() else float(np.median(gaps[gaps > 0]))
            longest = max(float(timeline.positions[-1]), 4 * gap) if gaps.size else math.inf
            return replace(self, shortest=2 * gap, longest=longest)
        low, high = (
            _period_in_steps(self.name, each, self.timed, timeline)
            for each in (self.shortest, self.longest)
        )
        if timeline.on_grid and low < 2:
            raise InputError(f"The period of {self.name} must be at least 2 steps, but is {low:g}.")
        return replace(self, shortest=low, longest=high, timed=False)

    @property
    def size(self) -> int:
        return 2

    def states(self) -> list[str]:
        return [self.name, f"{self.name}.quadrature"]

    def parameters(self) -> list[Parameter]:
        return [
            Parameter(f"{self.name}.variance", 3.0),
            Parameter(f"{self.name}.period", 0.0, self.shortest or 0.0, self.longest or math.inf),
            Parameter(f"{self.name}.damping", 0.0, 0.0, 1.0),
        ]

    def dynamics(self, intervals: Array | None) -> Dynamics:
        h = _spans(intervals)

        def at(params: Array) -> tuple[Array, Array]:
            variance, period, damping = params
            decay = damping**h
            return decay * _rotation(2 * np.pi * h / period), variance * (1 - decay**2) * np.eye(2)

        return at

    def prior(self, params: Array) -> list[float | str]:
        return [float(params[0])] * 2

    def shapes(self, y: Array, times: Array) -> Iterator[Array]:
        assert self.shortest is not None
        assert self.longest is not None
        seen = ~np.isnan(y)
        periods = np.geomspace(self.shortest, self.longest, _PERIODOGRAM_POINTS)
        power = np.array([abs(np.exp(2j * np.pi / p * times[seen]) @ y[seen]) for p in periods])
        peaks = scipy.signal.find_peaks(power)[0]
        spread = np.geomspace(self.shortest, self.longest, _CYCLE_PEAKS + 2)[1:-1]
        for period in np.unique(
            np.r_[periods[peaks[np.argsort(-power[peaks])[:_CYCLE_PEAKS]]], spread]
        ):
            period = min(max(period, self.shortest), self.longest)
            # Over one period, these leave about a third of a swing, and most of it.
            yield from (np.array([period, left ** (1 / period)]) for left in (0.3, 0.8))


@dataclass(frozen=True)
class Regression(Component):
    #: A row for each row of y; None until `fit` is given them.
    X: Any
    columns: tuple[str, ...]
    #: One for all columns, or one for each.
    drifting: tuple[bool, ...]
    #: The pandas index that X came with, or None.
    index: Any = None
    kind = "regression"

    @property
    def size(self) -> int:
        return len(self.columns)

    def states(self) -> list[str]:
        return [f"{self.name}." * (self.name != self.kind) + each for each in self.columns]

    def _drifting_columns(self) -> list[int]:
        return [j for j in range(self.size) if self.drifting[j % len(self.drifting)]]

    def parameters(self) -> list[Parameter]:
        states, X = self.states(), np.nan_to_num(self.X)
        return [
            Parameter(f"{states[j]}.variance", 0.03 / (float(np.mean(X[:, j] ** 2)) or 1.0))
            for j in self._drifting_columns()
        ]

    def loading(self) -> Array:
        return np.asarray(self.X)

    def dynamics(self, intervals: Array | None) -> Dynamics:
        identity, h = np.eye(self.size), _spans(intervals)
        return _linear(identity, [h * np.diag(identity[j]) for j in self._drifting_columns()])


@dataclass(frozen=True)
class Arima(Component):
    """Its states are the lags that differencing removes, then the ARMA part in Harvey's form."""

    #: p, q, P and Q.
    orders: tuple[int, int, int, int]
    differences: tuple[int, int]
    period: int
    kind = "arima"

    def resolved(self, timeline: Timeline) -> Self:
        self._needs_grid(timeline, "A cycle() or level() takes any times.")
        return self

    @property
    def _lags(self) -> int:
        return self.differences[0] + self.period * self.differences[1]

    @property
    def size(self) -> int:
        p, q, P, Q = self.orders
        return self._lags + max(p + self.period * P, q + self.period * Q + 1)

    def states(self) -> list[str]:
        lags = [f"{self.name}.lag{i + 1}" for i in range(self._lags)]
        return lags + [f"{self.name}.arma{i + 1}" for i in range(self.size - self._lags)]

    def parameters(self) -> list[Parameter]:
        prefix, most = f"{self.name}." * (self.name != self.kind), _arma.LARGEST_PARTIAL
        own = [
            Parameter(f"{prefix}{word}{i + 1}", 0.0, -most, most)
            for word, order in zip(("ar", "ma", "sar", "sma"), self.orders, strict=True)
            for i in range(order)
        ]
        return own + super().parameters()

    def _places(self) -> list[slice]:
        ends = np.cumsum([0, *self.orders]).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    def polynomials(self) -> list[Polynomial]:
        places = enumerate(self._places())
        return [Polynomial(place, (-1.0) ** i) for i, place in places if self.orders[i]]

    def loading(self) -> Array:
        row = np.zeros(self.size)
        row[: self._lags + 1] = np.r_[-_arma.differencing(*self.differences, self.period)[1:], 1.0]
        return row

    def dynamics(self, intervals: Array | None) -> Dynamics:
        lags, n, places = self._lags, self.size, self._places()
        shifts = scipy.linalg.block_diag(np.eye(lags, k=-1), np.eye(n - lags, k=1))[-n:]
        if lags:
            shifts[0] = self.loading()

        def at(params: Array) -> tuple[Array, Array]:
            ar, ma, seasonal_ar, seasonal_ma = (_arma.coefficients(params[s]) for s in places)
            past = _arma.lag_polynomial(ar, seasonal_ar, self.period)[1:]
            shocks = _arma.lag_polynomial(ma, seasonal_ma, self.period)
            A, g = shifts.copy(), np.zeros(n)
            A[lags : lags + len(past), lags], g[lags : lags + len(shocks)] = -past, shocks
            return A, params[-1] * (g * g[:, None])

        return at

    def prior(self, params: Array) -> list[float | str]:
        return [math.inf if i < self._lags else STATIONARY for i in range(self.size)]

    def shapes(self, y: Array, times: Array) -> Iterator[Array]:
        p, q, P, Q = self.orders
        yield np.zeros(p + q + P + Q)
        if len(y) <= self._lags or not any(self.orders):
            return
        changes = np.convolve(y, _arma.differencing(*self.differences, self.period), "valid")
        spacings = zip(self.orders, (1, 1, self.period, self.period), strict=True)
        yield _arma.regression_start(changes, [range(s, s * k + 1, s) for k, s in spacings])
        if p and q:  # The optima of a mixed model often lie where two roots nearly cancel.
            for sign in (1, -1):
                start = np.zeros(p + q + P + Q)
                start[[0, p]] = 0.9 * sign, 0.7 * sign
                yield start


KINDS: dict[str, type[Component]] = {
    each.kind: each for each in (WhiteNoise, Level, Trend, Seasonal, Cycle, Regression, Arima)
}
