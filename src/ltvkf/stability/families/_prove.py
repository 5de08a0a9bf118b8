"""The plan of a proof: which graphs, ceilings and rates to try, until the checker accepts one."""

import json
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ltvkf import checker
from ltvkf._core.linalg.scaling import deviations, power_of_two
from ltvkf._core.linalg.stacks import Array, gram
from ltvkf.stability.families._family import Graph, StepFamily
from ltvkf.stability.families._search import ChannelSearch
from ltvkf.stability.families._steps import StateChannel, attained
from ltvkf.stability.families._witness import DraftWitness, document

# At a budget of 1: the work after which no finer graph is tried, in the units of `ChannelSearch`.
_GRAPH_WORK = 1200
# It is multiplied by these while there is no proof, or one whose half-life is this far off.
_EFFORT_WITHOUT_PROOF, _EFFORT_IF_LOOSE, _LOOSE_HALF_LIFE = 12.0, 5.0, 1.45
# Beyond this many states in a channel, seeking V and U apart takes too long.
_MOST_STATES_APART = 8
# The most edges × states⁴ in one inequality of one channel, which bounds the memory and the time.
_LARGEST_SEARCH = 4_000_000
# The most steps × edges, and the most steps, of a bound on a diffuse prior.
_DIFFUSE_EDGES, _DIFFUSE_STEPS = 6000, 128
# The half-lives that are tried, as multiples of the attained one. Then the gap is halved.
_HALF_LIFE_LADDER = (1.06, 1.2, 1.5, 2.5, 6.0, 30.0, 1000.0)
_HALF_LIFE_GAP = 1.07
# No half-life is claimed below this: the overshoot of a deadbeat filter grows as it falls.
_SHORTEST_HALF_LIFE = 0.3
# A finer graph is not tried once the half-life and the ceiling are this close to attained ones,
# or once the last one gained less than the second factor.
_SHARP_HALF_LIFE, _SHARP_CEILING, _WORTH_REFINING = 1.1, 1.3, 1.05
_DESCENT_STEPS = 6
# The part of a filter's own contraction that a ceiling gives up, as room for the exact check.
# Between the samples of a box it needs more, and most with several states.
_SPARE_OF_MODES, _SPARE_OF_SCALARS, _SPARE_OF_BOXES = 3e-4, 0.003, 0.03
# The same for a periodic model, whose ceiling is to match one that is known to 6 digits.
_SPARE_OF_CYCLES = 4e-7
# Without a rate, the ceiling's discount shrinks by the first factor until that gains under 25%.
_DISCOUNT_STEP, _WORTH_WAITING, _DISCOUNT_ROUNDS = 0.25, 1.25, 12
# How a search ends on numbers that float64 cannot hold. It has then found nothing.
_BREAKDOWNS = (np.linalg.LinAlgError, ArithmeticError, ValueError)


class Checked(NamedTuple):
    """A certificate's file that the checker has accepted, or else why the last one failed."""

    text: str | None
    refusal: str | None = None


def checked(contents: dict[str, Any]) -> Checked:
    """Seal the contents of a file, and have the checker judge those very bytes."""
    contents = json.loads(json.dumps({"format": checker.FORMAT, **contents}))
    lines = (contents | {"sha256": checker.digest(contents)}).items()
    text = "{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in lines) + "\n}\n"
    refusal = checker.refusal(text.encode())
    return Checked(None if refusal else text, refusal)


def _whole(graph: Graph, units: Array) -> StateChannel:
    outputs = graph.terms(np.zeros(1, dtype=np.intp), np.zeros((1, graph.variables))).C.shape[1]
    return StateChannel(graph, units, np.arange(len(units)), np.arange(outputs))


def _begin(channel: StateChannel, discount: float = 1.0) -> ChannelSearch | None:
    too_large = len(channel.corners.edge) * channel.n**4 > _LARGEST_SEARCH
    if too_large or not (reached := attained(channel, discount)):
        return None
    return ChannelSearch(channel, reached, reached.roots, channel.corners)


def _settled_units(family: StepFamily, graph: Graph) -> Array:
    """Powers of two near the standard deviations that the filter has, where it has any."""
    units = family.units.copy()
    for channel in _whole(graph, units).split():
        if reached := attained(channel):
            units[channel.states] *= deviations(reached.covariance).max(axis=0)
    return power_of_two(units)


def _fastest_cone(
    search: ChannelSearch, ladder: list[float], failed: float | None
) -> tuple[float, tuple[Array, Array]] | None:
    """The first half-life of the ladder that has a cone, then lowered toward one that `failed`."""

    def cone_at(half_life: float) -> tuple[Array, Array] | None:
        return search.cone(0.5 ** (1 / half_life), apart=bool(failed) and _may_part(search))

    for half_life in ladder:
        if cone := cone_at(half_life):
            break
        failed = half_life
    else:
        return None
    while failed and half_life > _HALF_LIFE_GAP * failed:
        trial = math.sqrt(half_life * failed)
        if better := cone_at(trial):
            half_life, cone = trial, better
        else:
            failed = trial
    return half_life, cone


