"""The certificate of an LPV model: for every schedule in a box."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.covariance import check_covariance
from ltvkf._core.linalg.stacks import Array, frozen
from ltvkf._core.tolerances import MODEL_RTOL
from ltvkf.errors import InputError
from ltvkf.model import LPVModel
from ltvkf.stability import _reasons
from ltvkf.stability._envelope import DEADBEAT_RATE
from ltvkf.stability.families._arguments import (
    MAX_SIZE,
    MAX_VARIABLES,
    check_limit,
    outside_theory,
    read_box,
    read_budget,
)
from ltvkf.stability.families._boxes import corner_signs, least_information
from ltvkf.stability.families._counterexamples import (
    FIRST_LOOK,
    corner_defeat,
    inner_defeat,
    worst_covariance,
)
from ltvkf.stability.families._dissipation import dissipation_decay
from ltvkf.stability.families._family import CellFamily, MemoryGraph, memory_graph, state_units
from ltvkf.stability.families._observer import SWEEP_WORK, advance, observer_ceiling, prompt_ceiling
from ltvkf.stability.families._order import cholesky, largest_in_units, widen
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
from ltvkf.stability.families._scheduled import ScheduledTerms

# Into how many pieces each variable is cut, and how many steps' cells a bound remembers.
_PARTITIONS = ((1, 0), (2, 1), (4, 0), (2, 2), (4, 1), (8, 0), (16, 1), (64, 0))
_MOST_ATTEMPTS = 5
# A ceiling that starts after this step gives way to a looser one that starts soon.
_LATE_START = 200
# The fraction of a computed decrease that is claimed. The rest covers the rounding of the rate.
_DECREASE_CLAIMED = 0.999


def certify_lpv(lpv_model: LPVModel, box: ArrayLike, *, budget: float = 1.0) -> FamilyCertificate:
    """Prove that the Kalman filter of an LPV model is stable for every schedule in a box.

    The scheduling values may jump anywhere in the box at each step, and the filter knows them.
    With Φ̄ the product of the closed loops A (I − K C), for start ≤ k ≤ l::

        ‖Φ̄(l, k)‖₂ ≤ overshoot · rate^(l − k)        predicted covariance ≤ ceiling · I

    The proof covers the whole box, not samples of it. Its numbers are valid, but may be loose.

    Parameters
    ----------
    lpv_model : LPVModel
        Any of A, C, Q, R, G and S may be scheduled, and A(p) may be singular.
    box : (n_p, 2)
        One pair (low, high) for each scheduling variable.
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
        Beyond 6 variables that vary, 40 states, outputs or noises, or a budget of 20.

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
    box, budget = read_box(box, lpv_model.n_scheduling), read_budget(budget)
    scope = "every schedule in " + (" x ".join(f"[{a:g}, {b:g}]" for a, b in box) or "no variables")
    with np.errstate(all="ignore"):
        model = ScheduledTerms.read(lpv_model, box)
        check_limit(model.count, MAX_VARIABLES, "scheduling variables that vary")
        size = max(*model.stacks.C.shape[1:], model.stacks.G.shape[-1])
        check_limit(size, MAX_SIZE, "states, outputs or noises")
        if reason := _check_corners(model):
            return FamilyCertificate("undecided", (reason,), scope)
        units = state_units(model.sizes)
        model = model.in_units(units)
        if not all(np.isfinite(M).all() for M in model.sizes):
            return FamilyCertificate("undecided", (_reasons.OUT_OF_RANGE,), scope)
        ceiling = None
        defeat = corner_defeat(model, FIRST_LOOK * budget)
        if not (defeat := defeat or inner_defeat(model, 1, budget)):
            ceilings = _ceilings(model, units, budget)
            for ceiling in ceilings:
                if decay := _decay(model, ceiling, units, budget):
                    eventual = float(min(each.value for each in ceilings))
                    return replace(proved(scope, ceiling, decay), eventual_ceiling=eventual)
            defeat = corner_defeat(model, budget)
            for period in (2, 3, 4):
                defeat = defeat or inner_defeat(model, period, budget)
    if defeat:
        return defeated(scope, frozen(defeat.sequence.astype(np.float64)), defeat.reason)
    return undecided(scope, ceiling, budget)


def _check_corners(model: ScheduledTerms) -> str | None:
    """Refuse noises that are not valid, and say why no proof can be tried. Corners decide both."""
    if not all(np.isfinite(M).all() for M in model.sizes):
        return _reasons.OUT_OF_RANGE
    signs = corner_signs(model.count)
    corners, g = model.cleaned(signs), model.stacks.G.shape[-1]
    names = [f"at p = {p}, a corner of the box" for p in model.schedule(signs).tolist()]
    N = corners.N
    for name, M in (("Q", N[:, :g, :g]), ("R", N[:, g:, g:]), ("[[Q, S], [S.T, R]]", N)):
        labels = [f"{name} {where}," for where in names]
        check_covariance(name, M, label=labels.__getitem__)
    return outside_theory(corners, names)


