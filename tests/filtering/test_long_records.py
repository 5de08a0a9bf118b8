"""Threads, blocks and kernels of fixed size, against the textbook loop."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ltvkf
from ltvkf import Model, kalman_filter
from ltvkf._core.kalman.numba import covariance_filter, launch
from ltvkf._core.run import driver
from ltvkf._core.system import threads
from support import oracle
from support.problems import random_problem, seeds
from support.textbook import textbook
from support.variants import every_engine


@every_engine
@pytest.mark.parametrize("trouble", ["unstable without noise", "singular R", "never forgets"])
def test_records_that_cannot_be_cut(engine, trouble, monkeypatch):
    monkeypatch.setattr(threads, "_LEAST_SECONDS_PER_THREAD", 1e-9)
    problem = random_problem(2, 2, 1, 1500, missing=0)
    if trouble == "singular R":
        problem.terms["R"][:] = 0
    else:
        problem.terms["Q"][:] = 0
        problem.terms["A"][:] = np.eye(2) * (1 if trouble == "never forgets" else 3)
    oracle.assert_matches(
        problem.run(kalman_filter, engine=engine).filtered, textbook(problem).filtered
    )


@pytest.mark.parametrize(
    ("n", "m", "form", "extras"),
    [
        (3, 2, "auto", ["S"]),
        (11, 6, "auto", ["S"]),
        (6, 3, "auto", []),
        (3, 2, "sqrt", ["S"]),
        (3, 2, "sqrt", []),
    ],
)
@pytest.mark.slow
def test_kernels_of_fixed_size_on_several_threads(n, m, form, extras, monkeypatch):
    monkeypatch.setenv("LTVKF_THREADS", "3")
    monkeypatch.setattr(threads, "_LEAST_SECONDS_PER_THREAD", 1e-9)
    monkeypatch.setattr(launch, "_WORTH_SPECIALISING", 0)
    monkeypatch.setattr(launch, "_spent", {})
    problem = random_problem(n, n, m, 1300, kind="singular", extras=extras)
    result = problem.run(kalman_filter, engine="numba", form=form)
    oracle.assert_matches(result.filtered, textbook(problem).filtered)
    oracle.assert_covariances(result.filtered.cov)
    oracle.assert_covariances(result.predicted.cov)
    assert problem.run(ltvkf.loglik, engine="numba", form=form) == pytest.approx(result.loglik)


@settings(max_examples=10)
@given(seeds, st.sampled_from([None, 1, 2]), st.sampled_from([1, 3]), st.sampled_from([None, 0.99]))
def test_long_records_in_square_root_form(seed, noise_rank, series, gate):
    """They take the factored form where that is safe."""
    problem = random_problem(seed, steps=600, noise_rank=noise_rank, extras=["inputs"])
    problem.terms["R"][300] *= 1e-12
    y = np.stack([problem.y + i for i in range(series)])
    arguments = (problem.model, y, 0, np.diag([np.inf, 1, 0]))
    ours, auto = (
        kalman_filter(*arguments, u=problem.u, gate=gate, engine="numba", form=form)
        for form in ("sqrt", "auto")
    )
    assert ours.sqrt_steps == 600
    for name in ("gain", "innovations", "innovation_cov", "loglik_terms", "nis"):
        assert_allclose(getattr(ours, name), getattr(auto, name), rtol=1e-7, atol=1e-7)
    assert_allclose(ours.filtered.cov, auto.filtered.cov, rtol=1e-7, atol=1e-9)


@every_engine
@pytest.mark.parametrize("spoiled", [None, "Q", "A"])
def test_ample_noise_spares_no_check_that_is_needed(engine, spoiled, monkeypatch):
    """One step leaves a prediction that is singular to ten digits, but has healthy variances."""
    if engine == "numpy":
        monkeypatch.delitem(sys.modules, "ltvkf._core.kalman.numba.checks", raising=False)
    problem = random_problem(0, 3, 2, 8000, gain=0.5)
    if spoiled == "Q":
        problem.terms["A"][5000], problem.terms["Q"][5000] = 0, 1 + 1e-10 * np.eye(3)
    elif spoiled == "A":
        problem.terms["A"][5000] = 1e5
    assert problem.model._terms["Q"].ample == (spoiled != "Q")
    failures = []
    monkeypatch.setattr(driver.Run, "_note_failure", lambda run, steps, k: failures.append(k))
    problem.run(kalman_filter, engine=engine)
    assert failures[:1] == ([5000] if spoiled else [])


@every_engine
def test_blocks_join_up(engine, monkeypatch):
    monkeypatch.setattr(driver, "_FILTER_BLOCK_NUMBERS", 4000)
    problem = random_problem(1, steps=300, extras=["S"])
    oracle.assert_matches(
        problem.run(kalman_filter, engine=engine).filtered, textbook(problem).filtered
    )


def test_the_likelihood_needs_no_more_memory_for_a_longer_record():
    model, peaks = Model(0.5 * np.eye(6), np.ones(6), 1, 1), []
    for steps in (40_000, 160_000):
        y = np.ones(steps, dtype=np.float32)
        tracemalloc.start()
        ltvkf.loglik(model, y, 0, 1, engine="numpy")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0] < 30e6


def test_results_that_cannot_fit_are_refused_at_once(monkeypatch):
    model = Model(np.eye(50), np.ones(50), 1, 1)
    with pytest.raises(ltvkf.LimitError, match=r"4\.12e\+04 GB.*ltvkf\.loglik"):
        kalman_filter(model, np.broadcast_to(0.0, 10**9), 0, 1)
    monkeypatch.setenv("LTVKF_MEMORY_LIMIT", "1e6")
    with pytest.raises(ltvkf.LimitError, match=r"limit is 0\.001 GB"):
        kalman_filter(model, np.zeros(100), 0, 1)


def run_python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)


def test_small_jobs_import_nothing_optional():
    code = """
