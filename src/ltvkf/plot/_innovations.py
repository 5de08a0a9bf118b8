"""Whether the innovations are as large, as white and as Gaussian as the model says."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_number
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.run.estimates import labels_of
from ltvkf._core.run.results import output_names_of
from ltvkf.components import ComponentsResult
from ltvkf.diagnostics import Consistency, nis, standardized_innovations, whiteness
from ltvkf.errors import InputError
from ltvkf.filtering import FilterResult
from ltvkf.plot._arguments import percent, read_named, read_result, read_series
from ltvkf.plot._canvas import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    Canvas,
    XAxis,
    count_steps,
    dot_size,
    read_times,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def innovations(
    result: FilterResult | ComponentsResult,
    *,
    output: int | str = 0,
    level: float = 0.95,
    times: ArrayLike | None = None,
    series: int | None = None,
    name: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one output's standardised innovations, which are N(0, 1) if the model is right.

    The legend gives the fraction that is outside the limits. Steps that a gate rejected are shaded.

    Parameters
    ----------
    result : FilterResult, or the fit of a sum of components
    output : int or str
        The column of `diagnostics.standardized_innovations` to draw, or its name in the model.
    level : float
        A right model puts each value within the limits with this probability.
    times, series, name, ax
        As in `estimates`. The name is that of the output.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from ltvkf import Model, kalman_filter
    >>> result = kalman_filter(Model(A=0, C=1, Q=3, R=1), [1, None, -2], x0=0, P0=3)
    >>> innovations(result, ax=Figure().subplots()).lines[0].get_ydata()
    array([ 0.5, -1. ])
    """
    result = _filtered(result)
    values, which = _one_output(result, output, series)
    level = read_number("level", level, 0, 1)
    limit = np.full(len(values), scipy.special.ndtri((1 + level) / 2))
    canvas = Canvas(ax, read_times(times, len(values), index=labels_of(result.filtered)))
    canvas.frame([-limit[0], limit[0]])
    _against_limits(canvas, values, -limit, limit, level)
    canvas.spans(result.rejected[which], "rejected", ORANGE)
    return canvas.finish(_titled("standardised innovation", name, output, result))


