"""Whole trajectories drawn from the posterior."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_count, read_rng
from ltvkf._core.inputs.names import label_of
from ltvkf._core.kalman.diffuse.columns import Columns
from ltvkf._core.kalman.numpy import sqrt_smoother
from ltvkf._core.kalman.numpy.ill_conditioned import history_whitener
from ltvkf._core.kalman.records import Diffuse
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.model.model import Model
from ltvkf._core.run.engines import EngineName
from ltvkf._core.run.job import Job, read_arguments
from ltvkf._core.system.limits import check_memory
from ltvkf.errors import NoSolutionError
from ltvkf.smoothing._diffuse import Augmented, filtered_steps, smoothed_columns
from ltvkf.smoothing._passes import Forward

# The most draws that are simulated together.
_DRAWS_AT_A_TIME = 256


def sample_posterior(
    model: Model,
    y: ArrayLike,
    x0: ArrayLike,
    P0: ArrayLike,
    *,
    draws: int | None = None,
    rng: int | np.random.Generator | None = None,
    u: ArrayLike | None = None,
    engine: EngineName = "auto",
    gate: float | None = None,
) -> Array:
    """Draw x[0], …, x[T−1] jointly, given the whole record.

    Each draw is the smoothed mean plus a simulated smoothing error. If any step needs the
    square-root form, draws are made backward in that form instead. No covariance of the state is
    inverted, and draws obey exact measurements and noiseless dynamics to rounding.

    Parameters
    ----------
    model, y, x0, P0, u, engine, gate
        As in `kalman_filter`.
    draws : int, optional
        How many independent trajectories to draw. By default one, with no axis of draws.
    rng : int or numpy.random.Generator, optional
        A seed or a generator.

    Returns
    -------
    (draws, T, n), or (draws, N, T, n) for many series

    Raises
    ------
    NoSolutionError
        If the record leaves a diffuse state undetermined, so that there is no distribution.

    Examples
    --------
    >>> paths = sample_posterior(Model(A=1, C=1, Q=1, R=0), [2, None, 4], 0, 1, draws=9999, rng=0)
    >>> paths.mean(axis=0).ravel().round(1), paths.var(axis=0).ravel().round(1)
    (array([2., 3., 4.]), array([0. , 0.5, 0. ]))
    """
    count, generator = 1 if draws is None else read_count("draws", draws), read_rng(rng)
    job = read_arguments(model, y, x0, P0, u, "auto", engine, gate).job()
    series, length, n = job.record.series, job.record.length, model.n_states
    check_memory(count * series * length * n, "Draw fewer trajectories at a time.")
    if isinstance(job.belief, Diffuse):
        paths = _from_diffuse_start(job, count, generator)
    else:
        paths = _from_finite_start(Forward.of(job), count, generator)
    paths = paths if job.record.batched else paths[:, 0]
    return paths[0] if draws is None else paths


def _from_diffuse_start(job: Job, count: int, generator: np.random.Generator) -> Array:
    """Draw δ, and the states given δ."""
    steps = job.record.take(0, job.record.length)
    if steps.block.gated:
        steps = filtered_steps(Forward.of(job), job.record.length)
    augmented = Augmented.of(job, steps, warned=False)
    with np.errstate(all="ignore"):
        effect = augmented.effect(augmented.posterior(), smoothed_columns(augmented), np.s_[:])
    if effect.flat is not None and effect.flat.any():
        step, which, state = np.argwhere(effect.flat.swapaxes(0, 1))[0, :3]
        where = f"step {step}" + f" of series {which}" * job.record.batched
        raise NoSolutionError(
            f"State {label_of(job.record.model.state_names, state)} at {where} is still diffuse "
            "given the whole record, so it has no distribution to draw from. Give P0 finite "
            "variances, or measure more."
        )
    series, _, _, q = effect.factor.shape
    delta = effect.factor @ generator.standard_normal((series, 1, q, count))
    paths = _from_finite_start(augmented.forward, count, generator)
    paths += effect.shift + delta.transpose(3, 0, 1, 2)
    return paths


@np.errstate(all="ignore")
def _from_finite_start(forward: Forward, count: int, generator: np.random.Generator) -> Array:
    """Simulate the filter's errors, smooth them, and add them to the smoothed mean."""
    history, (series, length, n, m) = forward.history, forward.history.gain.shape
    steps = forward.job.record.take(0, length)
    whitener, safe = history_whitener(steps.block, history)
    if forward.sqrt_rows or not safe.all():
        return _in_sqrt_form(forward, count, generator)
    engine = forward.run.pick("sampling", steps, length)
    paths = np.empty((count, series, length, n))
    prior = engine.factor(history.predicted_cov[:, 0])
    varying = any(steps.terms[name].shape[1] != 1 for name in "QGSR" if name in steps.terms)
    noise = steps.noise_factor(0, length if varying else 1, engine.factor)
    noise = noise[..., noise.any(axis=(0, 1, 2))]
    for start in range(0, count, _DRAWS_AT_A_TIME):
        # One more column, the last, is the filter itself, which the same pass then smooths.
        size = min(_DRAWS_AT_A_TIME, count - start) + 1
        shapes = ((length + 1, n), (length, n), (length, m))
        errors = Columns(*(np.zeros((series, *shape, size)) for shape in shapes))
        noises = noise @ generator.standard_normal((series, length, noise.shape[-1], size - 1))
        errors.outputs[..., :-1] = noises[:, :, :m]
        errors.predicted[:, 1:, :, :-1] = noises[:, :, m:]
        errors.predicted[:, 0, :, :-1] = prior @ generator.standard_normal((series, n, size - 1))
        engine.simulate_errors(steps.block, history.gain, whitener, errors)
        errors.filtered[..., -1] = history.filtered_mean
        errors.outputs[..., -1] = np.where(np.isnan(history.innovations), 0.0, -history.innovations)
        end = np.zeros((series, n, size))
        states = engine.move_backward(steps.block, history, whitener, errors, end).states
        paths[start : start + size - 1] = (states[..., :-1] + states[..., -1:]).transpose(
            3, 0, 1, 2
        )
    return paths


def _in_sqrt_form(forward: Forward, count: int, generator: np.random.Generator) -> Array:
    """Draw the last state, and then each earlier one given the next."""
    series, length, n = forward.history.filtered_mean.shape
    paths = np.empty((count, series, length, n))

    def drawn(conditional: sqrt_smoother.BackwardConditional) -> sqrt_smoother.BackwardConditional:
        shape = (*conditional.Z.shape[:2], conditional.Z.shape[-1], count)
        return sqrt_smoother.drawn(conditional, generator.standard_normal(shape))

    end = drawn(sqrt_smoother.prior_conditional(forward.make_conditionals(length).center[None]))
    piece = max(1, forward.scan_steps() * n // (n + count))
    for stop in range(length, 0, -piece):
        start = max(0, stop - piece)
        conditional, _ = sqrt_smoother.unpack(forward.conditionals[:, start:stop], n)
        states, end = sqrt_smoother.sample_conditionals(drawn(conditional), end)
        paths[:, :, start:stop] = states.transpose(3, 1, 0, 2)
    return paths
