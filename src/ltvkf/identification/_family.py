"""Models as functions of parameters, and the chain rule through a user's function."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ltvkf._core.inputs.arrays import is_finite
from ltvkf._core.inputs.prior import Prior
from ltvkf._core.inputs.regressors import UsedNaNError
from ltvkf._core.linalg.stacks import Array, Indices, Mask, symmetrize
from ltvkf._core.tolerances import EPS
from ltvkf.errors import InputError
from ltvkf.identification._pass import Names, Terms
from ltvkf.identification._records import Records, Setup, models_of, shapes_of

#: What a trial with an invalid model raises, in the user's code or in ours.
INVALID = (ValueError, ArithmeticError)

# The terms count as affine in the parameters while the Jacobian predicts their change to this
# fraction. That is well above its own rounding, and far below what would move an optimum.
_AFFINE_ERROR = 1e-7
# A difference moves a parameter by about the first of these fractions of itself, which balances
# rounding against curvature, and never by less than the second, which leaves five digits.
_TERM_STEP, _LEAST_TERM_STEP = 1e-7, 1e-11
# The terms' curvature is measured over this fraction of a parameter. A longer step would miss that
# of a variance's logarithm, and let the variance sink until it has no effect.
_CURVATURE_STEP = 1e-4
# The Jacobian is kept if it has at most this many entries, or four for each entry of the terms.
_KEPT_ENTRIES = 1 << 20


class ModelFamily(abc.ABC):
    """The models among which a fit chooses."""

    #: The terms whose derivatives `pull_back` needs. If it adds any, it is called again.
    moving: Names = None

    @abc.abstractmethod
    def setups(self, params: Array) -> list[Setup]:
        """The model and prior of each record. Raises one of `INVALID` if there is none."""

    @abc.abstractmethod
    def pull_back(
        self, params: Array, base: list[Setup], slopes: list[Terms], steps: Array
    ) -> Array:
        """Derivatives by the parameters, from those by the terms. `steps` are small changes."""

    def linear_range(self, params: Array, base: list[Setup], steps: Array) -> Array:
        """How far each parameter can move while the terms stay roughly linear in it."""
        return np.full(len(params), np.inf)

    def extra_curvature(self, params: Array, slopes: list[Terms]) -> Array:
        """What the terms' second derivatives add to the Hessian, or a semidefinite stand-in."""
        return np.zeros((len(params), len(params)))

    def forget(self) -> None:  # noqa: B027
        """Drop what has been learnt about the family at earlier parameters."""

    def is_stale(self) -> bool:
        """Whether the latest gradient relied on something learnt elsewhere, and not tested."""
        return False

    def attempt(self, params: Array) -> list[Setup] | None:
        """The setups, or None where the model is invalid."""
        return _unless_invalid(self.setups, params)


def _unless_invalid(setups: Callable[[Array], list[Setup]], params: Array) -> list[Setup] | None:
    try:
        return setups(params)
    except UsedNaNError:
        raise
    except INVALID:
        return None


def nudged(params: Array, i: int, step: float) -> Array:
    """A copy with one parameter moved."""
    moved = params.copy()
    moved[i] += step
    return moved


class Column(NamedTuple):
    """The entries of the terms that one parameter changes, and their derivatives by it."""

    parameter: int
    entries: Indices
    values: Array


class Jacobian:
    """The derivatives of all the terms' entries at one point, as a sparse matrix."""

    def __init__(self, params: Array, terms: Array, steps: Array, columns: list[Column]) -> None:
        self.params, self.terms, self.steps, self.columns = params, terms, steps, columns
        self._rows = np.concatenate([column.entries for column in columns])
        self._values = np.concatenate([column.values for column in columns])
        counts = [len(column.entries) for column in columns]
        self._owners = np.repeat([column.parameter for column in columns], counts)

    def pull_back(self, slope: Array) -> Array:
        """Jᵀ slope."""
        parts = self._values * slope[self._rows]
        return np.asarray(np.bincount(self._owners, parts, len(self.params)), np.float64)

    def predicts(self, params: Array, terms: Array) -> bool:
        """Whether the terms at other parameters are what an affine function would give."""
        parts = self._values * (params - self.params)[self._owners]
        change = np.bincount(self._rows, parts, len(terms))
        allowed = _AFFINE_ERROR * np.abs(change) + 4 * EPS * np.abs(terms)
        return bool((np.abs(terms - self.terms - change) <= allowed).all())


