"""The compiled kernels that run lanes side by side, against the textbook loop."""

import functools
from dataclasses import replace

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ltvkf
from ltvkf._kernels import threads
from ltvkf._kernels.compiled import calls, launch, wide_launch
from ltvkf.filtering import _driver
from support import oracle
from support.hard import in_units
from support.problems import TRANSITIONS, random_problem, seeds
from support.smoothers import batch_of
from support.textbook import assert_all_match, textbook

# Each pair of sizes takes seconds to compile.
SIZES = [(1, 1), (3, 2), (4, 3)]
smooth = functools.partial(ltvkf.smooth, engine="numba")


@pytest.fixture(autouse=True, scope="module")
def _wide_kernels_for_small_jobs():
    def exact_sizes(kernel, seconds, *sizes):
        return tuple((0,) * size for size in sizes)

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LTVKF_THREADS", "2")
        patch.setattr(threads, "_SHORTEST_SHARE", 1e-9)
        patch.setattr(wide_launch, "sizes_for", exact_sizes)
        patch.setattr(wide_launch, "_FIRST_PROBE", 16)
        patch.setattr(wide_launch, "_SHORTEST_PART", 32)
        patch.setattr(launch, "_WORTH_SPECIALISING", np.inf)
        yield


def without_ordinary_kernels(problem, function=smooth):
    """They may do no more than the last step of a block."""

    def one_step_only(kernel):
        def checked(sizes, block, series, steps, *rest):
            assert steps[1] - steps[0] <= 1
            return kernel(sizes, block, series, steps, *rest)

        return checked

    with pytest.MonkeyPatch.context() as patch:
        for module, name in ((calls.covariance, "filter_block"), (calls.smoother, "smooth_block")):
            patch.setattr(module, name, one_step_only(getattr(module, name)))
        return problem.run(function)


@pytest.mark.parametrize(("n", "m"), SIZES)
@settings(max_examples=6)
@given(
    seed=seeds,
    steps=st.integers(900, 2200),
    kind=st.sampled_from(TRANSITIONS),
    extras=st.sets(st.just("offsets")),
)
def test_one_series_cut_in_time(n, m, seed, steps, kind, extras):
    problem = random_problem(seed, n, m, steps, kind=kind, extras=extras, gain=0.3)
    result = without_ordinary_kernels(problem)
    assert_all_match(result, textbook(problem, smooth=True))
    likelihood = without_ordinary_kernels(problem, functools.partial(ltvkf.loglik, engine="numba"))
    assert likelihood == pytest.approx(result.loglik, rel=1e-13)


@settings(max_examples=10)
@given(seeds, st.integers(8, 27), st.integers(1, 6), st.sets(st.sampled_from(["inputs", "G"])))
def test_each_series_of_a_batch_equals_the_dense_oracle(seed, series, steps, extras):
    each = [random_problem(seed + s, 3, 2, steps, extras=extras) for s in range(series)]
    result, truths = batch_of(each).run(smooth), [oracle.dense(problem) for problem in each]
    for name in ("filtered", "smoothed"):
        expected = zip(*(getattr(truth, name) for truth in truths), strict=True)
        oracle.assert_matches(getattr(result, name), tuple(map(np.array, expected)))
    assert_allclose(result.loglik_terms, [truth.loglik_terms for truth in truths], atol=1e-9)


def test_blocks_join_up(monkeypatch):
    monkeypatch.setattr(_driver, "_BLOCK_NUMBERS", 75 * 1000)
    problem = random_problem(1, 3, 2, 2900, gain=0.3)
    assert_all_match(without_ordinary_kernels(problem), textbook(problem, smooth=True))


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
def test_a_hard_step_in_any_lane_is_noticed(seed, step, trouble, series):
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
    plain, scaled = map(without_ordinary_kernels, (problem, in_units(problem, units)))
    assert_allclose(scaled.smoothed.mean / units, plain.smoothed.mean, atol=1e-12)
    assert_allclose(scaled.loglik_terms, plain.loglik_terms, atol=1e-12)


@given(st.lists(st.floats(1e-300, 1e300), min_size=24, max_size=24), st.integers(0, 15))
def test_the_logarithm_is_right_to_rounding(variances, closeness):
    variances = np.reshape(variances, (8, 1, 3))
    variances[0] = 1 + variances[0] % 1 * 10.0**-closeness
    model = ltvkf.Model(np.eye(4), np.zeros((3, 4)), 1, variances[..., None] * np.eye(3))
    found = ltvkf.kalman_filter(model, np.zeros((8, 2, 3)), 0, 1, engine="numba").loglik_terms[:, 0]
    with mpmath.workdps(40):
        logs = [[mpmath.log(2 * mpmath.pi * v) for v in row] for row in variances[:, 0].tolist()]
        expected = np.array([float(-sum(row) / 2) for row in logs])
    assert (np.abs(found - expected) <= 4 * np.spacing(np.abs(expected) + 3)).all()


def test_an_asymmetry_within_rounding_is_averaged():
    problem = random_problem(0, 3, 2, 1500, gain=0.3)
    skewed = {name: problem.terms[name].copy() for name in "QR"}
    for M in skewed.values():
        M[:, 0, 1] += 5e-10
        M[:, 1, 0] -= 5e-10
    ours = without_ordinary_kernels(replace(problem, terms=problem.terms | skewed))
    assert_allclose(ours.filtered.cov, problem.run(smooth).filtered.cov, atol=1e-13)
    assert_array_equal(ours.innovation_cov, ours.innovation_cov.mT)
