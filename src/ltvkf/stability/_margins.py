"""Margins for rounding, from a second run on a perturbed model.

Each bound is computed twice: for the model as given, the nominal one, and for a copy whose entries
differ in their last bits (`ModelRecord.perturbed`). The bound is then moved outward by a large
multiple of the distance between the two results.
"""

import numpy as np

from ltvkf._core.bounds.extremes import largest_variance, smallest_variance, square_sum
from ltvkf._core.linalg.stacks import Array, Mask, gram
from ltvkf._core.linalg.triangles import invert_triangle
from ltvkf._core.model.whitened import WhitenedTerms
from ltvkf._core.scan.root_window import RESOLUTION
from ltvkf._core.tolerances import EPS

#: Results are moved outward by this many times the distance between the two runs. It is large
#: because two runs can agree by chance: errors of 130 times their distance occur.
SAFETY = 1000
#: Runs that differ by more than this fraction are not trusted at all. With `SAFETY`, the margin
#: would be as large as the result.
TRUSTED_DISTANCE = 1e-3
# The margin where both runs round alike. It is SAFETY times some thousands of roundings.
_LEAST_MARGIN = 1e-9
# The relative error, for each state, of forming a covariance from its root.
_FORMING_ERROR = 16 * EPS
# A variance below this fraction of the noise that enters its state may be what cancellation has
# left of that noise. It cannot be expected to agree between the runs relative to its own size.
_CANCELLED_VARIANCE = 1e-6


def safe_ceiling(root: Array, perturbed_root: Array) -> float:
    """The largest variance in a stack of roots, moved past what rounding can do to it."""
    value, perturbed = largest_variance(root), largest_variance(perturbed_root)
    ceiling = max(value, perturbed) * (1 + _LEAST_MARGIN) + SAFETY * abs(value - perturbed)
    return ceiling if np.isfinite(ceiling) else np.inf


def safe_variances(root: Array, perturbed_root: Array, steps: WhitenedTerms) -> Array:
    """The same for each state; inf where the runs disagree."""
    values, perturbed = variances_of(root), variances_of(perturbed_root)
    distance = np.abs(values - perturbed)
    trusted = distance <= TRUSTED_DISTANCE * variance_scale(root, perturbed_root, steps)
    moved = np.maximum(values, perturbed) * (1 + _LEAST_MARGIN) + SAFETY * distance
    ceilings: Array = np.where(trusted, moved, np.inf).max(axis=0)
    return ceilings


def safe_floor(root: Array, perturbed_root: Array) -> float:
    """A floor under triangular roots that still holds once their covariances are rounded."""
    low, high = sorted((smallest_variance(root), smallest_variance(perturbed_root)))
    if not low:
        return 0.0
    error = (
        SAFETY * (high / low - 1) + root.shape[-1] * _FORMING_ERROR * scaled_condition(root).max()
    )
    return float(low / (1 + _LEAST_MARGIN + error))


def is_resolved(root: Array) -> Mask:
    """Which triangular roots hold their smallest direction clear of rounding.

    Beyond that, both runs hold only rounding error there, and may agree by chance.
    """
    return scaled_condition(root) < RESOLUTION


def scaled_condition(root: Array) -> Array:
    """The condition numbers of root · rootᵀ at unit diagonal, to within a factor of n."""
    std = np.sqrt(variances_of(root))
    return square_sum(invert_triangle(root) * std[:, None, :])


def variances_of(root: Array) -> Array:
    """The diagonals of root · rootᵀ."""
    variances: Array = np.einsum("kij,kij->ki", root, root)
    return variances


def variance_scale(root: Array, perturbed_root: Array, steps: WhitenedTerms) -> Array:
    """The variances against which two roots' difference is judged, in each state's own units."""
    larger = np.maximum(variances_of(root), variances_of(perturbed_root))
    return larger + _CANCELLED_VARIANCE * steps.noise_scale


def with_margin(
    root: Array, perturbed_root: Array, steps: WhitenedTerms
) -> tuple[Array, Array, Mask]:
    """Covariances, diagonal matrices that cover their rounding, and which can be trusted."""
    P, perturbed = gram(root), gram(perturbed_root)
    n = P.shape[-1]
    variances = variance_scale(root, perturbed_root, steps)
    scale = np.sqrt(np.where(variances > 0, variances, 1.0))
    distance = (np.abs(P - perturbed) / scale[:, :, None] / scale[:, None, :]).max(axis=(1, 2))
    margin = ((SAFETY + n) * distance + n * _FORMING_ERROR)[:, None] * variances
    return P, margin[:, :, None] * np.eye(n), distance <= TRUSTED_DISTANCE
