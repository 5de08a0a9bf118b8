"""Jobs that are too large are refused at once, and no call touches the warning filters."""

import ast
import warnings

import numpy as np
import pytest

import ltvkf
from ltvkf import InputError, LimitError, Model, continuous
from ltvkf._core.system import limits
from support.manual import PACKAGE

MODELS = {
    "constant": Model(0.5, 1, 1, 1),
    "periodic": Model([[[0.5]], [[0.7]]], 1, 1, 1, periodic=True),
    "function": Model(lambda k: 0.5, 1, 1, 1),
}
JOBS = {
    "simulate": lambda model, count: ltvkf.simulate(model, count, 0),
    "series": lambda model, count: ltvkf.simulate(model, 1000, 0, series=count),
    "max_lag": lambda model, count: ltvkf.lag_profile(model, 1, max_lag=count),
    "step": lambda model, count: ltvkf.lag_profile(model, 1, max_lag=2, step=count),
    "classical": lambda model, count: ltvkf.smoothing.classical_instability(model, 1, steps=count),
    "newton": lambda _, count: ltvkf.switching.newton_observer(max, max, max, [1.0], count),
}


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("digits", [9, 400])
def test_endless_jobs_are_refused_even_with_memory_to_spare(job, model, digits, monkeypatch):
    monkeypatch.setenv("LTVKF_MEMORY_LIMIT", "inf")
    with pytest.raises(LimitError, match="seconds, and the limit is 600"):
        JOBS[job](MODELS[model], 10**digits)


def test_a_count_too_large_for_a_float_is_refused():
    with pytest.raises(LimitError, match=r"2\.40e\+392 GB"):
        ltvkf.sample_posterior(MODELS["constant"], [1, 2, 3], 0, 1, draws=10**400)


def test_functions_count_toward_the_time_limit(monkeypatch):
    monkeypatch.setenv("LTVKF_TIME_LIMIT", "0.001")
    assert len(ltvkf.simulate(MODELS["constant"], 100, 0).outputs) == 100
    with pytest.raises(LimitError, match="LTVKF_TIME_LIMIT"):
        ltvkf.simulate(MODELS["function"], 100, 0)


@pytest.mark.parametrize("name", ["LTVKF_TIME_LIMIT", "LTVKF_MEMORY_LIMIT"])
@pytest.mark.parametrize("value", ["2G", "nan", "-1"])
def test_a_limit_must_be_a_number(name, value, monkeypatch):
    monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match=f"{name} must be a number"):
        ltvkf.simulate(MODELS["constant"], 3, 0)


def test_the_memory_limit_is_that_of_the_control_group(monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 10**6)
    monkeypatch.setattr(limits, "_installed_memory", limits._installed_memory.__wrapped__)
    with pytest.raises(LimitError, match=r"limit is 0\.001 GB"):
        ltvkf.simulate(MODELS["constant"], 10**5, 0)


def test_the_source_names_nothing_that_changes_the_whole_process():
    banned = {"catch_warnings", "simplefilter", "filterwarnings", "resetwarnings", "seterr"}
    for path in PACKAGE.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        names = {getattr(node, "attr", None) or getattr(node, "name", None) for node in nodes}
        assert not names & banned, path


def test_the_calls_into_scipy_leave_the_filters_alone(monkeypatch):
    def calls():
        continuous.stationary_filter(continuous.ContinuousModel(F=-1.0, H=1.0, Q=1.0, R=1.0))
        ltvkf.discretize(lambda t: -1.0 - (t > 0.3), 1.0, [0.0, 1.0])
        ltvkf.steady_state(MODELS["constant"])
        y = ltvkf.simulate(MODELS["constant"], 40, 0, rng=0).outputs
        ltvkf.fit(lambda p: Model(p[0], 1, 1, 1), [0.2], y, 0, 1, bounds=[(-1, 1)], engine="numpy")
        ltvkf.diagnostics.summary(ltvkf.kalman_filter(MODELS["constant"], y, 0, 1))

    calls()  # SciPy's submodules add filters as they are imported.
    before, used = list(warnings.filters), []
    enter = warnings.catch_warnings.__enter__
    monkeypatch.setattr(warnings.catch_warnings, "__enter__", lambda w: used.append(w) or enter(w))
    calls()
    assert not used
    assert warnings.filters == before


def test_a_step_that_lsoda_cannot_make_raises_and_does_not_warn():
    from scipy.integrate import LSODA

    from ltvkf._core.continuous import integrators

    # With no absolute tolerance, a state of zero has no error weight.
    solver = LSODA(lambda t, y: y, 0.0, np.zeros(1), 1.0, atol=0.0)
    integrators._raise_instead_of_warning(solver)
    with pytest.raises(integrators._Stuck):
        solver.step()
    assert solver.t == 0
