"""The diffuse log-likelihood and its gradient, from the filter that takes δ as known.

By Fisher's identity, the gradient is the mean over the posterior of δ of the gradient given δ.
That is quadratic in δ. So it is the ordinary gradient at the estimate of δ, plus products of the
smoothed columns, which are scaled to one standard deviation each.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple, Self

import numpy as np

from ltvkf._core.kalman.diffuse.information import Posterior
from ltvkf._core.kalman.numpy.adjoint import Seeds, Slopes
from ltvkf._core.kalman.records import Diffuse
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.model.record import Steps
from ltvkf._core.run.augmented import GivenDelta, prepared
from ltvkf._core.run.driver import Run


class DiffusePass(NamedTuple):
    """A record that has been filtered with δ never folded in."""

    given: GivenDelta
    posterior: Posterior
    #: Of each series.
    loglik: Array

    @classmethod
    def of(cls, belief: Diffuse, steps: Steps, like: Run) -> Self:
        """With the settings of another filter."""
        given = GivenDelta.filtered(*prepared(belief, steps), like)
        absorbed = given.absorbed()
        return cls(given, absorbed.posterior, absorbed.loglik)

    def measured_directions(self) -> list[Array]:
        """For each series, orthonormal columns that span what the data tell of the first state."""
        bases, posterior = [], self.posterior
        for s, first in enumerate(self.given.followed.columns.predicted[:, 0]):
            projection = np.diag(1.0 * ~posterior.unmeasured[s])
            if (null := projection @ posterior.null[s]).any():
                shares, directions = np.linalg.eigh(projection - null @ null.T)
                bases.append(first @ directions[:, shares > 0.5])
            else:
                bases.append(first[:, ~posterior.unmeasured[s]])
        return bases

    def go_back(
        self, adjoint: Callable[..., None], out: Slopes, wanted: Collection[str]
    ) -> tuple[Array, Array]:
        """Fill the `wanted` fields of `out`, which starts at zero; the others are left wrong.

        Return the derivatives by x0 and P0.
        """
        block, history, posterior = self.given.steps.block, self.given.history, self.posterior
        (series, length, n, m), null = history.gain.shape, posterior.null
        factor, mean = posterior.factor, posterior.mean[..., None]
        if np.count_nonzero(null):
            factor, mean = (M - null @ (null.mT @ M) for M in (factor, mean))
        columns = self.given.followed.columns
        history = history._replace(
            innovations=history.innovations - _times(columns.outputs, mean)[..., 0]
        )
        scaled = columns._replace(outputs=_times(columns.outputs, factor))
        if "A" in wanted or "C" in wanted:  # No other derivative depends on the states.
            predicted, filtered = (_times(X, mean)[..., 0] for X in columns[:2])
            history = history._replace(
                predicted_mean=history.predicted_mean + predicted[:, :-1],
                filtered_mean=history.filtered_mean + filtered,
            )
            scaled = scaled._replace(filtered=_times(columns.filtered, factor))
        dx, dP = np.zeros((series, 1, n)), np.zeros((series, 1, n, n))
        adjoint(block, history, Seeds(0, np.zeros((1, 1, m))), (0, length), (dx, dP), out)

        x, r, u = self.given.smoothed(scaled)
        first, r = r[:, :1], r[:, 1:]
        pairs = {"A": (r, x), "C": (u, x), "W": (r, r), "R": (u, u), "X": (r, u)}
        for name in pairs.keys() & wanted:
            slope, (left, right) = getattr(out, name), pairs[name]
            square = left is right
            if slope.shape[1] == 1:
                left = _steps_as_columns(left)
                right = left if square else _steps_as_columns(right)
            slope[:, :length] += left @ right.mT / (2 if square else 1)
        return dx, dP + first @ first.mT / 2


def _times(columns: Array, M: Array) -> Array:
    """Every step's columns times its series' M, in one product for each series."""
    series, length, rows, q = columns.shape
    product = columns.reshape(series, length * rows, q) @ M
    return product.reshape(series, length, rows, M.shape[-1])


def _steps_as_columns(M: Array) -> Array:
    return M.swapaxes(1, 2).reshape(len(M), 1, M.shape[2], -1)
