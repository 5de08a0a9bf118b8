"""Two ways to integrate the window of a time-varying model.

`collocate` solves many short intervals at once, at Chebyshev points. `solve_window` gives one
interval to SciPy's integrators, in units that make a single tolerance right for every entry.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy
from numpy.polynomial import chebyshev

from ltvkf._core.continuous.flow import WARNED_ERROR, derivative, envelope, identity_like, put
from ltvkf._core.continuous.times import Intervals
from ltvkf._core.inputs.arrays import read_choice, read_number
from ltvkf._core.linalg.stacks import Array, Indices, Mask
from ltvkf._core.scan.scans import concatenate, map_arrays, take
from ltvkf._core.scan.window import Window
from ltvkf._core.tolerances import EPS, TINY
from ltvkf.errors import NumericalError

Rates: TypeAlias = Callable[[Array, Indices], Window]

#: The accuracy of integration where the user has no say in it, as `discretize` has by default.
DEFAULT_RTOL = 1e-10
#: Each set of nodes holds the one before, whose result gives the estimate of the error.
NODES = (9, 17, 33)
#: The largest speed × length at which Picard's iteration converges quickly.
COLLOCATION_REACH = 1.5
# Each sweep or step is held to this fraction of rtol, because their errors add up.
_INNER_RTOL = 0.01
# Picard's iteration cannot settle below the rounding of a sum over the nodes.
_PICARD_FLOOR = 50 * EPS
# SciPy refuses a tolerance of 100 EPS or less. A step this short, beside t, has stalled.
_SCIPY_FLOOR = 101 * EPS
_MOST_SWEEPS = 40
_MOST_SOLVER_STEPS = 200_000
_MOST_RESTARTS = 1_000
_INTEGRATORS = ("auto", "LSODA", "Radau", "BDF", "DOP853", "RK45")
# Below the first, rounding decides the error. Above the second, error estimates mean nothing.
_RTOL_RANGE = (1e-14, 0.1)


@functools.cache
def rule(count: int) -> tuple[Array, Array]:
    """Chebyshev points on [0, 1], and the matrix that integrates from 0 to each of them."""
    x = -np.cos(np.pi * np.arange(count) / (count - 1))
    antiderivatives = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(x, count - 1)), lbnd=-1)
    weights = chebyshev.chebvander(x, count) @ antiderivatives / 2
    weights[0] = 0.0
    return (x + 1) / 2, weights


def sample(rates: Rates, intervals: Intervals, nodes: Array) -> Window:
    """The rates, with first axes of nodes and of intervals."""
    t = intervals.inside(nodes[:, None] * intervals.length)
    values = rates(t.ravel(), np.tile(intervals.row, len(nodes)))
    return map_arrays(lambda part: part.reshape(*t.shape, *part.shape[1:]), values)


def peaks(samples: Window) -> Window:
    """The largest size of each entry over the nodes."""
    return map_arrays(lambda part: np.abs(part).max(axis=0), samples)


def collocate(
    rates: Rates, intervals: Intervals, samples: Window, rtol: float
) -> tuple[Window, Mask]:
    """The windows, and which have met the tolerance. `samples` are at the first set of nodes."""
    windows = identity_like(take(samples, 0))
    accurate = np.zeros(len(intervals.start), dtype=bool)
    pending = np.arange(len(accurate))
    scale = envelope(peaks(samples), intervals.length)
    coarse, _ = _iterate(take(samples, np.s_[::2]), intervals.length, scale, rtol)
    for count in NODES:
        if count > len(samples.F):
            between = sample(rates, intervals, rule(count)[0][1::2])
            samples = take(concatenate([samples, between]), np.argsort(np.r_[0:count:2, 1:count:2]))
        fine, settled = _iterate(samples, intervals.length, scale, rtol)
        # A function is known no better than the times at which it can be called.
        attainable = np.maximum(rtol, intervals.resolution / intervals.length)
        good = settled & _agree(fine, coarse, scale, attainable[:, None, None])
        put(windows, pending[good], take(fine, good))
        accurate[pending[good]] = True
        if good.all():
            break
        pending, samples = pending[~good], take(samples, np.s_[:, ~good])
        intervals, scale, coarse = take(intervals, ~good), take(scale, ~good), take(fine, ~good)
    return windows, accurate


def _iterate(samples: Window, length: Array, scale: Window, rtol: float) -> tuple[Window, Mask]:
    """Picard's iteration for the collocation equations. It keeps zeros, and ignores units."""
    weights = rule(len(samples.F))[1]
    rates = map_arrays(lambda part: part * length[:, None, None], samples)
    path, identity = identity_like(rates), np.eye(samples.F.shape[-1])
    for _ in range(_MOST_SWEEPS + 2 * len(identity)):
        before = path
        path = map_arrays(lambda part: np.tensordot(weights, part, 1), derivative(rates, path))
        path.F[...] += identity
        # Every node is tested: where F has zero mean, the last can pause for a sweep.
        settled = _agree(path, before, scale, max(_INNER_RTOL * rtol, _PICARD_FLOOR)).all(axis=0)
        if settled.all():
            break
    return take(path, -1), np.asarray(settled)


def _agree(one: Window, other: Window, scale: Window, rtol: float | Array) -> Mask:
    close = [
        (np.abs(a - b) <= rtol * size).all(axis=(-2, -1))
        for a, b, size in zip(one, other, scale, strict=True)
    ]
    return np.asarray(np.all(close, axis=0))


class Integration(NamedTuple):
    """The user's choices for whatever has to be integrated numerically."""

    rtol: float = 1e-10
    max_step: float = np.inf
    method: str = "auto"


def read_integration(rtol: object, max_step: object, method: object = "auto") -> Integration:
    return Integration(
        read_number("rtol", rtol, *_RTOL_RANGE),
        np.inf if max_step is None else read_number("max_step", max_step, 0.0),
        read_choice("method", method, _INTEGRATORS),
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

    # A function is known no better than the times at which it can be called.
    attainable = min(_INNER_RTOL * float(interval.resolution[0]) / length, WARNED_ERROR)
    tolerance = max(_INNER_RTOL * how.rtol, _SCIPY_FLOOR, attainable)
    integrator = getattr(scipy.integrate, "LSODA" if how.method == "auto" else how.method)
    options = {"rtol": tolerance, "atol": tolerance, "max_step": how.max_step / length}
    y, steps = _flatten(identity_like(scale)) / units, 0
    for _ in range(_MOST_RESTARTS):
        try:
            solver = integrator(slope, 0.0, y, 1.0 - origin, **options)
            _raise_instead_of_warning(solver)
            while solver.status == "running" and steps < _MOST_SOLVER_STEPS:
                steps += 1
                solver.step()
                if solver.status == "running" and solver.step_size < _SCIPY_FLOOR * solver.t:
                    break
        except _Overflow:
            return unpack(np.full_like(y, np.nan))
        except _Stuck:
            pass
        if solver.status == "finished":
            return unpack(solver.y)
        if steps >= _MOST_SOLVER_STEPS or solver.t == 0:
            break
        # A jump needs steps below the spacing of float64 at t, so t restarts from 0 beside it.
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
    """Make LSODA raise where it would warn. A warnings filter would affect every thread."""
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
