"""Splitting a record into segments, and moving their steps into and out of a batch.

Steps move in chunks, since fetching each by itself would wait on memory for a third of the
filter's time. A chunk has axes (…, step, segment). `size` is the larger of n and m.

The numbers here only tune speed. They were fitted to timings of models of 1 to 32 states.
"""

import math
from collections.abc import Container, Iterator
from typing import NamedTuple

from ltvkf._core.kalman.numpy.call_plan import CallPlan
from ltvkf._core.kalman.records import History, Smoothed
from ltvkf._core.linalg.batch_last import BLAS_SIZE, empty_batch, to_batch
from ltvkf._core.linalg.stacks import Array

# From this size on, one step's products outweigh the cost of NumPy's calls.
_LARGEST_SPLIT = 32
# A chunk has about this many numbers in each square term, unless that makes it too short.
_CHUNK_NUMBERS, _SHORTEST_CHUNK = 1 << 16, 4
#: Most filters forget their start in about this many steps.
USUAL_MEMORY = 64
# NumPy copies along the rows of the target, and slowly if those hold fewer numbers than this.
_SHORTEST_ROW = 16


class Segments(NamedTuple):
    """`per_series` segments of `length` steps in a row, from step `start` of each series."""

    start: int
    per_series: int
    length: int
    series: int
    blas: bool
    #: The most steps in a chunk.
    depth: int

    @classmethod
    def of(cls, start: int, per_series: int, length: int, series: int, size: int) -> "Segments":
        width = max(1, per_series * series)
        # A deep chunk spreads the calls that serve all its steps, but takes time to set up.
        depth = min(_CHUNK_NUMBERS // (width * (size * size + 2)), math.isqrt(8 * length) + 1)
        depth = min(depth, length // 5) if width >= 64 else depth
        depth = min(length, max(_SHORTEST_CHUNK, depth))
        return cls(start, per_series, length, series, size >= BLAS_SIZE or width < 4 * size, depth)

    @property
    def stop(self) -> int:
        return self.start + self.per_series * self.length

    @property
    def width(self) -> int:
        """The length of the last axis for one step."""
        return self.per_series * self.series

    def chunks(self, start: int, stop: int) -> Iterator[range]:
        """These steps of each segment, a chunk at a time."""
        return (range(t, min(stop, t + self.depth)) for t in range(start, stop, self.depth))

    def chunks_back(self, start: int, stop: int) -> Iterator[range]:
        """The same from the end."""
        return (range(max(start, t - self.depth), t) for t in range(stop, start, -self.depth))

    def new_plan(self) -> CallPlan:
        return CallPlan(self.depth, self.width, self.blas)

    def empty(self, *shape: int, spare: int = 0, by_columns: bool = False) -> Array:
        """Room for a chunk, and for `spare` more steps."""
        return empty_batch(shape, (self.depth + spare, self.width), self.blas, by_columns)

    def over_time(self, array: Array) -> Array:
        """A view of the segments' steps of an array, with axes (…, step, segment, series)."""
        steps = array[:, self.start : self.stop]
        split = steps.reshape(len(array), self.per_series, self.length, *array.shape[2:])
        return split.transpose(*range(3, split.ndim), 2, 1, 0)

    def split(self, chunk: Array) -> Array:
        """A view of a chunk, with axes (…, step, segment, series)."""
        return chunk.reshape(*chunk.shape[:-1], self.per_series, self.series)


def split_time(start: int, steps: int, series: int, size: int) -> Segments:
    """Segments for as many of the steps as fit evenly.

    More segments spread NumPy's cost per call, but each must find its own starting belief.
    """
    steps = max(steps, 0)
    # The best count is about √(steps × density), where the density is the cost of one step's calls
    # over that of starting one more segment.
    density = (40 if size < BLAS_SIZE else 60) / (size * size + 8) if size < _LARGEST_SPLIT else 0.0
    if steps * series < density * USUAL_MEMORY**2:
        density *= 8  # They are too short to forget anyway, and a scan costs less for each.
    most = max(4, 49152 // (size * size + 8) // series)
    per_series = max(1, min(most, steps // 2, int(math.sqrt(steps / series * density))))

    def waste(count: int) -> float:
        """Roughly, in steps of one segment."""
        # A batch should fill whole cache lines. A length that is a multiple of four makes the
        # segments compete for the same cache sets.
        ragged, aliased = size < BLAS_SIZE and count * series % 8 > 0, steps // count % 4 == 0
        misfit = 0.04 * ragged + 0.1 * aliased
        return steps % count * count / 6 + misfit * steps

    per_series = min(
        range(per_series - per_series // 8, per_series + per_series // 4 + 1), key=waste
    )
    length = steps // per_series
    return Segments.of(start, per_series, length, series, size)


class ChunkReader:
    """Loads chunks of arrays over time into `chunks`, always the same room.

    Under BLAS, the arrays named in `by_columns` are stored transposed, for the products that are
    quicker so.
    """

    def __init__(
        self, segments: Segments, arrays: dict[str, Array], by_columns: Container[str] = ()
    ) -> None:
        self.chunks: dict[str, Array] = {}
        self._copies: list[tuple[Array, Array]] = []
        for name, array in arrays.items():
            shape = array.shape[2:]
            if array.shape[1] < segments.stop:  # A constant.
                width = segments.width if len(array) > 1 else 1
                self.chunks[name] = empty_batch(
                    shape, (1, width), segments.blas, name in by_columns
                )
                by_series = self.chunks[name].reshape(*shape, -1, len(array))
                by_series[...] = to_batch(array[:, 0], True)[..., None, :]
            else:
                self.chunks[name] = segments.empty(*shape, by_columns=name in by_columns)
                self._copies.append((segments.split(self.chunks[name]), segments.over_time(array)))

    def load(self, steps: range) -> None:
        for chunk, source in self._copies:
            chunk[..., : len(steps), :, :] = source[..., steps.start : steps.stop, :, :]


class ChunkWriter:
    """Stores chunks. Step k goes to row `offset` + k, of those fields that have room for it."""

    def __init__(self, segments: Segments, fields: History | Smoothed, offset: int) -> None:
        self._segments = segments
        self._targets = {
            name: segments.over_time(array[:, offset:])
            for name, array in fields._asdict().items()
            if array.shape[1] >= offset + segments.stop and len(array) == segments.series
        }
        self._staging: dict[tuple[int, ...], Array] = {}

    def keeps(self, name: str) -> bool:
        """Whether there is room for that field."""
        return name in self._targets

    def store(self, steps: range, **chunks: Array) -> None:
        for name in filter(self.keeps, chunks):
            source = self._segments.split(self._adjoining(chunks[name]))
            self._targets[name][..., steps.start : steps.stop, :, :] = source

    def _adjoining(self, chunk: Array) -> Array:
        """The chunk, copied so that its steps are contiguous if that makes storing it quicker."""
        shape, gaps = chunk.shape[:-2], chunk.strides[-2] > chunk[..., 0, :].nbytes
        if self._segments.blas or not gaps or math.prod(shape) >= _SHORTEST_ROW:
            return chunk
        if shape not in self._staging:
            self._staging[shape] = self._segments.empty(*shape)
        staged = self._staging[shape][..., : chunk.shape[-2], :]
        staged[...] = chunk
        return staged
