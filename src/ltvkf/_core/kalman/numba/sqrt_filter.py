"""The square-root form, compiled. `numpy.sqrt_filter` describes the method and the table.

Sources: the offset, its m derivatives by y, n of ξ, and the noise. Targets: m of y, n of the state,
n of the next state, the sources' own means, and ξ as it was before the step.

Factors are held transposed, one source in each row. `terms` is as wide as `loadings`, and is NaN
for the targets that need no test for cancellation.
"""

import math
from typing import Any

from ltvkf._core.kalman.numba.covariance_filter import history_at
from ltvkf._core.kalman.numba.ir.jit import kernel, part
from ltvkf._core.kalman.numba.ir.matrix import Matrix, Size, piece, row, scratch, size_of, view
from ltvkf._core.kalman.numba.ir.vector import (
    add_product,
    add_scaled,
    copy,
    fill,
    flush,
    multiply,
    scale,
    square,
    transpose,
)
from ltvkf._core.kalman.numba.parts.algebra import symmetrize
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
    Status,
)
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.tolerances import (
    CENTER_LIMIT,
    CONTRADICTION_RTOL,
    DEPENDENCE_RTOL,
    FAINT_INNOVATION_RTOL,
    SNR_CLASS_BITS,
    SQUARED_CANCELLATION_RTOL,
)

_DONE, _OVERFLOW, _CONTRADICTION = int(Status.DONE), int(Status.OVERFLOW), int(Status.CONTRADICTION)


@part
def clean(loadings: Matrix, terms: Matrix) -> None:
    """Set to zero what is no larger than its own rounding error, and its terms with it."""
    flush(loadings, loadings, SQUARED_CANCELLATION_RTOL, terms, loadings)
    flush(terms, loadings, SQUARED_CANCELLATION_RTOL, terms, terms)


@part
def concentrate(
    loadings: Matrix, terms: Matrix, sources: tuple[int, int], t: int, out: Matrix, arena: Matrix
) -> bool:
    """Reflect `sources` so that one alone loads on target t, and move its row to `out`.

    If none does, beyond rounding, make that exact, and return False.
    """
    used, width = arena[0, 0], loadings.cols
    pivot, largest, found = 0, 0.0, False
    for j in range(sources[0], sources[1]):
        entry = loadings[j, t]
        found |= (entry * entry > DEPENDENCE_RTOL * DEPENDENCE_RTOL * terms[j, t]) | (
            terms[j, t] == math.inf
        )
        if abs(entry) > abs(largest):
            pivot, largest = j, entry
    if not found:
        for j in range(sources[0], sources[1]):
            loadings[j, t], terms[j, t] = 0.0, 0.0
        fill(out, 0.0)
        return False

    mix, mixed_terms = scratch(arena, 1, width), scratch(arena, 1, width)
    ratio, own, own_terms = (
        scratch(arena, 1, width),
        scratch(arena, 1, width),
        scratch(arena, 1, width),
    )
    fill(mix, 0.0)
    fill(mixed_terms, 0.0)
    inverse, total = 1.0 / largest, 0.0
    for j in range(sources[0], sources[1]):
        v = loadings[j, t] * inverse
        if v != 0.0:
            total += v * v
            add_scaled(mix, v, row(loadings, j), mix)
            add_scaled(mixed_terms, v * v, row(terms, j), mixed_terms)
    norm = math.sqrt(total)
    scale(out, -1.0 / norm, mix)
    add_scaled(mix, norm, row(loadings, pivot), mix)
    add_scaled(mixed_terms, norm * (norm + 2.0), row(terms, pivot), mixed_terms)
    beta = inverse / (norm * (norm + 1.0))
    scale(ratio, inverse / norm, out)
    square(ratio, ratio)
    fill(row(loadings, pivot), 0.0)
    scale(row(terms, pivot), 0.0, row(terms, pivot))
    for j in range(sources[0], sources[1]):
        weight = loadings[j, t] * beta
        if weight != 0.0:
            add_scaled(own, -weight, mix, row(loadings, j))
            add_scaled(own_terms, weight * weight, mixed_terms, row(terms, j))
            add_scaled(own_terms, terms[j, t], ratio, own_terms)
            clean(own, own_terms)
            copy(row(loadings, j), own)
            copy(row(terms, j), own_terms)
            loadings[j, t], terms[j, t] = 0.0, 0.0
    arena[0, 0] = used
    return True


