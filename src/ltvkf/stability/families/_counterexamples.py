"""The search for repeating modes or schedules that defeat the filter. No proof rests on it."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ltvkf._core.bounds.extremes import square_sum
from ltvkf._core.linalg.stacks import Array, Indices, Mask
from ltvkf._core.scan.root_window import RootWindow, compose_roots
from ltvkf._core.scan.scans import concatenate, square_until, take
from ltvkf._core.tolerances import EPS, TINY
from ltvkf.stability import _reasons
from ltvkf.stability._detectability import unreached_mode, unseen_mode
from ltvkf.stability.families._box import BoxModel, corner_signs
from ltvkf.stability.families._family import JointTerms, short_cycles, step_cost

#: For points of a box, the transition matrices and the rows that a hidden state is blind to.
System = Callable[[Array], tuple[Array, Array]]

#: The part of the budget that looks for a counterexample before any proof is tried.
FIRST_LOOK = 0.01
# At a budget of 1: the most paths of one length that are tried as cycles; and the longest length.
_CYCLE_WORK, _LONGEST_CYCLE = 2000, 16
# Each cycle is run for 2³⁶ periods. With unit noise, a hidden mode gathers at least 7e10 of
# variance in that time, so a cycle that stays below the second number hides none.
_CYCLE_SQUARINGS, _SUSPECT_VARIANCE = 36, 1e8
# A transition this small leaves an error in the covariance that is below rounding.
_CYCLE_DECAYED = 1e-9
# How many of the suspect cycles are examined closely.
_CYCLES_EXAMINED = 4

# Gauss–Newton's random starts at a budget of 1, its iterations, and the results that are examined.
_SCHEDULE_STARTS, _SCHEDULE_ITERATIONS, _SCHEDULES_EXAMINED = 24, 40, 2
# At a budget of 1: the largest states⁴ × period, which measures the work of an iteration.
_SCHEDULE_WORK = 100_000
# The step of a forward difference, near the square root of the rounding.
_DIFFERENCE_STEP = 1e-7
# Outputs this small, from a state of length 1, make a schedule worth confirming. Where there is a
# blind schedule, Gauss–Newton converges to well below this.
_BLIND_OUTPUT = 1e-10
# The least damping, as a fraction of the slopes' squares. It keeps the normal equations solvable.
_LEAST_DAMPING = 1e-12


class Counterexample(NamedTuple):
    """One period of a sequence under which the filter is not exponentially stable, and why."""

    sequence: Array | Indices
    reason: str


def confirmed(
    sequence: Array | Indices, period: JointTerms, sizes: JointTerms | None = None
) -> Counterexample | None:
    """The counterexample, if the given terms are confirmed not detectable or not stabilisable."""
    for by_noise, find in enumerate((unseen_mode, unreached_mode)[: 2 - period.exact().any()]):
        if mode := find(period.record(), sizes and sizes.record()):
            return Counterexample(sequence, _reasons.hidden_mode(mode, by_noise=bool(by_noise)))
    return None


def _limits(singles: RootWindow, cycles: list[Indices]) -> Array:
    """Roots of the covariance that each cycle reaches from the prior 0, after very long."""
    periods = []
    for same_length in cycles:
        window = take(singles, same_length[:, 0])
        for column in same_length.T[1:]:
            window = compose_roots(window, take(singles, column))
        periods.append(window)

    def has_decayed(window: RootWindow) -> bool:
        return bool((square_sum(window.F) < _CYCLE_DECAYED**2).all())

    return square_until(concatenate(periods), compose_roots, has_decayed, _CYCLE_SQUARINGS).L


def defeating_cycle(
    modes: JointTerms,
    allowed: Mask,
    confirm: Callable[[Indices], Counterexample | None],
    budget: float,
) -> Counterexample | None:
    """The shortest cycle confirmed to hide a lasting mode from the sensors or from the noise."""
    cycles = short_cycles(allowed, budget * _CYCLE_WORK / step_cost(modes), _LONGEST_CYCLE)
    listed = [cycle for same_length in cycles for cycle in same_length]
    if not listed:
        return None
    F, L, Z = modes.inexact().record().whitened().windows
    identity = np.broadcast_to(np.eye(F.shape[-1]), F.shape)
    for singles, order in ((RootWindow(F, identity, Z), 1), (RootWindow(F.mT, identity, L), -1)):
        sizes = square_sum(_limits(singles, [each[:, ::order] for each in cycles]))
        suspects = np.flatnonzero(~(sizes < _SUSPECT_VARIANCE))
        largest = suspects[np.argsort(-np.nan_to_num(sizes[suspects], nan=np.inf), kind="stable")]
        for row in sorted({*suspects[:_CYCLES_EXAMINED], *largest[:_CYCLES_EXAMINED]}):
            if defeat := confirm(listed[row]):
                return defeat
    return None


def _residual(system: System, p: Array, v: Array) -> tuple[Array, Array]:
    """The outputs from the state v over n periods of p, and the log of its growth in the last."""
    A, Z = system(p)
    state = (v / np.linalg.norm(v, axis=-1, keepdims=True))[..., None]
    outputs, growth = [], np.zeros(v.shape[:-1])
    for _ in range(v.shape[-1]):
        growth = growth * 0
        for k in range(p.shape[-2]):
            outputs.append((Z[..., k, :, :] @ state)[..., 0])
            state = A[..., k, :, :] @ state
            # Each state has length 1, so that a decay cannot pass for a hidden mode.
            length = np.sqrt(square_sum(state)) + _BLIND_OUTPUT
            state, growth = state / length[..., None, None], growth + np.log(length)
    return np.concatenate(outputs, axis=-1), growth


def _blind_schedules(system: System, count: int, period: int, starts: int) -> Array:
    """Schedules under which a state gives no output, by Gauss–Newton; fastest growth first.

    It is what `scipy.optimize.least_squares` does with bounds, but for all starts at once.
    """
    n = system(np.zeros((1, count)))[0].shape[-1]
    rng = np.random.default_rng(period)
    size = period * count
    x = rng.uniform(-1, 1, (starts, size + n))
    nudges = _DIFFERENCE_STEP * np.eye(size + n + 1, size + n, k=-1)
    for iteration in range(_SCHEDULE_ITERATIONS + 1):
        points = x[:, None] + nudges
        p = points[..., :size].reshape(starts, -1, period, count)
        outputs, growth = _residual(system, p, points[..., size:])
        outputs = np.nan_to_num(outputs, nan=1.0, posinf=1.0, neginf=1.0)
        misfit = np.linalg.norm(outputs[:, 0], axis=-1)
        if iteration == _SCHEDULE_ITERATIONS:
            break
        slope = (outputs[:, 1:] - outputs[:, :1]) / _DIFFERENCE_STEP
        # A variable that presses on the box's side stays there.
        pressing = (np.abs(x) >= 1) & (x * (slope @ outputs[:, 0, :, None])[..., 0] < 0)
        slope[:, :size] *= ~pressing[:, :size, None]
        damping = (0.1 * misfit**2 + _LEAST_DAMPING * square_sum(slope) + TINY / EPS)[:, None, None]
        normal = slope @ slope.mT + damping * np.eye(size + n)
        x = x - np.linalg.solve(normal, slope @ outputs[:, 0, :, None])[..., 0]
        x[:, :size] = np.clip(x[:, :size], -1, 1)
        x[:, size:] /= np.linalg.norm(x[:, size:], axis=-1, keepdims=True)
    order = np.argsort(-growth[:, 0])
    found: Array = p[order[misfit[order] < _BLIND_OUTPUT], 0]
    return found


def _confirm(model: BoxModel, p: Array) -> Counterexample | None:
    """A counterexample at the points p, or at round values of the user's variables near them."""
    values, (low, high) = model.schedule(p), model.box.T
    trials = [values]
    places = [-math.ceil(math.log10(half or 1.0)) for half in high / 2 - low / 2]
    for digits in (11, 6) if model.count else ():
        rounded = [
            [round(x, k + digits) for x, k in zip(row, places, strict=True)]
            for row in values.tolist()
        ]
        if not np.array_equal(trial := np.clip(rounded, low, high), trials[-1]):
            trials.append(trial)
    found = (confirmed(each, *model.terms(each)) for each in trials if model.may_repeat(each))
    return next(filter(None, found), None)


