"""Linear sensors, as a stream and as a log, against the dense joint Gaussian."""

import datetime
import pickle
import tracemalloc
import zoneinfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ltvkf
from ltvkf import Estimates, Fusion, InputError, Sensor, TooLateError, fuse
from support.fusion import DELAY, feed, random_log
from support.oracle import assert_matches, error_in_deviations
from support.problems import seeds

MOTION = {"F": [[0, 1], [0, 0]], "Q": [0, 1], "x0": 0, "P0": 10, "engine": "numpy"}
SENSORS = {"fix": Sensor([1, 0], 1), "both": Sensor(np.eye(2), [1, 4])}


def stacked(estimates):
    return Estimates(*(np.array([getattr(e, name) for e in estimates]) for name in ("mean", "cov")))


@given(seeds, st.sampled_from(["auto", "auto", "sqrt"]))
def test_shuffled_arrivals_give_the_estimates_of_the_sorted_log(seed, form):
    rng = np.random.default_rng(seed)
    log = random_log(rng)
    arrivals, cut = log.arrivals(rng), rng.integers(4, 18)
    fusion = feed(log.stream(form=form), arrivals[:cut])
    # Only what has arrived counts.
    log.events, log.inputs = (
        sorted((item for item in arrivals[:cut] if len(item) == size), key=lambda item: item[0])
        for size in (4, 2)
    )
    latest = max(item[0] for item in arrivals[:cut])
    times = np.maximum(latest + np.array([-DELAY, -0.77, -0.3, 0, 0.4, 2]), 0)
    filtered, _, loglik = log.truth(times)
    assert_matches(stacked([fusion.estimate(t) for t in times]), filtered, 1e-8)
    assert fusion.loglik == pytest.approx(loglik, rel=1e-7)


@given(seeds)
def test_a_log_is_filtered_and_smoothed_at_any_times(seed):
    rng = np.random.default_rng(seed)
    log, times = random_log(rng), [4.0, 0.0, 3 * 0.3, 1.37, 1.37, 2.0]
    fused = log.fused([log.events[i] for i in rng.permutation(len(log.events))], times=times)
    filtered, smoothed, loglik = log.truth(times)
    assert_matches(fused.filtered, filtered, 1e-8)
    assert_matches(fused.smoothed, smoothed, 1e-8)
    assert fused.loglik == pytest.approx(loglik, rel=1e-7)
    assert fused.observed.sum() == sum(np.isfinite(event[2]).sum() for event in log.events)
    assert_array_equal(fused.step_times[fused.steps], times)
    total = sum(each.nis for each in fused.statistics.values())
    assert total == pytest.approx(fused.result.nis.sum(), rel=1e-7)


def test_a_diffuse_start_gives_the_line_through_two_fixes():
    fusion = feed(Fusion(sensors=SENSORS, **MOTION | {"Q": 0, "P0": np.inf}), [(3, "fix", 7)])
    assert_allclose(fusion.estimate().std, [1, np.inf], rtol=1e-14)
    fusion.add(2, "fix", 5)
    assert_allclose(fusion.estimate().mean, [7, 2])
    assert_allclose(fusion.estimate().cov, [[1, 1], [1, 2]])
    assert fusion.statistics["fix"].dof == 0
    assert fusion.add(4, "fix", 12).nis == pytest.approx(9 / 6)


