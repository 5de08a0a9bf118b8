"""Single steps, which are screened, raise the alarms of whole blocks, which are not."""

import typing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ltvkf
from ltvkf import KalmanFilter, Model
from ltvkf.lyapunov import Alarm, Monitor
from ltvkf.lyapunov._checks import CHECKS, Kind, MonitorCheck, Reading
from support.manual import DOCS
from support.problems import random_problem, seeds
from support.variants import every_engine


def troubled(seed, steps=90):
    """A record with long spells of health, silence, wrong noise, frozen terms and hidden states."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 4, 2)
    problem = random_problem(seed, n, m, steps, missing=0, gain=0.8)
    A, C, Q, _ = problem.terms.values()
    gaps, scale = np.zeros((steps, m), dtype=bool), np.ones((steps, 1))
    for spell in np.split(np.arange(steps), np.sort(rng.choice(np.arange(1, steps), 4, False))):
        faults = rng.random(6) < 0.35
        gaps[spell] = (rng.random(m) < 0.7 * faults[0]) | (
            rng.random((len(spell), m)) < faults[1] / 2
        )
        scale[spell] = rng.choice([0.05, 5]) if faults[2] else 1
        if faults[3]:  # The first state is a constant that nothing sees.
            A[spell, 0], A[spell, :, 0], C[spell, :, 0], Q[spell, 0], Q[spell, :, 0] = (0,) * 5
            A[spell, 0, 0] = 1
        if faults[4]:
            A[spell], C[spell] = np.eye(n) if faults[5] else A[spell[0]], C[spell[0]]
    model = problem.model
    return model, np.where(
        gaps, np.nan, scale * ltvkf.simulate(model, steps, 0, 1, rng=rng).outputs
    )


def summary(alarms):
    return [(alarm.step, alarm.kind, alarm.output) for alarm in alarms]


@settings(max_examples=settings().max_examples // 3)
@given(seeds, st.sampled_from([1, 3, 7]), st.booleans(), st.sampled_from([None, 0.99]))
def test_single_steps_raise_the_alarms_of_a_block_at_their_step(seed, window, called, gate):
    (model, y), rng = troubled(seed), np.random.default_rng(seed)
    options = {"window": window, "false_alarm": 0.01, "ceiling": 4, "floor": 0.3, "rate": 0.95}
    P0 = rng.choice([1, np.inf])
    kf, twin = (KalmanFilter(model, 0, P0, gate=gate, engine="numpy") for _ in range(2))
    whole, told = Monitor(twin, **options), []
    twin.run(y)
    on_alarm = (lambda alarm: told.append(kf.k - 1)) if called else None
    monitor = Monitor(kf, **options, on_alarm=on_alarm)
    for row in y:
        way = rng.choice(["step", "halves", "run", "look"], p=[0.48, 0.48, 0.02, 0.02])
        if way == "halves":
            kf.update(row)
            kf.predict()
        elif way == "run":
            kf.run(row[None])
        else:
            kf.step(row)
        if way == "look":
            assert set(monitor.readings) == set(whole.readings)
    assert summary(monitor.alarms) == summary(whole.alarms)
    assert sorted(summary(monitor.active), key=str) == sorted(summary(whole.active), key=str)
    assert told == [alarm.step for alarm in whole.alarms if called]
    np.testing.assert_allclose(
        [(alarm.value, alarm.limit) for alarm in monitor.alarms],
        [(alarm.value, alarm.limit) for alarm in whole.alarms],
        rtol=1e-6,
        atol=1e-12,
    )
    for kind, value in whole.readings.items():
        np.testing.assert_allclose(monitor.readings[kind], value, rtol=1e-5, atol=1e-3)


@every_engine
@pytest.mark.parametrize("healthy", [True, False])
def test_a_verdict_that_stays_needs_no_check(engine, healthy, monkeypatch):
    rng = np.random.default_rng(0)
    model = Model(np.eye(2), [1, healthy], np.diag([1, healthy]), 1)
    kf = KalmanFilter(model, 0, 1, engine=engine, gate=0.999999)
    monitor = Monitor(kf, window=10, ceiling=50, floor=0.1 if healthy else 2, on_alarm=id)
    for k in range(150):
        if k == 40:
            monkeypatch.setattr(monitor, "_judge", None)
        y = kf.estimate.mean @ model.C[0] + 2 * rng.normal() * healthy
        kf.step(y, A=np.diag([rng.uniform(0.3, 0.6), 0.9 if healthy else 1]))
    failing = set() if healthy else {"observability", "contraction", "floor", "nis"}
    assert {alarm.kind for alarm in monitor.active} == failing


class TraceCheck(MonitorCheck):
    message = "the trace is {value:.1f}"

    def read(self, steps):
        value = np.linalg.trace(steps.measured.cov)
        return Reading(value, 3.0, value > 3.0)


@pytest.mark.parametrize("on_alarm", [None, id])
def test_a_new_check_needs_only_its_class_and_its_entry(on_alarm, monkeypatch):
    monkeypatch.setitem(CHECKS, "trace", TraceCheck)
    model, y = Model(A=1, C=1, Q=1, R=1), np.where(np.arange(200) % 90 > 85, np.nan, 0.0)
    high = ltvkf.kalman_filter(model, y, 0, 1).predicted.cov.ravel() > 3
    kf, block = (KalmanFilter(model, 0, 1, engine="numpy") for _ in range(2))
    monitors = [Monitor(each, ignore="nis", on_alarm=on_alarm) for each in (kf, block)]
    block.run(y)
    for value in y:
        kf.step(value)
    for monitor in monitors:
        assert [alarm.step for alarm in monitor.alarms] == list(
            np.flatnonzero(np.diff(high))[::2] + 1
        )
        assert str(monitor.alarms[0]) == "Step 88: the trace is 3.6."


def test_every_check_is_named_and_described():
    assert tuple(CHECKS) == typing.get_args(Kind)
    for kind in CHECKS:
        assert f'"{kind}"' in Monitor.__doc__
        assert f'"{kind}"' in Alarm.__doc__
        assert f"`{kind}`" in (DOCS / "monitors.md").read_text("utf-8")
