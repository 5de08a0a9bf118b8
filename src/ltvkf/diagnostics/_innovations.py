"""Innovations as independent standard normal numbers."""

import numpy as np
import scipy

from ltvkf._core.inputs.arrays import read_count
from ltvkf._core.linalg.stacks import Array, Indices
from ltvkf._core.run.innovations import Standardized, standardize, undo_gate
from ltvkf._core.run.results import FilterResult
from ltvkf.errors import InputError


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
