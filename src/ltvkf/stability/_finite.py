"""The sharp constants over a finite record, on which Assumptions 1 to 3 are proved."""

from dataclasses import dataclass

import numpy as np

from ltvkf._core.bounds.extremes import largest_variance, square_sum
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.linalg.triangles import invert_triangle
from ltvkf._core.scan.root_window import (
    RootWindow,
    compose_roots,
    gap_root,
    prior_window,
    update_root,
)
from ltvkf._core.scan.scans import concatenate, prefix_scan, product, sliding_scan, take
from ltvkf.stability._envelope import Reference
from ltvkf.stability._margins import is_resolved, scaled_condition
from ltvkf.stability._steps import Steps

#: The prior counts as forgotten once it changes the covariance by less than this fraction.
FORGOTTEN = 1e-3

# Beyond this many windows of one length, the next length takes them side by side.
_MOST_WINDOWS = 4096
# A window is long enough once it contracts by the first, or by the second over a quarter record.
_AMPLE, _ENOUGH = np.log(1e-50), np.log(1e-4)


@dataclass(frozen=True)
class Corridor:
    """Where the predicted covariance lies from `start` on, as roots, and one filter there."""

    start: int
    lower: Array
    #: A root of the upper bound minus the lower.
    gap: Array
    #: The measurements of the same steps, as in `Steps`.
    Z: Array
    reference: Reference


def record_corridors(pair: tuple[Steps, Steps], window: int, latest: int) -> list[Corridor] | None:
    """For a record and its twin, the covariances between those of the priors 0 and diffuse.

    A gap at the very start can bury the small directions of J or W in rounding. The windows then
    begin after it: their bounds hold for every covariance at that step, and so for every prior.
    """
    corridors = _corridors_from(0, pair, window, latest)
    if corridors is None:
        singles = take(pair[0].windows, np.s_[: 2 * window])
        early = sliding_scan(singles, window, compose_roots)
        clearest = int(np.nan_to_num(scaled_condition(early.Z), nan=np.inf).argmin())
        measured = int(singles.Z.any(axis=(1, 2)).argmax())
        for first in sorted({clearest, measured} - {0}):
            corridors = corridors or _corridors_from(first, pair, window, latest)
    return corridors


def _corridors_from(
    first: int, pair: tuple[Steps, Steps], window: int, latest: int
) -> list[Corridor] | None:
    corridors: list[Corridor] = []
    start = first + window
    for steps in pair:
        singles = steps.windows
        # Row i leads from step `first` to step start + i.
        heads = prefix_scan(take(singles, np.s_[first:]), compose_roots)
        heads = take(heads, np.s_[start - first - 1 :])
        if not corridors and not is_resolved(heads.Z).all():
            return None
        lower, gap, inverse = heads.L, gap_root(heads), invert_triangle(heads.L)
        if not corridors:
            early = np.s_[: max(latest - start, 0)]
            forgotten = square_sum(inverse[early] @ gap[early]) <= FORGOTTEN
            delay = int(np.append(forgotten, True).argmax())
            start, lower, gap, inverse = start + delay, lower[delay:], gap[delay:], inverse[delay:]
        # The step after the last transition may have no measurement of its own.
        Z = steps.Z[np.minimum(np.arange(start, steps.count + 1), len(steps.Z) - 1)]
        loop = np.zeros_like(lower)
        loop[:-1] = singles.F[start:] @ update_root(lower, Z)[0][:-1]
        # By (51), J never exceeds the inverse of the reference's covariance.
        reference = Reference(loop, gap, inverse.mT, repeats=False)
        corridors.append(Corridor(start, lower, gap, Z, reference))
    return corridors


def log_contraction(windows: RootWindow) -> float:
    """The log of the worst γ: across each window, √V shrinks by γ or more, whatever the prior.

    γ² = λmax(U⁻¹ F J⁻¹ Fᵀ) = μ / (1 + μ), with μ = λmax(W⁻¹ F J⁻¹ Fᵀ). W and J must be definite.
    """
    mu = np.float64(largest_variance(invert_triangle(windows.L) @ gap_root(windows)))
    with np.errstate(divide="ignore", over="ignore"):
        return float(-0.5 * np.log1p(1 / mu))


def record_log_rate(steps: Steps, shortest: int) -> float:
    """The log of γ^(1/N) for the worst window, with N doubled until that is sharp."""
    windows, length, stride = steps.windows, 1, 1
    before = 0.0

    def log_rate(worst: float, length: int) -> float:
        # If only the longer windows all hold a reset, such as an A of zero, the steps between
        # resets set the rate. They would need a vast overshoot to fit under any other.
        # Underflow after a long gap looks the same, but then the shorter windows barely contract.
        resets = before * length < -1e-3 or (before < 0 and not steps.A.any(axis=(1, 2)).all())
        late = worst == -np.inf and length > 2 * steps.A.shape[-1]
        return before if late and resets else worst / length

    while True:
        if length >= shortest and len(windows.F) <= 4 * _MOST_WINDOWS:
            worst = log_contraction(windows)
            if worst < _AMPLE or (worst < _ENOUGH and 4 * length >= steps.count):
                return log_rate(worst, length)
            before = worst / length
        count, apart = len(windows.F), length // stride
        if count <= apart:
            return log_rate(log_contraction(product(steps.windows, compose_roots)), steps.count)
        skip = 2 if count > _MOST_WINDOWS else 1
        early, late = take(windows, np.s_[:-apart:skip]), take(windows, np.s_[apart::skip])
        windows, length, stride = compose_roots(early, late), 2 * length, skip * stride


def covariance_roots(singles: RootWindow, prior_root: Array) -> Array:
    """Roots of the predicted covariance from a finite prior, at step 0 and after each window."""
    return prefix_scan(concatenate([prior_window(prior_root[None]), singles]), compose_roots).L
