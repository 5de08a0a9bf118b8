"""Gramians that carry a bound on their own error, so that "positive definite" is a proof.

Each entry's bound covers the error of the data and every rounding since. It is the analysis of
`enclosure`, written out for this one recursion, which long records run millions of times.
"""

from typing import NamedTuple

import numpy as np

from ltvkf._core.linalg.batch_last import in_batches
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.tolerances import EPS


class GramianEnclosure(NamedTuple):
    """A stack of transition matrices F and of Gramians Σ Φᵀ J Φ, with bounds on their errors."""

    F: Array
    F_error: Array
    gramian: Array
    error: Array


def _compose(*parts: Array) -> tuple[Array, ...]:
    F1, dF1, O1, dO1, F2, dF2, O2, dO2 = parts
    rounding = (len(F1) + 2) * EPS
    plain, transposed = "ikl,kjl->ijl", "kil,kjl->ijl"
    size1, size2 = np.abs(F1), np.abs(O2)
    dF1 += rounding * size1
    bound1 = size1 + dF1
    F_error = np.einsum(plain, np.abs(F2), dF1) + np.einsum(plain, dF2, bound1)
    # With r = |F1| + dF1, the error of F1ᵀ O2 F1 is at most the symmetric part of
    # rᵀ (dO2 r + 2 |O2| dF1).
    inner = np.einsum(plain, dO2, bound1) + 2 * np.einsum(plain, size2, dF1)
    error = np.einsum(transposed, bound1, inner) + dO1 + rounding * np.abs(O1)
    gramian = np.einsum(transposed, F1, np.einsum(plain, O2, F1)) + O1
    gramian, error = (0.5 * (M + M.swapaxes(0, 1)) for M in (gramian, error))
    return np.einsum(plain, F2, F1), F_error, gramian, error


def compose_enclosures(first: GramianEnclosure, second: GramianEnclosure) -> GramianEnclosure:
    """The enclosure of `first` followed by `second`."""
    return GramianEnclosure(*in_batches(_compose, *first, *second))
