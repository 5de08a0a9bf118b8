"""Prediction-error estimation of any parametrisation of a model."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import as_real, read_array, read_count, read_number
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.model.model import Model
from ltvkf._core.run.engines import CHOOSER, EngineName
from ltvkf.errors import InputError, LimitError
from ltvkf.identification._built import Built
from ltvkf.identification._family import INVALID
from ltvkf.identification._objective import Objective
from ltvkf.identification._pass import Criterion
from ltvkf.identification._records import models_of, read_records
from ltvkf.identification._report import read_progress
from ltvkf.identification._result import FitResult, common_fields, uncertainty, verdict
from ltvkf.identification._search import Search

#: The search keeps dense matrices of the parameters, and filters once for each in every round.
MOST_PARAMETERS = 1000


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
    burn: int = 0,
    tolerance: float = 1e-6,
    max_iterations: int = 1000,
    progress: bool | Callable[[int, float], None] = False,
    engine: EngineName = "auto",
    executor: Executor | None = None,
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
        With a first axis of records, each has its own.
    u : (T, p), (N, T, p), or a list, optional
    criterion : {"loglik", "squared_error"}
        Maximise the log-likelihood, or minimise Σ ‖y[k] − ŷ[k | k−1]‖².
    bounds : (low, high) for each parameter, or scipy.optimize.Bounds, optional
        None is no limit. Equal limits fix a parameter. `build` is never called outside them.
    names : sequence of str, optional
        The parameters' names, for the summary.
    burn : int
        The number of first steps of each record that are filtered, but do not count.
    tolerance : float
        Converged means that Newton's step would gain less log-likelihood than this.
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
    >>> result.params.round(4), result.converged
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
            built, y, u, criterion=criterion, burn=burn, engine=engine, executor=executor
        )
        family = Built(build, x0, P0, records, box)
        objective = Objective(family, records, start, box)
        search = Search(
            objective, tolerance, lambda count, best: show(count, best.loglik), rough=True
        )
        outcome = search.run(most, labels)
        found, bend = outcome.point.params, outcome.curvature
        cov = np.full((len(found), len(found)), np.nan)
        undetermined = outcome.information.undetermined(~outcome.at_bound)
        # Away from an optimum, a Hessian that is not positive says nothing of the parameters.
        if bend is not None and (outcome.converged or (bend.undetermined == undetermined).all()):
            cov, undetermined = bend.cov, bend.undetermined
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
