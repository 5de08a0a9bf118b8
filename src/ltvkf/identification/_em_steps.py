"""The maximisation steps of EM.

The gradient of the log-likelihood is that of the expected complete log-likelihood (Fisher's
identity), whose maximum is known. So the steps are written in terms of the gradient, and inherit
its handling of gaps, G, singular covariances and diffuse starts.
"""

from collections.abc import Collection
from typing import Any

import numpy as np

from ltvkf._core.linalg.stacks import Array, diagonal, factor_semidefinite, gram, rank_tolerance
from ltvkf._core.model.model import Model, joint_noise
from ltvkf.errors import InputError, NumericalError
from ltvkf.identification._records import Data, Records, Setup
from ltvkf.smoothing import smooth

COVARIANCES = ("Q", "R", "S")
_STATE, _OUTPUT = ("A", "B", "state_offset"), ("C", "D", "output_offset")
MEANS = (*_STATE, *_OUTPUT)


def _totals(records: Records, setups: list[Setup], names: Collection[str]) -> dict[str, Array]:
    slopes = records.gradients(setups)
    return {name: np.sum([each[name][0, 0] for each in slopes], axis=0) for name in names}


def _mean_square(cov: Array, slope: Array, count: int) -> Array:
    """cov + 2 cov slope cov / count, the mean of E[w wᵀ | y], as a Gram matrix."""
    L = factor_semidefinite(cov)
    values, vectors = np.linalg.eigh(np.eye(len(L)) + L.T @ slope @ L * (2 / max(count, 1)))
    return gram(L @ vectors * np.sqrt(np.maximum(values, 0.0)))


def new_covariances(
    model: Model, names: set[str], kept_diagonal: set[str], records: Records, setups: list[Setup]
) -> dict[str, Any]:
    """The named covariances after one step."""
    slopes = _totals(records, setups, names.intersection(COVARIANCES))
    steps = sum(data.y.shape[0] * data.y.shape[1] for data in records.data)
    if "S" in slopes:
        slope = joint_noise(slopes["Q"], slopes["S"] / 2, slopes["R"])
        joint, g = _mean_square(joint_noise(model.Q, model.S, model.R), slope, steps), len(model.Q)
        return {"Q": joint[:g, :g], "S": joint[:g, g:], "R": joint[g:, g:]}
    counts = {"Q": steps - sum(len(data.y) for data in records.data), "R": steps}
    new = {name: _mean_square(getattr(model, name), slopes[name], counts[name]) for name in slopes}
    return new | {name: np.diag(new[name].diagonal()) for name in kept_diagonal}


def new_means(
    model: Model, names: set[str], records: Records, setups: list[Setup]
) -> dict[str, Any]:
    """The named coefficients after one step: a regression on the smoothed states."""
    slopes = _totals(records, setups, names.intersection(MEANS))
    states = [
        smooth(model, data.y, *_prior(setup, data), u=data.u, engine=records.engine).smoothed
        for setup, data in zip(setups, records.data, strict=True)
    ]
    new = {}
    for equation in (_STATE, _OUTPUT):
        if not (chosen := [name for name in equation if name in names]):
            continue
        noises, squares = [], []
        for setup, data, state in zip(setups, records.data, states, strict=True):
            steps, terms = data.y.shape[1] - (equation is _STATE), setup.terms
            noise = terms["Q" if equation is _STATE else "R"]
            if equation is _STATE and "G" in terms:
                noise = terms["G"] @ noise @ terms["G"].mT
            noises.append(noise)
            squares.append(_regressor_squares(chosen, state.mean, state.cov, data.u, steps))
        columns = [slopes[name].reshape(len(slopes[name]), -1) for name in chosen]
        change = _solve(noises, squares, np.concatenate(columns, axis=1), ", ".join(chosen))
        edges = np.cumsum([column.shape[1] for column in columns])[:-1]
        for name, part in zip(chosen, np.split(change, edges, axis=1), strict=True):
            new[name] = getattr(model, name) + part.reshape(slopes[name].shape)
    return new


def _prior(setup: Setup, data: Data) -> tuple[Array, Array]:
    mean, cov = setup.terms["x0"][:, 0], setup.terms["P0"][:, 0]
    cov = np.where(setup.diffuse[:, None] & np.eye(mean.shape[1], dtype=bool), np.inf, cov)
    x0, P0 = (np.broadcast_to(part, (len(data.y), *part.shape[1:])) for part in (mean, cov))
    return x0, P0


def _regressor_squares(names: list[str], mean: Array, cov: Array, u: Any, steps: int) -> Array:
    """E[z zᵀ | y] at each step, where z holds what the named coefficients multiply."""
    series, _, n = mean.shape
    parts = []
    for name in names:
        part = mean if name in ("A", "C") else u if name in ("B", "D") else np.ones((1, steps, 1))
        parts.append(np.broadcast_to(part[:, :steps], (series, steps, part.shape[2])))
    z = np.concatenate(parts, axis=2)
    squares: Array = z[..., None] * z[..., None, :]
    if names[0] in ("A", "C"):
        squares[..., :n, :n] += cov[:, :steps]
    return squares


def _inverse(M: Array) -> Array | None:
    """The inverses of covariances, or None if one is singular or infinite, in any units."""
    roots = np.sqrt(np.abs(diagonal(M)))
    if not (np.isfinite(M).all() and roots.all()):
        return None
    scale = roots[..., None] * roots[..., None, :]
    if np.linalg.eigvalsh(M / scale).min(initial=1.0) <= rank_tolerance(M.shape[-1]):
        return None
    return np.asarray(np.linalg.inv(M / scale) / scale)


def _solve(noises: list[Array], squares: list[Array], slope: Array, names: str) -> Array:
    """The change Δ with Σ noise⁻¹ Δ squares = slope."""
    constant = all(noise.shape[:2] == (1, 1) and (noise == noises[0]).all() for noise in noises)
    if constant:
        total = np.sum([square.sum(axis=(0, 1)) for square in squares], axis=0)
    else:
        total = np.zeros((slope.size, slope.size))
        for noise, square in zip(noises, squares, strict=True):
            if (precision := _inverse(noise)) is None:
                raise InputError(
                    f"EM cannot estimate {names} where the noise of their equation both varies "
                    "and is singular. Use ltvkf.fit."
                )
            precision = np.broadcast_to(precision, (*square.shape[:2], *noise.shape[2:]))
            blocks = np.tensordot(precision, square, axes=((0, 1), (0, 1)))
            total += blocks.swapaxes(1, 2).reshape(total.shape)
    if (inverse := _inverse(total)) is None:
        raise NumericalError(
            f"The data do not determine {names}: what they multiply is linearly dependent, or a "
            "diffuse state is never observed."
        )
    change = noises[0][0, 0] @ slope @ inverse if constant else inverse @ slope.ravel()
    return np.asarray(change.reshape(slope.shape))
