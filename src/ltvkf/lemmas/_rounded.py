"""Matrices that carry a bound on the error of each entry, from the data's last bits onward.

This is running error analysis (Higham, Accuracy and Stability of Numerical Algorithms, chapter 3).
Bounds entry by entry scale with the units of each row and column. A scalar is a 1 × 1 matrix, and
what does not exist, such as the inverse of a singular matrix, is NaN.
"""

from dataclasses import dataclass

import numpy as np

from ltvkf._core.linalg.stacks import Array, symmetrize
from ltvkf._core.tolerances import EPS, TINY

_BALANCING_ROUNDS = 12
# The Neumann series is summed to the power 2⁶, by which it must have died away.
_SQUARINGS, _DIED_AWAY = 6, 1e-9


@dataclass(frozen=True)
class Rounded:
    """A matrix within `error` of `value`, entry by entry."""

    value: Array
    error: Array

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: tuple[slice, slice]) -> "Rounded":
        return Rounded(self.value[index], self.error[index])

    def __neg__(self) -> "Rounded":
        return Rounded(-self.value, self.error)

    def __add__(self, other: "Rounded") -> "Rounded":
        total = self.value + other.value
        return Rounded(total, self.error + other.error + EPS * np.abs(total))

    def __sub__(self, other: "Rounded") -> "Rounded":
        return self + -other

    def __matmul__(self, other: "Rounded") -> "Rounded":
        size, other_size = np.abs(self.value), np.abs(other.value)
        reach = other_size + other.error
        error = self.error @ reach + size @ (other.error + (len(other) + 1) * EPS * other_size)
        underflow = TINY * ((size + self.error > 0) @ (reach > 0))
        return Rounded(self.value @ other.value, error + underflow)

    @property
    def T(self) -> "Rounded":
        return Rounded(self.value.T, self.error.T)

    @property
    def exists(self) -> bool:
        return bool(np.isfinite(self.value).all() and np.isfinite(self.error).all())

    def symmetric(self) -> "Rounded":
        return Rounded(symmetrize(self.value), symmetrize(self.error))

    def trace(self) -> "Rounded":
        rounding = len(self) * EPS * np.trace(np.abs(self.value))
        return scalar(np.trace(self.value), np.trace(self.error) + rounding)

    def norm(self) -> "Rounded":
        """The spectral norm."""
        if not self.exists:
            return scalar(np.nan, np.nan)
        norm, error = np.linalg.norm(self.value, 2), np.linalg.norm(self.error, 2)
        return scalar(norm, error + 4 * max(self.value.shape) * EPS * norm)

    def square_sum(self) -> "Rounded":
        """The square of the Frobenius norm."""
        column = Rounded(self.value.reshape(-1, 1), self.error.reshape(-1, 1))
        return column.T @ column


def scalar(value: float | np.floating, error: float | np.floating = 0.0) -> Rounded:
    """A number as a 1 × 1 matrix."""
    return Rounded(np.full((1, 1), value), np.full((1, 1), error))


def exact(value: Array) -> Rounded:
    """A matrix without error."""
    return Rounded(value, np.zeros_like(value))


def blocks(rows: list[list[Rounded]]) -> Rounded:
    """The matrix of these blocks."""
    values = np.block([[block.value for block in row] for row in rows])
    return Rounded(values, np.block([[block.error for block in row] for row in rows]))


def balance(M: Array) -> tuple[Array, Array]:
    """Powers of two for the rows and the columns, which bring their largest entries near 1."""
    diagonal = np.sqrt(np.abs(M.diagonal()))
    # For a covariance in any units, this start is already the answer.
    rows = np.ldexp(1.0, -np.frexp(diagonal)[1])[:, None]
    columns = rows.T
    for _ in range(_BALANCING_ROUNDS):
        size = np.sqrt(np.abs(M) * rows * columns)
        rows = np.ldexp(rows, -np.frexp(size.max(axis=1, keepdims=True))[1])
        columns = np.ldexp(columns, -np.frexp(size.max(axis=0, keepdims=True))[1])
    return rows, columns


def inverse(M: Rounded) -> Rounded:
    """M⁻¹; NaN unless every matrix within the error of M is proved invertible."""
    identity, nothing = np.eye(len(M)), exact(np.full(M.value.shape, np.nan))
    if not M.exists:
        return nothing
    rows, columns = balance(M.value)
    try:
        X = np.linalg.inv(M.value * rows * columns) * columns.T * rows.T
    except np.linalg.LinAlgError:
        return nothing
    X += (identity - X @ M.value) @ X
    residual = exact(identity) - exact(X) @ M
    # With N = |I − X M|, the error of X is at most (N + N² + …) |X|.
    series = power = np.abs(residual.value) + residual.error
    for _ in range(_SQUARINGS):
        series, power = series + series @ power, power @ power
    if not np.trace(power) < _DIED_AWAY:
        return nothing
    return Rounded(X, 2 * series @ np.abs(X) + TINY * (X != 0))


def inverse_form(M: Rounded, B: Rounded) -> Rounded:
    """Bᵀ M⁻¹ B for a symmetric M, with an error that grows as M's condition, not its square."""
    X = inverse(M)
    Y = exact(X.value @ B.value)
    residual = B - M @ Y
    # For any Y, with r = B − M Y, the form is Bᵀ Y + Yᵀ r + rᵀ M⁻¹ r.
    return (B.T @ Y + Y.T @ residual + residual.T @ X @ residual).symmetric()
