"""The measurement update of the square-root form, compiled. `sqrt` describes the table."""

import math
from typing import Any

from ltvkf._core.kalman.numba.ir.jit import part
from ltvkf._core.kalman.numba.ir.matrix import Matrix, piece, row, scratch
from ltvkf._core.kalman.numba.ir.vector import (
    add_product,
    add_scaled,
    copy,
    fill,
    square,
    transpose,
)
from ltvkf._core.kalman.numba.parts.sqrt_array import clean, concentrate, substitute
from ltvkf._core.kalman.numpy.sqrt_update import AGREEMENT, DOUBTFUL, ORDER_BITS
from ltvkf._core.kalman.records import LOG_2PI


@part
def add_loadings(table: Any, j: int, to: int, source: Matrix, Mt: Matrix, arena: Matrix) -> None:
    """Add source Mᵀ to row j, from target `to` on, and its squared terms to theirs."""
    used = arena[0, 0]
    squares, squared = scratch(arena, 1, Mt.rows), scratch(arena, Mt.rows, Mt.cols)
    square(squares, source)
    square(squared, Mt)
    loadings = piece(row(table[0], j), to, 1, Mt.cols)
    terms = piece(row(table[1], j), to, 1, Mt.cols)
    square(terms, loadings)
    add_product(loadings, loadings, source, Mt)
    add_product(terms, terms, squares, squared)
    clean(loadings, terms)
    arena[0, 0] = used


@part
def _tabulate(table: Any, root: Any, Ct: Matrix, noise: Matrix, y: Matrix, arena: Matrix) -> None:
    loadings, terms = table
    offset, factor, center = root
    n, m = Ct.rows, Ct.cols
    mean = m + 2 * n
    fill(loadings, 0.0)
    fill(terms, math.nan)
    for j in range(loadings.rows):
        fill(piece(row(terms, j), 0, 1, m), 0.0)
        fill(piece(row(terms, j), m, 1, n), 0.0)
        fill(piece(row(terms, j), m + n, 1, n), 0.0)
    for i in range(m):
        loadings[0, i] = 0.0 if math.isnan(y[0, i]) else -y[0, i]
        loadings[1 + i, i] = -1.0
    for i in range(-1, n):
        source, j = (offset, 0) if i < 0 else (row(factor, i), 1 + m + i)
        copy(piece(row(loadings, j), m, 1, n), source)
        square(piece(row(terms, j), m, 1, n), source)
        add_loadings(table, j, 0, source, Ct, arena)
        if i >= 0:
            loadings[j, mean] = center[0, i]
        if i >= 0 and loadings.cols > mean + 1:
            loadings[j, mean + 1 + i] = 1.0
    for j in range(noise.cols):
        for i in range(m + n):
            t = i if i < m else n + i
            loadings[1 + m + n + j, t], terms[1 + m + n + j, t] = noise[i, j], noise[i, j] ** 2


@part
def _next_output(loadings: Matrix, finite: tuple[int, int], noise: Matrix, waiting: Matrix) -> int:
    """The waiting output with the best signal-to-noise class; the first, if R is singular."""
    m, rank, left, first = waiting.cols, 0, 0, -1
    for i in range(m - 1, -1, -1):
        if not math.isnan(waiting[0, i]):
            left, first = left + 1, i
    if left < 2:
        return first
    for j in range(noise.cols):
        loads = False
        for i in range(m):
            loads |= noise[i, j] != 0.0
        rank += loads
    best, best_class = first, -10000
    for i in range(m if rank >= m else 0):
        signal, size = 0.0, 0.0
        for j in range(finite[0], finite[1]):
            signal = max(signal, abs(loadings[j, i]))
        for j in range(noise.cols):
            size = max(size, abs(noise[i, j]))
        own = math.frexp(signal / size)[1] // ORDER_BITS
        if own > best_class and not math.isnan(waiting[0, i]):
            best, best_class = i, own
    return best


@part
def condition(
    table: Any, root: Any, terms_now: Any, y: Matrix, whitened: Matrix, arena: Matrix
) -> tuple[float, float, int, bool, bool]:
    """Observe y. Return the log-density, the NIS and its degrees, and (contradicted, doubtful)."""
    loadings, terms = table
    C, noise, shift = terms_now
    fill(whitened, 0.0)
    m, n = C.rows, C.cols
    finite = (1 + m, 1 + m + n + noise.cols)
    Ct, waiting, removed = (
        scratch(arena, n, m),
        scratch(arena, 1, m),
        scratch(arena, 1, loadings.cols),
    )
    transpose(Ct, C)
    add_scaled(waiting, -1.0, shift, y)
    _tabulate(table, root, Ct, noise, waiting, arena)
    loglik, nis, degrees, contradicted, doubtful = 0.0, 0.0, 0, False, False
    for _ in range(m):
        t = _next_output(loadings, finite, noise, waiting)
        if t < 0:
            break
        waiting[0, t] = math.nan
        residual, residual_terms, size = loadings[0, t], terms[0, t], 0.0
        for j in range(finite[0], finite[1]):
            size += terms[j, t]
        if concentrate(loadings, terms, finite, t, removed, arena):
            spread = removed[0, t]
            for j in range(1 + m):
                whitened[t, j] = -loadings[j, t] / spread
            whitened[t, 0] -= removed[0, m + 2 * n]
            substitute(loadings, terms, finite[0], t, removed, arena)
            surprise = whitened[t, 0] ** 2
            loglik -= math.log(abs(spread)) + (LOG_2PI + surprise) / 2
            nis, degrees = nis + surprise, degrees + 1
            doubtful |= spread**2 < DOUBTFUL**2 * size
        else:
            size = abs(y[0, t]) + abs(shift[0, t]) + math.sqrt(residual_terms)
            for i in range(n):
                for j in range(n):
                    size += abs(C[t, i] * root[1][j, i]) * (abs(root[2][0, j]) + 0.1)
            contradicted |= abs(residual) > AGREEMENT * size
    return loglik, nis, degrees, contradicted, doubtful
