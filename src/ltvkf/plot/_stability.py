"""What stability analysis proves: Gramians, bounds on the covariance, and the decay of errors."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ltvkf._core.inputs.arrays import read_count, read_number
from ltvkf._core.linalg.stacks import Array, Mask
from ltvkf._core.linalg.triangles import cholesky_or_nan, invert_triangle
from ltvkf._core.run.estimates import labels_of
from ltvkf._core.tolerances import EPS
from ltvkf.errors import InputError
from ltvkf.lyapunov import Trajectory
from ltvkf.plot._arguments import read_position, read_result, read_results, read_series
from ltvkf.plot._canvas import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    Canvas,
    convert_times,
    count_steps,
    matplotlib,
    read_times,
)
from ltvkf.plot._estimates import read_estimates
from ltvkf.stability import Certificate, CovarianceBounds, FamilyCertificate, GramianCheck

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ltvkf.filtering import Estimates, FilterResult

#: By default a window is weak if its smallest eigenvalue is below this fraction of the median one.
_WEAK_WINDOW = 0.1
#: An eigenvalue solver's error is relative to the largest. This fraction of it keeps two digits.
_DRAWABLE_EIGENVALUE = 1e3 * EPS

_LOG_10 = math.log(10)

AnyCertificate = Certificate | FamilyCertificate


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
    x_axis = count_steps(count, "first step of the window")
    if times is not None:
        x_axis = convert_times(times)
        if len(x_axis.x) not in (count, count + check.window - 1, count + check.window):
            raise InputError(
                f"times has {len(x_axis.x)} entries, but there are {count} windows "
                f"of {check.window} steps."
            )
    values = _eigenvalues(check.gramians)
    failing = np.zeros(count, dtype=bool)
    failing[check.failing_steps[check.failing_steps < count]] = True
    values[failing, 0] = np.nan
    if weak is not None:
        weak = read_number("weak", weak, 0)
    elif (known := values[values[:, 0] > 0, 0]).size:
        weak = _WEAK_WINDOW * float(np.median(known))

    canvas = Canvas(ax, x_axis.first(count), log=True)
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
    x_axis = read_times(times, steps, index=labels_of(chosen))
    values = _eigenvalues(cov) if state is None else cov[:, state, state, None]

    canvas = Canvas(ax, x_axis, log=True)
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
    values[values < _DRAWABLE_EIGENVALUE * values[:, -1:]] = np.nan
    if (hidden := np.flatnonzero(finite & np.isnan(values[:, 0]))).size:
        # With mixed units, the smallest is still accurate as the largest of the inverse.
        with np.errstate(all="ignore"):
            inverse = invert_triangle(cholesky_or_nan(stack[hidden]))
            scaled = inverse * np.sqrt(np.einsum("kii->ki", stack[hidden]))[:, None, :]
            accurate = (scaled * scaled).sum(axis=(1, 2)) < 1 / _DRAWABLE_EIGENVALUE
            values[hidden[accurate], 0] = np.linalg.matrix_norm(inverse[accurate], ord=2) ** -2.0
    values[~finite, -1] = np.inf
    return values


def error_decay(
    trajectories: Trajectory | Iterable[Trajectory],
    certificate: AnyCertificate | None = None,
    *,
    steps: int | None = None,
    theorem: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw ‖z[k + j]‖ / ‖z[k]‖ against j, under the envelope overshoot · rate^j.

    Each error is followed from its own start k, or from the certificate's if that is later, to
    the end of the certificate's scope. The data drawn are log10 of the ratios, so that nothing
    underflows. A line ends where a singular step wipes its error out.

    Parameters
    ----------
    trajectories : Trajectory, or several
        From `lyapunov.trajectory`.
    certificate : Certificate or FamilyCertificate, optional
        For the same model and gaps, or for a family that holds them.
    steps : int, optional
        The largest j to draw.
    theorem : bool
        Also draw a line from the same overshoot at Theorem 6's rate, to compare the slopes.
    ax : Axes, optional

    Raises
    ------
    InputError
        If the certificate is a refusal, or a trajectory has no error left at a step it covers.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from ltvkf import Model, lyapunov
    >>> dynamics = lyapunov.error_dynamics(Model(A=1, C=1, Q=0.5, R=1), P0=1, steps=3)
    >>> ax = error_decay(lyapunov.trajectory(dynamics, 4), ax=Figure().subplots())
    >>> 10 ** ax.lines[0].get_ydata()
    array([1.  , 0.5 , 0.25])
    """
    if certificate is not None or theorem:
        certificate = read_certificate("certificate", certificate)
    if theorem and not isinstance(certificate, Certificate):
        raise InputError("theorem=True needs a certificate from certify: a family's has no ρ₄.")
    curves = _curves(trajectories, "log_norm", certificate, steps)
    canvas = _draw_decays(curves, "error", ax)
    if certificate is not None:
        top = math.log10(certificate.overshoot)
        envelope = top + canvas.x * math.log10(certificate.rate)
        _draw_envelope(canvas, envelope, f"certified: half-life {certificate.half_life:.3g}")
        if theorem and isinstance(certificate, Certificate) and math.isfinite(top):
            half_life = certificate.theorem_half_life
            slow = top - canvas.x * math.log10(2) / half_life
            canvas.line(slow, f"Theorem 6: half-life {half_life:.3g}", color=ORANGE, linestyle="--")
    return canvas.finish("error, relative to its start")


