"""From the forms that the searches found to a file of claims, which the checker then judges."""

import itertools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ltvkf._core.linalg.stacks import Array, Indices, congruence, diagonal, gram, symmetrize
from ltvkf.stability.families._family import StepFamily
from ltvkf.stability.families._search import (
    DESCENT_SPARE,
    ChannelSearch,
    EntryWeights,
    energy,
    least_eigenvalue,
)
from ltvkf.stability.families._steps import settle

#: Where not every sequence is proved observable, priors are covered up to this multiple of the
#: ceiling. The later numbers are for families in which that would make the start late.
PRIOR_RANGES = (1e12, 1e11, 1e10, 1e9, 1e8, 1e7, 1e6)
# The ceiling is one of these multiples of X: the first that lets it start early enough.
_SLACKS = (1.002, 1.02, 1.1, 1.25)
# "Early enough" is within this many steps, plus this many of the half-lives that are attained.
_EARLY_STEPS, _EARLY_HALF_LIVES = 100, 38
# Each constant is moved outward by this factor, which leaves the exact check room for rounding.
_CONSTANT_ROOM = 1.01
# The same for the claimed variances and ceiling, which follow from X by one product.
_CLAIM_ROOM = 1 + 1e-12


@dataclass
class DraftWitness:
    """What has been found on one graph, with a list entry for each channel."""

    searches: list[ChannelSearch]
    #: The ceilings were sought for the discount 1 − spare. The margins of X and Y take 3/8 of the
    #: spare, and in a box the points between the samples take another quarter.
    spare: float
    rate: float = 1.0
    cones: list[tuple[Array, Array]] = field(default_factory=list)
    entries: list[EntryWeights] = field(default_factory=list)
    information: list[Array] = field(default_factory=list)
    descent: list[Array] = field(default_factory=list)

    @property
    def states(self) -> Indices:
        """The states that have a ceiling."""
        return np.sort(np.concatenate([each.channel.states for each in self.searches]))

    @property
    def units(self) -> Array:
        """Their units."""
        units: Array = self.searches[0].channel.units[self.states]
        return units

    @property
    def top(self) -> float:
        """The largest eigenvalue of the last ceiling, in the user's units."""
        return self.largest(self.ceilings[-1])

    @property
    def ceilings(self) -> list[Array]:
        """X, and the ceilings after each step of the descent."""
        roots = self.roots
        return [
            gram(roots),
            *(congruence(roots, self.joined(self.descent)) if self.descent else ()),
        ]

    def largest(self, X: Array) -> float:
        """The largest eigenvalue of any X, in the user's units."""
        return float(np.linalg.eigvalsh(self.units[:, None] * X * self.units).max())

    @property
    def roots(self) -> Array:
        """The roots of X."""
        return self.joined([each.roots for each in self.searches])

    def joined(self, parts: list[Array]) -> Array:
        """One matrix from those of the channels, which act on x, or on x and μ."""
        n, halves = len(self.states), parts[0].shape[-1] // self.searches[0].channel.n
        whole = np.zeros((*parts[0].shape[:-2], halves * n, halves * n))
        for search, part in zip(self.searches, parts, strict=True):
            places = np.searchsorted(self.states, search.channel.states)
            places = np.concatenate([places + k * n for k in range(halves)])
            whole[..., places[:, None], places] = part
        return whole


def _most(form: Array, against: Array) -> float:
    """The least c with form ≤ c · against, at all nodes."""
    white = np.linalg.inv(np.linalg.cholesky(symmetrize(against)))
    return float(-least_eigenvalue(-congruence(white, form)).min())


def _reference(search: ChannelSearch, V: Array, spare: float) -> Array:
    """The covariances of one filter that has run for ever, made definite but kept in V's cone."""
    steps = search.worst_steps()
    P, lift = settle(steps.windows(), steps.source)[0], spare / 16 * np.eye(search.channel.n)
    while lift.any() and _inside(V, P + lift) < _inside(V, P) / 2 > 0:
        lift = lift / 4
    return P + lift


def _inside(V: Array, P: Array) -> float:
    """The largest r with V(P μ, μ) ≥ r μᵀμ, at all nodes."""
    graph = np.concatenate([P, np.eye(P.shape[-1]) + 0 * P], axis=1)
    return float(least_eigenvalue(graph.mT @ V @ graph).min())