class Built(ModelFamily):
    """The user's `build`, differentiated by differences of the matrices that it returns.

    Parameters that change different entries share a call. If the terms are affine in the
    parameters, as with plain variances, one Jacobian serves for as long as every trial agrees.

    Which entries a parameter changes depends on the point: in a product, a factor of zero hides
    the other. So groups are learnt again when a zero has moved, and in every round.
    """

    def __init__(
        self,
        build: Callable[..., Any],
        x0: Any,
        P0: Any,
        records: Records,
        box: tuple[Array, Array],
    ) -> None:
        self._build, self._start, self._records, self._box = build, (x0, P0), records, box
        self._movable = np.flatnonzero(box[0] < box[1]).tolist()
        self._prior: Prior | None = None
        # Whether only P0 is a function, and the checks have always taken its value as it is.
        self._plain_P0 = callable(P0) and not callable(x0)
        self._shapes: list[dict[str, tuple[int, ...]]] = []
        # Where each term of each record lies among all their entries.
        self._places: list[tuple[int, str, slice]] = []
        self._jacobian: Jacobian | None = None
        self._latest: Jacobian | None = None
        # Whether the latest differences moved one parameter at a time.
        self._separate = False
        self._groups: list[list[Column]] = []
        # The parameters that were zero where the groups were learnt.
        self._zeros = np.zeros(len(box[0]), dtype=bool)
        # Whether no trial has contradicted the Jacobian, and whether one has tested all of it.
        self._affine, self._tested = True, False

    def prior_at(self, params: Array) -> list[Any]:
        """x0 and P0."""
        return [part(params.copy()) if callable(part) else part for part in self._start]

    def setups(self, params: Array, *, own_only: bool = False) -> list[Setup]:
        built = self._build(params.copy())
        if self._prior is None or any(map(callable, self._start)):
            x0, P0 = self.prior_at(params)
            self._prior = self._records.prior(x0, P0, models_of(built)[0].n_states)
            self._plain_P0 &= _is_matrix_like(P0, self._prior) and np.array_equal(
                symmetrize(P0), self._prior.cov[0]
            )
        return self._records.setups(built, self._prior, own_only=own_only)

    def _setups_to_difference(self, params: Array) -> list[Setup]:
        """As `setups`, but no filter will see these, so P0 need not be checked for definiteness."""
        if self._prior is None or not self._plain_P0:
            return self.setups(params, own_only=True)
        built, P0 = self._build(params.copy()), self._start[1](params.copy())
        if not _is_matrix_like(P0, self._prior):
            return self.setups(params)
        prior = Prior(self._prior.mean, symmetrize(P0)[None], self._prior.diffuse)
        return self._records.setups(built, prior)

    def forget(self) -> None:
        # Separate differences at the latest point owe nothing to any other point.
        self._latest = self._jacobian if self._separate else None
        self._jacobian, self._groups = None, []

    def is_stale(self) -> bool:
        return not (self._separate or (self._affine and self._tested))

    def pull_back(
        self, params: Array, base: list[Setup], slopes: list[Terms], steps: Array
    ) -> Array:
        terms, known = self._flatten(base), self._jacobian
        slope = self._joined(slopes)
        if known is not None and self._affine:
            self._affine = known.predicts(params, terms)
            self._tested |= not self._tested and bool((params != known.params)[self._movable].all())
            if self._affine and self._tested:
                return known.pull_back(slope)
        small, latest, self._latest = _small_steps(params, steps), self._latest, None
        if latest is not None and latest.params is params and (latest.steps == small).all():
            self._jacobian = latest
            self._regroup(params, latest.columns, len(terms))
            return latest.pull_back(slope)
        if params[self._zeros].any():
            self._groups = []
        self._separate = all(len(group) == 1 for group in self._groups)
        # A derivative stays unknown where the model is invalid on both sides.
        gradient = np.zeros(len(params))
        gradient[self._movable] = np.nan
        columns, entries_left = [], max(_KEPT_ENTRIES, 4 * len(terms))
        changed = np.zeros(len(terms), dtype=bool)
        for column in self._differences(params, terms, small):
            changed[column.entries] = True
            gradient[column.parameter] = column.values @ slope[column.entries]
            if (entries_left := entries_left - len(column.entries)) >= 0:
                columns.append(column)
        moving = (name for _, name, place in self._places if changed[place].any())
        self._jacobian, self.moving = None, frozenset(moving).union(self.moving or ())
        if columns and len(columns) == len(self._movable):
            self._jacobian = Jacobian(params, terms, small, columns)
        if not self._groups:
            self._regroup(params, columns, len(terms))
        return gradient

    def _regroup(self, params: Array, columns: list[Column], size: int) -> None:
        self._zeros = params == 0
        self._groups = _grouped([each for each in columns if params[each.parameter]], size)

    def _differences(self, params: Array, terms: Array, steps: Array) -> Iterator[Column]:
        left = set(self._movable)
        for group in self._groups:
            if len(group) == 1:
                continue
            members, moved = [column.parameter for column in group], params.copy()
            moved[members] += steps[members]
            if (other := self._terms_at(moved)) is None:
                continue
            change = other - terms
            parts = [change[column.entries] for column in group]
            # A change in any other entry has no known owner.
            if sum(map(np.count_nonzero, parts)) == np.count_nonzero(change):
                left.difference_update(members)
                for (i, entries, _), part in zip(group, parts, strict=True):
                    yield Column(i, entries, part / (moved[i] - params[i]))
        for i in sorted(left):
            for step in (steps[i], -steps[i]):
                moved = nudged(params, i, step)
                if (other := self._terms_at(moved)) is not None:
                    (entries,) = (other != terms).nonzero()
                    yield Column(i, entries, (other - terms)[entries] / (moved[i] - params[i]))
                    break

    def linear_range(self, params: Array, base: list[Setup], steps: Array) -> Array:
        linear_range = np.full(len(params), np.inf)
        if self._affine and self._tested:
            return linear_range
        terms, small, size = self._flatten(base), _small_steps(params, steps), np.abs(steps)
        long = np.copysign(np.maximum(_CURVATURE_STEP * np.abs(params), 100 * np.abs(small)), steps)
        known = self._jacobian
        if known is not None and known.params is params:
            near = {column.parameter: column for column in known.columns}
        else:
            near = {column.parameter: column for column in self._differences(params, terms, small)}
        for i, entries, values in self._differences(params, terms, long):
            if i not in near:
                continue
            first = np.zeros(len(terms))
            first[near[i].entries] = near[i].values
            change = np.abs(values - first[entries])
            noise = 64 * EPS * (np.abs(terms[entries]) + np.abs(values * params[i])) / abs(small[i])
            if (largest := change[change > noise].max(initial=0.0)) > 0:
                linear_range[i] = max(
                    abs(long[i]) * np.abs(first).max() / (2 * largest), abs(small[i])
                )
                self._affine = False
            elif not entries.size and size[i] > abs(long[i]):
                linear_range[i] = size[i]  # Only a longer step shows, as where exp has underflowed.
                self._affine = False
        return linear_range

    def _terms_at(self, params: Array) -> Array | None:
        inside = ((self._box[0] <= params) & (params <= self._box[1])).all()
        setups = _unless_invalid(self._setups_to_difference, params) if inside else None
        return None if setups is None else self._flatten(setups)

    def _flatten(self, setups: list[Setup]) -> Array:
        """All entries of all terms, in a fixed order."""
        shapes = shapes_of(setups)
        if not self._shapes:
            self._shapes, self._places = shapes, list(_places(setups))
        if shapes != self._shapes:
            pairs = zip(shapes, self._shapes, strict=True)
            name = min(name for new, old in pairs for name, _ in new.items() ^ old.items())
            raise InputError(
                f"build must return the same terms, with the same shapes, for all parameters, "
                f"but {name} changes its shape or comes and goes."
            )
        terms = [each.own_terms() for each in setups]
        parts = [terms[record][name] for record, name, _ in self._places]
        return np.concatenate(parts, axis=None)

    def _joined(self, slopes: list[Terms]) -> Array:
        """Derivatives in that order, with zeros for the terms that have none."""
        joined = np.zeros(self._places[-1][2].stop)
        for record, name, place in self._places:
            if name in slopes[record]:
                joined[place] = slopes[record][name].ravel()
        return joined


