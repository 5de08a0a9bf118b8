"""Each step as a window, with white measurements and noises that are not correlated."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ltvkf._core.bounds.extremes import square_sum
from ltvkf._core.linalg.stacks import (
    Array,
    Indices,
    diagonal,
    factor_semidefinite,
    matvec,
    symmetrize,
)
from ltvkf._core.linalg.triangles import cholesky_or_nan, invert_triangle, triangle
from ltvkf._core.scan.root_window import RootWindow
from ltvkf._core.tolerances import DOUBT, EPS
from ltvkf.stability._record import Record, over

# A measurement is exact if the others leave less than this fraction of its noise's variance.
_EXACT = 1e-13
# Standard deviations within 1e±100 keep variances, and their products with gains, in range.
_DECADES = 100


@dataclass(frozen=True)
class Steps:
    """x[k+1] = A x + L w and y = Zᵀ x + v, with w and v white and independent."""

    A: Array
    L: Array
    Z: Array
    #: What each entry of A, and each row of L, was summed from: the scale of its rounding errors.
    A_size: Array
    L_size: Array
    count: int

    @property
    def noise_scale(self) -> Array:
        """The largest variance that enters each state, before anything cancels."""
        scale: Array = self.L_size.max(axis=0) ** 2
        return scale

    @property
    def in_range(self) -> bool:
        """Whether the noise and the information leave room for products, short of underflow."""
        both = np.concatenate([self.L_size.max(axis=0), np.abs(self.Z).max(axis=(0, 2))])
        return bool((np.abs(np.log10(both[both > 0])) < _DECADES).all())

    @cached_property
    def windows(self) -> RootWindow:
        """One window for each transition."""
        parts = (self.A, triangle(self.L), triangle(self.Z))
        return RootWindow(*(over(M, self.count) for M in parts))

    def unrolled(self, count: int) -> "Steps":
        """The first `count` transitions of a model of which these steps are one period."""
        rows = np.arange(count + 1)
        parts = (self.A, self.L, self.Z, self.A_size, self.L_size)
        A, L, Z, A_size, L_size = (M if len(M) == 1 else M[rows % len(M)] for M in parts)
        return Steps(A, L, Z, A_size, L_size, count)


def _whitening(R: Array) -> tuple[Array, Array]:
    """The inverse Cholesky factors of R, and the condition of R at unit diagonal, roughly."""
    inverse = invert_triangle(cholesky_or_nan(R))
    return inverse, square_sum(inverse * np.sqrt(np.abs(diagonal(R)))[:, None, :])


def exact_measurements(record: Record) -> Indices:
    """The steps at which the R of what was measured is singular, up to rounding."""
    singular = ~(_whitening(record.R)[1] < 1 / _EXACT)
    return np.flatnonzero(np.broadcast_to(singular, record.steps))


def noise_root(Q: Array) -> Array:
    """A root of each Q, with exact zeros for the directions that it lacks."""
    root = cholesky_or_nan(Q)
    # Without pivoting, the factor is trusted only where Q is far from singular.
    doubtful = ~(diagonal(root) ** 2 > 1e-3 * diagonal(Q)).all(axis=-1)
    if doubtful.any():
        root[doubtful] = factor_semidefinite(Q[doubtful])
    return root


def plain_steps(record: Record) -> Steps:
    """The state equation as it is given, without measurements."""
    return _assemble(record, record.A, np.abs(record.A), record.Q, record.A[:1, :, :1] * 0, 1.0)


def filter_steps(record: Record) -> Steps:
    """The steps that the filter's covariance follows. R must be positive definite.

    With S, the part of w that v reveals is moved into the dynamics: A − G S R⁻¹ C and
    Q − S R⁻¹ Sᵀ have the same Riccati equation and the same closed loop, without S.
    """
    white, condition = _whitening(record.R)
    Z = (white @ record.C).mT
    if record.S is None:
        return _assemble(record, record.A, np.abs(record.A), record.Q, Z, 1.0)
    moves = record.moves
    white, condition, seen = white[:moves], condition[:moves, None, None], Z[:moves].mT
    revealed = record.S @ white.mT
    entering = revealed if record.G is None else record.G @ revealed
    A_size = np.abs(record.A) + condition * (np.abs(entering) @ np.abs(seen))
    # What is left of Q is judged against Q itself, so that rounding leaves no false noise.
    scale = np.sqrt(diagonal(record.Q))
    unit = np.where(scale > 0, scale, 1.0)[..., None]
    left = symmetrize(record.Q - revealed @ revealed.mT)
    values, vectors = np.linalg.eigh(left / unit / unit.mT)
    kept = values > DOUBT * values.shape[-1] * condition[..., 0]
    cleaned = scale[..., None] * vectors * np.sqrt(np.where(kept, values, 0.0))[:, None, :]
    Q = np.where(kept.all(axis=-1)[:, None, None], left, cleaned @ cleaned.mT)
    return _assemble(record, record.A - entering @ seen, A_size, Q, Z, np.sqrt(condition[..., 0]))


def twin_steps(record: Record) -> Steps:
    """The filter's steps once more, as rounding might as well have left them.

    The entries differ in their last bits, and a singular Q gets back the noise that was dropped
    from it as rounding. How far results move shows how far they can be trusted.
    """
    steps = filter_steps(record.jittered())
    singular = np.abs(steps.L).sum(axis=1).min(axis=-1) == 0
    if not singular.any():
        return steps
    n, g = steps.L.shape[1:]
    restored = np.sqrt(g * EPS) * (singular[:, None] * steps.L_size)[:, :, None] * np.eye(n)
    return replace(steps, L=triangle(steps.L, restored))


def _assemble(
    record: Record, A: Array, A_size: Array, Q: Array, Z: Array, growth: Array | float
) -> Steps:
    L, L_size = noise_root(Q), growth * np.sqrt(diagonal(record.Q))
    if record.G is not None:
        L, L_size = record.G @ L, matvec(np.abs(record.G), L_size)
    return Steps(A, L, Z, A_size, L_size, record.moves)
