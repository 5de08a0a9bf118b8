"""Whether errors are as large as their covariances say: standardised innovations, NIS and NEES."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_array, read_count, read_number
from ltvkf._core.linalg.stacks import Array, Indices, Mask, diagonal, matvec
from ltvkf._core.linalg.whitening import RESOLVED, whiten
from ltvkf._core.report import Alias, Judged
from ltvkf._core.run.estimates import Estimates
from ltvkf._core.run.innovations import (
    Standardized,
    chi_squared_limits,
    plain,
    standardize,
    undo_gate,
)
from ltvkf._core.run.results import FilterResult
from ltvkf._core.system.warn import warn
from ltvkf._core.tolerances import EPS
from ltvkf.errors import AccuracyWarning, InputError

# A combination of states that P calls exact is wrong if its error is above the sum of two bounds:
# this many times the standard deviation that rounding can hide, which chance never reaches,
_HIDDEN_DEVIATIONS = 10.0
# and this fraction of the numbers that it is made of, which is half of float64's digits.
_EXACT_STATE_RTOL = 1e-8
# The rounding that the gain passes from a large state to the others, as a fraction of the large
# one. It gathers over the steps that the filter remembers. Smaller deviations are not tested.
_PASSED_ON_ROUNDING = 128 * EPS
# However large one state is, no other is excused more than this fraction of its typical move.
_MOST_EXCUSED = 0.05
# Offsets in y are not seen here, but their rounding can cause errors up to this fraction of the
# states' moves. A failure draws a warning if its p-value grows tenfold without such errors.
_OFFSET_ROUNDING, _PVALUE_GROWTH = 1e-6, 10.0


@runtime_checkable
class FittedSeries(Protocol):
    """A fit that holds its data, as that of a sum of components does."""

    def filter(self) -> FilterResult:
        """The filter at the estimates."""

    def smooth(self) -> FilterResult:
        """The smoother at the estimates."""


def standardized_innovations(result: FilterResult | FittedSeries) -> Array:
    """The innovations, scaled and decorrelated: independent N(0, 1) if the model is right.

    They are L⁻¹ e, with L the lower Cholesky factor of the covariance of the step's observed
    outputs. So column i is what output i adds to the outputs before it.

    Parameters
    ----------
    result : FilterResult, or the fit of a sum of components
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
    """A filter's or a smoother's result, or the filter of a fit. Anything else is refused."""
    if not isinstance(result, FilterResult):
        if isinstance(result, FittedSeries):
            return result.filter()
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
    """The gate of each series, which a result does not record.

    It lies just past the largest accepted quantile. Nor can it be so low that the number of
    rejections would be three standard deviations below what is expected.
    """
    accepted = np.maximum((sample.degrees > 0).sum(axis=-1, keepdims=True), 1)
    quantiles = scipy.special.chdtr(np.maximum(sample.degrees, 1), sample.squares)
    past_largest = quantiles.max(axis=-1, keepdims=True) * (accepted + 1) / accepted
    most_rejected = (rejected + 3 * np.sqrt(rejected) + 3) / (accepted + rejected)
    gate = np.clip(np.maximum(past_largest, 1 - most_rejected), 0.5, 1.0)
    return np.where(rejected > 0, gate, 1.0)


