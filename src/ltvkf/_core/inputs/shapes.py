"""The sizes of a model, and the meaning of scalars and 1-D shorthands."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ltvkf._core.inputs.arrays import as_real
from ltvkf._core.linalg.stacks import Array, frozen
from ltvkf._core.system.limits import check_memory
from ltvkf.errors import InputError

AXES = {
    "A": ("states", "states"),
    "C": ("outputs", "states"),
    "Q": ("noises", "noises"),
    "R": ("outputs", "outputs"),
    "B": ("states", "inputs"),
    "D": ("outputs", "inputs"),
    "G": ("states", "noises"),
    "S": ("noises", "outputs"),
    "state_offset": ("states",),
    "output_offset": ("outputs",),
}
#: For messages about a C that may be a design matrix.
DESIGN_HINT = "If C has one row of regressors for each step, give C[:, None, :]."
# Matrices up to this size are too small to ask about memory, and their identities are kept.
_SMALL = 128


class Sizes(NamedTuple):
    """How many of each kind of variable a model has."""

    states: int
    outputs: int
    noises: int
    inputs: int

    def shape_of(self, name: str) -> tuple[int, ...]:
        """The shape of the term `name` at one step."""
        return shapes_of(self)[name]


@functools.lru_cache(maxsize=256)
def shapes_of(sizes: Sizes) -> Mapping[str, tuple[int, ...]]:
    """The shape of every term at one step."""
    return {name: tuple(getattr(sizes, axis) for axis in axes) for name, axes in AXES.items()}


def infer_sizes(arrays: Mapping[str, NDArray[Any]]) -> Sizes:
    """The sizes that the full matrices fix. Shorthands settle what these leave open."""
    return _infer_sizes(tuple(arrays), tuple([array.shape for array in arrays.values()]))


@functools.lru_cache(maxsize=256)  # A fit builds thousands of models of the same shapes.
def _infer_sizes(names: tuple[str, ...], given: tuple[tuple[int, ...], ...]) -> Sizes:
    shapes = dict(zip(names, given, strict=True))
    alias = {} if "G" in shapes else {"noises": "states"}
    known: dict[str, int] = {}
    source: dict[str, str] = {}
    for name, shape in shapes.items():
        # Only the axis of time may be empty: a record of one step has no transition.
        time = len(shape) - len(AXES[name]) - 1
        if any(size == 0 and axis != time for axis, size in enumerate(shape)):
            raise InputError(f"{name} is empty: its shape is {shape}.")
        if len(AXES[name]) < 2 or len(shape) < 2:
            continue
        for role, size in zip(AXES[name], shape[-2:], strict=True):
            axis = alias.get(role, role)
            if known.setdefault(axis, size) != size:
                message = _mismatch(name, shape, known, source.get(axis), alias)
                design = axis == "outputs" and size == 1 and len(shapes["C"]) == 2
                raise InputError(message + f" {DESIGN_HINT}" * design)
            source.setdefault(axis, name)

    def implied(axis: str, name: str, other: int) -> int:
        return known.get(axis, 1 if shapes[name] else other)

    states = known.get("states") or (1 if shapes["C"] else known.get("outputs", 1))
    outputs = implied("outputs", "C", states)
    noises = implied("noises", "G", states) if "G" in shapes else states
    inputs = 0
    if "B" in shapes:
        inputs = implied("inputs", "B", states)
    elif "D" in shapes:
        inputs = implied("inputs", "D", outputs)
    if outputs > _SMALL and len(shapes["R"]) < 2:
        check_memory(2 * outputs**2, f"C has {outputs} rows, and so R has too. {DESIGN_HINT}")
    return Sizes(states, outputs, noises, inputs)


def _mismatch(
    name: str,
    shape: tuple[int, ...],
    known: Mapping[str, int],
    source: str | None,
    alias: Mapping[str, str],
) -> str:
    axes = [alias.get(role, role) for role in AXES[name]]
    if source in (None, name):
        need = "it must be square"
    else:
        expected = ", ".join(str(known.get(axis, axis)) for axis in axes)
        need = f"it must be ({expected}), {axes[0]} by {axes[1]}, to fit {source}"
    return f"{name} has shape {shape}, but {need}. A stack over time has time as a first axis."


def scaled_identity(value: float, size: int) -> Array:
    """A finite multiple of the identity."""
    return (_identity(size) if size <= _SMALL else np.eye(size)) * value


@functools.lru_cache(maxsize=32)
def _identity(size: int) -> Array:
    return frozen(np.eye(size))


def _diagonal_matrix(entries: NDArray[Any], size: int) -> NDArray[Any]:
    matrix = np.zeros((size, size), entries.dtype)
    matrix.ravel()[:: size + 1] = entries
    return matrix


def read_matrix_or_stack(name: str, value: object, shape: tuple[int, int]) -> NDArray[Any]:
    """One matrix, or one for each step, such as a gain. It keeps its type, and any NaN or inf."""
    array = expand(name, as_real(name, value), shape)
    if array.ndim > 3 or not array.size:
        raise InputError(
            f"{name} has shape {array.shape}, but it must be that of one series: {shape}, or "
            f"(T, {shape[0]}, {shape[1]}) over time."
        )
    return array


def expand(
    name: str, array: NDArray[Any], shape: tuple[int, ...], *, over_time: bool = True
) -> NDArray[Any]:
    """`array` with its shorthand written out: `shape`, after any axes of series and time.

    A scalar is that multiple of the identity. A 1-D array is a row, a column or the diagonal of
    a covariance where its length fits, and otherwise one scalar for each step.
    """
    if array.shape[-len(shape) :] == shape and array.ndim <= len(shape) + 2 * over_time:
        return array
    count = math.prod(shape)
    covariance = name.partition("(")[0] in ("Q", "R", "P0")
    if array.size == 1 and array.ndim <= 2 and (array.ndim == 0 or count == 1):
        if count == 1:
            return array.reshape(shape)
        if len(shape) == 1 or array.item() == 0:
            return np.full(shape, array.item(), array.dtype)
        if shape[0] == shape[-1]:
            return _diagonal_matrix(array, shape[0])
    elif len(shape) == 1 and array.shape == (*shape, 1):
        return array[:, 0]
    elif array.ndim == 1:
        if len(array) == count == max(shape):
            return array.reshape(shape)
        if covariance and len(array) == shape[0]:
            return _diagonal_matrix(array, shape[0])
        if over_time and count == 1:
            return array.reshape(-1, *shape)
        if over_time and covariance:
            return np.where(np.eye(shape[0], dtype=bool), array[:, None, None], 0)
    stack = f", or {('T', *shape)} over time".replace("'", "") if over_time else ""
    given = "is a scalar" if array.ndim == 0 else f"has shape {array.shape}"
    raise InputError(f"{name} {given}, but it must have shape {shape}{stack}.")
