"""The columns X of a diffuse part, compiled. See `diffuse.columns`."""

import math
from typing import Any

import numpy as np

from ltvkf._core.kalman.diffuse.columns import Columns, PropagatedColumns, SmoothedColumns
from ltvkf._core.kalman.diffuse.information import Posterior, Rows
from ltvkf._core.kalman.numba.ir.jit import kernel
from ltvkf._core.kalman.numba.ir.matrix import piece, scratch, view
from ltvkf._core.kalman.numba.ir.vector import (
    add_product,
    add_scaled,
    copy,
    multiply,
    scale,
    subtract_product,
    transpose,
)
from ltvkf._core.kalman.numba.launch import new_arena
from ltvkf._core.kalman.numba.parts.algebra import clear_cancelled, magnitudes, whiten
from ltvkf._core.kalman.records import LOG_2PI, Block, DiffusePart, History, Smoothed
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.tolerances import (
    CANCELLATION_RTOL,
    MOST_CANCELLATION,
    NEGLIGIBLE_COLUMN,
    ROW_ROUNDING,
    STEP_ROUNDING,
)


def propagate(block: Block, history: History, start: DiffusePart) -> PropagatedColumns | None:
    """As `columns.propagate` without rotations; None if an innovation covariance is ill
    conditioned."""
    (series, n, q), (length, m), empty = start.columns.shape, block.y.shape[1:], np.empty
    steps = (series, length)
    columns = Columns(
        empty((series, length + 1, n, q)), empty((*steps, n, q)), empty((*steps, m, q))
    )
    rows = Rows(empty((*steps, m, q + 1)), empty((*steps, q)), empty((*steps, q)))
    whitened = empty((*steps, m, m)), empty(steps, dtype=np.intp), empty(steps)
    moved = last, peak, age, _ = (
        start.columns.copy(),
        start.peak.copy(),
        start.age.copy(),
        start.information.terms.copy(),
    )
    terms = block.A, block.C, block.R, block.GS, block.moves
    filtered = history.predicted_cov, history.innovations, history.innovation_cov, history.gain
    if not _propagate(
        terms, filtered, moved, (*columns, *rows, *whitened), new_arena(max(n, m, q))
    ):
        return None
    after = DiffusePart(last, start.information, peak, age, start.padded)
    return PropagatedColumns(columns, rows, after, *whitened)


@kernel
def _propagate(terms: Any, filtered: Any, moved: Any, out: Any, work: Array) -> bool:
    As, Cs, Rs, GSs, moves = terms
    Ps, innovations, Fs, Ks = filtered
    state, peaks, ages, measured = moved
    Xs, Xfs, Ys, rows, row_terms, rounding, whiteners, counts, log_densities = out
    series, length, n, m = Ks.shape
    q, arena = state.shape[2], piece(work, 0, 1, 1)
    size, bound, abs_A = scratch(arena, n, q), scratch(arena, n, q), scratch(arena, n, n)
    abs_C, seen, white = scratch(arena, m, n), scratch(arena, m, q), scratch(arena, m, q)
    highest = scratch(arena, n, q)
    used = arena[0, 0]
    for s in range(series):
        peak = piece(peaks, s * n * q, n, q)
        last = piece(state, s * n * q, n, q)
        copy(view(Xs, s, 0, n, q), last)
        copy(highest, peak)
        for k in range(length):
            arena[0, 0] = used
            X, Xf, Y = view(Xs, s, k, n, q), view(Xfs, s, k, n, q), view(Ys, s, k, m, q)
            C, e, L = (
                view(Cs, s, k, m, n),
                view(innovations, s, k, 1, m),
                view(whiteners, s, k, m, m),
            )
            P, R = view(Ps, s, k, n, n), view(Rs, s, k, m, m)
            whiten(L, view(Fs, s, k, m, m), e, arena)
            magnitudes(abs_C, C)
            magnitudes(size, X)
            multiply(Y, C, X)
            multiply(seen, abs_C, size)
            clear_cancelled(Y, seen, CANCELLATION_RTOL)
            subtract_product(Xf, X, view(Ks, s, k, n, m), Y)
            clear_cancelled(Xf, X, CANCELLATION_RTOL)

            for j in range(q):  # As `columns._fill_sizes`.
                shrinkage, forgotten = 0.0, measured[s, j] > 0.0
                for i in range(n):
                    if size[i, j] > shrinkage * peak[i, j]:
                        shrinkage = size[i, j] / peak[i, j]
                    highest[i, j] = max(highest[i, j], size[i, j])
                    forgotten &= size[i, j] <= NEGLIGIBLE_COLUMN * highest[i, j]
                for i in range(n):
                    peak[i, j] = max(size[i, j], min(shrinkage, 1.0) * peak[i, j])
                    Xf[i, j] = 0.0 if forgotten else Xf[i, j]
            multiply(seen, abs_C, peak)
            multiply(white, L, Y)

            count, log_density = 0, 0.0
            for j in range(q):
                row_terms[s, k, j] = 0.0
            for i in range(m):
                z, variance = 0.0, R[i, i]
                for t in range(i + 1):
                    z += 0.0 if math.isnan(e[0, t]) else L[i, t] * e[0, t]
                rows[s, k, i, q] = z
                for j in range(q):
                    rows[s, k, i, j], total = white[i, j], 0.0
                    for t in range(i + 1):
                        total += abs(L[i, t]) * seen[t, j]
                    row_terms[s, k, j] = math.hypot(row_terms[s, k, j], total) if i else total
                if not math.isnan(e[0, i]):
                    for t in range(n):
                        variance += C[i, t] ** 2 * P[t, t]
                    if not (variance * L[i, i] ** 2 < MOST_CANCELLATION and L[i, i] > 0.0):
                        return False
                    count, log_density = count + 1, log_density + math.log(L[i, i]) - LOG_2PI / 2
            counts[s, k], log_densities[s, k] = count, log_density

            following = view(Xs, s, k + 1, n, q)
            if k < moves:
                A = view(As, s, k, n, n)
                if k == 0 or As.shape[1] > 1:
                    magnitudes(abs_A, A)
                magnitudes(size, Xf)
                multiply(following, A, Xf)
                multiply(bound, abs_A, size)
                if GSs.shape[1]:
                    multiply(seen, L.T, white)
                    subtract_product(following, following, view(GSs, s, k, n, m), seen)
                clear_cancelled(following, bound, CANCELLATION_RTOL)
            else:
                copy(following, Xf)
            changed, finite = False, True
            for i in range(n):
                for j in range(q):
                    changed |= following[i, j] != X[i, j]
                    finite &= following[i, j] - following[i, j] == 0.0
            ages[s] += changed
            for j in range(q):
                rounding[s, k, j] = row_terms[s, k, j] * (ROW_ROUNDING + STEP_ROUNDING * ages[s])
                measured[s, j] += row_terms[s, k, j]
                finite &= math.isfinite(row_terms[s, k, j])
            if not finite:
                return False
        copy(last, view(Xs, s, length, n, q))
    return True


