"""The extreme eigenvalues over a stack, to full relative accuracy however the rows are scaled."""

import numpy as np

from ltvkf._core.linalg.stacks import Array
from ltvkf._core.linalg.triangles import cholesky_or_nan, invert_triangle

# The matrices of largest trace, whose eigenvalues set the mark that the others must pass.
_FIRST_TRIED = 32
# A matrix within this fraction of the mark is not tried. The solver's own error is as large.
_TIE = 1e-13


def square_sum(X: Array) -> Array:
    """The trace of X Xᵀ, which is the square of the Frobenius norm."""
    total: Array = np.einsum("...ij,...ij->...", X, X)
    return total


def largest_eigenvalue(M: Array) -> tuple[float, int]:
    """The largest eigenvalue in a stack of semidefinite matrices, and its row; inf on overflow."""
    traces = np.einsum("kii->k", M)
    if not np.isfinite(traces).all():
        return np.inf, int(np.isfinite(traces).argmin())
    rows = np.arange(len(M))
    if len(M) > 4 * _FIRST_TRIED:
        # Most rows are ruled out by their trace or by a Cholesky factor, which cost far less.
        tried = np.argpartition(traces, -_FIRST_TRIED)[-_FIRST_TRIED:]
        best = np.linalg.eigvalsh(M[tried])[:, -1].max() * (1 + _TIE)
        rows = rows[traces > best]
        if len(rows):
            rows = rows[np.isnan(cholesky_or_nan(best * np.eye(M.shape[-1]) - M[rows])[:, -1, -1])]
        rows = np.union1d(rows, tried)
    values = np.linalg.eigvalsh(M[rows])[:, -1]
    return float(values.max()), int(rows[values.argmax()])


def largest_variance(root: Array) -> float:
    """The largest eigenvalue of root · rootᵀ over a stack."""
    with np.errstate(all="ignore"):
        return largest_eigenvalue(root @ np.ascontiguousarray(root.mT))[0]


def smallest_variance(root: Array) -> float:
    """The smallest eigenvalue of root · rootᵀ over a stack of lower triangles.

    It comes from the largest of the inverse, because an eigenvalue solver's error is relative
    to the largest eigenvalue, and with mixed units that is more than the smallest.
    """
    largest = largest_variance(invert_triangle(root))
    return 1 / largest if largest else 0.0
