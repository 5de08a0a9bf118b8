"""The backward pass of the covariance form, compiled. It follows `reference.backward_step`.

Compiled for all sizes, it uses terms that are constant. It takes many outputs with a diagonal R
*in turn*, in O(m n²) instead of O(m³). That is the Cholesky factorisation F = L Lᵀ without forming
F or L. It leaves U = L⁻¹ C P, and as `roots` the diagonal of L⁻¹, which is 0 for a missing output.

`sparse_smoother` takes models with a sparse A and few outputs.
"""

import math
from typing import Any

from ltvkf._core.kalman.numba.covariance_filter import history_at, is_constant
from ltvkf._core.kalman.numba.ir.jit import kernel, part
from ltvkf._core.kalman.numba.ir.matrix import Matrix, Size, piece, row, scratch, size_of, view
from ltvkf._core.kalman.numba.ir.vector import (
    add_product,
    add_scaled,
    add_symmetric,
    copy,
    expect,
    fill,
    multiply,
    multiply_symmetric,
    scale,
    square,
    subtract_product,
    subtract_symmetric,
    transpose,
)
from ltvkf._core.kalman.numba.parts import sparse
from ltvkf._core.kalman.numba.parts.algebra import count_observed, standardize, symmetrize, whiten
from ltvkf._core.kalman.numba.parts.settling import are_equal, steady_steps
from ltvkf._core.kalman.records import (
    FILTERED_COV,
    FILTERED_MEAN,
    GAIN,
    INNOVATION_COV,
    INNOVATIONS,
    PREDICTED_COV,
)
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.tolerances import SETTLING_STEPS

# For fewer outputs, the plain products are quicker.
_FEWEST_IN_TURN = 12


@part
def _condition_in_turn(
    Pf: Matrix, P: Matrix, C: Matrix, R: Matrix, e: Matrix, U: Matrix, roots: Matrix
) -> None:
    """Pf is P updated by each output for which e is not NaN."""
    copy(Pf, P)
    for i in range(C.rows):
        u, roots[0, i] = row(U, i), 0.0
        if math.isnan(e[0, i]):
            fill(u, 0.0)
            continue
        multiply(u, row(C, i), Pf)
        variance = R[i, i]
        for j in range(C.cols):
            variance += u[0, j] * C[i, j]
        roots[0, i] = math.sqrt(1.0 / variance)
        scale(u, roots[0, i], u)
        subtract_product(Pf, Pf, u.T, u)


@part
def _standardize_in_turn(
    z: Matrix, change: Matrix, C: Matrix, e: Matrix, U: Matrix, roots: Matrix
) -> None:
    """z = L⁻¹ e, and the change of the mean, Uᵀ z."""
    fill(change, 0.0)
    for i in range(C.rows):
        z[0, i] = 0.0
        if not math.isnan(e[0, i]):
            rest = e[0, i]
            for j in range(C.cols):
                rest -= C[i, j] * change[0, j]
            z[0, i] = rest * roots[0, i]
            add_scaled(change, z[0, i], row(U, i), change)


@part
def _substitute_in_turn(out: Matrix, C: Matrix, U: Matrix, roots: Matrix, arena: Matrix) -> None:
    """out = L⁻¹ C.

    Below its diagonal, L is C Uᵀ. So the rows done so far act through one n × n matrix.
    """
    m, n = C.rows, C.cols
    done = scratch(arena, n, n)
    fill(done, 0.0)
    for i in range(m):
        target = row(out, i)
        if roots[0, i] == 0.0:
            fill(target, 0.0)
            continue
        subtract_product(target, row(C, i), row(C, i), done)
        scale(target, roots[0, i], target)
        add_product(done, done, row(U, i).T, target)


@part
def _kept_digits(
    cov: Matrix, Pf: Matrix, Bt: Matrix, N: Matrix, fraction: float, arena: Matrix
) -> bool:
    """Whether each variance in cov = Pf − B N Bᵀ is at least `fraction` of its terms."""
    n = N.rows
    own, terms, squares = scratch(arena, 1, n), scratch(arena, 1, n), scratch(arena, n, n)
    for i in range(n):
        own[0, i] = N[i, i]
    square(squares, Bt)
    multiply(terms, own, squares)
    safe = True
    for i in range(n):
        safe &= cov[i, i] >= fraction * (Pf[i, i] + terms[0, i])
    return safe


