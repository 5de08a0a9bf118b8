"""What a wrong model costs: the real error, and the bounds on it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_array
from ltvkf._core.linalg.stacks import diagonal
from ltvkf.errors import InputError
from ltvkf.mismatch import ActualCovariance, MismatchBounds
from ltvkf.plot._arguments import read_result, read_results
from ltvkf.plot._canvas import BLUE, GREY, RED, Canvas, convert_times, matplotlib, read_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def actual_error(
    actual: ActualCovariance,
    bounds: MismatchBounds | None = None,
    *,
    times: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a filter's real mean squared error at each step, beside the one that it claims.

    Parameters
    ----------
    actual : ActualCovariance
        From `mismatch.actual_covariance`.
    bounds : MismatchBounds, optional
        From `mismatch.bounds` without `weights`, over ranges that hold the true model. They are
        for the stationary error, so the first steps may lie outside them.
    times, ax
        As in `estimates`.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from ltvkf import Model, mismatch
    >>> design = Model(A=0, C=1, Q=1, R=1)
    >>> actual = mismatch.actual_covariance(design, design.replace(R=3), P0=1, steps=2)
    >>> actual_error(actual, ax=Figure().subplots()).lines[0].get_ydata()
    array([1., 1.])
    """
    actual = read_result("actual", actual, ActualCovariance, "mismatch.actual_covariance")
    if not np.ndim(actual.mse):
        raise InputError("actual is stationary, and has no steps. Use mismatch.actual_covariance.")
    if bounds is not None:
        bounds = read_result("bounds", bounds, MismatchBounds, "mismatch.bounds")
    mse = np.asarray(actual.mse)
    canvas = Canvas(ax, read_times(times, len(mse)))
    canvas.line(mse, "real", color=BLUE)
    claimed = diagonal(actual.claimed_cov).sum(axis=-1)
    canvas.line(claimed, "claimed", color="black", linestyle="--", linewidth=1)
    if bounds is not None:
        canvas.frame([bounds.lower, bounds.upper])
        label = "stationary bounds" + (" (none above)" if np.isinf(bounds.upper) else "")
        canvas.band(np.full_like(mse, bounds.lower), np.full_like(mse, bounds.upper), label, GREY)
    return canvas.finish("mean squared error")


def mismatch_bounds(
    sizes: ArrayLike,
    bounds: Iterable[MismatchBounds],
    *,
    actual: ArrayLike | None = None,
    name: str = "size of the model's error",
    ax: Axes | None = None,
) -> Axes:
    """Draw the proved bounds as the ranges widen, with the true errors of the models found.

    The gap between a bound and its markers is all the slack that the bound can have. The lines
    between two sizes are only a guide. Sizes with no finite upper bound get a dotted line.

    Parameters
    ----------
    sizes : (K,)
        The size of each range, rising.
    bounds : K of MismatchBounds
        What `mismatch.bounds` returned for each.
    actual : (K,) or (K, J), optional
        The stationary errors of this filter on plants of your own within each range. NaN is a gap.
    name : str
        For the horizontal axis.
    ax : Axes, optional

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from ltvkf import Model, mismatch
    >>> found = [mismatch.bounds(Model(A=0, C=1, Q=1, R=1), dR=size) for size in (0.2, 0.4)]
    >>> mismatch_bounds([0.2, 0.4], found, ax=Figure().subplots()).lines[0].get_ydata().round(3)
    array([0.55, 0.6 ])
    """
    found = read_results("bounds", bounds, MismatchBounds, "mismatch.bounds")
    x_axis = replace(convert_times(sizes, "sizes"), label=name)
    if len(x_axis.x) != len(found):
        raise InputError(f"sizes has {len(x_axis.x)} entries, but bounds has {len(found)}.")
    own = np.empty((len(found), 0))
    if actual is not None:
        own = read_array("actual", actual, missing=True)
        if own.ndim not in (1, 2) or len(own) != len(found):
            raise InputError(f"actual has shape {own.shape}, but needs {len(found)} rows.")
    upper, worst, nominal, best, lower = np.array(
        [(each.upper, each.worst, each.nominal, each.best, each.lower) for each in found]
    ).T

    canvas = Canvas(ax, x_axis)
    hollow = {"markersize": 6, "markerfacecolor": "none"}
    canvas.line(upper, "this filter, at most", color=RED)
    canvas.dots(worst, "worst plant found", color=RED, marker="^", **hollow)
    canvas.line(lower, "best filter, at least", color=BLUE)
    canvas.dots(best, "best plant found", color=BLUE, marker="v", **hollow)
    canvas.line(nominal, "if the design is right", color="black", linestyle="--", linewidth=1)
    for i, column in enumerate(own.reshape(len(found), own.size // len(found)).T):
        canvas.dots(column, None if i else "this filter, other plants", color=GREY, markersize=4)
    if (unbounded := canvas.x[np.isinf(upper)]).size:
        # Not a shaded stretch: where between two sizes the bound is lost is not known.
        style = {"colors": RED, "linestyles": ":", "transform": canvas.ax.get_xaxis_transform()}
        canvas.ax.add_collection(
            matplotlib("collections").LineCollection(
                [[(size, 0), (size, 1)] for size in unbounded], label="no upper bound", **style
            ),
            autolim=False,
        )
    return canvas.finish("stationary\nmean squared error")
