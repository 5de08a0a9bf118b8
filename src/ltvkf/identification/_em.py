"""Expectation–maximisation (Shumway and Stoffer, 1982) for constant terms of a varying model."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import as_real, read_count, read_names, read_number
from ltvkf._core.inputs.prior import Prior
from ltvkf._core.linalg.definite import invert_definite, is_nonsingular
from ltvkf._core.linalg.stacks import (
    Array,
    Mask,
    factor_semidefinite,
    frozen,
    gram,
    matvec,
)
from ltvkf._core.model.arguments import check_model
from ltvkf._core.model.model import Model, joint_noise, terms_of
from ltvkf._core.model.stationary import PartialPrior
from ltvkf._core.report import Alias, Judged
from ltvkf._core.run.engines import CHOOSER, EngineName
from ltvkf.errors import ContradictionError, InputError, NumericalError
from ltvkf.identification._em_verdict import (
    COVARIANCES,
    MEANS,
    OUTPUT_MEANS,
    STATE_MEANS,
    Judge,
    Unknowns,
    by_mean,
    with_mean,
)
from ltvkf.identification._fit import reasons_in
from ltvkf.identification._records import Data, Records, Setup, read_progress, read_records
from ltvkf.smoothing import smooth

# The step that measures the curvature in x0 grows by this factor, at most this often.
_LONGER_STEP, _MOST_LONGER_STEPS = 1e4, 8
# A combination of x0 with less than this fraction of the curvature is not seen in the data, and
# does not move. The curvature has about twelve digits.
_UNSEEN_MEAN = 1e-10


@dataclass(frozen=True, eq=False, kw_only=True)
class EMResult(Judged):
    """The result of `em`.

    Attributes
    ----------
    model : Model
        The given model, with the estimates in place.
    x0 : (n,), or (N, n) if each record has its own
        The estimate of the prior's mean; None if it was not estimated.
    loglik : float
    history : (iterations + 1,)
        The log-likelihood at the start and after each iteration. It never decreases.
    holds : bool
        Whether the gradient and the Hessian confirm a local optimum of the estimated terms. It is
        also the result's truth value.
    reasons : tuple of str
        Why they do not: a term that EM cannot move, or an output that makes the likelihood
        unbounded.
    """

    model: Model
    loglik: float
    history: Array
    converged: bool
    message: str
    x0: Array | None = None

    holds = Alias[bool]("converged")

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why the result does not hold."""
        return reasons_in(self.message)

    @property
    def iterations(self) -> int:
        """How many iterations were made."""
        return len(self.history) - 1

    def __repr__(self) -> str:
        return (
            f"EMResult(loglik={self.loglik:.8g}, iterations={self.iterations}, holds={self.holds})"
        )


