"""The decay envelope of the closed loop for every prior, from that of one reference filter.

If a filter's covariance at step k is the reference's plus Δ, its closed loop from there is

    Φ̄(l, k) = Φ̄ref(l, k) (I + Δ J)⁻¹,      J = Σ Φ̄refᵀ Cᵀ Σ⁻¹ C Φ̄ref  over steps k to l − 1.

docs/certificate.md has the argument.
"""

from dataclasses import dataclass

import numpy as np

from ltvkf._core.bounds.extremes import smallest_variance, square_sum
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.scan.root_window import RootSum, compose_sums
from ltvkf._core.scan.scans import concatenate, product, suffix_scan, take
from ltvkf.stability._margins import SAFETY, TRUSTED

#: 2^64 periods: whatever has not decayed by then does not decay in float64.
MAX_SQUARINGS = 64
#: A transition matrix this small, in squared Frobenius norm, has decayed in any sensible units.
VANISHED = 1e-200

# The half-life is lengthened by 1%: at the exact rate, a Jordan block has no finite overshoot.
_SLACK = 0.99
#: Errors that vanish in finitely many steps fit any rate; a smaller one inflates the overshoot.
DEADBEAT_RATE = 0.1
# The powers by which the rate retreats. The late ones are for sums that overflow on long records.
_RETREATS = (1 / 2,) * 5 + (1 / 8,) * 5
_PEAK_ENTRIES = 3_000_000
_PEAK_LAGS = 500


@dataclass(frozen=True)
class Reference:
    """One filter's closed loop A (I − K C), and how far any other filter is from it, by step."""

    loop: Array
    #: A root of a bound on Δ, and one of a bound on J.
    gap: Array
    information: Array
    repeats: bool


def backward_sums(F: Array, Z: Array, repeats: bool) -> Array:
    """Roots of M[k] = Z Zᵀ[k] + F[k]ᵀ M[k+1] F[k], from 0 after the end, or round a period.

    They are not finite where the periodic sum does not converge.
    """
    steps = RootSum(F, np.broadcast_to(Z, F.shape))
    if repeats:
        tail = product(steps, compose_sums)
        for _ in range(MAX_SQUARINGS):
            if not square_sum(tail.F)[0] > VANISHED:
                break
            tail = compose_sums(tail, tail)
        if not square_sum(tail.F)[0] <= VANISHED:
            return np.full(F.shape, np.nan)
        steps = concatenate([steps, tail])
    return take(suffix_scan(steps, compose_sums), np.s_[: len(F)]).Z


def envelope(ours: Reference, twin: Reference, log_rate: float) -> tuple[float, float] | None:
    """A rate close to exp(log_rate), and its overshoot; None if rounding hides them.

    The overshoot is a proof at any rate. Where the twin shows that the sums at this rate are
    rounding, as for a dense nilpotent A, or where they overflow, the rate retreats toward 1.
    """
    rate = float(np.exp(_SLACK * log_rate)) if log_rate > -np.inf else DEADBEAT_RATE
    identity = np.eye(ours.loop.shape[-1])
    for power in _RETREATS:
        rate = min(rate, float(np.nextafter(1.0, 0.0)))
        sums = [backward_sums(each.loop / rate, identity, each.repeats) for each in (ours, twin)]
        distance = np.abs(square_sum(sums[1]) / square_sum(sums[0]) - 1).max()
        if distance <= TRUSTED:
            peak = _peak(ours.loop / rate, sums[0], ours.repeats)
            excess = [_excess(each, sums[0], peak) for each in (ours, twin)]
            overshoot = peak + np.max(excess) + SAFETY * abs(excess[0] - excess[1])
            if np.isfinite(overshoot):
                return rate, float(overshoot * (1 + SAFETY * distance + 1e-6))
        rate = rate**power
    return None


def _peak(loop: Array, sums: Array, repeats: bool) -> float:
    """A bound on the norm of every product of consecutive rows of `loop`.

    Each start is followed until M shows that nothing later can beat the peak so far. Those that
    are still open when the budget ends count with that bound.
    """
    count, n = loop.shape[:2]
    # Φᵀ M[l] Φ ≤ M[k], so that ‖Φ‖² ≤ ‖M[k]‖ / λmin(M[l]); and M ≥ I.
    least = max(1.0, smallest_variance(sums)) if repeats else 1.0
    at, products = np.arange(count), np.broadcast_to(np.eye(n), loop.shape)
    peak, later = 1.0, square_sum(sums) / least
    budget = _PEAK_ENTRIES + 2 * loop.size
    for _ in range(_PEAK_LAGS):
        still_open = later > peak
        at, products, later = at[still_open], products[still_open], later[still_open]
        budget -= products.size
        if not len(at) or budget < 0:
            break
        products, at = loop[at] @ products, (at + 1) % count
        peak = max(peak, square_sum(products).max())
        later = square_sum(sums[at].mT @ products) / least
    return float(np.sqrt(later.max(initial=peak)))


def _excess(reference: Reference, sums: Array, peak: float) -> float:
    """What the factor (I + Δ J)⁻¹ can add to the reference's overshoot."""
    gap, information = reference.gap, reference.information
    carried = np.minimum(square_sum(sums.mT @ gap), peak**2 * square_sum(gap))
    coupling = square_sum(information.mT @ gap)
    if reference.repeats:  # Δ may have either sign.
        weight = np.where(coupling < 1, np.sqrt(coupling) / (1 - coupling), np.inf)
    else:  # Δ ≥ 0, and σ / (1 + σ²) ≤ 1/2.
        weight = np.minimum(np.sqrt(coupling), 0.5)
    return float((np.sqrt(carried) * weight * np.sqrt(square_sum(information))).max())
