"""Kalman gains for many plants at once, as the guesses from which proofs start.

`steady_state` checks and explains one answer. Here there are thousands, some for covariances that
are indefinite, and a poor one costs only tightness, so nothing is raised.
"""

import numpy as np

from ltvkf._core.bounds.definite import dominating_diagonal
from ltvkf._core.bounds.enclosure import Enclosure, exact_stack
from ltvkf._core.linalg.stacks import Array, diagonal, rank_tolerance, symmetrize
from ltvkf._core.tolerances import EPS
from ltvkf.mismatch._enclosure import correlation_eigen

_DOUBLINGS = 40


def whitener(M: Array) -> Array:
    """A T with T M Tᵀ = I, but with zero rows for the directions in which M is not positive."""
    values, vectors, scale = correlation_eigen(M)
    root = np.sqrt(np.where(values > rank_tolerance(M.shape[-1]), values, np.inf))
    T: Array = vectors.mT / root[..., :, None] / scale[..., None, :]
    return T


def whiten(M: Enclosure) -> tuple[Enclosure, Array]:
    """A T for each box, and a number c such that T M Tᵀ ⪰ c I all over it."""
    T = exact_stack(whitener(symmetrize(M.value)))
    size = M.value.shape[-1]
    uneven = (T.around(M) - exact_stack(np.eye(size))).magnitude
    return T, 1 - EPS - dominating_diagonal(uneven, np.ones(size)).max(axis=1)


def noise_input(G: Array, Kp: Array) -> Array:
    """[G, −Kp], through which (w, v) drives the error of a prediction."""
    return np.concatenate([np.broadcast_to(G, (len(Kp), *G.shape)), -Kp], axis=2)


def optimal_gains(A: Array, C: Array, G: Array, V: Array, scale: Array) -> tuple[Array, Array]:
    """The stationary filter gains and predictor gains for stacks A, C and V = cov(w, v)."""
    n, g = G.shape
    A, C, G = A * scale / scale[:, None], C * scale, G / scale[:, None]
    W, X, R = G @ V[:, :g, :g] @ G.T, G @ V[:, :g, g:], V[:, g:, g:]

    def gains(P: Array) -> tuple[Array, Array, Array]:
        T = whitener(symmetrize(C @ P @ C.mT + R))
        inverse = T.mT @ T
        return P @ C.mT @ inverse, (A @ P @ C.mT + X) @ inverse, inverse

    # The recursion for P − I needs no inverse of R, and from I it tends to the stabilising root.
    identity = np.eye(n)
    _, Kp, inverse = gains(identity)
    F, J = A - Kp @ C, C.mT @ inverse @ C
    change = symmetrize(A @ A.mT + W - Kp @ (A @ C.mT + X).mT - identity)
    for _ in range(_DOUBLINGS):
        M = identity + change @ J
        usable = np.isfinite(np.linalg.slogdet(M)[1])[:, None, None]
        M = np.where(usable, np.linalg.inv(np.where(usable, M, identity)), 0.0)
        step = symmetrize(F @ M @ change @ F.mT)
        F, J, change = F @ M @ F, symmetrize(F.mT @ M.mT @ J @ F) + J, change + step
        if not (np.abs(diagonal(step)) > 1e-13 * np.abs(1 + diagonal(change)) + 1e-17).any():
            break
    K, Kp, _ = gains(identity + change)
    return K * scale[:, None], Kp * scale[:, None]
