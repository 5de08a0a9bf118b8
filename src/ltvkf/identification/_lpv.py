"""Identification of affine LPV state-space models with no first guess, and their scores."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ltvkf._core.inputs.arrays import read_count, read_flag, read_names, read_number
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.report import Report
from ltvkf._core.run.engines import EngineName, read_engine
from ltvkf.errors import InputError, LimitError, NumericalError
from ltvkf.filtering import kalman_filter
from ltvkf.identification._fit import (
    MOST_PARAMETERS,
    FitResult,
    common_fields,
    uncertainty,
    verdict,
)
from ltvkf.identification._lpv_family import PRIOR_VARIANCE, LPVFamily
from ltvkf.identification._lpv_start import LPVRecord, Start, Units, first_model, read_signals
from ltvkf.identification._objective import Objective, Point, unbounded
from ltvkf.identification._records import Data, Records, check_history, read_options, read_progress
from ltvkf.identification._search import Minimiser, SearchEnd
from ltvkf.model import LPVModel, simulate
from ltvkf.stability import Certificate, certify

# Unless the user says otherwise, this many first steps, or a fifth of them, are not scored.
_SKIP = 50

# The first models are compared on this many steps, after this many iterations each.
_SCREENED_STEPS = 3000
_SCREENING_ITERATIONS = 25
_ITERATIONS_IN_ONE_BASIS = 60
# The regressions of the first models use at most this many steps.
_REGRESSED_STEPS = 20_000
# An output is taken to have no noise if, at this fraction of at least this many steps, its squared
# error is below this fraction of its variance. A right model has such an error at 14% of its steps.
_QUIET_STEPS, _FEWEST_QUIET_STEPS, _QUIET_ERROR = 0.9, 10, 0.03


@dataclass(frozen=True, eq=False)
class Scores:
    """Root mean square errors, one for each output.

    Attributes
    ----------
    one_step : (m,)
        Of the predictions of y[k] from the data before step k.
    simulation : (m,)
        Of the model's response to u and p, from the state that the skipped steps give. It is huge
        or inf for an unstable plant.
    steps : int
        How many steps were scored.
    """

    one_step: Array
    simulation: Array
    steps: int

    def __str__(self) -> str:
        one_step, simulation = (
            " ".join(f"{value:.4g}" for value in part) for part in (self.one_step, self.simulation)
        )
        return f"one-step RMSE {one_step}, simulation RMSE {simulation}, on {self.steps} steps"

    def __repr__(self) -> str:
        return f"Scores({self})"


def scores_of(
    lpv: LPVModel,
    prior: tuple[Array, Array],
    records: list[LPVRecord],
    skip: int | None,
    engine: EngineName,
) -> Scores:
    """The scores over these records."""
    squares, counts, steps = np.zeros((2, lpv.n_outputs)), np.zeros(lpv.n_outputs), 0
    for record in records:
        first = min(_SKIP, len(record.y) // 5) if skip is None else skip
        if first >= len(record.y):
            raise InputError(f"skip is {first}, but a record has only {len(record.y)} steps.")
        u = record.u if lpv.n_inputs else None
        result = kalman_filter(lpv.at(record.p), record.y, *prior, u=u, engine=engine)
        rest = record.rows(first, None)
        seen = ~np.isnan(rest.y)
        with np.errstate(all="ignore"):
            free = _response(lpv, rest, result.predicted.mean[first])
            errors = np.stack([result.innovations[first:], rest.y - free])
            squares += np.where(seen, errors**2, 0.0).sum(axis=1)
        counts, steps = counts + seen.sum(axis=0), steps + len(seen)
    one_step, simulation = np.sqrt(squares / np.where(counts > 0, counts, np.nan))
    return Scores(one_step, simulation, steps)


def _response(lpv: LPVModel, record: LPVRecord, state: Array) -> Array:
    quiet = lpv.at(record.p).replace(Q=0, R=0, S=None)
    try:
        u = record.u if lpv.n_inputs else None
        return simulate(quiet, len(record.y), state, u=u, rng=0).outputs
    except NumericalError:
        return np.full(record.y.shape, np.inf)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class LPVResult(FitResult):
    """An identified LPV model, with the fields of `FitResult`. Print it for a summary.

    `params` holds the entries of A, B, C, D and the offsets, as `names` lists them. Those that fix
    the basis of the state are marked in `at_bound`, and the others' errors are for that basis.

    Attributes
    ----------
    model : LPVModel
        ``kalman_filter(model.at(p), y, x0, P0, u=u)`` is the predictor that was fitted.
    certificate : Certificate
        Of that predictor, on the training schedule and with the training data's gaps. With
        several records it is the first that fails, or else the slowest.
    training : Scores
    validation : Scores or None
    """

    model: LPVModel
    certificate: Certificate
    training: Scores
    validation: Scores | None

    def score(
        self, y: Any, u: Any, p: Any, *, skip: int | None = None, engine: EngineName = "auto"
    ) -> Scores:
        """The scores on other data, of the shapes that `identify_lpv` takes.

        The first `skip` steps of each record only settle the filter: by default 50, or a fifth.
        """
        lpv = self.model
        records = read_signals(y, u, p, (lpv.n_outputs, lpv.n_inputs, lpv.n_scheduling))
        first = None if skip is None else read_count("skip", skip, minimum=0)
        return scores_of(lpv, (self.x0, self.P0), records, first, read_engine(engine))

    def _report(self) -> Report:
        report, proof = super()._report(), self.certificate
        stable = f"not certified: {' '.join(proof.reasons)}"
        if proof:
            stable = f"certified stable, with a half-life of {proof.half_life:.3g} steps"
        facts = [*report.facts, ("predictor", stable), ("training", str(self.training))]
        if self.validation is not None:
            facts.append(("validation", str(self.validation)))
        headline = f"LPV model of order {self.model.n_states}. {report.headline}"
        return report._replace(headline=headline, facts=facts)


def identify_lpv(
    y: Any,
    u: Any,
    p: Any,
    order: int,
    *,
    scheduled: Sequence[str] = ("A", "B"),
    feedthrough: bool = False,
    offsets: bool = True,
    validation: float | tuple[Any, Any, Any] | None = None,
    tolerance: float = 1e-2,
    max_iterations: int = 1000,
    progress: bool | Callable[[int, float], None] = False,
    engine: EngineName = "auto",
    executor: Executor | None = None,
) -> LPVResult:
    """Fit an LPV model by maximum likelihood, starting from a subspace estimate.

    ::

        x[k+1] = A(p[k]) x[k] + B(p[k]) u[k] + state_offset(p[k])  + G(p[k]) w[k]
        y[k]   = C(p[k]) x[k] + D(p[k]) u[k] + output_offset(p[k]) + v[k]

    Each scheduled term is affine in p. The covariance of (w, v) is constant, and is estimated too.
    The plant may be unstable, and may have been recorded under feedback.

    Parameters
    ----------
    y, u, p : (T, m), (T, inputs) and (T, variables)
        Outputs, inputs and schedule; (T,) will do for one column. NaN in y is missing, and u may
        be None. Several records are lists of arrays, or have a first axis of records.
    order : int
        The number of states.
    scheduled : names among A, B, C, D and G
        The terms that depend on p. If p[k] is computed from y[k], do not schedule C or D: the
        prediction of y[k] would see its answer.
    feedthrough : bool
        Whether there is a D; scheduling it implies that. Likewise, leave it out if u[k] is
        computed from y[k].
    offsets : bool
        Whether to estimate offsets. Each is scheduled if a matrix of its equation is.
    validation : (y, u, p), or a number between 0 and 1, optional
        Other data to score the model on, or the fraction to hold out from the end of each record.
    tolerance, max_iterations, progress, engine, executor
        As for `fit`.

    Raises
    ------
    InputError
        If the signals do not fit each other, one never changes, or they are too short.
    LimitError
        If the model has more than 1000 parameters.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> u, p, y = rng.normal(size=400), rng.uniform(-1, 1, 400), rng.normal(size=400) / 50
    >>> for k in range(399):
    ...     y[k + 1] += (0.5 + 0.3 * p[k]) * y[k] + u[k]
    >>> identify_lpv(y, u, p, order=1, scheduled=["A"]).model.A.ravel().round(2)
    array([0.5, 0.3])
    """
    n, most = read_count("order", order), read_count("max_iterations", max_iterations)
    tolerance, show = read_number("tolerance", tolerance, 0.0), read_progress(progress)
    training, held_out = _split(read_signals(y, u, p), validation)
    names = read_names("scheduled", scheduled, tuple("ABCDG"))
    counts = _count_coefficients(training[0], names, feedthrough, offsets)
    windows = _windows(training, counts, n)
    options, units = read_options("loglik", 0, engine, executor), Units.of(training, offsets)
    standard = [units.standardise(record) for record in training]

    def objective_of(start: Start, records: list[LPVRecord]) -> Objective[LPVFamily]:
        family = LPVFamily(start, units, [record.weights for record in records], "G" in names)
        data = [
            Data((each.y * units.spread.y)[None], each.u[None] if each.u.size else None)
            for each in records
        ]
        held, params = family.held(), family.start
        box = np.where(held, params, -np.inf), np.where(held, params, np.inf)
        return Objective(family, Records(data, None, *options), params, box)

    def report(count: int, best: Point) -> None:
        show(count, best.loglik)

    with np.errstate(all="ignore"):
        regressed = _first_steps(standard, _REGRESSED_STEPS, windows[-1][0])
        screened = _first_steps(standard, _SCREENED_STEPS, 0)
        tried = [objective_of(first_model(regressed, counts, n, *at), screened) for at in windows]
        for objective in tried:
            Minimiser(objective, tolerance, lambda *_: None).explore(
                min(most, _SCREENING_ITERATIONS)
            )
        objective, spent, settled = min(tried, key=lambda each: each.best.cost), 0, False
        while True:
            start = objective.family.restart(objective.best.params, objective.records)
            objective = objective_of(start, standard)
            search = Minimiser(objective, tolerance, report, spent)
            if settled or spent >= most:
                return _result(
                    objective, search.run(most, objective.family.labels()), training, held_out
                )
            before = objective.best.cost
            settled = search.explore(min(most, spent + _ITERATIONS_IN_ONE_BASIS))
            settled, spent = settled or before - objective.best.cost < 1, search.iterations


def _first_steps(records: list[LPVRecord], steps: int, lags: int) -> list[LPVRecord]:
    """About this many observed steps, from the start of each record."""
    each_record = max(steps // len(records), 10 * lags, 100)
    observed = ((~np.isnan(each.y)).any(axis=1).cumsum() for each in records)
    ends = (int(np.searchsorted(count, each_record)) + 1 for count in observed)
    return [each.rows(0, end) for each, end in zip(records, ends, strict=True)]


def _split(records: list[LPVRecord], validation: Any) -> tuple[list[LPVRecord], list[LPVRecord]]:
    if validation is None:
        return records, []
    if isinstance(validation, list | tuple):
        if len(validation) != 3:
            raise InputError(f"validation must be (y, u, p), but has {len(validation)} items.")
        y, u, p = validation
        try:
            return records, read_signals(y, u, p, [signal.shape[1] for signal in records[0]])
        except InputError as error:
            raise InputError(f"In validation: {error}") from None
    fraction = read_number("validation", validation, 0.0, 1.0)
    cuts = [(each, -max(1, round(fraction * len(each.y)))) for each in records]
    return [each.rows(0, cut) for each, cut in cuts], [each.rows(cut, None) for each, cut in cuts]


def _count_coefficients(
    record: LPVRecord, scheduled: set[str], feedthrough: object, offsets: object
) -> dict[str, int]:
    """How many coefficients each term of the mean has."""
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
    return counts


def _windows(records: list[LPVRecord], counts: dict[str, int], n: int) -> list[tuple[int, int]]:
    """For each first model, the lags of its ARX model and how many of (1, p) weigh them."""
    m, inputs, variables = (signal.shape[1] for signal in records[0])
    sizes = {"A": n * n, "B": n * inputs, "C": m * n, "D": m * inputs}
    sizes |= {"state_offset": n, "output_offset": m}
    total = sum(count * sizes[name] for name, count in counts.items()) + (n + m) * (n + m + 1) // 2
    if total > MOST_PARAMETERS:
        raise LimitError(
            f"order {n} makes {total} parameters, and the limit is {MOST_PARAMETERS}. "
            "Lower it, or schedule fewer terms."
        )
    check_history(sum(len(each.y) for each in records), n + m)
    observed = sum(int((~np.isnan(each.y)).sum()) for each in records)
    least, full, windows = -(-n // m), 1 + variables, []
    for lags, depth in (
        (least, full),
        (least + 1, 1),
        (2 * least + 1, full),
        (4 * least + 4, full),
    ):
        rows = sum(max(0, len(each.y) - lags - 1) for each in records)
        width = lags * (m + inputs + 1) * depth * counts["C"]
        if rows >= 2 * max(width, (n + inputs + 1) * full) and observed > total:
            windows.append((lags, depth))
    if not windows or min(len(each.y) for each in records) < 2:
        raise InputError(
            f"y is too short for order {n}: it holds {observed} numbers in {len(records)} "
            f"record(s), and the model has {total} parameters."
        )
    return windows


def _noiseless(objective: Objective[LPVFamily], point: Point) -> list[int]:
    """The outputs whose likelihood is bounded only by the floor of the noise, or by rounding."""
    found: set[int] = set()
    for each in objective.whitened(point):
        floored = each.innovations**2 < _QUIET_ERROR * each.variances
        seen = (~np.isnan(each.innovations)).sum(axis=(0, 1))
        quiet = (floored | each.exact()).sum(axis=(0, 1))
        found.update(
            np.flatnonzero((quiet > _QUIET_STEPS * seen) & (seen >= _FEWEST_QUIET_STEPS)).tolist()
        )
    return sorted(found)


def _result(
    objective: Objective[LPVFamily],
    outcome: SearchEnd,
    training: list[LPVRecord],
    held_out: list[LPVRecord],
) -> LPVResult:
    family, params, engine = objective.family, outcome.point.params, objective.records.engine
    if outputs := _noiseless(objective, outcome.point):
        outcome = replace(outcome, converged=False, reason=unbounded(outputs))
    lpv = LPVModel(**family.arguments(params))
    prior = np.zeros(family.n), np.diag(PRIOR_VARIANCE * family.state_units**2)
    entries, jacobian = family.entries(params)
    # The noise has flat, curved valleys, in which a Hessian is less telling than the information.
    known, free = outcome.information, ~outcome.at_bound
    spread, undetermined = jacobian @ known.directions(free)[0], known.undetermined(free)
    depends, names = jacobian != 0, family.names()
    undetermined, held = depends @ undetermined, ~(depends @ free)
    proofs = [certify(lpv.at(each.p), observed=~np.isnan(each.y)) for each in training]
    return LPVResult(
        params=entries,
        names=names,
        model=lpv,
        x0=prior[0],
        P0=prior[1],
        message=verdict(outcome, names, undetermined, np.zeros_like(held)),
        certificate=max(proofs, key=lambda proof: (not proof, proof.rate)),
        training=scores_of(lpv, prior, training, None, engine),
        validation=scores_of(lpv, prior, held_out, None, engine) if held_out else None,
        **uncertainty(spread @ spread.T, undetermined, held),
        **(common_fields(objective, outcome) | {"n_free": spread.shape[1]}),
    )
