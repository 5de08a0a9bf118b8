"""A model's response to its input alone, and the exact derivatives of that response.

The model is one stack of system matrices. With z = (x, u, 1) and the weights (1, p),

    (x[k+1], y[k]) = Σⱼ weights[k, j] · system[j] · z[k]

A self-scheduled run is a loop in Python, since it calls the user's function. Everything else is a
linear recursion, which LAPACK solves as a banded triangular system.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy

from ltvkf._core.linalg.stacks import Array, Indices
from ltvkf.identification._family import INVALID
from ltvkf.identification._lpv_start import EQUATIONS
from ltvkf.identification._signals import LPVRecord, ScheduleFunction, Units

# Recursions are solved in pieces of about this many numbers, which stay in the cache.
_PIECE_NUMBERS = 1 << 18
# A self-scheduled run looks this often whether it has diverged.
_STEPS_BETWEEN_LOOKS = 128
# The slope of p is a central difference over this fraction of an output's spread. That is the cube
# root of the rounding, and leaves ten digits.
_SCHEDULE_STEP = 6e-6


class SelfSchedule(NamedTuple):
    """How a run computes p from its own output."""

    #: It takes two vectors, in the user's units.
    function: ScheduleFunction
    #: The user's input.
    u: Array
    #: Those of the run's y and p.
    units: Units


class FreeRun(NamedTuple):
    """z, (1, p) and y at every step. y is not finite from where the run has diverged."""

    z: Array
    weights: Array
    y: Array


def system_of(terms: Mapping[str, Array], inputs: int, variables: int) -> Array:
    """The system matrices, from a stack for each term of the mean that there is."""
    m, n = terms["C"].shape[1:]
    system = np.zeros((1 + variables, n + m, n + inputs + 1), terms["C"].dtype)
    for names, rows in zip(EQUATIONS, (np.s_[:n], np.s_[n:]), strict=True):
        for name, columns in zip(names, (np.s_[:n], np.s_[n:-1], np.s_[-1:]), strict=True):
            if name in terms:
                system[: len(terms[name]), rows, columns] = terms[name]
    return system


def recurrence(F: Array, x: Array) -> Array:
    """Solve x[k+1] = F[k] x[k] + f[k]. `x` is (columns, steps + 1, n): x[0], and then f."""
    steps, n = F.shape[:2]
    band = np.zeros((steps + 1, n, 2 * n))
    for column in range(n):
        band[:-1, column, n - column : 2 * n - column] = -F[:, :, column]
    solved, _ = scipy.linalg.lapack.dtbtrs(
        band.reshape(-1, 2 * n).T, x.reshape(len(x), -1).T, uplo="L", diag="U", overwrite_b=True
    )
    return np.asarray(solved.T.reshape(x.shape))


def _pieces(steps: int, numbers: int) -> list[slice]:
    length = max(16, _PIECE_NUMBERS // numbers)
    return [np.s_[start : min(start + length, steps)] for start in range(0, steps, length)]


def _weighted(weights: Array, system: Array, z: Array) -> Array:
    return np.asarray(np.einsum("kj,jrk->kr", weights, system @ z.T))


@np.errstate(all="ignore")
def free_run(
    system: Array, x0: Array, record: LPVRecord, own: SelfSchedule | None = None
) -> FreeRun:
    """The run with the record's u, and with its p unless the model computes its `own`."""
    n, steps = len(x0), len(record.u)
    # A spare row takes the state after the last step.
    z, weights = np.full((steps + 1, system.shape[2]), np.nan), record.weights
    z[0, :n], z[:-1, n:-1], z[:, -1] = x0, record.u, 1.0
    if own is None:
        for part in _pieces(steps, 2 * n * n):
            pushes = _weighted(weights[part], system[:, :n, n:], z[part, n:])
            F = np.tensordot(weights[part], system[:, :n, :n], axes=1)
            x = np.concatenate([z[None, part.start, :n], pushes])
            z[part.start : part.stop + 1, :n] = recurrence(F, x[None])[0]
    else:
        _run_self_scheduled(system, n, z, weights, own)
    return FreeRun(z[:-1], weights, _weighted(weights, system[:, n:], z[:-1]))


