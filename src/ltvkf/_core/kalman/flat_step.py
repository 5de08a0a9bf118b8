"""The flat layout in which single steps travel, so that one call has few arguments to unpack.

A step's inputs are A, C, W, R, drift, shift, B and D, one after another. Its values are the
fields of a `History`, then the next mean and covariance: the end of one step's values is all
that the next step needs.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from ltvkf._core.kalman.records import History, Moments, history_shapes
from ltvkf._core.linalg.stacks import Array


def pack(arrays: Sequence[Array], axis: int) -> Array:
    """Arrays that start with axes of series and time, as one row for each entry along `axis`."""
    rows = max(array.shape[axis] for array in arrays)
    flat = [array.reshape(array.shape[axis], -1) for array in arrays]
    if rows > 1:
        flat = [np.broadcast_to(array, (rows, array.shape[1])) for array in flat]
    return np.concatenate(flat, axis=1)


@functools.cache
def value_slices(n: int, m: int) -> tuple[tuple[slice, tuple[int, ...]], ...]:
    """The place and shape of each field of a `History` among a step's values."""
    shapes = history_shapes(n, m)
    edges = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    return tuple((slice(*edge), shape) for edge, shape in zip(edges, shapes, strict=True))


def unpack_history(values: Array, n: int, m: int) -> History:
    """The history of one series, from one row of values for each step."""
    return History(*(values[:, at].reshape(1, -1, *shape) for at, shape in value_slices(n, m)))


def pack_belief(belief: Moments) -> Array:
    """The belief of one series, as the end of a step's values."""
    return np.concatenate([belief.mean[0], belief.cov[0].ravel()])


def unpack_belief(values: Array | Sequence[float], n: int) -> Moments:
    """The belief that ends a step's values."""
    tail = np.array(values[-n * (n + 1) :])
    return Moments(tail[None, :n], tail[n:].reshape(1, n, n))
