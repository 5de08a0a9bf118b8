"""The steps along a graph's edges in floating point, and what some sequences of them attain."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from ltvkf._core.linalg.definite import is_nonsingular
from ltvkf._core.linalg.scaling import deviations
from ltvkf._core.linalg.stacks import Array, Indices, Mask, congruence, diagonal, symmetrize
from ltvkf._core.scan.scans import take
from ltvkf._core.scan.window import Window, compose, covariance_window
from ltvkf.stability.families._family import Graph

# A coupling this small, in the states' units, is rounding in the model. The checker keeps it.
_NO_COUPLING = 1e-13
# The variance that stands in for none, as a fraction of a typical one, where a search needs some.
_TRACE_OF_NOISE = 1e-10
# The same under the ceilings of a family. With less, one can be so nearly singular that rounding
# it to float64 spoils its inequalities.
_NOISE_UNDER_CEILINGS = 1e-6
# A window has forgotten its start once its transition is this small; 2⁵⁰ steps are the most tried.
_WINDOW_FORGOTTEN, _WINDOW_DOUBLINGS = 1e-40, 50
_POLICY_ROUNDS, _RANDOM_POLICIES = 5, 6


class Samples(NamedTuple):
    """Edges, each with a point of its letter's cell, in coordinates from 0 to 1."""

    edge: Indices
    point: Array


class LocalSteps(NamedTuple):
    """Steps with G = I, in coordinates of their own at each end."""

    source: Indices
    target: Indices
    A: Array
    C: Array
    N: Array

    def trajectories(self) -> tuple[Array, Array]:
        """Matrices that give z = (x, μ) and z⁺ for all solutions, scaled to a size near 1."""
        m, n = self.C.shape[1:]
        x, mu, u = np.split(np.eye(2 * n + m), [n, 2 * n])
        noise = self.N @ np.vstack([mu, -u])
        free = _null_space(self.C @ x + noise[:, n:])
        moved = self.A.mT @ mu - self.C.mT @ u
        parts = np.broadcast_arrays(x, moved, self.A @ x + noise[:, :n], mu)
        both = np.sqrt(2) * np.linalg.qr(np.concatenate(parts, axis=1) @ free).Q
        return both[:, : 2 * n], both[:, 2 * n :]

    def costs(self, added: float = 0.0) -> tuple[Array, Array, Array]:
        """Matrices that give x, x⁺ and the white noise, for all motions that have no output.

        `added` is a further variance in each state.
        """
        n = self.A.shape[-1]
        N = self.N + added * np.diag(np.arange(self.N.shape[-1]) < n)
        spread = np.where(diagonal(N) > 0, deviations(N), 1.0)[..., None]
        values, vectors = np.linalg.eigh(N / spread / spread.mT)
        root = spread * vectors * np.sqrt(np.maximum(values, 0))[:, None]
        free = _null_space(np.concatenate([self.C, root[:, n:]], axis=2))
        following = np.concatenate([self.A, root[:, :n]], axis=2) @ free
        both = np.linalg.qr(np.concatenate([following, free], axis=1)).Q
        return both[:, n : 2 * n], both[:, :n], both[:, 2 * n :]

    def windows(self, floor: Array | float = 0.0, discount: float = 1.0) -> Window:
        """The steps as windows, with `floor` more noise, after dividing P by `discount`."""
        n = self.A.shape[-1]
        R, S = self.N[:, n:, n:], self.N[:, :n, n:]
        R = R + _TRACE_OF_NOISE * ~is_nonsingular(R)[:, None, None] * np.eye(R.shape[-1])
        seen, revealed = np.linalg.solve(R, self.C), np.linalg.solve(R, S.mT)
        W = symmetrize(self.N[:, :n, :n] - S @ revealed) + floor * np.eye(n)
        F = (self.A - S @ seen) / math.sqrt(discount)
        return covariance_window(F, W, symmetrize(self.C.mT @ seen) / discount)


def _null_space(rows: Array) -> Array:
    basis: Array = np.linalg.qr(rows.mT, mode="complete").Q[..., rows.shape[1] :]
    return basis


