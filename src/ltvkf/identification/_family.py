"""Models as functions of parameters, and the chain rule through a user's function."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from ltvkf._kernels.linalg import EPS, Array, Mask
from ltvkf.errors import InputError
from ltvkf.identification._pass import Terms
from ltvkf.identification._records import Records, Setup, models_of
from ltvkf.model._prior import Prior
from ltvkf.model._regressors import UsedNaNError

#: What a trial with an invalid model raises, in the user's code or in ours.
INVALID = (ValueError, ArithmeticError)
#: A record's index and the name of one of its terms.
Key: TypeAlias = tuple[int, str]


class Family(abc.ABC):
    """The models among which a fit chooses."""

    @abc.abstractmethod
    def setups(self, params: Array) -> list[Setup]:
        """The model and prior of each record. Raises one of `INVALID` if there is none."""

    @abc.abstractmethod
    def pull(self, params: Array, base: list[Setup], slopes: list[Terms], steps: Array) -> Array:
        """Derivatives by the parameters, from those by the terms. `steps` are small changes."""

    def reach(self, params: Array, base: list[Setup], i: int, step: float) -> float:
        """How far parameter i can move before the terms are far from linear in it."""
        return np.inf

    def bend(self, params: Array, base: list[Setup], records: Records) -> Array:
        """A semidefinite stand-in for the curvature that terms not linear in `params` add."""
        return np.zeros((len(params), len(params)))

    def forget(self) -> None:  # noqa: B027
        """Drop what has been learnt about the family at earlier parameters."""

    def attempt(self, params: Array) -> list[Setup] | None:
        """The setups, or None where the model is invalid."""
        try:
            return self.setups(params)
        except UsedNaNError:
            raise
        except INVALID:
            return None


def nudged(params: Array, i: int, step: float) -> Array:
    """A copy with one parameter moved."""
    moved = params.copy()
    moved[i] += step
    return moved


class Built(Family):
    """The user's `build`, differentiated by differences of the matrices that it returns."""

    def __init__(
        self,
        build: Callable[..., Any],
        x0: Any,
        P0: Any,
        records: Records,
        box: tuple[Array, Array],
    ) -> None:
        self._build, self._start, self._records, self._box = build, (x0, P0), records, box
        self._prior: Prior | None = None
        self._groups: list[dict[int, dict[Key, Mask]]] = []

    def prior_at(self, params: Array) -> list[Any]:
        """x0 and P0."""
        return [part(params.copy()) if callable(part) else part for part in self._start]

    def setups(self, params: Array) -> list[Setup]:
        built = self._build(params.copy())
        if self._prior is None or any(map(callable, self._start)):
            x0, P0 = self.prior_at(params)
            self._prior = self._records.prior(x0, P0, models_of(built)[0].n_states)
        return self._records.setups(built, self._prior)

    def pull(self, params: Array, base: list[Setup], slopes: list[Terms], steps: Array) -> Array:
        size = np.abs(params)
        # The root of the precision where the parameter has a size, and never more than its step.
        steps = np.maximum(np.minimum(np.maximum(1e-7 * size, 1e-3 * steps), steps), 1e-11 * size)
        # It stays unknown where the model is invalid on both sides.
        gradient = np.where(self._box[0] < self._box[1], np.nan, 0.0)
        for group in self._groups:
            moved = params + np.bincount(list(group), steps[list(group)], len(params))
            if len(group) > 1 and (other := self._inside(moved)) is not None:
                gains = {
                    key: slopes[key[0]][key[1]] * change for key, change in _changes(base, other)
                }
                for i, touched in group.items():
                    total = sum(
                        gains[key][where].sum() for key, where in touched.items() if key in gains
                    )
                    gradient[i] = total / (moved[i] - params[i])
        learning = not self._groups
        for i in np.flatnonzero(np.isnan(gradient)).tolist():
            for moved in (nudged(params, i, steps[i]), nudged(params, i, -steps[i])):
                if (other := self._inside(moved)) is not None:
                    changes = dict(_changes(base, other))
                    total = sum(np.vdot(slopes[r][name], changes[r, name]) for r, name in changes)
                    gradient[i] = total / (moved[i] - params[i])
                    if learning and changes:
                        self._join_group(i, changes)
                    break
        return gradient

    def forget(self) -> None:
        self._groups = []

    def _join_group(self, i: int, changes: dict[Key, Array]) -> None:
        """Parameters that touch different entries can share one call of `build`."""
        touched = {key: change != 0 for key, change in changes.items()}
        for group in self._groups:
            shared = (
                where & other[key]
                for other in group.values()
                for key, where in touched.items()
                if key in other
            )
            if not any(overlap.any() for overlap in shared):
                group[i] = touched
                return
        self._groups.append({i: touched})

    def reach(self, params: Array, base: list[Setup], i: int, step: float) -> float:
        # A long step would miss the bend of a variance's logarithm, and let it sink out of sight.
        step = np.copysign(min(abs(step), max(1e-3 * abs(step), 1e-4 * abs(params[i]))), step)
        near, far = (self._inside(nudged(params, i, count * step)) for count in (1, 2))
        if near is None or far is None:
            return np.inf
        shortest = np.inf
        for (r, name), change in _changes(base, near):
            term = far[r].terms[name]
            bend = np.abs(term - base[r].terms[name] - 2 * change)
            noise = 64 * EPS * (np.abs(term) + np.abs(change * params[i] / step))
            if (largest := (bend * (bend > noise)).max()) > 0:
                shortest = min(shortest, abs(step) * np.abs(change).max() / largest)
        return max(shortest, abs(step))

    def _inside(self, params: Array) -> list[Setup] | None:
        inside = (self._box[0] <= params).all() and (params <= self._box[1]).all()
        return self.attempt(params) if inside else None


def _changes(base: list[Setup], other: list[Setup]) -> Iterator[tuple[Key, Array]]:
    """The change of each term that differs."""
    for r, (before, after) in enumerate(zip(base, other, strict=True)):
        for name in sorted(before.terms.keys() | after.terms.keys()):
            old, new = before.terms.get(name), after.terms.get(name)
            if old is None or new is None or old.shape != new.shape:
                raise InputError(
                    f"build must return the same terms, with the same shapes, for all parameters, "
                    f"but {name} changes its shape or comes and goes."
                )
            if old is not new and (old != new).any():
                yield (r, name), new - old
