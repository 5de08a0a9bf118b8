"""The certificate of a switched system, and of lost measurements as such a system."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_count
from ltvkf._core.linalg.stacks import Array, Indices, Mask, congruence
from ltvkf._core.model.model import Model
from ltvkf.errors import InputError
from ltvkf.stability import _reasons
from ltvkf.stability.families._arguments import (
    MAX_MODES,
    check_constant,
    check_limit,
    outside_theory,
    read_budget,
    read_modes,
    read_transitions,
)
from ltvkf.stability.families._counterexamples import (
    FIRST_LOOK,
    Counterexample,
    confirmed,
    defeating_cycle,
    worst_covariance,
)
from ltvkf.stability.families._dissipation import dissipation_decay, with_exit
from ltvkf.stability.families._family import (
    CellFamily,
    JointTerms,
    MemoryGraph,
    in_units,
    lasting_modes,
    memory_graph,
    state_units,
)
from ltvkf.stability.families._observer import SWEEP_WORK, observer_ceiling
from ltvkf.stability.families._order import WIDENING
from ltvkf.stability.families._paths import PathSearch
from ltvkf.stability.families._result import (
    Ceiling,
    Decay,
    FamilyCertificate,
    defeated,
    fastest,
    lowest,
    proved,
    undecided,
)

# How many past modes a bound remembers, in the order in which they are tried.
_DEPTHS = (0, 1, 2, 4, 7)
# A ceiling within this factor of a covariance that some cycle attains is not worth sharpening.
_NEARLY_ATTAINED = 1.01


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

    def confirm(cycle: Indices) -> Counterexample | None:
        return confirmed(names[cycle], kept.pick(cycle))

    with np.errstate(all="ignore"):
        if reason := outside_theory(kept, [f"in mode {i}" for i in names]):
            return FamilyCertificate("undecided", (reason,), scope)
        sizes = JointTerms(*map(np.abs, kept))
        units = state_units(sizes)
        terms = in_units(kept, sizes, units)
        if not all(np.isfinite(M).all() for M in terms):
            return FamilyCertificate("undecided", (_reasons.OUT_OF_RANGE,), scope)
        ceiling = None
        if not (defeat := defeating_cycle(terms, allowed, confirm, FIRST_LOOK * budget)):
            ceiling, decay = _prove(terms, allowed, units, _opening(given, delay), budget)
            if ceiling and decay:
                return proved(scope, ceiling, decay, delay)
            defeat = defeating_cycle(terms, allowed, confirm, budget)
    if defeat:
        return defeated(scope, tuple(map(int, defeat.sequence)), defeat.reason)
    return undecided(scope, ceiling, budget)


def _graphs(
    family: CellFamily, allowed: Mask, budget: float
) -> Iterator[tuple[CellFamily, MemoryGraph]]:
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
    modes: JointTerms, allowed: Mask, units: Array, opening: tuple[float, float], budget: float
) -> tuple[Ceiling | None, Decay | None]:
    corners = JointTerms(*(M[:, None] for M in modes))
    family = CellFamily(corners, JointTerms(*map(np.abs, corners)), allowed)
    paths = PathSearch(modes, allowed, units, budget)
    top, worst = lowest(paths.diffuse_ceiling()), worst_covariance(modes, allowed, units)
    attempts = _graphs(family, allowed, budget)
    ceiling = observer_ceiling(attempts, units, top, worst, budget, opening)
    if ceiling is None:
        return None, None
    by_paths = by_steps = None
    with suppress(np.linalg.LinAlgError):
        if ceiling.value > _NEARLY_ATTAINED * worst[1]:
            ceiling = lowest(ceiling, paths.sharpened(ceiling)) or ceiling
        if not (by_paths := fastest(paths.decay(ceiling))):
            family = with_exit(family, ceiling.matrix)
            attempts = _graphs(family, family.allowed.T, budget)
            by_steps = dissipation_decay(attempts, ceiling.matrix, units, budget)
    return ceiling, by_paths or by_steps


def _opening(modes: JointTerms, delay: int) -> tuple[float, float]:
    """Numbers a and b such that `delay` steps, of any modes, take P ≤ p I to P ≤ (a p + b) I."""
    g = modes.G.shape[-1]
    growth = (
        np.maximum(1.0, np.linalg.norm(modes.A, 2, axis=(1, 2)).max() ** 2) * (1 + WIDENING)
    ) ** delay
    noise = np.linalg.trace(congruence(modes.G, modes.N[:, :g, :g])).max()
    return float(growth), float(growth * delay * noise)


def dropout_modes(model: Model, max_lost: int) -> tuple[list[Model], Mask]:
    """The modes and transitions of a model that loses at most `max_lost` measurements in a row.

    Mode 0 is the model. Mode j is the j-th loss in a row: it has C = 0 and no S.

    Parameters
    ----------
    model : Model
        A constant model. A loss takes the whole of y[k].
    max_lost : int
        From 0 to 127.

    Returns
    -------
    modes : list of Model
    transitions : (max_lost + 1, max_lost + 1) of bool
        The arguments of `certify_switched`.

    Raises
    ------
    InputError
        If the model is not constant, or `max_lost` is not a whole number in that range.

    Examples
    --------
    >>> from ltvkf import Model
    >>> dropout_modes(Model(A=1, C=1, Q=1, R=1), 2)[1].astype(int).tolist()
    [[1, 1, 0], [1, 0, 1], [1, 0, 0]]
    """
    model, count = check_constant(model, "model"), read_count("max_lost", max_lost, minimum=0)
    check_limit(count, MAX_MODES - 1, "losses in a row")
    lost = model.replace(C=np.zeros((model.n_outputs, model.n_states)), S=None)
    transitions = np.eye(count + 1, k=1, dtype=bool)
    transitions[:, 0] = True
    return [model, *[lost] * count], transitions


def certify_dropouts(model: Model, max_lost: int, *, budget: float = 1.0) -> FamilyCertificate:
    """Prove that the filter is stable whenever at most `max_lost` measurements in a row are lost.

    This is `certify_switched` on `dropout_modes`, and has their arguments and failures.

    Returns
    -------
    FamilyCertificate
        In a counterexample, 0 is a step with a measurement, and j is the j-th loss in a row.

    Examples
    --------
    >>> from ltvkf import Model
    >>> round(certify_dropouts(Model(A=1, C=1, Q=1, R=1), 3).ceiling, 1)  # 2 + √8
    4.8
    """
    modes, transitions = dropout_modes(model, max_lost)
    scope = f"at most {max_lost} measurement{'s' * (len(modes) != 2)} lost in a row"
    return replace(certify_switched(modes, transitions, budget=budget), scope=scope)