@dataclass(frozen=True, eq=False)
class Consistency(Judged):
    """Normalised squared errors beside their chi-squared limits.

    For many series that are not pooled, everything but `kind` and `level` has a first axis of
    series.

    Attributes
    ----------
    kind : str
        "NIS" or "NEES".
    holds : bool
        Whether the record was tested and is consistent at this level.
    reasons : tuple of str
        Why it does not hold.
    values : (T,)
        The normalised squared error of each step; NaN where there is none.
    degrees : (T,) of int
        Its degrees of freedom, which is also its expected value.
    lower, upper : (T,)
        A right model puts each value between these with probability `level`.
    ratio : float
        The sum of the values over that of the degrees. Above 1 the filter is overconfident.
    pvalue : float
        Of the whole record, two-sided; NaN if it has nothing to test.
    level : float
    """

    kind: str
    values: Array
    degrees: Indices
    lower: Array
    upper: Array
    ratio: Any
    pvalue: Any
    level: float

    @property
    def outside(self) -> Mask:
        """Which steps are outside their limits. A fraction of 1 − level is expected."""
        return (self.values < self.lower) | (self.values > self.upper)

    @property
    def holds(self) -> Any:
        """Whether the record was tested and is consistent at this level."""
        return self.pvalue >= 1 - self.level

    passed = Alias[Any]("holds")

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why it does not hold, for each series that fails."""
        ratios, pvalues = np.asarray(self.ratio), np.asarray(self.pvalue)
        return tuple(
            name_series(series) + self._reason(ratios[*series], pvalues[*series])
            for series in np.argwhere(~np.asarray(self.holds)).tolist()
        )

    def _reason(self, ratio: float, pvalue: float) -> str:
        if np.isnan(pvalue):
            return f"There is no {self.kind} to test."
        return f"{self.kind} is {ratio:.3g} per degree of freedom, with a p-value of {pvalue:.3g}."

    def __repr__(self) -> str:
        if np.ndim(self.ratio):
            return f"Consistency({self.kind}, {self.holds.sum()} of {len(self.ratio)} series pass)"
        return (
            f"Consistency({self.kind}, holds={self.holds}, ratio={self.ratio:.4g}, pvalue="
            f"{self.pvalue:.3g}, outside={self.outside.sum()} of {(self.degrees > 0).sum()})"
        )


def name_series(index: list[int]) -> str:
    """The start of a sentence about one of many series; empty if there is no axis of series."""
    return f"Series {index[0]}: " if index else ""


def nis(
    result: FilterResult | FittedSeries, *, level: float = 0.95, skip: int = 0, pool: bool = False
) -> Consistency:
    """Test the normalised innovations squared, eᵀ F⁻¹ e, which need no true states.

    F is the covariance of the innovation e. Each value is chi-squared, with one degree for each
    standardised innovation of its step. They are independent, so the test of the whole record, on
    their sum, is exact.

    Parameters
    ----------
    result : FilterResult, or the fit of a sum of components
        Steps that a gate rejected are left out, and the others are enlarged to make up for the
        tail that it cut off.
    level : float
        The probability with which a right model passes.
    skip : int
        Leave out this many steps at the start, as after a prior that is only a guess.
    pool : bool
        Add up independent series, step by step, instead of testing each.

    Examples
    --------
    >>> from ltvkf import Model, kalman_filter, simulate
    >>> model = Model(A=0.9, C=1, Q=1, R=1)
    >>> y = simulate(model, 500, x0=0, P0=1, rng=0).outputs
    >>> nis(kalman_filter(model, y, 0, 1)).holds
    True
    >>> nis(kalman_filter(model.replace(R=0.2), y, 0, 1)).holds
    False
    """
    return nis_of(read_sample(result, skip), read_level(level), pool)


def nis_of(sample: Standardized, level: float, pool: bool = False) -> Consistency:
    """The test of `nis`, on innovations that have been read."""
    return _consistency("NIS", sample.squares, sample.degrees, level, pool)


def nees(
    estimates: Estimates | FilterResult,
    states: ArrayLike,
    *,
    level: float = 0.95,
    pool: bool = False,
) -> Consistency:
    """Test the normalised estimation errors squared, (x − mean)ᵀ P⁻¹ (x − mean).

    Each is chi-squared, with the rank of P as its degrees. It is inf where the estimate is wrong
    in a direction that P calls exact. Errors are correlated in time, so their sum is not
    chi-squared: the record's p-value is the smallest of any step, times the number of steps
    (Bonferroni). For a sharp test, simulate many series and `pool` them.

    A variance that is lost in the rounding of the states counts as zero. If the test fails only by
    errors small enough to be the rounding of a large offset, an `AccuracyWarning` says so.

    Parameters
    ----------
    estimates : Estimates or FilterResult
        Predicted, filtered or smoothed. A result stands for its filtered estimates.
    states : (T, n) or (N, T, n)
        The true states. Those that are NaN, or whose estimate is still diffuse, are left out.
    level, pool
        As in `nis`.

    Examples
    --------
    >>> from ltvkf import Model, kalman_filter
    >>> result = kalman_filter(Model(A=1, C=1, Q=1, R=1), [2.0], x0=0, P0=1)
    >>> nees(result, [3.0]).values.round(6)
    array([8.])
    """
    level = read_level(level)
    if isinstance(estimates, FilterResult):
        estimates = estimates.filtered
    if not isinstance(estimates, Estimates):
        raise InputError(
            "estimates must be a filter's result, or its .predicted, .filtered or .smoothed, but "
            f"is a {type(estimates).__name__}."
        )
    mean, cov = estimates.mean, estimates.cov
    truth = read_array("states", states, missing=True)
    if truth.shape != mean.shape and (*truth.shape, 1) != mean.shape:
        raise InputError(f"states has shape {truth.shape}, but the estimates have {mean.shape}.")
    if mean.ndim == 1:
        mean, cov = mean[None], cov[None]
    truth = truth.reshape(mean.shape)
    used = ~np.isnan(truth) & (diagonal(cov) < np.inf)
    with np.errstate(all="ignore"):
        errors = np.where(used, truth - mean, 0.0)
        sizes = np.where(used, np.maximum(np.abs(truth), np.abs(mean)), 0.0)
        moves = _typical_moves(truth, sizes)
        # Measured in its own typical moves, one state is the furthest from zero. Its rounding
        # enters the innovation, and the gain passes that to each state in proportion to its moves.
        distance = np.where(moves > 0, sizes / moves, 0.0).max(axis=-1, keepdims=True)
        excused = np.minimum(_PASSED_ON_ROUNDING * np.maximum(distance, 1.0), _MOST_EXCUSED) * moves
        test = _consistency("NEES", *_squares(errors, cov, used, sizes, excused), level, pool)
        if np.any(failed := test.pvalue < 1 - level):
            coarse = _squares(
                errors, cov, used, sizes, np.maximum(excused, _OFFSET_ROUNDING * moves)
            )
            pvalue = _consistency("NEES", *coarse, level, pool).pvalue
            if np.any(failed & (pvalue >= 1 - level) & (pvalue > _PVALUE_GROWTH * test.pvalue)):
                warn(
                    f"NEES fails only by errors below {_OFFSET_ROUNDING:g} of the states' moves, "
                    "where the covariance is nearly singular. Rounding in large measurements or "
                    "offsets can cause such errors in a right model. Subtract their level, and "
                    "test again.",
                    AccuracyWarning,
                )
    return test


def _squares(
    errors: Array, cov: Array, used: Mask, sizes: Array, unresolved: Array
) -> tuple[Array, Indices]:
    """Each step's NEES and degrees. A standard deviation below `unresolved` counts as zero."""
    white = whiten(cov, used, np.maximum(sizes, unresolved / RESOLVED))
    # A state that passes through zero keeps the rounding errors of its larger values.
    largest = sizes.max(axis=-2, keepdims=True)
    allowed = _HIDDEN_DEVIATIONS * white.floor + _EXACT_STATE_RTOL * matvec(
        np.abs(white.rows), largest
    )
    wrong = ~white.kept & (np.abs(matvec(white.rows, errors)) > allowed)
    squares = np.where(wrong, np.inf, white.apply(errors) ** 2).sum(axis=-1)
    return squares, (white.kept | wrong).sum(axis=-1)