@kernel
def smooth_steps(
    sizes: tuple[Size, Size],
    block: Any,
    span: tuple[int, int, int, int, int],
    information: tuple[Array, Array],
    history: Any,
    smoothed: Any,
    fraction: float,
    structure: bool | None,
    work: Array,
) -> int:
    """Smooth the series and steps of `span`, moving (r, N), of shapes (N, 1, …), in place.

    Return the last unsafe step of any series, or −1. `structure` is as for the filter.
    """
    n, m = size_of(sizes[0]), size_of(sizes[1])
    As, Cs, _, Rs, GSs, _, _, _, _, moves = block
    first_series, end_series, start, stop, offset = span
    (rs, Ns), (means, covs, cross_covs) = information, smoothed
    arena = piece(work, 0, 1, 1)
    r, pulled, mean = scratch(arena, 1, n), scratch(arena, 1, n), scratch(arena, 1, n)
    N, earlier, cov = scratch(arena, n, n), scratch(arena, n, n), scratch(arena, n, n)
    Phi, Bt, BN = scratch(arena, n, n), scratch(arena, n, n), scratch(arena, n, n)
    spare = scratch(arena, n, n)
    whitener, white_C, AK = scratch(arena, m, m), scratch(arena, m, n), scratch(arena, n, m)
    z, V, GSt = scratch(arena, 1, m), scratch(arena, m, n), scratch(arena, m, n)
    if structure is not None:
        U, roots, anchor = scratch(arena, m, n), scratch(arena, 1, m), scratch(arena, n, n)
    exact, correlated = structure is None, GSs.shape[1] > 0
    constant = is_constant(block)
    may_go_in_turn = m >= max(_FEWEST_IN_TURN, 2 * n) and not correlated
    used, unsafe = arena[0, 0], -1
    for s in range(first_series, end_series):
        copy(r, view(rs, s, 0, 1, n))
        copy(N, view(Ns, s, 0, n, n))
        steady, in_turn = 0, False
        for k in range(stop - 1, max(start - 1, unsafe), -1):
            arena[0, 0] = used
            A, C, at = view(As, s, k, n, n), view(Cs, s, k, m, n), offset + k
            now = history_at(history, s, at, C)
            Pf, e, K = now[FILTERED_COV], now[INNOVATIONS], now[GAIN]
            out_mean, out_cov = view(means, s, at, 1, n), view(covs, s, at, n, n)
            cross, following = (
                view(cross_covs, s, at, n, n),
                view(history[PREDICTED_COV], s, at + 1, n, n),
            )
            count = count_observed(e)
            # A step of a constant model repeats the one after it if the filter had settled.
            if structure is not None and steady:
                later = view(history[FILTERED_COV], s, at + 1, n, n)
                same = (
                    count == m and are_equal(now[PREDICTED_COV], following) and are_equal(Pf, later)
                )
                steady = steady if same else 0
            settled = steady >= SETTLING_STEPS

            # The step's own backward information, L⁻¹ C and L⁻¹ e.
            if structure is not None and may_go_in_turn:
                R = view(Rs, s, k, m, m)
                if k == stop - 1 or Rs.shape[1] > 1:
                    in_turn = sparse.is_diagonal(R)
                if in_turn:
                    if not settled:
                        _condition_in_turn(spare, now[PREDICTED_COV], C, R, e, U, roots)
                        _substitute_in_turn(white_C, C, U, roots, arena)
                    _standardize_in_turn(z, pulled, C, e, U, roots)
            if not in_turn and (exact or count or k >= moves):
                if not settled:
                    expect(C, -1)
                    expect(now[INNOVATION_COV], -1)
                    whiten(whitener, now[INNOVATION_COV], e, arena)
                    multiply(white_C, whitener, C)
                standardize(z, whitener, e)
            if k >= moves:
                copy(out_mean, now[FILTERED_MEAN])
                copy(out_cov, Pf)
                multiply(r, z, white_C)
                multiply(N, white_C.T, white_C)
                continue

            # The covariances, and the N before this step.
            safe, measured = True, exact or count > 0
            if structure is not None and settled:
                copy(out_cov, cov)
                copy(cross, view(cross_covs, s, at + 1, n, n))
            else:
                copy(Phi, A)
                multiply(Bt, A, Pf)
                if measured:
                    expect(K, -1)
                    multiply(AK, A, K)
                    subtract_product(Phi, Phi, AK, C)
                if measured and correlated:
                    GS = view(GSs, s, k, n, m)
                    transpose(GSt, GS)
                    multiply(V, whitener, GSt)
                    subtract_product(Phi, Phi, V.T, white_C)
                    transpose(V, K)
                    subtract_product(Bt, Bt, GS, V)
                expect(out_cov, -1)
                multiply(BN, Bt.T, N)
                expect(following, -1)
                subtract_symmetric(cov, Pf, BN, Bt)
                symmetrize(cov, cov, arena)
                transpose(spare, Bt)
                expect(cross, -1)
                subtract_product(cross, spare, BN, following)
                expect(A, -1)
                multiply(spare, N, Phi)
                expect(Pf, -1)
                multiply_symmetric(earlier, Phi.T, spare)
                copy(out_cov, cov)
                safe = _kept_digits(cov, Pf, Bt, N, fraction, arena)
                if measured:
                    add_symmetric(earlier, earlier, white_C.T, white_C)

            # The mean, and the r before this step.
            add_product(mean, now[FILTERED_MEAN], r, Bt)
            copy(out_mean, mean)
            for i in range(n):
                safe &= math.isfinite(mean[0, i])
            if not safe:
                unsafe = k
                break
            multiply(pulled, r, Phi)
            if measured:
                add_product(r, pulled, z, white_C)
            else:
                copy(r, pulled)
            if structure is not None and constant and count == m and not settled:
                steady = steady_steps(steady, earlier, N, anchor, arena)
            if steady < SETTLING_STEPS:
                copy(N, earlier)
        copy(view(rs, s, 0, 1, n), r)
        copy(view(Ns, s, 0, n, n), N)
    return unsafe
