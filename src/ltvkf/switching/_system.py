"""The system in units of its own, and the linear equations that a block of samples offers."""

from dataclasses import dataclass

import numpy as np

from ltvkf._core.linalg.stacks import Array, Indices, Mask
from ltvkf._core.tolerances import EPS, TINY
from ltvkf.errors import NumericalError

#: Singular values and misfits below this fraction of their scale are rounding.
ROUNDING = 1e-12


def norm(vectors: Array) -> Array:
    """Euclidean lengths along the last axis, with no squares to overflow or underflow."""
    lengths: Array = np.hypot.reduce(vectors, axis=-1, initial=0.0)
    return lengths


def spectral_radius(A: Array) -> float:
    """The largest modulus of an eigenvalue."""
    return float(np.abs(np.linalg.eigvals(A)).max())


def check_range(what: str, *arrays: Array) -> None:
    """Refuse results that have overflowed."""
    if not all(np.isfinite(array).all() for array in arrays):
        raise NumericalError(f"{what} overflows float64. Use smaller units, or fewer steps.")


def advance_rows(rows: Array, A: Array) -> Array:
    """rows @ A, with zeros for entries that cancel to rounding, as they do where A is singular."""
    product = rows @ A
    return np.where(np.abs(product) < 4 * len(A) * EPS * (np.abs(rows) @ np.abs(A)), 0.0, product)


def balance(A: Array, sensors: Array) -> tuple[Array, Array, Array]:
    """A and the sensors for the state `units * x`, and those units, which are powers of two.

    Each state is measured by its largest effect on an output. The result is the same, within a
    factor of two, whatever units the user chose, and so are the ranks that are judged from it.
    """
    with np.errstate(all="ignore"):
        step = A / (spectral_radius(np.abs(A)) or 1.0)
        rows, effect = sensors, np.zeros(len(A))
        for _ in range(len(A)):
            effect = np.maximum(effect, np.abs(rows).max(axis=0))
            rows = advance_rows(rows, step)
        units = np.ldexp(1.0, np.frexp(effect)[1])
        balanced = A * (units[:, None] / units)
    check_range("A product of A and the sensors", effect, balanced)
    return balanced, sensors / units, units


@dataclass(frozen=True)
class Block:
    """Sample i of a block says that rows[i, j] @ x = targets[i, j], for some mode j.

    Missing samples are left out. Both sides have been multiplied by weights[i].
    """

    rows: Array
    targets: Array
    weights: Array
    #: Samples that are not exactly zero. Only these tell anything about the noise.
    nonzero: Mask
    #: The length of the weighted samples, with the inputs' part in them.
    size: float

    @property
    def floor(self) -> float:
        """The misfit that rounding alone can cause."""
        return ROUNDING * self.size + TINY

    def errors(self, states: Array) -> Array:
        """The factors of (5) at each state, with shape (..., samples, modes)."""
        errors: Array = self.targets - np.einsum("imn,...n->...im", self.rows, states)
        return errors

    def nearest_paths(self, states: Array) -> Indices:
        """For each state, the mode that comes closest to each sample."""
        paths: Indices = np.abs(self.errors(states)).argmin(axis=-1)
        return paths


class System:
    """x[k+1] = A x[k] + drive[k] and its sensors, in balanced units."""

    def __init__(self, A: Array, sensors: Array) -> None:
        self.A, self.sensors, self.units = balance(A, sensors)
        #: Samples are weighted down as fast as the state can grow, so that the last few of a block
        #: do not drown the rest. They are never weighted up, which would amplify the noise.
        self.growth = max(1.0, spectral_radius(self.A))
        self._rows = self.sensors[None]

    def rows(self, length: int) -> Array:
        """C(j) (A / growth)ⁱ for i < length, with shape (length, m, n)."""
        if length > len(self._rows):
            rows = list(self._rows)
            while len(rows) < length:
                rows.append(advance_rows(rows[-1], self.A / self.growth))
            self._rows = np.array(rows)
        return self._rows[:length]

    def block(self, y: Array, drives: Array) -> Block:
        """The equations for x[k], from y[k:k+N] and the N drives B u of the same steps."""
        weights = self.growth ** -np.arange(len(y), dtype=np.float64)
        forced = np.zeros_like(drives)
        if drives.any():
            for i in range(1, len(y)):
                forced[i] = self.A @ forced[i - 1] / self.growth + weights[i] * drives[i - 1]
        seen = ~np.isnan(y)
        samples, offsets = (weights * y)[seen], forced[seen] @ self.sensors.T
        rows, targets = self.rows(len(y))[seen], samples[:, None] - offsets
        size = norm(np.abs(samples) + np.abs(offsets).max(axis=1))
        check_range("A block of samples", rows, size)
        return Block(rows, targets, weights[seen], y[seen] != 0, float(size))

    def predict(self, states: Array, drives: Array) -> Array:
        """States, one in each row, moved on by one step for each drive: (6), or (11)."""
        for drive in drives:
            states = states @ self.A.T + drive
        check_range("The predicted state", states / self.units)
        return states
