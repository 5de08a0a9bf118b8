"""The columns X, forward through a finished filter's gains and backward through its smoother."""

from typing import NamedTuple

import numpy as np

from ltvkf._core.kalman.beliefs import ROUNDING, clean_product
from ltvkf._core.kalman.numpy.adjoint import padded_rows
from ltvkf._core.kalman.records import Block, History, at_step, over_steps
from ltvkf._core.linalg.stacks import Array, diagonal, frozen

#: An angle below this is rounding. Sines and cosines of a few hundred radians are off by as much.
SMALLEST_ANGLE = 1e-13


class Columns(NamedTuple):
    """X at each step, of shape (N, steps, n, q)."""

    #: Before the measurement. It has one more step, which follows the last transition.
    predicted: Array
    filtered: Array
    #: C X before the measurement, of shape (N, steps, m, q), for missing outputs too.
    outputs: Array


class SmoothedColumns(NamedTuple):
    """What the smoother makes of each column, as a mean with zero data."""

    states: Array
    #: De Jong's r about each step's predicted state.
    r: Array
    #: De Jong's u, of which the smoothed measurement noise is R u.
    u: Array


def without_rounded_angles(A: Array) -> Array:
    """A, with zeros for the sin π and cos(π / 2) of its rotations.

    In float64 those are about 1e-16, and would let an output see a state that it cannot. A small
    entry alone proves nothing, since it may be due to units, but A[i, j] A[j, i] has no units.
    """
    sizes = np.abs(A[A != 0])
    if not sizes.size or sizes.min() >= SMALLEST_ANGLE * sizes.max():
        return A
    with np.errstate(over="ignore", invalid="ignore"):
        squared_sines = -A * A.mT
        if not (turning := squared_sines > 0).any():
            return A
        cosines = diagonal(A)
        squared_cosines = cosines[..., :, None] * cosines[..., None, :]
        rounded = turning & (squared_sines < SMALLEST_ANGLE**2 * squared_cosines)
        upright = cosines**2 < SMALLEST_ANGLE**2 * squared_sines.max(axis=-1)
    rounded |= (upright & (cosines != 0))[..., None] & np.eye(A.shape[-1], dtype=bool)
    return frozen(np.where(rounded, 0.0, A)) if rounded.any() else A


def is_identity(A: Array) -> bool:
    """Whether all these transitions leave the state as it is."""
    entries = A.size // A.shape[-1]
    return bool(np.count_nonzero(A) == entries == np.count_nonzero(A.diagonal(0, -2, -1) == 1))


def move_forward(
    block: Block, gain: Array, whitener: Array, steps: tuple[int, int], share: float, out: Columns
) -> None:
    """Fill these steps of `out`, from the predicted columns of the first.

    What a measurement cancels to `share` of its terms becomes exactly 0.
    """
    start, stop = steps
    X, steps_ahead = out.predicted[:, start], np.s_[:, start:stop]
    if not gain[steps_ahead].any() and not block.X.shape[1] and is_identity(block.A):
        out.filtered[steps_ahead] = out.predicted[:, start + 1 : stop + 1] = X[:, None].copy()
        out.outputs[steps_ahead] = clean_product(over_steps(block.C, start, stop), X[:, None])
        return
    for k in range(start, stop):
        out.outputs[:, k] = Y = clean_product(at_step(block.C, k), X)
        before, X = X, X - gain[:, k] @ Y
        X[np.abs(X) < share * np.abs(before)] = 0.0
        out.filtered[:, k] = X
        if k < block.moves:
            X = before = clean_product(at_step(block.A, k), X)
            if block.X.shape[1]:
                X = X - at_step(block.X, k) @ whitener[:, k].mT @ (whitener[:, k] @ Y)
                X[np.abs(X) < ROUNDING * np.abs(before)] = 0.0
        out.predicted[:, k + 1] = X


def move_backward(
    block: Block, history: History, whitener: Array, columns: Columns, end: Array
) -> SmoothedColumns:
    """Smooth the columns, given r about the state that follows the block."""
    length = whitener.shape[1]
    A, C, K = padded_rows(block.A, 0, length), block.C, history.gain
    precision = whitener.mT @ whitener
    L, B = A @ K, history.filtered_cov @ A.mT
    if block.X.shape[1]:
        X = padded_rows(block.X, 0, length)
        L, B = L + X @ precision, B - K @ X.mT
    errors = -precision @ columns.outputs
    own, loop = C.mT @ errors, (A - L @ C).mT
    r = np.empty_like(columns.predicted)
    r[:, length] = end
    for k in reversed(range(length)):
        r[:, k] = own[:, k] + loop[:, k] @ r[:, k + 1]
    return SmoothedColumns(columns.filtered + B @ r[:, 1:], r, errors - L.mT @ r[:, 1:])
