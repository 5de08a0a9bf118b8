"""The factors of the closed loop, and what measuring it by V needs. Arrays in, arrays out."""

from typing import NamedTuple

import numpy as np

from ltvkf._core.bounds.extremes import square_sum
from ltvkf._core.linalg.scaling import to_correlation
from ltvkf._core.linalg.stacks import Array, Mask, diagonal
from ltvkf._core.linalg.whitening import Whitening, whiten
from ltvkf._core.tolerances import EPS, TINY

#: The roundings that each given number is taken to have been through: those of one filter step.
ROUNDINGS_PER_NUMBER = 4
#: A variance below this may have lost digits to underflow.
UNDERFLOW_ONSET = TINY / EPS
#: An error leaves the range of a singular covariance if it does so by this many times an estimate
#: of the rounding, which may itself be low by a small factor.
CLEAR_OF_ROUNDING = 4.0
# The largest fraction of V that a sound filter is taken to lose in one step. A filter that keeps
# fewer than four digits is at fault, and an audit should say so.
_FORGIVEN_LOSS = 1e-4


class LoopFactor(NamedTuple):
    """A stack of matrices, with the size of the terms that each entry was summed from."""

    value: Array
    size: Array


def chain(first: LoopFactor, second: LoopFactor) -> LoopFactor:
    """The map `first` followed by `second`."""
    return LoopFactor(second.value @ first.value, second.size @ first.size)


def correction(gain: Array, C: Array) -> LoopFactor:
    """I − K C."""
    identity = np.eye(C.shape[-1])
    return LoopFactor(identity - gain @ C, identity + np.abs(gain) @ np.abs(C))


def revealed_noise(X: Array, R: Array, observed: Mask) -> Array:
    """X R⁻¹ over the observed outputs: what their noise tells of the process noise."""
    inverse = whiten(R, observed).inverse
    return X @ inverse.mT @ inverse


def transition(A: Array, revealed: Array | None, C: Array) -> LoopFactor:
    """What takes a filtered error to the next predicted one: A, or with S, A − G S R⁻¹ C."""
    if revealed is None:
        return LoopFactor(A, np.abs(A))
    return LoopFactor(A - revealed @ C, np.abs(A) + np.abs(revealed) @ np.abs(C))


def metric(cov: Array) -> Whitening:
    """The whitening that defines V: an error z = root ξ has V = |ξ|².

    The states are taken in the order of a pivoted Cholesky factorisation, so that any direction
    that is dropped as rounding comes last. In another order, root · rootᵀ could exceed `cov`.
    """
    n = cov.shape[-1]
    used = (diagonal(cov) >= UNDERFLOW_ONSET) & (diagonal(cov) < np.inf)
    cov = np.where(used[..., :, None] & used[..., None, :], cov, 0.0)
    rest = to_correlation(cov)[0].reshape(-1, n, n)
    each, order = np.arange(len(rest)), np.zeros(rest.shape)
    for j in range(n):
        pivot = np.where(order.any(axis=1), -np.inf, diagonal(rest)).argmax(axis=1)
        order[each, j, pivot] = 1.0
        column = rest[each, pivot] / np.sqrt(np.maximum(rest[each, pivot, pivot], EPS))[:, None]
        rest -= column[:, :, None] * column[:, None, :]
    shuffle = order.reshape(cov.shape)
    white = whiten(shuffle @ cov @ shuffle.mT)
    return white._replace(rows=white.rows @ shuffle, root=shuffle.mT @ white.root)


def condition(white: Whitening, cov: Array) -> Array:
    """The condition number at unit diagonal, roughly, of the part of `cov` that was kept."""
    spread = np.sqrt(np.where(diagonal(cov) < np.inf, np.abs(diagonal(cov)), 0.0))
    return square_sum(white.inverse * spread[..., None, :])


def covariance_form_loss(loop_error: Array, roundoff: float) -> Array:
    """The fraction of V that a sound filter in covariance form can lose in one step.

    `loop_error` is the rounding error of the whitened loop, which is `roundoff` times some
    amplification. The covariance form amplifies by the square of that.
    """
    return np.minimum(loop_error * loop_error / roundoff, _FORGIVEN_LOSS)


def is_diffuse(cov: Array) -> Mask:
    """Which covariances have an infinite variance."""
    return np.asarray(np.isinf(diagonal(cov)).any(axis=-1))


def is_underflowing(cov: Array) -> Mask:
    """Which covariances have a variance that is on its way out of the range of float64."""
    return np.asarray(((diagonal(cov) > 0) & (diagonal(cov) < UNDERFLOW_ONSET)).any(axis=-1))
