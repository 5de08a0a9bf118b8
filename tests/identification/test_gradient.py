"""The gradient against differences of the dense joint Gaussian in 200 digits."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ltvkf
from ltvkf._core.kalman.numba import launch
from support import hard
from support.criteria import random_direction, worst_error
from support.problems import problems, random_problem, seeds
from support.variants import every_engine

EVERYTHING = ("inputs", "offsets", "G", "S")
CRITERIA = ("loglik", "squared_error")


def fields(gradient):
    return {name: value for name, value in vars(gradient).items() if np.ndim(value)}


def assert_same(ours, theirs, tolerance=1e-9):
    for name, expected in theirs.items():
        atol = tolerance * np.abs(expected).max(initial=1e-3)
        np.testing.assert_allclose(getattr(ours, name), expected, rtol=0, atol=atol, err_msg=name)


@settings(max_examples=20)
@given(problems(max_states=3, max_steps=4), seeds, st.integers(0, 1))
def test_every_term_matches_differences(problem, seed, burn):
    direction = random_direction(problem, np.random.default_rng(seed))
    assert worst_error(problem, direction, burn) < 1e-10


@settings(max_examples=10)
@given(seeds, st.sets(st.sampled_from(EVERYTHING)), st.integers(0, 1))
def test_diffuse_starts_match_differences(seed, extras, burn):
    rng = np.random.default_rng(seed)
    problem = random_problem(seed, 3, 2, 4, extras=extras, missing=0.1)
    problem.y[2:] = rng.normal(size=(2, 2))
    flat = np.append(True, rng.random(2) < 0.5)
    P0 = problem.P0 * np.outer(~flat, ~flat) + np.diag(np.where(flat, np.inf, 0))
    problem = replace(problem, P0=P0)
    assert worst_error(problem, random_direction(problem, rng), burn) < 1e-8


@pytest.mark.parametrize("kind", [kind for kind in hard.KINDS if kind is not hard.exact_sensors])
@settings(max_examples=2)
@given(seed=seeds)
def test_hard_problems_keep_their_digits(kind, seed):
    rng = np.random.default_rng(seed)
    problem = kind(rng)
    assert worst_error(problem, random_direction(problem, rng, relative=True)) < 1e-6


@settings(max_examples=8)
@given(seeds, st.sampled_from([1.0, np.inf]))
def test_exact_sensors_match_differences(seed, variance):
    problem = random_problem(seed, 3, 1, 5, noise_rank=1, missing=0)
    problem = replace(problem, P0=np.diag([variance, 1, 1]))
    problem.terms["R"][:] = 0
    assert worst_error(problem, random_direction(problem, np.random.default_rng(seed))) < 1e-7


@every_engine
def test_an_exact_repeat_changes_nothing(engine):
    once = random_problem(3, 2, 1, 6, missing=0)
    once.terms["R"][:] = 0
    terms = once.terms | {"C": np.repeat(once.terms["C"], 2, axis=1), "R": np.zeros((2, 2))}
    twice = replace(once, terms=terms, y=np.repeat(once.y, 2, axis=1))
    expected, found = (each.run(ltvkf.gradient, engine=engine) for each in (once, twice))
    assert_same(found, {name: getattr(expected, name) for name in ("A", "Q", "x0", "P0")})
    np.testing.assert_allclose(found.C.sum(axis=1, keepdims=True), expected.C, atol=1e-9)


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize(("n", "steps"), [(3, 2500), (12, 300)])
def test_long_records_agree_between_engines_and_with_differences(criterion, n, steps):
    problem = random_problem(n, n, 2, steps, kind="singular", extras=EVERYTHING)
    problem = replace(problem, P0=np.diag([np.inf] + [1] * (n - 1)))

    def run(problem, engine):
        return problem.run(ltvkf.gradient, criterion=criterion, skip=7, engine=engine)

    found = run(problem, "numpy")
    assert_same(run(problem, "numba"), fields(found))
    change = np.random.default_rng(0).normal(size=found.C.shape)
    moved = [problem.terms | {"C": problem.terms["C"] + h * change} for h in (1e-6, -1e-6)]
    up, down = (run(replace(problem, terms=terms), "numba").value for terms in moved)
    assert (up - down) / 2e-6 == pytest.approx((found.C * change).sum(), rel=1e-5)


@pytest.mark.parametrize("Q", [1.0, 1e-8], ids=["forgets", "remembers"])
def test_threads_change_nothing(monkeypatch, Q):
    y = np.random.default_rng(0).normal(size=1500)
    arguments = (ltvkf.Model(A=1, C=1, Q=Q, R=np.linspace(1, 2, 1500)), y, 0, 1)
    expected = ltvkf.gradient(*arguments, engine="numpy")
    monkeypatch.setattr(launch, "thread_count", lambda seconds: 3)
    assert_same(ltvkf.gradient(*arguments, engine="numba"), fields(expected))


@every_engine
@given(seed=seeds, constant=st.sets(st.sampled_from(list("ACBDG"))), short=st.booleans())
def test_a_constant_gets_the_sum_over_steps(engine, seed, constant, short):
    problem = random_problem(seed, 3, 2, 5, extras=EVERYTHING)
    for name in constant | set("QRS" if seed % 2 else ""):
        problem.terms[name][:] = problem.terms[name][0]
    expected, terms = fields(problem.run(ltvkf.gradient, engine=engine)), dict(problem.terms)
    for name, term in problem.terms.items():
        if (term == term[0]).all():
            terms[name], expected[name] = term[0], expected[name].sum(axis=0)
        elif short and name not in ("C", "R", "D", "output_offset"):
            assert not expected[name][-1].any()
            terms[name], expected[name] = term[:-1], expected[name][:-1]
    found = replace(problem, terms=terms).run(ltvkf.gradient, engine=engine)
    assert_same(found, expected)
    np.testing.assert_array_equal(found.Q, found.Q.mT)


def test_periods_sum_and_functions_get_a_row_for_each_step():
    A, y = np.array([0.5, -1.0, 2.0]), np.arange(8.0)
    full = ltvkf.gradient(ltvkf.Model(np.resize(A, 8), 1, 1, 1), y, 0, 1).A
    periodic = ltvkf.gradient(ltvkf.Model(A, 1, 1, 1, periodic=True), y, 0, 1).A
    np.testing.assert_allclose(periodic, [full[i::3].sum(axis=0) for i in range(3)])
    called = ltvkf.gradient(ltvkf.Model(lambda k: A[k % 3], lambda k: 1, 1, 1), y, 0, 1)
    np.testing.assert_allclose(called.A, full[:7])
    assert called.C.shape == (8, 1, 1)


@every_engine
def test_series_sum_what_they_share(engine):
    rng = np.random.default_rng(0)
    y, x0, R = rng.normal(size=(3, 120, 1)), rng.normal(size=(3, 2)), rng.random((3, 1, 1, 1))
    y[1, :4], P0 = np.nan, np.diag([np.inf, 1])
    model = ltvkf.Model([[1, 1], [0, 0.5]], [1, 0], 0.1, R)
    found = ltvkf.gradient(model, y, x0, P0, engine=engine)
    each = [ltvkf.gradient(model.replace(R=R[i, 0]), y[i], x0[i], P0) for i in range(3)]
    assert found.value == pytest.approx(ltvkf.loglik(model, y, x0, P0).sum())
    expected = {name: sum(getattr(one, name) for one in each) for name in ("A", "Q", "P0")}
    expected |= {"R": np.array([[one.R] for one in each]), "x0": np.array([one.x0 for one in each])}
    assert_same(found, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"criterion": "mse"}, "criterion must be one of"), ({"skip": -1}, "skip must be")],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ltvkf.InputError, match=message):
        ltvkf.gradient(ltvkf.Model(1, 1, 1, 1), [1, 2], 0, 1, **options)
