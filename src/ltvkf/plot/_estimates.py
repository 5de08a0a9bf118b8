"""An estimate in its confidence band."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_number
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.run.estimates import labels_of
from ltvkf.errors import InputError
from ltvkf.plot._arguments import percent, read_column, read_position, read_series
from ltvkf.plot._canvas import GREY, Canvas
from ltvkf.plot._matplotlib import matplotlib
from ltvkf.plot._times import read_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ltvkf.filtering import Estimates, FilterResult

#: A band this many times wider than its median is taken for the remains of a vague prior.
_VAGUE = 10


def estimates(
    estimates: Estimates | FilterResult,
    *,
    state: int = 0,
    level: float = 0.95,
    measurements: ArrayLike | None = None,
    truth: ArrayLike | None = None,
    times: ArrayLike | None = None,
    series: int | None = None,
    name: str | None = None,
    label: str | None = None,
    color: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one state's mean over time, in the band mean ± z · std.

    Where the variance is infinite, the mean is only a placeholder: it is left out, and the
    stretch is hatched. A band that is far wider than the whole picture runs off it.

    Parameters
    ----------
    estimates : Estimates or FilterResult
        Such as `result.filtered` or `forecast.outputs`: anything with `.mean` and `.cov` over
        time. Of a whole result, the smoothed estimates are drawn, or else the filtered ones.
    state : int
        The column to draw.
    level : float
        The probability that the band holds the state, at each step by itself.
    measurements, truth : (T,) or the shape of the mean, optional
        Drawn as dots and as a dashed line. NaN is a gap.
    times : (T,), optional
        Sorted numbers, durations or dates. By default the pandas index of y, or the steps.
    series : int, optional
        Which of many series.
    name, label : str, optional
        For the vertical axis, and for the legend. Both are shown as typed.
    color : optional
        Any Matplotlib colour; by default the axes' next.
    ax : Axes, optional
        By default those of a new figure.

    Returns
    -------
    Axes

    Raises
    ------
    InputError
        If an argument does not fit the estimates, or dates and numbers would share an axis.
    MissingExtraError
        Without Matplotlib.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from ltvkf import Model, smooth
    >>> result = smooth(Model(A=1, C=1, Q=1, R=1), [2, None, 4], x0=0, P0=1)
    >>> ax = estimates(result, name="level", ax=Figure().subplots())
    >>> 7 * ax.lines[0].get_ydata()
    array([10., 16., 22.])
    """
    chosen, kind = read_estimates(estimates, ("smoothed", "filtered"))
    state = read_position("state", state, chosen.mean.shape[-1])
    index = (*read_series(series, chosen.mean, 2), slice(None), state)
    level = read_number("level", level, 0, 1)
    measured = read_column("measurements", measurements, chosen.mean.shape, index)
    true = read_column("truth", truth, chosen.mean.shape, index)
    if color is not None and not matplotlib("colors").is_color_like(color):
        raise InputError(f"color must be a Matplotlib colour, but is {color!r:.60}.")
    variance = chosen.cov[(*index, state)]
    timeline = read_times(times, len(variance), index=labels_of(chosen))

    diffuse = np.isinf(variance)
    mean = chosen.mean[index]
    half = scipy.special.ndtri((1 + level) / 2) * np.sqrt(np.where(variance < 0, np.nan, variance))
    label = kind if label is None else label

    canvas = Canvas(ax, timeline)
    color = canvas.line(np.where(diffuse, np.nan, mean), label, frame=False, color=color, zorder=3)
    if measured is not None:
        canvas.dots(measured, "measured", color=GREY, zorder=0.9)
    if true is not None:
        canvas.line(true, "true", color="black", linestyle="--", linewidth=1)
    canvas.frame(_worth_framing(mean, half))
    canvas.band(mean - half, mean + half, f"{percent(level)} band", color)
    canvas.spans(diffuse, "undetermined", color, facecolor="none", hatch="///")
    return canvas.finish(f"state {state}" if name is None else name)


def read_estimates(value: Any, kinds: tuple[str, ...]) -> tuple[Any, str]:
    """Means and covariances over time, and their name. A result gives its first of `kinds`."""
    kind = next((kind for kind in kinds if hasattr(value, kind)), None)
    chosen = value if kind is None else getattr(value, kind)
    if not all(isinstance(getattr(chosen, part, None), np.ndarray) for part in ("mean", "cov")):
        raise InputError(
            "estimates must have .mean and .cov, as result.filtered and forecast.outputs do, "
            f"but is a {type(value).__name__}."
        )
    if chosen.mean.ndim < 2 or not chosen.mean.size:
        raise InputError(
            f"estimates must be of a record of steps, but its mean has shape {chosen.mean.shape}."
        )
    return chosen, kind or "estimate"


def _worth_framing(mean: Array, half: Array) -> Array:
    """The ends of the band, but not where it is so wide that the rest would be a flat line."""
    known = np.isfinite(mean) & np.isfinite(half)
    mean, half = mean[known], half[known]
    if not len(mean):
        return mean
    usual = _VAGUE * np.median(half)
    limit = usual + np.ptp(mean[half <= usual]) / 4
    kept = half <= (limit or np.inf)
    return np.concatenate([(mean - half)[kept], (mean + half)[kept]])
