"""The square-root form over a block, in NumPy, for a batch of series.

It copes with all that the covariance form cannot: exact and repeated measurements, and variances
that are many orders of magnitude apart.
"""

import numpy as np

from ltvkf._core.kalman.beliefs import CENTER_LIMIT, to_moments
from ltvkf._core.kalman.numpy.sqrt_array import Table
from ltvkf._core.kalman.numpy.sqrt_update import Conditioned, Layout, condition
from ltvkf._core.kalman.records import (
    UNWANTED,
    Block,
    History,
    Outcome,
    Root,
    Status,
    at_step,
    store,
)
from ltvkf._core.linalg.stacks import Array, diagonal, gram, matvec


def link_shape(n: int, noises: int) -> tuple[int, int]:
    """The shape of a link: how (x, ξ) at a step follow from the next step's ξ.

    Its rows are the offset, the loadings of the next ξ, those of sources that no later
    measurement sees, and last the mean of the next ξ.
    """
    return 2 + 2 * n + noises, 2 * n


def sqrt_filter(
    block: Block,
    noise: Array,
    start: int,
    stop: int,
    root: Root,
    history: History,
    offset: int,
    links: Array,
    whitened: Array = UNWANTED,
) -> tuple[Outcome, Root]:
    """Filter steps `start` to `stop`, and fill `links` and `whitened` if they are wanted.

    `noise` is a factor of the covariance of (v, G w); its row 0 over time is step `start`.
    `whitened` gets each output's standardised innovation, and the derivatives of that by y.
    """
    n, m = root.offset.shape[1], block.y.shape[2]
    at = Layout(n, m, noise.shape[-1])
    linked = links.shape[1] > 0
    doubtful = -1
    with np.errstate(all="ignore"):
        for k in range(start, stop):
            C, shift, y = at_step(block.C, k), at_step(block.shift, k), block.y[:, k]
            factor = at_step(noise, k - start)
            new = condition(at, root, C, factor, y, shift, linked)
            nis = new.nis
            if (rejected := nis > block.gate[new.degrees.astype(np.intp)]).any():
                y = np.where(rejected[:, None], np.nan, y)
                new = condition(at, root, C, factor, y, shift, linked)
            results = _results(at, root, new, C, factor, y - shift)
            if new.contradicted.any():
                return Outcome(Status.CONTRADICTION, k, int(new.contradicted.argmax()), -1), root
            outputs = diagonal(gram(C @ root.factor)).sum(axis=1) + matvec(C, results[0]).sum(1)
            if not (finite := np.isfinite(new.loglik + outputs + results[2].sum(1))).all():
                return Outcome(Status.OVERFLOW, k, int(finite.argmin()), -1), root
            if doubtful < 0 and new.doubtful.any():
                doubtful = k
            store(history, offset + k, (*results, new.loglik, nis))
            if whitened.shape[1]:
                whitened[:, offset + k] = new.whitened

            if k < block.moves:
                _move(at, new.table, at_step(block.A, k), at_step(block.drift, k))
            else:
                new.table.loadings[:, :, at.following] = new.table.loadings[:, :, at.state]
            root = _reduce(at, new.table, links[:, offset + k] if linked else None)
            size = (root.factor**2).sum(axis=(1, 2))
            if not (finite := np.isfinite(size + root.offset.sum(axis=1))).all():
                return Outcome(Status.OVERFLOW, k + 1, int(finite.argmin()), -1), root
    return Outcome(Status.DONE, stop, 0, doubtful), root


def _results(
    at: Layout, root: Root, new: Conditioned, C: Array, noise: Array, y: Array
) -> tuple[Array, ...]:
    predicted = to_moments(root)
    loadings = new.table.loadings
    state = loadings[:, :, at.state].mT
    center = loadings[:, at.finite, at.mean]
    filtered = to_moments(Root(state[..., 0], state[..., at.finite], center))
    S = gram(C @ root.factor) + gram(noise[:, : at.m])
    innovation = y - matvec(C, predicted.mean)
    return *predicted, *filtered, innovation, S, state[..., 1 : 1 + at.m]


def _move(at: Layout, table: Table, A: Array, drift: Array) -> None:
    """Add A x + drift to the next state, which so far holds the process noise."""
    state, following = table.loadings[:, :, at.state], table.loadings[:, :, at.following]
    table.terms[:, :, at.following] = following**2 + state**2 @ (A * A).mT
    following += state @ A.mT
    following[:, 0] += drift
    table.flush()


def _reduce(at: Layout, table: Table, link: Array | None) -> Root:
    """Gather the next state's loadings into n sources, which become the next ξ."""
    loadings = table.loadings
    series, n = len(loadings), at.n
    each, everyone = np.arange(series), np.ones(series, dtype=bool)
    rows, center = np.empty((series, n, loadings.shape[2])), np.empty((series, n))
    table.terms[:, :, : at.following.start] = 0.0
    for j in range(n):
        largest = np.abs(loadings[:, at.finite, at.following]).max(axis=1).argmax(axis=1)
        target = at.following.start + largest
        row, _ = table.concentrate(at.finite, target, everyone)
        moved = loadings[each, 0, target] / row[each, target]
        movable = np.abs(moved) <= CENTER_LIMIT
        table.substitute(slice(0, 1), target, row, movable)
        table.flush()
        rows[:, j], center[:, j] = row, row[:, at.mean] + np.where(movable, moved, 0.0)
    if link is not None:
        unseen = loadings[:, at.finite]
        expected = loadings[:, :1] + unseen[:, None, :, at.mean] @ unseen
        sources = np.concatenate([expected, rows, unseen], axis=1)
        link[:, :-1, :n], link[:, :-1, n:] = sources[..., at.state], sources[..., at.mean + 1 :]
        link[:, -1], link[:, -1, :n] = 0.0, center
    return Root(
        offset=loadings[:, 0, at.following].copy(),
        factor=rows[:, :, at.following].mT.copy(),
        center=center,
    )