@pytest.mark.slow
@settings(max_examples=1 + settings.default.max_examples // 10)
@given(seeds)
def test_a_diffuse_start(seed):
    rng = np.random.default_rng(seed)
    log, times = random_log(rng, 3, diffuse=True), [0.1, 1.1, 3.5]
    filtered, smoothed, _ = log.truth(times)
    fusion = feed(log.stream(max_delay=np.inf), (log.events + log.inputs)[::-1])
    fused = log.fused(log.events, times=times)
    for found in (stacked([fusion.estimate(t) for t in times]), fused.filtered):
        assert error_in_deviations(found, filtered, diffuse=True) < 1e-7
    assert error_in_deviations(fused.smoothed, smoothed, diffuse=True) < 1e-7


def test_a_gate_judges_again_when_an_earlier_measurement_arrives():
    sensors = {"trusted": Sensor(1, 0.01), "doubted": Sensor(1, 0.01, gate=0.99)}
    fusion = Fusion(0, 0.01, sensors, 0, 1)
    update = fusion.add(1.0, "doubted", 5)
    assert update.rejected
    assert update.nis == pytest.approx(25 / 1.02)
    assert_array_equal(fusion.estimate().mean, 0)
    assert not fusion.add(1.0, "trusted", 5).rejected
    fusion.add(1.5, "doubted", None)
    fusion.add(9.0, "doubted", -5)
    events = [(9, "doubted", -5), (1, "doubted", 5), (1, "trusted", 5), (1.5, "doubted", None)]
    fused = fuse(0, 0.01, sensors, events, 0, 1, engine="numpy")
    assert_allclose(fused.filtered.mean[-1], fusion.estimate().mean)
    assert_array_equal(fused.times, [1, 1.5, 9])
    for source in (fusion, fused):
        doubted = source.statistics["doubted"]
        assert (doubted.used, doubted.rejected, doubted.missing, doubted.count) == (1, 1, 1, 3)
        assert source.statistics["trusted"].mean_nis == pytest.approx(25 / 1.02)
        assert "doubted     1         1        1" in str(source)


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((3.9, "fix", 1), {}, TooLateError, "max_delay = 1 before the latest stamp, 5.0"),
        ((-1, "fix", 1), {}, InputError, "before t0"),
        ((np.nan, "fix", 1), {}, InputError, "must be finite"),
        ((np.inf, "fix", 1), {}, InputError, "must be finite"),
        (("9", "fix", 1), {}, InputError, "must be a number, a datetime"),
        ((datetime.date.today(), "fix", 1), {}, InputError, "t0 is a number"),
        ((9, "gps", 1), {}, InputError, "no sensor 'gps'"),
        ((9, ["fix"], 1), {}, InputError, "no sensor"),
        ((9, "fix", [1, 2]), {}, InputError, r"y\(fix\) has shape \(2,\)"),
        ((9, "both", 1), {}, InputError, r"must be \(2,\)"),
        ((9, "fix", np.inf), {}, InputError, "must be finite"),
        ((9, "fix", "1"), {}, InputError, "text"),
        ((9, "fix", 1), {"R": -1}, InputError, "not positive semidefinite"),
        ((9, "fix", 1), {"C": [1, 2, 3]}, InputError, r"C\(fix\) has shape"),
        ((9, "both", 1), {"C": [1, 0]}, InputError, r"R\(both\) has shape"),
        ((9, "fix", 1), {"context": 1}, InputError, "for a sensor with h"),
        ((5, "fix", 9), {"R": 0}, ltvkf.ContradictionError, "'fix' at t = 5"),
        # It fails only when a later measurement is done again.
        ((4.5, "both", [0, 0]), {"R": 0}, ltvkf.ContradictionError, "'fix' at t = 5"),
        ((1e200, "fix", 1), {}, ltvkf.NumericalError, "overflow"),
    ],
)
def test_a_refusal_changes_nothing(arguments, options, error, message):
    fusion, other = (Fusion(sensors=SENSORS, **MOTION | {"Q": 0}) for _ in range(2))
    for each in (fusion, other):
        feed(each, [(1.0, "fix", 1), (4.2, "both", [4, 1]), (5.0, "fix", 5, {"R": 0})])
    with pytest.raises(error, match=message):
        fusion.add(*arguments, **options)
    assert pickle.dumps(fusion) == pickle.dumps(other)
    assert fusion.add(4.0, "fix", 3).nis == other.add(4.0, "fix", 3).nis


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sensors": {}}, "one or more"),
        ({"sensors": {"a": ([1, 0], 1)}}, "must be a Sensor"),
        ({"sensors": {"a": Sensor([1, 0, 0], 1)}}, r"C\(a\) has shape"),
        ({"sensors": {"a": Sensor([1, 0], 1, angles=[1])}}, "Output 1 of 'a'"),
        ({"sensors": {"a": Sensor([1, 0], 1, D=1)}}, "no input"),
        ({"max_delay": -1}, "at least 0"),
        ({"max_delay": np.nan}, "finite"),
        ({"max_delay": datetime.timedelta(1)}, "has no unit"),
        ({"unit": "s"}, "plain number"),
        ({"u0": 1}, "no B"),
    ],
)
def test_bad_settings_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Fusion(**MOTION | {"sensors": SENSORS} | arguments)


