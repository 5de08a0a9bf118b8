"""One matrix or offset of a model, be it a constant, a stack or a function of k."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ltvkf._kernels.linalg import Array, frozen
from ltvkf.errors import InputError
from ltvkf.model._arrays import as_real, check_finite
from ltvkf.model._checked_copy import checked
from ltvkf.model._covariance import check_covariance, rounding_allowance
from ltvkf.model._shapes import AXES, Sizes, expand, infer_sizes

STATE_TERMS = frozenset({"A", "Q", "B", "G", "S", "state_offset"})
_FLOAT64 = np.dtype(np.float64)


@dataclass(frozen=True)
class Term:
    """A checked term. `given` is a function of k, or an array with `shape` as its last axes."""

    name: str
    shape: tuple[int, ...]
    given: NDArray[Any] | Callable[[int], object]
    #: The number of steps that it covers; None for a constant or a function.
    rows: int | None = None
    #: The number of series; None where they all share it.
    series: int | None = None
    #: The rounding that its dtype allows in a covariance.
    allowance: float = 0.0
    #: Whether it was 1-D and was read as a diagonal.
    from_diagonal: bool = False
    #: The type that it was given in.
    dtype: np.dtype[Any] = _FLOAT64
    #: Whether it is known to be an ample covariance at every step.
    ample: bool = False

    @property
    def is_constant(self) -> bool:
        return self.rows is None and not callable(self.given)

    def as_given(self, values: Any) -> Any:
        """Values of this term, fit to build another model from."""
        return values if callable(values) else with_precision(self.name, values, self.dtype)

    def take(self, start: int, stop: int, periodic: bool) -> Array:
        """These steps in float64, with axes of series and time that have length 1 if shared."""
        if callable(self.given):
            return self._evaluate(self.given, start, stop)[None]
        values = self.given[(None,) * (len(self.shape) + 2 - self.given.ndim)]
        if self.rows is not None:
            if values.strides[1] == 0 and self.rows:
                values = values[:, :1]
            elif periodic:
                values = values[:, np.arange(start, stop) % self.rows]
            else:
                values = values[:, start:stop]
        return np.ascontiguousarray(values, dtype=np.float64)

    def _evaluate(self, function: Callable[[int], object], start: int, stop: int) -> Array:
        values = np.empty((stop - start, *self.shape))
        for row, k in enumerate(range(start, stop)):
            label = f"{self.name}({k})"
            values[row] = expand(
                label, as_real(label, _call(self.name, function, k)), self.shape, over_time=False
            )
        finite = np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
        if not finite.all():
            row = int(finite.argmin())
            check_finite(f"{self.name}({start + row})", values[row])
        if self.name in ("Q", "R"):
            check_covariance(
                self.name,
                values,
                allowance=self.allowance,
                label=lambda row: f"{self.name}({start + row})",
            )
        return values


def with_precision(name: str, values: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    """A covariance back in the short type that it came in, which tells what rounding to allow."""
    if name not in ("Q", "R", "S") or dtype.kind != "f" or dtype.itemsize >= 8:
        return values
    distinct = values[tuple(slice(None if step else 1) for step in values.strides)]
    return np.broadcast_to(distinct.astype(dtype, copy=False), values.shape)


def _call(name: str, function: Callable[[int], object], k: int) -> object:
    try:
        value = function(k)
    except Exception as error:
        error.add_note(f"ltvkf called the model's function as {name}({k}).")
        raise
    if value is None:
        raise InputError(f"{name}({k}) returned None, but it must return the term at step {k}.")
    return value


def read_terms(arguments: Mapping[str, Any]) -> tuple[dict[str, Term], Sizes]:
    """The checked terms of a model, by name, and its sizes. Functions are tried at k = 0."""
    arrays = {
        name: as_real(f"{name}(0)", _call(name, value, 0))
        if callable(value)
        else as_real(name, value)
        for name, value in arguments.items()
    }
    sizes = infer_sizes(arrays)
    terms = {
        name: read_term(name, arguments[name], array, sizes.shape_of(name))
        for name, array in arrays.items()
    }
    return terms, sizes


def read_term(name: str, value: Any, array: NDArray[Any], shape: tuple[int, ...]) -> Term:
    """Check `value`, which `array` holds as numbers, against the shape that it must have."""
    allowance = rounding_allowance(array.dtype)
    if callable(value):
        term = Term(name, shape, value, allowance=allowance, dtype=array.dtype)
        term.take(0, 1, periodic=False)
        return term
    full = expand(name, array, shape)
    leading = full.shape[: full.ndim - len(AXES[name])]
    # A broadcast array repeats one matrix, which is stored and checked once.
    steps = full.strides[: len(leading)]
    distinct = full if all(steps) else full[tuple(slice(None if step else 1) for step in steps)]
    # A memory map is not copied, since it may not fit in memory.
    distinct, ample = checked(name, distinct, allowance, copy=not isinstance(value, np.memmap))
    per_series = len(leading) == 2
    return Term(
        name,
        shape,
        frozen(distinct.view()) if all(steps) else np.broadcast_to(distinct, full.shape),
        rows=None if not leading or (per_series and leading[1] == 1) else leading[-1],
        series=leading[0] if per_series and leading[0] > 1 else None,
        allowance=allowance,
        from_diagonal=array.ndim == 1 and full.ndim == 2 and min(shape) > 1 and not leading,
        dtype=array.dtype,
        ample=ample,
    )
