"""The sharp constants for all time, of a periodic model that is detectable and stabilisable."""

from typing import NamedTuple

import numpy as np

from ltvkf._core.bounds.extremes import square_sum
from ltvkf._core.linalg.stacks import Array, Mask
from ltvkf._core.linalg.triangles import triangle
from ltvkf._core.scan.root_window import RootWindow, compose_roots, prior_window, update_root
from ltvkf._core.scan.scans import concatenate, prefix_scan, product, take
from ltvkf.stability._envelope import MAX_SQUARINGS, VANISHED, Reference, backward_sums
from ltvkf.stability._finite import FORGOTTEN, Corridor, covariance_roots
from ltvkf.stability._steps import Steps
from ltvkf.stability._transient import diffuse_gap
from ltvkf.stability._transition import chain


class Steady(NamedTuple):
    """The periodic filter that the prior 0 converges to, by phase."""

    root: Array
    loop: Array
    #: A root of Cᵀ Σ⁻¹ C.
    learnt: Array


class _Scaled(NamedTuple):
    F: Array
    log_size: Array


def steady_filter(singles: RootWindow) -> Steady | None:
    """The limit of squaring one period's window; None if the window never forgets its start."""
    window = product(singles, compose_roots)
    for _ in range(MAX_SQUARINGS):
        if square_sum(window.F)[0] <= VANISHED:
            root = covariance_roots(singles, window.L[0])[:-1]
            kept, _, learnt = update_root(root, singles.Z)
            loop = singles.F @ kept
            return Steady(root, loop, learnt) if np.isfinite(loop).all() else None
        window = compose_roots(window, window)
    return None


def scaled_monodromy(A: Array) -> tuple[Array, float]:
    """The product over one period, as a matrix and the log of a factor that may be out of range."""

    def combine(first: _Scaled, second: _Scaled) -> _Scaled:
        F = second.F @ first.F
        size = np.abs(F).max(axis=(-2, -1))
        size = np.where(size > 0, size, 1.0)
        return _Scaled(F / size[:, None, None], first.log_size + second.log_size + np.log(size))

    whole = product(_Scaled(A, np.zeros(len(A))), combine)
    return whole.F[0], float(whole.log_size[0])


def periodic_log_rate(loop: Array) -> float:
    """The log of the spectral radius over one period, for each step."""
    F, log_size = scaled_monodromy(loop)
    return float(np.log(np.abs(np.linalg.eigvals(F)).max()) + log_size) / len(loop)


def dominating_root(steady: Steady, prior_root: Array) -> Array:
    """A root of a covariance above the prior, from which each period can only descend.

    It is the steady covariance plus X = P0 + Ψ X Ψᵀ, with Ψ the closed loop over one period.
    """
    carried = backward_sums(chain(steady.loop).T[None], prior_root, repeats=True)
    root: Array = triangle(steady.root[:1], carried)[0]
    return root


def periodic_corridor(
    steps: Steps,
    steady: Steady,
    prior_root: Array | None,
    transient: Mask,
    earliest: int,
    *,
    fixed: bool = False,
) -> Corridor | None:
    """The covariances of one period, once the prior is forgotten or, if `fixed`, at `earliest`.

    The lower bounds rise from period to period and the upper ones fall, so these hold ever after.
    Without `prior_root` the prior may be diffuse, and every state must be observable but the
    `transient` ones, which have vanished by `earliest`.
    """
    singles = steps.windows
    information = backward_sums(steady.loop, triangle(steady.learnt), repeats=True)
    top = None if prior_root is None else prior_window(dominating_root(steady, prior_root)[None])
    variances = (steady.root**2).sum(axis=-1)
    head, start = product(singles, compose_roots), steps.count
    for _ in range(MAX_SQUARINGS):
        if start >= earliest:
            heads = prefix_scan(concatenate([head, take(singles, np.s_[:-1])]), compose_roots)
            if top is None:
                gap, resolved = diffuse_gap(heads, transient)
                gap[~resolved] = np.nan
            else:
                gap = compose_roots(top, heads._replace(L=np.zeros_like(heads.L))).L
            close = ((gap**2).sum(axis=-1) <= FORGOTTEN * variances) | (variances == 0)
            if fixed or (close.all() and square_sum(information.mT @ gap).max() <= FORGOTTEN):
                reference = Reference(steady.loop, gap, information, repeats=True)
                return Corridor(start, heads.L, gap, singles.Z, reference)
        head, start = compose_roots(head, head), 2 * start
    return None
