"""A correct belief somewhere in each segment of a long record, without filtering up to it.

Most filters forget a wrong start within a few dozen steps, so a warm start from any guess is tried
first. Otherwise each segment is reduced to its `Window`, and a scan of those gives the starts.
"""

from typing import NamedTuple

import numpy as np

from ltvkf._core.kalman.numpy.covariance_step import BatchFilter, ForwardInputs, to_array, to_belief
from ltvkf._core.kalman.numpy.segments import USUAL_MEMORY
from ltvkf._core.kalman.records import Moments
from ltvkf._core.linalg.batch_last import diagonal, from_batch, multiply, to_batch, transpose
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.scan.scans import concatenate, map_arrays, prefix_scan, take
from ltvkf._core.scan.window import Window, compose
from ltvkf._core.tolerances import WARM_START_RTOL

#: Shorter segments do not try to forget.
SHORTEST_FORGETTING = USUAL_MEMORY * 2 // 3


class WarmStart(NamedTuple):
    """The belief at step `t` of each (segment, series)."""

    t: int
    belief: Moments


def warm_start(inputs: ForwardInputs, belief: Moments) -> WarmStart:
    """Find a belief in each segment, given the belief before the first."""
    if (found := _by_forgetting(inputs, belief)) is not None:
        return found
    series, n = belief.mean.shape
    windows = _windows(inputs, n)
    windows = map_arrays(lambda array: array.reshape(-1, series, *array.shape[1:]), windows)
    # A known belief is a window with F = 0, whose result does not depend on its input.
    mean, cov = belief.mean[None, :, :, None], belief.cov[None]
    known = Window(np.zeros_like(cov), cov, np.zeros_like(cov), mean, np.zeros_like(mean))
    scanned = prefix_scan(concatenate([known, take(windows, np.s_[:-1])]), compose)
    return WarmStart(0, Moments(scanned.b.reshape(-1, n), scanned.W.reshape(-1, n, n)))


def _by_forgetting(inputs: ForwardInputs, guess: Moments) -> WarmStart | None:
    """Filter every segment from the guess until it is forgotten, unless that would take too
    long."""
    segments, n = inputs.segments, guess.mean.shape[1]
    if segments.length < SHORTEST_FORGETTING:
        return None
    spread = np.sqrt(np.diagonal(guess.cov, axis1=1, axis2=2))
    # An extra row holds a probe: an error of about one standard deviation, in no special direction.
    # The guess is forgotten when the probe has died out.
    probe = (spread * np.cos(np.arange(n)))[:, None]
    first = np.tile(np.concatenate([to_array(guess), probe], axis=1), (segments.per_series, 1, 1))
    batch, start = BatchFilter(inputs, first), first[:, n].T
    for steps in segments.chunks(0, segments.length):
        batch.run(steps)
        Z = to_batch(batch.before(), True)
        unit = units(Z[:n])
        left = (np.abs(Z[n + 1]) / unit).max(axis=0)
        largest = left.max()
        if largest <= WARM_START_RTOL:
            distance = (np.abs(Z[n] - start) / unit).max()
            if largest * max(distance / 4, 1.0) <= WARM_START_RTOL:
                return WarmStart(steps.stop, to_belief(batch.before()))
        if is_hopeless(left, steps.stop, segments.length):
            break
    return None


def units(P: Array) -> Array:
    """The standard deviations in each segment, to divide by. A zero becomes inf."""
    spread = np.sqrt(diagonal(P))
    return np.where(spread > 0, spread, np.inf)


def is_hopeless(left: Array, steps: int, length: int) -> bool:
    """Whether most segments forget too slowly to be done within `length` steps, given what is
    `left` of the probe after `steps`."""
    on_course = int(np.count_nonzero(left <= WARM_START_RTOL ** (steps / length)))
    return steps >= 8 and 2 * on_course < len(left)


def _windows(inputs: ForwardInputs, n: int) -> Window:
    """Each segment's window: the filter from a known state, and its derivative by that state."""
    segments = inputs.segments
    batch = BatchFilter(inputs, np.tile(np.eye(2 * n + 1, n, -n - 1), (segments.width, 1, 1)))
    information = np.zeros((n, n + 1, segments.width))
    for steps in segments.chunks(0, segments.length):
        batch.run(steps)
        U = batch.U[:, :, : len(steps)]
        gained = multiply(transpose(U[:, n + 1 :]), U[:, n:], segments.blas)
        information += gained.sum(axis=2)
    Z, information = batch.before().mT, from_batch(information)
    return Window(
        F=Z[..., n + 1 :],
        W=Z[..., :n],
        J=information[..., 1:],
        b=Z[..., n : n + 1],
        eta=-information[..., :1],
    )
