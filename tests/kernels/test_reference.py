"""The reference against the dense joint Gaussian, and every kernel against the reference."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ltvkf._core.kalman import reference, step_table
from ltvkf._core.kalman.beliefs import to_root
from ltvkf._core.kalman.numpy.factored_filter import Noise
from ltvkf._core.kalman.numpy.sqrt_filter import conditional_shape
from ltvkf._core.kalman.numpy.sqrt_smoother import prior_conditional
from ltvkf._core.kalman.numpy.unrolled import unrolled_step
from ltvkf._core.kalman.records import (
    UNWANTED,
    FilterTask,
    History,
    Moments,
    Smoothed,
    Status,
    new_history,
)
from ltvkf._core.linalg.stacks import frozen
from ltvkf._core.model.record import read_record
from ltvkf._core.run.driver import GUARDS
from ltvkf._core.run.engines import NUMPY, compiled
from support import oracle
from support.problems import TRANSITIONS, problems, random_problem, seeds

AUTO = GUARDS["auto"]


def model_steps(problem):
    for k, y in enumerate(problem.y):
        at, n = {name: term[k] for name, term in problem.terms.items()}, len(problem.x0)
        G = at.get("G", np.eye(n))
        drift, shift = (
            at.get("state_offset", np.zeros(n)),
            at.get("output_offset", np.zeros(len(y))),
        )
        if problem.u is not None:
            drift, shift = drift + at["B"] @ problem.u[k], shift + at["D"] @ problem.u[k]
        GS = G @ at["S"] if "S" in at else np.zeros((n, len(y)))
        yield reference.ModelStep(at["A"], at["C"], G @ at["Q"] @ G.T, at["R"], GS, drift, shift), y


def by_reference(problem):
    """The filter's history and the smoothed moments."""
    belief, rows, done, smoothed = Moments(problem.x0, problem.P0), [], [], []
    for step, y in model_steps(problem):
        now = reference.update(step, belief, y)
        e, nis = np.where(np.isnan(y), np.nan, now.e), now.e @ now.F_inverse @ now.e
        rows.append((*belief, *now.filtered, e, now.F, now.K, now.loglik, nis))
        done.append((step, now))
        belief = reference.predict(step, now)
    r, N = np.zeros_like(problem.x0), np.zeros_like(problem.P0)
    for step, now in reversed(done):
        moments, r, N = reference.backward_step(step, now, r, N)
        smoothed.insert(0, moments)
    return History(*map(np.array, zip(*rows, strict=True))), Moments(
        *map(np.array, zip(*smoothed, strict=True))
    )


def accurate_steps(problem, guard):
    """How many steps the reference accepts, of those that have a transition."""
    belief = Moments(problem.x0, problem.P0)
    for k, (step, y) in enumerate(model_steps(problem)):
        if k == len(problem.y) - 1 or not reference.is_accurate(step, belief, y, guard):
            return k
        belief = reference.predict(step, reference.update(step, belief, y))


@given(problems())
def test_the_reference_is_the_dense_joint_gaussian(problem):
    (history, smoothed), truth = by_reference(problem), oracle.dense(problem)
    oracle.assert_matches(Moments(history.predicted_mean, history.predicted_cov), truth.predicted)
    oracle.assert_matches(Moments(history.filtered_mean, history.filtered_cov), truth.filtered)
    oracle.assert_matches(smoothed, truth.smoothed)
    assert_allclose(history.loglik_terms, truth.loglik_terms, rtol=1e-9, atol=1e-9)


def stressed(seed, trouble, size, **options):
    """A problem that is the more ill conditioned, the larger `size` is."""
    problem = random_problem(seed, 3, 2, 5, missing=0.0, **options)
    problem.y[3, 0] = np.nan
    terms = problem.terms
    if trouble == "vague prior":
        return replace(problem, P0=size * problem.P0)
    if trouble == "twin sensors":
        terms["C"][2, 1], terms["R"][2] = terms["C"][2, 0], terms["R"][2] / size
    else:  # A prediction that is nearly singular, though none of its variances is small.
        terms["A"][1, 1], terms["Q"][1] = terms["A"][1, 0], terms["Q"][1] / size
    if "S" in terms:
        terms["S"][1:3] /= size
    return problem


