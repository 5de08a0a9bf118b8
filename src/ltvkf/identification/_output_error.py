"""The search for the model whose free run is nearest to the data, by Levenberg and Marquardt.

The cost is the negative log-likelihood that the errors would have if they were white, with a
variance for each output. They are not white, so tolerances and standard errors allow for their
correlation.
"""

from typing import NamedTuple

import numpy as np
import scipy

from ltvkf._core.linalg.stacks import Array, Mask, factor_semidefinite
from ltvkf._core.system.limits import check_memory
from ltvkf.errors import LimitError
from ltvkf.identification._fit import MOST_PARAMETERS
from ltvkf.identification._free_run import (
    FreeRun,
    SelfSchedule,
    free_run,
    sensitivities,
    system_of,
)
from ltvkf.identification._lpv_family import PRIOR_VARIANCE
from ltvkf.identification._lpv_search import BlackBox
from ltvkf.identification._lpv_start import Start
from ltvkf.identification._penalty import NO_BARRIER, Barrier
from ltvkf.identification._signals import held_over, on_rows

# A free run is exact if its errors are below this fraction of the output's spread. It leaves room
# for the rounding that thousands of steps gather near a slow pole.
_EXACT_RUN = 1e-11
# With unit columns, a singular value of the Jacobian below this is taken for zero. The derivatives
# are exact but for the slope of p, which has ten digits.
_FLAT_SINGULAR_VALUE = 1e-9
# A parameter with a larger component than this in such a direction is not determined.
_IN_NULL_SPACE = 1e-3
# The damping, for unit columns: at the start, and that at which no step is left to try.
_FIRST_DAMPING, _LAST_DAMPING = 1e-4, 1e10
# The first state of a start is fitted to this many steps.
_FIRST_STEPS = 100
# Where the errors are large the Gauss–Newton model promises more than there is, and superfluous
# states can fit noise for hundreds of iterations. So the search has also converged when this many
# iterations together gain less than the tolerance for each parameter.
_LAST_ITERATIONS = 5


class Trial(NamedTuple):
    """The free runs at some parameters: the coefficients, then each record's first state."""

    params: Array
    runs: list[FreeRun]
    #: y less the run, for all records in turn, and 0 where it is missing.
    errors: Array
    #: The mean square error of each output.
    variances: Array
    cost: float


class Linearisation(NamedTuple):
    """The Gauss–Newton model of the cost at a point, over the free parameters."""

    #: The derivatives of the runs, in units of their errors, with a row for each parameter.
    jacobian: Array
    #: The information is (axes · singular²) axesᵀ, in parameters multiplied by `scales`.
    scales: Array
    singular: Array
    axes: Array
    #: The cost's gradient along the axes.
    slope: Array

    @property
    def informed(self) -> Mask:
        return self.singular > _FLAT_SINGULAR_VALUE

    def step(self, slope: Array, damping: float) -> Array:
        """The damped step against a gradient along the axes."""
        return np.asarray(self.axes @ (-slope / (self.singular**2 + damping)) / self.scales)

    def gain(self, damping: float) -> float:
        """What the model predicts for the damped step."""
        values, slope = self.singular[self.informed] ** 2, self.slope[self.informed]
        return float(slope**2 @ ((values / 2 + damping) / (values + damping) ** 2))


