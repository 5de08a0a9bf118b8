"""Repeated calls of a stream, which go by a plan and not by the general path."""

import os
import pickle
import subprocess
import sys
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ltvkf
from ltvkf import KalmanFilter, Model
from ltvkf._core.stream import planned
from ltvkf.filtering import _stream
from support import oracle
from support.problems import random_problem, seeds
from support.variants import every_engine

MOVING = ("A", "Q", "B", "G", "state_offset")
EXTRAS = ["inputs", "offsets", "G"]


def call(kf, way, y, u, terms):
    """One step, whole or in halves."""
    if way == "step":
        return kf.step(y, u, **terms)
    result = kf.update(y, u, **{name: M for name, M in terms.items() if name not in MOVING})
    kf.predict(u, **{name: M for name, M in terms.items() if name in MOVING})
    return result


def first_model(problem):
    return Model(**{name: term[0] for name, term in problem.terms.items()})


@pytest.fixture
def general_steps(monkeypatch):
    """The steps that take the general path."""
    steps, advance = [], _stream.advance

    def counted(settings, state, *rest):
        steps.append(state.step)
        return advance(settings, state, *rest)

    monkeypatch.setattr(_stream, "advance", counted)
    return steps


@every_engine
@given(
    seeds,
    st.sampled_from([1, 2, 5, 9, 18]),
    st.sampled_from([1, 2, 5, 11]),
    st.sets(st.sampled_from(EXTRAS)),
    st.sets(st.sampled_from([*MOVING, "C", "R", "D", "output_offset"])),
    st.sampled_from(["step", "halves"]),
)
def test_any_size_and_any_given_terms_match_the_joint_gaussian(
    engine, seed, n, m, extras, names, way
):
    problem = random_problem(seed, n, m, steps=5, extras=extras, missing=0.3)
    # The model's own terms are wrong wherever one is given.
    model = Model(**{name: (1 + (name in names)) * M for name, M in problem.terms.items()})
    kf, results = KalmanFilter(model, problem.x0, problem.P0, engine=engine), []
    for k, y in enumerate(problem.y):
        terms = {
            name: np.asfortranarray(M[k]) for name, M in problem.terms.items() if name in names
        }
        results.append(call(kf, way, y, None if problem.u is None else problem.u[k], terms))
    truth = oracle.dense(problem)
    means, covs = np.array([r.mean for r in results]), np.array([r.cov for r in results])
    oracle.assert_matches(ltvkf.Estimates(means, covs), truth.filtered)
    assert_array_equal(covs, covs.mT)
    assert kf.loglik == pytest.approx(truth.loglik_terms.sum())


@every_engine
@pytest.mark.parametrize("way", ["step", "halves"])
@pytest.mark.parametrize("form", ["auto", "covariance"])
def test_gaps_and_a_gate_need_no_general_step(engine, way, form, general_steps):
    problem = random_problem(1, n=11, m=3, steps=60, extras=EXTRAS, gain=0.8, missing=0.4)
    whole = problem.run(ltvkf.kalman_filter, gate=0.9, engine="numpy")
    how = {"engine": engine, "form": form, "gate": 0.9}
    kf = KalmanFilter(first_model(problem), problem.x0, problem.P0, **how)
    steps = [
        call(kf, way, y, problem.u[k], {name: M[k] for name, M in problem.terms.items()})
        for k, y in enumerate(problem.y)
    ]
    pairs = {"innovation": "innovations", "loglik": "loglik_terms"}
    for name in ("innovation", "innovation_cov", "gain", "loglik", "nis", "rejected"):
        ours = [getattr(step, name) for step in steps]
        assert_allclose(ours, getattr(whole, pairs.get(name, name)), atol=1e-9)
    assert_allclose([step.predicted.cov for step in steps], whole.predicted.cov, atol=1e-9)
    assert whole.rejected.any()
    assert not general_steps


@every_engine
def test_a_known_state_and_a_singular_Q_need_no_general_step(engine, general_steps):
    kf = KalmanFilter(Model(np.eye(3), [1, 0, 1], 1, 1), [0, 0, 5], [1, 1, 0], engine=engine)
    for dt in (0.1, 0.3, 0.7):
        kf.predict(A=[[1, dt, 0], [0, 1, 0], [0, 0, 1]], Q=np.outer([dt, 3, 0], [dt, 3, 0]))
        last = kf.update(1.0, R=dt)
    assert (last.mean[2], last.std[2], general_steps) == (5, 0, [])


