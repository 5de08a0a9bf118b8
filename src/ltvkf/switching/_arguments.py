"""Reading the arguments that the switching functions share."""

import numpy as np

from ltvkf._core.inputs.arrays import read_array
from ltvkf._core.inputs.shapes import expand
from ltvkf._core.linalg.stacks import Array
from ltvkf.errors import InputError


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
