import gc
import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ltvkf
from ltvkf import KalmanFilter, Model, lyapunov
from ltvkf.lyapunov import Monitor
from support.problems import random_problem, seeds

PLANT = Model(A=[[1, 1], [0, 0.9]], C=np.eye(2), Q=np.diag([0.01, 0.1]), R=np.eye(2))


def outputs(model=PLANT, steps=400, **options):
    return ltvkf.simulate(model, steps, np.zeros(model.n_states), 1, rng=1, **options).outputs


def watch(y, model=PLANT, *, P0=1, gate=None, **options):
    kf = KalmanFilter(model, 0, P0, gate=gate, series=len(y) if np.ndim(y) == 3 else None)
    monitor = Monitor(kf, **options)
    kf.run(y)
    return monitor


def raised(monitor):
    return [(alarm.step, alarm.kind, alarm.output) for alarm in monitor.alarms]


@pytest.mark.parametrize("P0", [1, np.inf])
def test_healthy_data_stay_within_the_certificate(P0):
    proof = ltvkf.certify(PLANT)
    monitor = watch(
        outputs(), P0=P0, ceiling=proof.ceiling, floor=proof.floor, rate=proof.rate + 0.01
    )
    assert not monitor.alarms
    assert repr(monitor) == "Monitor(steps=400, alarms=0, active=[])"


def test_a_sensor_that_goes_silent():
    y, told = outputs(), []
    y[100:300, 1] = np.nan
    assert raised(watch(y, window=20)) == [(119, "silence", 1)]
    y[200:, 0] = np.nan
    monitor = watch(y, window=20, ceiling=5, on_alarm=told.append)
    assert [each for each in raised(monitor) if each[1] != "ceiling"] == [
        (119, "silence", 1),
        (218, "observability", None),  # One position is left in its window.
        (219, "silence", 0),
    ]
    cov = ltvkf.kalman_filter(PLANT, y, 0, 1).predicted.cov
    assert told[1].step == (np.linalg.eigvalsh(cov)[:, -1] > 5).argmax()
    assert tuple(told) == monitor.alarms
    assert {(alarm.kind, alarm.output) for alarm in monitor.active} == {
        ("ceiling", None),
        ("silence", 0),
        ("observability", None),
    }


def test_a_schedule_that_loses_observability():
    # The sensor turns, and then stands still: it goes on reporting, but along one direction only.
    angle = 0.5 * np.minimum(np.arange(200), 100)
    C = np.c_[np.cos(angle), np.sin(angle)][:, None]
    model = Model(np.eye(2), C, 0.01, 1)
    kf = KalmanFilter(model.replace(C=[1, 0]), 0, 1)
    monitor = Monitor(kf, window=10)
    for k, y in enumerate(outputs(model, 200)[:115]):
        kf.step(y, C=C[k])
    assert raised(monitor) == [(109, "observability", None)]


def test_an_unstable_plant_is_not_taken_for_an_unobservable_one():
    model = Model(A=[[9, 1], [1, 0.3]], C=[1, 0.5], Q=1, R=1)
    assert not watch(np.zeros(200), model, window=100, ignore="nis").alarms


@pytest.mark.parametrize("gate", [None, 0.999])
@pytest.mark.parametrize("factor", [6.0, 0.1])
def test_a_wrong_R(factor, gate):
    R = np.where(np.arange(400) < 200, 1.0, factor)[:, None, None] * np.eye(2)
    first = watch(outputs(PLANT.replace(R=R)), gate=gate).alarms[0]
    assert first.kind == "nis"
    assert 200 <= first.step < 250
    assert (first.value > first.limit) == (factor > 1)


def test_an_error_that_stops_shrinking():
    model = Model(A=np.eye(2), C=[1, 0], Q=np.diag([1, 0]), R=1)
    monitor = watch(outputs(model, 30), model, window=10, ignore=["observability"])
    assert raised(monitor) == [(10, "contraction", None)]
    assert monitor.readings["contraction"] == pytest.approx(1)


def test_a_covariance_that_collapses():
    model = Model(A=1, C=1, Q=0, R=1)
    assert raised(watch(outputs(model, 120), model, floor=0.01005)) == [(99, "floor", None)]


@pytest.mark.parametrize("gate", [None, 0.999])
def test_the_false_alarm_rate_is_the_stated_one(gate):
    y = outputs(steps=20, series=5000)
    y[np.random.default_rng(0).random(y.shape) < 0.3] = np.nan
    ignore = ["contraction", "observability", "silence"]
    monitor = watch(y, gate=gate, window=10, false_alarm=0.05, ignore=ignore)
    assert len(monitor.active) / 5000 == pytest.approx(0.05, abs=0.01)
    assert monitor.counts["nis"] < 0.05 * y[..., 0].size
    assert len(monitor.alarms) == 1000


