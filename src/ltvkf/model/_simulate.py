"""Drawing a record from a model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_count, read_rng
from ltvkf._core.kalman.records import at_step
from ltvkf._core.linalg.stacks import Array, factor_semidefinite, matvec
from ltvkf._core.model.arguments import calling_time, check_model, read_steps
from ltvkf._core.model.model import Model
from ltvkf._core.model.record import Record, no_gate, read_inputs
from ltvkf._core.model.stationary import read_prior_of
from ltvkf._core.system.limits import check_memory, check_time
from ltvkf.errors import InputError, NumericalError

_BLOCK_NUMBERS = 1 << 20


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated record.

    Attributes
    ----------
    states : (T, n)
        x[k].
    outputs : (T, m)
        y[k]; NaN where one of its regressors is.
    """

    states: Array
    outputs: Array

    def __repr__(self) -> str:
        return f"Simulation(states={self.states.shape}, outputs={self.outputs.shape})"


def simulate(
    model: Model,
    steps: int,
    x0: ArrayLike,
    P0: ArrayLike | None = None,
    *,
    u: ArrayLike | None = None,
    rng: Any = None,
    series: int | None = None,
) -> Simulation:
    """Draw states and outputs from a model.

    Parameters
    ----------
    model : Model
    steps : int
        The length T of the record.
    x0, P0 : (n,) and (n, n)
        The mean and covariance of x[0]. Without `P0`, x[0] is `x0`.
    u : (T, p), optional
        The input, if the model has B or D.
    rng : None, int or numpy.random.Generator
    series : int, optional
        Draw this many independent records, along a new first axis.

    Raises
    ------
    LimitError
        If the record would not fit in memory, or would take too long to draw.
    NumericalError
        If an unstable model overflows.

    Examples
    --------
    >>> simulate(Model(A=2, C=1, Q=0, R=0), 3, x0=1).outputs.ravel()
    array([1., 2., 4.])
    """
    steps = read_count("steps", read_steps(check_model(model), steps))
    count = model.n_series if series is None else read_count("series", series)
    if model.n_series not in (None, count):
        raise InputError(f"series is {count}, but the model holds {model.n_series} series.")
    N, n, m = count or 1, model.n_states, model.n_outputs
    advice = "Simulate fewer steps or series at a time."
    # The draws and sums of a step take the room of four more.
    check_memory(N * (steps + 4) * (n + m), advice)
    check_time(steps, 8000 + calling_time(model) + 10 * N * (n + m) ** 2, advice)
    prior = read_prior_of(model, x0, 0.0 if P0 is None else P0, count)
    if prior.diffuse.any():
        raise InputError("P0 holds inf, but a diffuse state has no distribution to draw from.")
    inputs = read_inputs(model, u, steps, count, last_needed=False)
    record = Record(model, np.broadcast_to(np.nan, (1, steps, m)), inputs, False, no_gate(m))
    generator = read_rng(rng)

    states, outputs = np.empty((N, steps, n)), np.empty((N, steps, m))
    x = prior.mean + matvec(factor_semidefinite(prior.cov), generator.standard_normal((N, n)))
    span = max(1, _BLOCK_NUMBERS // (N * (n + m) ** 2))
    for start in range(0, steps, span):
        stop = min(steps, start + span)
        part = record.take(start, stop)
        block, factor = part.block, part.noise_factor(0, stop - start)
        draws = generator.standard_normal((stop - start, N, factor.shape[-1])).swapaxes(0, 1)
        noise = matvec(factor, draws)
        pushes = noise[:, : block.moves, m:] + block.drift
        with np.errstate(all="ignore"):
            for k in range(stop - start):
                states[:, start + k] = x
                if k < block.moves:
                    x = matvec(at_step(block.A, k), x) + pushes[:, k]
            y = matvec(block.C, states[:, start:stop]) + block.shift + noise[..., :m]
        outputs[:, start:stop] = y if part.unknown is None else np.where(part.unknown, np.nan, y)
        finite = np.isfinite(y).all(axis=(0, 2))
        if not finite.all():
            raise NumericalError(f"The simulation overflows at step {start + finite.argmin()}.")
    return Simulation(states, outputs) if count else Simulation(states[0], outputs[0])
