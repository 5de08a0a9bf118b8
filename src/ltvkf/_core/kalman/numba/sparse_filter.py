"""The covariance form for a diagonal R and no S, traced. It follows `reference`.

It takes the outputs one at a time, and multiplies only by the nonzeros of A and C. A step of a
seasonal, regression or inertial model then costs O(n²).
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
    as_real,
    larger,
    loop,
    simd_loop,
    simd_zeros,
    traced,
    when,
    where,
)
from ltvkf._core.kalman.numba.parts import padded
from ltvkf._core.kalman.numba.parts.clearance import CONSTANT_NOISE_FRACTION, Clearance
from ltvkf._core.kalman.numba.parts.padded import Compressed, Movable, flat
from ltvkf._core.kalman.records import LOG_2PI, Block, History
from ltvkf._core.tolerances import LARGEST_PRODUCT, SETTLING_STEPS


class _SparseFilter:
    def __init__(self, block: Any, history: Any, work: Tensor, guard: Any, last_row: Number):
        self.block: Any = Block(*block)
        self.history, (self.fraction, self.every_direction, self.noise_fraction) = history, guard
        # A field is discarded if it has no room for the last step.
        self.keeps: Any = History(*(field.shape[1] > last_row for field in history))
        arena, (m, n) = Arena(work), self.block.C.shape[2:]
        self.n, self.m, self.width = n, m, (width := (n + 3) & -4)
        self.constant = (self.block.A.shape[1] | self.block.C.shape[1]) == 1
        self.constant &= (self.block.W.shape[1] | self.block.R.shape[1]) == 1
        self.squares, self.vectors = arena.take(8, width, width), arena.take(6, width)
        self.P, self.Pn, self.Pf = (Movable(self.squares[i]) for i in range(3))
        self.updated, self.W, self.half, self.turned, self.anchor = (
            self.squares[i] for i in range(2, 7)
        )
        self.x, self.xn = Movable(self.vectors[0]), Movable(self.vectors[1])
        self.xf, self.floor, self.clear, self.spread = (self.vectors[i] for i in range(2, 6))
        #: With F = L Lᵀ: L⁻¹ C P, and the diagonal of L⁻¹, which is 0 for a missing output.
        self.U, self.roots, self.log_det = arena.take(m, width), arena.take(m), Variable(0.0)
        self.e, self.F, self.Kt = arena.take(m), arena.take(m, m), arena.take(m, width)
        self.Ct, self.PCt = arena.take(n, m), arena.take(n, m)
        self.A, self.C = Compressed(arena, n, n), Compressed(arena, m, n)
        self.clearance, self.diagonal_noise = Clearance(arena, n, width), Variable(False)
        self.steady, self.safe, self.proved_fraction = Variable(0), Variable(True), Variable(0.0)

    def run(self, s: Number, start: Number, stop: Variable, row: Number, belief: Any) -> None:
        """Filter a series, and set `stop` to its first unsafe step, if it has one."""
        mean, cov = (M.at(s, 0) for M in belief)
        padded.clear(Tensor(self.squares.data, 8 * self.width * self.width))
        padded.clear(flat(self.vectors))
        padded.load(self.P, cov)
        padded.symmetrize(self.P, self.P)
        for i in loop(self.n):
            self.x[i] = mean[i]
        self.steady.set(0)
        self.clearance.start()
        for k in loop(start, stop):
            self._step(s, k, k == start, History(*(M.at(s, row + k) for M in self.history)))
            stop.set(where(self.safe, stop, k))
        padded.store(cov, self.P)
        for i in loop(self.n):
            mean[i] = self.x[i]

    def _step(self, s: Number, k: Number, first: Number, out: Any) -> None:
        block, m, e, steady, safe = self.block, self.m, self.e, self.steady, self.safe
        C, R, y, shift = (M.at(s, k) for M in (block.C, block.R, block.y, block.shift))
        with when(first | (block.C.shape[1] > 1)):
            self.C.read(C, first)
            with when(self.keeps.innovation_cov):
                padded.transpose(self.Ct, C)
        safe.set(True)
        count, moves = Variable(0), k < block.moves
        for i in loop(m):
            measured = y[i] - shift[i]
            e[i] = measured - self.C.dot(i, self.x)
            count += where(measured == measured, 1, 0)
            safe.set(safe & ((e[i] == e[i]) | (measured != measured)))
        steady.set(where((count == m) & moves, steady, 0))
        with when(steady < SETTLING_STEPS):
            self._condition(R)
            with when(self.keeps.innovation_cov & ((m > 1) | (count == 0))):
                padded.product(self.PCt, self.P, self.Ct, self.n, self.n)
                padded.product(self.F, C, self.PCt, m, self.n, base=R)
            with when(self.keeps.gain & (count > 0)):
                self._find_gain()
        nis = self._update_mean()
        safe.set(safe & (abs(nis + self.log_det) < math.inf))
        with when(nis > block.gate[count]):
            count.set(0)
            steady.set(0)
            self.Pf.point_to(self.P)
            for i in loop(m):
                e[i] = math.nan
            for j in simd_loop(self.width):
                self.xf[j] = self.x[j]
        self._report(out, count, nis)
        with when(steady < SETTLING_STEPS):
            for i in loop(self.n):
                safe.set(safe & (self.Pf[i, i] >= self.floor[i]))
        with when(moves):
            self._predict(s, k, first, count == m)
        with when(~moves):
            for j in simd_loop(self.width):
                self.xn[j] = self.xf[j]
            for j in simd_loop(self.width * self.width):
                flat(self.Pn)[j] = flat(self.Pf)[j]
        for i in loop(self.n):
            safe.set(safe & (abs(self.xn[i]) < math.inf))
        with when(safe):
            self.x.swap(self.xn)
            with when(steady < SETTLING_STEPS):
                self.P.swap(self.Pn)

    def _condition(self, R: Tensor) -> None:
        """Find Pf, and as `floor` the least variances that it may have."""
        P, Pf, C, width = self.P, self.Pf, self.C, self.width
        exponent, factor, cancellation = Variable(0.0), Variable(1.0), Variable(1.0)
        Pf.point_to(P)
        for i in loop(self.m):
            u, size, self.roots[i] = self.U[i], Variable(R[i, i]), 0.0
            for j, c in C.row(i):
                size += c * c * P[j, j]
            with when(self.e[i] == self.e[i]):
                for q in simd_loop(width):
                    shared = simd_zeros()
                    for j, c in C.row(i):
                        shared += c * Pf[j, q]
                    u[q] = shared
                self.F[i, i] = variance = C.dot(i, u) + R[i, i]
                self.roots[i] = root = apply("sqrt", 1.0 / variance)
                for q in simd_loop(width):
                    u[q] *= root
                for q in simd_loop(width):
                    part = u[q]
                    for j in loop(self.n):
                        self.updated[j, q] = Pf[j, q] - u[j] * part
                Pf.point_to(self.updated)
                self.clearance.measure(C, i, R[i, i])
                # A logarithm costs as much as a small step, so it is taken of a product.
                with when((factor < 1 / LARGEST_PRODUCT) | (factor > LARGEST_PRODUCT)):
                    exponent += apply("log", factor)
                    factor.set(1.0)
                factor.set(factor * root)
            # This fails for an infinite size even if the output is missing.
            lost = size * self.roots[i] * self.roots[i]
            self.safe.set(self.safe & (self.fraction * lost < 1.0))
            cancellation.set(larger(lost, cancellation))
        for i in loop(self.n):
            self.floor[i] = self.fraction * cancellation * P[i, i]
        with when(factor != 1.0):
            exponent += apply("log", factor)
        self.log_det.set(exponent)

    def _update_mean(self) -> Number:
        """Find xf, and return the normalised innovation squared."""
        change, nis = self.xf, Variable(0.0)
        padded.clear(change)
        for i in loop(self.m):
            with when(self.e[i] == self.e[i]):
                z = (self.e[i] - self.C.dot(i, change)) * self.roots[i]
                nis += z * z
                for q in simd_loop(self.width):
                    change[q] += z * self.U[i, q]
        for q in simd_loop(self.width):
            self.xf[q] = self.x[q] + change[q]
        return nis

    def _find_gain(self) -> None:
        """Kᵀ = L⁻ᵀ U, by back substitution. Below its diagonal, L is C Uᵀ."""
        done, later = self.squares[7], Variable(0)
        for turn in loop(self.m):
            i = self.m - 1 - turn
            seen, gain = self.roots[i] != 0.0, self.Kt[i]
            for q in simd_loop(self.width):
                rest = simd_zeros()
                with when(seen):
                    rest += self.U[i, q]
                    for j in loop(later):
                        rest -= self.U[i, j] * done[j, q]
                gain[q] = rest * self.roots[i]
            with when(seen & (i > 0)):
                with when(later == 0):
                    padded.clear(flat(done))
                    later.set(self.n)
                for j, c in self.C.row(i):
                    for q in simd_loop(self.width):
                        done[j, q] += c * gain[q]

    def _report(self, out: Any, count: Number, nis: Number) -> None:
        keeps, terms = self.keeps, Variable(self.log_det - 0.5 * nis)
        for i in loop(self.m):
            out.innovations[i] = self.e[i]
        terms -= 0.5 * LOG_2PI * as_real(count)
        out.nis[0], out.loglik_terms[0] = nis, where(count > 0, terms, 0.0)
        for i in loop(where(keeps.predicted_mean | keeps.filtered_mean, self.n, 0)):
            out.predicted_mean[i], out.filtered_mean[i] = self.x[i], self.xf[i]
        with when(keeps.predicted_cov):
            padded.store(out.predicted_cov, self.P)
        with when(keeps.filtered_cov):
            padded.store(out.filtered_cov, self.Pf)
        with when(keeps.innovation_cov):
            padded.symmetrize(out.innovation_cov, self.F)
        for i in loop(where(keeps.gain, self.m, 0)):
            for j in loop(self.n):
                out.gain[j, i] = where(count > 0, self.Kt[i, j], 0.0)

    def _read_noise(self, W: Tensor) -> None:
        padded.load(self.W, W)
        padded.symmetrize(self.W, self.W)
        count = Variable(padded.count_nonzeros(self.W))
        for i in loop(self.n):
            count -= where(self.W[i, i] > 0.0, 1.0, 0.0)
        self.diagonal_noise.set(count == 0.0)
        # A prediction is at least W, which saves factoring it if W is well conditioned.
        self.proved_fraction.set(where(self.diagonal_noise, 0.5, self.noise_fraction))
        with when(~self.diagonal_noise & (self.block.W.shape[1] == 1)):
            for i in loop(self.n):
                self.spread[i] = self.W[i, i]
            with when(
                self.clearance.is_definite(
                    self.W, 0.0, self.W, CONSTANT_NOISE_FRACTION, self.spread
                )
            ):
                self.proved_fraction.set(CONSTANT_NOISE_FRACTION)

    def _predict(self, s: Number, k: Number, first: Number, complete: Number) -> None:
        block, A, W, Pn, clear = self.block, self.A, self.W, self.Pn, self.clear
        with when(first | (block.A.shape[1] > 1)):
            A.read(block.A.at(s, k), first)
        with when(first | (block.W.shape[1] > 1)):
            self._read_noise(block.W.at(s, k))
        drift = block.drift.at(s, k)
        with when(A.is_identity):
            for i in loop(self.n):
                self.xn[i], clear[i] = drift[i] + self.xf[i], self.floor[i]
        for i in loop(where(A.is_identity, 0, self.n)):
            mean, floor = Variable(0.0), Variable(0.0)
            for j, a in A.row(i):
                mean += a * self.xf[j]
                floor += a * a * self.floor[j]
            self.xn[i], clear[i] = drift[i] + mean, floor
        with when(self.steady < SETTLING_STEPS):
            for j in simd_loop(where(A.is_identity, self.width * self.width, 0)):
                flat(Pn)[j] = flat(self.Pf)[j] + flat(W)[j]
            with when(~A.is_identity):
                A.multiply(self.half, self.Pf)
                padded.transpose(self.turned, self.half)
                A.multiply(Pn, self.turned, W)
                padded.mirror(Pn)
            self._check_prediction(self.constant & complete)
            with when(self.constant & complete):
                padded.count_steady(self.steady, Pn, self.P, self.anchor, self.spread, self.n)

    def _check_prediction(self, repeats: Number) -> None:
        W, Pn, clear, safe, noise_suffices = self.W, self.Pn, self.clear, self.safe, Variable(True)
        for i in loop(self.n):
            clear[i] += self.fraction * W[i, i]
            noise_suffices.set(noise_suffices & (clear[i] <= self.proved_fraction * W[i, i]))
            safe.set(safe & (Pn[i, i] >= clear[i]) & (Pn[i, i] < math.inf))
        with when(noise_suffices | ~self.diagonal_noise):
            self.clearance.forget()
        with when(safe & self.every_direction & ~noise_suffices):
            self.clearance.move(self.A)
            repeats &= ~self.A.is_identity
            safe.set(self.clearance.holds(Pn, clear, self.P, self.diagonal_noise, repeats))


@traced
def _filter_sparse(block: Any, belief: Any, history: Any, work: Any, span: Any, guard: Any) -> Any:
    first_series, end_series, start, end, offset = span
    each, stop = (
        _SparseFilter(block, history, work, guard, offset + end - 1),
        Variable(end),
    )
    for s in loop(first_series, end_series):
        each.run(s, start, stop, offset, belief)
    return stop


@kernel
def filter_sparse(arguments: Any) -> int:
    """As `covariance_filter.filter_steps`. `span` has the series, the steps and the history's
    offset."""
    return _filter_sparse(arguments)  # type: ignore[no-any-return]
