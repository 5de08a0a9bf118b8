"""Innovations made independent, and the outputs that a model predicts exactly."""

from typing import NamedTuple

import numpy as np

from ltvkf._core.linalg.stacks import Array, Mask, diagonal, gram, matvec
from ltvkf._core.tolerances import EPS, TINY
from ltvkf.identification._pass import Errors, Terms

# Less than this share of an output's variance, left by the outputs before it, is rounding.
_DEPENDENT = 1e-13
#: An error below this share of an output's magnitude is rounding.
ROUNDING = 256 * EPS


class Whitened(NamedTuple):
    """Each output of each step, given the past and the outputs before it. NaN where missing."""

    innovations: Array
    variances: Array
    #: The variances given the past alone.
    marginal: Array
    #: L⁻¹, where F = L Lᵀ. Rows without a variance are zero.
    whitener: Array
    #: The magnitude of each output.
    sizes: Array

    def rounding(self) -> float:
        """The root mean square of the rounding errors in the standardised e and F."""
        noise = self.marginal / self.variances + self.sizes / np.sqrt(self.variances)
        noise = noise[self.variances > 0]
        return EPS * float(np.sqrt(noise @ noise / max(len(noise), 1)))

    def exact(self, slack: float = 1.0) -> Mask:
        """Where both the error and its variance are within `slack` times what rounding leaves."""
        floor = slack * ROUNDING
        # An output that is always 0 has no rounding. Its variance falls until the information,
        # which goes as its inverse square, is about to overflow.
        least = (floor * self.sizes) ** 2 + np.where(self.sizes > 0, TINY, TINY**0.5) / EPS**2
        alone: Mask = np.maximum(self.variances, self.innovations**2 / 100) <= least
        if alone.shape[-1] == 1:
            return alone
        # An output that repeats others. Under a huge prior variance, any output can seem to.
        small = self.variances <= 100 * floor * self.marginal
        repeats = small & (self.marginal <= 100 * self.sizes**2)
        repeats &= np.abs(self.innovations) <= 1000 * floor * self.sizes
        return np.asarray(repeats | alone)


def whiten(errors: Errors, sizes: Array) -> Whitened:
    """Factor the observed part of each innovation covariance by Gaussian elimination."""
    e, m = errors.innovations, errors.cov.shape[-1]
    seen = ~np.isnan(e)
    marginal = np.where(seen, diagonal(errors.cov), np.nan)
    if m == 1:
        whitener = np.where(marginal > 0, marginal, np.inf)[..., None] ** -0.5
        return Whitened(e, marginal, marginal, whitener, sizes)
    F = np.where(seen[..., None] & seen[..., None, :], errors.cov, 0.0)
    inverse, pivots = np.zeros(F.shape) + np.eye(m), np.empty(e.shape)
    for j in range(m):
        pivots[..., j] = np.where(
            F[..., j, j] > _DEPENDENT * marginal[..., j], F[..., j, j], np.inf
        )
        column = F[..., j + 1 :, j, None] / pivots[..., j, None, None]
        F[..., j + 1 :, j + 1 :] -= column * F[..., j, None, j + 1 :]
        inverse[..., j + 1 :, : j + 1] -= column * inverse[..., j, None, : j + 1]
    own = np.where(seen, matvec(inverse, np.where(seen, e, 0.0)), np.nan)
    variances = np.where(np.isinf(pivots), 0 * marginal, pivots)
    return Whitened(own, variances, marginal, inverse / np.sqrt(pivots)[..., None], sizes)


def exact_outputs(now: list[Whitened], other: list[Whitened], slack: float = 1.0) -> list[int]:
    """The outputs with an exact prediction that is not exact in the `other` model too."""
    found: set[int] = set()
    for new, old in zip(now, other, strict=True):
        if (exact := new.exact(slack)).any():
            found.update(np.nonzero(exact & ~old.exact())[-1].tolist())
    return sorted(found)


def noiseless_outputs(terms: Terms, which: Mask) -> Mask:
    """Which of these outputs repeat others of their step, in both the state and the noise.

    `which` has the shape of y, and the result has a row for each step that marks an output.
    """
    steps = which.any(axis=-1)
    C, R = (np.broadcast_to(terms[n], (*steps.shape, *terms[n].shape[2:]))[steps] for n in "CR")
    # Any covariance of the state shows it. This one is of the noise's size, whatever the units.
    noise = diagonal(R)[..., None]
    weights = np.where(noise > 0, C * C / noise, 0.0).sum(axis=1, keepdims=True)
    F = R + gram(C / np.sqrt(np.where(weights > 0, weights, 1.0)))
    errors = Errors(0.0, (np.where(which[steps], 0.0, np.nan), F))
    return np.asarray(whiten(errors, np.zeros(1)).variances == 0)


def unbounded(outputs: list[int], *, sure: bool = True) -> str:
    """The words for a likelihood that grows as the error variance of these outputs vanishes."""
    listed = ", ".join(f"output {j}" for j in outputs[:12]) + (", …" if len(outputs) > 12 else "")
    return (
        f"The likelihood {'is' if sure else 'may be'} unbounded: the model can predict {listed} "
        f"{'exactly' if sure else 'almost exactly'}, at some steps or all, so it grows as that "
        "error's variance goes to zero. Look for an output that is constant, repeats others or "
        "has no noise."
    )
