"""Smoothed disturbances and auxiliary residuals, against the dense joint Gaussian."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ltvkf
from ltvkf import Model
from ltvkf.diagnostics import auxiliary_residuals
from support import oracle
from support.data import reference_path
from support.problems import problems, random_problem


def conditioned(problem, extra=0):
    """Each step's (w, v) given y: mean, covariance, and mean over its own standard deviation."""
    with mpmath.workdps(oracle.DIGITS):
        lift = np.frompyfunc(lambda value: mpmath.mpf(float(value)), 1, 1)
        terms = {name: lift(term) for name, term in problem.terms.items()}
        (steps, m), n, g = problem.y.shape, len(problem.x0), terms["Q"].shape[-1]
        size = n + steps * (g + m)
        blocks = [slice(n + k * (g + m), n + (k + 1) * (g + m)) for k in range(steps)]
        cov, mean = lift(np.zeros((size, size))), lift(np.r_[problem.x0, np.zeros(size - n)])
        cov[:n, :n] = np.where(np.isinf(problem.P0), oracle.KAPPA, lift(problem.P0))
        for k, b in enumerate(blocks):
            S = terms["S"][k] if "S" in terms else lift(np.zeros((g, m)))
            cov[b, b] = np.block([[terms["Q"][k], S], [S.T, terms["R"][k]]])
            cov[b, b] += mpmath.mpf(extra) * lift(np.eye(g + m))
        before, identity = cov.diagonal().copy(), lift(np.eye(size))
        x, offset = identity[:n], lift(np.zeros(n))
        for k, b in enumerate(blocks):
            now = {name: term[k] for name, term in terms.items()}
            push = now.get("state_offset", 0) + (now["B"] @ problem.u[k] if "B" in now else 0)
            shift = now.get("output_offset", 0) + (now["D"] @ problem.u[k] if "D" in now else 0)
            rows, known = now["C"] @ x + identity[b][g:], now["C"] @ offset + shift
            for i in np.flatnonzero(~np.isnan(problem.y[k])):
                link = cov @ rows[i]
                gain = link / (rows[i] @ link)
                mean = mean + gain * (problem.y[k, i] - known[i] - rows[i] @ mean)
                cov = cov - np.outer(gain, link)
            x = now["A"] @ x + now.get("G", np.eye(g)) @ identity[b][:g]
            offset = now["A"] @ offset + push
        explained = zip(mean, before - cov.diagonal(), before, strict=True)
        ratios = [a / mpmath.sqrt(v) if v > 1e-15 * p * p else np.nan for a, v, p in explained]
        parts = (
            [mean[b] for b in blocks],
            [cov[b, b] for b in blocks],
            [ratios[b] for b in blocks],
        )
        return [np.array(part, dtype=float) for part in parts]


def assert_right(problem, tolerance=1e-8, **options):
    mean, cov, ratios = conditioned(problem, extra=1e-25)
    result = problem.run(ltvkf.smooth, **options)
    found, residuals = result.disturbances, auxiliary_residuals(result)
    g = found.state.mean.shape[-1]
    for ours, theirs in [
        (found.state.mean, mean[:-1, :g]),
        (found.output.mean, mean[:, g:]),
        (found.state.cov, cov[:-1, :g, :g]),
        (found.output.cov, cov[:, g:, g:]),
        (found.cross_cov, cov[:-1, :g, g:]),
    ]:
        assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)
    assert_allclose(residuals.state, ratios[:-1, :g], rtol=1e-5, atol=1e-5)
    assert_allclose(residuals.output, ratios[:, g:], rtol=1e-5, atol=1e-5)


@settings(max_examples=40)
@given(problems(max_states=3, max_steps=5), st.integers(0, 3))
def test_against_the_joint_gaussian(problem, diffuse):
    P0, marked = problem.P0.copy(), np.arange(len(problem.x0)) < diffuse
    P0[marked], P0[:, marked] = 0, 0
    P0[marked, marked] = np.inf
    assert_right(replace(problem, P0=P0))


@pytest.mark.parametrize("engine", ["numpy", "numba"])
@pytest.mark.parametrize("variances", [[1, 1, 1], [np.inf] * 3, [1e14] * 3, [np.inf, 1e14, 0]])
@pytest.mark.parametrize("exact", [False, True])
def test_exact_sensors_and_vague_priors(engine, variances, exact):
    if engine == "numba":
        pytest.importorskip("numba")
    problem = random_problem(5, steps=6, extras=["offsets"])
    if exact:
        problem.terms["R"][:, 0], problem.terms["R"][:, :, 0] = 0, 0
    assert_right(replace(problem, P0=np.diag(np.array(variances, float))), engine=engine)


def test_many_series_an_executor_a_gate_and_a_pickle():
    model, y = Model(0.9, 1, 1, 1), np.random.default_rng(0).normal(size=(3, 9, 1))
    y[1, 4] = 100
    with ThreadPoolExecutor(2) as executor:
        result = ltvkf.smooth(model, y, 0, np.inf, gate=0.9999, executor=executor)
    y[1, 4] = np.nan
    alone = ltvkf.smooth(model, y[1], 0, np.inf).disturbances
    y[:] = 0  # The result has its own copy.
    found = pickle.loads(pickle.dumps(result)).disturbances
    assert_allclose(found.state.mean[1], alone.state.mean)
    assert_allclose(found.output.cov[1], alone.output.cov)


def test_the_nile_s_break_and_outlier():
    pandas = pytest.importorskip("pandas")
    y = pandas.Series(np.load(reference_path("kalman/nile.npz"))["y"].ravel(), range(1871, 1971))
    model = Model(1, 1, 1469.1, 15099, state_names="level", output_names="flow")
    residuals = auxiliary_residuals(ltvkf.smooth(model, y, 0, np.inf))
    assert residuals.to_frame().abs().idxmax().to_dict() == {
        ("state", "level"): 1898,
        ("output", "flow"): 1913,
    }
    assert "1898" in str(residuals)


def test_only_a_smoother_s_result_will_do():
    with pytest.raises(ltvkf.InputError, match="what smooth returns"):
        auxiliary_residuals(ltvkf.kalman_filter(Model(1, 1, 1, 1), [1, 2], 0, 1))