@dataclass(frozen=True)
class StateChannel:
    """Some of the states, with the outputs that depend on no others."""

    graph: Graph
    units: Array
    states: Indices
    outputs: Indices

    @property
    def n(self) -> int:
        """The number of states."""
        return len(self.states)

    @cached_property
    def corners(self) -> Samples:
        """The samples that a search starts from: the corners and the centre of each edge's cell."""
        count, edges = self.graph.variables, len(self.graph.source)
        inner = [[0.25], [0.5], [0.75]] if count == 1 and edges < 10 else [[0.5] * count][:count]
        points = np.array([*itertools.product([0.0, 1.0], repeat=count), *inner])
        return Samples(np.repeat(np.arange(edges), len(points)), np.tile(points, (edges, 1)))

    def steps(self, samples: Samples, roots: Array | None = None) -> LocalSteps:
        """The steps at the samples, with the state at node i as roots[i] times the local one."""
        graph, states, units = self.graph, self.states, self.units[self.states]
        A, C, G, N = graph.terms(samples.edge, samples.point)
        source, target = graph.source[samples.edge], graph.target[samples.edge]
        g, m = G.shape[-1], max(1, len(self.outputs))
        roots = np.broadcast_to(
            np.eye(self.n) if roots is None else roots, (graph.nodes, self.n, self.n)
        )
        before, after = units[:, None] * roots[source], (np.linalg.inv(roots) / units)[target]
        outputs = (
            np.eye(C.shape[1])[self.outputs] if len(self.outputs) else np.zeros((1, C.shape[1]))
        )
        C = outputs @ C[..., states] @ before
        spread = np.sqrt((C**2).sum(axis=-1) + diagonal(congruence(outputs, N[:, g:, g:])))
        idle, spread = spread == 0, np.where(spread > 0, spread, 1.0)[..., None]
        mixing = np.zeros((len(A), self.n + m, N.shape[-1]))
        mixing[:, : self.n, :g], mixing[:, self.n :, g:] = after @ G[:, states], outputs / spread
        N = congruence(mixing, N)
        N[:, self.n :, self.n :] += idle[..., None] * np.eye(m)
        return LocalSteps(source, target, after @ A[:, states][..., states] @ before, C / spread, N)

    def part(self, states: Mask) -> "StateChannel":
        """Those of its states, which must depend on no others."""
        seen = self.pattern[1][: len(self.outputs)]
        outputs = seen[:, states].any(axis=1) & ~seen[:, ~states].any(axis=1)
        return StateChannel(self.graph, self.units, self.states[states], self.outputs[outputs])

    @cached_property
    def pattern(self) -> tuple[Mask, Mask, Mask]:
        """Where A, C and the noises' covariance have entries."""
        count = len(self.graph.source)
        anywhere = np.random.default_rng(0).random((count, self.graph.variables))
        _, _, A, C, N = self.steps(Samples(np.arange(count), anywhere))
        spread = deviations(N)[..., None]
        correlated = (np.abs(N) > _NO_COUPLING * spread * spread.mT).any(axis=0)
        moves = (np.abs(A) > _NO_COUPLING).any(axis=0)
        return np.asarray(moves), np.asarray(C.any(axis=0)), np.asarray(correlated)

    def split(self) -> list["StateChannel"]:
        """The parts whose filters are independent."""
        moves, seen, linked = self.pattern
        linked = linked.copy()
        linked[: self.n, : self.n] |= moves
        linked[self.n :, : self.n] |= seen
        labels = scipy.sparse.csgraph.connected_components(linked, directed=False)[1]
        states, outputs = labels[: self.n], labels[self.n :][: len(self.outputs)]
        return [
            StateChannel(
                self.graph, self.units, self.states[states == k], self.outputs[outputs == k]
            )
            for k in np.unique(states)
        ]


def settle(windows: Window, earlier: Indices) -> tuple[Array, Array]:
    """The covariance, and the log of the rate, where window earlier[i] always precedes i."""
    log_rate, size = np.zeros(len(earlier)), np.abs(windows.F).max(axis=(1, 2))
    for doubling in range(_WINDOW_DOUBLINGS):
        try:
            windows, earlier = compose(take(windows, earlier), windows), earlier[earlier]
        except np.linalg.LinAlgError:
            return np.full_like(windows.W, np.inf), 0 * log_rate
        before, size = size, np.abs(windows.F).max(axis=(1, 2))
        going = before > _WINDOW_FORGOTTEN if doubling else np.ones(len(size), dtype=bool)
        log_rate[going] = np.where(size > 0, np.log(size / before), -np.inf)[going] / 2**doubling
        if not (size > _WINDOW_FORGOTTEN).any():
            break
    forgotten = (size <= _WINDOW_FORGOTTEN)[:, None, None]
    return np.where(forgotten, windows.W, np.inf), np.where(forgotten[:, 0, 0], log_rate, 0.0)


class Attained(NamedTuple):
    """What the worst of some sequences do. These start and stop searches, and prove nothing."""

    #: A large covariance at each node, and the sample by which its sequence arrives there.
    covariance: Array
    arrival: Indices
    half_life: float

    @property
    def roots(self) -> Array:
        """The covariances' Cholesky factors."""
        return np.asarray(np.linalg.cholesky(self.covariance), float)


def attained(channel: StateChannel, discount: float = 1.0) -> Attained | None:
    """By policy iteration: each node keeps its worst way in. None if a covariance diverges."""
    steps, rng, nodes = (
        channel.steps(channel.corners),
        np.random.default_rng(0),
        channel.graph.nodes,
    )

    def best(score: Array) -> Indices:
        order = np.lexsort((score, steps.target))
        last: Indices = order[np.searchsorted(steps.target[order], range(nodes), side="right") - 1]
        return last

    noise = diagonal(steps.N)[:, : channel.n].max(axis=0)
    part = _TRACE_OF_NOISE if channel.graph.is_cycle else _NOISE_UNDER_CEILINGS
    floor = part * np.where(noise > 0, noise, 1.0)
    windows = steps.windows(floor, discount)
    arrival, found = best(-np.trace(windows.J, axis1=1, axis2=2)), []
    trials = _RANDOM_POLICIES * (len(steps.A) > nodes)
    for attempt in range(_POLICY_ROUNDS + trials):
        P, log_rate = settle(take(windows, arrival), steps.source[arrival])
        if not np.isfinite(P).all():
            return None
        found.append((np.linalg.slogdet(P)[1].sum(), log_rate.max(), P, arrival))
        if not trials:
            break
        if attempt < _POLICY_ROUNDS - 1:
            prior = covariance_window(0 * P, P, 0 * P)
            score = np.linalg.slogdet(compose(take(prior, steps.source), windows).W)[1]
        else:
            score = rng.random(len(steps.A))
        arrival = best(score)
    _, _, P, arrival = max(found, key=lambda each: each[0])
    slowest, loops = max(each[1] for each in found), np.flatnonzero(steps.source == steps.target)
    if trials and len(loops):
        slowest = max(slowest, settle(take(windows, loops), np.arange(len(loops)))[1].max())
    return Attained(P, arrival, math.log(0.5) / slowest) if slowest < 0 else None
