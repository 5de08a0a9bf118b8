"""Problems on both sides of the thresholds, with answers that are known in closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ltvkf
from ltvkf import continuous
from ltvkf._core.continuous import dynamics
from ltvkf.continuous import ContinuousModel, _stationary


def test_lost_phase_is_reported_only_once_it_matters():
    continuous.discretize([[0, 1], [-1, 0]], 0, [0, 1e8])
    with pytest.warns(ltvkf.AccuracyWarning, match="radians"):
        continuous.discretize([[0, 1], [-1, 0]], 0, [0, 1e11])


@pytest.mark.parametrize(("gap", "seen"), [(0, False), (1e-7, False), (1e-5, True)])
def test_two_modes_are_told_apart_down_to_rounding(gap, seen):
    model = ContinuousModel(np.diag([-1, -1 - gap]), [1, 1], 1, 1)
    check = continuous.observability_gramians(model, 3)
    assert (check.lower > 0) == seen


@pytest.mark.parametrize(("gap", "seen"), [(1e-5, False), (1e-3, True)])
def test_an_integrated_gramian_is_trusted_down_to_rtol(gap, seen):
    model = ContinuousModel(lambda t: np.diag([-1, -1 - gap]), [1, 1], 1, 1)
    assert continuous.observability_gramians(model, 3, times=[0]).holds == seen


@pytest.mark.parametrize(("q", "nonsingular"), [(0, False), (1e-10, False), (1e-6, True)])
def test_noise_must_outweigh_the_error_of_the_carried_prior(q, nonsingular):
    model = ContinuousModel(lambda t: np.zeros((2, 2)), np.eye(2), q, 1, G=[1, -1])
    check = continuous.check_assumptions(model, 1, times=[0], P0=np.ones((2, 2)))
    assert check.holds == check.assumption_3 == nonsingular


def test_a_steady_filter_must_decay_by_more_than_rounding():
    steady = continuous.stationary_filter(ContinuousModel(np.diag([-1, -1e-12]), [1, 0], 1, 1))
    assert_allclose(steady.cov[1, 1], 5e11)
    with pytest.raises(ltvkf.LtvkfError):
        continuous.stationary_filter(ContinuousModel(np.diag([-1, -1e-16]), [1, 0], 1, 1))


@pytest.mark.parametrize("method", ["auto", "LSODA"])
@pytest.mark.parametrize("rtol", [1e-6, 1e-12])
def test_rtol_is_met(rtol, method):
    model = ContinuousModel(lambda t: np.cos(3 * t), 0, 0, 1)
    cov = continuous.solve_riccati(model, [0, 2], P0=1, rtol=rtol, method=method).cov
    assert_allclose(cov[-1], np.exp(2 * np.sin(6) / 3), rtol=10 * rtol)


def test_the_series_of_a_constant_model_is_summed_to_the_last_digit():
    lengths = np.linspace(0.1, 0.4999, 20)
    for rate in np.linspace(0.5, 1, 9):
        sampled = continuous.discretize(rate, 0, np.r_[0, lengths.cumsum()])
        assert_allclose(sampled.A.ravel(), np.exp(rate * sampled.intervals), rtol=5e-16)


def test_newton_s_method_may_stall_only_near_the_answer(monkeypatch):
    lyapunov, rng = _stationary._lyapunov, np.random.default_rng(0)
    model = ContinuousModel(F=-3, H=1, Q=16, R=1)
    monkeypatch.setattr(
        _stationary, "_lyapunov", lambda F, W: lyapunov(F, W) + error * rng.choice([-1, 1, 2**0.5])
    )
    error = 1e-10
    assert_allclose(continuous.stationary_filter(model).cov, 2, rtol=1e-8)
    error = 1e-4
    monkeypatch.setattr(_stationary, "_lyapunov", lambda F, W: np.full((1, 1), error))
    with pytest.raises(ltvkf.NumericalError, match="Undecided"):
        continuous.stationary_filter(model)


def test_a_slow_rotation_is_named_as_one():
    with pytest.raises(ltvkf.NoSolutionError, match=r"1[+-]0\.0001j"):
        continuous.stationary_filter(ContinuousModel([[1, -1e-4], [1e-4, 1]], [0, 0], 1, 1))


def test_repair_moves_neither_a_large_variance_nor_a_small_one():
    cancelled = np.array([[1, 1e-10, 0], [1e-10, 1e-40, 0], [0, 0, 1e-12]])
    repaired = dynamics.nearest_semidefinite(cancelled, np.eye(3, k=-1))
    assert_allclose(repaired.diagonal()[::2], [1, 1e-12], rtol=1e-9)
    assert not dynamics.indefinite(repaired[None]).any()
