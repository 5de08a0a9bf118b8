"""The matrices of a continuous-time model, be they constants, functions of t or stacks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ltvkf._core.inputs.arrays import as_real, check_finite
from ltvkf._core.inputs.covariance import rounding_allowance
from ltvkf._core.inputs.shapes import expand
from ltvkf._core.inputs.solver_rounding import as_covariances
from ltvkf._core.linalg.definite import is_nonsingular
from ltvkf._core.linalg.stacks import Array, Indices, symmetrize
from ltvkf.errors import InputError

CoefficientLike: TypeAlias = ArrayLike | Callable[[float], ArrayLike]


@dataclass(frozen=True)
class Coefficient:
    """`given` is a function of t, or a checked array of `shape`, or one for each interval."""

    name: str
    shape: tuple[int, ...]
    given: Array | Callable[[float], Any]
    allowance: float = 0.0

    @property
    def is_constant(self) -> bool:
        return not callable(self.given) and self.given.ndim == len(self.shape)

    def at(self, t: Array, rows: Indices) -> Array:
        """The values at the times `t`, which lie in the intervals `rows`. A constant comes once."""
        if not callable(self.given):
            return self.given if self.is_constant else self.given[rows]
        if not len(t):
            return np.empty((0, *self.shape))

        def label(i: int) -> str:
            return f"{self.name}({t[i]:.12g})"

        values = self._stack([_own(self.given(time)) for time in t.tolist()], label)
        if not np.isfinite(values).all():
            i = int(np.argwhere(~np.isfinite(values))[0, 0])
            check_finite(label(i), values[i])
        return _checked(self.name, values, self.allowance, label)

    def _stack(self, results: list[Any], label: Callable[[int], str]) -> Array:
        try:
            values = np.array(results)
        except ValueError:
            values = np.array(None)
        if values.dtype.kind in "fiub":
            # A shorthand that only lacks axes of length 1 is written out for all times at once.
            first = expand(label(0), values[0], self.shape, over_time=False)
            if first.size == values[0].size:
                return values.reshape(-1, *self.shape).astype(np.float64, copy=False)
        full = [
            expand(label(i), as_real(label(i), result), self.shape, over_time=False)
            for i, result in enumerate(results)
        ]
        return np.array(full, dtype=np.float64)


def _own(result: Any) -> Any:
    """A copy of what a function returned, since it may reuse one buffer for every call."""
    if type(result) is np.ndarray:
        return result.copy()
    try:
        return as_real("", result).copy()
    except InputError:
        return result  # Refused later, under a name that gives the time.


def _checked(name: str, values: Array, allowance: float, label: Callable[[int], str]) -> Array:
    if name not in ("Q", "R"):
        return values
    values = as_covariances(name, values, allowance, label)
    if name == "R":
        singular = ~is_nonsingular(values)
        if singular.any():
            raise InputError(
                f"{label(int(singular.argmax()))} is singular, but in continuous time R must be "
                "positive definite. For exact measurements, discretize and filter the samples."
            )
    return symmetrize(values)


def read_coefficients(
    arguments: Mapping[str, Any], t0: float, intervals: int | None = None
) -> dict[str, Coefficient]:
    """The checked matrices, by name. Functions are tried at `t0`.

    Stacks are allowed where the number of `intervals` is given.
    """
    arrays = {}
    for name, value in arguments.items():
        label = f"{name}({t0:.12g})" if callable(value) else name
        arrays[name] = as_real(label, value(t0) if callable(value) else value)
        if arrays[name].size == 0 and (arrays[name].ndim < 3 or 0 in arrays[name].shape[1:]):
            raise InputError(f"{label} is empty: its shape is {arrays[name].shape}.")
    shapes = _shapes(arrays)
    return {
        name: _read(name, arguments[name], array, shapes[name], t0, intervals)
        for name, array in arrays.items()
    }


def _read(
    name: str,
    value: Any,
    array: NDArray[Any],
    shape: tuple[int, int],
    t0: float,
    intervals: int | None,
) -> Coefficient:
    allowance = rounding_allowance(array.dtype)
    if callable(value):
        coefficient = Coefficient(name, shape, value, allowance)
        coefficient.at(np.array([t0]), np.zeros(1, np.intp))
        return coefficient
    stacked = array.ndim == 3
    if stacked and intervals is None:
        raise InputError(
            f"{name} has shape {array.shape}, but it must have shape {shape}. "
            "A matrix that varies in continuous time is a function of t."
        )
    values = expand(name, array, shape, over_time=stacked).astype(np.float64)
    if stacked and intervals is not None and len(values) not in (intervals, intervals + 1):
        raise InputError(
            f"{name} has {len(values)} rows over time, but times has {intervals + 1}, "
            f"so {name} needs {intervals} or {intervals + 1}."
        )
    check_finite(name, values)
    values = _checked(name, values, allowance, lambda k: f"{name}[{k}]" if stacked else name)
    return Coefficient(name, shape, values)


def _shapes(arrays: Mapping[str, NDArray[Any]]) -> dict[str, tuple[int, int]]:
    """The shapes that the full matrices fix. Shorthands settle what these leave open."""

    def first(*candidates: tuple[str, int], default: int) -> int:
        given = [(arrays[name], axis) for name, axis in candidates if name in arrays]
        return next((int(array.shape[axis]) for array, axis in given if array.ndim > 1), default)

    def unstated(name: str, n: int) -> int:
        """A scalar is square, and a 1-D array has the states along it, unless there is one."""
        if name not in arrays or arrays[name].ndim == 0:
            return n
        return arrays[name].size if n == 1 else 1

    noise = [] if "G" in arrays else [("Q", -1)]
    n = first(("F", -2), ("H", -1), ("G", -2), ("B", -2), *noise, default=1)
    g = first(("G", -1), default=unstated("G", n))
    m = first(("H", -2), default=unstated("H", n))
    p = first(("B", -1), default=unstated("B", n))
    return {"F": (n, n), "H": (m, n), "Q": (g, g), "R": (m, m), "G": (n, g), "B": (n, p)}