def _may_part(search: ChannelSearch) -> bool:
    return len(search.roots) > 1 and search.channel.n <= _MOST_STATES_APART


def _with_rate(proposal: DraftWitness, to_beat: float) -> DraftWitness:
    """The proposal with the fastest rate that is found for all of its channels, if any.

    It is hardly worth a search if its half-life is not below `to_beat`.
    """
    searches, floors = proposal.searches, []
    for search in searches:
        if not (floor := search.noise_floor()) and not search.plain_entry():
            return proposal
        floors.append(floor)
    slowest = max(_SHORTEST_HALF_LIFE, *(each.reached.half_life for each in searches))
    ladder, failed = [each * slowest for each in _HALF_LIFE_LADDER], None
    if _WORTH_REFINING**2 * ladder[0] < to_beat < math.inf:
        ladder, failed = [to_beat / _WORTH_REFINING**2], slowest
    ladder = [each for each in ladder if each <= max(ladder[0], to_beat * _WORTH_REFINING)]
    found = {}
    for i in np.argsort([-each.reached.half_life for each in searches]):  # The slowest goes first.
        if not (fastest := _fastest_cone(searches[i], ladder, failed)):
            return proposal
        found[i], failed = fastest, None
        ladder = [fastest[0], *(each for each in ladder if each > fastest[0])]
    rate, cones = 0.5 ** (1 / ladder[0]), []
    for i, search in enumerate(searches):
        half_life, cone = found[i]
        if not (
            final := cone if half_life == ladder[0] else search.cone(rate, apart=_may_part(search))
        ):
            return proposal
        cones.append(final)
    entries = [
        (floor and search.entry(cones[i][1], *floor)) or search.plain_entry()
        for i, (search, floor) in enumerate(zip(searches, floors, strict=True))
    ]
    if not all(entries):
        return proposal
    return replace(proposal, rate=rate, cones=cones, entries=list(filter(None, entries)))


def _with_information(proposal: DraftWitness) -> DraftWitness | None:
    """The proposal with a bound that covers diffuse priors, if one is found."""
    edges = len(proposal.searches[0].channel.graph.source)
    cost = max(1.0, (max(each.channel.n for each in proposal.searches) / 4) ** 4)
    most = min(_DIFFUSE_STEPS, int(_DIFFUSE_EDGES / edges / cost))
    needed = [search.observing_steps(most) for search in proposal.searches]
    if not all(needed):
        return None
    shortest = max(filter(None, needed))
    for count in (shortest, 2 * shortest, 4 * shortest):
        found: list[Array] = []
        for search in proposal.searches if count <= most else ():
            if (chain := search.information(count)) is None:
                break
            found.append(chain)
        if len(found) == len(proposal.searches):
            return replace(proposal, information=found)
    return None


def _on_graph(
    graph: Graph, units: Array, spent: list[ChannelSearch], to_beat: float
) -> DraftWitness | None:
    """Ceilings for all states, and a rate if one is found."""
    searches, spares = [], []
    for channel in _whole(graph, units).split():
        if not (search := _begin(channel)):
            return None
        spent.append(search)
        in_box = _SPARE_OF_BOXES if channel.n > 1 else _SPARE_OF_SCALARS
        part = in_box if graph.variables else _SPARE_OF_MODES
        spares.append(part * (1 - 0.25 ** (1 / max(_SHORTEST_HALF_LIFE, search.reached.half_life))))
        if not search.ceiling(spares[-1]):
            return None
        searches.append(search)
    return _with_rate(DraftWitness(searches, min(spares)), to_beat)


def _with_descent(proposal: DraftWitness) -> DraftWitness:
    """Fast states leave an invariant's slack behind in a few steps, which may lower the ceiling."""
    found = [search.descent(_DESCENT_STEPS) for search in proposal.searches]
    lower = replace(proposal, descent=[each for each in found if each is not None])
    complete = len(lower.descent) == len(found)
    return lower if complete and lower.top * _WORTH_REFINING < proposal.top else proposal


def _merit(proposal: DraftWitness) -> tuple[float, float]:
    """The half-life and the ceiling, as multiples of those that are attained."""
    searches = proposal.searches
    reached = proposal.joined([each.reached.roots for each in searches])
    top = np.linalg.eigvalsh(gram(proposal.units[:, None] * reached)).max()
    slowest = max(_SHORTEST_HALF_LIFE, *(each.reached.half_life for each in searches))
    return -1 / math.log2(proposal.rate) / slowest, float(proposal.top / top)


