"""Products, sums and transposes of matrices, in vector instructions where the sizes are known.

LLVM does not find these for loops as short as ours, so the code is generated here, tile by tile.
Where a size is known only at run time, the tiles are single numbers and the code is a plain loop.
Only the left factor of a product may be a transposed view.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ltvkf._kernels.compiled.jit import CHECKED
from ltvkf._kernels.compiled.matrix import DOUBLE, INDEX, Operand, prefetch, require

# A tile of a product stays in registers.
_TILE_ROWS, _TILE_COLS = 4, 16
_SMALLEST_EXPECTED = 24
_LANE = ir.IntType(32)


def _tiles(
    builder: Any, known: int | None, size: Any, width: int, body: Callable[[Any, int], None]
) -> None:
    """Generate body(start, width) for tiles that cover `size`."""
    if known is None:
        with cgutils.for_range(builder, size) as loop:
            body(loop.index, 1)
        return
    whole, rest = divmod(known, width)
    if whole > 2:
        with cgutils.for_range(builder, INDEX(whole)) as loop:
            body(builder.mul(loop.index, INDEX(width)), width)
    else:
        for tile in range(whole):
            body(INDEX(tile * width), width)
    # What is left goes in powers of two, which are the widths that processors have.
    while rest:
        part = 1 << (rest.bit_length() - 1)
        body(INDEX(known - rest), part)
        rest -= part


def _vector(width: int) -> Any:
    return ir.VectorType(DOUBLE, width) if width > 1 else DOUBLE


def _load(M: Operand, i: Any, j: Any, width: int) -> Any:
    address = M.address(i, j, width)
    return M.builder.load(M.builder.bitcast(address, _vector(width).as_pointer()), align=8)


def _store(M: Operand, i: Any, j: Any, value: Any) -> None:
    address = M.address(i, j, getattr(value.type, "count", 1))
    M.builder.store(value, M.builder.bitcast(address, value.type.as_pointer()), align=8)


def _check_shape(M: Operand, rows: Any, cols: Any) -> None:
    if CHECKED:
        same = (M.builder.icmp_signed("==", *pair) for pair in ((M.rows, rows), (M.cols, cols)))
        require(M.builder, M.builder.and_(*same), "the shapes of the operands do not match")


def _check_apart(out: Operand, a: Operand) -> None:
    """For operations that would read what they have already overwritten."""
    if CHECKED:
        builder = out.builder
        ends = [builder.gep(M.data, [builder.mul(M.rows, M.cols)]) for M in (out, a)]
        before = (
            builder.icmp_unsigned("<=", end, M.data) for end, M in zip(ends, (a, out), strict=True)
        )
        require(builder, builder.or_(*before), "a result overlaps its operand")


def _gather(builder: Any, numbers: list[Any]) -> Any:
    if len(numbers) == 1:
        return numbers[0]
    vector = ir.Constant(_vector(len(numbers)), ir.Undefined)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, _LANE(lane))
    return vector


def _splat(builder: Any, number: Any, width: int) -> Any:
    if width == 1:
        return number
    first = builder.insert_element(ir.Constant(_vector(width), ir.Undefined), number, _LANE(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_LANE, width), None))


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(c, builder.fmul(a, b, flags=("contract",)), flags=("contract",))


def _product(
    builder: Any, out: Operand, base: Any, a: Operand, b: Operand, negate: bool = False
) -> None:
    _check_shape(a, out.rows, b.rows)
    for result in (out,) if base is None else (out, base):
        _check_shape(result, a.rows, b.cols)
    for factor in (a, b):
        _check_apart(out, factor)

    def tile(i: Any, height: int, j: Any, width: int) -> None:
        rows = [builder.add(i, INDEX(r)) for r in range(height)]
        zero = ir.Constant(_vector(width), None)
        sums = [
            cgutils.alloca_once_value(builder, zero if base is None else _load(base, r, j, width))
            for r in rows
        ]
        with cgutils.for_range(builder, a.cols) as loop:
            right = _load(b, loop.index, j, width)
            right = builder.fneg(right) if negate else right
            for r, total in zip(rows, sums, strict=True):
                left = _splat(builder, _load(a, r, loop.index, 1), width)
                builder.store(_multiply_add(builder, left, right, builder.load(total)), total)
        for r, total in zip(rows, sums, strict=True):
            _store(out, r, j, builder.load(total))

    _cover(out, _TILE_ROWS, _TILE_COLS, tile)


def _cover(M: Operand, height: int, width: int, tile: Callable[[Any, int, Any, int], None]) -> None:
    def strip(i: Any, rows: int) -> None:
        _tiles(M.builder, M.kind.cols, M.cols, width, lambda j, cols: tile(i, rows, j, cols))

    _tiles(M.builder, M.kind.rows, M.rows, height, strip)


def _procedure(emit: Callable[..., None], *kinds: Any, transposable: int = -1) -> Any:
    """The signature and generator of an intrinsic that returns nothing."""
    for position, kind in enumerate(kinds):
        if getattr(kind, "transposed", False) and position != transposable:
            return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(kinds, args, strict=True)
        emit(builder, *(v if k == types.float64 else Operand(builder, k, v) for k, v in pairs))
        return context.get_dummy_value()

    return types.none(*kinds), generate


@intrinsic
def multiply(typing: Any, out: Any, a: Any, b: Any) -> Any:
    """out = a b."""

    def emit(builder: Any, out: Operand, a: Operand, b: Operand) -> None:
        _product(builder, out, None, a, b)

    return _procedure(emit, out, a, b, transposable=1)


@intrinsic
def add_product(typing: Any, out: Any, base: Any, a: Any, b: Any) -> Any:
    """out = base + a b, where `out` may be `base`."""
    return _procedure(_product, out, base, a, b, transposable=2)


@intrinsic
def subtract_product(typing: Any, out: Any, base: Any, a: Any, b: Any) -> Any:
    """out = base − a b, where `out` may be `base`."""
    return _procedure(partial(_product, negate=True), out, base, a, b, transposable=2)


def _entrywise(rule: Callable[..., Any], *kinds: Any) -> Any:
    def emit(builder: Any, out: Operand, *inputs: Any) -> None:
        for x in inputs:
            if isinstance(x, Operand):
                _check_shape(x, out.rows, out.cols)

        def tile(i: Any, _: int, j: Any, width: int) -> None:
            values = (
                _load(x, i, j, width) if isinstance(x, Operand) else _splat(builder, x, width)
                for x in inputs
            )
            _store(out, i, j, rule(builder, *values))

        _cover(out, 1, _TILE_COLS, tile)

    return _procedure(emit, *kinds)


@intrinsic
def copy(typing: Any, out: Any, a: Any) -> Any:
    """out = a."""
    return _entrywise(lambda builder, a: a, out, a)


@intrinsic
def fill(typing: Any, out: Any, number: Any) -> Any:
    """Set every entry to the number."""
    return _entrywise(lambda builder, number: number, out, types.float64)


@intrinsic
def scale(typing: Any, out: Any, number: Any, a: Any) -> Any:
    """out = number × a."""
    return _entrywise(lambda builder, number, a: builder.fmul(number, a), out, types.float64, a)


@intrinsic
def add_scaled(typing: Any, out: Any, number: Any, a: Any, base: Any) -> Any:
    """out = number × a + base."""
    return _entrywise(_multiply_add, out, types.float64, a, base)


@intrinsic
def square(typing: Any, out: Any, a: Any) -> Any:
    """out = a², entry by entry."""
    return _entrywise(lambda builder, a: builder.fmul(a, a), out, a)


@intrinsic
def flush(typing: Any, out: Any, a: Any, number: Any, terms: Any, values: Any) -> Any:
    """out = values, but 0 where a² < number × terms < inf."""

    def rule(builder: Any, a: Any, number: Any, terms: Any, values: Any) -> Any:
        zero = ir.Constant(a.type, None)
        small = builder.fcmp_ordered("<", builder.fmul(a, a), builder.fmul(number, terms))
        finite = builder.fcmp_ordered("==", builder.fsub(terms, terms), zero)
        return builder.select(builder.and_(small, finite), zero, values)

    return _entrywise(rule, out, a, types.float64, terms, values)


@intrinsic
def expect(typing: Any, M: Any, steps: Any) -> Any:
    """Have the matrix that lies this many places after M fetched from memory, if it is large."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if (size := (M.rows or 0) * (M.cols or 0)) >= _SMALLEST_EXPECTED:
            first = builder.gep(
                Operand(builder, M, args[0]).data, [builder.mul(args[1], INDEX(size))]
            )
            with cgutils.for_range_slice(builder, INDEX(0), INDEX(size), INDEX(8)) as (at, _):
                prefetch(builder, builder.gep(first, [at]), writing=False)
        return context.get_dummy_value()

    return types.none(M, types.int64), generate


@intrinsic
def transpose(typing: Any, out: Any, a: Any) -> Any:
    """out = aᵀ, where `out` is not `a`."""

    def emit(builder: Any, out: Operand, a: Operand) -> None:
        _check_shape(out, a.cols, a.rows)
        _check_apart(out, a)

        def tile(i: Any, height: int, j: Any, width: int) -> None:
            rows = [_load(a, builder.add(i, INDEX(r)), j, width) for r in range(height)]
            for c in range(width):
                column = [builder.extract_element(v, _LANE(c)) if width > 1 else v for v in rows]
                _store(out, builder.add(j, INDEX(c)), i, _gather(builder, column))

        _cover(a, 4, 4, tile)

    return _procedure(emit, out, a)
