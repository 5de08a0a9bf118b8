"""The loops that take `WIDTH` lanes of a small model through their steps side by side.

One small matrix cannot fill a vector register, and each step waits for the one before it. With a
lane in each place of the register, neither matters. The lanes are series, or parts of one series.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ltvkf._kernels.compiled import wide_step
from ltvkf._kernels.compiled.jit import kernel
from ltvkf._kernels.compiled.matrix import INDEX, Size
from ltvkf._kernels.compiled.pack import WIDTH, Pack, Stream, Variable, splat
from ltvkf._kernels.layout import history_shapes
from ltvkf._kernels.linalg import Array


class Lanes(NamedTuple):
    """Where the lanes lie. The kernels trust that all their steps are inside the arrays."""

    #: The first lane's series and first step.
    series: int
    step: int
    #: How many series and steps each lane lies beyond the one before it.
    series_apart: int
    steps_apart: int
    length: int
    #: The lanes, as bits, whose failure makes it pointless to go on.
    vital: int
    #: How many times to do that, each time for the next `WIDTH` series.
    groups: int


_GROUPS = Lanes._fields.index("groups")


class _Argument(NamedTuple):
    """An argument of an intrinsic, while its code is generated."""

    kind: Any
    value: Any

    def parts(self, builder: Any) -> list["_Argument"]:
        """The members of a tuple."""
        return list(map(_Argument, self.kind, cgutils.unpack_tuple(builder, self.value)))


class _Loop:
    """The state of the lanes, a vector and a symmetric matrix, and which lanes have failed."""

    def __init__(self, context: Any, builder: Any, frame: _Argument) -> None:
        """`frame` holds the sizes, the lanes, the results' offset, the state, and how many series
        lie before this group."""
        sizes, lanes, offset, state, skipped = frame.parts(builder)
        self._context, self._builder, self._offset = context, builder, offset.value
        self.n, self.m = map(len, sizes.kind)
        first, zero = Lanes(*cgutils.unpack_tuple(builder, lanes.value)), INDEX(0)
        self._lanes = first._replace(series=builder.add(first.series, skipped.value))
        place = (skipped.value, zero, INDEX(1), zero)
        self._ends = self._streams(state, [(self.n,), (self.n, self.n)], place)
        self.vector, self.matrix = (Variable(builder, end.load(zero)) for end in self._ends)
        self._failed = cgutils.alloca_once_value(builder, zero)

    def inputs(self, arrays: _Argument, shapes: Sequence[tuple[int, ...]]) -> list[Stream]:
        """A tuple of arrays that start at step 0."""
        return self._streams(arrays, shapes, self._lanes[:4])

    def results(self, arrays: _Argument, shapes: Sequence[tuple[int, ...]]) -> list[Stream]:
        """A tuple of arrays that hold step 0 in row `offset`."""
        row = self._builder.add(self._lanes.step, self._offset)
        return self._streams(arrays, shapes, self._lanes._replace(step=row)[:4])

    def _streams(
        self, arrays: _Argument, shapes: Sequence[tuple[int, ...]], place: Sequence[Any]
    ) -> list[Stream]:
        context, emit = self._context, self._builder
        return [
            Stream(emit, context.make_array(kind)(context, emit, value), shape, place)
            for (kind, value), shape in zip(arrays.parts(emit), shapes, strict=True)
        ]

    def require(self, safe: Pack) -> None:
        """Mark the other lanes as failed."""
        emit = self._builder
        emit.store(emit.or_(emit.load(self._failed), safe.false_lanes()), self._failed)

    def repeat(self, step: Callable[[Any], None], backward: bool = False) -> Any:
        """Generate the loop. It gives the failed lanes as bits: all, once a vital one fails."""
        emit, count = self._builder, self._lanes.length
        done = emit.append_basic_block("done")
        with cgutils.for_range(emit, count) as loop:
            step(emit.sub(emit.sub(count, INDEX(1)), loop.index) if backward else loop.index)
            fatal = emit.and_(emit.load(self._failed), self._lanes.vital)
            with emit.if_then(cgutils.is_not_null(emit, fatal), likely=False):
                emit.store(INDEX(-1), self._failed)
                emit.branch(done)
        emit.branch(done)
        emit.position_at_end(done)
        self._ends[0].store(INDEX(0), self.vector.get())
        self._ends[1].store(INDEX(0), wide_step.mirrored(self.matrix.get()))
        return emit.load(self._failed)


@intrinsic
def _filter(typing: Any, frame: Any, terms: Any, history: Any, guard: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        loop = _Loop(context, builder, _Argument(frame, args[0]))
        n, m = loop.n, loop.m
        shapes = [(n, n), (m, n), (n, n), (m, m), (n,), (m,), (m,)]
        A, C, W, R, drift, shift, y = loop.inputs(_Argument(terms, args[1]), shapes)
        fields = loop.results(_Argument(history, args[2]), history_shapes(n, m))
        share, every_direction, noise_share = cgutils.unpack_tuple(builder, args[3])
        share, noise_share = splat(builder, share), splat(builder, noise_share)

        def step(t: Any) -> None:
            x, P = loop.vector.get(), wide_step.mirrored(loop.matrix.get())
            centred = y.load(t) - shift.load(t)
            results, floor, safe = wide_step.update(x, P, C.load(t), R.load(t), centred, share)
            loop.require(safe)
            for field, values in zip(fields, results, strict=True):
                field.store(t, values)
            noise = W.load(t)
            x, P, floor, safe = wide_step.predict(
                results[2], results[3], floor, A.load(t), noise, drift.load(t), share
            )
            loop.require(safe)
            loop.vector.set(x)
            loop.matrix.set(P)
            ample = wide_step.every(map(operator.le, floor, noise.diagonal() * noise_share))
            doubt = cgutils.is_not_null(builder, ample.false_lanes())
            with builder.if_then(builder.and_(every_direction, doubt)):
                loop.require(wide_step.is_definite(P, floor))

        return loop.repeat(step)

    return types.int64(frame, terms, history, guard), generate


@intrinsic
def _smooth(typing: Any, frame: Any, terms: Any, known: Any, out: Any, share: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        loop = _Loop(context, builder, _Argument(frame, args[0]))
        n, m, limit = loop.n, loop.m, splat(builder, args[4])
        A, C = loop.inputs(_Argument(terms, args[1]), [(n, n), (m, n)])
        predicted, *history = loop.results(_Argument(known, args[2]), history_shapes(n, m)[1:7])
        fields = loop.results(_Argument(out, args[3]), [(n,), (n, n), (n, n)])

        def step(t: Any) -> None:
            r, N = loop.vector.get(), wide_step.mirrored(loop.matrix.get())
            now = (
                *(field.load(t, -1) for field in history),
                predicted.load(builder.add(t, INDEX(1)), -1),
            )
            results, r, N, safe = wide_step.smooth(r, N, A.load(t, -1), C.load(t, -1), now, limit)
            loop.require(safe)
            loop.vector.set(r)
            loop.matrix.set(N)
            for field, values in zip(fields, results, strict=True):
                field.store(t, values, -1)

        return loop.repeat(step, backward=True)

    return types.int64(frame, terms, known, out, share), generate


@kernel
def filter_lanes(
    sizes: tuple[Size, Size],
    lanes: tuple[int, ...],
    offset: int,
    belief: tuple[Array, Array],
    terms: tuple[Array, ...],
    history: tuple[Array, ...],
    guard: tuple[float, bool, float],
) -> int:
    """Move a belief of shapes (lanes, 1, …) on in place. Return the lanes that failed, as bits.

    `terms` are A, C, W, R, drift, shift and y. Step k goes to row `offset` + k of the history.
    """
    for skipped in range(0, lanes[_GROUPS] * WIDTH, WIDTH):
        failed: int = _filter((sizes, lanes, offset, belief, skipped), terms, history, guard)
        if failed:
            return failed
    return 0


@kernel
def smooth_lanes(
    sizes: tuple[Size, Size],
    lanes: tuple[int, ...],
    offset: int,
    evidence: tuple[Array, Array],
    terms: tuple[Array, Array],
    known: tuple[Array, ...],
    out: tuple[Array, ...],
    share: float,
) -> int:
    """Move (r, N) back in the same way. `terms` are A and C, and `known` the history's fields
    from the predicted covariance to the gain."""
    for skipped in range(0, lanes[_GROUPS] * WIDTH, WIDTH):
        failed: int = _smooth((sizes, lanes, offset, evidence, skipped), terms, known, out, share)
        if failed:
            return failed
    return 0
