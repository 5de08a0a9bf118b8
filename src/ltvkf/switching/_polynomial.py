"""The polynomial measurement map (5), which vanishes at the true state whatever the modes."""

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.linalg.stacks import Array
from ltvkf._core.tolerances import TINY
from ltvkf.switching._arguments import (
    read_input_matrix,
    read_inputs,
    read_samples,
    read_state,
    read_system,
)
from ltvkf.switching._newton import newton_step
from ltvkf.switching._system import Block, System, check_range


def _products(factors: Array, rows: Array) -> tuple[Array, Array]:
    """(5) and (12). A product that leaves one factor out never divides: that factor may be 0."""
    left_out = np.eye(factors.shape[1], dtype=bool)
    others = np.where(left_out, 1.0, factors[:, None, :]).prod(axis=-1)
    return factors.prod(axis=-1), -np.einsum("im,imn->in", others, rows)


def daa_newton_step(block: Block, x: Array) -> tuple[Array, float]:
    """The step (7) from x, and the condition number of (12) at x."""
    factors = block.errors(x)
    # G has degree m, so it would overflow long before x does. A common scale leaves (7) the same.
    scale = np.abs(factors).max(initial=0.0) or 1.0
    check_range("A predicted output", factors)
    unweight = block.weights.min(initial=1.0) / np.maximum(block.weights, TINY)
    value, jacobian = _products(
        factors / scale * unweight[:, None], block.rows * unweight[:, None, None]
    )
    return newton_step(x, scale * value, jacobian)


def _evaluate(
    A: object, sensors: object, y: object, x: object, B: object, u: object
) -> tuple[Array, Array]:
    system, samples = System(*read_system(A, sensors)), read_samples(y)
    n = len(system.A)
    state, input_matrix = read_state("x", x, n), read_input_matrix(B, n)
    inputs = read_inputs(u, input_matrix, len(samples))
    value, jacobian = np.zeros(len(samples)), np.zeros((len(samples), n))
    with np.errstate(all="ignore"):
        drives = np.zeros_like(jacobian) if input_matrix is None else inputs @ input_matrix.T
        block = system.block(samples, drives * system.units)
        seen, weights = ~np.isnan(samples), block.weights[:, None]
        value[seen], jacobian[seen] = _products(
            block.errors(state * system.units) / weights,
            block.rows * system.units / weights[:, None],
        )
    return value, jacobian


def measurement_map(
    A: ArrayLike,
    sensors: ArrayLike,
    y: ArrayLike,
    x: ArrayLike,
    *,
    B: ArrayLike | None = None,
    u: ArrayLike | None = None,
) -> Array:
    """The map G of a block of samples: entry i is ∏ⱼ (y[i] − C(j) Aⁱ x).

    It is zero at the state that gave y[0], whichever sensors spoke.

    Parameters
    ----------
    A : (n, n)
    sensors : (m, n)
        The rows C(j).
    y : (N,)
        The block. A missing sample gives an entry of zero.
    x : (n,)
        Where to evaluate G.
    B, u : (n, p) and (N, p), optional
        Known inputs, whose response is added to Aⁱ x.

    Returns
    -------
    (N,)

    Raises
    ------
    InputError
        If shapes disagree.
    NumericalError
        If a product overflows.

    Examples
    --------
    >>> measurement_map(2, [1, 3], [3, 2], x=2)
    array([-3., 20.])
    """
    value = _evaluate(A, sensors, y, x, B, u)[0]
    check_range("The measurement map", value)
    return value


def measurement_jacobian(
    A: ArrayLike,
    sensors: ArrayLike,
    y: ArrayLike,
    x: ArrayLike,
    *,
    B: ArrayLike | None = None,
    u: ArrayLike | None = None,
) -> Array:
    """The derivative of `measurement_map`: row i is −Σⱼ C(j) Aⁱ ∏ₗ (y[i] − C(l) Aⁱ x), l ≠ j.

    The arguments and failures are those of `measurement_map`, and the shape is (N, n).

    Examples
    --------
    >>> measurement_jacobian(2, [1, 3], [3, 2], x=2).ravel() + 0
    array([ 0., 32.])
    """
    jacobian = _evaluate(A, sensors, y, x, B, u)[1]
    check_range("The Jacobian of the measurement map", jacobian)
    return jacobian
