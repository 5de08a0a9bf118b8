"""`KalmanFilter.reset`."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from ltvkf import InputError, KalmanFilter, Model
from support.problems import seeds


@given(
    seeds,
    st.sampled_from(["auto", "sqrt"]),
    st.sampled_from([1.0, np.inf]),
    st.booleans(),
    st.sampled_from([None, 2]),
)
def test_an_error_state_filter_equals_the_direct_one(seed, form, P0, correlated, series):
    rng = np.random.default_rng(seed)
    A, C = rng.normal(size=(6, 3, 3)), rng.normal(size=(6, 1, 3))
    model = Model(A, C, Q=1, R=1, S=[0.3, 0.2, -0.4] if correlated else None)
    direct, error = (
        KalmanFilter(model, 0, P0, form=form, series=series, engine="numpy") for _ in range(2)
    )
    nominal = np.zeros((series, 3) if series else 3)
    for k in range(6):
        y = rng.normal(size=(series, 1) if series else 1)
        direct.update(y)
        nominal = nominal + error.update(y - nominal @ C[k].T).mean
        error.reset(mean=0)
        assert_allclose(error.estimate.mean, 0, atol=1e-13 * np.abs(nominal).max())
        expected, found = direct.predict(), error.predict()
        nominal = nominal @ A[k].T
        assert_allclose(found.cov, expected.cov, rtol=1e-7)
        assert_allclose(nominal + found.mean, expected.mean, atol=1e-7 * np.abs(nominal).max())
    assert_allclose(error.loglik, direct.loglik, rtol=1e-7)


@pytest.mark.parametrize("cov", [[[2, 1], [1, 3]], 0, [np.inf, 1]])
def test_a_new_covariance_is_a_new_prior_at_the_same_step(cov):
    model = Model([[1, 1], [0, 1]], [1, 0], 0.1, 1)
    kf = KalmanFilter(model, 0, 1)
    kf.step(1.0), kf.step(2.0)
    mean, loglik = kf.estimate.mean, kf.loglik
    kf.reset(cov=cov)
    assert (kf.k, kf.loglik) == (2, loglik)
    fresh = KalmanFilter(model, mean, cov)
    for y in (3.0, 5.0, 4.0):
        found, expected = kf.step(y), fresh.step(y)
        assert_array_equal(found.mean, expected.mean)
        assert_array_equal(found.cov, expected.cov)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mean": [1, 2, 3]}, "mean has shape"),
        ({"mean": [np.nan, 0]}, "mean must be finite"),
        ({"mean": 5, "cov": [[1, 2], [2, 1]]}, "cov is not positive semidefinite"),
        ({"mean": 5, "cov": 1}, "Call predict before reset"),
    ],
)
def test_a_refused_reset_changes_nothing(arguments, message):
    kf = KalmanFilter(Model(np.eye(2), [1, 0], 1, 1, S=[0.5, 0]), 0, 1)
    kf.update(1.0)
    before = pickle.dumps(kf)
    with pytest.raises(InputError, match=message):
        kf.reset(**arguments)
    assert pickle.dumps(kf) == before
