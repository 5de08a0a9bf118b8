"""Expectation–maximisation (Shumway and Stoffer, 1982) for constant terms of a varying model."""

from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_count, read_names, read_number
from ltvkf._core.linalg.definite import invert_definite, is_nonsingular
from ltvkf._core.linalg.stacks import (
    Array,
    factor_semidefinite,
    frozen,
    gram,
)
from ltvkf._core.model.arguments import check_model
from ltvkf._core.model.model import Model, joint_noise, terms_of
from ltvkf._core.report import Alias, Judged
from ltvkf._core.run.engines import CHOOSER, EngineName
from ltvkf.errors import ContradictionError, InputError, NumericalError
from ltvkf.identification._em_verdict import COVARIANCES, MEANS, OUTPUT_MEANS, STATE_MEANS, Judge
from ltvkf.identification._fit import reasons_in
from ltvkf.identification._records import Data, Records, Setup, read_progress, read_records
from ltvkf.smoothing import smooth


@dataclass(frozen=True, eq=False, kw_only=True)
class EMResult(Judged):
    """The result of `em`.

    Attributes
    ----------
    model : Model
        The given model, with the estimates in place.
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
    estimate : names among Q, R, A, B, state_offset, C, D and output_offset
        In a model with S, they must be exactly Q, R and S.
    diagonal : names among Q and R
        The covariances to keep diagonal.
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
    setups = records.setups(model, prior)
    errors = records.errors(setups, trial=False)
    history = [sum(each.loglik for each in errors)]
    judge = Judge(records, names, kept_diagonal, tolerance, (setups, errors))
    with CHOOSER.search():
        for iteration in range(1, most + 1):
            new, moved = model, setups
            if judge.newton:
                new = new.replace(**judge.newton)
                moved = records.setups(new, prior)
            # Two half steps, each with an expectation of its own, so that each is an exact EM step.
            if not names.isdisjoint(MEANS):
                new = new.replace(**new_means(new, names, records, moved))
                moved = records.setups(new, prior)
            if not names.isdisjoint(COVARIANCES):
                new = new.replace(**new_covariances(new, names, kept_diagonal, records, moved))
                moved = records.setups(new, prior)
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
                model, setups, errors = new, moved, found
                history.append(loglik)
                show(iteration, loglik)
            reason = judge.verdict(setups, (errors, found), history, gain, most - iteration)
            if reason is not None:
                break
    message = (
        f"Not converged. {reason}" if reason else f"Converged in {len(history) - 1} iterations."
    )
    trace = frozen(np.array(history))
    return EMResult(
        model=model, loglik=history[-1], history=trace, converged=not reason, message=message
    )


def _read_choices(model: Model, estimate: object, diagonal: object) -> tuple[set[str], set[str]]:
    names = read_names("estimate", estimate, (*COVARIANCES, *MEANS))
    kept = read_names("diagonal", diagonal, ("Q", "R"))
    if not names:
        raise InputError("estimate is empty, but it must name at least one term.")
    for name in sorted(names):
        term = terms_of(model).get(name)
        if term is None:
            raise InputError(f"estimate names {name}, but the model has none to start from.")
        if not term.is_constant or getattr(model, name).ndim > len(term.shape):
            raise InputError(
                f"estimate names {name}, which varies in this model. EM estimates one constant "
                "for all steps and series; ltvkf.fit takes any parametrisation."
            )
    if model.S is not None and (names != set(COVARIANCES) or kept):
        raise InputError(
            "The model has S, so EM can only estimate Q, R and S, together and in full. "
            "Use ltvkf.fit for anything else."
        )
    for name in sorted(kept):
        start = getattr(model, name)
        if name not in names or (start != np.diag(start.diagonal())).any():
            raise InputError(f"diagonal names {name}, so it must be estimated and start diagonal.")
    return names, kept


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
    """The named covariances after one step.

    The gradient of the log-likelihood is that of the expected complete log-likelihood (Fisher's
    identity), whose maximum is known. So the steps are written in terms of the gradient, and
    inherit its handling of gaps, G, singular covariances and diffuse starts.
    """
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
    for equation in (STATE_MEANS, OUTPUT_MEANS):
        if not (chosen := [name for name in equation if name in names]):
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
    return invert_definite(M) if is_nonsingular(M).all() else None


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
