"""Outputs with independent noises, taken one at a time: O(m n²) in place of O(m³).

This is the same Cholesky factorisation S = L Lᵀ as the joint update's, without forming S or L.
Both leave U = L⁻¹ C P, and the diagonal of L⁻¹ as `roots`, which is 0 for a missing output.
"""

import math

from ltvkf._core.kalman.numba.ir.jit import part
from ltvkf._core.kalman.numba.ir.matrix import Matrix, row, scratch
from ltvkf._core.kalman.numba.ir.vector import (
    add_product,
    add_scaled,
    copy,
    fill,
    multiply,
    scale,
    subtract_product,
)


@part
def condition(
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
def standardize(z: Matrix, change: Matrix, C: Matrix, e: Matrix, U: Matrix, roots: Matrix) -> None:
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
def substitute(out: Matrix, C: Matrix, U: Matrix, roots: Matrix, arena: Matrix) -> None:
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