def move_backward(
    block: Block, history: History, whitener: Array, columns: Columns, end: Array
) -> SmoothedColumns:
    """As `columns.move_backward`."""
    out = SmoothedColumns(
        *map(np.empty_like, (columns.filtered, columns.predicted, columns.outputs))
    )
    out.r[:, -1] = end
    known = history.filtered_cov, history.gain, whitener, columns.filtered, columns.outputs
    work = new_arena(max(*block.C.shape[2:], end.shape[-1]))
    _move_backward((block.A, block.C, block.GS, block.moves), known, tuple(out), work)
    return out


@kernel
def _move_backward(terms: Any, known: Any, out: Any, work: Array) -> None:
    As, Cs, GSs, moves = terms
    (Ps, Ks, whiteners, Xfs, Ys), (states, rs, us) = known, out
    series, length, m, q = Ys.shape
    n, arena = Ks.shape[2], piece(work, 0, 1, 1)
    pulled, told, white = scratch(arena, n, q), scratch(arena, m, q), scratch(arena, m, q)
    for s in range(series):
        for k in range(length - 1, -1, -1):
            later, K = view(rs, s, k + 1, n, q), view(Ks, s, k, n, m)
            x, u, L = (
                view(states, s, k, n, q),
                view(us, s, k, m, q),
                view(whiteners, s, k, m, m),
            )
            if k < moves:
                multiply(pulled, view(As, s, k, n, n).T, later)
            else:
                copy(pulled, later)
            add_product(x, view(Xfs, s, k, n, q), view(Ps, s, k, n, n), pulled)
            copy(told, view(Ys, s, k, m, q))
            if k < moves and GSs.shape[1]:
                multiply(white, view(GSs, s, k, n, m).T, later)
                subtract_product(x, x, K, white)
                add_scaled(told, 1.0, white, told)
            multiply(white, L, told)
            multiply(u, L.T, white)
            add_product(u, u, K.T, pulled)
            scale(u, -1.0, u)
            add_product(view(rs, s, k, n, q), pulled, view(Cs, s, k, m, n).T, u)


def add_determined(out: Smoothed, columns: Array, posterior: Posterior) -> None:
    """As `estimates.add_determined`."""
    delta = posterior.mean[:, None].copy(), posterior.factor[:, None].copy()
    work = new_arena(max(columns.shape[2:]))
    _add_determined(tuple(out), np.ascontiguousarray(columns), delta, work)


@kernel
def _add_determined(out: Any, columns: Array, delta: Any, work: Array) -> None:
    delta_mean, delta_factor = delta
    (means, covs, cross_covs), (series, length, n, q) = out, columns.shape
    arena = piece(work, 0, 1, 1)
    F, Ft, added = scratch(arena, n, q), scratch(arena, q, n), scratch(arena, n, n)
    earlier = scratch(arena, n, q)
    for s in range(series):
        for k in range(length):
            X, mean = view(columns, s, k, n, q), piece(view(means, s, k, 1, n), 0, n, 1)
            add_product(mean, mean, X, piece(view(delta_mean, s, 0, 1, q), 0, q, 1))
            multiply(F, X, view(delta_factor, s, 0, q, q))
            transpose(Ft, F)
            multiply(added, F, Ft)
            for i in range(n):
                for j in range(i + 1):
                    covs[s, k, i, j] = covs[s, k, j, i] = covs[s, k, i, j] + added[i, j]
            if k:
                cross = view(cross_covs, s, k - 1, n, n)
                add_product(cross, cross, earlier, Ft)
            F, earlier = earlier, F
