"""The Gauss–Newton information, which scales the search and shows what the data cannot tell.

For the likelihood it is Σ ∂eᵀ F⁻¹ ∂e + tr(F⁻¹ ∂F F⁻¹ ∂F) / 2, from
differences of the innovations e and their covariances F. As a Gram matrix it is semidefinite, and
errors in the differences reach its null space only squared.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ltvkf._core.linalg.stacks import Array, Mask, matvec
from ltvkf._core.system.limits import check_memory
from ltvkf._core.tolerances import EPS
from ltvkf.identification._family import ModelFamily, nudged
from ltvkf.identification._objective import Objective, Point

#: With a unit diagonal, an eigenvalue of the information below this is taken for zero. Differences
#: are right to about six digits, so a true zero comes out near 1e-12.
FLAT = 1e-9
# A parameter with a larger component than this in a flat direction is not determined. Errors in the
# differences give the others components of about the root of FLAT at most.
_IN_FLAT_DIRECTION = 1e-3
#: A difference should move the standardised innovations by about this much, which keeps them
#: linear to six digits.
RESPONSE = 1e-6
# It should also be this many times their rounding, but not exceed this for the likelihood, whose
# variances are not linear.
_RESPONSE_ROUNDINGS, _LARGEST_RESPONSE = 1e4, 1e-2
# A step is accepted if the right one is within these factors of it. One that would have to grow by
# the last factor has had no effect but rounding.
_STEP_TOO_LONG, _STEP_TOO_SHORT, _NO_RESPONSE = 0.03, 100.0, 1e3
# The factor on a step after an invalid model, and the limit on any other, at first and at last.
_AFTER_INVALID, _FIRST_LEAP, _LONGEST_LEAP = 1e-3, 1e4, 1e64
_MOST_TRIES = 24
# No step is a smaller fraction of its parameter, which leaves three digits of the step.
_SHORTEST_STEP = 1e-13
# A parameter has no effect if a step of this many times its size, or of this size, has none.
_LONGEST_STEP = 1e40
# As a variance shrinks its step does too, but by no more than this at once: it may be negligible.
_MOST_SHRINKING = 0.005
# A change in the cost is real, whatever the filter's rounding, beyond this and this fraction of it.
_REAL_CHANGE, _REAL_RELATIVE_CHANGE = 0.1, 1e-4
# A Jacobian with more entries than this may be sketched, to 16 rows for each parameter.
_LARGE_JACOBIAN = 1 << 24


@dataclass(frozen=True)
class FisherInformation:
    """The information about the parameters at one point."""

    matrix: Array
    #: The outer product of each step's gradient, summed; for the squared error only.
    scatter: Array | None
    #: The signed steps that were used, and what each added to the cost.
    steps: Array
    rises: Array
    #: How far each parameter can move while the model's terms stay roughly linear in it.
    linear_range: Array
    _spectra: dict[bytes, tuple[Array, Array, Array]] = field(default_factory=dict, init=False)

    def spectrum(self, free: Mask) -> tuple[Array, Array, Array]:
        """The scales that give these parameters a unit diagonal, and then its eigensystem."""
        if (key := free.tobytes()) not in self._spectra:
            part = self.matrix[free][:, free]
            roots = np.sqrt(part.diagonal())
            scales = np.where(roots > 0, 1 / roots, np.abs(self.steps[free]) / RESPONSE)
            self._spectra[key] = scales, *np.linalg.eigh(part * scales * scales[:, None])
        return self._spectra[key]

    def undetermined(self, free: Mask) -> Mask:
        """Which of these parameters have a part in a direction without information."""
        _, values, vectors = self.spectrum(free)
        involved = np.zeros(len(free), dtype=bool)
        involved[free] = (vectors[:, values < FLAT] ** 2).sum(axis=1) > _IN_FLAT_DIRECTION**2
        return involved

    def directions(self, free: Mask) -> tuple[Array, Array]:
        """The informed directions, whose Gram matrix is the inverse, and the flat ones."""
        scales, values, vectors = self.spectrum(free)
        flat, basis = values < FLAT, np.zeros((len(free), len(values)))
        basis[free] = scales[:, None] * vectors / np.sqrt(np.where(flat, 1, values))
        return basis[:, ~flat], basis[:, flat]


class Difference(NamedTuple):
    """What a step in one parameter does to the standardised innovations, and to the cost."""

    step: float
    change: Array
    rise: float


def _standardiser(objective: Objective[ModelFamily], point: Point) -> Callable[[Point], Array]:
    """The function that gives the standardised change from `point` to another, as one vector."""
    likelihood = objective.records.criterion == "loglik"
    whitened = objective.whitened(point) if likelihood else []
    spread = 1.0 if likelihood else np.sqrt(point.mean_square)
    if objective.errorless(point):  # Then only the data give a scale.
        spread = max(size.max() for size in objective.records.sizes) or 1.0

    def change(other: Point) -> Array:
        parts = []
        for r, (old, new) in enumerate(zip(point.errors, other.errors, strict=True)):
            de = _finite(new.innovations - old.innovations)
            if not likelihood:
                parts.append(de / spread)
                continue
            L, dF = whitened[r].whitener, _finite(new.cov - old.cov) * math.sqrt(0.5)
            scalar = de.shape[-1] == 1
            parts += [L[..., 0] * de, L * dF * L] if scalar else [matvec(L, de), L @ dF @ L.mT]
        return np.concatenate([part.ravel() for part in parts])

    return change


def _finite(array: Array) -> Array:
    return np.where(np.isfinite(array), array, 0.0)


def _only_scales(point: Point, other: Point) -> bool:
    """Whether the cost differs by far more than rounding, between points that predict alike.

    The parameter then scales a diffuse state, and longer steps would find nothing but overflow.
    """
    return abs(other.cost - point.cost) > _REAL_CHANGE + _REAL_RELATIVE_CHANGE * abs(point.cost)


def _response(objective: Objective[ModelFamily], point: Point) -> float:
    """How far a difference should move the standardised innovations."""
    if objective.records.criterion == "loglik":
        rounding = max(each.rounding() for each in objective.whitened(point))
        return min(max(RESPONSE, _RESPONSE_ROUNDINGS * rounding), _LARGEST_RESPONSE)
    if objective.errorless(point):
        return RESPONSE
    # However small the errors have become, they stay linear over a step that is clear of rounding.
    largest = max(float(size.max()) for size in objective.records.sizes)
    rounding = EPS * largest / math.sqrt(point.mean_square)
    return min(max(RESPONSE, _RESPONSE_ROUNDINGS * rounding), 1.0)


def _first_step(objective: Objective[ModelFamily], point: Point, i: int) -> float:
    return float(max(objective.steps[i], _SHORTEST_STEP * abs(point.params[i])))


def _difference(
    objective: Objective[ModelFamily],
    point: Point,
    i: int,
    change: Callable[[Point], Array],
    response: float,
) -> Difference | None:
    """Adapt a step in parameter i until its effect is about `response`, which also gives its sign.

    The step is rescaled by what its effect suggests, and bisected once it has been both too small
    and too large. None if no step of that sign has any effect.
    """
    size, found, jumped = abs(point.params[i]), None, None
    step, small, large = _first_step(objective, point, i), 0.0, math.inf
    wanted, leap = abs(response) * math.sqrt(max(point.count, 1)), _FIRST_LEAP
    longest, likelihood = _LONGEST_STEP * max(size, 1.0), objective.records.criterion == "loglik"
    for tries in range(_MOST_TRIES):
        other = objective.probe(nudged(point.params, i, math.copysign(step, response)))
        factor = _AFTER_INVALID
        if other is not None:
            moved, taken = change(other), other.params[i] - point.params[i]
            length = np.sqrt(moved @ moved)
            factor = float(wanted / length)
            if factor < _NO_RESPONSE and np.isfinite((length / taken) ** 2):
                found = Difference(taken, moved, other.cost - point.cost)
                if _STEP_TOO_LONG < factor < _STEP_TOO_SHORT:
                    objective.steps[i] = abs(taken) * (factor if factor > 3 else 1.0)
                    return found
            elif factor >= _NO_RESPONSE and likelihood and _only_scales(point, other):
                return None
            if jumped is None and factor <= _STEP_TOO_LONG and other.cost < objective.best.cost:
                jumped = other
            # Leaps lengthen, so that a start of 1e-200 is left in a few.
            factor = 1 / _FIRST_LEAP if math.isnan(factor) else min(max(factor, 1 / leap), leap)
            leap = min(leap**2, _LONGEST_LEAP)
        elif not small and found is None and large < math.inf:
            break
        small, large = (step, large) if factor > 1 else (small, step)
        if step == longest and factor > 1:
            break
        step = min(max(step * factor, _SHORTEST_STEP * size), longest)
        if not 2 * small < step < large / 2 or (tries > 4 and small and large < math.inf):
            step = math.sqrt(small) * math.sqrt(large)
        if not small < step < large:
            break
    # No step is small enough where the criterion jumps, as when a diffuse state comes into view.
    if jumped is not None:
        objective.best = jumped
    if found is not None:
        objective.steps[i] = abs(found.step)
    return found


def _sketcher(size: int, rows: int) -> Callable[[Array], Array]:
    """A count sketch. It keeps a Jacobian's null space, and its Gram matrix roughly."""
    rng = np.random.default_rng(0)
    places, signs = rng.integers(rows, size=size), rng.choice([-1.0, 1.0], size)
    return lambda column: np.asarray(np.bincount(places, signs * column, rows), np.float64)


