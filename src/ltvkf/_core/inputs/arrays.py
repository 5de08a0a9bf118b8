"""Users' numbers, in whatever container they come, as real NumPy arrays."""

import itertools
import numbers
import operator
import sys
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ltvkf._core.linalg.stacks import Array
from ltvkf.errors import InputError

Choice = TypeVar("Choice", bound=str)

_MOST_AXES = 4
_LARGEST_INT = 2**63
_LISTS = {list}
_PLAIN_ITEMS = {float, int, np.float64}


def subscript(name: str, index: Sequence[int]) -> str:
    """The way a user would write this element, such as R[412]."""
    return f"{name}[{', '.join(str(int(i)) for i in index)}]" if len(index) else name


def as_real(name: str, value: object) -> NDArray[Any]:
    """`value` as an array of a real dtype, uncopied if it is one. Missing markers become NaN."""
    if type(value) is np.ndarray and value.dtype.kind in "fiub" and value.itemsize <= 8:
        return value
    if isinstance(value, float) or (type(value) is int and abs(value) < _LARGEST_INT):
        return np.array(value)
    if isinstance(value, np.ma.MaskedArray):
        if value.dtype.names or not np.ma.is_masked(value):
            return as_real(name, value.data)
        return np.where(value.mask, np.nan, as_real(name, value.filled(0)))
    if isinstance(value, (list, tuple)):
        if _holds_containers(value):
            value = [as_real(name, item) for item in value]
    elif not isinstance(value, int | np.ndarray | np.generic):
        _check_columns(name, value)
        if hasattr(value, "iloc") and (frame := _from_nullable(value)) is not None:
            return frame
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(
            f"{name} must be a rectangular array of numbers, but its rows differ in length."
        ) from error
    except TypeError as error:
        raise InputError(f"{name} cannot be read as an array of numbers: {error}") from error
    if array.dtype.kind == "O":
        return _from_objects(name, array)
    if array.dtype.kind not in "fiub":
        given = {"c": "complex numbers", "U": "text", "S": "text", "T": "text"}
        raise InputError(
            f"{name} must hold real numbers, but holds "
            f"{given.get(array.dtype.kind, f'values of type {array.dtype}')}."
        )
    if array.itemsize > 8:
        with np.errstate(over="ignore"):  # What float64 cannot hold is refused later, as inf.
            return array.astype(np.float64)
    return array


def _holds_containers(items: Sequence[Any]) -> bool:
    """Whether nested lists hold masked arrays or frames, whose masks and dates NumPy would drop."""
    for _ in range(_MOST_AXES):
        kinds = set(map(type, items))
        if kinds <= _PLAIN_ITEMS:
            break
        if kinds != _LISTS:
            if any(issubclass(k, np.ma.MaskedArray) or hasattr(k, "schema") for k in kinds):
                return True
            items = [item for item in items if isinstance(item, list | tuple)]
        items = list(itertools.chain.from_iterable(items))
    return False


def _check_columns(name: str, frame: Any) -> None:
    """Refuse a frame with a column of dates, times or durations. Some libraries count those."""
    for column, dtype in _column_types(frame):
        if _is_temporal(dtype):
            raise InputError(
                f"{name} must hold real numbers, but its column {column!r:.60} holds dates, times "
                f"or durations ({dtype}). Leave that column out, or in pandas make it the index."
            )


def _column_types(frame: Any) -> Iterable[tuple[Any, Any]]:
    """The name and type of each column, in a frame of pandas, polars, pyarrow or xarray."""
    if hasattr(frame, "iloc"):
        return frame.dtypes.items() if frame.ndim == 2 else ()
    if hasattr(frame, "data_vars"):
        return frame.dtypes.items()  # type: ignore[no-any-return]
    if hasattr(frame, "collect_schema"):
        return frame.collect_schema().items()  # type: ignore[no-any-return]
    if hasattr(frame, "column_names") and hasattr(frame, "schema"):
        return zip(frame.column_names, frame.schema.types, strict=True)
    # One column of polars may have several within it.
    return [(frame.name, frame.dtype)] if hasattr(frame, "to_arrow") else ()


def _is_temporal(dtype: Any) -> bool:
    if hasattr(dtype, "is_temporal"):
        parts = [field.dtype for field in getattr(dtype, "fields", ())]
        parts += [dtype.inner] if hasattr(dtype, "inner") else []
        return dtype.is_temporal() or any(map(_is_temporal, parts))
    if getattr(dtype, "kind", None) in ("M", "m"):
        return True
    return str(dtype).startswith(("date", "time", "duration", "period"))


