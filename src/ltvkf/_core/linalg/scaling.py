"""Scaling to units that a problem chooses for itself, so that the user's units decide nothing.

A *unit* is a typical size of one variable. Each function here follows a change of the user's units.
"""

import numpy as np

from ltvkf._core.linalg.stacks import Array, diagonal


def deviations(M: Array) -> Array:
    """√|M[i, i]|: for a covariance, the standard deviations."""
    return np.sqrt(np.abs(diagonal(M)))


def to_correlation(M: Array) -> tuple[Array, Array]:
    """M scaled to a unit diagonal, and the units: M = correlation × units unitsᵀ, entry by entry.

    A variable of zero variance gets the unit 1, so a covariance keeps a row of zeros there.
    """
    units = deviations(M)
    units = np.where(units > 0, units, 1.0)
    return M / units[..., :, None] / units[..., None, :], units


def rescale(M: Array, units: Array) -> Array:
    """M[i, j] / (units[i] units[j]), with a row and a column of zeros where a unit is zero."""
    inverse = np.divide(1.0, units, out=np.zeros_like(units), where=units > 0)
    return M * inverse[..., :, None] * inverse[..., None, :]


def power_of_two(sizes: Array) -> Array:
    """The next power of two above each size, and 1 for zero. Scaling by it does not round."""
    return np.asarray(np.ldexp(1.0, np.frexp(sizes)[1]))


def fill_units(units: Array, coupling: Array) -> Array:
    """`units`, with one found for each state whose own is zero or not finite.

    `coupling[i, j]` ≥ 0 is how far state j moves state i. A state gets the size at which it moves
    another by one unit, or else the size to which the others move it.
    """
    units = np.where(np.isfinite(units), units, 0.0)
    while not (known := units > 0).all():
        effect = (coupling[known] / units[known, None]).max(axis=0, initial=0.0)
        guess = np.divide(1.0, effect, out=(coupling * units).max(axis=1), where=effect > 0)
        guess[known | ~np.isfinite(guess)] = 0.0
        if not guess.any():
            guess[known.argmin()] = 1.0
        units = units + guess
    return units


def balancing_units(coupling: Array, seen: Array | None = None) -> Array:
    """The units that bring the nonzero couplings closest to 1, by least squares on logarithms.

    `coupling[i, j]` ≥ 0 is how far state j moves state i, and `seen[j]` ≥ 0 how far it moves the
    outputs. They become coupling[i, j] units[j] / units[i] and seen[j] units[j].
    """
    identity = np.eye(len(coupling))
    seen = np.zeros(len(coupling)) if seen is None else seen
    into, out_of = np.nonzero(coupling * (1 - identity))
    design = np.concatenate([identity[into] - identity[out_of], -identity[seen > 0]])
    sizes = np.log(np.concatenate([coupling[into, out_of], seen[seen > 0]]))
    units: Array = np.exp(np.linalg.lstsq(design, sizes)[0])
    return units


def equilibrate(M: Array) -> tuple[Array, Array]:
    """A column and a row of powers of two, whose product with M has entries up to about 1.

    Every nonzero row and column of the product has such an entry (Ruiz's iteration).
    """
    # For a covariance in any units, this start is already the answer.
    rows = np.ldexp(1.0, -np.frexp(deviations(M))[1])[:, None]
    columns = rows.T
    # Each round halves the exponents that are left, and those of float64 have 11 bits.
    for _ in range(12):
        size = np.sqrt(np.abs(M) * rows * columns)
        rows = np.ldexp(rows, -np.frexp(size.max(axis=1, keepdims=True))[1])
        columns = np.ldexp(columns, -np.frexp(size.max(axis=0, keepdims=True))[1])
    return rows, columns
