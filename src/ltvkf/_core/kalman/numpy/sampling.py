"""Draws of a finished filter's errors, for the simulation smoother (Durbin and Koopman, 2002).

They are simulated through the filter's own loop, which is stable even where the plant is not.
"""

import numpy as np

from ltvkf._core.kalman.diffuse.columns import Columns
from ltvkf._core.kalman.records import Block, at_step
from ltvkf._core.linalg.stacks import Array


def simulate_errors(block: Block, gain: Array, whitener: Array, out: Columns) -> None:
    """Fill `out`, with one column for each draw.

    At first `out.outputs` holds draws of v, and `out.predicted` those of x[0] and then of G w.
    """
    for k in range(gain.shape[1]):
        X, Y = out.predicted[:, k], out.outputs[:, k]
        Y += at_step(block.C, k) @ X
        np.subtract(X, gain[:, k] @ Y, out=out.filtered[:, k])
        if k < block.moves:
            out.predicted[:, k + 1] += at_step(block.A, k) @ out.filtered[:, k]
            if block.GS.shape[1]:
                told = whitener[:, k].mT @ (whitener[:, k] @ Y)
                out.predicted[:, k + 1] -= at_step(block.GS, k) @ told
