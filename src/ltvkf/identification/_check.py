"""Whether a point is an optimum, by tests that no change of units affects.

Newton's step must predict no gain. Where the quadratic model cannot be trusted, the cost itself is
followed: along negative curvature, along directions without information, and along parameters
whose effect has faded, such as the logarithm of a negligible variance.
"""

from dataclasses import dataclass, replace

import numpy as np

from ltvkf._core.linalg.stacks import Array, Mask, symmetrize
from ltvkf.identification._family import ModelFamily, nudged
from ltvkf.identification._information import FisherInformation, information
from ltvkf.identification._objective import Objective, Point

# The Hessian comes from gradients this many standard errors apart, and is right to about as much.
_HESSIAN_STEP = 2e-3
# So a curvature of less than this fraction of the information cannot be told from none.
_LEAST_CURVATURE = 1e-3
# A parameter with a larger component than this, the root of that error, in such a direction is not
# determined.
_IN_LEVEL_DIRECTION = 0.03
# The Hessian agrees with the information if it is within this factor of it in every direction.
_HESSIAN_AGREEMENT = 30.0

# The curvature of a parameter's own terms counts once it is this many times its information.
_DOMINANT_CURVATURE = 100.0
# A parameter's range is short if the terms are linear over less than this many standard errors.
_SHORT_RANGE = 0.1
_MOST_STEP_DOUBLINGS = 40
# A gain of this much log-likelihood with no change in the predictions is taken to be unbounded, and
# is not followed toward underflow. It is what scaling a diffuse state by 5e8 gives.
_UNBOUNDED_GAIN = 20.0
# Whether a parameter has faded is tested this many steps and this many linear ranges away. Over
# that, a variance given by its logarithm shrinks by at least 1e13.
_FADING_STEPS, _FADING_RANGES = 1e3, 30.0
# The fractions of Newton's step that are tried in turn.
_NEWTON_FRACTIONS = (1.0, 0.25, 0.05)


@dataclass(frozen=True)
class Hessian:
    """The cost near a point, over the parameters that are not held at a bound."""

    #: The covariance of the estimates, in the directions that the data determine.
    cov: Array
    #: How many such directions there are.
    rank: int
    #: The parameters that the data do not determine.
    undetermined: Mask
    newton: Array
    #: The decrease in cost that the quadratic model predicts for Newton's step.
    gain: float
    #: Directions of negative curvature, each of the length at which it predicts a decrease of 1.
    downhill: list[Array]
    #: Whether the Hessian is much like the information.
    agrees: bool


def _hessian_row(objective: Objective[ModelFamily], point: Point, basis: Array, j: int) -> Array:
    """Row j of the Hessian in the basis; NaN if no valid model lies along it."""
    step, found = _HESSIAN_STEP, np.full(basis.shape[1], np.nan)
    for _ in range(6):
        shrink = 1 / 20
        for signed in (step, -step):
            other = objective.probe(point.params + signed * basis[:, j], keep=True)
            if other is not None:
                found = (objective.gradient(other) - objective.gradient(point)) @ basis / signed
                # The information understates the curvature at a variance's root near zero.
                spread = np.sqrt(abs(found[j]))
                if not step * spread > 3 * _HESSIAN_STEP:
                    return np.asarray(found)
                shrink = max(_HESSIAN_STEP / (step * spread), 1 / 100)
                break
        step *= shrink
    return found


