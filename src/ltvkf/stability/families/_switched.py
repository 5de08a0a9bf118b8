"""The certificate of a switched system: for every admissible sequence of a few modes."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.linalg.stacks import Array, Indices, Mask, congruence
from ltvkf._core.model.model import Model
from ltvkf.errors import InputError
from ltvkf.stability import _reasons
from ltvkf.stability.families._arguments import (
    outside_theory,
    read_budget,
    read_modes,
    read_transitions,
)
from ltvkf.stability.families._claims import Ceiling, Decay, fastest, lowest
from ltvkf.stability.families._cycles import (
    GLANCE,
    Defeat,
    confirmed,
    defeating_cycle,
    worst_covariance,
)
from ltvkf.stability.families._dissipation import dissipation_decay, with_exit
from ltvkf.stability.families._family import Family, Terms, in_units, state_units
from ltvkf.stability.families._graph import Graph, lasting_modes, memory_graph
from ltvkf.stability.families._observer import SWEEP_WORK, observer_ceiling
from ltvkf.stability.families._order import ROOM
from ltvkf.stability.families._paths import Paths
from ltvkf.stability.families._result import FamilyCertificate, defeated, proved, undecided

_DEPTHS = (0, 1, 2, 4, 7)


def certify_switched(
    modes: Sequence[Model], transitions: ArrayLike | None = None, *, budget: float = 1.0
) -> FamilyCertificate:
    """Prove that the Kalman filter is stable under every admissible sequence of modes.

    The filter knows the mode of each step. With Φ̄ the product of the closed loops A (I − K C),
    for start ≤ k ≤ l::

        ‖Φ̄(l, k)‖₂ ≤ overshoot · rate^(l − k)        predicted covariance ≤ ceiling · I

    Parameters
    ----------
    modes : list of Model
        Constant models with the same states. Their numbers of outputs and noises may differ.
    transitions : (M, M) of bool, optional
        ``transitions[i][j]`` says whether mode j may follow mode i. By default any may. A
        sequence may start in any mode, and one that reaches a dead end is covered to its end.
    budget : float
        The work that each search may do, as a multiple of the default, which takes seconds at
        most. It counts operations, so the result does not depend on the machine's load.

    Returns
    -------
    FamilyCertificate
        Its `outcome` is "proved", "undecided", or "counterexample" with a cycle of modes.

    Raises
    ------
    InputError
        If a mode is not constant, the sizes disagree, or `transitions` has no cycle.
    LimitError
        Beyond 128 modes, 40 states, outputs or noises, or a budget of 20.

    Examples
    --------
    >>> from ltvkf import Model
    >>> modes = [Model(A=2, C=1, Q=1, R=1), Model(A=2, C=0, Q=1, R=1)]
    >>> certify_switched(modes).counterexample
    (1,)
    >>> certificate = certify_switched(modes, [[True, True], [True, False]])
    >>> certificate.outcome, round(certificate.ceiling)
    ('proved', 20)
    """
    given = read_modes(modes)
    count = len(given.A)
    allowed, budget = read_transitions(transitions, count), read_budget(budget)
    lasting, delay = lasting_modes(allowed)
    if not lasting.any():
        raise InputError(
            "transitions has no cycle, so every sequence ends and nothing holds for all time. "
            "Let a mode follow itself, or use certify for a finite record."
        )
    kind = "sequence" if allowed.all() else "allowed sequence"
    scope = f"every {kind} of {count} mode{'s' * (count > 1)}"
    names = np.flatnonzero(lasting)
    kept, allowed = given.pick(names), allowed[np.ix_(names, names)]

    def confirm(cycle: Indices) -> Defeat | None:
        return confirmed(names[cycle], kept.pick(cycle))

    with np.errstate(all="ignore"):
        if reason := outside_theory(kept, [f"in mode {i}" for i in names]):
            return FamilyCertificate("undecided", (reason,), scope)
        sizes = Terms(*map(np.abs, kept))
        units = state_units(sizes)
        terms = in_units(kept, sizes, units)
        if not all(np.isfinite(M).all() for M in terms):
            return FamilyCertificate("undecided", (_reasons.RANGE,), scope)
        ceiling = None
        if not (defeat := defeating_cycle(terms, allowed, confirm, GLANCE * budget)):
            ceiling, decay = _prove(terms, allowed, units, _opening(given, delay), budget)
            if ceiling and decay:
                return proved(scope, ceiling, decay, delay)
            defeat = defeating_cycle(terms, allowed, confirm, budget)
    if defeat:
        return defeated(scope, tuple(map(int, defeat.sequence)), defeat.reason)
    return undecided(scope, ceiling, budget)


def _graphs(family: Family, allowed: Mask, budget: float) -> Iterator[tuple[Family, Graph]]:
    """Graphs with ever longer memories, while they are small enough."""
    for i, depth in enumerate(_DEPTHS if allowed.all() else _DEPTHS[1:]):
        # The first graph may be large: there is no other.
        most = budget * SWEEP_WORK / family.cost * (1 if i else 8)
        if (graph := memory_graph(allowed, depth, most)) is None:
            return
        yield family, graph
        if len(graph.cell) == graph.nodes:
            return  # Each node has one past, so there is nothing more to remember.


def _prove(
    modes: Terms, allowed: Mask, units: Array, opening: tuple[float, float], budget: float
) -> tuple[Ceiling | None, Decay | None]:
    corners = Terms(*(M[:, None] for M in modes))
    family = Family(corners, Terms(*map(np.abs, corners)), allowed)
    paths = Paths(modes, allowed, units, budget)
    top, worst = lowest(paths.diffuse_ceiling()), worst_covariance(modes, allowed, units)
    attempts = _graphs(family, allowed, budget)
    ceiling = observer_ceiling(attempts, units, top, worst, budget, opening)
    if ceiling is None:
        return None, None
    by_paths = by_steps = None
    with suppress(np.linalg.LinAlgError):
        if ceiling.value > 1.01 * worst[1]:
            ceiling = lowest(ceiling, paths.sharpened(ceiling)) or ceiling
        if not (by_paths := fastest(paths.decay(ceiling))):
            family = with_exit(family, ceiling.matrix)
            attempts = _graphs(family, family.allowed.T, budget)
            by_steps = dissipation_decay(attempts, ceiling.matrix, units, budget)
    return ceiling, by_paths or by_steps


def _opening(modes: Terms, delay: int) -> tuple[float, float]:
    """Numbers a and b such that `delay` steps, of any modes, take P ≤ p I to P ≤ (a p + b) I."""
    g = modes.G.shape[-1]
    growth = (
        np.maximum(1.0, np.linalg.norm(modes.A, 2, axis=(1, 2)).max() ** 2) * (1 + ROOM)
    ) ** delay
    noise = np.linalg.trace(congruence(modes.G, modes.N[:, :g, :g])).max()
    return float(growth), float(growth * delay * noise)
