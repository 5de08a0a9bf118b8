"""One window by SciPy's integrators, in units that make a single tolerance right for all of it."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from ltvkf._core.inputs.arrays import read_choice, read_number
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.scan.window import Window
from ltvkf._core.tolerances import EPS, TINY
from ltvkf.continuous._collocation import Rates
from ltvkf.continuous._flow import derivative, identity_like
from ltvkf.continuous._times import Intervals
from ltvkf.errors import NumericalError

_METHODS = ("auto", "LSODA", "Radau", "BDF", "DOP853", "RK45")
_MOST_STEPS = 200_000
_MOST_RESTARTS = 1_000


class Integration(NamedTuple):
    """The user's choices for whatever has to be integrated numerically."""

    rtol: float = 1e-10
    max_step: float = np.inf
    method: str = "auto"


def read_integration(rtol: object, max_step: object, method: object = "auto") -> Integration:
    return Integration(
        read_number("rtol", rtol, 1e-14, 0.1),
        np.inf if max_step is None else read_number("max_step", max_step, 0.0),
        read_choice("method", method, _METHODS),
    )


def solve_window(rates: Rates, interval: Intervals, scale: Window, how: Integration) -> Window:
    """The window of one interval. `scale` is the expected size of each entry."""
    length = float(interval.length[0])
    units = _flatten(scale)
    # An entry that no sample of the rates reaches stays zero, unless a pulse lies between them.
    units = np.where(units > 0, units, np.sqrt(TINY))
    edges = np.cumsum([0, *(part.size for part in scale)])
    origin = 0.0

    def unpack(y: Array) -> Window:
        flat = y * units
        return Window(*(flat[edges[i] : edges[i + 1]].reshape(scale[i].shape) for i in range(5)))

    def slope(fraction: float, y: Array) -> Array:
        t = interval.inside((origin + fraction) * length)
        change = derivative(rates(t, interval.row), unpack(y))
        values = _flatten(change) * length / units
        if not np.isfinite(values).all():
            raise _Overflow
        return values

    # The integrators control the error of one step, and it adds up over many.
    tolerance = max(
        how.rtol / 100, 101 * EPS, min(float(interval.resolution[0]) / length / 100, 1e-6)
    )
    integrator = getattr(scipy.integrate, "LSODA" if how.method == "auto" else how.method)
    options = {"rtol": tolerance, "atol": tolerance, "max_step": how.max_step / length}
    y, steps = _flatten(identity_like(scale)) / units, 0
    for _ in range(_MOST_RESTARTS):
        try:
            solver = integrator(slope, 0.0, y, 1.0 - origin, **options)
            _raise_instead_of_warning(solver)
            while solver.status == "running" and steps < _MOST_STEPS:
                steps += 1
                solver.step()
                if solver.status == "running" and solver.step_size < 100 * EPS * solver.t:
                    break
        except _Overflow:
            return unpack(np.full_like(y, np.nan))
        except _Stuck:
            pass
        if solver.status == "finished":
            return unpack(solver.y)
        if steps >= _MOST_STEPS or solver.t == 0:
            break
        # A jump needs steps too small for the clock. Restarting the clock beside it helps.
        origin, y = origin + solver.t, solver.y
    start = float(interval.start[0])
    raise NumericalError(
        f"The integration from t = {start:.12g} to {start + length:.12g} got no further than "
        f"t = {start + origin * length + solver.t * length:.12g} in {steps} steps. The model is "
        "singular, noisy or fast-oscillating there. Add times in between, or raise rtol."
    )


class _Overflow(Exception):
    """Stops an integrator, which would otherwise shrink its step for ever."""


class _Stuck(Exception):
    """LSODA could not make a step. The solver still stands at the one before."""


def _raise_instead_of_warning(solver: Any) -> None:
    """LSODA warns of a failed step, and a filter against that would hold for every thread."""
    inner: Any = getattr(getattr(solver, "_lsoda_solver", None), "_integrator", None)
    if (run := getattr(inner, "runner", None)) is None:
        return

    def checked(*arguments: Any) -> Any:
        y, t, status = run(*arguments)
        if status < 0:
            raise _Stuck
        return y, t, status

    inner.runner = checked


def _flatten(window: Window) -> Array:
    return np.concatenate([part.ravel() for part in window])
