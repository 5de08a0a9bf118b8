"""Errors that a non-normal F magnifies: measured by a second run, then avoided or reported.

Where the entries of F are large and cancel, products of transition matrices cancel too, and an
error made early in an interval can grow far beyond the result.
"""

import numpy as np
import scipy

from ltvkf._core.continuous.constant import constant_windows
from ltvkf._core.continuous.flow import WARNED_ERROR, is_finite, put, speed
from ltvkf._core.continuous.integrators import NODES, Integration, Rates, rule, sample
from ltvkf._core.continuous.times import OFF_CENTRE, Intervals
from ltvkf._core.continuous.varying import varying_windows
from ltvkf._core.linalg.scaling import deviations
from ltvkf._core.linalg.stacks import Array, Indices, congruence, spectral_radius
from ltvkf._core.scan.scans import take
from ltvkf._core.scan.window import Window
from ltvkf._core.system.warn import warn
from ltvkf._core.tolerances import EPS, TINY
from ltvkf.errors import AccuracyWarning

# The relative error at which Schur's basis is tried. Ordinary models stay well below it.
_WORTH_RETRYING = 1e-11
# An interval of fewer time constants of |F| than this has no room for errors to grow.
_SHORT_SPAN = 8.0
# A varying F is integrated twice if its absolute values are this many times as fast as it is.
_CANCELLING = 5.0
# Past this many time constants of |F|, integrators crawl unless the cancelling is removed.
_LONG_SPAN = 1000.0
# What the two products of a change of basis leave of a zero, as a fraction of its terms.
_BASIS_ROUNDING = 4 * EPS
# A user who chose a loose rtol is warned only of an error this many times as large.
_BEYOND_RTOL = 100


def improve_constant(rates: Window, lengths: Array, windows: Window) -> Array:
    """Replace the windows that Schur's basis gives better, and estimate the errors that remain.

    `lengths` are sorted, and nothing is measured.
    """
    errors = np.zeros(len(lengths))
    long = np.flatnonzero(lengths * speed(rates) > _SHORT_SPAN)
    if not len(long) or not (np.tril(rates.F, -1).any() and np.triu(rates.F, 1).any()):
        return errors
    # A few lengths in each octave tell whether the others need a look.
    probes = long[np.diff(np.floor(4 * np.log2(lengths[long])), append=np.inf) > 0]
    perturbed = rates._replace(F=_perturbed(rates.F))
    again = constant_windows(perturbed, lengths[probes])
    if (
        _relative_difference(take(windows, probes), again, rates.F, lengths[probes]).max()
        <= _WORTH_RETRYING
    ):
        return errors
    lengths = lengths[long]
    direct = _relative_difference(
        take(windows, long), constant_windows(perturbed, lengths), rates.F, lengths
    )
    rotated = _in_schur_basis(rates, lengths)
    remaining = _relative_difference(rotated, _in_schur_basis(perturbed, lengths), rates.F, lengths)
    # The direct way keeps zeros and small entries, so it is given up only for a clear gain.
    better = (direct > _WORTH_RETRYING) & (10 * remaining < direct) & is_finite(rotated)
    put(windows, long[better], take(rotated, better))
    errors[long] = np.where(better, remaining, direct)
    return errors


def checked_varying(rates: Rates, intervals: Intervals, how: Integration) -> tuple[Window, Array]:
    """The windows of a varying model that measures nothing, and estimates of their errors."""
    length, errors = intervals.length, np.zeros(len(intervals.length))
    F = rates(intervals.inside(OFF_CENTRE * length), intervals.row).F
    # The norm bounds the speed, and spares most intervals the eigenvalues.
    rows = np.flatnonzero(np.abs(F).sum(axis=2).max(axis=1) * length > _SHORT_SPAN)
    fastest = spectral_radius(np.abs(F[rows]))
    rows = rows[
        (fastest * length[rows] > _SHORT_SPAN) & (fastest > _CANCELLING * spectral_radius(F[rows]))
    ]
    if not len(rows):
        return varying_windows(rates, intervals, how), errors
    bases = {row: _steady_basis(rates, take(intervals, [row]), F[row]) for row in rows}
    rotated = [row for row, basis in bases.items() if basis is not None]
    direct = intervals._replace(length=np.where(np.isin(range(len(length)), rotated), 0.0, length))
    windows = varying_windows(rates, direct, how)

    def perturbed(t: Array, row: Indices) -> Window:
        found = rates(t, row)
        return found._replace(F=_perturbed(found.F))

    again = varying_windows(perturbed, take(direct, rows), how._replace(rtol=how.rtol / 4))
    for position, row in enumerate(rows):
        if (basis := bases[row]) is not None:
            one = take(intervals, [row])
            put(windows, np.array([row]), _varying_in_basis(rates, one, how, basis, 0.0))
            put(again, np.array([position]), _varying_in_basis(rates, one, how, basis, EPS))
    # What has decayed below rtol is promised only to that level.
    floor = min(1.0, how.rtol / WARNED_ERROR)
    errors[rows] = _relative_difference(take(windows, rows), again, F[rows], length[rows], floor)
    return windows, np.where(is_finite(windows), errors, 0.0)


