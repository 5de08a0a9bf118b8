"""When "auto" turns to numba, and when kernels are compiled for exact sizes."""

import itertools
import sys

import pytest

import ltvkf
from ltvkf._core.kalman.numba import launch
from ltvkf._core.kalman.numba.ir import cache
from ltvkf._core.model.record import read_record
from ltvkf._core.run import driver, numba_loader
from ltvkf._core.run import engines as _engines
from support.problems import structured_problem


@pytest.fixture
def chooser(monkeypatch):
    """One that has seen no work, with nothing in the cache."""
    monkeypatch.setattr(numba_loader, "is_cached", lambda kernel: False)
    monkeypatch.setattr(driver, "CHOOSER", _engines.Chooser())
    return driver.CHOOSER


def small_job():
    return ltvkf.kalman_filter(ltvkf.Model(1, 1, 1, 1), [1, 2], 0, 1).engine


def test_small_jobs_reach_numba_once_they_have_added_up(chooser, monkeypatch):
    assert small_job() == "numpy"
    clock = itertools.count(step=_engines._IMPORT_COST / 4.5)
    monkeypatch.setattr(_engines.time, "thread_time", lambda: next(clock))
    engines = [small_job() for _ in range(8)]
    assert engines[0] == "numpy"
    assert engines[5:] == ["numba"] * 3
    assert chooser.pick("auto", "sqrt", 1, 1, 1e-4).name == "numpy"


@pytest.mark.parametrize(("imported", "expected"), [(True, "numba"), (False, "numpy")])
def test_a_cached_kernel_is_used_at_once_if_numba_is_imported(
    chooser, monkeypatch, imported, expected
):
    monkeypatch.setattr(numba_loader, "is_cached", lambda kernel: True)
    if not imported:
        monkeypatch.delitem(sys.modules, "numba")
    assert small_job() == expected


def test_only_the_first_search_waits_with_compiling(chooser):
    def picked(seconds):
        return chooser.pick("auto", "covariance", 1, 1, seconds).name

    with chooser.search():
        chooser._spent["covariance"] += 1.0
        assert picked(1.0) == "numpy"
    assert picked(1e-4) == "numpy"
    with chooser.search():
        assert picked(1.0) == "numba"


@pytest.mark.parametrize(("spent", "expected"), [(6.0, 1.0), (0.0, 60.0)])
def test_a_long_first_search_compiles(chooser, spent, expected):
    with chooser.search():
        chooser._spent["covariance"] += spent
        assert chooser.pick("auto", "covariance", 1, 1, expected).name == "numba"


def test_the_cache_knows_the_kernels_by_their_names():
    ltvkf.smooth(ltvkf.Model(1, 1, 1, 1), [1, 2], 0, 1, engine="numba")
    if not any(folder.is_dir() for folder in cache._folders()):
        pytest.skip("No cache can be written here.")
    assert all(
        numba_loader.is_cached(_engines._KERNELS[work][0]) for work in ("covariance", "smoother")
    )
    assert not numba_loader.is_cached("no_such_kernel")


def test_forcing_numba_does_not_make_auto_choose_it_for_huge_models(chooser):
    assert chooser.pick("numba", "covariance", 1000, 1, 9.0).name == "numba"
    assert chooser.pick("auto", "covariance", 1000, 1, 9.0).name == "numpy"
    assert chooser.pick("auto", "covariance", 150, 1, 1e-4).name == "numba"


@pytest.mark.parametrize(
    ("zeros", "constant", "seconds", "exact"),
    [
        ("dense", "", [0.1], True),
        ("dense", "", [0.01] * 50, False),
        ("dense", "", [0.01] * 600, True),
        ("dense", "ACQR", [9.0], False),
        ("identity", "", [9.0], False),
    ],
)
def test_only_dense_work_that_is_long_gets_exact_sizes(
    monkeypatch, zeros, constant, seconds, exact
):
    monkeypatch.setattr(launch, "_spent", {})
    problem, model = structured_problem(0, 5, 2, 9, zeros, constant, missing=0)
    block = read_record(model, problem.y, None).take(0, 9).block
    sizes = [launch.plan("filter", block, each)[0] for each in seconds]
    assert (sizes[-1] != (5, 2)) is exact
