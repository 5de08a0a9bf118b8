"""Windows of a constant model, to rounding, for many lengths at once.

The power series of the window is found once, and one matrix product sums it for every length.
Longer windows are halved until it converges, then doubled back. Van Loan's block exponential holds
exp(−Fh), which overflows for a stable F, and is accurate only in norm; this has neither fault.
"""

from itertools import pairwise

import numpy as np

from ltvkf._core.continuous.flow import identity_like, is_measured, join, put, speed
from ltvkf._core.linalg.stacks import Array, diagonal, symmetrize
from ltvkf._core.scan.scans import map_arrays, take
from ltvkf._core.scan.window import Window
from ltvkf._core.tolerances import EPS

#: The largest speed × length for which a series is summed. Its terms then fall at once, so that
#: they do not cancel. Riccati's equation has poles, so its series needs a smaller one.
LINEAR_RADIUS, _RICCATI_RADIUS = 0.5, 0.125
# Entries of each matrix handled at a time: few enough to stay in the processor's cache.
_SERIES_CHUNK = 1 << 15
# Powers of a length are kept above 2**−900, clear of underflow.
_SAFE_EXPONENT = 900
# Scales any series to zero, for the intervals of no length.
_ZERO_SHIFT = 4000
# A series ends after three terms this small beside its sum; together they are under half an ulp.
_NEGLIGIBLE_TERM = EPS / 8


def constant_windows(rates: Window, lengths: Array) -> Window:
    """One window for each of `lengths`, which are sorted."""
    radius = _RICCATI_RADIUS if is_measured(rates) else LINEAR_RADIUS
    longest, fastest = float(lengths.max(initial=0.0)), float(speed(rates))
    unit = longest if longest * fastest <= radius else radius / fastest
    windows = map_arrays(lambda part: np.empty((len(lengths), *part.shape)), rates)
    unit_exponent = int(np.frexp(unit or 1.0)[1]) - (1 if longest * fastest > radius else 0)
    halvings = np.where(lengths > 0, np.maximum(np.frexp(lengths)[1] - unit_exponent, 0), 0)
    # The powers of a tiny fraction could underflow, so each band of lengths has its own series.
    band = max(1, _SAFE_EXPONENT // (2 * len(rates.F) + 30))
    shifts = np.where(lengths > 0, unit_exponent + halvings - np.frexp(lengths)[1], _ZERO_SHIFT)
    shifts = shifts // band * band
    series = {
        shift: power_series(Window(*(np.ldexp(part, unit_exponent - shift) for part in rates)))
        for shift in np.unique(shifts)
    }
    fractions = np.ldexp(lengths, shifts - unit_exponent - halvings)
    chunks = np.arange(0, len(lengths), max(1, _SERIES_CHUNK // rates.F.size))
    cuts = np.unique(np.r_[chunks, np.flatnonzero(np.diff(shifts)) + 1, len(lengths)])
    for start, stop in pairwise(cuts):
        rows, shift = slice(start, stop), shifts[start]
        block = take(windows, rows)
        excess = _sum_series(series[shift], fractions[rows], block)
        for done in range(halvings[rows][-1]):
            rest = slice(np.searchsorted(halvings[rows], done, side="right"), None)
            doubled, excess[rest] = _double(take(block, rest), excess[rest])
            put(block, rest, doubled)
    return windows


def power_series(rates: Window) -> Window:
    """The coefficients of h¹, h², … in the window, until each entry has converged at h = 1."""
    most = 4 * len(rates.F) + 60
    terms = identity_like(
        map_arrays(lambda part: np.broadcast_to(part, (most, *part.shape)), rates)
    )
    F, W, J, b, eta = terms
    for part, rate in zip(terms, rates, strict=True):
        part[1] = rate
    totals = [np.abs(part[:2]).sum(axis=0) for part in terms]
    negligible_terms = 0
    for k in range(1, most - 1):
        drift = rates.F @ W[k]
        F[k + 1], W[k + 1], b[k + 1] = rates.F @ F[k], drift + drift.T, rates.F @ b[k]
        if is_measured(rates):
            # The products in `derivative` become convolutions of coefficients.
            JF, JW, innovation = rates.J @ F[k::-1], rates.J @ W[k::-1], -rates.J @ b[k::-1]
            innovation[-1] += rates.eta
            F[k + 1] -= (W[: k + 1] @ JF).sum(axis=0)
            W[k + 1] -= symmetrize((W[: k + 1] @ JW).sum(axis=0))
            J[k + 1] = symmetrize((F[: k + 1].mT @ JF).sum(axis=0))
            b[k + 1] += (W[: k + 1] @ innovation).sum(axis=0)
            eta[k + 1] = (F[: k + 1].mT @ innovation).sum(axis=0)
        negligible_terms += 1
        for part, total in zip(terms, totals, strict=True):
            part[k + 1] /= k + 1
            total += np.abs(part[k + 1])
            if (np.abs(part[k + 1]) > _NEGLIGIBLE_TERM * total).any():
                negligible_terms = 0
        if negligible_terms == 3:
            break
    return take(terms, slice(1, k + 2))


def _sum_series(series: Window, fractions: Array, out: Window) -> Array:
    """Fill `out`, and return the diagonal of F − I."""
    powers = np.empty((len(series.F), len(fractions)))
    powers[0] = fractions
    for k in range(1, len(powers)):
        np.multiply(powers[k - 1], fractions, out=powers[k])
    for part, terms in zip(out, series, strict=True):
        if terms.size:
            np.matmul(powers.T, terms.reshape(len(terms), -1), out=part.reshape(len(part), -1))
    excess = diagonal(out.F).copy()
    np.einsum("lii->li", out.F)[:] += 1.0
    out.W[:], out.J[:] = symmetrize(out.W), symmetrize(out.J) if is_measured(out) else out.J
    return excess


def _double(window: Window, excess: Array) -> tuple[Window, Array]:
    """The window of twice the length, and the diagonal of its F − I.

    Beside a fast mode, a slow one starts as 1 − tiny, and squaring would double its rounding error
    each time. Its distance from 1 is therefore carried apart for as long as it is small.
    """
    F, n = window.F, window.F.shape[-1]
    doubled = join(window, window)
    excess = excess * (2 + excess) + np.einsum("lij,lji->li", F * (1 - np.eye(n)), F)
    if is_measured(window):
        weighted = join(window._replace(F=window.W), window._replace(W=0 * window.W)).F
        excess -= np.einsum("lij,lji->li", weighted @ window.J, F)
    entries = np.einsum("lii->li", doubled.F)
    near_one = np.abs(entries - 1) < 0.5
    np.copyto(entries, 1 + excess, where=near_one)
    return doubled, np.where(near_one, excess, entries - 1)
