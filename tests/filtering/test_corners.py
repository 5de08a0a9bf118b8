"""Input and streams in combinations that are easy to overlook."""

import copy
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ltvkf
from ltvkf import InputError, KalmanFilter, LimitError, Model, NumericalError, kalman_filter
from support.variants import every_engine

UNIT = Model(1, 1, 1, 1)


@pytest.mark.parametrize(
    "y",
    [
        [[np.ma.array([9.0], mask=True), np.ma.array([2.0])]],
        [[[np.ma.masked], [2]]],
        ([(np.ma.masked,), np.array([2])],),
        pd.DataFrame({"y": pd.array([None, 2], dtype="Int64")}),
    ],
)
def test_missing_markers_count_at_any_depth(y):
    assert_allclose(kalman_filter(UNIT, y, 0, 1).filtered.mean.ravel(), [0, 4 / 3])


def test_loglik_does_not_copy_masked_data():
    steps = 160_000
    y, u = np.ma.array(np.ones(steps), mask=np.arange(steps) % 7 == 0), np.ma.ones(steps)
    model = UNIT.replace(B=1)
    expected = ltvkf.loglik(model, y.filled(np.nan), 0, 1, u=u.data, engine="numpy")
    tracemalloc.start()
    try:
        found = ltvkf.loglik(model, y, 0, 1, u=u, engine="numpy")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert found == expected
    assert peak < y.nbytes


def test_a_singular_float32_covariance_stays_acceptable():
    column = np.float32([[0.1], [0.7], [0.3]])
    Q, y = column @ column.T, np.ones((4, 3))
    with pytest.raises(InputError, match="semidefinite"):
        Model(np.eye(3), 1, Q.astype(float), 1)
    model, lpv = Model(np.eye(3), 1, Q, 1), ltvkf.LPVModel([np.eye(3)] * 2, 1, Q, 1)
    expected = ltvkf.loglik(model, y, 0, 1)
    others = [model.replace(R=1), pickle.loads(pickle.dumps(model)), copy.deepcopy(lpv).at(0)]
    for other in others:
        assert_array_equal(other.Q, model.Q)
        assert ltvkf.loglik(other, y, 0, 1) == expected
    assert KalmanFilter(model, 0, 1).run(y, R=1).loglik == pytest.approx(expected)
    assert_allclose(KalmanFilter(model.replace(S=0), 0, 1).step(y[0]).mean, 0.5)
    with ThreadPoolExecutor(1) as pool:
        each = model.replace(Q=np.stack([[Q], [Q]]))
        assert_allclose(ltvkf.loglik(each, [y, y], 0, 1, executor=pool), expected)


@pytest.mark.parametrize(
    "feed",
    [
        lambda kf, y: kf.run(y),
        lambda kf, y: kf.run(y, R=1),
        lambda kf, y: [kf.step(value) for value in y],
        lambda kf, y: (kf.run(y[:2]), kf.update(y[2])),
    ],
)
def test_S_reaches_a_transition_that_is_given_after_the_stacks_end(feed):
    whole, short = (KalmanFilter(Model(A, 1, 1, 1, S=0.5), 0, 1) for A in ([1, 2, 3], [1, 2]))
    whole.run([1, 5, 2])
    feed(short, [1, 5, 2])
    moved = pickle.loads(pickle.dumps(short)).predict(A=3)
    assert_allclose(moved.mean, whole.estimate.mean)
    assert_allclose(moved.cov, whole.estimate.cov)


@pytest.mark.parametrize("cut", [1, 2])
@pytest.mark.parametrize("series", [(), (2,)])
def test_a_block_with_given_terms_may_end_where_the_stacks_do(cut, series):
    def stack(*values):
        return np.tile(np.reshape(values, (-1, 1, 1)), (*series, 1, 1, 1))

    model = Model(stack(1, 2), 1, stack(1, 1, 9), 1, S=stack(0.5, 0.5, 2.5))
    y = np.tile([[1], [5], [2]], (*series, 1, 1))
    kf = KalmanFilter(model, 0, 1)
    kf.run(y[..., :cut, :])
    whole = kalman_filter(model, y, 0, 1)
    assert_allclose(kf.run(y[..., cut:, :], C=1).filtered.mean, whole.filtered.mean[..., cut:, :])


