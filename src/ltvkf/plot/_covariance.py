"""Gramians over time, and the covariance inside its bounds."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_number
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.linalg.triangles import cholesky_or_nan, invert_triangle
from ltvkf._core.run.estimates import labels_of
from ltvkf._core.tolerances import EPS
from ltvkf.errors import InputError
from ltvkf.plot._arguments import read_position, read_result, read_series
from ltvkf.plot._canvas import BLUE, GREY, ORANGE, RED, Canvas
from ltvkf.plot._claims import AnyCertificate, covered, floor_of, read_certificate
from ltvkf.plot._estimates import read_estimates
from ltvkf.plot._times import convert_times, count_steps, read_times
from ltvkf.stability import CovarianceBounds, GramianCheck

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ltvkf.filtering import Estimates, FilterResult

#: By default a window is weak if its smallest eigenvalue is below this share of the median one.
_WEAK = 0.1
#: An eigenvalue solver's error is relative to the largest. This share of it still has two digits.
_RESOLVED = 1e3 * EPS


def gramians(
    check: GramianCheck,
    *,
    weak: float | None = None,
    times: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the eigenvalues of each window's Gramian, at the step where the window starts.

    Windows that are not proved positive definite are shaded red, and weak ones orange.

    Parameters
    ----------
    check : GramianCheck
        From `observability` or `controllability`, or a certificate's field of that name.
    weak : float, optional
        A window is weak if its smallest eigenvalue is below this; by default a tenth of the
        median one. Unlike the red verdict, that depends on the units of the states.
    times : (T,), optional
        Of the record's steps, or only of those at which a window starts.
    ax : Axes, optional

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from ltvkf import Model, observability
    >>> check = observability(Model(A=1, C=[1, 2, 3], Q=1, R=1), 2)
    >>> gramians(check, ax=Figure().subplots()).lines[0].get_ydata()
    array([ 5., 13.])
    """
    check = read_result("check", check, GramianCheck, "observability or controllability")
    count = len(check.gramians)
    if not count:
        raise InputError("check has no Gramians: the record is shorter than its window.")
    timeline = count_steps(count, "first step of the window")
    if times is not None:
        timeline = convert_times(times)
        if len(timeline.x) not in (count, count + check.window - 1, count + check.window):
            raise InputError(
                f"times has {len(timeline.x)} entries, but there are {count} windows "
                f"of {check.window} steps."
            )
    values = _eigenvalues(check.gramians)
    failing = np.zeros(count, dtype=bool)
    failing[check.failing_steps[check.failing_steps < count]] = True
    values[failing, 0] = np.nan
    if weak is not None:
        weak = read_number("weak", weak, 0)
    elif (known := values[values[:, 0] > 0, 0]).size:
        weak = _WEAK * float(np.median(known))

    canvas = Canvas(ax, timeline.first(count), log=True)
    _draw_spectrum(canvas, values)
    for i, middle in enumerate(values.T[1:-1]):
        canvas.line(middle, None if i else "others", color=GREY, linewidth=0.6, zorder=1.5)
    if weak is not None:
        canvas.spans(values[:, 0] < weak, f"weak: below {weak:.2g}", ORANGE)
    canvas.spans(failing, "not proved definite", RED)
    canvas.spans(np.isinf(values[:, -1]), "overflow", GREY)
    return canvas.finish(f"{check.kind} Gramian,\nwindow of {check.window}")


