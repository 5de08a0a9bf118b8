"""The backward pass of the covariance form, compiled. See `covariance_smoother`."""

import math
from typing import Any

from ltvkf._kernels.compiled.algebra import symmetrize, whiten
from ltvkf._kernels.compiled.covariance import history_at
from ltvkf._kernels.compiled.jit import kernel, part
from ltvkf._kernels.compiled.matrix import Matrix, Size, piece, scratch, size_of, view
from ltvkf._kernels.compiled.vector import (
    add_product,
    copy,
    expect,
    multiply,
    square,
    subtract_product,
    transpose,
)
from ltvkf._kernels.linalg import Array


@part
def _correct(
    Bt: Matrix,
    now: Any,
    following: Matrix,
    r: Matrix,
    N: Matrix,
    out: Any,
    share: float,
    arena: Matrix,
) -> bool:
    """Write one step's smoothed moments, and say whether they kept their digits."""
    n = N.rows
    BN, cov, B = scratch(arena, n, n), scratch(arena, n, n), scratch(arena, n, n)
    mean, own, terms = scratch(arena, 1, n), scratch(arena, 1, n), scratch(arena, 1, n)
    expect(out[1], -1)
    multiply(BN, Bt.T, N)
    expect(following, -1)
    add_product(mean, now[2], r, Bt)
    subtract_product(cov, now[3], BN, Bt)
    copy(out[0], mean)
    symmetrize(out[1], cov, arena)
    transpose(B, Bt)
    expect(out[2], -1)
    subtract_product(out[2], B, BN, following)
    for i in range(n):
        own[0, i] = N[i, i]
    square(B, Bt)
    multiply(terms, own, B)
    safe = True
    for i in range(n):
        safe &= (cov[i, i] >= share * (now[3][i, i] + terms[0, i])) & math.isfinite(mean[0, i])
    return safe


@kernel
def smooth_block(
    sizes: tuple[Size, Size],
    block: Any,
    series: tuple[int, int],
    steps: tuple[int, int],
    evidence: tuple[Array, Array],
    history: Any,
    offset: int,
    smoothed: Any,
    share: float,
    work: Array,
) -> int:
    """Smooth these series back over these steps, moving (r, N), of shapes (N, 1, …), in place.

    Return the last unsafe step of any series, or −1.
    """
    n, m = size_of(sizes[0]), size_of(sizes[1])
    As, Cs, Xs, moves = block[0], block[1], block[4], block[9]
    arena = piece(work, 0, 1, 1)
    r, N, pulled = scratch(arena, 1, n), scratch(arena, n, n), scratch(arena, 1, n)
    Phi, Bt, NPhi = scratch(arena, n, n), scratch(arena, n, n), scratch(arena, n, n)
    whitener, white_C, AK = scratch(arena, m, m), scratch(arena, m, n), scratch(arena, n, m)
    z, V, Xt = scratch(arena, 1, m), scratch(arena, m, n), scratch(arena, m, n)
    used, unsafe = arena[0, 0], -1
    for s in range(series[0], series[1]):
        copy(r, view(evidence[0], s, 0, 1, n))
        copy(N, view(evidence[1], s, 0, n, n))
        for k in range(steps[1] - 1, max(steps[0] - 1, unsafe), -1):
            arena[0, 0] = used
            A, C, at = view(As, s, k, n, n), view(Cs, s, k, m, n), offset + k
            now = history_at(history, s, at, C)
            e, K = now[4], now[6]
            mean, cov = view(smoothed[0], s, at, 1, n), view(smoothed[1], s, at, n, n)
            expect(C, -1)
            expect(now[5], -1)
            whiten(whitener, now[5], e, arena)
            multiply(white_C, whitener, C)
            for i in range(m):
                total = 0.0
                for j in range(i + 1):
                    total += 0.0 if math.isnan(e[0, j]) else whitener[i, j] * e[0, j]
                z[0, i] = total
            if k >= moves:
                copy(mean, now[2])
                copy(cov, now[3])
                multiply(r, z, white_C)
                multiply(N, white_C.T, white_C)
                continue

            expect(K, -1)
            multiply(AK, A, K)
            subtract_product(Phi, A, AK, C)
            multiply(Bt, A, now[3])
            if Xs.shape[1]:
                X = view(Xs, s, k, n, m)
                transpose(Xt, X)
                multiply(V, whitener, Xt)
                subtract_product(Phi, Phi, V.T, white_C)
                transpose(V, K)
                subtract_product(Bt, Bt, X, V)
            out = (mean, cov, view(smoothed[2], s, at, n, n))
            if not _correct(Bt, now, view(history[1], s, at + 1, n, n), r, N, out, share, arena):
                unsafe = k
                break
            multiply(pulled, r, Phi)
            add_product(r, pulled, z, white_C)
            expect(A, -1)
            multiply(NPhi, N, Phi)
            expect(now[3], -1)
            multiply(N, Phi.T, NPhi)
            add_product(N, N, white_C.T, white_C)
        copy(view(evidence[0], s, 0, 1, n), r)
        copy(view(evidence[1], s, 0, n, n), N)
    return unsafe
