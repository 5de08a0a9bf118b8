"""Copying a user's array and checking it, in one pass over memory where it is large."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ltvkf._core.inputs.arrays import check_finite
from ltvkf._core.inputs.covariance import AMPLE, CHUNK, are_ample, are_covariances, check_covariance
from ltvkf._core.linalg.stacks import Array, frozen
from ltvkf._core.system.allocation import copied, empty_arrays
from ltvkf._core.system.threads import run_all, split, thread_count

Copier: TypeAlias = Callable[[Array, float | None], Array | None]

# From this many entries on, the passes over memory cost more than the calls that make them.
_LARGE_STACK = 1 << 16
# Roughly what copying and checking takes. It decides only how many threads are used.
_SECONDS_PER_ENTRY = 3e-10
_compiled: Copier | None = None


def use_copier(copier: Copier) -> None:
    """Use this in place of `numpy_checked_copy` from now on. It is how numba joins in."""
    global _compiled
    _compiled = copier


def checked(
    name: str, array: NDArray[Any], allowance: float, copy: bool
) -> tuple[NDArray[Any], bool]:
    """The array, and whether it is a long stack of Q that is ample throughout."""
    covariance, large = name in ("Q", "R"), array.size >= _LARGE_STACK
    # A stack that passes the stricter test of `are_ample` needs no other. One that fails it is
    # tested twice, so that test is tried on a few matrices first.
    hopeful = name == "Q" and large and array.ndim == 3 and are_ample(array[:8])
    quick = _quick_copier(covariance, large)
    plain = array.dtype == np.float64 and array.flags.c_contiguous and array.flags.aligned
    if quick and copy and plain:
        if hopeful and (valid := quick(array, -AMPLE)) is not None:
            return frozen(valid), True
        if (valid := quick(array, allowance if covariance else None)) is not None:
            return frozen(valid), False
    if copy:
        array = frozen(copied(array))
    if hopeful and are_ample(array):
        return array, True
    check_finite(name, array)
    if covariance:
        check_covariance(name, array, allowance=allowance)
    return array, False


def _quick_copier(covariance: bool, large: bool) -> Copier | None:
    """The compiled copier if numba is in use already, or else NumPy's, where they pay."""
    if large:
        return _compiled or numpy_checked_copy
    return _compiled if covariance else None


def numpy_checked_copy(array: Array, allowance: float | None) -> Array | None:
    """A copy of a C-ordered array if it is finite and, given an allowance, holds covariances.

    A negative allowance asks for exact symmetry, and for correlations that are definite by so much.
    """
    (out,), shape = empty_arrays([array.shape]), () if allowance is None else array.shape[-2:]
    source, target = array.reshape(-1, *shape), out.reshape(-1, *shape)
    rows = max(1, CHUNK // source[0].size)

    def copy_rows(span: tuple[int, int]) -> bool:
        for start in range(*span, rows):
            piece = target[start : min(start + rows, span[1])]
            piece[...] = source[start : start + len(piece)]
            # A sum that merely overflows only sends the array to the slower checks.
            if not np.isfinite(np.einsum("i->", piece.ravel())):
                return False
            if allowance is not None and not are_covariances(piece, allowance).all():
                return False
        return True

    spans = split(0, len(source), thread_count(array.size * _SECONDS_PER_ENTRY))
    return out if all(run_all(copy_rows, spans)) else None