def corner_defeat(model: BoxModel, budget: float) -> Counterexample | None:
    """A cycle of the box's corners and centre that defeats the filter."""
    points = np.vstack([np.zeros((1, model.count)), corner_signs(model.count)])
    values = model.schedule(points)
    allowed = model.may_change(values - values[:, None])
    return defeating_cycle(
        model.scaled(points), allowed, lambda cycle: _confirm(model, points[cycle]), budget
    )


def inner_defeat(model: BoxModel, period: int, budget: float) -> Counterexample | None:
    """A schedule of this period, anywhere in the box, that defeats the filter."""
    corners = model.scaled(corner_signs(model.count))
    g, cost = corners.G.shape[-1], max(1.0, step_cost(corners))
    if not model.count or corners.A.shape[-1] ** 4 * period > _SCHEDULE_WORK * budget:
        return None

    def system(p: Array, *, dual: bool) -> tuple[Array, Array]:
        A, C, G, N = model.scaled(p.reshape(-1, model.count), cleaned=False)
        pair = (A.mT, N[:, :g, :g] @ G.mT) if dual else (A, C)
        first, second = (M.reshape(*p.shape[:-1], *M.shape[1:]) for M in pair)
        return first, second

    for dual in (False, True):
        scale = np.abs(system(corner_signs(model.count), dual=dual)[1]).max(axis=(0, 2))[:, None]

        def balanced(p: Array, dual: bool = dual, scale: Array = scale) -> tuple[Array, Array]:
            A, Z = system(p, dual=dual)
            return A, Z / np.where(scale > 0, scale, 1.0)

        try:
            found = _blind_schedules(
                balanced, model.count, period, math.ceil(budget * _SCHEDULE_STARTS / cost**2)
            )
        except np.linalg.LinAlgError:
            continue
        admissible = (p for p in found[:, :: 1 - 2 * dual] if model.may_repeat(model.schedule(p)))
        for p in itertools.islice(admissible, _SCHEDULES_EXAMINED):
            if defeat := _confirm(model, p):
                return defeat
    return None
