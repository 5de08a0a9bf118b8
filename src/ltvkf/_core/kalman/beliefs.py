"""Conversion between the two forms of a belief, and comparison of beliefs."""

import math

import numpy as np

from ltvkf._core.kalman.records import Moments, Root
from ltvkf._core.linalg.batch_last import is_definite
from ltvkf._core.linalg.stacks import Array, Mask, diagonal, factor_semidefinite, gram, matvec
from ltvkf._core.tolerances import EPS, TINY

#: A sum that is this small beside its terms is rounding, and is taken to be exactly zero.
ROUNDING = 16 * EPS
#: A variable is a function of others if eliminating them leaves only this share of every term.
DEPENDENT = 1e-12
#: A mean goes into `Root.center` only within this many standard deviations of zero.
CENTER_LIMIT = 1e4
# The order of a factor's columns matters once standard deviations are this many times apart.
_GRADED = 1e2
# Cholesky's method may take any order while each state keeps this share of its variance.
_SAFE_PIVOT = 1e-11


def to_root(belief: Moments) -> Root:
    """The square-root form."""
    series, n = belief.mean.shape
    factor = _graded_factor(belief.cov)
    offset, center = belief.mean.copy(), np.zeros((series, n))
    each = np.arange(series)
    spread = np.sqrt(np.abs(diagonal(belief.cov)))
    with np.errstate(all="ignore"):
        for j in range(n):
            column = factor[:, :, j]
            ends_here = (column != 0) & ~factor[:, :, j + 1 :].any(axis=-1)
            pivot = np.where(ends_here, np.abs(column) / spread, 0.0).argmax(axis=-1)
            moved = offset[each, pivot] / column[each, pivot]
            movable = np.abs(moved) <= CENTER_LIMIT
            center[:, j] = np.where(movable, moved, 0.0)
            offset -= column * center[:, j, None]
            offset[each[movable], pivot[movable]] = 0.0
    return Root(offset, factor, center)


def _graded_factor(cov: Array) -> Array:
    """A factor in which the largest state has one source, the next largest two, and so on.

    The square-root form keeps its factor so. A huge state that loads on every source would be
    left, once measured, with the rounding errors of all those loadings.
    """
    factor = factor_semidefinite(cov)
    spread = np.sqrt(np.maximum(diagonal(cov), 0.0))
    graded = ((spread > 0) & (_GRADED * spread < spread.max(axis=1, keepdims=True))).any(axis=1)
    if not graded.any() or np.count_nonzero(cov) == np.count_nonzero(spread):
        return factor
    each, scale = np.arange(len(cov)), np.where(spread > 0, spread, 1.0)
    rest, ordered = cov / scale[:, :, None] / scale[:, None, :], np.zeros_like(cov)
    waiting = spread > 0
    for j in range(cov.shape[-1]):
        left = diagonal(rest).copy()
        graded &= ((left > _SAFE_PIVOT) | ~waiting).all(axis=1)
        pivot = (np.sqrt(np.abs(left)) * spread).argmax(axis=1)
        root = np.sqrt(np.where(graded & waiting[each, pivot], left[each, pivot], np.inf))
        ordered[:, :, j] = column = rest[each, pivot] / root[:, None]
        rest -= column[:, :, None] * column[:, None, :]
        rest[each, pivot], rest[each, :, pivot], waiting[each, pivot] = 0.0, 0.0, False
    return np.where(graded[:, None, None], ordered * spread[:, :, None], factor)


def to_moments(belief: Moments | Root) -> Moments:
    """The mean and covariance."""
    if isinstance(belief, Moments):
        return belief
    return Moments(belief.offset + matvec(belief.factor, belief.center), gram(belief.factor))


def clean_product(a: Array, b: Array, share: float = ROUNDING) -> Array:
    """a b, with zeros in place of entries that have cancelled to this share of their terms."""
    product = a @ b
    product[np.abs(product) < share * (np.abs(a) @ np.abs(b))] = 0.0
    return product


def is_well_conditioned(cov: Array, share: float) -> bool:
    """Whether every direction holds at least `share` of the variances of its states."""
    return is_positive(cov, share * cov.diagonal(0, 1, 2) - TINY)


@np.errstate(all="ignore")
def is_positive(stack: Array, floor: Array | float) -> bool:
    """Whether each of the matrices, less diag(floor), is finite and positive definite."""
    shifted = stack.copy()
    shifted.reshape(len(stack), -1)[:, :: stack.shape[-1] + 1] -= floor
    try:
        return math.isfinite(np.linalg.cholesky(shifted).sum())
    except np.linalg.LinAlgError:
        return False


def agree(first: Moments, second: Moments, tolerance: float = 1e-10) -> Mask:
    """Which beliefs are the same, in every direction, to `tolerance` or to rounding."""
    with np.errstate(all="ignore"):
        P, gap = tolerance * first.cov, first.cov - second.cov
        both = np.concatenate([P + gap, P - gap]).transpose(1, 2, 0)
        definite = is_definite(both, np.tile(4 * ROUNDING * diagonal(first.cov).T, 2))
    return definite[: len(P)] & definite[len(P) :] & means_agree(first, second.mean, tolerance)


@np.errstate(all="ignore")
def means_agree(belief: Moments, mean: Array, tolerance: float) -> Mask:
    """The same for the means alone."""
    # The rounding of a state that is far from zero reaches another as any error of it would: by
    # the regression of that one on it. An independent state gets no allowance from it.
    spread, size = np.sqrt(diagonal(belief.cov)), np.abs(belief.mean)
    unit = np.where(spread > 0, spread, np.inf)
    inherited = matvec(np.abs(belief.cov) / unit[..., None, :], size / unit)
    allowed = tolerance * spread + 2 * ROUNDING * np.maximum(size, inherited)
    return np.asarray((np.abs(belief.mean - mean) <= allowed).all(axis=-1))