def curvature(
    objective: Objective[ModelFamily], point: Point, information: FisherInformation, free: Mask
) -> Hessian | None:
    """The Hessian's verdict, or None where invalid models lie too close to compute it."""
    (basis, flat), undetermined = information.directions(free), information.undetermined(free)
    rank, both = basis.shape[1], np.hstack([basis, flat])
    rows = np.zeros((both.shape[1], both.shape[1]))
    objective.prepare(point, list(point.params + _HESSIAN_STEP * both.T), gradients=True)
    for j in range(len(rows)):
        rows[j] = _hessian_row(objective, point, both, j)
    hessian, slope = rows[:rank, :rank], objective.gradient(point) @ basis
    if not (np.isfinite(hessian).all() and np.isfinite(slope).all()):
        return None
    # Each entry's error is in proportion to the curvatures of its row and its column.
    sizes = np.sqrt(np.maximum(np.abs(hessian.diagonal()), 1.0))
    values, axes = np.linalg.eigh(symmetrize(hessian) / sizes / sizes[:, None])
    axes = axes / sizes[:, None]
    curved, directions, slope = values > _LEAST_CURVATURE, basis @ axes, slope @ axes
    if not curved.all():
        level = np.abs(directions[free][:, ~curved] / information.spectrum(free)[0][:, None])
        undetermined[free] |= (level > _IN_LEVEL_DIRECTION * np.linalg.norm(level, axis=0)).any(
            axis=1
        )
    cov = directions[:, curved] / values[curved] @ directions[:, curved].T
    if information.scatter is not None:
        cov = cov @ information.scatter @ cov
    positive = np.maximum(np.abs(values), _LEAST_CURVATURE)
    moves = -slope / positive
    downhill = [directions[:, 0] * np.sqrt(-2 / values[0])] if rank and values[0] < 0 else []
    if flat.size:
        # A saddle can lie where there is no information, as for a product of two zeros.
        rows = np.where(np.isfinite(rows), rows, 0.0)
        coupling = rows[rank:, :rank] @ axes
        schur = symmetrize(rows[rank:, rank:]) - coupling / positive @ coupling.T
        least, vectors = np.linalg.eigh(np.where(np.isfinite(schur), schur, 0.0))
        if least[0] < 0:
            way = flat @ vectors[:, 0] - directions @ (vectors[:, 0] @ coupling / positive)
            downhill.append(way * np.sqrt(-2 / least[0]))
    agrees = bool((values > 1 / _HESSIAN_AGREEMENT).all() and (sizes**2 < _HESSIAN_AGREEMENT).all())
    gain = -float(slope @ moves) / 2
    return Hessian(cov, int(curved.sum()), undetermined, directions @ moves, gain, downhill, agrees)


@dataclass(frozen=True)
class LocalCurvature:
    """What is known of the cost's curvature at a point, without its Hessian."""

    point: Point
    #: The Gauss–Newton information.
    fisher: FisherInformation
    #: That plus the curvature which comes from terms that are not linear in the parameters.
    total: FisherInformation
    #: The parameters that had to go beyond their linear range to have any effect.
    hidden: Mask

    @property
    def short(self) -> Mask:
        """The parameters whose whole linear range is a small part of a standard error."""
        size = self.fisher.matrix.diagonal()
        return self.hidden | ((size > 0) & (size * self.fisher.linear_range**2 < _SHORT_RANGE**2))


@dataclass(frozen=True)
class OptimumCheck:
    """What is left to gain at a point."""

    gain: float
    #: The parameters at a bound, or at the limit that stands for one.
    held: Mask
    curvature: Hessian | None


def local_curvature(
    objective: Objective[ModelFamily], point: Point, *, rough: bool
) -> LocalCurvature:
    """Measure the information at a point."""
    family, steps = objective.family, objective.steps.copy()
    if family.is_stale():
        refresh(objective, point)
    objective.gradient(point)  # While the filter's history is at hand.
    fisher = information(objective, point, rough=rough)
    # The gradient rests on differences too, so it is made again if their steps were far off.
    if (np.abs(np.log10(objective.steps / steps)) > 2).any():
        refresh(objective, point)
    slope = np.abs(objective.gradient(point))
    linear_range = family.linear_range(point.params, point.setups, fisher.steps)
    fisher = replace(fisher, linear_range=linear_range)
    size, steps = fisher.matrix.diagonal(), np.abs(fisher.steps)
    hidden = (steps > fisher.linear_range / 10) & (size > 0)
    # Near zero a variance's root has no information, and curves only by being squared.
    own = np.where(hidden, 2 * np.abs(fisher.rises) / steps**2, slope / fisher.linear_range)
    extra = np.diag(np.where((own > _DOMINANT_CURVATURE * size) & np.isfinite(own), own, 0.0))
    if point.slopes is not None:
        extra += family.extra_curvature(point.params, point.slopes)
    total = replace(fisher, matrix=fisher.matrix + extra) if extra.any() else fisher
    return LocalCurvature(point, fisher, total, hidden)


def refresh(objective: Objective[ModelFamily], point: Point) -> None:
    """Have the point's gradient made again, from nothing that was learnt elsewhere."""
    objective.family.forget()
    point.gradient = None


def follow(
    objective: Objective[ModelFamily],
    point: Point,
    step: Array,
    least: float,
    enough: float = np.inf,
) -> float:
    """Double a step while that saves more than `least`, up to `enough`. Return the total saving."""
    cost = point.cost
    for doublings in range(_MOST_STEP_DOUBLINGS):
        tried = objective.attempt(point.params + 2.0**doublings * step, keep=False)
        if tried is None or not tried.cost < cost:
            break
        cost, saved = tried.cost, cost - tried.cost
        if point.cost - cost > enough or saved < min(least, (point.cost - cost) / 4):
            break
    return point.cost - cost


