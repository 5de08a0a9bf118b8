"""Ceilings from an observer: no gain does better than Kalman's, so any gain bounds its covariance.

Each node of a graph holds a matrix X. An edge maps it to Ā X Āᵀ + [G, −K] N [G, −K]ᵀ, with
Ā = A − K C. In a cell, K interpolates the corners' gains, which puts that image below a convex
combination of one matrix for each pair of corners.
"""

import math
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from ltvkf._core.linalg.scaling import deviations
from ltvkf._core.linalg.stacks import Array, congruence, matvec
from ltvkf.stability.families._centres import central_covariance
from ltvkf.stability.families._family import CellFamily, JointTerms, MemoryGraph
from ltvkf.stability.families._order import (
    WIDENING,
    common_bound,
    covering_diagonal,
    is_below,
    join,
    largest_in_units,
    outer,
    proved_ratio,
    widen,
)
from ltvkf.stability.families._result import PRIOR_RANGE, Ceiling, lowest

#: At a budget of 1: the small matrices that one search may compute, and that one sweep may.
SEARCH_WORK, SWEEP_WORK = 50_000, 1500
# What a sweep costs, in the same unit, however few its matrices.
_SWEEP_OVERHEAD = 100
# An excess over an invariant bound counts as gone below this fraction.
_SETTLED_EXCESS = 1e-3
_DIVERGED_BOUND = 1e60
_INFLATIONS = (2e-3, 1e-2, 5e-2, 0.25)
# How far above a covariance that is attained an invariant is first sought.
_HEADROOM = 1.02
_PROMPT_BUDGET = 0.1


def _images(family: CellFamily, graph: MemoryGraph, X: Array) -> tuple[Array, Array]:
    """For each edge and pair of corners, upper bounds on Ā X Āᵀ and on the noise that is added."""
    A, C, G, N = family.corners.pick(graph.cell)
    size = family.sizes.pick(graph.cell)
    g, X = G.shape[-1], X[graph.source][:, None]
    seen = C @ X
    innovation, cross = seen @ C.mT + N[..., g:, g:], seen @ A.mT + N[..., g:, :g] @ G.mT
    K = np.asarray(np.linalg.solve(innovation, cross).mT, dtype=np.float64)
    entry = np.concatenate([G, -K], axis=-1)
    if family.mixed:
        u, v = family.pairs
        loop = (A[:, u] - K[:, u] @ C[:, v] + A[:, v] - K[:, v] @ C[:, u]) / 2
        noise = (congruence(entry[:, u], N[:, v]) + congruence(entry[:, v], N[:, u])) / 2
    else:
        loop, noise = A - K @ C, congruence(entry, N)
    carried = congruence(loop, X)

    gain, spread, noises = np.abs(K).max(axis=1, keepdims=True), deviations(X), deviations(size.N)
    reach = matvec(np.abs(loop), spread)
    rounding = family.product_error * matvec(size.A + gain @ size.C, spread)
    added = matvec(size.G, noises[..., :g]) + matvec(gain, noises[..., g:])
    error = (
        outer(reach + rounding, rounding)
        + outer(rounding, reach)
        + family.product_error * outer(reach, reach)
    )
    scale = deviations(carried + noise) + rounding + WIDENING
    carried += covering_diagonal(error, scale)
    noise += covering_diagonal(family.product_error * outer(added, added), scale)
    # A state without any variance would leave no room for a strict inequality.
    return carried, noise + WIDENING**2 * np.eye(family.n)


def _joined(images: Array, graph: MemoryGraph) -> Array:
    flat = widen(images.reshape(-1, *images.shape[-2:]))
    return widen(join(flat, np.repeat(graph.target, images.shape[1])))


def advance(family: CellFamily, graph: MemoryGraph, X: Array) -> Array | None:
    """Proved bounds one step after the bounds X; None if rounding prevents the proof."""
    try:
        images = np.add(*_images(family, graph, X))
        following = _joined(images, graph)
    except np.linalg.LinAlgError:
        return None
    return following if is_below(images, following[graph.target][:, None]) else None


def _sweeps(family: CellFamily, graph: MemoryGraph, budget: float) -> int:
    return math.ceil(budget * SEARCH_WORK / (_SWEEP_OVERHEAD + family.cost * len(graph.cell)))


def _iterate(family: CellFamily, graph: MemoryGraph, guess: Array, budget: float) -> Array | None:
    """An invariant by iteration: inflated, to cross its limit, and damped, so as not to cycle."""
    X = np.tile(widen(guess), (graph.nodes, 1, 1))
    sweeps = _sweeps(family, graph, budget)
    for sweep, inflation in enumerate(np.repeat(_INFLATIONS, math.ceil(sweeps / 4))):
        images = np.add(*_images(family, graph, X))
        if is_below((1 + inflation / 8) * images, X[graph.target][:, None]):
            return X
        weight = 0.75 if sweep else 1.0
        X = (1 - weight) * X + weight * (1 + inflation) * _joined(images, graph)
        if not X.max() < _DIVERGED_BOUND:
            break
    return None


