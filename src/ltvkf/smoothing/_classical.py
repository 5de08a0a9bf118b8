"""The classical fixed-lag recursion, which Kelly and Anderson (1971) proved unstable."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_count
from ltvkf._core.kalman.numpy.covariance_lag import corrected, evidence_of
from ltvkf._core.kalman.numpy.covariance_smoother import Evidence, chain
from ltvkf._core.kalman.records import History, Moments
from ltvkf._core.linalg.stacks import Array, Mask, congruence, diagonal, matvec
from ltvkf._core.model.model import Model
from ltvkf._core.run.estimates import describe
from ltvkf._core.run.job import Job, read_arguments
from ltvkf._core.scan.scans import product, sliding_scan, take
from ltvkf.errors import NoSolutionError

# Past this condition number, in units of standard deviations, an inverse keeps under four digits.
_SINGULAR = 1e-12


class Homogeneous(NamedTuple):
    """A filter and the matrix of (23) for each transition. All but `history` have time first."""

    history: History
    maps: Evidence
    #: cov(x[k], x[k+1]) given y up to k.
    B: Array
    matrix: Array
    #: The Cholesky factor of each filtered covariance.
    factor: Array


@dataclass(frozen=True, eq=False, repr=False)
class UnstableEstimates:
    """What the classical recursion computes. Late rows are rounding errors, inf or NaN.

    Attributes
    ----------
    mean : (T, n), or (N, T, n) for many series
    cov : (T, n, n) or (N, T, n, n)
    lag : int
    """

    mean: Array
    cov: Array
    lag: int

    def __repr__(self) -> str:
        return f"UnstableEstimates({describe(self.mean)}, lag={self.lag})"


def unstable_fixed_lag_smooth(
    model: Model,
    y: ArrayLike,
    x0: ArrayLike,
    P0: ArrayLike,
    *,
    lag: int,
    u: ArrayLike | None = None,
) -> UnstableEstimates:
    """The classical fixed-lag recursion, for demonstration only: use `fixed_lag_smooth`.

    With M[k] the matrix of Kelly and Anderson's (23), e the innovation and L the lag, it is ::

        x[k+1|k+1+L] = x[k+1|k] + M[k] (x[k|k+L] − x[k|k]) + cov(x[k+1], e) cov(e)⁻¹ e[k+1+L]

    and likewise for the covariance. In exact arithmetic these are the optimal estimates. But M
    amplifies every rounding error, so the means last for `classical_instability(...).lifetime`
    steps, and the covariances for half as many. The lag is at least 1. The other arguments are
    those of `kalman_filter`.

    Raises
    ------
    NoSolutionError
        If A or a filtered covariance is singular, or a state is diffuse, so that there is no M.

    Examples
    --------
    >>> model, y = Model(A=0.5, C=1, Q=1, R=1), np.sin(np.arange(100))
    >>> mean = unstable_fixed_lag_smooth(model, y, x0=0, P0=1, lag=2).mean
    >>> bool(abs(mean[:10]).max() < 1), bool(abs(mean[-1, 0]) > 1e30)
    (True, True)
    """
    lag = read_count("lag", lag)
    job = read_arguments(model, y, x0, P0, u, "auto", "auto").job()
    history, maps, B, M, _ = homogeneous(job)
    predicted, filtered = (
        Moments(history[i].swapaxes(0, 1), history[i + 1].swapaxes(0, 1)) for i in (0, 2)
    )
    mean, cov = filtered.mean.copy(), filtered.cov.copy()
    with np.errstate(all="ignore"):
        if len(M):
            ahead = product(take(maps, np.s_[1 : lag + 1]), chain).own[0]
            mean[0], cov[0] = corrected(Moments(mean[0], cov[0]), B[0], ahead, 0.0)[0]
        shift, shrinkage = _newest_terms(maps, B, lag)
        for k in range(len(M)):
            mean[k + 1] = predicted.mean[k + 1] + matvec(M[k], mean[k] - filtered.mean[k])
            cov[k + 1] = predicted.cov[k + 1] + congruence(M[k], cov[k] - filtered.cov[k])
            if k < len(shift):
                mean[k + 1] += shift[k]
                cov[k + 1] -= shrinkage[k]
    which = np.s_[:] if job.record.batched else 0
    return UnstableEstimates(mean.swapaxes(0, 1)[which], cov.swapaxes(0, 1)[which], lag)


def _newest_terms(maps: Evidence, B: Array, lag: int) -> tuple[Array, Array]:
    """Row k is what y[k + 1 + lag] adds to the mean of x[k+1], and takes from its covariance."""
    newest = maps.own[lag + 1 :]
    reach = B[1 : 1 + len(newest)]
    if lag > 1 and len(newest):
        reach = reach @ sliding_scan(take(maps, np.s_[2:-1]), lag - 1, chain).Phi.mT
    return matvec(reach, newest[..., -1]), congruence(reach, newest[..., :-1])


def homogeneous(job: Job) -> Homogeneous:
    """Filter, and form (23) as P[k+1|k] B⁻¹, the inverse of the Rauch–Tung–Striebel gain."""
    history, record = job.filter(spare_matrices=8)[0], job.record
    filtered, predicted = history.filtered_cov.swapaxes(0, 1), history.predicted_cov.swapaxes(0, 1)
    _require(np.isfinite(predicted).all(axis=(-2, -1)), "a state is diffuse")
    _require(_is_invertible(filtered), "the filtered covariance is singular")
    _require(_is_invertible(predicted[1:]), "A is singular")
    with np.errstate(all="ignore"):
        maps, B = evidence_of(record.take(0, record.length).block, history, 0)
    # Factors take out the units, and with them all ill-conditioning that is not A's own.
    factor: Array = np.asarray(np.linalg.cholesky(filtered), dtype=np.float64)
    following = np.linalg.cholesky(predicted[1:])
    gain = np.linalg.solve(factor[:-1], np.linalg.solve(following, B[:-1].mT).mT)
    sizes = np.linalg.svd(gain, compute_uv=False)
    _require(sizes[..., -1] > _SINGULAR * sizes[..., 0], "A is singular")
    with np.errstate(all="ignore"):
        matrix = following @ np.linalg.solve(gain, np.linalg.inv(factor[:-1]))
    _require(np.isfinite(matrix).all(axis=(-2, -1)), "A is singular")
    return Homogeneous(history, maps, B, matrix, factor)


def _is_invertible(cov: Array) -> Mask:
    """Which covariances have an inverse that is worth having, in any units."""
    std = np.sqrt(np.where(diagonal(cov) > 0, diagonal(cov), 1.0))
    smallest = np.linalg.eigvalsh(cov / std[..., None] / std[..., None, :])[..., 0]
    return smallest > _SINGULAR


def _require(holds: Mask | np.bool_, failure: str) -> None:
    if not holds.all():
        raise NoSolutionError(
            f"At step {np.argwhere(~holds)[0, 0]}, {failure}, so the classical recursion does not "
            "exist: it inverts A and the filtered covariance. fixed_lag_smooth needs neither."
        )
