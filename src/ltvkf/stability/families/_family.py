"""A family of steps: cells of models, which may follow each other as a graph allows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from ltvkf._core.linalg.scaling import deviations
from ltvkf._core.linalg.stacks import Array, Indices, Mask, symmetrize
from ltvkf._core.tolerances import MODEL_RTOL
from ltvkf.stability._record import ModelRecord


class JointTerms(NamedTuple):
    """Stacks of A, C, G and the joint covariance N = [[Q, S], [Sᵀ, R]]."""

    A: Array
    C: Array
    G: Array
    N: Array

    def pick(self, rows: Indices | Mask) -> "JointTerms":
        """The same rows of each stack."""
        return JointTerms(*(M[rows] for M in self))

    def record(self) -> ModelRecord:
        """The rows as one period of a model."""
        g, count = self.G.shape[-1], len(self.A)
        Q, S, R = self.N[:, :g, :g], self.N[:, :g, g:], self.N[:, g:, g:]
        return ModelRecord(self.A, self.C, self.G, Q, R, S, steps=count, moves=count, repeats=True)


@dataclass(frozen=True)
class CellFamily:
    """Each cell is the convex hull of its corners. A mode is a cell with one corner."""

    #: With the axes cell, corner, row, column.
    corners: JointTerms
    #: What each entry was summed from, which is the scale of its rounding. It has one corner.
    sizes: JointTerms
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
    def product_error(self) -> float:
        """The relative error of a product of a few terms: their own, and that of the sums."""
        return MODEL_RTOL * (4 + (self.n + int(self.corners.N.shape[-1])) / 4)

    @property
    def cost(self) -> float:
        """The work of one step in one cell, in units of a step of a small model."""
        return len(self.pairs[0]) * step_cost(self.corners)


def step_cost(terms: JointTerms) -> float:
    """The work of one step of a model of this size, where 4 states and 2 outputs cost 1."""
    return float(max(0.5, (sum(terms.C.shape[-2:]) / 6) ** 2))


def state_units(sizes: JointTerms) -> Array:
    """A standard deviation for each state, which follows a change of the user's units.

    It is that of the noise that reaches the state. Without any, it is what the sensors resolve.
    """
    g = sizes.G.shape[-1]
    spread = deviations(sizes.N)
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


def in_units(terms: JointTerms, sizes: JointTerms, units: Array) -> JointTerms:
    """The terms with the states in `units`, and each noise scaled to a variance of at most 1."""
    g = terms.G.shape[-1]
    spread = deviations(sizes.N)
    spread = np.where(spread > 0, spread, 1.0)[:, None, :]
    return JointTerms(
        terms.A * units / units[:, None],
        terms.C * units / spread.mT[:, g:],
        terms.G * spread[..., :g] / units[:, None],
        symmetrize(terms.N / spread / spread.mT),
    )


class MemoryGraph(NamedTuple):
    """Nodes remember the last few cells. An edge is a step in `cell`; `target` is sorted."""

    source: Indices
    target: Indices
    cell: Indices

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return int(self.target[-1]) + 1


def lasting_modes(allowed: Mask) -> tuple[Mask, int]:
    """The modes that can occur arbitrarily late, and the step from which no others can."""
    lasting: Mask = np.ones(len(allowed), dtype=bool)
    delay = 0
    while ((following := lasting @ allowed) != lasting).any():
        lasting, delay = following, delay + 1
    return lasting, delay


def _longer(words: Indices, allowed: Mask) -> Indices:
    rows, following = np.nonzero(allowed[words[:, -1]])
    return np.column_stack([words[rows], following])


def memory_graph(allowed: Mask, depth: int, most_edges: float) -> MemoryGraph | None:
    """The graph of the last `depth` cells; None if too large. Each cell needs a predecessor.

    Depth 0 has one node, so it forgets which transitions are allowed.
    """
    words = np.arange(len(allowed))[:, None]
    if not depth:
        zeros = np.zeros(len(words), dtype=np.intp)
        return MemoryGraph(zeros, zeros, words[:, 0]) if len(words) <= most_edges else None
    for _ in range(depth):
        if allowed.sum(axis=1)[words[:, -1]].sum() > most_edges:
            return None
        words = _longer(words, allowed)
    ends = np.concatenate([words[:, :-1], words[:, 1:]])
    source, target = np.unique(ends, axis=0, return_inverse=True)[1].reshape(2, -1)
    order = np.argsort(target, kind="stable")
    return MemoryGraph(source[order], target[order], words[order, -1])


def short_cycles(allowed: Mask, most: float, longest: int) -> list[Indices]:
    """Cycles, as one array for each length: all while they are few, and one through each mode."""
    found: set[tuple[int, ...]] = set()
    words = np.arange(len(allowed))[:, None]
    for _ in range(longest):
        found.update(map(_canonical, words[allowed[words[:, -1], words[:, 0]]].tolist()))
        if not 0 < allowed.sum(axis=1)[words[:, -1]].sum() <= most:
            break
        words = _longer(words, allowed)
        # Each cycle is found from its smallest mode.
        words = words[words[:, -1] >= words[:, 0]]
    distance, previous = scipy.sparse.csgraph.shortest_path(
        np.ascontiguousarray(allowed, dtype=float), unweighted=True, return_predecessors=True
    )
    for mode in range(len(allowed)):
        closing = np.where(allowed[:, mode], distance[mode], np.inf)
        if np.isfinite(closing.min()):
            cycle = [int(closing.argmin())]
            while cycle[0] != mode:
                cycle.insert(0, int(previous[mode, cycle[0]]))
            found.add(_canonical(cycle))
    lengths = sorted({len(cycle) for cycle in found})
    return [np.array(sorted(c for c in found if len(c) == length)) for length in lengths]


def _canonical(cycle: list[int]) -> tuple[int, ...]:
    """One period of a cycle, in its first rotation."""
    turns = [tuple(cycle[i:] + cycle[:i]) for i in range(len(cycle))]
    return min(turns)[: len(set(turns))]
