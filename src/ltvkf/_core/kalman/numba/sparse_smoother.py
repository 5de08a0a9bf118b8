"""The backward pass for a sparse A, few outputs and no S, traced. See `covariance_smoother`.

Φ = A (I − K C) is applied in its two factors, and cov(x[k], x[k+1]) is the smoothed cov Aᵀ − B N W.
That leaves one and a half dense products in a step.
"""

import math
from typing import Any

from ltvkf._core.kalman.numba.ir.jit import kernel
from ltvkf._core.kalman.numba.ir.tracing import (
    Arena,
    Number,
    Tensor,
    Variable,
    apply,
    loop,
    simd_loop,
    simd_zeros,
    traced,
    when,
    where,
)
from ltvkf._core.kalman.numba.parts import padded
from ltvkf._core.kalman.numba.parts.loadings import dot
from ltvkf._core.kalman.numba.parts.padded import Compressed, Movable, flat
from ltvkf._core.kalman.records import Block, History, Smoothed
from ltvkf._core.tolerances import SETTLING_STEPS


class _Smoother:
    def __init__(self, block: Any, history: Any, out: Any, work: Tensor, fraction: Number) -> None:
        self.block: Any = Block(*block)
        self.history: Any = History(*history)
        self.out: Any = Smoothed(*out)
        arena, (m, n) = Arena(work), self.block.C.shape[2:]
        self.n, self.m, self.width, self.fraction = n, m, (width := (n + 3) & -4), fraction
        self.constant = (self.block.A.shape[1] | self.block.C.shape[1]) == 1
        self.constant &= (self.block.W.shape[1] | self.block.R.shape[1]) == 1
        self.rows = arena.take(9 * width + 4 * m + 4, width)
        squares = [Tensor(self.rows[i * width].data, width, width) for i in range(9)]
        self.N, self.earlier, self.Bt = map(Movable, squares[:3])
        self.moved, self.Pf, self.NBt, self.cov, self.cross, self.spare, self.anchor = squares[2:]
        self.C, self.Kt, self.white_C, self.KtN = (
            Tensor(self.rows[9 * width + i * m].data, m, width) for i in range(4)
        )
        self.r, self.pulled, self.change, self.terms = (
            self.rows[9 * width + 4 * m + i] for i in range(4)
        )
        #: With F = L Lᵀ: L below its diagonal, the diagonal of L⁻¹, and L⁻¹ e.
        self.L, self.roots, self.z = arena.take(m, m), arena.take(m), arena.take(m)
        self.weights = arena.take(m)
        self.A, self.W = Compressed(arena, n, n), Compressed(arena, n, n)
        self.At = Compressed(arena, n, n, turned=True)
        self.steady, self.safe = Variable(0), Variable(True)

    def run(self, s: Number, span: Any, unsafe: Variable, information: Any) -> None:
        """Smooth a series back to `unsafe`, and raise that to its own last unsafe step."""
        (start, stop, row), (r, N) = span, (M.at(s, 0) for M in information)
        padded.clear(flat(self.rows))
        padded.load(self.N, N)
        for i in loop(self.n):
            self.r[i] = r[i]
        self.steady.set(0)
        turns, moves = Variable(stop - where(start > unsafe, start, unsafe + 1)), self.block.moves
        for turn in loop(turns):
            k = stop - 1 - turn
            self._step(s, k, row + k, turn == 0, (turn == 0) | (k + 1 == moves))
            with when(~self.safe):
                unsafe.set(k)
                turns.set(0)
        padded.store(N, self.N)
        for i in loop(self.n):
            r[i] = self.r[i]

    def _step(self, s: Number, k: Number, at: Number, first: Number, first_move: Number) -> None:
        block, n, steady, safe = self.block, self.n, self.steady, self.safe
        now: Any = History(*(M.at(s, at) for M in self.history))
        count, moves = Variable(0), k < block.moves
        for i in loop(self.m):
            count += where(now.innovations[i] == now.innovations[i], 1, 0)
        # A step of a constant model repeats the one after it if the filter had settled.
        steady.set(where(count == self.m, steady, 0))
        with when(steady > 0):
            for field in (self.history.predicted_cov, self.history.filtered_cov):
                _keep_if_equal(steady, field.at(s, at), field.at(s, at + 1))
        safe.set(True)
        with when(steady < SETTLING_STEPS):
            with when(first | (block.C.shape[1] > 1)):
                padded.load(self.C, block.C.at(s, k))
            padded.load(self.Pf, now.filtered_cov)
            with when(moves):
                self._read_transition(s, k, first_move)
                self._smooth_covariances()
            with when(~moves):
                padded.clear(flat(self.earlier))
            with when(count > 0):
                self._whiten(now.innovation_cov, now.innovations)
                self._through_update(now.gain)

        mean, cov = self.out.mean.at(s, at), self.out.cov.at(s, at)
        with when(moves):
            for q in simd_loop(self.width):
                change = simd_zeros()
                for i in loop(n):
                    change += self.r[i] * self.Bt[i, q]
                self.change[q] = change
            for i in loop(n):
                mean[i] = value = now.filtered_mean[i] + self.change[i]
                safe.set(safe & (abs(value) < math.inf))
                self.pulled[i] = self.At.dot(i, self.r)
            padded.store(self.out.cross_cov.at(s, at), self.cross)
        for i in loop(where(moves, 0, n)):
            mean[i], self.pulled[i] = now.filtered_mean[i], 0.0
        padded.store(cov, Tensor(where(moves, self.cov.data, self.Pf.data), *self.cov.shape))
        with when(safe):
            self._pull_back(now.innovations, where(count > 0, self.m, 0))
            with when(self.constant & (count == self.m) & moves & (steady < SETTLING_STEPS)):
                padded.count_steady(steady, self.earlier, self.N, self.anchor, self.terms, n)
            with when(steady < SETTLING_STEPS):
                self.N.swap(self.earlier)

    def _read_transition(self, s: Number, k: Number, first: Number) -> None:
        with when(first | (self.block.A.shape[1] > 1)):
            self.A.read(self.block.A.at(s, k), first)
            self.At.read(self.block.A.at(s, k), first)
        with when(first | (self.block.W.shape[1] > 1)):
            self.W.read(self.block.W.at(s, k), first)

    def _smooth_covariances(self) -> None:
        """Find cov = Pf − B N Bᵀ and the cross covariance, and leave Aᵀ N A in `earlier`."""
        n, width, A, N, Bt, cov = self.n, self.width, self.A, self.N, self.Bt, self.cov
        Bt.point_to(self.Pf)
        with when(~A.is_identity):
            A.multiply(self.moved, self.Pf)
            Bt.point_to(self.moved)
        padded.product(self.NBt, N, Bt, n, n)
        padded.product(
            cov, Bt, self.NBt, width, n, base=self.Pf, sign=-1.0, turned=True, upper=True
        )
        padded.mirror(cov)
        for q in simd_loop(width):
            terms = simd_zeros()
            for i in loop(n):
                terms += N[i, i] * (Bt[i, q] * Bt[i, q])
            self.terms[q] = terms
        for i in loop(n):
            self.safe.set(
                self.safe & (cov[i, i] >= self.fraction * (self.Pf[i, i] + self.terms[i]))
            )
        with when(A.is_identity):
            self.W.multiply(self.spare, self.NBt, cov, -1)
            padded.transpose(self.cross, self.spare)
            for j in simd_loop(width * width):
                flat(self.earlier)[j] = flat(N)[j]
        with when(~A.is_identity):
            A.multiply(self.spare, cov)
            self.W.multiply(self.spare, self.NBt, self.spare, -1)
            padded.transpose(self.cross, self.spare)
            self.At.multiply(self.spare, N)
            padded.transpose(self.NBt, self.spare)
            self.At.multiply(self.earlier, self.NBt)

    def _whiten(self, F: Tensor, e: Tensor) -> None:
        """Factor the observed part of F, and find L⁻¹ C. Missing outputs get zeros."""
        L, roots = self.L, self.roots
        for i in loop(self.m):
            seen, pivot = e[i] == e[i], Variable(F[i, i])
            for j in loop(i):
                rest = Variable(F[i, j])
                for other in loop(j):
                    rest -= L[i, other] * L[j, other]
                L[i, j] = where(seen & (e[j] == e[j]), rest * roots[j], 0.0)
                pivot -= L[i, j] * L[i, j]
            roots[i] = where(seen, apply("sqrt", 1.0 / pivot), 0.0)
            for q in simd_loop(self.width):
                rest = Variable(self.C[i, q])
                for j in loop(i):
                    rest -= L[i, j] * self.white_C[j, q]
                self.white_C[i, q] = rest * roots[i]

    def _through_update(self, K: Tensor) -> None:
        """N ← (I − K C)ᵀ N (I − K C) + Cᵀ F⁻¹ C. One side at a time cancels less than both."""
        n, m, N, C = self.n, self.m, self.earlier, self.C
        for i in loop(m):
            for j in loop(n):
                self.Kt[i, j] = K[j, i]
        padded.product(self.KtN, self.Kt, N, m, n)
        padded.product(N, C, self.KtN, n, m, base=N, sign=-1.0, turned=True)
        for j in loop(n):
            for i in loop(m):
                self.weights[i] = dot(N[j], self.Kt[i], self.width)
            for i in loop(m):
                weight, own = self.weights[i], self.white_C[i, j]
                for q in simd_loop(self.width):
                    N[j, q] = N[j, q] - weight * C[i, q] + own * self.white_C[i, q]

    def _pull_back(self, e: Tensor, outputs: Number) -> None:
        """r ← (I − K C)ᵀ Aᵀ r + Cᵀ F⁻¹ e, where Aᵀ r is `pulled`."""
        for i in loop(outputs):
            rest = Variable(e[i])
            for j in loop(i):
                rest -= self.L[i, j] * self.z[j]
            self.z[i] = where(e[i] == e[i], rest * self.roots[i], 0.0)
            self.weights[i] = dot(self.pulled, self.Kt[i], self.width)
        for q in simd_loop(self.width):
            r = Variable(self.pulled[q])
            for i in loop(outputs):
                r -= self.weights[i] * self.C[i, q]
            for i in loop(outputs):
                r += self.z[i] * self.white_C[i, q]
            self.r[q] = r


def _keep_if_equal(steady: Variable, a: Tensor, b: Tensor) -> None:
    """Set `steady` to 0 unless two symmetric matrices are the same to the last bit."""
    for i in loop(a.shape[0]):
        for j in loop(i + 1):
            steady.set(where(a[i, j] == b[i, j], steady, 0))


@traced
def _smooth_sparse(
    block: Any, information: Any, history: Any, out: Any, work: Any, span: Any, fraction: Any
) -> Number:
    first_series, end_series, start, end, offset = span
    each, unsafe = _Smoother(block, history, out, work, fraction), Variable(-1)
    for s in loop(first_series, end_series):
        each.run(s, (start, end, offset), unsafe, information)
    return unsafe


@kernel
def smooth_sparse(arguments: Any) -> int:
    """As `covariance_smoother.smooth_steps`. `span` has the series, the steps and the history's
    offset."""
    return _smooth_sparse(arguments)  # type: ignore[no-any-return]
