"""The diffuse log-likelihood and its gradient, from the filter that takes δ as known.

By Fisher's identity, the gradient is the mean over the posterior of δ of the gradient given δ.
That is quadratic in δ. So it is the ordinary gradient at the estimate of δ, plus products of the
smoothed columns, which are scaled to one standard deviation each.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from ltvkf._kernels.adjoint import Seeds, Slopes
from ltvkf._kernels.diffuse.columns import Columns
from ltvkf._kernels.diffuse.information import Posterior
from ltvkf._kernels.layout import Diffuse
from ltvkf._kernels.linalg import Array, matvec
from ltvkf.filtering._augmented import GivenDelta, prepared
from ltvkf.filtering._driver import Run
from ltvkf.model._record import Steps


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

    def go_back(self, adjoint: Callable[..., None], out: Slopes) -> tuple[Array, Array]:
        """Fill `out`, which starts at zero, and return the derivatives by x0 and P0."""
        block, history, posterior = self.given.steps.block, self.given.history, self.posterior
        (series, length, n, m), null = history.gain.shape, posterior.null
        both = np.concatenate([posterior.factor, posterior.mean[..., None]], axis=-1)
        both = (both - null @ (null.mT @ both))[:, None]
        scaled = Columns(*(columns @ both[..., :-1] for columns in self.given.followed.columns))
        shifts = [matvec(columns, both[..., -1]) for columns in self.given.followed.columns]
        history = history._replace(
            predicted_mean=history.predicted_mean + shifts[0][:, :-1],
            filtered_mean=history.filtered_mean + shifts[1],
            innovations=history.innovations - shifts[2],
        )
        dx, dP = np.zeros((series, 1, n)), np.zeros((series, 1, n, n))
        adjoint(block, history, Seeds(0, np.zeros((1, 1, m))), (0, length), (dx, dP), out)

        x, r, u = self.given.smoothed(scaled)
        pairs = ((r[:, 1:], x), (u, x), (r[:, 1:], r[:, 1:] / 2), (u, u / 2), (r[:, 1:], u))
        for slope, (left, right) in zip(out, pairs, strict=False):
            if slope.shape[1] == 1:
                left, right = (
                    M.swapaxes(1, 2).reshape(series, 1, M.shape[2], -1) for M in (left, right)
                )
            slope[:, :length] += left @ right.mT
        return dx, dP + r[:, :1] @ r[:, :1].mT / 2
