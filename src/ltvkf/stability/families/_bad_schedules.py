"""The search for a repeating schedule that defeats the filter. It never supports a proof."""

import math

import numpy as np

from ltvkf._core.bounds.extremes import square_sum
from ltvkf._core.linalg.stacks import Array
from ltvkf.stability.families._boxes import Affine, corner_signs
from ltvkf.stability.families._cycles import Defeat, confirmed, defeating_cycle
from ltvkf.stability.families._family import step_cost
from ltvkf.stability.families._scheduled import Scheduled

_STARTS, _ITERATIONS, _CONFIRMED = 24, 40, 2
_STEP, _VANISHED = 1e-7, 1e-10


def _residual(system: Affine, p: Array, v: Array) -> tuple[Array, Array]:
    """The outputs from the state v over n periods of p, and the log of its growth in the last."""
    A, Z, _ = system.at(p)
    state = (v / np.linalg.norm(v, axis=-1, keepdims=True))[..., None]
    outputs, growth = [], np.zeros(v.shape[:-1])
    for _ in range(v.shape[-1]):
        growth = growth * 0
        for k in range(p.shape[-2]):
            outputs.append((Z[..., k, :, :] @ state)[..., 0])
            state = A[..., k, :, :] @ state
            # Each state has length 1, so that a decay cannot pass for a hidden mode.
            length = np.sqrt(square_sum(state)) + _VANISHED
            state, growth = state / length[..., None, None], growth + np.log(length)
    return np.concatenate(outputs, axis=-1), growth


def _blind_schedules(system: Affine, period: int, starts: int) -> Array:
    """Schedules under which a state gives no output, by Gauss–Newton; fastest growth first."""
    count, n = len(system.A) - 1, system.A.shape[-1]
    rng = np.random.default_rng(period)
    size = period * count
    x = rng.uniform(-1, 1, (starts, size + n))
    nudges = _STEP * np.eye(size + n + 1, size + n, k=-1)
    for iteration in range(_ITERATIONS + 1):
        points = x[:, None] + nudges
        p = points[..., :size].reshape(starts, -1, period, count)
        outputs, growth = _residual(system, p, points[..., size:])
        outputs = np.nan_to_num(outputs, nan=1.0, posinf=1.0, neginf=1.0)
        misfit = np.linalg.norm(outputs[:, 0], axis=-1)
        if iteration == _ITERATIONS:
            break
        slope = (outputs[:, 1:] - outputs[:, :1]) / _STEP
        # A variable that presses on the box's side stays there.
        pressing = (np.abs(x) >= 1) & (x * (slope @ outputs[:, 0, :, None])[..., 0] < 0)
        slope[:, :size] *= ~pressing[:, :size, None]
        damping = (0.1 * misfit**2 + 1e-12 * square_sum(slope) + 1e-300)[:, None, None]
        normal = slope @ slope.mT + damping * np.eye(size + n)
        x = x - np.linalg.solve(normal, slope @ outputs[:, 0, :, None])[..., 0]
        x[:, :size] = np.clip(x[:, :size], -1, 1)
        x[:, size:] /= np.linalg.norm(x[:, size:], axis=-1, keepdims=True)
    order = np.argsort(-growth[:, 0])
    found: Array = p[order[misfit[order] < _VANISHED], 0]
    return found


def _confirm(model: Scheduled, p: Array) -> Defeat | None:
    """The defeat at the points p, or at the round values of the user's that they just miss."""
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
    return next(filter(None, (confirmed(each, *model.as_given(each)) for each in trials)), None)


def corner_defeat(model: Scheduled, budget: float) -> Defeat | None:
    """A cycle of the box's corners and centre that defeats the filter."""
    points = np.vstack([np.zeros((1, model.count)), corner_signs(model.count)])
    allowed = np.ones((len(points),) * 2, dtype=bool)
    return defeating_cycle(
        model.cleaned(points), allowed, lambda cycle: _confirm(model, points[cycle]), budget
    )


def inner_defeat(model: Scheduled, period: int, budget: float) -> Defeat | None:
    """A schedule of this period, anywhere in the box, that defeats the filter."""
    white = model.whitened(noisier=True)
    if white is None or not model.count:
        return None
    starts = math.ceil(budget * _STARTS / max(1.0, step_cost(model.stacks)) ** 2)
    if model.stacks.A.shape[-1] ** 4 * period > 1e5 * budget:
        return None
    for system, order in ((white[0], 1), (white[0].dual(), -1)):
        scale = np.abs(system.Z).max(axis=(0, 2), keepdims=True)
        system = system._replace(Z=system.Z / np.where(scale > 0, scale, 1.0))
        try:
            found = _blind_schedules(system, period, starts)
        except np.linalg.LinAlgError:
            continue
        for p in found[:_CONFIRMED, ::order]:
            if defeat := _confirm(model, p):
                return defeat
    return None
