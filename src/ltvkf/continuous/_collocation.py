"""Windows of a time-varying model over many short intervals, by collocation at Chebyshev points."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.polynomial import chebyshev

from ltvkf._core.linalg.stacks import Array, Indices, Mask
from ltvkf._core.scan.scans import concatenate, map_arrays, take
from ltvkf._core.scan.window import Window
from ltvkf._core.tolerances import EPS
from ltvkf.continuous._flow import derivative, envelope, identity_like, put
from ltvkf.continuous._times import Intervals

Rates: TypeAlias = Callable[[Array, Indices], Window]

#: Each set of nodes holds the one before, whose result gives the estimate of the error.
NODES = (9, 17, 33)
#: The largest speed × length at which Picard's iteration converges quickly.
SHORT = 1.5
_MOST_SWEEPS = 40


@functools.cache
def rule(count: int) -> tuple[Array, Array]:
    """Chebyshev points on [0, 1], and the matrix that integrates from 0 to each of them."""
    x = -np.cos(np.pi * np.arange(count) / (count - 1))
    antiderivatives = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(x, count - 1)), lbnd=-1)
    weights = chebyshev.chebvander(x, count) @ antiderivatives / 2
    weights[0] = 0.0
    return (x + 1) / 2, weights


def sample(rates: Rates, intervals: Intervals, nodes: Array) -> Window:
    """The rates, with first axes of nodes and of intervals."""
    t = intervals.inside(nodes[:, None] * intervals.length)
    values = rates(t.ravel(), np.tile(intervals.row, len(nodes)))
    return map_arrays(lambda part: part.reshape(*t.shape, *part.shape[1:]), values)


def peaks(samples: Window) -> Window:
    """The largest size of each entry over the nodes."""
    return map_arrays(lambda part: np.abs(part).max(axis=0), samples)


def collocate(
    rates: Rates, intervals: Intervals, samples: Window, rtol: float
) -> tuple[Window, Mask]:
    """The windows, and which have met the tolerance. `samples` are at the first set of nodes."""
    windows = identity_like(take(samples, 0))
    accurate = np.zeros(len(intervals.start), dtype=bool)
    pending = np.arange(len(accurate))
    scale = envelope(peaks(samples), intervals.length)
    coarse, _ = _iterate(take(samples, np.s_[::2]), intervals.length, scale, rtol)
    for count in NODES:
        if count > len(samples.F):
            between = sample(rates, intervals, rule(count)[0][1::2])
            samples = take(concatenate([samples, between]), np.argsort(np.r_[0:count:2, 1:count:2]))
        fine, settled = _iterate(samples, intervals.length, scale, rtol)
        # A function is known no better than the times at which it can be called.
        attainable = np.maximum(rtol, intervals.resolution / intervals.length)
        good = settled & _agree(fine, coarse, scale, attainable[:, None, None])
        put(windows, pending[good], take(fine, good))
        accurate[pending[good]] = True
        if good.all():
            break
        pending, samples = pending[~good], take(samples, np.s_[:, ~good])
        intervals, scale, coarse = take(intervals, ~good), take(scale, ~good), take(fine, ~good)
    return windows, accurate


def _iterate(samples: Window, length: Array, scale: Window, rtol: float) -> tuple[Window, Mask]:
    """Picard's iteration for the collocation equations. It keeps zeros, and ignores units."""
    weights = rule(len(samples.F))[1]
    rates = map_arrays(lambda part: part * length[:, None, None], samples)
    path, identity = identity_like(rates), np.eye(samples.F.shape[-1])
    for _ in range(_MOST_SWEEPS + 2 * len(identity)):
        before = path
        path = map_arrays(lambda part: np.tensordot(weights, part, 1), derivative(rates, path))
        path.F[...] += identity
        # At every node: the end alone stands still for a sweep where F has zero mean.
        settled = _agree(path, before, scale, max(rtol / 100, 50 * EPS)).all(axis=0)
        if settled.all():
            break
    return take(path, -1), np.asarray(settled)


def _agree(one: Window, other: Window, scale: Window, rtol: float | Array) -> Mask:
    close = [
        (np.abs(a - b) <= rtol * size).all(axis=(-2, -1))
        for a, b, size in zip(one, other, scale, strict=True)
    ]
    return np.asarray(np.all(close, axis=0))
