"""Moving arrays over time into and out of the lanes of a `Cut`.

Steps move in chunks, since fetching each by itself would wait on memory for a third of the
filter's time. A chunk has axes (…, step, lane), where a lane is one stretch of one series.
"""

import math
from collections.abc import Container

from ltvkf._core.kalman.numpy.segments import Cut
from ltvkf._core.kalman.records import History, Smoothed
from ltvkf._core.linalg.batch_last import empty_lanes, to_lanes
from ltvkf._core.linalg.stacks import Array

# NumPy copies along the rows of the target, and slowly if those hold fewer numbers than this.
_SHORTEST_ROW = 16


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
                self.chunks[name] = empty_lanes(shape, (1, width), cut.blas, name in by_columns)
                by_series = self.chunks[name].reshape(*shape, -1, len(array))
                by_series[...] = to_lanes(array[:, 0], True)[..., None, :]
            else:
                self.chunks[name] = cut.empty(*shape, by_columns=name in by_columns)
                self._copies.append((cut.split(self.chunks[name]), cut.over_time(array)))

    def load(self, steps: range) -> None:
        for chunk, source in self._copies:
            chunk[..., : len(steps), :, :] = source[..., steps.start : steps.stop, :, :]


class Writer:
    """Stores chunks. Step k goes to row `offset` + k, of those fields that have room for it."""

    def __init__(self, cut: Cut, fields: History | Smoothed, offset: int) -> None:
        self._cut = cut
        self._targets = {
            name: cut.over_time(array[:, offset:])
            for name, array in fields._asdict().items()
            if array.shape[1] >= offset + cut.stop and len(array) == cut.series
        }
        self._staging: dict[tuple[int, ...], Array] = {}

    def keeps(self, name: str) -> bool:
        """Whether there is room for that field."""
        return name in self._targets

    def store(self, steps: range, **chunks: Array) -> None:
        for name in filter(self.keeps, chunks):
            source = self._cut.split(self._adjoining(chunks[name]))
            self._targets[name][..., steps.start : steps.stop, :, :] = source

    def _adjoining(self, chunk: Array) -> Array:
        """The chunk with no gaps between its steps, if they must make one row to be copied fast."""
        shape, gaps = chunk.shape[:-2], chunk.strides[-2] > chunk[..., 0, :].nbytes
        if self._cut.blas or not gaps or math.prod(shape) >= _SHORTEST_ROW:
            return chunk
        if shape not in self._staging:
            self._staging[shape] = self._cut.empty(*shape)
        staged = self._staging[shape][..., : chunk.shape[-2], :]
        staged[...] = chunk
        return staged
