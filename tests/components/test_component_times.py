"""Dates and other times: absent rows are missing values, and irregular times are exact."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ltvkf
from ltvkf import InputError
from ltvkf.components import level, noise, regression, seasonal

pd = pytest.importorskip("pandas")

Y = np.random.default_rng(0).normal(size=48).cumsum()
KEPT = ~np.isin(np.arange(48), [1, 9, 10, 30, 46])
SPEC, KNOWN = (
    level() + seasonal(4, drifting=False) + noise(),
    {"level.variance": 1, "noise.variance": 2},
)
INDEXES = [
    *(pd.date_range("2020-01-31", periods=51, freq=f) for f in "D B W MS ME QS YE 15min".split()),  # noqa: SIM905
    *(pd.date_range("2021-03-27", periods=51, freq=f, tz="Europe/Oslo") for f in ("D", "h")),
    pd.period_range("2020-01", periods=51, freq="M"),
    pd.timedelta_range("0s", periods=51, freq="250ms"),
    pd.Index(1900 + 5 * np.arange(51)),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index[1] if len(index) else ""))
def test_absent_rows_are_missing_values(index):
    expected = SPEC.fit(np.where(KEPT, Y, np.nan), fixed=KNOWN)
    result = SPEC.fit(pd.Series(Y, index[:48])[KEPT], fixed=KNOWN)
    assert result.loglik == pytest.approx(expected.loglik)
    assert "5 have no row" in " ".join(result.reasons)
    frame = result.components().to_frame()
    assert frame.index.equals(index[:48][KEPT])
    assert_allclose(frame["level", "std"], expected.components()["level"].std[KEPT])
    assert list(result.forecast(3).to_frame().index) == list(index[48:])
    assert list(result.smooth().to_frame().index) == list(index[:48])
    whole = SPEC.fit(pd.Series(Y, index[:48]), fixed=KNOWN)
    assert whole.loglik == pytest.approx(SPEC.fit(Y, fixed=KNOWN).loglik)
    assert list(whole.forecast(3).index) == list(index[48:])


@pytest.mark.parametrize(
    "convert", [np.asarray, pd.Series, lambda i: list(i.date), lambda i: i.astype(str)]
)
def test_times_of_any_type(convert):
    expected = SPEC.fit(np.where(KEPT, Y, np.nan), fixed=KNOWN)
    result = SPEC.fit(Y[KEPT], times=convert(INDEXES[3][:48][KEPT]), fixed=KNOWN)
    assert result.loglik == pytest.approx(expected.loglik)
    assert result.forecast(1).to_frame().index[0] == INDEXES[3][48]


def test_a_step_overrules_the_calendar():
    y = pd.Series(Y, INDEXES[1][:48])
    assert "weekdays" in " ".join(SPEC.fit(y, fixed=KNOWN).reasons)
    assert len(SPEC.fit(y, step="1D", fixed=KNOWN).y) == (y.index[-1] - y.index[0]).days + 1


def test_irregular_dates_count_days():
    seconds = np.random.default_rng(1).integers(1, 300_000, 48).cumsum()
    dates, days = pd.Timestamp("2020") + pd.to_timedelta(seconds, "s"), seconds / 86400
    dated = (level() + seasonal("7D", 1, drifting=False) + noise()).fit(
        pd.Series(Y, dates), fixed=KNOWN
    )
    spec = level() + seasonal(7, 1, drifting=False) + noise()
    assert dated.loglik == pytest.approx(spec.fit(Y, times=days, fixed=KNOWN).loglik)
    assert "irregular" in " ".join(dated.reasons)
    early = spec.fit(pd.Series(Y, dates)[:45], fixed=KNOWN).forecast(3, times=dates[45:])
    blank = ltvkf.kalman_filter(dated.model, np.r_[Y[:45], [np.nan] * 3], 0, dated.P0)
    assert_allclose(early.std**2, blank.innovation_cov[45:].ravel())
    assert dated.forecast(1).index[0] == dates[-1] + pd.Timedelta("1D")
    with pytest.raises(InputError, match="suggest no step"):
        spec.fit(Y, times=(seconds * 10).astype("datetime64[ms]"))


def test_bad_times_are_refused():
    y = pd.Series(Y, INDEXES[0][:48])
    with pytest.raises(InputError, match="times"):
        SPEC.fit(y[::-1])
    with pytest.raises(InputError, match="irregular"):
        SPEC.fit(pd.concat([y[:1], y]))
    with pytest.raises(InputError, match="different indexes"):
        (SPEC + regression(y.shift(1, freq="D"))).fit(y)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(INDEXES[0][:48].date),
        pd.Index([f"row {i}" for i in range(48)], name="label"),
        pd.MultiIndex.from_product([range(16), list("abc")]),
        pd.date_range("2020", periods=48, freq="SMS"),
        pd.Index(np.round(1969 + np.arange(48) / 12, 4)),
    ],
)
def test_other_indexes_are_kept_and_evenly_spaced(index):
    result = SPEC.fit(pd.Series(Y, index), fixed=KNOWN)
    assert result.loglik == pytest.approx(SPEC.fit(Y, fixed=KNOWN).loglik)
    assert list(result.components().to_frame().index) == list(index)
