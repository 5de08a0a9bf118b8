"""Records on both sides of the thresholds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ltvkf import switching

A, SENSORS = np.array([[0.8, -0.6], [0.6, 0.8]]), np.array([[1, 0], [0.3, 1]])
STATES = np.array([np.linalg.matrix_power(A, k) @ [2, 1] for k in range(30)])
SAMPLES = (SENSORS[np.arange(30) ** 2 % 3] * STATES).sum(axis=1)


@pytest.mark.parametrize(("error", "lost"), [(0, False), (1e-14, False), (1e-9, True)])
def test_samples_that_are_said_to_be_exact_may_hold_only_rounding(error, lost):
    track = switching.observe(A, SENSORS, SAMPLES + error * np.cos(np.arange(30) ** 2), noise=0)
    assert track.lost[0] == lost


@pytest.mark.parametrize(("std", "lost"), [(0.02, False), (0.7, True)])
def test_only_small_noise_is_learned(std, lost):
    track = switching.observe(A, SENSORS, SAMPLES + std * np.cos(np.arange(30) ** 2))
    assert track.lost[0] == lost
    if not lost:
        assert_allclose(track.states, STATES, atol=3 * std)


@pytest.mark.parametrize(("gap", "holds"), [(3e-16, False), (1e-12, True)])
def test_sensors_that_differ_by_rounding_are_one(gap, holds):
    assert switching.check_assumption(A, [[1, 0.5], [1 + gap, 0.5]], 3).holds == holds
