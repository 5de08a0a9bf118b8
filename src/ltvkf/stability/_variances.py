"""Ceilings on each state's variance that need no process noise, and so no rate."""

from dataclasses import replace

import numpy as np

from ltvkf._core.linalg.stacks import Array, Mask, congruence, diagonal
from ltvkf._core.linalg.triangles import triangle
from ltvkf._core.scan.root_window import compose_roots, gap_root
from ltvkf._core.scan.scans import prefix_scan, take
from ltvkf.stability._assumptions import check_observability
from ltvkf.stability._margins import is_resolved, safe_variances
from ltvkf.stability._record import ModelRecord

# An exact measurement is given this fraction of the process noise that it sees. More noise can
# only raise a ceiling, and this much raises it by about its square root at most.
_NOISE_ON_EXACT = 1e-8
# A model that repeats is followed for this many windows, within this many steps × states².
_WINDOWS_FOLLOWED, _MOST_FOLLOWED_ENTRIES = 64, 1 << 20
# The most sets of states that are tried apart.
_MOST_PARTS = 16


def observed_variances(record: ModelRecord, start: int | None = None) -> tuple[Array, int]:
    """Ceilings for every prior, inf where none is proved, and the step from which they hold.

    They are the variances from a diffuse prior. If the whole is not observable, they are those of
    each set of states that depends on no others, from the outputs that see only that set.
    """
    n = record.A.shape[-1]
    record = _inexact(record)
    if whole := _from_diffuse(record, start):
        return whole
    needs = np.linalg.matrix_power(record.A.any(axis=0) | np.eye(n, dtype=bool), n)
    seen = record.C.any(axis=0) @ needs
    parts = sorted(np.unique(np.vstack([seen, seen.any(axis=0), needs]), axis=0), key=np.sum)
    variances, since, kept = np.full(n, np.inf), 0, np.zeros(n, dtype=bool)
    for states in parts[:_MOST_PARTS]:
        trial = kept | states
        if (
            not trial.all()
            and (trial != kept).any()
            and (part := _from_diffuse(_part(record, trial), start))
        ):
            kept, (variances[trial], since) = trial, part
    return variances, since


def _inexact(record: ModelRecord) -> ModelRecord:
    if not len(record.exact_steps()):
        return record
    noise = diagonal(congruence(record.G[:1], record.Q[:1]))[0]
    for _ in noise:
        noise = np.where(noise > 0, noise, (record.A**2).max(axis=0) @ noise)
    scale = (record.C**2).max(axis=0) @ noise + diagonal(record.R).max(axis=0)
    return replace(record, R=record.R + _NOISE_ON_EXACT * np.diag(np.where(scale > 0, scale, 1.0)))


def _part(record: ModelRecord, states: Mask) -> ModelRecord:
    used = np.asarray(~record.C[..., ~states].any(axis=(0, 2)))
    R = np.where(used[:, None] & used, record.R, np.eye(len(used)))
    A, C = record.A[:, states][..., states], record.C[..., states] * used[:, None]
    return replace(record, A=A, C=C, G=record.G[:, states], R=R, S=record.S * used)


def _from_diffuse(record: ModelRecord, start: int | None) -> tuple[Array, int] | None:
    if not record.C.any() or len(record.exact_steps()):
        return None
    seen = check_observability(record, None, max(record.steps // 4, 1))
    pair = [record.whitened(), record.perturbed()]
    if not (seen and pair[0].in_range):
        return None
    if record.repeats:
        # The variances from a diffuse prior fall from period to period, so one period bounds all.
        most = _MOST_FOLLOWED_ENTRIES // record.A.shape[-1] ** 2
        first = min(start or _WINDOWS_FOLLOWED * seen.window, most)
        pair = [each.unrolled(first + record.steps) for each in pair]
    else:
        first = start or max(seen.window, record.steps // 4)
    if not seen.window <= first <= pair[0].count:
        return None
    heads = [take(prefix_scan(each.windows, compose_roots), np.s_[first - 1 :]) for each in pair]
    if not is_resolved(heads[0].Z).all():
        return None
    nominal, perturbed = (triangle(each.L, gap_root(each)) for each in heads)
    variances = safe_variances(nominal, perturbed, pair[0])
    return (variances, first) if np.isfinite(variances).all() else None


def noisy_states(record: ModelRecord) -> Mask:
    """The states that process noise enters."""
    entered = np.abs(record.G).max(axis=0) @ diagonal(record.Q).max(axis=0)
    noisy: Mask = entered > 0
    return noisy
