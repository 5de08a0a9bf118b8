"""The log-likelihood of a record's first steps in one call, for the plainest of models.

A short record takes less time than Python does to pass it between the general kernels. This one
runs the augmented filter, folds δ in once it is well determined, and goes on to the end if that is
near. It has no answer to any difficulty: it gives up, and the general path starts again.
"""

import math
from typing import Any

from ltvkf._core.kalman.diffuse.columns import without_rounded_angles
from ltvkf._core.kalman.numba.diffuse_information import rotate_in
from ltvkf._core.kalman.numba.ir.jit import kernel, part
from ltvkf._core.kalman.numba.ir.matrix import Matrix, piece, row, scratch, view
from ltvkf._core.kalman.numba.ir.vector import (
    add_product,
    fill,
    multiply,
    multiply_sparse,
    scale,
    subtract_product,
    transpose,
)
from ltvkf._core.kalman.numba.launch import new_arena
from ltvkf._core.kalman.numba.parts import sparse
from ltvkf._core.kalman.numba.parts.algebra import is_definite, symmetrize
from ltvkf._core.kalman.records import LOG_2PI, Block, Moments
from ltvkf._core.linalg.stacks import Array, Mask
from ltvkf._core.tolerances import AUTO_FRACTION, FOLD_CONDITION, RETURN_FRACTION


def short_loglik(
    block: Block, prior: tuple[Array, Array, Mask], to_the_end: bool
) -> tuple[float, int, Moments] | None:
    """For one series without S or a gate: the log-likelihood of some first steps, their number,
    and the belief after them."""
    mean, cov, diffuse = prior
    mean, cov, work = mean.copy(), cov.copy(), new_arena(mean.shape[1] + 1)
    A = without_rounded_angles(block.A) if mean.shape[1] > 1 and True in diffuse else block.A
    terms = A, block.C, block.W, block.R, block.drift, block.shift, block.y, block.moves
    loglik, steps = _short_loglik(terms, mean, cov, diffuse.copy(), to_the_end, work)
    return (loglik, steps, Moments(mean, cov)) if math.isfinite(loglik) else None


@part
def _invert(solved: Matrix, U: Matrix, terms: Matrix) -> bool:
    """Say whether U is well conditioned, and make `solved` [U⁻¹ | δ] over [0 | 1] if so."""
    q = solved.rows - 1
    for i in range(q):
        if not terms[0, i] < FOLD_CONDITION * FOLD_CONDITION * U[i, i] * U[i, i]:
            return False
    fill(solved, 0.0)
    solved[q, q], regular = 1.0, True
    for i in range(q - 1, -1, -1):
        now, later = row(solved, i), piece(solved, (i + 1) * (q + 1), q - 1 - i, q + 1)
        now[0, i], now[0, q] = 1.0, U[i, q]
        subtract_product(now, now, piece(row(U, i), i + 1, 1, q - 1 - i), later)
        scale(now, 1.0 / U[i, i], now)
        size = 0.0
        for j in range(q):
            size += now[0, j] * now[0, j]
        regular &= size * terms[0, i] <= FOLD_CONDITION * FOLD_CONDITION
    return regular


