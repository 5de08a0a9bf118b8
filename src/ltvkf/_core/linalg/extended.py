"""Stacks of matrices in about twice the precision of float64, on every platform."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ltvkf._core.linalg.stacks import Array


@dataclass(frozen=True)
class Extended:
    """The unevaluated sum `high + low`, where `high` is that sum rounded to float64."""

    high: Array
    low: Array

    @property
    def mT(self) -> "Extended":
        return Extended(self.high.mT, self.low.mT)

    def __getitem__(self, index: Any) -> "Extended":
        return Extended(self.high[index], self.low[index])

    def __neg__(self) -> "Extended":
        return Extended(-self.high, -self.low)

    def __add__(self, other: "Extended") -> "Extended":
        total = _sum(self.high, other.high)
        return _sum(total.high, total.low + self.low + other.low)

    def __sub__(self, other: "Extended") -> "Extended":
        return self + -other

    def __matmul__(self, other: "Extended") -> "Extended":
        """The product, to about 1e-30 of the largest entries in each row and column.

        Each factor is cut into slices so short that BLAS multiplies them without rounding
        (Ozaki, Ogita, Oishi and Rump, 2012).
        """
        bits = (53 - self.high.shape[-1].bit_length()) // 2
        a1, a2, a3 = _slices(self, bits, axis=-1)
        b1, b2, b3 = _slices(other, bits, axis=-2)
        middle = a1 @ b2 + a2 @ b1
        rest = a2 @ b2 + (a1 + a2) @ b3 + a3 @ other.high
        leading = _sum(a1 @ b1, middle)
        return _sum(leading.high, leading.low + rest)

    def congruence(self, F: "Extended") -> "Extended":
        """Fᵀ M F, exactly symmetric."""
        product = F.mT @ (self @ F)
        upper = np.arange(F.high.shape[-1])[:, None] <= np.arange(F.high.shape[-1])
        return Extended(*(np.where(upper, part, part.mT) for part in (product.high, product.low)))

    def scaled(self, exponents: Any) -> "Extended":
        """The entries times these powers of two."""
        return Extended(np.ldexp(self.high, exponents), np.ldexp(self.low, exponents))


def extend(M: Array) -> Extended:
    """M, taken as exact."""
    return Extended(M, np.zeros_like(M))


def _sum(a: Array, b: Array) -> Extended:
    """Knuth's sum of two floats, with its rounding error."""
    total = a + b
    shifted = total - a
    return Extended(total, (a - (total - shifted)) + (b - shifted))


def _slices(M: Extended, bits: int, axis: int) -> tuple[Array, Array, Array]:
    """Two slices of `bits` bits below the largest entry along `axis`, and what they leave."""
    top = np.frexp(np.abs(M.high).max(axis=axis, keepdims=True, initial=0.0))[1]
    shift = np.ldexp(1.5, top + (52 - bits))
    first = (M.high + shift) - shift
    rest = M.high - first
    shift = np.ldexp(shift, -bits)
    second = (rest + shift) - shift
    return first, second, (rest - second) + M.low
