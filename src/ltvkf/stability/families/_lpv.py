"""The certificates of an LPV model and of a sampled plant: for every schedule in a box."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_array
from ltvkf._core.inputs.covariance import check_covariance
from ltvkf._core.linalg.stacks import Indices
from ltvkf._core.model.model import Model, joint_noise
from ltvkf.errors import InputError, LimitError
from ltvkf.model import LPVModel
from ltvkf.stability import _reasons
from ltvkf.stability.families._arguments import (
    MAX_SIZE,
    MAX_VARIABLES,
    check_constant,
    check_limit,
    read_box,
    read_budget,
    read_modes,
    read_rates,
)
from ltvkf.stability.families._box import BoxModel, corner_signs, polynomial_terms, sampled_terms
from ltvkf.stability.families._counterexamples import Counterexample, corner_defeat, inner_defeat
from ltvkf.stability.families._family import JointTerms, StepFamily, settling, stated
from ltvkf.stability.families._result import FamilyCertificate, decide, undecided

_MOST_POWER = 16
# A covariance that is not affine in p is tested at this many points inside the box.
_COVARIANCE_PROBES = 256
# An entry may vanish at every corner, so the zeros of the model are read at this many more points.
_PATTERN_PROBES = 4
# The most that the longest interval may be, in the plant's shortest time constants or radians.
_MOST_STIFFNESS = 60


def certify_lpv(
    lpv_model: LPVModel, box: ArrayLike, *, rates: Any = None, budget: float = 1.0
) -> FamilyCertificate:
    """Prove that the Kalman filter of an LPV model is stable for every schedule in a box.

    Without `rates`, the scheduling values may jump anywhere in the box. The filter knows them.
    With Φ̄ the product of the closed loops A (I − K C), for start ≤ k ≤ l::

        ‖Φ̄(l, k)‖₂ ≤ overshoot · rate^(l − k)        predicted covariance ≤ ceiling · I

    The proof covers the whole box, not samples of it.

    Parameters
    ----------
    lpv_model : LPVModel
        Any of A, C, Q, R, G and S may be scheduled, with any powers. A(p) may be singular.
    box : (n_p, 2)
        One pair (low, high) for each scheduling variable.
    rates : list, optional
        For each variable, the largest change in a step; or a pair (low, high) of signed changes;
        or None for no limit. The proof also covers a variable that stands still.
    budget : float
        As in `certify_switched`.

    Returns
    -------
    FamilyCertificate
        A counterexample has shape (period, n_p), as ``lpv_model.at(p, periodic=True)`` takes it.

    Raises
    ------
    InputError
        If the box does not fit the model, or the noises' covariance is not valid throughout it.
    LimitError
        Beyond 6 variables that vary, powers of ±16, 40 states, outputs or noises, or a
        budget of 20.

    Examples
    --------
    >>> from ltvkf import LPVModel
    >>> lpv = LPVModel(A=1.5, C=[-0.3, 1.0], Q=1, R=1)  # C(p) = p − 0.3
    >>> certify_lpv(lpv, [(0.5, 2.0)]).outcome
    'proved'
    >>> certify_lpv(lpv, [(0.0, 2.0)]).counterexample.round(6)
    array([[0.3]])
    """
    if not isinstance(lpv_model, LPVModel):
        raise InputError(
            f"lpv_model must be an ltvkf.LPVModel, but is a {type(lpv_model).__name__}."
        )
    count = lpv_model.n_scheduling
    box, limits, budget = read_box(box, count), read_rates(rates, count), read_budget(budget)
    powers = (
        np.eye(count + 1, count, k=-1, dtype=int) if lpv_model.powers is None else lpv_model.powers
    )
    check_limit(
        int(np.abs(powers).max(initial=0)), _MOST_POWER, "factors of one variable in a term"
    )
    for j in np.flatnonzero((powers < 0).any(axis=0) & (box[:, 0] <= 0) & (box[:, 1] >= 0)):
        raise InputError(f"box[{j}] holds 0, but the model has a negative power of p[{j}].")
    stacks, powers = _stacks(lpv_model, powers)
    check_limit(
        max(*stacks.C.shape[-2:], stacks.G.shape[-1]), MAX_SIZE, "states, outputs or noises"
    )
    used = sum((M.any(axis=(1, 2)) for M in stacks if M.ndim == 3), np.zeros(len(powers))) > 0
    free = np.flatnonzero(powers[used].any(axis=0) & (box[:, 0] < box[:, 1]))
    check_limit(len(free), MAX_VARIABLES, "scheduling variables that vary")
    scope = "every schedule in " + (" x ".join(f"[{a:g}, {b:g}]" for a, b in box) or "no variables")
    model = {"kind": "lpv", "box": box.tolist(), "powers": powers.tolist(), **stated(stacks)}
    if np.isfinite(limits).any():
        scope += " with steps in " + " x ".join(f"[{a:g}, {b:g}]" for a, b in limits)
        reach = 2 * np.abs(box).max(axis=1, keepdims=True)
        model["rates"] = np.clip(limits, [-1, 0] * reach, [0, 1] * reach).tolist()
    blank = undecided(scope, lpv_model.n_states, getattr(lpv_model, "state_names", None))
    return _decide(
        blank, BoxModel(partial(polynomial_terms, stacks, powers), box, free, limits), model, budget
    )


def _stacks(model: LPVModel, powers: Indices) -> tuple[JointTerms, Indices]:
    """The model's terms and their powers. If one of Q, S and R is a stack, all become one."""
    G = np.eye(model.n_states) if model.G is None else model.G
    parts = [
        model.Q,
        np.zeros((G.shape[-1], model.n_outputs)) if model.S is None else model.S,
        model.R,
    ]
    others = [model.A, model.C, G]
    if any(M.ndim == 3 for M in parts):
        if powers.any(axis=1).all():  # The constant parts need a term of their own.
            powers, more = np.pad(powers, ((0, 1), (0, 0))), ((0, 1), (0, 0), (0, 0))
            others, parts = (
                [np.pad(M, more) if M.ndim == 3 else M for M in each] for each in (others, parts)
            )
        constant = np.arange(len(powers))[:, None, None] == powers.any(axis=1).argmin()
        parts = [M if M.ndim == 3 else constant * M for M in parts]
    return JointTerms(others[0], others[1], others[2], joint_noise(*parts)), powers