TROUBLES = ("vague prior", "twin sensors", "twin states")


@pytest.mark.parametrize("trouble", TROUBLES)
def test_steps_that_the_reference_accepts_are_accurate(trouble):
    counts = set()
    for seed, size in itertools.product(range(2), [1e3, 1e6, 1e9, 1e14]):
        problem = stressed(seed, trouble, size)
        counts.add(count := accurate_steps(problem, AUTO))
        if count:
            problem = problem.truncated(count)
            history, _ = by_reference(problem)
            filtered = Moments(history.filtered_mean, history.filtered_cov)
            mean, cov = oracle.exact(problem).filtered
            std = np.sqrt(cov.diagonal(0, 1, 2))
            assert (abs(filtered.mean - mean) < 1e-6 * (std + abs(mean))).all()
            assert (abs(filtered.cov - cov) < 1e-7 * std[:, None] * std[..., None]).all()
    assert min(counts) < max(counts) == 4


# Each of these runs one kernel. It returns the steps done, the history, and any smoothed moments.


def _start(problem, guard):
    (length, m), n = problem.y.shape, len(problem.x0)
    steps = read_record(problem.model, problem.y, problem.u).take(0, length)
    task = FilterTask(steps.block, new_history(1, length, n, m), 0, guard)
    out = Smoothed(np.empty((1, length, n)), *np.empty((2, 1, length, n, n)))
    return steps, task, Moments(problem.x0[None].copy(), problem.P0[None].copy()), out


def covariance(engine, problem, guard):
    steps, task, prior, out = _start(problem, guard)
    done, _ = engine.covariance_filter(task, 0, len(problem.y), prior)
    if done < len(problem.y):
        return done, task.history, None
    information = np.zeros((1, len(problem.x0), len(problem.x0) + 1))
    engine.covariance_smoother(steps.block, task.history, 0, information, out, -np.inf)
    return done, task.history, out


def factored(engine, problem, guard):
    steps, task, prior, _ = _start(problem, guard)
    noise = Noise(*(frozen(steps.terms.get(name, UNWANTED).view()) for name in "QGS"))
    return engine.factored_filter(task, noise, 0, len(problem.y), prior)[0], task.history, None


def square_root(engine, problem, guard):
    (steps, task, prior, out), length = _start(problem, guard), len(problem.y)
    noise = steps.noise_factor(0, length, engine.factor)
    shape = conditional_shape(len(problem.x0), noise.shape[-1])
    task = task._replace(conditionals=np.empty((1, length, *shape)))
    outcome, root = engine.sqrt_filter(task, noise, 0, length, to_root(prior))
    assert outcome.status == Status.DONE
    engine.sqrt_smoother(task.conditionals, length, prior_conditional(root.center[None]), out)
    return length, task.history, out


def _single_steps(problem, advance):
    values, rows = np.concatenate([problem.x0, problem.P0.ravel()]), []
    for step, y in model_steps(problem):
        if (values := advance(step, y, values)) is None:
            return len(rows), None, None
        rows.append(values)
    return len(rows), step_table.unpack_history(np.array(rows), len(problem.x0), len(y)), None


def stream_table(engine, problem, guard):
    n, m = len(problem.x0), problem.y.shape[1]
    shape = step_table.StepShape(n, m, n, 0, has_G=False)
    table = step_table.StepTable(shape, ["A", "C", "Q", "R", "state_offset", "output_offset"])
    table.slots["gate"][:] = np.inf
    kernel = engine.single_step(table, guard)

    def advance(step, y, previous):
        terms = {"A": step.A, "C": step.C, "Q": step.W, "R": step.R, "y": y}
        for name, term in (
            terms | {"state_offset": step.drift, "output_offset": step.shift}
        ).items():
            table.slots[name][...] = term
        values = np.empty(shape.value_count)
        loglik = kernel(previous, values, step_table.NEW_Q | step_table.NEW_R)
        return None if np.isnan(loglik) else values

    return _single_steps(problem, advance)


