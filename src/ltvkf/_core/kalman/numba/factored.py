"""The factored form, traced and compiled. See `factored_filter` for the method."""

import functools
import math
import operator
from typing import Any

import numpy as np

from ltvkf._core.kalman.numba.ir.jit import kernel
from ltvkf._core.kalman.numba.ir.tracing import (
    Arena,
    Number,
    Tensor,
    Variable,
    apply,
    larger,
    loop,
    simd_loop,
    traced,
    when,
    where,
)
from ltvkf._core.kalman.numba.parts.loadings import Factor, Sparse, dot, gram
from ltvkf._core.kalman.numba.parts.padded import copy
from ltvkf._core.kalman.numpy.factored_filter import SPARE_COLUMNS, Noise, kept_fields
from ltvkf._core.kalman.records import LOG_2PI, Block, FilterTask, History, Moments, Root
from ltvkf._core.linalg.stacks import rank_tolerance
from ltvkf._core.system.threads import run_all, split, thread_count
from ltvkf._core.tolerances import (
    AUTO_FRACTION,
    FACTOR_GROWTH_LIMIT,
    LARGEST_VARIANCE,
    SETTLED_RTOL,
    SETTLING_STEPS,
    SMALLEST_VARIANCE,
)


def _work_size(n: int, m: int, g: int) -> int:
    """At least what `_FactoredFilter` takes from its arena."""
    rows, columns, size = 2 * n + m + 1, 2 * (n + m + g) + SPARE_COLUMNS + 8, n + m + g
    return (4 * rows + m + 4) * columns + 7 * size * size + (2 * m + 20) * rows + 320


def _cholesky(out: Tensor, rest: Tensor, weights: Tensor, size: Number) -> Number:
    """As `checks.factor_stack`, with a row of `out` for each source. Return their number."""
    tolerance, rank = Variable(rank_tolerance(0)), Variable(size)
    for i in loop(size):
        weights[i] = where(rest[i, i] > 0.0, 1.0 / rest[i, i], 0.0)
        tolerance += rank_tolerance(0)
    for j in loop(rank):
        pivot, best = Variable(-1), Variable(tolerance)
        for i in loop(size):
            with when(rest[i, i] * weights[i] > best):
                pivot.set(i)
                best.set(1.5 * rest[i, i] * weights[i])
        rank.set(where(pivot < 0, j, size))
        with when(pivot >= 0):
            inverse, weights[pivot] = 1.0 / apply("sqrt", rest[pivot, pivot]), 0.0
            for i in loop(size):
                out[j, i] = rest[pivot, i] * inverse
            for i in loop(size):
                for other in loop(where(out[j, i] != 0.0, size, 0)):
                    rest[i, other] -= out[j, i] * out[j, other]
                rest[i, pivot] = 0.0
    return rank.copy()


