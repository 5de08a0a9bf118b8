"""Gaussian estimates, and their conversion to pandas."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from ltvkf._core.linalg.stacks import Array, diagonal
from ltvkf._core.system.extras import require
from ltvkf.errors import InputError


@dataclass(frozen=True, eq=False)
class Estimates:
    """Means and covariances: of one step, of a record, or of many series.

    Attributes
    ----------
    mean : (n,), (T, n) or (N, T, n)
    cov : (n, n), (T, n, n) or (N, T, n, n)
        An entry is ±inf where a diffuse start still reaches it.
    """

    mean: Array
    cov: Array
    _index: Any = field(default=None, kw_only=True)
    _names: tuple[str, ...] | None = field(default=None, kw_only=True)

    @property
    def std(self) -> Array:
        """The standard deviations, with the shape of `mean`."""
        return np.sqrt(diagonal(self.cov))

    def to_frame(self, names: Sequence[str] | None = None) -> Any:
        """A DataFrame with the index of y, and columns (mean or std, state).

        `names` are those of the states; by default the model's, or x0, x1, and so on.
        """
        return to_frame(self._columns(names), self._index)

    def _columns(self, names: Sequence[str] | None, *prefix: str) -> dict[tuple[Any, ...], Array]:
        n = self.mean.shape[-1]
        if names is None:
            names = self._names or [f"x{i}" for i in range(n)]
        elif (
            isinstance(names, str)
            or not isinstance(names, Sized)
            or not len(names) == len(set(names)) == n
        ):
            raise InputError(f"names must be {n} different names, but is {names!r:.60}.")
        return {
            (*prefix, kind, name): np.atleast_1d(values[..., i])
            for kind, values in (("mean", self.mean), ("std", self.std))
            for i, name in enumerate(names)
        }

    def __repr__(self) -> str:
        if self.mean.ndim == 1 and len(self.mean) <= 6:
            return f"Estimates(mean={short(self.mean)}, std={short(self.std)})"
        return f"Estimates({describe(self.mean)})"


_Estimates = TypeVar("_Estimates", bound=Estimates)


def labelled(estimates: _Estimates, index: Any) -> _Estimates:
    """Give new estimates the labels of their rows, for frames and plots."""
    vars(estimates)["_index"] = index
    return estimates


def labels_of(estimates: object) -> Any:
    """The labels of the rows; None if there are none, or these are no `Estimates`."""
    return estimates._index if isinstance(estimates, Estimates) else None


def names_of(estimates: object) -> tuple[str, ...] | None:
    """The names of the columns; None if there are none, or these are no `Estimates`."""
    return estimates._names if isinstance(estimates, Estimates) else None


def named(estimates: _Estimates, names: tuple[str, ...] | None) -> _Estimates:
    """Give new estimates the names of their columns."""
    vars(estimates)["_names"] = names
    return estimates


def short(values: Array) -> str:
    """A vector on one line."""
    return f"[{', '.join(f'{value:.6g}' for value in values)}]"


def describe(mean: Array) -> str:
    """The sizes of an array of means, in words."""
    axes = ("series", "steps", "states")[-mean.ndim :]
    return ", ".join(f"{axis}={size}" for axis, size in zip(axes, mean.shape, strict=True))


def index_of(y: object) -> Any:
    """The index of a pandas object; None for anything else."""
    return getattr(y, "index", None) if hasattr(y, "iloc") else None


def to_frame(columns: Mapping[Any, Array], index: Any) -> Any:
    """A DataFrame of columns of shape (T,), or (N, T) with an index of (series, step)."""
    pandas = require("pandas", needed_for="to_frame")
    shape = next(iter(columns.values())).shape
    if index is None:
        index = pandas.RangeIndex(shape[-1], name="step")
    elif isinstance(index, range):
        index = pandas.RangeIndex(index.start, index.stop, name="step")
    if len(shape) == 2:
        index = pandas.MultiIndex.from_product([range(shape[0]), index], names=["series", "step"])
    return pandas.DataFrame({key: values.ravel() for key, values in columns.items()}, index=index)