def _from_nullable(frame: Any) -> Array | None:
    """A pandas object with nullable columns as floats, without an object for each number."""
    dtypes = list(frame.dtypes) if frame.ndim == 2 else [frame.dtype]
    plain = all(isinstance(dtype, np.dtype) for dtype in dtypes)
    if plain or any(dtype.kind not in "fiub" for dtype in dtypes):
        return None
    return np.asarray(frame.to_numpy(dtype=np.float64, na_value=np.nan))


def _from_objects(name: str, objects: NDArray[Any]) -> Array:
    pandas_missing = getattr(sys.modules.get("pandas"), "NA", None)
    values = np.empty(objects.shape)
    for index, item in np.ndenumerate(objects):
        if item is None or item is pandas_missing or item is np.ma.masked:
            values[index] = np.nan
        elif _is_number(item):
            try:
                values[index] = float(item)
            except (OverflowError, ValueError) as error:
                raise InputError(f"{subscript(name, index)} is beyond float64.") from error
        else:
            given = "text" if isinstance(item, str | bytes) else f"of type {type(item).__name__}"
            raise InputError(
                f"{name} must hold real numbers, but {subscript(name, index)} is {given}: "
                f"{item!r:.60}."
            )
    return values


def _is_number(item: object) -> bool:
    if isinstance(item, np.timedelta64):  # NumPy registers it as an integer.
        return False
    return isinstance(item, numbers.Real | np.bool_) or type(item).__name__ == "Decimal"


def is_finite(array: NDArray[Any]) -> bool:
    """Whether there is neither NaN nor inf."""
    if array.size < 4096:
        return 0 not in np.isfinite(array).tobytes()  # Much quicker than `all` on few numbers.
    # The extremes tell of a large array without a mask as large as it is.
    return bool(np.isfinite((array.min(), array.max())).all())


def check_finite(name: str, array: NDArray[Any], *, missing: bool = False) -> None:
    """Refuse inf, and NaN too unless `missing`, naming the first."""
    if is_finite(array):
        return
    if (faults := np.isinf(array) if missing else ~np.isfinite(array)).any():
        index = np.argwhere(faults)[0] if array.ndim else ()
        raise InputError(
            f"{subscript(name, index)} is {array[tuple(index)]}, but {name} must be finite."
        )


def check_sorted(name: str, values: NDArray[Any]) -> None:
    """Refuse 1-D numbers or timestamps that ever fall, naming the first. Ties are allowed."""
    if (falls := values[1:] < values[:-1]).any():
        k = int(falls.argmax()) + 1
        raise InputError(
            f"{name} must be sorted, but {name}[{k}] = {values[k]} "
            f"is before {name}[{k - 1}] = {values[k - 1]}."
        )


def read_array(name: str, value: object, *, missing: bool = False) -> Array:
    """A float64 copy of `value`, all finite, or NaN too if `missing`."""
    array = np.array(as_real(name, value), dtype=np.float64, order="C")
    check_finite(name, array, missing=missing)
    return array


def read_count(name: str, value: object, *, minimum: int = 1) -> int:
    """`value` as a whole number of at least `minimum`."""
    if (
        isinstance(value, bool | np.timedelta64)
        or not isinstance(value, numbers.Integral)
        or int(value) < minimum
    ):
        raise InputError(
            f"{name} must be a whole number of at least {minimum}, but is {value!r:.60}."
        )
    return operator.index(value)


def read_number(name: str, value: object, low: float = -np.inf, high: float = np.inf) -> float:
    """`value` as one finite number strictly between `low` and `high`."""
    array = as_real(name, value)
    if array.ndim or not low < array < high:
        raise InputError(
            f"{name} must be a number above {low:g} and below {high:g}, but is {value!r:.60}."
        )
    return float(array)


def read_choice(name: str, value: object, choices: Sequence[Choice]) -> Choice:
    """`value` as one of `choices`."""
    for choice in choices:
        if isinstance(value, str) and value == choice:
            return choice
    raise InputError(
        f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r:.60}."
    )


def read_names(argument: str, value: Any, choices: Sequence[str]) -> set[str]:
    """One name or several, among the choices."""
    several = isinstance(value, list | tuple | set | frozenset)
    label = f"Each name in {argument}"
    return {read_choice(label, name, choices) for name in (value if several else [value])}


def read_flag(name: str, value: object) -> bool:
    """`value` as True or False."""
    if not isinstance(value, (bool, np.bool_)):
        raise InputError(f"{name} must be True or False, but is {value!r:.60}.")
    return bool(value)


def read_rng(rng: Any) -> np.random.Generator:
    """A generator from None, a seed or a generator."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"rng must be None, a seed or a numpy.random.Generator, but is {rng!r:.60}."
        ) from error
