"""The measurement update of the square-root form, in NumPy, for a batch of series."""

from typing import NamedTuple

import numpy as np

from ltvkf._core.kalman.numpy.sqrt_array import Table
from ltvkf._core.kalman.records import LOG_2PI, Root
from ltvkf._core.linalg.stacks import Array, Mask, matvec

#: Exact measurements contradict each other if they differ by more than this share of their terms.
AGREEMENT = 1e-10
#: An innovation whose spread is below this share of its terms has fewer than five good digits.
DOUBTFUL = 1e-11
#: Outputs are taken in order of signal-to-noise ratio, in classes that are this many bits wide.
ORDER_BITS = 8


class Layout(NamedTuple):
    """Where things are in the table.

    Sources: the offset, its derivatives by y, ξ and the noise. Targets: y, the state, the next
    state, the sources' own means, and for a smoother ξ as it was before the step.
    """

    n: int
    m: int
    noises: int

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
    table: Table
    loglik: Array
    nis: Array
    #: How many outputs count towards `nis`.
    degrees: Array
    contradicted: Mask
    doubtful: Mask
    #: For each output, its standardised innovation and the derivatives of that by y.
    whitened: Array


def _tabulate(at: Layout, root: Root, C: Array, noise: Array, y: Array, linked: bool) -> Table:
    """The joint distribution, with y subtracted so that observing it sets those targets to 0."""
    n, m = at.n, at.m
    own = slice(at.finite.start, at.finite.start + n)
    noises = slice(own.stop, at.finite.stop)
    loadings = np.zeros((len(y), at.finite.stop, at.mean + 1 + linked * n))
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
    if linked:
        loadings[:, own, at.mean + 1 : at.mean + 1 + n] = np.eye(n)
    table = Table(loadings, terms)
    table.flush()
    return table


def condition(
    at: Layout,
    root: Root,
    C: Array,
    noise: Array,
    y: Array,
    shift: Array,
    linked: bool,
) -> Conditioned:
    """Observe the outputs one at a time."""
    waiting = ~np.isnan(y)
    y = np.where(waiting, y, shift)
    table = _tabulate(at, root, C, noise, y - shift, linked)
    whitened = np.zeros((len(y), at.m, 1 + at.m))
    each = np.arange(len(y))
    loglik, nis, degrees = np.zeros((3, len(y)))
    contradicted, doubtful = np.zeros((2, len(y)), dtype=bool)
    noise_size = np.abs(noise[:, : at.m]).max(axis=-1)
    # Where R is singular, the order decides which output is the repeat, so it is the user's.
    reorder = noise[:, : at.m].any(axis=1).sum(axis=-1, keepdims=True) >= at.m
    for _ in range(waiting.sum(axis=1).max()):
        signal = np.abs(table.loadings[:, at.finite, : at.m]).max(axis=1)
        rank = np.where(reorder, np.frexp(signal / noise_size)[1] // ORDER_BITS, 0)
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
        doubtful |= found & (spread**2 < DOUBTFUL**2 * terms[:, at.finite].sum(axis=1))
        if (repeated := active & ~found).any():
            reach = matvec(np.abs(root.factor), np.abs(root.center) + 0.1)
            size = (np.abs(y) + np.abs(shift) + matvec(np.abs(C), reach))[each, target]
            excess = np.abs(column[:, 0]) > AGREEMENT * (size + np.sqrt(terms[:, 0]))
            contradicted |= repeated & excess
    return Conditioned(table, loglik, nis, degrees, contradicted, doubtful, whitened)
