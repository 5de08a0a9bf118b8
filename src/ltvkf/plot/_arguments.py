"""What the plots are given: results of the right kind, and which series or column to show."""

from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np

from ltvkf._core.inputs.arrays import read_array, read_count
from ltvkf._core.linalg.stacks import Array
from ltvkf.errors import InputError

Result = TypeVar("Result")


def read_result(name: str, value: object, kind: type[Result], source: str) -> Result:
    """`value`, if it is what the call `source` returns."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be what {source} returns, but is a {type(value).__name__}.")
    return value


def read_results(name: str, value: object, kind: type[Result], source: str) -> list[Result]:
    """One or several of what the call `source` returns."""
    if not isinstance(value, Iterable) or isinstance(value, str):
        return [read_result(name, value, kind, source)]
    results = [read_result(f"{name}[{i}]", item, kind, source) for i, item in enumerate(value)]
    if not results:
        raise InputError(f"{name} is empty, but must hold at least one result of {source}.")
    return results


def read_position(name: str, value: object, count: int) -> int:
    """Which of `count` states, outputs or series."""
    if (position := read_count(name, value, minimum=0)) >= count:
        raise InputError(f"{name} is {position}, but it must be from 0 to {count - 1}.")
    return position


def read_named(name: str, value: object, count: int, names: tuple[str, ...] | None) -> int:
    """As `read_position`, or by one of the model's names."""
    if not isinstance(value, str):
        return read_position(name, value, count)
    if value not in (names or ()):
        known = f"has {', '.join(names)}" if names else f"gives no {name} a name"
        raise InputError(f"{name} is {value!r:.60}, but the model {known}.")
    return (names or ()).index(value)


def read_series(series: object, array: Array, ndim: int) -> tuple[int, ...]:
    """The index that picks one series from `array`, which has `ndim` axes if it holds only one."""
    if array.ndim == ndim:
        if series is not None:
            read_position("series", series, 1)
        return ()
    if series is None and len(array) > 1:
        raise InputError(f"There are {len(array)} series. Choose one with series=.")
    return (read_position("series", 0 if series is None else series, len(array)),)


def read_column(
    name: str, value: object, shape: tuple[int, ...], index: tuple[Any, ...]
) -> Array | None:
    """One number for each step: given as that, or in the `shape` from which `index` picks it."""
    if value is None:
        return None
    array, steps = read_array(name, value, missing=True), shape[-2]
    if array.shape in ((steps,), (steps, 1)):
        return array.ravel()
    if array.shape in (shape, shape[-2:]):
        return np.asarray(array[index[-array.ndim :]])
    raise InputError(f"{name} has shape {array.shape}, but must have ({steps},) or {shape}.")


def percent(level: float) -> str:
    """A probability, as it is written in a legend."""
    return f"{100 * level:.10g}%"
