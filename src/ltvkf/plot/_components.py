"""The components of a fitted structural model, and its forecasts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ltvkf._core.run.estimates import Estimates, labelled
from ltvkf.components import Band, Bands, ComponentsResult
from ltvkf.errors import InputError
from ltvkf.plot._canvas import matplotlib
from ltvkf.plot._estimates import estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INCHES_PER_PANEL = 1.9


def band(value: Band, **options: Any) -> Axes:
    """Draw one component, state or forecast in its band. The options are those of `estimates`.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from ltvkf.components import level, noise
    >>> result = (level(drifting=False) + noise()).fit([1, 2, 6])
    >>> band(result.forecast(2), ax=Figure().subplots()).lines[0].get_ydata().round(9)
    array([3., 3.])
    """
    if not isinstance(value, Band):
        raise InputError(
            f"value must be a component or a forecast, but is a {type(value).__name__}."
        )
    held = labelled(Estimates(value.mean[:, None], value.std[:, None, None] ** 2), value.index)
    return estimates(held, **{"name": value.name, **options})


def components(
    result: ComponentsResult | Bands, *, level: float = 0.95, axes: Sequence[Axes] | None = None
) -> list[Axes]:
    """Draw each component in its band, one panel below another.

    Parameters
    ----------
    result : ComponentsResult or Bands
        A fit, or what its `components` or `states` returns.
    level : float
        The probability that a band holds the component, at each step by itself.
    axes : one Axes for each panel, optional
        By default those of a new figure.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from ltvkf.components import level, noise
    >>> result = (level() + noise()).fit([1, 2, 6, 5, 8])
    >>> [ax.get_ylabel() for ax in components(result, axes=Figure().subplots(2))]
    ['level', 'noise']
    """
    bands = result.components() if isinstance(result, ComponentsResult) else result
    if not isinstance(bands, Bands):
        raise InputError(f"result must be a fit of components, but is a {type(result).__name__}.")
    if axes is None:
        size = 8, _INCHES_PER_PANEL * len(bands) + 0.5
        subplots = matplotlib("pyplot").subplots
        panels = np.ravel(subplots(len(bands), figsize=size, sharex=True, layout="constrained")[1])
    elif len(panels := np.ravel(np.asarray(axes, dtype=object))) != len(bands):
        raise InputError(f"axes has {len(panels)} panels, but there are {len(bands)} to draw.")
    for each, ax in zip(bands.values(), panels, strict=True):
        band(each, level=level, label="smoothed", ax=ax)
        if axes is None:
            ax.label_outer()
    return list(panels)
