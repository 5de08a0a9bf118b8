"""Detectability and stabilisability of periodic models.

Each is proved by a gain that works, and refuted by a mode that is confirmed to be hidden.
"""

import numpy as np

from ltvkf._core.bounds.hidden_modes import Mode, System, covariance_sizes, hidden_mode
from ltvkf._core.linalg.scaling import balancing_units, deviations
from ltvkf._core.linalg.stacks import Array, diagonal
from ltvkf._core.linalg.triangles import invert_triangle, triangle
from ltvkf._core.model.views import first_rows
from ltvkf._core.model.whitened import WhitenedTerms
from ltvkf._core.scan.root_window import RootWindow, backward_sums
from ltvkf.stability._ranges import periodic_log_rate, steady_filter
from ltvkf.stability._record import ModelRecord

#: Variances are known to about the square of this fraction, so a column of a noise's root that is
#: smaller may be rounding error. No proof may rest on it.
FAINT_ROOT = 1e-6
# The gain must work for every model whose entries are this close, relatively, to those given. It is
# ten times the change that confirms a hidden mode, so no model gets both answers.
_ROBUSTNESS = 1e-12


def is_detectable(steps: WhitenedTerms) -> bool:
    """Whether every mode that the measurements miss is proved to decay."""
    A, A_size, Z = (first_rows(M, steps.count) for M in (steps.A, steps.A_size, steps.Z))
    return _hidden_modes_decay(A, A_size, Z, np.abs(Z))


def is_stabilisable(steps: WhitenedTerms) -> bool:
    """Whether every mode that the noise misses is proved to decay."""
    size = steps.L_size[:, :, None]
    L = steps.L * (np.abs(steps.L) > FAINT_ROOT * size).any(axis=1, keepdims=True)
    parts = (steps.A.mT, steps.A_size.mT, L, size * (L != 0))
    return _hidden_modes_decay(*(first_rows(M, steps.count)[::-1] for M in parts))


def _hidden_modes_decay(A: Array, A_size: Array, Z: Array, Z_size: Array) -> bool:
    units = balancing_units(A_size.max(axis=0), Z_size.max(axis=(0, 2)))
    A, A_size = (M * units / units[:, None] for M in (A, A_size))
    Z, Z_size = (M * units[:, None] for M in (Z, Z_size))
    return _has_robust_gain(A, A_size, Z, Z_size)


def _has_robust_gain(A: Array, A_size: Array, Z: Array, Z_size: Array) -> bool:
    """Whether some A − K Zᵀ contracts over a period, whatever error its entries may have.

    The gain and the norms may be as inaccurate as they like: only the last inequality counts.
    A mode that is seen only through rounding needs so large a gain that it fails there.
    """
    identity = np.eye(A.shape[-1])
    steady = steady_filter(RootWindow(A, np.broadcast_to(identity, A.shape), triangle(Z)))
    if steady is None:
        return False
    seen = Z.mT @ steady.root
    white = invert_triangle(triangle(seen, np.eye(Z.shape[-1])))
    gain = A @ steady.root @ (white @ seen).mT @ white
    loop = A - gain @ Z.mT
    if not np.isfinite(loop).all():
        return False
    error = _ROBUSTNESS * (A_size + np.abs(gain) @ Z_size.mT)
    rate = max(0.5, np.exp(periodic_log_rate(loop) / 2))
    metric = backward_sums(loop / rate, identity, repeats=True)
    after, before = np.roll(metric, -1, axis=0).mT, invert_triangle(metric).mT
    parts = np.stack([after @ loop @ before, np.abs(after) @ error @ np.abs(before)])
    if not np.isfinite(parts).all():
        return False
    return bool(np.log(np.linalg.norm(parts, 2, axis=(-2, -1)).sum(axis=0)).sum() < 0)


def unseen_mode(record: ModelRecord, sizes: ModelRecord | None = None) -> Mode | None:
    """A mode that does not decay and gives no output. None proves nothing.

    `sizes` holds what each entry was summed from, where that is more than the entry itself.
    """
    rows, terms = (
        np.concatenate([first_rows(M, record.moves) for M in (each.A, each.C)], axis=1)
        for each in (record, sizes or record)
    )
    return hidden_mode(System(rows, np.abs(terms), rows.shape[-1]), "outside circle")


def unreached_mode(record: ModelRecord, sizes: ModelRecord | None = None) -> Mode | None:
    """A mode that does not decay and feels no noise but that which the measurements reveal.

    Backward in time, x becomes Aᵀx + Cᵀu, with v = Gᵀx and [[Q, S], [Sᵀ, R]] [v; u] = 0. This
    form subtracts nothing from Q, so the check is of the model's own numbers.
    """
    n, g = record.A.shape[-1], record.Q.shape[-1]
    rows, terms = (_adjoint_rows(each, record.correlated) for each in (record, sizes or record))
    terms = np.abs(terms)
    terms[:, n + g :, n:] = covariance_sizes(diagonal(terms[:, n + g :, n:]))
    terms[:, n : n + g, n:] = 0
    gain, noise = rows[:, n : n + g, :n], rows[:, n + g :, n:]
    if record.correlated:
        std = deviations(noise)[:, g:, None]
        revealed = np.linalg.solve(noise[:, g:, g:] / std / std.mT, noise[:, g:, :g] / std)
        gain = np.concatenate([gain, -revealed / std @ gain], axis=1)
    return hidden_mode(System(rows, terms, n), "outside circle", gain)


def _adjoint_rows(record: ModelRecord, correlated: bool) -> Array:
    """The equations of `unreached_mode`, last step first. Without S, they need no u."""
    n, g = record.A.shape[-1], record.Q.shape[-1]
    noise = record.V if correlated else record.Q
    size = n + noise.shape[-1]
    rows = np.zeros((record.moves, size + g, size))
    rows[:, :n, :n], rows[:, n + g :, n:] = record.A.mT, noise
    rows[:, n : n + g, :n] = record.G.mT
    rows[:, n : n + g, n : n + g] = -np.eye(g)
    if correlated:
        rows[:, :n, n + g :] = record.C.mT
    return rows[::-1]