def _is_matrix_like(P0: object, prior: Prior) -> bool:
    """Whether P0 is one finite matrix of float64, of the size of this prior's."""
    return (
        type(P0) is np.ndarray
        and type(prior) is Prior
        and (P0.dtype, (1, *P0.shape)) == (prior.cov.dtype, prior.cov.shape)
        and is_finite(P0)
    )


def _places(setups: list[Setup]) -> Iterator[tuple[int, str, slice]]:
    stop = 0
    for record, setup in enumerate(setups):
        for name, term in setup.terms.items():
            start, stop = stop, stop + term.size
            yield record, name, slice(start, stop)


def _small_steps(params: Array, steps: Array) -> Array:
    """The steps for differences of the terms. None exceeds `steps`, unless rounding needs it to."""
    size, steps = np.abs(params), np.abs(steps)
    # Near zero, a fraction of the parameter would be lost in the terms that it is added to.
    shortest = np.where(size > 0, 100 * _TERM_STEP * (size + steps / 10), np.inf)
    usual = np.maximum(_TERM_STEP * size, np.minimum(steps / 1000, shortest))
    return np.maximum(np.minimum(usual, steps), _LEAST_TERM_STEP * size)


def _grouped(columns: list[Column], size: int) -> list[list[Column]]:
    """Sets of columns with no entry in common (Curtis, Powell and Reid, 1974)."""
    groups: list[list[Column]] = []
    taken: list[Mask] = []
    for column in columns:
        if not column.entries.size:
            continue
        place = next((j for j, used in enumerate(taken) if not used[column.entries].any()), None)
        if place is None:
            place = len(groups)
            groups.append([])
            taken.append(np.zeros(size, dtype=bool))
        groups[place].append(column)
        taken[place][column.entries] = True
    return groups
