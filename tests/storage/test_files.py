"""What `save` writes, `load` gives back whole, or refuses clearly."""

import dataclasses
import functools
import json
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ltvkf
from ltvkf import components
from support import stored
from support.problems import random_problem, seeds

SAMPLES = Path(__file__).parent / "samples"
U = np.sin(np.arange(60.0) ** 2)
Y = np.convolve(U, [0, 1, 0.5, 0.25])[:60] + np.cos(np.arange(60.0) ** 3) / 10
DAYS = np.datetime64("2020-01-01") + np.delete(np.arange(61), 9)
SPECIFICATION = components.arima(1, 0, 0) + components.regression(U) + components.noise()
NAMED = ltvkf.Model(
    [np.eye(2), [[0.5, 1], [0, 0.2]]],
    [1, 0],
    np.float32([[1, 0.1], [0.1, 1]]),
    2,
    periodic=True,
    state_names=["höhe", "<v>"],
    output_names=["radar"],
)


@functools.cache
def things():
    """One of each kind. `samples/` holds them as each format stored them."""
    wavy = stored.Y + 4 * np.cos(3.0 * np.arange(len(stored.Y)))
    return {
        "model": NAMED,
        "lpv": ltvkf.LPVModel([0.5, 0.2], 1, 1, 1, B=[1, 2]),
        "powers": ltvkf.LPVModel([0.5, 0.2], 1, 1, 1, powers=[[2, 0], [-1, 1]]),
        "specification": SPECIFICATION,
        "components": SPECIFICATION.fit(Y + U, times=DAYS),
        "panel": components.fit_each(
            components.level() + components.noise(), {"a": Y, ("b", 2): np.full(60, np.nan)}
        ),
        "fit": ltvkf.fit(stored.level, [1, 1], wavy, 0, np.inf, names=["R", "Q"]),
        "em": ltvkf.em(stored.level([1, 1]), wavy, 0, np.inf, max_iterations=3),
        "identified": ltvkf.identify(Y, U, 1, criterion="simulation", validation=0.2),
    }


def assert_equal(old, new):
    assert type(old) is type(new) or (isinstance(old, np.generic) and old.item() == new)
    if isinstance(old, ltvkf.Model | ltvkf.LPVModel):
        assert_equal(old.__getstate__(), new.__getstate__())
    elif dataclasses.is_dataclass(old):
        for field in dataclasses.fields(old):
            assert_equal(getattr(old, field.name), getattr(new, field.name))
    elif isinstance(old, dict):
        assert_equal(list(old.items()), list(new.items()))
    elif isinstance(old, list | tuple):
        for pair in zip(old, new, strict=True):
            assert_equal(*pair)
    else:
        np.testing.assert_array_equal(old, new, strict=True)


def through_a_file(thing, folder):
    ltvkf.save(thing, folder / "file")
    return ltvkf.load(folder / "file")


@settings(max_examples=15)
@given(seeds, st.integers(1, 3), st.integers(1, 3))
def test_a_model_filters_as_before_to_the_last_bit(tmp_path_factory, seed, n, m):
    problem = random_problem(seed, n, m, 6, kind="singular")
    loaded = through_a_file(problem.model, tmp_path_factory.mktemp("models"))
    assert_equal(problem.model, loaded)
    old, new = (
        ltvkf.loglik(each, problem.y, 0, 1, u=problem.u) for each in (problem.model, loaded)
    )
    assert old == new


def test_every_kind_comes_back_whole(tmp_path):
    chosen = dataclasses.replace(things()["identified"], candidates={1: 2.5, 2: np.inf})
    several = ltvkf.fit(
        lambda p: [stored.level(p)] * 2, [1, 1], [Y, U], [[0.0], [1.0]], lambda p: p[:1]
    )
    for thing in (*things().values(), chosen, several):
        loaded = through_a_file(thing, tmp_path)
        assert_equal(thing, loaded)
        assert str(loaded) == str(thing)
    assert os.listdir(tmp_path) == ["file"]


@pytest.mark.parametrize("labels", ["zoned", "periods", "names"])
def test_a_time_series_keeps_its_labels(tmp_path, labels):
    pandas = pytest.importorskip("pandas")
    index = {
        "zoned": pandas.date_range("2021-03-01", periods=60, tz="Europe/Berlin", name="day"),
        "periods": pandas.period_range("2020-01", periods=60, freq="M"),
        "names": [f"lot {k}" for k in range(60)],
    }[labels]
    result = (components.level() + components.noise()).fit(pandas.Series(Y, index))
    loaded = through_a_file(result, tmp_path)
    pandas.testing.assert_frame_equal(
        loaded.components().to_frame(), result.components().to_frame()
    )


