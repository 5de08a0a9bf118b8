"""The square-root form over a block, in NumPy, for a batch of series.

It copes with all that the covariance form cannot: exact and repeated measurements, and variances
that are many orders of magnitude apart.

A step is an array algorithm on one table. Row j holds the loadings of source j on each *target*:
the outputs, the state and the next state. Householder reflections of the rows change no
distribution, and can leave a target with a single source, which a measurement then fixes.

Beside each entry we keep the sum of the squares of its terms, which tells a small number from
what a cancellation has left. All rank decisions come from that, so none depends on units.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ltvkf._core.kalman.beliefs import to_moments
from ltvkf._core.kalman.records import (
    FILTERED_MEAN,
    LOG_2PI,
    PREDICTED_MEAN,
    FilterTask,
    Outcome,
    Root,
    Status,
    at_step,
    store,
)
from ltvkf._core.linalg.stacks import Array, Indices, Mask, diagonal, gram, matvec
from ltvkf._core.tolerances import (
    CENTER_LIMIT,
    CONTRADICTION_RTOL,
    DEPENDENCE_RTOL,
    FAINT_INNOVATION_RTOL,
    SNR_CLASS_BITS,
    SQUARED_CANCELLATION_RTOL,
)


@dataclass
class LoadingTable:
    """Loadings of shape (series, sources, targets). `terms` covers the leading targets only."""

    loadings: Array
    terms: Array

    def flush(self) -> None:
        """Set to zero what is no larger than its own rounding error."""
        terms = self.terms
        watched = self.loadings[:, :, : terms.shape[2]]
        cancelled = (watched * watched < SQUARED_CANCELLATION_RTOL * terms) & (terms < np.inf)
        watched[cancelled] = 0.0
        terms[cancelled] = 0.0

    def column(self, target: Indices) -> tuple[Array, Array]:
        """The loadings on one target of each series, and their squared terms."""
        each = np.arange(len(target))
        return self.loadings[each, :, target], self.terms[each, :, target]

    def concentrate(self, sources: slice, target: Indices, active: Mask) -> tuple[Array, Mask]:
        """Reflect `sources` so that one alone loads on the target, then remove that source.

        Return its row, and the series in which there was one. In the others, the target is a
        function of the sources already removed, and the row is zero.
        """
        each = np.arange(len(target))
        loadings, terms = self.loadings[:, sources], self.terms[:, sources]
        v, v_terms = loadings[each, :, target], terms[each, :, target]
        found = active & ((v * v > DEPENDENCE_RTOL**2 * v_terms) | (v_terms == np.inf)).any(axis=1)
        # Reflecting onto the largest entry keeps small sources accurate beside large ones
        # (Powell and Reid, 1969).
        pivot = np.abs(v).argmax(axis=1)
        largest = np.where(found, v[each, pivot], np.inf)
        v /= largest[:, None]
        norm = np.sqrt(np.maximum((v * v).sum(axis=1), 1.0))
        v[each, pivot] += norm * found
        scaled = v / (norm * (norm + 1))[:, None]
        loadings -= scaled[:, :, None] * (v[:, None] @ loadings)
        row = loadings[each, pivot] * found[:, None]
        leading = -norm * largest
        row[each, target] = np.where(found, leading, 0.0)

        ratio = row[:, None, : terms.shape[2]] / leading[:, None, None]
        terms += (scaled * scaled)[:, :, None] * ((v * v)[:, None] @ terms)
        terms += v_terms[:, :, None] * (ratio * ratio)
        for array in (loadings, terms):
            array[each[found], pivot[found]] = 0.0
            array[each[active], :, target[active]] = 0.0
        return row, found

    def substitute(self, rows: slice, target: Indices, row: Array, where: Mask) -> None:
        """Subtract from `rows` the multiples of `row` that take the target out of them."""
        each = np.arange(len(target))
        loadings, terms = self.loadings[:, rows], self.terms[:, rows]
        ratio = row[:, None] / np.where(where, row[each, target], np.inf)[:, None, None]
        watched = ratio[:, :, : terms.shape[2]]
        terms += terms[each, :, target][:, :, None] * (watched * watched)
        loadings -= loadings[each, :, target][:, :, None] * ratio


class TableLayout(NamedTuple):
    """Where things are in the table.

    Sources: the offset, its derivatives by y, ξ and the noise. Targets: y, the state, the next
    state, the sources' own means, and for a smoother ξ as it was before the step.
    """

    n: int
    m: int
    noises: int
    for_smoother: bool

    @property
    def values(self) -> slice:
        return slice(0, 1 + self.m)

    @property
    def finite(self) -> slice:
        return slice(1 + self.m, 1 + self.m + self.n + self.noises)

    @property
    def state(self) -> slice:
        return slice(self.m, self.m + self.n)

    @property
    def following(self) -> slice:
        return slice(self.m + self.n, self.mean)

    @property
    def mean(self) -> int:
        return self.m + 2 * self.n


class Conditioned(NamedTuple):
    """The table after a measurement update, and what the update found."""

    table: LoadingTable
    loglik: Array
    nis: Array
    #: How many outputs count towards `nis`.
    degrees: Array
    contradicted: Mask
    inaccurate: Mask
    #: For each output, its standardised innovation and the derivatives of that by y.
    whitened: Array


def _tabulate(at: TableLayout, root: Root, C: Array, noise: Array, y: Array) -> LoadingTable:
    """The joint distribution, with y subtracted so that observing it sets those targets to 0."""
    n, m = at.n, at.m
    own = slice(at.finite.start, at.finite.start + n)
    noises = slice(own.stop, at.finite.stop)
    loadings = np.zeros((len(y), at.finite.stop, at.mean + 1 + at.for_smoother * n))
    state = loadings[:, :, at.state]
    state[:, 0], state[:, own] = root.offset, root.factor.mT
    loadings[:, :, :m] = state @ C.mT
    loadings[:, noises, :m] = noise[:, :m].mT
    loadings[:, noises, at.following] = noise[:, m:].mT
    terms = loadings[:, :, : at.mean] ** 2
    terms[:, :, :m] = terms[:, :, at.state] @ (C * C).mT
    terms[:, noises, :m] = noise[:, :m].mT ** 2
    loadings[:, 0, :m] -= y
    terms[:, 0, :m] += y * y
    loadings[:, 1 : 1 + m, :m] = -np.eye(m)
    loadings[:, own, at.mean] = root.center
    if at.for_smoother:
        loadings[:, own, at.mean + 1 : at.mean + 1 + n] = np.eye(n)
    table = LoadingTable(loadings, terms)
    table.flush()
    return table


def condition(
    at: TableLayout, root: Root, C: Array, noise: Array, y: Array, shift: Array
) -> Conditioned:
    """Observe the outputs one at a time."""
    waiting = ~np.isnan(y)
    y = np.where(waiting, y, shift)
    table = _tabulate(at, root, C, noise, y - shift)
    whitened = np.zeros((len(y), at.m, 1 + at.m))
    each = np.arange(len(y))
    loglik, nis, degrees = np.zeros((3, len(y)))
    contradicted, inaccurate = np.zeros((2, len(y)), dtype=bool)
    noise_size = np.abs(noise[:, : at.m]).max(axis=-1)
    # Where R is singular, the order decides which output is the repeat, so it is the user's.
    reorder = noise[:, : at.m].any(axis=1).sum(axis=-1, keepdims=True) >= at.m
    for _ in range(waiting.sum(axis=1).max()):
        signal = np.abs(table.loadings[:, at.finite, : at.m]).max(axis=1)
        rank = np.where(reorder, np.frexp(signal / noise_size)[1] // SNR_CLASS_BITS, 0)
        target = np.where(waiting, rank, -1000).argmax(axis=1)
        active = waiting[each, target]
        waiting[each, target] = False

        column, terms = table.column(target)
        row, found = table.concentrate(at.finite, target, active)
        table.substitute(at.values, target, row, found)
        table.flush()
        spread = row[each, target]
        standard = -column[:, at.values] / spread[:, None]
        standard[:, 0] -= row[:, at.mean]
        whitened[each[found], target[found]] = standard[found]
        square = np.where(found, standard[:, 0] ** 2, 0.0)
        loglik -= np.where(found, np.log(np.abs(spread)) + (LOG_2PI + square) / 2, 0.0)
        nis += square
        degrees += found
        inaccurate |= found & (
            spread**2 < FAINT_INNOVATION_RTOL**2 * terms[:, at.finite].sum(axis=1)
        )
        if (repeated := active & ~found).any():
            reach = matvec(np.abs(root.factor), np.abs(root.center) + 0.1)
            size = (np.abs(y) + np.abs(shift) + matvec(np.abs(C), reach))[each, target]
            excess = np.abs(column[:, 0]) > CONTRADICTION_RTOL * (size + np.sqrt(terms[:, 0]))
            contradicted |= repeated & excess
    return Conditioned(table, loglik, nis, degrees, contradicted, inaccurate, whitened)


def conditional_shape(n: int, noises: int) -> tuple[int, int]:
    """The shape of a backward conditional, which gives (x, ξ) at a step from the next ξ.

    Its rows are the offset, the loadings on the next ξ, the loadings on sources that no later
    measurement sees, and last the mean of the next ξ.
    """
    return 2 + 2 * n + noises, 2 * n


def sqrt_filter(
    task: FilterTask, noise: Array, start: int, stop: int, root: Root
) -> tuple[Outcome, Root]:
    """Filter steps `start` to `stop`. `noise` is a factor of the covariance of (v, G w), and its
    first row over time is step `start`."""
    block, history, offset, _, conditionals, whitened = task
    n, m = root.offset.shape[1], block.y.shape[2]
    at = TableLayout(n, m, noise.shape[-1], for_smoother=conditionals.shape[1] > 0)
    inaccurate = -1
    with np.errstate(all="ignore"):
        for k in range(start, stop):
            C, shift, y = at_step(block.C, k), at_step(block.shift, k), block.y[:, k]
            factor = at_step(noise, k - start)
            new = condition(at, root, C, factor, y, shift)
            nis = new.nis
            if (rejected := nis > block.gate[new.degrees.astype(np.intp)]).any():
                y = np.where(rejected[:, None], np.nan, y)
                new = condition(at, root, C, factor, y, shift)
            results = _results(at, root, new, C, factor, y - shift)
            if new.contradicted.any():
                return Outcome(Status.CONTRADICTION, k, int(new.contradicted.argmax()), -1), root
            outputs = diagonal(gram(C @ root.factor)).sum(axis=1) + matvec(
                C, results[PREDICTED_MEAN]
            ).sum(1)
            if not (
                finite := np.isfinite(new.loglik + outputs + results[FILTERED_MEAN].sum(1))
            ).all():
                return Outcome(Status.OVERFLOW, k, int(finite.argmin()), -1), root
            if inaccurate < 0 and new.inaccurate.any():
                inaccurate = k
            store(history, offset + k, (*results, new.loglik, nis))
            if whitened.shape[1]:
                whitened[:, offset + k] = new.whitened

            if k < block.moves:
                _move(at, new.table, at_step(block.A, k), at_step(block.drift, k))
            else:
                new.table.loadings[:, :, at.following] = new.table.loadings[:, :, at.state]
            root = _reduce(at, new.table, conditionals[:, offset + k] if at.for_smoother else None)
            size = (root.factor**2).sum(axis=(1, 2))
            if not (finite := np.isfinite(size + root.offset.sum(axis=1))).all():
                return Outcome(Status.OVERFLOW, k + 1, int(finite.argmin()), -1), root
    return Outcome(Status.DONE, stop, 0, inaccurate), root


def _results(
    at: TableLayout, root: Root, new: Conditioned, C: Array, noise: Array, y: Array
) -> tuple[Array, ...]:
    predicted = to_moments(root)
    loadings = new.table.loadings
    state = loadings[:, :, at.state].mT
    center = loadings[:, at.finite, at.mean]
    filtered = to_moments(Root(state[..., 0], state[..., at.finite], center))
    F = gram(C @ root.factor) + gram(noise[:, : at.m])
    innovation = y - matvec(C, predicted.mean)
    return *predicted, *filtered, innovation, F, state[..., 1 : 1 + at.m]


def _move(at: TableLayout, table: LoadingTable, A: Array, drift: Array) -> None:
    """Add A x + drift to the next state, which so far holds the process noise."""
    state, following = table.loadings[:, :, at.state], table.loadings[:, :, at.following]
    table.terms[:, :, at.following] = following**2 + state**2 @ (A * A).mT
    following += state @ A.mT
    following[:, 0] += drift
    table.flush()


def _reduce(at: TableLayout, table: LoadingTable, conditional: Array | None) -> Root:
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
    if conditional is not None:
        unseen = loadings[:, at.finite]
        expected = loadings[:, :1] + unseen[:, None, :, at.mean] @ unseen
        sources = np.concatenate([expected, rows, unseen], axis=1)
        conditional[:, :-1, :n], conditional[:, :-1, n:] = (
            sources[..., at.state],
            sources[..., at.mean + 1 :],
        )
        conditional[:, -1], conditional[:, -1, :n] = 0.0, center
    return Root(
        offset=loadings[:, 0, at.following].copy(),
        factor=rows[:, :, at.following].mT.copy(),
        center=center,
    )
