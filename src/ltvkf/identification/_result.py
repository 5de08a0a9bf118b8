"""What a fit returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from ltvkf._core.inputs.arrays import read_number
from ltvkf._core.linalg.stacks import Array, Mask
from ltvkf.identification._family import Family
from ltvkf.identification._objective import Objective, Point
from ltvkf.identification._report import Report, listed
from ltvkf.identification._search import Outcome


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FitResult:
    """Estimated parameters and their uncertainty. Print it for a summary.

    In a boolean test it is `converged`.

    Attributes
    ----------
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
    converged : bool
        Whether the gradient and the Hessian confirm a local optimum, within the bounds.
    identifiable : bool
        Whether the data determine every parameter that is not at a bound.
    message : str
        The verdict and its reasons, in words.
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

    def __bool__(self) -> bool:
        return self.converged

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
        return self._report().text()

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(parameters={len(self.params)}, loglik={self.loglik:.8g}, "
            f"converged={self.converged}, identifiable={self.identifiable})"
        )

    def _repr_html_(self) -> str:
        return self._report().html()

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


def verdict(outcome: Outcome, names: Sequence[str], undetermined: Mask, at_bound: Mask) -> str:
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


def uncertainty(cov: Array, undetermined: Mask, held: Mask) -> dict[str, Any]:
    """The fields that say how well the parameters are known."""
    unknown = undetermined | held
    cov = np.where(unknown | unknown[:, None], np.nan, cov)
    stderr = np.where(undetermined, np.inf, np.sqrt(np.abs(cov.diagonal())))
    return {"cov": cov, "stderr": stderr, "identifiable": not undetermined.any(), "at_bound": held}


def common_fields(objective: Objective[Family], outcome: Outcome) -> dict[str, Any]:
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
