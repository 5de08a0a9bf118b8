"""The NumPy calls of one step on a batch, recorded once and replayed for every step.

A step of a small model is a few dozen NumPy calls of a microsecond or two each. Making their
views, choosing their routines and allocating their results every time would cost as much again.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import scipy

from ltvkf._core.linalg.batch_last import transpose
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.system.allocation import aligned

# These sizes only tune speed, and were fitted to timings of single products. In a batch narrower
# than this, one call of `einsum` beats forming the terms of a product.
_WIDE_BATCH = 256
# The most terms to form at once; more would leave the processor's cache.
_CACHED_NUMBERS = 50_000
# Smaller matrices are factored without SciPy's LAPACK, which takes long to import.
_SMALLEST_FOR_LAPACK, _LARGEST_FOR_VECTORS = 3, 32


class CallPlan:
    """Calls on fixed arrays with axes (…, step, segment), in which an axis of length 1 is shared.

    The operations only record what their docstrings say; `play` does it.
    """

    def __init__(self, depth: int, width: int, blas: bool) -> None:
        self._depth, self._width, self._blas = depth, width, blas
        #: Each call, as it is made at each step.
        self._calls: list[Iterable[Callable[[], object]]] = []
        self._steps: list[tuple[Callable[[], object], ...]] = []
        self._rooms: dict[str, Array] = {}

    def play(self, step: int) -> None:
        """Make the calls for this step of the chunk. Nothing can be recorded afterwards."""
        self._steps = self._steps or list(zip(*self._calls, strict=False))
        for call in self._steps[step]:
            call()

    def scratch(self, name: str, *shape: int, blas: bool | None = None) -> Array:
        """Room for a temporary. Those of one name may share their memory, which keeps it cached."""
        size = math.prod(shape) * self._width
        if len(self._rooms.get(name, ())) < size:
            self._rooms[name] = aligned(size)
        room = self._rooms[name][:size]
        if self._blas if blas is None else blas:
            return room.reshape(1, -1, *shape).transpose(*range(2, len(shape) + 2), 0, 1)
        return room.reshape(*shape, 1, -1)

    def call(self, function: Callable[..., object], *arguments: Any, native: bool = False) -> None:
        """Record a call. It gets one step of each array, with the segment last.

        With `native` it gets the axes in the order of memory, for which NumPy has quicker loops.
        """
        columns = (self._by_step(argument, native and self._blas) for argument in arguments)
        self._calls.append(map(partial, itertools.repeat(function, self._depth), *columns))

    def _by_step(self, M: Any, batch_first: bool) -> Iterable[Any]:
        if not isinstance(M, np.ndarray):
            # A ufunc would make an array of a number at every call.
            return itertools.repeat(np.array(M) if isinstance(M, float) else M)
        own = range(M.ndim - 2)
        if not batch_first:
            M = M.transpose(-2, *own, -1)
        else:
            M = M.transpose(-2, -1, *own) if self._width > 1 else M.transpose(-1, -2, *own)[0]
        return itertools.repeat(M[0]) if len(M) == 1 else M

    def apply(self, function: np.ufunc, out: Array, *inputs: Array | float) -> None:
        """out = function(*inputs). The arrays must have as many axes as `out`."""
        self.call(function, *inputs, out, native=True)

    def copy(self, out: Array, a: Array) -> None:
        """out = a."""
        self.call(np.ndarray.__setitem__, out, ..., a)

    def multiply(self, out: Array, a: Array, b: Array) -> None:
        """out = a b, where `out` is neither."""
        if len(b) == 1:
            self.apply(np.multiply, out, a, b)
        elif self._blas:
            # `dot` is the quicker to call, but takes only single matrices without gaps.
            whole = self._width == 1 and out[..., 0, 0].flags.c_contiguous
            whole = whole and a[..., 0, 0].flags.forc and b[..., 0, 0].flags.forc
            self.call(np.ndarray.dot if whole else np.matmul, a, b, out, native=True)
        elif b.shape[-1] == 1:  # The segments are then just more columns for BLAS.
            self.call(_shared_product, transpose(b), a, out)
        elif a.shape[-1] == 1:
            self.call(_shared_product, a, transpose(b), transpose(out))
        elif self._width < _WIDE_BATCH:
            self.call(_batch_product, a, b, out)
        else:
            self._sum_of_terms(out, transpose(a)[:, :, None], b[:, None])

    def _sum_of_terms(self, out: Array, a: Array, b: Array) -> None:
        """out = (a * b).sum(axis=0). NumPy has wider vector loops for this than for `einsum`."""
        count, shape = len(a), out.shape[:2]
        if count > 2 and count * math.prod(shape) * self._width > _CACHED_NUMBERS:
            term = self.scratch("terms", *shape)
            self.call(np.multiply, a[0], b[0], out)
            for k in range(1, count):
                self.call(np.multiply, a[k], b[k], term)
                self.call(np.add, out, term, out)
            return
        terms = self.scratch("terms", count, *shape)
        self.call(np.multiply, a, b, terms)
        while count > 2:
            half, count = count // 2, (count + 1) // 2
            self.call(np.add, terms[:half], terms[count : count + half], terms[:half])
        self.call(np.add, terms[0], terms[1], out)

    def symmetrize(self, out: Array, M: Array) -> None:
        """out = (M + Mᵀ) / 2, where `out` is not M, which is overwritten."""
        self.apply(np.multiply, M, M, 0.5)
        self.apply(np.add, out, self.transposed(M, out), M)

    def transposed(self, M: Array, room: Array) -> Array:
        """Mᵀ. Under BLAS it is copied to `room`, since only copies are quick across rows."""
        if not self._blas:
            return transpose(M)
        self.copy(room, transpose(M))
        return room

    def whiten(self, out: Array, F: Array, seen: Array | None) -> None:
        """out = L⁻¹ for the part of F = L Lᵀ where `seen` is 1, with zeros where it is 0.

        It is not finite if F is indefinite. Under BLAS, `out` must lie column by column.
        """
        if seen is None:
            self._inverse_cholesky(out, F)
            return
        observed, missing = self.scratch("observed", *F.shape[:2]), self.scratch("missing", len(F))
        variances = np.einsum("ii...->i...", observed)
        self.apply(np.multiply, observed, F, seen[:, None])
        self.apply(np.multiply, observed, observed, seen[None])
        self.apply(np.subtract, missing, 1.0, seen)
        self.apply(np.add, variances, variances, missing)
        self._inverse_cholesky(out, observed)
        self.apply(np.multiply, out, out, seen[None])

    def _inverse_cholesky(self, out: Array, F: Array) -> None:
        size = len(F)
        few = self._width < 1.5 * size and size >= _SMALLEST_FOR_LAPACK
        if size == 1:
            self.apply(np.sqrt, out, F)
            self.apply(np.divide, out, 1.0, out)
        elif self._blas and (few or size > _LARGEST_FOR_VECTORS):
            self.copy(out, transpose(F))
            self.call(_invert_factors, out, native=True)
        else:
            self._eliminate(out, F)

    def _eliminate(self, out: Array, F: Array) -> None:
        """Row operations take [F | I] to [D Lᵀ | D L⁻¹], where D is the diagonal of L."""
        size = len(F)
        table = self.scratch("table", size, 2 * size, blas=False)
        products = self.scratch("products", size, size, blas=False)
        factors = self.scratch("factors", size, blas=False)
        self.copy(table[:, :size], F)
        self.copy(table[:, size:], np.eye(size)[..., None, None])
        for i in range(size - 1):
            below, active = size - i - 1, np.s_[i + 1 : i + 1 + size]
            rest = table[i + 1 :, active]
            self.call(np.divide, table[i, i + 1 : size], table[i, i], factors[:below])
            self.call(np.multiply, factors[:below, None], table[i, active], products[:below])
            self.call(np.subtract, rest, products[:below], rest)
        self.call(np.sqrt, table.diagonal().transpose(2, 0, 1), factors)
        self.call(np.divide, 1.0, factors, factors)
        self.call(np.multiply, table[:, size:], factors[:, None], products if self._blas else out)
        if self._blas:
            self.copy(out, products)


def _shared_product(matrix: Array, stack: Array, out: Array) -> None:
    np.matmul(matrix[..., 0], stack, out)


def _batch_product(a: Array, b: Array, out: Array) -> None:
    np.einsum("ikl,kjl->ijl", a, b, out=out)


def _invert_factors(stack: Array) -> None:
    lapack = scipy.linalg.lapack
    for F in stack if stack.ndim == 3 else (stack,):
        # The arguments say: lower, clear the rest, in place; then lower, not unit, in place.
        if lapack.dpotrf(F, 1, 1, 1)[1] or lapack.dtrtri(F, 1, 0, 1)[1]:
            F.fill(np.nan)
