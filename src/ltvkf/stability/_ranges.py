"""The range that the covariance lies in whatever the prior, and the rate at which errors decay.

Each comes in two versions: over a finite record on which Assumptions 1 to 3 are proved, and for
all time, of a periodic model that is detectable and stabilisable.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ltvkf._core.bounds.extremes import largest_variance, square_sum
from ltvkf._core.linalg.stacks import Array, Mask, spectral_radius
from ltvkf._core.linalg.triangles import invert_triangle, triangle
from ltvkf._core.model.whitened import WhitenedTerms
from ltvkf._core.scan.maps import scaled_product
from ltvkf._core.scan.root_window import (
    VANISHED,
    RootWindow,
    backward_sums,
    compose_roots,
    gap_root,
    prior_window,
    update_root,
)
from ltvkf._core.scan.scans import (
    concatenate,
    prefix_scan,
    product,
    sliding_scan,
    square_until,
    squarings,
    take,
)
from ltvkf.stability._bounds import diffuse_gap
from ltvkf.stability._envelope import ReferenceFilter
from ltvkf.stability._margins import is_resolved, scaled_condition
from ltvkf.stability._record import transition_product

# The prior counts as forgotten once it changes the covariance by less than this fraction. Waiting
# longer would delay `start` for a gain that no printed digit shows.
_PRIOR_FORGOTTEN = 1e-3
# Beyond this many windows of one length, only every other one is doubled.
_MOST_WINDOWS = 4096
# A window is long enough for a sharp rate once its contraction dwarfs any overshoot: by the first
# of these, or by the second where it spans a quarter of the record.
_LOG_AMPLE_CONTRACTION, _LOG_ENOUGH_CONTRACTION = np.log(1e-50), np.log(1e-4)
# A window that contracts by less than this shows no decay, as in a long gap.
_LOG_LEAST_CONTRACTION = -1e-3


@dataclass(frozen=True)
class CovarianceRange:
    """Where the predicted covariance lies at each step from `start` on, and one filter there."""

    start: int
    #: A root of the lower bound.
    lower: Array
    #: A root of the upper bound minus the lower.
    gap: Array
    #: The measurements of the same steps, as in `WhitenedTerms`.
    Z: Array
    reference: ReferenceFilter


def record_ranges(
    pair: tuple[WhitenedTerms, WhitenedTerms], window: int, latest: int
) -> list[CovarianceRange] | None:
    """For both runs, the range between the covariances of the priors 0 and diffuse.

    It starts once the prior is forgotten, or else at step `latest`.

    A gap at the very start can bury the small directions of J or W in rounding. The windows then
    begin after it: their bounds hold for every covariance at that step, and so for every prior.
    """
    ranges = _ranges_from(0, pair, window, latest)
    if ranges is None:
        singles = take(pair[0].windows, np.s_[: 2 * window])
        early = sliding_scan(singles, window, compose_roots)
        clearest = int(np.nan_to_num(scaled_condition(early.Z), nan=np.inf).argmin())
        measured = int(singles.Z.any(axis=(1, 2)).argmax())
        for first in sorted({clearest, measured} - {0}):
            ranges = ranges or _ranges_from(first, pair, window, latest)
    return ranges


def _ranges_from(
    first: int, pair: tuple[WhitenedTerms, WhitenedTerms], window: int, latest: int
) -> list[CovarianceRange] | None:
    ranges: list[CovarianceRange] = []
    start = first + window
    for steps in pair:
        singles = steps.windows
        # Row i is the window from step `first` to step start + i.
        heads = prefix_scan(take(singles, np.s_[first:]), compose_roots)
        heads = take(heads, np.s_[start - first - 1 :])
        if not ranges and not is_resolved(heads.Z).all():
            return None
        lower, gap, inverse = heads.L, gap_root(heads), invert_triangle(heads.L)
        if not ranges:
            early = np.s_[: max(latest - start, 0)]
            forgotten = square_sum(inverse[early] @ gap[early]) <= _PRIOR_FORGOTTEN
            delay = int(np.append(forgotten, True).argmax())
            start, lower, gap, inverse = start + delay, lower[delay:], gap[delay:], inverse[delay:]
        # The step after the last transition may have no measurement of its own.
        Z = steps.Z[np.minimum(np.arange(start, steps.count + 1), len(steps.Z) - 1)]
        loop = np.zeros_like(lower)
        loop[:-1] = singles.F[start:] @ update_root(lower, Z)[0][:-1]
        # By (51), J never exceeds the inverse of the reference's covariance.
        reference = ReferenceFilter(loop, gap, inverse.mT, repeats=False)
        ranges.append(CovarianceRange(start, lower, gap, Z, reference))
    return ranges


def _log_contraction(windows: RootWindow) -> float:
    """The log of the worst γ: across each window, √V shrinks by γ or more, whatever the prior.

    γ² = λmax(U⁻¹ F J⁻¹ Fᵀ) = μ / (1 + μ), with μ = λmax(W⁻¹ F J⁻¹ Fᵀ). W and J must be definite.
    """
    mu = np.float64(largest_variance(invert_triangle(windows.L) @ gap_root(windows)))
    with np.errstate(divide="ignore", over="ignore"):
        return float(-0.5 * np.log1p(1 / mu))


def record_log_rate(steps: WhitenedTerms, shortest: int) -> float:
    """The log of γ^(1/N) for the worst window, with N doubled until that is sharp."""
    windows, length, stride = steps.windows, 1, 1
    before = 0.0  # The log rate of the previous length.

    def log_rate(worst: float, length: int) -> float:
        # A reset, such as an A of zero, makes every window that holds it contract to 0. If only
        # long windows all hold one, the shorter windows set the rate: a faster rate would need a
        # vast overshoot for the steps between resets. Underflow after a long gap also gives 0, but
        # then the shorter windows barely contract.
        resets = before * length < _LOG_LEAST_CONTRACTION or (
            before < 0 and not steps.A.any(axis=(1, 2)).all()
        )
        late = worst == -np.inf and length > 2 * steps.A.shape[-1]
        return before if late and resets else worst / length

    while True:
        if length >= shortest and len(windows.F) <= 4 * _MOST_WINDOWS:
            worst = _log_contraction(windows)
            if worst < _LOG_AMPLE_CONTRACTION or (
                worst < _LOG_ENOUGH_CONTRACTION and 4 * length >= steps.count
            ):
                return log_rate(worst, length)
            before = worst / length
        count, apart = len(windows.F), length // stride
        if count <= apart:
            return log_rate(_log_contraction(product(steps.windows, compose_roots)), steps.count)
        skip = 2 if count > _MOST_WINDOWS else 1
        early, late = take(windows, np.s_[:-apart:skip]), take(windows, np.s_[apart::skip])
        windows, length, stride = compose_roots(early, late), 2 * length, skip * stride


def covariance_roots(singles: RootWindow, prior_root: Array) -> Array:
    """Roots of the predicted covariance from a finite prior, at step 0 and after each window."""
    return prefix_scan(concatenate([prior_window(prior_root[None]), singles]), compose_roots).L


class PeriodicFilter(NamedTuple):
    """The periodic filter that the prior 0 converges to, by phase."""

    root: Array
    loop: Array
    #: A root of Cᵀ (C P Cᵀ + R)⁻¹ C.
    information: Array


def steady_filter(singles: RootWindow) -> PeriodicFilter | None:
    """The limit of squaring one period's window; None if the window never forgets its start."""

    def size(window: RootWindow) -> float:
        return float(square_sum(window.F)[0])

    period = product(singles, compose_roots)
    limit = square_until(period, compose_roots, lambda window: not size(window) > VANISHED)
    if not size(limit) <= VANISHED:
        return None
    root = covariance_roots(singles, limit.L[0])[:-1]
    kept, _, information = update_root(root, singles.Z)
    loop = singles.F @ kept
    return PeriodicFilter(root, loop, information) if np.isfinite(loop).all() else None


