"""A factor with a varying number of columns, traced. See `factored_filter` for the method."""

from typing import Any

from ltvkf._core.kalman.numba.ir.tracing import (
    Arena,
    Number,
    Tensor,
    Variable,
    apply,
    loop,
    simd_loop,
    simd_zeros,
    total,
    when,
    where,
)
from ltvkf._core.tolerances import CENTER_LIMIT, SQUARED_CANCELLATION_RTOL


class Sparse:
    """The nonzeros of a square matrix, row by row."""

    def __init__(self, arena: Arena, n: Number) -> None:
        self.starts, self.columns = arena.take(n + 1, whole=True), arena.take(n * n, whole=True)
        self.values = arena.take(n * n)

    def read(self, A: Tensor) -> None:
        count, self.starts[0] = Variable(0), 0
        for i in loop(A.shape[0]):
            for j in loop(A.shape[1]):
                self.columns[count], self.values[count] = j, A[i, j]
                count += where(A[i, j] != 0.0, 1, 0)
            self.starts[i + 1] = count

    def row(self, i: Number) -> Any:
        """A loop over the columns and values of a row."""
        return ((self.columns[k], self.values[k]) for k in loop(self.starts[i], self.starts[i + 1]))


class FactorTable:
    """How each source loads on each row, the sums of the squares of the terms that made those
    loadings, and the variance of each row."""

    def __init__(self, arena: Arena, rows: Number, columns: Number) -> None:
        parts = arena.take(rows, columns), arena.take(rows, columns), arena.take(rows)
        self._data = [Variable(part.data) for part in parts]
        self.L, self.terms, self.variances = (
            Tensor(data, *part.shape) for data, part in zip(self._data, parts, strict=True)
        )

    def swap(self, other: "FactorTable") -> None:
        for ours, theirs in zip(self._data, other._data, strict=True):
            held = ours.copy()
            ours.set(theirs)
            theirs.set(held)

    def clear(self, first: Any, last: Number, width: Number) -> None:
        for i in loop(first, last):
            self.variances[i] = 0.0
            for j in simd_loop(width):
                self.L[i, j] = self.terms[i, j] = 0.0

    def put(self, i: Number, j: Number, loading: Number) -> None:
        """Set an entry that was zero."""
        self.L[i, j], self.terms[i, j] = loading, loading * loading
        self.variances[i] += loading * loading

    def put_sum(self, i: Number, j: Number, x: Number, terms: Number) -> Number:
        """Set four entries, to zero where they are no more than rounding. Return their squares."""
        cancelled = x * x <= SQUARED_CANCELLATION_RTOL * terms
        self.L[i, j] = x = where(cancelled, 0.0, x)
        self.terms[i, j] = where(cancelled, 0.0, terms)
        return x * x


def dot(a: Tensor, b: Tensor, width: Number) -> Number:
    product = simd_zeros()
    for j in simd_loop(width):
        product += a[j] * b[j]
    return total(product)


def gram(out: Tensor, L: Tensor, width: Number) -> None:
    """The covariance of the leading rows of L, exactly symmetric."""
    for i in loop(out.shape[0]):
        for first in loop(0, i + 1, 4):
            others = [where(first + r < i, first + r, i) for r in range(4)]
            products = [simd_zeros() for _ in others]
            for j in simd_loop(width):
                for other, product in zip(others, products, strict=True):
                    product += L[i, j] * L[other, j]
            for other, product in zip(others, products, strict=True):
                out[i, other] = out[other, i] = total(product)


