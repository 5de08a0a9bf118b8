"""The system, read and put in units of its own, and the equations that a block of samples gives."""

from dataclasses import dataclass

import numpy as np

from ltvkf._core.inputs.arrays import read_array
from ltvkf._core.inputs.shapes import expand
from ltvkf._core.linalg.scaling import power_of_two
from ltvkf._core.linalg.stacks import Array, Indices, Mask, spectral_radius
from ltvkf._core.tolerances import EPS, TINY
from ltvkf.errors import InputError, NumericalError

#: Singular values and misfits below this fraction of their scale are rounding. It allows for the
#: errors that a block's worth of products with A builds up.
FIT_ROUNDING = 1e-12
#: An entry that is this fraction of its terms, for each term, is what rounding leaves of a zero.
CANCELLED_ENTRY = 4 * EPS


def norm(vectors: Array) -> Array:
    """Euclidean lengths along the last axis, with no squares to overflow or underflow."""
    lengths: Array = np.hypot.reduce(vectors, axis=-1, initial=0.0)
    return lengths


def check_range(what: str, *arrays: Array) -> None:
    """Refuse results that have overflowed."""
    if not all(np.isfinite(array).all() for array in arrays):
        raise NumericalError(f"{what} overflows float64. Use smaller units, or fewer steps.")


def advance_rows(rows: Array, A: Array) -> Array:
    """rows @ A, with zeros for entries that cancel to rounding, as they do where A is singular."""
    product = rows @ A
    rounding = len(A) * CANCELLED_ENTRY * (np.abs(rows) @ np.abs(A))
    return np.where(np.abs(product) < rounding, 0.0, product)


def balance(A: Array, sensors: Array) -> tuple[Array, Array, Array]:
    """A and the sensors for the state `units * x`, and those units, which are powers of two.

    Each state is measured by its largest effect on an output. The result is the same, within a
    factor of two, whatever units the user chose, and so are the ranks that are judged from it.
    """
    with np.errstate(all="ignore"):
        step = A / (float(spectral_radius(np.abs(A))) or 1.0)
        rows, effect = sensors, np.zeros(len(A))
        for _ in range(len(A)):
            effect = np.maximum(effect, np.abs(rows).max(axis=0))
            rows = advance_rows(rows, step)
        units = power_of_two(effect)
        balanced = A * (units[:, None] / units)
    check_range("A product of A and the sensors", effect, balanced)
    return balanced, sensors / units, units


@dataclass(frozen=True)
class SampleBlock:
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
        return FIT_ROUNDING * self.size + TINY

    def errors(self, states: Array) -> Array:
        """The factors of (5) at each state, with shape (..., samples, modes)."""
        errors: Array = self.targets - np.einsum("imn,...n->...im", self.rows, states)
        return errors

    def nearest_paths(self, states: Array) -> Indices:
        """For each state, the mode that comes closest to each sample."""
        paths: Indices = np.abs(self.errors(states)).argmin(axis=-1)
        return paths


class BalancedSystem:
    """x[k+1] = A x[k] + drive[k] and its sensors, in balanced units."""

    def __init__(self, A: Array, sensors: Array) -> None:
        self.A, self.sensors, self.units = balance(A, sensors)
        #: Samples are weighted down as fast as the state can grow, so that the last few of a block
        #: do not drown the rest. They are never weighted up, which would amplify the noise.
        self.growth = max(1.0, float(spectral_radius(self.A)))
        self._rows = self.sensors[None]

    def rows(self, length: int) -> Array:
        """C(j) (A / growth)ⁱ for i < length, with shape (length, m, n)."""
        if length > len(self._rows):
            rows = list(self._rows)
            while len(rows) < length:
                rows.append(advance_rows(rows[-1], self.A / self.growth))
            self._rows = np.array(rows)
        return self._rows[:length]

    def block(self, y: Array, drives: Array) -> SampleBlock:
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
        return SampleBlock(rows, targets, weights[seen], y[seen] != 0, float(size))

    def predict(self, states: Array, drives: Array) -> Array:
        """States, one in each row, moved on by one step for each drive: (6), or (11)."""
        for drive in drives:
            states = states @ self.A.T + drive
        check_range("The predicted state", states / self.units)
        return states


# The name in pickles of the first format.
System = BalancedSystem


def read_system(A: object, sensors: object) -> tuple[Array, Array]:
    """A with shape (n, n), and the sensors with shape (m, n)."""
    transition, rows = read_array("A", A), read_array("sensors", sensors)
    shape = rows.shape
    if rows.ndim == 3 and shape[1] == 1:
        rows = rows[:, 0]
    if transition.ndim == 0:
        transition = transition * np.eye(rows.shape[1] if rows.ndim == 2 else 1)
    if transition.ndim != 2 or not transition.shape[0] == transition.shape[1] > 0:
        raise InputError(f"A has shape {transition.shape}, but it must be one square matrix.")
    n = len(transition)
    if rows.ndim < 2 and (n == 1 or rows.size == n):
        rows = rows.reshape(-1, n)
    if rows.ndim != 2 or rows.shape[1] != n or not len(rows):
        raise InputError(
            f"sensors has shape {shape}, but it must be (m, {n}) to fit A: one row for each mode, "
            "and at least one mode."
        )
    return transition, rows


def read_state(name: str, value: object, n: int) -> Array:
    """One state, with shape (n,)."""
    return expand(name, read_array(name, value), (n,), over_time=False)


def read_samples(y: object) -> Array:
    """One number for each step, NaN where it is missing."""
    samples = read_array("y", y, missing=True)
    if samples.ndim == 0 or samples.shape[1:] not in ((), (1,)) or not samples.size:
        raise InputError(
            f"y has shape {samples.shape}, but it must be (T,) or (T, 1): one number for each "
            "step, and at least one step."
        )
    return samples.ravel()


def read_input_matrix(B: object, n: int) -> Array | None:
    """B with shape (n, p), or None."""
    if B is None:
        return None
    matrix = read_array("B", B)
    if matrix.ndim == 0:
        return matrix * np.eye(n)
    if matrix.ndim > 2 or len(matrix) != n or not matrix.size:
        raise InputError(f"B has shape {matrix.shape}, but it must be ({n}, p) to fit A.")
    return matrix.reshape(n, -1)


def read_inputs(u: object, B: Array | None, steps: int) -> Array:
    """u with shape (steps, p). A last row, which moves no state of the record, may be left out."""
    check_input_pair(u, B)
    if B is None:
        return np.zeros((steps, 0))
    inputs, p = read_array("u", u), B.shape[1]
    shape = inputs.shape
    if inputs.ndim == 1 and p == 1:
        inputs = inputs[:, None]
    if inputs.shape not in ((steps, p), (steps - 1, p)):
        raise InputError(
            f"u has shape {shape}, but it must be ({steps}, {p}) or ({steps - 1}, {p}) "
            "to fit y and B."
        )
    return np.vstack([inputs, np.zeros((steps - len(inputs), p))])


def check_input_pair(u: object, B: Array | None) -> None:
    """Refuse one of u and B without the other."""
    if (u is None) != (B is None):
        given, absent = ("u", "B") if B is None else ("B", "u")
        raise InputError(f"{given} is given, but {absent} is not. Give both or neither.")
