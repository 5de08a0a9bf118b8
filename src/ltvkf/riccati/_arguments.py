"""The arguments of `solve_dare`, checked and written out in full."""

import numpy as np

from ltvkf._core.inputs.arrays import as_real, read_array
from ltvkf._core.inputs.covariance import rounding_allowance
from ltvkf._core.inputs.shapes import expand
from ltvkf._core.linalg.stacks import Array, symmetrize
from ltvkf._core.model.model import joint_noise
from ltvkf.errors import InputError
from ltvkf.riccati._equation import ROUNDING


def read_equation(
    A: object, B: object, Q: object, R: object, S: object
) -> tuple[Array, Array, Array, float]:
    """A, B, the joint cost, and how far rounding may have left that from semidefinite."""
    given = {"A": A, "B": B, "Q": Q, "R": R, "S": 0.0 if S is None else S}
    for name, value in given.items():
        if value is None:
            raise InputError(f"{name} is None, but the equation needs it. For none at all, give 0.")
    arrays = {name: read_array(name, value) for name, value in given.items()}
    for name, array in arrays.items():
        if array.size == 0 or array.ndim > 2:
            raise InputError(f"{name} has shape {array.shape}, but it must be one nonempty matrix.")
    n = next((len(arrays[name]) for name in "ABQ" if arrays[name].ndim == 2), 1)
    if arrays["B"].ndim:
        m = arrays["B"].shape[1] if arrays["B"].ndim == 2 else arrays["B"].size if n == 1 else 1
    else:
        m = len(arrays["R"]) if arrays["R"].ndim and not arrays["B"] else n
    shapes = {"A": (n, n), "B": (n, m), "Q": (n, n), "R": (m, m), "S": (n, m)}
    full = {name: expand(name, arrays[name], shapes[name], over_time=False) for name in given}
    dtypes = [as_real(name, given[name]).dtype for name in "QRS"]
    allowance = max(map(rounding_allowance, dtypes))
    for name in "QR":
        _check_symmetric(name, full[name], allowance)
    cost = joint_noise(symmetrize(full["Q"]), full["S"], symmetrize(full["R"]))
    shorter = any(dtype.kind == "f" and dtype.itemsize < 8 for dtype in dtypes)
    return full["A"], full["B"], cost, allowance if shorter else ROUNDING


def _check_symmetric(name: str, M: Array, allowance: float) -> None:
    spread = np.sqrt(np.abs(M.diagonal()))
    scale = np.maximum(np.outer(spread, spread), np.abs(symmetrize(M)))
    wrong = np.abs(M / 2 - M.T / 2) > allowance * scale
    if wrong.any():
        i, j = np.argwhere(wrong)[0]
        raise InputError(
            f"{name} is not symmetric: entry [{i}, {j}] is {M[i, j]:.10g}, "
            f"but entry [{j}, {i}] is {M[j, i]:.10g}."
        )
