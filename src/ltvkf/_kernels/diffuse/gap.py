"""The columns X before the first measurement.

Repeated transitions turn them all towards the dominant mode, and the other directions that they
span would be lost in rounding. While nothing is known of δ, a rotation of it changes no result.
So it is rotated to keep X triangular, with each mode accurate in a column of its own size.
"""

import numpy as np
import scipy

from ltvkf._kernels.beliefs import DEPENDENT, clean_product
from ltvkf._kernels.linalg import TINY, Array, Indices

# Between rotations, one mode may outgrow another by this factor, which costs three digits.
_MOST_SPREAD = 1e3
# Modes of equal size still drift together, as a level and its slope do, but only as a power of k.
_LONGEST_INTERVAL = 64


def gap_lengths(y: Array) -> Indices:
    """How many steps each series has before its first measurement."""
    missing = np.logical_and.reduce(np.isnan(y), axis=2)
    return np.asarray(np.logical_and.accumulate(missing, axis=1).sum(axis=1))


def rotation_interval(transitions: Array) -> int:
    """How many of these transitions may pass between rotations."""
    sizes = np.log(np.abs(np.linalg.eigvals(transitions)) + TINY)
    spread = np.ptp(sizes, axis=-1).max()
    return int(np.clip(np.log(_MOST_SPREAD) / (spread + TINY**0.5), 1, _LONGEST_INTERVAL))


def make_triangular(columns: Array) -> None:
    """Rotate one series' X at each step, of shape (steps, n, q), so that the last is a triangle."""
    last = columns[-1]
    if not np.isfinite(last).all():
        return
    # Sorting and pivoting keep small columns accurate beside large ones (Cox and Higham, 1998).
    order = np.argsort(-np.abs(last).max(axis=0), kind="stable")
    rotation = scipy.linalg.qr(last.T[order], pivoting=True)[0][np.argsort(order)]
    columns[:] = clean_product(columns, rotation, DEPENDENT)
