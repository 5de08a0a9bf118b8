"""Parts put side by side into one `Model`, on given times."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ltvkf._core.inputs.arrays import read_array, read_number
from ltvkf._core.inputs.names import read_names
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.model.model import Model
from ltvkf._core.run.estimates import index_of
from ltvkf._core.system.limits import check_memory
from ltvkf.components import _arma
from ltvkf.components._parts import Component, Polynomial, Regression, WhiteNoise
from ltvkf.components._timeline import Timeline
from ltvkf.errors import InputError, LimitError

#: A step of the filter costs the cube of the number of states, and a fit takes hundreds of passes.
MOST_STATES = 1000


def read_regressors(X: Any) -> tuple[Array, tuple[str, ...] | None]:
    """X with shape (T, k), and the names of its columns if it has any."""
    names: Any = getattr(X, "columns", None)
    if isinstance(X, Mapping):
        names, columns = X.keys(), [read_array(f"X[{key!r}]", X[key], missing=True) for key in X]
        if len({column.shape for column in columns}) != 1 or columns[0].ndim != 1:
            raise InputError("X must map each name to one column, and all must be equally long.")
        X = np.stack(columns, axis=1)
    elif names is None and isinstance(name := getattr(X, "name", None), str) and name:
        names = [name]
    values = np.array(read_array("X", X, missing=True))
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or not values.size:
        raise InputError(f"X has shape {values.shape}, but it must be (T,) or (T, k).")
    if names is None or not all(isinstance(name, str) for name in names):
        return values, None
    return values, read_names("X", list(names), values.shape[1])


def index_of_regressors(X: Any) -> Any:
    """The pandas index of X, or the one that the columns of a mapping share; else None."""
    columns = X.values() if isinstance(X, Mapping) else [X]
    indexes = [index for index in map(index_of, columns) if index is not None]
    indexes = [index for index in indexes if labels_rows(index)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise InputError("The columns of X have different indexes. Align them, or give arrays.")
    return indexes[0] if indexes else None


def labels_rows(index: Any) -> bool:
    """False for an index that only counts the rows, and so says nothing about their order."""
    return index is not None and not hasattr(index, "step")


def with_regressors(part: Regression, X: Any) -> Regression:
    """The part with these regressors, and with their names unless it has its own."""
    values, names = read_regressors(X)
    count = values.shape[1]
    if len(part.columns) not in (0, count) or len(part.drifting) not in (1, count):
        raise InputError(f"X has {count} columns, so names and drifting need as many entries.")
    columns = part.columns or names or tuple(f"x{j}" for j in range(count))
    return replace(part, X=values, columns=columns, index=index_of_regressors(X))


def bind(parts: Sequence[Component], X: Any) -> tuple[Component, ...]:
    """The parts, with X in the regression that was waiting for it."""
    waiting = [part for part in parts if isinstance(part, Regression) and part.X is None]
    if len(waiting) != (X is not None):
        raise InputError(
            f"X was {'not ' * (X is None)}given, and the specification has {len(waiting)} "
            "regression() without regressors of its own. X goes with exactly one such."
        )
    return tuple(with_regressors(waiting[0], X) if part in waiting else part for part in parts)


class Assembly:
    """A model as a function of the parameters that the search varies.

    Those are the ones that results show, but for the coefficients of lag polynomials.
    """

    def __init__(self, parts: Sequence[Component], timeline: Timeline, output: str | None = None):
        self.timeline, self.output_names = timeline, None if output is None else (output,)
        self.parts = tuple(part.resolved(timeline) for part in parts)
        if (n := sum(part.size for part in self.parts)) > MOST_STATES:
            raise LimitError(
                f"The components have {n} states, and the limit is {MOST_STATES}. For a long "
                "period, give seasonal a few harmonics."
            )
        if not n:
            raise InputError("noise() alone has no state. For a mean, add level(drifting=False).")
        own = [part.parameters() for part in self.parts]
        self.parameters = [parameter for each in own for parameter in each]
        self.names = _distinct("parameter", [each.name for each in self.parameters])
        self.states = _distinct("state", [name for part in self.parts for name in part.states()])
        #: Where each part's parameters, and its states, lie among all.
        self.places, self.blocks = (
            _slices(list(map(len, own))),
            _slices([p.size for p in self.parts]),
        )
        self.polynomials = [
            Polynomial(slice(at.start + place.start, at.start + place.stop), sign)
            for part, at in zip(self.parts, self.places, strict=True)
            for place, sign in part.polynomials()
        ]
        ones = np.ones(len(self.names))
        self.n_diffuse = sum(part.prior(ones).count(np.inf) for part in self.parts)
        self._moves = () if timeline.on_grid else (timeline.length - 1,)
        check_memory(timeline.length * n * (n if self._moves else 1), "Use fewer states.")
        self._noise = [
            at.start for p, at in zip(self.parts, self.places, strict=True) if not p.size
        ]
        self._dynamics = [
            (part.dynamics(timeline.intervals), place, block)
            for part, place, block in zip(self.parts, self.places, self.blocks, strict=True)
            if not isinstance(part, WhiteNoise)
        ]
        # Whether A depends on the parameters, and the model whose other terms all share.
        self._shaped = not all(each.weight for each in self.parameters)
        self._first: Model | None = None
        #: C, with shape (n,) or (steps, n).
        self.loading = self._loading()

    def _loading(self) -> Array:
        rows, loadings = len(self.timeline.positions), [part.loading() for part in self.parts]
        if all(each.ndim == 1 for each in loadings):
            return np.concatenate(loadings)
        full = np.empty((self.timeline.length, len(self.states)))
        for each, block in zip(loadings, self.blocks, strict=True):
            if each.ndim == 2 and len(each) != rows:
                raise InputError(f"X has {len(each)} rows, but y has {rows}.")
            full[:, block] = each if each.ndim == 1 else self.timeline.spread(each, 0.0)
        return full

    def model(self, params: Array) -> Model:
        n = len(self.states)
        found = [(dynamics(params[place]), block) for dynamics, place, block in self._dynamics]

        def joined(which: int) -> Array:
            varies = any(own[which].ndim == 3 for own, _ in found)
            M = np.zeros((*self._moves * varies, n, n))
            for own, block in found:
                M[..., block, block] = own[which]
            return M

        terms: dict[str, Any] = {"Q": joined(1), "R": float(sum(params[i] for i in self._noise))}
        if self._first is None or self._shaped:
            terms["A"] = joined(0)
        if self._first is not None:
            return self._first.replace(**terms)
        names: dict[str, Any] = {"state_names": self.states, "output_names": self.output_names}
        self._first = Model(C=self.loading[..., None, :], **terms, **names)
        return self._first

    def prior(self, params: Array) -> Any:
        """P0: a diagonal matrix, or a list that calls some states "stationary"."""
        pairs = zip(self.parts, self.places, strict=True)
        entries: list[Any] = [entry for part, place in pairs for entry in part.prior(params[place])]
        return entries if any(isinstance(entry, str) for entry in entries) else np.diag(entries)

    def shown(self, params: Array) -> tuple[Array, Array]:
        """The parameters as results show them, and their Jacobian."""
        values, slopes = params.copy(), np.eye(len(params))
        for place, sign in self.polynomials:
            values[place] = sign * _arma.coefficients(params[place])
            slopes[place, place] = sign * _arma.coefficient_slopes(params[place])
        return values, slopes

    def searched(self, argument: str, given: Any, *, complete: bool = False) -> Array:
        """The inverse of `shown`, from all values or a mapping of names. NaN where not given."""
        values = np.full(len(self.names), np.nan)
        if hasattr(given, "keys"):
            for name in given.keys():  # noqa: SIM118 (a pandas Series iterates over its values)
                if name not in self.names:
                    raise InputError(
                        f"{argument} has {name!r:.60}, but the parameters are "
                        f"{', '.join(self.names)}."
                    )
                values[self.names.index(name)] = read_number(f"{argument}[{name!r}]", given[name])
        elif given is not None:
            values = np.atleast_1d(np.array(read_array(argument, given)))
        if values.shape != (len(self.names),) or (complete and np.isnan(values).any()):
            raise InputError(f"{argument} must have a value for each of {', '.join(self.names)}.")
        for place, sign in self.polynomials:
            if np.isnan(values[place]).all():
                continue
            if (partials := _arma.partials(sign * values[place])) is None:
                raise InputError(
                    f"{argument} must give {', '.join(self.names[place])} together, with values "
                    f"that are {'stationary' if sign > 0 else 'invertible'}."
                )
            values[place] = np.clip(partials, -_arma.LARGEST_PARTIAL, _arma.LARGEST_PARTIAL)
        for value, (name, _, low, high) in zip(values, self.parameters, strict=True):
            if value < low or value > high:
                raise InputError(f"{argument} has {name} = {value:g}, outside ({low:g}, {high:g}).")
        return values


def _slices(counts: list[int]) -> list[slice]:
    ends = np.cumsum([0, *counts]).tolist()
    return list(map(slice, ends[:-1], ends[1:]))


def _distinct(what: str, names: list[str]) -> tuple[str, ...]:
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two {what}s are called {repeated!r}. Give a component another name=.")
    return tuple(names)