def test_the_limit_of_lateness_allows_for_rounding_alone():
    fusion = feed(Fusion(sensors=SENSORS, max_delay=0.1, **MOTION), [(0.8, "fix", 1)])
    assert 0.8 - 0.7 > 0.1
    fusion.add(0.7, "fix", 1)
    with pytest.raises(TooLateError):
        fusion.add(0.7 - 1e-14, "fix", 1)
    fusion.add(2, "fix", 1)
    with pytest.raises(TooLateError, match="fuse gives estimates"):
        fusion.estimate(0.75)


def test_arguments_and_results_are_not_shared_with_the_caller():
    y, R = np.ones(2), np.eye(2)
    fusion, other = (Fusion(sensors=SENSORS, **MOTION) for _ in range(2))
    fusion.add(1.0, "both", y, R=R).innovation[:] = 9
    y[:], R[:], fusion.estimate().mean[:] = 9, 9, 9
    feed(other, [(1.0, "both", [1, 1], {"R": 1})])
    assert_array_equal(*(feed(f, [(0.5, "fix", 1)]).estimate().mean for f in (fusion, other)))


def test_memory_is_bounded_by_the_delay():
    fusion, rng = Fusion(sensors=SENSORS, **MOTION), np.random.default_rng(0)
    used = []
    tracemalloc.start()
    for t in np.arange(1, 1501) * 0.1:
        fusion.add(t + rng.uniform(0, 0.15), "fix", t)
        if t in (50, 150):
            used.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    # A thousand entries would take half a megabyte.
    assert used[1] - used[0] < 30_000


BERLIN = zoneinfo.ZoneInfo("Europe/Berlin")
BEFORE_SUMMER = datetime.datetime(2025, 3, 30, 0, 59, 58, tzinfo=datetime.UTC)
CLOCKS = {
    "summer time": (
        lambda k: (BEFORE_SUMMER + datetime.timedelta(seconds=k)).astimezone(BERLIN),
        "s",
    ),
    "pandas": (lambda k: pd.Timestamp(BEFORE_SUMMER).tz_convert(BERLIN) + pd.Timedelta(k), "ns"),
    "numpy": (
        lambda k: np.datetime64("2025-01-01T00:00:00.000000001") + np.timedelta64(k, "ns"),
        "ns",
    ),
    "dates": (lambda k: datetime.date(1500, 2, 27) + datetime.timedelta(k), "D"),
    "durations": (lambda k: np.timedelta64(60 * k, "m"), "h"),
    "integers": (lambda k: np.int64(2**62 + k), None),
}


@pytest.mark.parametrize(("stamp", "unit"), CLOCKS.values(), ids=CLOCKS)
def test_any_kind_of_timestamp_gives_the_result_of_numbers(stamp, unit):
    events = [(3, "fix", 2.0), (1, "both", [1, 1]), (4, "fix", 5.0)]
    expected = fuse(sensors=SENSORS, events=events, times=[2, 5], **MOTION)
    events = [(stamp(t), *rest) for t, *rest in events]
    clock = {"t0": stamp(0), "unit": unit}
    fused = fuse(sensors=SENSORS, events=events, times=[stamp(2), stamp(5)], **clock, **MOTION)
    assert_allclose(fused.smoothed.mean, expected.smoothed.mean, rtol=1e-12)
    assert list(fused.smoothed.to_frame().index) == [stamp(2), stamp(5)]
    delay = stamp(2) - stamp(0) if unit in ("ns", "D") else 2
    fusion = feed(Fusion(sensors=SENSORS, max_delay=delay, **clock, **MOTION), events)
    fusion = pickle.loads(pickle.dumps(fusion))
    assert_allclose(fusion.estimate(stamp(5)).cov, expected.filtered.cov[1], rtol=1e-12)
    with pytest.raises(TooLateError):
        fusion.add(stamp(1), "fix", 0)