def em(
    model: Model,
    y: ArrayLike | Sequence[ArrayLike],
    x0: ArrayLike,
    P0: ArrayLike,
    *,
    u: ArrayLike | Sequence[ArrayLike] | None = None,
    estimate: Sequence[str] = ("Q", "R"),
    diagonal: Sequence[str] = (),
    fixed: Mapping[str, ArrayLike] | None = None,
    tolerance: float = 1e-6,
    max_iterations: int = 1000,
    progress: bool | Callable[[int, float], None] = False,
    engine: EngineName = "auto",
    executor: Executor | None = None,
) -> EMResult:
    """Estimate whole constant terms of a model, whose other terms may vary in time.

    Each iteration raises the likelihood. For a covariance it is Q ← the mean of E[w wᵀ | y].
    Noise that is zero in some direction at the start stays so, and the coefficients of an equation
    without noise do not move; the result says so if that costs likelihood. EM is slow near the
    optimum, and `fit` gives standard errors too.

    Parameters
    ----------
    model : Model
        It holds the starting values.
    y, x0, P0, u, progress, engine, executor
        As for `fit`, with arrays for the prior.
    estimate : names among Q, R, A, B, state_offset, C, D, output_offset and x0
        In a model with S, they must be Q, R and S, with or without x0. x0 is estimated for each
        record if it is given for each, and stays as it is for a diffuse state.
    diagonal : names among Q and R
        The covariances to keep diagonal.
    fixed : dict, optional
        For any estimated term, booleans of its shape: True holds an entry at its starting value.
        The free entries of a covariance must form blocks that are uncorrelated with the rest.
    tolerance : float
        The result holds if Newton's step would gain less log-likelihood than this.
    max_iterations : int

    Raises
    ------
    InputError
        If a term to estimate is absent or not constant, or the arguments do not fit the model.
    NumericalError
        If the data do not determine the coefficients.

    Examples
    --------
    >>> em(Model(A=0, C=0, Q=1, R=1), [1, -2, 3, -4], 0, 1, estimate=["R"]).model.R.round(9)
    array([[7.5]])
    """
    names, kept_diagonal = _read_choices(check_model(model), estimate, diagonal)
    tolerance, show = read_number("tolerance", tolerance, 0.0), read_progress(progress)
    most = read_count("max_iterations", max_iterations)
    records = read_records(model, y, u, engine=engine, executor=executor)
    if not records.observed:
        raise InputError("y holds nothing to fit: every number is missing.")
    prior = records.prior(x0, P0, model.n_states)
    unknowns = _read_unknowns(model, prior, names, kept_diagonal, fixed)
    setups = records.setups(model, prior)
    errors = records.errors(setups, trial=False)
    history = [sum(each.loglik for each in errors)]
    judge = Judge(records, unknowns, tolerance, (setups, errors))
    with CHOOSER.search():
        for iteration in range(1, most + 1):
            new, start, moved = model, prior, setups
            if terms := dict(judge.newton):
                start = replace(prior, mean=terms.pop("x0", prior.mean))
                new = new.replace(**terms)
                moved = records.setups(new, start)
            # Partial steps, each with an expectation of its own, so that each is an exact EM step.
            if not names.isdisjoint(MEANS):
                new = new.replace(**new_means(new, unknowns, records, moved))
                moved = records.setups(new, start)
            if not names.isdisjoint(COVARIANCES):
                new = new.replace(**new_covariances(new, unknowns, records, moved))
                moved = records.setups(new, start)
            if "x0" in names:
                start = replace(start, mean=best_mean(start.mean, unknowns["x0"], records, moved))
                moved = records.setups(new, start)
            try:
                found = records.errors(moved)
            except ContradictionError:
                # A step to no noise at all is one that fits perfectly, but for rounding.
                found = []
            loglik = sum(each.loglik for each in found) if found else history[-1]
            if not np.isfinite(loglik):
                raise NumericalError(f"The likelihood overflows float64 in iteration {iteration}.")
            gain = loglik - history[-1]
            if gain > 0:
                model, prior, setups, errors = new, start, moved, found
                history.append(loglik)
                show(iteration, loglik)
            reason = judge.verdict(setups, (errors, found), history, gain, most - iteration)
            if reason is not None:
                break
    message = (
        f"Not converged. {reason}" if reason else f"Converged in {len(history) - 1} iterations."
    )
    trace = frozen(np.array(history))
    mean = prior.mean if len(prior.mean) > 1 else prior.mean[0]
    return EMResult(
        model=model,
        loglik=history[-1],
        history=trace,
        converged=not reason,
        message=message,
        x0=mean if "x0" in names else None,
    )


def _read_choices(model: Model, estimate: object, diagonal: object) -> tuple[set[str], set[str]]:
    names = read_names("estimate", estimate, (*COVARIANCES, *MEANS, "x0"))
    kept = read_names("diagonal", diagonal, ("Q", "R"))
    if not names:
        raise InputError("estimate is empty, but it must name at least one term.")
    for name in sorted(names - {"x0"}):
        term = terms_of(model).get(name)
        if term is None:
            raise InputError(f"estimate names {name}, but the model has none to start from.")
        if not term.is_constant or getattr(model, name).ndim > len(term.shape):
            raise InputError(
                f"estimate names {name}, which varies in this model. EM estimates one constant "
                "for all steps and series; ltvkf.fit takes any parametrisation."
            )
    if model.S is not None and (names - {"x0"} not in (set(), set(COVARIANCES)) or kept):
        raise InputError(
            "The model has S, so EM can only estimate Q, R and S, together and in full. "
            "Use ltvkf.fit for anything else."
        )
    for name in sorted(kept):
        start = getattr(model, name)
        if name not in names or (start != np.diag(start.diagonal())).any():
            raise InputError(f"diagonal names {name}, so it must be estimated and start diagonal.")
    return names, kept


