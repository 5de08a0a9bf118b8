"""`FixedLagSmoother`."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ltvkf
from ltvkf._core.scan.queue import SlidingProduct
from ltvkf.smoothing._stream_forms import SqrtForm
from support import oracle
from support.problems import problems, random_problem
from support.smoothers import batch_of, stacked, streamed
from support.variants import every_variant

TRACKER = ltvkf.Model(A=[[1, 1], [0, 1]], C=[1, 0], Q=np.diag([0.1, 0.01]), R=1)


@every_variant
@settings(max_examples=20)
@given(problem=problems(max_states=3), lag=st.integers(0, 9), at_run_time=st.booleans())
def test_a_stream_equals_the_dense_oracle(how, problem, lag, at_run_time):
    expected = oracle.lagged(oracle.dense(problem), lag)
    if at_run_time:
        n = len(problem.x0)
        blank = ltvkf.Model(A=np.eye(n), C=np.ones(n), Q=1, R=1)
        smoother = ltvkf.FixedLagSmoother(blank, problem.x0, problem.P0, lag=lag, **how)
        rows = [
            smoother.step(
                y,
                None if problem.u is None else problem.u[k],
                **{name: term[k] for name, term in problem.terms.items()},
            )
            for k, y in enumerate(problem.y)
        ]
        estimates = stacked([*rows[lag:], *smoother.flush()])
    else:
        estimates = problem.run(streamed, lag=lag, **how)
    oracle.assert_matches(estimates, expected)
    oracle.assert_covariances(estimates.cov)


@pytest.mark.parametrize(("n", "m"), [(8, 4), (9, 2), (2, 11)])
def test_sizes_around_the_end_of_the_unrolled_code(n, m):
    problem = random_problem(0, n, m, 6)
    expected = oracle.lagged(oracle.dense(problem), 2)
    oracle.assert_matches(problem.run(streamed, lag=2, engine="numpy"), expected)


@every_variant
def test_many_series_in_a_stream(how):
    batch = batch_of([random_problem(seed, 2, 2, 7, extras=("inputs", "S")) for seed in range(3)])
    batch.P0[1] = np.diag([np.inf, 1])
    expected = batch.run(ltvkf.fixed_lag_smooth, lag=2, engine="numpy").smoothed
    smoother = ltvkf.FixedLagSmoother(batch.model, batch.x0, batch.P0, lag=2, **how)
    rows = [smoother.step(batch.y[:, k], batch.u[:, k]) for k in range(7)]
    rest = smoother.flush()
    assert rest.mean.shape == (3, 2, 2)
    ours = stacked([*rows[2:], *rest])
    oracle.assert_matches(ours, (expected.mean.swapaxes(0, 1), expected.cov.swapaxes(0, 1)))


def test_a_long_stream_does_not_drift_or_grow():
    y = np.random.default_rng(0).normal(size=20_000)
    smoother, sizes = ltvkf.FixedLagSmoother(TRACKER, 0, np.inf, lag=25), []
    for k, value in enumerate(y):
        last = smoother.step(value)
        if k % 5000 == 4999:
            sizes.append(len(pickle.dumps(smoother)))
    expected = ltvkf.smooth(TRACKER, y, 0, np.inf, engine="numpy").smoothed
    oracle.assert_matches(last, (expected.mean[-26], expected.cov[-26]), 1e-12)
    assert max(sizes) < 1.01 * min(sizes)
    assert not isinstance(smoother._window.form, SqrtForm)


@pytest.mark.parametrize("width", [1, 2, 7, 100])
def test_the_sliding_product_takes_three_multiplications_a_step(width):
    calls = []
    queue = SlidingProduct(lambda early, late: calls.append(1) or early + late)
    for k in range(1000):
        extended = queue.extended((k,))
        assert queue.total(extended) == tuple(range(max(0, k - width + 1), k + 1))
        queue.push((k,), extended)
        if k >= width - 1:
            queue.pop()
    assert len(calls) <= 3000


def test_changes_of_form_cost_a_bounded_fraction_of_the_steps(monkeypatch):
    calls, original = [], SqrtForm.filter
    monkeypatch.setattr(SqrtForm, "filter", lambda *a: calls.append(1) or original(*a))
    smoother = ltvkf.FixedLagSmoother(TRACKER, 0, 1, lag=10, engine="numpy")
    for k in range(130):
        smoother.step(0.0, R=1e-12 if k % 13 == 12 else 1.0)
    assert 100 < len(calls) <= 2 * 130


@every_variant
@pytest.mark.parametrize("P0", [1.0, np.inf])
def test_pickling_changes_no_bit(how, P0):
    problem = replace(random_problem(1, 2, 2, 14, extras=("inputs",)), P0=np.diag([P0, 1]))
    original = ltvkf.FixedLagSmoother(problem.model, problem.x0, problem.P0, lag=3, **how)
    resumed = copy.deepcopy(original)
    for y, u in zip(problem.y, problem.u, strict=True):
        resumed = pickle.loads(pickle.dumps(resumed))
        assert_same(resumed.step(y, u), original.step(y, u))
    assert_same(resumed.flush(), original.flush())


def assert_same(ours, theirs):
    assert (ours is None) == (theirs is None)
    if ours is not None:
        np.testing.assert_array_equal(ours.mean, theirs.mean)
        np.testing.assert_array_equal(ours.cov, theirs.cov)


@pytest.mark.parametrize("form", ["auto", "sqrt"])
@pytest.mark.parametrize(
    ("y", "terms", "message"),
    [
        (np.inf, {}, "must be finite"),
        ([1.0, 2.0], {}, "has shape"),
        ("one", {}, "real numbers"),
        (1.0, {"u": 1.0}, "neither B nor D"),
        (1.0, {"R": -1}, "semidefinite|negative"),
        (1.0, {"H": 1}, "not a term"),
        (1.0, {"S": [[9], [9]]}, "S is too large"),
        ([1.0, 2.0], {"C": [[1, 0], [1, 0]], "R": 0}, "impossible"),
        (1.0, {"A": 1e200}, "overflows"),
    ],
)
def test_a_refused_step_leaves_the_smoother_untouched(form, y, terms, message):
    ours, theirs = (ltvkf.FixedLagSmoother(TRACKER, 0, 1, lag=2, form=form) for _ in range(2))
    for value in (1.0, 2.0, 4.0, 3.0):
        with pytest.raises(ltvkf.LtvkfError, match=message):
            ours.step(y, **terms)
        assert_same(ours.step(value), theirs.step(value))
    assert_same(ours.flush(), theirs.flush())


@pytest.mark.parametrize("P0", [1.0, np.inf])
def test_flush_returns_each_step_once_and_the_stream_goes_on(P0):
    y = [1.0, 2.0, 4.0, 3.0, 5.0, 7.0, 6.0]
    smoother = ltvkf.FixedLagSmoother(TRACKER, 0, P0, lag=2)
    assert smoother.flush().mean.shape == (0, 2)
    for value in y[:4]:
        smoother.step(value)
    seen, rest = smoother.peek(), smoother.flush()
    assert_same(seen, rest)
    expected = ltvkf.smooth(TRACKER, y[:4], 0, P0).smoothed
    oracle.assert_matches(rest, (expected.mean[2:], expected.cov[2:]))
    assert (len(rest), rest[-1].step, rest[1:].steps) == (2, 3, range(3, 4))
    assert list(rest.to_frame().index) == [2, 3]
    assert repr(rest) == "RemainingEstimates(first=2, steps=2, states=2)"
    assert not smoother.flush()

    *waiting, last = (smoother.step(value) for value in y[4:])
    expected = ltvkf.smooth(TRACKER, y, 0, P0).smoothed
    assert (waiting, last.step, smoother.k) == ([None, None], 4, 7)
    oracle.assert_matches(last, (expected.mean[4], expected.cov[4]))


def test_the_stream_ends_with_the_models_stacks():
    smoother = ltvkf.FixedLagSmoother(ltvkf.Model(A=[2, 3], C=1, Q=1, R=1), 0, 1, lag=2)
    for value in (1.0, 2.0, 3.0):
        smoother.step(value)
    smoother = pickle.loads(pickle.dumps(smoother))
    with pytest.raises(ltvkf.InputError, match=r"Step 2 was the last.*flush"):
        smoother.step(4.0)
    np.testing.assert_allclose(smoother.flush().mean.ravel(), [41 / 35, 114 / 35])


def test_arrays_that_go_in_and_out_may_be_reused():
    problem = random_problem(4, 2, 1, 9, missing=0)
    problem.terms["R"][6] *= 1e-12  # This step makes the smoother repeat the earlier ones.
    expected = problem.run(ltvkf.fixed_lag_smooth, lag=3).smoothed
    smoother = ltvkf.FixedLagSmoother(problem.model, problem.x0, problem.P0, lag=3)
    y, C = np.empty(1), np.empty((1, 2))
    for k in range(9):
        y[:], C[:] = problem.y[k], problem.terms["C"][k]
        if (row := smoother.step(y, C=C) if k % 2 else smoother.step(y)) is not None:
            oracle.assert_matches(row, (expected.mean[k - 3], expected.cov[k - 3]))
            row.mean[:], row.cov[:] = np.nan, np.nan


def test_functions_are_called_once_a_step_and_periodic_models_repeat():
    calls, variances = [], [1.0, 4.0, 1e-12]
    model = TRACKER.replace(R=lambda k: calls.append(k) or variances[k % 3])
    y = np.arange(8.0) ** 2
    ours = streamed(model, y, 0, 1, lag=2)
    assert calls[-8:] == list(range(8))
    theirs = streamed(TRACKER.replace(R=variances, periodic=True), y, 0, 1, lag=2)
    oracle.assert_matches(ours, (theirs.mean, theirs.cov))


@pytest.mark.parametrize("P0", [1e5, 1e12, np.inf])
@pytest.mark.parametrize("series", [None, 2])
def test_a_hard_start_costs_its_own_steps_and_not_a_whole_lag(P0, series, monkeypatch):
    calls, original = [], SqrtForm.filter
    monkeypatch.setattr(SqrtForm, "filter", lambda *a: calls.append(1) or original(*a))
    y = np.random.default_rng(0).normal(size=(2, 45, 1))[np.s_[:] if series else 0]
    smoother = ltvkf.FixedLagSmoother(TRACKER, 0, P0, lag=30, series=series, engine="numpy")
    rows = [smoother.step(y[..., k, :]) for k in range(32)]
    hard_steps = [0] if np.inf == P0 else range(1, 12)
    assert len(calls) in hard_steps
    resumed = pickle.loads(pickle.dumps(smoother))
    for k in range(32, 45):
        rows.append(smoother.step(y[..., k, :]))
        assert_same(resumed.step(y[..., k, :]), rows[-1])

    batch = ltvkf.fixed_lag_smooth(TRACKER, y, 0, P0, lag=30, engine="numpy")
    assert batch.sqrt_steps in hard_steps
    careful = ltvkf.fixed_lag_smooth(TRACKER, y, 0, P0, lag=30, form="sqrt", engine="numpy")
    expected = (careful.smoothed.mean, careful.smoothed.cov)
    oracle.assert_matches(batch.smoothed, expected)
    ours = stacked([*rows[30:], *smoother.flush()])
    oracle.assert_matches(ours, [part.swapaxes(0, 1) if series else part for part in expected])
