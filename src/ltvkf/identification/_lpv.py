"""Linear and LPV state-space models from inputs and outputs, with no first guess."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np

from ltvkf._core.inputs.arrays import read_choice, read_count, read_flag, read_names, read_number
from ltvkf._core.model.model import Model
from ltvkf._core.run.engines import EngineName
from ltvkf.errors import InputError
from ltvkf.identification._em import EMResult
from ltvkf.identification._fit import FitResult, common_fields, uncertainty, verdict
from ltvkf.identification._lpv_family import PRIOR_VARIANCE
from ltvkf.identification._lpv_search import (
    ROUGH_ITERATIONS,
    BlackBox,
    Estimate,
    LikelihoodSearch,
    best_model,
)
from ltvkf.identification._lpv_simulation import best_simulation, linear_start, search_from
from ltvkf.identification._lpv_start import given_model, padded
from ltvkf.identification._order import choose_order
from ltvkf.identification._penalty import is_stable
from ltvkf.identification._records import read_options, read_progress
from ltvkf.identification._scores import LPVResult, Predictor, check_no_algebraic_loop
from ltvkf.identification._signals import LPVRecord, Units, read_signals
from ltvkf.model import LPVModel
from ltvkf.stability import certify

FitCriterion: TypeAlias = Literal["loglik", "simulation"]
Order: TypeAlias = int | Literal["auto"] | None
Beginning: TypeAlias = FitResult | EMResult | Model | LPVModel | None

# Well above the difference in log-likelihood that the basis of the prior makes.
_CLEARLY_LIKELIER = 10.0


def identify(
    y: Any,
    u: Any = None,
    order: Order = None,
    *,
    criterion: FitCriterion = "loglik",
    feedthrough: bool = False,
    offsets: bool = True,
    start: Beginning = None,
    regularization: float = 0.0,
    stable: bool = False,
    validation: float | tuple[Any, ...] | None = None,
    tolerance: float = 1e-2,
    max_iterations: int = 1000,
    progress: bool | Callable[[int, float], None] = False,
    engine: EngineName = "auto",
    executor: Executor | None = None,
) -> LPVResult:
    """Fit a linear model, starting from a subspace estimate.

    ::

        x[k+1] = A x[k] + B u[k] + state_offset  + w[k]
        y[k]   = C x[k] + D u[k] + output_offset + v[k]

    The covariance of (w, v) is estimated too. The arguments and the errors are those of
    `identify_lpv`, without p.

    Returns
    -------
    LPVResult
        Its `model` is a `Model`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> u, y = rng.normal(size=300), rng.normal(size=300) / 50
    >>> for k in range(299):
    ...     y[k + 1] += 0.8 * y[k] + u[k]
    >>> result = identify(y, u, order="auto")
    >>> result.order, result.model.A.round(2)
    (1, array([[0.8]]))
    """
    result = identify_lpv(
        y,
        u,
        None,
        order,
        criterion=criterion,
        feedthrough=feedthrough,
        offsets=offsets,
        start=start,
        regularization=regularization,
        stable=stable,
        validation=validation,
        tolerance=tolerance,
        max_iterations=max_iterations,
        progress=progress,
        engine=engine,
        executor=executor,
    )
    return replace(result, model=result.model.at(0.0))


def identify_lpv(
    y: Any,
    u: Any,
    p: Any,
    order: Order = None,
    *,
    scheduled: Sequence[str] = ("A", "B"),
    criterion: FitCriterion = "loglik",
    feedthrough: bool = False,
    offsets: bool = True,
    start: Beginning = None,
    regularization: float = 0.0,
    stable: bool = False,
    validation: float | tuple[Any, ...] | None = None,
    tolerance: float = 1e-2,
    max_iterations: int = 1000,
    progress: bool | Callable[[int, float], None] = False,
    engine: EngineName = "auto",
    executor: Executor | None = None,
) -> LPVResult:
    """Fit an LPV model, starting from a subspace estimate.

    ::

        x[k+1] = A(p[k]) x[k] + B(p[k]) u[k] + state_offset(p[k])  + G(p[k]) w[k]
        y[k]   = C(p[k]) x[k] + D(p[k]) u[k] + output_offset(p[k]) + v[k]

    Each scheduled term is affine in p. The covariance of (w, v) is estimated too.

    Parameters
    ----------
    y, u : (T, m) and (T, inputs)
        Outputs and inputs; (T,) will do for one column. NaN in y is missing, and u may be None.
        Several records are lists of arrays, or have a first axis of records.
    p : (T, variables), a function, or None
        The schedule, in the same form. A function of the vectors (y[k], u[k]) makes a
        self-scheduled model, whose simulation computes p from its own output. With None the model
        is linear.
    order : int or "auto"
        The number of states. "auto" tries 1, 2, … and takes the least BIC, or for the simulation
        the last clear gain on a part that is held out. With `start`, it may be left out.
    scheduled : names among A, B, C, D, G, Q and R
        The terms that depend on p. G and Q both mean G(p). R makes the standard deviation of each
        entry of v affine in p. If p[k] is computed from y[k], do not schedule C, D or R: the
        prediction of y[k] would see its answer.
    criterion : {"loglik", "simulation"}
        Maximise the likelihood of the one-step predictions, which suits unstable plants and
        feedback too. Or go on from there, and minimise the error of a free run.
    feedthrough : bool
        Whether there is a D; scheduling it implies that. Likewise, leave it out if u[k] is
        computed from y[k].
    offsets : bool
        Whether to estimate offsets. Each is scheduled if a matrix of its equation is.
    start : a result, a constant Model or an LPVModel, optional
        Where the search begins, in place of the subspace estimate. Terms that it lacks start at 0;
        a model without offsets is also tried as one of the deviations from the signals' means.
    regularization : float
        λ, which adds λ ‖θ‖² / 2 for each observed number to the negative log-likelihood. θ holds
        the coefficients for signals and states of unit size.
    stable : bool
        Whether the poles must lie inside the unit circle. A must be constant, and p no function.
    validation : (y, u, p), (y, u), or a number between 0 and 1, optional
        Other data to score the model on, or the fraction to hold out from the end of each record.
    tolerance, max_iterations, progress, engine, executor
        As for `fit`. `max_iterations` holds for each stage of the search.

    Raises
    ------
    InputError
        If the signals do not fit each other or the start, one never changes, or they are too short.
    LimitError
        If the model has more than 1000 parameters.
    NumericalError
        If the criterion is the simulation, and no first model has a free run that stays finite.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> u, p, y = rng.normal(size=400), rng.uniform(-1, 1, 400), rng.normal(size=400) / 50
    >>> for k in range(399):
    ...     y[k + 1] += (0.5 + 0.3 * p[k]) * y[k] + u[k]
    >>> identify_lpv(y, u, p, order=1, scheduled=["A"]).model.A.ravel().round(2)
    array([0.5, 0.3])
    """
    n, names = _read_order(order, start), read_names("scheduled", scheduled, tuple("ABCDGQR"))
    simulated = read_choice("criterion", criterion, ("loglik", "simulation")) == "simulation"
    if (weight := read_number("regularization", regularization)) < 0:
        raise InputError(f"regularization must be 0 or more, but is {weight:g}.")
    training, held_out = _split(read_signals(y, u, p), validation, p if callable(p) else None)
    counts = _count_coefficients(training[0], names, feedthrough, offsets)
    if max(counts.values()) == 1:  # Nothing is scheduled.
        p = None
        training, held_out = (
            [each._replace(p=each.p[:, :0]) for each in part] for part in (training, held_out)
        )
    elif read_flag("stable", stable) and (counts["A"] > 1 or callable(p)):
        raise InputError(
            "stable=True is for linear models, and those with a constant A and a recorded p: "
            "stable poles at each p do not make another LPV model stable. Use "
            'criterion="simulation", which avoids models that diverge on these data.'
        )
    if callable(p):
        check_no_algebraic_loop(names)
    _, _, engine, executor = read_options("loglik", 0, engine, executor)
    problem = BlackBox(
        records=training,
        units=Units.of(training, offsets),
        counts=counts,
        function=p if callable(p) else None,
        regularization=weight,
        stable=read_flag("stable", stable),
        tolerance=read_number("tolerance", tolerance, 0.0),
        max_iterations=read_count("max_iterations", max_iterations),
        show=_read_progress(progress),
        engine=engine,
        executor=executor,
    )
    problem.windows(n or 1)
    with np.errstate(all="ignore"):
        n, choice = (n, {}) if n else choose_order(problem, simulated)
        if problem.function is not None and any(np.isnan(each.y).any() for each in training):
            # p in the gaps needs a model, so a first fit takes it from the last output seen.
            if start is None:
                start = _result(problem, _begun(problem, n, None).finish(), [])
            problem = _rescheduled(problem, start)
        estimate = _fit(problem, n, start, simulated)
        return replace(_result(problem, estimate, held_out), **choice)


def _read_order(order: object, start: object) -> int | None:
    """None for "auto"."""
    auto = isinstance(order, str) and order == "auto"
    if start is None:
        if order is None or (isinstance(order, str) and not auto):
            raise InputError(f'order must be a whole number or "auto", but is {order!r:.60}.')
        return None if auto else read_count("order", order)
    n = _model_of(start).n_states
    if not auto and order is not None and read_count("order", order) != n:
        raise InputError(f"order is {order}, but start has {n} states.")
    return n


def _model_of(start: object) -> Model | LPVModel:
    model = start.model if isinstance(start, FitResult | EMResult) else start
    if not isinstance(model, Model | LPVModel):
        raise InputError(
            f"start must be a result, a Model or an LPVModel, but is a {type(model).__name__}."
        )
    if isinstance(model, Model) and (model.period != 1 or model.periodic or model.n_series):
        raise InputError("start must be a Model that is the same at all steps and for all series.")
    return model


def _read_progress(progress: object) -> Callable[[str, int, float], None]:
    """As `read_progress`, with the stage of the search in each line."""
    call, last = read_progress(progress), -math.inf

    def show(stage: str, iteration: int, loglik: float) -> None:
        nonlocal last
        if progress is not True:
            call(iteration, loglik)
        elif time.monotonic() - last >= 1:
            last = time.monotonic()
            print(f"{stage}, iteration {iteration}: log-likelihood {loglik:.10g}", file=sys.stderr)

    return show


def _split(
    records: list[LPVRecord], validation: Any, function: Any
) -> tuple[list[LPVRecord], list[LPVRecord]]:
    if validation is None:
        return records, []
    if isinstance(validation, list | tuple):
        widths = [signal.shape[1] for signal in records[0]]
        recorded = function is None and widths[2]
        if len(validation) != 3 and (recorded or len(validation) != 2):
            raise InputError(
                f"validation must be {'(y, u, p)' if recorded else '(y, u)'}, but has "
                f"{len(validation)} items."
            )
        try:
            p = validation[-1] if recorded else function
            if recorded and callable(p):
                raise InputError("p must be an array, as it is for the training data.")
            return records, read_signals(validation[0], validation[1], p, widths)
        except InputError as error:
            raise InputError(f"In validation: {error}") from None
    fraction = read_number("validation", validation, 0.0, 1.0)
    cuts = [(each, -max(1, round(fraction * len(each.y)))) for each in records]
    return [each.rows(0, cut) for each, cut in cuts], [each.rows(cut, None) for each, cut in cuts]


def _count_coefficients(
    record: LPVRecord, scheduled: set[str], feedthrough: object, offsets: object
) -> dict[str, int]:
    """How many coefficients each term has."""
    feedthrough, offsets = read_flag("feedthrough", feedthrough), read_flag("offsets", offsets)
    inputs, direct = bool(record.u.shape[1]), feedthrough or "D" in scheduled
    present = {"A": True, "B": inputs, "C": True, "D": inputs and direct}
    if direct and not inputs:
        raise InputError("D was asked for, by feedthrough or scheduled, but u is None.")
    full = 1 + record.p.shape[1]
    counts = {name: full if name in scheduled else 1 for name in present if present[name]}
    if offsets:
        counts["state_offset"] = max(counts["A"], counts.get("B", 1))
        counts["output_offset"] = max(counts["C"], counts.get("D", 1))
    noises = {"G": scheduled & {"G", "Q"}, "H": "R" in scheduled}
    return counts | {name: full for name in noises if noises[name] and full > 1}


def _predictor_of(problem: BlackBox, start: object) -> Predictor:
    """That of the user's start, checked against the data."""
    model, first = _model_of(start), problem.records[0]
    variables = model.n_scheduling if isinstance(model, LPVModel) else 0
    sizes = {
        "outputs": model.n_outputs,
        "inputs": model.n_inputs,
        "scheduling variables": variables,
    }
    for (name, size), signal in zip(sizes.items(), first, strict=True):
        if size != signal.shape[1] and (size or name == "outputs"):
            raise InputError(f"start has {size} {name}, but this fit has {signal.shape[1]}.")
    units = problem.units.of_states(model.n_states)
    P0 = np.diag(PRIOR_VARIANCE * units**2)
    return Predictor(model, 0 * units, P0, problem.function, problem.engine)


