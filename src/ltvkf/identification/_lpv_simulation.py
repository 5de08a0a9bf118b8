"""A fit by the simulation criterion: its starts, its noise model, and limits on its poles."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from ltvkf._core.report import format_rate
from ltvkf.errors import NumericalError
from ltvkf.identification._lpv_search import (
    HELD_STABLE,
    ROUGH_ITERATIONS,
    BlackBox,
    Estimate,
    LikelihoodSearch,
    PenalisedObjective,
    best_model,
)
from ltvkf.identification._lpv_start import Start, padded
from ltvkf.identification._output_error import OutputErrorSearch
from ltvkf.identification._penalty import STABLE_RADIUS, Barrier, is_stable, reflected
from ltvkf.identification._scores import skipped
from ltvkf.identification._search import Minimiser
from ltvkf.identification._signals import Units

# Each start gets this many iterations, the better half as many again, and so on.
_TRIAL_ITERATIONS = 8
# With more numbers than this in the Jacobian, only the two best starts are tried.
_SMALL_JACOBIAN = 500_000
# The barrier's weights, in units of the errors' correlation time. The first clears the edge.
_HEAVY_BARRIER, _LIGHT_BARRIER = 1.0, 0.03
# Runs are restarted from the filter's state at these fractions of each record.
_RESTARTS = (0.0, 0.2, 0.4, 0.6)
# A model leans on its fitted first state if those runs have this many times its mean square error.
# Restarts cost a right model with fast poles a few percent, and an overfitted one a factor of 2 up.
_FRAGILE = 1.25
# Such a model gets a process noise of these fractions of the covariance of the state's increments.
_PROCESS_NOISES = (1e-3, 3e-2, 1.0)
# If that is not enough, its time constants are limited to these fractions of the record in turn.
_TIME_CONSTANTS = (1 / 2, 1 / 5, 1 / 12, 1 / 30)
# The most likely noise is kept if its restarts have at most this many times the least error.
_WORTH_THE_LIKELIHOOD = 1.1


def _calmed(start: Start, steps: float, schedule: float = 1.0) -> Start:
    """The model with poles that decay within `steps`, and with its dependence on p scaled."""
    terms = {name: term.copy() for name, term in start.terms.items()}
    for name in terms.keys() - {"G", "H"}:
        terms[name][1:] *= schedule
    terms["A"][0] = reflected(terms["A"][0], steps)
    return start._replace(terms=terms)


def linear_start(problem: BlackBox, n: int) -> list[Start]:
    """For a self-scheduled model, a start whose scheduled coefficients are all zero.

    A predictor that is given p can learn y through it, and then has no linear part to fall back on.
    """
    if problem.function is None:
        return []
    counts = {name: 1 for name in problem.counts if name not in "GH"}
    records = [each._replace(p=each.p[:, :0]) for each in problem.records]
    centre, spread = problem.units.centre, problem.units.spread
    units = Units(centre._replace(p=centre.p[:0]), spread._replace(p=spread.p[:0]))
    linear = replace(problem, records=records, units=units, counts=counts, show=lambda *_: None)
    search = LikelihoodSearch(linear)
    search.screen(n, _TRIAL_ITERATIONS)
    start = best_model(search.best)
    zeros = {name: [(0, problem.counts[name] - 1), (0, 0), (0, 0)] for name in counts}
    return [start._replace(terms={name: np.pad(start.terms[name], zeros[name]) for name in counts})]


def _cost(search: OutputErrorSearch) -> float:
    return search.best.cost


def search_from(problem: BlackBox, starts: list[Start]) -> OutputErrorSearch:
    """The most promising search from these models, of which the first predicts best.

    A model that predicts well may run away when it is left to itself, so calmer ones are tried too.
    """
    searches = []
    for start in starts:
        calmer = [] if is_stable(start.terms["A"][0]) else [_calmed(start, problem.longest)]
        searches.append(min((OutputErrorSearch(problem, s) for s in (start, *calmer)), key=_cost))
    if problem.records[0].p.size:
        searches.append(OutputErrorSearch(problem, _calmed(starts[0], problem.longest, 0.0)))
    searches = sorted((each for each in searches if _cost(each) < np.inf), key=_cost)
    if not searches:
        raise NumericalError(
            "The free run of every first model diverges, or leaves the domain of p. Define p for "
            "every y, for instance by clipping, or give another start."
        )
    searches, most = searches[: 2 if searches[0].size > _SMALL_JACOBIAN else None], 0
    while len(searches) > 1:
        most = min(most + _TRIAL_ITERATIONS, problem.max_iterations)
        for each in searches:
            each.descend(most, min(map(_cost, searches)))
        searches = sorted(searches, key=_cost)[: (len(searches) + 1) // 2]
    searches[0].descend(min(ROUGH_ITERATIONS, problem.max_iterations))
    return searches[0]


def limited_radius(problem: BlackBox, fraction: float = _TIME_CONSTANTS[0]) -> float:
    """That of a pole whose time constant is this fraction of the longest record."""
    return min(float(np.exp(-1 / (fraction * problem.longest))), STABLE_RADIUS)


def within(search: OutputErrorSearch, radius: float) -> OutputErrorSearch:
    """A rough search that goes on from another, among the models with poles within a radius."""
    problem, time = search.problem, search.correlation_time()
    start = _calmed(search.model(), min(problem.longest, -0.5 / np.log(radius)))
    for weight, most in ((_HEAVY_BARRIER, _TRIAL_ITERATIONS), (_LIGHT_BARRIER, ROUGH_ITERATIONS)):
        earlier, search = search, OutputErrorSearch(problem, start, Barrier(weight * time, radius))
        search.evaluations += earlier.evaluations
        search.descend(min(most, problem.max_iterations))
        start = search.model()
    return search


class WithNoise(NamedTuple):
    """Coefficients that simulate well, with a model of the noise."""

    search: OutputErrorSearch
    noise: PenalisedObjective
    #: The mean square error of the runs from the filter's states, and of the fitted run over the
    #: same steps. Each is a geometric mean over the outputs.
    restarted: float
    fitted: float

    @property
    def fragile(self) -> bool:
        return not self.restarted <= _FRAGILE * self.fitted


def _noise_search(search: OutputErrorSearch, noise: PenalisedObjective) -> Minimiser:
    def report(*_: object) -> None:
        search.problem.show(f"order {search.family.n}, noise", search.iterations, -_cost(search))

    return Minimiser(noise, search.problem.tolerance, report)


def _judged(search: OutputErrorSearch, noise: PenalisedObjective) -> WithNoise:
    problem = search.problem
    predictor, squares = problem.predictor(noise), []
    for record, fitted in zip(problem.records, search.errors(), strict=True):
        filtered, steps = predictor.filter(record), len(record.y)
        for k in (max(skipped(steps), int(fraction * steps)) for fraction in _RESTARTS):
            errors = predictor.errors_from(record, filtered, k), fitted[k:]
            squares.append(np.square(errors).sum(axis=1))
    return WithNoise(search, noise, *np.exp(np.log(np.sum(squares, axis=0)).mean(axis=1)))


def _restarted(found: WithNoise) -> float:
    return found.restarted


def _with_likely_noise(search: OutputErrorSearch) -> WithNoise:
    problem, model = search.problem, search.model()
    family = problem.family(model._replace(noise=padded(model.noise)), problem.standard)
    family.x0 = search.states.mean(axis=0)
    noise = problem.objective(family, problem.standard, fixed=family.count)
    _noise_search(search, noise).explore(min(2 * ROUGH_ITERATIONS, problem.max_iterations))
    return _judged(search, noise)


def _with_output_noise(search: OutputErrorSearch) -> WithNoise:
    """With the errors of the run as measurement noise, and a process noise that restarts well.

    The most likely noise can use barely observable states to predict a coloured disturbance. It
    then gives them values from which a free run goes far astray.
    """
    problem, model, x0 = search.problem, search.model(), search.states.mean(axis=0)
    states = [run.z[:, : len(x0)] - x0 for run in search.best.runs]
    increments = np.concatenate([np.diff(each, axis=0) for each in states])
    P0, W, R = (
        padded(M.T @ M / len(M)) for M in (np.concatenate(states), increments, search.best.errors)
    )
    terms, tried = {name: M for name, M in model.terms.items() if name not in "GH"}, []
    for fraction in _PROCESS_NOISES:
        start = Start(terms, scipy.linalg.block_diag(fraction * W, R), model.errors)
        family = problem.family(start, problem.standard)
        family.x0, family.P0 = x0, P0
        noise = problem.objective(family, problem.standard, fixed=len(family.start))
        tried.append(_judged(search, noise))
    return min(tried, key=_restarted)


def _converged(search: OutputErrorSearch) -> OutputErrorSearch:
    """The end of a search, among stable models if that was asked for."""
    search.descend(search.problem.max_iterations)
    if search.problem.stable and not is_stable(search.model().terms["A"][0]):
        return _converged(within(search, STABLE_RADIUS))
    return search


def _sturdiest(first: WithNoise) -> WithNoise:
    """Of the fits with ever faster poles, the one that simulates best from the filter's states.

    A slow or unstable mode, with a first state of its own, can follow any drift in the data. That
    lowers the fitted error, and ruins a run from any other state.
    """
    best, search = first, first.search
    for fraction in _TIME_CONSTANTS:
        if not best.fragile:
            break
        radius = limited_radius(search.problem, fraction)
        if is_stable(search.model().terms["A"][0], radius):
            continue
        if _cost(search := within(search, radius)) == np.inf:
            break
        tried = _with_output_noise(search)
        best = min(best, tried, key=_restarted)
        if tried.fitted > best.restarted:
            break
    return best


def best_simulation(search: OutputErrorSearch) -> Estimate:
    """Finish a rough search."""
    problem = search.problem
    if problem.stable and not is_stable(search.model().terms["A"][0]):
        search = within(search, STABLE_RADIUS)
    likely = _with_likely_noise(search)
    if not likely.fragile and not search.settled:
        likely = _with_likely_noise(search := _converged(search))
    if not likely.fragile or search.exact:
        return _estimate(likely)
    plain = _sturdiest(_with_output_noise(search))
    if not plain.search.settled:
        plain = _with_output_noise(_converged(plain.search))
    likely = _with_likely_noise(plain.search)
    return _estimate(
        likely if likely.restarted <= _WORTH_THE_LIKELIHOOD * plain.restarted else plain
    )


def _estimate(found: WithNoise) -> Estimate:
    search, noise = found.search, found.noise
    most, barrier, remarks = search.problem.max_iterations, search.family.penalty.barrier, []
    outcome = _noise_search(search, noise).run(most, noise.family.labels())
    if barrier.radius < STABLE_RADIUS:
        remarks.append(
            f"Note: the poles were kept within a radius of {format_rate(barrier.radius)}. Slower "
            "ones fit the record better, but only from a first state that the filter cannot find."
        )
    elif barrier.weight and search.problem.stable:
        remarks.append(HELD_STABLE)
    if not noise.movable.any():
        remarks.append(
            "Note: the noise was chosen so that the filter's state starts a free run well. The "
            "most likely noise predicts one step better, but does not."
        )
    elif not outcome.converged:
        remarks.append(f"Note: the fit of the noise has not converged. {outcome.reason}")
    reason = "No step improves the simulation, although its gradient is not zero."
    if not search.settled:
        reason = (
            f"The limit of {most} iterations was reached. Raise max_iterations, or give this "
            "result as start."
        )
    if diverges := not found.restarted < np.inf and not search.exact:
        reason = "The free run diverges from the filter's states, even on the training data."
    noise.evaluations += search.evaluations
    (spread, undetermined, rank), m = search.uncertainty(), len(search.best.variances)
    if noise.movable.any():
        rank += outcome.information.directions(~outcome.at_bound)[0].shape[1]
    else:
        rank += m * (m + 1) // 2 + 1
    return Estimate(
        objective=noise,
        outcome=replace(
            outcome,
            converged=search.holds and not diverges,
            reason=reason,
            iterations=search.iterations,
        ),
        spread=spread,
        undetermined=undetermined,
        free=search.free[: search.family.count],
        n_free=rank,
        states=search.states,
        remarks=tuple(remarks),
    )
