"""One step of a stream, compiled. It is `blas_step`, with the same checks.

There is one kernel for all sizes, so a new sensor or model never waits for a compilation. No
product skips a zero, so a term that is not finite shows in the results, which are checked.
"""

import functools
import math
from typing import Any

import numpy as np

from ltvkf._kernels.compiled.algebra import is_definite, symmetrize, whiten
from ltvkf._kernels.compiled.jit import kernel, part
from ltvkf._kernels.compiled.launch import new_arena
from ltvkf._kernels.compiled.matrix import Matrix, piece, scratch
from ltvkf._kernels.compiled.vector import (
    add_product,
    copy,
    fill,
    multiply,
    subtract_product,
    transpose,
)
from ltvkf._kernels.layout import LOG_2PI, Guard
from ltvkf._kernels.linalg import Array
from ltvkf._kernels.step_table import (
    ALLOWANCE,
    NEW_Q,
    NEW_R,
    VALID_Q,
    VALID_R,
    StepShape,
    Table,
    TableStep,
)


def single_step(table: Table, guard: Guard) -> TableStep:
    """The step on this table."""
    _compile()
    return _bound(table, guard)


@functools.cache
def _compile() -> None:
    """Compile now, where the caller is ready for a failure."""
    _bound(Table(StepShape(1, 0, 1, 0, False)), Guard(0.0, False))(np.ones(2), np.empty(2), 0)


def _bound(table: Table, guard: Guard) -> TableStep:
    layout = (*map(int, table.shape), int(guard.every_direction), *table.starts.values())
    work = new_arena(max(table.shape[:3]))
    return functools.partial(_step, np.array(layout), guard.share, table.numbers, work)


@part
def _diagonal_share(M: Matrix, arena: Matrix) -> float:
    """1 for a diagonal covariance, 0 for any other covariance, and −1 for what is none."""
    n = M.rows
    spread, floor = scratch(arena, 1, n), scratch(arena, 1, n)
    valid, is_diagonal = True, True
    for i in range(n):
        floor[0, i], spread[0, i] = -ALLOWANCE * M[i, i], math.sqrt(ALLOWANCE * M[i, i])
        valid &= 0.0 <= M[i, i] < math.inf
        for j in range(i):
            valid &= abs(M[i, j] - M[j, i]) <= spread[0, i] * spread[0, j]
            is_diagonal &= (M[i, j] == 0.0) & (M[j, i] == 0.0)
    if valid and is_diagonal:
        return 1.0
    return 0.0 if valid and is_definite(M, floor, arena) else -1.0


@part
def _add_congruence(out: Matrix, base: Matrix, F: Matrix, P: Matrix, arena: Matrix) -> None:
    """out = base + F P Fᵀ, exactly symmetric."""
    Ft, PFt = scratch(arena, F.cols, F.rows), scratch(arena, F.cols, F.rows)
    transpose(Ft, F)
    multiply(PFt, P, Ft)
    add_product(out, base, F, PFt)
    symmetrize(out, out, arena)


@part
def _affine(out: Matrix, M: Matrix, x: Matrix, B: Matrix, u: Matrix, offset: Matrix) -> float:
    """out = M x + B u + offset. Return the sum of its entries."""
    whole = 0.0
    for i in range(M.rows):
        total = offset[0, i]
        for j in range(M.cols):
            total += M[i, j] * x[0, j]
        for j in range(B.cols):
            total += B[i, j] * u[0, j]
        out[0, i] = total
        whole += total
    return whole


@part
def _magnitude(M: Matrix, i: int, variances: Matrix) -> float:
    """Entry i of M² variances, with M squared entry by entry."""
    total = 0.0
    for j in range(M.cols):
        total += M[i, j] * M[i, j] * variances[0, j]
    return total


