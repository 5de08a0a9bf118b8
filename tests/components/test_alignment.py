"""Regressors, forecasts and panels keep to the dates that they were given."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ltvkf import InputError, diagnostics, fit_each, plot
from ltvkf.components import level, noise, regression

pd = pytest.importorskip("pandas")

RNG = np.random.default_rng(0)
MONTHS = pd.date_range("2020-01-01", periods=33, freq="MS")
X = pd.Series(RNG.normal(size=33), MONTHS, name="x")
Y = (2 * X + RNG.normal(size=33).cumsum())[:30].rename("y")
WALK, SPEC = level() + noise(), level() + regression() + noise()
KNOWN = {"level.variance": 1, "noise.variance": 2}


@pytest.fixture(scope="module")
def plain():
    return SPEC.fit(Y.to_numpy(), X.to_numpy()[:30], fixed=KNOWN)


@pytest.mark.parametrize("x", [X, X[::-1], X[:30][::-1], X.to_frame(), {"x": X[:30][::-1]}])
def test_regressors_are_matched_by_label(x, plain):
    assert_allclose(SPEC.fit(Y, x, fixed=KNOWN).loglik, plain.loglik)


def test_regressors_that_cannot_be_matched_are_refused():
    for x in (X[1:31], {"x": X[1:31]}, {"a": X[:30], "b": X[1:31]}, pd.concat([X[:1], X[:29]])):
        with pytest.raises(InputError, match="different indexes"):
            SPEC.fit(Y, x)


def test_a_forecast_takes_the_regressors_of_its_dates(plain):
    result, expected = SPEC.fit(Y, X, fixed=KNOWN), plain.forecast(3, X.to_numpy()[30:]).mean
    for x in (X, X[30:][::-1], X[30:].shift(14, freq="D")):
        assert_allclose(result.forecast(3, x).mean, expected)
    assert_allclose(result.forecast(X=X[30:]).mean, expected)
    for x in (X[:3], X[29:32], X[30:].shift(1, freq="MS"), {"x": X[:3]}):
        with pytest.raises(InputError, match="lacks some of those dates"):
            result.forecast(3, x)
    with pytest.raises(InputError, match="'x' is missing in row 1"):
        result.forecast(2, [0, np.nan])


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo", "America/New_York"])
def test_a_forecast_at_given_times_counts_from_the_last_row(zone):
    gaps = np.random.default_rng(1).integers(1, 90, 33).cumsum()
    days = (pd.Timestamp("2020") + pd.to_timedelta(gaps, unit="D")).tz_localize(zone)
    x, y = X.set_axis(days), Y.set_axis(days[:30])
    numbered = SPEC.fit(y.to_numpy(), x.to_numpy()[:30], times=gaps[:30], fixed=KNOWN)
    expected = numbered.forecast(3, x.to_numpy()[30:], times=gaps[30:]).std
    result = SPEC.fit(y, x, fixed=KNOWN)
    assert_allclose(result.forecast(3, x[30:]).std, expected)
    for times in (days[30:], list(days[30:]), days[30:].tz_convert("UTC") if zone else days[30:]):
        assert_allclose(result.forecast(X=x.to_numpy()[30:], times=times).std, expected)


@pytest.mark.parametrize("freq", ["MS", "B", "W", "h"])
def test_a_repeated_row_does_not_change_the_step(freq):
    index, rows = pd.date_range("2020-01-01", periods=33, freq=freq), np.r_[:6, 5:29]
    expected = WALK.fit(Y.to_numpy(), times=rows, fixed=KNOWN)
    result = WALK.fit(Y.set_axis(index[rows]), fixed=KNOWN)
    assert_allclose(result.loglik, expected.loglik)
    assert_allclose(result.forecast(times=index[31:]).std, expected.forecast(times=[31, 32]).std)
    assert "1 row(s) have the same time" in " ".join(result.reasons)


def test_a_panel_shares_one_regressor_and_lists_its_coefficients(plain):
    wide = pd.DataFrame({"a": Y, "b": -Y, "bad": np.nan})
    own = pd.DataFrame(dict.fromkeys(wide, X))[::-1]
    mean, std = plain.states()["x0"].mean[-1], plain.states()["x0"].std[-1]
    for y, x, name in [
        (wide, X, "x"),
        (wide, list(X[:30]), "x0"),
        (wide.assign(x=X), "x", "x"),
        (wide, own, "x0"),
    ]:
        table = fit_each(SPEC, y, x, fixed=KNOWN).to_frame()
        assert_allclose(table[f"{name}.coefficient"], [mean, -mean, np.nan])
        assert_allclose(table[f"{name}.coefficient.stderr"], [std, std, np.nan])


def test_a_panel_never_overlooks_its_dates():
    y = Y.drop(MONTHS[4:7])
    for dates in (y.index, y.index.date, y.index.astype(str)):
        frame = pd.DataFrame({"date": dates, "y": y.to_numpy()})
        with pytest.raises(InputError, match="times='date'"):
            fit_each(WALK, frame)
        with pytest.raises(InputError, match="times='date'"):
            fit_each(WALK, frame.assign(key="a"), by="key", value="y")
    indexed = frame.assign(key="a").set_index(["key", "date"])
    panel = fit_each(WALK, indexed, by="key", value="y", times="date", fixed=KNOWN)
    assert_allclose(panel.loglik, WALK.fit(y, fixed=KNOWN).loglik)
    assert "1 of the fits that hold have remarks" in str(panel)


def test_a_lazy_frame_is_refused():
    with pytest.raises(InputError, match="collect"):
        fit_each(WALK, pytest.importorskip("polars").LazyFrame({"a": [1.0, 2.0]}))


def test_a_fit_stands_for_its_filter(plain):
    for name in ("summary", "bias", "whiteness", "normality", "heteroscedasticity", "nis"):
        test = getattr(diagnostics, name)
        assert str(test(plain)) == str(test(plain.filter()))
    figure = pytest.importorskip("matplotlib.figure").Figure
    for draw in (plot.estimates, plot.innovations, plot.autocorrelation, plot.quantiles):
        lines = [draw(each, ax=figure().subplots()).lines[0] for each in (plain, plain.smooth())]
        assert_allclose(*(line.get_ydata() for line in lines))


def test_a_sum_with_a_redundant_constant_says_so():
    result = sum([level(), regression({"one": np.ones(30)}), noise()]).fit(Y, fixed=KNOWN)
    assert "not determined" in str(result)