class _Sources:
    """The independent sources of one step's noises, with a row of loadings on (v, G w) for each.

    v is left out, and `outputs` is 0, where its entries are independent of all else.
    """

    def __init__(self, arena: Arena, noise: Any, R: Tensor, n: Number) -> None:
        (self._Q, self._G, self._S), self._R, self._n = noise, R, n
        size = larger(R.shape[2] + self._Q.shape[2], n)
        self.joint, self.root = arena.take(size, size), arena.take(size, size)
        self.weights, self.loadings = arena.take(size), arena.take(size, R.shape[2] + n)
        self.rank, self.outputs, self.with_S = Variable(0), Variable(0), self._S.shape[1] > 0

    def read(self, s: Number, k: Number, first: Number, moves: Number) -> None:
        """Factor the noises of step k, unless they are those of the step before."""
        R, m = self._R.at(s, k), self._R.shape[2]
        stale = Variable(first | (self._Q.shape[1] > 1) | (self._G.shape[1] > 1))
        with when(first | (self._R.shape[1] > 1)):
            correlated = Variable(self.with_S)
            for i in loop(m):
                for j in loop(i):
                    correlated.set(correlated | (R[i, j] != 0.0) | (R[j, i] != 0.0))
            stale.set(stale | correlated | (self.outputs > 0))
            self.outputs.set(where(correlated, m, 0))
        with when(stale | (self._S.shape[1] > 1)):
            m, g = self.outputs.copy(), where(moves, self._Q.shape[2], 0)
            for i in loop(m):
                for j in loop(m):
                    self.joint[i, j] = 0.5 * R[i, j] + 0.5 * R[j, i]
            for i in loop(g):
                Q = self._Q.at(s, k)
                for j in loop(g):
                    self.joint[m + i, m + j] = 0.5 * Q[i, j] + 0.5 * Q[j, i]
                for j in loop(m):
                    self.joint[m + i, j] = self.joint[j, m + i] = 0.0
                    with when(self.with_S):
                        self.joint[m + i, j] = self.joint[j, m + i] = self._S.at(s, k)[i, j]
            self.rank.set(_cholesky(self.root, self.joint, self.weights, m + g))
            with_G = self._G.shape[1] > 0
            for j in loop(self.rank):
                for i in loop(m + self._n):
                    self.loadings[j, i] = 0.0
                for i in loop(where(with_G, m, m + g)):
                    self.loadings[j, i] = self.root[j, i]
                for i in loop(where(with_G, self._n, 0)):
                    for r in loop(g):
                        self.loadings[j, m + i] += self._G.at(s, k)[i, r] * self.root[j, m + r]

    def add_to(self, factor: Factor, rows: Number, *, reaching_outputs: bool) -> None:
        """Add sources to the factor as new columns. Those that reach the outputs go into its rows
        for the noises, before the update. The others go into its rows for the states, after the
        transition."""
        n, skipped = self._n, 0 if reaching_outputs else self.outputs
        first, last = (n + 1, rows) if reaching_outputs else (0, n)
        for source in loop(self.rank):
            reaches = Variable(False)
            for i in loop(self.outputs):
                reaches.set(reaches | (self.loadings[source, i] != 0.0))
            with when(reaches if reaching_outputs else ~reaches):
                j = factor.new_source(rows)
                for i in loop(first, last):
                    loading = self.loadings[source, i - first + skipped]
                    with when(loading != 0.0):
                        factor.now.put(i, j, loading)


class _Settling:
    """Counts the steps for which the predicted covariance has stayed near one value, as
    `settling.steady_steps` does. The variances are compared first, since that needs no product."""

    def __init__(self, arena: Arena, n: Number) -> None:
        self.steps, self._n = Variable(0), n
        self._cov, self._anchor = arena.take(n, n), arena.take(n, n)
        self._predicted, self._filtered = arena.take(n), arena.take(n)

    def start(self) -> None:
        self.steps.set(0)
        for i in loop(self._n):
            self._predicted[i] = self._filtered[i] = math.nan

    def count(self, repeats: Number, factor: Factor, filtered_cov: Tensor, kept: Number) -> None:
        """After a step that `repeats` the one before. Filtered variances that are `kept` must
        settle too, so that one which decays keeps its relative accuracy."""
        variances, near = factor.now.variances, Variable(repeats)
        with when(repeats):
            for i in loop(self._n):
                filtered = where(kept, filtered_cov[i, i], 0.0)
                near.set(near & _is_near(variances[i], self._predicted[i], variances[i]))
                near.set(near & _is_near(filtered, self._filtered[i], filtered))
            with when(near):
                self._compare_covariances(factor, near)
            for i in loop(where(near, 0, self._n)):
                self._predicted[i] = variances[i]
                self._filtered[i] = where(kept, filtered_cov[i, i], 0.0)
        self.steps.set(where(near, self.steps + 1, 0))

    def _compare_covariances(self, factor: Factor, near: Variable) -> None:
        cov, anchor = self._cov, self._anchor
        gram(cov, factor.now.L, factor.width)
        with when(self.steps == 0):
            copy(anchor, cov)
        for i in loop(self._n):
            for j in loop(i):
                size = apply("sqrt", cov[i, i]) * apply("sqrt", cov[j, j])
                near.set(near & _is_near(cov[i, j], anchor[i, j], size))


