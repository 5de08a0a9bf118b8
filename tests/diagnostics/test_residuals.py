import itertools

import numpy as np
import pytest
import scipy.stats
from hypothesis import given

import ltvkf
from ltvkf import Model, diagnostics, kalman_filter
from support.data import reference_path
from support.problems import random_problem, seeds

TRACKER = Model(A=[[1, 1], [0, 0.9]], C=np.eye(2), Q=np.diag([0, 0.1]), R=[[1, 0.3], [0.3, 1]])


def as_innovations(values):
    m = np.shape(values)[-1]
    return kalman_filter(Model(A=0, C=np.zeros((m, 1)), Q=1, R=np.eye(m)), values, 0, 1)


def test_the_nile_has_its_published_statistics():
    with np.load(reference_path("kalman/nile.npz")) as nile:
        result = kalman_filter(Model(*(nile[name] for name in "ACQR")), nile["y"], 0, np.inf)
        report = diagnostics.summary(result, lags=9)
        ours = {
            "dk_ljungbox9": report.whiteness.statistic,
            "dk_skew": report.normality.skewness,
            "dk_kurtosis": report.normality.kurtosis,
            "dk_normality": report.normality.statistic,
            "dk_H33": report.heteroscedasticity.statistic,
        }
        for name, value in ours.items():
            assert value[0] == pytest.approx(nile[name], abs=0.005)
            assert f"{nile[name]:.2f}" in str(report)
    assert report.passed


@given(seeds)
def test_statistics_with_gaps_match_their_definitions(seed):
    rng = np.random.default_rng(seed)
    values = rng.standard_t(5, size=(60, 2)) + 0.2
    values[rng.random((60, 2)) < 0.3] = np.nan
    report = diagnostics.summary(as_innovations(values), lags=4, fitted=1)
    for i, column in enumerate(values.T):
        seen = column[~np.isnan(column)]
        n, centered, third = len(seen), column - seen.mean(), round(len(seen) / 3)
        products = [centered[lag:] * centered[:-lag] for lag in range(1, 5)]
        r = np.array([np.nansum(each) for each in products]) / (n * seen.var())
        Q = n * (n + 2) * (r**2 / [np.isfinite(each).sum() for each in products]).sum()
        H = (seen[-third:] ** 2).sum() / (seen[:third] ** 2).sum()
        F, z = scipy.stats.f(third, third), seen.mean() * np.sqrt(n)
        np.testing.assert_allclose(report.whiteness.autocorrelation[:, i], r, atol=1e-12)
        for test, expected in [
            (report.whiteness, (Q, scipy.stats.chi2.sf(Q, 3))),
            (report.normality, tuple(scipy.stats.jarque_bera(seen))),
            (report.heteroscedasticity, (H, 2 * min(F.cdf(H), F.sf(H)))),
            (report.bias, (z, 2 * scipy.stats.norm.sf(abs(z)))),
        ]:
            np.testing.assert_allclose((test.statistic[i], test.pvalue[i]), expected, rtol=1e-7)


def test_a_right_model_fails_each_test_at_its_stated_rate():
    y = ltvkf.simulate(TRACKER, 200, [0, 0], 1, rng=0, series=2000).outputs
    y[np.random.default_rng(1).random(y.shape) < 0.2] = np.nan
    report = diagnostics.summary(kalman_filter(TRACKER, y, [0, 0], 1))
    tests = (report.nis, report.bias, report.whiteness, report.normality, report.heteroscedasticity)
    for passed in [*(test.passed for test in tests), report.whiteness.joint_pvalue >= 0.05]:
        assert 1 - passed.mean() == pytest.approx(0.05, abs=0.015)
    assert 1 - report.passed.mean() < 0.075


@pytest.mark.parametrize(
    ("spoil", "finding"),
    [
        (lambda z: 1.3 * z, "Q or R is too small"),
        (lambda z: 0.7 * z, "Q or R is too large"),
        (lambda z: z + np.array([0, 0.25]), "Output 1 is above"),
        (lambda z: (z + 0.4 * np.roll(z, 1, axis=0)) / 1.08, "Output 0 has innovations that are"),
        (lambda z: np.c_[z[:, 0], np.roll(z[:, 0], 2)], "past innovations predict"),
        (lambda z: z**3 / 3.9, "is not Gaussian"),
        (lambda z: z * np.linspace(0.5, 1.4, len(z))[:, None], "changes in time"),
    ],
)
def test_each_fault_is_named(spoil, finding):
    white = np.random.default_rng(0).normal(size=(600, 2))
    assert diagnostics.summary(as_innovations(white))
    report = diagnostics.summary(as_innovations(spoil(white)))
    assert not report
    assert finding in str(report)


def test_many_series_give_what_each_gives_alone():
    problem = random_problem(3, steps=40)
    y = np.stack([problem.y, problem.y[::-1] / 3, np.full_like(problem.y, np.nan)])
    results = [kalman_filter(problem.model, each, problem.x0, 1, gate=0.999) for each in (y, *y)]
    together, *alone = map(diagnostics.summary, results)
    names = ("nis", "bias", "whiteness", "normality", "heteroscedasticity")
    for (i, each), name in itertools.product(enumerate(alone), names):
        ours, theirs = getattr(together, name), getattr(each, name)
        np.testing.assert_allclose(ours.pvalue[i], theirs.pvalue, rtol=1e-6)
        assert len(repr(ours)) < 120 > len(repr(theirs))
    assert together.passed.tolist() == [each.passed for each in alone]
    assert "Series 1: " in str(together)
    assert str(alone[2]).startswith("Nothing was tested")


def test_a_sensor_at_half_rate_has_no_odd_lags():
    values = np.random.default_rng(0).normal(size=(100, 1))
    values[::2] = np.nan
    test = diagnostics.whiteness(as_innovations(values), lags=6)
    assert np.isnan(test.autocorrelation[:, 0]).tolist() == [True, False] * 3
    closed_up = diagnostics.whiteness(as_innovations(values[1::2]), lags=3)
    np.testing.assert_allclose(test.pvalue, closed_up.pvalue)


@pytest.mark.parametrize("values", [[1.0], [0.0] * 20, [1e150, -1e150] * 10])
def test_degenerate_records_print_without_warnings(values):
    report = diagnostics.summary(as_innovations(np.array(values)[:, None]))
    assert "nan" not in str(report)
    assert report.passed == (len(values) == 1)


@pytest.mark.parametrize("name", ["nis", "bias", "whiteness", "normality", "summary"])
def test_each_series_has_one_verdict_and_each_failure_a_reason(name):
    model, test = ltvkf.Model(A=0.9, C=1, Q=1, R=1), getattr(diagnostics, name)
    y = ltvkf.simulate(model, 300, x0=0, P0=1, rng=0).outputs
    records = [y, 5 + np.cumsum(y**4, axis=0), np.nan * y]
    alone = [test(ltvkf.kalman_filter(model, each, 0, 1), level=0.999) for each in records]
    assert [each.holds for each in alone] == [True, False, False]
    assert [bool(each.reasons) for each in alone] == [False, True, True]
    assert {type(each.holds) for each in alone} == {bool}
    together = test(ltvkf.kalman_filter(model, np.array(records), 0, 1), level=0.999)
    assert together.holds.tolist() == together.passed.ravel().tolist() == [True, False, False]
    assert {reason[:8] for reason in together.reasons} == {"Series 1", "Series 2"}
