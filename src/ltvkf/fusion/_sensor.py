"""What a sensor measures, and the linearisation of a nonlinear one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from ltvkf._core.inputs.arrays import as_real, is_finite, read_array, read_count, read_number
from ltvkf._core.inputs.covariance import rounding_allowance
from ltvkf._core.inputs.shapes import expand, scaled_identity
from ltvkf._core.inputs.solver_rounding import as_covariances
from ltvkf._core.linalg.stacks import Array, frozen, symmetrize
from ltvkf._core.system.warn import warn
from ltvkf._core.tolerances import EPS
from ltvkf.errors import AccuracyWarning, InputError

# The first step of a difference, in standard deviations of the state. A filter can work only if h
# is nearly linear over a whole one, and a long step keeps the rounding of h small in proportion.
_FIRST_DIFFERENCE = 2.0**-6
# No first step is a smaller fraction of the state itself, so half of its digits are left.
_LEAST_DIFFERENCE = 2.0**-26
# Differences over a step and its half that agree to this fraction are accepted. Richardson's
# extrapolation of them is then right to about its square.
_DIFFERENCES_AGREE = 1e-5
# Otherwise the step shrinks by this factor, up to this many times.
_SHRINKING, _MOST_SHRINKINGS = 16.0, 12
# A corner or a jump of h is at x itself if it still shows over this fraction of the first step.
# It is looked for only where it makes up the second fraction of an output's largest change.
_CLOSE_LOOK, _NOTABLE_CHANGE = 2.0**-20, 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Sensor:
    """A sensor for `Fusion` and `fuse`: y = C x + D u + v, or y = h(x) + D u + v.

    The noise v has covariance R, and is independent between measurements. A nonlinear sensor is
    linearised at the prediction, as in the extended Kalman filter.

    Parameters
    ----------
    C : (m, n), or a function of t
        The output matrix. A 1-D array is one row.
    R : (m, m), or a function of t
        The covariance of one measurement. It may be singular. A scalar is that multiple of the
        identity, and a 1-D array is the diagonal.
    h : callable, optional
        In place of C, the function from x, (n,), to the outputs, (m,). A measurement that comes
        with a `context` calls h(x, context).
    jacobian : callable, optional
        The derivative of h, (m, n), called as h is. By default it is found by differences.
    angles : sequence of int, optional
        The outputs that are angles in radians. Their innovations are wrapped into [−π, π].
    iterations : int
        The most linearisations of h for one measurement. Each after the first is at the latest
        estimate, as in the iterated extended Kalman filter.
    gate : float, optional
        A probability, such as 0.999. A measurement whose normalised innovation squared is past
        that quantile of its chi-squared distribution is not used.
    D : (m, p), optional
        How the input enters the outputs.

    Examples
    --------
    >>> Sensor([1, 0], R=4, gate=0.999)
    Sensor(linear, gate=0.999)
    >>> Sensor(h=lambda x: np.arctan2(x[1], x[0]), R=0.01**2, angles=[0])
    Sensor(nonlinear, angles=(0,))
    """

    C: Any = None
    R: Any = None
    _: KW_ONLY
    h: Callable[..., Any] | None = None
    jacobian: Callable[..., Any] | None = None
    angles: Sequence[int] = ()
    iterations: int = 1
    gate: float | None = None
    D: Any = None

    def __post_init__(self) -> None:
        if (self.C is None) == (self.h is None):
            raise InputError("A sensor needs a matrix C or a function h, and not both.")
        if self.R is None:
            raise InputError("R is None, but a sensor needs it. For an exact one, give 0.")
        for name in ("h", "jacobian"):
            if not ((function := getattr(self, name)) is None or callable(function)):
                raise InputError(f"{name} must be a function of x, but is {function!r:.60}.")
        checked = vars(self)
        checked["iterations"] = read_count("iterations", self.iterations)
        if self.h is None and (self.jacobian is not None or self.iterations > 1):
            raise InputError("jacobian and iterations are for a sensor with h, but this one has C.")
        angles = [] if self.angles is None else np.ravel(np.array(self.angles, object))
        checked["angles"] = tuple(sorted({read_count("An angle", i, minimum=0) for i in angles}))
        if self.gate is not None:
            checked["gate"] = read_number("gate", self.gate, 0.0, 1.0)
        if not callable(self.R):
            R = as_real("R", self.R)
            full = read_noise("R", R, len(R) if R.ndim else 1)
            checked["R"] = frozen(full if R.ndim == 2 else read_array("R", R))
        if not (self.C is None or callable(self.C)):
            checked["C"] = frozen(read_array("C", self.C))
        if self.D is not None:
            checked["D"] = frozen(read_array("D", self.D))

    def __repr__(self) -> str:
        options = {"angles": self.angles, "iterations": self.iterations > 1, "gate": self.gate}
        given = "".join(f", {name}={getattr(self, name)}" for name in options if options[name])
        return f"Sensor({'linear' if self.h is None else 'nonlinear'}{given})"


def read_noise(label: str, R: object, m: int) -> Array:
    """A copy of R as an m × m covariance. `label` starts with R."""
    # A receiver may state a new R with every fix, so the usual ones are passed quickly.
    if isinstance(R, float) and 0 <= R < math.inf:
        return scaled_identity(R, m)
    given = as_real(label, R)
    if given.shape == (m, m) and given.tobytes() == given.T.tobytes() and is_finite(given):
        full = np.array(given, np.float64, order="C")
        if not scipy.linalg.lapack.dpotrf(full)[1]:
            return full
    if not given.size:
        raise InputError(f"{label} is empty: its shape is {given.shape}.")
    full = read_array(label, expand(label, given, (m, m), over_time=False))
    full = as_covariances(label, full, rounding_allowance(given.dtype))
    return full if full.tobytes() == full.T.tobytes() else symmetrize(full)


def read_output_matrix(label: str, C: object, n: int) -> Array:
    """A copy of C with n columns."""
    given = read_array(label, C)
    m = n if not given.ndim else 1 if given.ndim == 1 and n > 1 else len(given)
    return expand(label, given, (m or 1, n), over_time=False)


def wrapped(difference: Array, angles: Sequence[int]) -> Array:
    """A copy in which the angles, along the last axis, have lost their whole turns."""
    result = difference.copy()
    for i in angles:
        result[..., i] -= 2 * np.pi * np.rint(result[..., i] / (2 * np.pi))
    return result


class _Changes(NamedTuple):
    """How h changes over a step s to each side of x, with a row for each state that is moved."""

    #: 2 s, as it was rounded.
    span: Array
    #: h(x + s) − h(x − s).
    rise: Array
    #: The size of h(x + s) − 2 h(x) + h(x − s).
    bend: Array


class Linearizer:
    """The value and the derivative of a nonlinear sensor, for one measurement of m outputs."""

    def __init__(self, sensor: Sensor, name: str, m: int, context: Array | None) -> None:
        self._sensor, self._name, self._m = sensor, name, m
        self._context = () if context is None else (context,)

    def at(self, x: Array, std: Array) -> tuple[Array, Array]:
        """h(x) and its Jacobian. `std` gives differences their scale."""
        value = self._value(x)
        if not np.isfinite(value).all():
            raise InputError(f"h of {self._name!r} gives {value} at x = {x}, but must be finite.")
        if self._sensor.jacobian is None:
            return value, self._differences(x, std, value)
        label = f"jacobian({self._name})"
        H = read_array(label, self._sensor.jacobian(x.copy(), *self._context))
        return value, expand(label, H, (self._m, len(x)), over_time=False)

    def _value(self, x: Array) -> Array:
        assert self._sensor.h is not None
        value = as_real("h(x)", self._sensor.h(x.copy(), *self._context))
        if value.size != self._m:
            raise InputError(
                f"h of {self._name!r} gives {value.size} outputs, but y has {self._m}."
            )
        return value.astype(np.float64).ravel()

    @np.errstate(all="ignore")  # A step may leave the domain of h, and is then shortened.
    def _differences(self, x: Array, std: Array, value: Array) -> Array:
        """Central differences, with steps that shrink until each entry has settled."""
        scale = np.where((std > 0) & (std < np.inf), std, np.where(x != 0, np.abs(x), 1.0))
        steps = np.maximum(_FIRST_DIFFERENCE * scale, _LEAST_DIFFERENCE * np.abs(x))
        slopes, errors = np.full((2, len(x), self._m), np.inf)
        unsettled = np.ones(slopes.shape, bool)
        for shrinkings in range(_MOST_SHRINKINGS):
            if not len(states := np.flatnonzero(unsettled.any(axis=1))):
                break
            step = steps[states]
            far, near = (self._changes(x, value, states, each) for each in (step, step / 2))
            if not shrinkings:
                self._warn_if_rough(x, std, value, far, near)
            coarse, fine = far.rise / far.span, near.rise / near.span
            rounding = 4 * EPS * np.abs(value) / step[:, None]
            gap = np.abs(coarse - fine)
            settled = gap <= _DIFFERENCES_AGREE * np.abs(fine) + rounding
            better = unsettled[states] & (settled | (gap + rounding < errors[states]))
            slopes[states] = np.where(better, fine + (fine - coarse) / 3, slopes[states])
            errors[states] = np.where(better, gap + rounding, errors[states])
            unsettled[states] &= ~settled
            steps /= _SHRINKING
            # Across a few spacings of x, differences agree only because they are all rounding.
            unsettled[steps < _SHRINKING**3 * EPS * np.abs(x)] = False
        if not np.isfinite(slopes).all():
            raise InputError(
                f"h of {self._name!r} is not finite on both sides of x = {x}, so differences "
                "cannot find its derivative. Give the sensor a jacobian."
            )
        return np.array(slopes.T, order="C")

    def _changes(self, x: Array, value: Array, states: Any, step: Array) -> _Changes:
        moves = np.eye(len(x))[states] * step[:, None]
        above, below = x + moves, x - moves
        high, low = (np.array([self._value(point) for point in side]) for side in (above, below))
        rise, bend = wrapped(np.array([high - low, high + low - 2 * value]), self._sensor.angles)
        return _Changes((above - below).sum(axis=1)[:, None], rise, np.abs(bend))

    def _warn_if_rough(
        self, x: Array, std: Array, value: Array, far: _Changes, near: _Changes
    ) -> None:
        """At a corner or a jump, differences give a slope that says nothing of h.

        As the step halves, the rise of a smooth h halves and its bend falls to a quarter. At a
        jump the rise stays, and at a corner the bend only halves.
        """
        jump, corner = np.abs(near.rise) > 0.75 * np.abs(far.rise), near.bend > 0.375 * far.bend
        rounding = 16 * EPS * np.abs(value)
        least = _NOTABLE_CHANGE * np.fmax.reduce(np.abs(far.rise) + far.bend) + rounding
        jump &= np.abs(near.rise) > least
        corner &= near.bend > least
        if not len(states := np.flatnonzero((jump | corner).any(axis=1) & (std > 0))):
            return
        span = near.span[states]
        step = _CLOSE_LOOK * np.maximum(span[:, 0], _FIRST_DIFFERENCE**3 * np.abs(x[states]))
        close = self._changes(x, value, states, step)
        rough = jump[states] & (np.abs(close.rise) > np.abs(near.rise[states]) / 2)
        rough |= corner[states] & (
            close.bend - rounding > near.bend[states] * close.span / span / 2
        )
        if rough.any():
            output = rough.any(axis=0).argmax()
            warn(
                f"h of {self._name!r} has a corner or a jump in output {output} "
                "just where it is linearised, so the measurement is wasted or misread. For a range "
                "or a bearing, start x0 away from the sensor, and list each angle in `angles`.",
                AccuracyWarning,
            )