@part
def largest_entry(
    loadings: Matrix, sources: tuple[int, int], targets: tuple[int, int]
) -> tuple[int, int]:
    """The source and target of the largest of these loadings; the first, if all are zero."""
    source, target, largest = sources[0], targets[0], 0.0
    for j in range(sources[0], sources[1]):
        for t in range(targets[0], targets[1]):
            if abs(loadings[j, t]) > largest:
                source, target, largest = j, t, abs(loadings[j, t])
    return source, target


@part
def substitute(
    loadings: Matrix, terms: Matrix, count: int, t: int, removed: Matrix, arena: Matrix
) -> None:
    """Subtract from the first `count` rows the multiples of `removed` that take target t out."""
    used, width = arena[0, 0], loadings.cols
    ratio, squares = scratch(arena, 1, width), scratch(arena, 1, width)
    scale(ratio, 1.0 / removed[0, t], removed)
    square(squares, ratio)
    for j in range(count):
        weight = loadings[j, t]
        if weight != 0.0 or terms[j, t] != 0.0:
            add_scaled(row(terms, j), terms[j, t], squares, row(terms, j))
            add_scaled(row(loadings, j), -weight, ratio, row(loadings, j))
            clean(row(loadings, j), row(terms, j))
            loadings[j, t] = 0.0
    arena[0, 0] = used


@part
def add_loadings(table: Any, j: int, to: int, source: Matrix, Mt: Matrix, arena: Matrix) -> None:
    """Add source Mᵀ to row j, from target `to` on, and its squared terms to theirs."""
    used = arena[0, 0]
    squares, squared = scratch(arena, 1, Mt.rows), scratch(arena, Mt.rows, Mt.cols)
    square(squares, source)
    square(squared, Mt)
    all_loadings, all_terms = table
    loadings = piece(row(all_loadings, j), to, 1, Mt.cols)
    terms = piece(row(all_terms, j), to, 1, Mt.cols)
    square(terms, loadings)
    add_product(loadings, loadings, source, Mt)
    add_product(terms, terms, squares, squared)
    clean(loadings, terms)
    arena[0, 0] = used


@part
def _tabulate(table: Any, root: Any, Ct: Matrix, noise: Matrix, y: Matrix, arena: Matrix) -> None:
    loadings, terms = table
    offset, factor, center = root
    n, m = Ct.rows, Ct.cols
    mean = m + 2 * n
    fill(loadings, 0.0)
    fill(terms, math.nan)
    for j in range(loadings.rows):
        fill(piece(row(terms, j), 0, 1, m), 0.0)
        fill(piece(row(terms, j), m, 1, n), 0.0)
        fill(piece(row(terms, j), m + n, 1, n), 0.0)
    for i in range(m):
        loadings[0, i] = 0.0 if math.isnan(y[0, i]) else -y[0, i]
        loadings[1 + i, i] = -1.0
    for i in range(-1, n):
        source, j = (offset, 0) if i < 0 else (row(factor, i), 1 + m + i)
        copy(piece(row(loadings, j), m, 1, n), source)
        square(piece(row(terms, j), m, 1, n), source)
        add_loadings(table, j, 0, source, Ct, arena)
        if i >= 0:
            loadings[j, mean] = center[0, i]
        if i >= 0 and loadings.cols > mean + 1:
            loadings[j, mean + 1 + i] = 1.0
    for j in range(noise.cols):
        for i in range(m + n):
            t = i if i < m else n + i
            loadings[1 + m + n + j, t], terms[1 + m + n + j, t] = noise[i, j], noise[i, j] ** 2


@part
def _next_output(loadings: Matrix, finite: tuple[int, int], noise: Matrix, waiting: Matrix) -> int:
    """The waiting output with the best signal-to-noise class; the first, if R is singular."""
    m, rank, left, first = waiting.cols, 0, 0, -1
    for i in range(m - 1, -1, -1):
        if not math.isnan(waiting[0, i]):
            left, first = left + 1, i
    if left < 2:
        return first
    for j in range(noise.cols):
        loads = False
        for i in range(m):
            loads |= noise[i, j] != 0.0
        rank += loads
    best, best_class = first, -10000
    for i in range(m if rank >= m else 0):
        signal, size = 0.0, 0.0
        for j in range(finite[0], finite[1]):
            signal = max(signal, abs(loadings[j, i]))
        for j in range(noise.cols):
            size = max(size, abs(noise[i, j]))
        own = math.frexp(signal / size)[1] // SNR_CLASS_BITS
        if own > best_class and not math.isnan(waiting[0, i]):
            best, best_class = i, own
    return best