def _steady_basis(rates: Rates, interval: Intervals, F: Array) -> tuple[Array, Array] | None:
    """Schur's basis of F, if the interval is long and the basis stops the cancelling all along."""
    if spectral_radius(np.abs(F)) * interval.length[0] < _LONG_SPAN:
        return None
    _, basis, inverse = _schur(F)
    samples = sample(rates, interval, rule(NODES[0])[0]).F
    before, after = (spectral_radius(np.abs(M)).max() for M in (samples, inverse @ samples @ basis))
    return (basis, inverse) if _CANCELLING * after < before else None


def _varying_in_basis(
    rates: Rates,
    interval: Intervals,
    how: Integration,
    pair: tuple[Array, Array],
    perturbation: float,
) -> Window:
    """The window by way of other states. F is moved by `perturbation` times its terms."""
    basis, inverse = pair

    def rotated(t: Array, row: Indices) -> Window:
        F, W, J, b, eta = rates(t, row)
        F, size = inverse @ F @ basis, np.abs(inverse) @ np.abs(F) @ np.abs(basis)
        # Entries that are mere rounding are rough in t, and would stall any integrator.
        F = np.where(np.abs(F) > _BASIS_ROUNDING * size, F, 0.0) + perturbation * size * _pattern(
            len(basis)
        )
        return Window(F, congruence(inverse, W), J, inverse @ b, eta)

    F, W, J, b, eta = varying_windows(rotated, interval, how)
    return Window(basis @ F @ inverse, congruence(basis, W), J, basis @ b, eta)


def warn_of_errors(errors: Array, intervals: Intervals, rtol: float = 0.0) -> None:
    """Name the worst interval, if its error matters."""
    if errors.max(initial=0.0) > max(WARNED_ERROR, _BEYOND_RTOL * rtol):
        warn(
            f"In interval {intervals.row[errors.argmax()]}, the result may be wrong by "
            f"{errors.max():.1g} of its size or more. F is far from normal or very stiff: its "
            "entries are large and cancel, which magnifies rounding. Choose states in which F is "
            "nearer to triangular.",
            AccuracyWarning,
        )


def _perturbed(F: Array) -> Array:
    """F with each entry perturbed in its last two bits."""
    return np.asarray(F * (1 + EPS * _pattern(F.shape[-1])))


def _pattern(n: int) -> Array:
    """A matrix of ±1 and ±2, in a pattern that no model's structure shares."""
    wave = np.cos(np.arange(1, n * n + 1) ** 2).reshape(n, n)
    return np.asarray(np.copysign(np.ceil(2 * np.abs(wave)), wave))


def _schur(F: Array) -> tuple[Array, Array, Array]:
    """T, X and X⁻¹ with F = X T X⁻¹, where T is triangular but for complex pairs."""
    balanced, (units, _) = scipy.linalg.matrix_balance(F, permute=False, separate=True)
    T, Z = scipy.linalg.schur(balanced)
    return T, units[:, None] * Z, Z.T / units


def _in_schur_basis(rates: Window, lengths: Array) -> Window:
    """The windows by way of a triangular F, whose powers do not cancel."""
    T, basis, inverse = _schur(rates.F)
    F, W, J, b, eta = constant_windows(
        rates._replace(F=T, W=congruence(inverse, rates.W), b=inverse @ rates.b), lengths
    )
    return Window(basis @ F @ inverse, congruence(basis, W), J, basis @ b, eta)


def _relative_difference(
    one: Window, other: Window, F: Array, lengths: Array, floor: float = TINY / EPS
) -> Array:
    """How far two runs differ, whatever the units. A transition counts as at least `floor`."""
    transition = spectral_radius(np.abs(one.F - other.F)) / np.maximum(
        spectral_radius(np.abs(one.F)), floor
    )
    # A variance that cancels to zero is judged by those that feed it.
    moment = lengths / np.maximum(1.0, spectral_radius(np.abs(F)) * lengths)
    spread = deviations(one.W)[..., None]
    spread = spread + moment[:, None, None] * np.abs(F) @ spread
    noise = (np.abs(one.W - other.W) / (spread * spread.mT + TINY)).max(axis=(1, 2))
    difference = np.maximum(transition, noise)
    return np.where(np.isnan(difference), np.inf, difference)
