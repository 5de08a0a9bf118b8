"""What a fit minimises, in units of log-likelihood, and whether it predicts an output exactly."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ltvkf._core.linalg.stacks import Array, Mask, diagonal, gram, matvec
from ltvkf._core.tolerances import EPS, TINY
from ltvkf.errors import InputError, NumericalError
from ltvkf.identification._family import INVALID, ModelFamily
from ltvkf.identification._pass import Errors, Names, Terms
from ltvkf.identification._records import Records, Setup, shapes_of

# If the outputs before it leave less than this fraction of an output's variance, it repeats them.
# That is a few hundred roundings of the elimination.
_REPEATED_OUTPUT = 1e-13
#: A prediction is exact if its error is below this fraction of the output's largest value. The
#: filter's own rounding is some tens of EPS, and data with twelve digits of signal are still noisy.
EXACT_ERROR = 256 * EPS
#: Where a search has failed, errors within this factor of exact are given as the likely cause.
ALMOST_EXACT = 1e4
_MOST_NAMED = 12

#: A first difference moves a parameter by this fraction of itself. Later steps are adapted.
FIRST_STEP = 1e-6
# The other sign of a parameter is tried at this fraction of its step, to find an edge at 0 only.
_SIGN_TEST = 1e-3

Kind = TypeVar("Kind", bound=ModelFamily, covariant=True)


class Whitened(NamedTuple):
    """Each output of each step, given the past and the outputs before it. NaN where missing."""

    innovations: Array
    variances: Array
    #: The variances given the past alone.
    marginal: Array
    #: L⁻¹, where F = L Lᵀ. Rows without a variance are zero.
    whitener: Array
    #: The magnitude of each output.
    sizes: Array

    def rounding(self) -> float:
        """The root mean square of the rounding errors in the standardised e and F."""
        noise = self.marginal / self.variances + self.sizes / np.sqrt(self.variances)
        noise = noise[self.variances > 0]
        return EPS * float(np.sqrt(noise @ noise / max(len(noise), 1)))

    def exact(self, slack: float = 1.0) -> Mask:
        """Where both the error and its variance are within `slack` times what rounding leaves."""
        floor = slack * EXACT_ERROR
        # An output that is always 0 has no rounding. Its variance falls until the information,
        # which goes as its inverse square, is about to overflow.
        least = (floor * self.sizes) ** 2 + np.where(self.sizes > 0, TINY, TINY**0.5) / EPS**2
        alone: Mask = np.maximum(self.variances, self.innovations**2 / 100) <= least
        if alone.shape[-1] == 1:
            return alone
        # An output that repeats others. Under a huge prior variance any output can seem to, so its
        # variance must be of the data's size. Elimination adds a few digits to the rounding.
        small = self.variances <= 100 * floor * self.marginal
        repeats = small & (self.marginal <= 100 * self.sizes**2)
        repeats &= np.abs(self.innovations) <= 1000 * floor * self.sizes
        return np.asarray(repeats | alone)


def whiten(errors: Errors, sizes: Array) -> Whitened:
    """Factor the observed part of each innovation covariance by Gaussian elimination."""
    e, m = errors.innovations, errors.cov.shape[-1]
    seen = ~np.isnan(e)
    marginal = np.where(seen, diagonal(errors.cov), np.nan)
    if m == 1:
        whitener = np.where(marginal > 0, marginal, np.inf)[..., None] ** -0.5
        return Whitened(e, marginal, marginal, whitener, sizes)
    F = np.where(seen[..., None] & seen[..., None, :], errors.cov, 0.0)
    inverse, pivots = np.zeros(F.shape) + np.eye(m), np.empty(e.shape)
    for j in range(m):
        pivots[..., j] = np.where(
            F[..., j, j] > _REPEATED_OUTPUT * marginal[..., j], F[..., j, j], np.inf
        )
        column = F[..., j + 1 :, j, None] / pivots[..., j, None, None]
        F[..., j + 1 :, j + 1 :] -= column * F[..., j, None, j + 1 :]
        inverse[..., j + 1 :, : j + 1] -= column * inverse[..., j, None, : j + 1]
    own = np.where(seen, matvec(inverse, np.where(seen, e, 0.0)), np.nan)
    variances = np.where(np.isinf(pivots), 0 * marginal, pivots)
    return Whitened(own, variances, marginal, inverse / np.sqrt(pivots)[..., None], sizes)


def exact_outputs(now: list[Whitened], other: list[Whitened], slack: float = 1.0) -> list[int]:
    """The outputs with an exact prediction that is not exact in the `other` model too."""
    found: set[int] = set()
    for new, old in zip(now, other, strict=True):
        if (exact := new.exact(slack)).any():
            found.update(np.nonzero(exact & ~old.exact())[-1].tolist())
    return sorted(found)


def noiseless_outputs(terms: Terms, which: Mask) -> Mask:
    """Which of these outputs repeat others of their step, in both the state and the noise.

    `which` has the shape of y, and the result has a row for each step that marks an output.
    """
    steps = which.any(axis=-1)
    C, R = (np.broadcast_to(terms[n], (*steps.shape, *terms[n].shape[2:]))[steps] for n in "CR")
    # Any covariance of the state shows it. This one is of the noise's size, whatever the units.
    noise = diagonal(R)[..., None]
    weights = np.where(noise > 0, C * C / noise, 0.0).sum(axis=1, keepdims=True)
    F = R + gram(C / np.sqrt(np.where(weights > 0, weights, 1.0)))
    errors = Errors(0.0, (np.where(which[steps], 0.0, np.nan), F))
    return np.asarray(whiten(errors, np.zeros(1)).variances == 0)


def unbounded(outputs: list[int], *, sure: bool = True) -> str:
    """The words for a likelihood that grows as the error variance of these outputs vanishes."""
    named = listed([f"output {j}" for j in outputs], np.ones(len(outputs), dtype=bool))
    return (
        f"The likelihood {'is' if sure else 'may be'} unbounded: the model can predict {named} "
        f"{'exactly' if sure else 'almost exactly'}, at some steps or all, so it grows as that "
        "error's variance goes to zero. Look for an output that is constant, repeats others or "
        "has no noise."
    )


def listed(names: Sequence[str], which: Mask) -> str:
    """The marked names, or the first of them."""
    chosen = list(dict.fromkeys(itertools.compress(names, which)))
    return ", ".join(chosen[:_MOST_NAMED]) + (", …" if len(chosen) > _MOST_NAMED else "")


@dataclass(eq=False)
class Point:
    """Valid parameters, and what the filter made of them."""

    params: Array
    setups: list[Setup]
    errors: list[Errors]
    #: −loglik, or (count / 2) log(squared error).
    cost: float
    #: The criterion's derivatives by the terms, and the cost's by the parameters, once known.
    slopes: list[Terms] | None = None
    gradient: Array | None = None
    whitened: list[Whitened] | None = None

    @property
    def loglik(self) -> float:
        return sum(each.loglik for each in self.errors)

    @property
    def squared_error(self) -> float:
        return sum(each.squared_error for each in self.errors)

    @cached_property
    def count(self) -> int:
        return sum(each.count for each in self.errors)

    @cached_property
    def mean_square(self) -> float:
        return max(self.squared_error / max(self.count, 1), TINY)


def _is_independent_noise(R: Array) -> bool:
    """Whether every output has a noise of its own, so that none can be known exactly."""
    variances = diagonal(R)
    return bool(np.count_nonzero(R) == np.count_nonzero(variances) == variances.size)


def _covers(point: Point, names: Names) -> bool:
    """Whether the point has its derivatives by these terms.

    A family asks for None, or all terms, only at first, so any derivatives then found are complete.
    """
    pairs = zip(point.setups, point.slopes or (), strict=True)
    return all(setup.terms.keys() & (names or ()) <= slopes.keys() for setup, slopes in pairs)


class Objective(Generic[Kind]):
    """The cost of parameters within bounds. It remembers the best that it has been shown."""

    def __init__(self, family: Kind, records: Records, start: Array, box: tuple[Array, Array]):
        self.family, self.records, self._given = family, records, box
        self.lower, self.upper = box[0].copy(), box[1].copy()
        #: For each parameter, a change that moves the predictions just clear of rounding.
        self.steps = FIRST_STEP * np.where(start == 0, 1.0, np.abs(start))
        #: The parameters at which the steps were last adapted.
        self.adapted_at = start
        self.movable = self.lower < self.upper
        #: The parameters that may yet turn out to be valid with one sign only.
        self.sign_untested = (self.lower < 0) & (self.upper > 0)
        self.evaluations = 0
        self._ready: dict[bytes, Point] = {}
        self.first = self.best = self.evaluate(start)
        if not (records.observed if records.criterion == "loglik" else self.best.count):
            raise InputError("y holds nothing to fit: every number is missing, or within skip.")

    def evaluate(self, params: Array, *, keep: bool = True) -> Point:
        """Filter with these parameters, or raise the reason why that cannot be done."""
        if (point := self._ready.pop(params.tobytes(), None)) is None:
            setups = self.family.setups(params)
            self.evaluations += 1
            point = Point(params, setups, self.records.errors(setups, keep=keep), 0.0)
        if self.records.criterion == "loglik":
            point.cost = -point.loglik
        else:
            point.cost = point.count / 2 * float(np.log(point.mean_square))
        if not math.isfinite(point.cost):
            raise NumericalError("The criterion overflows float64.")
        return point

    def can_batch(self, near: Point, models: int) -> bool:
        """Whether so many models can be filtered at once, in little more time than one."""
        return self.records.are_short(models, near.setups[0].diffuse.shape[1])

    def prepare(self, near: Point, trials: list[Array], *, gradients: bool) -> None:
        """Filter at once with parameters that are about to be probed, if that saves time."""
        self._ready, shapes = {}, shapes_of(near.setups)
        if not self.can_batch(near, len(trials)):
            return
        built = ((params, self.family.attempt(params)) for params in filter(self._inside, trials))
        points = [
            Point(p, each, [], 0.0) for p, each in built if each and shapes_of(each) == shapes
        ]
        # Trials without gradients are compared with this point's innovations.
        own = [near] if not gradients and any(each.deferred for each in near.errors) else []
        if len(batch := points + own) < 2:
            return
        self.evaluations += len(points)
        try:
            models = [point.setups for point in batch]
            found = self.records.side_by_side(models, self.family.moving, gradients=gradients)
        except INVALID:
            return  # Each probe then finds out whether its own model is the invalid one.
        for point, (errors, slopes) in zip(batch, found, strict=True):
            point.errors, point.slopes = errors, slopes or point.slopes
        self._ready = {point.params.tobytes(): point for point in points}

    def _inside(self, params: Array) -> bool:
        return bool(((self.lower <= params) & (params <= self.upper) & np.isfinite(params)).all())

    def probe(self, params: Array, *, keep: bool = False) -> Point | None:
        """As `evaluate`, but None outside the bounds or where the model is invalid."""
        if not self._inside(params):
            return None
        try:
            return self.evaluate(params, keep=keep)
        except INVALID:
            return None

    def attempt(self, params: Array, *, keep: bool = True) -> Point | None:
        """Probe the nearest parameters within the bounds, and remember them if they are best."""
        point = self.probe(self.clip(params), keep=keep)
        if point is not None and point.cost < self.best.cost:
            # An output with no variance drops out of the likelihood, so the costs do not compare.
            zeroed = 0.0 in point.params[self.best.params != 0].tolist()
            if zeroed and self._noiseless_count(point) > self._noiseless_count(self.best):
                return None
            self.best = point
        return point

    def _noiseless_count(self, point: Point) -> int:
        noisy = all(_is_independent_noise(each.terms["R"]) for each in point.setups)
        if noisy or self.records.criterion != "loglik":
            return 0
        return sum(int((each.variances == 0).sum()) for each in self.whitened(point))

    def whitened(self, point: Point) -> list[Whitened]:
        """Each record's innovations at a point, made independent."""
        if point.whitened is None:
            point.whitened = list(map(whiten, point.errors, self.records.sizes))
        return point.whitened

    def exact(self, point: Point, slack: float = 1.0) -> list[int]:
        """The outputs that these parameters predict exactly, and other parameters do not."""
        if self.records.criterion != "loglik":
            return []
        now = self.whitened(point)
        if not any(each.exact(slack).any() for each in now):
            return []
        # The start may be exact too, if its variances are zero or as good as that.
        scale = np.maximum(np.abs(point.params), np.maximum(self.steps / FIRST_STEP, 1.0))
        others = self.first, self.probe(self.clip(point.params + scale / 3))
        found = (exact_outputs(now, self.whitened(p), slack) for p in others if p is not None)
        return sorted(set().union(*found))

    def errorless(self, point: Point) -> bool:
        """Whether the criterion is the squared error, and nothing of it is left but rounding."""
        pairs = zip(point.errors, self.records.sizes, strict=True)
        return self.records.criterion != "loglik" and not any(
            (np.abs(each.innovations) > EXACT_ERROR * size).any() for each, size in pairs
        )

    def clip(self, params: Array) -> Array:
        """The nearest parameters within the bounds."""
        return np.minimum(np.maximum(params, self.lower), self.upper)

    def gradient(self, point: Point) -> Array:
        """The cost's gradient; NaN if it overflows."""
        while point.gradient is None:
            names = self.family.moving
            if point.slopes is None or not _covers(point, names):
                try:
                    point.slopes = self.records.gradients(point.setups, names)
                except NumericalError:
                    return np.full(len(point.params), np.nan)
            factor = -1.0 if self.records.criterion == "loglik" else 0.5 / point.mean_square
            pulled = self.family.pull_back(point.params, point.setups, point.slopes, self.steps)
            if names is None or names == self.family.moving:
                point.gradient = factor * pulled
        return point.gradient

    def held(self, point: Point) -> Mask:
        """The parameters at a bound, within their step, that the gradient pushes against it."""
        slope, params = self.gradient(point), point.params
        low = (params - self.lower <= self.steps) & (slope > 0)
        high = (self.upper - params <= self.steps) & (slope < 0)
        return low | high | ~self.movable

    def bound_signs(self, params: Array, which: Mask) -> bool:
        """Bound at 0 those of these parameters, such as variances, whose other sign is invalid.

        Lift such bounds where that no longer holds. Return whether any changed.
        """
        (lower, upper), changed = self._given, False

        def invalid(i: int, value: float) -> bool:
            moved = params.copy()
            moved[i] = min(max(value, lower[i]), upper[i])
            return self.family.attempt(moved) is None

        for i in np.flatnonzero(which & (lower < 0) & (upper > 0)).tolist():
            tiny, low, high = _SIGN_TEST * self.steps[i], lower[i], upper[i]
            # If a small value of the same sign is invalid too, the edge is not at 0.
            if params[i] >= 0 and invalid(i, -tiny):
                low = low if invalid(i, tiny) else 0.0
            elif params[i] <= 0 and invalid(i, tiny):
                high = high if invalid(i, -tiny) else 0.0
            changed |= (low, high) != (self.lower[i], self.upper[i])
            self.lower[i], self.upper[i], self.sign_untested[i] = low, high, False
        return changed
