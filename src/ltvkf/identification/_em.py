"""Expectation–maximisation (Shumway and Stoffer, 1982) for constant terms of a varying model."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_count, read_names, read_number
from ltvkf._core.linalg.stacks import Array, frozen
from ltvkf._core.model.arguments import check_model
from ltvkf._core.model.model import Model, terms_of
from ltvkf._core.run.engines import CHOOSER, EngineName
from ltvkf.errors import ContradictionError, InputError, NumericalError
from ltvkf.identification._em_steps import COVARIANCES, MEANS, new_covariances, new_means
from ltvkf.identification._em_verdict import Judge
from ltvkf.identification._records import read_records
from ltvkf.identification._report import read_progress


@dataclass(frozen=True, eq=False, kw_only=True)
class EMResult:
    """The result of `em`. In a boolean test it is `converged`.

    Attributes
    ----------
    model : Model
        The given model, with the estimates in place.
    loglik : float
    history : (iterations + 1,)
        The log-likelihood at the start and after each iteration. It never decreases.
    converged : bool
        Whether the gradient and the Hessian confirm a local optimum of the estimated terms.
    message : str
        The verdict in words. It names a term that EM cannot move, or an output that makes the
        likelihood unbounded.
    """

    model: Model
    loglik: float
    history: Array
    converged: bool
    message: str

    def __bool__(self) -> bool:
        return self.converged

    @property
    def iterations(self) -> int:
        """How many iterations were made."""
        return len(self.history) - 1

    def __repr__(self) -> str:
        return (
            f"EMResult(loglik={self.loglik:.8g}, iterations={self.iterations}, "
            f"converged={self.converged})"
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
        Converged means that Newton's step would gain less log-likelihood than this.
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
