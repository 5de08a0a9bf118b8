"""The Loewner order on stacks: upper bounds of several matrices, and inequalities as proofs."""

import numpy as np

from ltvkf._core.bounds.definite import dominating_diagonal, proved_definite
from ltvkf._core.linalg.stacks import (
    Array,
    Indices,
    congruence,
    gram,
    symmetrize,
    top_eigenvalue,
)
from ltvkf._core.tolerances import EPS

#: Each computed bound is widened by this fraction, so that it can be verified afterward. That is
#: far above rounding, and far below any digit of a result that matters.
WIDENING = 1e-9
# A bound that cannot be verified, as of an ill-conditioned matrix, is widened further.
_TRIED_WIDENINGS = (WIDENING, 1e-6, 1e-3, 1.0)


def outer(a: Array, b: Array) -> Array:
    """a bᵀ for stacks of vectors."""
    return a[..., :, None] * b[..., None, :]


def cholesky(X: Array) -> Array:
    """Cholesky factors. A `LinAlgError` from here ends a route of the proof without a claim."""
    return np.asarray(np.linalg.cholesky(X), dtype=np.float64)


def inverse(X: Array) -> Array:
    """The inverses of symmetric matrices, as computed."""
    return symmetrize(np.asarray(np.linalg.inv(X), dtype=np.float64))


def covering_diagonal(error: Array, scale: Array) -> Array:
    """`dominating_diagonal`, as matrices."""
    return dominating_diagonal(error, scale)[..., None] * np.eye(error.shape[-1])


def top_eigenvalues(M: Array) -> Array:
    """`top_eigenvalue`, with inf for a matrix that is not finite."""
    values = top_eigenvalue(M)
    return np.where(np.isnan(values), np.inf, values)


def ratio(M: Array, X: Array) -> float:
    """The least c with M ≤ c X throughout the stacks, as computed. It proves nothing."""
    return float(top_eigenvalues(congruence(np.linalg.inv(np.linalg.cholesky(X)), M)).max())


def is_below(M: Array, X: Array) -> bool:
    """Whether M < X is proved throughout the stacks."""
    return bool(proved_definite(X - M, 4 * EPS * (np.abs(X) + np.abs(M))).all())


def proved_ratio(M: Array, X: Array) -> float:
    """A c with M ≤ c X throughout the stacks, proved; inf if none is."""
    estimate = max(ratio(M, X), EPS)
    widened = (estimate * (1 + each) for each in _TRIED_WIDENINGS)
    return next((c for c in widened if is_below(M, c * X)), np.inf)


def widen(X: Array) -> Array:
    """X moved outward, by more than a few roundings of its entries."""
    n = X.shape[-1]
    wider: Array = (1 + WIDENING) * X + 8 * n * (n + 2) * EPS * X * np.eye(n)
    return wider


def join(M: Array, group: Indices) -> Array:
    """For each run of equal numbers in `group`, a small matrix above all of its definite M.

    Two matrices are diagonal in one basis, and the larger entries there are their upper bound of
    least volume. More are joined in pairs. The result holds only up to rounding.
    """
    while (repeated := group[1:] == group[:-1]).any():
        position = np.arange(len(group)) - np.searchsorted(group, group)
        kept = position % 2 == 0
        first = np.flatnonzero(kept[:-1] & repeated)
        root = np.linalg.cholesky(M[first] + M[first + 1])
        parts, basis = np.linalg.eigh(congruence(np.linalg.inv(root), M[first]))
        M = M.copy()
        M[first] = gram(root @ basis * np.sqrt(np.maximum(parts, 1 - parts))[:, None, :])
        M, group = M[kept], group[kept]
    return M


def common_bound(M: Array) -> Array:
    """One matrix that is proved to be above the whole stack; not finite if none is."""
    M = widen(M)
    X = widen(join(M, np.zeros(len(M), dtype=np.intp))[0])
    return proved_ratio(M, X) * X


def largest_in_units(X: Array, units: Array) -> float:
    """An upper bound on the eigenvalues of a stack, with the states back in the user's units."""
    return float(top_eigenvalues(X * outer(units, units)).max()) * (1 + WIDENING)
