"""The backward pass of the gradient, compiled. See `kalman.numpy.adjoint` for the equations."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ltvkf._core.kalman.numba.covariance_filter import history_at
from ltvkf._core.kalman.numba.ir.jit import kernel, part
from ltvkf._core.kalman.numba.ir.matrix import Matrix, Size, piece, scratch, size_of, view
from ltvkf._core.kalman.numba.ir.vector import (
    add_product,
    add_scaled,
    copy,
    expect,
    fill,
    multiply,
    multiply_symmetric,
    scale,
    subtract_product,
    transpose,
)
from ltvkf._core.kalman.numba.launch import (
    Pair,
    Span,
    estimated_seconds,
    in_segments,
    new_arena,
    plan,
    split_series,
)
from ltvkf._core.kalman.numba.parts.algebra import symmetrize, whiten
from ltvkf._core.kalman.numpy.adjoint import Seeds, Slopes
from ltvkf._core.kalman.records import (
    FILTERED_COV,
    FILTERED_MEAN,
    GAIN,
    INNOVATION_COV,
    INNOVATIONS,
    PREDICTED_MEAN,
    Block,
    History,
)
from ltvkf._core.linalg.stacks import Array, diagonal
from ltvkf._core.system.threads import run_all, split
from ltvkf._core.tolerances import WARM_START_RTOL


def adjoint(
    block: Block,
    history: History,
    seeds: Seeds,
    steps: tuple[int, int],
    state: tuple[Array, Array],
    out: Slopes,
) -> None:
    """As `kalman.numpy.adjoint.adjoint`."""
    series, _, n, m = history.gain.shape
    seconds = estimated_seconds(series * (steps[1] - steps[0]), n + m)
    sizes, _, threads = plan("adjoint", block, 2 * seconds)
    known = (block.A, block.C, block.GS, seeds.errors), tuple(history), seeds.first

    def call(some: Span, span: Span, moved: Pair, into: Sequence[Array]) -> None:
        _pull_back(sizes, *known, some, span, moved, tuple(into), new_arena(n, m))

    if series > 1 or threads == 1:
        run_all(lambda some: call(some, steps, state, out), split(0, series, threads))
        return
    # As in the filter, each earlier part starts from a guess that a stable predictor forgets.
    segments, warm_steps = split_series(*steps, threads)
    sums: dict[Span, list[Array]] = {}

    def run(span: Span, moved: Pair) -> None:
        sums[span] = [field if field.shape[1] > 1 else np.zeros_like(field) for field in out]
        call((0, 1), span, moved, sums[span])

    def warm_up(span: Span, moved: Pair) -> bool:
        moved[0][:], moved[1][:] = 0.0, 0.0
        call((0, 1), (span[1], span[1] + warm_steps), moved, [field[:, :1].copy() for field in out])
        return True

    state[0][:], state[1][:] = in_segments(segments[::-1], state, warm_up, run, _same)[1]
    for index, field in enumerate(out):
        if field.shape[1] == 1:
            field += sum(sums[span][index] for span in segments)


def _same(a: Pair, b: Pair) -> bool:
    size = np.sqrt(np.abs(diagonal(a[1])) + a[0] ** 2)
    scales = size, size[..., None] * size[..., None, :]
    return all(
        (abs(x - y) <= WARM_START_RTOL * unit).all()
        for x, y, unit in zip(a, b, scales, strict=True)
    )


@part
def _target(field: Array, s: int, k: int, like: Matrix) -> Matrix:
    """Where to add a step's derivative. A row of its own is cleared, so a part can be redone."""
    target = view(field, s, k, like.rows, like.cols)
    if field.shape[1] > 1:
        fill(target, 0.0)
    return target


