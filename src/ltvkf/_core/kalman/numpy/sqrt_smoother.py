"""The backward pass of the square-root form.

The filter holds the state as x = offset + L ξ, and each of its steps is an orthogonal change of the
sources. Read backward, that gives this step's ξ as an affine function of the next step's, plus
noise that no later measurement sees: a backward conditional. These compose associatively, and
smoothing with them neither inverts nor subtracts a covariance.

Arrays here have time as their first axis and series as their second.
"""

from typing import NamedTuple

import numpy as np

from ltvkf._core.kalman.beliefs import clean_product
from ltvkf._core.kalman.records import Moments, Smoothed, put, scan_steps
from ltvkf._core.linalg.stacks import Array, gram, lower_triangle
from ltvkf._core.scan.scans import concatenate, map_arrays, sliding_scan, suffix_scan, take


class BackwardConditional(NamedTuple):
    """A stack of variables b + T ξ + Z ζ, given a later ξ. The noise ζ ~ N(0, I) is independent."""

    b: Array
    T: Array
    Z: Array


def unpack(conditionals: Array, n: int) -> tuple[BackwardConditional, Array]:
    """The filter's conditionals of (x, ξ), and the mean of each next ξ."""
    table = conditionals.swapaxes(0, 1).mT
    size = table.shape[-2] - n
    conditional = BackwardConditional(
        table[..., :1], table[..., 1 : 1 + size], table[..., 1 + size : -1]
    )
    return conditional, table[..., :n, -1]


def states(conditional: BackwardConditional) -> BackwardConditional:
    """The rows of a conditional that give x."""
    return take(conditional, np.s_[..., : -conditional.T.shape[-1], :])


def coordinates(conditional: BackwardConditional) -> BackwardConditional:
    """The rows of a conditional that give ξ, with a square Z so that they can be scanned."""
    b, T, Z = take(conditional, np.s_[..., -conditional.T.shape[-1] :, :])
    return BackwardConditional(b, T, _compress(Z))


def prior_conditional(center: Array) -> BackwardConditional:
    """The coordinates before any further measurement: ξ ~ N(center, I)."""
    _, identity, zero = identity_conditional(center.shape[:-1], center.shape[-1])
    return BackwardConditional(center[..., None], zero, identity)


def identity_conditional(leading: tuple[int, ...], size: int) -> BackwardConditional:
    """The backward conditional across no steps."""
    identity = np.broadcast_to(np.eye(size), (*leading, size, size))
    return BackwardConditional(np.zeros((*leading, size, 1)), identity, np.zeros_like(identity))


def repeated(conditional: BackwardConditional, count: int) -> BackwardConditional:
    """A stack of one, as a stack of `count`."""
    return map_arrays(lambda array: np.broadcast_to(array, (count, *array.shape[1:])), conditional)


def apply(early: BackwardConditional, late: BackwardConditional) -> BackwardConditional:
    """Substitute `late` for the ξ in `early`.

    The two noises are independent, so the result's Z has the columns of both side by side.
    """
    pushed = clean_product(early.T, late.Z)
    return BackwardConditional(
        early.b + early.T @ late.b,
        clean_product(early.T, late.T),
        np.concatenate([early.Z, pushed], axis=-1),
    )


def chain(early: BackwardConditional, late: BackwardConditional) -> BackwardConditional:
    """The conditional across two ranges of steps in a row, with a square Z."""
    b, T, Z = apply(early, late)
    return BackwardConditional(b, T, _compress(Z))


def moments(early: BackwardConditional, closed: BackwardConditional) -> Moments:
    """The mean and covariance of `early`, where `closed` is the distribution of its ξ."""
    b, _, Z = apply(early, closed)
    return Moments(b[..., 0], gram(Z))


def cross_covariance(
    early: BackwardConditional, across: BackwardConditional, factor: Array
) -> Array:
    """The covariance of `early` with a later state `factor` ξ. `across` gives the ξ of `early` from
    that later ξ."""
    return apply(early, across).T @ factor.mT


def smooth_conditionals(
    conditional: BackwardConditional, end: BackwardConditional
) -> tuple[Moments, Array, BackwardConditional]:
    """The states' moments, the covariance of each with the next, and each step's coordinates.

    `end`, a stack of one, is the distribution of the coordinates after the last step.
    """
    posterior = suffix_scan(concatenate([coordinates(conditional), end]), chain)
    following = take(posterior, np.s_[1:])
    own, n = states(conditional), conditional.T.shape[-2] - conditional.T.shape[-1]
    joint = apply(take(conditional, np.s_[1:]), take(following, np.s_[1:])).Z
    cross = clean_product(own.T[:-1], joint[..., n:, :]) @ joint[..., :n, :].mT
    return moments(own, following), cross, posterior


def sqrt_smoother(conditionals: Array, stop: int, end: BackwardConditional, out: Smoothed) -> None:
    """Smooth the steps before `stop`, given the distribution `end` of the coordinates there."""
    while True:
        start = max(0, stop - scan_steps(out.cov))
        conditional, _ = unpack(conditionals[:, start:stop], out.mean.shape[-1])
        smoothed, cross, posterior = smooth_conditionals(conditional, end)
        put(out, start, smoothed)
        out.cross_cov[:, start : stop - 1] = cross.swapaxes(0, 1)
        if not start:
            return
        stop, end = start + 1, take(posterior, np.s_[1:2])


def lag_conditionals(
    conditional: BackwardConditional, centers: Array, lag: int, count: int
) -> Moments:
    """The first `count` states, each given `lag` more steps, or as many as there are."""
    length, series, _, size = conditional.T.shape
    still = identity_conditional((count + lag - length, series), size)
    ahead = concatenate([coordinates(take(conditional, np.s_[1:])), still])
    ends = prior_conditional(centers[np.minimum(np.arange(count) + lag, length - 1)])
    return moments(
        states(take(conditional, np.s_[:count])), chain(sliding_scan(ahead, lag, chain), ends)
    )


def drawn(conditional: BackwardConditional, normals: Array) -> BackwardConditional:
    """The conditional with its noise ζ drawn. `normals` and b have one column for each draw."""
    return BackwardConditional(
        conditional.b + conditional.Z @ normals, conditional.T, conditional.Z[..., :0]
    )


def sample_conditionals(
    conditional: BackwardConditional, end: BackwardConditional
) -> tuple[Array, BackwardConditional]:
    """Draws of the states, and of the first coordinates.

    Both arguments are `drawn`. `end`, a stack of one, holds the coordinates after the last step.
    """
    own = take(conditional, np.s_[..., -conditional.T.shape[-1] :, :])
    posterior = suffix_scan(concatenate([own, end]), apply)
    following = take(posterior, np.s_[1:])
    return apply(states(conditional), following).b, take(posterior, np.s_[:1])


def _compress(Z: Array) -> Array:
    """A square factor of Z Zᵀ."""
    size, sources = Z.shape[-2:]
    if sources <= size:
        return np.concatenate([Z, np.zeros((*Z.shape[:-1], size - sources))], axis=-1)
    return lower_triangle(Z, np.abs(Z).max(axis=-2))
