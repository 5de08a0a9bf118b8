"""The NumPy engine's ways through long records and batches, against the textbook loop."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ltvkf
from ltvkf._core.kalman.numpy import covariance_filter, covariance_smoother
from support.problems import TRANSITIONS, random_problem, seeds
from support.textbook import assert_all_match, textbook


@settings(max_examples=25)
@given(
    seeds,
    st.sampled_from([1, 2, 4, 13, 33]),
    st.integers(1, 4),
    st.integers(40, 500),
    st.sampled_from(TRANSITIONS),
    st.sets(st.sampled_from(["S", "offsets"])),
    st.sets(st.sampled_from("ACR")),
)
def test_segments(seed, n, m, steps, kind, extras, constant):
    problem = random_problem(seed, n, m, steps, kind=kind, extras=extras, gain=0.8)
    constant = constant - {"R"} if "S" in extras else constant
    terms = {name: term[0] for name, term in problem.terms.items() if name in constant}
    stacks = {name: np.broadcast_to(M, (steps, *M.shape)) for name, M in terms.items()}
    problem = replace(problem, terms=problem.terms | stacks)
    assert_all_match(problem.run(ltvkf.smooth, engine="numpy"), textbook(problem, smooth=True))


@pytest.mark.parametrize("series", [2, 40, 300])
@pytest.mark.parametrize("n", [3, 8])
def test_batches_with_shared_and_own_terms(n, series):
    problem = random_problem(n, n, 2, 150, gain=0.8)
    rng = np.random.default_rng(series)
    y = np.where(rng.random((series, 150, 2)) < 0.1, np.nan, rng.normal(size=(series, 150, 2)))
    R = problem.terms["R"][0] * rng.uniform(1, 2, (series, 1, 1, 1))
    model = problem.model.replace(A=problem.terms["A"][0], R=R)
    result = ltvkf.smooth(model, y, problem.x0, problem.P0, engine="numpy")
    for s in (0, series - 1):
        own = {"A": [model.A] * 150, "R": [R[s, 0]] * 150}
        truth = textbook(replace(problem, terms=problem.terms | own, y=y[s]), smooth=True)
        assert_all_match(result, truth, s)


def spy(monkeypatch, module, name):
    """The list that gets the arguments and result of each call of a function."""
    calls, original = [], getattr(module, name)

    def recording(*arguments):
        calls.append((arguments, original(*arguments)))
        return calls[-1][1]

    monkeypatch.setattr(module, name, recording)
    return calls


@pytest.mark.parametrize(("n", "steps"), [(4, 14_000), (17, 3000)])
@pytest.mark.parametrize("forgets", [True, False])
def test_segments_pass_their_own_check_on_ordinary_records(n, steps, forgets, monkeypatch):
    alone = spy(monkeypatch, covariance_filter, "step_by_step")
    forward = spy(monkeypatch, covariance_filter, "warm_start")
    scans = spy(monkeypatch, covariance_smoother, "_by_scanning")
    problem = random_problem(0, n, 2, steps, gain=0.2)
    if not forgets:
        problem.terms["A"][:] = 0.01 * problem.terms["A"] + 0.98 * np.eye(n)
        problem.terms["Q"][:] *= 1e-3
    result = problem.run(ltvkf.smooth, engine="numpy")
    assert sum(stop - start for (_, start, stop, *_), _ in alone) < 100
    assert (forward[0][1].t > 0) == forgets
    assert (
        any(inputs.segments.length * inputs.segments.per_series > 1000 for (inputs, _), _ in scans)
        != forgets
    )
    assert_all_match(result, textbook(problem, smooth=True))


def test_segments_that_start_wrong_are_not_accepted(monkeypatch):
    original = covariance_filter.warm_start

    def wrong(*arguments):
        found = original(*arguments)
        found.belief.mean[3:] += 1e-7
        return found

    monkeypatch.setattr(covariance_filter, "warm_start", wrong)
    problem = random_problem(0, steps=400)
    assert_all_match(problem.run(ltvkf.kalman_filter, engine="numpy"), textbook(problem))


def test_a_future_that_is_forgotten_too_soon_is_not_accepted(monkeypatch):
    monkeypatch.setattr(covariance_smoother, "WARM_START_RTOL", 1e-3)
    scans = spy(monkeypatch, covariance_smoother, "_by_scanning")
    problem = random_problem(0, 4, 2, 8000, gain=0.7)
    result = problem.run(ltvkf.smooth, engine="numpy")
    assert scans[0][0][0].segments.per_series > 50
    assert_all_match(result, textbook(problem, smooth=True))