def _enclose(family: CellFamily, graph: MemoryGraph, guess: Array, budget: float) -> Array | None:
    """The same, by raising only the bounds that fail. If `guess` is from the worst cycle, this is
    tight after one turn of it, however slow the filter is.
    """
    X = np.tile(_HEADROOM * widen(guess), (graph.nodes, 1, 1))
    for _ in range(min(graph.nodes + 4, _sweeps(family, graph, budget / 2))):
        carried, noise = _images(family, graph, X)
        images, following = carried + noise, X[graph.target][:, None]
        if is_below(images, following):
            # Where the noise is singular, X can be invariant and yet hardly attract.
            return X if is_below((1 + 100 * WIDENING) * carried, following) else None
        both = np.stack([X, _joined(images, graph)], axis=1).reshape(-1, family.n, family.n)
        X = join(both, np.arange(len(both)) // 2)
    return None


def _optimise(family: CellFamily, graph: MemoryGraph, guess: Array, budget: float) -> Array | None:
    """The same for a graph of one node, by convex optimisation: for when few bounds will do."""
    if graph.nodes > 1:
        return None
    corners = JointTerms(*(M.reshape(-1, *M.shape[2:]) for M in family.corners))
    if (X := central_covariance(corners, budget)) is None:
        return None
    return X[None] if is_below(np.add(*_images(family, graph, X[None])), X) else None


def find_invariant(
    family: CellFamily, graph: MemoryGraph, guess: Array, budget: float
) -> Array | None:
    """Bounds that every edge maps strictly into the next, proved; None if none were found."""
    for method in (_enclose, _iterate, _optimise):
        with suppress(np.linalg.LinAlgError):
            if (X := method(family, graph, guess, budget)) is not None:
                return X
    return None


def _descend(
    family: CellFamily, graph: MemoryGraph, X: Array, units: Array, budget: float
) -> tuple[Array, int]:
    """The lowest of the bounds that follow from X, and how many steps later it holds."""
    best, steps, least = X, 0, largest_in_units(X, units)
    # Progress is judged in the family's units too, or a large state would hide the others'.
    volume, patience, moved = np.inf, 4 + min(graph.nodes, 64), 0
    for step in range(1, _sweeps(family, graph, budget / 2) + 1):
        following = advance(family, graph, X)
        if following is None or step > moved + patience:
            break
        X = following
        value, size = largest_in_units(X, units), np.log(deviations(X)).mean()
        if value < (1 - _SETTLED_EXCESS / 10) * least:
            best, steps, least, moved = X, step, value, step
        if size < volume - _SETTLED_EXCESS:
            volume, moved = size, step
    return best, steps


def _settling_steps(
    family: CellFamily, graph: MemoryGraph, invariant: Array, X: Array
) -> int | None:
    """After how many steps the bounds X are within `_SETTLED_EXCESS` of the invariant ones.

    With the invariant's gains, P ≤ (1 + e) X leads to P ≤ (1 + λ e) X, where Ā X Āᵀ ≤ λ X.
    """
    carried = _images(family, graph, invariant)[0]
    shrink = proved_ratio(carried, invariant[graph.target][:, None])
    excess = proved_ratio(X, invariant) - 1
    if excess <= _SETTLED_EXCESS:
        return 0
    if not (shrink < 1 and np.isfinite(excess)):
        return None
    return math.ceil(math.log(_SETTLED_EXCESS / excess) / math.log(shrink))


def _ceiling(X: Array, units: Array, start: int, largest_prior: float) -> Ceiling:
    return Ceiling(common_bound(X), largest_in_units(X, units), start, largest_prior)


def prompt_ceiling(family: CellFamily, graph: MemoryGraph, units: Array, top: Ceiling) -> Ceiling:
    """What a few dozen steps make of `top`: looser than an invariant, but it holds much sooner."""
    X, steps = _descend(
        family, graph, np.tile(top.matrix, (graph.nodes, 1, 1)), units, _PROMPT_BUDGET
    )
    return _ceiling(X, units, top.start + steps, top.largest_prior)


def _on_graph(
    attempt: tuple[CellFamily, MemoryGraph],
    units: Array,
    top: Ceiling | None,
    guess: Array,
    budget: float,
    opening: tuple[float, float],
) -> Ceiling | None:
    family, graph = attempt
    invariant = find_invariant(family, graph, guess, budget)
    # Every cell has a predecessor, so a past can be imagined for the first steps.
    start = 0
    if top is not None:
        X = np.tile(top.matrix, (graph.nodes, 1, 1))
        start, prior = top.start, top.largest_prior
    elif invariant is not None:
        # A multiple of an invariant is invariant, so it holds at every step.
        prior = PRIOR_RANGE * largest_in_units(invariant + np.eye(family.n), units)
        entering = (opening[0] * prior + opening[1]) / units**2
        X = proved_ratio(np.diag(entering), invariant) * invariant
    else:
        return None
    X, steps = _descend(family, graph, X, units, budget)
    descended = _ceiling(X, units, start + steps, prior)
    if invariant is None or (wait := _settling_steps(family, graph, invariant, X)) is None:
        return descended if top else None
    X, more = _descend(family, graph, (1 + _SETTLED_EXCESS) * invariant, units, budget / 4)
    return lowest(descended, _ceiling(X, units, start + steps + wait + more, prior))


def observer_ceiling(
    attempts: Iterable[tuple[CellFamily, MemoryGraph]],
    units: Array,
    top: Ceiling | None,
    worst: tuple[Array, float],
    budget: float,
    opening: tuple[float, float] = (1.0, 0.0),
) -> Ceiling | None:
    """The best ceiling from ever finer graphs, until they gain little or one is nearly attained.

    `top` is a ceiling that is already proved, and `worst` is that of `worst_covariance`.
    With `opening` = (a, b), a prior of p I has grown to (a p + b) I by the family's first step.
    """
    best, (guess, reached) = top, worst
    for attempt in attempts:
        try:
            found = _on_graph(attempt, units, top, guess, budget, opening)
        except np.linalg.LinAlgError:
            continue
        before, best = best, lowest(best, found)
        if best and best.value < 1.5 * reached:
            break
        if found and before and before is not top and found.value > 0.8 * before.value:
            break
    return best
