"""Inverses that carry a bound on the error of each entry."""

import numpy as np

from ltvkf._core.bounds.enclosure import Enclosure, exact
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.tolerances import TINY

_BALANCING_ROUNDS = 12
# The Neumann series is summed to the power 2⁶, by which it must have died away.
_SQUARINGS, _DIED_AWAY = 6, 1e-9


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


def inverse(M: Enclosure) -> Enclosure:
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
    return Enclosure(X, 2 * series @ np.abs(X) + TINY * (X != 0))


def inverse_form(M: Enclosure, B: Enclosure) -> Enclosure:
    """Bᵀ M⁻¹ B for a symmetric M, with an error that grows as M's condition, not its square."""
    X = inverse(M)
    Y = exact(X.value @ B.value)
    residual = B - M @ Y
    # For any Y, with r = B − M Y, the form is Bᵀ Y + Yᵀ r + rᵀ M⁻¹ r.
    return (B.T @ Y + Y.T @ residual + residual.T @ X @ residual).symmetric()
