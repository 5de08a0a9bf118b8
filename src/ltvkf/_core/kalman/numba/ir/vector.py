"""Products, sums and transposes of matrices, in vector instructions.

LLVM does not find these for loops as short as ours, so the code is generated here, tile by tile.
Where a size is known only at run time, it is a call to one of the `routines`.
Only the left factor of a product may be a transposed view.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ltvkf._core.kalman.numba.ir import routines, simd
from ltvkf._core.kalman.numba.ir.jit import CHECKED
from ltvkf._core.kalman.numba.ir.matrix import DOUBLE, INDEX, Operand, prefetch, require

# A tile of a product stays in registers.
_TILE_ROWS, _TILE_COLS = 4, 16
_SMALLEST_EXPECTED = 24
#: From this size on, a symmetric product gains by leaving out its lower tiles.
SMALLEST_HALVED = 16
_NO_BASE = ir.Constant(routines.POINTER, None)


def _tiles(builder: Any, known: int, width: int, body: Callable[[Any, int], None]) -> None:
    """Generate body(start, width) for tiles that cover `known`."""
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


def _load(M: Operand, i: Any, j: Any, width: int) -> Any:
    return simd.load(M.builder, M.address(i, j, width), width)


def _store(M: Operand, i: Any, j: Any, value: Any) -> None:
    simd.store(M.builder, M.address(i, j, simd.width_of(value)), value)


def _is_sized(M: Operand) -> bool:
    return M.kind.rows is not None and M.kind.cols is not None


def _whole(M: Operand) -> Any:
    """The address of a matrix that will be used from its first entry to its last."""
    if CHECKED:
        fits = M.builder.icmp_signed("<=", M.builder.mul(M.rows, M.cols), M.room)
        require(M.builder, fits, "a matrix is outside its array, or has another shape")
    return M.data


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


def _check_product(out: Operand, base: Any, a: Operand, b: Operand) -> None:
    _check_shape(a, out.rows, b.rows)
    for result in (out,) if base is None else (out, base):
        _check_shape(result, a.rows, b.cols)
    for factor in (a, b):
        _check_apart(out, factor)


def _call_product(out: Operand, base: Any, a: Operand, b: Operand, sign: int, upper: int) -> None:
    steps = (INDEX(1), a.rows) if a.kind.transposed else (a.cols, INDEX(1))
    matrices = _whole(out), _NO_BASE if base is None else _whole(base), _whole(a), _whole(b)
    shape = out.rows, out.cols, a.cols, out.cols, *steps
    routines.product(out.builder, *matrices, *shape, INDEX(upper), DOUBLE(sign))


def _product(builder: Any, out: Operand, base: Any, a: Operand, b: Operand, sign: int = 1) -> None:
    _check_product(out, base, a, b)
    if not _is_sized(out):
        _call_product(out, base, a, b, sign, upper=0)
        return

    def tile(i: Any, height: int, j: Any, width: int) -> None:
        rows = [builder.add(i, INDEX(r)) for r in range(height)]
        zero = ir.Constant(simd.vector(width), None)
        sums = [
            cgutils.alloca_once_value(builder, zero if base is None else _load(base, r, j, width))
            for r in rows
        ]
        with cgutils.for_range(builder, a.cols) as loop:
            right = _load(b, loop.index, j, width)
            right = builder.fneg(right) if sign < 0 else right
            for r, total in zip(rows, sums, strict=True):
                left = simd.splat(builder, _load(a, r, loop.index, 1), width)
                builder.store(simd.multiply_add(builder, left, right, builder.load(total)), total)
        for r, total in zip(rows, sums, strict=True):
            _store(out, r, j, builder.load(total))

    _cover(out, _TILE_ROWS, _TILE_COLS, tile)


def _symmetric_product(
    builder: Any, out: Operand, base: Any, a: Operand, b: Operand, sign: int = 1
) -> None:
    if _is_sized(out):
        _product(builder, out, base, a, b, sign)
        return
    _check_product(out, base, a, b)
    with builder.if_else(builder.icmp_signed("<", out.rows, INDEX(SMALLEST_HALVED))) as branches:
        with branches[0]:
            _call_product(out, base, a, b, sign, upper=0)
        with branches[1]:
            _call_product(out, base, a, b, sign, upper=1)
            routines.mirror(builder, out.data, out.rows)


def _cover(M: Operand, height: int, width: int, tile: Callable[[Any, int, Any, int], None]) -> None:
    rows, cols = M.kind.rows or 0, M.kind.cols or 0

    def strip(i: Any, size: int) -> None:
        _tiles(M.builder, cols, width, lambda j, across: tile(i, size, j, across))

    _tiles(M.builder, rows, height, strip)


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
    return _procedure(partial(_product, sign=-1), out, base, a, b, transposable=2)


@intrinsic
def multiply_symmetric(typing: Any, out: Any, a: Any, b: Any) -> Any:
    """`multiply`, for a result that is symmetric to rounding. Half of it may be a mirror image."""

    def emit(builder: Any, out: Operand, a: Operand, b: Operand) -> None:
        _symmetric_product(builder, out, None, a, b)

    return _procedure(emit, out, a, b, transposable=1)


@intrinsic
def add_symmetric(typing: Any, out: Any, base: Any, a: Any, b: Any) -> Any:
    """`add_product`, as `multiply_symmetric`."""
    return _procedure(_symmetric_product, out, base, a, b, transposable=2)


@intrinsic
def subtract_symmetric(typing: Any, out: Any, base: Any, a: Any, b: Any) -> Any:
    """`subtract_product`, as `multiply_symmetric`."""
    return _procedure(partial(_symmetric_product, sign=-1), out, base, a, b, transposable=2)


def _sparse_product(
    builder: Any, out: Operand, base: Any, a: Operand, b: Operand, sign: int = 1
) -> None:
    _check_shape(a, out.rows, builder.add(builder.add(b.rows, b.rows), INDEX(1)))
    for result in (out,) if base is None else (out, base):
        _check_shape(result, a.rows, b.cols)
    _check_apart(out, b)
    matrices = _whole(out), _NO_BASE if base is None else _whole(base), _whole(a), _whole(b)
    routines.sparse_product(builder, *matrices, out.rows, out.cols, a.cols, DOUBLE(sign))


@intrinsic
def multiply_sparse(typing: Any, out: Any, a: Any, b: Any) -> Any:
    """out = a b, where a comes from `sparse.compress`."""

    def emit(builder: Any, out: Operand, a: Operand, b: Operand) -> None:
        _sparse_product(builder, out, None, a, b)

    return _procedure(emit, out, a, b)


@intrinsic
def add_sparse(typing: Any, out: Any, base: Any, a: Any, b: Any) -> Any:
    """`add_product`, as `multiply_sparse`."""
    return _procedure(_sparse_product, out, base, a, b)


def _entrywise(name: str, *kinds: Any) -> Any:
    def emit(builder: Any, out: Operand, *inputs: Any) -> None:
        for x in inputs:
            if isinstance(x, Operand):
                _check_shape(x, out.rows, out.cols)

        def tile(i: Any, _: int, j: Any, width: int) -> None:
            values = (
                _load(x, i, j, width) if isinstance(x, Operand) else simd.splat(builder, x, width)
                for x in inputs
            )
            _store(out, i, j, simd.ENTRYWISE[name][1](builder, *values))

        if _is_sized(out):
            _cover(out, 1, _TILE_COLS, tile)
        else:
            operands = (_whole(x) if isinstance(x, Operand) else x for x in (out, *inputs))
            routines.ENTRYWISE[name](builder, builder.mul(out.rows, out.cols), *operands)

    return _procedure(emit, *kinds)


@intrinsic
def copy(typing: Any, out: Any, a: Any) -> Any:
    """out = a."""
    return _entrywise("copy", out, a)


@intrinsic
def fill(typing: Any, out: Any, number: Any) -> Any:
    """Set every entry to the number."""
    return _entrywise("fill", out, types.float64)


@intrinsic
def scale(typing: Any, out: Any, number: Any, a: Any) -> Any:
    """out = number × a."""
    return _entrywise("scale", out, types.float64, a)


@intrinsic
def add_scaled(typing: Any, out: Any, number: Any, a: Any, base: Any) -> Any:
    """out = number × a + base."""
    return _entrywise("add_scaled", out, types.float64, a, base)


@intrinsic
def square(typing: Any, out: Any, a: Any) -> Any:
    """out = a², entry by entry."""
    return _entrywise("square", out, a)


@intrinsic
def flush(typing: Any, out: Any, a: Any, number: Any, terms: Any, values: Any) -> Any:
    """out = values, but 0 where a² < number × terms < inf."""
    return _entrywise("flush", out, a, types.float64, terms, values)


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
            for c, column in enumerate(simd.transposed(builder, rows)):
                _store(out, builder.add(j, INDEX(c)), i, column)

        if _is_sized(a):
            _cover(a, 4, 4, tile)
        else:
            routines.transpose(builder, _whole(out), _whole(a), a.rows, a.cols)

    return _procedure(emit, out, a)


@intrinsic
def average_with_transpose(typing: Any, out: Any, a: Any) -> Any:
    """out = (a + aᵀ) / 2 by the shared routine, where `out` may be `a`."""

    def emit(builder: Any, out: Operand, a: Operand) -> None:
        for M in (out, a):
            _check_shape(M, a.cols, a.rows)
        routines.symmetrize(builder, _whole(out), _whole(a), a.rows)

    return _procedure(emit, out, a)


@intrinsic
def eliminate(typing: Any, U: Any, room: Any) -> Any:
    """See `routines.eliminate`. `room` has the shape of U."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        M, spare = Operand(builder, U, args[0]), Operand(builder, room, args[1])
        _check_shape(spare, M.rows, M.cols)
        return routines.eliminate(builder, _whole(M), _whole(spare), M.rows, M.cols)

    return types.boolean(U, room), generate
