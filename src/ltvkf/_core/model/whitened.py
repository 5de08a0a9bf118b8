"""The third view of a model: square roots of white noises that are not correlated."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ltvkf._core.bounds.extremes import square_sum
from ltvkf._core.linalg.scaling import deviations
from ltvkf._core.linalg.stacks import Array, Mask, diagonal, factor_semidefinite, matvec, symmetrize
from ltvkf._core.linalg.triangles import cholesky_or_nan, invert_triangle, triangle
from ltvkf._core.model.views import GivenTerms, first_rows
from ltvkf._core.scan.root_window import RootWindow
from ltvkf._core.tolerances import MODEL_RTOL

# A measurement counts as exact if the others explain all but this fraction of its noise's variance.
# What is left would have fewer than three good digits.
_EXACT_MEASUREMENT = 1e-13
# Standard deviations within 1e±100 keep variances, and their products with gains, in range.
_DECADES_IN_RANGE = 100
# Cholesky's method needs no pivoting while each pivot keeps this fraction of its variance. A pivot
# that is only rounding error is far smaller.
_UNPIVOTED_FRACTION = 1e-3


@dataclass(frozen=True)
class WhitenedTerms:
    """x[k+1] = A x + L w and y = Zᵀ x + v, with w and v white and independent.

    So W = L Lᵀ and J = Z Zᵀ.
    """

    A: Array
    L: Array
    Z: Array
    #: What each entry of A, and each row of L, was summed from: the scale of its rounding errors.
    A_size: Array
    L_size: Array
    #: The number of transitions.
    count: int

    @property
    def noise_scale(self) -> Array:
        """The largest variance that enters each state, before anything cancels."""
        scale: Array = self.L_size.max(axis=0) ** 2
        return scale

    @property
    def in_range(self) -> bool:
        """Whether products of the noise and the information neither overflow nor underflow."""
        both = np.concatenate([self.L_size.max(axis=0), np.abs(self.Z).max(axis=(0, 2))])
        return bool((np.abs(np.log10(both[both > 0])) < _DECADES_IN_RANGE).all())

    @cached_property
    def windows(self) -> RootWindow:
        """One window for each transition."""
        parts = (self.A, triangle(self.L), triangle(self.Z))
        return RootWindow(*(first_rows(M, self.count) for M in parts))

    def unrolled(self, count: int) -> "WhitenedTerms":
        """The first `count` transitions of a model of which these steps are one period."""
        rows = np.arange(count + 1)
        parts = (self.A, self.L, self.Z, self.A_size, self.L_size)
        A, L, Z, A_size, L_size = (M if len(M) == 1 else M[rows % len(M)] for M in parts)
        return WhitenedTerms(A, L, Z, A_size, L_size, count)


def has_exact_measurement(R: Array) -> Mask:
    """Which R of a stack are singular, up to rounding. `whiten_terms` cannot take those."""
    return ~(_inverse_root(R)[1] < 1 / _EXACT_MEASUREMENT)


def whiten_state_equation(terms: GivenTerms, moves: int) -> WhitenedTerms:
    """The state equation as it is given, without measurements."""
    L, L_size = terms.G @ _noise_root(terms.Q), matvec(np.abs(terms.G), deviations(terms.Q))
    return WhitenedTerms(terms.A, L, terms.A[:1, :, :1] * 0, np.abs(terms.A), L_size, moves)


def whiten_terms(terms: GivenTerms, moves: int) -> WhitenedTerms:
    """The steps that the filter's covariance follows. R must be positive definite.

    With S, the part of w that v reveals is moved into the dynamics: A − G S R⁻¹ C and
    Q − S R⁻¹ Sᵀ have the same Riccati equation and the same closed loop, without S.
    """
    white, condition = _inverse_root(terms.R)
    Z = (white @ terms.C).mT
    A, A_size, Q, std = terms.A, np.abs(terms.A), terms.Q, deviations(terms.Q)
    if terms.correlated:
        white, condition, seen = white[:moves], condition[:moves, None], Z[:moves].mT
        revealed = terms.S @ white.mT
        entering = terms.G @ revealed
        A = A - entering @ seen
        A_size = A_size + condition[..., None] * (np.abs(entering) @ np.abs(seen))
        Q, std = _unexplained_noise(Q, revealed, condition), np.sqrt(condition) * std
    L, L_size = terms.G @ _noise_root(Q), matvec(np.abs(terms.G), std)
    return WhitenedTerms(A, L, Z, A_size, L_size, moves)


def _inverse_root(R: Array) -> tuple[Array, Array]:
    """The inverse Cholesky factors of R, and the condition of R at unit diagonal, roughly."""
    inverse = invert_triangle(cholesky_or_nan(R))
    return inverse, square_sum(inverse * deviations(R)[:, None, :])


def _unexplained_noise(Q: Array, revealed: Array, condition: Array) -> Array:
    """Q − revealed · revealedᵀ, without the directions in which only rounding error is left.

    Those are judged in the units of Q itself, and with the `condition` of R.
    """
    std = deviations(Q)[..., None]
    units = np.where(std > 0, std, 1.0)
    left = symmetrize(Q - revealed @ revealed.mT)
    values, vectors = np.linalg.eigh(left / units / units.mT)
    kept = values > MODEL_RTOL * values.shape[-1] * condition
    root = std * vectors * np.sqrt(np.where(kept, values, 0.0))[:, None, :]
    return np.where(kept.all(axis=-1)[:, None, None], left, root @ root.mT)


def _noise_root(Q: Array) -> Array:
    """A root of each Q, with exact zeros for the directions that it lacks."""
    root = cholesky_or_nan(Q)
    needs_pivots = ~(diagonal(root) ** 2 > _UNPIVOTED_FRACTION * diagonal(Q)).all(axis=-1)
    if needs_pivots.any():
        root[needs_pivots] = factor_semidefinite(Q[needs_pivots])
    return root