def lyapunov_decay(
    trajectories: Trajectory | Iterable[Trajectory],
    certificate: AnyCertificate | None = None,
    *,
    steps: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw V[k + j] / V[k] against j, where V = zᵀ P⁻¹ z, under what the certificate implies.

    V never grows, and lies between ‖z‖² / ceiling and ‖z‖² / floor. So the envelope is::

        min(1, (ceiling / floor) · (overshoot · rate^j)²)

    A family's certificate has no floor, and so gives only the 1. Each curve starts at the first
    step at which V is finite. The rest is as in `error_decay`.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from ltvkf import Model, lyapunov
    >>> dynamics = lyapunov.error_dynamics(Model(A=1, C=1, Q=0.5, R=1), P0=1, steps=3)
    >>> ax = lyapunov_decay(lyapunov.trajectory(dynamics, 4), ax=Figure().subplots())
    >>> 10 ** ax.lines[0].get_ydata()
    array([1.    , 0.25  , 0.0625])
    """
    if certificate is not None:
        certificate = read_certificate("certificate", certificate)
    canvas = _draw_decays(_curves(trajectories, "log_V", certificate, steps), "V", ax)
    if certificate is not None:
        floor = floor_of(certificate)
        spread = math.log10(certificate.ceiling) - math.log10(floor) if floor else math.inf
        error = math.log10(certificate.overshoot) + canvas.x * math.log10(certificate.rate)
        _draw_envelope(canvas, np.minimum(0, spread + 2 * error), "certified")
    return canvas.finish("V, relative to its start")


def _curves(
    trajectories: object, field: str, certificate: AnyCertificate | None, steps: object
) -> list[Array]:
    """log10 of each trajectory's field over its first value, at the steps that are covered."""
    stop = None if steps is None else read_count("steps", steps) + 1
    curves = []
    given = read_results("trajectories", trajectories, Trajectory, "lyapunov.trajectory")
    for i, trajectory in enumerate(given):
        if (logs := getattr(trajectory, field)) is None:
            raise InputError(f"Trajectory {i} has no V. Give error_dynamics a cov or a P0.")
        if certificate is not None:
            logs = logs[covered(certificate, trajectory.start + np.arange(len(logs)))]
        if not (finite := np.isfinite(logs)).any():
            where = "" if certificate is None else f" from step {certificate.start} on, in scope"
            raise InputError(f"Trajectory {i} has no finite, nonzero value to draw{where}.")
        logs = logs[finite.argmax() :][:stop]
        curves.append((logs - logs[0]) / _LOG_10)
    return curves


def _draw_decays(curves: list[Array], label: str, ax: Axes | None) -> Canvas:
    """Errors soon underflow, so their log10 goes on a linear axis with powers of ten as ticks."""
    length = max(map(len, curves))
    canvas = Canvas(ax, count_steps(length, "steps later"))
    width, alpha = (0.8, 0.6) if len(curves) > 1 else (1.3, 1.0)
    for i, curve in enumerate(curves):
        padded = np.pad(curve, (0, length - len(curve)), constant_values=np.nan)
        canvas.line(padded, None if i else label, color=BLUE, linewidth=width, alpha=alpha)
    ticker = matplotlib("ticker")
    canvas.ax.yaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    canvas.ax.yaxis.set_major_formatter(ticker.FuncFormatter(_power_of_ten))
    return canvas


def _draw_envelope(canvas: Canvas, envelope: Array, label: str) -> None:
    if np.isinf(envelope).all():
        label = "no envelope: give certify a P0"
    canvas.line(envelope, label, color=RED, linewidth=1.8)


def _power_of_ten(exponent: float, _position: object) -> str:
    if exponent % 1 and abs(exponent) < 3:
        return f"{10**exponent:.4g}"
    power = f"{exponent + 0.0:.10g}".translate(str.maketrans("-0123456789.", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹·"))
    return f"10{power}" if exponent else "1"


def read_certificate(name: str, value: object, *, also: str | None = None) -> AnyCertificate:
    """A certificate that is not a refusal. `also` is another call that the argument may be from."""
    source = "certify" if also is None else f"{also} or certify"
    certificate: AnyCertificate = (
        value
        if isinstance(value, FamilyCertificate)
        else read_result(name, value, Certificate, source)
    )
    if not certificate:
        raise InputError(
            f"{name} is not certified, so it has no bounds to draw. {certificate.reasons[0]}"
        )
    return certificate


def covered(certificate: AnyCertificate, steps: NDArray[Any]) -> Mask:
    """Which of these steps the claim is about, so that no plot draws more than was proved."""
    stop = np.inf
    if isinstance(certificate, Certificate) and certificate.scope != "all time":
        stop = len(certificate.observability.gramians) + certificate.observability.window - 1
    return (certificate.start <= steps) & (steps < stop)


def floor_of(certificate: AnyCertificate) -> float:
    """The floor of the predicted covariance. A family's certificate claims none above 0."""
    return certificate.floor if isinstance(certificate, Certificate) else 0.0