def _proposals(family: StepFamily, budget: float) -> list[DraftWitness]:
    """Those with a rate, from ever finer graphs. The best comes first."""
    found: list[tuple[float, DraftWitness]] = []
    spent: list[ChannelSearch] = []
    units, edges, used, to_beat, effort = None, 0, 0.0, math.inf, _EFFORT_WITHOUT_PROOF
    for graph in family.graphs():
        total = sum(each.spent for each in spent)
        expected = max((total - used) * len(graph.source) / max(edges, 1) / 2, len(graph.source))
        if edges and total + expected > budget * _GRAPH_WORK * effort:
            break
        edges, used = len(graph.source), total
        with suppress(*_BREAKDOWNS):
            units = _settled_units(family, graph) if units is None else units
            proposal = _on_graph(graph, units, spent, to_beat)
            if not proposal or proposal.rate == 1:
                if found:
                    break
                continue
            to_beat = min(to_beat, -1 / math.log2(proposal.rate))
            if _merit(proposal)[1] > _SHARP_CEILING:
                proposal = _with_descent(proposal)
            score = -1 / math.log2(proposal.rate) * proposal.top**0.25
            gained = not found or score * _WORTH_REFINING < min(each[0] for each in found)
            found.append((score, proposal))
            half_life, ceiling = _merit(proposal)
            loose = half_life > _LOOSE_HALF_LIFE or family.rate_limited
            effort = _EFFORT_IF_LOOSE if loose else 1.0
            sharp = half_life <= _SHARP_HALF_LIFE and ceiling <= _SHARP_CEILING
            if (sharp and not family.rate_limited) or not gained:
                break
    return [proposal for _, proposal in sorted(found, key=lambda each: each[0])]


def _discounted(channel: StateChannel) -> tuple[ChannelSearch, float] | None:
    """A ceiling that needs no rate, and its spare. A smaller spare is lower, but starts later."""
    best, sizes, failures = None, np.full(channel.n, np.inf), 0
    for spare in 0.5 * _DISCOUNT_STEP ** np.arange(_DISCOUNT_ROUNDS):
        search = None
        with suppress(*_BREAKDOWNS):
            search = _begin(channel, 1 - spare)
            if search and not search.ceiling(spare):
                search, failures = None, failures + 1
        if not search:
            if best or failures == 2 or not attained(channel):
                break
            continue
        before, sizes = sizes, deviations(gram(search.roots)).max(axis=0) ** 2
        best = search, float(spare)
        # The variance of a state without noise falls for ever, so only the others are waited for.
        noisy = np.diagonal(channel.pattern[2])[: channel.n]
        if np.isfinite(before).all() and not (before > _WORTH_WAITING * sizes)[noisy].any():
            break
    return best


def _bounded_part(channel: StateChannel) -> tuple[ChannelSearch, float] | None:
    """Ceilings for the channel, or else for as many of its states as can be set apart."""
    if found := _discounted(channel):
        return found
    moves, seen, _ = channel.pattern
    needs = np.linalg.matrix_power(moves | np.eye(channel.n, dtype=bool), channel.n)
    kept = np.zeros(channel.n, dtype=bool)
    for states in sorted(np.unique(np.vstack([needs, seen @ needs]), axis=0), key=np.sum):
        trial = kept | states
        if not trial.all() and (trial != kept).any() and (part := _discounted(channel.part(trial))):
            kept, found = trial, part
    return found


def _ceilings_alone(family: StepFamily) -> Iterator[DraftWitness]:
    graph = next(family.graphs())
    with suppress(*_BREAKDOWNS):
        channels = _whole(graph, power_of_two(family.units)).split()
        if parts := list(filter(None, map(_bounded_part, channels))):
            yield DraftWitness([search for search, _ in parts], min(spare for _, spare in parts))


def _first_accepted(family: StepFamily, proposals: Iterator[DraftWitness]) -> Checked:
    result = Checked(None)
    for proposal in proposals:
        for diffuse in (True, False):
            with suppress(*_BREAKDOWNS):
                chosen = _with_information(proposal) if diffuse else proposal
                if chosen and (result := checked(document(family, chosen))).text:
                    return result
    return result


def prove_rate(family: StepFamily, budget: float) -> Checked:
    """A rate, with its overshoot, start and ceilings."""
    return _first_accepted(family, iter(_proposals(family, budget)))


def confirm_rate(family: StepFamily, rate: float, *, observable: bool) -> dict[str, Any] | None:
    """For a single cycle: the contents of a file for this very rate, and the tightest ceilings."""
    with suppress(*_BREAKDOWNS):
        graph, spare = next(family.graphs()), _SPARE_OF_CYCLES * (1 - rate**2)
        proposal = DraftWitness([], spare, rate)
        for channel in _whole(graph, _settled_units(family, graph)).split():
            if not ((search := _begin(channel)) and search.ceiling(spare)):
                return None
            floor = search.noise_floor()
            if not (
                floor and (cone := search.cone(rate)) and (entry := search.entry(cone[1], *floor))
            ):
                return None
            proposal.searches.append(search)
            proposal.cones.append(cone)
            proposal.entries.append(entry)
        diffuse = _with_information(proposal) if observable else None
        return document(family, diffuse or proposal, 1 + _SPARE_OF_CYCLES)
    return None


def prove_ceilings(family: StepFamily) -> Checked:
    """Ceilings for the states that have one, without a rate."""
    return _first_accepted(family, _ceilings_alone(family))
