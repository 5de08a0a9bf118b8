"""Cutting time into lanes, and moving arrays into and out of that layout.

Steps move in chunks, since fetching each by itself would wait on memory for a third of the
filter's time. A chunk has axes (…, step, lane), where a lane is one stretch of one series.
"""

import functools
import math
from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

from ltvkf._kernels.lanes import BLAS_SIZE, empty_lanes, to_lanes
from ltvkf._kernels.linalg import Array
from ltvkf._kernels.tape import Tape

# From this many states on, one step's products outweigh the cost of NumPy's calls.
_LARGEST_CUT = 32
# A chunk has about this many numbers in each n × n term, unless that makes it too short.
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
    def of(cls, start: int, lanes: int, length: int, series: int, n: int) -> "Cut":
        width = max(1, lanes * series)
        # A deep chunk spreads the calls that serve all its steps, but takes time to set up.
        depth = min(_CHUNK_NUMBERS // (width * (n * n + 2)), math.isqrt(8 * length) + 1)
        depth = min(depth, length // 5) if width >= 64 else depth
        depth = min(length, max(_SHORTEST_CHUNK, depth))
        return cls(start, lanes, length, series, n >= BLAS_SIZE or width < 4 * n, depth)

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


def cut_time(start: int, steps: int, series: int, n: int) -> Cut:
    """Lanes for as many of the steps as fit evenly.

    More lanes spread NumPy's cost per call, but each must find its own starting belief.
    """
    steps = max(steps, 0)
    # Lanes squared per step: the cost of a step's calls over that of the extra work in each lane.
    density = (40 if n < BLAS_SIZE else 60) / (n * n + 8) if n < _LARGEST_CUT else 0.0
    if steps * series < density * USUAL_MEMORY**2:
        density *= 8  # They are too short to forget anyway, and a scan costs less for each.
    most = max(4, 49152 // (n * n + 8) // series)
    lanes = max(1, min(most, steps // 2, int(math.sqrt(steps / series * density))))

    def waste(count: int) -> float:
        """Roughly, in steps of one lane."""
        # Rows of whole cache lines are quickest, unless all the lanes map onto the same sets.
        misfit = 0.04 * (n < BLAS_SIZE and count * series % 8 > 0) + 0.1 * (steps // count % 4 == 0)
        return steps % count * count / 6 + misfit * steps

    lanes = min(range(lanes - lanes // 8, lanes + lanes // 4 + 1), key=waste)
    length = steps // lanes
    return Cut.of(start, lanes, length, series, n)


class Reader:
    """Loads chunks of arrays over time into `chunks`, always the same room.

    Under BLAS, the arrays named in `by_columns` are stored transposed, for the products that are
    quicker so.
    """

    def __init__(self, cut: Cut, arrays: dict[str, Array], by_columns: Container[str] = ()) -> None:
        self.chunks: dict[str, Array] = {}
        self._copies: list[tuple[Array, Array]] = []
        for name, array in arrays.items():
            shape = array.shape[2:]
            if array.shape[1] < cut.stop:  # A constant.
                width = cut.width if len(array) > 1 else 1
                chunk = empty_lanes(shape, (1, width), cut.blas, name in by_columns)
                chunk.reshape(*shape, -1, len(array))[...] = to_lanes(array[:, 0], True)[
                    ..., None, :
                ]
                self.chunks[name] = chunk
            else:
                self.chunks[name] = cut.empty(*shape, by_columns=name in by_columns)
                self._copies.append((cut.split(self.chunks[name]), cut.over_time(array)))

    def load(self, steps: range) -> None:
        for chunk, source in self._copies:
            chunk[..., : len(steps), :, :] = source[..., steps.start : steps.stop, :, :]


class Writer:
    """Stores chunks. Step k goes to row `offset` + k, of those arrays that have room for it."""

    def __init__(self, cut: Cut, arrays: Sequence[Array], offset: int) -> None:
        self._cut = cut
        self._targets = {
            index: cut.over_time(array[:, offset:])
            for index, array in enumerate(arrays)
            if array.shape[1] >= offset + cut.stop and len(array) == cut.series
        }
        self._staging = functools.cache(lambda shape: cut.empty(*shape))

    def keeps(self, index: int) -> bool:
        """Whether there is room for that array."""
        return index in self._targets

    def store(self, steps: range, chunks: Sequence[Array | None]) -> None:
        for index, target in self._targets.items():
            chunk = chunks[index]
            assert chunk is not None
            source = self._cut.split(chunk)
            rows = target[..., steps.start : steps.stop, :, :]
            numbers = math.prod(chunk.shape[:-2])
            if not self._cut.blas and numbers < 16 and chunk.strides[-2] > chunk[..., 0, :].nbytes:
                # NumPy copies along the target's rows, which are long only if the steps adjoin.
                staged = self._cut.split(self._staging(chunk.shape[:-2])[..., : len(steps), :])
                staged[...], source = source, staged
            rows[...] = source
