"""Orthogonal elimination on a table of loadings, compiled. See `sqrt_array` for the method.

Here `terms` is as wide as `loadings`, and is NaN for the targets that are not watched.
"""

import math

from ltvkf._core.kalman.beliefs import DEPENDENT, ROUNDING
from ltvkf._core.kalman.numba.ir.jit import part
from ltvkf._core.kalman.numba.ir.matrix import Matrix, row, scratch
from ltvkf._core.kalman.numba.ir.vector import add_scaled, copy, fill, flush, scale, square

_DEBRIS = ROUNDING**2
_DEPENDENT = DEPENDENT**2


@part
def clean(loadings: Matrix, terms: Matrix) -> None:
    """Set to zero what is no larger than its own rounding error, and its terms with it."""
    flush(loadings, loadings, _DEBRIS, terms, loadings)
    flush(terms, loadings, _DEBRIS, terms, terms)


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
        found |= (entry * entry > _DEPENDENT * terms[j, t]) | (terms[j, t] == math.inf)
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
