"""The gradient of a criterion of the innovations, by one backward pass in NumPy.

With F the innovation covariance, z = F⁻¹ e, L = (A P Cᵀ + GS) F⁻¹ and Φ = A − L C, the derivatives
λ and Λ of the criterion by the predicted mean and covariance obey

    λ ← Φᵀ λ − Cᵀ ∂e        Λ ← Φᵀ Λ Φ + sym(Φᵀ λ zᵀ C) + Cᵀ ∂F C

where ∂e and ∂F are the derivatives of the step's own term. For the log-likelihood, λ and Λ are the
smoother's r and (r rᵀ − N) / 2. Neither A nor a covariance of the state is inverted.
"""

from typing import NamedTuple

import numpy as np

from ltvkf._core.kalman.records import Block, History, over_steps
from ltvkf._core.linalg.batch_last import (
    BLAS_SIZE,
    from_batch,
    multiply,
    to_batch,
    transpose,
    whiten,
)
from ltvkf._core.linalg.stacks import Array, symmetrize
from ltvkf._core.scan.maps import AffineMap, compose_backward
from ltvkf._core.scan.scans import concatenate, suffix_scan, take

# The numbers in one matrix of a piece, few enough for the temporaries to stay in the cache.
_ADJOINT_NUMBERS = 1 << 17


class Seeds(NamedTuple):
    """The criterion: the log-likelihood from step `first` on, or a function of the innovations."""

    #: The first step whose log-density counts.
    first: int
    #: The criterion's further derivative by each innovation; 0 where that is missing.
    errors: Array


class Slopes(NamedTuple):
    """The derivatives by the fields of a `Block`. One with a single row sums over time."""

    A: Array
    C: Array
    W: Array
    R: Array
    GS: Array
    drift: Array
    shift: Array


def padded_rows(array: Array, start: int, stop: int) -> Array:
    """These steps of an input, with zeros for the transition that the last step lacks."""
    rows = over_steps(array, start, stop)
    if array.shape[1] == 1 or rows.shape[1] == stop - start:
        return rows
    return np.concatenate([rows, np.zeros((len(array), 1, *array.shape[2:]))], axis=1)


