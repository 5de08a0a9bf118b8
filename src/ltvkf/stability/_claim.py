"""From the covariance ranges of both runs to the numbers that a certificate claims."""

import math
from dataclasses import replace

import numpy as np

from ltvkf._core.bounds.extremes import largest_variance, smallest_variance
from ltvkf._core.linalg.stacks import Array, diagonal, frozen
from ltvkf._core.linalg.triangles import triangle
from ltvkf._core.model.views import first_rows
from ltvkf._core.model.whitened import WhitenedTerms
from ltvkf._core.scan.root_window import filtered_root
from ltvkf._core.tolerances import EPS
from ltvkf.stability import _reasons
from ltvkf.stability._bounds import sliding_windows
from ltvkf.stability._certificate import Certificate
from ltvkf.stability._envelope import envelope
from ltvkf.stability._margins import (
    SAFETY,
    TRUSTED_DISTANCE,
    is_resolved,
    safe_ceiling,
    safe_floor,
    safe_variances,
    variance_scale,
    variances_of,
)
from ltvkf.stability._ranges import CovarianceRange, record_ranges

# A state that is seen only through a rounded zero, some 1e-16, has about 1e32 times the variance of
# the others, each in units of its own noise. From this ratio on, no claim is made.
_FAINT_STATE_RATIO = 1e26
# A chain of integrators that is sampled fast reaches that ratio honestly, by a factor below this
# from each state to the next.
_CHAIN_RATIO = 1e16

# To join two envelopes, the rate is raised to this power. That lengthens the half-life by a ninth,
# and the slack absorbs the second envelope's overshoot.
_JOINING_POWER = 0.9
# The most entries, steps × states², that are followed one step at a time.
_MOST_UNROLLED_ENTRIES = 1 << 20


def claim(
    draft: Certificate,
    pair: tuple[WhitenedTerms, WhitenedTerms],
    ranges: list[CovarianceRange],
    log_rate: float,
) -> Certificate | None:
    """The certificate that the ranges of both runs support; None if they disagree."""
    nominal, perturbed = ranges
    tops = [triangle(each.lower, each.gap) for each in ranges]
    moved = np.abs(variances_of(tops[0]) - variances_of(tops[1]))
    disputed = ~(moved <= TRUSTED_DISTANCE * variance_scale(tops[0], tops[1], pair[0]))
    trusted, residue = not disputed.any(), 0.0
    if not trusted and nominal.reference.repeats and not draft.controllability:
        # Without noise, a variance may cancel down to rounding error, on which the runs differ. If
        # it is far below the least that the measurements could notice, that least is its bound.
        least = (EPS / variances_of(nominal.reference.information))[disputed]
        largest = np.maximum(*map(variances_of, tops))[disputed]
        trusted, residue = bool((SAFETY * largest <= least).all()), float(least.sum())
    ceiling = safe_ceiling(*tops) + residue
    decay = envelope(nominal.reference, perturbed.reference, log_rate)
    if decay is None or not trusted or not np.isfinite(ceiling):
        return None
    if (state := _faint_state(draft, pair[0], tops[0])) is not None:
        return replace(draft, reasons=(_reasons.faint_state(state),))
    floor = safe_floor(nominal.lower, perturbed.lower) if draft.controllability else 0.0
    filtered = [filtered_root(top, each.Z) for top, each in zip(tops, ranges, strict=True)]
    result = replace(
        draft,
        certified=True,
        rate=decay[0],
        overshoot=decay[1],
        start=nominal.start,
        floor=floor,
        ceiling=ceiling,
        variances=frozen(np.minimum(safe_variances(tops[0], tops[1], pair[0]) + residue, ceiling)),
        rho2=min(ceiling, safe_ceiling(*filtered) + residue),
        # The filtered information is the predicted information plus Cᵀ R⁻¹ C.
        rho3=floor / (1 + floor * largest_variance(nominal.Z) * (1 + TRUSTED_DISTANCE)),
    )
    if not (floor and draft.observability):
        return result
    return _with_theorem(result, pair[0], nominal.reference.repeats)


def _with_theorem(certificate: Certificate, steps: WhitenedTerms, repeats: bool) -> Certificate:
    """Add ᾱ₁ of Lemma 5 and ρ₄ of (62)."""
    limits = certificate.boundedness
    windows = sliding_windows(steps, certificate.observability.window, repeats)
    # Over a window, Σ Φ̄ᵀ Cᵀ F⁻¹ C Φ̄ = (P + J⁻¹)⁻¹, where the innovation covariance F is at least R.
    # Only half of J is used, which covers its rounding.
    information = smallest_variance(windows.Z) / 2
    if not is_resolved(windows.Z).all():
        return certificate
    alpha = limits.r_lower * information / (1 + certificate.ceiling * information)
    rho4 = alpha * certificate.rho3 / (limits.c**2 * certificate.ceiling + limits.r_upper)
    return replace(certificate, closed_loop_alpha=alpha, rho4=rho4) if rho4 > 0 else certificate


def _faint_state(draft: Certificate, steps: WhitenedTerms, top: Array) -> int | None:
    """A state whose variance, in units of its own noise, dwarfs another's at every step."""
    noise = (first_rows(steps.L, steps.count) ** 2).sum(axis=-1).max(axis=0)
    if draft.controllability:
        noise = diagonal(draft.controllability.gramians).min(axis=0)
    ratios = variances_of(top).min(axis=0) / noise
    known = np.isfinite(ratios) & (ratios > 0)
    faint = known & (ratios > _FAINT_STATE_RATIO * max(1.0, ratios[known].min(initial=np.inf)))
    feeds = steps.A_size.any(axis=0) & known & (ratios[:, None] <= _CHAIN_RATIO * ratios)
    for _ in ratios:
        faint &= ~(feeds @ ~faint)
    return int(faint.argmax()) if faint.any() else None


def start_within(
    late: Certificate, pair: tuple[WhitenedTerms, WhitenedTerms], steps: int
) -> Certificate:
    """A certificate for all time that starts by a quarter of `steps`, if `late` starts past half.

    The first steps, up to a horizon, are certified as a record. A product of loops that goes past
    the horizon is one that the record covers, followed by one that `late` covers. The record's
    covariance bounds only tighten from period to period, so they hold for all time. Where this
    fails, `late` is returned.
    """
    latest, period = steps // 4, pair[0].count
    assumed = late.observability and late.controllability
    if not assumed or 2 * late.start <= steps or late.window > latest:
        return late
    log_rate = math.log(late.rate)
    joining = math.ceil(math.log(late.overshoot) / ((_JOINING_POWER - 1) * log_rate))
    horizon = late.start + period + 2 * late.window + joining
    if horizon * pair[0].A.shape[-1] ** 2 > _MOST_UNROLLED_ENTRIES:
        return late
    unrolled = pair[0].unrolled(horizon), pair[1].unrolled(horizon)
    ranges = record_ranges(unrolled, late.window, latest)
    draft = replace(late, certified=False, closed_loop_alpha=0.0, rho4=0.0)
    early = claim(draft, unrolled, ranges, log_rate) if ranges else None
    if not early or early.start >= late.start:
        return late
    rate = max(early.rate, late.rate) ** _JOINING_POWER
    joined = late.overshoot * (early.rate / rate) ** (horizon - late.start)
    overshoot = max(late.overshoot, early.overshoot * max(1.0, joined))
    return replace(early, rate=rate, overshoot=overshoot)
