"""Arithmetic on one number from each of `WIDTH` lanes, in vector instructions.

These objects exist only while code is generated: each operation on them emits its instruction.
NumPy arrays of them serve as matrices, and LLVM drops whatever is computed but never used.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numpy.typing import NDArray

from ltvkf._kernels.compiled.matrix import DOUBLE, INDEX, prefetch

WIDTH = 8
#: An array of `Pack`.
Packs: TypeAlias = NDArray[Any]

_NUMBERS, _BITS, _LANE = ir.VectorType(DOUBLE, WIDTH), ir.VectorType(INDEX, WIDTH), ir.IntType(32)
# How far ahead to ask for memory, in numbers. The processor cannot follow this many streams itself.
_AHEAD = 48


def _arithmetic(name: str, reflected: bool = False) -> Any:
    def operation(self: "Pack", other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        operands = (self.value, self.lift(other).value)[:: -1 if reflected else 1]
        return self.like(getattr(self.builder, name)(*operands, flags=("contract",)))

    return operation


def _comparison(symbol: str) -> Any:
    return lambda self, other: self.like(
        self.builder.fcmp_ordered(symbol, self.value, self.lift(other).value)
    )


class Pack:
    """A number, or a truth value, in each lane."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def like(self, value: Any) -> "Pack":
        return Pack(self.builder, value)

    def lift(self, number: "Pack | float") -> "Pack":
        """The number in every lane."""
        return number if isinstance(number, Pack) else self.like(_NUMBERS([number] * WIDTH))

    __add__, __radd__ = _arithmetic("fadd"), _arithmetic("fadd", reflected=True)
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", reflected=True)
    __mul__, __rmul__ = _arithmetic("fmul"), _arithmetic("fmul", reflected=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", reflected=True)
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))

    def __and__(self, other: "Pack") -> "Pack":
        return self.like(self.builder.and_(self.value, other.value))

    def is_number(self) -> "Pack":
        """Whether it is not NaN."""
        return self.like(self.builder.fcmp_ordered("ord", self.value, self.value))

    def is_finite(self) -> "Pack":
        return (self - self).is_number()  # type: ignore[no-any-return]

    def is_zero(self) -> "Pack":
        return self.like(self.builder.fcmp_ordered("==", self.value, self.lift(0.0).value))

    def choose(self, yes: "Pack | float", no: "Pack | float") -> "Pack":
        """`yes` in the lanes where this is true, else `no`."""
        return self.like(self.builder.select(self.value, self.lift(yes).value, self.lift(no).value))

    def false_lanes(self) -> Any:
        """An integer whose bit i is set if this is false in lane i."""
        bits = self.builder.bitcast(self.builder.not_(self.value), ir.IntType(WIDTH))
        return self.builder.zext(bits, INDEX)

    def _split(self) -> tuple["Pack", "Pack"]:
        """f between √½ and √2, and e, such that this positive normal number is f 2ᵉ."""
        emit, root_half = self.builder, _BITS([0x3FE6A09E667F3BCD] * WIDTH)
        bits, places = emit.bitcast(self.value, _BITS), _BITS([52] * WIDTH)
        exponent = emit.ashr(emit.sub(bits, root_half), places)
        fraction = emit.bitcast(emit.sub(bits, emit.shl(exponent, places)), _NUMBERS)
        short = emit.trunc(exponent, ir.VectorType(_LANE, WIDTH))
        return self.like(fraction), self.like(emit.sitofp(short, _NUMBERS))


def log_product(factors: Sequence[Pack]) -> Pack:
    """The logarithm of a product of positive normal numbers, which may itself overflow.

    LLVM's logarithm would call the C library once for each lane.
    """
    fraction, exponent = factors[0]._split()
    for factor in factors[1:]:
        part, power = factor._split()
        fraction, carry = (fraction * part)._split()
        exponent += power + carry
    # log f = 2 atanh s, with s² < 0.03, so the series' eleventh term is below rounding.
    s = (fraction - 1.0) / (fraction + 1.0)
    square, series = s * s, 2 / 21
    for odd in range(19, 0, -2):
        series = square * series + 2 / odd
    return s * series + exponent * math.log(2)  # type: ignore[no-any-return]


def splat(builder: Any, number: Any) -> Pack:
    """A number that is known only at run time, in every lane."""
    first = builder.insert_element(_NUMBERS(ir.Undefined), number, _LANE(0))
    return Pack(builder, _shuffle(builder, first, first, [0] * WIDTH))


