"""The decay envelope of the closed loop for every prior, from that of one reference filter.

If a filter's covariance at step k is the reference's plus Δ, its closed loop from there is

    Φ̄(l, k) = Φ̄ref(l, k) (I + Δ J)⁻¹,      J = Σ Φ̄refᵀ Cᵀ F⁻¹ C Φ̄ref  over steps k to l − 1,

where F is the reference's innovation covariance. docs/certificate.md has the argument.
"""

from dataclasses import dataclass

import numpy as np

from ltvkf._core.bounds.extremes import smallest_variance, square_sum
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.scan.root_window import backward_sums
from ltvkf.stability._margins import SAFETY, TRUSTED_DISTANCE

#: Errors that vanish in finitely many steps fit any rate; a smaller one inflates the overshoot.
DEADBEAT_RATE = 0.1
# The half-life is lengthened by 1%: at the exact rate, a Jordan block has no finite overshoot.
_LOG_RATE_KEPT = 0.99
# The powers by which the rate retreats. The late ones are for sums that overflow on long records.
_RETREATS = (1 / 2,) * 5 + (1 / 8,) * 5
# The overshoot's margin where both runs round alike. It is wider than a covariance's, because the
# error of a product grows with its length.
_OVERSHOOT_MARGIN = 1e-6
# The budget of `_peak`: the entries of all its products, and the length of the longest.
_PEAK_ENTRIES, _PEAK_LAGS = 3_000_000, 500


@dataclass(frozen=True)
class ReferenceFilter:
    """One filter's closed loop A (I − K C), and how far any other filter is from it, by step."""

    loop: Array
    #: A root of a bound on Δ, and one of a bound on J.
    gap: Array
    information: Array
    repeats: bool


def envelope(
    nominal: ReferenceFilter, perturbed: ReferenceFilter, log_rate: float
) -> tuple[float, float] | None:
    """A rate close to exp(log_rate), and its overshoot; None if rounding hides them.

    The overshoot is a proof at any rate. It comes from M[k] = Σ Φ̄(l, k)ᵀ Φ̄(l, k) / rate^(2(l − k)).
    Where the two runs disagree on M, as for a dense nilpotent A, or where M overflows, the rate
    retreats toward 1.
    """
    rate = float(np.exp(_LOG_RATE_KEPT * log_rate)) if log_rate > -np.inf else DEADBEAT_RATE
    identity = np.eye(nominal.loop.shape[-1])
    for power in _RETREATS:
        rate = min(rate, float(np.nextafter(1.0, 0.0)))
        sums = [
            backward_sums(each.loop / rate, identity, each.repeats) for each in (nominal, perturbed)
        ]
        distance = np.abs(square_sum(sums[1]) / square_sum(sums[0]) - 1).max()
        if distance <= TRUSTED_DISTANCE:
            peak = _peak(nominal.loop / rate, sums[0], nominal.repeats)
            excess = [_excess(each, sums[0], peak) for each in (nominal, perturbed)]
            overshoot = peak + np.max(excess) + SAFETY * abs(excess[0] - excess[1])
            if np.isfinite(overshoot):
                return rate, float(overshoot * (1 + SAFETY * distance + _OVERSHOOT_MARGIN))
        rate = rate**power
    return None


def _peak(loop: Array, sums: Array, repeats: bool) -> float:
    """A bound on the norm of every product of consecutive rows of `loop`.

    `sums` holds roots of the M of `envelope`. The product from each start is extended until M
    shows that no longer one can exceed the peak so far. If the budget ends first, M's bound counts.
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


def _excess(reference: ReferenceFilter, sums: Array, peak: float) -> float:
    """What the factor (I + Δ J)⁻¹ can add to the reference's overshoot."""
    gap, information = reference.gap, reference.information
    carried = np.minimum(square_sum(sums.mT @ gap), peak**2 * square_sum(gap))
    coupling = square_sum(information.mT @ gap)
    if reference.repeats:  # Δ may have either sign.
        weight = np.where(coupling < 1, np.sqrt(coupling) / (1 - coupling), np.inf)
    else:  # Δ ≥ 0, and σ / (1 + σ²) ≤ 1/2.
        weight = np.minimum(np.sqrt(coupling), 0.5)
    return float((np.sqrt(carried) * weight * np.sqrt(square_sum(information))).max())
