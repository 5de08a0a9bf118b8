"""Traced matrices whose rows are padded with zeros to whole SIMD vectors, and sparse ones beside
them."""

from collections.abc import Iterator
from typing import Any

from ltvkf._core.kalman.numba.ir import routines
from ltvkf._core.kalman.numba.ir.tracing import (
    Arena,
    Number,
    SimdIndex,
    Tensor,
    Variable,
    apply,
    as_real,
    as_whole,
    call,
    loop,
    simd_loop,
    simd_zeros,
    total,
    when,
    where,
)
from ltvkf._core.tolerances import SETTLED_RTOL


class Movable(Tensor):
    """A matrix that can be made to stand for another of its shape, which saves a copy."""

    data: Variable

    def __init__(self, first: Tensor) -> None:
        super().__init__(Variable(first.data), *first.shape)

    def point_to(self, other: Tensor) -> None:
        self.data.set(other.data)

    def swap(self, other: "Movable") -> None:
        held = self.data.copy()
        self.data.set(other.data)
        other.data.set(held)


def flat(M: Tensor) -> Tensor:
    return Tensor(M.data, M.shape[0] * M.shape[1])


def clear(vector: Tensor) -> None:
    for j in simd_loop(vector.shape[0]):
        vector[j] = 0.0


def copy(out: Tensor, M: Tensor) -> None:
    """For matrices of one shape, with or without padding."""
    target, source = flat(out), flat(M)
    for j in simd_loop(source.shape[0] & -4):
        target[j] = source[j]
    for last in loop(source.shape[0] & -4, source.shape[0]):
        target[last] = source[last]


def count_nonzeros(M: Tensor) -> Number:
    """As a float."""
    numbers, counts, count = flat(M), simd_zeros(), Variable(0.0)
    whole, ones = numbers.shape[0] & -4, simd_zeros() + 1.0
    for j in simd_loop(whole):
        counts += where(numbers[j] != 0.0, ones, 0.0)
    for last in loop(whole, numbers.shape[0]):
        count += where(numbers[last] != 0.0, 1.0, 0.0)
    return count + total(counts)


def _row_ends(M: Tensor, i: Number, width: Number) -> Number:
    """How much of a row can go in SIMD vectors. The last may reach into the next rows, but not past
    M."""
    rows, cols = M.shape
    return where(i * cols + width <= rows * cols, width, cols & -4)


def store(out: Tensor, padded: Tensor) -> None:
    """Write a matrix without its padding."""
    for i in loop(out.shape[0]):
        end = _row_ends(out, i, padded.shape[1])
        for j in simd_loop(end):
            flat(out)[SimdIndex((i * out.shape[1] + j).value)] = padded[i, j]
        for last in loop(end, out.shape[1]):
            out[i, last] = padded[i, last]


def load(padded: Tensor, M: Tensor) -> None:
    """Read a matrix. The padding stays as it is."""
    for i in loop(M.shape[0]):
        for j in simd_loop(M.shape[1] & -4):
            padded[i, j] = M[i, j]
        for last in loop(M.shape[1] & -4, M.shape[1]):
            padded[i, last] = M[i, last]


def product(
    out: Tensor,
    a: Tensor,
    b: Tensor,
    rows: Number,
    inner: Number,
    *,
    base: Tensor | None = None,
    sign: float = 1.0,
    turned: bool = False,
    upper: bool = False,
) -> None:
    """Leading rows of out = base + sign a b, with aᵀ if `turned`. See `routines.product`."""
    cols, steps = out.shape[1], (1, a.shape[1]) if turned else (a.shape[1], 1)
    call(routines.product, out, base, a, b, rows, cols, inner, cols, *steps, int(upper), sign)


def transpose(out: Tensor, M: Tensor) -> None:
    call(routines.transpose, out, M, *M.shape)


def symmetrize(out: Tensor, M: Tensor) -> None:
    call(routines.symmetrize, out, M, M.shape[0])


def mirror(M: Tensor) -> None:
    """Make the lower triangle the image of the upper one."""
    call(routines.mirror, M, M.shape[0])


class Compressed:
    """The nonzeros of a matrix, or of its transpose, laid out as by `sparse.compress`."""

    def __init__(self, arena: Arena, rows: Number, cols: Number, *, turned: bool = False) -> None:
        self._table, self._turned = arena.take(rows, 2 * cols + 1), turned
        self.is_identity = Variable(False)

    def row(self, i: Number) -> Iterator[tuple[Number, Number]]:
        """A loop over the columns and values of a row."""
        entries = self._table[i]
        return ((as_whole(entries[at]), entries[at + 1]) for at in loop(1, as_whole(entries[0]), 2))

    def dot(self, i: Number, x: Tensor) -> Number:
        value = Variable(0.0)
        for j, a in self.row(i):
            value += a * x[j]
        return value

    def multiply(self, out: Tensor, b: Tensor, base: Tensor | None = None, sign: int = 1) -> None:
        """Leading rows of out = base + sign × this × b."""
        rows, down = self._table.shape
        shape = rows, out.shape[1], down
        call(routines.sparse_product, out, base, self._table, b, *shape, float(sign))

    def read(self, M: Tensor, first: Number) -> None:
        """Unless it is the first, M most likely has its nonzeros where the last one had."""
        table, stale = self._table, Variable(first)
        rows, cols = M.shape

        def entry(i: Number, j: Number) -> Any:
            return M[j, i] if self._turned else M[i, j]

        with when(~first):
            listed, ones = Variable(0), Variable(True)
            for i in loop(rows):
                for at in loop(1, as_whole(table[i, 0]), 2):
                    table[i, at + 1] = a = entry(i, as_whole(table[i, at]))
                    listed += where(a != 0.0, 1, 0)
                    ones.set(ones & (a == 1.0))
            self.is_identity.set(self.is_identity & ones)
            stale.set(as_real(listed) != count_nonzeros(M))
        with when(stale):
            self.is_identity.set(True)
            for i in loop(rows):
                end, one = Variable(1), Variable(False)
                for j in loop(cols):
                    with when(entry(i, j) != 0.0):
                        table[i, end], table[i, end + 1] = as_real(j), entry(i, j)
                        one.set((end == 1) & (i == j) & (entry(i, j) == 1.0))
                        end += 2
                table[i, 0] = as_real(end)
                self.is_identity.set(self.is_identity & one)


def count_steady(
    steady: Variable, new: Tensor, old: Tensor, anchor: Tensor, spread: Tensor, n: Number
) -> None:
    """As `settling.steady_steps`. `spread` is spare room."""
    reference, rows = Tensor(where(steady > 0, anchor.data, old.data), *old.shape), Variable(n)
    for i in loop(rows):
        rows.set(where(abs(new[i, i] - reference[i, i]) <= SETTLED_RTOL * new[i, i], rows, 0))
        spread[i] = apply("sqrt", new[i, i])
    for i in loop(rows):
        for j in loop(i):
            allowed = SETTLED_RTOL * spread[i] * spread[j]
            rows.set(where(abs(new[i, j] - reference[i, j]) <= allowed, rows, 0))
    with when((rows > 0) & (steady == 0)):
        copy(anchor, old)
    steady.set(where(rows > 0, steady + 1, 0))
