"""One step of a stream, compiled."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ltvkf._kernels.compiled.covariance import step
from ltvkf._kernels.compiled.jit import kernel
from ltvkf._kernels.compiled.launch import new_arena
from ltvkf._kernels.compiled.matrix import Size, piece, scratch, size_of
from ltvkf._kernels.compiled.vector import fill
from ltvkf._kernels.layout import Guard, history_shapes
from ltvkf._kernels.linalg import Array
from ltvkf._kernels.unrolled_step import Step


@kernel
def packed_step(
    n_size: Size,
    m_size: Size,
    inputs: Array,
    data: Any,
    previous: Array,
    values: Array,
    work: Array,
) -> bool:
    """One step in the layout of `packed`. `data` is y, u, and the two fields of the guard."""
    n, m = size_of(n_size), size_of(m_size)
    p = len(data) - m - 2
    arena = piece(work, 0, 1, 1)
    used = arena[0, 0]
    at_R = 2 * n * n + m * n
    at_drift = at_R + m * m
    B = piece(inputs, at_drift + n + m, n, p)
    D = piece(inputs, at_drift + n + m + n * p, m, p)
    drift, y, gate = scratch(arena, 1, n), scratch(arena, 1, m), scratch(arena, 1, m + 1)
    fill(gate, math.inf)
    for i in range(n):
        drift[0, i] = inputs[at_drift + i]
        for j in range(p):
            drift[0, i] += B[i, j] * data[m + j]
    for i in range(m):
        y[0, i] = data[i] - inputs[at_drift + n + i]
        for j in range(p):
            y[0, i] -= D[i, j] * data[m + j]
        if math.isnan(y[0, i]) and not math.isnan(data[i]):
            y[0, i] = math.inf  # An overflow is not a gap.
    A, C, W = piece(inputs, 0, n, n), piece(inputs, n * n, m, n), piece(inputs, n * n + m * n, n, n)
    terms = (A, C, W, piece(inputs, at_R, m, m), piece(inputs, 0, n, m), drift)

    belief = n * (n + 1)
    end = len(values) - belief
    out = (
        piece(values, 0, 1, n),
        piece(values, n, n, n),
        piece(values, belief, 1, n),
        piece(values, belief + n, n, n),
        piece(values, 2 * belief, 1, m),
        piece(values, 2 * belief + m, m, m),
        piece(values, 2 * belief + m + m * m, n, m),
        piece(values, end - 2, 1, 1),
        piece(values, end - 1, 1, 1),
    )
    for i in range(belief):
        values[end + i] = previous[len(previous) - belief + i]
    x, P = piece(values, end, 1, n), piece(values, end + n, n, n)
    guard = (data[m + p], data[m + p + 1] > 0.0, 0.0)
    safe = step(terms, y, x, P, None, (True, False), gate, guard, out, arena)
    arena[0, 0] = used
    return safe


def single_step(n: int, m: int, p: int, guard: Guard) -> Step:
    """As `unrolled_step.unrolled_step`, on arrays."""
    size = sum(map(math.prod, history_shapes(n, m))) + n * (n + 1)
    limits, work = (guard.share, float(guard.every_direction)), new_arena(max(n, m))
    kernel, empty = packed_step, np.empty

    def step(inputs: Array, y: Sequence[float], u: Sequence[float], previous: Any) -> Any:
        if type(previous) is tuple:
            previous = np.array(previous)
        values = empty(size)
        safe = kernel(n, m, inputs, np.array((*y, *u, *limits)), previous, values, work)
        return values if safe else None

    return step
