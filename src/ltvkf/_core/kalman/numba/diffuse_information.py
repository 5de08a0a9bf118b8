"""The least-squares problem for δ, compiled. See `diffuse.information` and `diffuse.estimates`.

The rank is read by a pivoted QR factorisation, and only where it is clear. Everything else is left
to the singular values of the NumPy version.
"""

import math
from typing import Any

import numpy as np

from ltvkf._core.kalman.diffuse import estimates
from ltvkf._core.kalman.diffuse.columns import PropagatedColumns
from ltvkf._core.kalman.diffuse.estimates import DeltaUpdate
from ltvkf._core.kalman.diffuse.information import Posterior
from ltvkf._core.kalman.numba.ir.jit import kernel, part
from ltvkf._core.kalman.numba.ir.matrix import Matrix, piece, scratch, view
from ltvkf._core.kalman.numba.ir.vector import copy, fill, multiply, subtract_product, transpose
from ltvkf._core.kalman.numba.launch import new_arena
from ltvkf._core.kalman.records import (
    FILTERED_COV,
    FILTERED_MEAN,
    GAIN,
    INNOVATION_COV,
    INNOVATIONS,
    LOGLIK_TERMS,
    NIS,
    PREDICTED_COV,
    PREDICTED_MEAN,
    History,
    Information,
)
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.tolerances import (
    CLEAR_SINGULAR_VALUE,
    DEPENDENCE_RTOL,
    EPS,
    FAINT_MARGIN,
    GRADED_COLUMNS,
    LARGEST_VARIANCE,
    ROW_ROUNDING,
    SMALLEST_VARIANCE,
)

# The rows of the kernel's `factors` and `numbers`, and the three estimates of a step.
_SOLUTION, _NULL, _HIDDEN = range(3)
_RANK, _LOG_VOLUME, _SQUARES, _LOGLIK = range(4)
_FILTERED, _PREDICTED, _OUTPUTS = range(3)


def update_delta(given: History, propagated: PropagatedColumns, *, each_step: bool) -> DeltaUpdate:
    """As `estimates.update_delta`."""
    (series, n, q), empty = propagated.part.columns.shape, np.empty
    triangle, terms, rounding = propagated.part.information
    information = Information(triangle.copy(), terms.copy(), rounding.copy())
    factors, numbers = empty((3, series, q + 1, q + 1)), empty((4, series))
    results = History(*map(np.empty_like, given)) if each_step else given
    degrees = np.empty_like(propagated.counts)
    known = (*propagated.columns, *propagated.rows, propagated.whitener, propagated.log_densities)
    out = tuple(results), degrees, factors, numbers
    work = new_arena(max(n, q + 1, given.gain.shape[3]))
    if not _update_delta(
        known, propagated.counts, tuple(given), tuple(information), each_step, out, work
    ):
        return estimates.update_delta(given, propagated, each_step=each_step)
    posterior = Posterior(
        mean=factors[_SOLUTION, :, :q, q],
        factor=factors[_SOLUTION, :, :q, :q],
        faint=np.zeros((series, q), dtype=bool),
        null=factors[_NULL, :, :q, :q],
        hidden=factors[_HIDDEN, :, :q, :q],
        unmeasured=information.terms == 0,
        rank=numbers[_RANK],
        log_volume=numbers[_LOG_VOLUME],
        squares=numbers[_SQUARES],
    )
    return DeltaUpdate(
        information, posterior, numbers[_LOGLIK], results if each_step else None, degrees
    )


@part
def _hypot(a: float, b: float) -> float:
    """`math.hypot`, which is slow, only where a square may overflow or underflow."""
    squares = a * a + b * b
    return (
        math.sqrt(squares) if SMALLEST_VARIANCE < squares < LARGEST_VARIANCE else math.hypot(a, b)
    )


@part
def rotate_in(U: Matrix, new: Matrix) -> None:
    """Take a row into the triangle by Givens rotations. The row is overwritten."""
    for i in range(U.rows):
        if new[0, i] != 0.0:
            length = _hypot(U[i, i], new[0, i])
            c, s = U[i, i] / length, new[0, i] / length
            for j in range(i, U.cols):
                U[i, j], new[0, j] = c * U[i, j] + s * new[0, j], c * new[0, j] - s * U[i, j]