def _partitions(
    model: ScheduledTerms, budget: float, *, curved: bool
) -> Iterator[tuple[CellFamily, MemoryGraph]]:
    """Ever finer cells and longer memories, while they are small enough.

    Without memory, more cells help only where an inequality is not convex in p: if it is `curved`.
    """
    cost, left = model.family(1).cost, _MOST_ATTEMPTS
    for pieces, depth in _PARTITIONS:
        edges = pieces ** (model.count * (depth + 1))
        if pieces > 1 and not (model.count and (depth or curved)):
            continue
        if left and edges * cost <= budget * SWEEP_WORK * (2 if pieces > 1 else 32):
            family = model.family(pieces)
            if graph := memory_graph(family.allowed, depth, edges):
                left -= 1
                yield family, graph


def _diffuse_ceiling(model: ScheduledTerms, units: Array, budget: float) -> Ceiling | None:
    """A ceiling for every prior: estimate a window's first state, and predict without a gain."""
    white = model.whitened(noisier=True)
    found = white and least_information(*white, budget)
    if not found or not (attempt := next(_partitions(model, budget, curved=False), None)):
        return None
    family, graph = attempt
    g = family.corners.G.shape[-1]
    N = family.corners.N.copy()
    N[..., :g, g:] = N[..., g:, :g] = 0
    blind = replace(family, corners=family.corners._replace(C=0 * family.corners.C, N=N))
    identity = np.eye(len(units))
    # The estimate's error is correlated with the later noise, which at most doubles their sum.
    ceilings = []
    for X, added in ((found.first, 0.0), (0 * identity, found.last)):
        for step in range(found.window):
            X = X + (step == found.window - 1) * added * identity
            if (following := advance(blind, graph, X[None])) is None:
                break
            X = following[0]
        else:
            ceilings.append(Ceiling(2 * X, largest_in_units(2 * X, units), found.window))
    return lowest(min(ceilings, key=lambda each: float(np.trace(each.matrix)), default=None))


def _ceilings(model: ScheduledTerms, units: Array, budget: float) -> list[Ceiling]:
    """The lowest ceiling found; and before it, if it starts late, one that starts soon."""
    corners = model.cleaned(corner_signs(model.count))
    worst = worst_covariance(corners, np.eye(len(corners.A), dtype=bool), units)
    attempts = _partitions(model, budget, curved=model.family(1).mixed)
    top = _diffuse_ceiling(model, units, budget)
    best = observer_ceiling(attempts, units, top, worst, budget)
    if top and best and best.start > _LATE_START:
        with suppress(np.linalg.LinAlgError):
            family, graph = next(_partitions(model, budget, curved=False))
            if soon := lowest(prompt_ceiling(family, graph, units, top)):
                return [soon, best]
    return [best] if best else []


def _decay(model: ScheduledTerms, ceiling: Ceiling, units: Array, budget: float) -> Decay | None:
    X = ceiling.matrix
    attempts = _partitions(model, budget, curved=bool(model.stacks.G[1:].any()))
    by_steps, by_windows = dissipation_decay(attempts, X, units, budget), None
    if white := model.whitened(noisier=False):
        # With a rate in hand, a better one is worth only a short search.
        effort = budget / 20 if by_steps else budget
        if found := least_information(white[0].dual(), white[1].dual(), effort):
            with suppress(np.linalg.LinAlgError):
                by_windows = _window_decay(found.first, found.window, ceiling, units)
    return fastest(by_steps, by_windows)


def _window_decay(inverse: Array, window: int, ceiling: Ceiling, units: Array) -> Decay:
    """With W ≥ `inverse`⁻¹ ≥ δ X, each window takes the fraction δ of V."""
    root = cholesky(widen(inverse))
    size = np.abs(root.T) @ np.abs(ceiling.matrix) @ np.abs(root)
    largest = (
        np.linalg.norm(root.T @ ceiling.matrix @ root, 2) + MODEL_RTOL * len(root) * size.sum()
    )
    kept = 1 - _DECREASE_CLAIMED / max(largest, 1)
    rate = max(DEADBEAT_RATE, float(np.nextafter(kept ** (0.5 / window), 1)))
    spread = math.sqrt(ceiling.value * largest_in_units(inverse, 1 / units))
    return Decay(rate, spread / rate ** (window - 1), window)
