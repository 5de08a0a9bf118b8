"""Cutting time into lanes. `size` is the number of states or of outputs, whichever is larger."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from ltvkf._core.kalman.numpy.call_plan import Tape
from ltvkf._core.linalg.batch_last import BLAS_SIZE, empty_lanes
from ltvkf._core.linalg.stacks import Array

# From this size on, one step's products outweigh the cost of NumPy's calls.
_LARGEST_CUT = 32
# A chunk has about this many numbers in each square term, unless that makes it too short.
_CHUNK_NUMBERS, _SHORTEST_CHUNK = 1 << 16, 4
#: Most filters forget their start in about this many steps.
USUAL_MEMORY = 64


class Cut(NamedTuple):
    """`lanes` stretches of `length` steps in a row, from step `start` of each series."""

    start: int
    lanes: int
    length: int
    series: int
    blas: bool
    #: The most steps in a chunk.
    depth: int

    @classmethod
    def of(cls, start: int, lanes: int, length: int, series: int, size: int) -> "Cut":
        width = max(1, lanes * series)
        # A deep chunk spreads the calls that serve all its steps, but takes time to set up.
        depth = min(_CHUNK_NUMBERS // (width * (size * size + 2)), math.isqrt(8 * length) + 1)
        depth = min(depth, length // 5) if width >= 64 else depth
        depth = min(length, max(_SHORTEST_CHUNK, depth))
        return cls(start, lanes, length, series, size >= BLAS_SIZE or width < 4 * size, depth)

    @property
    def stop(self) -> int:
        return self.start + self.lanes * self.length

    @property
    def width(self) -> int:
        """The length of the last axis for one step."""
        return self.lanes * self.series

    def chunks(self, start: int, stop: int) -> Iterator[range]:
        """These steps of each lane, a chunk at a time."""
        return (range(t, min(stop, t + self.depth)) for t in range(start, stop, self.depth))

    def chunks_back(self, start: int, stop: int) -> Iterator[range]:
        """The same from the end."""
        return (range(max(start, t - self.depth), t) for t in range(stop, start, -self.depth))

    def new_tape(self) -> Tape:
        return Tape(self.depth, self.width, self.blas)

    def empty(self, *shape: int, spare: int = 0, by_columns: bool = False) -> Array:
        """Room for a chunk, and for `spare` more steps."""
        return empty_lanes(shape, (self.depth + spare, self.width), self.blas, by_columns)

    def over_time(self, array: Array) -> Array:
        """A view of the lanes' steps of an array, with axes (…, step, lane, series)."""
        steps = array[:, self.start : self.stop]
        split = steps.reshape(len(array), self.lanes, self.length, *array.shape[2:])
        return split.transpose(*range(3, split.ndim), 2, 1, 0)

    def split(self, chunk: Array) -> Array:
        """A view of a chunk, with axes (…, step, lane, series)."""
        return chunk.reshape(*chunk.shape[:-1], self.lanes, self.series)


def cut_time(start: int, steps: int, series: int, size: int) -> Cut:
    """Lanes for as many of the steps as fit evenly.

    More lanes spread NumPy's cost per call, but each must find its own starting belief.
    """
    steps = max(steps, 0)
    # Lanes squared per step: the cost of a step's calls over that of the extra work in each lane.
    density = (40 if size < BLAS_SIZE else 60) / (size * size + 8) if size < _LARGEST_CUT else 0.0
    if steps * series < density * USUAL_MEMORY**2:
        density *= 8  # They are too short to forget anyway, and a scan costs less for each.
    most = max(4, 49152 // (size * size + 8) // series)
    lanes = max(1, min(most, steps // 2, int(math.sqrt(steps / series * density))))

    def waste(count: int) -> float:
        """Roughly, in steps of one lane."""
        # Rows of whole cache lines are quickest, unless all the lanes map onto the same sets.
        ragged, aliased = size < BLAS_SIZE and count * series % 8 > 0, steps // count % 4 == 0
        misfit = 0.04 * ragged + 0.1 * aliased
        return steps % count * count / 6 + misfit * steps

    lanes = min(range(lanes - lanes // 8, lanes + lanes // 4 + 1), key=waste)
    length = steps // lanes
    return Cut.of(start, lanes, length, series, size)
