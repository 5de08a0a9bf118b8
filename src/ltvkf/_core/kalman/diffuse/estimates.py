"""Estimates given δ, joined with the posterior of δ: to report them, or to go on without δ."""

from typing import NamedTuple

import numpy as np

from ltvkf._core.kalman.beliefs import clean_product, is_well_conditioned, to_moments, to_root
from ltvkf._core.kalman.diffuse.columns import PropagatedColumns
from ltvkf._core.kalman.diffuse.information import Posterior, after_all, after_each, solve
from ltvkf._core.kalman.records import (
    Diffuse,
    DiffusePart,
    History,
    Information,
    Moments,
    Root,
    Smoothed,
)
from ltvkf._core.linalg.stacks import Array, Indices, Mask, diagonal, gram, lower_triangle, matvec
from ltvkf._core.scan.scans import take
from ltvkf._core.tolerances import DEPENDENCE_RTOL, FOLD_CONDITION, FOLD_MARGIN


class Effect(NamedTuple):
    """X δ for a posterior of δ: `shift` + `factor` ζ with white ζ, and anything along `flat`."""

    shift: Array
    factor: Array
    #: None where δ is determined. The rows of determined variables are exactly zero.
    flat: Array | None


def _squares(rows: Array) -> Array:
    return np.asarray(np.einsum("...j,...j->...", rows, rows))


def effect_of(posterior: Posterior, X: Array, variances: Array) -> Effect:
    """What δ adds to variables that have these columns, and these variances given δ."""
    if posterior.is_determined:
        return Effect(matvec(X, posterior.mean), X @ posterior.factor, None)
    unmeasured, others = posterior.unmeasured[..., None, :], []
    if unmeasured.any():
        others, X = [X * unmeasured], X * ~unmeasured
    shift, factor = matvec(X, posterior.mean), X @ posterior.factor
    known = variances + _squares(factor)
    if posterior.faint.any():
        faint = factor * posterior.faint[..., None, :]
        others.append(faint * (_squares(faint) > variances + _squares(factor - faint))[..., None])
    # A variable is undetermined if the null space would outweigh the rest of its variance even if
    # it were known as well as rounding can hide. Anything less is rounding in X or in that space.
    flat = X @ posterior.null
    flat *= (_squares(X @ posterior.hidden) > known)[..., None]
    # As the prior variance κ I grows, δ tends to the solution of least norm.
    shift -= matvec(flat, matvec(posterior.null.mT, posterior.mean))
    factor -= flat @ (posterior.null.mT @ posterior.factor)
    return Effect(shift, factor, np.concatenate([flat, *others], axis=-1) if others else flat)


def joined(mean: Array, cov: Array, effect: Effect) -> Moments:
    """The moments with the effect of δ. Entries that its undetermined part reaches are ±inf."""
    cov = cov + gram(effect.factor)
    return Moments(mean + effect.shift, with_infinities(cov, effect.flat, effect.flat))


def add_effect(out: Smoothed, effect: Effect) -> None:
    """Add the effect of δ to as many leading rows as it has."""
    rows, pairs = np.s_[:, : effect.shift.shape[1]], np.s_[:, : effect.shift.shape[1] - 1]
    out.mean[rows], out.cov[rows] = joined(out.mean[rows], out.cov[rows], effect)
    out.cross_cov[pairs] += effect.factor[:, :-1] @ effect.factor[:, 1:].mT
    if (flat := effect.flat) is not None:
        out.cross_cov[pairs] = with_infinities(out.cross_cov[pairs], flat[:, :-1], flat[:, 1:])


def add_determined(out: Smoothed, columns: Array, posterior: Posterior) -> None:
    """The same for these smoothed columns, and a posterior that `is_determined`."""
    mean, factor = posterior.mean[:, None], posterior.factor[:, None]
    add_effect(out, Effect(matvec(columns, mean), columns @ factor, None))


def with_infinities(cov: Array, left: Array | None, right: Array | None) -> Array:
    """The limit of cov + κ left rightᵀ as κ grows, entry by entry."""
    if left is None or right is None or not left.any():
        return cov
    product = gram(_unit_rows(left)) if left is right else _unit_rows(left) @ _unit_rows(right).mT
    return np.where(np.abs(product) > DEPENDENCE_RTOL, np.copysign(np.inf, product), cov)


def _unit_rows(rows: Array) -> Array:
    largest = np.abs(rows).max(axis=-1, keepdims=True)
    return rows / np.where(largest > 0, largest, 1.0)


def widened(
    finite: Moments | Root, shift: Array | float, factor: Array, fraction: float
) -> Moments | Root:
    """The belief plus `shift` + `factor` ζ. It stays in covariance form if every direction then
    holds `fraction` of its variances."""
    if isinstance(finite, Moments):
        added = gram(factor)
        cov = finite.cov + added
        # Independent variances for states that had none are added exactly.
        apart = np.count_nonzero(added) == np.count_nonzero(
            diagonal(added)[diagonal(finite.cov) == 0]
        )
        if (apart and np.isfinite(cov).all()) or is_well_conditioned(cov, fraction):
            return Moments(finite.mean + shift, cov)
        finite = to_root(finite)
    sources = np.concatenate([finite.factor, factor], axis=-1)
    center = np.concatenate([finite.center, np.zeros_like(factor[:, 0])], axis=-1)
    # The square-root form wants the largest state on one source, the next on two, and so on.
    each, n = np.arange(len(sources))[:, None], sources.shape[1]
    order = np.argsort(-np.abs(sources).max(axis=-1), axis=-1, kind="stable")
    rows = np.concatenate([sources[each, order], center[:, None]], axis=1)
    rotated = lower_triangle(rows, np.abs(sources).max(axis=1))
    new = np.empty_like(finite.factor)
    new[each, order] = rotated[:, :n, :n]
    return Root(finite.offset + shift, new, rotated[:, n, :n].copy())


