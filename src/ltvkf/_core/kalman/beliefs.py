"""Beliefs: changing their form, comparing them, and splitting and joining their series."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ltvkf._core.kalman.records import Diffuse, DiffusePart, Information, Moments, Root
from ltvkf._core.linalg.batch_last import is_definite
from ltvkf._core.linalg.stacks import Array, Mask, diagonal, factor_semidefinite, gram, matvec
from ltvkf._core.scan.scans import concatenate
from ltvkf._core.tolerances import (
    CANCELLATION_RTOL,
    CENTER_LIMIT,
    GRADED_STATES,
    ORDERED_PIVOT_FRACTION,
    SCANNED_JOIN_RTOL,
    TINY,
)


def to_root(belief: Moments) -> Root:
    """The square-root form."""
    series, n = belief.mean.shape
    factor = _graded_factor(belief.cov)
    offset, center = belief.mean.copy(), np.zeros((series, n))
    if not np.count_nonzero(offset):
        return Root(offset, factor, center)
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
    """A factor that is triangular with the states in order of falling variance.

    The square-root form keeps its factor so. If a huge state loaded on every source, measuring
    it would leave the rounding errors of all those loadings.
    """
    factor = factor_semidefinite(cov)
    spread = np.sqrt(np.maximum(diagonal(cov), 0.0))
    graded = ((spread > 0) & (GRADED_STATES * spread < spread.max(axis=1, keepdims=True))).any(
        axis=1
    )
    if not graded.any() or np.count_nonzero(cov) == np.count_nonzero(spread):
        return factor
    each, scale = np.arange(len(cov)), np.where(spread > 0, spread, 1.0)
    rest, ordered = cov / scale[:, :, None] / scale[:, None, :], np.zeros_like(cov)
    waiting = spread > 0
    for j in range(cov.shape[-1]):
        left = diagonal(rest).copy()
        graded &= ((left > ORDERED_PIVOT_FRACTION) | ~waiting).all(axis=1)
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


def clean_product(a: Array, b: Array, rtol: float = CANCELLATION_RTOL) -> Array:
    """a b, with zeros in place of entries that have cancelled to this fraction of their terms."""
    product = a @ b
    product[np.abs(product) < rtol * (np.abs(a) @ np.abs(b))] = 0.0
    return product


def is_well_conditioned(cov: Array, fraction: float) -> bool:
    """Whether every direction holds at least this fraction of the variances of its states."""
    return is_positive(cov, fraction * cov.diagonal(0, 1, 2) - TINY)


@np.errstate(all="ignore")
def is_positive(stack: Array, floor: Array | float) -> bool:
    """Whether each of the matrices, less diag(floor), is finite and positive definite.

    Short records ask this at every call, so it is one Cholesky factorisation. The tests in
    `linalg.definite` take eigenvalues.
    """
    shifted = stack.copy()
    shifted.reshape(len(stack), -1)[:, :: stack.shape[-1] + 1] -= floor
    try:
        return math.isfinite(np.linalg.cholesky(shifted).sum())
    except np.linalg.LinAlgError:
        return False


def agree(first: Moments, second: Moments, tolerance: float = SCANNED_JOIN_RTOL) -> Mask:
    """Which beliefs are the same, in every direction, to `tolerance` or to rounding."""
    with np.errstate(all="ignore"):
        P, gap = tolerance * first.cov, first.cov - second.cov
        both = np.concatenate([P + gap, P - gap]).transpose(1, 2, 0)
        definite = is_definite(both, np.tile(4 * CANCELLATION_RTOL * diagonal(first.cov).T, 2))
    return definite[: len(P)] & definite[len(P) :] & means_agree(first, second.mean, tolerance)


@np.errstate(all="ignore")
def means_agree(belief: Moments, mean: Array, tolerance: float) -> Mask:
    """The same for the means alone."""
    # A state that is far from zero has a large rounding error, and passes it on to the states that
    # are correlated with it, by their regression on it. Independent states get none of it.
    spread, size = np.sqrt(diagonal(belief.cov)), np.abs(belief.mean)
    unit = np.where(spread > 0, spread, np.inf)
    inherited = matvec(np.abs(belief.cov) / unit[..., None, :], size / unit)
    allowed = tolerance * spread + 2 * CANCELLATION_RTOL * np.maximum(size, inherited)
    return np.asarray((np.abs(belief.mean - mean) <= allowed).all(axis=-1))


def some_series(belief: Any, start: int, stop: int) -> Any:
    """Series `start` to `stop` of a belief, or of any part of one."""
    if isinstance(belief, np.ndarray):
        return belief[start:stop]
    return type(belief)(*(some_series(part, start, stop) for part in belief))


def joined_series(beliefs: Sequence[Moments | Root | Diffuse]) -> Root | Diffuse:
    """One belief that holds the series of all these, in the form that can hold any."""
    finite = [each.finite if isinstance(each, Diffuse) else each for each in beliefs]
    roots = [each if isinstance(each, Root) else to_root(each) for each in finite]
    sizes = [each.part.columns.shape[2] for each in beliefs if isinstance(each, Diffuse)]
    if not sizes:
        return concatenate(roots)
    (series, n), q = concatenate(roots).offset.shape, max(sizes)
    information = Information(np.zeros((series, q + 1, q + 1)), *np.zeros((2, series, q)))
    columns, peak = np.zeros((2, series, n, q))
    whole = DiffusePart(columns, information, peak, np.zeros(series), np.zeros((series, q), bool))
    start = 0
    for belief, root in zip(beliefs, roots, strict=True):
        if isinstance(belief, Diffuse):
            _put(whole, belief.part, start)
        start += len(root.offset)
    return Diffuse(concatenate(roots), whole)


def _put(whole: Any, part: Any, start: int) -> None:
    """Write a diffuse part from series `start` on. If it has fewer diffuse numbers than the whole,
    they go to the end of δ."""
    if isinstance(part, np.ndarray):
        whole[(slice(start, start + len(part)), *(slice(-n, None) for n in part.shape[1:]))] = part
    else:
        for into, each in zip(whole, part, strict=True):
            _put(into, each, start)