def follow_short(
    objective: Objective[ModelFamily], local: LocalCurvature, tolerance: float
) -> float:
    """Move each parameter of short range on its own. Return the gain that scoring predicts."""
    fisher, predicted = local.fisher, 0.0
    for i in np.flatnonzero(local.short).tolist():
        step, rise, linear_range = fisher.steps[i], fisher.rises[i], fisher.linear_range[i]
        # The score along the change in the terms, which does not fade with the parameter.
        score = rise / (np.sqrt(fisher.matrix[i, i]) * abs(step))
        if local.hidden[i] and score < 0:
            predicted = max(predicted, score**2 / 2)
        elif local.hidden[i] or score**2 < 100 * fisher.matrix[i, i] * linear_range**2:
            continue
        else:
            step = -np.sign(rise * step) * linear_range
        if score**2 / 2 > tolerance:
            best = objective.best
            follow(objective, best, nudged(0 * best.params, i, step), tolerance / 100)
    return predicted


def follow_flat(
    objective: Objective[ModelFamily], local: LocalCurvature, tolerance: float
) -> float:
    """What can be saved along the directions that change no prediction; inf if it has no end."""
    point = local.point
    flat = local.total.directions(~objective.held(point))[1]
    slope = objective.gradient(point) @ flat
    if not slope @ slope > 0:
        return 0.0
    step = flat @ slope * (-4 * tolerance / (slope @ slope))
    saved = follow(objective, point, step, 0.0, _UNBOUNDED_GAIN)
    if is_unbounded(objective, point):
        return np.inf
    return saved if saved <= _UNBOUNDED_GAIN else follow(objective, point, step, 0.0)


def is_unbounded(objective: Objective[ModelFamily], since: Point) -> bool:
    """Whether much likelihood has been gained since a point, and hardly any by the predictions."""
    saved = since.cost - objective.best.cost
    if saved <= _UNBOUNDED_GAIN or objective.records.criterion != "loglik":
        return False
    before, after = (_predictive_cost(objective, each) for each in (since, objective.best))
    return abs(before - after) < saved / 10


def _predictive_cost(objective: Objective[ModelFamily], point: Point) -> float:
    """The part of the cost that the predictions make. The rest comes from diffuse states."""
    whitened = objective.whitened(point)
    parts = (np.log(each.variances) + each.innovations**2 / each.variances for each in whitened)
    return sum(float(part[np.isfinite(part)].sum()) for part in parts) / 2


def _faded(
    objective: Objective[ModelFamily], point: Point, local: LocalCurvature, tolerance: float
) -> Mask:
    """The parameters that can go on for ever to one side with no effect, as a logarithm can."""
    faded, fisher = np.zeros(len(point.params), dtype=bool), local.fisher
    for i in np.flatnonzero(local.short & objective.movable).tolist():
        far = _FADING_STEPS * abs(fisher.steps[i]) + _FADING_RANGES * fisher.linear_range[i]
        far = np.copysign(far, -fisher.steps[i])
        for step in (far, -far):
            moved = objective.clip(nudged(point.params, i, step))
            other = objective.probe(moved) if moved[i] != point.params[i] else None
            if other is not None and abs(other.cost - point.cost) < tolerance:
                faded[i] = True
                break
    return faded


def check(
    objective: Objective[ModelFamily], point: Point, local: LocalCurvature, tolerance: float
) -> OptimumCheck:
    """Judge a point, and try the steps that its Hessian suggests."""
    held = objective.held(point) | _faded(objective, point, local, tolerance)
    hessian = curvature(objective, point, local.total, ~held)
    if hessian is None:
        return OptimumCheck(np.inf, held, None)
    # However near a bound is, much can be gained on the way to it, as with the log of a variance.
    slope = objective.gradient(point)
    to_bound = np.where(slope > 0, objective.lower, objective.upper) - point.params
    to_bound = np.where(objective.held(point) & objective.movable, to_bound, 0.0)
    gain = hessian.gain - float(slope[to_bound != 0] @ to_bound[to_bound != 0])
    for fraction in _NEWTON_FRACTIONS:
        target = point.params + fraction * (hessian.newton + to_bound)
        tried = objective.attempt(target, keep=gain > tolerance)
        if gain < tolerance or (tried is not None and tried.cost < point.cost):
            break
    for direction in hessian.downhill:
        for sign in (1, -1):
            follow(objective, point, sign * np.sqrt(4 * tolerance) * direction, 0.0)
    return OptimumCheck(max(gain, (point.cost - objective.best.cost) / 2), held, hessian)