def information(
    objective: Objective[ModelFamily], point: Point, *, rough: bool
) -> FisherInformation:
    """The information about the movable parameters. It also adapts the objective's steps.

    `rough` says that only its scales and its null space are needed.
    """
    likelihood, count = objective.records.criterion == "loglik", len(point.params)
    movable = np.flatnonzero(objective.movable).tolist()
    shrunk = (objective.lower == 0) & (point.params > 0) & (point.params < objective.adapted_at)
    ratios = np.maximum(point.params / objective.adapted_at, _MOST_SHRINKING)
    objective.steps[shrunk] *= ratios[shrunk]
    objective.adapted_at = point.params
    # Upward first, unless a near bound would cut the step short.
    signs = np.where(objective.upper - point.params >= _NO_RESPONSE * objective.steps, 1.0, -1.0)
    firsts = [nudged(point.params, i, signs[i] * _first_step(objective, point, i)) for i in movable]
    objective.prepare(point, firsts, gradients=False)
    change = _standardiser(objective, point)
    size = sum(each.innovations.size + each.cov.size * likelihood for each in point.errors)
    sketch = None
    if rough and likelihood and size * count > _LARGE_JACOBIAN and size > 16 * count:
        sketch, size = _sketcher(size, max(16 * count, 4096)), max(16 * count, 4096)
    check_memory(size * count, "Fit fewer parameters, or use less data.")
    response = _response(objective, point)
    jacobian, steps, rises = np.zeros((count, size)), objective.steps.copy(), np.zeros(count)
    for i in movable:
        first = signs[i] * response
        found = _difference(objective, point, i, change, first)
        if found := found or _difference(objective, point, i, change, -first):
            steps[i], column, rises[i] = found
            jacobian[i] = (column if sketch is None else sketch(column)) / steps[i]
        elif point.params[i]:
            steps[i] = objective.steps[i] = RESPONSE * abs(point.params[i])
    scatter = None
    if not likelihood:
        errors = np.concatenate([_finite(each.innovations).ravel() for each in point.errors])
        widths = [np.full(e.innovations[..., 0].size, e.cov.shape[-1]) for e in point.errors]
        ends = np.concatenate(widths).cumsum()
        scores = np.add.reduceat(jacobian * errors, np.append(0, ends[:-1]), axis=1)
        scatter = scores @ scores.T / point.mean_square
    return FisherInformation(jacobian @ jacobian.T, scatter, steps, rises, np.full(count, np.inf))
