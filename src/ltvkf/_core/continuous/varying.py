"""Windows of a time-varying model: which method each interval gets.

Intervals that are short beside the dynamics are solved side by side, by collocation. Longer ones
are halved until they are short. What is stiff, or still holds a jump, goes to SciPy's integrators.
"""

from typing import NamedTuple

import numpy as np

from ltvkf._core.continuous.flow import (
    abscissa,
    envelope,
    hamiltonian,
    identity_like,
    is_finite,
    is_measured,
    join,
    put,
    speed,
)
from ltvkf._core.continuous.integrators import (
    COLLOCATION_REACH,
    NODES,
    Integration,
    Rates,
    collocate,
    peaks,
    rule,
    sample,
    solve_window,
)
from ltvkf._core.continuous.times import OFF_CENTRE, Intervals
from ltvkf._core.linalg.stacks import Array, Mask, spectral_radius
from ltvkf._core.scan.scans import concatenate, map_arrays, take
from ltvkf._core.scan.window import Window
from ltvkf._core.system.warn import warn
from ltvkf.errors import AccuracyWarning, LimitError

# Past this many short pieces, an implicit integrator is quicker.
_MOST_PIECES = 2048
# Halvings spent on closing in on a jump, and on any one interval for whatever cause.
_MOST_RETRIES = 10
_MOST_INTERVAL_HALVINGS = 14
# Time constants after which a start is forgotten, and after which A is zero in float64.
_FORGETTING_EFOLDS = 60.0
_UNDERFLOW_EFOLDS = 750.0
# The e-folds of growth that one call of an integrator may hold.
_MOST_GROWTH = 8.0
_MOST_FORCED_STEPS = 10**7
#: The e-folds by which a system may grow, over a record that is filtered or over one interval.
MOST_EFOLDS = 100_000
# An integrator takes several steps for each radian, and gives up before this many.
_MOST_RADIANS = 100_000
# The e-folds and radians of all long intervals together. This many take some minutes.
_MOST_EFOLDS_AND_RADIANS = 2_000_000
_COLLOCATION_CHUNK = 1 << 13
# Later growth may magnify an integrator's error this much at no cost: see `_INNER_RTOL`.
_HARMLESS_MAGNIFICATION = 100
# Beyond this, relative to the result, the default rtol no longer meets `WARNED_ERROR`.
_WARNED_MAGNIFICATION = 1e6
# A tolerance is set by the noise at an interval's end, but by no less than this fraction of its
# peak, so that noise which ends at zero does not ask for an error of zero.
_WEAKEST_NOISE = 1e-6


class _Halvings(NamedTuple):
    """How many more times an interval may be halved: at all, and after collocation has failed."""

    halvings: int = _MOST_INTERVAL_HALVINGS
    retries: int = _MOST_RETRIES


def varying_windows(rates: Rates, intervals: Intervals, how: Integration) -> Window:
    """One window for each interval."""
    if intervals.length.sum() > _MOST_FORCED_STEPS * how.max_step:
        raise LimitError(
            f"max_step = {how.max_step:g} asks for {intervals.length.sum() / how.max_step:.3g} "
            f"steps, but the limit is {_MOST_FORCED_STEPS:,}."
        )
    shapes = rates(intervals.start[:0], intervals.row[:0])
    count = len(intervals.start)
    windows = identity_like(map_arrays(lambda part: np.empty((count, *part.shape[1:])), shapes))
    wanted = np.flatnonzero(intervals.length > 0)
    if len(wanted):
        _check_work(rates, take(intervals, wanted), shapes.F.shape[-1], how)
        found, magnification = _in_chunks(rates, take(intervals, wanted), how, _Halvings())
        put(windows, wanted, found)
        suspects = np.flatnonzero(magnification > _HARMLESS_MAGNIFICATION)
        suspects = suspects[
            magnification[suspects]
            > _WARNED_MAGNIFICATION * np.maximum(1.0, spectral_radius(found.F[suspects]))
        ]
        if len(suspects):
            warn(
                f"In interval {intervals.row[wanted[suspects[0]]]}, a stiff decay is followed by "
                "growth that magnifies the error of integration, so the result is unreliable.",
                AccuracyWarning,
            )
    return windows


