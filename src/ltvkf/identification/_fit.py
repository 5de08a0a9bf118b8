"""Prediction-error estimation of any parametrisation of a model, and what it returns."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import as_real, read_array, read_count, read_number
from ltvkf._core.linalg.stacks import Array, Mask
from ltvkf._core.model.model import Model
from ltvkf._core.report import Alias, Judged, Printed, Report
from ltvkf._core.run.engines import CHOOSER, EngineName
from ltvkf.errors import InputError, LimitError
from ltvkf.identification._family import INVALID, Built, ModelFamily
from ltvkf.identification._objective import Objective, Point, listed
from ltvkf.identification._pass import Criterion
from ltvkf.identification._records import models_of, read_progress, read_records, read_skip
from ltvkf.identification._search import Minimiser, SearchEnd

#: The search keeps dense matrices of the parameters, and filters once for each in every round.
MOST_PARAMETERS = 1000


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FitResult(Judged, Printed):
    """Estimated parameters and their uncertainty. Print it for a summary.

    Attributes
    ----------
    holds : bool
        Whether the gradient and the Hessian confirm a local optimum, within the bounds. It is also
        the result's truth value.
    reasons : tuple of str
        Why they do not, and which parameters are not identifiable or are at a bound.
    params : (k,)
    names : tuple of str
    stderr : (k,)
        From the Hessian of the log-likelihood, or the sandwich formula for the squared error.
        It is inf for a parameter that the data do not determine, and NaN for one at a bound.
    cov : (k, k)
        The covariance of the estimates. Its rows are NaN where `stderr` is not finite.
    model
        The model at `params`.
    x0, P0
        The prior that goes with it.
    loglik, squared_error : float
        Both criteria at `params`, whichever was optimised.
    criterion : str
    identifiable : bool
        Whether the data determine every parameter that is not at a bound.
    at_bound : (k,) of bool
    n_observed : int
        How many numbers of y the criterion counts.
    n_free : int
        How many independent parameters were estimated, as AIC and BIC count them.
    iterations, evaluations : int
        How many steps the optimiser took, and how often the records were filtered.
    """

    params: Array
    names: tuple[str, ...]
    stderr: Array
    cov: Array
    model: Any
    x0: Any
    P0: Any
    loglik: float
    squared_error: float
    criterion: str
    converged: bool
    identifiable: bool
    message: str
    at_bound: Mask
    n_observed: int
    n_free: int
    iterations: int
    evaluations: int

    holds = Alias[bool]("converged")

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why the fit does not hold, and remarks on its parameters."""
        return reasons_in(self.message)

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 n_free − 2 loglik."""
        return 2 * self.n_free - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion, n_free log(n_observed) − 2 loglik."""
        return self.n_free * math.log(self.n_observed) - 2 * self.loglik

    def intervals(self, level: float = 0.95) -> Array:
        """Confidence intervals from the normal approximation, with shape (k, 2)."""
        width = -NormalDist().inv_cdf((1 - read_number("level", level, 0.0, 1.0)) / 2) * self.stderr
        return np.stack([self.params - width, self.params + width], axis=1)

    def summary(self) -> str:
        """The text that printing shows."""
        return str(self)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(parameters={len(self.params)}, loglik={self.loglik:.8g}, "
            f"holds={self.holds}, identifiable={self.identifiable})"
        )

    def _report(self) -> Report:
        table = [("parameter", "estimate", "std. error", "95% interval")]
        for i, (low, high) in enumerate(self.intervals()):
            spread = (f"{self.stderr[i]:.4g}", f"{low:.5g} to {high:.5g}")
            if not np.isfinite(self.stderr[i]):
                unknown = "undetermined" if self.stderr[i] > 0 else "unknown"
                spread = ("held" if self.at_bound[i] else unknown, "")
            table.append((self.names[i], f"{self.params[i]:.7g}", *spread))
        facts = [
            ("log-likelihood", f"{self.loglik:.8g}"),
            ("squared error", f"{self.squared_error:.8g}"),
            ("AIC, BIC", f"{self.aic:.8g}, {self.bic:.8g}"),
        ]
        method = "Maximum likelihood" if self.criterion == "loglik" else "Least squared error"
        return Report(f"{method} on {self.n_observed} numbers", table, facts, [self.message])