def periodic_log_rate(loop: Array) -> float:
    """The log of the spectral radius over one period, for each step."""
    F, log_size = scaled_product(loop)
    return float(np.log(spectral_radius(F)) + log_size) / len(loop)


def dominating_root(steady: PeriodicFilter, prior_root: Array) -> Array:
    """A root of a covariance above the prior, from which each period can only descend.

    It is the steady covariance plus X = P0 + Ψ X Ψᵀ, with Ψ the closed loop over one period.
    """
    carried = backward_sums(transition_product(steady.loop).T[None], prior_root, repeats=True)
    root: Array = triangle(steady.root[:1], carried)[0]
    return root


def periodic_range(
    steps: WhitenedTerms,
    steady: PeriodicFilter,
    prior_root: Array | None,
    transient: Mask,
    earliest: int,
    *,
    fixed: bool = False,
) -> CovarianceRange | None:
    """The range over one period, from the first of 1, 2, 4, … periods that forgets the prior.

    It starts no sooner than `earliest`; with `fixed`, it does not wait for the prior any longer.
    The lower bounds rise from period to period and the upper ones fall, so these hold ever after.
    Without `prior_root` the prior may be diffuse, and every state must be observable but the
    `transient` ones, which have vanished by `earliest`.
    """
    singles = steps.windows
    information = backward_sums(steady.loop, triangle(steady.information), repeats=True)
    top = None if prior_root is None else prior_window(dominating_root(steady, prior_root)[None])
    variances = (steady.root**2).sum(axis=-1)
    for doublings, head in enumerate(squarings(product(singles, compose_roots), compose_roots)):
        if (start := steps.count << doublings) >= earliest:
            heads = prefix_scan(concatenate([head, take(singles, np.s_[:-1])]), compose_roots)
            if top is None:
                gap, resolved = diffuse_gap(heads, transient)
                gap[~resolved] = np.nan
            else:
                gap = compose_roots(top, heads._replace(L=np.zeros_like(heads.L))).L
            close = ((gap**2).sum(axis=-1) <= _PRIOR_FORGOTTEN * variances) | (variances == 0)
            if fixed or (
                close.all() and square_sum(information.mT @ gap).max() <= _PRIOR_FORGOTTEN
            ):
                reference = ReferenceFilter(steady.loop, gap, information, repeats=True)
                return CovarianceRange(start, heads.L, gap, singles.Z, reference)
    return None
