"""Ordinary steps, compiled. They follow `covariance_step`, and check as `covariance_report`."""

import math
from typing import Any

from ltvkf._kernels.compiled import triangular
from ltvkf._kernels.compiled.algebra import is_definite, symmetrize, whiten
from ltvkf._kernels.compiled.jit import kernel, part
from ltvkf._kernels.compiled.matrix import Matrix, Size, piece, scratch, size_of, view
from ltvkf._kernels.compiled.vector import (
    add_product,
    add_scaled,
    copy,
    expect,
    fill,
    multiply,
    square,
    subtract_product,
    transpose,
)
from ltvkf._kernels.layout import LOG_2PI
from ltvkf._kernels.linalg import Array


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
def _weigh(
    whitener: Matrix, z: Matrix, e: Matrix, size: Matrix
) -> tuple[float, float, float, float, int]:
    """Standardise the innovation into z. Return its square, the density as an exponent and a
    factor, the cancellation in S, and the number of observed outputs."""
    nis, log_scale, product, cancellation, count = 0.0, 0.0, 1.0, 1.0, 0
    for i in range(e.cols):
        total = 0.0
        for j in range(i + 1):
            total += 0.0 if math.isnan(e[0, j]) else whitener[i, j] * e[0, j]
        z[0, i] = total
        nis += total * total
        if not math.isnan(e[0, i]):
            count += 1
            cancellation = max(cancellation, size[0, i] * whitener[i, i] * whitener[i, i])
            # A logarithm costs as much as a small step, so the factors share one while they can.
            if not 1e-140 < product < 1e140:
                log_scale, product = log_scale + math.log(product), 1.0
            product *= whitener[i, i]
    return nis, log_scale - 0.5 * (nis + count * LOG_2PI), product, cancellation, count


@part
def _correlate(xn: Matrix, Pn: Matrix, X: Matrix, At: Matrix, update: Any, arena: Matrix) -> None:
    """Add to a prediction what the measurement tells of the process noise."""
    whitener, U, z = update
    m, n = U.rows, U.cols
    Xt, V, UAt = scratch(arena, m, n), scratch(arena, m, n), scratch(arena, m, n)
    transpose(Xt, X)
    multiply(V, whitener, Xt)
    multiply(UAt, U, At)
    add_product(xn, xn, z, V)
    subtract_product(Pn, Pn, UAt.T, V)
    add_scaled(UAt, 1.0, V, UAt)
    subtract_product(Pn, Pn, V.T, UAt)


