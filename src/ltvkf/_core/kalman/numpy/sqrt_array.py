"""Orthogonal elimination on a table of loadings, for a batch of series.

Row j of the table says how an independent source of unit variance loads on each target
variable. Reflecting the rows changes no distribution. Beside each entry we keep the sum of the
squares of the terms that made it, which tells a small number from the debris of a cancellation.
All rank decisions come from that, so none depends on units.
"""

from dataclasses import dataclass

import numpy as np

from ltvkf._core.kalman.beliefs import DEPENDENT, ROUNDING
from ltvkf._core.linalg.stacks import Array, Indices, Mask


@dataclass
class Table:
    """Loadings of shape (series, sources, targets). `terms` covers the leading targets only."""

    loadings: Array
    terms: Array

    def flush(self) -> None:
        """Set to zero what is no larger than its own rounding error."""
        terms = self.terms
        watched = self.loadings[:, :, : terms.shape[2]]
        debris = (watched * watched < ROUNDING**2 * terms) & (terms < np.inf)
        watched[debris] = 0.0
        terms[debris] = 0.0

    def column(self, target: Indices) -> tuple[Array, Array]:
        """The loadings on one target of each series, and their squared terms."""
        each = np.arange(len(target))
        return self.loadings[each, :, target], self.terms[each, :, target]

    def concentrate(self, sources: slice, target: Indices, active: Mask) -> tuple[Array, Mask]:
        """Reflect `sources` so that one alone loads on the target, then remove that source.

        Return its row, and the series in which there was one. In the others, the target is a
        function of the sources already removed, and the row is zero.
        """
        each = np.arange(len(target))
        loadings, terms = self.loadings[:, sources], self.terms[:, sources]
        v, v_terms = loadings[each, :, target], terms[each, :, target]
        found = active & ((v * v > DEPENDENT**2 * v_terms) | (v_terms == np.inf)).any(axis=1)
        # Reflecting onto the largest entry keeps small sources accurate beside large ones
        # (Powell and Reid, 1969).
        pivot = np.abs(v).argmax(axis=1)
        largest = np.where(found, v[each, pivot], np.inf)
        v /= largest[:, None]
        norm = np.sqrt(np.maximum((v * v).sum(axis=1), 1.0))
        v[each, pivot] += norm * found
        scaled = v / (norm * (norm + 1))[:, None]
        loadings -= scaled[:, :, None] * (v[:, None] @ loadings)
        row = loadings[each, pivot] * found[:, None]
        leading = -norm * largest
        row[each, target] = np.where(found, leading, 0.0)

        ratio = row[:, None, : terms.shape[2]] / leading[:, None, None]
        terms += (scaled * scaled)[:, :, None] * ((v * v)[:, None] @ terms)
        terms += v_terms[:, :, None] * (ratio * ratio)
        for array in (loadings, terms):
            array[each[found], pivot[found]] = 0.0
            array[each[active], :, target[active]] = 0.0
        return row, found

    def substitute(self, rows: slice, target: Indices, row: Array, where: Mask) -> None:
        """Subtract from `rows` the multiples of `row` that take the target out of them."""
        each = np.arange(len(target))
        loadings, terms = self.loadings[:, rows], self.terms[:, rows]
        ratio = row[:, None] / np.where(where, row[each, target], np.inf)[:, None, None]
        watched = ratio[:, :, : terms.shape[2]]
        terms += terms[each, :, target][:, :, None] * (watched * watched)
        loadings -= loadings[each, :, target][:, :, None] * ratio
