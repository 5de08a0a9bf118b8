"""Covariance windows in square-root form, for bounds that keep their small directions.

The rule is that of `window.compose`, on lower triangular roots of W and J. Each operation commutes
with a change of the states' units. Nothing raises: overflow, a singular root, or a product that
rounding would decide gives inf or NaN.
Functions with an underscore take the batch as their last axis; the others take any leading axes.
"""

from typing import NamedTuple

import numpy as np

from ltvkf._core.linalg.batch_last import in_batches
from ltvkf._core.linalg.stacks import Array, Mask
from ltvkf._core.linalg.triangles import invert_batch, triangle_batch
from ltvkf._core.scan.scans import concatenate, product, square_until, suffix_scan

#: A root holds variances this far apart to about five digits.
RESOLUTION = 1e22
#: A transition matrix this small, in squared Frobenius norm, has decayed in any sensible units.
VANISHED = 1e-200


class RootWindow(NamedTuple):
    """A stack of maps P ↦ W + F (I + P J)⁻¹ P Fᵀ, with W = L Lᵀ and J = Z Zᵀ. All are square."""

    F: Array
    L: Array
    Z: Array


class RootSum(NamedTuple):
    """A stack of maps M ↦ Z Zᵀ + Fᵀ M F: windows without noise, which sum a Gramian backward."""

    F: Array
    Z: Array


def _times(left: Array, right: Array) -> Array:
    product: Array = np.einsum("ikl,kjl->ijl", left, right)
    return product


def _measure(F: Array, L: Array, Z: Array) -> Array:
    """Condition F and L in place on each column of Z; return a root of the information
    that this gives about the state before F.

    This is Carlson's update. Potter's is shorter, but subtracts: after a long gap in an unstable
    plant it cancels to a variance of zero, and a bound built on that would be false.
    """
    information = np.empty((F.shape[1], *Z.shape[1:]))
    later = np.triu(np.ones((len(L), len(L))), 1)
    for j in range(Z.shape[1]):
        seen = np.einsum("il,ikl->kl", Z[:, j], L)
        squares, weighted = seen * seen, L * seen
        without = 1 + later @ squares
        before, after = np.sqrt(without), np.sqrt(without + squares)
        gathered = later @ weighted
        information[:, j] = np.einsum("il,ikl->kl", Z[:, j], F) / after[0]
        F -= ((gathered[:, 0] + weighted[:, 0]) / after[0])[:, None] * information[:, j]
        L *= before / after
        gathered *= seen / after / before
        L -= gathered
    return information


def _is_resolved(root: Array) -> Mask:
    deviations = np.sqrt((root * root).sum(axis=1, keepdims=True))
    # A row of exact zeros has nothing to lose.
    unit = np.where(deviations == 0, np.eye(len(root))[..., None], root / deviations)
    resolved: Mask = (invert_batch(unit) ** 2).sum(axis=(0, 1)) < RESOLUTION
    return resolved


def _spoil_unresolved(L: Array, Z: Array) -> None:
    """Set L to NaN where L or Z has lost small directions, and the other magnifies the loss."""
    magnification = (np.einsum("ikl,ikl->il", L, L) * np.einsum("ikl,ikl->il", Z, Z)).sum(axis=0)
    suspects = np.flatnonzero(magnification > RESOLUTION)
    if len(suspects):
        resolved = _is_resolved(L[..., suspects]) & _is_resolved(Z[..., suspects])
        L[..., suspects[~resolved]] = np.nan


def _compose(F1: Array, L1: Array, Z1: Array, F2: Array, L2: Array, Z2: Array) -> tuple[Array, ...]:
    _spoil_unresolved(L1, Z2)
    information = _measure(F1, L1, Z2)
    return _times(F2, F1), triangle_batch(_times(F2, L1), L2), triangle_batch(Z1, information)


def _add(F1: Array, Z1: Array, F2: Array, Z2: Array) -> tuple[Array, ...]:
    return _times(F2, F1), triangle_batch(Z1, _times(F1.swapaxes(0, 1), Z2))


def _update(L: Array, Z: Array) -> tuple[Array, ...]:
    kept = np.zeros_like(L) + np.eye(len(L))[..., None]
    information = _measure(kept, L, Z)
    return kept, L, information


def compose_roots(first: RootWindow, second: RootWindow) -> RootWindow:
    """The window of `first` followed by `second`."""
    return RootWindow(*in_batches(_compose, *first, *second))


def compose_sums(first: RootSum, second: RootSum) -> RootSum:
    """The sum over `first` followed by `second`."""
    return RootSum(*in_batches(_add, *first, *second))


def backward_sums(F: Array, Z: Array, repeats: bool) -> Array:
    """Roots of M[k] = Z Zᵀ[k] + F[k]ᵀ M[k+1] F[k], from 0 after the end, or round a period.

    The periodic case is Stein's equation. The roots are not finite where it does not converge.
    """

    def size(sums: RootSum) -> float:
        return float(np.einsum("kij,kij->", sums.F, sums.F))

    steps = RootSum(F, np.broadcast_to(Z, F.shape))
    if repeats:
        period = product(steps, compose_sums)
        tail = square_until(period, compose_sums, lambda sums: not size(sums) > VANISHED)
        if not size(tail) <= VANISHED:
            return np.full(F.shape, np.nan)
        steps = concatenate([steps, tail])
    return suffix_scan(steps, compose_sums).Z[: len(F)]


def update_root(L: Array, Z: Array) -> list[Array]:
    """For P = L Lᵀ and J = Z Zᵀ: I − K C, and roots of the filtered P and of Cᵀ(CPCᵀ + R)⁻¹C."""
    return in_batches(_update, L, Z)


def filtered_root(L: Array, Z: Array) -> Array:
    """The second result of `update_root`, alone and sooner."""

    def update(root: Array, seen: Array) -> tuple[Array]:
        _measure(root[:, :0], root, seen)
        return (root,)

    return in_batches(update, L, Z)[0]


def prior_window(root: Array) -> RootWindow:
    """The window that ends at the covariance root · rootᵀ, wherever it starts."""
    return RootWindow(np.zeros_like(root), root, np.zeros_like(root))


def gap_root(window: RootWindow) -> Array:
    """A root of F J⁻¹ Fᵀ: what a diffuse prior adds to W. It means nothing if J is singular."""
    return in_batches(
        lambda F, Z: (_times(F, invert_batch(Z).swapaxes(0, 1)),), window.F, window.Z
    )[0]