def _typical_moves(states: Array, sizes: Array) -> Array:
    """How far each state moves in a step, less its trend; 0 if it stays where it is."""
    moves = np.zeros_like(sizes[..., :1, :])
    for order in range(1, min(3, states.shape[-2])):
        changes = np.sort(np.abs(np.diff(states, order, axis=-2)), axis=-2)
        middle = (changes == changes).sum(axis=-2, keepdims=True) // 2
        median = np.take_along_axis(changes, np.minimum(middle, changes.shape[-2] - 1), axis=-2)
        real = median > _PASSED_ON_ROUNDING * np.median(sizes, axis=-2, keepdims=True)
        moves = np.where(real & ((median < moves) | (order == 1)), median, moves)
    return moves


def read_level(level: object) -> float:
    """A confidence level. One below a half is taken for a significance given by mistake."""
    return read_number("level", level, math.nextafter(0.5, 0.0), 1.0)


def two_sided(squares: Array, degrees: Indices) -> Array:
    """The two-sided p-value of a chi-squared number; NaN without degrees."""
    count = np.where(degrees > 0, degrees, np.nan)
    tails = scipy.special.chdtr(count, squares), scipy.special.chdtrc(count, squares)
    pvalue: Array = np.minimum(2 * np.minimum(*tails), 1.0)
    return pvalue


def _consistency(
    kind: str, squares: Array, degrees: Indices, level: float, pool: bool
) -> Consistency:
    with np.errstate(all="ignore"):
        if pool and squares.ndim == 2:
            squares, degrees = squares.sum(axis=0), degrees.sum(axis=0)
        total, count = squares.sum(axis=-1), degrees.sum(axis=-1)
        if kind == "NIS":
            pvalue = two_sided(total, count)
        else:
            smallest = np.fmin.reduce(two_sided(squares, degrees), axis=-1)
            pvalue = np.minimum(smallest * (degrees > 0).sum(axis=-1), 1.0)
        values, ratio = np.where(degrees > 0, squares, np.nan), total / count
    lower, upper = chi_squared_limits(degrees, 1 - level)
    return Consistency(kind, values, degrees, lower, upper, plain(ratio), plain(pvalue), level)