@part
def _dot(M: Matrix, a: int, b: int, start: int) -> float:
    total = 0.0
    for i in range(start, M.cols):
        total += M[a, i] * M[b, i]
    return total


@part
def _pivoted_qr(columns: Matrix, order: Matrix, noise: float) -> int:
    """Reflect the first rows of `columns` into a lower triangle, and the last row with them, until
    what is left of them is no more than `noise`. Return their rank."""
    q = columns.cols
    for r in range(q):
        best, largest, left = r, 0.0, 0.0
        for j in range(r, q):
            size = _dot(columns, j, j, r)
            left += size
            if size > largest:
                best, largest = j, size
        if left <= noise * noise:
            return int(r)
        order[0, r], order[0, best] = order[0, best], order[0, r]
        for i in range(q):
            columns[r, i], columns[best, i] = columns[best, i], columns[r, i]
        pivot = -math.copysign(math.sqrt(largest), columns[r, r])
        columns[r, r] -= pivot
        for j in range(r + 1, q + 1):
            weight = _dot(columns, r, j, r) / (pivot * columns[r, r])
            for i in range(r, q):
                columns[j, i] += weight * columns[r, i]
        columns[r, r] = pivot
    return int(q)


@part
def _solve(U: Matrix, sizes: Any, out: Any, arena: Matrix) -> tuple[int, float, float]:
    """Fill [factor | mean], null and hidden. Return the rank, the log of the volume and the sum of
    squares; or a rank of −1 if the rank is not clear."""
    (terms, rounding), (solution, null, hidden), q = sizes, out, U.rows - 1
    columns, solved = scratch(arena, q + 1, q), scratch(arena, q + 1, q)
    scale, order, errors = scratch(arena, 1, q), scratch(arena, 1, q), scratch(arena, 1, q)
    largest, noise = 0.0, ROW_ROUNDING
    for j in range(q):
        largest = max(largest, terms[0, j])
    smallest = largest = largest if largest else 1.0
    log_volume = 0.0
    for j in range(q):
        scale[0, j], order[0, j] = terms[0, j] if terms[0, j] else largest, j
        noise, smallest = max(noise, rounding[0, j] / scale[0, j]), min(smallest, scale[0, j])
        columns[q, j] = U[j, q]
        for i in range(q):
            columns[j, i] = U[i, j] / scale[0, j]
    rank = _pivoted_qr(columns, order, noise)

    # Back substitution gives R⁻¹ in the first rows, then the null vectors, and last the mean.
    fill(solved, 0.0)
    fill(errors, 0.0)
    squares, size = U[q, q] ** 2 + _dot(columns, q, q, rank), 0.0
    for j in range(q + 1):
        for i in range(rank):
            solved[j, i] = (i == j) if j < rank else columns[j, i] * (1.0 if j == q else -1.0)
        for i in range(min(j + 1, rank) - 1, -1, -1):
            solved[j, i] = value = solved[j, i] / columns[i, i]
            for t in range(i):
                solved[j, t] -= value * columns[i, t]
            if j < rank:
                errors[0, i] += value * value
                size += value * value
    graded = q - rank > 1 and largest > GRADED_COLUMNS * smallest
    if graded or not size * max(CLEAR_SINGULAR_VALUE, FAINT_MARGIN * noise) ** 2 < 1.0:
        return -1, 0.0, 0.0

    for M in out:
        fill(M, 0.0)
    for j in range(q + 1):
        is_null = rank <= j < q
        for i in range(q):
            value, at = 1.0 if is_null and i == j else solved[j, i], int(order[0, i])
            if is_null:
                hidden[at, j] = value / (noise * scale[0, at])
                rounded = abs(value) <= noise * (1.0 + math.sqrt(errors[0, i]))
                solved[j, i] = 0.0 if rounded else value / scale[0, at]
            else:
                solution[at, j] = value / scale[0, at]
    for j in range(q):
        length = abs(columns[j, j])
        if j >= rank:  # Gram and Schmidt's method, twice.
            for t in range(2 * (j - rank)):
                other = rank + t % (j - rank)
                weight = _dot(solved, j, other, 0)
                for i in range(q if weight else 0):
                    solved[j, i] -= weight * solved[other, i]
            length = math.sqrt(_dot(solved, j, j, 0))
            for i in range(q):
                null[int(order[0, i]), j] = solved[j, i] = solved[j, i] / length
        log_volume += math.log(length * scale[0, int(order[0, j])])
    return rank if math.isfinite(log_volume + squares) else -1, log_volume, squares


