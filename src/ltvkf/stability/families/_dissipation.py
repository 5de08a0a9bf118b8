"""A rate from a ceiling X, one step at a time. It needs stabilisability and no more.

Suppose that, with Y before a step and Y⁺ after it,

    [A; C] Y [A; C]ᵀ  <  diag(Y⁺ − δ (X + Y⁺), 0) + diag(G, I) N diag(G, I)ᵀ

Multiplied by [I, −K] on both sides and added to the covariance's own recursion, this gives
Ā (P + Y) Āᵀ ≤ (1 − δ) (P⁺ + Y⁺), whatever the gain K is.
"""

import math
from collections.abc import Iterable

import numpy as np

from ltvkf._core.bounds.definite import proved_definite
from ltvkf._core.linalg.scaling import deviations
from ltvkf._core.linalg.stacks import Array, congruence, factor_semidefinite, matvec, symmetrize
from ltvkf.stability._envelope import DEADBEAT_RATE
from ltvkf.stability.families._family import CellFamily, JointTerms, MemoryGraph
from ltvkf.stability.families._observer import find_invariant
from ltvkf.stability.families._order import (
    inverse,
    largest_in_units,
    outer,
    proved_ratio,
    ratio,
    widen,
)
from ltvkf.stability.families._result import Decay, fastest

_LEAST_VARIANCE = 1e-6
_SCALES = 0.5 * 0.25 ** np.arange(24)


def _block_diagonal(first: Array, second: Array) -> Array:
    (a, b), (c, d) = first.shape[-2:], second.shape[-2:]
    both = np.zeros((*np.broadcast_shapes(first.shape[:-2], second.shape[:-2]), a + c, b + d))
    both[..., :a, :b], both[..., a:, b:] = first, second
    return both


def _regulator(family: CellFamily, X: Array) -> CellFamily:
    """The dual problem, of steering the state by the noise. Its cost, inverted, suggests a Y."""
    A, C, G, N = family.corners
    g = G.shape[-1]
    revealed = np.linalg.solve(N[..., g:, g:], N[..., g:, :g]).mT
    L = G @ factor_semidefinite(N[..., :g, :g] - revealed @ N[..., g:, :g])
    identity = np.broadcast_to(np.eye(family.n), A.shape)
    cost = _block_diagonal(inverse(X) + 0 * A, np.eye(g))
    dual = JointTerms((A - G @ revealed @ C).mT, L.mT, identity, cost)
    sizes = JointTerms(*(np.abs(M).max(axis=1, keepdims=True) for M in dual))
    return CellFamily(dual, sizes, family.allowed.T)


def _sides(family: CellFamily, graph: MemoryGraph, Y: Array) -> tuple[Array, Array, Array, Array]:
    """For each edge and pair of corners: the noise and its error, and Y's terms and theirs."""
    A, C, G, N = family.corners.pick(graph.cell)
    size = family.sizes.pick(graph.cell)
    u, v = family.pairs
    outputs = np.eye(C.shape[-2])
    # B N Bᵀ is convex in G, so it is bounded below by its tangent at the cell's centre.
    B = _block_diagonal(G, outputs)
    centre = B.mean(axis=1, keepdims=True)
    tangent = (B[:, u] - centre) @ N[:, v] + (B[:, v] - centre) @ N[:, u]
    noise = symmetrize((tangent + centre @ (N[:, u] + N[:, v]) / 2) @ centre.mT)
    added = matvec(_block_diagonal(size.G, outputs), deviations(size.N))
    # The graph runs backward in time: an edge's target comes before its step.
    before, after = Y[graph.target][:, None], Y[graph.source][:, None]
    spent = congruence(np.concatenate([A, C], axis=-2), before)
    kept = _block_diagonal(after, 0 * outputs)
    reach = matvec(np.concatenate([size.A, size.C], axis=-2), deviations(before))
    return (
        noise,
        3 * family.product_error * outer(added, added),
        kept - (spent[:, u] + spent[:, v]) / 2,
        family.product_error * (outer(reach, reach) + np.abs(kept)),
    )


def _on_graph(
    family: CellFamily, graph: MemoryGraph, X: Array, units: Array, budget: float
) -> Decay | None:
    cost = find_invariant(_regulator(family, X), graph, inverse(X), budget)
    if cost is None:
        return None
    shape = widen(inverse(cost))
    noise, noise_error, balance, balance_error = _sides(family, graph, shape)
    nothing = np.zeros((family.corners.C.shape[-2],) * 2)
    best, chosen = 0.0, 0.0
    for scale in _SCALES:
        slack, error = noise + scale * balance, noise_error + scale * balance_error
        if not proved_definite(slack, error).all():
            continue
        drain = _block_diagonal(X + scale * shape[graph.source][:, None], nothing)
        delta = 0.99 / ratio(drain, slack)
        if not proved_definite(
            slack - delta * drain, error + family.product_error * delta * abs(drain)
        ).all():
            continue
        # A smaller Y costs overshoot, so it has to earn its place.
        if delta < 1.1 * best:
            break
        best, chosen = delta, scale
    if not best:
        return None
    Y, identity = chosen * shape, np.eye(family.n)
    # Y ≥ 1 / c in the user's units.
    c = proved_ratio(identity / units**2, Y)
    overshoot = math.sqrt(c * largest_in_units(X + Y, units))
    return Decay(max(DEADBEAT_RATE, float(np.nextafter(math.sqrt(1 - best), 1))), overshoot)


def with_exit(family: CellFamily, X: Array) -> CellFamily:
    """The family with a harmless cell after each dead end, so that every cell has a future."""
    ends = ~family.allowed.any(axis=1)
    if not ends.any():
        return family
    A, C, G, N = (M[:1] for M in family.corners)
    entry = np.linalg.cholesky(X) @ np.eye(*G.shape[-2:])
    last = (0 * A, 0 * C, entry + 0 * G, np.eye(N.shape[-1]) + 0 * N)
    corners = JointTerms(*map(np.concatenate, zip(family.corners, last, strict=True)))
    sizes = JointTerms(*map(np.concatenate, zip(family.sizes, map(np.abs, last), strict=True)))
    allowed = np.pad(family.allowed, (0, 1))
    allowed[:, -1] = np.append(ends, True)
    return CellFamily(corners, sizes, allowed)


def dissipation_decay(
    attempts: Iterable[tuple[CellFamily, MemoryGraph]], X: Array, units: Array, budget: float
) -> Decay | None:
    """The envelope from the first attempt that gives one. The graphs run backward in time."""
    # A larger ceiling is one too. This keeps Y clear of the noise's rounding where P vanishes.
    X = X + _LEAST_VARIANCE * np.eye(len(X))
    for family, graph in attempts:
        try:
            if decay := fastest(_on_graph(family, graph, X, units, budget)):
                return decay
        except np.linalg.LinAlgError:
            continue
    return None