@settings(max_examples=settings().max_examples // 2)
@given(seeds, st.sampled_from([(), ("S",), ("G", "S")]), st.sampled_from(["full", "singular"]))
def test_readings_match_their_definitions_however_the_stream_is_cut(seed, extras, kind):
    problem = random_problem(seed, steps=10, extras=extras, kind=kind, missing=0.4)
    options = {"window": 4, "false_alarm": 0.2, "ceiling": 2, "floor": 0.2, "rate": 0.7}
    whole = watch(problem.y, problem.model, **options)
    kf = KalmanFilter(problem.model, 0, 1)
    pieces = Monitor(kf, **options)
    kf.step(problem.y[0])
    for y in problem.y[1:4]:
        kf.update(y)
        kf.predict()
    kf.update(None, S=None)
    kf.run(problem.y[4:8])
    kf.update(problem.y[8])
    kf.step(None, S=None)
    kf.step(problem.y[9])
    assert raised(pieces) == raised(whole)

    result = ltvkf.kalman_filter(problem.model, problem.y, 0, 1)
    P, loop = result.predicted.cov, lyapunov.error_dynamics(problem.model, result).predictor
    product, count = np.linalg.multi_dot(loop[8:4:-1]), result.observed[6:].sum()
    growth = np.linalg.eigvals(P[5] @ product.T @ np.linalg.solve(P[9], product)).real.max()
    expected = {"contraction": growth ** (1 / 8), "nis": result.nis[6:].sum() / (count or np.nan)}
    expected["floor"], _, expected["ceiling"] = np.linalg.eigvalsh(P[9])
    for name, value in expected.items():
        np.testing.assert_allclose([pieces.readings[name], whole.readings[name]], value, rtol=1e-5)


def test_sensors_fed_one_by_one_count_as_one_step():
    y, kf = outputs(steps=12), KalmanFilter(PLANT, 0, 1)
    with Monitor(kf, window=5) as monitor:
        for row in y:
            kf.update(row[0], C=[1, 0], R=1)
            kf.update(row[1], C=[0, 1], R=1)
            kf.predict()
    kf.run(np.full((20, 2), np.nan))
    assert not monitor.alarms
    for name, value in watch(y, window=5).readings.items():
        np.testing.assert_allclose(monitor.readings[name], value)


def test_the_alarm_names_the_series_and_stacks_may_end():
    model = PLANT.replace(A=np.tile(PLANT.A, (39, 1, 1)))
    y = outputs(steps=40, series=3)
    y[2, 10:, 1] = np.nan
    (alarm,) = watch(y, model, window=20).alarms
    assert str(alarm).startswith("Step 29 of series 2: output 1")


def test_a_callback_may_raise_and_the_filter_still_pickles():
    def stop(alarm):
        raise RuntimeError(alarm.kind)

    kf = KalmanFilter(PLANT, 0, 1)
    monitor = Monitor(kf, window=3, on_alarm=stop)
    with pytest.raises(RuntimeError, match="silence"):
        kf.run([[0.5, np.nan]] * 4)
    kf.step([1.0, 1.0])
    assert (kf.k, monitor.active, monitor.counts["silence"]) == (5, (), 1)
    assert pickle.loads(pickle.dumps(kf)).k == 5


def test_steps_that_a_monitor_did_not_see_are_not_held_against_the_filter():
    y, kf = outputs(steps=40), KalmanFilter(PLANT, 0, 1)
    kf.update(y[0])
    with Monitor(kf, window=1, ceiling=1e-3, on_alarm=lambda alarm: 1 / 0):
        late = Monitor(kf, window=1)
        kf.predict()
        kf.step(y[1])
        with pytest.raises(ZeroDivisionError):
            kf.run(y[2:30])
    kf.run(y[30:])
    assert repr(late) == "Monitor(steps=11, alarms=0, active=[])"


def test_a_very_precise_sensor_after_a_vague_prior_raises_nothing():
    model = Model(A=[[1, 1], [0, 1]], C=[1, 0.3], Q=0, R=1e-18)
    assert not watch(np.zeros(40), model, P0=1e18, window=5, ignore="nis").alarms


def test_memory_does_not_grow():
    y, kf = outputs(steps=1000), KalmanFilter(PLANT, 0, 1, engine="numpy")
    Monitor(kf, false_alarm=0.3, keep=5)
    held = []
    tracemalloc.start()
    for _ in range(6):
        kf.run(y)
        for row in y[:100]:
            kf.step(row)
        gc.collect()  # This also empties Python's lists of free tuples, which fill slowly.
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[-1] - held[1] < 30_000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 0}, "window must be"),
        ({"window": 10**13}, "memory"),
        ({"false_alarm": 0.95}, "false_alarm must be"),
        ({"ceiling": 1, "floor": 2}, "floor must be"),
        ({"ignore": ["NIS"]}, "ignore must be one of"),
        ({"on_alarm": []}, "on_alarm must be"),
    ],
)
def test_bad_input_attaches_nothing(options, message):
    kf = KalmanFilter(PLANT, 0, 1)
    with pytest.raises(ltvkf.InputError, match=message):
        Monitor(kf, **options)
    assert not kf._listeners