@part
def _join(
    X: Matrix, posterior: Any, terms: Matrix, cov: Matrix, effect: Matrix, arena: Matrix
) -> None:
    """As `estimates.effect_of`, into `effect` = [factor | shift]; and add that to `cov`."""
    (solution, null, hidden, rank), size, q = posterior, X.rows, X.cols
    used, factor, spread = arena[0, 0], scratch(arena, size, q), scratch(arena, size, size)
    flat, turned = scratch(arena, size, q + 1), scratch(arena, q, size)
    for i in range(size):
        for j in range(q):
            factor[i, j] = X[i, j] if terms[0, j] else 0.0
    multiply(effect, factor, piece(solution, 0, q, q + 1))
    if rank < q:
        along = scratch(arena, q + 1, q + 1)
        multiply(flat, factor, piece(hidden, 0, q, q + 1))
        for i in range(size):
            if not _dot(flat, i, i, 0) > cov[i, i] + _factor_square(effect, i):
                for j in range(q):
                    factor[i, j] = 0.0
        multiply(flat, factor, piece(null, 0, q, q + 1))
        multiply(along, null.T, solution)
        subtract_product(effect, effect, flat, along)
    for i in range(size):
        for j in range(q):
            factor[i, j] = effect[i, j]
    transpose(turned, factor)
    multiply(spread, factor, turned)
    for i in range(size):
        for j in range(i + 1):
            cov[i, j] = cov[j, i] = cov[i, j] + spread[i, j]
    if rank < q:
        _mark_infinite(cov, flat, X, terms, arena)
    arena[0, 0] = used


@part
def _factor_square(effect: Matrix, i: int) -> float:
    total = 0.0
    for j in range(effect.cols - 1):
        total += effect[i, j] ** 2
    return total


@part
def _mark_infinite(cov: Matrix, flat: Matrix, X: Matrix, terms: Matrix, arena: Matrix) -> None:
    """As `estimates.with_infinities`, for `flat` beside the columns of X that are unmeasured."""
    size, q = X.rows, X.cols
    rows, turned = scratch(arena, size, 2 * q), scratch(arena, 2 * q, size)
    product = scratch(arena, size, size)
    for i in range(size):
        largest = 0.0
        for j in range(q):
            rows[i, j], rows[i, q + j] = flat[i, j], 0.0 if terms[0, j] else X[i, j]
            largest = max(largest, abs(rows[i, j]), abs(rows[i, q + j]))
        for j in range(2 * q if largest else 0):
            rows[i, j] /= largest
    transpose(turned, rows)
    multiply(product, rows, turned)
    for i in range(size):
        for j in range(i + 1):
            if abs(product[i, j]) > DEPENDENCE_RTOL:
                cov[i, j] = cov[j, i] = math.copysign(math.inf, product[i, j])