class _Envelope:
    """The forms of a rate, and the constants that follow from them."""

    def __init__(self, proposal: DraftWitness) -> None:
        self.n = len(proposal.states)
        self.proposal, self.log_square = proposal, 2 * math.log(proposal.rate)
        self.V, self.U = (proposal.joined(list(each)) for each in zip(*proposal.cones, strict=True))
        self.a, self.c = (max(getattr(each, name) for each in proposal.entries) for name in "ac")
        self.K = proposal.joined([each.rest for each in proposal.entries])
        pairs = zip(proposal.searches, proposal.cones, strict=True)
        self.reference = proposal.joined(
            [_reference(each, V, proposal.spare) for each, (V, _) in pairs]
        )
        self.r = _inside(self.V, self.reference) / _CONSTANT_ROOM

    def above(self, slack: float) -> tuple[float, float]:
        """The least g, and its tau, with V ≤ g μᵀ X μ wherever P ≤ slack · X."""
        n, found = self.n, []
        inside = slack * energy(n) - (1 - self.proposal.spare / 8) * np.diag(np.arange(2 * n) < n)
        for tau in 2.0 ** np.arange(-6, 6):
            form = self.V + tau * inside
            if least_eigenvalue(-form[:, :n, :n]).min() > tau / 16:
                rest = form[:, n:, n:] - form[:, n:, :n] @ np.linalg.solve(
                    form[:, :n, :n], form[:, :n, n:]
                )
                found.append((-float(least_eigenvalue(-rest).min()) * _CONSTANT_ROOM, float(tau)))
        return min(found)

    def steps(self, excess: float, slack: float) -> int:
        """The steps in which a filter from P ≤ excess · X enters the cone and the ceiling."""
        # Half of the distance from U to V pays for the prior, and half bounds V from below.
        entering = 2 * _most(self.K + (self.c + self.a * excess) * energy(self.n), self.V - self.U)
        sinking = excess * self.above(slack)[0] / self.r / (slack - 1)
        return 2 + math.floor(
            math.log(max(entering, sinking, 1) * _CONSTANT_ROOM) / -self.log_square
        )

    def witness(self, slack: float) -> tuple[dict[str, Any], float]:
        """Its part of the witness, and the overshoot."""
        n, roots = self.n, self.proposal.roots
        local = np.zeros_like(self.V)
        local[:, :n, :n], local[:, n:, n:] = np.linalg.inv(roots), roots.mT
        length = np.zeros_like(self.V)
        length[:, n:, n:] = gram(local[:, :n, :n] / self.proposal.units)
        eta, (g, tau) = 0.5 / _most(length, self.V - self.U) / _CONSTANT_ROOM, self.above(slack)
        V, U, K = (congruence(local.mT, each) for each in (self.V, self.U, self.K))
        # xᵀμ is the same in all coordinates. Its weight can be large, and must not be rounded.
        forms = {"V": _listed(V), "U": _listed(U), "K": _listed(K + self.c * energy(n))}
        constants = {"a": self.a, "c": self.c, "g": g, "r": self.r, "tau": tau, "eta": eta}
        reference = _listed(congruence(roots, self.reference))
        overshoot = math.sqrt(g / eta * self.proposal.largest(gram(roots)) * _CONSTANT_ROOM)
        return {**forms, "reference": reference, **constants}, max(1.0, overshoot)


def _listed(M: Array) -> Any:
    return symmetrize(M).tolist()


def document(
    family: StepFamily, proposal: DraftWitness, slack: float | None = None
) -> dict[str, Any]:
    """The contents of a certificate's file, but for its format and checksum."""
    roots, units, states = proposal.roots, proposal.units, proposal.states
    X, inverse = gram(roots), np.asarray(np.linalg.inv(roots), float)
    graph, count = proposal.searches[0].channel.graph, len(family.units)
    envelope = _Envelope(proposal) if proposal.rate < 1 else None
    discount = 1.0 if envelope else 1 - proposal.spare * (0.25 if graph.variables else 0.55)
    information = proposal.joined(proposal.information) if proposal.information else None
    ceilings = proposal.ceilings
    opening = (
        len(family.opening) + len(ceilings) - 1 + (0 if information is None else len(information))
    )

    def timing(prior_range: float, slack: float) -> tuple[int, float | None, float, float]:
        prior = None
        if information is None:
            prior = prior_range * slack * proposal.top * _CONSTANT_ROOM
            P = prior * np.eye(count)
            for A, W in family.opening:
                P = (congruence(A, P) + W).sum(axis=0)
            excess = _most(P[np.ix_(states, states)] / units / units[:, None], X)
        else:
            excess = 1 / float(least_eigenvalue(information[-1]).min())
        excess = max(1.0, excess) * _CONSTANT_ROOM
        if envelope:
            return opening + envelope.steps(excess, slack), prior, excess, slack
        return opening + 1 + math.ceil(math.log(excess) / -math.log(discount)), prior, excess, slack

    slacks = _SLACKS if slack is None else (slack,)
    choices = (timing(each, slack) for each in PRIOR_RANGES for slack in slacks)
    half_life = max(each.reached.half_life for each in proposal.searches)
    early = _EARLY_STEPS + _EARLY_HALF_LIVES * half_life if envelope and slack is None else math.inf
    chosen = next((each for each in choices if each[0] <= early), None)
    start, prior, excess, slack = chosen or timing(PRIOR_RANGES[0], slacks[0])
    witness = {
        "to_states": (np.eye(count)[states] / units[:, None]).tolist(),
        "from_states": (np.eye(count)[:, states] * units).tolist(),
        "cuts": graph.cuts,
        "edges": np.column_stack([graph.source, graph.letter, graph.target]).tolist(),
        "X": _listed(X),
        "Y": _listed((1 - proposal.spare / 8) * gram(inverse.mT)),
        "information": [] if information is None else _listed(congruence(inverse.mT, information)),
        "descent": [
            {"Y": _listed((1 - DESCENT_SPARE / 8) * np.linalg.inv(before)), "X": _listed(after)}
            for before, after in itertools.pairwise(ceilings)
        ],
        "discount": discount,
        "excess": excess,
        "slack": slack,
    }
    ceiling, overshoot = slack * proposal.top * _CLAIM_ROOM, None
    if envelope:
        forms, overshoot = envelope.witness(slack)
        witness |= forms
    largest = slack * _CLAIM_ROOM * diagonal(ceilings[-1]).max(axis=0) * units**2
    variances = dict(zip(states.tolist(), largest.tolist(), strict=True))
    return {
        "rate": proposal.rate,
        "overshoot": overshoot,
        "start": start,
        "ceiling": ceiling if envelope else None,
        "variances": [variances.get(i) for i in range(count)],
        "largest_prior": prior,
        "model": family.model,
        "witness": witness,
    }
