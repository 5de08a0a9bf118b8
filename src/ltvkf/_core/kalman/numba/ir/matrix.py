"""A numba type for small row-major matrices, whose sizes may be known when compiling.

Unlike an array it is only a pointer and two sizes: no allocation, no reference count, no bounds.
In a kernel it has `M[i, j]`, `M.rows`, `M.cols` and `M.T`. A vector is a matrix of one row.

In checked mode it has a fourth member, its room: how many numbers from its start on belong to it.
A matrix that lies outside its array has none. It may be formed, but to touch it raises IndexError.
"""

import operator
import re
from functools import reduce
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
)

from ltvkf._core.kalman.numba.ir.jit import CHECKED

#: In annotations: a matrix inside a kernel.
Matrix: TypeAlias = Any
#: In annotations: an int, or a tuple of that length, which makes the size part of the type.
Size: TypeAlias = Any

DOUBLE, INDEX = ir.DoubleType(), ir.IntType(64)
_LARGEST_ON_STACK = 1024
_ENDLESS = INDEX(2**63 - 1)
_PAIR = types.UniTuple(types.int64, 2)


class MatrixType(types.Type):  # type: ignore[misc]
    """`rows` and `cols` are None where they are known only at run time."""

    def __init__(self, rows: int | None, cols: int | None, transposed: bool = False) -> None:
        self.rows, self.cols, self.transposed = rows, cols, transposed
        self.general = rows is None and cols is None
        super().__init__(f"Matrix({rows}, {cols}, {transposed})")


@register_model(MatrixType)
class _MatrixModel(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: MatrixType) -> None:
        sizes = [(name, types.int64) for name in ("rows", "cols", "room")[: 2 + CHECKED]]
        super().__init__(manager, kind, [("data", types.CPointer(types.float64)), *sizes])


class Operand:
    """A matrix while code is being generated for it."""

    def __init__(self, builder: Any, kind: MatrixType, value: Any) -> None:
        self.builder, self.kind = builder, kind
        if kind.general:
            # Unrolling loops of unknown length would triple the time to compile, for little.
            builder.function.attributes.add("optsize")
        self.data = builder.extract_value(value, 0)
        self.rows, self.cols = (
            builder.extract_value(value, field) if size is None else INDEX(size)
            for field, size in ((1, kind.rows), (2, kind.cols))
        )
        self.room = builder.extract_value(value, 3) if CHECKED else None

    def position(self, i: Any, j: Any) -> Any:
        """How many numbers come before entry (i, j)."""
        i, j, stride = (j, i, self.rows) if self.kind.transposed else (i, j, self.cols)
        return self.builder.add(self.builder.mul(i, stride), j)

    def address(self, i: Any, j: Any, width: int = 1) -> Any:
        """The address of entry (i, j), from which `width` numbers will be read or written."""
        builder, position = self.builder, self.position(i, j)
        if CHECKED:
            last = builder.add(j, INDEX(width - 1))
            inside = _below(builder, (i, self.rows), (j, self.cols), (last, self.cols))
            require(builder, inside, "an index is outside its matrix")
            fits = builder.icmp_signed("<=", builder.add(position, INDEX(width)), self.room)
            require(builder, fits, "a matrix is outside its array, or has another shape")
        return builder.gep(self.data, [position], inbounds=True)


def require(builder: Any, condition: Any, fault: str) -> None:
    """Generate code that raises IndexError, naming the function, unless the condition holds."""
    mangled = re.split(r"B\d", builder.function.name)[0]
    message = f"In {'.'.join(re.split(r'[0-9]+', mangled)[-2:])}, {fault}."
    with cgutils.if_unlikely(builder, builder.not_(condition)):
        cpu_target.target_context.call_conv.return_user_exc(builder, IndexError, (message,))


def _below(builder: Any, *pairs: tuple[Any, Any]) -> Any:
    """Whether 0 ≤ index < length, for each pair."""
    inside = cgutils.true_bit
    for index, length in pairs:
        inside = builder.and_(inside, builder.icmp_signed(">=", index, INDEX(0)))
        inside = builder.and_(inside, builder.icmp_signed("<", index, length))
    return inside


