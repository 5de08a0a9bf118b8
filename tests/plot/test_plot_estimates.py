import datetime
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib import dates

import ltvkf
from ltvkf import plot
from support.drawn import band, legend, mark, new_axes, spans, xy

Z95 = 1.959963984540054
WALK = ltvkf.Model(A=1, C=1, Q=1, R=1)
TRACKER = ltvkf.Model(A=[[1, 1], [0, 1]], C=[1, 0], Q=np.diag([0.1, 0.01]), R=1)


def walk(y):
    return ltvkf.kalman_filter(WALK, y, 0, 1, engine="numpy")


def test_the_mean_and_the_band_of_a_worked_example():
    result = ltvkf.smooth(WALK, [2, None, 4], 0, 1)
    ax = new_axes()
    assert plot.estimates(result, measurements=[2, None, 4], truth=[1, 2, 3], ax=ax) is ax
    mean, half = np.array([10, 16, 22]) / 7, Z95 * np.sqrt(np.array([3, 6, 5]) / 7)
    np.testing.assert_allclose(xy(ax, "smoothed"), [[0, 1, 2], mean])
    np.testing.assert_allclose(band(ax, "95% band"), [[0, 1, 2], mean - half, mean + half])
    assert xy(ax, "measured").tolist() == [[0, 2], [2, 4]]
    assert xy(ax, "true")[1].tolist() == [1, 2, 3]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("step", "state 0")
    assert ax.get_ylim()[0] < (mean - half).min() < (mean + half).max() < ax.get_ylim()[1]


def test_the_chosen_series_state_and_level():
    runs = ltvkf.simulate(TRACKER, 7, [0, 1], 1, rng=0, series=3)
    found = ltvkf.kalman_filter(TRACKER, runs.outputs, [0, 1], 1, engine="numpy").predicted
    ax = plot.estimates(found, series=2, state=1, level=0.6827, truth=runs.states, ax=new_axes())
    _, lower, upper = band(ax, "68.27% band")
    np.testing.assert_allclose((upper - lower) / 2, found.std[2, :, 1], rtol=1e-4)
    np.testing.assert_array_equal(xy(ax, "estimate")[1], found.mean[2, :, 1])
    np.testing.assert_array_equal(xy(ax, "true")[1], runs.states[2, :, 1])
    with pytest.raises(ltvkf.InputError, match="3 series"):
        plot.estimates(found)


def test_a_diffuse_stretch_has_no_mean_and_a_band_without_end():
    result = ltvkf.kalman_filter(TRACKER, [1, None, None, 4, 5], 0, np.inf)
    ax = plot.estimates(result, ax=new_axes())
    assert np.isnan(xy(ax, "filtered")[1]).tolist() == [False, True, True, False, False]
    assert mark(ax, "filtered").get_markevery() == [True, False, False, False, False]
    assert spans(ax, "undetermined") == [(0.5, 2.5)]
    _, lower, upper = band(ax, "95%")
    assert lower[1] < ax.get_ylim()[0] < ax.get_ylim()[1] < upper[1] < np.inf

    nothing = plot.estimates(ltvkf.kalman_filter(WALK, [None] * 3, 0, np.inf), ax=new_axes())
    assert spans(nothing, "undetermined") == [(0, 2)]
    nothing.figure.canvas.draw()


def test_a_vague_prior_does_not_flatten_the_picture():
    result = ltvkf.kalman_filter(WALK, np.sin(np.arange(30)), 0, 1e12)
    assert np.ptp(plot.estimates(result.predicted, ax=new_axes()).get_ylim()) < 12


def test_a_million_points_keep_a_spike_and_sharpen_on_zooming():
    mean = np.sin(np.arange(1e6) / 7)
    mean[654_321] = 9
    found = ltvkf.Estimates(mean[:, None], np.full((len(mean), 1, 1), 0.25))
    ax = plot.estimates(found, measurements=mean, ax=new_axes())
    x, y = xy(ax, "estimate")
    assert len(x) <= 8000
    assert (x[y.argmax()], y.max()) == (654_321, 9)
    assert band(ax, "95%")[2].max() == pytest.approx(9 + Z95 / 2)
    assert len(xy(ax, "measured")[0]) < 80_000
    ax.set_xlim(1000, 1100)
    for label in ("estimate", "measured"):
        np.testing.assert_array_equal(xy(ax, label), [np.arange(999, 1102), mean[999:1102]])
    ax.set_xlim(2e6, 3e6)
    assert xy(ax, "estimate")[0].tolist() == [999_999]


DAYS = pd.date_range("2024-03-09", periods=3)
NUMBERS = dates.date2num(np.datetime64("2024-03-09")) + np.arange(3)


