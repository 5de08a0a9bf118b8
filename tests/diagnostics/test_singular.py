"""Tests of a right model whose covariances are singular, or become so."""

import numpy as np
import pytest

import ltvkf
from ltvkf import AccuracyWarning, Model, diagnostics

ARIMA = Model(A=[[1, 1, 0], [0, 0.5, 1], [0, 0, 0]], C=[1, 1, 0], G=[0, 1, 0.4], Q=1, R=0)


def _run(model, level, believed=None):
    truth = ltvkf.simulate(model, 60, [level, 0, 0], 1, rng=0, series=60)
    result = ltvkf.kalman_filter(believed or model, truth.outputs, [level, 0, 0], 1, engine="numpy")
    return result, truth.states


@pytest.mark.parametrize("level", [0, 1e4, 1e10])
def test_nees_keeps_its_level_when_an_exact_series_is_far_from_zero(level):
    test = diagnostics.nees(*_run(ARIMA, level))
    assert test.passed.mean() >= 0.9
    assert (test.degrees[:, :5] > 0).all()


def test_nees_still_finds_a_wrong_model_there():
    assert diagnostics.nees(*_run(ARIMA, 1e6, ARIMA.replace(Q=0.01))).passed.mean() < 0.4


def test_nees_warns_of_rounding_that_the_states_do_not_show():
    with pytest.warns(AccuracyWarning, match="large measurements or offsets"):
        diagnostics.nees(*_run(ARIMA.replace(output_offset=1e6), 0))


def test_an_exact_sensor_that_repeats_another_is_left_out():
    result, _ = _run(ARIMA.replace(C=[[1, 1, 0], [3, 3, 0]], R=0), 1e6)
    assert np.isnan(diagnostics.standardized_innovations(result)[..., 1]).all()
    assert diagnostics.nis(result).passed.mean() >= 0.85
    assert diagnostics.summary(result).passed.mean() >= 0.85


def test_a_state_that_is_called_exact_must_be_right_to_half_its_digits():
    result = ltvkf.kalman_filter(Model(1, 1, 0, 1), [1.0], 1, 0)
    assert np.isnan(diagnostics.nees(result, [1 + 1e-10]).values).all()
    assert np.isinf(diagnostics.nees(result, [1 + 1e-6]).values).all()


def test_a_combination_that_is_called_exact_may_be_off_by_what_rounding_hides():
    result = ltvkf.kalman_filter(Model(np.eye(2), [0, 0], 0, 1), [0.0], 0, np.ones((2, 2)))
    assert np.isfinite(diagnostics.nees(result, [[1, 1 + 3e-6]]).values).all()
    assert np.isinf(diagnostics.nees(result, [[1, 1 + 1e-4]]).values).all()


def test_a_variance_is_tested_unless_the_rounding_of_a_large_state_can_rival_it():
    moves = np.random.default_rng(0).normal(size=(30, 2))
    for level, std, degrees in [(1e8, 1e-4, 2), (1e8, 1e-7, 1), (1e13, 0.1, 1), (1e13, 0.01, 0)]:
        states = moves + np.array([level, 0])
        result = ltvkf.kalman_filter(
            Model(0, np.eye(2), 1e40, np.diag([1, std**2])), states, 0, np.inf
        )
        assert (diagnostics.nees(result, states).degrees == degrees).all()