@part
def step(
    terms: Any,
    y: Matrix,
    x: Matrix,
    P: Matrix,
    root: Matrix | None,
    flags: tuple[bool, bool],
    gate: Matrix,
    guard: tuple[float, bool, float],
    out: Any,
    arena: Matrix,
) -> bool:
    """Move (x, P) on by one step and fill `out`; or leave (x, P) and return False if unsafe.

    Given a factor `root` of P, work on that, and square it only to report it. S is then ignored.
    """
    A, C, W, R, X, drift = terms
    moves, correlated = flags
    share, every_direction, noise_share = guard
    m, n = C.rows, C.cols
    Ct, CP, S = scratch(arena, n, m), scratch(arena, m, n), scratch(arena, m, m)
    e, z, size = scratch(arena, 1, m), scratch(arena, 1, m), scratch(arena, 1, m)
    floor = scratch(arena, 1, n)
    transpose(Ct, C)
    whitener, U, filtered = scratch(arena, m, m), scratch(arena, m, n), scratch(arena, n, n)
    if root is None:
        expect(out[1], 1)
        multiply(CP, C, P)
        expect(C, 1)
        expect(R, 1)
        add_product(S, R, CP, Ct)
        expect(A, 1)
        whiten(whitener, S, y, arena)
        expect(out[6], 1)
        expect(out[5], 1)
        multiply(U, whitener, CP)
        safe = True
    else:
        seen = scratch(arena, n, m)
        multiply(seen, root, Ct)
        add_product(S, R, seen.T, seen)
        copy(filtered, root)
        safe = triangular.condition(filtered, seen, R, y, whitener, U, arena)
    subtract_product(e, y, x, Ct)
    for i in range(n):
        floor[0, i] = P[i, i]
    for i in range(m):
        size[0, i] = R[i, i]
    square(Ct, Ct)
    add_product(size, size, floor, Ct)

    nis, exponent, factor, cancellation, count = _weigh(whitener, z, e, size)
    finite = exponent + factor
    safe &= factor > 0.0
    if nis > gate[0, count]:
        fill(whitener, 0.0)
        fill(z, 0.0)
        fill(e, math.nan)
        fill(U, 0.0)
        exponent, factor = 0.0, 1.0
        if root is not None:
            copy(filtered, root)
    xf, Pf = scratch(arena, 1, n), scratch(arena, n, n)
    add_product(xf, x, z, U)
    if root is None:
        subtract_product(Pf, P, U.T, U)
    else:
        multiply(Pf, filtered.T, filtered)
    safe &= share * cancellation < 1.0
    for i in range(m):
        finite += size[0, i]
    for i in range(n):
        floor[0, i] *= share * cancellation
        safe &= Pf[i, i] >= floor[0, i]

    copy(out[0], x)
    copy(out[1], P)
    copy(out[2], xf)
    # At some sizes, UᵀU comes out asymmetric in its last bit.
    symmetrize(out[3], Pf, arena)
    copy(out[4], e)
    symmetrize(out[5], S, arena)
    multiply(out[6], U.T, whitener)
    out[8][0, 0] = nis

    xn, Pn = scratch(arena, 1, n), scratch(arena, n, n)
    if moves:
        At, PAt, clear = scratch(arena, n, n), scratch(arena, n, n), scratch(arena, 1, n)
        transpose(At, A)
        add_product(xn, drift, xf, At)
        if root is None:
            expect(W, 1)
            multiply(PAt, Pf, At)
            expect(out[3], 1)
            add_product(Pn, W, A, PAt)
            if correlated:
                _correlate(xn, Pn, X, At, (whitener, U, z), arena)
        else:
            safe &= triangular.predict(root, filtered, At, W, arena)
            multiply(Pn, root.T, root)
        symmetrize(Pn, Pn, arena)
        square(At, At)
        multiply(clear, floor, At)
        ample = True
        for i in range(n):
            clear[0, i] += share * W[i, i]
            ample &= clear[0, i] <= noise_share * W[i, i]
            safe &= Pn[i, i] >= clear[0, i]
        if every_direction and not ample:
            safe &= is_definite(Pn, clear, arena)
    else:
        copy(xn, xf)
        copy(Pn, out[3])
    for i in range(n):
        finite += xn[0, i] + Pn[i, i]
    if not (safe and math.isfinite(finite)):
        return False
    copy(x, xn)
    copy(P, Pn)
    # Last, because a call makes the processor put away every matrix that it holds.
    out[7][0, 0] = exponent + math.log(factor)
    return True


@kernel
def filter_block(
    sizes: tuple[Size, Size],
    block: Any,
    series: tuple[int, int],
    steps: tuple[int, int],
    belief: tuple[Array, Array],
    history: Any,
    offset: int,
    guard: tuple[float, bool, float],
    factored: bool | None,
    work: Array,
) -> int:
    """Filter these series over these steps, moving the belief, of shapes (N, 1, …), in place.

    Return the first unsafe step of any series. Those before it have then gone past that step.
    Unless `factored` is None, the steps are done on triangular factors.
    """
    n, m = size_of(sizes[0]), size_of(sizes[1])
    A, C, W, R, X, drift, shift, y, gate, moves = block
    arena, limits = piece(work, 0, 1, 1), piece(gate, 0, 1, m + 1)
    x, P, centred = scratch(arena, 1, n), scratch(arena, n, n), scratch(arena, 1, m)
    root = scratch(arena, n, n)
    used, stop = arena[0, 0], steps[1]
    for s in range(series[0], series[1]):
        arena[0, 0] = used
        copy(x, view(belief[0], s, 0, 1, n))
        copy(P, view(belief[1], s, 0, n, n))
        if factored is not None and not triangular.cholesky(root, P, x, arena):
            return steps[0]
        for k in range(steps[0], stop):
            arena[0, 0] = used
            terms = (
                view(A, s, k, n, n),
                view(C, s, k, m, n),
                view(W, s, k, n, n),
                view(R, s, k, m, m),
                view(X, s, k, n, m),
                view(drift, s, k, 1, n),
            )
            add_scaled(centred, -1.0, view(shift, s, k, 1, m), view(y, s, k, 1, m))
            out, flags = history_at(history, s, offset + k, terms[1]), (k < moves, X.shape[1] > 0)
            if factored is None:
                safe = step(terms, centred, x, P, None, flags, limits, guard, out, arena)
            else:
                safe = step(terms, centred, x, P, root, flags, limits, guard, out, arena)
            if not safe:
                stop = k
                break
        copy(view(belief[0], s, 0, 1, n), x)
        copy(view(belief[1], s, 0, n, n), P)
    return stop
