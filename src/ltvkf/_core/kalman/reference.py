"""The Kalman filter and smoother as plain matrix algebra. Read this file first.

    x[k+1] = A x[k] + drift + G w       cov(G w) = W = G Q Gᵀ       cov(G w, v) = G S
    y[k]   = C x[k] + shift + v         cov(v) = R

Nothing in the library calls these functions. They state what every engine computes, for one step
of one series, and `tests/kernels/test_reference.py` holds each engine to them. The recursions are
those of Anderson and Moore, Optimal Filtering (1979), chapters 3 and 5, and of de Jong (1989).
"""

from typing import NamedTuple

import numpy as np

from ltvkf._core.kalman.records import LOG_2PI, Guard, Moments
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.tolerances import TINY


class ModelStep(NamedTuple):
    """The model at one step. `drift` and `shift` hold the inputs' effects and the offsets."""

    A: Array
    C: Array
    W: Array
    R: Array
    GS: Array
    drift: Array
    shift: Array


class MeasurementUpdate(NamedTuple):
    """What one measurement gives. A missing output has zeros in e, F⁻¹ and K."""

    filtered: Moments
    #: The innovation, and its covariance.
    e: Array
    F: Array
    #: The inverse of the observed part of F.
    F_inverse: Array
    #: The gain.
    K: Array
    loglik: float


def update(step: ModelStep, predicted: Moments, y: Array) -> MeasurementUpdate:
    """Condition x[k] on y[k], in which NaN marks a missing output."""
    (x, P), C, seen = predicted, step.C, ~np.isnan(y)
    e = np.where(seen, y - C @ x - step.shift, 0.0)
    F = C @ P @ C.T + step.R
    observed, F_inverse = np.ix_(seen, seen), np.zeros_like(F)
    F_inverse[observed] = np.linalg.inv(F[observed])
    K = P @ C.T @ F_inverse
    loglik = -(seen.sum() * LOG_2PI + np.linalg.slogdet(F[observed])[1] + e @ F_inverse @ e) / 2
    return MeasurementUpdate(Moments(x + K @ e, P - K @ C @ P), e, F, F_inverse, K, float(loglik))


def predict(step: ModelStep, now: MeasurementUpdate) -> Moments:
    """x[k+1] given y up to k. With S, the innovation also tells something of the process noise."""
    (x, P), A, GS = now.filtered, step.A, step.GS
    noise_gain, cross = GS @ now.F_inverse, A @ now.K @ GS.T
    return Moments(
        A @ x + step.drift + noise_gain @ now.e,
        A @ P @ A.T + step.W - noise_gain @ GS.T - cross - cross.T,
    )


def backward_step(
    step: ModelStep, now: MeasurementUpdate, r: Array, N: Array
) -> tuple[Moments, Array, Array]:
    """x[k] given all of y, and the backward information (r, N) for the step before.

    r is a weighted sum of the innovations after step k, and N is its covariance. Both are zero at
    the last step. Neither A nor a covariance of the state is inverted.
    """
    (x, P), A, C = now.filtered, step.A, step.C
    B = P @ A.T - now.K @ step.GS.T  # cov(x[k], x[k+1]), given y up to k.
    Phi = A - (A @ now.K + step.GS @ now.F_inverse) @ C  # The transition of the prediction error.
    return (
        Moments(x + B @ r, P - B @ N @ B.T),
        C.T @ now.F_inverse @ now.e + Phi.T @ r,
        C.T @ now.F_inverse @ C + Phi.T @ N @ Phi,
    )


def is_accurate(step: ModelStep, predicted: Moments, y: Array, guard: Guard) -> bool:
    """Whether `update` and `predict` keep enough digits in float64. If not, a square-root form
    must take this step.

    A result's rounding error is about eps times its terms: the size that it would have if nothing
    cancelled. So each result must be at least `guard.fraction` of its terms.
    """
    variances, seen = predicted.cov.diagonal(), ~np.isnan(y)
    C, R = step.C[seen], step.R[np.ix_(seen, seen)]

    # 1. Each pivot of F is the variance of one output, given those before it.
    try:
        pivots = np.linalg.cholesky(C @ predicted.cov @ C.T + R).diagonal() ** 2
    except np.linalg.LinAlgError:
        return False
    cancellation = ((C**2 @ variances + R.diagonal()) / pivots).max(initial=1.0)
    if not guard.fraction * cancellation < 1:
        return False

    # 2. The update subtracts from P, and the cancellation in F magnifies its error.
    now, floor = update(step, predicted, y), guard.fraction * cancellation * variances
    if not (now.filtered.cov.diagonal() >= floor).all():
        return False

    # 3. The transition carries that error on. A row of exact zeros has lost nothing.
    floor = step.A**2 @ floor + guard.fraction * step.W.diagonal()
    margin = predict(step, now).cov - np.diag(floor - TINY)
    if not guard.every_direction:
        return bool((margin.diagonal() > 0).all())
    try:
        return bool(np.isfinite(np.linalg.cholesky(margin)).all())
    except np.linalg.LinAlgError:
        return False