def adjoint(
    block: Block,
    history: History,
    seeds: Seeds,
    steps: tuple[int, int],
    state: tuple[Array, Array],
    out: Slopes,
) -> None:
    """Go back over these steps. Add to `out`, and move (λ, Λ), of shapes (N, 1, …), in place."""
    series, _, n = state[0].shape
    # Bordering Λ with λ / 2 makes one recursion of the two.
    Z = np.zeros((series, n + 1, n + 1))
    Z[:, :n, :n] = state[1][:, 0]
    Z[:, n, :n] = Z[:, :n, n] = state[0][:, 0] / 2
    start, stop = steps
    longest = max(16, _ADJOINT_NUMBERS // (series * (n + 1) ** 2))
    while stop > start:
        count = min(longest, stop - start)
        length = 1 if count * series <= 256 else min(count, int((count * series / 24) ** 0.5))
        count -= count % length
        stop -= count
        Z = _in_segments(block, history, seeds, range(stop, stop + count, length), Z, out)
    state[0][:, 0], state[1][:, 0] = 2 * Z[:, :n, n], symmetrize(Z[:, :n, :n])


def _in_segments(
    block: Block, history: History, seeds: Seeds, starts: range, end: Array, out: Slopes
) -> Array:
    """Do segments × length steps, all held in one last axis in the order (step, segment,
    series)."""
    start, stop, length, segments = starts.start, starts.stop, starts.step, len(starts)
    series, n = len(end), end.shape[1] - 1
    blas = n >= BLAS_SIZE

    def batched(array: Array) -> Array:
        rows = padded_rows(array if array.ndim == 4 else array[..., None], start, stop)
        shape = rows.shape[2:]
        if rows.shape[:2] == (1, 1):
            return to_batch(rows[0], blas)
        rows = np.broadcast_to(rows, (series, stop - start, *shape))
        split = rows.reshape(series, segments, length, *shape)
        if blas:
            return to_batch(split.swapaxes(0, 2).reshape(-1, *shape), blas)
        return np.ascontiguousarray(split.transpose(3, 4, 2, 1, 0)).reshape(*shape, -1)

    def add(into: Array, values: Array) -> None:
        split = values.reshape(*into.shape[2:], length, segments, series)
        if into.shape[1] == 1:
            into[:, 0] += from_batch(split.sum(axis=(-3, -2)))
        else:
            rows = into[:, start:stop].reshape(series, segments, length, *into.shape[2:])
            rows += np.moveaxis(split, (-1, -2, -3), (0, 1, 2))

    def times(a: Array, b: Array) -> Array:
        return multiply(a, b, blas)

    A, C, K, e = (
        batched(block.A),
        batched(block.C),
        batched(history.gain),
        batched(history.innovations),
    )
    missing = np.isnan(e)
    whitener = whiten(
        batched(history.innovation_cov), ~missing[:, 0] if missing.any() else None, blas
    )
    precision = times(transpose(whitener), whitener)
    z = times(precision, np.where(missing, 0.0, e))
    L, cross = times(A, K), times(A, batched(history.filtered_cov))
    if block.GS.shape[1]:
        GS = batched(block.GS)
        L += times(GS, precision)
        cross -= times(GS, transpose(K))
    counted = np.repeat(seeds.first <= np.arange(start, stop).reshape(segments, length).T, series)
    errors = batched(seeds.errors)
    de, dF = errors - counted * z, (z * transpose(z) - precision) * (counted / 2)

    Phi, own = (_zeros(n + 1, len(counted), blas) for _ in range(2))
    Phi[:n, :n], Phi[n:, :n], Phi[n, n] = A - times(L, C), times(transpose(z), C), 1.0
    own[:n, :n] = times(transpose(C), times(dF, C))
    own[:n, n] = own[n, :n] = times(transpose(C), de)[:, 0] / -2
    after, first = _recur(Phi, own, end, segments, blas)

    dx, dP = 2 * after[:n, n:], after[:n, :n]
    through, dPL = times(transpose(L), dx), times(dP, L)
    dGS = dx * transpose(z) - 2 * dPL
    de += through
    filtered = transpose(batched(history.filtered_mean))
    dC = times(transpose(dGS), cross) - (de - errors) * filtered - counted * transpose(K)
    if errors.any():
        dC -= errors * transpose(batched(history.predicted_mean))
    add(out.A, dx * filtered + 2 * times(dP, cross))
    add(out.C, dC)
    dR = dF + times(transpose(L), dPL) - through * transpose(z)
    add(out.W, (dP + transpose(dP)) / 2)
    add(out.R, (dR + transpose(dR)) / 2)
    add(out.GS, dGS)
    add(out.drift, dx)
    add(out.shift, -de)
    return first


def _zeros(size: int, count: int, blas: bool) -> Array:
    return to_batch(np.zeros((count, size, size)), True) if blas else np.zeros((size, size, count))


def _recur(Phi: Array, own: Array, end: Array, segments: int, blas: bool) -> tuple[Array, Array]:
    """Z after each step of the segments, and before the first."""
    series, size, _ = end.shape
    width = segments * series
    backward = [np.s_[..., at : at + width] for at in range(0, Phi.shape[-1], width)][::-1]

    def pull(Z: Array, step: tuple[object, slice]) -> Array:
        now = Phi[..., step[1]]
        return own[..., step[1]] + multiply(transpose(now), multiply(Z, now, blas), blas)

    across, total = Phi[backward[0]], own[backward[0]]
    for step in backward[1:]:
        across, total = multiply(across, Phi[step], blas), pull(total, step)
    maps = AffineMap(
        *(from_batch(M).reshape(segments, series, size, size) for M in (across, total))
    )
    known = AffineMap(np.zeros_like(end[None]), end[None])
    edges = suffix_scan(concatenate([maps, known]), compose_backward)
    after = np.empty_like(own)
    Z = to_batch(take(edges, np.s_[1:]).W.reshape(-1, size, size), blas)
    for step in backward[:-1]:
        after[step], Z = Z, pull(Z, step)
    after[backward[-1]] = Z
    return after, edges.W[0]
