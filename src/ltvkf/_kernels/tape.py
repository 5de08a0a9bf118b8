"""Array operations on lanes, recorded once and replayed for step after step.

A step of a small model is a few dozen NumPy calls of a microsecond or two each. Making their
views, choosing their routines and allocating their results every time would cost as much again.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy

from ltvkf._kernels.allocation import aligned
from ltvkf._kernels.lanes import from_lanes, to_lanes, transpose
from ltvkf._kernels.linalg import Array

# Below this many lanes, one call of `einsum` beats a call for each term of the sum.
_MANY_LANES = 256
_CACHED_NUMBERS = 50_000
# Smaller matrices are factored without SciPy's LAPACK, which takes long to import.
_SMALLEST_FOR_LAPACK, _LARGEST_FOR_VECTORS = 3, 32


class Tape:
    """Calls on fixed arrays, laid out as in `lanes`. An operand of one lane is shared by all."""

    def __init__(self, lanes: int, blas: bool) -> None:
        self.lanes, self.blas = lanes, blas
        self._calls: list[Callable[[], object]] = []
        self._recorded: dict[tuple[object, ...], list[Callable[[], object]]] = {}
        self._scratch: dict[tuple[object, ...], Array] = {}
        self._rooms: dict[str, Array] = {}

    def play(self, record: Callable[..., None], *key: object) -> None:
        """Do what record(*key) puts on this tape. It is asked only once for each key."""
        if key not in self._recorded:
            self._calls = self._recorded[key] = []
            record(*key)
        for call in self._recorded[key]:
            call()

    def scratch(self, name: str, *shape: int, blas: bool | None = None) -> Array:
        """Room for a temporary. Those of one name share their memory, which keeps it cached."""
        if (name, *shape) not in self._scratch:
            size = math.prod(shape)
            if name not in self._rooms or len(self._rooms[name]) < size * self.lanes:
                self._rooms[name] = aligned(size * self.lanes)
            room, blas = self._rooms[name][: size * self.lanes], self.blas if blas is None else blas
            self._scratch[name, *shape] = (
                to_lanes(room.reshape(-1, *shape), True) if blas else room.reshape(*shape, -1)
            )
        return self._scratch[name, *shape]

    def call(self, function: Callable[..., object], *arguments: Any) -> None:
        """Record any call."""
        self._calls.append(partial(function, *arguments))

    def apply(self, function: np.ufunc, out: Array, *inputs: Array | float) -> None:
        """out = function(*inputs). The arrays must have as many axes as `out`."""
        self.call(function, *map(self._native, inputs), self._native(out))

    def copy(self, out: Array, a: Array) -> None:
        """out = a."""
        self.call(out.__setitem__, ..., a)

    def _native(self, M: Any) -> Any:
        """M with its axes in the order of memory, which NumPy has quicker loops for."""
        if not self.blas or isinstance(M, float):
            return M
        return M[..., 0] if self.lanes == 1 else from_lanes(M)

    def multiply(self, out: Array, a: Array, b: Array) -> None:
        """out = a b, where `out` is neither."""
        terms = len(b)
        if terms == 1:
            self.apply(np.multiply, out, a, b)
        elif self.blas:
            self.apply(np.matmul, out, a, b)
        elif b.shape[-1] == 1:
            self.call(np.matmul, b[..., 0].T, a, out)
        elif a.shape[-1] == 1:
            self.call(np.matmul, a[..., 0], transpose(b), transpose(out))
        elif self.lanes < _MANY_LANES:
            self._calls.append(partial(np.einsum, "ikl,kjl->ijl", a, b, out=out))
        else:
            self._sum_of_terms(out, transpose(a)[:, :, None], b[:, None])

    def _sum_of_terms(self, out: Array, a: Array, b: Array) -> None:
        """out = (a * b).sum(axis=0). NumPy has wider vector loops for this than for `einsum`."""
        count = len(a)
        if count * out.size > _CACHED_NUMBERS and count > 2:
            term = self.scratch("terms", *out.shape[:2])
            self.call(np.multiply, a[0], b[0], out)
            for k in range(1, count):
                self.call(np.multiply, a[k], b[k], term)
                self.call(np.add, out, term, out)
            return
        terms = self.scratch("terms", count, *out.shape[:2])
        self.call(np.multiply, a, b, terms)
        while count > 2:
            half, count = count // 2, (count + 1) // 2
            sums = terms[:half]
            self.call(np.add, sums, terms[count : count + half], sums)
        self.call(np.add, terms[0], terms[1], out)

    def symmetrize(self, out: Array, M: Array) -> None:
        """out = (M + Mᵀ) / 2, where `out` is not M, which is overwritten."""
        self.apply(np.multiply, M, M, 0.5)
        self.apply(np.add, out, self.transposed(M, out), M)

    def transposed(self, M: Array, room: Array) -> Array:
        """Mᵀ. Under BLAS it is copied to `room`, since only copies are quick across rows."""
        if not self.blas:
            return transpose(M)
        self.copy(room, transpose(M))
        return room

    def whiten(self, out: Array, S: Array, seen: Array | None) -> None:
        """out = L⁻¹ for the part of S = L Lᵀ where `seen` is 1, with zeros where it is 0.

        It is not finite if S is indefinite. Under BLAS, `out` must lie column by column.
        """
        if seen is None:
            self._inverse_cholesky(out, S)
            return
        observed, missing = self.scratch("observed", *S.shape[:2]), self.scratch("missing", len(S))
        variances = np.einsum("iil->il", observed)
        self.apply(np.multiply, observed, S, seen[:, None])
        self.apply(np.multiply, observed, observed, seen[None])
        self.apply(np.subtract, missing, 1.0, seen)
        self.apply(np.add, variances, variances, missing)
        self._inverse_cholesky(out, observed)
        self.apply(np.multiply, out, out, seen[None])

    def _inverse_cholesky(self, out: Array, S: Array) -> None:
        size = len(S)
        few = self.lanes < 1.5 * size and size >= _SMALLEST_FOR_LAPACK
        if size == 1:
            self.apply(np.sqrt, out, S)
            self.apply(np.divide, out, 1.0, out)
        elif self.blas and (few or size > _LARGEST_FOR_VECTORS):
            self.copy(out, transpose(S))
            for lane in from_lanes(out):
                self.call(_invert_factor, lane)
        else:
            self._eliminate(out, S)

    def _eliminate(self, out: Array, S: Array) -> None:
        """Row operations take [S | I] to [D Lᵀ | D L⁻¹], where D is the diagonal of L."""
        size = len(S)
        table = self.scratch("table", size, 2 * size, blas=False)
        products = self.scratch("products", size, size, blas=False)
        factors = self.scratch("factors", size, blas=False)
        self.copy(table[:, :size], S)
        self.copy(table[:, size:], np.eye(size)[..., None])
        for i in range(size - 1):
            below, active = size - i - 1, np.s_[i + 1 : i + 1 + size]
            rest = table[i + 1 :, active]
            self.call(np.divide, table[i, i + 1 : size], table[i, i], factors[:below])
            self.call(np.multiply, factors[:below, None], table[i, active], products[:below])
            self.call(np.subtract, rest, products[:below], rest)
        self.call(np.sqrt, table.diagonal().T, factors)
        self.call(np.divide, 1.0, factors, factors)
        self.call(np.multiply, table[:, size:], factors[:, None], products if self.blas else out)
        if self.blas:
            self.copy(out, products)


def _invert_factor(S: Array) -> None:
    lapack = scipy.linalg.lapack
    # The arguments say: lower, clear the rest, in place; then lower, not unit, in place.
    if lapack.dpotrf(S, 1, 1, 1)[1] or lapack.dtrtri(S, 1, 0, 1)[1]:
        S.fill(np.nan)