def _is_near(a: Number, b: Number, size: Number) -> Number:
    near: Number = abs(a - b) <= SETTLED_RTOL * size
    return near


class _FactoredFilter:
    """After the center, the factor has rows for v where that is correlated, and with S for G w."""

    def __init__(self, block: Any, noise: Any, history: Any, work: Tensor, options: Any) -> None:
        self.block: Any = Block(*block)
        self.history = history
        self.squared, self.keep_states, self.keep_outputs, self.keep_gain = options
        arena, (m, n) = Arena(work), self.block.C.shape[2:]
        self.n, self.m, self.most_sources = n, m, n + larger(n, SPARE_COLUMNS)
        rows, columns = (
            2 * n + m + 1,
            (self.most_sources + 2 * (m + Noise(*noise).Q.shape[2]) + 8) & -4,
        )
        self.factor, self.A = Factor(arena, n, rows, columns), Sparse(arena, n)
        R: Any = self.block.R
        self.sources = _Sources(arena, noise, R, n)
        #: Each state's lowest variance since the factor was compressed.
        self.lowest = arena.take(n)
        #: The terms of each output's variance: now, and their largest since it was last measured.
        self.sizes, self.earlier_sizes = arena.take(m), arena.take(m)
        #: For each output: its loadings, the source that it removed, and its part of the gain.
        self.outputs, self.removed = arena.take(m, columns), arena.take(m, n)
        self.gains = arena.take(m, rows)
        #: A sum of the step's sizes. It turns infinite or NaN if the step overflows or is ill
        #: conditioned.
        self.trouble = Variable(0.0)
        self.settling = _Settling(arena, n)
        lengths = (M.shape[1] for M in (self.block.A, self.block.C, self.block.W, self.block.R))
        self.may_settle = (functools.reduce(operator.or_, lengths) == 1) & ~self.sources.with_S
        self.may_settle &= self.block.gate[m] == math.inf
        #: Of the last step that was computed in full: 1 / each output's standard deviation, given
        #: the outputs before it, and the log-density of zero innovations.
        self.inverses, self.log_density = arena.take(m), Variable(0.0)

    def run(self, s: Number, start: Number, stop: Variable, row: Number, first: Any) -> None:
        """Filter a series, and set `stop` to its first ill-conditioned step, if it has one."""
        factor, end = self.factor, Variable(stop + 1)
        self._start(s, first)
        for k in loop(start, end):
            due = (k == stop) | (self.squared & (k == start)) | (factor.sources > self.most_sources)
            with when(self._has_grown() | due):
                factor.compress()
                self._forget_growth()
            with when(k < stop):
                out = History(*(M.at(s, row + k) for M in self.history))
                held = self._is_held(s, k)
                with when(held):
                    self._move_mean(s, k, out)
                    self._repeat_covariances(s, row + k, out)
                with when(~held):
                    self._step(s, k, k == start, out)
                with when(~(self.trouble < LARGEST_VARIANCE)):
                    stop.set(k)
                    end.set(k)

    def _start(self, s: Number, belief: Any) -> None:
        (mean, matrix, center), factor, n, room = belief, self.factor, self.n, self.sources
        factor.resize(n)
        factor.now.clear(0, n + 1, n)
        for i in loop(n):
            factor.offset[i] = mean[s, i]
            factor.now.put(n, i, where(self.squared, 0.0, center[s, i]))
            for j in loop(n):
                room.joint[i, j] = room.root[j, i] = matrix[s, i, j]
        rank = Variable(n)
        with when(self.squared):
            rank.set(_cholesky(room.root, room.joint, room.weights, n))
        for j in loop(rank):
            for i in loop(n):
                factor.now.put(i, j, room.root[j, i])
        for i in loop(self.m):
            self.earlier_sizes[i] = 0.0
        self._forget_growth()
        self.settling.start()

    def write_belief(self, s: Number, offset: Tensor, L: Tensor, center: Tensor) -> None:
        for i in loop(self.n):
            offset[s, i], center[s, i] = self.factor.offset[i], self.factor.now.L[self.n, i]
            for j in loop(self.n):
                L[s, i, j] = self.factor.now.L[i, j]

    def _forget_growth(self) -> None:
        for i in loop(self.n):
            variance = self.factor.now.variances[i]
            self.lowest[i] = where(variance > 0.0, variance, math.inf)

    def _has_grown(self) -> Number:
        grown = Variable(False)
        for i in loop(self.n):
            variance, lowest = self.factor.now.variances[i], self.lowest[i]
            grown.set(grown | (variance > FACTOR_GROWTH_LIMIT * lowest))
            self.lowest[i] = where((variance > 0.0) & (variance < lowest), variance, lowest)
        return grown

    def _step(self, s: Number, k: Number, first: Number, out: Any) -> None:
        block, factor, sources, n = self.block, self.factor, self.sources, self.n
        C, R, y, shift = (M.at(s, k) for M in (block.C, block.R, block.y, block.shift))
        sources.read(s, k, first, k < block.moves)
        rows = n + 1 + sources.outputs + where(sources.with_S, n, 0)
        for i in loop(n, rows):
            factor.offset[i] = 0.0
        with when(sources.outputs > 0):
            factor.now.clear(n + 1, rows, factor.width)
            sources.add_to(factor, rows, reaching_outputs=True)
        factor.forget_terms()
        self.trouble.set(0.0)
        for i in loop(self.m):
            size = Variable(R[i, i])
            for j in loop(n):
                size += C[i, j] * C[i, j] * factor.now.variances[j]
            self.sizes[i] = size
            self.trouble += size
        self._report_prediction(C, R, y, shift, out)
        seen = self._measure(C, R, y, shift, rows, out)
        self._report_update(seen, out)
        with when(k < block.moves):
            with when(first | (block.A.shape[1] > 1)):
                self.A.read(block.A.at(s, k))
            noise_row = where(sources.with_S, n + 1 + self.m, 0)
            self.trouble += factor.move(self.A, block.drift.at(s, k), noise_row)
            sources.add_to(factor, n + 1, reaching_outputs=False)
        for i in loop(n):
            self.trouble += factor.now.variances[i] + 0.0 * factor.offset[i]
        repeats = self.may_settle & (seen == self.m) & (sources.outputs == 0)
        self.settling.count(repeats, factor, out.filtered_cov, self.keep_states)

    def _is_held(self, s: Number, k: Number) -> Number:
        """Whether the covariances have settled, and step k leaves them so."""
        held = Variable((self.settling.steps >= SETTLING_STEPS) & (k < self.block.moves))
        y = self.block.y.at(s, k)
        for i in loop(where(held, self.m, 0)):
            held.set(held & (y[i] == y[i]))
        return held.copy()

    def _move_mean(self, s: Number, k: Number, out: Any) -> None:
        """Step k for the mean alone, with the gains of the last step that was computed in full."""
        block, factor, n = self.block, self.factor, self.n
        C, y, shift, drift = (M.at(s, k) for M in (block.C, block.y, block.shift, block.drift))
        x, nis = factor.column, Variable(0.0)
        factor.mean(x)
        with when(factor.now.variances[n] != 0.0):
            factor.now.clear(n, n + 1, factor.width)
        for j in loop(where(self.keep_states, n, 0)):
            out.predicted_mean[j] = x[j]
        for i in loop(where(self.keep_outputs, self.m, 0)):
            out.innovations[i] = y[i] - shift[i] - self._predict(C, i, x)
        for i in loop(self.m):
            z = (y[i] - shift[i] - self._predict(C, i, x)) * self.inverses[i]
            nis += z * z
            for j in loop(n):
                x[j] += self.removed[i, j] * z
        out.loglik_terms[0], out.nis[0] = self.log_density - 0.5 * nis, nis
        self.trouble.set(0.0 * nis)
        for i in loop(n):
            out.filtered_mean[i], mean = x[i], Variable(drift[i])
            for j, a in self.A.row(i):
                mean += a * x[j]
            factor.offset[i] = mean
            self.trouble += 0.0 * mean

    def _repeat_covariances(self, s: Number, row: Number, out: Any) -> None:
        before = History(*(M.at(s, row - 1) for M in self.history))
        for name, kept in (
            ("predicted_cov", self.keep_states),
            ("filtered_cov", self.keep_states),
            ("innovation_cov", self.keep_outputs),
            ("gain", self.keep_gain),
        ):
            with when(kept):
                copy(getattr(out, name), getattr(before, name))

    def _load_output(self, v: Tensor, C: Tensor, i: Number) -> None:
        """Write the loadings of output i to v, and their terms to the factor's `v_terms`."""
        factor, L = self.factor, self.factor.now.L
        for j in simd_loop(factor.width):
            v[j] = factor.v_terms[j] = 0.0
        for state in loop(self.n + where(self.sources.outputs > 0, 1, 0)):
            is_state = state < self.n
            c = where(is_state, C[i, where(is_state, state, 0)], 1.0)
            with when(c != 0.0):
                for j in simd_loop(factor.width):
                    x = c * L[where(is_state, state, state + 1 + i), j]
                    v[j] += x
                    factor.v_terms[j] += x * x

    def _predict(self, C: Tensor, i: Number, x: Tensor) -> Number:
        """Output i, from a value for each row of the factor."""
        value = Variable(0.0)
        with when(self.sources.outputs > 0):
            value += x[self.n + 1 + i]
        for j in loop(self.n):
            value += C[i, j] * x[j]
        return value

    def _measure(
        self, C: Tensor, R: Tensor, y: Tensor, shift: Tensor, rows: Number, out: Any
    ) -> Number:
        """Take the outputs one at a time. Return how many were used."""
        factor, gate, n = self.factor, self.block.gate, self.n
        with when(gate[self.m] < math.inf):
            factor.save(rows)
        nis, log_density, seen = Variable(0.0), Variable(0.0), Variable(0)
        for i in loop(self.m):
            observed, largest = y[i] == y[i], larger(self.earlier_sizes[i], self.sizes[i])
            self.earlier_sizes[i] = where(observed, self.sizes[i], largest)
            for j in loop(where(self.keep_gain, rows, 0)):
                self.gains[i, j] = 0.0
            with when(observed):
                self._load_output(factor.v, C, i)
                noise = where(self.sources.outputs > 0, 0.0, R[i, i])
                variance = dot(factor.v, factor.v, factor.width) + noise
                accurate = variance >= larger(AUTO_FRACTION * largest, SMALLEST_VARIANCE)
                self.trouble += where(accurate, 0.0, math.inf)
                with when(accurate):
                    surprise = y[i] - shift[i] - self._predict(C, i, factor.offset)
                    factor.eliminate(rows, variance, noise)
                    inverse = 1.0 / apply("sqrt", variance)
                    z = surprise * inverse - factor.column[n]
                    nis += z * z
                    log_density -= 0.5 * (apply("log", variance) + LOG_2PI)
                    for j in loop(rows):
                        factor.offset[j] += factor.column[j] * inverse * surprise
                    self.inverses[i] = inverse
                    for j in loop(where(self.keep_states | self.may_settle, n, 0)):
                        self.removed[seen, j] = factor.column[j]
                    with when(self.keep_gain):
                        self._extend_gain(C, i, rows, inverse)
                    seen += 1
        self.trouble += 0.0 * nis
        self.log_density.set(log_density)
        out.loglik_terms[0], out.nis[0] = log_density - 0.5 * nis, nis
        with when(nis > gate[seen]):
            factor.restore(rows)
            seen.set(0)
            out.loglik_terms[0] = 0.0
            for i in loop(self.m):
                out.innovations[i] = math.nan
        return seen

    def _extend_gain(self, C: Tensor, i: Number, rows: Number, inverse: Number) -> None:
        """Output i undoes a part of what the earlier ones did."""
        for j in loop(rows):
            self.gains[i, j] = self.factor.column[j] * inverse
        for earlier in loop(i):
            explained = self._predict(C, i, self.gains[earlier])
            for j in loop(rows):
                self.gains[earlier, j] -= explained * self.gains[i, j]

    def _report_prediction(self, C: Tensor, R: Tensor, y: Tensor, shift: Tensor, out: Any) -> None:
        mean = self.factor.column
        with when(self.keep_states | self.keep_outputs):
            self.factor.mean(mean)
            for j in loop(self.n):
                out.predicted_mean[j] = mean[j]
        with when(self.keep_outputs):
            for i in loop(self.m):
                self._load_output(self.outputs[i], C, i)
                mean[self.n + 1 + i] = 0.0
                out.innovations[i] = y[i] - shift[i] - self._predict(C, i, mean)
            gram(out.innovation_cov, self.outputs, self.factor.width)
            for i in loop(self.m - self.sources.outputs):
                out.innovation_cov[i, i] += R[i, i]

    def _report_update(self, seen: Number, out: Any) -> None:
        for j in loop(where(self.keep_gain, self.n, 0)):
            for i in loop(self.m):
                out.gain[j, i] = where(seen > 0, self.gains[i, j], 0.0)
        with when(self.keep_states):
            self.factor.mean(out.filtered_mean)
            gram(out.filtered_cov, self.factor.now.L, self.factor.width)
            # Adding back the removed sources is cheaper than a second product, and as accurate.
            for i in loop(self.n):
                for j in loop(i + 1):
                    entry = Variable(out.filtered_cov[i, j])
                    for r in loop(seen):
                        entry += self.removed[r, i] * self.removed[r, j]
                    out.predicted_cov[i, j] = out.predicted_cov[j, i] = entry