def _read_unknowns(
    model: Model, prior: Prior, names: set[str], kept_diagonal: set[str], fixed: object
) -> Unknowns:
    if not isinstance(fixed := {} if fixed is None else fixed, Mapping):
        raise InputError(
            f'fixed must be a dict such as {{"A": mask}}, but is a {type(fixed).__name__}.'
        )
    if stray := [name for name in fixed if name not in names]:
        raise InputError(f"fixed names {stray[0]}, which is not estimated, and so is fixed anyway.")
    unknowns = {}
    for name in sorted(names):
        start = prior.mean if name == "x0" else getattr(model, name)
        free = (
            np.eye(len(start), dtype=bool) if name in kept_diagonal else np.ones(start.shape, bool)
        )
        if name in fixed:
            free &= ~_read_mask(name, fixed[name], start.shape)
            if name in COVARIANCES:
                _check_blocks(name, start, free, model)
        if name == "x0":
            if isinstance(prior, PartialPrior) and prior.stationary_mean.any():
                raise InputError('estimate names x0, so give it as numbers, and not "stationary".')
            free &= ~(prior.diffuse if len(start) > 1 else prior.diffuse.all(axis=0))
        if not free.any():
            why = "fixed or diffuse" if name == "x0" else "fixed"
            raise InputError(f"estimate names {name}, but all its entries are {why}.")
        unknowns[name] = free
    return unknowns


def _read_mask(name: str, value: object, shape: tuple[int, ...]) -> Mask:
    mask = as_real(f'fixed["{name}"]', value)
    if name == "x0" and mask.shape == shape[1:]:
        mask = np.broadcast_to(mask, shape)
    if mask.dtype != bool or mask.squeeze().shape != tuple(size for size in shape if size > 1):
        raise InputError(
            f'fixed["{name}"] must be booleans of shape {shape}, with True for each entry to hold, '
            f"but is {mask.dtype} of shape {mask.shape}. The values are those of the start."
        )
    return mask.reshape(shape)


def _check_blocks(name: str, cov: Array, free: Mask, model: Model) -> None:
    """Refuse a pattern for which the step has no closed form."""
    moving = free.diagonal()
    blocks = (free == free.T).all() and (free @ free == free).all()
    if model.S is not None or not blocks or cov[~free & (moving | moving[:, None])].any():
        raise InputError(
            f"EM can hold entries of {name} only if the others form blocks on its diagonal that "
            "are uncorrelated with the rest, in a model without S. Use ltvkf.fit."
        )


def best_mean(mean: Array, free: Mask, records: Records, setups: list[Setup]) -> Array:
    """The most likely x0. The log-likelihood is quadratic in it, so Newton's step is exact.

    EM's own step, to the smoothed x[0], would crawl under a small P0 and not move under none.
    """

    def slope_at(point: Array) -> Array:
        return by_mean(records.gradients(with_mean(setups, point), frozenset({"x0"})), len(mean))

    (rows, n), slope = mean.shape, slope_at(mean)
    variances = np.concatenate([each.terms["P0"][:, 0] for each in setups]).max(axis=0).diagonal()
    sizes = np.abs(mean).max(axis=0) + np.sqrt(variances)
    curvature = np.zeros((rows, n, n))
    for j in np.flatnonzero(free.any(axis=0)).tolist():
        step = sizes[j] or 1.0
        # Any step is exact but for rounding, so it grows until its effect matches the slope.
        for _ in range(_MOST_LONGER_STEPS):
            change = slope - slope_at(mean + step * np.eye(n)[j])
            curvature[:, j], step = change / step, step * _LONGER_STEP
            if np.abs(change[:, j]).max() >= np.abs(slope[:, j]).max() / _LONGER_STEP:
                break
    curvature *= free[:, None] & free[..., None]
    scales = np.sqrt(np.maximum(curvature.diagonal(axis1=1, axis2=2), 0.0))
    scales = 1 / np.where(scales > 0, scales, np.inf)
    inverse = np.linalg.pinv(curvature * scales[:, None] * scales[..., None], _UNSEEN_MEAN)
    return np.asarray(mean + scales * matvec(np.asarray(inverse, float), scales * slope))


def _totals(records: Records, setups: list[Setup], names: Collection[str]) -> dict[str, Array]:
    slopes = records.gradients(setups)
    return {name: np.sum([each[name][0, 0] for each in slopes], axis=0) for name in names}


def _mean_square(cov: Array, slope: Array, count: int) -> Array:
    """cov + 2 cov slope cov / count, the mean of E[w wᵀ | y], as a Gram matrix."""
    L = factor_semidefinite(cov)
    values, vectors = np.linalg.eigh(np.eye(len(L)) + L.T @ slope @ L * (2 / max(count, 1)))
    return gram(L @ vectors * np.sqrt(np.maximum(values, 0.0)))


