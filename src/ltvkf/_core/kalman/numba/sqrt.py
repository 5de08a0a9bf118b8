"""The square-root form, compiled. The steps and the table are those of `sqrt_filter`.

Sources: the offset, its m derivatives by y, n of ξ, and the noise. Targets: m of y, n of the state,
n of the next state, the sources' own means, and ξ as it was before the step.
Factors are held transposed, one source in each row.
"""

import math
from typing import Any

from ltvkf._core.kalman.beliefs import CENTER_LIMIT
from ltvkf._core.kalman.numba.covariance import history_at
from ltvkf._core.kalman.numba.ir.jit import kernel, part
from ltvkf._core.kalman.numba.ir.matrix import Matrix, Size, piece, row, scratch, size_of, view
from ltvkf._core.kalman.numba.ir.vector import (
    add_product,
    add_scaled,
    copy,
    fill,
    multiply,
    transpose,
)
from ltvkf._core.kalman.numba.parts.algebra import symmetrize
from ltvkf._core.kalman.numba.parts.sqrt_array import concentrate, largest_entry, substitute
from ltvkf._core.kalman.numba.sqrt_update import add_loadings, condition
from ltvkf._core.kalman.records import Status
from ltvkf._core.linalg.stacks import Array

_DONE, _OVERFLOW, _CONTRADICTION = int(Status.DONE), int(Status.OVERFLOW), int(Status.CONTRADICTION)


@part
def _report(
    loadings: Matrix, root: Any, C: Matrix, R: Matrix, y: Matrix, out: Any, arena: Matrix
) -> float:
    """Write the moments, innovation and gain. Return a number that is finite if they are."""
    offset, factor, center = root
    m, n = C.rows, C.cols
    x, xf, Pf = scratch(arena, 1, n), scratch(arena, 1, n), scratch(arena, n, n)
    Ct, seen, S = scratch(arena, n, m), scratch(arena, n, m), scratch(arena, m, m)
    predicted = scratch(arena, 1, m)
    add_product(x, offset, center, factor)
    copy(out[0], x)
    multiply(out[1], factor.T, factor)
    copy(xf, piece(loadings, m, 1, n))
    fill(Pf, 0.0)
    for j in range(1 + m, loadings.rows):
        state = piece(row(loadings, j), m, 1, n)
        add_scaled(xf, loadings[j, m + 2 * n], state, xf)
        add_product(Pf, Pf, state.T, state)
    copy(out[2], xf)
    copy(out[3], Pf)
    transpose(Ct, C)
    multiply(predicted, x, Ct)
    add_scaled(out[4], -1.0, predicted, y)
    multiply(seen, factor, Ct)
    add_product(S, R, seen.T, seen)
    symmetrize(out[5], S, arena)
    total = 0.0
    for i in range(m):
        total += S[i, i] + predicted[0, i]
        for j in range(n):
            out[6][j, i] = loadings[1 + i, m + j]
    for i in range(n):
        total += xf[0, i]
    return total


@part
def _write_link(link: Matrix, j: int, source: Matrix, m: int, n: int) -> None:
    for i in range(link.cols):
        link[j, i] = source[0, m + i if i < n else m + n + 1 + i]


@part
def _reduce(table: Any, root: Any, m: int, link: Matrix, arena: Matrix) -> float:
    """Make the next root and any link. Return a number that is finite if the root is."""
    loadings, terms = table
    offset, factor, center = root
    n = factor.rows
    finite, mean = (1 + m, loadings.rows), m + 2 * n
    removed, total = scratch(arena, 1, loadings.cols), 0.0
    for j in range(loadings.rows):
        fill(piece(row(terms, j), m, 1, n), math.nan)
    for source in range(n):
        t = largest_entry(loadings, finite, (m + n, mean))[1]
        center[0, source] = 0.0
        if concentrate(loadings, terms, finite, t, removed, arena):
            center[0, source], moved = removed[0, mean], loadings[0, t] / removed[0, t]
            if abs(moved) <= CENTER_LIMIT:
                center[0, source] += moved
                substitute(loadings, terms, 1, t, removed, arena)
        copy(row(factor, source), piece(removed, m + n, 1, n))
        _write_link(link, 1 + source, removed, m, n)
    copy(offset, piece(loadings, m + n, 1, n))
    if link.cols:
        for j in range(finite[0], finite[1]):
            add_scaled(row(loadings, 0), loadings[j, mean], row(loadings, j), row(loadings, 0))
            _write_link(link, n + j - m, row(loadings, j), m, n)
        _write_link(link, 0, row(loadings, 0), m, n)
        fill(row(link, link.rows - 1), 0.0)
        copy(piece(row(link, link.rows - 1), 0, 1, n), center)
    for i in range(n):
        total += offset[0, i]
        for j in range(n):
            total += factor[j, i] ** 2
    return total