def test_datetimes_with_and_without_a_zone_do_not_mix():
    fusion = Fusion(sensors=SENSORS, t0=BEFORE_SUMMER, **MOTION)
    with pytest.raises(InputError, match="without a time zone, but t0"):
        fusion.add(datetime.datetime(2026, 1, 1), "fix", 1)
    with pytest.raises(InputError, match="NaT"):
        fusion.add(pd.NaT, "fix", 1)


def test_frames_of_each_layout():
    polars, nan = pytest.importorskip("polars"), np.nan
    t = pd.Timestamp("2025-01-01", tz="Asia/Tokyo") + pd.to_timedelta([3, 1, 3], "ns")
    events = [(t[0], "fix", 2.0), (t[1], "both", [1.0, nan]), (t[2], "both", [4.0, 1.0])]
    long = pd.DataFrame({"sensor": ["fix", "both", "both"], "a": [2, 1, 4], "b": [nan, nan, 1]}, t)
    wide = pd.DataFrame({("fix", ""): [2, nan], ("both", 0): [4, 1], ("both", 1): [1, nan]}, t[:2])
    frames = [
        pd.DataFrame(events, columns=["t", "name", "y"]),
        pd.DataFrame(events, columns=["t", "sensor", "y"]).assign(R=[1, None, None]),
        long,
        wide,
        polars.from_pandas(long.reset_index(names="time")),
    ]
    options = MOTION | {"t0": None, "unit": "ns", "B": [0, 1]}
    expected = fuse(sensors=SENSORS, events=iter(events), inputs=[(t[1], 0.5)], **options)
    for frame in frames:
        fused = fuse(sensors=SENSORS, events=frame, inputs=pd.Series([0.5], t[1:2]), **options)
        assert_allclose(fused.smoothed.mean, expected.smoothed.mean, rtol=1e-12)
    with pytest.raises(InputError, match="has no times"):
        fuse(sensors=SENSORS, events=long.reset_index(drop=True), **MOTION)
    with pytest.raises(InputError, match="has a column 'a'"):
        fuse(sensors=SENSORS, events=long[["a"]], **options)


def test_a_fault_in_a_log_is_placed():
    with pytest.raises(InputError, match=r"events\[1\]: y\(both\) has shape"):
        fuse(sensors=SENSORS, events=[(2, "fix", 1), (1, "both", 1)], **MOTION)
    with pytest.raises(InputError, match=r"events\[0\] is \(2, 1\)"):
        fuse(sensors=SENSORS, events=[(2, 1)], **MOTION)
    with pytest.raises(InputError, match=r"times\[1\]: t = -1 is before t0"):
        fuse(sensors=SENSORS, events=[], times=[1, -1], **MOTION)


def test_an_empty_log_gives_the_prior_moved_on():
    assert fuse(sensors=SENSORS, events=[], **MOTION).smoothed.mean.shape == (0, 2)
    fused = fuse(sensors=SENSORS, events=[], times=3, **MOTION)
    assert_allclose(fused.smoothed.cov, [[109, 34.5], [34.5, 13]])


def test_stamps_that_differ_by_rounding_do_not_stop_a_certificate():
    events = [(t, "both", [t, 1]) for t in np.cumsum(np.full(100, 0.1))]
    events += [(t, "fix", t) for t in (1, 2, 3, 9, 5 + 1e-9)]
    fused = fuse(sensors=SENSORS, events=events, **MOTION)
    assert len(fused.y) == 106
    assert fused.model.A[:, 0, 1].sum() == pytest.approx(10, abs=1e-12)
    assert (fused.model.A[:, 0, 1] == 0).sum() == 4
    fused = fuse(sensors=SENSORS, events=events[:-1], **MOTION)
    assert ltvkf.certify(fused.model, observed=fused.observed).holds