def covariance(
    estimates: Estimates | FilterResult,
    bounds: CovarianceBounds | AnyCertificate,
    *,
    state: int | None = None,
    times: ArrayLike | None = None,
    series: int | None = None,
    name: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a filter's predicted covariance inside the bounds that were proved for it.

    The band covers only the steps for which the bounds make a claim. Where there is no upper
    bound it runs off the top.

    Parameters
    ----------
    estimates : FilterResult or Estimates
        A filter's result, or its `.predicted`. The bounds say nothing of other covariances.
    bounds : CovarianceBounds, Certificate or FamilyCertificate
        For the same model and gaps. A certificate gives its floor and ceiling.
    state : int, optional
        Draw this state's variance. By default, the largest and the smallest eigenvalue.
    times, series, name, ax
        As in `estimates`.

    Raises
    ------
    InputError
        If the bounds are for another size or length, or the certificate is a refusal.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from ltvkf import Model, covariance_bounds, kalman_filter
    >>> model = Model(A=1, C=1, Q=1, R=1)
    >>> result, bounds = kalman_filter(model, [1, 2, 3], 0, 1), covariance_bounds(model, 1, steps=3)
    >>> covariance(result, bounds, ax=Figure().subplots()).lines[0].get_ydata()
    array([1. , 1.5, 1.6])
    """
    chosen, _ = read_estimates(estimates, ("predicted",))
    cov = chosen.cov[read_series(series, chosen.mean, 2)]
    steps, n, _ = cov.shape
    if state is not None or n == 1:
        state = read_position("state", 0 if state is None else state, n)
    lower, upper, claim = _limits(bounds, steps, n, state)
    timeline = read_times(times, steps, index=labels_of(chosen))
    values = _eigenvalues(cov) if state is None else cov[:, state, state, None]

    canvas = Canvas(ax, timeline, log=True)
    _draw_spectrum(canvas, values, single="variance")
    canvas.frame(np.concatenate([lower, upper]))
    canvas.band(lower, upper, claim, GREY)
    canvas.spans(np.isinf(values[:, -1]), "diffuse", BLUE, facecolor="none", hatch="///")
    if state is None:
        return canvas.finish("predicted covariance" if name is None else name)
    return canvas.finish(f"predicted variance\nof {f'state {state}' if name is None else name}")


def _limits(bounds: Any, steps: int, n: int, state: int | None) -> tuple[Array, Array, str]:
    """The lower and upper limit at each step, NaN where there is no claim, and their name."""
    lower, upper = np.full((2, steps), np.nan)
    if not isinstance(bounds, CovarianceBounds):
        bounds = read_certificate("bounds", bounds, also="covariance_bounds")
        claimed = covered(bounds, np.arange(steps))
        lower[claimed], upper[claimed] = floor_of(bounds), bounds.ceiling
        return lower, upper, "certified"
    count = max(steps - bounds.window, 0)
    if bounds.lower.shape[-1] != n or len(bounds.lower) < count:
        raise InputError(
            f"bounds are for {bounds.lower.shape[-1]} states, up to step "
            f"{bounds.window + len(bounds.lower) - 1}, but the estimates have {n} states and "
            f"{steps} steps. Call covariance_bounds with their model and steps={steps}."
        )
    below, above = bounds.lower[:count], bounds.upper[:count]
    if state is None:
        limits = np.nan_to_num(_eigenvalues(below)[:, 0]), _eigenvalues(above)[:, -1]
    else:
        limits = below[:, state, state], above[:, state, state]
    lower[bounds.window :], upper[bounds.window :] = limits
    return lower, upper, f"bounds from a window of {bounds.window}"


def _draw_spectrum(canvas: Canvas, values: Array, *, single: str = "eigenvalue") -> None:
    if values.shape[1] == 1:
        canvas.line(values[:, 0], single, color=BLUE)
    else:
        canvas.line(values[:, 0], "smallest eigenvalue", color=BLUE)
        canvas.line(values[:, -1], "largest", color="black", linewidth=1)


def _eigenvalues(stack: Array) -> Array:
    """Rising eigenvalues: NaN where rounding hides one, and the largest inf where an entry is."""
    values = np.full(stack.shape[:2], np.nan)
    finite = np.isfinite(stack).all(axis=(1, 2))
    values[finite] = np.linalg.eigvalsh(stack[finite])
    values[values < _RESOLVED * values[:, -1:]] = np.nan
    if (hidden := np.flatnonzero(finite & np.isnan(values[:, 0]))).size:
        # With mixed units, the smallest is still accurate as the largest of the inverse.
        with np.errstate(all="ignore"):
            inverse = invert_triangle(cholesky_or_nan(stack[hidden]))
            scaled = inverse * np.sqrt(np.einsum("kii->ki", stack[hidden]))[:, None, :]
            sound = (scaled * scaled).sum(axis=(1, 2)) < 1 / _RESOLVED
            values[hidden[sound], 0] = np.linalg.matrix_norm(inverse[sound], ord=2) ** -2.0
    values[~finite, -1] = np.inf
    return values
