"""Matrix routines for sizes that are known only at run time, which all kernels share.

They are compiled once, when this module is imported, and kernels call them by name. Each covers
its result with tiles that stay in registers, and has code for every size of tile that can be left
at an edge. So nothing is padded, and nothing is read beyond a matrix. Matrices are row-major.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ltvkf._core.kalman.numba.ir import simd
from ltvkf._core.kalman.numba.ir.jit import kernel
from ltvkf._core.kalman.numba.ir.matrix import DOUBLE, INDEX

POINTER = DOUBLE.as_pointer()
_VECTOR, _TILE_ROWS, _TILE_COLS, _SPARSE_COLS = 4, 4, 8, 16
_ROUTINES: dict[Callable[..., Any], Any] = {}


class _Code:
    """An IR builder with the few idioms that the routines need."""

    def __init__(self, builder: Any) -> None:
        self.ir = builder

    def plus(self, index: Any, more: Any) -> Any:
        return self.ir.add(index, INDEX(more) if isinstance(more, int) else more)

    def at(self, matrix: Any, stride: Any, i: Any, j: Any) -> Any:
        return self.ir.gep(matrix, [self.plus(self.ir.mul(i, stride), j)])

    def least(self, a: Any, b: Any) -> Any:
        return self.ir.select(self.ir.icmp_signed("<", a, b), a, b)

    @contextlib.contextmanager
    def loop(self, start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
        with cgutils.for_range_slice(self.ir, start, stop, INDEX(step)) as (index, _):
            yield index

    def cases(self, size: Any, most: int, body: Callable[[int], None]) -> None:
        """Generate body(1) to body(most), and run the one that `size` names, if any."""
        end = self.ir.append_basic_block()
        switch = self.ir.switch(size, end)
        for case in range(1, most + 1):
            block = self.ir.append_basic_block()
            switch.add_case(INDEX(case), block)
            self.ir.position_at_end(block)
            body(case)
            self.ir.branch(end)
        self.ir.position_at_end(end)

    def tiles(self, start: Any, stop: Any, most: int, body: Callable[[Any, int], None]) -> None:
        """Generate body(first, size) for tiles of at most `most` that cover a range."""
        with self.loop(start, stop, most) as first:
            size = self.least(self.ir.sub(stop, first), INDEX(most))
            self.cases(size, most, lambda size: body(first, size))

    def halving(self, start: Any, stop: Any, body: Callable[[Any, int], None]) -> None:
        """The same with tiles of 4, then at most one of 2 and one of 1."""
        length = self.ir.sub(stop, start)
        with self.loop(start, self.ir.sub(stop, INDEX(3)), 4) as first:
            body(first, 4)
        for size in (2, 1):
            with self.ir.if_then(cgutils.is_not_null(self.ir, self.ir.and_(length, INDEX(size)))):
                body(self.plus(start, self.ir.and_(length, INDEX(-2 * size))), size)

    def read(self, address: Any, width: int) -> list[Any]:
        """`width` numbers in a row, as vectors of the widths that processors have."""
        return [simd.load(self.ir, self.ir.gep(address, [INDEX(j)]), w) for j, w in _split(width)]

    def sums(self, width: int) -> list[Any]:
        zeros = (ir.Constant(simd.vector(w), None) for _, w in _split(width))
        return [cgutils.alloca_once_value(self.ir, zero) for zero in zeros]

    def accumulate(self, sums: list[Any], number: Any, row: list[Any]) -> None:
        for total, part in zip(sums, row, strict=True):
            factor = simd.splat(self.ir, number, simd.width_of(part))
            self.ir.store(simd.fused(self.ir, factor, part, self.ir.load(total)), total)

    def finish(self, out: Any, base: Any, sign: Any, rows: list[tuple[Any, list[Any]]]) -> None:
        """out = base + sign × sums, or just the sums for a null base, at each row's position."""
        with self.ir.if_else(cgutils.is_null(self.ir, base)) as branches:
            for added, branch in enumerate(branches):
                with branch:
                    for position, sums in rows:
                        self._finish_row(out, base if added else None, sign, position, sums)

    def _finish_row(self, out: Any, base: Any, sign: Any, position: Any, sums: list[Any]) -> None:
        for total in sums:
            value = self.ir.load(total)
            width = simd.width_of(value)
            if base is not None:
                old = simd.load(self.ir, self.ir.gep(base, [position]), width)
                value = simd.fused(self.ir, simd.splat(self.ir, sign, width), value, old)
            simd.store(self.ir, self.ir.gep(out, [position]), value)
            position = self.plus(position, width)

    def read_tile(self, M: Any, stride: Any, i: Any, height: int, j: Any, width: int) -> list[Any]:
        rows = (self.at(M, stride, self.plus(i, r), j) for r in range(height))
        return [simd.load(self.ir, row, width) for row in rows]

    def write_tile(self, M: Any, stride: Any, i: Any, j: Any, rows: list[Any]) -> None:
        for r, row in enumerate(rows):
            simd.store(self.ir, self.at(M, stride, self.plus(i, r), j), row)


