"""Estimates given δ, joined with the posterior of δ: to report them, or to go on without δ."""

from typing import NamedTuple

import numpy as np

from ltvkf._core.kalman.beliefs import DEPENDENT, is_well_conditioned, to_moments, to_root
from ltvkf._core.kalman.diffuse.information import Posterior
from ltvkf._core.kalman.records import Diffuse, DiffusePart, Information, Moments, Root, Smoothed
from ltvkf._core.linalg.stacks import Array, Mask, diagonal, gram, lower_triangle, matvec

#: δ is folded into the mean and covariance once U, at the scale of its terms, is conditioned this
#: well, so that the covariance form can go on; and once it stands this far above its rounding.
FOLD_CONDITION, FOLD_MARGIN = 1e3, 1e8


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
    return np.where(np.abs(product) > DEPENDENT, np.copysign(np.inf, product), cov)


def _unit_rows(rows: Array) -> Array:
    largest = np.abs(rows).max(axis=-1, keepdims=True)
    return rows / np.where(largest > 0, largest, 1.0)


def widened(
    finite: Moments | Root, shift: Array | float, factor: Array, share: float
) -> Moments | Root:
    """The belief plus `shift` + `factor` ζ. It stays in covariance form if every direction then
    holds `share` of its variances."""
    if isinstance(finite, Moments):
        cov = finite.cov + gram(factor)
        if is_well_conditioned(cov, share):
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
    belief: Diffuse, posterior: Posterior, just_measured: Mask, share: float
) -> Moments | Root | Diffuse:
    """The belief with δ in its mean and covariance, in the series where that loses nothing.

    Numbers that no measurement has involved, such as a late dummy's, stay diffuse.
    """
    finite, part = belief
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
    if True in waiting and not is_well_conditioned((cov + gram(effect.factor))[waiting], share):
        ready &= just_measured
    if True not in ready:
        return belief
    if False not in ready and False not in measured:
        return widened(finite, effect.shift, effect.factor, share)
    shift, factor = effect.shift * ready[:, None], effect.factor * ready[:, None, None]
    return _without(widened(finite, shift, factor, share), part, ready, measured & ready[:, None])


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
