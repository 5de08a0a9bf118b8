"""The Newton observer (23) to (25), and the polynomial map (5) to which the paper applies it.

The observer takes any dynamics and any implicit measurement equation. The map vanishes at the true
state whatever the modes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_array, read_count
from ltvkf._core.linalg.stacks import Array, frozen
from ltvkf._core.system.limits import check_time
from ltvkf._core.tolerances import EPS, TINY
from ltvkf.errors import InputError
from ltvkf.switching._system import (
    BalancedSystem,
    SampleBlock,
    check_range,
    norm,
    read_input_matrix,
    read_inputs,
    read_samples,
    read_state,
    read_system,
)

StepFunction: TypeAlias = Callable[[int, Array], ArrayLike]


def newton_step(x: Array, value: Array, jacobian: Array) -> tuple[Array, float]:
    """x − J⁺ G as in (25), and the condition number of J with columns of unit length.

    Scaling the columns keeps units out of the rank. The step has no part in J's null space.
    """
    lengths = norm(jacobian.T)
    lengths[lengths == 0] = 1.0
    step, _, rank, spectrum = np.linalg.lstsq(jacobian / lengths, value, EPS * max(jacobian.shape))
    return x - step / lengths, float(spectrum[0] / spectrum[-1]) if rank == len(x) else np.inf


@dataclass(frozen=True, repr=False, eq=False)
class NewtonResult:
    """The result of `newton_observer`.

    Attributes
    ----------
    states : (T, n)
        Row k estimates x[k].
    residuals : (T,)
        ‖G(k, x)‖ at the estimate.
    condition : (T,)
        Condition number of the Jacobian that the step used, with its columns scaled to unit
        length; inf where it lacks full column rank.
    """

    states: Array
    residuals: Array
    condition: Array

    def __repr__(self) -> str:
        steps, n = self.states.shape
        return f"NewtonResult(steps={steps}, states={n}, last_residual={self.residuals[-1]:.3g})"


class NewtonObserver:
    """`newton_observer`, one step at a time. The arguments are the same.

    Attributes
    ----------
    k : int
        The step that the next call of `step` estimates.
    residual, condition : float
        Those of the latest step, as in `NewtonResult`; NaN before the first.

    Examples
    --------
    >>> observer = NewtonObserver(lambda k, x: x, lambda k, x: x**2 - 4, lambda k, x: 2 * x, [1])
    >>> observer.step(), observer.step()
    (array([2.5]), array([2.05]))
    """

    def __init__(
        self, f: StepFunction, G: StepFunction, jacobian: StepFunction, x0: ArrayLike
    ) -> None:
        self._functions = {"f": f, "G": G, "jacobian": jacobian}
        for name, function in self._functions.items():
            if not callable(function):
                raise InputError(f"{name} must be a function of (k, x), but is {function!r:.60}.")
        start = read_array("x0", x0)
        if not start.size or start.size != max(start.shape, default=1):
            raise InputError(f"x0 has shape {start.shape}, but it must be a vector.")
        self._state = start.ravel()
        self.k = 0
        self.residual = self.condition = np.nan

    def step(self) -> Array:
        """Predict (23), correct (24), and return the estimate of x[k]."""
        k, x = self.k, self._state
        if k:
            x = self._call("f", k - 1, x, x.shape)
        value = self._call("G", k, x, None)
        jacobian = self._call("jacobian", k, x, (len(value), len(x)))
        with np.errstate(all="ignore"):
            x, condition = newton_step(x, value, jacobian)
        check_range(f"The Newton step at k = {k}", x)
        self.residual = float(norm(self._call("G", k, x, value.shape)))
        self._state, self.condition, self.k = x, condition, k + 1
        return x.copy()

    def _call(self, name: str, k: int, x: Array, shape: tuple[int, ...] | None) -> Array:
        label = f"{name}({k}, x)"
        value = read_array(label, self._functions[name](k, x.copy()))
        shape = shape or (value.size,)
        if value.squeeze().shape != tuple(size for size in shape if size != 1):
            raise InputError(f"{label} has shape {value.shape}, but it must have shape {shape}.")
        return value.reshape(shape)

    def __repr__(self) -> str:
        return f"NewtonObserver(states={len(self._state)}, k={self.k})"


def newton_observer(
    f: StepFunction, G: StepFunction, jacobian: StepFunction, x0: ArrayLike, steps: int
) -> NewtonResult:
    """Track the state of x[k+1] = f(k, x[k]), G(k, x[k]) = 0, with one Newton step for each k.

    ::

        x⁻[k] = f(k − 1, x̂[k−1])        x̂[k] = x⁻[k] − G′(k, x⁻[k])⁺ G(k, x⁻[k])

    It converges from a guess that is close enough, where G′ has full column rank along the true
    states. Where G′ lacks it, the directions that G′ does not see keep their prediction.

    Parameters
    ----------
    f, G, jacobian : functions of (k, x)
        The dynamics, shape (n,); the measurement equation, shape (N,), where N may change with
        k; and the derivative G′ with respect to x, shape (N, n).
    x0 : (n,)
        The guess x⁻[0].
    steps : int
        How many states to estimate.

    Returns
    -------
    NewtonResult

    Raises
    ------
    InputError
        If a function returns the wrong shape, or a number that is not finite.
    NumericalError
        If a step overflows.

    Examples
    --------
    A state that doubles, seen through its square:

    >>> y = (3.0 * 2 ** np.arange(6)) ** 2
    >>> result = newton_observer(
    ...     lambda k, x: 2 * x, lambda k, x: x**2 - y[k], lambda k, x: 2 * x, [2.5], steps=6
    ... )
    >>> result.states[-1]
    array([96.])
    """
    observer = NewtonObserver(f, G, jacobian, x0)
    steps = read_count("steps", steps)
    check_time(steps, 100_000, "NewtonObserver takes one step at a time.")
    records = [(observer.step(), observer.residual, observer.condition) for _ in range(steps)]
    return NewtonResult(*(frozen(np.array(column)) for column in zip(*records, strict=True)))


def _products(factors: Array, rows: Array) -> tuple[Array, Array]:
    """(5) and (12). A product that leaves one factor out never divides: that factor may be 0."""
    left_out = np.eye(factors.shape[1], dtype=bool)
    others = np.where(left_out, 1.0, factors[:, None, :]).prod(axis=-1)
    return factors.prod(axis=-1), -np.einsum("im,imn->in", others, rows)


def polynomial_newton_step(block: SampleBlock, x: Array) -> tuple[Array, float]:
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
    system, samples = BalancedSystem(*read_system(A, sensors)), read_samples(y)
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
