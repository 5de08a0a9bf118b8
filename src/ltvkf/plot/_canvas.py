"""One panel: its horizontal axis, its lines, dots, bands and shading, and its labels.

Each mark keeps its whole record, and is thinned again for the part in view when the user zooms.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ltvkf._core.inputs.arrays import check_sorted, read_array
from ltvkf._core.linalg.stacks import Array, Mask
from ltvkf._core.system.extras import require
from ltvkf.errors import InputError
from ltvkf.plot._thinning import WHOLE, band_outlines, dot_rows, line_rows, span_outlines, visible

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, ORANGE, RED, GREY = "#0072B2", "#E69F00", "#C8102E", "#777777"

#: A band is cut off this many times its frame away, since renderers cannot fill up to infinity.
_BAND_CUTOFF = 1e3
#: In points.
_BAR = 5
#: In font sizes: a legend's mean letter, the key and spaces of a column, and the height of a row.
_LETTER, _KEY, _ROW = 0.55, 3.2, 1.5


def matplotlib(module: str = "") -> Any:
    """Matplotlib or one of its modules, or an error that says how to install it."""
    return require(f"matplotlib.{module}".rstrip("."), needed_for="ltvkf.plot", extra="plot")


def literal(text: object) -> str:
    """Text that shows as it was typed, also in a legend that the user makes later."""
    shown = str(text)
    if matplotlib().rcParams["text.parse_math"]:
        shown = shown.replace("$", r"\$")
    # Legends leave out a label that starts with an underscore.
    return f"\N{ZERO WIDTH SPACE}{shown}" if shown.startswith("_") else shown


@dataclass(frozen=True)
class XAxis:
    """Sorted positions and their label. Dates are held as Matplotlib's day numbers."""

    x: Array
    label: str
    dated: bool = False
    zone: datetime.tzinfo | None = None

    def first(self, count: int) -> Self:
        """Its first rows."""
        return replace(self, x=self.x[:count])


def count_steps(count: int, label: str = "step", *, start: int = 0) -> XAxis:
    """Consecutive whole numbers."""
    return XAxis(np.arange(start, start + count, dtype=np.float64), label)


def read_times(times: object, count: int, *, index: object = None) -> XAxis:
    """The positions of `count` rows: `times`, or else a result's index, or else the steps."""
    if times is not None:
        x_axis = convert_times(times)
        if len(x_axis.x) != count:
            raise InputError(f"times has {len(x_axis.x)} entries, but there are {count} steps.")
        return x_axis
    if index is None:
        return count_steps(count)
    try:
        x_axis = convert_times(index)
    except InputError:
        # Rows are matched by position, so an index of names, or out of order, is no mistake.
        return count_steps(count)
    counts = x_axis.label == "time" and (np.diff(x_axis.x) == 1).all()
    return replace(x_axis, label="step") if counts and x_axis.x[0] % 1 == 0 else x_axis


def convert_times(times: Any, name: str = "times") -> XAxis:
    """Sorted numbers, durations or dates, under their own name if they have one."""
    title = getattr(times, "name", None)
    values = getattr(times, "array", times) if hasattr(times, "iloc") else times
    if hasattr(values, "to_timestamp"):
        values = values.to_timestamp()
    if (zone := getattr(values, "tz", None)) is not None:
        values = values.tz_convert(None)
    try:
        values = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} must be 1-D, but its entries differ in length.") from error
    if values.ndim != 1 or not len(values):
        raise InputError(f"{name} must be 1-D and not empty, but has shape {values.shape}.")

    given, label, unit, dated = values, "time", "", False
    if values.dtype.kind == "M" or _all(values, datetime.date):
        zone = zone or getattr(values[0], "tzinfo", None)
        values, label, dated = matplotlib("dates").date2num(values), "date", True
    elif values.dtype.kind == "m" or _all(values, datetime.timedelta):
        values, unit = values.astype("m8[ns]") / np.timedelta64(1, "s"), " (s)"
    x = read_array(name, values)
    check_sorted(name, given if given.dtype.kind in "mM" else x)
    return XAxis(x, (label if title is None else str(title)) + unit, dated, zone)