def _split(width: int) -> Iterator[tuple[int, int]]:
    start = 0
    while start < width:
        part = min(_VECTOR, 1 << ((width - start).bit_length() - 1))
        yield start, part
        start += part


def _routine(*arguments: Any, result: Any = None) -> Callable[[Any], Callable[..., Any]]:
    """Register the generator of a routine's body. Its name then generates a call to the routine."""

    def register(generate: Callable[..., Any]) -> Callable[..., Any]:
        _ROUTINES[generate] = ir.FunctionType(result or ir.VoidType(), arguments)
        return lambda builder, *values: builder.call(_declare(builder.module, generate), values)

    return register


def _declare(module: Any, generate: Callable[..., Any]) -> Any:
    name = f"ltvkf_{generate.__name__}"
    function = cgutils.get_or_insert_function(module, _ROUTINES[generate], name)
    function.attributes.add("nounwind")
    return function


@_routine(*[POINTER] * 4, *[INDEX] * 7, DOUBLE)
def product(code: _Code, out: Any, base: Any, a: Any, b: Any, *rest: Any) -> None:
    """out = base + sign a b, or a b if `base` is null.

    Rows of `out`, `base` and b are `stride` apart, and entries of a are `down` and `across` apart.
    With `upper`, tiles below the diagonal are left out.
    """
    rows, cols, inner, stride, down, across, upper, sign = rest
    builder = code.ir

    def tile(i: Any, height: int, j: Any, width: int) -> None:
        sums = [code.sums(width) for _ in range(height)]
        with code.loop(INDEX(0), inner) as k:
            right = code.read(code.at(b, stride, k, j), width)
            for r in range(height):
                left = builder.load(code.at(a, down, code.plus(i, r), builder.mul(k, across)))
                code.accumulate(sums[r], left, right)
        starts = [code.plus(builder.mul(code.plus(i, r), stride), j) for r in range(height)]
        code.finish(out, base, sign, list(zip(starts, sums, strict=True)))

    def strip(j: Any, width: int) -> None:
        stop = builder.select(cgutils.is_null(builder, upper), rows, code.plus(j, width))
        code.tiles(INDEX(0), stop, _TILE_ROWS, lambda i, height: tile(i, height, j, width))

    code.tiles(INDEX(0), cols, _TILE_COLS, strip)


@_routine(*[POINTER] * 4, *[INDEX] * 3, DOUBLE)
def sparse_product(code: _Code, out: Any, base: Any, a: Any, b: Any, *rest: Any) -> None:
    """As `product`, with a in the layout of `sparse.compress`, whose rows are `down` apart."""
    rows, cols, down, sign = rest
    builder = code.ir

    def strip(j: Any, width: int) -> None:
        with code.loop(INDEX(0), rows) as i:
            sums, end = code.sums(width), builder.load(code.at(a, down, i, 0))
            with code.loop(INDEX(1), builder.fptosi(end, INDEX), 2) as entry:
                k, left = (builder.load(code.at(a, down, i, code.plus(entry, t))) for t in (0, 1))
                right = code.read(code.at(b, cols, builder.fptosi(k, INDEX), j), width)
                code.accumulate(sums, left, right)
            code.finish(out, base, sign, [(code.plus(builder.mul(i, cols), j), sums)])

    code.tiles(INDEX(0), cols, _SPARSE_COLS, strip)


@_routine(POINTER, POINTER, INDEX, INDEX)
def transpose(code: _Code, out: Any, a: Any, rows: Any, cols: Any) -> None:
    """out = aᵀ, where a has these rows and columns."""

    def strip(i: Any, height: int) -> None:
        def tile(j: Any, width: int) -> None:
            columns = simd.transposed(code.ir, code.read_tile(a, cols, i, height, j, width))
            code.write_tile(out, rows, j, i, columns)

        code.halving(INDEX(0), cols, tile)

    code.halving(INDEX(0), rows, strip)


def _over_pairs(code: _Code, out: Any, a: Any, size: Any, average: bool) -> None:
    """Write each tile on or above the diagonal, and its mirror image."""
    builder = code.ir

    def tile(i: Any, height: int, j: Any, width: int, on_diagonal: bool = False) -> None:
        rows = code.read_tile(a, size, i, height, j, width)
        if average or on_diagonal:
            images = simd.transposed(builder, code.read_tile(a, size, j, width, i, height))
            half = simd.splat(builder, DOUBLE(0.5), width)
            # Halves first, so that the largest numbers do not overflow.
            rows = [
                builder.fadd(builder.fmul(half, row), builder.fmul(half, image))
                for row, image in zip(rows, images, strict=True)
            ]
            code.write_tile(out, size, i, j, rows)
        if not on_diagonal:
            code.write_tile(out, size, j, i, simd.transposed(builder, rows))

    def strip(i: Any, height: int) -> None:
        tile(i, height, i, height, on_diagonal=True)
        code.halving(code.plus(i, height), size, lambda j, width: tile(i, height, j, width))

    code.halving(INDEX(0), size, strip)


