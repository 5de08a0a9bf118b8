"""Whatever is wrong with the cache costs a compilation, and only a long one says so."""

import os
import shutil
import threading
import time

import pytest

from ltvkf._core.kalman.numba.ir import cache, jit, notice
from support import processes
from support.manual import PACKAGE


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folders", lambda: [tmp_path])
    return tmp_path


def call(value, factor=2):
    """The result of a new kernel, as in a new process, and whether it came from the cache."""
    kernel = jit.kernel(lambda x: factor * x)
    return kernel(value), bool(kernel.stats.cache_hits)


def test_each_signature_and_each_enclosed_value_has_its_own_file(folder):
    for cached in (False, True):
        assert [call(3), call(0.25), call(3, 5)] == [(6, cached), (0.5, cached), (15, cached)]
    assert len(list(folder.iterdir())) == 3


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "swapped"])
def test_a_damaged_file_is_replaced(folder, damage):
    call(3, 5)
    (other,) = folder.iterdir()
    call(3)
    (path,) = set(folder.iterdir()) - {other}
    whole = bytearray(path.read_bytes())
    whole[len(whole) // 2] ^= damage == "flipped"
    kinds = {"empty": b"", "cut": whole[:-9], "flipped": whole, "swapped": other.read_bytes()}
    path.write_bytes(kinds[damage])
    assert [call(3), call(3)] == [(6, False), (6, True)]


def test_an_unwritable_folder_is_passed_over(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    folders = [tmp_path / "file" / "folder"]
    monkeypatch.setattr(cache, "_folders", lambda: folders)
    assert [call(3), call(3)] == [(6, False), (6, False)]
    folders.append(tmp_path / "second")
    assert [call(3), call(3)] == [(6, False), (6, True)]


def test_only_stale_files_are_removed(folder):
    ours = f"f.{cache._sources()}.{cache._tools()}.0.nbc"
    others = f"f.{cache._sources()}.tools.0.nbc"
    days = {ours: 99, others: 1, f"{ours}.draft": 0, "jit.pyc": 99}
    stale = {"f.py311.nbi": 0, "f.old.0.0.nbc": 0, f"g{others}": 9, f"{ours}.abandoned": 1}
    for name, age in (days | stale).items():
        (folder / name).touch()
        os.utime(folder / name, (0, time.time() - 86400 * age))
    call(3)
    assert set(os.listdir(folder)) & {*days, *stale} == set(days)


def test_sources_that_changed_under_the_process_are_not_trusted(monkeypatch):
    monkeypatch.setattr(cache, "IMPORTED_AT", -1.0)
    assert cache._sources.__wrapped__() is None


@pytest.mark.parametrize("quiet", ["", "1"])
def test_a_long_compilation_says_so_once_and_a_load_never(folder, quiet, monkeypatch, capsys):
    monkeypatch.setenv("LTVKF_QUIET", quiet)
    before = threading.active_count()
    for patience, values, lines in [(1e3, [1j], 0), (0.0, [3, 0.5], 1), (0.0, [3, 0.5], 0)]:
        monkeypatch.setattr(notice, "_PATIENCE", patience)
        monkeypatch.setattr(jit, "_NOTICE", notice.Notice())
        for value in values:
            call(value)
        assert capsys.readouterr().err.count("compiling") == (0 if quiet else lines)
    assert threading.active_count() == before


SCRIPT = """
import sys
from ltvkf._core.kalman.numba.ir.jit import kernel
from ltvkf._core.tolerances import EPS

@kernel
def scaled(size):
    return len(size) / EPS

sizes = [scaled((0,) * int(size)) * 2.0**-52 for size in sys.argv[1:]]
print(*sizes, len(scaled.stats.cache_hits), "numba.np.linalg" in sys.modules)
"""


@pytest.mark.slow
def test_processes_share_a_cache_and_load_from_it_without_the_compiler(tmp_path):
    writers = [
        processes.start(SCRIPT, *sizes, NUMBA_CACHE_DIR=tmp_path) for sizes in ("123", "321")
    ]
    for writer in writers:
        processes.finish(writer)
    assert processes.run(SCRIPT, *"213", NUMBA_CACHE_DIR=tmp_path) == ["2.0 1.0 3.0 3 False"]


@pytest.mark.slow
def test_a_new_release_in_a_zip_replaces_the_old_kernels(tmp_path):
    tree = tmp_path / "tree" / "ltvkf"
    shutil.copytree(PACKAGE, tree, ignore=shutil.ignore_patterns("__pycache__"))
    settings = {"PYTHONPATH": tmp_path / "app.zip", "NUMBA_CACHE_DIR": tmp_path / "cache"}
    for expected in ("1.0 0 True", "0.5 0 True"):
        shutil.make_archive(tmp_path / "app", "zip", tree.parent)
        assert processes.run(SCRIPT, 1, **settings) == [expected]
        assert len(list(tmp_path.glob("cache/*/*"))) == 1
        with (tree / "_core" / "tolerances.py").open("a") as source:
            source.write("EPS *= 2\n")