def _rescheduled(problem: BlackBox, start: object) -> BlackBox:
    records = list(map(_predictor_of(problem, start).rescheduled, problem.records))
    return replace(problem, records=records)


def _begun(problem: BlackBox, n: int, start: object) -> LikelihoodSearch:
    """A search that has its first models."""
    search = LikelihoodSearch(problem)
    if start is None:
        search.screen(n)
        return search
    predictor = _predictor_of(problem, start)
    model, readings = predictor.model, [problem]
    if "state_offset" in problem.counts and model.state_offset is model.output_offset is None:
        # A linearisation describes deviations, and is far off at the level of the data.
        readings.append(_in_deviations(problem))
    for data in readings:
        errors = np.concatenate([predictor.filter(each).innovations for each in data.records])
        # The median is not swayed by the first steps, in which the prior is forgotten.
        first = given_model(model, data.units, problem.counts, np.nanmedian(errors**2, 0))
        if not isinstance(start, LPVResult):  # Its basis is arbitrary; its noise may be singular.
            family = problem.family(first._replace(noise=padded(first.noise)), problem.standard)
            first = best_model(problem.objective(family, problem.standard))
        search.offer(first)
    return search


def _in_deviations(problem: BlackBox) -> BlackBox:
    """The problem with y and u less their means. Its standardised signals are the same."""
    centre = problem.units.centre
    records = [each._replace(y=each.y - centre.y, u=each.u - centre.u) for each in problem.records]
    units = replace(problem.units, centre=centre._replace(y=0 * centre.y, u=0 * centre.u))
    return replace(problem, records=records, units=units)