import sys, ltvkf
for _ in range(3):
    ltvkf.smooth(ltvkf.Model(1, 1, 1, 1), range(2000), 0, float("inf"))
print({"numba", "matplotlib", "pandas", "control"} & set(sys.modules))
"""
    assert run_python(code).stdout.strip() == "set()"


def test_without_numba_large_jobs_run_and_asking_for_it_says_how_to_get_it():
    code = """
import sys
sys.modules["numba"] = None
import ltvkf, numpy
from ltvkf._core.run import engines
engines._IMPORT_COST = 0
model = ltvkf.Model(1, 1, 1, 1)
print(ltvkf.kalman_filter(model, numpy.ones(200_000), 0, 1).engine)
try:
    ltvkf.kalman_filter(model, [1], 0, 1, engine="numba")
except ltvkf.MissingExtraError as error:
    print(error)
"""
    first, second = run_python(code).stdout.splitlines()
    assert first == "numpy"
    assert ".[fast]" in second


def test_auto_gives_large_jobs_to_numba(monkeypatch):
    monkeypatch.setattr(launch, "_WORTH_SPECIALISING", np.inf)
    result = kalman_filter(Model(1, 1, 1, 1), np.ones(200_000), 0, 1)
    assert result.engine == "numba"
    assert_allclose(result.filtered.cov[-1], (np.sqrt(5) - 1) / 2)


def test_after_a_large_job_small_ones_compile_nothing(monkeypatch):
    monkeypatch.setattr(launch, "_spent", {})
    model = Model(0.5, 1, 1, 1)
    ltvkf.kalman_filter(model, np.ones(200_000), 0, 1, engine="numba")
    before = len(covariance_filter.filter_steps.signatures)
    for shape in ((5, 1), (4000, 1), (9, 5, 1)):
        assert kalman_filter(model, np.ones(shape), 0, 1).engine == "numba"
    assert len(covariance_filter.filter_steps.signatures) == before
