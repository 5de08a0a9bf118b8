"""What earlier versions pickled still opens, whole, and goes on as a new one does."""

import dataclasses
import io
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from support import stored
from support.manual import public_modules

FOLDER = Path(__file__).parent / "samples"
SAMPLES = sorted(FOLDER.glob("*.pickle"))
with zipfile.ZipFile(FOLDER / "every_class_format1.zip") as archive:
    EVERY_CLASS = {name: archive.read(name) for name in archive.namelist()}
PUBLIC = {(module.__name__, name) for module in public_modules() for name in module.__all__}
every_sample = pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.stem)


def assert_same(old, new):
    """Along an undetermined direction, a mean is only a placeholder."""
    assert_allclose(old.std, new.std, rtol=1e-9)
    assert_allclose(old.mean[np.isfinite(new.std)], new.mean[np.isfinite(new.std)], rtol=1e-9)


def test_there_is_a_sample_of_each_format():
    assert [path.stem for path in SAMPLES] == ["format1", "format2", "format3"]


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


def private_paths_in(thing):
    named = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    assert type(Listing(io.BytesIO(pickle.dumps(thing))).load()) is type(thing)
    return {path for path in named - PUBLIC if path[0].startswith("ltvkf")}


@pytest.mark.parametrize("name", EVERY_CLASS)
def test_every_class_of_the_first_release_opens_and_is_pickled_by_public_paths(name):
    old = pickle.loads(EVERY_CLASS[name])
    assert name.startswith(type(old).__name__)
    assert str(old) == str(pickle.loads(pickle.dumps(old))) or " at 0x" in str(old)
    fields = dataclasses.fields(old) if dataclasses.is_dataclass(old) else ()
    for attribute in {*dir(old), *(field.name for field in fields)}:
        if not attribute.startswith("_"):
            getattr(old, attribute)
    assert not private_paths_in(old)


def test_new_pickles_name_only_public_paths():
    things = stored.streams() | stored.estimates() | stored.others()
    exports = [getattr(sys.modules[module], name) for module, name in PUBLIC]
    assert not private_paths_in([things, [each for each in exports if callable(each)]])


def test_the_first_release_s_paths_resolve_in_a_process_that_has_imported_nothing():
    paths = ["ltvkf._kernels.layout Root", *(FOLDER / "paths_format1.txt").read_text().splitlines()]
    script = (
        "import pickle, sys\n"
        "for module, name in map(str.split, sys.stdin):\n"
        "    assert pickle.loads(f'c{module}\\n{name}\\n.'.encode()).__name__ == name\n"
    )
    done = subprocess.run([sys.executable, "-c", script], input="\n".join(paths), text=True)
    assert done.returncode == 0
