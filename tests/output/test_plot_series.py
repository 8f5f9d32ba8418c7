"""The plots of one series, read back from the artists that they leave."""

import subprocess
import sys

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from artists import close_figures, jump_lines, line, texts, tick_texts  # noqa: F401
from matplotlib.dates import date2num

import cssd_xr as cx
from cssd_xr.core.curves import trend_stderr
from cssd_xr.datasets import cube, heavisine

STEP = np.repeat([0.0, 5.0], 30) + np.random.default_rng(0).normal(0, 0.1, 60)


@pytest.mark.parametrize("model", ["spline", "linear", "constant"])
def test_the_line_is_the_trend_and_breaks_at_each_jump(model):
    x, y, *_ = heavisine(150)
    order = np.random.default_rng(0).permutation(150)
    x, y = x[order].round(2), y[order]
    x[3] = y[7] = np.nan
    fit = cx.fit(x, y, model=model, n_jumps=3)
    ax = fit.plot()
    points, heights = line(ax, "trend").get_data()
    gaps = np.flatnonzero(np.isnan(heights))
    assert len(gaps) == 3
    np.testing.assert_allclose(points[gaps], fit.jump_location)
    np.testing.assert_allclose(jump_lines(ax), fit.jump_location)
    np.testing.assert_allclose(heights[gaps + 1] - heights[gaps - 1], fit.jump_size)
    away = ~np.isin(points, points[gaps])
    np.testing.assert_allclose(heights[away], fit(points[away]), atol=1e-9)
    assert np.isfinite(line(ax, "data").get_xydata()).all(axis=1).sum() == 148


def test_slopes_along_time_are_per_day():
    time = pd.date_range("2020", periods=30, freq="6h").as_unit("s")
    fit = cx.fit(time, np.sin(np.arange(30) / 3), bandwidth="3h", penalty=np.inf)
    days, heights = line(fit.plot(), "trend").get_data()
    dates = np.datetime64("1970", "us") + np.rint(days * 86_400e6).astype("m8[us]")
    np.testing.assert_allclose(heights, fit(dates), atol=1e-8)


def test_outliers_and_season():
    x = np.arange(240.0)
    y = np.sin(2 * np.pi * x / 12) + 3 * (x > 100) + np.random.default_rng(0).normal(0, 0.1, 240)
    y[50] = 9
    fit = cx.fit(x, y, period=12)
    ax = fit.plot()
    assert [50, 9] in line(ax, "outlier").get_xydata().tolist()
    assert 9 not in line(ax, "data").get_ydata()
    total = line(ax, "trend + season").get_ydata()
    assert np.isnan(total).sum() == fit.n_jumps == 1
    np.testing.assert_allclose(total[~np.isnan(total)], fit.fitted + fit.season)


def test_names_and_units_label_the_axes():
    depth = xr.DataArray(np.arange(60), dims="z", name="depth", attrs={"units": "m"})
    heat = xr.DataArray(STEP, dims="z", attrs={"long_name": "temperature", "units": "K"})
    for ax in cx.fit(depth, heat).plot(), heat.assign_coords(z=depth).cssd.fit("z").cssd.plot():
        assert ax.get_xlabel().endswith(" [m]")
        assert ax.get_ylabel() == "temperature [K]"
    ax = cx.fit(None, pd.DataFrame({"name": STEP, "north": -STEP})).plot()
    top, bottom = ax.figure.axes
    assert (top.get_ylabel(), bottom.get_ylabel(), bottom.get_xlabel()) == (
        "name",
        "north",
        "sample",
    )
    np.testing.assert_allclose(line(top, "trend").get_ydata(), -line(bottom, "trend").get_ydata())


def test_ticks_are_in_the_time_zone_of_the_data():
    time = pd.date_range("2020-03-01 09:00", periods=60, freq="5min", tz="Asia/Tokyo", name="t")
    result = xr.DataArray(STEP, {"t": time}).cssd.fit("t")
    for ax in cx.fit(time, STEP).plot(), result.cssd.plot(), result.cssd.plot_histogram():
        assert ax.get_xlabel() == "t (Asia/Tokyo)"
        assert "12:00" in tick_texts(ax.xaxis)
    assert jump_lines(result.cssd.plot()) == pytest.approx(date2num(time[29:31]).mean(), abs=1e-8)


@pytest.mark.parametrize(
    ("freq", "tick"),
    [("YS", "1230"), ("MS", "1203"), ("5D", "1200-07"), ("D", "1200-02"), ("20min", "01 12:00")],
)
def test_ticks_follow_a_calendar(freq, tick):
    time = xr.date_range("1200", periods=60, freq=freq, calendar="360_day", use_cftime=True)
    ax = cx.fit(time, STEP).plot()
    assert any(tick in text for text in tick_texts(ax.xaxis))
    assert len(jump_lines(ax)) == 1


def test_durations_are_days():
    ax = cx.fit(pd.to_timedelta(np.arange(60) * 12, "h"), STEP).plot()
    assert ax.get_xlabel() == "x [days]"
    assert jump_lines(ax) == pytest.approx([14.75])


@pytest.fixture(scope="module")
def ndvi():
    ndvi = cube(3, 3).ndvi
    ndvi[0, 0] = np.nan
    return ndvi