def test_matrices_that_are_functions_of_time():
    sensors = {"gauge": Sensor(lambda t: t, lambda t: t * t)}
    options = {"F": lambda t: -t, "Q": 0, "sensors": sensors, "x0": 1, "P0": 1, "t0": 1}
    events, decay = [(3, "gauge", 0.3), (2, "gauge", 1.0)], np.exp([-4, -1.5])
    information = 1 + decay @ decay
    mean = decay[0] * (1 + decay @ [0.1, 0.5]) / information
    for found in (
        feed(Fusion(**options), events).estimate(),
        fuse(events=events, times=3, **options).filtered,
    ):
        assert_allclose([found.mean[0], found.cov[0, 0]], [mean, decay[0] ** 2 / information])


def test_rounding_that_adds_up_in_a_far_mean_is_reported():
    fusion = Fusion(0, 0, {"gauge": Sensor(1, 1)}, 1e11, 1, engine="numpy")
    with pytest.warns(ltvkf.AccuracyWarning, match="Subtract a reference"):
        feed(fusion, [(float(t), "gauge", 1e11 + t % 3) for t in range(1100)])


def test_a_long_frame_may_have_its_sensors_in_the_index_and_blanks_in_a_nonlinear_one():
    sensors = SENSORS | {"sine": Sensor(h=np.sin, R=1)}
    events = [(1, "sine", [0.5, np.nan]), (2, "fix", 1), (3, "sine", [0.2, 0.1])]
    expected = fuse(sensors=sensors, events=events, **MOTION).smoothed.mean
    columns = {"t": [1, 2, 3], "sensor": ["sine", "fix", "sine"], "a": [0.5, 1, 0.2]}
    long = pd.DataFrame(columns | {"b": [np.nan, np.nan, 0.1]})
    for frame in (
        long,
        long.set_index("sensor"),
        long.set_index(["t", "sensor"]),
        long.rename(columns={"t": "when"}).set_index(["sensor", "when"]),
    ):
        assert_array_equal(fuse(sensors=sensors, events=frame, **MOTION).smoothed.mean, expected)
    with pytest.raises(InputError, match=r"read from the columns \['a', 'b', 'arrival'\]"):
        fuse(sensors=sensors, events=long.assign(arrival=4), **MOTION)


def test_the_times_of_a_polars_frame_keep_their_zone():
    polars = pytest.importorskip("polars")
    # These straddle the moment at which Berlin's clocks go back.
    start = datetime.datetime(2025, 10, 26, 0, 59, 58, tzinfo=datetime.UTC)
    stamps = [start, start + datetime.timedelta(seconds=3)]
    frame = polars.DataFrame({"t": stamps, "fix": [1.0, 2.0]})
    frame = frame.with_columns(frame["t"].dt.convert_time_zone("Europe/Berlin"))
    fused = fuse(sensors=SENSORS, events=frame, t0=None, **MOTION)
    assert [f"{t:%X%z}" for t in fused.times] == ["02:59:58+0200", "02:00:01+0100"]
    again = fuse(sensors=SENSORS, events=frame, t0=None, times=fused.times, **MOTION)
    assert_array_equal(again.step_times[again.steps], [0, 3])


@pytest.mark.parametrize(
    ("stamp", "options", "remedy"),
    [
        (BEFORE_SUMMER, {}, "Give t0"),
        ("2025-01-01", {"t0": None}, "Parse text first"),
        (10**18, {"unit": "ns"}, "timedelta64"),
    ],
)
def test_a_usual_mistake_with_stamps_gets_its_remedy(stamp, options, remedy):
    with pytest.raises(InputError, match=remedy):
        fuse(sensors=SENSORS, events=[(stamp, "fix", 1)], **MOTION | options)


def test_a_stationary_prior_is_the_plant_s_own_variance():
    plant = {"F": -2, "Q": 3, "sensors": {"a": Sensor(1, 1)}, "x0": 0, "P0": "stationary"}
    assert_allclose(Fusion(**plant).estimate(5.0).cov, [[0.75]])
    assert_allclose(fuse(**plant, events=[(1.0, "a", 1.0)], t0=0).filtered.cov[-1], [[0.75 / 1.75]])
    with pytest.raises(ltvkf.NoSolutionError, match="does not decay"):
        Fusion(**plant | {"F": 0})
