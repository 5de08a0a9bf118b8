"""The error and its Lyapunov function, under the certified envelope.

Errors soon fall below the range of float64, so these plots draw log10 of them on a linear axis,
whose ticks are written as powers of ten.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from ltvkf._core.inputs.arrays import read_count
from ltvkf._core.linalg.stacks import Array
from ltvkf.errors import InputError
from ltvkf.lyapunov import Trajectory
from ltvkf.plot._arguments import read_results
from ltvkf.plot._canvas import BLUE, ORANGE, RED, Canvas
from ltvkf.plot._claims import AnyCertificate, covered, floor_of, read_certificate
from ltvkf.plot._matplotlib import matplotlib
from ltvkf.plot._times import count_steps
from ltvkf.stability import Certificate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOG_10 = math.log(10)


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
    canvas = _draw(curves, "error", ax)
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
    canvas = _draw(_curves(trajectories, "log_V", certificate, steps), "V", ax)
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


def _draw(curves: list[Array], label: str, ax: Axes | None) -> Canvas:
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