class OutputErrorSearch:
    """A search from one start, in that start's basis."""

    def __init__(self, problem: BlackBox, start: Start, barrier: Barrier = NO_BARRIER) -> None:
        self.problem, self.iterations, self.evaluations = problem, 0, 0
        self.family = family = problem.family(start, problem.standard, barrier)
        records, n = problem.standard, family.n
        self._y = np.concatenate([each.y for each in records])
        self._seen = ~np.isnan(self._y)
        self._ends = np.cumsum([len(each.y) for each in records])
        self._own: list[SelfSchedule | None] = [None] * len(records)
        if problem.function is not None:
            first = problem.records[0]
            function = on_rows(problem.function, held_over(first.y)[0], first.u[0])
            self._own = [SelfSchedule(function, each.u, problem.units) for each in problem.records]
        #: The parameters that move: all but those that fix the basis.
        self.free = np.append(~family.held()[: family.count], np.ones(n * len(records), bool))
        if len(self.free) > MOST_PARAMETERS:
            raise LimitError(
                f"The coefficients and the first states of {len(records)} records make "
                f"{len(self.free)} parameters, and the limit is {MOST_PARAMETERS}. Use fewer."
            )
        check_memory(3 * self.size, "The simulation criterion keeps its Jacobian. Use less data.")
        numbered = family.unpack(np.arange(1.0, len(family.start) + 1))[0]
        places = system_of(numbered, records[0].u.shape[1], records[0].p.shape[1])
        #: Where each coefficient lies in the system matrices.
        self._shape, self._entries = places.shape, np.argsort(places, axis=None)[-family.count :]
        coefficients = family.start[: family.count]
        self.best = self.evaluate(np.append(coefficients, self._first_states(coefficients)))
        self._damping, self.holds, self.settled = _FIRST_DAMPING, False, False
        self._costs: list[float] = []

    @property
    def size(self) -> int:
        """How many numbers the Jacobian holds."""
        return int(self.free.sum()) * self._y.size

    @property
    def exact(self) -> bool:
        """Whether nothing is left of the errors but rounding."""
        return bool((self.best.variances <= _EXACT_RUN**2).all())

    @property
    def states(self) -> Array:
        """The best first state of each record."""
        return self.best.params[self.family.count :].reshape(-1, self.family.n)

    def errors(self) -> list[Array]:
        """Those of the best run of each record, in the user's units."""
        return np.split(self.best.errors * self.problem.units.spread.y, self._ends[:-1])

    def model(self) -> Start:
        """The best coefficients, with the noise of the start."""
        count = self.family.count
        return self.family.model_at(np.append(self.best.params[:count], self.family.start[count:]))

    def continued(self, whole: BlackBox) -> Array:
        """The standardised errors of runs that go on into the longer records of `whole`."""
        system, errors = self._system(self.best.params), []
        for run, own, record, given in zip(
            self.best.runs, self._own, whole.standard, whole.records, strict=True
        ):
            last = len(run.y) - 1
            rest, own = record.rows(last, None), own and own._replace(u=given.u[last:])
            y = free_run(system, run.z[last, : self.family.n], rest, own).y
            errors.append((rest.y - np.where(np.isnan(y), np.inf, y))[1:])
        return np.concatenate(errors)

    def _system(self, params: Array) -> Array:
        system = np.zeros(self._shape)
        system.flat[self._entries] = params[: self.family.count]
        return system

    def _first_states(self, coefficients: Array) -> Array:
        """By least squares, for which the recorded p keeps the run linear."""
        system, n, states = self._system(coefficients), self.family.n, []
        for record in self.problem.standard:
            head = record.rows(0, _FIRST_STEPS)
            run, seen = free_run(system, np.zeros(n), head), ~np.isnan(head.y)
            effects = sensitivities(system, run, self._entries[:0], None)[:, seen].T
            errors, state = (head.y - run.y)[seen], np.zeros(n)
            if np.isfinite(effects.sum() + errors.sum()):
                for _ in range(2):  # The second time, the prior is weighed against smaller errors.
                    misfit = np.sqrt(np.sum((errors - effects @ state) ** 2) / max(len(errors), 1))
                    rows = np.vstack([effects, min(misfit, 1.0) / PRIOR_VARIANCE**0.5 * np.eye(n)])
                    state = np.linalg.lstsq(rows, np.append(errors, np.zeros(n)))[0]
            states.append(state)
        return np.array(states)

    def evaluate(self, params: Array) -> Trial:
        """The cost is inf where a run diverges, or a pole is beyond the barrier."""
        family, problem = self.family, self.problem
        coefficients, states = np.split(params, [family.count])
        cost = family.penalty.cost(coefficients, family.n) if np.isfinite(params).all() else np.inf
        if cost == np.inf:
            return Trial(params, [], np.full(self._y.shape, np.nan), np.zeros(0), cost)
        self.evaluations += 1
        system, firsts = self._system(params), states.reshape(-1, family.n)
        runs = [
            free_run(system, *at) for at in zip(firsts, problem.standard, self._own, strict=True)
        ]
        outputs, counts = np.concatenate([run.y for run in runs]), self._seen.sum(axis=0)
        errors = np.where(self._seen, self._y - outputs, 0 * outputs)
        variances = np.maximum((errors**2).sum(axis=0) / counts, _EXACT_RUN**2)
        cost += counts @ (np.log(2 * np.pi * variances * problem.units.spread.y**2) + 1) / 2
        cost += states @ states / (2 * PRIOR_VARIANCE)
        return Trial(params, runs, errors, variances, float(cost) if cost < np.inf else np.inf)

    def linearise(self, trial: Trial) -> Linearisation | None:
        """None if the derivatives overflow."""
        family, free, n = self.family, self.free, self.family.n
        coefficients, states = np.split(trial.params, [family.count])
        system, entries = self._system(coefficients), self._entries[free[: family.count]]
        moving = len(entries)
        jacobian = np.zeros((int(free.sum()), *self._y.shape))
        for r, (run, own, end) in enumerate(zip(trial.runs, self._own, self._ends, strict=True)):
            found, steps = sensitivities(system, run, entries, own), np.s_[end - len(run.y) : end]
            jacobian[:moving, steps] = found[:moving]
            jacobian[moving + r * n : moving + (r + 1) * n, steps] = found[moving:]
        jacobian *= self._seen / np.sqrt(trial.variances)
        jacobian = jacobian.reshape(len(jacobian), -1)
        slope = np.append(family.penalty.gradient(coefficients, n), states / PRIOR_VARIANCE)[free]
        slope -= jacobian @ (trial.errors / np.sqrt(trial.variances)).ravel()
        prior = scipy.linalg.block_diag(
            family.penalty.curvature(coefficients, n), np.eye(len(states)) / PRIOR_VARIANCE
        )[np.ix_(free, free)]
        scales = np.sqrt(np.einsum("ij,ij->i", jacobian, jacobian) + prior.diagonal())
        if not np.isfinite(scales.sum() + slope.sum()):
            return None
        # Slow poles make the Jacobian too ill-conditioned to be squared.
        scales = np.where(scales > 0, scales, 1.0)
        rows = np.hstack([jacobian, factor_semidefinite(prior)]).T
        triangle = scipy.linalg.qr(rows, overwrite_a=True, mode="raw", check_finite=False)[1]
        _, singular, axes = np.linalg.svd(triangle / scales)
        return Linearisation(jacobian, scales, singular, axes.T, axes @ (slope / scales))

    def _moved(self, step: Array) -> Trial:
        params = self.best.params.copy()
        params[self.free] += step
        return self.evaluate(params)

    def _step(self, local: Linearisation) -> bool:
        """Move to a better point, and say whether there was one."""
        point, growth = self.best, 3.0
        while self._damping < _LAST_DAMPING:
            step, predicted = local.step(local.slope, self._damping), local.gain(self._damping)
            tried = self._moved(step)
            if np.isfinite(tried.cost) and point.cost - tried.cost < predicted / 2:
                # What the linear model missed bends the step along a curved valley.
                change = ((point.errors - tried.errors) / np.sqrt(point.variances)).ravel()
                missed = local.jacobian @ (change - step @ local.jacobian) / local.scales
                bend = local.step(missed @ local.axes, self._damping)
                if np.linalg.norm(bend * local.scales) < np.linalg.norm(step * local.scales):
                    tried = min(tried, self._moved(step + bend), key=lambda each: each.cost)
            if tried.cost < point.cost:
                ratio = min((point.cost - tried.cost) / predicted, 1.0) if predicted else 1.0
                damping = self._damping * max(0.1, 1 - (2 * ratio - 1) ** 3)
                self.best, self._damping = tried, max(damping, _FLAT_SINGULAR_VALUE**2)
                return True
            self._damping, growth = self._damping * growth, 2 * growth
        return False

    def descend(self, most: int, rival: float = np.inf) -> None:
        """Go on until it settles, or has made `most` iterations. `rival` is another's cost."""
        problem = self.problem
        while not self.settled and self.iterations < most and self.best.cost < np.inf:
            local = self.linearise(self.best)
            enough = problem.tolerance * self.correlation_time()
            exact = self.exact
            self._costs.append(self.best.cost)
            earlier = [np.inf, *self._costs][-_LAST_ITERATIONS - 1 :][0]
            recent = (earlier - self.best.cost) / self.free.sum()
            self.holds = exact or (local is not None and min(local.gain(0.0), recent) < enough)
            self.settled = local is None or exact or not self._step(local) or self.holds
            self.iterations += 1
            shown = -min(self.best.cost, rival)
            problem.show(f"order {self.family.n}, simulation", self.iterations, shown)

    def correlation_time(self) -> float:
        """How many steps of the errors tell as much as one independent error.

        It is the sum of their autocorrelations over all lags, up to the first that is negative.
        """
        errors = self.best.errors / np.sqrt(self.best.variances)
        size = scipy.fft.next_fast_len(2 * len(errors), real=True)
        power = (np.abs(np.fft.rfft(errors, size, axis=0)) ** 2).sum(axis=1)
        covariances = np.append(np.fft.irfft(power, size)[: len(errors)], 0.0)
        positive = covariances[: np.argmax(~(covariances > 0))]
        return float(2 * positive.sum() / positive[0] - 1) if len(positive) else 1.0

    def uncertainty(self) -> tuple[Array, Mask, int]:
        """A factor of the coefficients' covariance, those that are undetermined, and the rank.

        It is the sandwich formula, with the window of Newey and West for correlated errors.
        """
        count, local = self.family.count, self.linearise(self.best)
        undetermined = self.free.copy()
        if local is None:
            return np.zeros((count, 0)), undetermined[:count], int(self.free.sum())
        informed, (steps, m) = local.informed, self._y.shape
        undetermined[self.free] = np.linalg.norm(local.axes[:, ~informed], axis=1) > _IN_NULL_SPACE
        root = local.axes[:, informed] / local.singular[informed] / local.scales[:, None]
        errors = (self.best.errors / np.sqrt(self.best.variances)).ravel()
        scores = root.T @ (local.jacobian * errors).reshape(-1, steps, m).sum(axis=2)
        width = int(max(1, min(5 * self.correlation_time() + steps ** (1 / 3), steps / 5)))
        sums = np.pad(scores, [(0, 0), (width, width)]).cumsum(axis=1)
        windows = (sums[:, width:] - sums[:, :-width]) / np.sqrt(width)
        spread = np.zeros((len(self.free), len(scores)))
        spread[self.free] = root @ factor_semidefinite(windows @ windows.T)
        return spread[:count], undetermined[:count], int(informed.sum())