def _room_after(builder: Any, room: Any, start: Any) -> Any:
    return builder.select(_below(builder, (start, room)), builder.sub(room, start), INDEX(0))


def _own_room(M: Operand) -> Any:
    """The room of M that its entries take up. Only an arena uses what lies beyond them."""
    size = M.builder.mul(M.rows, M.cols)
    return M.builder.select(M.builder.icmp_signed("<", size, M.room), size, M.room)


def prefetch(builder: Any, pointer: Any, writing: bool) -> None:
    """Ask for a cache line. It is only a hint, and so harmless past the end of an array."""
    flag = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    address = builder.bitcast(pointer, cgutils.voidptr_t)
    builder.call(function, [address, flag(int(writing)), flag(3), flag(1)])


def _make(context: Any, builder: Any, kind: MatrixType, *members: Any, room: Any) -> Any:
    """`room` is a function, so that only checked mode generates its code."""
    members = (*members, room()) if CHECKED else members
    return cgutils.make_anonymous_struct(builder, members, context.get_value_type(kind))


def _known(size: Any) -> int | None:
    return size.literal_value if isinstance(size, types.IntegerLiteral) else None


def _size_type(size: int | None) -> Any:
    return types.int64 if size is None else types.IntegerLiteral(size)


@infer_getattr
class _Attributes(AttributeTemplate):  # type: ignore[misc]
    key = MatrixType

    def generic_resolve(self, kind: MatrixType, name: str) -> Any:
        if name == "T":
            return MatrixType(kind.cols, kind.rows, not kind.transposed)
        return _size_type(getattr(kind, name)) if name in ("rows", "cols") else None


@lower_getattr_generic(MatrixType)
def _attribute(context: Any, builder: Any, kind: MatrixType, value: Any, name: str) -> Any:
    M = Operand(builder, kind, value)
    if name == "T":
        return _make(context, builder, kind, M.data, M.cols, M.rows, room=lambda: M.room)
    return getattr(M, name)


class _Indexing(AbstractTemplate):  # type: ignore[misc]
    def generic(self, args: Any, keywords: Any) -> Any:
        if not isinstance(args[0], MatrixType):
            return None
        if len(args) == 2:
            return types.float64(args[0], _PAIR)
        return types.none(args[0], _PAIR, types.float64)


infer_global(operator.getitem)(_Indexing)
infer_global(operator.setitem)(_Indexing)


