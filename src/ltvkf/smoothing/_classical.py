"""The classical fixed-lag recursion, which Kelly and Anderson (1971) proved unstable.

The recursion itself comes first, and then how fast it fails: their (22) to (24).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ltvkf._core.inputs.arrays import read_count, read_number
from ltvkf._core.kalman.numpy.covariance_smoother import (
    InformationMap,
    chain,
    corrected,
    information_maps,
)
from ltvkf._core.kalman.records import History, Moments
from ltvkf._core.linalg.definite import INVERTIBLE, is_nonsingular
from ltvkf._core.linalg.scaling import deviations, rescale
from ltvkf._core.linalg.stacks import Array, Mask, congruence, gram, matvec
from ltvkf._core.model.arguments import check_model, read_observed, read_steps
from ltvkf._core.model.model import Model, without_signals
from ltvkf._core.model.views import FoldedTerms, take_folded
from ltvkf._core.run.estimates import describe
from ltvkf._core.run.job import Job, read_arguments
from ltvkf._core.scan.maps import AffineMap, compose_forward, scaled_product
from ltvkf._core.scan.scans import prefix_scan, product, sliding_scan, squarings, take
from ltvkf._core.tolerances import EPS
from ltvkf.errors import InputError, NoSolutionError, NumericalError
from ltvkf.smoothing._without_data import job_without_data

# Rounding errors are of the order of EPS times the matrix, so a smaller eigenvalue than this
# fraction of it keeps under four digits.
_SMALLEST_RELATIVE_EIGENVALUE = 1e-12
# The largest logarithm of a product's scale. float64 ends at 709.8, and the rest is room for the
# eigenvalues of the scaled matrix.
_LARGEST_LOG_SCALE = 690.0
# The least `rounding` that may be asked for. Its square is still far from underflow.
_LEAST_ROUNDING = 1e-100
# Even with no growth, errors of _LEAST_ROUNDING add up to 1 within 2⁶⁶⁵ steps.
_LIFETIME_DOUBLINGS = 700


class Homogeneous(NamedTuple):
    """A filter and the matrix of (23) for each transition. All but `history` have time first."""

    history: History
    maps: InformationMap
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
    by_time = History(*(array.swapaxes(0, 1) for array in history))
    predicted = Moments(by_time.predicted_mean, by_time.predicted_cov)
    filtered = Moments(by_time.filtered_mean, by_time.filtered_cov)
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


def _newest_terms(maps: InformationMap, B: Array, lag: int) -> tuple[Array, Array]:
    """Row k is what y[k + 1 + lag] adds to the mean of x[k+1], and takes from its covariance."""
    newest = maps.own[lag + 1 :]
    cross_cov = B[1 : 1 + len(newest)]
    if lag > 1 and len(newest):
        cross_cov = cross_cov @ sliding_scan(take(maps, np.s_[2:-1]), lag - 1, chain).Phi.mT
    return matvec(cross_cov, newest[..., -1]), congruence(cross_cov, newest[..., :-1])


def homogeneous(job: Job) -> Homogeneous:
    """Filter, and form (23) as P[k+1|k] B⁻¹, the inverse of the Rauch–Tung–Striebel gain."""
    history, record = job.filter(spare_matrices=8)[0], job.record
    filtered, predicted = history.filtered_cov.swapaxes(0, 1), history.predicted_cov.swapaxes(0, 1)
    _require(np.isfinite(predicted).all(axis=(-2, -1)), "a state is diffuse")
    _require(is_nonsingular(filtered, INVERTIBLE), "the filtered covariance is singular")
    _require(is_nonsingular(predicted[1:], INVERTIBLE), "A is singular")
    with np.errstate(all="ignore"):
        maps, B = information_maps(record.take(0, record.length).block, history, 0)
    # Factors take out the units, and with them all ill-conditioning that is not A's own.
    factor: Array = np.asarray(np.linalg.cholesky(filtered), dtype=np.float64)
    following = np.linalg.cholesky(predicted[1:])
    gain = np.linalg.solve(factor[:-1], np.linalg.solve(following, B[:-1].mT).mT)
    sizes = np.linalg.svd(gain, compute_uv=False)
    _require(sizes[..., -1] > INVERTIBLE * sizes[..., 0], "A is singular")
    with np.errstate(all="ignore"):
        matrix = following @ np.linalg.solve(gain, np.linalg.inv(factor[:-1]))
    _require(np.isfinite(matrix).all(axis=(-2, -1)), "A is singular")
    return Homogeneous(history, maps, B, matrix, factor)


def _require(holds: Mask | np.bool_, failure: str) -> None:
    if not holds.all():
        raise NoSolutionError(
            f"At step {np.argwhere(~holds)[0, 0]}, {failure}, so the classical recursion does not "
            "exist: it inverts A and the filtered covariance. fixed_lag_smooth needs neither."
        )


@dataclass(frozen=True, eq=False, repr=False)
class ClassicalInstability:
    """The homogeneous part z[k+1] = M z[k] of the classical fixed-lag recursion, (23).

    Unless the model is constant and in its steady state, the matrices are stacks with one row for
    each transition of the period or the record. Π is the filtered covariance.

    Attributes
    ----------
    matrix : (n, n)
        M = A + G Q Gᵀ A⁻ᵀ Π⁻¹, the inverse of the Rauch–Tung–Striebel gain.
    growth_rate : float
        The factor by which errors grow per step. In the steady state it is the spectral radius
        of M, or the root of that of one period's product. Over a record it is the largest
        average growth of √V from the first step to the last.
    eigenvalues : (n,) or None
        In the steady state, those of M or of one period's product, the largest first. They are
        the reciprocals of the filter's. None over a record, or if they are too large or too far
        apart for float64, as after a long period.
    V_matrix, V_increase_matrix : (n, n)
        V = zᵀ V_matrix z, (22), and V[k+1] − V[k] = z[k]ᵀ V_increase_matrix z[k], (24).
    lifetime : int or None
        After how many steps the rounding errors in the mean are expected to reach one standard
        deviation of the filter. None if the record ends first.
    """

    matrix: Array
    growth_rate: float
    eigenvalues: NDArray[np.complex128] | None
    V_matrix: Array
    V_increase_matrix: Array
    lifetime: int | None

    def __repr__(self) -> str:
        return f"ClassicalInstability(growth_rate={self.growth_rate:.6g}, lifetime={self.lifetime})"


def classical_instability(
    model: Model,
    P0: ArrayLike | None = None,
    *,
    steps: int | None = None,
    observed: ArrayLike | None = None,
    rounding: float = EPS,
) -> ClassicalInstability:
    """How errors grow in `unstable_fixed_lag_smooth`. The lag makes no difference.

    With S, the matrices A and G Q Gᵀ stand for what is left of them once the measurement noise
    has been taken out of the process noise.

    Parameters
    ----------
    model : Model
        The model of one series. Its inputs and offsets play no part.
    P0 : (n, n), optional
        As in `kalman_filter`. By default the steady state of a constant or periodic model.
    steps, observed : optional
        The length of a record, and which of its numbers are measured, with shape (T, m).
    rounding : float
        The error that each step adds, in standard deviations of the filter. The default suits
        float64 and states of the size of their errors: multiply it by |mean| / std for larger.

    Raises
    ------
    NoSolutionError
        If A or Π is singular, a state is diffuse, or a steady state is needed and there is none.
    InputError
        If P0 or `steps` is needed, or the record has no transition.

    Examples
    --------
    >>> classical_instability(Model(A=1, C=1, Q=1, R=2))
    ClassicalInstability(growth_rate=2, lifetime=53)
    """
    rounding = read_number("rounding", rounding, _LEAST_ROUNDING, 1.0)
    mask = read_observed(check_model(model), observed)
    length, model = read_steps(model, steps, mask), without_signals(model)
    steady = P0 is None and length is None
    length = (model.period or 1) + 1 if steady else length
    if length is None or length < 2:
        raise InputError(f"steps must be at least 2, to have a transition, but is {length}.")
    job = job_without_data(model, P0, length, mask, "auto", "auto")
    terms = take_folded(model, 0, length, length - 1, mask)
    history, _, B, matrix, factor = homogeneous(job)
    M, factor, seen = matrix[:, 0], factor[:, 0], ~np.isnan(history.innovations[0])
    whitener = _inverse(factor)
    with np.errstate(all="ignore"):
        # In these coordinates V is the squared length, whatever the units.
        white = whitener[1:] @ M @ factor[:-1]
        total, log_scale = scaled_product(white)
        eigenvalues, largest = None, np.linalg.norm(total, 2)
        if steady:
            eigenvalues = np.array(sorted(np.linalg.eigvals(total), key=abs)[::-1], dtype=complex)
            resolved = abs(eigenvalues[-1]) > _SMALLEST_RELATIVE_EIGENVALUE * largest
            resolved &= log_scale < _LARGEST_LOG_SCALE
            largest = abs(eigenvalues[0])
            eigenvalues = eigenvalues * np.exp(log_scale) if resolved else None
        rate = float(np.exp((log_scale + np.log(largest)) / len(M)))
        lifetime = _lifetime(white, rounding, steady)
        increase = _increase(terms, seen, B[:-1, 0], M)
    which = 0 if steady and model.period == 1 else np.s_[:]
    V = gram(whitener[:-1].mT)
    return ClassicalInstability(M[which], rate, eigenvalues, V[which], increase[which], lifetime)


def _inverse(M: Array) -> Array:
    return np.asarray(np.linalg.inv(M), dtype=np.float64)


def _increase(terms: FoldedTerms, seen: Mask, B: Array, M: Array) -> Array:
    """(24), in which Π⁻¹ A⁻¹ is B⁻ᵀ. A definite Π implies that no measurement of x is exact."""
    R = terms.R * (seen[:, :, None] & seen[:, None, :])
    std = deviations(R)
    scaled = np.asarray(np.linalg.pinv(rescale(R, std), hermitian=True), dtype=np.float64)
    precision = rescale(scaled, std)
    W = terms.W - congruence(terms.GS, precision[:-1]) if terms.correlated else terms.W
    J = congruence(terms.C.mT, precision)[1:]
    return congruence(_inverse(B).mT, W) + congruence(M.mT, J)


def _lifetime(white: Array, rounding: float, repeating: bool) -> int | None:
    """The first step at which independent errors, one for each step, add up to V = 1.

    `white` has the matrices M in coordinates in which V is the squared length. Over a range of
    steps the covariance E of the errors becomes W + F E Fᵀ, so from E = 0 the mean of V is tr W.
    """

    def is_below_one(errors: AffineMap) -> Mask:
        V: Array = np.trace(errors.W, axis1=-2, axis2=-1)
        return V < 1

    identity = np.broadcast_to(np.eye(white.shape[-1]), white.shape)
    prefixes, done = prefix_scan(AffineMap(white, rounding**2 * identity), compose_forward), 0
    if repeating:
        # Whole periods are counted in binary, because slow growth can take billions of them.
        powers = []
        for power in squarings(take(prefixes, np.s_[-1:]), compose_forward, _LIFETIME_DOUBLINGS):
            powers.append(power)
            if not is_below_one(power).all():
                break
        else:
            raise NumericalError("The growth of (23) is too slow to tell from rounding.")
        survived = AffineMap(identity[:1], 0 * identity[:1])
        for bit in reversed(range(len(powers))):
            if is_below_one(longer := compose_forward(survived, powers[bit])).all():
                survived, done = longer, done + (len(white) << bit)
        prefixes = compose_forward(survived, prefixes)
    lasting = is_below_one(prefixes)
    if lasting.all():
        return done + len(white) if repeating else None
    return done + int(lasting.argmin()) + 1
