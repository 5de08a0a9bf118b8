"""Graphs of allowed transitions: their lasting part, their paths and their cycles."""

from typing import NamedTuple

import numpy as np
import scipy

from ltvkf._core.linalg.stacks import Indices, Mask


class Graph(NamedTuple):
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


def memory_graph(allowed: Mask, depth: int, most_edges: float) -> Graph | None:
    """The graph of the last `depth` cells; None if too large. Each cell needs a predecessor.

    Depth 0 has one node, so it forgets which transitions are allowed.
    """
    words = np.arange(len(allowed))[:, None]
    if not depth:
        zeros = np.zeros(len(words), dtype=np.intp)
        return Graph(zeros, zeros, words[:, 0]) if len(words) <= most_edges else None
    for _ in range(depth):
        if allowed.sum(axis=1)[words[:, -1]].sum() > most_edges:
            return None
        words = _longer(words, allowed)
    ends = np.concatenate([words[:, :-1], words[:, 1:]])
    source, target = np.unique(ends, axis=0, return_inverse=True)[1].reshape(2, -1)
    order = np.argsort(target, kind="stable")
    return Graph(source[order], target[order], words[order, -1])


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
