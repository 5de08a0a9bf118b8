"""Models that depend on a point of a box: polynomial ones, and sampled continuous plants."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ltvkf._core.linalg.scaling import deviations
from ltvkf._core.linalg.stacks import Array, Indices, Mask, congruence
from ltvkf._core.tolerances import EPS
from ltvkf.stability.families._family import Graph, JointTerms, in_units, state_units

# An entry below this fraction of its terms is what rounding leaves of M0 + p M1 = 0.
_CANCELLED_AT_POINT = 1e-14
# The pieces into which a variable is cut, without and with limits on its rate; the most cells.
_PIECES, _PIECES_WITH_RATES, _MOST_CELLS = (2, 4, 8, 16), (4, 8, 16, 32, 64, 128, 256), 1024
# With ‖F h‖ at most 1/4, this many terms of the exponential's series leave less than rounding.
_SERIES_TERMS = 16


def corner_signs(count: int) -> Array:
    """The corners of the cube from −1 to 1."""
    return np.array(list(itertools.product([-1.0, 1.0], repeat=count)))


@dataclass(frozen=True)
class BoxModel:
    """A model over a box. Its points have a coordinate from −1 to 1 for each free variable."""

    #: At rows of the user's values: the terms, and what each of their entries was summed from.
    terms: Callable[[Array], tuple[JointTerms, JointTerms]]
    box: Array
    #: The variables that vary and have an effect.
    free: Indices
    #: The least and the largest change of each variable in a step.
    rates: Array
    #: The fewest cells along each free variable.
    least_pieces: int = 1

    @property
    def count(self) -> int:
        """The number of free variables."""
        return len(self.free)

    @cached_property
    def sizes(self) -> JointTerms:
        """One row: the scale of each entry over the box."""
        sizes = self.terms(self.schedule(corner_signs(self.count)))[1]
        return JointTerms(*(M.max(axis=0, keepdims=True) for M in sizes))

    @cached_property
    def units(self) -> Array:
        """A standard deviation for each state."""
        return state_units(self.sizes)

    @property
    def limited(self) -> Mask:
        """The free variables that cannot cross the box in a step."""
        reach = np.minimum(-self.rates[:, 0], self.rates[:, 1])
        limited: Mask = (reach < self.box[:, 1] - self.box[:, 0])[self.free]
        return limited

    def schedule(self, p: Array) -> Array:
        """The points p in the user's variables."""
        fraction = np.full((len(p), len(self.box)), 0.5)
        fraction[:, self.free] = (p + 1) / 2
        low, high = self.box.T
        values: Array = np.clip(low * (1 - fraction) + high * fraction, low, high)
        return values

    def cleaned(self, p: Array) -> JointTerms:
        """The terms at the points p, with zeros where entries have cancelled down to rounding."""
        pairs = zip(*self.terms(self.schedule(p)), strict=True)
        return JointTerms(
            *(np.where(np.abs(M) > _CANCELLED_AT_POINT * size, M, 0.0) for M, size in pairs)
        )

    def scaled(self, p: Array, *, cleaned: bool = True) -> JointTerms:
        """The terms at the points p, in `units`."""
        terms = self.cleaned(p) if cleaned else self.terms(self.schedule(p))[0]
        return in_units(terms, self.sizes, self.units)

    def may_change(self, changes: Array) -> Mask:
        """Whether the rates allow these changes of the user's variables in a step."""
        return np.asarray(
            ((self.rates[:, 0] <= changes) & (changes <= self.rates[:, 1])).all(axis=-1)
        )

    def may_repeat(self, values: Array) -> bool:
        """Whether the rates allow this period of the user's values."""
        return bool(self.may_change(np.roll(values, -1, axis=0) - values).all())

    def graphs(self) -> Iterator[Graph]:
        """One node; then a node for the cell of the last step, in ever finer grids."""
        single = self._grid(np.full(self.count, self.least_pieces), remember=False)
        yield single
        limited = self.limited
        for pieces in (_PIECES_WITH_RATES if limited.any() else _PIECES) if self.count else ():
            each = np.where(limited | ~limited.any(), max(pieces, self.least_pieces), 1)
            if math.prod(each.tolist()) <= _MOST_CELLS and pieces >= self.least_pieces:
                yield self._grid(each, remember=True)

    def _grid(self, pieces: Indices, *, remember: bool) -> Graph:
        ends = [np.array(pair) for pair in self.box]
        for j, count in zip(self.free, pieces, strict=True):
            ends[j] = np.linspace(self.box[j, 0], self.box[j, 1], count + 1)
        cells = list(itertools.product(*map(itertools.pairwise, ends)))
        low, high = np.array(cells).reshape(len(cells), len(ends), 2).transpose(2, 0, 1)

        def terms(letters: Indices, points: Array) -> JointTerms:
            fraction = np.zeros((len(points), len(ends)))
            fraction[:, self.free] = points
            return self.terms(low[letters] * (1 - fraction) + high[letters] * fraction)[0]

        source, letter = np.zeros(len(cells), dtype=np.intp), np.arange(len(cells))
        if remember:
            # Standing still is allowed too, so that every cell has a way in.
            down, up = np.minimum(self.rates[:, 0], 0), np.maximum(self.rates[:, 1], 0)
            rounding = 4 * EPS * np.abs(self.box).max(axis=1)
            near = (low <= high[:, None] + up + rounding) & (high >= low[:, None] + down - rounding)
            source, letter = np.nonzero(near.all(axis=-1))
        cuts = [each[1:-1].tolist() for each in ends]
        return Graph(source, letter, letter * remember, terms, self.count, cuts)


