"""From a corridor of covariances and its twin to the numbers that a certificate claims."""

from dataclasses import replace

import numpy as np

from ltvkf._core.bounds.extremes import largest_variance, smallest_variance
from ltvkf._core.linalg.stacks import Array, diagonal
from ltvkf._core.linalg.triangles import triangle
from ltvkf._core.scan.root_window import filtered_root
from ltvkf._core.tolerances import EPS
from ltvkf.stability import _reasons
from ltvkf.stability._bounds import sliding_windows
from ltvkf.stability._certificate import Certificate
from ltvkf.stability._envelope import envelope
from ltvkf.stability._finite import Corridor
from ltvkf.stability._margins import (
    SAFETY,
    TRUSTED,
    is_resolved,
    safe_ceiling,
    safe_floor,
    variances_of,
    yardstick,
)
from ltvkf.stability._record import over
from ltvkf.stability._steps import Steps

# A rounded zero of 1e-16 leaves a state about 1e32 times less certain than the others.
_FAINTEST = 1e26
# Along a chain of integrators sampled fast, that ratio builds up in stages smaller than this.
_STAGE = 1e16


def claim(
    draft: Certificate, pair: tuple[Steps, Steps], corridors: list[Corridor], log_rate: float
) -> Certificate | None:
    """The certificate that a corridor and its twin support; None if they disagree."""
    ours, twin = corridors
    tops = [triangle(each.lower, each.gap) for each in corridors]
    moved = np.abs(variances_of(tops[0]) - variances_of(tops[1]))
    doubtful = ~(moved <= TRUSTED * yardstick(tops[0], tops[1], pair[0]))
    trusted, residue = not doubtful.any(), 0.0
    if not trusted and ours.reference.repeats and not draft.controllability:
        # Without noise, a variance may cancel to rounding. It counts as the least that the
        # measurements could notice, if it is far below that.
        least = (EPS / variances_of(ours.reference.information))[doubtful]
        largest = np.maximum(*map(variances_of, tops))[doubtful]
        trusted, residue = bool((SAFETY * largest <= least).all()), float(least.sum())
    ceiling = safe_ceiling(*tops) + residue
    decay = envelope(ours.reference, twin.reference, log_rate)
    if decay is None or not trusted or not np.isfinite(ceiling):
        return None
    if (state := _faint_state(draft, pair[0], tops[0])) is not None:
        return replace(draft, reasons=(_reasons.faint_state(state),))
    floor = safe_floor(ours.lower, twin.lower) if draft.controllability else 0.0
    filtered = [filtered_root(top, each.Z) for top, each in zip(tops, corridors, strict=True)]
    result = replace(
        draft,
        certified=True,
        rate=decay[0],
        overshoot=decay[1],
        start=ours.start,
        floor=floor,
        ceiling=ceiling,
        rho2=min(ceiling, safe_ceiling(*filtered) + residue),
        # The filtered information is the predicted information plus Cᵀ R⁻¹ C.
        rho3=floor / (1 + floor * largest_variance(ours.Z) * (1 + TRUSTED)),
    )
    if not (floor and draft.observability):
        return result
    return _with_theorem(result, pair[0], ours.reference.repeats)


def _with_theorem(certificate: Certificate, steps: Steps, repeats: bool) -> Certificate:
    """Add ᾱ₁ of Lemma 5 and ρ₄ of (62)."""
    limits = certificate.boundedness
    windows = sliding_windows(steps, certificate.observability.window, repeats)
    # Over a window, Σ Φ̄ᵀ Cᵀ Σ⁻¹ C Φ̄ = (P + J⁻¹)⁻¹, and Σ ≥ R. Half of J is left for rounding.
    information = smallest_variance(windows.Z) / 2
    if not is_resolved(windows.Z).all():
        return certificate
    alpha = limits.r_lower * information / (1 + certificate.ceiling * information)
    rho4 = alpha * certificate.rho3 / (limits.c**2 * certificate.ceiling + limits.r_upper)
    return replace(certificate, closed_loop_alpha=alpha, rho4=rho4) if rho4 > 0 else certificate


def _faint_state(draft: Certificate, steps: Steps, top: Array) -> int | None:
    """A state whose variance, in units of its own noise, dwarfs another's at every step."""
    noise = (over(steps.L, steps.count) ** 2).sum(axis=-1).max(axis=0)
    if draft.controllability:
        noise = diagonal(draft.controllability.gramians).min(axis=0)
    ratios = variances_of(top).min(axis=0) / noise
    known = np.isfinite(ratios) & (ratios > 0)
    faint = known & (ratios > _FAINTEST * max(1.0, ratios[known].min(initial=np.inf)))
    feeds = steps.A_size.any(axis=0) & known & (ratios[:, None] <= _STAGE * ratios)
    for _ in ratios:
        faint &= ~(feeds @ ~faint)
    return int(faint.argmax()) if faint.any() else None
