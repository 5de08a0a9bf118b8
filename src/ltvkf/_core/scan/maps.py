"""Two kinds of element for `scans`: affine maps of a symmetric matrix, and scaled products."""

from typing import NamedTuple

import numpy as np

from ltvkf._core.linalg.stacks import Array, congruence
from ltvkf._core.scan.scans import product


class AffineMap(NamedTuple):
    """A stack of ranges of steps, each with its transition F and the symmetric W that it adds.

    Backward in time the map is Z ↦ W + Fᵀ Z F, as for a cost to go or an adjoint. Forward in time
    it is Z ↦ W + F Z Fᵀ, as for a covariance.
    """

    F: Array
    W: Array


def compose_backward(early: AffineMap, late: AffineMap) -> AffineMap:
    """The map Z ↦ W + Fᵀ Z F from the end of `late` back to the start of `early`."""
    return AffineMap(late.F @ early.F, early.W + congruence(early.F.mT, late.W))


def compose_forward(early: AffineMap, late: AffineMap) -> AffineMap:
    """The map Z ↦ W + F Z Fᵀ from the start of `early` to the end of `late`."""
    return AffineMap(late.F @ early.F, congruence(late.F, early.W) + late.W)


class ScaledProduct(NamedTuple):
    """The matrices F · 2**exponent, which cannot overflow. `exponent` lacks the two matrix axes."""

    F: Array
    exponent: Array


def compose_scaled(early: ScaledProduct, late: ScaledProduct) -> ScaledProduct:
    """The product late · early, with its largest entry brought into [1/2, 1) without rounding."""
    F = late.F @ early.F
    shift = np.frexp(np.abs(F).max(axis=(-2, -1)))[1]
    return ScaledProduct(
        np.ldexp(F, -shift[..., None, None]), early.exponent + late.exponent + shift
    )


def scaled_product(transitions: Array) -> tuple[Array, float]:
    """transitions[-1] ⋯ transitions[0], as a matrix and the natural logarithm of its factor."""
    F, exponent = product(ScaledProduct(transitions, np.zeros(len(transitions))), compose_scaled)
    return F[0], float(exponent[0] * np.log(2))


def slowest_mode(transitions: Array) -> tuple[float, complex]:
    """The growth per step of a period's dominant eigenvalue, and its phase, of modulus one."""
    F, exponent = product(ScaledProduct(transitions, np.zeros(len(transitions))), compose_scaled)
    values = np.linalg.eigvals(F[0])
    value = complex(values[np.abs(values).argmax()])
    if value == 0:
        return 0.0, 1.0
    steps = len(transitions)
    return float(abs(value) ** (1 / steps) * 2 ** (exponent[0] / steps)), value / abs(value)
