"""The factored form: a quick square-root filter, for covariances that are singular by structure.

The state is x = offset + L ξ with ξ ~ N(center, I), as in `sqrt_filter`, but L has a varying
number of columns. A transition is L ← [A L, noise]. Each output is one Householder reflection of
the sources, and an exact one removes a column. L is compressed to n columns only when it has twice
as many, or when a variance has grown so much that its columns may be turning parallel.

A sum within a few roundings of its terms is set to zero, so a state that is known exactly has a row
of zeros. All other rank decisions are left to `sqrt_filter`. It gets each step at which an output's
variance is below `AUTO_FRACTION` of its largest terms since it was last measured. The smoother and
the gradient can therefore take all the steps of this form in covariance form.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ltvkf._core.kalman.beliefs import to_root
from ltvkf._core.kalman.records import (
    GAIN,
    INNOVATION_COV,
    INNOVATIONS,
    LOG_2PI,
    Block,
    FilterTask,
    History,
    Moments,
    Root,
    over_steps,
)
from ltvkf._core.linalg.stacks import Array, diagonal, factor_semidefinite, gram, matvec
from ltvkf._core.tolerances import (
    AUTO_FRACTION,
    CENTER_LIMIT,
    FACTOR_GROWTH_LIMIT,
    LARGEST_VARIANCE,
    SMALLEST_VARIANCE,
    SQUARED_CANCELLATION_RTOL,
)

#: The factor may have twice as many columns as states, or this many more.
SPARE_COLUMNS = 12

# `sqrt_filter` takes all series at once, which is quicker from this many on.
_MANY_SERIES = 16
# The results of a chunk of steps are worked out together, from about this many numbers.
_REPORT_NUMBERS = 1 << 16


class Noise(NamedTuple):
    """The model's own terms, of which G and S have no rows over time where there is none.

    Factoring G Q Gᵀ instead would lose a small noise beside a large one.
    """

    Q: Array
    G: Array
    S: Array


def kept_fields(history: History, series: int, rows: int) -> tuple[bool, bool, bool]:
    """Whether there is room for results about the states, about the outputs, and for the gain."""
    kept = [field.shape[1] >= rows and len(field) == series for field in history]
    return any(kept[:INNOVATIONS]), kept[INNOVATIONS] or kept[INNOVATION_COV], kept[GAIN]


def factored_filter(
    task: FilterTask, noise: Noise, start: int, stop: int, belief: Moments | Root
) -> tuple[int, Moments | Root]:
    """Filter from `start` up to `stop` or the first ill-conditioned step. Return it, and the belief
    there.

    In NumPy every step is left to `sqrt_filter` if noises are correlated or series are many.
    """
    block, history, offset = task.block, task.history, task.offset
    (series, n), R = belief[0].shape, over_steps(block.R, start, stop)
    correlated = noise.S.shape[1] or np.count_nonzero(R) > np.count_nonzero(diagonal(R))
    if correlated or series >= _MANY_SERIES:
        return start, belief
    with np.errstate(all="ignore"):
        root = to_root(belief) if isinstance(belief, Moments) else belief
        filters = [_SeriesFilter(block, noise, root, s) for s in range(series)]
        size = filters[0].factor.size + block.C[0, 0].size + R[0, 0].size
        k, chunk = start, max(1, _REPORT_NUMBERS // size)
        while k < stop:
            until = min(stop, k + chunk)
            reached = min(each.run(k, until, history, offset) for each in filters)
            if reached == start:
                return start, belief
            if reached < until and series > 1:  # All must stand at the same step.
                return factored_filter(task, noise, start, reached, belief)
            k, stop = reached, stop if reached == until else reached
        for each in filters:
            each.compress()
    factors, means = np.array([f.factor[0] for f in filters]), np.array([f.offset for f in filters])
    fields = (means[:, :n], factors[:, :n, :n], factors[:, n, :n])
    return k, Root(*(field.copy() for field in fields))


def _flush(factor: Array) -> None:
    L = factor[0]
    np.copyto(factor, 0.0, where=SQUARED_CANCELLATION_RTOL * factor[1] >= L * L)


def _eliminate(factor: Array, v: Array, spread: float, own: float) -> tuple[Array, Array, int]:
    """Reflect the sources so that only one loads on a variable, and remove that source.

    The variable has loadings v, noise of standard deviation `own`, and a total standard deviation
    `spread`. Return the removed column; the multiple of v / spread that was subtracted from each
    row; and the column that now holds the noise's source, or −1.
    """
    L, terms = factor[0], factor[1]
    u = v / spread
    column = L.dot(u)
    # Reflecting onto the largest entry keeps small sources accurate beside large ones.
    pivot, own = int(abs(u).argmax()), own / spread
    head = u.item(pivot)
    if abs(head) <= own:
        pivot, weights = -1, u / (1 + own)
    else:
        weights = u / (1 + abs(head))
        weights[pivot], u[pivot] = math.copysign(1.0, head), own
    moved, moved_terms = L.dot(weights), terms.dot(weights * weights)
    if pivot >= 0:
        factor[:, :, pivot] = 0.0
    u = u[None]  # BLAS forms an outer product more quickly than broadcasting does.
    L -= moved[:, None].dot(u)
    terms += moved_terms[:, None].dot(u * u)
    return column, moved, pivot


class _SeriesFilter:
    """One series. `factor` stacks L, whose row n is the center, and the squares of its terms."""

    def __init__(self, block: Block, noise: Noise, root: Root, s: int) -> None:
        self.block, self.noise, self.series = block, noise, s
        self.n = n = root.offset.shape[1]
        self.factor = np.zeros((2, n + 1, n + max(n, SPARE_COLUMNS) + noise.Q.shape[-1]))
        self.factor[0, :n, :n], self.factor[0, n, :n] = root.factor[s], root.center[s]
        self.offset = np.append(root.offset[s], 0.0)
        #: The terms of each output's variance when it was last measured, or their largest since.
        self.sizes = [0.0] * block.y.shape[2]
        self._noise_factor: Array | None = None
        self._restart(n)

    def _restart(self, used: int) -> None:
        self.factor[1] = self.factor[0] ** 2
        self.free = list(range(self.factor.shape[2] - 1, used - 1, -1))
        self.limits = np.full(self.n + 1, np.inf)
        self._lower_limits(self.factor[1].sum(axis=1))

    def _lower_limits(self, variances: Array) -> None:
        np.minimum(
            self.limits, FACTOR_GROWTH_LIMIT * variances, out=self.limits, where=variances > 0
        )
        self.limits[-1] = np.inf

    def compress(self) -> None:
        """Gather the sources into as few as their rank, as `sqrt_filter` does."""
        n, (L, terms), out, rank = self.n, self.factor, np.zeros_like(self.factor), 0
        while rank < n and (variances := np.einsum("ij,ij->i", L[:n], L[:n])).any():
            target = variances.argmax()
            spread, errors = math.sqrt(variances[target]), terms[target] / variances[target]
            column, moved, pivot = _eliminate(self.factor, L[target], spread, 0.0)
            errors[pivot] = 0.0
            terms += (moved * moved)[:, None] * errors
            self.factor[:, target] = 0.0
            _flush(self.factor)
            if abs(deviations := self.offset[target] / spread) <= CENTER_LIMIT:
                self.offset -= column * deviations
                self.offset[target] = 0.0
                column[n] += deviations
            out[0, :, rank], rank = column, rank + 1
        self.factor = out
        self._restart(rank)

    def _over(self, array: Array, start: int, stop: int) -> Array:
        rows: Array = over_steps(array, start, stop)[min(self.series, len(array) - 1)]
        return rows

    def _transitions(self, start: int, stop: int) -> tuple[Array, Array, Array]:
        """A and its squares, the drift, and the noise's factor and its squares, for n + 1 rows."""
        n, (Q, G, _) = self.n, self.noise
        A, drift = (self._over(M, start, stop) for M in (self.block.A, self.block.drift))
        if self._noise_factor is None or Q.shape[1] > 1:
            self._noise_factor = factor_semidefinite(self._over(Q, start, stop))
        sources = self._noise_factor[..., : np.count_nonzero(self._noise_factor.any(axis=(0, 1)))]
        if G.shape[1]:
            sources = self._over(G, start, stop) @ sources
        square = _padded(A, 1, 1)
        square[:, n, n] = 1.0
        return _with_squares(square), _padded(drift, 1), _with_squares(_padded(sources, 1, 0))

    def run(self, start: int, stop: int, history: History, row: int) -> int:
        """Filter up to `stop` or the first ill-conditioned step, and return that."""
        block, moves = self.block, min(stop, self.block.moves)
        C, R, shift, y = (
            self._over(M, start, stop) for M in (block.C, block.R, block.shift, block.y)
        )
        y = y - shift
        rows, noises = _padded(C, 0, 1), diagonal(R).tolist()
        squares = rows * rows
        if moves > start:
            As, drifts, sources = self._transitions(start, moves)
        steps, ones, zeros = [], np.ones(self.factor.shape[2]), np.zeros(self.n + 1)
        most_sources, everywhere = self.noise.Q.shape[-1], np.ones(self.factor[1].size)
        for t, measured in enumerate(y.tolist()):
            variances = np.square(self.factor[0], out=self.factor[1]).dot(ones)
            if len(self.free) < most_sources or np.count_nonzero(variances > self.limits):
                self.compress()
            elif not t & 3:
                self._lower_limits(variances)
            before, at = (self.factor, self.offset, self.free), t % len(C)
            sizes = squares[at].dot(variances).tolist()
            update = self._measure(rows[at], noises[t % len(R)], sizes, measured)
            filtered = self.factor[0], self.offset
            if update is not None and start + t < moves:
                self._move(As[t % len(As)], drifts[t % len(drifts)], sources[t % len(sources)])
            # The second sum is NaN if the mean has overflowed.
            size = self.factor[1].ravel().dot(everywhere) + self.offset.dot(zeros)
            if update is None or not size < LARGEST_VARIANCE:
                self.factor, self.offset, self.free = before
                break
            steps.append((before[0][0], before[1], *filtered, *update))
        if count := len(steps):
            rows_kept = slice(row + start, row + start + count)
            self._report(steps, C[:count], R[:count], y[:count], history, rows_kept)
        return start + count

    def _measure(
        self, C: Array, noises: list[float], sizes: list[float], y: list[float]
    ) -> tuple[Array, float, float, bool] | None:
        """Return the sequential gains, the log-likelihood, the normalised innovation squared and
        whether the gate rejected y; or None if the step is ill-conditioned."""
        factor, offset, free = self.factor.copy(), self.offset, self.free.copy()
        gains, nis, log_variance, seen = np.zeros(C.shape), 0.0, 0.0, 0
        for i, (r, size, value) in enumerate(zip(noises, sizes, y, strict=True)):
            largest = max(self.sizes[i], size + r)
            if not largest < LARGEST_VARIANCE:
                return None
            self.sizes[i] = largest if math.isnan(value) else size + r
            if math.isnan(value):
                continue
            v = C[i].dot(factor[0])
            variance = float(v.dot(v)) + r
            if not variance >= max(SMALLEST_VARIANCE, AUTO_FRACTION * largest):
                return None
            spread, surprise = math.sqrt(variance), value - float(C[i].dot(offset))
            column, _, pivot = _eliminate(factor, v, spread, math.sqrt(r))
            _flush(factor)
            if not r:
                free.append(pivot)
            z = surprise / spread - column.item(-1)
            nis, log_variance, seen = nis + z * z, log_variance + math.log(variance), seen + 1
            offset = offset + np.divide(column, spread, out=gains[i]) * surprise
        if not math.isfinite(nis):
            return None
        if nis > self.block.gate[seen]:
            return 0 * gains, 0.0, nis, True
        self.factor, self.offset, self.free = factor, offset, free
        return gains, -0.5 * (nis + log_variance + seen * LOG_2PI), nis, False

    def _move(self, A: Array, drift: Array, sources: Array) -> None:
        self.factor, self.offset = A @ self.factor, A[0].dot(self.offset) + drift
        self.offset[-1] = 0.0
        _flush(self.factor)
        self.free = self.free.copy()
        for j in range(sources.shape[2]):
            self.factor[:, :, self.free.pop()] = sources[:, :, j]

    def _report(
        self, steps: list[Any], C: Array, R: Array, y: Array, out: History, at: slice
    ) -> None:
        n, series = self.n, len(self.block.y)
        Ls, offsets, filtered_Ls, filtered_offsets, gains, logliks, nis, rejected = zip(
            *steps, strict=True
        )
        states, outputs, gain = kept_fields(out, series, at.stop)
        results: dict[str, Any] = {"loglik_terms": logliks, "nis": nis}
        if states or outputs:
            L = np.array(Ls)
            mean = np.array(offsets)[:, :n] + matvec(L[:, :n], L[:, n])
            results["innovations"] = np.where(
                np.array(rejected)[:, None], np.nan, y - matvec(C, mean)
            )
            results["innovation_cov"] = gram(C @ L[:, :n]) + R
        if states:
            results |= {"predicted_mean": mean, "predicted_cov": gram(L[:, :n])}
            L = np.array(filtered_Ls)
            results["filtered_mean"] = np.array(filtered_offsets)[:, :n] + matvec(L[:, :n], L[:, n])
            results["filtered_cov"] = gram(L[:, :n])
        if gain:
            K = np.array(gains)[:, :, :n]
            for i in range(1, K.shape[1]):  # Later outputs undo a part of what earlier ones did.
                K[:, :i] -= matvec(K[:, :i], C[:, i])[:, :, None] * K[:, i, None]
            results["gain"] = K.mT
        for name, values in results.items():
            if (field := getattr(out, name)).shape[1] >= at.stop and len(field) == series:
                field[self.series, at] = values


def _padded(stack: Array, *extra: int) -> Array:
    """A stack with this many zeros after the end of each of its other axes."""
    out = np.zeros((len(stack), *np.add(stack.shape[1:], extra)))
    out[tuple(map(slice, stack.shape))] = stack
    return out


def _with_squares(stack: Array) -> Array:
    return np.stack([stack, stack * stack], axis=1)