class Variable:
    """A matrix of packs that changes in a loop."""

    def __init__(self, builder: Any, first: Packs) -> None:
        self._builder, self._shape = builder, first.shape
        self._cells = [cgutils.alloca_once(builder, _NUMBERS) for _ in first.flat]
        self.set(first)

    def get(self) -> Packs:
        return _matrix(self._builder, map(self._builder.load, self._cells), self._shape)

    def set(self, matrix: Packs) -> None:
        for cell, pack in zip(self._cells, matrix.flat, strict=True):
            self._builder.store(pack.value, cell)


class Stream:
    """A C-ordered array with axes (series, step, *shape), in which an axis of length 1 is shared.

    `place` is the series and step of the first lane, and how many of each lie between two lanes.
    """

    def __init__(
        self, builder: Any, array: Any, shape: tuple[int, ...], place: Sequence[Any]
    ) -> None:
        self._builder, self._shape, self._size = builder, shape, math.prod(shape)
        series, steps = cgutils.unpack_tuple(builder, array.shape)[:2]

        def stride(length: Any, numbers: Any) -> Any:
            return builder.select(builder.icmp_signed(">", length, INDEX(1)), numbers, INDEX(0))

        def distance(across: Any, along: Any) -> Any:
            return builder.add(builder.mul(across, by_series), builder.mul(along, self._by_step))

        self._by_step = stride(steps, INDEX(self._size))
        by_series = stride(series, builder.mul(steps, INDEX(self._size)))
        self._first = builder.gep(array.data, [distance(*place[:2])])
        self._by_lane = distance(*place[2:])

    def _pieces(self, t: Any, direction: int, writing: bool) -> list[tuple[int, int, list[Any]]]:
        """The start, length and addresses of parts of each lane's matrix that fill a register."""
        emit, pieces, start = self._builder, [], 0
        lanes = [emit.gep(self._first, [emit.mul(t, self._by_step)])]
        while len(lanes) < WIDTH:
            lanes.append(emit.gep(lanes[-1], [self._by_lane]))
        while start < self._size:
            length = min(WIDTH, 1 << (self._size - start).bit_length() - 1)
            pointers = [emit.gep(lane, [INDEX(start)]) for lane in lanes]
            for pointer in pointers if start % 8 == 0 else ():
                prefetch(emit, emit.gep(pointer, [INDEX(direction * _AHEAD)]), writing)
            kind = ir.VectorType(DOUBLE, length).as_pointer()
            pieces.append((start, length, [emit.bitcast(pointer, kind) for pointer in pointers]))
            start += length
        return pieces

    def load(self, t: Any, direction: int = 1) -> Packs:
        """The matrix t steps on in each lane. `direction` is −1 if earlier steps come next."""
        emit, numbers = self._builder, []
        for _, length, pointers in self._pieces(t, direction, writing=False):
            rows = [emit.load(pointer, align=8) for pointer in pointers]
            while len(rows) > length:
                both = range(2 * rows[0].type.count)
                rows = [_shuffle(emit, rows[i], rows[i + 1], both) for i in range(0, len(rows), 2)]
            # Each round moves the last bit of a number's place in its matrix in front of its lane.
            for _ in range(length.bit_length() - 1):
                rows = [
                    _shuffle(emit, rows[i], rows[i + 1], range(parity, 2 * WIDTH, 2))
                    for parity in (0, 1)
                    for i in range(0, length, 2)
                ]
            numbers += rows
        return _matrix(emit, numbers, self._shape)

    def store(self, t: Any, matrix: Packs | Pack, direction: int = 1) -> None:
        """The inverse of `load`."""
        emit, numbers = self._builder, [pack.value for pack in np.ravel(matrix)]  # type: ignore
        woven = [i // 2 + i % 2 * WIDTH for i in range(2 * WIDTH)]
        for start, length, pointers in self._pieces(t, direction, writing=True):
            rows = numbers[start : start + length]
            for _ in range(length.bit_length() - 1):
                rows = [
                    _shuffle(emit, rows[i], rows[i + length // 2], half)
                    for i in range(length // 2)
                    for half in (woven[:WIDTH], woven[WIDTH:])
                ]
            for lane, pointer in enumerate(pointers):
                row, at = divmod(lane * length, WIDTH)
                own = _shuffle(emit, rows[row], rows[row], range(at, at + length))
                emit.store(own, pointer, align=8)


def _matrix(builder: Any, values: Any, shape: tuple[int, ...]) -> Packs:
    return np.array([Pack(builder, value) for value in values], dtype=object).reshape(shape)


def _shuffle(builder: Any, first: Any, second: Any, picks: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_LANE, len(picks))(list(picks)))
