"""Innovations as independent standard normal numbers."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from ltvkf._core.inputs.arrays import read_count
from ltvkf._core.kalman.records import LOG_2PI
from ltvkf._core.linalg.stacks import Array, Indices
from ltvkf._core.linalg.whitening import whiten
from ltvkf._core.run.results import FilterResult
from ltvkf._core.tolerances import EPS
from ltvkf.errors import InputError

# Rounding moves a log-determinant by far less than this, and a variance of debris by far more.
_SAME_LOG_DETERMINANT = 0.01


class Standardized(NamedTuple):
    """Standardised innovations, with the sum of squares and the count of each step's."""

    values: Array
    squares: Array
    degrees: Indices


def standardized_innovations(result: FilterResult) -> Array:
    """The innovations, scaled and decorrelated: independent N(0, 1) if the model is right.

    They are L⁻¹ e, with L the lower Cholesky factor of the covariance of the step's observed
    outputs. So column i is what output i adds to the outputs before it.

    Parameters
    ----------
    result : FilterResult
        From `kalman_filter`, `smooth` or `KalmanFilter.run`.

    Returns
    -------
    (T, m) or (N, T, m)
        NaN for a number that is missing or rejected, that has a diffuse prediction, or that
        only repeats what is known exactly.

    Examples
    --------
    >>> from ltvkf import Model, kalman_filter
    >>> result = kalman_filter(Model(A=1, C=1, Q=2, R=1), [1, 5, None], x0=0, P0=np.inf)
    >>> standardized_innovations(result).ravel()
    array([nan,  2., nan])
    """
    return standardize(check_result(result)).values


def check_result(result: object) -> FilterResult:
    """Refuse anything but a filter's or a smoother's result."""
    if not isinstance(result, FilterResult):
        raise InputError(
            "result must be what kalman_filter, smooth or KalmanFilter.run returns, but is a "
            f"{type(result).__name__}."
        )
    return result


def standardize(result: Any) -> Standardized:
    """The standardised innovations of a `FilterResult` or a `History`."""
    observed = ~np.isnan(result.innovations)
    innovations = np.where(observed, result.innovations, 0.0)
    white = whiten(result.innovation_cov, observed)
    # An exact repeat of what is known has a variance of rounding debris, which looks like any
    # other. It has no gain, and unlike an output of pure noise it adds nothing to the likelihood.
    idle = white.kept & ~result.gain.any(axis=-2)
    with np.errstate(all="ignore"):
        if idle.any():
            ours = np.where(white.kept, LOG_2PI + 2 * np.log(white.spread), 0.0).sum(axis=-1)
            gap = np.abs(ours + 2 * result.loglik_terms + result.nis)
            differs = gap > _SAME_LOG_DETERMINANT + 64 * EPS * result.nis
            white = whiten(result.innovation_cov, observed & ~(idle & differs[..., None]))
        values = white.apply(innovations)
        # Where both cover the same outputs, the filter's own sum has the more digits.
        complete = (white.kept == observed).all(axis=-1) & observed.any(axis=-1)
        squares = np.where(complete, result.nis, (values * values).sum(axis=-1))
    return Standardized(np.where(white.kept, values, np.nan), squares, white.kept.sum(axis=-1))


def undo_gate(sample: Standardized, gate: Array | float) -> Standardized:
    """Stretch what passed a gate, so that it is chi-squared again and not a truncated one."""
    counted = (sample.degrees > 0) & (sample.squares > 0) & (np.asarray(gate) < 1)
    tail = scipy.special.chdtrc(np.maximum(sample.degrees, 1), sample.squares)
    tail = np.clip((tail - (1 - gate)) / gate, EPS, 1.0)
    stretched = np.maximum(
        scipy.special.chdtri(np.maximum(sample.degrees, 1), tail), sample.squares
    )
    squares = np.where(counted, stretched, sample.squares)
    growth = np.divide(squares, sample.squares, out=np.ones_like(squares), where=counted)
    return Standardized(sample.values * np.sqrt(growth)[..., None], squares, sample.degrees)


def read_sample(result: object, skip: object) -> Standardized:
    """What the tests work on: nothing before step `skip`, and any gate's truncation undone."""
    result = check_result(result)
    skip, steps = read_count("skip", skip, minimum=0), result.nis.shape[-1]
    if skip >= steps:
        raise InputError(f"skip is {skip}, but the result has only {steps} steps.")
    sample = standardize(result)
    if result.rejected.any():
        sample = undo_gate(sample, _estimate_gate(sample, result.rejected.sum(-1, keepdims=True)))
    sample.values[..., :skip, :] = np.nan
    sample.squares[..., :skip] = sample.degrees[..., :skip] = 0
    return sample


def _estimate_gate(sample: Standardized, rejected: Indices) -> Array:
    """Each series' gate: just past its largest accepted quantile, and able to reject so few."""
    accepted = np.maximum((sample.degrees > 0).sum(axis=-1, keepdims=True), 1)
    quantiles = scipy.special.chdtr(np.maximum(sample.degrees, 1), sample.squares)
    past_largest = quantiles.max(axis=-1, keepdims=True) * (accepted + 1) / accepted
    most_rejected = (rejected + 3 * np.sqrt(rejected) + 3) / (accepted + rejected)
    gate = np.clip(np.maximum(past_largest, 1 - most_rejected), 0.5, 1.0)
    return np.where(rejected > 0, gate, 1.0)