def _check_work(rates: Rates, intervals: Intervals, n: int, how: Integration) -> None:
    """Refuse growth or oscillation that would take too long to follow, judged by frozen modes."""
    work, size = 0.0, max(1, _COLLOCATION_CHUNK // n**2)
    for first in range(0, len(intervals.start), size):
        part = take(intervals, np.s_[first : first + size])
        F = sample(rates, part, np.array([OFF_CENTRE, 1.0])).F
        # The norm bounds the modes, and spares short intervals a closer look.
        part = take(
            part, np.abs(F).sum(axis=-1).max(axis=(0, 2)) * part.length > _FORGETTING_EFOLDS
        )
        if not len(part.start):
            continue
        nodes, weights = rule(NODES[0])
        samples = sample(rates, part, nodes)
        modes = np.linalg.eigvals(samples.F) * part.length[:, None]
        growth = weights[-1] @ np.maximum(modes.real.max(axis=-1), 0.0)
        if is_measured(samples):  # A filter damps what it observes.
            modes = np.linalg.eigvals(hamiltonian(samples)) * part.length[:, None]
        turns = np.abs(modes.imag) / np.maximum(1.0, np.abs(modes.real) / _FORGETTING_EFOLDS)
        radians = weights[-1] @ turns.max(axis=-1)
        if growth.max() > MOST_EFOLDS:
            raise LimitError(
                f"The system grows by a factor of exp({growth.max():.3g}) in interval "
                f"{part.row[growth.argmax()]}, but the limit is exp({MOST_EFOLDS})."
            )
        if radians.max() > _MOST_RADIANS and how.max_step == np.inf:
            raise LimitError(
                f"F turns through {radians.max():.3g} radians in interval "
                f"{part.row[radians.argmax()]}, but where a matrix varies, the limit is "
                f"{_MOST_RADIANS:,}. Give constant matrices as arrays, not as functions."
            )
        if (work := work + float((growth + radians).sum())) > _MOST_EFOLDS_AND_RADIANS:
            raise LimitError(
                f"The system grows or turns by at least {work:.3g} e-folds and radians over these "
                f"times, but where a matrix varies, the limit is {_MOST_EFOLDS_AND_RADIANS:,}."
            )


def _in_chunks(
    rates: Rates, intervals: Intervals, how: Integration, budget: _Halvings
) -> tuple[Window, Array]:
    n = rates(intervals.start[:0], intervals.row[:0]).F.shape[-1]
    size = max(1, _COLLOCATION_CHUNK // n**2)
    chunks = (take(intervals, np.s_[i : i + size]) for i in range(0, len(intervals.start), size))
    windows, magnification = zip(
        *(_windows(rates, chunk, how, budget) for chunk in chunks), strict=True
    )
    return concatenate(windows), np.concatenate(magnification)


def _windows(
    rates: Rates, intervals: Intervals, how: Integration, budget: _Halvings
) -> tuple[Window, Array]:
    """The windows, and the error of each F as a multiple of the integrator's tolerance."""
    length = intervals.length
    samples = sample(rates, intervals, rule(NODES[0])[0])
    sizes = peaks(samples)
    fastest = speed(sizes)
    windows, magnification = identity_like(sizes), np.zeros(len(length))
    pieces = np.maximum(fastest * length / COLLOCATION_REACH, length / how.max_step)
    done, split = np.zeros((2, len(length)), dtype=bool)

    def halve(rows: Mask, left: _Halvings) -> None:
        if rows.any():
            found, magnification[rows] = _by_halves(rates, take(intervals, rows), how, left)
            put(windows, rows, found)
            done[rows] = True

    if how.method == "auto":
        short = pieces <= 1
        if short.any():
            within = take(intervals, short), take(samples, np.s_[:, short])
            found, done[short] = collocate(rates, *within, how.rtol)
            put(windows, short, found)
        if budget.retries:
            halve(short & ~done, budget._replace(retries=budget.retries - 1))
        split = ~short & ((pieces <= _MOST_PIECES) | (fastest * how.max_step < COLLOCATION_REACH))
        for i in np.flatnonzero(~short & (fastest * length > _UNDERFLOW_EFOLDS)):
            one = take(intervals, np.s_[i : i + 1])
            growth = abscissa(sample(rates, one, rule(NODES[-1])[0]).F).max()
            # An integrator would lose a decayed mode below its tolerance before it grew again.
            split[i] |= growth * length[i] > _MOST_GROWTH and budget.halvings > 0
            if (
                growth * length[i] > 4 * _UNDERFLOW_EFOLDS
                and budget.halvings == _MOST_INTERVAL_HALVINGS
            ):
                # What has overflowed stays so, and the rest of the interval can be spared.
                head = one._replace(length=np.array([1.5 * _UNDERFLOW_EFOLDS / growth]))
                found, _ = _windows(
                    rates, head, how, budget._replace(halvings=_MOST_INTERVAL_HALVINGS - 1)
                )
                if not is_finite(found)[0]:
                    put(windows, np.array([i]), found)
                    done[i] = True
            forgets = -growth * length[i] > (_UNDERFLOW_EFOLDS if split[i] else _FORGETTING_EFOLDS)
            if forgets and how.max_step == np.inf and not is_measured(sizes):
                tail = _tail(rates, one, min(-_FORGETTING_EFOLDS / growth, length[i] / 2), how)
                if tail is not None:
                    put(windows, np.array([i]), tail)
                    done[i] = True
        halve(split & ~done, budget._replace(halvings=budget.halvings - 1))
    for i in np.flatnonzero(~done):
        one = take(intervals, np.s_[i : i + 1])
        # A fast state remembers only the end, where the noise may be far weaker than at its peak.
        peak, end = take(sizes, [i]), take(samples, np.s_[-1, [i]])
        peak = peak._replace(W=np.maximum(np.abs(end.W), _WEAKEST_NOISE * peak.W))
        scale = envelope(peak, one.length / np.maximum(1.0, fastest[i] * one.length))
        put(windows, np.array([i]), solve_window(rates, one, scale, how))
        magnification[i] = 1.0
    return windows, magnification


def _by_halves(
    rates: Rates, intervals: Intervals, how: Integration, budget: _Halvings
) -> tuple[Window, Array]:
    early = intervals._replace(length=intervals.length / 2)
    late = early._replace(start=early.start + early.length)
    halves, errors = _in_chunks(rates, concatenate([early, late]), how, budget)
    count = len(intervals.start)
    first, second = take(halves, np.s_[:count]), take(halves, np.s_[count:])
    magnification = np.zeros(count)
    if errors.any():
        magnification = errors[:count] * spectral_radius(second.F) + errors[
            count:
        ] * spectral_radius(first.F)
    return join(first, second), magnification


def _tail(rates: Rates, interval: Intervals, length: float, how: Integration) -> Window | None:
    """The window of a very long interval from its last `length` alone, if that forgets the rest."""
    stop = interval.start + interval.length
    tail = interval._replace(start=stop - length, length=np.array([length]))
    window, _ = _windows(rates, tail, how, _Halvings())
    return window._replace(F=0 * window.F) if spectral_radius(window.F)[0] < how.rtol else None
