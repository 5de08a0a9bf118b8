"""The maximum of a function over a box: found by local search, and proved by branch and bound."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ltvkf._core.linalg.stacks import Array, Indices, Mask

# A climb makes up to this many moves, and each tries these fractions of the box's width.
_CLIMBS = 12
_STRIDES = np.array([1.0, 0.4, 0.1, 0.02])
_SPLITS_AT_ONCE = 64
# A round costs about as much as this many boxes, however few it holds.
_LEAST_CHARGE = 16
# What the allowance for underflow adds to a bound on zero, which no cut can remove.
_UNDERFLOW_SLACK = 1e-270
# An axis is not cut below this fraction of its range, where the halves differ by a few roundings.
_NARROWEST_CUT = 1e-14
# The operations that one box may take, and the numbers that a batch of boxes may hold.
_WORK_OF_A_BOX, _BATCH_NUMBERS = 2e7, 500_000


@dataclass(frozen=True)
class BoxBounds:
    """What is known of some boxes."""

    #: A proved upper bound for each box; inf where there is none.
    bound: Array
    #: (boxes, axes): how the function rises along each axis, and how much a cut there would help.
    rise: Array
    merit: Array


class BoxObjective(Protocol):
    """A function to maximise over the box from `low` to `high`."""

    low: Array
    high: Array
    #: The axes that may be cut.
    axes: Indices
    #: The axes along which the maximum is at one of the two ends.
    at_ends: Mask
    #: The number of boxes or points that it is reasonable to hold in memory at once.
    batch: int

    def evaluate(self, points: Array) -> tuple[Array, Array, Array]:
        """Valid points at or near these, with the function's values and gradients there."""

    def bound(self, low: Array, high: Array) -> BoxBounds:
        """Bounds over these boxes."""


@dataclass(frozen=True)
class Maximum:
    """The maximum lies from `found`, the value at `point`, to `bound`."""

    bound: float
    found: float
    point: Array
    boxes: int
    #: Whether the budget ended the search.
    exhausted: bool


def climb(objective: BoxObjective, starts: Array) -> tuple[float, Array]:
    """The highest value and point reached from these starts, by steps towards the best corner."""
    points, values, gradients = objective.evaluate(starts)
    each, width = np.arange(len(points)), objective.high - objective.low
    for _ in range(_CLIMBS if width.any() else 0):
        if values.max() == np.inf:
            break
        steps = np.sign(np.nan_to_num(gradients))[:, None] * width * _STRIDES[:, None]
        tries = np.clip(points[:, None] + steps, objective.low, objective.high)
        if (tries == points[:, None]).all():
            break
        tried, heights, slopes = objective.evaluate(tries.reshape(-1, len(width)))
        best = each * len(_STRIDES) + heights.reshape(len(each), -1).argmax(axis=1)
        better = heights[best] > values
        if not better.any():
            break
        best = best[better]
        points[better], values[better], gradients[better] = tried[best], heights[best], slopes[best]
    return float(values.max()), points[values.argmax()]


def starting_points(low: Array, high: Array, count: int) -> Array:
    """The design, or the point nearest to it, and some corners: the same on every call."""
    corners = np.random.default_rng(0).random((count, len(low))) < 0.5
    corners[:2] = np.array([[True], [False]])[:count]
    return np.vstack([np.clip(0.0, low, high), np.where(corners, high, low)])


def maximize(objective: BoxObjective, budget: int, tolerance: float, start: Array) -> Maximum:
    """Cut the boxes with the highest bounds until those are near a value that is attained."""
    starts = starting_points(objective.low, objective.high, min(8, objective.batch // 8))
    found, point = climb(objective, np.vstack([starts, start]))
    if found == np.inf:
        return Maximum(np.inf, found, point, 0, exhausted=False)
    low, high = objective.low[None], objective.high[None]
    root = objective.bound(low, high)
    bound, cut = root.bound, _choose_cuts(objective, root, low, high)
    boxes = spent = 1
    while True:
        goal = found + tolerance * abs(found) if np.isfinite(found) else found
        open_boxes = np.flatnonzero((bound > goal + _UNDERFLOW_SLACK) & (cut >= 0))
        count = min(_SPLITS_AT_ONCE, max(1, objective.batch // 2), (budget - spent) // 2)
        if not len(open_boxes) or count < 1:
            break
        chosen = open_boxes[np.argsort(-bound[open_boxes], kind="stable")[:count]]
        new_low, new_high = _halves(objective, low[chosen], high[chosen], cut[chosen])
        new = objective.bound(new_low, new_high)
        new_bound = np.minimum(new.bound, np.tile(bound[chosen], 2))
        boxes += len(new_low)
        spent += max(len(new_low), min(_LEAST_CHARGE, objective.batch // 8))

        hopeful = np.argsort(-new_bound, kind="stable")[: max(1, len(new_low) // 4)]
        corners = np.tile(point, (len(hopeful), 1))
        uphill = new.rise[hopeful] > 0
        ends = (side[hopeful][:, objective.axes] for side in (new_high, new_low))
        corners[:, objective.axes] = np.where(uphill, *ends)
        tried, heights, _ = objective.evaluate(corners)
        if heights.max() > found:
            found, point = climb(objective, tried[None, heights.argmax()])

        kept = np.delete(np.arange(len(bound)), chosen)
        cut = np.concatenate([cut[kept], _choose_cuts(objective, new, new_low, new_high)])
        low, high = np.vstack([low[kept], new_low]), np.vstack([high[kept], new_high])
        bound = np.concatenate([bound[kept], new_bound])
        if found == np.inf:
            return Maximum(np.inf, found, point, boxes, exhausted=False)
    return Maximum(float(bound.max()), found, point, boxes, exhausted=bool(len(open_boxes)))


def _choose_cuts(objective: BoxObjective, known: BoxBounds, low: Array, high: Array) -> Indices:
    """The axis at which to cut each box; −1 where none is left."""
    axes = objective.axes
    if not len(axes):
        return np.full(len(low), -1)
    width = (high - low)[:, axes] / (objective.high - objective.low)[axes]
    informed = np.asarray(np.isfinite(known.merit).all(axis=1) & known.merit.any(axis=1))
    merit = np.where(width > _NARROWEST_CUT, np.where(informed[:, None], known.merit, width), -1.0)
    return np.where(merit.max(axis=1) < 0, -1, axes[merit.argmax(axis=1)])


def _halves(objective: BoxObjective, low: Array, high: Array, cut: Indices) -> tuple[Array, Array]:
    each = np.arange(len(low))
    start, stop = low[each, cut], high[each, cut]
    middle = start / 2 + stop / 2
    first_high, second_low = high.copy(), low.copy()
    first_high[each, cut] = np.where(objective.at_ends[cut], start, middle)
    second_low[each, cut] = np.where(objective.at_ends[cut], stop, middle)
    return np.vstack([low, second_low]), np.vstack([first_high, high])


def work_per_box(size: int, axes: int) -> float:
    """A rough count of the operations that a box takes, for matrices of this size."""
    return (axes + 3.0) * (size**3 + 30 * size**2 + 200)


def pick_axes(widths: Array, size: int) -> Indices:
    """The widest axes, as many as one box can afford. The rest are bounded to first order."""
    affordable = min(256, int(_WORK_OF_A_BOX / work_per_box(size, -2)))
    axes = np.argsort(-widths, kind="stable")[:affordable]
    return np.sort(axes[widths[axes] > 0])


def batch_size(size: int, axes: int) -> int:
    """The number of boxes whose slopes fill a few megabytes."""
    return max(1, _BATCH_NUMBERS // ((axes + 8) * size**2))