def certify_sampling(
    F: ArrayLike,
    Q: ArrayLike,
    C: ArrayLike,
    R: ArrayLike,
    intervals: ArrayLike,
    *,
    G: ArrayLike | None = None,
    state_names: Any = None,
    budget: float = 1.0,
) -> FamilyCertificate:
    """Prove that a continuous plant's filter is stable, at any sampling intervals within a range.

    The plant is dx/dt = F x + G w, as in `discretize`, and each sample is y = C x + v. Every
    interval may differ from the last, and the filter knows them. A step is one sample.

    Parameters
    ----------
    F : (n, n)
    Q : (g, g)
        The intensity of w, in variance per second.
    C : (m, n)
    R : (m, m)
        The covariance of v.
    intervals : (low, high)
        The shortest and the longest time between samples, in seconds, with 0 < low ≤ high.
    G : (n, g), optional
    state_names : sequence of str, optional
        For the report.
    budget : float
        As in `certify_switched`.

    Returns
    -------
    FamilyCertificate
        A counterexample is one period of intervals, of shape (period, 1).

    Raises
    ------
    InputError
        If the matrices do not make a constant model, or the range is not valid.
    LimitError
        If the longest interval exceeds about 60 of the plant's shortest time constants, or as in
        `certify_switched`.

    Examples
    --------
    >>> certify_sampling([[0, 1], [0, 0]], 1, [1, 0], 1, (0.05, 0.15), G=[0, 1]).holds
    True
    >>> swing = [[0, 1], [-1, 0]]  # Sampled every half turn, it hides its velocity.
    >>> certify_sampling(swing, 1, [1, 0], 1, (3, 3.5)).counterexample.round(4)
    array([[3.1416]])
    """
    try:
        given = check_constant(Model(F, C, Q, R, G=G, state_names=state_names), "The plant")
    except InputError as error:
        raise type(error)(f"{error} (F is read as the A of a Model.)") from None
    plant, budget = JointTerms(*(M[0] for M in read_modes([given]))), read_budget(budget)
    box = read_array("intervals", intervals).astype(float).reshape(1, -1)
    if box.shape != (1, 2) or not 0 < box[0, 0] <= box[0, 1]:
        raise InputError(
            f"intervals is {box[0].tolist()}, but it must be (low, high), with 0 < low ≤ high."
        )
    low, high = box[0].tolist()
    speed = float(np.linalg.norm(scipy.linalg.matrix_balance(plant.A, permute=False)[0], 1))
    fastest = float(np.abs(np.linalg.eigvals(np.abs(plant.A))).max())
    if fastest * high > _MOST_STIFFNESS:
        raise LimitError(
            f"The longest interval is {fastest * high:.3g} times the plant's shortest time scale, "
            f"but it may be at most {_MOST_STIFFNESS} times. Treat its fastest states as noise."
        )
    model = BoxModel(
        partial(sampled_terms, plant, min(speed, 2**20 / high)),
        box,
        np.flatnonzero([low < high]),
        read_rates(None, 1),
        max(1, math.ceil(fastest * (high - low))),
    )
    scope = f"samples every {low:g} to {high:g} s"
    blank = replace(undecided(scope, given.n_states, given.state_names), intervals=(low, high))
    return _decide(blank, model, {"kind": "sampling", "box": box.tolist(), **stated(plant)}, budget)


