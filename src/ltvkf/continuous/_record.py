"""The windows of a record of signals, and the filter's estimate at the edges between them."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ltvkf._core.linalg.stacks import Array, Indices, diagonal
from ltvkf._core.scan.scans import concatenate, prefix_scan, take
from ltvkf._core.scan.window import Window
from ltvkf._core.system.warn import warn
from ltvkf._core.tolerances import EPS, TINY
from ltvkf.continuous._dynamics import Dynamics
from ltvkf.continuous._flow import hamiltonian, is_finite, join
from ltvkf.continuous._pieces import efolds, subdivide
from ltvkf.continuous._signals import Signals
from ltvkf.continuous._solver import Integration
from ltvkf.continuous._times import Intervals
from ltvkf.errors import AccuracyWarning, NumericalError

# A window ignores the prior, so an unstable mode without noise grows unchecked within it.
_EFOLDS_PER_SCAN = 4.0
LOST_ACCURACY = 1e-6


class Filtered(NamedTuple):
    """The windows of the pieces, and the estimates at their edges, as windows with F = 0."""

    windows: Window
    estimates: Window
    #: The edges at which the caller's intervals start and end.
    edges: Indices


def run_filter(
    signals: Signals, intervals: Intervals, x0: Array, P0: Array, how: Integration
) -> Filtered:
    """Solve (15) and (16) across these intervals."""
    growth = efolds(signals.dynamics.only("F"), intervals)
    pieces, edges, growth = subdivide(intervals, growth)
    windows = _windows(signals, pieces, how)
    zero = np.zeros((1, *P0.shape))
    blocks = [Window(zero, P0[None], zero, x0[None, :, None], zero[..., :1])]
    cuts = np.flatnonzero(np.diff(np.cumsum(growth) // _EFOLDS_PER_SCAN)) + 1
    with np.errstate(all="ignore"):
        for start, stop in pairwise([0, *cuts, len(growth)]):
            block = concatenate([take(blocks[-1], np.s_[-1:]), take(windows, np.s_[start:stop])])
            blocks.append(prefix_scan(block, join))
        estimates = concatenate([blocks[0], *(take(block, np.s_[1:]) for block in blocks[1:])])
        _check(estimates, windows, pieces)
        _check_sensor(signals.dynamics.only("FGQHR"), estimates.W[1:], pieces)
    return Filtered(windows, estimates, edges)


def _windows(signals: Signals, pieces: Intervals, how: Integration) -> Window:
    dynamics, held = signals.dynamics, signals.held[pieces.row]
    n, m = dynamics.n, dynamics.terms["H"].shape[0]
    F, W, J = np.empty((3, len(held), n, n))
    b, eta = np.empty((2, len(held), n, 1))
    missing = np.isnan(held)
    patterns = np.unique(missing, axis=0) if missing.any() else missing[:1]
    for pattern in patterns:
        rows = (missing == pattern).all(axis=1)
        observed = ~pattern[-m:] if pattern.any() else None
        found = replace(dynamics, observed=observed).windows(take(pieces, rows), how)
        values = np.where(pattern, 0.0, held[rows])[..., None]
        with np.errstate(all="ignore"):
            F[rows], W[rows], J[rows] = found.F, found.W, found.J
            b[rows], eta[rows] = found.b @ values, found.eta @ values
    return Window(F, W, J, b, eta)


def _check(estimates: Window, windows: Window, pieces: Intervals) -> None:
    later = take(estimates, np.s_[1:])
    finite = is_finite(later)
    if not finite.all():
        start, length, _ = take(pieces, finite.argmin())
        raise NumericalError(
            f"The estimate overflows float64 by t = {start + length:.12g}, as it does when an "
            "unstable mode is not measured."
        )
    # The scan reached each edge by its own route, so one step from the edge before checks it.
    stepped = join(take(estimates, np.s_[:-1]), windows)
    variances = diagonal(later.W)
    wrong = (np.abs(diagonal(stepped.W) - variances) > LOST_ACCURACY * variances + TINY).any(axis=1)
    if wrong.any():
        start, length, _ = take(pieces, wrong.argmax())
        warn(
            f"Rounding has changed a variance by more than {LOST_ACCURACY:g} of its size, first at "
            f"t = {start + length:.12g}. P0 may be too large for measurements so precise.",
            AccuracyWarning,
        )


def _check_sensor(dynamics: Dynamics, cov: Array, pieces: Intervals) -> None:
    """Warn where rounding HᵀR⁻¹H gives it false information about states that H does not see.

    That needs a precise sensor on a mix of states, and builds up for as long as the filter
    remembers. It is an estimate, made at a few times.
    """
    rows = np.unique(np.linspace(0, len(cov) - 1, min(len(cov), 32)).astype(np.intp))
    some = take(pieces, rows)
    rates = dynamics.rates(some.inside(some.length))
    slowest = np.abs(np.linalg.eigvals(hamiltonian(rates)).real).min(axis=-1)
    memory = np.minimum(np.cumsum(pieces.length)[rows], 1 / slowest)
    mixed = np.abs(rates.J * cov[rows] * (1 - np.eye(dynamics.n))).sum(axis=(1, 2))
    error = (EPS * mixed * memory).max(initial=0.0)
    if error > LOST_ACCURACY:
        warn(
            f"Rounding may have changed P by about {error:.1g} of its size, because R is tiny and "
            "H mixes states. Choose the states so that each precise output is one of them.",
            AccuracyWarning,
        )


def closed_loop(filtered: Filtered) -> Array:
    """The transition matrix φ of (14) across each piece."""
    before = take(filtered.estimates, np.s_[:-1])
    return join(before._replace(F=before.F + np.eye(before.F.shape[-1])), filtered.windows).F
