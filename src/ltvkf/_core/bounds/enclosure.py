"""Gramians that carry a bound on their own error, so that "positive definite" is a proof.

Each entry's bound covers the doubt in the data and every rounding since, by the usual running
error analysis (Higham, Accuracy and Stability of Numerical Algorithms, chapter 3). Bounds entry by
entry scale with the states' units, so no conclusion depends on these.
"""

from typing import NamedTuple

import numpy as np

from ltvkf._core.linalg.stacks import Array, diagonal
from ltvkf._core.scan.root_window import by_lanes, cholesky_or_nan, invert_triangle
from ltvkf._core.tolerances import EPS, TINY


class Enclosure(NamedTuple):
    """A stack of transition matrices F and of Gramians Σ Φᵀ J Φ, with bounds on their errors."""

    F: Array
    F_error: Array
    gramian: Array
    error: Array


def _compose(*parts: Array) -> tuple[Array, ...]:
    F1, dF1, O1, dO1, F2, dF2, O2, dO2 = parts
    rounding = (len(F1) + 2) * EPS
    plain, transposed = "ikl,kjl->ijl", "kil,kjl->ijl"
    size1, size2 = np.abs(F1), np.abs(O2)
    dF1 += rounding * size1
    reach = size1 + dF1
    F_error = np.einsum(plain, np.abs(F2), dF1) + np.einsum(plain, dF2, reach)
    # With r = |F1| + dF1, the error of F1ᵀ O2 F1 is at most the symmetric part of
    # rᵀ (dO2 r + 2 |O2| dF1).
    inner = np.einsum(plain, dO2, reach) + 2 * np.einsum(plain, size2, dF1)
    error = np.einsum(transposed, reach, inner) + dO1 + rounding * np.abs(O1)
    gramian = np.einsum(transposed, F1, np.einsum(plain, O2, F1)) + O1
    gramian, error = (0.5 * (M + M.swapaxes(0, 1)) for M in (gramian, error))
    return np.einsum(plain, F2, F1), F_error, gramian, error


def compose_enclosures(first: Enclosure, second: Enclosure) -> Enclosure:
    """The enclosure of `first` followed by `second`."""
    return Enclosure(*by_lanes(_compose, *first, *second))


def proved_inverse_root(gramian: Array, error: Array) -> Array:
    """X with (Xᵀ X)⁻¹ below every matrix in the enclosure; NaN if one of them may be singular."""
    n = gramian.shape[-1]
    with np.errstate(all="ignore"):
        variances = diagonal(gramian)
        scale = np.sqrt(variances)
        # Gershgorin's discs at unit diagonal, then Cholesky's own rounding, then underflow.
        shift = np.einsum("...ij,...j->...i", error, 1 / scale) * scale
        shift += n * (n + 1) * EPS * variances + TINY / EPS
        lowered = gramian.copy()
        lowered[..., range(n), range(n)] -= shift
    return invert_triangle(cholesky_or_nan(lowered))
