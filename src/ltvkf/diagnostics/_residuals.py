"""Tests on the standardised innovations of each output, as Durbin and Koopman define them."""

from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import scipy

from ltvkf._core.inputs.arrays import read_count
from ltvkf._core.inputs.names import label_of
from ltvkf._core.linalg.stacks import Array, Indices, Mask, diagonal
from ltvkf._core.report import Judged
from ltvkf._core.run.estimates import short
from ltvkf._core.run.innovations import plain
from ltvkf._core.run.results import FilterResult, output_names_of
from ltvkf._core.system.limits import check_memory
from ltvkf.diagnostics._consistency import (
    FittedSeries,
    check_result,
    name_series,
    read_level,
    read_sample,
)
from ltvkf.errors import InputError

# With fewer numbers than this, sample moments and correlations are not worth a p-value.
_FEWEST_NUMBERS = 8
_USUAL_LAGS = 10


@dataclass(frozen=True, eq=False, repr=False)
class ResidualTest(Judged):
    """One test for each output. For many series, each array has a first axis of series.

    Attributes
    ----------
    name : str
    holds : bool
        Whether every output was tested and passes at this level.
    reasons : tuple of str
        One for each output that does not.
    statistic, pvalue : (m,)
        NaN for an output with too few numbers.
    count : (m,) of int
        How many standardised innovations each output has.
    level : float
    """

    name: str
    statistic: Array
    pvalue: Array
    count: Indices
    level: float
    _names: tuple[str, ...] | None = field(default=None, kw_only=True)

    @property
    def passed(self) -> Mask:
        """Which outputs were tested and pass at this level."""
        return self.pvalue >= 1 - self.level

    @property
    def holds(self) -> Any:
        """Whether every output was tested and passes; one verdict for each series."""
        return plain(self.passed.all(axis=-1))

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why it does not hold, for each output that fails."""
        return tuple(
            f"{name_series(series)}Output {label_of(self._names, output)} "
            f"{self._fault(self.pvalue[*series, output])}."
            for *series, output in np.argwhere(~self.passed).tolist()
        )

    def _fault(self, pvalue: float) -> str:
        if np.isnan(pvalue):
            return f"has too few distinct numbers for the test of {self.name}"
        return f"fails the test of {self.name}, with a p-value of {pvalue:.3g}"

    def __repr__(self) -> str:
        if self.pvalue.ndim == 1 and len(self.pvalue) <= 4:
            told = f"statistic={short(self.statistic)}, pvalue={short(self.pvalue)}"
        else:
            told = f"{self.passed.sum()} of {self.pvalue.size} pass"
        return f"{type(self).__name__}({self.name}, {told})"


@dataclass(frozen=True, eq=False, repr=False)
class Whiteness(ResidualTest):
    """A `ResidualTest` of Ljung and Box's Q, with the correlations behind it.

    Attributes
    ----------
    autocorrelation, limit : (lags, m)
        Row j is for lag j + 1. White noise stays within ±limit with probability `level`.
    joint_statistic, joint_pvalue : float
        The test of all outputs together, which also sees one output lead another.
    """

    autocorrelation: Array
    limit: Array
    joint_statistic: Any
    joint_pvalue: Any


@dataclass(frozen=True, eq=False, repr=False)
class Normality(ResidualTest):
    """A `ResidualTest` of skewness and kurtosis together.

    Attributes
    ----------
    skewness, kurtosis : (m,)
        0 and 3 for a normal distribution.
    """

    skewness: Array
    kurtosis: Array


_Test = TypeVar("_Test", bound=ResidualTest)


def with_names(test: _Test, result: FilterResult) -> _Test:
    """The test, with the names that the model gives its outputs."""
    return replace(test, _names=output_names_of(result))


def whiteness(
    result: FilterResult | FittedSeries,
    *,
    lags: int | None = None,
    fitted: int = 0,
    level: float = 0.95,
    skip: int = 0,
) -> Whiteness:
    """Test that innovations are uncorrelated in time, by Ljung and Box's statistic.

    ::

        Q = n (n + 2) Σ r[j]² / n[j]     over j = 1, …, lags

    r[j] is the autocorrelation at lag j, and n[j] the number of pairs that are j steps apart:
    n − j without gaps. Gaps are not closed up. A lag with no pairs loses its degree of freedom.

    Parameters
    ----------
    result, level, skip
        As in `nis`.
    lags : int, optional
        By default 10, or a fifth of the record if that is less.
    fitted : int
        Degrees of freedom to take off for parameters that were fitted to these data.

    Examples
    --------
    >>> from ltvkf import Model, kalman_filter, simulate
    >>> model = Model(A=0.9, C=1, Q=1, R=1)
    >>> y = simulate(model, 500, x0=0, P0=1, rng=0).outputs
    >>> bool(whiteness(kalman_filter(model.replace(Q=0.01), y, 0, 1)))
    False
    """
    result = check_result(result)
    return with_names(
        whiteness_of(read_sample(result, skip).values, lags, fitted, read_level(level)), result
    )


def normality(
    result: FilterResult | FittedSeries, *, level: float = 0.95, skip: int = 0
) -> Normality:
    """Test that innovations are Gaussian, by N = n (skewness² / 6 + (kurtosis − 3)² / 24).

    This is Bowman and Shenton's statistic, also named after Jarque and Bera. Its p-value is that
    of its limit, chi-squared with two degrees. The arguments are those of `nis`.

    Examples
    --------
    >>> from ltvkf import Model, kalman_filter
    >>> normality(kalman_filter(Model(A=0, C=1, Q=1, R=1), [1, -1] * 6, 0, 1)).statistic.round(6)
    array([2.])
    """
    result = check_result(result)
    return with_names(normality_of(read_sample(result, skip).values, read_level(level)), result)


def heteroscedasticity(
    result: FilterResult | FittedSeries, *, level: float = 0.95, skip: int = 0
) -> ResidualTest:
    """Test that innovations keep their size: H is the last third's sum of squares over the first's.

    With h numbers in a third, H is F(h, h), and the test is two-sided. The arguments are those
    of `nis`.

    Examples
    --------
    >>> from ltvkf import Model, kalman_filter
    >>> result = kalman_filter(Model(A=0, C=1, Q=1, R=1), [1, 1, 5, 5, 3, 3], 0, 1)
    >>> heteroscedasticity(result).statistic.round(6)
    array([9.])
    """
    result = check_result(result)
    return with_names(
        heteroscedasticity_of(read_sample(result, skip).values, read_level(level)), result
    )


def bias(
    result: FilterResult | FittedSeries, *, level: float = 0.95, skip: int = 0
) -> ResidualTest:
    """Test that innovations have zero mean: their sum over √n is N(0, 1).

    The arguments are those of `nis`.

    Examples
    --------
    >>> from ltvkf import Model, kalman_filter
    >>> bias(kalman_filter(Model(A=0, C=1, Q=0, R=1), [2, 1, 2, 3], 0, 0)).statistic
    array([4.])
    """
    result = check_result(result)
    return with_names(bias_of(read_sample(result, skip).values, read_level(level)), result)


def _scaled(values: Array) -> tuple[Array, Mask, Indices]:
    """The values at a size whose powers stay in range, with zeros in the gaps."""
    present = ~np.isnan(values)
    filled = np.where(present, values, 0.0)
    largest = np.abs(filled).max(axis=-2, keepdims=True)
    return filled / np.where(largest > 0, largest, 1.0), present, present.sum(axis=-2)


def _centered(values: Array) -> tuple[Array, Mask, Indices]:
    """The values with zero mean and a unit sum of squares; NaN for an output that can't be."""
    scaled, present, count = _scaled(values)
    centered = (scaled - (scaled.sum(axis=-2) / count)[..., None, :]) * present
    norm = np.sqrt((centered * centered).sum(axis=-2))
    return centered / np.where(count >= _FEWEST_NUMBERS, norm, np.nan)[..., None, :], present, count