@part
def _update(terms: Any, share: float, values: Array, floor: Matrix, arena: Matrix) -> float:
    """Complete the history in `values`, and raise `floor` by the cancellation in S.

    Return the log-likelihood, or NaN.
    """
    C, R, D, offset, u, y, gate = terms
    m, n = C.rows, C.cols
    belief = n * (n + 1)
    x, P = piece(values, 0, 1, n), piece(values, n, n, n)
    xf, Pf = piece(values, belief, 1, n), piece(values, belief + n, n, n)
    e, S = piece(values, 2 * belief, 1, m), piece(values, 2 * belief + m, m, m)
    at_gain = 2 * belief + m + m * m
    Ct, CP, U = scratch(arena, n, m), scratch(arena, m, n), scratch(arena, m, n)
    whitener, z = scratch(arena, m, m), scratch(arena, 1, m)

    finite = _affine(e, C, x, D, u, offset)
    transpose(Ct, C)
    multiply(CP, C, P)
    add_product(S, R, CP, Ct)
    symmetrize(S, S, arena)
    whiten(whitener, S, y, arena)
    nis, loglik, lost, count = 0.0, 0.0, share, 0
    for i in range(m):
        e[0, i] = y[0, i] - e[0, i]
        z[0, i] = 0.0
        size = _magnitude(C, i, floor) / share + R[i, i]
        finite += size
        if not math.isnan(y[0, i]):
            for j in range(i + 1):
                z[0, i] += 0.0 if math.isnan(y[0, j]) else whitener[i, j] * e[0, j]
            nis += z[0, i] * z[0, i]
            loglik += math.log(whitener[i, i])
            lost = max(lost, share * size * (whitener[i, i] * whitener[i, i]))
            count += 1
    loglik -= 0.5 * (nis + count * LOG_2PI)
    safe = math.isfinite(finite + loglik) and lost < 1.0
    if nis > gate[0, count]:
        fill(whitener, 0.0)
        fill(e, math.nan)
        loglik = 0.0
    multiply(U, whitener, CP)
    add_product(xf, x, z, U)
    subtract_product(Pf, P, U.T, U)
    symmetrize(Pf, Pf, arena)
    multiply(piece(values, at_gain, n, m), U.T, whitener)
    values[at_gain + n * m], values[at_gain + n * m + 1] = loglik, nis
    for i in range(n):
        floor[0, i] = lost * P[i, i]
        safe &= Pf[i, i] >= floor[0, i]
    return loglik if safe else math.nan


@kernel
def _step(
    layout: Any,
    share: float,
    table: Array,
    work: Array,
    previous: Array,
    values: Array,
    flags: int,
) -> float:
    """`layout` holds the fields of a `StepShape`, `Guard.every_direction`, and `Table.starts`."""
    n, m, g, p, has_G, every_direction = layout[:6]
    at_A, at_Q, at_G, at_B, at_drift, at_C, at_R, at_D, at_shift = layout[6:15]
    at_u, at_y, at_gate, at_W, at_noise_share = layout[15:]
    arena = piece(work, 0, 1, 1)
    used, belief, safe, loglik = arena[0, 0], n * (n + 1), True, 0.0
    floor, clear, u = scratch(arena, 1, n), scratch(arena, 1, n), piece(table, at_u, 1, p)

    for new, valid, at, size in ((NEW_Q, VALID_Q, at_Q, g), (NEW_R, VALID_R, at_R, m)):
        if flags & new:
            held = _diagonal_share(piece(table, at, size, size), arena)
            safe &= held >= 0.0 or flags & valid != 0
            if new == NEW_Q:
                table[at_noise_share] = 0.0 if has_G else max(held, 0.0)

    start, end = len(previous) - belief, len(values) - belief
    x, P = piece(previous, start, 1, n), piece(previous, start + n, n, n)
    xn, Pn = piece(values, end, 1, n), piece(values, end + n, n, n)
    for i in range(n):
        floor[0, i] = share * P[i, i]
    if m:
        copy(piece(values, 0, 1, belief), piece(previous, start, 1, belief))
        terms = (
            piece(table, at_C, m, n),
            piece(table, at_R, m, m),
            piece(table, at_D, m, p),
            piece(table, at_shift, 1, m),
            u,
            piece(table, at_y, 1, m),
            piece(table, at_gate, 1, m + 1),
        )
        loglik = _update(terms, share, values, floor, arena)
        x, P = piece(values, belief, 1, n), piece(values, belief + n, n, n)

    ample = g > 0
    if g:
        A, W = piece(table, at_A, n, n), piece(table, at_W if has_G else at_Q, n, n)
        if has_G and flags & NEW_Q:
            fill(Pn, 0.0)
            _add_congruence(W, Pn, piece(table, at_G, n, g), piece(table, at_Q, g, g), arena)
        _affine(xn, A, x, piece(table, at_B, n, p), u, piece(table, at_drift, 1, n))
        _add_congruence(Pn, W, A, P, arena)
        for i in range(n):
            clear[0, i] = _magnitude(A, i, floor) + share * W[i, i]
            ample &= clear[0, i] <= table[at_noise_share] * W[i, i]
        floor = clear
    else:
        copy(piece(values, end, 1, belief), piece(values, belief, 1, belief))
    for i in range(n):
        safe &= Pn[i, i] >= floor[0, i] and math.isfinite(xn[0, i] + Pn[i, i])
    if every_direction and not ample:
        safe &= is_definite(Pn, floor, arena)
    arena[0, 0] = used
    return loglik if safe else math.nan