@lower_builtin(operator.getitem, MatrixType, _PAIR)
@lower_builtin(operator.setitem, MatrixType, _PAIR, types.float64)
def _index(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    M = Operand(builder, signature.args[0], args[0])
    address = M.address(*cgutils.unpack_tuple(builder, args[1]))
    if len(args) == 2:
        return builder.load(address)
    builder.store(args[2], address)
    return context.get_dummy_value()


@intrinsic
def size_of(typing: Any, size: Any) -> Any:
    """The number that a `Size` stands for."""
    known = len(size) if isinstance(size, types.BaseTuple) else None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return args[0] if known is None else INDEX(known)

    return _size_type(known)(size), generate


@intrinsic(prefer_literal=True)
def view(typing: Any, array: Any, series: Any, step: Any, rows: Any, cols: Any) -> Any:
    """The matrix at [series, step] of a C-ordered array, in which an axis of length 1 is shared."""
    kind = MatrixType(_known(rows), _known(cols))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = context.make_array(array)(context, builder, args[0])
        lengths = cgutils.unpack_tuple(builder, source.shape)
        s, k = (
            builder.select(builder.icmp_signed("<", index, length), index, INDEX(0))
            for index, length in zip(args[1:3], lengths, strict=False)
        )
        start = builder.mul(builder.add(builder.mul(s, lengths[1]), k), builder.mul(*args[3:]))

        def room() -> Any:
            valid, size = cgutils.true_bit, builder.mul(*args[3:])
            # A record has one transition fewer than steps, so its last step may read, but never
            # write, the row after the end. It gets row 0.
            ends = lengths[0], builder.add(lengths[1], INDEX(int(not array.mutable)))
            for index, length, end in zip(args[1:3], lengths, ends, strict=False):
                shared = builder.icmp_signed("==", length, INDEX(1))
                within = _below(builder, (index, builder.select(shared, _ENDLESS, end)))
                filled = builder.icmp_signed(">", length, INDEX(0))
                valid = builder.and_(valid, builder.and_(within, filled))
            given = args[3:] if len(lengths) == 4 else [size]
            held = (
                lengths[2:] if len(lengths) == 4 else [reduce(builder.mul, lengths[2:], INDEX(1))]
            )
            for ours, theirs in zip(given, held, strict=True):
                valid = builder.and_(valid, builder.icmp_signed("==", ours, theirs))
            return builder.select(valid, size, INDEX(0))

        data = builder.gep(source.data, [start])
        return _make(context, builder, kind, data, *args[3:], room=room)

    if array.layout != "C":
        return None

    return kind(array, types.int64, types.int64, rows, cols), generate


@intrinsic(prefer_literal=True)
def piece(typing: Any, M: Any, start: Any, rows: Any, cols: Any) -> Any:
    """The matrix that begins `start` numbers into M, or into a 1-D array."""
    kind = MatrixType(_known(rows), _known(cols))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if isinstance(M, MatrixType):
            data = builder.extract_value(args[0], 0)
        else:
            data = context.make_array(M)(context, builder, args[0]).data

        def room() -> Any:
            if isinstance(M, MatrixType):
                return _room_after(builder, _own_room(Operand(builder, M, args[0])), args[1])
            length = context.make_array(M)(context, builder, args[0]).nitems
            return _room_after(builder, length, args[1])

        return _make(context, builder, kind, builder.gep(data, [args[1]]), *args[2:], room=room)

    if getattr(M, "layout", "C") != "C":
        return None

    return kind(M, types.int64, rows, cols), generate


@intrinsic
def row(typing: Any, M: Any, i: Any) -> Any:
    """Row i of a matrix that is not transposed."""
    kind = MatrixType(1, M.cols)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = Operand(builder, M, args[0])
        start = source.position(args[1], INDEX(0))
        members = builder.gep(source.data, [start], inbounds=True), INDEX(1), source.cols
        return _make(
            context,
            builder,
            kind,
            *members,
            room=lambda: _room_after(builder, _own_room(source), start),
        )

    return None if M.transposed else (kind(M, types.int64), generate)


@intrinsic(prefer_literal=True)
def scratch(typing: Any, arena: Any, rows: Any, cols: Any) -> Any:
    """An uninitialised matrix: on the stack if it is small and of known size, else in the arena.

    `arena[0, 0]` counts the numbers in use. A loop sets it back at each turn. In checked mode the
    matrix is full of NaN, which shows in the results if it is read before it is written.
    """
    kind = MatrixType(_known(rows), _known(cols))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        size = builder.mul(*args[1:])
        if kind.rows and kind.cols and kind.rows * kind.cols <= _LARGEST_ON_STACK:
            data = cgutils.alloca_once(builder, DOUBLE, size=kind.rows * kind.cols)
            data.align = 64
        else:
            base = builder.extract_value(args[0], 0)
            used = builder.fptosi(builder.load(base), INDEX)
            data = builder.gep(base, [used])
            if CHECKED:
                left = _room_after(builder, Operand(builder, arena, args[0]).room, used)
                require(builder, builder.icmp_unsigned("<=", size, left), "the arena is full")
            rounded = builder.and_(builder.add(size, INDEX(7)), INDEX(-8))
            builder.store(builder.sitofp(builder.add(used, rounded), DOUBLE), base)
        if CHECKED:
            cgutils.memset(builder, data, builder.mul(size, INDEX(8)), 0xFF)
        return _make(context, builder, kind, data, *args[1:], room=lambda: size)

    return kind(arena, rows, cols), generate
