"""The result of an analysis of a filter's real error."""

from dataclasses import dataclass

import numpy as np

from ltvkf._core.linalg.stacks import Array, congruence, diagonal, frozen, matvec
from ltvkf.errors import NumericalError
from ltvkf.mismatch._joint import Joint


@dataclass(frozen=True, repr=False, eq=False)
class ActualCovariance:
    """The moments of a filter's error, estimate minus state.

    Each field has a first axis of time, except in the stationary state of constant models.

    Attributes
    ----------
    predicted_cov, filtered_cov : (T, n, n)
        The covariance of the error before and after y[k] is used.
    predicted_bias, filtered_bias : (T, n)
        Its mean.
    mse : (T,) or float
        The mean squared error of the filtered estimate, bias included: (14).
    claimed_cov : (T, n, n)
        What `filtered_cov` would be if the design were right.
    gain : (T, n, m)
        The filter gain that was used.
    """

    predicted_cov: Array
    filtered_cov: Array
    predicted_bias: Array
    filtered_bias: Array
    mse: Array | float
    claimed_cov: Array
    gain: Array

    def __repr__(self) -> str:
        mse, claimed = np.ravel(self.mse), np.ravel(diagonal(self.claimed_cov).sum(axis=-1))
        when = f"steps={len(mse)}, last " if np.ndim(self.mse) else ""
        return (
            f"ActualCovariance(states={self.gain.shape[-2]}, "
            f"{when}mse={mse[-1]:.6g}, claimed={claimed[-1]:.6g})"
        )


def moments(
    joint: Joint, means: Array, covs: Array, claimed: Array, K: Array, *, single: bool = False
) -> ActualCovariance:
    """The result, from the moments of z. With `single`, it has no axis of time."""
    r = len(joint.states)
    cov, bias = congruence(joint.H, covs) + joint.R, matvec(joint.H, means) + joint.shift
    mse = (diagonal(cov) + bias**2).sum(axis=1)
    if not np.isfinite(mse).all():
        raise NumericalError(
            f"The error overflows float64 at step {int(np.isfinite(mse).argmin())}: the filter "
            "is unstable, or the plant is and its model is wrong."
        )

    def own(stack: Array) -> Array:
        return frozen(np.array(stack[0] if single else stack))

    return ActualCovariance(
        predicted_cov=own(covs[:, r:, r:]),
        filtered_cov=own(cov),
        predicted_bias=own(means[:, r:]),
        filtered_bias=own(bias),
        mse=float(mse[0]) if single else own(mse),
        claimed_cov=own(claimed),
        gain=own(K),
    )
