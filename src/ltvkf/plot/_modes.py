"""Which sensor the switching observer heard at each step."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ltvkf.errors import InputError
from ltvkf.plot._arguments import read_column, read_result
from ltvkf.plot._canvas import BLUE, GREY, ORANGE, RED, Canvas
from ltvkf.plot._matplotlib import literal
from ltvkf.plot._times import read_times
from ltvkf.switching import Track

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
