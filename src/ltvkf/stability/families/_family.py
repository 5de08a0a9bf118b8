"""A family of models, and the graphs on which a proof for it is sought."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from ltvkf import checker
from ltvkf._core.linalg.definite import is_nonsingular
from ltvkf._core.linalg.scaling import deviations
from ltvkf._core.linalg.stacks import Array, Indices, Mask, congruence, diagonal, symmetrize
from ltvkf.stability._record import ModelRecord
from ltvkf.stability._saved import settling_states

# The parts of itself by which a diagonal may rise, to undo the rounding of a singular covariance.
_DIAGONAL_LIFTS = (0.0, *(2.0**-k for k in range(50, 10, -4)))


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

    def exact(self) -> Mask:
        """The rows in which some measurement has no noise."""
        g = self.G.shape[-1]
        return ~is_nonsingular(self.N[:, g:, g:])

    def inexact(self) -> "JointTerms":
        """The same with noise on the exact measurements, for searches that need R⁻¹."""
        outputs = np.arange(self.N.shape[-1]) >= self.G.shape[-1]
        added = (
            np.where(diagonal(self.N) > 0, diagonal(self.N), 1.0) * outputs * self.exact()[:, None]
        )
        return self._replace(N=self.N + added[..., None] * np.eye(len(outputs)))


def stated(terms: JointTerms) -> dict[str, Any]:
    """One step, or stacks of coefficients, as a certificate's file holds them.

    A constant covariance that rounding has left slightly indefinite gets a larger diagonal.
    """
    g, N = terms.G.shape[-1], symmetrize(terms.N)
    for lift in _DIAGONAL_LIFTS if N.ndim == 2 else ():
        lifted = N * (1 + lift * np.eye(len(N)))
        if checker.is_semidefinite(checker.matrix(lifted.tolist()).terms[()]):
            N = lifted
            break
    parts = (terms.A, terms.C, terms.G, N[..., :g, :g], N[..., g:, g:], N[..., :g, g:])
    return {name: M.tolist() for name, M in zip("ACGQRS", parts, strict=True)}


class Graph(NamedTuple):
    """Each edge is a step of one letter: a mode, or a cell of a box. Each node has a way in."""

    source: Indices
    letter: Indices
    target: Indices
    #: The terms of some letters, at points of their cells in coordinates from 0 to 1.
    letter_terms: Callable[[Indices, Array], JointTerms]
    #: The number of those coordinates.
    variables: int = 0
    #: For each variable of the box, where it is cut into cells.
    cuts: Sequence[Sequence[float]] = ()

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return int(self.target.max()) + 1

    @property
    def is_cycle(self) -> bool:
        """Whether each node has one past only."""
        return not self.variables and len(self.source) == self.nodes

    def terms(self, edges: Indices, points: Array) -> JointTerms:
        """The terms on some edges."""
        return self.letter_terms(self.letter[edges], points)

    def remembering(self) -> "Graph":
        """The graph that remembers one more step: its nodes are these edges."""
        first, second = np.nonzero(self.target[:, None] == self.source)
        return self._replace(source=first, letter=self.letter[second], target=second)


class StepFamily(NamedTuple):
    """What a proof is sought for."""

    #: The model and its sequences, as the checker reads them.
    model: dict[str, Any]
    #: Ever finer graphs, of which each has every sequence as a path.
    graphs: Callable[[], Iterator[Graph]]
    units: Array
    #: Stacks of A and G Q Gᵀ for each of the first steps, at which passing modes may still occur.
    opening: Sequence[tuple[Array, Array]] = ()
    #: Whether coarse graphs have paths that the family forbids, so that finer ones gain more.
    rate_limited: bool = False


def settling(terms: JointTerms) -> tuple[int, ...]:
    """`settling_states` for a family: those that last under any one of its rows."""
    g = terms.G.shape[-1]
    noise = congruence(terms.G, terms.N[:, :g, :g])
    return settling_states(terms.A, diagonal(noise).max(axis=0) > 0, in_turn=False)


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


def lasting_modes(allowed: Mask) -> tuple[Mask, list[Mask]]:
    """The modes that can occur arbitrarily late, and those of each step before only they can."""
    lasting: Mask = np.ones(len(allowed), dtype=bool)
    opening = []
    while ((following := lasting @ allowed) != lasting).any():
        opening.append(lasting)
        lasting = following
    return lasting, opening


def _longer(words: Indices, allowed: Mask) -> Indices:
    rows, following = np.nonzero(allowed[words[:, -1]])
    return np.column_stack([words[rows], following])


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
