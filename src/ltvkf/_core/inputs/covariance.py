"""The check that matrices are covariances, up to rounding and whatever their units."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ltvkf._core.inputs.arrays import subscript
from ltvkf._core.linalg.batch_last import LAPACK_SIZE, is_definite, to_batch
from ltvkf._core.linalg.stacks import Array, Mask, symmetrize
from ltvkf._core.tolerances import TINY
from ltvkf.errors import InputError

#: Entries checked at a time: few enough to stay in the processor's cache.
CHUNK = 1 << 17
#: A covariance is ample if its correlations have no eigenvalue below this. With such a Q, the
#: filter can bound its predicted covariance from below without factorising it.
AMPLE = 1e-3
# How far a correlation may be from symmetric or semidefinite: half of float64's digits, which
# spares a computed covariance and catches a mistake in typing; in a shorter type, 100 roundings.
_LEAST_ALLOWANCE, _ROUNDINGS_ALLOWED = 1e-8, 100


def allowance_for_epsilon(epsilon: float) -> float:
    """How far from symmetric or semidefinite a correlation in this precision may be."""
    return max(_LEAST_ALLOWANCE, _ROUNDINGS_ALLOWED * epsilon)


@functools.cache
def rounding_allowance(dtype: np.dtype[Any]) -> float:
    """`allowance_for_epsilon`, for numbers that were given in this type."""
    return allowance_for_epsilon(float(np.finfo(dtype).eps) if dtype.kind == "f" else 0.0)


def check_covariance(
    name: str,
    matrices: NDArray[Any],
    *,
    allowance: float | None = None,
    label: Callable[[int], str] | None = None,
) -> None:
    """Refuse finite matrices that are not symmetric and semidefinite, naming the first.

    `label` names a matrix from its position in the flattened stack, where its subscript won't do.
    """
    allowance = allowance or rounding_allowance(matrices.dtype)
    if matrices.ndim == 2 and _is_plain_covariance(matrices, allowance):
        return
    size = matrices.shape[-1]
    flat = matrices.reshape(-1, size, size)
    chunk = max(1, CHUNK // size**2)
    for start in range(0, len(flat), chunk):
        valid = are_covariances(flat[start : start + chunk], allowance)
        if not valid.all():
            position = start + int(valid.argmin())
            index = tuple(map(int, np.unravel_index(position, matrices.shape[:-2])))
            where = label(position) if label else subscript(name, index)
            raise InputError(_complaint(where, flat[position].astype(np.float64), allowance))


def symmetry_scale(M: Array) -> Array:
    """The size against which each entry of one matrix is compared with its mirror image.

    A covariance is a sum of products, whose terms are as large as the standard deviations. An
    indefinite matrix may have entries that are larger still.
    """
    std = np.sqrt(np.abs(M.diagonal()))
    scale: Array = np.maximum(symmetrize(np.abs(M)), np.outer(std, std))
    return scale


def check_symmetric(name: str, M: Array, allowance: float, remark: str = "") -> None:
    """Refuse one finite matrix unless |M − Mᵀ| ≤ allowance × `symmetry_scale`, entry by entry.

    The allowance is usually the `rounding_allowance` of the type that M was given in.
    """
    # Halved, so that the difference cannot overflow.
    if (wrong := np.abs(M / 2 - M.T / 2) > allowance / 2 * symmetry_scale(M)).any():
        raise InputError(f"{_asymmetry(name, M, *np.argwhere(wrong)[0])} {remark}".rstrip())


def _asymmetry(name: str, M: Array, i: int, j: int) -> str:
    return (
        f"{name} is not symmetric: entry [{i}, {j}] is {M[i, j]:.10g}, "
        f"but entry [{j}, {i}] is {M[j, i]:.10g}."
    )


def _is_plain_covariance(M: NDArray[Any], allowance: float) -> bool:
    """A quick way to pass one matrix. Whatever it does not pass goes to `are_covariances`."""
    if len(M) == 1:
        return bool(M.item() >= 0)
    variances = M.diagonal()
    if np.count_nonzero(M.astype(bool)) == np.count_nonzero(variances > 0):
        return True
    if M.dtype != np.float64:
        return False
    if M.tobytes() != M.T.tobytes():
        if variances.min() < 0:
            return False
        spread = np.sqrt(0.5 * allowance * variances)
        if np.count_nonzero(np.abs(0.5 * M - 0.5 * M.T) > spread[:, None] * spread):
            return False
    # Halved, so that the shift cannot overflow. Transposed, because `are_covariances` reads the
    # upper triangle and NumPy the lower.
    shifted = np.multiply(M.T, 0.5, order="C")
    shifted.ravel()[:: len(M) + 1] = variances * (0.5 + 0.5 * allowance) + TINY
    try:
        return math.isfinite(np.linalg.cholesky(shifted)[-1, -1])
    except np.linalg.LinAlgError:
        return False


def are_ample(matrices: NDArray[Any]) -> bool:
    """Whether matrices are all finite, exactly symmetric and ample. Then they are covariances."""
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    chunk = max(1, CHUNK // flat[0].size)
    starts = range(0, len(flat), chunk)
    return all(are_covariances(flat[i : i + chunk], -AMPLE).all() for i in starts)


@np.errstate(over="ignore", invalid="ignore")
def are_covariances(stack: NDArray[Any], allowance: float) -> Mask:
    """Which matrices of a stack are symmetric and semidefinite, within the allowance."""
    size = stack.shape[-1]
    M = np.asarray(stack.transpose(1, 2, 0), np.float64, order="K" if size >= LAPACK_SIZE else "C")
    variances, mirrored = M.diagonal().T, M.swapaxes(0, 1)
    if size >= LAPACK_SIZE:  # Only a copy is quick across the rows of a matrix.
        mirrored = to_batch(stack.mT.copy(), blas=True)
    valid = is_definite(M, allowance * variances)
    if not (mirrored == M).all():
        spread = np.sqrt(allowance * np.abs(variances))
        valid &= (np.abs(M - mirrored) <= spread[:, None] * spread).all(axis=(0, 1))
    return valid


@np.errstate(over="ignore", invalid="ignore")
def _complaint(where: str, M: Array, allowance: float) -> str:
    variances = M.diagonal()
    if variances.min() < 0:
        i = int(variances.argmin())
        return (
            f"{where} is not positive semidefinite: its diagonal entry [{i}, {i}] is "
            f"{variances[i]:.6g}, and a variance cannot be negative."
        )
    spread = np.sqrt(variances)
    excess = np.abs(M - M.T) - allowance * np.outer(spread, spread)
    if excess.max() > 0:
        return _asymmetry(where, M, *divmod(int(excess.argmax()), len(M)))
    smallest = np.linalg.eigvalsh(M)[0]
    # With very different units, rounding can hide the negative eigenvalue of M itself.
    detail = f"its smallest eigenvalue is {smallest:.3g}" if smallest < 0 else "it is indefinite"
    return (
        f"{where} is not positive semidefinite: {detail}. Its covariances are too large for the "
        "variances on its diagonal, which are not standard deviations."
    )
