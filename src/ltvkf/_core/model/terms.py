"""One matrix or offset of a model, be it a constant, a stack or a function of k."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ltvkf._core.inputs.arrays import as_real, check_finite, is_finite
from ltvkf._core.inputs.checked_copy import checked
from ltvkf._core.inputs.covariance import rounding_allowance
from ltvkf._core.inputs.regressors import REGRESSORS, has_nan
from ltvkf._core.inputs.shapes import Sizes, expand, infer_sizes, scaled_identity, shapes_of
from ltvkf._core.inputs.solver_rounding import as_covariances, without_rounding
from ltvkf._core.linalg.stacks import Array, frozen
from ltvkf.errors import InputError

STATE_TERMS = frozenset({"A", "Q", "B", "G", "S", "state_offset"})
_FLOAT64 = np.dtype(np.float64)
_FLOAT64_ALLOWANCE = rounding_allowance(_FLOAT64)
# Arrays of fewer numbers are copied and checked in plain NumPy, where a call costs the least.
_SHORT = 4096


class Term(NamedTuple):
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
    #: Whether it is known to be an ample covariance at every step: see `covariance.AMPLE`.
    ample: bool = False
    #: Whether it is a regressor that holds NaN, or a function that may return it.
    gaps: bool = False
    #: What `take` returns, where that is the same for all steps and costs nothing to keep.
    fixed: Array | None = None
    #: Whether it was given as a scalar or a 1-D array.
    shorthand: bool = False

    @property
    def is_constant(self) -> bool:
        return self.rows is None and not callable(self.given)

    def as_given(self, values: Any) -> Any:
        """Values of this term, fit to build another model from."""
        return values if callable(values) else with_precision(self.name, values, self.dtype)

    def take(self, start: int, stop: int, periodic: bool) -> Array:
        """These steps in float64, with axes of series and time that have length 1 if shared.

        A term with `gaps` comes with its NaN.
        """
        if self.fixed is not None:
            return self.fixed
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
        if not is_finite(values):
            faults = np.isinf(values) if self.gaps else ~np.isfinite(values)
            for row in np.argwhere(faults)[:1, 0]:
                check_finite(f"{self.name}({start + row})", values[row], missing=self.gaps)
        if self.name in ("Q", "R"):
            return as_covariances(
                self.name, values, self.allowance, lambda row: f"{self.name}({start + row})"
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
    shapes = shapes_of(sizes)
    terms = {
        name: read_term(name, arguments[name], array, shapes[name])
        for name, array in arrays.items()
    }
    return terms, sizes


def read_term(name: str, value: Any, array: NDArray[Any], shape: tuple[int, ...]) -> Term:
    """Check `value`, which `array` holds as numbers, against the shape that it must have."""
    dtype = array.dtype
    allowance = _FLOAT64_ALLOWANCE if dtype is _FLOAT64 else rounding_allowance(dtype)
    if callable(value):
        term = Term(name, shape, value, allowance=allowance, dtype=dtype, gaps=name in REGRESSORS)
        term.take(0, 1, periodic=False)
        return term
    if array.size == 1 and array.ndim <= 2 and (number := _number(array, shape)) is not None:
        # A view of a read-only array cannot be made writable again.
        given, short = number[0, 0], array.ndim < 2
        return Term(
            name, shape, given, None, None, allowance, False, dtype, False, False, number, short
        )
    full = array if array.shape == shape else expand(name, array, shape)
    leading = full.ndim - len(shape)
    rows = series = None
    if leading == 2:
        series = len(full) if len(full) > 1 else None
        rows = None if full.shape[1] == 1 else full.shape[1]
    elif leading:
        rows = len(full)
    short = array.ndim < 2
    from_diagonal = array.ndim == 1 and full.ndim == 2 and min(shape) > 1 and not leading
    # A memory map is not copied, since it may not fit in memory.
    copy = not isinstance(value, np.memmap)
    full, ample, gaps = _own(name, full, leading, allowance, copy)
    fixed = full[None, None] if copy and not leading else None
    return Term(
        name, shape, full, rows, series, allowance, from_diagonal, dtype, ample, gaps, fixed, short
    )


def _number(array: NDArray[Any], shape: tuple[int, ...]) -> Array | None:
    """One number as a multiple of the identity, shaped as by `take`, if it needs no other check."""
    number = array.item()
    if 0 <= number < math.inf:
        if shape == (1, 1):
            return frozen(np.array(number, _FLOAT64, ndmin=4))
        if not array.ndim and len(shape) == 2 and shape[0] == shape[1]:
            return frozen(scaled_identity(float(number), shape[0]))[None, None]
    return None


def _own(
    name: str, full: NDArray[Any], leading: int, allowance: float, copy: bool
) -> tuple[NDArray[Any], bool, bool]:
    """The read-only array that the model keeps, whether it is ample, and whether it has gaps."""
    steps = full.strides[:leading]
    if 0 in steps:
        # A broadcast array repeats one matrix, which is stored and checked once.
        distinct = full[tuple(slice(None if step else 1) for step in steps)]
        distinct, ample, gaps = _checked(name, distinct, leading, allowance, copy)
        return np.broadcast_to(distinct, full.shape), ample, gaps
    if copy and full.size < _SHORT and is_finite(own := np.array(full, _FLOAT64, order="C")):
        if name in ("Q", "R"):
            own = as_covariances(name, own, allowance)
        return frozen(own).view(), False, False
    own, ample, gaps = _checked(name, full, leading, allowance, copy)
    return frozen(own.view()), ample, gaps


def _checked(
    name: str, array: NDArray[Any], leading: int, allowance: float, copy: bool
) -> tuple[NDArray[Any], bool, bool]:
    """As `checked`, but NaN in a stack of regressors and a solver's rounding are no faults."""
    try:
        return *checked(name, array, allowance, copy=copy), False
    except InputError:
        gaps = name in REGRESSORS and leading > 0 and has_nan(array)
        mended = without_rounding(array, allowance) if name in ("Q", "R") else None
        if not gaps and mended is None:
            raise
    if mended is not None:
        return *checked(name, mended, allowance, copy=True), False
    check_finite(name, array, missing=True)
    return frozen(np.array(array, _FLOAT64, order="C")) if copy else array, False, True