@every_engine
@pytest.mark.parametrize("way", ["step", "halves"])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("n", [1, 3])
def test_every_entry_that_is_changed_in_place_is_checked(engine, way, bad, n):
    # With zeros all round, and y missing, a bad number has the best chance to go unseen.
    problem = random_problem(2, n, m=n, extras=EXTRAS)
    terms = {name: (name in ("R", "D")) * M[0] for name, M in problem.terms.items()}
    kf, u = KalmanFilter(first_model(problem), 0, 0, engine=engine), np.zeros(2)
    for name, M in (*terms.items(), ("u", u)):
        for index in np.ndindex(M.shape):
            call(kf, way, None, u, terms)
            k, kept, M[index] = kf.k, M[index], bad
            # A regressor may be NaN where its output is missing.
            y = np.zeros(n) if np.isnan(bad) and name in ("C", "D", "u", "output_offset") else None
            with pytest.raises(ltvkf.InputError, match=rf"{name}(\(step {k}\)|\[{k}, )"):
                call(kf, way, y, u, terms)
            M[index] = kept
            assert kf.k == k


@every_engine
@pytest.mark.parametrize("name", ["Q", "R"])
@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ([[1, 0.5], [0.499, 1]], "not symmetric"),
        ([[1, 0], [1e-3, 1]], "not symmetric"),
        ([[1, 1.0001], [1.0001, 1]], "not positive semidefinite"),
        ([[1, 0], [0, -1e-6]], "cannot be negative"),
        ([[0, 1e-4], [1e-4, 1]], "not positive semidefinite"),
    ],
)
def test_a_covariance_spoiled_in_place_is_refused_each_time(engine, name, entries, message):
    kf, twin = (KalmanFilter(Model(np.eye(2), 1, 1, 1), 0, 9, engine=engine) for _ in range(2))
    M, y = np.eye(2), np.ones(2)
    for each in (kf, twin, kf, twin):
        each.step(y, **{name: M})
    before, M[:] = pickle.dumps(kf), entries
    for _ in range(2):
        with pytest.raises(ltvkf.InputError, match=message):
            kf.step(y, **{name: M})
    assert pickle.dumps(kf) == before
    M[:] = np.eye(2)
    assert_array_equal(kf.step(y, **{name: M}).cov, twin.step(y, **{name: M}).cov)


@every_engine
@pytest.mark.parametrize("gate", [None, 0.99])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": np.array([np.nan, np.inf])}, r"y\(step 2\)\[1\] is inf"),
        ({"y": np.ones(3)}, "y at step 2 has shape"),
        ({"y": np.array([1j, 1])}, "complex"),
        ({"u": np.ones(1)}, "neither B nor D"),
        ({"A": np.ones((1, 2))}, r"A\(step 2\) has shape"),
        ({"A": np.eye(2) + 0j}, "complex"),
        ({"A": np.ma.masked_equal(np.eye(2), 0)}, "must be finite"),
        ({"A": None}, "A is None"),
        ({"A": 1e200 * np.eye(2)}, "overflows"),
    ],
)
def test_a_plan_takes_nothing_that_the_general_path_refuses(engine, gate, changes, message):
    kf = KalmanFilter(Model(np.eye(2), 1, 1, 1), 0, 1, engine=engine, gate=gate)
    good = {"y": np.ones(2), "A": np.eye(2)}
    kf.step(**good)
    kf.step(**good)
    before = pickle.dumps(kf)
    with pytest.raises(ltvkf.LtvkfError, match=message):
        kf.step(**good | changes)
    assert pickle.dumps(kf) == before


@every_engine
def test_rounding_that_only_float32_is_allowed_does_not_pass_in_float64(engine):
    Q = np.array([[1, 1 + 1e-6], [1 + 1e-6, 1]], np.float32)
    kf = KalmanFilter(Model(np.eye(2), 1, 1, 1), 0, 1, engine=engine)
    kf.predict(Q=Q)
    assert_allclose(kf.predict(Q=Q).cov, np.eye(2) + 2 * Q.astype(float))
    with pytest.raises(ltvkf.InputError, match="not positive semidefinite"):
        kf.predict(Q=Q.astype(float))


@every_engine
def test_a_solvers_rounding_is_taken_out_at_every_call(engine):
    kf = KalmanFilter(Model(np.eye(2), 1, 1, 1), 0, [1, 0], engine=engine)
    for total in (2, 3, 4):
        assert_allclose(kf.predict(Q=np.diag([1, -1e-30])).cov, np.diag([total, 0]), atol=1e-16)
        assert kf.estimate.cov[1, 1] >= 0


