"""Lower triangular roots of long stacks of small matrices.

Nothing raises: a matrix that fails gets inf or NaN, and the others are unharmed. NumPy's routines
would raise for the whole stack, and for a few states they are slower.

The package has these forms of Cholesky's method:

    cholesky_or_nan                 definite matrices
    stacks.factor_semidefinite      singular ones, with pivoting, where any root will do
    whitening.whiten                singular ones, in the given order of the variables
    batch_last.inverse_cholesky     L⁻¹ alone, in the layout of the filter's kernels
"""

import numpy as np

from ltvkf._core.linalg.batch_last import in_batches
from ltvkf._core.linalg.stacks import Array

# A sum of squares below this, about TINY / EPS, has lost digits to underflow.
_UNDERFLOWED = 1e-290


def cholesky_or_nan(M: Array) -> Array:
    """Cholesky factors. The last entry is NaN for each matrix that is not positive definite."""
    return in_batches(lambda batch: (_cholesky_batch(batch),), M)[0]


def triangle(*blocks: Array) -> Array:
    """The lower triangular root of the sum of X Xᵀ over the blocks."""
    return in_batches(lambda *batches: (triangle_batch(*batches),), *blocks)[0]


def invert_triangle(L: Array) -> Array:
    """The inverses of lower triangular matrices."""
    return in_batches(lambda batch: (invert_batch(batch),), L)[0]


def _cholesky_batch(M: Array) -> Array:
    root = np.zeros_like(M)
    for j in range(len(M)):
        column = M[j:, j] - np.einsum("ikl,kl->il", root[j:, :j], root[j, :j])
        root[j:, j] = column / np.sqrt(column[0])
    return root


def triangle_batch(*blocks: Array) -> Array:
    """`triangle` with the batch axis last, by modified Gram–Schmidt on the rows."""
    rest = np.concatenate(blocks, axis=1)
    n, _, count = rest.shape
    root = np.zeros((n, n, count))
    for j in range(n):
        products = np.einsum("ikl,kl->il", rest[j:], rest[j])
        inverse = np.where(products[0] < _UNDERFLOWED, 0.0, 1 / products[0])
        root[j:, j] = products * np.sqrt(inverse)
        rest[j + 1 :] -= (products[1:] * inverse)[:, None] * rest[j]
    return root


def invert_batch(L: Array) -> Array:
    """`invert_triangle` with the batch axis last."""
    inverse = np.zeros_like(L)
    for i in range(len(L)):
        inverse[i, i] = 1 / L[i, i]
        inverse[i, :i] = -np.einsum("kl,kjl->jl", L[i, :i], inverse[:i, :i]) * inverse[i, i]
    return inverse
