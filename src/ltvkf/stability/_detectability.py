"""Detectability and stabilisability of periodic models, proved by a gain that works."""

import numpy as np

from ltvkf._core.linalg.stacks import Array
from ltvkf._core.linalg.triangles import invert_triangle, triangle
from ltvkf._core.scan.root_window import RootWindow
from ltvkf.stability._envelope import backward_sums
from ltvkf.stability._periodic import periodic_log_rate, steady_filter
from ltvkf.stability._record import over
from ltvkf.stability._steps import Steps

# The gain must work for every model whose entries are this close, relatively, to those given.
_ROBUSTNESS = 1e-12
# Variances are known to about the square of this, so a smaller part of a root may be rounding.
_FAINT = 1e-6


def is_detectable(steps: Steps) -> bool:
    """Whether every mode that the measurements miss is proved to decay."""
    A, A_size, Z = (over(M, steps.count) for M in (steps.A, steps.A_size, steps.Z))
    return _hidden_modes_decay(A, A_size, Z, np.abs(Z))


def is_stabilisable(steps: Steps) -> bool:
    """Whether every mode that the noise misses is proved to decay."""
    size = steps.L_size[:, :, None]
    L = steps.L * (np.abs(steps.L) > _FAINT * size).any(axis=1, keepdims=True)
    parts = (steps.A.mT, steps.A_size.mT, L, size * (L != 0))
    return _hidden_modes_decay(*(over(M, steps.count)[::-1] for M in parts))


def _hidden_modes_decay(A: Array, A_size: Array, Z: Array, Z_size: Array) -> bool:
    units = _natural_units(A_size, Z_size)
    A, A_size = (M * units / units[:, None] for M in (A, A_size))
    Z, Z_size = (M * units[:, None] for M in (Z, Z_size))
    return _has_robust_gain(A, A_size, Z, Z_size)


def _natural_units(A_size: Array, Z_size: Array) -> Array:
    """Units that bring the couplings closest to 1, by least squares on their logarithms.

    They follow a change of the user's units exactly, so what is computed in them does not.
    """
    coupling, seen = A_size.max(axis=0), Z_size.max(axis=(0, 2))
    identity = np.eye(len(seen))
    into, out_of = np.nonzero(coupling * (1 - identity))
    design = np.concatenate([identity[into] - identity[out_of], -identity[seen > 0]])
    sizes = np.log(np.concatenate([coupling[into, out_of], seen[seen > 0]]))
    units: Array = np.exp(np.linalg.lstsq(design, sizes)[0])
    return units


def _has_robust_gain(A: Array, A_size: Array, Z: Array, Z_size: Array) -> bool:
    """Whether some A − K Zᵀ contracts over a period, by more than its entries are in doubt.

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
    doubt = _ROBUSTNESS * (A_size + np.abs(gain) @ Z_size.mT)
    rate = max(0.5, np.exp(periodic_log_rate(loop) / 2))
    metric = backward_sums(loop / rate, identity, repeats=True)
    after, before = np.roll(metric, -1, axis=0).mT, invert_triangle(metric).mT
    parts = np.stack([after @ loop @ before, np.abs(after) @ doubt @ np.abs(before)])
    if not np.isfinite(parts).all():
        return False
    return bool(np.log(np.linalg.norm(parts, 2, axis=(-2, -1)).sum(axis=0)).sum() < 0)