def _run_self_scheduled(system: Array, n: int, z: Array, weights: Array, own: SelfSchedule) -> None:
    """Fill in the states and p. The units are folded into the matrices, to keep the loop short."""
    function, centre, spread = own.function, own.units.centre, own.units.spread
    output = system[0, n:] * spread.y[:, None]
    output[:, -1] += centre.y
    dynamics = system[:, :n] / np.append(1.0, spread.p)[:, None, None]
    dynamics[0] -= np.tensordot(centre.p, dynamics[1:], axes=1)
    parts = np.empty((len(dynamics), n))
    flat, y_of, parts_of = parts.reshape(-1), output.dot, dynamics.reshape(parts.size, -1).dot
    rows = zip(z, z[1:, :n], own.u.copy(), weights, weights[:, 1:], strict=False)
    try:
        for k, (now, following, u, both, p) in enumerate(rows):
            if not k % _STEPS_BETWEEN_LOOKS and not np.isfinite(now).all():
                break
            p[:] = function(y_of(now), u)
            parts_of(now, flat)
            both.dot(parts, following)
    except INVALID:
        pass  # The output has left the function's domain. The later states stay NaN.
    weights[:, 1:] = (weights[:, 1:] - centre.p) / spread.p


def _schedule_slopes(run: FreeRun, own: SelfSchedule) -> Array:
    """∂p/∂y at each step, with shape (T, variables, m)."""
    function, centre, spread = own.function, own.units.centre, own.units.spread
    y, p = centre.y + spread.y * run.y, run.weights[:, 1:]

    def moved(step: Array) -> Array:
        values = np.empty(p.shape)
        for value, output, u in zip(values, y + step, own.u.copy(), strict=True):
            try:
                value[:] = function(output, u)
            except INVALID:
                value[:] = np.nan
        return np.asarray((values - centre.p) / spread.p)

    slopes = []
    for step in np.diag(_SCHEDULE_STEP * spread.y):
        up, down = moved(step) - p, p - moved(-step)
        # At the edge of the function's domain, the difference is taken on the inner side.
        up, down = np.where(np.isfinite(up), up, down), np.where(np.isfinite(down), down, up)
        slopes.append(np.nan_to_num(up + down, posinf=0.0, neginf=0.0) / (2 * _SCHEDULE_STEP))
    return np.stack(slopes, axis=-1)


def sensitivities(system: Array, run: FreeRun, entries: Indices, own: SelfSchedule | None) -> Array:
    """The derivatives of y by these flat entries of the system, and then by x[0]: (·, T, m).

    They obey the linearised model. If p follows y, with ∂x[k+1]/∂y[k] = E[k], its transition matrix
    is A(p[k]) + E[k] C, and a coefficient of the output equation reaches the state through E.
    """
    steps, m = run.y.shape
    n, count = system.shape[1] - m, len(entries)
    weight, row, column = np.unravel_index(entries, system.shape)
    in_state, in_output = np.flatnonzero(row < n), np.flatnonzero(row >= n)
    slopes = None if own is None else _schedule_slopes(run, own)
    result, latest = np.empty((count + n, steps, m)), np.eye(count + n, n, -count)
    for part in _pieces(steps, n * (count + 2 * n)):
        z, weights = run.z[part], run.weights[part]
        multiplied = weights.T[weight] * z.T[column]
        matrices = np.tensordot(weights, system[:, :, :n], axes=1)
        F, C = matrices[:, :n], matrices[:, n:]
        x = np.zeros((count + n, len(z) + 1, n))
        x[:, 0], x[in_state, 1:, row[in_state]] = latest, multiplied[in_state]
        if slopes is not None:
            E = (system[1:, :n] @ z.T).T @ slopes[part]
            F = F + E @ C
            through = E.transpose(2, 0, 1)[row[in_output] - n]
            x[in_output, 1:] = multiplied[in_output, :, None] * through
        x = recurrence(F, x)
        if system[1:, n:, :n].any():
            result[:, part] = (x[:, :-1].swapaxes(0, 1) @ C.mT).swapaxes(0, 1)
        else:
            result[:, part] = x[:, :-1] @ C[0].T
        result[in_output, part, row[in_output] - n] += multiplied[in_output]
        latest = x[:, -1]
    return result