class Factor:
    """x = offset + L ξ with ξ ~ N(center, I).

    The first n rows are the states and row n is the center. Any others are noises. Only the first
    `width` columns count, a multiple of four, and those that have no source are zero.
    """

    def __init__(self, arena: Arena, n: Number, rows: Number, columns: Number) -> None:
        self.n, self.width, self._free_count = n, Variable(0), Variable(0)
        self.now, self._other = FactorTable(arena, rows, columns), FactorTable(arena, rows, columns)
        self.offset, self._other_offset = arena.take(rows), arena.take(rows)
        #: For `eliminate`: the variable's loadings, and their terms.
        self.v, self.v_terms = arena.take(columns), arena.take(columns)
        #: From `eliminate`: the loadings of the source that it removed.
        self.column, self._column_terms = arena.take(rows), arena.take(rows)
        self._kept, self._free = arena.take(columns), arena.take(columns, whole=True)
        self._saved_count = Variable(0)

    @property
    def sources(self) -> Number:
        return self.width - self._free_count

    def resize(self, sources: Number) -> None:
        """Say that the first columns, and only those, hold a source."""
        self.width.set((sources + 3) & -4)
        self._free_count.set(self.width - sources)
        for j in loop(self._free_count):
            self._free[j] = self.width - 1 - j

    def new_source(self, rows: Number) -> Number:
        """A column of zeros."""
        with when(self._free_count == 0):
            for j in simd_loop(self.width, self.width + 4):
                for i in loop(rows):
                    self.now.L[i, j] = self.now.terms[i, j] = 0.0
            for r in range(4):
                self._free[r] = self.width + (3 - r)
            self.width += 4
            self._free_count.set(4)
        self._free_count -= 1
        return Number(self._free[self._free_count].value)

    def forget_terms(self) -> None:
        """Make each loading its own only term."""
        L, terms = self.now.L, self.now.terms
        for i in loop(self.n + 1):
            for j in simd_loop(self.width):
                terms[i, j] = L[i, j] * L[i, j]

    def save(self, rows: Number) -> None:
        """Keep a copy, for a `restore` before the next transition."""
        self._saved_count.set(self._free_count)
        for i in loop(rows):
            self._other.variances[i], self._other_offset[i] = self.now.variances[i], self.offset[i]
            for j in simd_loop(self.width):
                self._other.L[i, j], self._other.terms[i, j] = (
                    self.now.L[i, j],
                    self.now.terms[i, j],
                )

    def restore(self, rows: Number) -> None:
        self.now.swap(self._other)
        self._free_count.set(self._saved_count)
        for i in loop(rows):
            self.offset[i] = self._other_offset[i]

    def mean(self, out: Tensor) -> None:
        L, n = self.now.L, self.n
        width = where(self.now.variances[n] != 0.0, self.width, 0)
        for i in loop(n):
            out[i] = self.offset[i] + dot(L[i], L[n], width)

    def move(self, A: Sparse, drift: Tensor, noise_row: Number) -> Number:
        """x ← A x + drift + the rows from `noise_row` on, unless that is 0. Return the sum of all
        the squared terms."""
        n, old, new, size = self.n, self.now, self._other, simd_zeros()
        for i in loop(n):
            mean, variance = Variable(drift[i]), simd_zeros()
            for other, a in A.row(i):
                mean += a * self.offset[other]
            for j in simd_loop(self.width):
                x, terms = simd_zeros(), simd_zeros()
                for other, a in A.row(i):
                    x += a * old.L[other, j]
                    terms += a * a * old.terms[other, j]
                with when(noise_row > 0):
                    x += old.L[noise_row + i, j]
                    terms += old.terms[noise_row + i, j]
                variance += new.put_sum(i, j, x, terms)
                size += terms
            with when(noise_row > 0):
                mean += self.offset[noise_row + i]
            new.variances[i], self._other_offset[i] = total(variance), mean
        for i in loop(n):
            self.offset[i] = self._other_offset[i]
        new.variances[n] = old.variances[n]
        for j in simd_loop(self.width):
            new.L[n, j], new.terms[n, j] = old.L[n, j], old.terms[n, j]
        old.swap(new)
        return total(size)

    def eliminate(self, rows: Number, variance: Number, noise: Any) -> None:
        """Reflect the sources so that only one loads on `v`, and move that one to `column`.

        Of v's `variance`, `noise` comes from a source of its own, which takes the removed one's
        place.
        """
        table, u, u_terms, kept, width = self.now, self.v, self.v_terms, self._kept, self.width
        L, terms = table.L, table.terms
        inverse, own = 1.0 / apply("sqrt", variance), apply("sqrt", noise)
        # Reflecting onto the largest entry keeps small sources accurate beside large ones.
        pivot, largest = Variable(0), Variable(own)
        for j in loop(where(variance > 4.0 * noise, width, 0)):
            pivot.set(where(abs(u[j]) > largest, j, pivot))
            largest.set(where(abs(u[j]) > largest, abs(u[j]), largest))
        replaced = largest > own
        sign = where(replaced, apply("copysign", 1.0, u[pivot]), 0.0)
        weight = 1.0 / (1.0 + largest * inverse)
        for j in simd_loop(width):
            u[j], u_terms[j], kept[j] = u[j] * inverse, u_terms[j] * inverse * inverse, 1.0
        for i in loop(rows):
            product, size = simd_zeros(), simd_zeros()
            for j in simd_loop(where(table.variances[i] != 0.0, width, 0)):
                product += L[i, j] * u[j]
                size += terms[i, j] * u[j] * u[j]
            self.column[i], self._column_terms[i] = total(product), total(size)
        with when(replaced):
            u[pivot], u_terms[pivot], kept[pivot] = own * inverse, 0.0, 0.0
            self._free[self._free_count] = pivot
            self._free_count += where(own == 0.0, 1, 0)
        for i in loop(rows):
            loading, size = self.column[i], self._column_terms[i]
            with when((loading != 0.0) | (size != 0.0)):
                self.column[i] = where(
                    loading * loading < SQUARED_CANCELLATION_RTOL * size, 0.0, loading
                )
                t = (loading + sign * L[i, pivot]) * weight
                t_terms = (size + sign * sign * terms[i, pivot]) * weight * weight
                left = simd_zeros()
                for j in simd_loop(width):
                    added = t * t * u_terms[j] + t_terms * u[j] * u[j]
                    x = L[i, j] * kept[j] - t * u[j]
                    left += table.put_sum(i, j, x, terms[i, j] * kept[j] + added)
                table.variances[i] = total(left)

    def compress(self) -> None:
        """Gather the sources into as few as their rank.

        As in `sqrt_filter`, the largest state goes first, and what can of the offset moves into
        the center.
        """
        n, old, new, column, rank = self.n, self.now, self._other, self.column, Variable(self.n)
        new.clear(0, n + 1, n)
        for source in loop(rank):
            target, variance = Variable(0), Variable(0.0)
            for i in loop(n):
                target.set(where(old.variances[i] > variance, i, target))
                variance.set(where(old.variances[i] > variance, old.variances[i], variance))
            rank.set(where(variance > 0.0, n, source))
            with when(variance > 0.0):
                for j in simd_loop(self.width):
                    self.v[j], self.v_terms[j] = old.L[target, j], old.terms[target, j]
                old.variances[target] = 0.0
                self.eliminate(n + 1, variance, 0.0)
                column[target] = apply("sqrt", variance)
                moved = self.offset[target] / column[target]
                with when(abs(moved) <= CENTER_LIMIT):
                    for i in loop(n):
                        self.offset[i] -= column[i] * moved
                    self.offset[target] = 0.0
                    column[n] += moved
                for i in loop(n + 1):
                    new.put(i, source, column[i])
        old.swap(new)
        self.resize(rank)