@kernel
def _pull_back(
    sizes: tuple[Size, Size],
    arrays: Any,
    history: Any,
    first: int,
    series: tuple[int, int],
    steps: tuple[int, int],
    state: tuple[Array, Array],
    out: Any,
    work: Array,
) -> None:
    n, m = size_of(sizes[0]), size_of(sizes[1])
    As, Cs, GSs, seeds = arrays
    dAs, dCs, dWs, dRs, dGSs, d_drifts, d_shifts = out
    arena = piece(work, 0, 1, 1)
    dx, dP, pulled = scratch(arena, 1, n), scratch(arena, n, n), scratch(arena, 1, n)
    whitener, precision, dF = scratch(arena, m, m), scratch(arena, m, m), scratch(arena, m, m)
    e, z, de = scratch(arena, 1, m), scratch(arena, 1, m), scratch(arena, 1, m)
    through, g = scratch(arena, 1, m), scratch(arena, 1, n)
    L, dPL, dGS = scratch(arena, n, m), scratch(arena, n, m), scratch(arena, n, m)
    Kt, dFC = scratch(arena, m, n), scratch(arena, m, n)
    Phi, cross, product = scratch(arena, n, n), scratch(arena, n, n), scratch(arena, n, n)
    used = arena[0, 0]
    for s in range(series[0], series[1]):
        copy(dx, view(state[0], s, 0, 1, n))
        copy(dP, view(state[1], s, 0, n, n))
        for k in range(steps[1] - 1, steps[0] - 1, -1):
            arena[0, 0] = used
            # The last step has no transition. It reads row 0, which λ = Λ = 0 then cancel.
            A, C = view(As, s, k, n, n), view(Cs, s, k, m, n)
            errors, now = view(seeds, s, k, 1, m), history_at(history, s, k, C)
            counted = 1.0 if k >= first else 0.0
            expect(A, -1)
            expect(now[INNOVATION_COV], -1)
            whiten(whitener, now[INNOVATION_COV], now[INNOVATIONS], arena)
            multiply(precision, whitener.T, whitener)
            for i in range(m):
                e[0, i] = 0.0 if math.isnan(now[INNOVATIONS][0, i]) else now[INNOVATIONS][0, i]
            multiply(z, e, precision)
            transpose(Kt, now[GAIN])
            multiply(L, A, now[GAIN])
            expect(now[FILTERED_COV], -1)
            multiply(cross, A, now[FILTERED_COV])
            if GSs.shape[1]:
                GS = view(GSs, s, k, n, m)
                add_product(L, L, GS, precision)
                subtract_product(cross, cross, GS, Kt)
            subtract_product(Phi, A, L, C)
            subtract_product(dF, precision, z.T, z)
            scale(dF, -0.5 * counted, dF)
            multiply(through, dx, L)
            expect(C, -1)
            multiply(dPL, dP, L)
            expect(now[GAIN], -1)
            multiply(dGS, dx.T, z)
            add_scaled(dGS, -2.0, dPL, dGS)

            dA, dC = _target(dAs, s, k, A), _target(dCs, s, k, C)
            multiply(product, dP, cross)
            add_scaled(dA, 2.0, product, dA)
            add_product(dA, dA, dx.T, now[FILTERED_MEAN])
            add_scaled(de, -counted, z, through)
            add_product(dC, dC, dGS.T, cross)
            subtract_product(dC, dC, de.T, now[FILTERED_MEAN])
            subtract_product(dC, dC, errors.T, now[PREDICTED_MEAN])
            add_scaled(dC, -counted, Kt, dC)
            dW, dR = _target(dWs, s, k, dP), _target(dRs, s, k, dF)
            add_scaled(dW, 1.0, dP, dW)
            add_scaled(dR, 1.0, dF, dR)
            add_product(dR, dR, L.T, dPL)
            subtract_product(dR, dR, through.T, z)
            symmetrize(dR, dR, arena)
            total, drift = _target(dGSs, s, k, dGS), _target(d_drifts, s, k, dx)
            add_scaled(total, 1.0, dGS, total)
            add_scaled(drift, 1.0, dx, drift)
            shift = _target(d_shifts, s, k, de)
            add_scaled(de, 1.0, errors, de)
            add_scaled(shift, -1.0, de, shift)

            multiply(pulled, dx, Phi)
            multiply(g, z, C)
            add_scaled(de, -counted, z, errors)
            subtract_product(dx, pulled, de, C)
            expect(dA, -1)
            multiply(product, dP, Phi)
            expect(dW, -1)
            multiply_symmetric(dP, Phi.T, product)
            expect(dC, -1)
            expect(dR, -1)
            add_product(dP, dP, pulled.T, g)
            multiply(dFC, dF, C)
            add_product(dP, dP, C.T, dFC)
            symmetrize(dP, dP, arena)
        copy(view(state[0], s, 0, 1, n), dx)
        copy(view(state[1], s, 0, n, n), dP)