def verdict(outcome: SearchEnd, names: Sequence[str], undetermined: Mask, at_bound: Mask) -> str:
    """The outcome in words."""
    words = f"Converged in {outcome.iterations} iterations."
    if not outcome.converged:
        words = f"Not converged. {outcome.reason}"
    if undetermined.any():
        where = "" if outcome.converged else " at this point"
        words += (
            f" Not identifiable{where}: {listed(names, undetermined)} can change, alone or "
            "together, without changing the fit."
        )
    if at_bound.any():
        words += f" At a bound, so without a standard error: {listed(names, at_bound)}."
    return words


def reasons_in(message: str) -> tuple[str, ...]:
    """The parts of a `verdict`, less the one that reports success. Results store only the whole."""
    parts = re.split(" (?=Not identifiable|At a bound, so)", message)
    return tuple(part for part in parts if not part.startswith("Converged in"))


def uncertainty(cov: Array, undetermined: Mask, held: Mask) -> dict[str, Any]:
    """The fields that say how well the parameters are known."""
    unknown = undetermined | held
    cov = np.where(unknown | unknown[:, None], np.nan, cov)
    stderr = np.where(undetermined, np.inf, np.sqrt(np.abs(cov.diagonal())))
    return {"cov": cov, "stderr": stderr, "identifiable": not undetermined.any(), "at_bound": held}


def common_fields(objective: Objective[ModelFamily], outcome: SearchEnd) -> dict[str, Any]:
    """The fields that do not depend on how the parameters are presented."""
    # Once more, not as a trial, so that any warning of the filter reaches the user.
    records, movable, point = objective.records, objective.movable, outcome.point
    point = Point(
        point.params, point.setups, records.errors(point.setups, trial=False, keep=False), 0.0
    )
    free = movable.sum()
    if outcome.curvature is not None:
        free = outcome.curvature.rank + (outcome.at_bound & movable).sum()
    return {
        "loglik": point.loglik,
        "squared_error": point.squared_error,
        "criterion": records.criterion,
        "converged": outcome.converged,
        "n_observed": records.observed if records.criterion == "loglik" else point.count,
        "n_free": int(free),
        "iterations": outcome.iterations,
        "evaluations": objective.evaluations + 1,
    }


