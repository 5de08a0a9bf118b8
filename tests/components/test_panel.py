"""Panels: each series gets the fit that it would get alone."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ltvkf
from ltvkf import InputError, fit_each
from ltvkf.components import noise, regression

RNG = np.random.default_rng(0)
X = RNG.normal(size=(3, 40))
Y = X * RNG.normal(size=(3, 40)).cumsum(axis=1) + RNG.normal(size=(3, 40))
SPEC = regression(drifting=True) + noise()


@pytest.fixture(scope="module")
def alone():
    return np.array([SPEC.fit(y, x).params for y, x in zip(Y, X, strict=True)])


def test_arrays_lists_and_mappings(alone):
    named = dict(zip("abc", Y, strict=True)), dict(zip("cba", X[::-1], strict=True))
    for y, x in [(Y, X), (list(Y), X[..., None]), named]:
        panel = fit_each(SPEC, y, x)
        assert panel
        assert_allclose(panel.params, alone)
    assert_allclose(pickle.loads(pickle.dumps(panel))["b"].params, alone[1])


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_frames(library, alone):
    DataFrame = pytest.importorskip(library).DataFrame
    days = np.arange(40).astype("datetime64[D]")
    long = {
        "pair": np.repeat(list("abc"), 40),
        "day": np.tile(days, 3),
        "y": Y.ravel(),
        "x": X.ravel(),
    }
    order = RNG.permutation(120)
    frame = DataFrame({name: column[order] for name, column in long.items()})
    panel = fit_each(SPEC, frame, "x", by="pair", value="y", times="day")
    assert_allclose([panel[key].params for key in "abc"], alone)
    assert panel.names == ("x.variance", "noise.variance")
    with pytest.raises(InputError, match="Give times='day'"):
        fit_each(SPEC, frame, "x", by="pair", value="y")
    wide = (DataFrame(dict(zip("abc", M, strict=True))) for M in (Y, X))
    assert_allclose(fit_each(SPEC, *wide).params, alone)


def test_a_bad_series_loses_no_other(alone):
    y, seen = [Y[0], ["text"] * 40, np.full(40, np.nan), Y[1, :5], 2 * X[2], Y[2]], []
    panel = fit_each(SPEC, y, X[[0, 0, 0, 1, 2, 2]], progress=lambda *done: seen.append(done))
    assert panel.verdicts.tolist() == [True, False, False, False, False, True]
    assert_allclose(panel.params[[0, 5]], alone[[0, 2]])
    assert len(panel.reasons) == 4
    assert seen == [(i + 1, 6) for i in range(6)]
    assert "2 of 6 fits hold" in str(panel)
    with pytest.raises(InputError, match="nothing to fit"):
        panel[2]
    pytest.importorskip("pandas")
    assert panel.to_frame()["holds"].tolist() == panel.verdicts.tolist()


def test_any_function_that_fits():
    def fit_one(y, start):
        return ltvkf.fit(lambda p: ltvkf.Model(0, 0, 0, p[0]), [start], y, 0, 0)

    assert_allclose(fit_each(fit_one, Y, start=1.0).params.ravel(), (Y**2).mean(axis=1), rtol=1e-3)


def test_threads_and_an_executor_that_has_shut_down(alone):
    with ThreadPoolExecutor(2) as executor:
        assert_allclose(fit_each(SPEC, Y, X, executor=executor).params, alone, rtol=1e-6)
    assert "executor gave no result" in fit_each(SPEC, Y, X, executor=executor).reasons[0]


@pytest.mark.slow
def test_processes(alone):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert_allclose(fit_each(SPEC, Y, X, executor=executor).params, alone, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((SPEC, Y[0]), {}, "many series"),
        ((SPEC, []), {}, "no series"),
        ((SPEC, Y, X[:2]), {}, "X holds 2"),
        ((SPEC, Y, X), {"tolerence": 1}, "tolerence"),
        ((SPEC, Y), {"by": "pair"}, "by and value"),
        ((3, Y), {}, "sum of components"),
    ],
)
def test_refusals(arguments, options, message):
    with pytest.raises(InputError, match=message):
        fit_each(*arguments, **options)
