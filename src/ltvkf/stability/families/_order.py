"""The Loewner order on stacks: upper bounds of several matrices, and inequalities as proofs."""

import numpy as np

from ltvkf._core.bounds.definite import proved_inverse_root
from ltvkf._core.linalg.stacks import (
    Array,
    Indices,
    Mask,
    congruence,
    diagonal,
    gram,
    matvec,
    symmetrize,
)
from ltvkf._core.tolerances import EPS

#: Each computed bound is widened by this fraction, so that it can be verified afterward.
ROOM = 1e-9


def outer(a: Array, b: Array) -> Array:
    """a bᵀ for stacks of vectors."""
    return a[..., :, None] * b[..., None, :]


def cholesky(X: Array) -> Array:
    """Cholesky factors. A `LinAlgError` from here ends a route of the proof without a claim."""
    return np.asarray(np.linalg.cholesky(X), dtype=np.float64)


def inverse(X: Array) -> Array:
    """The inverses of symmetric matrices, as computed."""
    return symmetrize(np.asarray(np.linalg.inv(X), dtype=np.float64))


def deviations(X: Array) -> Array:
    """The square roots of the diagonals."""
    return np.sqrt(np.abs(diagonal(X)))


def covering_diagonal(error: Array, scale: Array) -> Array:
    """A diagonal matrix above every symmetric one whose entries are within `error` (Gershgorin)."""
    return (matvec(error, 1 / scale) * scale)[..., None] * np.eye(error.shape[-1])


def top_eigenvalues(M: Array) -> Array:
    """The largest eigenvalue of each symmetric matrix; inf where one is not finite."""
    finite = np.asarray(np.isfinite(M).all(axis=(-2, -1)))
    values = np.linalg.eigvalsh(np.where(finite[..., None, None], M, 0.0))[..., -1]
    return np.where(finite, values, np.inf)


def ratio(M: Array, X: Array) -> float:
    """The least c with M ≤ c X throughout the stacks, as computed. It proves nothing."""
    return float(top_eigenvalues(congruence(np.linalg.inv(np.linalg.cholesky(X)), M)).max())


def is_positive(M: Array, error: Array) -> Mask:
    """Which matrices are proved positive definite, whatever is added within `error`."""
    return np.asarray(np.isfinite(proved_inverse_root(M, error)).all(axis=(-2, -1)))


def is_below(M: Array, X: Array) -> bool:
    """Whether M < X is proved throughout the stacks."""
    return bool(is_positive(X - M, 4 * EPS * (np.abs(X) + np.abs(M))).all())


def proved_ratio(M: Array, X: Array) -> float:
    """A c with M ≤ c X throughout the stacks, proved; inf if none is."""
    estimate = max(ratio(M, X), EPS)
    widened = (estimate * (1 + room) for room in (ROOM, 1e-6, 1e-3, 1.0))
    return next((c for c in widened if is_below(M, c * X)), np.inf)


def widen(X: Array) -> Array:
    """X moved outward, by more than a few roundings of its entries."""
    n = X.shape[-1]
    wider: Array = (1 + ROOM) * X + 8 * n * (n + 2) * EPS * X * np.eye(n)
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
        shares, basis = np.linalg.eigh(congruence(np.linalg.inv(root), M[first]))
        M = M.copy()
        M[first] = gram(root @ basis * np.sqrt(np.maximum(shares, 1 - shares))[:, None, :])
        M, group = M[kept], group[kept]
    return M


def common_bound(M: Array) -> Array:
    """One matrix that is proved to be above the whole stack; not finite if none is."""
    M = widen(M)
    X = widen(join(M, np.zeros(len(M), dtype=np.intp))[0])
    return proved_ratio(M, X) * X


def largest_in_units(X: Array, units: Array) -> float:
    """An upper bound on the eigenvalues of a stack, with the states back in the user's units."""
    return float(top_eigenvalues(X * outer(units, units)).max()) * (1 + ROOM)
