"""What earlier versions pickled still opens, whole, and goes on as a new one does."""

import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from support import stored

SAMPLES = sorted((Path(__file__).parent / "samples").glob("*.pickle"))
every_sample = pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.stem)


def assert_same(old, new):
    """Along an undetermined direction, a mean is only a placeholder."""
    assert_allclose(old.std, new.std, rtol=1e-9)
    assert_allclose(old.mean[np.isfinite(new.std)], new.mean[np.isfinite(new.std)], rtol=1e-9)


def test_there_is_a_sample_of_each_format():
    assert [path.stem for path in SAMPLES] == ["format1", "format2"]


@every_sample
def test_streams_resume(path):
    loaded = pickle.loads(path.read_bytes())
    for name, new in stored.streams().items():
        old = loaded[name]
        for value in stored.Y[new.k :]:
            assert_same(old.step(value), new.step(value))
        if hasattr(new, "loglik"):
            assert old.loglik == pytest.approx(new.loglik, rel=1e-12)


@every_sample
def test_results_keep_their_estimates_and_forecast(path):
    loaded = pickle.loads(path.read_bytes())
    for name, new in stored.estimates().items():
        assert_same(loaded[name].filtered, new.filtered)
        assert_same(loaded[name].forecast(2).states, new.forecast(2).states)
        assert loaded[name].to_frame().shape == new.to_frame().shape


@every_sample
def test_other_things_keep_every_attribute(path):
    loaded = pickle.loads(path.read_bytes())
    for name, new in stored.others().items():
        old = loaded[name]
        assert (type(old), bool(old)) == (type(new), bool(new))
        assert str(old).split()[0] == str(new).split()[0]
        fields = dataclasses.fields(new) if dataclasses.is_dataclass(new) else ()
        for attribute in {*dir(new), *(field.name for field in fields)}:
            if not attribute.startswith("_"):
                # What was not yet recorded is None.
                kinds = (type(getattr(new, attribute)), type(None))
                assert isinstance(getattr(old, attribute), kinds), attribute
    assert_allclose(loaded["model"].C, stored.LATE.C)
    assert_allclose(loaded["step"].mean, [1 / 3, 0])