@kernel
def filter_block(
    sizes: tuple[Size, ...],
    block: Any,
    noises: tuple[Array, int],
    series: tuple[int, int],
    steps: tuple[int, int],
    roots: tuple[Array, Array, Array],
    history: Any,
    offset: int,
    optional: tuple[Array, Array],
    work: Array,
) -> tuple[int, int, int, int]:
    """Filter these series over these steps, moving the roots, of shapes (N, 1, …), in place.

    `sizes` are n, m, the table's shape and a link's. `optional` is `links` and `whitened`.
    Return the fields of an `Outcome`.
    """
    n, m, sources, targets = (
        size_of(sizes[0]),
        size_of(sizes[1]),
        size_of(sizes[2]),
        size_of(sizes[3]),
    )
    As, Cs, _, Rs, _, drifts, shifts, ys, gate, moves = block
    (links, all_whitened), doubtful = optional, -1
    link_rows, link_cols = size_of(sizes[4]), size_of(sizes[5])
    arena = piece(work, 0, 1, 1)
    table = (scratch(arena, sources, targets), scratch(arena, sources, targets))
    y, centred, At = scratch(arena, 1, m), scratch(arena, 1, m), scratch(arena, n, n)
    whitened = scratch(arena, m, 1 + m)
    used = arena[0, 0]
    for s in range(series[0], series[1]):
        root = (
            view(roots[0], s, 0, 1, n),
            view(roots[1], s, 0, n, n),
            view(roots[2], s, 0, 1, n),
        )
        for k in range(steps[0], steps[1]):
            C, shift = view(Cs, s, k, m, n), view(shifts, s, k, 1, m)
            noise = view(noises[0], s, k - noises[1], m + n, sources - 1 - m - n)
            out = history_at(history, s, offset + k, C)
            copy(y, view(ys, s, k, 1, m))
            first_nis = 0.0
            while True:
                arena[0, 0] = used
                loglik, nis, degrees, contradicted, doubt = condition(
                    table, root, (C, noise, shift), y, whitened, arena
                )
                if not nis > gate[degrees]:
                    break
                first_nis = nis
                fill(y, math.nan)
            if contradicted:
                return _CONTRADICTION, k, s, -1
            add_scaled(centred, -1.0, shift, y)
            size = _report(table[0], root, C, view(Rs, s, k, m, m), centred, out, arena)
            if not math.isfinite(size + loglik):
                return _OVERFLOW, k, s, -1
            out[7][0, 0], out[8][0, 0] = loglik, nis + first_nis
            if all_whitened.shape[1]:
                copy(view(all_whitened, s, offset + k, m, 1 + m), whitened)
            if doubt and not 0 <= doubtful <= k:
                doubtful = k

            if k < moves:
                transpose(At, view(As, s, k, n, n))
            else:
                fill(At, 0.0)
                for i in range(n):
                    At[i, i] = 1.0
            for j in range(sources):
                add_loadings(table, j, m + n, piece(row(table[0], j), m, 1, n), At, arena)
            if k < moves:
                following = piece(table[0], m + n, 1, n)
                add_scaled(following, 1.0, view(drifts, s, k, 1, n), following)
            link = view(links, s, offset + k, link_rows, link_cols)
            if not math.isfinite(_reduce(table, root, m, link, arena)):
                return _OVERFLOW, k + 1, s, -1
    return _DONE, steps[1], 0, doubtful
