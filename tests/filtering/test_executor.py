import functools
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ltvkf
from support.problems import random_problem


@pytest.fixture
def pool():
    with ThreadPoolExecutor(2) as executor:
        yield executor


@pytest.mark.parametrize("series", [1, 3, 40])
def test_an_executor_changes_no_result(pool, series):
    problem, rng = random_problem(0, extras=["inputs", "S"]), np.random.default_rng(0)
    model = problem.model.replace(A=rng.normal(size=(series, 1, 3, 3)))
    y, u = rng.normal(size=(2, series, 7, 2))
    P0 = np.tile(problem.P0, (series, 1, 1))
    P0[-1, 0, 0] = np.inf
    longer = ltvkf.Model(**(problem.terms | {"A": model.A}), periodic=True)
    lagged = functools.partial(ltvkf.fixed_lag_smooth, lag=2)
    for function in (ltvkf.kalman_filter, ltvkf.smooth, lagged):
        ours, alone = (function(model, y, 0, P0, u=u, executor=each) for each in (pool, None))
        assert (type(ours), ours.form) == (type(alone), alone.form)
        for name, value in vars(alone).items():
            if isinstance(value, ltvkf.Estimates):
                assert_allclose(getattr(ours, name).cov, value.cov, atol=1e-10)
        ahead = (each.forecast(2, u=u[:, :2], model=longer).outputs.mean for each in (ours, alone))
        assert_allclose(*ahead, atol=1e-9)
    assert_allclose(ltvkf.loglik(model, y, 0, P0, u=u, executor=pool), alone.loglik)


def test_errors_and_warnings_come_home(pool):
    y = np.zeros((5, 3, 2))
    twins = ltvkf.Model(np.eye(2), [[1, 1], [1, 1 + 1e-9]], 0, 1e-18)
    with pytest.warns(ltvkf.AccuracyWarning) as caught:
        ltvkf.loglik(twins, y, 0, 1, form="covariance", executor=pool)
    assert [warning.filename for warning in caught] == [__file__]
    y[3, 2, 0] = 1
    with pytest.raises(ltvkf.ContradictionError, match="In series 3: The measurement at step 2"):
        ltvkf.loglik(ltvkf.Model(1, [[1], [1]], 1, 0), y, 0, 1, executor=pool)
    with pytest.raises(ltvkf.InputError, match="executor must be"):
        ltvkf.loglik(twins, y, 0, 1, executor=4)
    pool.shutdown()
    with pytest.raises(ltvkf.ExecutorError, match="no result for series 0"):
        ltvkf.loglik(twins, y, 0, 1, executor=pool)


@pytest.mark.slow
def test_a_dask_cluster_with_a_worker_that_dies(tmp_path):
    script = Path(__file__).parents[1] / "support" / "dask_cluster.py"
    run = subprocess.run(
        [sys.executable, script, tmp_path], capture_output=True, text=True, timeout=200
    )
    assert run.stdout.split() == ["same", "same-after-a-death", "clear-error"], run.stderr


def test_a_form_counts_as_used_if_any_part_used_it(pool):
    P0 = np.array([1.0, 1e16, 1.0])
    result = ltvkf.kalman_filter(ltvkf.Model(1, 1, 1, 1), np.ones((3, 4, 1)), 0, P0, executor=pool)
    assert result.form == "sqrt"
