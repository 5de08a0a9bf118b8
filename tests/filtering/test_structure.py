"""The compiled kernels' use of zeros, diagonal noise and constant terms changes no result."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ltvkf
from ltvkf._core.run.driver import Run
from support import oracle
from support.hard import in_units
from support.problems import random_problem, seeds, structured_problem
from support.textbook import assert_all_match, textbook

smooth = functools.partial(ltvkf.smooth, engine="numba")
FORMS = ("auto", "sqrt")
FIELDS = ("gain", "innovations", "innovation_cov", "loglik_terms", "nis", "cross_cov")


def assert_engines_agree(*arguments, **options):
    ours, theirs = (ltvkf.smooth(*arguments, engine=e, **options) for e in ("numba", "numpy"))
    for name in FIELDS:
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-8, atol=1e-9)
    for name in ("predicted", "filtered", "smoothed"):
        expected = getattr(theirs, name)
        oracle.assert_matches(getattr(ours, name), (expected.mean, expected.cov))
    assert_allclose(ltvkf.loglik(*arguments, engine="numba", **options), ours.loglik, rtol=1e-13)
    assert ours.form == theirs.form
    return ours


@settings(max_examples=120)
@given(
    seeds,
    st.sampled_from([(1, 1), (2, 13), (3, 5), (5, 14), (7, 1), (9, 2), (12, 6), (17, 3), (22, 1)]),
    st.sampled_from(["dense", "sparse", "identity", "changing"]),
    st.sets(st.sampled_from("ACQR")),
    st.sampled_from([0, 0.2, 0.9]),
)
def test_any_structure_gives_the_textbook_result(seed, sizes, zeros, constant, missing):
    problem, model = structured_problem(seed, *sizes, 12, zeros, constant, missing)
    result = assert_engines_agree(model, problem.y, problem.x0, problem.P0)
    assert_all_match(result, textbook(problem, smooth=True))


@pytest.mark.parametrize("gate", [None, 0.999])
@pytest.mark.parametrize(
    ("n", "m", "zeros"), [(1, 1, "dense"), (4, 3, "dense"), (3, 13, "identity"), (18, 2, "sparse")]
)
def test_a_settled_model_starts_again_at_a_gap_or_an_outlier(n, m, zeros, gate):
    problem, model = structured_problem(n, n, m, 900, zeros, "ACQR", missing=0)
    y = ltvkf.simulate(model, 900, problem.x0, rng=0).outputs / 2
    y[300, 0], y[450:455], y[600] = np.nan, np.nan, 1e3
    result = assert_engines_agree(model, y, problem.x0, problem.P0, gate=gate)
    assert np.isnan(result.innovations[600]).all() == (gate is not None)
    for cov in (result.predicted.cov, result.filtered.cov, result.smoothed.cov, result.cross_cov):
        assert_array_equal(cov[150], cov[151])
        assert (cov[301] != cov[150]).any()


def test_each_series_settles_by_itself_with_correlated_noise():
    terms = {name: term[0] for name, term in random_problem(0, extras=["S"]).terms.items()}
    y = np.random.default_rng(0).normal(size=(3, 400, 2))
    y[1, 200], y[2, :100, 0] = np.nan, np.nan
    assert_engines_agree(ltvkf.Model(**terms), y, 0, 1)


@pytest.mark.parametrize("unit", [1e-100, 1, 1e100])
def test_a_state_that_converges_slowly_is_not_held_still(unit):
    """It starts 1e-9 from its limit, and moves by 2e-14 a step, beside one that has settled."""
    steps, q = 20_000, 1e-10
    start = (1 + 1e-9) * (q + np.sqrt(q * q + 4 * q)) / 2
    Q, R, P0 = (np.diag([1, variance * unit]) for variance in (q, 1, start))
    model = ltvkf.Model(np.eye(2), np.eye(2), Q, R)
    result = ltvkf.kalman_filter(model, np.zeros((steps, 2)), 0, P0, engine="numba")
    P = start
    for _ in range(steps - 1):
        P = P / (P + 1) + q
    assert abs(P / start - 1) > 1e-10
    assert result.predicted.cov[-1, 1, 1] / unit == pytest.approx(P, rel=2e-12, abs=0)


def test_a_covariance_that_only_turns_is_not_held_still():
    """The variances of the unseen states never change, but their correlation changes sign."""
    model = ltvkf.Model(np.diag([0.5, 1, -1]), np.eye(1, 3), np.diag([1, 0, 0]), 1)
    P0 = np.array([[1, 0, 0], [0, 1, 0.5], [0, 0.5, 1]])
    result = smooth(model, np.ones(200), 0, P0)
    assert_allclose(result.smoothed.cov[:, 1, 2], 0.5 * (-1) ** np.arange(200))


@pytest.mark.parametrize(("n", "m"), [(12, 1), (3, 14)])
def test_units_change_nothing(n, m):
    problem, _ = structured_problem(0, n, m, 40, "sparse", "", missing=0.2)
    del problem.terms["state_offset"]
    units = 2.0 ** np.linspace(-150, 150, n).round()
    plain, scaled = problem.run(smooth), in_units(problem, units).run(smooth)
    assert_allclose(scaled.smoothed.mean / units, plain.smoothed.mean, atol=1e-12)
    assert_allclose(scaled.cross_cov / units / units[:, None], plain.cross_cov, atol=1e-12)


@pytest.fixture
def failures(monkeypatch):
    """The steps at which the covariance form's check fails."""
    found = []
    monkeypatch.setattr(Run, "_note_failure", lambda run, steps, k: found.append(k))
    return found


@pytest.mark.parametrize("trouble", ["precise", "repeated", "nearly singular"])
@pytest.mark.parametrize(("n", "m", "zeros"), [(12, 1, "sparse"), (3, 14, "identity")])
def test_structure_spares_no_check(n, m, zeros, trouble, failures):
    problem, _ = structured_problem(1, n, m, 30, zeros, "", missing=0)
    terms = problem.terms
    if trouble == "nearly singular":
        terms["Q"][15] = 1e10
    else:
        terms["C"][15, :2], terms["R"][15] = np.eye(1, n), 1e-12 * np.eye(m)
        terms["R"][15, 2:, 2:] *= 1e12 if trouble == "repeated" else 1
    ours, careful = (problem.run(ltvkf.kalman_filter, engine="numba", form=f) for f in FORMS)
    assert failures
    assert_allclose(ours.filtered.std, careful.filtered.std, rtol=1e-7)


def test_constant_noise_that_is_singular_proves_nothing(failures):
    Q, y = 1 + 1e-10 * np.eye(3), np.ones((9, 2))
    model = ltvkf.Model(np.zeros((3, 3)), np.eye(2, 3), Q, 1)
    ltvkf.kalman_filter(model, y, 0, 1, engine="numba")
    assert failures


@pytest.mark.parametrize("n", [3, 19])
def test_an_asymmetry_of_the_process_noise_is_averaged(n):
    problem = random_problem(0, n, 2, 20, gain=0.3)
    Q = problem.terms["Q"].copy()
    Q[:, 0, -1] += 1e-10
    Q[:, -1, 0] -= 1e-10
    skewed = replace(problem, terms=problem.terms | {"Q": Q}).run(smooth)
    assert_allclose(skewed.filtered.cov, problem.run(smooth).filtered.cov, atol=1e-13, rtol=0)
