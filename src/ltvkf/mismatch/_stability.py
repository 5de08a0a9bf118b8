"""Whether the range of A holds an unstable plant."""

import numpy as np
import scipy

from ltvkf._core.bounds.hidden_modes import hidden_mode, system_of
from ltvkf._core.linalg.stacks import Array
from ltvkf.mismatch._lyapunov import spectral_radius
from ltvkf.mismatch._search import starting_points

_CLIMBS = 6


def is_unstable(A: Array) -> bool:
    """Whether A is confirmed to have a mode that does not decay, up to rounding in its entries."""
    return hidden_mode(system_of(A[None], A[None, :0]), "outside circle") is not None


def least_stable(A: Array, limit: Array) -> tuple[float, Array]:
    """The largest spectral radius found among the corners of A ± limit, and that corner's error."""
    if not limit.any():
        return spectral_radius(A), limit
    n = len(A)
    starts = starting_points(-limit.ravel(), limit.ravel(), 8 if n <= 20 else 2)
    largest, worst = -1.0, limit
    # The design itself comes last, since the error that is returned should not be zero.
    for error in starts[::-1].reshape(-1, n, n):
        for _ in range(_CLIMBS):
            values, left, right = scipy.linalg.eig(A + error, left=True)
            top = np.abs(values).argmax()
            if np.abs(values[top]) > largest and error.any():
                largest, worst = float(np.abs(values[top])), error
            u, v = left[:, top].conj(), right[:, top]
            # A positive multiple of the gradient of |λ|.
            rise = (np.conj(values[top] * (u @ v)) * np.outer(u, v)).real
            corner = np.where(rise < 0, -limit, limit)
            if (corner == error).all():
                break
            error = corner
    own = spectral_radius(A)
    if largest < 1 <= own:
        return own, np.zeros_like(limit)
    return largest, worst
