"""One step of a stream, compiled. It is `blas_step`, with the same checks.

There is one kernel for all sizes, so a new sensor or model never waits for a compilation. No
product skips a zero, so a term that is not finite shows in the results, which are checked.
"""

import functools
import math
from typing import Any

import numpy as np

from ltvkf._core.kalman.numba.ir.jit import kernel, part
from ltvkf._core.kalman.numba.ir.matrix import Matrix, piece, scratch
from ltvkf._core.kalman.numba.ir.vector import (
    add_product,
    add_symmetric,
    copy,
    fill,
    multiply,
    square,
    subtract_symmetric,
    transpose,
)
from ltvkf._core.kalman.numba.launch import new_arena
from ltvkf._core.kalman.numba.parts.algebra import is_definite, symmetrize, whiten
from ltvkf._core.kalman.records import LOG_2PI, Guard
from ltvkf._core.kalman.step_table import (
    NEW_Q,
    NEW_R,
    VALID_Q,
    VALID_R,
    StepShape,
    StepTable,
    TableStep,
)
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.tolerances import STEP_COVARIANCE_RTOL

# The `Guard.noise_fraction` that a new Q is tested for. It only decides what is factored.
_STREAM_NOISE_FRACTION = 1e-2


def single_step(table: StepTable, guard: Guard) -> TableStep:
    """The step on this table."""
    _compile()
    return _bound(table, guard)


@functools.cache
def _compile() -> None:
    """Compile now, where the caller is ready for a failure."""
    _bound(StepTable(StepShape(1, 0, 1, 0, False)), Guard(0.0, False))(np.ones(2), np.empty(2), 0)


def _bound(table: StepTable, guard: Guard) -> TableStep:
    layout = (*map(int, table.shape), int(guard.every_direction), *table.starts.values())
    work = new_arena(max(table.shape[:3]))
    return functools.partial(_step, np.array(layout), guard.fraction, table.numbers, work)


@part
def _held_fraction(M: Matrix, hopeful: bool, arena: Matrix) -> float:
    """A fraction f for which M ⪰ f diag(M), or −1 if M is not a covariance.

    For a matrix that is not diagonal, an f above 0 is tried only if `hopeful`.
    """
    n = M.rows
    spread, floor = scratch(arena, 1, n), scratch(arena, 1, n)
    valid, is_diagonal = True, True
    for i in range(n):
        spread[0, i] = math.sqrt(STEP_COVARIANCE_RTOL * M[i, i])
        valid &= 0.0 <= M[i, i] < math.inf
        for j in range(i):
            valid &= abs(M[i, j] - M[j, i]) <= spread[0, i] * spread[0, j]
            is_diagonal &= (M[i, j] == 0.0) & (M[j, i] == 0.0)
    if is_diagonal or not valid:
        return 1.0 if valid else -1.0
    for fraction in (_STREAM_NOISE_FRACTION, -STEP_COVARIANCE_RTOL):
        if hopeful or fraction < 0.0:
            for i in range(n):
                floor[0, i] = fraction * M[i, i]
            if is_definite(M, floor, arena):
                return max(fraction, 0.0)
    return -1.0


@part
def _add_congruence(out: Matrix, base: Matrix, Ft: Matrix, P: Matrix, arena: Matrix) -> None:
    """out = base + F P Fᵀ, exactly symmetric."""
    PFt = scratch(arena, Ft.rows, Ft.cols)
    multiply(PFt, P, Ft)
    add_symmetric(out, base, Ft.T, PFt)
    symmetrize(out, out, arena)


@part
def _affine(out: Matrix, Mt: Matrix, x: Matrix, B: Matrix, u: Matrix, offset: Matrix) -> None:
    """out = M x + B u + offset."""
    add_product(out, offset, x, Mt)
    for i in range(B.rows):
        for j in range(B.cols):
            out[0, i] += B[i, j] * u[0, j]