@_routine(POINTER, POINTER, INDEX)
def symmetrize(code: _Code, out: Any, a: Any, size: Any) -> None:
    """out = (a + aᵀ) / 2, where `out` may be a."""
    _over_pairs(code, out, a, size, average=True)


@_routine(POINTER, INDEX)
def mirror(code: _Code, M: Any, size: Any) -> None:
    """Fill in the tiles that `product` leaves out with `upper`."""
    _over_pairs(code, M, M, size, average=False)


@_routine(POINTER, POINTER, INDEX, INDEX, result=cgutils.bool_t)
def eliminate(code: _Code, U: Any, V: Any, size: Any, cols: Any) -> Any:
    """Gaussian elimination on U = [M | B], for M symmetric. Are all the pivots positive?

    With M = L D Lᵀ it leaves [D Lᵀ | L⁻¹ B], with rubbish below the diagonal. V is spare room.
    """
    builder = code.ir
    positive = cgutils.alloca_once_value(builder, cgutils.true_bit)

    def panel(i: Any, height: int) -> None:
        entries = {
            (r, c): builder.load(code.at(U, cols, code.plus(i, r), code.plus(i, c)))
            for r in range(height)
            for c in range(r, height)
        }
        inverses, factors = [], {}
        for r in range(height):
            good = builder.fcmp_ordered(">", entries[r, r], DOUBLE(0))
            builder.store(builder.and_(good, builder.load(positive)), positive)
            inverses.append(builder.fdiv(DOUBLE(1), entries[r, r]))
            for s in range(r + 1, height):
                factors[r, s] = builder.fneg(builder.fmul(entries[r, s], inverses[r]))
                for c in range(s, height):
                    entries[s, c] = simd.fused(builder, factors[r, s], entries[r, c], entries[s, c])

        def tile(j: Any, width: int) -> None:
            rows = code.read_tile(U, cols, i, height, j, width)
            for (r, s), factor in factors.items():
                rows[s] = simd.fused(builder, simd.splat(builder, factor, width), rows[r], rows[s])
            code.write_tile(U, cols, i, j, rows)
            pairs = zip(rows, inverses, strict=True)
            scaled = [builder.fmul(row, simd.splat(builder, d, width)) for row, d in pairs]
            code.write_tile(V, cols, i, j, scaled)

        code.halving(i, cols, tile)

    def rows_from(i: Any, height: int) -> None:
        with builder.if_then(cgutils.is_not_null(builder, i)):
            corner, left, right = code.at(U, cols, i, i), builder.gep(V, [i]), builder.gep(U, [i])
            shape = INDEX(height), builder.sub(cols, i), i, cols, INDEX(1), cols
            product(builder, corner, corner, left, right, *shape, INDEX(0), DOUBLE(-1))
        panel(i, height)

    # The odd rows go first, which leaves whole vectors in all the others.
    odd = builder.and_(size, INDEX(3))
    code.cases(odd, 3, lambda height: panel(INDEX(0), height))
    with code.loop(odd, size, 4) as i:
        rows_from(i, 4)
    return builder.load(positive)


def _entrywise(name: str, operands: str, rule: Callable[..., Any]) -> Callable[..., Any]:
    def generate(code: _Code, size: Any, out: Any, *inputs: Any) -> None:
        def tile(at: Any, width: int) -> None:
            values = (
                simd.load(code.ir, code.ir.gep(x, [at]), width)
                if x.type == POINTER
                else simd.splat(code.ir, x, width)
                for x in inputs
            )
            simd.store(code.ir, code.ir.gep(out, [at]), rule(code.ir, *values))

        code.halving(INDEX(0), size, tile)

    generate.__name__ = name
    kinds = (POINTER if letter == "M" else DOUBLE for letter in operands)
    return _routine(INDEX, POINTER, *kinds)(generate)


#: Each takes the number of entries, the result, and the operands.
ENTRYWISE = {name: _entrywise(name, *entry) for name, entry in simd.ENTRYWISE.items()}


@intrinsic
def _define(typing: Any) -> Any:
    def define(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for generate in _ROUTINES:
            function = _declare(builder.module, generate)
            # The tiles are unrolled already, and more of that would only be slow to compile.
            function.attributes.add("optsize")
            function.attributes.add("noinline")
            body = ir.IRBuilder(function.append_basic_block())
            result = generate(_Code(body), *function.args)
            body.ret_void() if result is None else body.ret(result)
        return context.get_dummy_value()

    return types.none(), define


@kernel
def _library() -> None:
    """Compiling this, or loading it from the cache, makes the routines known to the linker."""
    _define()


_library()