def folded(
    belief: Diffuse, posterior: Posterior, just_measured: Mask, fraction: float
) -> Moments | Root | Diffuse:
    """The belief with δ in its mean and covariance, in the series where that loses nothing.

    Numbers that no measurement has involved, such as a late dummy's, stay diffuse.
    """
    finite, part = belief
    if False not in posterior.unmeasured:
        return belief
    measured, cov = ~posterior.unmeasured, to_moments(finite).cov
    columns = part.columns * measured[:, None] if False in measured else part.columns
    effect = effect_of(posterior, columns, diagonal(cov))
    # A filter that has forgotten its start no longer depends on how well δ is known.
    added = _squares(effect.factor)
    weight = np.fmax.reduce(added / (added + diagonal(cov)), axis=-1, initial=0.0)
    _, terms, rounding = part.information
    size = np.maximum(terms / FOLD_CONDITION, rounding * FOLD_MARGIN)
    ready = weight * _squares(size[..., None] * posterior.factor).max(axis=-1) <= 1
    ready &= measured.any(axis=-1)
    if effect.flat is not None:
        ready &= ~effect.flat.any(axis=(1, 2))
    # In a gap, an unstable mode swamps both parts, and adding them would round the others away.
    waiting = ready & ~just_measured
    if True in waiting and not is_well_conditioned((cov + gram(effect.factor))[waiting], fraction):
        ready &= just_measured
    if True not in ready:
        return belief
    if False not in ready and False not in measured:
        return widened(finite, effect.shift, effect.factor, fraction)
    shift, factor = effect.shift * ready[:, None], effect.factor * ready[:, None, None]
    return _without(
        widened(finite, shift, factor, fraction), part, ready, measured & ready[:, None]
    )


def _without(
    finite: Moments | Root, part: DiffusePart, series: Mask, numbers: Mask
) -> Moments | Root | Diffuse:
    """The belief without these numbers, which are all that these series have measured."""
    columns = part.columns * ~numbers[:, None]
    triangle, terms, rounding = part.information
    terms, rounding = terms * ~numbers, rounding * ~numbers
    if not (kept := columns.any(axis=(0, 1)) | terms.any(axis=0)).any():
        return finite
    triangle = (triangle * ~series[:, None, None])[..., np.append(kept, True)]
    triangle = np.asarray(np.linalg.qr(triangle, mode="r"))
    information = Information(triangle, terms[:, kept], rounding[:, kept])
    columns, peak = (np.ascontiguousarray(M[..., kept]) for M in (columns, part.peak))
    return Diffuse(finite, DiffusePart(columns, information, peak, part.age, part.padded[:, kept]))


class DeltaUpdate(NamedTuple):
    """What is known of δ after a block."""

    information: Information
    posterior: Posterior
    #: What the block adds to each series' log-likelihood.
    loglik: Array
    #: If they were asked for: the results of each step, and the degrees of freedom of its NIS.
    results: History | None
    degrees: Indices


def update_delta(given: History, propagated: PropagatedColumns, *, each_step: bool) -> DeltaUpdate:
    """Add a block's rows to the information about δ. `given` holds the results of the filter that
    took δ as 0."""
    before = propagated.part.information
    if each_step:
        stack = after_each(before, propagated.rows)
        posteriors, last = solve(stack), np.s_[:, -1]
        results, degrees = _results(given, propagated, posteriors)
        loglik = results.loglik_terms.sum(axis=1)
        return DeltaUpdate(take(stack, last), take(posteriors, last), loglik, results, degrees)
    information = after_all(before, propagated.rows)
    posterior = solve(information)
    loglik = propagated.log_densities.sum(axis=1) + _integrated(posterior)
    if before.triangle.any():
        loglik -= _integrated(solve(before))
    return DeltaUpdate(information, posterior, loglik, None, propagated.counts)


def _integrated(posterior: Posterior) -> Array:
    """What integrating δ out adds to `PropagatedColumns.log_densities`, over all the steps so
    far."""
    return -posterior.log_volume - posterior.squares / 2


def _results(
    given: History, propagated: PropagatedColumns, posteriors: Posterior
) -> tuple[History, Indices]:
    before, after = take(posteriors, np.s_[:, :-1]), take(posteriors, np.s_[:, 1:])
    columns, counts = propagated.columns, propagated.counts
    predicted = effect_of(before, columns.predicted[:, :-1], diagonal(given.predicted_cov))
    filtered = effect_of(after, columns.filtered, diagonal(given.filtered_cov))
    outputs = effect_of(before, -columns.outputs, diagonal(given.innovation_cov))
    # The estimate of δ moves by (UᵀU)⁺ (Λ C X)ᵀ Λ times the innovation.
    weights = clean_product(propagated.rows.rows[..., :-1], after.factor)
    gain = given.gain + filtered.factor @ (weights.mT @ propagated.whitener)

    # An output that raises the rank is fitted exactly, and so has nothing to test.
    degrees = counts - np.clip(after.rank - before.rank, 0, counts).astype(np.intp)
    history = History(
        *joined(given.predicted_mean, given.predicted_cov, predicted),
        *joined(given.filtered_mean, given.filtered_cov, filtered),
        *joined(given.innovations, given.innovation_cov, outputs),
        gain,
        propagated.log_densities + np.diff(_integrated(posteriors)) * (counts > 0),
        np.maximum(after.squares - before.squares, 0.0) * (degrees > 0),
    )
    return history, degrees
