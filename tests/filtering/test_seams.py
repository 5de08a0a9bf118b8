"""Records that are cut into parts, which must join up to the textbook loop's result."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ltvkf
from ltvkf._core.kalman.beliefs import agree
from ltvkf._core.kalman.numba import launch
from ltvkf._core.kalman.records import Moments
from ltvkf._core.system import threads
from support.hard import in_units
from support.problems import random_problem, seeds
from support.smoothers import batch_of
from support.textbook import assert_all_match, textbook
from support.variants import every_engine

smooth = functools.partial(ltvkf.smooth, engine="numba")


@pytest.fixture(autouse=True, scope="module")
def _threads_for_small_jobs():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LTVKF_THREADS", "2")
        patch.setattr(threads, "_LEAST_SECONDS_PER_THREAD", 1e-9)
        patch.setattr(launch, "_WORTH_SPECIALISING", np.inf)
        yield


@settings(max_examples=12)
@given(seeds, st.integers(0, 1400), st.sampled_from([30, 200, 1500]))
def test_a_stretch_that_forgets_slowly_is_not_accepted_from_a_wrong_start(seed, start, length):
    problem = random_problem(seed, 3, 2, 1500, gain=0.3)
    slow = np.s_[start : start + length]
    problem.terms["A"][slow], problem.y[slow] = 0.99 * np.eye(3), np.nan
    problem.terms["Q"][slow] *= 1e-2
    assert_all_match(problem.run(smooth), textbook(problem, smooth=True))


@settings(max_examples=12)
@given(
    seeds,
    st.one_of(st.integers(0, 1199), st.sampled_from([0, 1198, 1199])),
    st.sampled_from(["precise", "nearly singular"]),
    st.sampled_from([1, 9]),
)
def test_a_hard_step_in_any_part_is_noticed(seed, step, trouble, series):
    each = [random_problem(seed + s, 3, 2, 1200, gain=0.3, missing=0) for s in range(series)]
    terms = each[seed % series].terms
    if trouble == "precise":
        terms["C"][step], terms["R"][step] = np.eye(2, 3), 1e-12 * np.eye(2)
    else:
        step = min(step, 1198)
        terms["A"][step], terms["Q"][step] = 0, 1 + 1e-10 * np.eye(3)
    ours = batch_of(each).run(smooth)
    careful = batch_of(each).run(smooth, form="sqrt")
    assert ours.form == "sqrt"
    for name in ("filtered", "smoothed"):
        found, expected = getattr(ours, name), getattr(careful, name)
        assert_allclose(found.std, expected.std, rtol=1e-7)
        assert (np.abs(found.mean - expected.mean) < 1e-6 * expected.std).all()


def test_units_change_nothing():
    problem, units = random_problem(0, 3, 2, 1500, gain=0.3), np.array([2.0**-200, 1, 2.0**200])
    plain, scaled = problem.run(smooth), in_units(problem, units).run(smooth)
    assert_allclose(scaled.smoothed.mean / units, plain.smoothed.mean, atol=1e-12)
    assert_allclose(scaled.loglik_terms, plain.loglik_terms, atol=1e-12)


@every_engine
@pytest.mark.parametrize("clock", [1.7e9, 1e12])
def test_a_large_state_does_not_loosen_the_test_of_another(engine, clock):
    """Beside a clock, a state that forgets slowly must come out as it does alone."""
    steps, q = 12_000, 1e-3
    steady = np.array([1e-6 * (1 + 5**0.5) / 2, (q + np.sqrt(q * q + 4 * q)) / 2])
    both = ltvkf.Model(np.eye(2), np.eye(2), np.diag([1e-6, q]), np.diag([1e-6, 1]))
    y = ltvkf.simulate(both, steps, [clock, 0], rng=0).outputs
    ours = ltvkf.smooth(both, y, [clock, 0], np.diag(steady), engine=engine)
    x, P, expected = 0.0, steady[1], []
    for value in y[:, 1].tolist():
        gain = P / (P + 1)
        x, P = x + gain * (value - x), gain + q
        expected.append(x)
    assert_allclose(ours.filtered.mean[:, 1], expected, atol=1e-10, rtol=0)
    alone = ltvkf.smooth(ltvkf.Model(1, 1, q, 1), y[:, 1], 0, steady[1], engine=engine)
    assert_allclose(ours.smoothed.mean[:, 1], alone.smoothed.mean[:, 0], atol=1e-10, rtol=0)


@pytest.mark.parametrize(("correlation", "accepted"), [(0, False), (1e-6, False), (0.7, True)])
def test_rounding_reaches_a_state_only_as_far_as_it_is_correlated(correlation, accepted):
    cov = np.array([[[1, correlation], [correlation, 1]]])
    first, second = (Moments(np.array([[1e9, value]]), cov) for value in (0, 1e-7))
    assert agree(first, second).item() is accepted