def _decide(
    blank: FamilyCertificate, model: BoxModel, stated_model: dict[str, Any], budget: float
) -> FamilyCertificate:
    def search(effort: float) -> Counterexample | None:
        defeat = corner_defeat(model, effort)
        for period in (1,) if effort < budget else (2, 3, 4):
            defeat = defeat or inner_defeat(model, period, budget)
        return defeat

    with np.errstate(all="ignore"):
        corners = corner_signs(model.count)
        if not all(np.isfinite(M).all() for M in model.sizes):
            return replace(blank, reasons=(_reasons.OUT_OF_RANGE,))
        if stated_model["kind"] == "lpv":
            _check_noises(model)
        terms = model.cleaned(corners)
        finite = all(np.isfinite(M).all() for M in model.scaled(corners))
        if not (finite and terms.inexact().record().whitened().in_range):
            return replace(blank, reasons=(_reasons.OUT_OF_RANGE,))
        if len(exact := model.schedule(corners[terms.exact()])):
            reason = (
                f"Undecided: R is singular at p = {exact[0].tolist()}, which may be the obstacle."
            )
            blank = replace(blank, reasons=(reason,))
        family = StepFamily(
            stated_model, model.graphs, model.units, rate_limited=bool(model.limited.any())
        )
        inside = np.random.default_rng(0).uniform(-1, 1, (_PATTERN_PROBES, model.count))
        settles = settling(model.cleaned(np.vstack([corners, inside])))
        return decide(replace(blank, settles=settles), family, search, budget)


def _check_noises(model: BoxModel) -> None:
    """Refuse noises without a covariance. For affine terms the corners decide that."""
    inside = np.random.default_rng(0).uniform(-1, 1, (_COVARIANCE_PROBES, model.count))
    for points, place in ((corner_signs(model.count), "a corner of"), (inside, "inside")):
        _, _, G, N = model.cleaned(points)
        g, values = G.shape[-1], model.schedule(points).tolist()
        for name, M in (("Q", N[:, :g, :g]), ("R", N[:, g:, g:]), ("[[Q, S], [S.T, R]]", N)):
            labels = [f"{name} at p = {p}, {place} the box," for p in values]
            check_covariance(name, M, label=labels.__getitem__)
