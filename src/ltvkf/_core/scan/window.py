"""The window: what a range of steps does to a predicted estimate, whatever that estimate is.

A window acts on the predicted covariance and mean as

    P ↦ W + F (I + P J)⁻¹ P Fᵀ        x ↦ b + F (I + P J)⁻¹ (x + P η)

and two windows in a row make a window (Särkkä and García-Fernández, 2021). The product is
associative, and never inverts a transition matrix.
"""

from typing import NamedTuple

import numpy as np

from ltvkf._core.linalg.scaling import deviations, power_of_two
from ltvkf._core.linalg.stacks import Array, symmetrize


class Window(NamedTuple):
    """A stack of windows. `b` and `eta` have one column, or none if means are not wanted."""

    F: Array
    W: Array
    J: Array
    b: Array
    eta: Array


def covariance_window(F: Array, W: Array, J: Array) -> Window:
    """Windows that act on covariances alone."""
    F, W, J = np.broadcast_arrays(F, W, J)
    return Window(F, W, J, F[..., :0], F[..., :0])


def compose(first: Window, second: Window) -> Window:
    """The window of `first` followed by `second`."""
    n = first.F.shape[-1]
    # Pivoting in the solve depends on units, so it is done in those of the first window's spread.
    spread = deviations(first.W)[..., None]
    unit = power_of_two(spread)
    coupling = first.W @ second.J
    right = np.concatenate([first.F, first.W, first.b + first.W @ second.eta], axis=-1)
    if not spread.all():
        # A state without spread has no unit, and needs none: its row of I + W J is that of I.
        # Substituting it keeps it out of the pivoting, which would fill its zeros with rounding.
        known = spread == 0
        right = right - np.where(~known & known.mT, coupling, 0.0) @ right
        coupling = np.where(known | known.mT, 0.0, coupling)
    solved = unit * np.linalg.solve((np.eye(n) + coupling) * (unit.mT / unit), right / unit)
    MF, MW, Mb = solved[..., :n], solved[..., n : 2 * n], solved[..., 2 * n :]
    return Window(
        F=second.F @ MF,
        W=symmetrize(second.F @ MW @ second.F.mT) + second.W,
        J=symmetrize(MF.mT @ second.J @ first.F) + first.J,
        b=second.F @ Mb + second.b,
        eta=MF.mT @ (second.eta - second.J @ first.b) + first.eta,
    )