@pytest.mark.parametrize(
    ("index", "x", "label"),
    [
        (DAYS.rename("day"), NUMBERS, "day"),
        (DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=6))), NUMBERS - 0.25, "date"),
        (DAYS.to_period("D"), NUMBERS, "date"),
        (pd.Index(DAYS.date), NUMBERS, "date"),
        (pd.to_timedelta([0, 1, 3], unit="min"), [0, 60, 180], "time (s)"),
        (pd.Index([0.5, 0.5, 4]), [0.5, 0.5, 4], "time"),
        (pd.RangeIndex(3), [0, 1, 2], "step"),
        (pd.Index(["a", "b", "c"]), [0, 1, 2], "step"),
        (DAYS[::-1], [0, 1, 2], "step"),
        (pd.DatetimeIndex(["2024", None, "2025"]), [0, 1, 2], "step"),
        (pd.MultiIndex.from_product([[1], [1, 2, 3]]), [0, 1, 2], "step"),
    ],
)
def test_a_pandas_index_is_the_horizontal_axis(index, x, label):
    ax = plot.estimates(walk(pd.Series([1.0, 2, 3], index)), ax=new_axes())
    np.testing.assert_allclose(xy(ax, "filtered")[0], x, rtol=1e-12)
    assert ax.get_xlabel() == label


def test_a_forecast_goes_on_from_the_data_and_never_lands_in_1970():
    ax = plot.estimates(walk([1, 2, 3]).forecast(2).outputs, ax=new_axes())
    assert xy(ax, "estimate")[0].tolist() == [3, 4]
    dated = walk(pd.Series([1.0, 2, 3], DAYS))
    with pytest.raises(ltvkf.InputError, match="already has numbers"):
        plot.estimates(dated, ax=ax)
    ax = plot.estimates(dated.forecast(2).outputs, ax=plot.estimates(dated, ax=new_axes()))
    assert (xy(ax, "estimate")[0] - xy(ax, "filtered")[0][-1]).tolist() == [1, 2]
    uneven = walk(
        pd.Series([1.0, 2, 3], pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-09"]))
    )
    with pytest.raises(ltvkf.InputError, match="already has dates"):
        plot.estimates(uneven.forecast(2).outputs, ax=plot.estimates(uneven, ax=new_axes()))


def test_the_band_of_a_single_step_shows():
    ax = plot.estimates(walk([1, 2, 3]).forecast(1).outputs, ax=new_axes())
    assert band(ax, "95%")[0].tolist() == [3]
    assert mark(ax, "95%").get_linewidth()[0] > 1


def test_names_are_not_mathtext_and_stay_in_the_legend():
    y = pd.Series([1.0, 2], pd.Index([3, 9], name=r"$\no$"))
    ax = plot.estimates(walk(y), name=r"from $\bad{ to $5", label=r"_$\worse$", ax=new_axes())
    ax.legend()
    ax.figure.canvas.draw()
    shown = [ax.xaxis.label, ax.yaxis.label, ax.get_legend().get_texts()[0]]
    assert [text.get_text().replace(r"\$", "$").lstrip("\u200b") for text in shown] == [
        r"$\no$",
        r"from $\bad{ to $5",
        r"_$\worse$",
    ]


def test_overlays_differ_in_colour_and_the_legend_covers_neither():
    result = ltvkf.smooth(WALK, np.sin(np.arange(30)), 0, 1)
    ax = plot.estimates(result, ax=plot.estimates(result.filtered, ax=new_axes()))
    assert mark(ax, "estimate").get_color() != mark(ax, "smoothed").get_color()
    assert len(legend(ax)) == 4
    box = ax.get_legend().get_window_extent().transformed(ax.transData.inverted())
    assert box.y0 > ax.dataLim.y1


def test_limits_that_the_user_set_are_kept():
    ax = new_axes()
    ax.set_ylim(-7, 7)
    assert plot.estimates(walk([1, 2, 3]), ax=ax).get_ylim() == (-7, 7)


def test_without_axes_it_opens_a_figure():
    ax = plot.estimates(walk([1]))
    assert plt.get_fignums() == [ax.figure.number]
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"state": 1}, "state is 1"),
        ({"series": 1}, "series is 1"),
        ({"level": 95}, "level must be"),
        ({"times": [0, 1]}, "times has 2 entries"),
        ({"times": [0, 2, 1]}, r"times\[2\] = 1.0 is before"),
        ({"times": ["a", "b", "c"]}, "holds text"),
        ({"times": 3}, "1-D"),
        ({"truth": [1, 2]}, "truth has shape"),
        ({"color": "reddish"}, "color must be"),
        ({"ax": [1, 2]}, "one Matplotlib Axes"),
        ({"estimates": walk([1]).forecast(2)}, "forecast.outputs"),
        ({"estimates": ltvkf.KalmanFilter(WALK, 0, 1).step(1)}, "record of steps"),
    ],
)
def test_bad_input_is_named_and_leaves_no_figure(arguments, message):
    with pytest.raises(ltvkf.InputError, match=message):
        plot.estimates(**{"estimates": walk([1, 2, 3]), **arguments})
    assert not plt.get_fignums()


def test_matplotlib_is_needed_only_to_draw():
    script = (
        "import sys; sys.modules['matplotlib'] = None; import ltvkf.plot, numpy as np\n"
        "try: ltvkf.plot.estimates(ltvkf.Estimates(np.ones((2, 1)), np.ones((2, 1, 1))))\n"
        "except ltvkf.MissingExtraError as error: print(error)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert '".[plot]"' in run.stdout
