"""The flat arrays in which a single step travels, so that a call has few arguments to unpack.

A step's *values* are the fields of a `History`, then the next mean and covariance. So the end
of one step's values is all that the next step needs.

Its terms come in one of two layouts. The unrolled step takes *inputs*: A, C, W, R, drift, shift, B
and D, one after another. An engine's single step takes a `StepTable`, which stays in place from
call to call, so that a stream writes only what has changed.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ltvkf._core.kalman.records import History, Moments, history_shapes
from ltvkf._core.linalg.stacks import Array

#: Flags of a call: Q or G has changed; R has; the new Q, or R, is known to be a covariance.
NEW_Q, NEW_R, VALID_Q, VALID_R = 1, 2, 4, 8

#: (previous values, values to fill, flags) ↦ the step's log-likelihood, or NaN if a term is not
#: valid or the step is not safe. Values are as in `step_table`; a prediction alone has only their
#: end.
TableStep: TypeAlias = Callable[[Array, Array, int], float]


class StepShape(NamedTuple):
    """What a step consists of."""

    n: int
    #: The number of outputs; 0 for a prediction alone.
    m: int
    #: The size of Q; 0 for an update alone.
    g: int
    p: int
    has_G: bool

    @property
    def value_count(self) -> int:
        """The length of the step's values."""
        history = sum(map(math.prod, history_shapes(self.n, self.m))) if self.m else 0
        return history + self.n * (self.n + 1)


class StepTable:
    """`numbers` holds all of the `slots`, one after another. Terms that are absent stay zero."""

    def __init__(self, shape: StepShape, terms: Iterable[str] = ()) -> None:
        n, m, g, p, has_G = self.shape = shape
        moved, mixed = n if g else 0, n if has_G else 0
        shapes: dict[str, tuple[int, ...]] = {
            "A": (moved, n),
            "Q": (g, g),
            "G": (mixed, g),
            "B": (moved, p),
            "state_offset": (moved,),
            "C": (m, n),
            "R": (m, m),
            "D": (m, p),
            "output_offset": (m,),
            "u": (p,),
            "y": (m,),
            # The largest accepted normalised innovation squared, by number of observed outputs.
            "gate": (m + 1,),
            # The kernel keeps G Q Gᵀ here, and the fraction of its variances that it is known to
            # hold in every direction.
            "W": (mixed, n),
            "noise_fraction": (1,),
        }
        self.numbers, self.starts, self.slots = lay_out(shapes)
        #: The names of the terms that are there.
        self.terms = frozenset(terms)


def lay_out(shapes: dict[str, tuple[int, ...]]) -> tuple[Array, dict[str, int], dict[str, Array]]:
    """One array of zeros that holds arrays of these shapes; where each starts; and its view."""
    numbers = np.zeros(sum(map(math.prod, shapes.values())))
    starts, views, start = {}, {}, 0
    for name, shape in shapes.items():
        stop = start + math.prod(shape)
        starts[name], views[name], start = start, numbers[start:stop].reshape(shape), stop
    return numbers, starts, views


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


def nis_index(n: int) -> int:
    """The place of the normalised innovation squared among a step's values, from their end."""
    return -n * (n + 1) - 1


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
