"""Systems that are far from normal, or that would take too long to follow."""

import warnings

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ltvkf import AccuracyWarning, LimitError, NumericalError, continuous, discretize
from support.problems import seeds

N = np.array([[-1.0, 1], [-1, 1]])


def _van_loan(F, h):
    n = len(F)
    with mpmath.workdps(80):
        E = mpmath.expm(mpmath.matrix(np.block([[-F, np.eye(n)], [0 * F, F.T]]).tolist()) * h)
        A = E[n:, n:].T
        return [np.array(M.tolist(), dtype=float) for M in (A, A * E[:n, n:])]


@pytest.mark.parametrize("units", [np.ones(2), np.array([2.0**-30, 2.0**20])])
def test_entries_that_cancel_cost_few_digits(units):
    F, scale = 3000 * N - np.eye(2), units[:, None] / units
    got = discretize(F * scale, units**2 * np.eye(2), [0, 1e-6, 10], B=units)
    A, Q = _van_loan(F, got.intervals[1])
    assert_allclose(got.A[1], A * scale, rtol=1e-6)
    assert_allclose(got.Q[1], Q * np.outer(units, units), rtol=1e-6)
    assert_allclose(got.B[1, :, 0], units * np.linalg.solve(F, A - np.eye(2)).sum(1), rtol=1e-6)


@settings(max_examples=15)
@given(seeds, st.integers(2, 4), st.floats(0, 4))
def test_a_non_normal_system_is_right_or_warned_of(seed, n, digits):
    rng = np.random.default_rng(seed)
    Z = np.linalg.qr(rng.normal(size=(n, n)))[0]
    T = 10 ** (digits * 2 / n) * np.triu(rng.normal(size=(n, n)), 1) - np.diag(rng.uniform(1, 2, n))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        got = discretize(F := Z @ T @ Z.T, 1, [0, 8])
    errors = [
        np.abs(M[0] - right).max() / np.abs(right).max()
        for M, right in zip((got.A, got.Q), _van_loan(F, 8), strict=True)
    ]
    assert max(errors) < 1e-5 or [each.category for each in said] == [AccuracyWarning]
    assert not said or digits > 2


def test_what_rounding_decides_is_warned_of():
    with pytest.warns(AccuracyWarning, match="interval 1.*far from normal"):
        discretize(1e6 * N - np.eye(2), 1, [0, 1e-7, 10])
    with pytest.warns(AccuracyWarning, match="far from normal"):
        discretize(lambda t: 1e6 * N - np.eye(2), 1, [0, 10])


@pytest.mark.parametrize("size", [30, 1000])
def test_a_varying_system_that_cancels_is_right(size):
    got = discretize(lambda t: size * (2 + np.cos(t)) * N - np.eye(2), 1, [0, 0.001, 5])
    turned = size * (2 * 4.999 + np.sin(5) - np.sin(0.001))
    assert_allclose(got.A[1], np.exp(-4.999) * (np.eye(2) + turned * N), rtol=1e-6)


@pytest.mark.parametrize(
    ("F", "Q", "times"),
    [
        (lambda t: 1.0, 1, [0, 1e6]),
        (1.0, lambda t: 1.0, [0, 1e6]),
        (np.ones((1, 1, 1)), 1, [0, 1e6]),
        (lambda t: [[0, 1], [-1, 0]], 1, [0, 1e7]),
        (lambda t: [[0, 1], [-1, 0]], 1, np.arange(1000) * 1e4),
    ],
)
def test_endless_growth_and_oscillation_are_refused(F, Q, times):
    with pytest.raises(LimitError):
        discretize(F, Q, times)


def test_an_overflow_is_found_early_in_a_long_interval():
    calls = []
    with pytest.raises(NumericalError, match="overflows"):
        discretize(lambda t: calls.append(t) or 1.0, 1, [0, 9e4])
    assert len(calls) < 9e4


def test_the_filter_refuses_endless_oscillation_too():
    model = continuous.ContinuousModel(F=lambda t: [[0, 1], [-1, 0]], H=[0, 0], Q=1, R=1)
    with pytest.raises(LimitError):
        continuous.kalman_bucy_filter(model, lambda t: 0.0, [0, 1e8], 0, 1)


def test_times_may_come_from_xarray_or_polars_with_a_zone():
    pd, xr, pl = map(pytest.importorskip, ("pandas", "xarray", "polars"))
    stamps = pd.date_range("2024-03-31", periods=4, freq="h", tz="Europe/Berlin")
    for times in (xr.DataArray(np.ones(4), coords={"t": stamps}).t, pl.Series(stamps)):
        assert_allclose(discretize(-1, 1, times, unit="h").intervals, 1)
