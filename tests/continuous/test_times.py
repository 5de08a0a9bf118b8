import datetime
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ltvkf
from ltvkf.continuous import discretize

# An hour, no time, and a day, across the start of summer time in Oslo.
UTC = pd.DatetimeIndex(
    ["2021-03-28 00:30", "2021-03-28 01:30", "2021-03-28 01:30", "2021-03-29 01:30"]
)
OSLO = UTC.tz_localize("UTC").tz_convert("Europe/Oslo")


@pytest.mark.parametrize(
    "times",
    [
        UTC,
        UTC.to_series(),
        UTC.to_numpy().astype("datetime64[m]"),
        UTC.to_numpy().astype("datetime64[30m]"),
        UTC.to_numpy().astype("datetime64[ns]"),
        list(UTC),
        list(UTC.to_pydatetime()),
        OSLO,
        OSLO.to_series(),
        list(OSLO),
        list(OSLO.to_pydatetime()),
        UTC - UTC[0],
        list((UTC - UTC[0]).to_pytimedelta()),
    ],
)
def test_every_kind_of_clock(times):
    assert_array_equal(discretize(0, 1, times).Q.ravel(), [3600, 0, 86400])
    assert_array_equal(discretize(0, 1, times, unit="h").intervals, [1, 0, 24])


def test_dates_and_months():
    dates = [datetime.date(2020, month, 1) for month in (1, 2, 3)]
    for times in (dates, np.array(dates, dtype="datetime64[M]")):
        assert_array_equal(discretize(0, 1, times, unit="D").intervals, [31, 29])


def test_functions_see_the_time_since_the_first_datetime():
    sampled = discretize(0, lambda t: 2 * t, UTC, unit="h")
    assert_allclose(sampled.Q.ravel(), [1, 0, 25**2 - 1])


@given(st.lists(st.integers(-(2**63) + 1, 2**63 - 1), min_size=1, max_size=5).map(sorted))
def test_intervals_between_large_stamps_are_exact(ticks):
    exact = [float(b - a) for a, b in pairwise(ticks)]
    assert_array_equal(discretize(0, 1, np.array(ticks)).intervals, exact)
    stamps = np.array(ticks).astype("datetime64[ns]")
    assert_array_equal(discretize(0, 1, stamps, unit="ns").intervals, exact)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, 1, 3, 2], r"times\[3\] = 2 is before times\[2\] = 3"),
        (np.array([5, 4], dtype=np.uint8), r"times\[1\] = 4 is before"),
        (UTC[::-1], r"times\[1\] = 2021-03-28T01:30"),
        ([0, np.nan], r"times\[1\] is nan"),
        ([0, None], r"times\[1\] is nan"),
        (np.ma.array([0, 1], mask=[0, 1]), r"times\[1\] is masked"),
        (UTC.insert(1, pd.NaT), r"times\[1\] is NaT"),
        ([UTC[0], pd.NaT], r"times\[1\] is NaT"),
        ([UTC[0], OSLO[1]], "time zone"),
        ([UTC[0], 3.0], r"times\[1\] is 3.0"),
        (["2021-01-01", "2021-01-02"], "holds text"),
        ([], "1-D array"),
        ([-1e308, 1e308], "must be finite"),
    ],
)
def test_bad_times(times, message):
    with pytest.raises(ltvkf.InputError, match=message):
        discretize(0, 1, times)


def test_bad_units():
    with pytest.raises(ltvkf.InputError, match="plain numbers"):
        discretize(0, 1, [0, 1], unit="h")
    with pytest.raises(ltvkf.InputError, match="unit must be one of"):
        discretize(0, 1, UTC, unit="hours")
