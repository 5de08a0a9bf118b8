"""The covariance form, compiled. It follows `reference`.

Compiled for all sizes, it uses the zeros of A, and terms that are constant. Compiled for exact
sizes, it is one dense step that stays in registers. `sparse_filter` takes most models with a
diagonal R.
"""

import math
from typing import Any

from ltvkf._core.kalman.numba.ir.jit import kernel, part
from ltvkf._core.kalman.numba.ir.matrix import Matrix, Size, piece, scratch, size_of, view
from ltvkf._core.kalman.numba.ir.vector import (
    SMALLEST_HALVED,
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
from ltvkf._core.kalman.numba.parts.algebra import (
    count_observed,
    is_definite,
    standardize,
    symmetrize,
    whiten,
)
from ltvkf._core.kalman.numba.parts.clearance import CONSTANT_NOISE_FRACTION
from ltvkf._core.kalman.numba.parts.settling import steady_steps
from ltvkf._core.kalman.records import (
    FILTERED_COV,
    FILTERED_MEAN,
    GAIN,
    INNOVATION_COV,
    INNOVATIONS,
    LOG_2PI,
    LOGLIK_TERMS,
    NIS,
    PREDICTED_COV,
    PREDICTED_MEAN,
)
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.tolerances import LARGEST_PRODUCT, SETTLING_STEPS

# Below this many states, a dense product was measured to be as quick as a sparse one.
_FEWEST_SPARSE = 7


@part
def history_at(history: Any, s: int, k: int, C: Matrix) -> Any:
    """The fields of a history at one step, as matrices."""
    m, n = C.rows, C.cols
    return (
        view(history[PREDICTED_MEAN], s, k, 1, n),
        view(history[PREDICTED_COV], s, k, n, n),
        view(history[FILTERED_MEAN], s, k, 1, n),
        view(history[FILTERED_COV], s, k, n, n),
        view(history[INNOVATIONS], s, k, 1, m),
        view(history[INNOVATION_COV], s, k, m, m),
        view(history[GAIN], s, k, n, m),
        view(history[LOGLIK_TERMS], s, k, 1, 1),
        view(history[NIS], s, k, 1, 1),
    )


@part
def is_constant(block: Any) -> bool:
    """Whether the terms that move the covariance are the same at every step."""
    A, C, W, R, GS = block[:5]
    return bool((A.shape[1] | C.shape[1] | W.shape[1] | R.shape[1] | GS.shape[1]) == 1)


@part
def _condition_jointly(
    Pf: Matrix, P: Matrix, CP: Matrix, F: Matrix, y: Matrix, update: Any, arena: Matrix
) -> None:
    """With F = L Lᵀ, fill `update` with L⁻¹, its diagonal and U = L⁻¹ C P. Then Pf = P − Uᵀ U."""
    whitener, roots, U = update
    whiten(whitener, F, y, arena)
    multiply(U, whitener, CP)
    subtract_symmetric(Pf, P, U.T, U)
    for i in range(F.rows):
        roots[0, i] = whitener[i, i]


@part
def _find_floor(
    floor: Matrix, P: Matrix, Ct2: Matrix, R: Matrix, roots: Matrix, fraction: float, arena: Matrix
) -> tuple[float, float]:
    """Fill `floor` with the least variances that the update may leave. `Ct2` is Cᵀ, squared entry
    by entry.

    Return det L⁻¹ as an exponent and a factor. The exponent is NaN if F has lost its digits.
    """
    size = scratch(arena, 1, R.rows)
    for i in range(P.rows):
        floor[0, i] = P[i, i]
    multiply(size, floor, Ct2)
    exponent, factor, cancellation = 0.0, 1.0, 1.0
    for i in range(R.rows):
        # This fails for an infinite size even if the output is missing.
        lost = (size[0, i] + R[i, i]) * roots[0, i] * roots[0, i]
        exponent = exponent if fraction * lost < 1.0 else math.nan
        cancellation = lost if lost > cancellation else cancellation
        # A logarithm costs as much as a small step, so it is taken of a product of many factors.
        if (factor < 1 / LARGEST_PRODUCT) | (factor > LARGEST_PRODUCT):
            exponent, factor = exponent + math.log(factor), 1.0
        factor *= roots[0, i] if roots[0, i] else 1.0
    scale(floor, fraction * cancellation, floor)
    return exponent, factor


@part
def _predict_dense(Pn: Matrix, Pf: Matrix, A: Matrix, At: Matrix, W: Matrix, arena: Matrix) -> None:
    PAt = scratch(arena, A.rows, A.rows)
    expect(W, 1)
    multiply(PAt, Pf, At)
    if A.rows < SMALLEST_HALVED:
        add_product(Pn, W, A, PAt)
    else:  # W may be asymmetric within rounding, and a mirror image would not average that.
        multiply_symmetric(Pn, A, PAt)
        add_scaled(Pn, 1.0, W, Pn)


@part
def _correlate(Pn: Matrix, V: Matrix, GS: Matrix, At: Matrix, update: Any, arena: Matrix) -> None:
    """Take from a prediction what the measurement tells of the process noise. V = L⁻¹ Xᵀ."""
    whitener, _, U = update
    GSt, UAt = scratch(arena, U.rows, U.cols), scratch(arena, U.rows, U.cols)
    transpose(GSt, GS)
    multiply(V, whitener, GSt)
    multiply(UAt, U, At)
    subtract_product(Pn, Pn, UAt.T, V)
    add_scaled(UAt, 1.0, V, UAt)
    subtract_product(Pn, Pn, V.T, UAt)


@part
def _holds_noise_fraction(W: Matrix, arena: Matrix) -> bool:
    floor = scratch(arena, 1, W.rows)
    for i in range(W.rows):
        floor[0, i] = CONSTANT_NOISE_FRACTION * W[i, i]
    return is_definite(W, floor, arena)


@part
def _exceeds_floor(Pn: Matrix, next_floor: Matrix, W: Matrix, guard: Any, arena: Matrix) -> bool:
    """Whether a predicted covariance exceeds its floor, which `next_floor` holds without the part
    of W."""
    fraction, every_direction, noise_fraction = guard
    safe = noise_suffices = True
    for i in range(Pn.rows):
        next_floor[0, i] += fraction * W[i, i]
        noise_suffices &= next_floor[0, i] <= noise_fraction * W[i, i]
        safe &= (Pn[i, i] >= next_floor[0, i]) & math.isfinite(Pn[i, i])
    if safe & every_direction & (not noise_suffices):
        return is_definite(Pn, next_floor, arena)
    return safe


@part
def _is_sound(Pf: Matrix, floor: Matrix, xn: Matrix) -> bool:
    """Whether the filtered variances kept their digits, and the next mean is finite."""
    safe = True
    for i in range(Pf.rows):
        safe &= (Pf[i, i] >= floor[0, i]) & math.isfinite(xn[0, i])
    return safe


@part
def _sum_of_squares(z: Matrix) -> float:
    total = 0.0
    for i in range(z.cols):
        total += z[0, i] * z[0, i]
    return total


@kernel
def filter_steps(
    sizes: tuple[Size, Size],
    block: Any,
    span: tuple[int, int, int, int, int],
    belief: tuple[Array, Array],
    history: Any,
    guard: tuple[float, bool, float],
    structure: bool | None,
    work: Array,
) -> int:
    """Filter the series and steps of `span`, moving the belief, of shapes (N, 1, …), in place.

    Return the first step that fails the guard in any series. Earlier series may have gone past it.
    `structure` is None for exact sizes, which removes the code that uses it.
    """
    n, m = size_of(sizes[0]), size_of(sizes[1])
    As, Cs, Ws, Rs, GSs, drifts, shifts, ys, gate, moves = block
    (first_series, end_series, start, stop, offset), (means, covs) = span, belief
    fraction, every_direction, noise_fraction = guard
    arena, limits = piece(work, 0, 1, 1), piece(gate, 0, 1, m + 1)
    x, xf, xn = scratch(arena, 1, n), scratch(arena, 1, n), scratch(arena, 1, n)
    P, Pf, Pn = scratch(arena, n, n), scratch(arena, n, n), scratch(arena, n, n)
    y, e, z = scratch(arena, 1, m), scratch(arena, 1, m), scratch(arena, 1, m)
    F, CP, V = scratch(arena, m, m), scratch(arena, m, n), scratch(arena, m, n)
    update = whitener, roots, U = scratch(arena, m, m), scratch(arena, 1, m), scratch(arena, m, n)
    floor, next_floor = scratch(arena, 1, n), scratch(arena, 1, n)
    At, At2 = scratch(arena, n, n), scratch(arena, n, n)
    Ct, Ct2 = scratch(arena, n, m), scratch(arena, n, m)
    if structure is not None:
        nonzeros, anchor = scratch(arena, n, 2 * n + 1), scratch(arena, n, n)
    exact, correlated, constant = structure is None, GSs.shape[1] > 0, is_constant(block)
    # A field is discarded if it has no room for the last step.
    last = offset + stop - 1
    keep_P, keep_Pf = history[PREDICTED_COV].shape[1] > last, history[FILTERED_COV].shape[1] > last
    keep_F, keep_K = history[INNOVATION_COV].shape[1] > last, history[GAIN].shape[1] > last
    used = arena[0, 0]
    for s in range(first_series, end_series):
        arena[0, 0] = used
        copy(x, view(means, s, 0, 1, n))
        symmetrize(P, view(covs, s, 0, n, n), arena)
        noise_suffices = (Ws.shape[1] == 1) & (not correlated) and _holds_noise_fraction(
            view(Ws, s, 0, n, n), arena
        )
        checks = (
            fraction,
            every_direction,
            CONSTANT_NOISE_FRACTION if noise_suffices else noise_fraction,
        )
        steady, is_sparse, exponent, factor = 0, False, 0.0, 1.0
        for k in range(start, stop):
            arena[0, 0] = used
            A, C, W = view(As, s, k, n, n), view(Cs, s, k, m, n), view(Ws, s, k, n, n)
            R, out = view(Rs, s, k, m, m), history_at(history, s, offset + k, C)
            fresh = exact | (k == start)
            if fresh | (Cs.shape[1] > 1):
                transpose(Ct, C)
                square(Ct2, Ct)
            add_scaled(y, -1.0, view(shifts, s, k, 1, m), view(ys, s, k, 1, m))
            subtract_product(e, y, x, Ct)
            count = count_observed(y)
            steady = steady if (count == m) & (k < moves) else 0
            moving, measured = steady < SETTLING_STEPS, exact | (count > 0)

            if moving:
                if keep_F | measured:
                    expect(out[PREDICTED_COV], 1)
                    multiply(CP, C, P)
                    expect(C, 1)
                    expect(R, 1)
                    add_symmetric(F, R, CP, Ct)
                    expect(A, 1)
                    expect(out[GAIN], 1)
                    expect(out[INNOVATION_COV], 1)
                if not measured:
                    fill(roots, 0.0)
                else:
                    _condition_jointly(Pf, P, CP, F, y, update, arena)
                exponent, factor = _find_floor(floor, P, Ct2, R, roots, fraction, arena)
            standardize(z, whitener, e)
            add_product(xf, x, z, U)
            nis = _sum_of_squares(z)
            safe = math.isfinite(nis + exponent + factor) & (count_observed(e) == count)
            if nis > limits[0, count]:
                fill(e, math.nan)
                count, steady, moving = 0, 0, True
            if not count:
                copy(xf, x)
                copy(Pf, P)

            copy(out[PREDICTED_MEAN], x)
            copy(out[FILTERED_MEAN], xf)
            copy(out[INNOVATIONS], e)
            out[NIS][0, 0] = nis
            if keep_P:
                copy(out[PREDICTED_COV], P)
            if keep_Pf and structure is not None:
                copy(out[FILTERED_COV], Pf)
            elif keep_Pf:  # At some exact sizes, UᵀU comes out asymmetric in its last bit.
                expect(out[FILTERED_COV], 1)
                symmetrize(out[FILTERED_COV], Pf, arena)
            if keep_F:
                symmetrize(out[INNOVATION_COV], F, arena)
            if keep_K:
                if not count:
                    fill(out[GAIN], 0.0)
                elif structure is not None and not moving:
                    copy(out[GAIN], view(history[GAIN], s, offset + k - 1, n, m))
                else:
                    multiply(out[GAIN], U.T, whitener)

            if k < moves:
                if fresh | (As.shape[1] > 1):
                    if structure is not None and (n >= _FEWEST_SPARSE) & (not correlated):
                        is_sparse = 4 * sparse.compress(nonzeros, A) <= n * n
                    if not is_sparse:
                        transpose(At, A)
                        square(At2, At)
                drift = view(drifts, s, k, 1, n)
                if structure is not None and is_sparse:
                    sparse.apply(xn, drift, nonzeros, xf)
                    if moving:
                        sparse.congruence(Pn, W, nonzeros, Pf, arena)
                        sparse.apply_squared(next_floor, nonzeros, floor)
                else:
                    add_product(xn, drift, xf, At)
                    if moving:
                        _predict_dense(Pn, Pf, A, At, W, arena)
                        multiply(next_floor, floor, At2)
                if correlated & (count > 0):
                    if moving:
                        _correlate(Pn, V, view(GSs, s, k, n, m), At, update, arena)
                    add_product(xn, xn, z, V)
                if moving:
                    symmetrize(Pn, Pn, arena)
                    safe &= _exceeds_floor(Pn, next_floor, W, checks, arena)
            else:
                copy(xn, xf)
                symmetrize(Pn, Pf, arena)
            if not (safe & _is_sound(Pf, floor, xn)):
                stop = k
                break

            copy(x, xn)
            if structure is not None and constant & moving & (count == m) & (k < moves):
                steady = steady_steps(steady, Pn, P, anchor, arena)
            if steady < SETTLING_STEPS:
                copy(P, Pn)
            # This comes last, because calling `log` spills every matrix that is held in registers.
            if factor != 1.0:
                exponent, factor = exponent + math.log(factor), 1.0
            out[LOGLIK_TERMS][0, 0] = exponent - 0.5 * (nis + count * LOG_2PI) if count else 0.0
        copy(view(means, s, 0, 1, n), x)
        copy(view(covs, s, 0, n, n), P)
    return stop
