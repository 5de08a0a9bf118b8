"""When the covariance recursion of a constant model may stop.

A matrix has settled once it has stayed within 16 roundings of one value for 16 steps, with each
entry judged by the standard deviations of its own two states. It then drifts by less than one
rounding a step, so holding it still errs no more than computing the steps would. A filter that
converges slowly drifts faster than that until it has really arrived.
"""

import math

from ltvkf._core.kalman.numba.ir.jit import part
from ltvkf._core.kalman.numba.ir.matrix import Matrix, scratch
from ltvkf._core.kalman.numba.ir.vector import copy
from ltvkf._core.tolerances import SETTLED_RTOL


@part
def steady_steps(steady: int, new: Matrix, old: Matrix, anchor: Matrix, arena: Matrix) -> int:
    """For how many steps the matrix has stayed near `anchor`, if it had for `steady` before
    this."""
    n, reference = new.rows, anchor if steady else old
    spread = scratch(arena, 1, n)
    for i in range(n):
        if not abs(new[i, i] - reference[i, i]) <= SETTLED_RTOL * new[i, i]:
            return 0
        spread[0, i] = math.sqrt(new[i, i])
    for i in range(n):
        for j in range(i):
            if not abs(new[i, j] - reference[i, j]) <= SETTLED_RTOL * spread[0, i] * spread[0, j]:
                return 0
    if not steady:
        copy(anchor, old)
    return steady + 1


@part
def are_equal(a: Matrix, b: Matrix) -> bool:
    """Whether two symmetric matrices are the same to the last bit."""
    for i in range(a.rows):
        equal = True
        for j in range(i + 1):
            equal &= a[i, j] == b[i, j]
        if not equal:
            return False
    return True
