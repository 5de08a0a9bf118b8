"""The file and the pickle of a `Fusion`."""

import json
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ltvkf
from ltvkf import Fusion, InputError, Sensor, TooLateError
from support.fusion import feed, random_log, saved_stream
from support.problems import seeds

SAMPLES = Path(__file__).parent / "samples"


@settings(max_examples=12)
@given(seeds, st.booleans(), st.sampled_from(["auto", "sqrt"]))
def test_a_resumed_filter_goes_on_exactly(tmp_path_factory, seed, diffuse, form):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("saved") / "fusion.npz"
    log = random_log(rng, diffuse=diffuse)
    arrivals, cut = log.arrivals(rng), rng.integers(0, 14)
    fusion = feed(log.stream(form=form), arrivals[:cut])
    fusion.save(path)
    copies = Fusion.load(path, engine="numpy"), pickle.loads(pickle.dumps(fusion))
    feed(fusion, arrivals[cut:])
    for copy in copies:
        assert feed(copy, arrivals[cut:]).statistics == fusion.statistics
        assert_array_equal(copy.estimate(5).mean, fusion.estimate(5).mean)


@pytest.mark.parametrize("name", ["format1.npz", "format1_diffuse.npz", "format1.pickle"])
def test_each_format_still_resumes(name):
    path, (new, start) = SAMPLES / name, saved_stream("diffuse" in name)
    old = pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else Fusion.load(path)
    for each in (old, new):
        each.add(start + np.timedelta64(2, "s"), "fix", 4)
        assert each.add(start + np.timedelta64(4, "s"), "fix", 99).rejected
        with pytest.raises(TooLateError):
            each.add(start + np.timedelta64(1999999999, "ns"), "fix", 4)
    assert_allclose(old.estimate().mean, new.estimate().mean, rtol=1e-10)
    assert old.loglik == pytest.approx(new.loglik, rel=1e-10)


def test_functions_are_given_again(tmp_path):
    sensors = {"sine": Sensor(h=np.sin, R=1), "plain": Sensor(1, 1)}
    fusion = feed(Fusion(np.cos, 1, sensors, 0, 1), [(0.5, "sine", 0.3), (0.7, "plain", 1)])
    fusion.save(path := tmp_path / "fusion.npz")
    with pytest.raises(InputError, match=r"give load these again: F, sensors\['sine'\]"):
        Fusion.load(path)
    with pytest.raises(InputError, match="and not 'other'"):
        Fusion.load(path, np.cos, sensors={"other": Sensor(1, 1)})
    for copy in (Fusion.load(path, np.cos, 1, sensors), pickle.loads(pickle.dumps(fusion))):
        assert_allclose(copy.estimate().mean, fusion.estimate().mean, rtol=1e-12)


def test_pickles_name_only_public_paths():
    sensors = {"sine": Sensor(h=np.sin, R=1)}
    fusion = Fusion(0, 1, sensors, 0, 1)
    fused = ltvkf.fuse(0, 1, sensors, [(1, "sine", 0.5)], 0, 1, engine="numpy")
    stored = pickle.dumps([fusion.add(1, "sine", 0.5), fusion, fusion.statistics, fused])
    words = [word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)]
    assert not [word for word in words if word.startswith("ltvkf") and "._" in word]
    assert_array_equal(pickle.loads(stored)[-1].smoothed.mean, fused.smoothed.mean)


def test_a_damaged_or_newer_file_is_refused(tmp_path):
    arrays, path = dict(np.load(SAMPLES / "format1.npz")), tmp_path / "fusion.npz"
    description = json.loads(arrays["description"].tobytes())
    changes = [{"format": 2}, {"kind": "other"}, {"cov": -arrays["cov"]}, {"description": [1]}]
    for name in description.keys() - {"max_step", "u"}:
        for wrong in (None, "x", [[1]]):
            text = json.dumps(description | {name: wrong})
            changes.append({"description": np.frombuffer(text.encode(), np.uint8)})
    for change in changes:
        np.savez(path, **arrays | change)
        with pytest.raises(InputError, match="Upgrade" if "format" in change else "fusion.npz"):
            Fusion.load(path)


@pytest.mark.parametrize(
    "sensor",
    [
        lambda k: Sensor(h=np.sin, R=k),
        lambda k: Sensor(lambda t: k * t, lambda t: k + t),
        lambda k: Sensor(k, k),
    ],
)
def test_a_sensor_given_to_load_replaces_all_but_what_a_measurement_stated(sensor, tmp_path):
    events = [(0.2, "s", 0.3), (0.4, "s", 0.1, {"R": 7}), (0.6, "s", None)]
    old, new = (feed(Fusion(0, 1, {"s": sensor(k)}, 0, 1, engine="numpy"), events) for k in (1, 3))
    old.save(path := tmp_path / "fusion.npz")
    resumed = Fusion.load(path, sensors={"s": sensor(3)}, engine="numpy")
    assert_array_equal(resumed.estimate().mean, new.estimate().mean)
    assert resumed.statistics == new.statistics