def test_a_result_draws_what_a_fit_draws(ndvi, tmp_path):
    ndvi.chunk(y=1).cssd.fit("time").to_zarr(tmp_path / "r.zarr", consolidated=False)
    one = xr.open_zarr(tmp_path / "r.zarr", consolidated=False).sel(y=[30], x=30)
    expected = cx.fit(ndvi.time, ndvi[1, 1]).plot()
    for data in ndvi[1, 1], ndvi, ndvi.to_dataset(), ndvi.sortby("time", ascending=False):
        ax = one.cssd.plot(data)
        assert ax.get_title() in ("y = 30, x = 30: 1 jump", "x = 30, y = 30: 1 jump")
        for name in "data", "trend":
            np.testing.assert_allclose(
                line(ax, name).get_xydata(), line(expected, name).get_xydata()
            )
    labels = [each.get_label() for each in one.cssd.plot().lines]
    kinds = cx.fit(ndvi.time, ndvi[1, 1]).jump_table().kind.item().split()
    assert [label for label in labels if not label.startswith("_")] == [
        "trend",
        "level",
        *kinds[1:],
    ]


def test_a_slice_of_time_zooms_in(ndvi):
    ax = ndvi[1, 1].cssd.fit("time").sel(time=slice("2018", None)).cssd.plot(ndvi)
    assert ax.get_title().endswith("0 jumps")
    assert line(ax, "data").get_xdata().min() >= date2num(np.datetime64("2018"))


def test_variables_that_share_their_jumps(ndvi):
    data = ndvi[1, 1].to_dataset().assign(loss=lambda data: 1 - data.ndvi)
    ax = data.cssd.fit("time", shared_jumps=True).cssd.plot(data)
    first, second = (line(each, "trend").get_ydata() for each in ax.figure.axes)
    np.testing.assert_allclose(second, 1 - first)


def test_a_series_without_a_fit_says_so(ndvi):
    ax = ndvi.cssd.fit("time").isel(y=0, x=0).cssd.plot(ndvi)
    assert texts(ax) == ["This series has no fit: too few samples."]


def test_bad_requests_name_their_remedy(ndvi):
    result = ndvi.cssd.fit("time")
    one = result.isel(y=1, x=1)
    for error, message, call in [
        (ValueError, r"holds 9 .* result.isel\(y=0, x=0\)", result.cssd.plot),
        (ValueError, "no series to draw", result.isel(y=[]).cssd.plot),
        (ValueError, "needs fitted", one.drop_vars("fitted").cssd.plot),
        (ValueError, "Select a slice", one.isel(time=0).cssd.plot),
        (ValueError, "not a result", ndvi.to_dataset().cssd.plot),
        (ValueError, "labels along 'time'", lambda: one.cssd.plot(ndvi[..., 1:])),
        (ValueError, "Select from the data", lambda: one.cssd.plot(ndvi.drop_vars("y"))),
        (ValueError, "not what was fitted", lambda: one.cssd.plot(ndvi.to_dataset(name="a"))),
        (TypeError, "Give the DataArray", lambda: one.cssd.plot(ndvi.values)),
        (TypeError, "one Matplotlib Axes", lambda: one.cssd.plot(ax=[])),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert not plt.get_fignums()


def test_plots_use_the_given_axes_and_change_no_settings(ndvi):
    axes = iter(plt.subplots(8)[1])
    before = dict(mpl.rcParams)
    cv, path = ndvi.cssd.cross_validate("time"), ndvi.cssd.path("time", max_jumps=2)
    for plot in (
        cx.fit(None, STEP).plot,
        cx.path(None, STEP, max_jumps=2).plot,
        cx.cross_validate(None, STEP).plot,
        cv.isel(y=1, x=1).cssd.plot,
        cv.cssd.plot_map,
        cv.cssd.plot_histogram,
        cv.cssd.plot_cv,
        path.cssd.plot_path,
    ):
        assert plot(ax=(ax := next(axes))) is ax
    assert len(plt.get_fignums()) == 1
    assert dict(mpl.rcParams) == before


@pytest.mark.slow
def test_matplotlib_is_imported_only_for_a_plot():
    code = "import sys, cssd_xr as cx; cx.fit, cx.path; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def shaded(ax, label):
    return [each for each in ax.collections if each.get_label() == label]


@pytest.mark.parametrize("whole", [False, True])
def test_the_band_and_the_interval(whole):
    y = np.random.default_rng(3).normal(size=400) + 1.5 * (np.arange(400) >= 100)
    data = xr.DataArray(y, dims="t")
    fit = cx.fit(None, y, model="constant")
    ax = data.cssd.fit("t", model="constant").cssd.plot(data) if whole else fit.plot()
    (box,) = shaded(ax, "95 % interval")[0].get_paths()
    assert (box.vertices[:, 0].min(), box.vertices[:, 0].max()) == (
        fit.jump_earliest,
        fit.jump_latest,
    )
    halves = [np.ptp(path.vertices[:, 1]) / 2 for path in shaded(ax, "95 % band")[0].get_paths()]
    assert halves == pytest.approx([1.96 / 10, 1.96 / 300**0.5], rel=0.12)


def test_the_band_of_a_spline_is_its_posterior():
    x, eye = np.sort(np.random.default_rng(0).random(30)), np.eye(30)
    given = {"bandwidth": 0.1, "penalty": np.inf, "delta": 2}
    leverage = [cx.fit(x, unit, **given).fitted @ unit for unit in eye]
    found = trend_stderr(
        x, np.zeros(30), np.full((30, 1), 2.0), np.zeros(30, bool), None, 0.1, False
    )
    assert found[:, 0] == pytest.approx(2 * np.sqrt(leverage))


@pytest.mark.parametrize("size", [1, 1.5, 2, 3, 6])
def test_the_penalties_of_a_path_are_legible(size):
    y = np.random.default_rng(0).normal(size=100) + size * (np.arange(100) > 30)
    ax = cx.path(None, y, bandwidth=20, max_jumps=6).plot()
    ax.figure.canvas.draw()
    left, right = ax.get_xlim()
    labels = [each for each in ax.get_xticklabels(which="both") if each.get_text()]
    boxes = [each.get_window_extent() for each in labels if left <= each.get_position()[0] <= right]
    assert len(boxes) > 1
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)