@np.errstate(all="ignore")
def whiteness_of(values: Array, lags: object, fitted: object, level: float) -> Whiteness:
    """The test of `whiteness`, on innovations that have been read."""
    *series, steps, m = values.shape
    fitted = read_count("fitted", fitted, minimum=0)
    if lags is None:
        lags = max(fitted + 1, min(_USUAL_LAGS, steps // 5))
    elif read_count("lags", lags) >= steps:
        raise InputError(f"lags is {lags}, but it must be less than the {steps} steps.")
    if fitted >= (count_of_lags := read_count("lags", lags)):
        raise InputError(f"fitted is {fitted}, but it must be less than lags, which is {lags}.")
    check_memory(4 * values.size // steps * m * count_of_lags, "Test fewer lags.")
    centered, present, count = _centered(values)
    marks = present.astype(np.float64)
    correlations, pairs = np.empty((2, *series, count_of_lags, m, m))
    for lag in range(1, count_of_lags + 1):
        correlations[..., lag - 1, :, :] = centered[..., lag:, :].mT @ centered[..., :-lag, :]
        pairs[..., lag - 1, :, :] = marks[..., lag:, :].mT @ marks[..., :-lag, :]
    # Two different outputs have independent sums of squares, and so no correction of 2.
    variances = (
        pairs / (count[..., :, None] * (count[..., None, :] + 2 * np.eye(m)))[..., None, :, :]
    )
    usable = (pairs > 0) & ~np.isnan(correlations)
    terms = np.where(usable, correlations**2 / variances, 0.0)

    def tested(statistic: Array, degrees: Indices) -> tuple[Array, Array]:
        statistic = np.where(degrees > 0, statistic, np.nan)
        return statistic, scipy.special.chdtrc(np.maximum(degrees, 1), statistic)

    each = tested(diagonal(terms).sum(axis=-2), diagonal(usable).sum(axis=-2) - fitted)
    joint = tested(terms.sum(axis=(-3, -2, -1)), usable.sum(axis=(-3, -2, -1)) - fitted)
    shown = np.where(diagonal(usable), 1.0, np.nan)
    limit = shown * scipy.special.ndtri((1 + level) / 2) * np.sqrt(diagonal(variances))
    own = shown * diagonal(correlations)
    return Whiteness("whiteness", *each, count, level, own, limit, *map(plain, joint))


@np.errstate(all="ignore")
def normality_of(values: Array, level: float) -> Normality:
    """The test of `normality`, on innovations that have been read."""
    centered, _, count = _centered(values)
    squares = centered * centered
    skewness = np.sqrt(count) * (squares * centered).sum(axis=-2)
    kurtosis = count * (squares * squares).sum(axis=-2)
    statistic = count * (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24)
    pvalue = np.exp(-statistic / 2)
    return Normality("normality", statistic, pvalue, count, level, skewness, kurtosis)


@np.errstate(all="ignore")
def heteroscedasticity_of(values: Array, level: float) -> ResidualTest:
    """The test of `heteroscedasticity`, on innovations that have been read."""
    scaled, present, count = _scaled(values)
    third = np.where(count >= 2, np.round(count / 3), np.nan)
    position, squares = present.cumsum(axis=-2), scaled * scaled
    first = (squares * (position <= third[..., None, :])).sum(axis=-2)
    last = (squares * (position > (count - third)[..., None, :])).sum(axis=-2)
    pvalue = 2 * scipy.special.fdtr(third, third, np.minimum(last / first, first / last))
    return ResidualTest("heteroscedasticity", last / first, np.minimum(pvalue, 1.0), count, level)


@np.errstate(all="ignore")
def bias_of(values: Array, level: float) -> ResidualTest:
    """The test of `bias`, on innovations that have been read."""
    count = (~np.isnan(values)).sum(axis=-2)
    statistic = np.nansum(values, axis=-2) / np.sqrt(count)
    pvalue = 2 * scipy.special.ndtr(-np.abs(statistic))
    return ResidualTest("bias", statistic, pvalue, count, level)