def stream_unrolled(engine, problem, guard):
    kernel = unrolled_step(len(problem.x0), problem.y.shape[1], 0, guard)

    def advance(step, y, previous):
        inputs = np.concatenate([step.A, step.C, step.W, step.R, step.drift, step.shift], axis=None)
        return kernel(inputs.tolist(), y.tolist(), (), list(map(float, previous)))

    return _single_steps(problem, advance)


class Kernel(NamedTuple):
    engine: str
    run: object
    #: The problems that reach it: "correlated" have S, "diagonal" have a diagonal R, and "long"
    #: are split into segments.
    problems: str

    def __str__(self):
        return f"{self.engine}-{self.run.__name__}-{self.problems}"

    def __call__(self, problem, guard):
        return self.run(NUMPY if self.engine == "numpy" else compiled(), problem, guard)

    def fitted(self, make, *arguments, extras=(), **options):
        extras = {*extras, "S"} if self.problems in ("correlated", "long") else extras
        problem = make(*arguments, extras=extras, **options)
        if self.problems == "diagonal":
            problem.terms["R"] *= np.eye(problem.y.shape[1])
        return problem


KERNELS = [
    Kernel("numpy", covariance, "plain"),  # Unrolled.
    Kernel("numpy", covariance, "correlated"),  # A batch of one.
    Kernel("numpy", covariance, "long"),
    Kernel("numba", covariance, "plain"),
    Kernel("numba", covariance, "correlated"),
    Kernel("numba", covariance, "diagonal"),  # The sparse filter and smoother.
    Kernel("numpy", factored, "diagonal"),
    Kernel("numba", factored, "diagonal"),
    Kernel("numba", factored, "correlated"),
    Kernel("numpy", square_root, "correlated"),
    Kernel("numba", square_root, "correlated"),
    Kernel("numpy", stream_unrolled, "plain"),
    Kernel("numpy", stream_table, "plain"),
    Kernel("numba", stream_table, "plain"),
]
GUARDED = [each for each in KERNELS if each.run not in (factored, square_root)]


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
@settings(max_examples=15)
@given(seeds, st.integers(1, 4), st.integers(1, 3), st.sampled_from(TRANSITIONS), st.booleans())
def test_each_kernel_computes_the_reference(kernel, seed, n, m, kind, with_G):
    length, extras = 150 if kernel.problems == "long" else 6, {"inputs", "offsets"}
    # With G the noise is singular, and only a full A keeps the covariance form accurate.
    extras |= {"G"} if with_G and kind == "full" else set()
    problem = kernel.fitted(random_problem, seed, n, m, length, kind=kind, extras=extras)
    done, history, smoothed = kernel(problem, GUARDS["covariance"])
    assert done == length
    expected_history, expected_smoothed = by_reference(problem)
    for name, ours, expected in zip(History._fields, history, expected_history, strict=True):
        assert_allclose(ours[0], expected, rtol=1e-8, atol=1e-9, err_msg=name)
    if smoothed is not None:
        oracle.assert_matches(Moments(smoothed.mean[0], smoothed.cov[0]), expected_smoothed, 1e-8)


@pytest.mark.parametrize("form", GUARDS)
@pytest.mark.parametrize("kernel", [each for each in GUARDED if each.problems != "long"], ids=str)
def test_each_kernel_stops_where_the_reference_does(kernel, form):
    guard, stops = GUARDS[form], set()
    for seed, trouble, digits in itertools.product(range(2), TROUBLES, np.arange(3, 15, 0.5)):
        problem = kernel.fitted(stressed, seed, trouble, 10**digits)
        # Within 1% of the limit, rounding may decide either way.
        earliest, latest = (
            accurate_steps(problem, guard._replace(fraction=factor * guard.fraction))
            for factor in (1.01, 0.99)
        )
        done = min(kernel(problem, guard)[0], len(problem.y) - 1)
        assert earliest <= done <= latest, (seed, trouble, digits)
        stops.add(done)
    assert len(stops) > 2
