"""The covariance form, compiled. It follows `covariance_step`, and checks as `covariance_report`.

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
from ltvkf._core.kalman.records import LOG_2PI
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.tolerances import LARGEST_PRODUCT, SETTLING_STEPS

# Below this many states, a dense product is one or two tiles.
_FEWEST_SPARSE = 7


@part
def history_at(history: Any, s: int, k: int, C: Matrix) -> Any:
    """The fields of a history at one step, as matrices."""
    m, n = C.rows, C.cols
    return (
        view(history[0], s, k, 1, n),
        view(history[1], s, k, n, n),
        view(history[2], s, k, 1, n),
        view(history[3], s, k, n, n),
        view(history[4], s, k, 1, m),
        view(history[5], s, k, m, m),
        view(history[6], s, k, n, m),
        view(history[7], s, k, 1, 1),
        view(history[8], s, k, 1, 1),
    )


@part
def is_constant(block: Any) -> bool:
    """Whether the terms that move the covariance are the same at every step."""
    A, C, W, R, GS = block[0], block[1], block[2], block[3], block[4]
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
def _weigh(
    floor: Matrix, P: Matrix, Ct2: Matrix, R: Matrix, roots: Matrix, fraction: float, arena: Matrix
) -> tuple[float, float]:
    """Fill `floor` with the variances below which an update's would be lost.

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
        # A logarithm costs as much as a small step, so the factors share one while they can.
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
def _is_clear(Pn: Matrix, clear: Matrix, W: Matrix, guard: Any, arena: Matrix) -> bool:
    """Whether a prediction stands clear of the rounding errors that made it."""
    fraction, every_direction, noise_fraction = guard
    safe = noise_suffices = True
    for i in range(Pn.rows):
        clear[0, i] += fraction * W[i, i]
        noise_suffices &= clear[0, i] <= noise_fraction * W[i, i]
        safe &= (Pn[i, i] >= clear[0, i]) & math.isfinite(Pn[i, i])
    if safe & every_direction & (not noise_suffices):
        return is_definite(Pn, clear, arena)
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
    series: tuple[int, int],
    steps: tuple[int, int],
    belief: tuple[Array, Array],
    history: Any,
    offset: int,
    guard: tuple[float, bool, float],
    structure: bool | None,
    work: Array,
) -> int:
    """Filter these series over these steps, moving the belief, of shapes (N, 1, …), in place.

    Return the first unsafe step of any series. Those before it have then gone past that step.
    `structure` is None for exact sizes, which removes the code that uses it.
    """
    n, m = size_of(sizes[0]), size_of(sizes[1])
    As, Cs, Ws, Rs, GSs, drifts, shifts, ys, gate, moves = block
    arena, limits = piece(work, 0, 1, 1), piece(gate, 0, 1, m + 1)
    x, xf, xn = scratch(arena, 1, n), scratch(arena, 1, n), scratch(arena, 1, n)
    P, Pf, Pn = scratch(arena, n, n), scratch(arena, n, n), scratch(arena, n, n)
    y, e, z = scratch(arena, 1, m), scratch(arena, 1, m), scratch(arena, 1, m)
    F, CP, V = scratch(arena, m, m), scratch(arena, m, n), scratch(arena, m, n)
    update = whitener, roots, U = scratch(arena, m, m), scratch(arena, 1, m), scratch(arena, m, n)
    floor, clear = scratch(arena, 1, n), scratch(arena, 1, n)
    At, At2 = scratch(arena, n, n), scratch(arena, n, n)
    Ct, Ct2 = scratch(arena, n, m), scratch(arena, n, m)
    if structure is not None:
        nonzeros, anchor = scratch(arena, n, 2 * n + 1), scratch(arena, n, n)
    exact, correlated, constant = structure is None, GSs.shape[1] > 0, is_constant(block)
    # A field is discarded if it has no room for the last step.
    last = offset + steps[1] - 1
    keep_P, keep_Pf = history[1].shape[1] > last, history[3].shape[1] > last
    keep_F, keep_K = history[5].shape[1] > last, history[6].shape[1] > last
    used, stop = arena[0, 0], steps[1]
    for s in range(series[0], series[1]):
        arena[0, 0] = used
        copy(x, view(belief[0], s, 0, 1, n))
        symmetrize(P, view(belief[1], s, 0, n, n), arena)
        noise_suffices = (Ws.shape[1] == 1) & (not correlated) and _holds_noise_fraction(
            view(Ws, s, 0, n, n), arena
        )
        checks = guard[0], guard[1], CONSTANT_NOISE_FRACTION if noise_suffices else guard[2]
        steady, thin, exponent, factor = 0, False, 0.0, 1.0
        for k in range(steps[0], stop):
            arena[0, 0] = used
            A, C, W = view(As, s, k, n, n), view(Cs, s, k, m, n), view(Ws, s, k, n, n)
            R, out = view(Rs, s, k, m, m), history_at(history, s, offset + k, C)
            fresh = exact | (k == steps[0])
            if fresh | (Cs.shape[1] > 1):
                transpose(Ct, C)
                square(Ct2, Ct)
            add_scaled(y, -1.0, view(shifts, s, k, 1, m), view(ys, s, k, 1, m))
            subtract_product(e, y, x, Ct)
            count = count_observed(y)
            steady = steady if (count == m) & (k < moves) else 0
            moving, informed = steady < SETTLING_STEPS, exact | (count > 0)

            if moving:
                if keep_F | informed:
                    expect(out[1], 1)
                    multiply(CP, C, P)
                    expect(C, 1)
                    expect(R, 1)
                    add_symmetric(F, R, CP, Ct)
                    expect(A, 1)
                    expect(out[6], 1)
                    expect(out[5], 1)
                if not informed:
                    fill(roots, 0.0)
                else:
                    _condition_jointly(Pf, P, CP, F, y, update, arena)
                exponent, factor = _weigh(floor, P, Ct2, R, roots, guard[0], arena)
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

            copy(out[0], x)
            copy(out[2], xf)
            copy(out[4], e)
            out[8][0, 0] = nis
            if keep_P:
                copy(out[1], P)
            if keep_Pf and structure is not None:
                copy(out[3], Pf)
            elif keep_Pf:  # At some exact sizes, UᵀU comes out asymmetric in its last bit.
                expect(out[3], 1)
                symmetrize(out[3], Pf, arena)
            if keep_F:
                symmetrize(out[5], F, arena)
            if keep_K:
                if not count:
                    fill(out[6], 0.0)
                elif structure is not None and not moving:
                    copy(out[6], view(history[6], s, offset + k - 1, n, m))
                else:
                    multiply(out[6], U.T, whitener)

            if k < moves:
                if fresh | (As.shape[1] > 1):
                    if structure is not None and (n >= _FEWEST_SPARSE) & (not correlated):
                        thin = 4 * sparse.compress(nonzeros, A) <= n * n
                    if not thin:
                        transpose(At, A)
                        square(At2, At)
                drift = view(drifts, s, k, 1, n)
                if structure is not None and thin:
                    sparse.apply(xn, drift, nonzeros, xf)
                    if moving:
                        sparse.congruence(Pn, W, nonzeros, Pf, arena)
                        sparse.apply_squared(clear, nonzeros, floor)
                else:
                    add_product(xn, drift, xf, At)
                    if moving:
                        _predict_dense(Pn, Pf, A, At, W, arena)
                        multiply(clear, floor, At2)
                if correlated & (count > 0):
                    if moving:
                        _correlate(Pn, V, view(GSs, s, k, n, m), At, update, arena)
                    add_product(xn, xn, z, V)
                if moving:
                    symmetrize(Pn, Pn, arena)
                    safe &= _is_clear(Pn, clear, W, checks, arena)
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
            # Last, because a call makes the processor put away every matrix that it holds.
            if factor != 1.0:
                exponent, factor = exponent + math.log(factor), 1.0
            out[7][0, 0] = exponent - 0.5 * (nis + count * LOG_2PI) if count else 0.0
        copy(view(belief[0], s, 0, 1, n), x)
        copy(view(belief[1], s, 0, n, n), P)
    return stop