@kernel
def _update_delta(
    known: Any, counts: Any, given: Any, information: Any, each_step: bool, out: Any, work: Array
) -> bool:
    Xs, Xfs, Ys, rows, row_terms, row_rounding, whiteners, log_densities = known
    results, degrees, factors, numbers = out
    triangles, all_terms, all_rounding = information
    series, length, n, q = Xfs.shape
    m, arena, width = Ys.shape[2], piece(work, 0, 1, 1), q + 1
    new, room = scratch(arena, 1, width), scratch(arena, max(n, m), width)
    weights, pulled = scratch(arena, m, width), scratch(arena, m, width)
    used = arena[0, 0]
    for s in range(series):
        U = piece(triangles, s * width * width, width, width)
        terms, rounding = piece(all_terms, s * q, 1, q), piece(all_rounding, s * q, 1, q)
        solution, null = (
            view(factors, _SOLUTION, s, width, width),
            view(factors, _NULL, s, width, width),
        )
        hidden = view(factors, _HIDDEN, s, width, width)
        rank, log_volume, squares, loglik, pending = 0, 0.0, 0.0, 0.0, 0.0
        # The posterior after step k serves its filtered results and the next predicted ones.
        for k in range(-1, length):
            count = counts[s, k] if k >= 0 else 0
            if count:
                for i in range(m):
                    copy(new, piece(view(rows, s, k, m, width), i * width, 1, width))
                    rotate_in(U, new)
                for j in range(q):
                    terms[0, j] = _hypot(terms[0, j], row_terms[s, k, j])
                    error = _hypot(row_rounding[s, k, j], 2 * EPS * terms[0, j])
                    rounding[0, j] = _hypot(rounding[0, j], error)
                pending += log_densities[s, k]
            term, nis, free = 0.0, 0.0, 0
            if k < 0 or (count > 0 if each_step else k == length - 1):
                arena[0, 0] = used
                found = _solve(U, (terms, rounding), (solution, null, hidden), arena)
                new_rank, new_volume, new_squares = found
                if new_rank < 0:
                    return False
                if k >= 0:
                    term = pending - (new_volume - log_volume) - (new_squares - squares) / 2
                    free = count - min(max(new_rank - rank, 0), count)
                    nis = max(new_squares - squares, 0.0) if free else 0.0
                (rank, log_volume, squares), loglik, pending = found, loglik + term, 0.0
            if not each_step:
                continue
            if k >= 0:
                results[LOGLIK_TERMS][s, k], results[NIS][s, k], degrees[s, k] = term, nis, free
            first = _FILTERED if k >= 0 else _PREDICTED
            last = _OUTPUTS if k + 1 < length else _FILTERED
            for which in range(first, last + 1):
                arena[0, 0] = used
                at, size = k + (which != _FILTERED), m if which == _OUTPUTS else n
                X = view((Xfs, Xs, Ys)[which], s, at, size, q)
                mean = view(
                    (results[FILTERED_MEAN], results[PREDICTED_MEAN], results[INNOVATIONS])[which],
                    s,
                    at,
                    1,
                    size,
                )
                cov = view(
                    (results[FILTERED_COV], results[PREDICTED_COV], results[INNOVATION_COV])[which],
                    s,
                    at,
                    size,
                    size,
                )
                copy(
                    mean,
                    view(
                        (given[FILTERED_MEAN], given[PREDICTED_MEAN], given[INNOVATIONS])[which],
                        s,
                        at,
                        1,
                        size,
                    ),
                )
                copy(
                    cov,
                    view(
                        (given[FILTERED_COV], given[PREDICTED_COV], given[INNOVATION_COV])[which],
                        s,
                        at,
                        size,
                        size,
                    ),
                )
                effect = piece(room, 0, size, width)
                _join(X, (solution, null, hidden, rank), terms, cov, effect, arena)
                for i in range(size):
                    mean[0, i] += -effect[i, q] if which == _OUTPUTS else effect[i, q]
                if which == _FILTERED:
                    # The last row of `solution` is zero, so the innovations take no part.
                    multiply(weights, view(rows, s, k, m, width), solution)
                    multiply(pulled, view(whiteners, s, k, m, m).T, weights)
                    for i in range(n):
                        for t in range(m):
                            total = given[GAIN][s, k, i, t]
                            for j in range(q):
                                total += effect[i, j] * pulled[t, j]
                            results[GAIN][s, k, i, t] = total
        numbers[_RANK, s], numbers[_LOG_VOLUME, s], numbers[_SQUARES, s], numbers[_LOGLIK, s] = (
            rank,
            log_volume,
            squares,
            loglik,
        )
    return True