def consistency(
    test: Consistency | FilterResult,
    *,
    times: ArrayLike | None = None,
    series: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the NIS or the NEES of each step, against its chi-squared limits.

    Parameters
    ----------
    test : Consistency or FilterResult
        From `diagnostics.nis` or `diagnostics.nees`. A filter's result stands for its NIS.
    times, series, ax
        As in `estimates`.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from ltvkf import Model, kalman_filter
    >>> result = kalman_filter(Model(A=0, C=1, Q=3, R=1), [1, None, -2], x0=0, P0=3)
    >>> consistency(result, ax=Figure().subplots()).lines[0].get_ydata()
    array([0.25, 1.  ])
    """
    index = None
    if isinstance(test, FilterResult):
        index = labels_of(test.filtered)
        test = nis(test)
    test = read_result("test", test, Consistency, "diagnostics.nis, nees or kalman_filter")
    which = read_series(series, test.values, 1)
    values, lower, upper = test.values[which], test.lower[which], test.upper[which]
    canvas = Canvas(ax, read_times(times, len(values), index=index))
    canvas.frame(np.concatenate([lower, upper]))
    _against_limits(canvas, values, lower, upper, test.level)
    canvas.spans(np.isinf(values), "infinite", RED)
    return canvas.finish(test.kind)


def autocorrelation(
    result: FilterResult | ComponentsResult,
    *,
    output: int | str = 0,
    lags: int | None = None,
    level: float = 0.95,
    skip: int = 0,
    series: int | None = None,
    name: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the autocorrelation of one output's innovations, against the limits of white noise.

    Parameters
    ----------
    result, lags, level, skip
        As in `diagnostics.whiteness`. Gaps are not closed up, so the lags are true ones.
    output, series, name, ax
        As in `innovations`.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from ltvkf import Model, kalman_filter
    >>> result = kalman_filter(Model(A=0, C=1, Q=1, R=1), [1, -1] * 5, x0=0, P0=1)
    >>> autocorrelation(result, lags=2, ax=Figure().subplots()).lines[0].get_ydata()
    array([-0.9,  0.8])
    """
    result = _filtered(result)
    test = whiteness(result, lags=lags, level=level, skip=skip)
    output = _read_output(result, output)
    which = read_series(series, test.limit, 2)
    values, limit = test.autocorrelation[which][:, output], test.limit[which][:, output]
    canvas = Canvas(ax, count_steps(len(values), "lag (steps)", start=1))
    canvas.frame(np.concatenate([-limit, limit]))
    _against_limits(canvas, values, -limit, limit, test.level)
    canvas.ax.vlines(canvas.x, 0, np.nan_to_num(values), color=GREY, linewidth=0.8, zorder=1)
    return canvas.finish(_titled("autocorrelation", name, output, result))


def quantiles(
    result: FilterResult | ComponentsResult,
    *,
    output: int | str = 0,
    series: int | None = None,
    name: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one output's sorted standardised innovations against the quantiles of N(0, 1).

    The i-th of n is at the quantile (i − ½) / n. A slope above 1 means that the filter is
    overconfident, and ends that bend away from the line mean heavy tails. The arguments are those
    of `innovations`.

    Raises
    ------
    InputError
        If the output has no innovation to draw.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from ltvkf import Model, kalman_filter
    >>> result = kalman_filter(Model(A=0, C=1, Q=3, R=1), [1, None, -2], x0=0, P0=3)
    >>> quantiles(result, ax=Figure().subplots()).lines[0].get_ydata()
    array([-1. ,  0.5])
    """
    result = _filtered(result)
    values, _ = _one_output(result, output, series)
    values = np.sort(values[~np.isnan(values)])
    if not len(values):
        raise InputError(f"Output {output} has no innovations: it is missing or never predicted.")
    normal = scipy.special.ndtri((np.arange(len(values)) + 0.5) / len(values))
    canvas = Canvas(ax, XAxis(normal, "quantile of N(0, 1)"))
    canvas.dots(values, "innovations", color=BLUE)
    canvas.line(normal, "a right model", color="black", linestyle="--", linewidth=1)
    return canvas.finish(_titled("standardised innovation", name, output, result))


def _filtered(result: FilterResult | ComponentsResult) -> FilterResult:
    return result.filter() if isinstance(result, ComponentsResult) else result


def _read_output(result: FilterResult, output: object) -> int:
    return read_named("output", output, result.innovations.shape[-1], output_names_of(result))


def _one_output(
    result: FilterResult, output: object, series: object
) -> tuple[Array, tuple[int, ...]]:
    values = standardized_innovations(result)
    which = read_series(series, values, 2)
    return values[which][:, _read_output(result, output)], which


def _against_limits(
    canvas: Canvas, values: Array, lower: Array, upper: Array, level: float
) -> None:
    """Dots in a band, with those outside it picked out and counted."""
    outside = (values < lower) | (values > upper)
    count = np.count_nonzero(~np.isnan(values))
    size = dot_size(count)
    canvas.dots(np.where(outside, np.nan, values), color=BLUE, markersize=size)
    label = f"outside: {100 * outside.sum() / max(count, 1):.3g}%"
    canvas.dots(np.where(outside, values, np.nan), label, color=RED, markersize=size)
    canvas.band(lower, upper, f"{percent(level)} limits", GREY)


def _titled(quantity: str, name: str | None, output: object, result: FilterResult) -> str:
    if name is None and (names := output_names_of(result)):
        name = names[_read_output(result, output)]
    if name is None and result.innovations.shape[-1] > 1:
        name = f"output {output}"
    return quantity if name is None else f"{quantity}\nof {name}"
