"""One interval at a time, against block exponentials in high precision."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ltvkf import AccuracyWarning
from ltvkf._core.continuous.coefficients import read_coefficients
from ltvkf._core.continuous.dynamics import Dynamics
from ltvkf._core.continuous.integrators import DEFAULT_RTOL, read_integration
from ltvkf._core.continuous.sampler import Sampler
from support.continuous import covariance_error, van_loan
from support.problems import seeds


def sampler_of(**matrices):
    return Sampler(Dynamics(read_coefficients(matrices, 0.0)), read_integration(DEFAULT_RTOL, None))


@given(seeds, st.sampled_from([1e-30, 1e-6, 0.1, 1, 10]), st.booleans())
def test_any_length_in_any_units(seed, scale, chain):
    rng = np.random.default_rng(seed)
    units, h = 10.0 ** rng.uniform(-6, 6, 3), scale * rng.uniform(0.5, 2)
    F = np.triu(rng.normal(size=(3, 3)), 1) if chain else rng.normal(size=(3, 3)) - np.eye(3)
    G, B = units[:, None] * [[0], [0], [1]], units[:, None] * rng.normal(size=(3, 2))
    F = units[:, None] * F / units
    A, Q, b = sampler_of(F=F, Q=1, G=G, B=B).transition(0.0, h)
    exact = van_loan(F, G @ G.T, B, h, digits=200 if scale < 1e-9 else 70)
    assert covariance_error(Q, exact[1]) < 1e-11
    for found, expected in ((A * units, exact[0] * units), (b, exact[2])):
        found, expected = found / units[:, None], expected / units[:, None]
        assert_allclose(found, expected, rtol=0, atol=1e-11 * np.abs(expected).max())


@pytest.mark.parametrize("h", [2.0**-21, 0.37, 12.3, 1e6])
def test_a_slow_mode_beside_a_fast_one(h):
    rates = np.array([-1e6, -1e-3])
    A, Q, _ = sampler_of(F=np.diag(rates), Q=1).transition(0.0, h)
    assert_allclose(A.diagonal(), np.exp(rates * h), rtol=1e-14)
    assert_allclose(Q.diagonal(), np.expm1(2 * rates * h) / (2 * rates), rtol=1e-14)


def test_a_lost_phase_is_reported():
    with pytest.warns(AccuracyWarning, match="radians"):
        sampler_of(F=[[0, 1], [-1, 0]], Q=0).transition(0.0, 1e11)
