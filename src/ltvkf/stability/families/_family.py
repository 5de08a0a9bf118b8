"""A family of steps: cells of models, which may follow each other as a graph allows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ltvkf._core.linalg.stacks import Array, Indices, Mask, diagonal, symmetrize
from ltvkf._core.tolerances import DOUBT
from ltvkf.stability._record import Record


class Terms(NamedTuple):
    """Stacks of A, C, G and the joint covariance N = [[Q, S], [Sᵀ, R]]."""

    A: Array
    C: Array
    G: Array
    N: Array

    def pick(self, rows: Indices | Mask) -> "Terms":
        """The same rows of each stack."""
        return Terms(*(M[rows] for M in self))

    def record(self) -> Record:
        """The rows as one period of a model."""
        g, count = self.G.shape[-1], len(self.A)
        Q, S, R = self.N[:, :g, :g], self.N[:, :g, g:], self.N[:, g:, g:]
        return Record(
            self.A, self.C, Q, R, self.G, S if S.any() else None, None, count, count, True
        )


@dataclass(frozen=True)
class Family:
    """Each cell is the convex hull of its corners. A mode is a cell with one corner."""

    #: With the axes cell, corner, row, column.
    corners: Terms
    #: What each entry was summed from, which is the scale of its rounding. It has one corner.
    sizes: Terms
    allowed: Mask
    #: Whether C or N varies inside a cell, so that products of two corners appear.
    mixed: bool = False

    @property
    def n(self) -> int:
        """The number of states."""
        return int(self.corners.A.shape[-1])

    @property
    def pairs(self) -> tuple[Indices, Indices]:
        """The pairs of corners at which an inequality must be checked."""
        each = np.arange(self.corners.A.shape[1])
        first, second = np.triu_indices(len(each)) if self.mixed else (each, each)
        return first, second

    @property
    def doubt(self) -> float:
        """The relative error of a product of a few terms: their own, and that of the sums."""
        return DOUBT * (4 + (self.n + int(self.corners.N.shape[-1])) / 4)

    @property
    def cost(self) -> float:
        """The work of one step in one cell, in units of a step of a small model."""
        return len(self.pairs[0]) * step_cost(self.corners)


def step_cost(terms: Terms) -> float:
    """The work of one step of a model of this size, where 4 states and 2 outputs cost 1."""
    return float(max(0.5, (sum(terms.C.shape[-2:]) / 6) ** 2))


def state_units(sizes: Terms) -> Array:
    """A standard deviation for each state, which follows a change of the user's units.

    It is that of the noise that reaches the state. Without any, it is what the sensors resolve.
    """
    g = sizes.G.shape[-1]
    spread = np.sqrt(diagonal(sizes.N))
    coupling = sizes.A.max(axis=0)
    units: Array = (sizes.G * spread[:, None, :g]).sum(axis=-1).max(axis=0)
    seen = (sizes.C / spread[:, g:, None]).max(axis=(0, 1))
    while not units.all():
        driven = (coupling * units).max(axis=1)
        driving = (coupling / np.where(units > 0, units, np.inf)[:, None]).max(axis=0)
        guesses = (driven, *(1 / np.where(x > 0, x, np.inf) for x in (seen, driving)))
        for guess in (*guesses, np.arange(len(units)) == units.argmin()):
            if (guess[units == 0] != 0).any():
                units = np.where(units == 0, guess, units)
                break
    return units


def in_units(terms: Terms, sizes: Terms, units: Array) -> Terms:
    """The terms with the states in `units`, and each noise scaled to a variance of at most 1."""
    g = terms.G.shape[-1]
    spread = np.sqrt(diagonal(sizes.N))
    spread = np.where(spread > 0, spread, 1.0)[:, None, :]
    return Terms(
        terms.A * units / units[:, None],
        terms.C * units / spread.mT[:, g:],
        terms.G * spread[..., :g] / units[:, None],
        symmetrize(terms.N / spread / spread.mT),
    )