def _all(values: Any, kind: type) -> bool:
    return values.dtype.kind == "O" and all(isinstance(value, kind) for value in values)


class Canvas:
    """Draws on `ax`, or on a new figure. Values that cannot be drawn, such as inf, are gaps."""

    def __init__(self, ax: Axes | None, x_axis: XAxis, *, log: bool = False) -> None:
        if ax is None:
            ax = matplotlib("pyplot").subplots(figsize=(8, 3.4), layout="constrained")[1]
        elif not isinstance(ax, matplotlib("axes").Axes):
            raise InputError(f"ax must be one Matplotlib Axes, but is a {type(ax).__name__}.")
        self.ax: Axes = ax
        self.x_axis, self.x, self.log = x_axis, x_axis.x, log
        self._set_x_axis()
        if log:
            ax.set_yscale("log")

    def line(self, y: Array, label: str | None = None, *, frame: bool = True, **style: Any) -> Any:
        """A line that breaks at gaps. It returns its colour. With `frame`, it is kept in view."""
        y = self._drawable(y)
        (line,) = self.ax.plot([], [], label=_label(label), **{"linewidth": 1.3, **style})

        def redraw(part: slice) -> None:
            rows = line_rows(self.x[part], y[part])
            line.set_data(self.x[part][rows], y[part][rows])
            if "marker" not in style:
                # A value between two gaps is a line of no length, and would not show.
                known = np.pad(~np.isnan(y[part][rows]), 1)
                alone = known[1:-1] & ~known[:-2] & ~known[2:]
                line.set(marker="." if alone.any() else "", markevery=alone.tolist() or None)

        self._follow(redraw)
        if frame:
            self.frame(y)
        return line.get_color()

    def dots(self, y: Array, label: str | None = None, **style: Any) -> None:
        """A dot for each value, kept in view."""
        y = self._drawable(y)
        if not (count := np.count_nonzero(~np.isnan(y))):
            return
        style = {"marker": ".", "markersize": dot_size(count), "linestyle": "", **style}
        (line,) = self.ax.plot([], [], label=_label(label), rasterized=count > WHOLE, **style)

        def redraw(part: slice) -> None:
            rows = dot_rows(self.x[part], y[part])
            line.set_data(self.x[part][rows], y[part][rows])

        self._follow(redraw)
        self.frame(y)

    def band(self, lower: Array, upper: Array, label: str | None, color: Any) -> None:
        """A filled band. An infinite side runs off what has been framed so far."""
        low, high = self.ax.dataLim.intervaly
        if not 0 <= high - low < np.inf or (self.log and low <= 0):
            low = high = 1.0
        margin = _BAND_CUTOFF * (high - low or abs(high) or 1.0)
        far = (
            (low / _BAND_CUTOFF, high * _BAND_CUTOFF) if self.log else (low - margin, high + margin)
        )
        lower, upper = np.clip(lower, *far), np.clip(upper, *far)
        self._fill(
            lambda part: band_outlines(self.x[part], lower[part], upper[part]),
            label=_label(label),
            facecolor=color,
            edgecolor=color,
            linewidth=0,
        )

    def spans(self, marked: Mask, label: str, color: Any, **style: Any) -> None:
        """Shade the marked stretches from bottom to top. Their outline shows even a single step."""
        if marked.any():
            self._fill(
                lambda part: span_outlines(self.x[part], marked[part]),
                label=literal(label),
                transform=self.ax.get_xaxis_transform(),
                **{"facecolor": color, "edgecolor": color, "linewidth": 0.8, **style},
            )

    def frame(self, y: Any) -> None:
        """Keep these values in view."""
        y = self._drawable(np.asarray(y, dtype=np.float64))
        if (y := y[~np.isnan(y)]).size:
            self.ax.update_datalim([(self.x[0], y.min()), (self.x[-1], y.max())])

    def finish(self, ylabel: str) -> Axes:
        """Label the axes, and put a legend where it covers no data."""
        ax = self.ax
        ax.set_xlabel(literal(self.x_axis.label), usetex=False)
        ax.set_ylabel(literal(ylabel), usetex=False)
        ax.update_datalim([(self.x[0], 1.0), (self.x[-1], 1.0)], updatey=False)
        ax.autoscale_view()
        if labels := ax.get_legend_handles_labels()[1]:
            self._legend(labels)
        return ax

    def _legend(self, labels: list[str]) -> None:
        ax = self.ax
        font = matplotlib("font_manager").FontProperties(size="small").get_size_in_points()
        width, height = np.array(ax.bbox.size) * 72 / ax.figure.dpi / font

        def fits(columns: int) -> bool:
            parts = np.array_split([len(label) for label in labels], columns)
            return bool(sum(_KEY + _LETTER * part.max() for part in parts) <= width)

        columns = max(filter(fits, range(1, len(labels) + 1)), default=1)
        spacing: dict[str, Any] = {"columnspacing": 1.2, "handlelength": 1.6, "handletextpad": 0.4}
        legend = ax.legend(
            loc="upper left", ncols=columns, fontsize=font, framealpha=0.95, **spacing
        )
        legend.set_in_layout(False)
        for text in legend.get_texts():
            text.set_usetex(False)
        if ax.get_autoscaley_on():
            fraction = min((_ROW * math.ceil(len(labels) / columns) + 0.8) / height, 0.5)
            scale = ax.yaxis.get_transform()
            low, high = scale.transform(np.array(ax.get_ylim()))
            limits = scale.inverted().transform(
                np.array([low, low + (high - low) / (1 - fraction)])
            )
            if np.isfinite(limits).all():
                ax.set_ylim(*limits, auto=None)

    def _set_x_axis(self) -> None:
        axis, dates, zone = self.ax.xaxis, matplotlib("dates"), self.x_axis.zone
        has_dates = isinstance(axis.get_major_locator(), dates.DateLocator)
        if has_dates != self.x_axis.dated and (has_dates or self.ax.has_data()):
            held, given = ("dates", "numbers") if has_dates else ("numbers", "dates")
            raise InputError(
                f"ax already has {held} along it, but this would be drawn at {given}. "
                f"Give {held} as times=, or use other axes."
            )
        if self.x_axis.dated and not has_dates:
            axis.axis_date(zone)
            axis.set_major_locator(locator := dates.AutoDateLocator(tz=zone))
            axis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))
        elif isinstance(locator := axis.get_major_locator(), matplotlib("ticker").AutoLocator):
            locator.set_params(integer=not (self.x % 1).any(), min_n_ticks=1)

    def _drawable(self, y: Array) -> Array:
        return np.where(np.isfinite(y) & ((y > 0) | (not self.log)), y, np.nan)

    def _fill(self, outlines: Callable[[slice], list[Array]], **style: Any) -> None:
        shapes = matplotlib("collections").PolyCollection([], alpha=0.22, **style)
        self.ax.add_collection(shapes, autolim=False)

        def redraw(part: slice) -> None:
            shapes.set_verts(polygons := outlines(part))
            # A stretch of one step has no area, so it is drawn as a bar.
            widths = [style["linewidth"] if np.ptp(each[:, 0]) else _BAR for each in polygons]
            shapes.set_linewidth(widths or style["linewidth"])

        self._follow(redraw)

    def _follow(self, redraw: Callable[[slice], None]) -> None:
        """Draw now, and a long record again whenever another part of it comes into view."""
        shown = slice(0, len(self.x) + 1)

        def on_zoom(ax: Axes) -> None:
            nonlocal shown
            if (part := visible(self.x, *ax.get_xlim())) != shown:
                redraw(shown := part)

        redraw(shown)
        if len(self.x) > WHOLE:
            self.ax.callbacks.connect("xlim_changed", on_zoom)
            if not self.ax.get_autoscalex_on():
                on_zoom(self.ax)


def dot_size(count: int | np.integer[Any]) -> float:
    """In points: smaller in a crowd."""
    return 6 if count < 150 else 3


def _label(label: str | None) -> str | None:
    return None if label is None else literal(label)
