import os
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ltvkf import InputError, KalmanFilter, Model, kalman_filter

SAMPLES = Path(__file__).parent / "samples"
TRACKER = Model([[1, 1], [0, 1]], [1, 0], 1, 2, S=[0.5, 0.25])
Y = [1.0, 3.0, 4.0, 7.0]
#: Each kind of state that a file can hold: the prior, and whether step 1 is half done.
STATES = {"moments": (1.0, False), "root": (np.inf, False), "pending": (np.inf, True)}


def started(kind):
    P0, half_done = STATES[kind]
    kf = KalmanFilter(TRACKER, [0, 1], P0, gate=0.9999)
    kf.step(Y[0])
    if half_done:
        kf.update(Y[1])
    return kf


def assert_goes_on(kf, kind):
    P0, half_done = STATES[kind]
    kf.predict() if half_done else kf.step(Y[1])
    whole = kalman_filter(TRACKER, Y, [0, 1], P0)
    assert_allclose(kf.run(Y[2:]).filtered.mean, whole.filtered.mean[2:])
    assert kf.loglik == pytest.approx(whole.loglik)
    assert kf.step(1e6).rejected


@pytest.mark.parametrize("kind", STATES)
def test_round_trip(kind, tmp_path):
    started(kind).save(tmp_path / "state")
    assert os.listdir(tmp_path) == ["state"]
    assert_goes_on(KalmanFilter.load(tmp_path / "state", TRACKER), kind)


@pytest.mark.parametrize("kind", STATES)
@pytest.mark.parametrize("version", [1, 2])
def test_every_format_still_opens(version, kind):
    assert_goes_on(KalmanFilter.load(SAMPLES / f"format{version}_{kind}.npz", TRACKER), kind)


def test_a_pickle_of_format_1_still_opens():
    assert_goes_on(pickle.loads((SAMPLES / "format1_pending.pickle").read_bytes()), "pending")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "state.npz"
    started("moments").save(path)
    before = path.read_bytes()

    def full_disk(descriptor):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        started("root").save(path)
    assert path.read_bytes() == before
    assert os.listdir(tmp_path) == ["state.npz"]


def test_damage_is_an_error_or_harmless(tmp_path):
    path, original = tmp_path / "state.npz", started("moments")
    original.save(path)
    whole, refused = path.read_bytes(), 0
    for at in range(0, len(whole), 13):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            try:
                loaded = KalmanFilter.load(path, TRACKER)
            except InputError:
                refused += 1
            else:
                assert pickle.dumps(loaded) == pickle.dumps(original)
    assert refused > len(whole) / 13


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": 3}, "has format 3, and this ltvkf reads up to 2"),
        ({"kind": "other"}, "does not hold the state of a KalmanFilter"),
        ({"cov": -np.ones((1, 2, 2))}, "damaged: cov"),
        ({"mean": np.ones(5)}, "damaged: mean"),
        ({"step": -1}, "damaged: step"),
        ({"mean": np.array([{}])}, "damaged, or is not an .npz file"),
    ],
)
def test_files_that_are_not_ours(changes, message, tmp_path):
    with np.load(SAMPLES / "format1_moments.npz") as file:
        np.savez(tmp_path / "state.npz", **(dict(file) | changes))
    with pytest.raises(InputError, match=message):
        KalmanFilter.load(tmp_path / "state.npz", TRACKER)


def test_a_stored_covariance_may_be_indefinite_by_rounding_but_not_by_more(tmp_path):
    def load(correlation):
        cov = np.array([[[1, correlation], [correlation, 1]]])
        with np.load(SAMPLES / "format2_moments.npz") as file:
            np.savez(tmp_path / "state.npz", **(dict(file) | {"cov": cov}))
        return KalmanFilter.load(tmp_path / "state.npz", TRACKER)

    assert load(1 + 1e-6).estimate.cov[0, 1] == 1 + 1e-6
    with pytest.raises(InputError, match="damaged: cov"):
        load(1 + 1e-2)


def test_a_model_of_another_size_is_refused():
    with pytest.raises(InputError, match=r"2 states and 1 outputs, not Model\(states=1"):
        KalmanFilter.load(SAMPLES / "format1_moments.npz", Model(1, 1, 1, 1))


def test_many_series(tmp_path):
    kf = KalmanFilter(TRACKER, np.arange(6).reshape(3, 2), 1, series=3)
    kf.step([1.0, None, 3.0])
    kf.save(tmp_path / "state.npz")
    assert_array_equal(KalmanFilter.load(tmp_path / "state.npz", TRACKER).loglik, kf.loglik)
