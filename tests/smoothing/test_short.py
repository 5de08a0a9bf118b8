"""The short path of the numba engine, against the general path."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ltvkf import Model, smooth
from ltvkf._core.run.job import read_arguments
from ltvkf.smoothing._diffuse import smooth_short
from support.problems import random_problem, seeds


def takes_the_short_path(model, y, P0):
    job = read_arguments(model, y, 0, P0, None, "auto", "numba").job()
    return smooth_short(job) is not None


def test_a_local_level_takes_the_short_path_and_a_hidden_state_does_not():
    y = np.random.default_rng(0).normal(size=60)
    assert takes_the_short_path(Model(1, 1, 1, 1), y, np.inf)
    assert not takes_the_short_path(Model(np.eye(2), [1, 0], 1, 1), y, np.inf)


@given(seeds, st.integers(1, 3), st.integers(1, 2), st.integers(1, 40))
def test_the_short_path_gives_every_field_as_the_general_one_does(seed, n, m, steps):
    problem = random_problem(seed, n, m, steps)
    ours, general = (
        smooth(problem.model, problem.y, 0, np.inf, engine=engine) for engine in ("numba", "numpy")
    )
    for name in ("predicted", "filtered", "smoothed"):
        found, expected = getattr(ours, name), getattr(general, name)
        assert_allclose(found.std, expected.std, rtol=1e-7)
        assert (np.abs(found.mean - expected.mean) <= 1e-7 * expected.std).all()
    assert_allclose(ours.cross_cov, general.cross_cov, rtol=1e-6, atol=1e-9)
    assert ours.loglik == pytest.approx(general.loglik, rel=1e-9)


def test_a_forecast_goes_on_from_the_short_path():
    model, y = Model([[1, 1], [0, 1]], [1, 0], 0.1, 1), np.arange(30.0) ** 1.1
    assert takes_the_short_path(model, y, np.inf)
    ours, general = (smooth(model, y, 0, np.inf, engine=e).forecast(3) for e in ("numba", "numpy"))
    assert_allclose(ours.states.mean, general.states.mean, rtol=1e-10)
    assert_allclose(ours.states.cov, general.states.cov, rtol=1e-10)
