"""Covariance windows in square-root form, for bounds that keep their small directions.

The rule is that of `window.compose`, on lower triangular roots of W and J. Each operation commutes
with a change of the states' units. Nothing raises: overflow, a singular root, or a product that
rounding would decide gives inf or NaN.
Functions with an underscore take the lane as their last axis; the others take any leading axes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ltvkf._core.linalg.stacks import Array, Mask

# Entries of one array handled at a time: few enough to stay in the processor's cache.
_CHUNK = 1 << 15
# A sum of squares below this has lost digits to underflow.
_NEGLIGIBLE = 1e-290
#: A root holds variances this far apart to about five digits.
RESOLUTION = 1e22


class RootWindow(NamedTuple):
    """A stack of maps P ↦ W + F (I + P J)⁻¹ P Fᵀ, with W = L Lᵀ and J = Z Zᵀ. All are square."""

    F: Array
    L: Array
    Z: Array


class RootSum(NamedTuple):
    """A stack of maps M ↦ Z Zᵀ + Fᵀ M F: windows without noise, which sum a Gramian backward."""

    F: Array
    Z: Array


def by_lanes(function: Callable[..., tuple[Array, ...]], *stacks: Array) -> list[Array]:
    """Apply a function of matrices with the lane last to non-empty stacks with the matrix last."""
    leading = np.broadcast_shapes(*(M.shape[:-2] for M in stacks))
    flat = [np.broadcast_to(M, leading + M.shape[-2:]).reshape(-1, *M.shape[-2:]) for M in stacks]
    count = len(flat[0])
    chunk = max(64, _CHUNK // flat[0][0].size)
    results: list[Array] = []
    with np.errstate(all="ignore"):
        for start in range(0, count, chunk):
            rows = slice(start, start + chunk)
            parts = function(*(M[rows].transpose(1, 2, 0).copy() for M in flat))
            results = results or [np.empty((count, *part.shape[:2])) for part in parts]
            for result, part in zip(results, parts, strict=True):
                result[rows] = part.transpose(2, 0, 1)
    return [result.reshape(leading + result.shape[1:]) for result in results]


def _times(left: Array, right: Array) -> Array:
    product: Array = np.einsum("ikl,kjl->ijl", left, right)
    return product


def _triangle(*blocks: Array) -> Array:
    """The lower triangular root of Σ X Xᵀ, by modified Gram–Schmidt on the rows."""
    rest = np.concatenate(blocks, axis=1)
    n, _, lanes = rest.shape
    root = np.zeros((n, n, lanes))
    for j in range(n):
        products = np.einsum("ikl,kl->il", rest[j:], rest[j])
        inverse = np.where(products[0] < _NEGLIGIBLE, 0.0, 1 / products[0])
        root[j:, j] = products * np.sqrt(inverse)
        rest[j + 1 :] -= (products[1:] * inverse)[:, None] * rest[j]
    return root


def _measure(F: Array, L: Array, Z: Array) -> Array:
    """Condition F and L in place on each column of Z; return what is learnt through F.

    This is Carlson's update. Potter's is shorter, but subtracts: after a long gap in an unstable
    plant it cancels to a variance of zero, and a bound built on that would be false.
    """
    learnt = np.empty((F.shape[1], *Z.shape[1:]))
    later = np.triu(np.ones((len(L), len(L))), 1)
    for j in range(Z.shape[1]):
        seen = np.einsum("il,ikl->kl", Z[:, j], L)
        squares, shares = seen * seen, L * seen
        without = 1 + later @ squares
        before, after = np.sqrt(without), np.sqrt(without + squares)
        gathered = later @ shares
        learnt[:, j] = np.einsum("il,ikl->kl", Z[:, j], F) / after[0]
        F -= ((gathered[:, 0] + shares[:, 0]) / after[0])[:, None] * learnt[:, j]
        L *= before / after
        gathered *= seen / after / before
        L -= gathered
    return learnt


def _is_resolved(root: Array) -> Mask:
    deviations = np.sqrt((root * root).sum(axis=1, keepdims=True))
    # A row of exact zeros has nothing to lose.
    unit = np.where(deviations == 0, np.eye(len(root))[..., None], root / deviations)
    resolved: Mask = (_invert(unit)[0] ** 2).sum(axis=(0, 1)) < RESOLUTION
    return resolved


def _spoil_unresolved(L: Array, Z: Array) -> None:
    """Set L to NaN where L or Z has lost small directions, and the other magnifies the loss."""
    strain = (np.einsum("ikl,ikl->il", L, L) * np.einsum("ikl,ikl->il", Z, Z)).sum(axis=0)
    strained = np.flatnonzero(strain > RESOLUTION)
    if len(strained):
        resolved = _is_resolved(L[..., strained]) & _is_resolved(Z[..., strained])
        L[..., strained[~resolved]] = np.nan


def _compose(F1: Array, L1: Array, Z1: Array, F2: Array, L2: Array, Z2: Array) -> tuple[Array, ...]:
    _spoil_unresolved(L1, Z2)
    learnt = _measure(F1, L1, Z2)
    return _times(F2, F1), _triangle(_times(F2, L1), L2), _triangle(Z1, learnt)


def _add(F1: Array, Z1: Array, F2: Array, Z2: Array) -> tuple[Array, ...]:
    return _times(F2, F1), _triangle(Z1, _times(F1.swapaxes(0, 1), Z2))


def _invert(L: Array) -> tuple[Array]:
    inverse = np.zeros_like(L)
    for i in range(len(L)):
        inverse[i, i] = 1 / L[i, i]
        inverse[i, :i] = -np.einsum("kl,kjl->jl", L[i, :i], inverse[:i, :i]) * inverse[i, i]
    return (inverse,)


def _update(L: Array, Z: Array) -> tuple[Array, ...]:
    kept = np.zeros_like(L) + np.eye(len(L))[..., None]
    learnt = _measure(kept, L, Z)
    return kept, L, learnt


def _cholesky(M: Array) -> tuple[Array]:
    root = np.zeros_like(M)
    for j in range(len(M)):
        column = M[j:, j] - np.einsum("ikl,kl->il", root[j:, :j], root[j, :j])
        root[j:, j] = column / np.sqrt(column[0])
    return (root,)


def compose_roots(first: RootWindow, second: RootWindow) -> RootWindow:
    """The window of `first` followed by `second`."""
    return RootWindow(*by_lanes(_compose, *first, *second))


def compose_sums(first: RootSum, second: RootSum) -> RootSum:
    """The sum over `first` followed by `second`."""
    return RootSum(*by_lanes(_add, *first, *second))


def triangle(*blocks: Array) -> Array:
    """The lower triangular root of the sum of X Xᵀ over the blocks."""
    return by_lanes(lambda *lanes: (_triangle(*lanes),), *blocks)[0]


def invert_triangle(L: Array) -> Array:
    """The inverses of lower triangular matrices."""
    return by_lanes(_invert, L)[0]


def cholesky_or_nan(M: Array) -> Array:
    """Cholesky factors. The last entry is NaN for each matrix that is not positive definite."""
    return by_lanes(_cholesky, M)[0]


def update_root(L: Array, Z: Array) -> list[Array]:
    """For P = L Lᵀ and CᵀR⁻¹C = Z Zᵀ: I − K C, and roots of the filtered P and of CᵀΣ⁻¹C."""
    return by_lanes(_update, L, Z)


def filtered_root(L: Array, Z: Array) -> Array:
    """The second result of `update_root`, alone and sooner."""

    def update(root: Array, seen: Array) -> tuple[Array]:
        _measure(root[:, :0], root, seen)
        return (root,)

    return by_lanes(update, L, Z)[0]


def prior_window(root: Array) -> RootWindow:
    """The window that ends at the covariance root · rootᵀ, wherever it starts."""
    return RootWindow(np.zeros_like(root), root, np.zeros_like(root))


def gap_root(window: RootWindow) -> Array:
    """A root of F J⁻¹ Fᵀ: what a diffuse prior adds to W. It means nothing if J is singular."""
    return by_lanes(lambda F, Z: (_times(F, _invert(Z)[0].swapaxes(0, 1)),), window.F, window.Z)[0]
