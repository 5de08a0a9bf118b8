"""Innovations as independent standard normal numbers, and the limits of their squares."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from ltvkf._core.kalman.records import LOG_2PI
from ltvkf._core.linalg.stacks import Array, Indices
from ltvkf._core.linalg.whitening import whiten
from ltvkf._core.tolerances import EPS

# Rounding moves a log-determinant by far less than this. Counting a variance that is only
# rounding error, some 1e-16 of its terms, moves it by far more.
_SAME_LOG_DETERMINANT = 0.01
# The relative error of a NIS that is taken back out of a term of the log-likelihood.
_NIS_ROUNDING = 64 * EPS


class Standardized(NamedTuple):
    """Standardised innovations, with the sum of squares and the count of each step's."""

    values: Array
    squares: Array
    degrees: Indices


def standardize(result: Any) -> Standardized:
    """The standardised innovations of a `FilterResult` or a `History`."""
    observed = ~np.isnan(result.innovations)
    innovations = np.where(observed, result.innovations, 0.0)
    white = whiten(result.innovation_cov, observed)
    # An exact repeat of what is known has a variance that is only rounding error, but looks like
    # any other. It has no gain, and unlike an output of pure noise adds nothing to the likelihood.
    idle = white.kept & ~result.gain.any(axis=-2)
    with np.errstate(all="ignore"):
        if idle.any():
            ours = np.where(white.kept, LOG_2PI + 2 * np.log(white.spread), 0.0).sum(axis=-1)
            gap = np.abs(ours + 2 * result.loglik_terms + result.nis)
            differs = gap > _SAME_LOG_DETERMINANT + _NIS_ROUNDING * result.nis
            white = whiten(result.innovation_cov, observed & ~(idle & differs[..., None]))
        values = white.apply(innovations)
        # Where both cover the same outputs, the filter's own sum has the more digits.
        complete = (white.kept == observed).all(axis=-1) & observed.any(axis=-1)
        squares = np.where(complete, result.nis, (values * values).sum(axis=-1))
    return Standardized(np.where(white.kept, values, np.nan), squares, white.kept.sum(axis=-1))


def undo_gate(sample: Standardized, gate: Array | float) -> Standardized:
    """Enlarge what passed a gate, so that it is chi-squared again and not a truncated one."""
    counted = (sample.degrees > 0) & (sample.squares > 0) & (np.asarray(gate) < 1)
    tail = scipy.special.chdtrc(np.maximum(sample.degrees, 1), sample.squares)
    tail = np.clip((tail - (1 - gate)) / gate, EPS, 1.0)
    enlarged = np.maximum(scipy.special.chdtri(np.maximum(sample.degrees, 1), tail), sample.squares)
    squares = np.where(counted, enlarged, sample.squares)
    growth = np.divide(squares, sample.squares, out=np.ones_like(squares), where=counted)
    return Standardized(sample.values * np.sqrt(growth)[..., None], squares, sample.degrees)


def chi_squared_limits(degrees: Indices, probability: float) -> tuple[Array, Array]:
    """The chi-squared values that leave this probability outside; NaN without degrees."""
    counts, where = np.unique(degrees, return_inverse=True)
    shape = np.where(counts > 0, counts / 2, np.nan)
    lower = 2 * scipy.special.gammaincinv(shape, probability / 2)
    upper = 2 * scipy.special.gammainccinv(shape, probability / 2)
    return lower[where].reshape(degrees.shape), upper[where].reshape(degrees.shape)


def plain(array: Any) -> Any:
    """A Python number in place of an array without axes."""
    return array if np.ndim(array) else array.item()
