"""The searches for the forms of a witness, in one channel. They only propose.

Each works in the coordinates in which the ceiling X is I at every node. The names of the forms are
those of `ltvkf.checker`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ltvkf._core.linalg.definite import is_nonsingular
from ltvkf._core.linalg.stacks import Array, Indices, symmetrize
from ltvkf._core.scan.scans import concatenate, take
from ltvkf._core.scan.window import compose
from ltvkf.stability.families._lmi import Inequalities, maximise
from ltvkf.stability.families._steps import Attained, LocalSteps, Samples, StateChannel, attained

# How often a search is repeated with the points of the cells at which its result fails.
_CUTTING_ROUNDS = 12
# The points that are tried in all cells together, and the times that the worst are approached.
_PROBES, _ZOOMS = 160, 7
# A margin below this is lost in the rounding of the forms, whose entries are at most about 1.
_LEAST_LMI_MARGIN = 1e-11
# Margins need not be the largest, and the interior point is better centred if they are not.
_MARGIN_ACCURACY, _CEILING_ACCURACY = 0.7, 2e-3
# X may be this many times below the covariance that a search starts from, in any direction.
_MOST_INFORMATION = 100.0
# A ceiling's search runs again in new coordinates if X is this many times above that covariance.
_RECENTRE = 4.0
# The barrier is on Y plus this, so that a family without a ceiling still has an interior.
_BARRIER_OFFSET = 1e-7
# A window whose information is below this, in units of X⁻¹, does not count as seeing every state.
_LEAST_INFORMATION = 1e-10
#: The part of X that the checker adds to each step's noise while it bounds a diffuse prior.
ADDED_NOISE = 1 / 16
#: The part of itself that each ceiling of a descent gives up, as room for the exact check.
DESCENT_SPARE = 0.01
#: The weight of xᵀ Y x in K, which only has to make K's growth strict.
STRICTNESS = 1 / 16


def least_eigenvalue(M: Array) -> Array:
    """Of each matrix in a stack."""
    return np.asarray(np.linalg.eigvalsh(symmetrize(M))[..., 0], float)


def energy(n: int) -> Array:
    """The matrix of the form xᵀμ."""
    return symmetrize(np.eye(2 * n, k=n))


def worst_points(
    channel: StateChannel, margin: Callable[[Samples], Array]
) -> tuple[Samples, Array]:
    """Some points of each edge's cell at which `margin` is locally least, and its values there."""
    edges, count = len(channel.graph.source), channel.graph.variables
    if not count:
        return channel.corners, margin(channel.corners)
    rng, tracks = np.random.default_rng(0), max(1, min(4, 12 // edges))
    width = max(6, _PROBES * count // (edges * tracks))
    edge = np.repeat(np.arange(edges), tracks)
    points = np.clip(rng.uniform(-0.1, 1.1, (len(edge), width, count)), 0, 1)
    # Each track keeps to its own part of the first variable, so that several minima are found.
    points[..., 0] = (np.arange(len(edge))[:, None] % tracks + np.linspace(0, 1, width)) / tracks
    radius = min(0.5, 1.5 * (width * tracks) ** (-1 / count))
    for _ in range(_ZOOMS):
        values = margin(Samples(np.repeat(edge, points.shape[1]), points.reshape(-1, count)))
        values = values.reshape(len(edge), -1)
        best = points[np.arange(len(edge)), values.argmin(axis=1)]
        moves = rng.uniform(-1, 1, (len(edge), min(width, 8 * count), count))
        moves[:, 0] = 0
        points, radius = np.clip(best[:, None] + radius * moves, 0, 1), radius * 0.4 ** (1 / count)
    return Samples(edge, best), values.min(axis=1)


@dataclass
class ChannelSearch:
    """A channel, the roots of its ceilings so far, and the points that have mattered."""

    channel: StateChannel
    reached: Attained
    roots: Array
    samples: Samples
    #: The work done, in samples of a small model that one solution handles.
    spent: float = 0.0

    def solve(
        self,
        on_edges: Callable[[LocalSteps, float], list[Inequalities]],
        at_nodes: list[Inequalities],
        accuracy: float = _MARGIN_ACCURACY,
    ) -> tuple[Array, float] | None:
        """Solve at the samples, and add those at which the result fails, until there are none.

        `on_edges` gives the inequalities in full strength, 1, for the search, and in half strength
        for the test between the samples.
        """
        unknowns = max(int(each.terms[0][1].max()) for each in at_nodes) + 1
        for _ in range(_CUTTING_ROUNDS):
            stacks = on_edges(self.channel.steps(self.samples, self.roots), 1.0)
            self.spent += 30 + len(stacks[0].terms[0][1]) * max(1, (self.channel.n / 3) ** 3)
            found = maximise([*stacks, *at_nodes], unknowns, accuracy, _LEAST_LMI_MARGIN)
            if not found or not self.channel.graph.variables:
                return found

            def margin(samples: Samples, X: Array = found[0], t: float = found[1]) -> Array:
                stacks = on_edges(self.channel.steps(samples, self.roots), 0.5)
                least = [least_eigenvalue(each.value(X, t)) for each in stacks]
                smallest: Array = np.concatenate(least).reshape(-1, len(samples.edge)).min(axis=0)
                return smallest

            worst, values = worst_points(self.channel, margin)
            if (values > 0).all():
                return found
            self.samples = concatenate([self.samples, take(worst, values <= 0)])
        return None

    def ceiling(self, spare: float) -> bool:
        """Make `roots` those of a low X, for which P ≤ X / (1 − spare / 4) gives P⁺ < X."""
        if self.channel.graph.is_cycle and (steady := attained(self.channel, 1 - spare)):
            self.roots = steady.roots * math.sqrt(1 + spare / 4)
            return True

        def on_edges(steps: LocalSteps, strength: float) -> list[Inequalities]:
            x, following, noise = steps.costs()
            terms = [
                (1 - spare * (1 + strength) / 2, steps.source, x),
                (-1.0, steps.target, following),
            ]
            return [Inequalities(terms, noise.mT @ noise)]

        for _ in range(3):
            found = self.solve(on_edges, self._lowest(1), _CEILING_ACCURACY)
            if not found or (least := least_eigenvalue(found[0]).min()) <= 0:
                return False
            inverse_root = np.linalg.inv(np.linalg.cholesky(found[0])).mT
            self.roots = self.roots @ inverse_root * math.sqrt(1 + spare / 4)
            if least > 1 / _RECENTRE:
                break
        return True

    def _lowest(self, count: int) -> list[Inequalities]:
        """For `count` sets of unknowns Y: the last is to be large, most of all in user units."""
        nodes, n = self.roots.shape[:2]
        in_user_units = self.channel.units[self.channel.states, None] * self.roots
        size, every = in_user_units.mT @ in_user_units, np.arange(count * nodes)
        identity = np.broadcast_to(np.eye(n), (len(every), n, n))
        last = [(1.0, every[-nodes:], identity[:nodes])]
        return [
            Inequalities(last, 0.0, size / np.linalg.eigvalsh(size).max()),
            Inequalities(
                [(1.0, every, identity)], _BARRIER_OFFSET * np.eye(n), 0.0, 1 / (len(every) * n)
            ),
            Inequalities([(-1 / _MOST_INFORMATION, every, identity)], identity),
        ]

    def descent(self, count: int) -> Array | None:
        """Ceilings after 1 to `count` more steps from P ≤ X. They need not be invariant."""
        nodes, n = self.roots.shape[:2]

        def on_edges(steps: LocalSteps, strength: float) -> list[Inequalities]:
            kept = 1 - DESCENT_SPARE * (1 + strength) / 2
            terms, noise, known = _chained(steps, steps.costs(), count, nodes)
            return [Inequalities([(kept, *terms[0]), (-1.0, *terms[1])], noise + kept * known)]

        found = self.solve(on_edges, self._lowest(count), _CEILING_ACCURACY)
        if not found or least_eigenvalue(found[0]).min() <= 0:
            return None
        return np.linalg.inv(found[0]).reshape(count, nodes, n, n) * (1 + DESCENT_SPARE / 4)

    def noise_floor(self) -> tuple[Array, float] | None:
        """Z such that xᵀμ + μᵀ Z μ never falls, and the least eigenvalue of Z + G Q Gᵀ."""
        n, weight = self.channel.n, 0.05 / max(1.0, self.reached.half_life)

        def on_edges(steps: LocalSteps, strength: float) -> list[Inequalities]:
            whole = np.broadcast_to(np.eye(steps.N.shape[-1]), steps.N.shape)
            earlier = np.concatenate([steps.A.mT, steps.C.mT], axis=2)
            terms = [(1.0, steps.target, whole[:, :n]), (-1.0, steps.source, earlier)]
            lifted = [(1.0, steps.target, whole[:, :n, :n])]
            return [
                Inequalities(terms, steps.N, strength * weight * whole),
                Inequalities(lifted, steps.N[:, :n, :n], strength * np.eye(n)),
            ]

        return self.solve(on_edges, _within_one(len(self.roots), n))

    def cone(self, rate: float, *, apart: bool = False) -> tuple[Array, Array] | None:
        """The forms V and U for this rate. U is as far below V as the margins allow.

        They are shifts of one form, which then serves every slower rate too, unless they are
        sought `apart`. That is slower, and sharper where the steps differ much.
        """
        size, square, nodes = 2 * self.channel.n, rate**2, len(self.roots)
        of_U, identity = (
            nodes * apart,
            np.broadcast_to(np.eye(size), (nodes * (1 + apart), size, size)),
        )

        def on_edges(steps: LocalSteps, strength: float) -> list[Inequalities]:
            (before, after), margin = steps.trajectories(), strength * np.eye(size)
            return [
                Inequalities(
                    [(a, steps.target + k, after), (-b, steps.source + k, before)], 0.0, margin
                )
                for a, b, k in ((square, 1.0, 0), (1.0, square, of_U))
            ]

        at_nodes = _within_one(len(identity), size)
        if apart:
            gap = [
                (sign, np.arange(nodes) + k, identity[:nodes])
                for sign, k in ((1.0, 0), (-1.0, of_U))
            ]
            at_nodes.append(Inequalities(gap, 0.0, np.eye(size)))
        if not (found := self.solve(on_edges, at_nodes)):
            return None
        H = found[0]

        def room(samples: Samples) -> Array:
            """Minus the inverse of the largest shift of V upward, and of U downward."""
            stacks, most = on_edges(self.channel.steps(samples, self.roots), 0.0), []
            for stack, sign in zip(stacks, (1, -1), strict=True):
                white = np.linalg.inv(np.linalg.cholesky(stack.value(H, 0.0)))
                most.append(least_eigenvalue(sign * white @ stack.value(identity, 0.0) @ white.mT))
            smallest: Array = np.minimum(*most)
            return smallest

        shift = 0.5 / max(
            1.0, -min(room(self.samples).min(), worst_points(self.channel, room)[1].min())
        )
        return H[:nodes] + shift * np.eye(size), H[of_U:] - shift * np.eye(size)

    def plain_entry(self) -> "EntryWeights | None":
        """Weights that need no Z, for modes whose noise reaches every state in one step.

        They serve where the ceiling is so far above the noise that the search for Z fails.
        """
        n, (A, W, *_) = self.channel.n, self.channel.steps(self.samples, self.roots).windows()
        if self.channel.graph.variables or not is_nonsingular(W).all():
            return None
        # U − x⁺ᵀx⁺ / 16 ≥ −2 |z⁺|², and |x⁺|² ≤ 2 |A x|² + 2 |W μ⁺|².
        values, stretch = np.linalg.eigvalsh(W), np.linalg.norm(A, 2, axis=(1, 2)).max()
        rest = np.zeros((len(self.roots), 2 * n, 2 * n))
        rest[:, :n, :n] = -STRICTNESS * np.eye(n)
        return EntryWeights(rest, 1 + 8 * stretch**2, 4 / values.min() + 8 * values.max())

    def entry(self, U: Array, Z: Array, floor: float) -> "EntryWeights | None":
        """Weights, as small as will do, under which U + K is bounded below after any step."""
        n, b = self.channel.n, 4 / floor
        rest = np.zeros_like(U)
        rest[:, :n, :n], rest[:, n:, n:] = -b * STRICTNESS * np.eye(n), b * Z
        probes = worst_points(self.channel, lambda samples: np.zeros(len(samples.edge)))[0]
        samples = concatenate([self.samples, probes])
        steps = self.channel.steps(samples, self.roots)
        before, after = steps.trajectories()
        gained = after.mT @ energy(n) @ after - before.mT @ energy(n) @ before
        length = before[:, :n].mT @ before[:, :n]
        fixed = after.mT @ ((U + rest)[steps.target] - np.eye(2 * n) / 8) @ after - length / 8
        for a in b * 2.0 ** np.arange(-4, 24):
            for c in b * 4.0 ** np.arange(0.5, 4 + max(0, math.log2(a / b))):
                if least_eigenvalue(fixed + c * gained + a * length).min() > -_LEAST_LMI_MARGIN * c:
                    return EntryWeights(rest, 2 * a, 2 * c)
        return None

    def worst_steps(self) -> LocalSteps:
        """For each node, the step by which the worst sequence that is known arrives there."""
        return self.channel.steps(take(self.channel.corners, self.reached.arrival), self.roots)

    def observing_steps(self, most: int) -> int | None:
        """The steps in which the worst sequences that are known see every state."""
        steps = self.worst_steps()
        window = single = steps.windows(ADDED_NOISE)
        faintly = None
        for count in range(1, most + 1):
            if least_eigenvalue(window.J).min() > _LEAST_INFORMATION:
                return count
            # Exact measurements can leave X tiny in a direction, and J with it in these units.
            if not faintly and self.channel.graph.is_cycle and is_nonsingular(window.J).all():
                faintly = count
            window = compose(take(window, steps.source), single)
        return faintly

    def information(self, count: int) -> Array | None:
        """Lower bounds on P⁻¹ after 1 to `count` steps from any prior. The last is definite."""
        nodes, n = self.roots.shape[:2]

        def on_edges(steps: LocalSteps, strength: float) -> list[Inequalities]:
            terms, noise, _ = _chained(steps, steps.costs(ADDED_NOISE), count, nodes)
            margin = strength * np.eye(noise.shape[-1]) / count
            return [Inequalities([(1.0, *terms[0]), (-1.0, *terms[1])], noise, margin)]

        last = np.arange(nodes) + (count - 1) * nodes
        at_end = Inequalities(
            [(1.0, last, np.broadcast_to(np.eye(n), self.roots.shape))], 0.0, np.eye(n)
        )
        found = self.solve(on_edges, [*_within_one(count * nodes, n), at_end])
        return found[0].reshape(count, nodes, n, n) if found else None


class EntryWeights(NamedTuple):
    """K is `rest` + c xᵀμ. Any larger a and c will do too."""

    rest: Array
    a: float
    c: float


def _chained(
    steps: LocalSteps, costs: tuple[Array, Array, Array], count: int, nodes: int
) -> tuple[list[tuple[Indices, Array]], Array, Array]:
    """For `count` steps in a row: the unknowns at both ends, the noise, and the first xᵀx."""
    x, following, noise = (np.tile(M, (count, 1, 1)) for M in costs)
    step = np.repeat(np.arange(count), len(steps.A))
    source = np.maximum(step - 1, 0) * nodes + np.tile(steps.source, count)
    target, first = step * nodes + np.tile(steps.target, count), (step == 0)[:, None, None]
    return [(source, x * ~first), (target, following)], noise.mT @ noise, first * (x.mT @ x)


def _within_one(count: int, size: int) -> list[Inequalities]:
    identity = np.broadcast_to(np.eye(size), (count, size, size))
    return [Inequalities([(sign, np.arange(count), identity)], identity) for sign in (1.0, -1.0)]