def test_the_samples_of_the_first_format_open():
    assert sorted(path.name for path in SAMPLES.iterdir()) == ["format1"]
    loaded = {name: ltvkf.load(SAMPLES / "format1" / f"{name}.npz") for name in things()}
    for name, new in things().items():
        assert type(loaded[name]) is type(new)
        assert str(loaded[name]).split()[0] == str(new).split()[0]
    assert_equal(NAMED, loaded["model"])
    assert loaded["fit"].loglik == pytest.approx(things()["fit"].loglik, abs=1e-4)
    np.testing.assert_allclose(loaded["powers"].at([2.0, 3.0]).A, [[2.3]])
    old, new = (each["components"].forecast(2, X=[0.0, 1.0]) for each in (loaded, things()))
    np.testing.assert_allclose([old.mean, old.std], [new.mean, new.std], rtol=1e-2, atol=1e-4)
    assert loaded["panel"]["a"].loglik == pytest.approx(things()["panel"]["a"].loglik, abs=1e-4)
    result = loaded["identified"]
    assert result.score(Y[:48], U[:48]).simulation == pytest.approx(result.training.simulation)
    assert result.certificate.holds
    assert ltvkf.identify(Y[:48], U[:48], start=result).loglik > result.loglik


def test_functions_are_refused_with_the_remedy_and_nothing_is_lost(tmp_path):
    path, varying = tmp_path / "file", ltvkf.Model(lambda k: 0.5 + k, 1, 1, 1)
    own = ltvkf.identify_lpv(Y, U, lambda y, u: np.tanh(y), 1, scheduled=["A"], max_iterations=2)
    ltvkf.save(NAMED, path)
    for thing, words in [
        (varying, r"Model\.A is a function.*model\.replace\(A=\[model\.A\(k\) for k in"),
        (dataclasses.replace(things()["fit"], model=varying), r"FitResult\.model\.A is a function"),
        (own, r"schedule is a function.*replace\(result, schedule=None\)"),
        (dataclasses.replace(things()["fit"], x0={0}), "x0 is a set"),
        (dataclasses.replace(things()["panel"], keys=tuple(DAYS[:2])), r"map\(str, result.keys"),
        (ltvkf.KalmanFilter(NAMED, 0, 1), "its own save method"),
        ("name", "The path is the second argument"),
    ]:
        with pytest.raises(ltvkf.InputError, match=words):
            ltvkf.save(thing, path)
    assert_equal(NAMED, ltvkf.load(path))
    assert through_a_file(varying.replace(A=[varying.A(k) for k in range(3)]), tmp_path).steps == 3
    loaded = through_a_file(dataclasses.replace(own, schedule=None), tmp_path)
    assert_equal(own.score(Y, U), loaded.score(Y, U, own.schedule))


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    ltvkf.save(NAMED, tmp_path / "file")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        ltvkf.save(things()["lpv"], tmp_path / "file")
    assert os.listdir(tmp_path) == ["file"]
    assert_equal(NAMED, ltvkf.load(tmp_path / "file"))


def test_damage_anywhere_is_an_error_or_harmless(tmp_path):
    path = tmp_path / "file"
    ltvkf.save(NAMED, path)
    good, refused = path.read_bytes(), []
    places = range(0, len(good), 7)
    flipped = [good[:at] + bytes([good[at] ^ 0x11]) + good[at + 1 :] for at in places]
    for content in (*flipped, *(good[:at] for at in places[::10])):
        path.write_bytes(content)
        try:
            assert_equal(NAMED, ltvkf.load(path))
        except ltvkf.InputError as error:
            refused.append(str(error))
    assert len(refused) > len(places) / 2
    assert all(message.startswith(f"{path} is damaged") for message in refused)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format": 2}, "has format 2, and this ltvkf reads up to 1"),
        ({"kind": "other"}, "not written by ltvkf.save"),
        ({"kind": "ltvkf.KalmanFilter"}, "KalmanFilter.load"),
        ({"content": ["Unknown", {}]}, "names 'Unknown'"),
        ({"content": ["Model", {"A": 1}]}, "is damaged"),
        ({"content": 3}, "neither a model nor a result"),
        ({"array0": np.array([None])}, "is damaged"),
        ({"array0": np.full((2, 2), np.nan)}, "is damaged: A"),
    ],
)
def test_other_files_are_refused(tmp_path, change, words):
    path = tmp_path / "file.npz"
    ltvkf.save(NAMED, path)
    if "content" in change:
        change = {"content": np.frombuffer(json.dumps(change["content"]).encode(), np.uint8)}
    with np.load(path) as archive:
        members = dict(archive) | change
    np.savez(path, **members)
    with pytest.raises(ltvkf.InputError, match=words):
        ltvkf.load(path)
