"""Matrices that carry a bound on the error of each entry through sums and products.

This is running error analysis (Higham, Accuracy and Stability of Numerical Algorithms, chapter 3),
and with parameters it is affine arithmetic. Bounds entry by entry scale with the units of each
row and column, and an exact zero stays exact. A number is a 1 × 1 matrix, and what does not exist,
such as the inverse of a singular matrix, is NaN.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ltvkf._core.linalg.stacks import Array, Indices, symmetrize
from ltvkf._core.tolerances import EPS, TINY

#: More than any sum of products loses to underflow, and itself clear of the slow subnormals.
UNDERFLOW_ALLOWANCE = TINY / EPS
_LEAST_FLOAT = float(np.finfo(np.float64).smallest_subnormal)


def round_up(value: Array, operations: int) -> Array:
    """An upper bound on a result that `operations` roundings of positive numbers gave."""
    return _inflated(value, operations) + UNDERFLOW_ALLOWANCE


def _inflated(value: Array, operations: int) -> Array:
    """`round_up` where nothing can have underflowed, as in a sum."""
    return value * (1 + (operations + 2) * EPS)


@dataclass(frozen=True)
class Enclosure:
    """A matrix M, or a stack of them, with |M − value| ≤ error entry by entry.

    With `slopes`, M depends on p parameters, and |M(t) − value − Σ t[i] slopes[i]| ≤ error for all
    t in the box [−1, 1]^p. Sums and products keep that true in exact arithmetic: what is not linear
    in t goes into `error`, which therefore shrinks with the square of the slopes.
    """

    #: (..., rows, columns). Stacks broadcast against each other.
    value: Array
    error: Array
    #: (..., p, rows, columns)
    slopes: Array | None = None

    @cached_property
    def _linear_spread(self) -> Array:
        """A bound on |Σ t[i] slopes[i]|, for a matrix that has slopes."""
        assert self.slopes is not None
        return _inflated(np.abs(self.slopes).sum(axis=-3), self.slopes.shape[-3])

    @property
    def _linear_size(self) -> Array:
        """|value| + Σ |slopes|, to which the rounding of an operation is relative."""
        size = np.abs(self.value)
        return size if self.slopes is None else size + self._linear_spread

    @property
    def spread(self) -> Array:
        """A bound on |M − value|."""
        return self.error if self.slopes is None else _inflated(self._linear_spread + self.error, 1)

    @property
    def magnitude(self) -> Array:
        """A bound on |M|."""
        return _inflated(self._linear_size + self.error, 2)

    @property
    def highest(self) -> Array:
        """An upper bound on each entry."""
        return np.nextafter(self.value + self.spread, np.inf)

    @property
    def lowest(self) -> Array:
        """A lower bound on each entry."""
        return np.nextafter(self.value - self.spread, -np.inf)

    @property
    def exists(self) -> bool:
        """Whether every entry is bounded."""
        return bool(np.isfinite(self.value).all() and np.isfinite(self.spread).all())

    @property
    def T(self) -> "Enclosure":
        slopes = None if self.slopes is None else self.slopes.mT
        return Enclosure(self.value.mT, self.error.mT, slopes)

    def __len__(self) -> int:
        """The number of rows."""
        return int(self.value.shape[-2])

    def __getitem__(self, index: tuple[slice | Indices, slice | Indices]) -> "Enclosure":
        """The block of these rows and these columns."""
        rows, columns = index
        return Enclosure(*(array[..., rows, :][..., columns] for array in self._arrays))

    def take(self, members: Indices) -> "Enclosure":
        """Only these members of a stack. A stack of one stands for all of them."""
        return Enclosure(*(array if len(array) == 1 else array[members] for array in self._arrays))

    @property
    def _arrays(self) -> tuple[Array, ...]:
        return (self.value, self.error, *(() if self.slopes is None else (self.slopes,)))

    def without_slopes(self) -> "Enclosure":
        """A wider enclosure that does not depend on t."""
        return Enclosure(self.value, self.spread)

    def __neg__(self) -> "Enclosure":
        return Enclosure(-self.value, self.error, None if self.slopes is None else -self.slopes)

    def __add__(self, other: "Enclosure") -> "Enclosure":
        value = self.value + other.value
        rounded = np.abs(value)
        if self.slopes is not None and other.slopes is not None:
            rounded = rounded + self._linear_spread + other._linear_spread
        error = _inflated(self.error + other.error + EPS * rounded, 2)
        return Enclosure(value, error, _sum(self.slopes, other.slopes))

    def __sub__(self, other: "Enclosure") -> "Enclosure":
        return self + -other

    def __matmul__(self, other: "Enclosure") -> "Enclosure":
        inner, size, other_size = len(other), self._linear_size, other._linear_size
        slopes = _sum(
            None if self.slopes is None else self.slopes @ other.value[..., None, :, :],
            None if other.slopes is None else self.value[..., None, :, :] @ other.slopes,
        )
        # The last term makes up for an underflow here, which a large `size` would magnify.
        rounding = (inner + 1) * EPS * other_size + np.minimum(other_size, _LEAST_FLOAT)
        other_bound = other_size + other.error
        error = self.error @ other_bound + size @ (other.error + rounding)
        if self.slopes is not None and other.slopes is not None:
            error = error + self._linear_spread @ other._linear_spread
        error = _inflated(error, inner + 6)
        # That margin covers underflow too, unless the bound is itself tiny.
        if not error.min(initial=np.inf) > UNDERFLOW_ALLOWANCE:
            error += TINY * (np.sign(size + self.error) @ np.sign(other_bound))
        return Enclosure(self.value @ other.value, error, slopes)

    def times(self, factor: Array) -> "Enclosure":
        """The product, entry by entry, with an exact matrix or stack."""
        slopes = None if self.slopes is None else self.slopes * factor[..., None, :, :]
        size = np.abs(factor)
        error = size * self.error + EPS * (size * self._linear_size)
        underflow = TINY * (np.sign(size) * np.sign(self.magnitude))
        return Enclosure(self.value * factor, _inflated(error, 3) + underflow, slopes)

    def around(self, inner: "Enclosure") -> "Enclosure":
        """M inner Mᵀ."""
        return self @ inner @ self.T

    def total(self) -> "Enclosure":
        """The sum of all entries."""
        rows, columns = self.value.shape[-2:]
        return exact(np.ones((1, rows))) @ self @ exact(np.ones((columns, 1)))

    def trace(self) -> "Enclosure":
        def trace(array: Array) -> Array:
            return np.asarray(np.einsum("...ii->...", array))[..., None, None]

        error = trace(self.error) + len(self) * EPS * trace(self._linear_size)
        slopes = None if self.slopes is None else trace(self.slopes)
        return Enclosure(trace(self.value), _inflated(error, len(self)), slopes)

    def symmetric(self) -> "Enclosure":
        """(M + Mᵀ) / 2, without slopes."""
        value = symmetrize(self.value)
        rounding = np.where(self.value == self.value.mT, 0.0, EPS * np.abs(value))
        return Enclosure(value, _inflated(symmetrize(self.spread) + rounding, 2))

    def norm(self) -> "Enclosure":
        """The spectral norm of a single matrix."""
        if not self.exists:
            return scalar(np.nan, np.nan)
        norm, error = np.linalg.norm(self.value, 2), np.linalg.norm(self.spread, 2)
        return scalar(norm, error + 4 * max(self.value.shape) * EPS * (norm + error))

    def square_sum(self) -> "Enclosure":
        """The square of the Frobenius norm of a single matrix."""
        column = Enclosure(self.value.reshape(-1, 1), self.spread.reshape(-1, 1))
        return column.T @ column


def exact(value: Array, slopes: Array | None = None) -> Enclosure:
    """A matrix without error; with slopes, the function value + Σ t[i] slopes[i]."""
    return Enclosure(value, np.zeros(value.shape), slopes)


def exact_stack(value: Array, slopes: Array | None = None) -> Enclosure:
    """`exact`, with a single matrix taken as a stack of one."""
    return exact(value[None] if value.ndim == 2 else value, slopes)


def scalar(value: float | np.floating, error: float | np.floating = 0.0) -> Enclosure:
    """A number as a 1 × 1 matrix."""
    return Enclosure(np.full((1, 1), value), np.full((1, 1), error))


def blocks(rows: list[list[Enclosure]]) -> Enclosure:
    """The matrix of these blocks, without slopes."""
    values = np.block([[block.value for block in row] for row in rows])
    return Enclosure(values, np.block([[block.spread for block in row] for row in rows]))


def _sum(first: Array | None, second: Array | None) -> Array | None:
    if first is None or second is None:
        return second if first is None else first
    return first + second