@every_engine
def test_shorthands_and_sensors_in_turn_mean_what_full_matrices_do(engine, general_steps):
    model = Model(np.eye(3), np.eye(2, 3), 1, 1, B=np.ones((3, 1)))
    short, full = (KalmanFilter(model, 0, 1, engine=engine) for _ in range(2))
    for s in (1, 2.0, 3.0):
        short.update(s, C=[1, s, 0], R=s)
        full.update([s], C=np.array([[1, s, 0]]), R=np.array([[s]]))
        short.update(np.array([[s], [2]]), R=[s, 2], output_offset=s)
        full.update([s, 2], R=np.diag([s, 2]), output_offset=np.full(2, s))
        short.predict(A=s / 3, G=[1, 2, s], Q=s, B=None)
        full.predict(0, A=s / 3 * np.eye(3), Q=s * np.outer([1, 2, s], [1, 2, s]))
    assert_allclose(short.estimate.mean, full.estimate.mean)
    assert_allclose(short.estimate.cov, full.estimate.cov)
    assert not general_steps


@every_engine
@pytest.mark.parametrize("way", ["step", "halves"])
def test_the_guard_hands_over_a_step_that_would_lose_its_digits(engine, way):
    rng = np.random.default_rng(0)
    problem = random_problem(3, n=4, m=1, steps=5, missing=0, noise_rank=0)
    problem.terms["A"][:] = np.linalg.qr(rng.normal(size=(5, 4, 4)))[0]
    problem.terms["R"][1:] = 1e-17
    kf = KalmanFilter(first_model(problem), problem.x0, problem.P0, engine=engine)
    steps = [
        call(kf, way, y, None, {name: M[k] for name, M in problem.terms.items()})
        for k, y in enumerate(problem.y)
    ]
    assert_allclose(steps[-1].std, np.sqrt(oracle.exact(problem).filtered[1][-1].diagonal()), 1e-5)


@every_engine
def test_a_prediction_is_the_callers_own(engine):
    kf = KalmanFilter(Model(np.eye(9), 1, 1, 1), 0, 1, engine=engine)
    for _ in range(3):
        prediction = kf.predict()
        prediction.mean[:] = prediction.cov[:] = 99
    assert_array_equal(kf.estimate.cov, 4 * np.eye(9))
    assert not kf.estimate.mean.any()


def test_a_long_stream_changes_to_numba_without_waiting_for_it(monkeypatch):
    loader, allowed, compiled, callers = planned.WarmUp(), threading.Event(), planned.compiled, []

    def held_back():
        callers.append(threading.current_thread())
        allowed.wait(60)
        return compiled()

    monkeypatch.setattr(planned, "_WORTH_IMPORTING", 0.002)
    monkeypatch.setattr(planned, "_WORTH_LOADING", 0.002)
    monkeypatch.setattr(planned, "WARM_UP", loader)
    monkeypatch.setattr(planned, "compiled", held_back)
    problem = random_problem(4, 12, steps=1, gain=0.5)
    model, y = first_model(problem), np.random.default_rng(0).normal(size=(400, 2))
    kf = KalmanFilter(model, 0, 1)
    for row in y[:200]:
        kf.step(row)
    assert threading.current_thread() not in callers
    allowed.set()
    loader.wait()
    for row in y[200:]:
        kf.step(row)
    assert [caller is threading.current_thread() for caller in callers] == [False, True]
    assert kf.loglik == pytest.approx(ltvkf.loglik(model, y, 0, 1, engine="numpy"), rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("steps", "environment", "expected"),
    [(200, {}, "False False"), (30_000, {}, "True True"), (30_000, {"NUMBA_DISABLE_JIT": "1"}, "")],
)
def test_only_a_long_stream_loads_numba_and_only_if_it_works(steps, environment, expected):
    script = f"""
import sys, ltvkf
from ltvkf._core.stream.planned import WARM_UP
kf = ltvkf.KalmanFilter(ltvkf.Model(1, 1, 1, 1), 0, 1)
for _ in range({steps}):
    kf.step(1.0, R=2.0)
WARM_UP.wait()
print("numba" in sys.modules, WARM_UP.ready, round(kf.step(1.0, R=2.0).cov.item(), 9))
"""
    how = {"env": os.environ | environment, "capture_output": True, "text": True, "check": True}
    assert subprocess.run([sys.executable, "-c", script], **how).stdout == (
        f"{expected or 'True False'} 1.0\n"
    )
