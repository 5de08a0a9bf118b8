"""Forecasts continue the index of y, and refuse what cannot end."""

import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ltvkf
from ltvkf import LimitError, Model

pd = pytest.importorskip("pandas")
LEVEL = Model(1, 1, 1, 1)


def _forecast(index, steps):
    y = pd.Series(np.arange(len(index), dtype=float), index)
    return ltvkf.kalman_filter(LEVEL, y, 0, 1).forecast(steps)


def _daily(start, zone):
    days = pd.date_range(start, periods=14)
    return days.tz_localize(zone, ambiguous=np.ones(14, bool), nonexistent="shift_forward")


INDEXES = {
    "range": pd.RangeIndex(3, 45, 3, name="k"),
    "years": pd.Index(list(range(2010, 2024)), name="year"),
    "falling": pd.Index(np.arange(20, 6, -1, dtype=np.uint8)),
    "nullable": pd.Index(range(5, 75, 5), dtype="Int64"),
    "floats": pd.Index(2000 + np.arange(14) / 4),
    "quarters": pd.period_range("2020Q1", periods=14, freq="Q"),
    "every other month": pd.period_range("2020-01", periods=28, freq="M")[::2],
    "durations": pd.TimedeltaIndex(np.arange(14) * np.timedelta64(90, "s")),
    "month ends": pd.DatetimeIndex(list(pd.date_range("2023-11-30", periods=14, freq="ME"))),
    "mid-month": pd.DatetimeIndex([f"{2020 + k // 12}-{k % 12 + 1}-15" for k in range(14)]),
    "dates": pd.Index([datetime.date(2020, 2, 20) + datetime.timedelta(k) for k in range(14)]),
    "no midnight": _daily("2024-09-01", "America/Santiago"),
    "no 02:30": _daily("2024-03-25 02:30", "Europe/Berlin"),
    "starts in the gap": _daily("2024-03-31 02:30", "Europe/Berlin"),
    "02:30 twice": _daily("2024-10-20 02:30", "Europe/Berlin"),
    "hours": pd.DatetimeIndex(
        list(pd.date_range("2024-10-26 20:00", periods=14, freq="h", tz="Europe/Berlin"))
    ),
}


@pytest.mark.parametrize("name", INDEXES)
def test_any_part_of_an_even_index_is_continued_by_the_rest(name):
    index = INDEXES[name]
    for cut in range(3, 13):
        got = _forecast(index[:cut], 14 - cut).to_frame().index
        assert list(got) == list(index[cut:])
        assert got.name == index.name


def test_a_declared_frequency_is_followed():
    days = pd.bdate_range("2024-01-01", periods=8, tz="Africa/Cairo")
    assert list(_forecast(days[:5], 3).to_frame().index) == list(days[5:])


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(3),
        pd.Index([1, 2, 4]),
        pd.Index(list("abc")),
        pd.DatetimeIndex(["2020-01-01", "2020-01-02", "2020-01-09"]),
        pd.DatetimeIndex(["2020-01-01", None, "2020-01-03"]),
        pd.date_range("2262-04-09", periods=3, unit="ns"),
        pd.MultiIndex.from_product([[1], [1, 2, 3]]),
    ],
)
def test_other_indexes_give_steps(index):
    got = _forecast(index, 2).to_frame().index
    assert (list(got), got.name) == ([3, 4], "step")


@pytest.mark.parametrize("name", sorted({*INDEXES} - {"falling"}))
def test_a_plot_puts_the_forecast_where_the_data_would_be(name):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    index, (whole, ahead) = INDEXES[name], figure.subplots(2)
    ltvkf.plot.estimates(ltvkf.kalman_filter(LEVEL, pd.Series(1.0, index), 0, 1), ax=whole)
    ltvkf.plot.estimates(_forecast(index[:5], 9).outputs, ax=ahead)
    assert_allclose(ahead.lines[0].get_xdata(), whole.lines[0].get_xdata()[5:], rtol=1e-14)


def test_a_forecast_that_cannot_end_is_refused(monkeypatch):
    with pytest.raises(LimitError, match="memory"):
        _forecast(pd.RangeIndex(3), 10**15)
    monkeypatch.setenv("LTVKF_MEMORY_LIMIT", "1e15")
    with pytest.raises(LimitError, match="seconds"):
        ltvkf.kalman_filter(LEVEL.replace(A=lambda k: 1), [1], 0, 1).forecast(10**9)
