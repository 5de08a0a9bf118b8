"""A correct belief somewhere in each lane of a record that has been cut in time.

The general way is to reduce each lane to its window, and scan those for the lanes' starts. But
most filters forget within a few dozen steps, and then any belief becomes the right one.
"""

from typing import NamedTuple

import numpy as np

from ltvkf._core.kalman.numpy.covariance_step import Inputs, Sweep, to_array, to_belief
from ltvkf._core.kalman.numpy.segments import USUAL_MEMORY
from ltvkf._core.kalman.records import Moments
from ltvkf._core.linalg.batch_last import diagonal, from_lanes, multiply, to_lanes, transpose
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.scan.scans import concatenate, map_arrays, prefix_scan, take
from ltvkf._core.scan.window import Window, compose

#: What may be left of a wrong start, in standard deviations.
FORGOTTEN = 1e-13
#: Shorter lanes do not try to forget.
SHORTEST_FORGETTING = USUAL_MEMORY * 2 // 3


class Foothold(NamedTuple):
    """The belief at step `t` of each (lane, series)."""

    t: int
    belief: Moments


def foothold(inputs: Inputs, belief: Moments) -> Foothold:
    """From the belief before the first lane."""
    if (found := _by_forgetting(inputs, belief)) is not None:
        return found
    series, n = belief.mean.shape
    windows = _windows(inputs, n)
    windows = map_arrays(lambda array: array.reshape(-1, series, *array.shape[1:]), windows)
    # A belief is the window that forgets whatever came before it.
    mean, cov = belief.mean[None, :, :, None], belief.cov[None]
    known = Window(np.zeros_like(cov), cov, np.zeros_like(cov), mean, np.zeros_like(mean))
    scanned = prefix_scan(concatenate([known, take(windows, np.s_[:-1])]), compose)
    return Foothold(0, Moments(scanned.b.reshape(-1, n), scanned.W.reshape(-1, n, n)))


def _by_forgetting(inputs: Inputs, guess: Moments) -> Foothold | None:
    """Filter every lane from the guess until it is forgotten, unless that would take too long."""
    cut, n = inputs.cut, guess.mean.shape[1]
    if cut.length < SHORTEST_FORGETTING:
        return None
    spread = np.sqrt(np.diagonal(guess.cov, axis1=1, axis2=2))
    # One more row follows an error of about one standard deviation, in no special direction.
    probe = (spread * np.cos(np.arange(n)))[:, None]
    first = np.tile(np.concatenate([to_array(guess), probe], axis=1), (cut.lanes, 1, 1))
    sweep, start = Sweep(inputs, first), first[:, n].T
    for steps in cut.chunks(0, cut.length):
        sweep.run(steps)
        Z = to_lanes(sweep.before(), True)
        unit = units(Z[:n])
        left = (np.abs(Z[n + 1]) / unit).max(axis=0)
        largest = left.max()
        if largest <= FORGOTTEN:
            distance = (np.abs(Z[n] - start) / unit).max()
            if largest * max(distance / 4, 1.0) <= FORGOTTEN:
                return Foothold(steps.stop, to_belief(sweep.before()))
        if is_hopeless(left, steps.stop, cut.length):
            break
    return None


def units(P: Array) -> Array:
    """The standard deviations in each lane, to divide by: inf for those that are 0."""
    spread = np.sqrt(diagonal(P))
    return np.where(spread > 0, spread, np.inf)


def is_hopeless(left: Array, steps: int, length: int) -> bool:
    """Whether most lanes, with this much left after these steps, will not forget in `length`."""
    on_course = int(np.count_nonzero(left <= FORGOTTEN ** (steps / length)))
    return steps >= 8 and 2 * on_course < len(left)


def _windows(inputs: Inputs, n: int) -> Window:
    """Each lane's window: the filter from a known state, and its derivative by that state."""
    cut = inputs.cut
    sweep = Sweep(inputs, np.tile(np.eye(2 * n + 1, n, -n - 1), (cut.width, 1, 1)))
    information = np.zeros((n, n + 1, cut.width))
    for steps in cut.chunks(0, cut.length):
        sweep.run(steps)
        U = sweep.U[:, :, : len(steps)]
        gained = multiply(transpose(U[:, n + 1 :]), U[:, n:], cut.blas)
        information += gained.sum(axis=2)
    Z, information = sweep.before().mT, from_lanes(information)
    return Window(
        F=Z[..., n + 1 :],
        W=Z[..., :n],
        J=information[..., 1:],
        b=Z[..., n : n + 1],
        eta=-information[..., :1],
    )
