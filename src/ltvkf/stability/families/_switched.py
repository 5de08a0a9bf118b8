"""The certificate of a switched system, and of lost measurements as such a system."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_count
from ltvkf._core.linalg.stacks import Indices, Mask, congruence
from ltvkf._core.model.model import Model
from ltvkf.errors import InputError
from ltvkf.stability import _reasons
from ltvkf.stability.families._arguments import (
    MAX_MODES,
    check_constant,
    check_limit,
    read_budget,
    read_modes,
    read_transitions,
)
from ltvkf.stability.families._counterexamples import Counterexample, confirmed, defeating_cycle
from ltvkf.stability.families._family import (
    Graph,
    JointTerms,
    StepFamily,
    in_units,
    lasting_modes,
    settling,
    state_units,
    stated,
)
from ltvkf.stability.families._result import FamilyCertificate, decide, undecided

_MOST_LOST = 127
# A graph with more edges than this is not given a longer memory.
_MOST_EDGES_REFINED = 2000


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
        Beyond 512 modes, 40 states, outputs or noises, or a budget of 20.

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
    listed = list(modes) if isinstance(modes, Iterator) else modes
    given = read_modes(listed)
    count = len(given.A)
    allowed, budget = read_transitions(transitions, count), read_budget(budget)
    if not lasting_modes(allowed)[0].any():
        raise InputError(
            "transitions has no cycle, so every sequence ends and nothing holds for all time. "
            "Let a mode follow itself, or use certify for a finite record."
        )
    kind = "sequence" if allowed.all() else "allowed sequence"
    scope = f"every {kind} of {count} mode{'s' * (count > 1)}"
    names = next((mode.state_names for mode in listed if mode.state_names), None)
    blank = undecided(scope, given.A.shape[-1], names)
    with np.errstate(all="ignore"):
        sequences = ModeSequences(given, allowed)
    return _decide(blank, sequences, np.arange(count), budget)


class ModeSequences:
    """The paths of `allowed`, on which position i is a step of mode letters[i]."""

    def __init__(
        self,
        modes: JointTerms,
        allowed: Mask,
        letters: Indices | None = None,
        model: dict[str, Any] | None = None,
    ) -> None:
        letters = np.arange(len(allowed)) if letters is None else letters
        lasting, opening = lasting_modes(allowed)
        self.modes, self.lasting = modes, np.flatnonzero(lasting)
        self.letters, self.allowed = letters[lasting], allowed[np.ix_(lasting, lasting)]
        self.terms = modes.pick(self.letters)
        self.sizes = JointTerms(*map(np.abs, self.terms))
        model = model or {
            "kind": "switched",
            "modes": [stated(JointTerms(*mode)) for mode in zip(*modes, strict=True)],
            "successors": [np.flatnonzero(row).tolist() for row in allowed],
        }
        g = modes.G.shape[-1]
        noise = congruence(modes.G, modes.N[:, :g, :g])
        early = [(modes.A[letters[each]], noise[letters[each]]) for each in opening]
        self.family = StepFamily(model, self._graphs, state_units(self.sizes), early)

    def _graphs(self) -> Iterator[Graph]:
        """A node for each set of modes that may come next; then ever longer memories."""
        node = np.unique(self.allowed, axis=0, return_inverse=True)[1]
        before, after = np.nonzero(self.allowed)
        edges = np.unique(np.column_stack([node[before], self.letters[after], node[after]]), axis=0)
        graph = Graph(
            edges[:, 0], edges[:, 1], edges[:, 2], lambda letters, _: self.modes.pick(letters)
        )
        yield graph
        # Where each node has one past, there is nothing more to remember.
        while graph.nodes < len(graph.source) <= _MOST_EDGES_REFINED:
            yield (graph := graph.remembering())


def _decide(
    blank: FamilyCertificate, sequences: ModeSequences, labels: Indices, budget: float
) -> FamilyCertificate:
    """`labels` are the numbers by which a counterexample names the positions."""

    def confirm(cycle: Indices) -> Counterexample | None:
        return confirmed(labels[sequences.lasting[cycle]], sequences.terms.pick(cycle))

    with np.errstate(all="ignore"):
        terms = in_units(sequences.terms, sequences.sizes, sequences.family.units)
        finite = all(np.isfinite(M).all() for M in terms)
        if not (finite and sequences.terms.inexact().record().whitened().in_range):
            return undecided(
                blank.scope, len(blank.variances), blank.state_names, _reasons.OUT_OF_RANGE
            )
        return decide(
            replace(blank, settles=settling(sequences.terms)),
            sequences.family,
            lambda effort: defeating_cycle(terms, sequences.allowed, confirm, effort),
            budget,
        )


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
    check_limit(count, _MOST_LOST, "losses in a row")
    lost = model.replace(C=np.zeros((model.n_outputs, model.n_states)), S=None)
    transitions = np.eye(count + 1, k=1, dtype=bool)
    transitions[:, 0] = True
    return [model, *[lost] * count], transitions


def certify_dropouts(
    model: Model,
    max_lost: int | None = None,
    *,
    at_least: tuple[int, int] | None = None,
    budget: float = 1.0,
) -> FamilyCertificate:
    """Prove that the filter is stable under every pattern of lost measurements within limits.

    Parameters
    ----------
    model : Model
        A constant model. A loss takes the whole of y[k].
    max_lost : int, optional
        At most this many measurements in a row are lost; from 0 to 127.
    at_least : (m, k), optional
        At least m of any k measurements in a row arrive. Give this, `max_lost`, or both. Where
        that has more than 512 pasts to tell apart, the proof is for a looser rule with as many
        losses in a shorter window, which `scope` names.
    budget : float
        As in `certify_switched`.

    Returns
    -------
    FamilyCertificate
        In a counterexample, 0 is a step with a measurement, and j is the j-th loss in a row.

    Raises
    ------
    InputError
        If the model is not constant, or no valid limit is given.
    LimitError
        If more than 127 measurements in a row may be lost, or as in `certify_switched`.

    Examples
    --------
    >>> from ltvkf import Model
    >>> round(certify_dropouts(Model(A=1, C=1, Q=1, R=1), 3).ceiling, 1)  # 2 + √8
    4.8
    >>> certify_dropouts(Model(A=1.2, C=1, Q=1, R=1), at_least=(3, 5)).holds
    True
    """
    if max_lost is None and at_least is None:
        raise InputError("Give max_lost, or at_least=(m, k), to say which losses can occur.")
    run = math.inf if max_lost is None else read_count("max_lost", max_lost, minimum=0)
    asked = (1, int(run) + 1) if at_least is None else _read_at_least(at_least)
    run = int(min(run, asked[1] - asked[0]))
    check_limit(run, _MOST_LOST, "losses in a row")
    modes, budget = read_modes(dropout_modes(model, 1)[0]), read_budget(budget)
    least, among = asked
    least, among = min(least, MAX_MODES), min(least, MAX_MODES) + among - least
    while least > 1 and (math.comb(among, least) > MAX_MODES or least == among):
        least, among = least - 1, among - 1
    among = run + 1 if least == 1 else among
    rules = [f"at most {max_lost} measurement{'s' * (max_lost != 1)} lost in a row"] * (
        max_lost is not None
    )
    if at_least is not None:
        looser = f" (proved for {least} of any {among})" * (
            asked[0] < asked[1] and least < asked[0]
        )
        rules.insert(0, f"at least {asked[0]} of any {asked[1]} measurements{looser}")
    pasts, allowed = _arrival_graph(least, among, run)
    lost = np.array([ages[0] for ages in pasts])
    limits = {"kind": "dropouts", "at_least": [least, among], "max_lost": run}
    stated_model = limits | stated(JointTerms(*(M[0] for M in modes)))
    blank = undecided(", and ".join(rules), model.n_states, model.state_names)
    with np.errstate(all="ignore"):
        sequences = ModeSequences(modes, allowed, np.minimum(lost, 1), stated_model)
    certificate = _decide(blank, sequences, lost, budget)
    if isinstance(cycle := certificate.counterexample, tuple) and not _obeys(cycle, *asked):
        reason = "Undecided: the looser rule has a counterexample, which the given one forbids."
        return undecided(blank.scope, model.n_states, model.state_names, reason)
    return certificate


def _read_at_least(at_least: object) -> tuple[int, int]:
    if not isinstance(at_least, Sequence | np.ndarray) or np.shape(at_least) != (2,):
        raise InputError(f"at_least must be a pair (m, k), but is {at_least!r}.")
    least, among = (read_count(f"at_least[{i}]", at_least[i]) for i in range(2))
    if least > among:
        raise InputError(f"at_least is ({least}, {among}), but m must not exceed k.")
    return least, among


def _arrival_graph(least: int, among: int, run: int) -> tuple[list[tuple[int, ...]], Mask]:
    """The pasts, each as the ages of the latest arrivals, and which may follow which."""
    pasts, moves = [tuple(range(least))], []
    for i, ages in enumerate(pasts):
        older = tuple(age + 1 for age in ages)
        for then in [(0, *older[:-1]), older][: 1 + (older[-1] < among and older[0] <= run)]:
            if then not in pasts:
                pasts.append(then)
            moves.append((i, pasts.index(then)))
    allowed = np.zeros((len(pasts),) * 2, dtype=bool)
    allowed[tuple(np.transpose(moves))] = True
    return pasts, allowed


def _obeys(cycle: tuple[int, ...], least: int, among: int) -> bool:
    """Whether the repeated cycle has at least `least` arrivals in any `among` steps."""
    arrived, (periods, rest) = np.equal(cycle * 2, 0), divmod(among, len(cycle))
    fewest = min(arrived[i : i + rest].sum() for i in range(len(cycle)))
    return bool(periods * cycle.count(0) + fewest >= least)