@part
def condition(
    table: Any, root: Any, terms_now: Any, y: Matrix, whitened: Matrix, arena: Matrix
) -> tuple[float, float, int, bool, bool]:
    """Observe y. Return the log-density, the NIS and its degrees, and (contradicted, doubtful)."""
    loadings, terms = table
    (C, noise, shift), (_, factor, center) = terms_now, root
    fill(whitened, 0.0)
    m, n = C.rows, C.cols
    finite = (1 + m, 1 + m + n + noise.cols)
    Ct, waiting, removed = (
        scratch(arena, n, m),
        scratch(arena, 1, m),
        scratch(arena, 1, loadings.cols),
    )
    transpose(Ct, C)
    add_scaled(waiting, -1.0, shift, y)
    _tabulate(table, root, Ct, noise, waiting, arena)
    loglik, nis, degrees, contradicted, inaccurate = 0.0, 0.0, 0, False, False
    for _ in range(m):
        t = _next_output(loadings, finite, noise, waiting)
        if t < 0:
            break
        waiting[0, t] = math.nan
        residual, residual_terms, size = loadings[0, t], terms[0, t], 0.0
        for j in range(finite[0], finite[1]):
            size += terms[j, t]
        if concentrate(loadings, terms, finite, t, removed, arena):
            spread = removed[0, t]
            for j in range(1 + m):
                whitened[t, j] = -loadings[j, t] / spread
            whitened[t, 0] -= removed[0, m + 2 * n]
            substitute(loadings, terms, finite[0], t, removed, arena)
            surprise = whitened[t, 0] ** 2
            loglik -= math.log(abs(spread)) + (LOG_2PI + surprise) / 2
            nis, degrees = nis + surprise, degrees + 1
            inaccurate |= spread**2 < FAINT_INNOVATION_RTOL**2 * size
        else:
            size = abs(y[0, t]) + abs(shift[0, t]) + math.sqrt(residual_terms)
            for i in range(n):
                for j in range(n):
                    size += abs(C[t, i] * factor[j, i]) * (abs(center[0, j]) + 0.1)
            contradicted |= abs(residual) > CONTRADICTION_RTOL * size
    return loglik, nis, degrees, contradicted, inaccurate


@part
def _report(
    loadings: Matrix, root: Any, C: Matrix, R: Matrix, y: Matrix, out: Any, arena: Matrix
) -> float:
    """Write the moments, innovation and gain. Return a number that is finite if they are."""
    offset, factor, center = root
    m, n = C.rows, C.cols
    x, xf, Pf = scratch(arena, 1, n), scratch(arena, 1, n), scratch(arena, n, n)
    Ct, seen, F = scratch(arena, n, m), scratch(arena, n, m), scratch(arena, m, m)
    predicted = scratch(arena, 1, m)
    add_product(x, offset, center, factor)
    copy(out[PREDICTED_MEAN], x)
    multiply(out[PREDICTED_COV], factor.T, factor)
    copy(xf, piece(loadings, m, 1, n))
    fill(Pf, 0.0)
    for j in range(1 + m, loadings.rows):
        state = piece(row(loadings, j), m, 1, n)
        add_scaled(xf, loadings[j, m + 2 * n], state, xf)
        add_product(Pf, Pf, state.T, state)
    copy(out[FILTERED_MEAN], xf)
    copy(out[FILTERED_COV], Pf)
    transpose(Ct, C)
    multiply(predicted, x, Ct)
    add_scaled(out[INNOVATIONS], -1.0, predicted, y)
    multiply(seen, factor, Ct)
    add_product(F, R, seen.T, seen)
    symmetrize(out[INNOVATION_COV], F, arena)
    total = 0.0
    for i in range(m):
        total += F[i, i] + predicted[0, i]
        for j in range(n):
            out[GAIN][j, i] = loadings[1 + i, m + j]
    for i in range(n):
        total += xf[0, i]
    return total