@traced
def _filter_series(
    block: Any, noise: Any, first: Any, last: Any, history: Any, work: Any, span: Any, options: Any
) -> Number:
    first_series, end_series, start, end, offset = span
    each, stop = _FactoredFilter(block, noise, history, work, options), Variable(end)
    for s in loop(first_series, end_series):
        each.run(s, start, stop, offset, first)
        each.write_belief(s, *last)
    return stop


@kernel
def filter_series(arguments: Any) -> int:
    """Filter from the belief `first` to `last`, each as (offset, factor, center).

    `span` has the series, the steps and the history's offset. The options say whether `first` holds
    a covariance instead of a factor, and which results are kept. Return the first ill-conditioned
    step of any series; if there is one, `last` means nothing.
    """
    return _filter_series(arguments)  # type: ignore[no-any-return]


def factored_filter(
    task: FilterTask, noise: Noise, start: int, stop: int, belief: Moments | Root
) -> tuple[int, Moments | Root]:
    """As `factored_filter.factored_filter`."""
    block, history, offset = task.block, task.history, task.offset
    (series, n), m = belief[0].shape, block.y.shape[2]
    squared = isinstance(belief, Moments)
    first = belief[0].copy(), belief[1].copy(), belief[0 if squared else 2].copy()
    last = np.empty((series, n)), np.empty((series, n, n)), np.empty((series, n))
    options = (squared, *kept_fields(history, series, offset + stop))
    threads = thread_count(series * (stop - start) * (n + m) * (2e-8 + 1e-9 * n * n))

    def call(some: tuple[int, int]) -> int:
        span, work = (*some, start, stop, offset), np.empty(_work_size(n, m, noise.Q.shape[-1]))
        arrays = (tuple(block), tuple(noise), first, last, tuple(history), work)
        return filter_series((*arrays, span, options))

    reached = call((0, 1)) if series == 1 else min(run_all(call, split(0, series, threads)))
    if reached == start:
        return start, belief
    if reached < stop:  # Such steps are rare, so the kernel keeps no copy to go back to.
        return factored_filter(task, noise, start, reached, belief)
    return stop, Root(*last)