@part
def _update(terms: Any, fraction: float, values: Array, floor: Matrix, arena: Matrix) -> float:
    """Complete the history in `values`, and raise `floor` by the cancellation in F.

    Return the log-likelihood, or NaN.
    """
    C, R, D, offset, u, y, gate = terms
    m, n = C.rows, C.cols
    belief = n * (n + 1)
    x, P = piece(values, 0, 1, n), piece(values, n, n, n)
    xf, Pf = piece(values, belief, 1, n), piece(values, belief + n, n, n)
    e, F = piece(values, 2 * belief, 1, m), piece(values, 2 * belief + m, m, m)
    at_gain = 2 * belief + m + m * m
    Ct, CP, U = scratch(arena, n, m), scratch(arena, m, n), scratch(arena, m, n)
    whitener, z, scaled_terms = scratch(arena, m, m), scratch(arena, 1, m), scratch(arena, 1, m)

    transpose(Ct, C)
    _affine(e, Ct, x, D, u, offset)
    multiply(CP, C, P)
    add_product(F, R, CP, Ct)
    symmetrize(F, F, arena)
    whiten(whitener, F, y, arena)
    square(Ct, Ct)
    multiply(scaled_terms, floor, Ct)
    nis, loglik, finite, lost, count = 0.0, 0.0, 0.0, fraction, 0
    for i in range(m):
        size = scaled_terms[0, i] / fraction + R[i, i]
        finite += size + e[0, i]
        e[0, i] = y[0, i] - e[0, i]
        z[0, i] = 0.0
        if not math.isnan(y[0, i]):
            for j in range(i + 1):
                z[0, i] += 0.0 if math.isnan(y[0, j]) else whitener[i, j] * e[0, j]
            nis += z[0, i] * z[0, i]
            loglik += math.log(whitener[i, i])
            lost = max(lost, fraction * size * (whitener[i, i] * whitener[i, i]))
            count += 1
    loglik -= 0.5 * (nis + count * LOG_2PI)
    safe = math.isfinite(finite + loglik) and lost < 1.0
    if nis > gate[0, count]:
        fill(whitener, 0.0)
        fill(e, math.nan)
        loglik = 0.0
    multiply(U, whitener, CP)
    add_product(xf, x, z, U)
    subtract_symmetric(Pf, P, U.T, U)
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
    fraction: float,
    table: Array,
    work: Array,
    previous: Array,
    values: Array,
    flags: int,
) -> float:
    """`layout` holds a `StepShape`, `Guard.every_direction`, and `StepTable.starts`."""
    n, m, g, p, has_G, every_direction = layout[:6]
    at_A, at_Q, at_G, at_B, at_drift, at_C, at_R, at_D, at_shift = layout[6:15]
    at_u, at_y, at_gate, at_W, at_noise_share = layout[15:]
    arena = piece(work, 0, 1, 1)
    used, belief, safe, loglik = arena[0, 0], n * (n + 1), True, 0.0
    floor, next_floor, u = scratch(arena, 1, n), scratch(arena, 1, n), piece(table, at_u, 1, p)

    for new, valid, at, size in ((NEW_Q, VALID_Q, at_Q, g), (NEW_R, VALID_R, at_R, m)):
        if flags & new:
            # A prediction is at least W, so a well-conditioned Q saves factoring it. Once one Q has
            # failed that test, later ones probably would too: the table's fraction turns negative,
            # and they are not tested.
            hopeful = new == NEW_Q and not has_G and table[at_noise_share] >= 0.0
            held = _held_fraction(piece(table, at, size, size), hopeful, arena)
            safe &= held >= 0.0 or flags & valid != 0
            if new == NEW_Q:
                table[at_noise_share] = held if held > 0.0 and not has_G else -1.0

    start, end = len(previous) - belief, len(values) - belief
    x, P = piece(previous, start, 1, n), piece(previous, start + n, n, n)
    xn, Pn = piece(values, end, 1, n), piece(values, end + n, n, n)
    for i in range(n):
        floor[0, i] = fraction * P[i, i]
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
        loglik = _update(terms, fraction, values, floor, arena)
        x, P = piece(values, belief, 1, n), piece(values, belief + n, n, n)

    noise_suffices = g > 0 and table[at_noise_share] > 0.0
    if g:
        At, W = scratch(arena, n, n), piece(table, at_W if has_G else at_Q, n, n)
        if has_G and flags & NEW_Q:
            Gt = scratch(arena, g, n)
            transpose(Gt, piece(table, at_G, n, g))
            fill(Pn, 0.0)
            _add_congruence(W, Pn, Gt, piece(table, at_Q, g, g), arena)
        transpose(At, piece(table, at_A, n, n))
        _affine(xn, At, x, piece(table, at_B, n, p), u, piece(table, at_drift, 1, n))
        _add_congruence(Pn, W, At, P, arena)
        square(At, At)
        multiply(next_floor, floor, At)
        for i in range(n):
            next_floor[0, i] += fraction * W[i, i]
            noise_suffices &= next_floor[0, i] <= table[at_noise_share] * W[i, i]
        floor = next_floor
    else:
        copy(piece(values, end, 1, belief), piece(values, belief, 1, belief))
    for i in range(n):
        safe &= Pn[i, i] >= floor[0, i] and math.isfinite(xn[0, i] + Pn[i, i])
    if every_direction and not noise_suffices:
        safe &= is_definite(Pn, floor, arena)
    arena[0, 0] = used
    return loglik if safe else math.nan
