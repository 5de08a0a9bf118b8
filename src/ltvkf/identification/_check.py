"""Whether a point is an optimum, by tests that no change of units affects.

Newton's step must promise nothing. Where the quadratic model cannot be trusted, the cost itself is
followed: along negative curvature, along directions without information, and along parameters
whose effect has faded, such as the logarithm of a negligible variance.
"""

from dataclasses import dataclass, replace

import numpy as np

from ltvkf._core.linalg.stacks import Array, Mask
from ltvkf.identification._curvature import Curvature, curvature
from ltvkf.identification._family import Family, nudged
from ltvkf.identification._information import Information, information
from ltvkf.identification._objective import Objective, Point

# A parameter's own bend counts once it is this many times its information.
_DOMINANT = 100.0
_MOST_DOUBLINGS = 40
# A gain of this much, with no change in the predictions, is not followed toward underflow.
_ENDLESS = 20.0


@dataclass(frozen=True)
class Survey:
    """The information at a point, as it is and with the curvature that the family adds."""

    point: Point
    plain: Information
    known: Information
    #: The parameters that had to go beyond their linear range to have any effect.
    hidden: Mask

    @property
    def short(self) -> Mask:
        """The parameters whose whole linear range is a small part of a standard error."""
        size = self.plain.matrix.diagonal()
        return self.hidden | ((size > 0) & (size * self.plain.reach**2 < 0.01))


@dataclass(frozen=True)
class Check:
    """What is left to gain at a point."""

    gain: float
    #: The parameters at a bound, or at the limit that stands for one.
    held: Mask
    curvature: Curvature | None


def survey(objective: Objective[Family], point: Point, *, rough: bool) -> Survey:
    """Measure the information at a point."""
    family, steps = objective.family, objective.steps.copy()
    if family.is_stale():
        refresh(objective, point)
    objective.gradient(point)  # While the filter's history is at hand.
    plain = information(objective, point, rough=rough)
    if (np.abs(np.log10(objective.steps / steps)) > 2).any():
        refresh(objective, point)
    slope = np.abs(objective.gradient(point))
    plain = replace(plain, reach=family.reach(point.params, point.setups, plain.steps))
    size, steps = plain.matrix.diagonal(), np.abs(plain.steps)
    hidden = (steps > plain.reach / 10) & (size > 0)
    # Near zero a variance's root has no information, and curves only by being squared.
    own = np.where(hidden, 2 * np.abs(plain.rises) / steps**2, slope / plain.reach)
    bend = np.diag(np.where((own > _DOMINANT * size) & np.isfinite(own), own, 0.0))
    if point.slopes is not None:
        bend += family.bend(point.params, point.slopes)
    known = replace(plain, matrix=plain.matrix + bend) if bend.any() else plain
    return Survey(point, plain, known, hidden)


def refresh(objective: Objective[Family], point: Point) -> None:
    """Have the point's gradient made again, from nothing that was learnt elsewhere."""
    objective.family.forget()
    point.gradient = None


def follow(
    objective: Objective[Family], point: Point, step: Array, least: float, enough: float = np.inf
) -> float:
    """Double a step while that saves more than `least`, up to `enough`. Return the total saving."""
    cost = point.cost
    for doublings in range(_MOST_DOUBLINGS):
        tried = objective.attempt(point.params + 2.0**doublings * step, keep=False)
        if tried is None or not tried.cost < cost:
            break
        cost, saved = tried.cost, cost - tried.cost
        if point.cost - cost > enough or saved < min(least, (point.cost - cost) / 4):
            break
    return point.cost - cost


def follow_short(objective: Objective[Family], seen: Survey, tolerance: float) -> float:
    """Move each parameter of short range on its own. Return what scoring promises for them."""
    plain, promise = seen.plain, 0.0
    for i in np.flatnonzero(seen.short).tolist():
        step, rise, reach = plain.steps[i], plain.rises[i], plain.reach[i]
        # The score along the change in the terms, which does not fade with the parameter.
        score = rise / (np.sqrt(plain.matrix[i, i]) * abs(step))
        if seen.hidden[i] and score < 0:
            promise = max(promise, score**2 / 2)
        elif seen.hidden[i] or score**2 < 100 * plain.matrix[i, i] * reach**2:
            continue
        else:
            step = -np.sign(rise * step) * reach
        if score**2 / 2 > tolerance:
            best = objective.best
            follow(objective, best, nudged(0 * best.params, i, step), tolerance / 100)
    return promise


def follow_flat(objective: Objective[Family], seen: Survey, tolerance: float) -> float:
    """What can be saved along the directions that change no prediction; inf if it has no end."""
    point = seen.point
    flat = seen.known.directions(~objective.held(point))[1]
    slope = objective.gradient(point) @ flat
    if not slope @ slope > 0:
        return 0.0
    step = flat @ slope * (-4 * tolerance / (slope @ slope))
    saved = follow(objective, point, step, 0.0, _ENDLESS)
    if endless(objective, point):
        return np.inf
    return saved if saved <= _ENDLESS else follow(objective, point, step, 0.0)


def endless(objective: Objective[Family], since: Point) -> bool:
    """Whether much likelihood has been gained since a point, and hardly any by the predictions."""
    saved = since.cost - objective.best.cost
    if saved <= _ENDLESS or objective.records.criterion != "loglik":
        return False
    before, after = (_predictive_cost(objective, each) for each in (since, objective.best))
    return abs(before - after) < saved / 10


def _predictive_cost(objective: Objective[Family], point: Point) -> float:
    """The part of the cost that the predictions make. The rest comes from diffuse states."""
    whitened = objective.whitened(point)
    parts = (np.log(each.variances) + each.innovations**2 / each.variances for each in whitened)
    return sum(float(part[np.isfinite(part)].sum()) for part in parts) / 2


def _faded(objective: Objective[Family], point: Point, seen: Survey, tolerance: float) -> Mask:
    """The parameters that can go on for ever to one side with no effect, as a logarithm can."""
    faded, plain = np.zeros(len(point.params), dtype=bool), seen.plain
    for i in np.flatnonzero(seen.short & objective.movable).tolist():
        far = np.copysign(1e3 * abs(plain.steps[i]) + 30 * plain.reach[i], -plain.steps[i])
        for step in (far, -far):
            moved = objective.clip(nudged(point.params, i, step))
            other = objective.probe(moved) if moved[i] != point.params[i] else None
            if other is not None and abs(other.cost - point.cost) < tolerance:
                faded[i] = True
                break
    return faded


def check(objective: Objective[Family], point: Point, seen: Survey, tolerance: float) -> Check:
    """Judge a point, and try the steps that its Hessian suggests."""
    held = objective.held(point) | _faded(objective, point, seen, tolerance)
    bend = curvature(objective, point, seen.known, ~held)
    if bend is None:
        return Check(np.inf, held, None)
    # However near a bound is, a logarithm's worth of likelihood can lie on the way to it.
    slope = objective.gradient(point)
    way = np.where(slope > 0, objective.lower, objective.upper) - point.params
    way = np.where(objective.held(point) & objective.movable, way, 0.0)
    gain = bend.gain - float(slope[way != 0] @ way[way != 0])
    for share in (1.0, 0.25, 0.05):
        tried = objective.attempt(point.params + share * (bend.newton + way), keep=gain > tolerance)
        if gain < tolerance or (tried is not None and tried.cost < point.cost):
            break
    for direction in bend.downhill:
        for sign in (1, -1):
            follow(objective, point, sign * np.sqrt(4 * tolerance) * direction, 0.0)
    return Check(max(gain, (point.cost - objective.best.cost) / 2), held, bend)