@kernel
def _short_loglik(
    block: Any,
    mean: Array,
    cov: Array,
    diffuse: Mask,
    to_the_end: bool,
    work: Array,
) -> tuple[float, int]:
    As, Cs, Ws, Rs, drifts, shifts, ys, moves = block
    length, m, n, q = ys.shape[1], ys.shape[2], mean.shape[1], 0
    for i in range(n):
        q += diffuse[0, i]
    arena, P, width = piece(work, 0, 1, 1), piece(cov, 0, n, n), q + 1
    # Z = [X | x̄]. Once δ is folded in, it is the mean alone.
    Z, moved, peak = scratch(arena, n, width), scratch(arena, n, width), scratch(arena, n, width)
    U, solved, terms = (
        scratch(arena, width, width),
        scratch(arena, width, width),
        scratch(arena, 1, width),
    )
    new, Pc, floor = scratch(arena, 1, width), scratch(arena, 1, n), scratch(arena, 1, n)
    nonzeros, Pn = scratch(arena, n, 2 * n + 1), scratch(arena, n, n)
    for M in (Z, peak, U):
        fill(M, 0.0)
    fill(terms, 0.0)
    column, used, loglik = 0, arena[0, 0], 0.0
    for i in range(n):
        Z[i, column] = 1.0 if diffuse[0, i] else 0.0
        Z[i, q], column = mean[0, i], column + diffuse[0, i]

    for k in range(length):
        arena[0, 0] = used
        C, R = view(Cs, 0, k, m, n), view(Rs, 0, k, m, m)
        y, shift = view(ys, 0, k, 1, m), view(shifts, 0, k, 1, m)
        if (k == 0 or Rs.shape[1] > 1) and not sparse.is_diagonal(R):
            return math.nan, k
        for t in range(m):
            if math.isnan(y[0, t]):
                continue
            c = row(C, t)
            variance = size = R[t, t]
            multiply(Pc, c, P)
            multiply(new, c, Z)
            for i in range(n):
                variance, size = variance + c[0, i] * Pc[0, i], size + c[0, i] * c[0, i] * P[i, i]
            if not R[t, t] > AUTO_FRACTION * size:
                return math.nan, k
            new[0, q] += shift[0, t] - y[0, t]
            root = 1.0 / math.sqrt(variance)
            scale(Pc, root, Pc)
            scale(new, root, new)
            for j in range(q):
                size = 0.0
                for i in range(n):
                    peak[i, j] = peak[i, j] if peak[i, j] > abs(Z[i, j]) else abs(Z[i, j])
                    size += abs(c[0, i]) * peak[i, j]
                terms[0, j] += size * size / variance
            subtract_product(Z, Z, Pc.T, new)
            subtract_product(P, P, Pc.T, Pc)
            loglik += math.log(root) - LOG_2PI / 2
            if q:
                new[0, q] = -new[0, q]
                rotate_in(U, new)
            else:
                loglik -= new[0, 0] * new[0, 0] / 2

        if k < moves:
            if k == 0 or As.shape[1] > 1:
                sparse.compress(nonzeros, view(As, 0, k, n, n))
            drift = view(drifts, 0, k, 1, n)
            multiply_sparse(moved, nonzeros, Z)
            Z, moved = moved, Z
            sparse.congruence(Pn, view(Ws, 0, k, n, n), nonzeros, P, arena)
            for i in range(n):
                Pc[0, i] = AUTO_FRACTION * P[i, i]
            sparse.apply_squared(floor, nonzeros, Pc)
            for i in range(n):
                Z[i, q] += drift[0, i]
                if not floor[0, i] <= Pn[i, i] + 0.0 * Z[i, q] < math.inf:
                    return math.nan, k
                for j in range(i + 1):
                    P[i, j] = P[j, i] = Pn[i, j]

        if q and _invert(solved, U, terms):
            multiply(moved, Z, solved)
            turned, width = scratch(arena, width, n), width - q
            Z = piece(Z, 0, n, width)
            for i in range(n):
                Z[i, 0], moved[i, q] = moved[i, q], 0.0
            transpose(turned, moved)
            add_product(P, P, moved, turned)
            for j in range(q):
                loglik -= math.log(U[j, j])
            loglik -= U[q, q] * U[q, q] / 2
            moved, new, q = piece(moved, 0, n, width), piece(new, 0, 1, width), 0
        if not (q or to_the_end or k + 1 == length):
            for i in range(n):
                mean[0, i], floor[0, i] = Z[i, 0], RETURN_FRACTION * P[i, i]
            symmetrize(P, P, arena)
            return loglik if is_definite(P, floor, arena) else math.nan, k + 1
    return loglik if to_the_end and not q else math.nan, length
