"""The observability Gramian of the closed loop: Lemma 5."""

from dataclasses import replace

import numpy as np

from ltvkf._core.model.model import Model
from ltvkf.lyapunov._dynamics import ErrorDynamics, check_dynamics
from ltvkf.stability import GramianCheck, observability


def closed_loop_observability(dynamics: ErrorDynamics, window: int | None = None) -> GramianCheck:
    """The Gramians (34) of every window, with Φ̄ the product of the predictor's loop::

        sum of Φ̄(i, j)ᵀ C[i]ᵀ C[i] Φ̄(i, j)   over i = j, …, j + window − 1

    By Lemma 5, whatever the gain, they are positive definite exactly where the plant's are.

    Parameters
    ----------
    dynamics : ErrorDynamics
    window : int, optional
        By default, the shortest with which the plant is observable.

    Returns
    -------
    GramianCheck
        As from `observability`. Its `lower` and `upper` are the paper's ᾱ₁ and ᾱ₂.

    Examples
    --------
    >>> from ltvkf.lyapunov import error_dynamics
    >>> dynamics = error_dynamics(Model(A=2, C=1, Q=1, R=1), gain=0.75, steps=3)
    >>> closed_loop_observability(dynamics, 3).gramians
    array([[[1.3125]]])
    """
    parts = check_dynamics(dynamics)._parts
    _, m, n = parts.C.shape
    plant = Model(parts.A, parts.C, np.eye(n), np.eye(m))
    opened = observability(plant, window)
    closed = observability(plant.replace(A=dynamics.predictor), opened.window)
    closed = replace(closed, kind="closed-loop observability")
    if opened.holds:
        return closed
    # Rounding in A (I − K C) can seem to show a direction that the plant hides.
    return replace(
        closed,
        holds=False,
        lower=0.0,
        worst_step=opened.worst_step,
        weakest_direction=opened.weakest_direction,
        failing_steps=np.union1d(opened.failing_steps, closed.failing_steps),
    )