def _with_sizes(terms: JointTerms, sizes: JointTerms) -> tuple[JointTerms, JointTerms]:
    spread = deviations(sizes.N)[..., None]
    return terms, sizes._replace(N=spread * spread.mT)


def polynomial_terms(
    stacks: JointTerms, powers: Indices, values: Array
) -> tuple[JointTerms, JointTerms]:
    """Of which each is a constant, or a stack whose row i multiplies Π values ** powers[i]."""
    weights = (values[:, None] ** powers).prod(axis=-1)

    def total(weights: Array, M: Array) -> Array:
        return np.tensordot(weights, M, axes=1) if M.ndim == 3 else np.tile(M, (len(values), 1, 1))

    sizes = JointTerms(*(total(np.abs(weights), np.abs(M)) for M in stacks))
    return _with_sizes(JointTerms(*(total(weights, M) for M in stacks)), sizes)


def sampled_terms(plant: JointTerms, speed: float, values: Array) -> tuple[JointTerms, JointTerms]:
    """Of the plant dx/dt = A x + G w over the intervals `values`. `speed` is a norm of A."""
    F, (n, g), h = plant.A, plant.G.shape, values[..., None]
    doublings = math.ceil(math.log2(max(1.0, 4 * speed * h.max())))
    short, intensity = h / 2**doublings, congruence(plant.G, plant.N[:g, :g])
    A, W = np.eye(n) + 0 * h, np.zeros((len(h), n, n))
    for k in range(_SERIES_TERMS + 2 * n, 0, -1):
        moved = F @ W
        A, W = np.eye(n) + short / k * (F @ A), short / k * (intensity + moved + moved.mT)
    for _ in range(doublings):
        A, W = A @ A, W + congruence(A, W)
    N = np.zeros((len(h), *[n + len(plant.C)] * 2))
    N[:, :n, :n], N[:, n:, n:] = W, plant.N[g:, g:]
    terms = JointTerms(A, np.tile(plant.C, (len(h), 1, 1)), np.eye(n) + 0 * h, N)
    # An entry such as sin π is zero to within the rounding of the interval.
    sizes = JointTerms(*map(np.abs, terms))._replace(A=np.abs(A) + h * np.abs(F) @ np.abs(A))
    return _with_sizes(terms, sizes)
