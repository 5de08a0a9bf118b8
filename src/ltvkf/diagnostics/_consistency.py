"""NIS and NEES: whether errors are as large as their covariances say."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_array, read_number
from ltvkf._core.linalg.stacks import Array, Indices, Mask, diagonal, matvec
from ltvkf._core.linalg.whitening import RESOLVED, whiten
from ltvkf._core.run.estimates import Estimates
from ltvkf._core.run.innovations import Standardized, chi_squared_limits, plain
from ltvkf._core.run.results import FilterResult
from ltvkf._core.system.warn import warn
from ltvkf._core.tolerances import EPS
from ltvkf.diagnostics._innovations import read_sample
from ltvkf.errors import AccuracyWarning, InputError

# An exactly known combination is wrong if it is off by this many times what rounding can hide,
# and by this share of the numbers that it is made of.
_FLOORS, _SHARE = 10.0, 1e-8
# A standard deviation is tested if it is this share of the numbers whose rounding reaches it.
_LEAK = 128 * EPS
# No state is excused more than this share of its moves, however large another is.
_MOST_LEAK = 0.05
# A failure is put in doubt if its p-value grows by `_RELIEF` without the standard deviations that
# are below this share of the states' moves.
_SUSPECT, _RELIEF = 1e-6, 10.0


@dataclass(frozen=True, eq=False)
class Consistency:
    """Normalised squared errors beside their chi-squared limits.

    For many series that are not pooled, everything but `kind` and `level` has a first axis of
    series.

    Attributes
    ----------
    kind : str
        "NIS" or "NEES".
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
        """Which steps are outside their limits. A share of 1 − level is expected."""
        return (self.values < self.lower) | (self.values > self.upper)

    @property
    def passed(self) -> Any:
        """Whether the record was tested and is consistent at this level."""
        return self.pvalue >= 1 - self.level

    def __bool__(self) -> bool:
        return bool(np.all(self.passed))

    def __repr__(self) -> str:
        if np.ndim(self.ratio):
            return f"Consistency({self.kind}, {self.passed.sum()} of {len(self.ratio)} series pass)"
        return (
            f"Consistency({self.kind}, passed={self.passed}, ratio={self.ratio:.4g}, pvalue="
            f"{self.pvalue:.3g}, outside={self.outside.sum()} of {(self.degrees > 0).sum()})"
        )


def nis(
    result: FilterResult, *, level: float = 0.95, skip: int = 0, pool: bool = False
) -> Consistency:
    """Test the normalised innovations squared, eᵀ S⁻¹ e, which need no true states.

    Each is chi-squared, with one degree for each standardised innovation of its step. They are
    independent, so the test of the whole record, on their sum, is exact.

    Parameters
    ----------
    result : FilterResult
        Steps that a gate rejected are left out, and the others are stretched to make up for the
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
    >>> nis(kalman_filter(model, y, 0, 1)).passed
    True
    >>> nis(kalman_filter(model.replace(R=0.2), y, 0, 1)).passed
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
        # An innovation carries the rounding of the state that is the most moves away from zero,
        # and the gain passes that on to the others, each in proportion to its own moves.
        distance = np.where(moves > 0, sizes / moves, 0.0).max(axis=-1, keepdims=True)
        leaked = np.minimum(_LEAK * np.maximum(distance, 1.0), _MOST_LEAK) * moves
        test = _consistency("NEES", *_squares(errors, cov, used, sizes, leaked), level, pool)
        if np.any(failed := test.pvalue < 1 - level):
            coarse = _squares(errors, cov, used, sizes, np.maximum(leaked, _SUSPECT * moves))
            pvalue = _consistency("NEES", *coarse, level, pool).pvalue
            if np.any(failed & (pvalue >= 1 - level) & (pvalue > _RELIEF * test.pvalue)):
                warn(
                    f"NEES fails only by errors below {_SUSPECT:g} of the states' moves, where the "
                    "covariance is nearly singular. Rounding in large measurements or offsets can "
                    "cause such errors in a right model. Subtract their level, and test again.",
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
    allowed = _FLOORS * white.floor + _SHARE * matvec(np.abs(white.rows), largest)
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
        real = median > _LEAK * np.median(sizes, axis=-2, keepdims=True)
        moves = np.where(real & ((median < moves) | (order == 1)), median, moves)
    return moves


def read_level(level: object) -> float:
    """A confidence level. One below a half is taken for a significance given by mistake."""
    return read_number("level", level, 0.5 - 1e-12, 1.0)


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