def test_a_forecast_after_a_block_with_other_outputs_uses_the_models_own():
    kf = KalmanFilter(Model(np.eye(2), 1, 1, 1), 0, 1)
    forecast = kf.run([1, 2, 3], C=[1, 0], R=1).forecast(2)
    assert_allclose(forecast.outputs.cov, kf.forecast(2).outputs.cov)
    model = Model([1, 2], 1, 1, 1, S=0.5)
    with pytest.raises(InputError, match="terms that were given to run"):
        KalmanFilter(model, 0, 1).run([1, 2, 3], R=2).forecast(1, model=model.replace(A=1))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: kalman_filter(UNIT, None, 0, 1), InputError, "y is None"),
        (lambda: kalman_filter(UNIT, [1], None, 1), InputError, "x0 is None"),
        (lambda: kalman_filter(UNIT, [1], 0, None), InputError, "P0 is None"),
        (lambda: kalman_filter(UNIT, [1], 0, np.nan), InputError, "inf on its diagonal"),
        (lambda: kalman_filter(UNIT, [1, 10**400], 0, 1), InputError, r"y\[1\] is beyond"),
        (lambda: kalman_filter(UNIT, [1], 0, 1).to_frame(3), InputError, "names must"),
        (lambda: ltvkf.loglik(UNIT, 1, 0, 1, executor=ThreadPoolExecutor), InputError, "executor"),
        (lambda: Model(np.longdouble("inf"), 1, 1, 1), InputError, "is inf"),
        (lambda: Model(lambda k: None, 1, 1, 1), InputError, r"A\(0\) returned None"),
        (lambda: Model(lambda k: [][k], 1, 1, 1), IndexError, r"function as A\(0\)"),
        (lambda: Model(1, 1, [[1e308, -1e308], [1e308] * 2], 1), InputError, "not symmetric"),
        (lambda: UNIT.replace(F=1), InputError, "F is not a term"),
        (lambda: ltvkf.simulate(UNIT.replace(G=1e200, Q=1e300), 3, 0), NumericalError, "step 1"),
        (lambda: KalmanFilter(UNIT, 0, 1, series=10**15), LimitError, "fewer series"),
        (lambda: KalmanFilter.load(UNIT, "state.npz"), InputError, "path must"),
    ],
)
def test_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@every_engine
def test_one_step_of_a_model_that_is_large_enough_for_threads(engine, monkeypatch):
    monkeypatch.setenv("LTVKF_THREADS", "2")
    model = ltvkf.Model(A=np.eye(120) / 2, C=np.ones(120), Q=1, R=1)
    result = ltvkf.kalman_filter(model, [3.0], 0, 1, engine=engine)
    assert result.loglik == pytest.approx(-(np.log(2 * np.pi * 121) + 9 / 121) / 2)
    np.testing.assert_allclose(result.filtered.mean, 3 / 121)


@every_engine
@pytest.mark.parametrize("series", [1, 2])
@pytest.mark.parametrize("unit", [1e-157, 1e-161])
def test_a_subnormal_innovation_variance_costs_no_digits(engine, series, unit):
    y = np.random.default_rng(0).normal(size=(series, 30, 1))
    plain, tiny = (
        ltvkf.kalman_filter(
            ltvkf.Model(A=[[0.9, 0.2], [0, 0.5]], C=[c, c], Q=1, R=0), y * c, 0, 1, engine=engine
        )
        for c in (1.0, unit)
    )
    np.testing.assert_allclose(tiny.filtered.mean, plain.filtered.mean, atol=1e-13)


@every_engine
@pytest.mark.parametrize("series", [1, 2])
def test_an_input_whose_effect_overflows_both_ways_is_not_a_gap(engine, series):
    u, model = np.zeros((4, 2)), UNIT.replace(D=np.tile([[1e200, -1e200]], (4, 1, 1)))
    u[2] = 1e200
    with pytest.raises(ltvkf.NumericalError, match="step 2"):
        ltvkf.smooth(model, np.ones((series, 4, 1)), 0, 1, u=u, engine=engine)
    stream = ltvkf.KalmanFilter(model.replace(D=model.D[0]), 0, 1, engine=engine)
    with pytest.raises(ltvkf.NumericalError, match="step 0"):
        stream.step(1.0, u=u[2])


@every_engine
def test_the_prediction_of_a_missing_output_may_overflow(engine):
    y = np.full((2, 3, 1), np.nan)
    result = ltvkf.kalman_filter(UNIT.replace(C=1e110), y, 1e200, 1, engine=engine)
    np.testing.assert_array_equal(result.filtered.mean, 1e200)
