"""Moving a computed bound outward, by how far it is from that of a twin with other rounding."""

import numpy as np

from ltvkf._core.bounds.extremes import largest_variance, smallest_variance, square_sum
from ltvkf._core.linalg.stacks import Array, Mask, gram
from ltvkf._core.linalg.triangles import invert_triangle
from ltvkf._core.scan.root_window import RESOLUTION
from ltvkf._core.tolerances import EPS
from ltvkf.stability._steps import Steps

#: Results are moved outward by this many times their distance from those of a jittered twin.
#: It is large because two runs can agree by chance: errors of 130 times their distance occur.
SAFETY = 1000
#: A result further than this from its twin's, relatively, is not trusted at all.
TRUSTED = 1e-3
_LEAST_MARGIN = 1e-9
# For each state, what forming a covariance from its root can add.
_FORMING = 16 * EPS


def safe_ceiling(root: Array, twin_root: Array) -> float:
    """The largest variance in a stack of roots, moved past what rounding can do to it."""
    value, twin = largest_variance(root), largest_variance(twin_root)
    ceiling = max(value, twin) * (1 + _LEAST_MARGIN) + SAFETY * abs(value - twin)
    return ceiling if np.isfinite(ceiling) else np.inf


def safe_floor(root: Array, twin_root: Array) -> float:
    """A floor under triangular roots that still holds once their covariances are rounded."""
    low, high = sorted((smallest_variance(root), smallest_variance(twin_root)))
    if not low:
        return 0.0
    doubt = SAFETY * (high / low - 1) + root.shape[-1] * _FORMING * scaled_condition(root).max()
    return float(low / (1 + _LEAST_MARGIN + doubt))


def is_resolved(root: Array) -> Mask:
    """Which triangular roots hold their smallest direction clear of rounding.

    Beyond that, a root and its twin are both rounding there, and may agree by chance.
    """
    return scaled_condition(root) < RESOLUTION


def scaled_condition(root: Array) -> Array:
    """The condition numbers of root · rootᵀ at unit diagonal, to within a factor of n."""
    deviations = np.sqrt(variances_of(root))
    return square_sum(invert_triangle(root) * deviations[:, None, :])


def variances_of(root: Array) -> Array:
    """The diagonals of root · rootᵀ."""
    variances: Array = np.einsum("kij,kij->ki", root, root)
    return variances


def yardstick(root: Array, twin_root: Array, steps: Steps) -> Array:
    """The variances against which two roots' difference is judged, in each state's own units."""
    # A variance of zero is only known to be tiny beside the noise that cancelled to give it.
    return np.maximum(variances_of(root), variances_of(twin_root)) + 1e-6 * steps.noise_scale


def with_margin(root: Array, twin_root: Array, steps: Steps) -> tuple[Array, Array, Mask]:
    """Covariances, diagonal matrices that cover their rounding, and which can be trusted."""
    P, twin = gram(root), gram(twin_root)
    n = P.shape[-1]
    variances = yardstick(root, twin_root, steps)
    scale = np.sqrt(np.where(variances > 0, variances, 1.0))
    distance = (np.abs(P - twin) / scale[:, :, None] / scale[:, None, :]).max(axis=(1, 2))
    margin = ((SAFETY + n) * distance + n * _FORMING)[:, None] * variances
    return P, margin[:, :, None] * np.eye(n), distance <= TRUSTED