@part
def _write_conditional(conditional: Matrix, j: int, source: Matrix, m: int, n: int) -> None:
    for i in range(conditional.cols):
        conditional[j, i] = source[0, m + i if i < n else m + n + 1 + i]


@part
def _reduce(table: Any, root: Any, m: int, conditional: Matrix, arena: Matrix) -> float:
    """Make the next root and any backward conditional. Return a number that is finite if the root
    is."""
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
        _write_conditional(conditional, 1 + source, removed, m, n)
    copy(offset, piece(loadings, m + n, 1, n))
    if conditional.cols:
        for j in range(finite[0], finite[1]):
            add_scaled(row(loadings, 0), loadings[j, mean], row(loadings, j), row(loadings, 0))
            _write_conditional(conditional, n + j - m, row(loadings, j), m, n)
        _write_conditional(conditional, 0, row(loadings, 0), m, n)
        fill(row(conditional, conditional.rows - 1), 0.0)
        copy(piece(row(conditional, conditional.rows - 1), 0, 1, n), center)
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

    `sizes` are n, m, the table's shape and a backward conditional's. `optional` is `conditionals`
    and `whitened`. Return the fields of an `Outcome`.
    """
    states, outputs, table_rows, table_cols, kept_rows, kept_cols = sizes
    n, m, sources, targets = (
        size_of(states),
        size_of(outputs),
        size_of(table_rows),
        size_of(table_cols),
    )
    (offsets, factors, centers), (noise_factors, first_noise) = roots, noises
    As, Cs, _, Rs, _, drifts, shifts, ys, gate, moves = block
    (conditionals, all_whitened), inaccurate = optional, -1
    conditional_rows, conditional_cols = size_of(kept_rows), size_of(kept_cols)
    arena = piece(work, 0, 1, 1)
    table = loadings, _ = (scratch(arena, sources, targets), scratch(arena, sources, targets))
    y, centred, At = scratch(arena, 1, m), scratch(arena, 1, m), scratch(arena, n, n)
    whitened = scratch(arena, m, 1 + m)
    used = arena[0, 0]
    for s in range(series[0], series[1]):
        root = (
            view(offsets, s, 0, 1, n),
            view(factors, s, 0, n, n),
            view(centers, s, 0, 1, n),
        )
        for k in range(steps[0], steps[1]):
            C, shift = view(Cs, s, k, m, n), view(shifts, s, k, 1, m)
            noise = view(noise_factors, s, k - first_noise, m + n, sources - 1 - m - n)
            out = history_at(history, s, offset + k, C)
            copy(y, view(ys, s, k, 1, m))
            first_nis = 0.0
            while True:
                arena[0, 0] = used
                loglik, nis, degrees, contradicted, faint = condition(
                    table, root, (C, noise, shift), y, whitened, arena
                )
                if not nis > gate[degrees]:
                    break
                first_nis = nis
                fill(y, math.nan)
            if contradicted:
                return _CONTRADICTION, k, s, -1
            add_scaled(centred, -1.0, shift, y)
            size = _report(loadings, root, C, view(Rs, s, k, m, m), centred, out, arena)
            if not math.isfinite(size + loglik):
                return _OVERFLOW, k, s, -1
            out[LOGLIK_TERMS][0, 0], out[NIS][0, 0] = loglik, nis + first_nis
            if all_whitened.shape[1]:
                copy(view(all_whitened, s, offset + k, m, 1 + m), whitened)
            if faint and not 0 <= inaccurate <= k:
                inaccurate = k

            if k < moves:
                transpose(At, view(As, s, k, n, n))
            else:
                fill(At, 0.0)
                for i in range(n):
                    At[i, i] = 1.0
            for j in range(sources):
                add_loadings(table, j, m + n, piece(row(loadings, j), m, 1, n), At, arena)
            if k < moves:
                following = piece(loadings, m + n, 1, n)
                add_scaled(following, 1.0, view(drifts, s, k, 1, n), following)
            conditional = view(conditionals, s, offset + k, conditional_rows, conditional_cols)
            if not math.isfinite(_reduce(table, root, m, conditional, arena)):
                return _OVERFLOW, k + 1, s, -1
    return _DONE, steps[1], 0, inaccurate