def _beside_first_guess(problem: BlackBox, n: int, estimate: Estimate) -> Estimate:
    """With a remark if the user's start has led to less than a subspace estimate gives at once."""
    guesses = LikelihoodSearch(problem)
    for guess in problem.first_models(n):
        if not problem.stable or is_stable(guess.terms["A"][0]):
            guesses.offer(guess)
    if (gain := estimate.objective.best.cost - guesses.least_cost) <= _CLEARLY_LIKELIER:
        return estimate
    remark = (
        "Note: the start has led to a poor model. The first guess that is made without one has a "
        f"log-likelihood that is higher by {gain:.3g}, so leave start out."
    )
    return estimate._replace(remarks=(*estimate.remarks, remark))


def _fit(problem: BlackBox, n: int, start: object, simulated: bool) -> Estimate:
    search = _begun(problem, n, start)
    if not simulated:
        estimate = search.finish()
        return estimate if start is None else _beside_first_guess(problem, n, estimate)
    if start is not None:
        return best_simulation(search_from(problem, search.models()))
    search.descend(min(ROUGH_ITERATIONS, problem.max_iterations))
    return best_simulation(search_from(problem, search.models() + linear_start(problem, n)))


def _result(problem: BlackBox, estimate: Estimate, held_out: list[LPVRecord]) -> LPVResult:
    objective, outcome = estimate.objective, estimate.outcome
    family, params = objective.family, objective.best.params
    predictor = problem.predictor(objective)
    (entries, jacobian), names = family.entries(params), family.names()
    jacobian = jacobian[:, : family.count]
    spread, depends = jacobian @ estimate.spread, jacobian != 0
    undetermined, held = depends @ estimate.undetermined, ~(depends @ estimate.free)
    proofs = [
        certify(predictor.along(each), observed=~np.isnan(each.y)) for each in problem.records
    ]
    words = verdict(outcome, names, undetermined, np.zeros_like(held))
    words = words.replace("go on from these parameters", "give this result as start")
    words = words.replace("It may be unbounded, or build may not be smooth", "Try another order")
    fields = common_fields(objective, outcome)
    fields["n_free"] = estimate.n_free
    if estimate.states is not None:
        fields |= {
            "criterion": "simulation",
            "initial_states": estimate.states * family.state_units,
        }
    return LPVResult(
        params=entries,
        names=names,
        model=predictor.model,
        x0=predictor.x0,
        P0=predictor.P0,
        message=" ".join([words, *estimate.remarks]),
        certificate=max(proofs, key=lambda proof: (not proof, proof.rate)),
        training=predictor.scores(problem.records),
        validation=predictor.scores(held_out) if held_out else None,
        schedule=problem.function,
        **uncertainty(spread @ spread.T, undetermined, held),
        **fields,
    )