def fit(
    build: Callable[[Array], Model | Sequence[Model]],
    params: ArrayLike,
    y: ArrayLike | Sequence[ArrayLike],
    x0: ArrayLike | Callable[[Array], ArrayLike],
    P0: ArrayLike | Callable[[Array], ArrayLike],
    *,
    u: ArrayLike | Sequence[ArrayLike] | None = None,
    criterion: Criterion = "loglik",
    bounds: Any = None,
    names: Sequence[str] | None = None,
    skip: int = 0,
    tolerance: float = 1e-6,
    max_iterations: int = 1000,
    progress: bool | Callable[[int, float], None] = False,
    engine: EngineName = "auto",
    executor: Executor | None = None,
    burn: int | None = None,
) -> FitResult:
    """Find the parameters whose model predicts the data best.

    Parameters
    ----------
    build : function
        `build(params)` returns a `Model`, or a list with one for each record. It should be smooth,
        and needs no derivatives. A ValueError or ArithmeticError marks `params` as invalid.
    params : (k,)
        The start. Scales do not matter, and variances may be parameters as they are.
    y : (T, m), (N, T, m), or a list of records that may differ in length
    x0, P0 : arrays as for `kalman_filter`, or functions of `params`
        With a first axis of records, each has its own. A "stationary" prior follows the model.
    u : (T, p), (N, T, p), or a list, optional
    criterion : {"loglik", "squared_error"}
        Maximise the log-likelihood, or minimise Σ ‖y[k] − ŷ[k | k−1]‖².
    bounds : (low, high) for each parameter, or scipy.optimize.Bounds, optional
        None is no limit. Equal limits fix a parameter. `build` is never called outside them.
    names : sequence of str, optional
        The parameters' names, for the summary.
    skip : int
        The number of first steps of each record that are filtered, but do not count.
    tolerance : float
        The result holds if Newton's step would gain less log-likelihood than this.
    max_iterations : int
    progress : bool or function
        True writes a line a second to stderr. A function gets (iteration, log-likelihood).
    engine : {"auto", "numpy", "numba"}
    executor : concurrent.futures.Executor, optional
        Filters the records. Only arrays are sent to it, so `build` need not pickle.

    Returns
    -------
    FitResult
        Failure to converge, and parameters that are not identifiable, are reported in it.

    Raises
    ------
    InputError
        If an argument is wrong, or the start gives no valid model.
    LimitError
        With more than 1000 parameters, or if the filter's history cannot fit in memory.
    ExecutorError
        If the executor fails.

    Examples
    --------
    The variance of white noise is estimated by the mean square:

    >>> result = fit(lambda p: Model(A=0, C=0, Q=0, R=p[0]), [100.0], [1, -2, 3, -4], 0, 0)
    >>> result.params.round(4), result.holds
    (array([7.5]), True)
    """
    if not callable(build):
        raise InputError(
            f"build must be a function from parameters to a Model, but is a {type(build).__name__}."
        )
    start = _read_params(params)
    labels = _read_names(names, len(start))
    box = _read_bounds(bounds, start, labels)
    most = read_count("max_iterations", max_iterations)
    tolerance, show = read_number("tolerance", tolerance, 0.0), read_progress(progress)
    # Trial parameters may make the user's arithmetic overflow; the model then refuses the result.
    with np.errstate(all="ignore"), CHOOSER.search():
        try:
            built = build(start.copy())
        except INVALID as error:
            raise InputError(f"The starting parameters give no valid model: {error}") from error
        models_of(built, name="What build returns")
        records = read_records(
            built,
            y,
            u,
            criterion=criterion,
            skip=read_skip(skip, burn),
            engine=engine,
            executor=executor,
        )
        family = Built(build, x0, P0, records, box)
        objective = Objective(family, records, start, box)
        search = Minimiser(
            objective, tolerance, lambda count, best: show(count, best.loglik), rough=True
        )
        outcome = search.run(most, labels)
        found, hessian = outcome.point.params, outcome.curvature
        cov = np.full((len(found), len(found)), np.nan)
        undetermined = outcome.information.undetermined(~outcome.at_bound)
        # Away from an optimum, a Hessian that is not positive says nothing of the parameters.
        if hessian is not None and (
            outcome.converged or (hessian.undetermined == undetermined).all()
        ):
            cov, undetermined = hessian.cov, hessian.undetermined
        mean, spread = family.prior_at(found)
        return FitResult(
            params=found,
            names=labels,
            model=build(found.copy()),
            x0=mean,
            P0=spread,
            message=verdict(outcome, labels, undetermined, outcome.at_bound),
            **uncertainty(cov, undetermined, outcome.at_bound),
            **common_fields(objective, outcome),
        )


def _read_params(params: object) -> Array:
    start = np.atleast_1d(read_array("params", params))
    if start.ndim > 1 or not start.size:
        raise InputError(f"params has shape {start.shape}, but it must be (k,), with k at least 1.")
    if len(start) > MOST_PARAMETERS:
        raise LimitError(
            f"params has {len(start)} entries, and the limit is {MOST_PARAMETERS}. For more, give "
            "ltvkf.gradient to an optimiser of limited memory."
        )
    return start


def _read_names(names: Any, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"params[{i}]" for i in range(count))
    if isinstance(names, str) or not hasattr(names, "__len__") or len(names) != count:
        raise InputError(f"names must list {count} names, as params does, but is {names!r:.60}.")
    return tuple(map(str, names))


def _read_bounds(bounds: Any, start: Array, names: tuple[str, ...]) -> tuple[Array, Array]:
    count = len(start)
    if bounds is None:
        return np.full(count, -np.inf), np.full(count, np.inf)
    if hasattr(bounds, "lb"):
        bounds = np.stack(np.broadcast_arrays(bounds.lb, bounds.ub), axis=-1)
        bounds = np.repeat(bounds, count, axis=0) if len(bounds) == 1 else bounds
    pairs = as_real("bounds", bounds).astype(np.float64)
    if pairs.shape != (count, 2):
        raise InputError(
            f"bounds has shape {pairs.shape}, but it must hold one (low, high) for each of the "
            f"{count} parameters."
        )
    lower, upper = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T
    for name, value, low, high in zip(names, start, lower, upper, strict=True):
        if not low <= value <= high:
            raise InputError(f"{name} starts at {value:g}, outside its bounds ({low:g}, {high:g}).")
    return lower, upper
