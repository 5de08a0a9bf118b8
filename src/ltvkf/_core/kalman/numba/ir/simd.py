"""Vectors of doubles in LLVM's language. One of width 1 is a plain number."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from ltvkf._core.kalman.numba.ir.matrix import DOUBLE

_LANE = ir.IntType(32)


def vector(width: int) -> Any:
    """The type."""
    return ir.VectorType(DOUBLE, width) if width > 1 else DOUBLE


def width_of(value: Any) -> int:
    return int(getattr(value.type, "count", 1))


def load(builder: Any, address: Any, width: int) -> Any:
    return builder.load(builder.bitcast(address, vector(width).as_pointer()), align=8)


def store(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=8)


def splat(builder: Any, number: Any, width: int) -> Any:
    """The number in every lane."""
    if width == 1:
        return number
    first = builder.insert_element(ir.Constant(vector(width), ir.Undefined), number, _LANE(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_LANE, width), None))


def multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, which the compiler may fuse."""
    return builder.fadd(c, builder.fmul(a, b, flags=("contract",)), flags=("contract",))


def fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, rounded alike at every width, so that Uᵀ U comes out exactly symmetric."""
    name = "llvm.fmuladd." + (f"v{width_of(a)}f64" if width_of(a) > 1 else "f64")
    kind = ir.FunctionType(a.type, [a.type] * 3)
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [a, b, c])


def transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """The columns of a tile, from its rows."""
    width, columns = width_of(rows[0]), []
    for j in range(width):
        numbers = [builder.extract_element(row, _LANE(j)) if width > 1 else row for row in rows]
        column = numbers[0]
        if len(rows) > 1:
            column = ir.Constant(vector(len(rows)), ir.Undefined)
            for lane, number in enumerate(numbers):
                column = builder.insert_element(column, number, _LANE(lane))
        columns.append(column)
    return columns


def _flushed(builder: Any, a: Any, number: Any, terms: Any, values: Any) -> Any:
    zero = ir.Constant(a.type, None)
    small = builder.fcmp_ordered("<", builder.fmul(a, a), builder.fmul(number, terms))
    finite = builder.fcmp_ordered("==", builder.fsub(terms, terms), zero)
    return builder.select(builder.and_(small, finite), zero, values)


#: The entrywise operations of `vector`: their operands, each a Matrix or a number, and their rule.
ENTRYWISE: dict[str, tuple[str, Callable[..., Any]]] = {
    "copy": ("M", lambda builder, a: a),
    "fill": ("n", lambda builder, number: number),
    "scale": ("nM", lambda builder, number, a: builder.fmul(number, a)),
    "add_scaled": ("nMM", multiply_add),
    "square": ("M", lambda builder, a: builder.fmul(a, a)),
    "flush": ("MnMM", _flushed),
}
