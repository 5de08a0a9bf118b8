"""An estimate in its confidence band, and the sensor that the switching observer heard."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_number
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.run.estimates import labels_of, names_of
from ltvkf.components import ComponentsResult
from ltvkf.errors import InputError
from ltvkf.plot._arguments import percent, read_column, read_named, read_result, read_series
from ltvkf.plot._canvas import BLUE, GREY, ORANGE, RED, Canvas, literal, matplotlib, read_times
from ltvkf.switching import Track

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ltvkf.filtering import Estimates, FilterResult

#: A band this many times wider than its median is taken for the remains of a vague prior.
_VAGUE = 10


def estimates(
    estimates: Estimates | FilterResult,
    *,
    state: int | str = 0,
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
    state : int or str
        The column to draw, or its name in the model.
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
    state = read_named("state", state, chosen.mean.shape[-1], names := names_of(chosen))
    index = (*read_series(series, chosen.mean, 2), slice(None), state)
    level = read_number("level", level, 0, 1)
    measured = read_column("measurements", measurements, chosen.mean.shape, index)
    true = read_column("truth", truth, chosen.mean.shape, index)
    if color is not None and not matplotlib("colors").is_color_like(color):
        raise InputError(f"color must be a Matplotlib colour, but is {color!r:.60}.")
    variance = chosen.cov[(*index, state)]
    x_axis = read_times(times, len(variance), index=labels_of(chosen))

    diffuse = np.isinf(variance)
    mean = chosen.mean[index]
    half = scipy.special.ndtri((1 + level) / 2) * np.sqrt(np.where(variance < 0, np.nan, variance))
    label = kind if label is None else label

    canvas = Canvas(ax, x_axis)
    color = canvas.line(np.where(diffuse, np.nan, mean), label, frame=False, color=color, zorder=3)
    if measured is not None:
        canvas.dots(measured, "measured", color=GREY, zorder=0.9)
    if true is not None:
        canvas.line(true, "true", color="black", linestyle="--", linewidth=1)
    canvas.frame(_worth_framing(mean, half))
    canvas.band(mean - half, mean + half, f"{percent(level)} band", color)
    canvas.spans(diffuse, "undetermined", color, facecolor="none", hatch="///")
    own = names[state] if names else f"state {state}"
    return canvas.finish(own if name is None else name)


def read_estimates(value: Any, kinds: tuple[str, ...]) -> tuple[Any, str]:
    """Means and covariances over time, and their name. A result gives its first of `kinds`."""
    value = value.smooth() if isinstance(value, ComponentsResult) else value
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


def modes(
    track: Track,
    *,
    truth: ArrayLike | None = None,
    names: Collection[str] | None = None,
    times: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the estimated sensor of each step, and shade where the track is lost or ambiguous.

    A missing sample has no mark.

    Parameters
    ----------
    track : Track
        From `switching.observe`.
    truth : (T,), optional
        The true modes; −1 or NaN where unknown. A cross marks each that the estimate missed.
    names : one str for each sensor, optional
    times, ax
        As in `estimates`.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from ltvkf.switching import observe
    >>> track = observe(1, [[1], [3]], [2, 6, 6, 2])
    >>> modes(track, names=["near", "far"], ax=Figure().subplots()).lines[0].get_ydata()
    array([0., 1., 1., 0.])
    """
    track = read_result("track", track, Track, "switching.observe")
    steps, sensors = len(track.modes), track.n_sensors
    if names is None:
        names = [str(j) for j in range(sensors)]
    elif isinstance(names, str) or not isinstance(names, Collection) or len(names) != sensors:
        raise InputError(f"names must be {sensors} names, one a sensor, but is {names!r:.60}.")
    true = read_column("truth", truth, (steps, 1), (slice(None), 0))
    if true is not None:
        true = np.nan_to_num(true, nan=-1)
        if (bad := np.flatnonzero(~np.isin(true, np.arange(-1, sensors)))).size:
            raise InputError(
                f"truth[{bad[0]}] is {true[bad[0]]:g}, but modes are from 0 to {sensors - 1}."
            )

    canvas = Canvas(ax, read_times(times, steps))
    known = track.modes >= 0
    label, missed = "estimated", np.full(steps, np.nan)
    if true is not None:
        judged = known & (true >= 0)
        wrong = judged & (true != track.modes)
        label += f": {judged.sum() - wrong.sum()} of {judged.sum()} right"
        missed[wrong] = true[wrong]
    estimated = np.where(known, track.modes, np.nan)
    canvas.dots(estimated, label, color=BLUE, marker="|", markersize=10, markeredgewidth=1.5)
    canvas.dots(missed, "true, where missed", color=RED, marker="x", markersize=6)
    canvas.spans(track.lost, "lost", GREY)
    canvas.spans(track.ambiguous, "ambiguous", ORANGE)
    canvas.frame([-0.4, sensors - 0.6])
    canvas.ax.set_yticks(range(sensors), [literal(name) for name in names], usetex=False)
    return canvas.finish("sensor")