def new_covariances(
    model: Model, unknowns: Unknowns, records: Records, setups: list[Setup]
) -> dict[str, Any]:
    """The named covariances after one step.

    The gradient of the log-likelihood is that of the expected complete log-likelihood (Fisher's
    identity), whose maximum is known. So the steps are written in terms of the gradient, and
    inherit its handling of gaps, G, singular covariances and diffuse starts.
    """
    slopes = _totals(records, setups, unknowns.keys() & COVARIANCES)
    steps = sum(data.y.shape[0] * data.y.shape[1] for data in records.data)
    if "S" in slopes:
        slope = joint_noise(slopes["Q"], slopes["S"] / 2, slopes["R"])
        joint, g = _mean_square(joint_noise(model.Q, model.S, model.R), slope, steps), len(model.Q)
        return {"Q": joint[:g, :g], "S": joint[:g, g:], "R": joint[g:, g:]}
    counts = {"Q": steps - sum(len(data.y) for data in records.data), "R": steps}
    new = {name: _mean_square(getattr(model, name), slopes[name], counts[name]) for name in slopes}
    return {name: np.where(unknowns[name], new[name], getattr(model, name)) for name in new}


def new_means(
    model: Model, unknowns: Unknowns, records: Records, setups: list[Setup]
) -> dict[str, Any]:
    """The named coefficients after one step: a regression on the smoothed states."""
    slopes = _totals(records, setups, unknowns.keys() & MEANS)
    states = [
        smooth(model, data.y, *_prior(setup, data), u=data.u, engine=records.engine).smoothed
        for setup, data in zip(setups, records.data, strict=True)
    ]
    new = {}
    for equation in (STATE_MEANS, OUTPUT_MEANS):
        if not (chosen := [name for name in equation if name in unknowns]):
            continue
        noises, squares = [], []
        for setup, data, state in zip(setups, records.data, states, strict=True):
            steps, terms = data.y.shape[1] - (equation is STATE_MEANS), setup.terms
            noise = terms["Q" if equation is STATE_MEANS else "R"]
            if equation is STATE_MEANS and "G" in terms:
                noise = terms["G"] @ noise @ terms["G"].mT
            noises.append(noise)
            squares.append(_regressor_squares(chosen, state.mean, state.cov, data.u, steps))
        columns = [slopes[name].reshape(len(slopes[name]), -1) for name in chosen]
        free = np.column_stack([unknowns[name] for name in chosen])
        change = _solve(noises, squares, np.concatenate(columns, axis=1), free, ", ".join(chosen))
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
    return invert_definite(M) if is_nonsingular(M).all() else None


def _solve(
    noises: list[Array], squares: list[Array], slope: Array, free: Mask, names: str
) -> Array:
    """The change Δ with Σ noise⁻¹ Δ squares = slope in the free entries, and 0 in the others."""
    constant = all(noise.shape[:2] == (1, 1) and (noise == noises[0]).all() for noise in noises)
    if constant:
        sums = [square.sum(axis=(0, 1), keepdims=True) for square in squares]
        noises, squares = noises[:1], [np.sum(sums, axis=0)]
    if constant and free.all():
        return np.asarray(noises[0][0, 0] @ slope @ _determined(squares[0][0, 0], names))
    # Entries are often held in the rows that have no noise, as in a companion form.
    noisy = np.any([noise.any(axis=(0, 1, 2)) for noise in noises], axis=0) | free.all()
    size = int(noisy.sum()) * slope.shape[1]
    total, change, moving = np.zeros((size, size)), np.zeros(slope.shape), free & noisy[:, None]
    if not moving.any():
        return change
    for noise, square in zip(noises, squares, strict=True):
        if (precision := _inverse(noise[..., noisy, :][..., noisy])) is None:
            trouble = (
                "both varies and is singular" if free.all() else "is singular, with entries held"
            )
            raise InputError(
                f"EM cannot estimate {names} where the noise of their equation {trouble}. "
                "Use ltvkf.fit."
            )
        precision = np.broadcast_to(precision, (*square.shape[:2], *precision.shape[2:]))
        blocks = np.tensordot(precision, square, axes=((0, 1), (0, 1)))
        total += blocks.swapaxes(1, 2).reshape(total.shape)
    kept = moving[noisy].ravel()
    change[moving] = _determined(total[np.ix_(kept, kept)], names) @ slope[moving]
    return change


def _determined(information: Array, names: str) -> Array:
    if (inverse := _inverse(information)) is None:
        raise NumericalError(
            f"The data do not determine {names}: what they multiply is linearly dependent, or a "
            "diffuse state is never observed."
        )
    return inverse
