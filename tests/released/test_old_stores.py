"""Stores that version 0.1.0 wrote open, evaluate, list and plot. Never write them again."""

import shutil

import cftime
import matplotlib.dates
import numpy as np
import old_stores
import pytest
from artists import close_figures, colours_of, jump_lines, line  # noqa: F401
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal
from old_stores import JOBS, command, location, opened
from records import assert_kept, assert_table_kept, read
from stores import status_chunks

import cssd_xr as cx

RELEASED = read("old_stores")
each_store = pytest.mark.parametrize("name", RELEASED)


@each_store
def test_it_opens_whole(name):
    assert opened(name).attrs["cssd_xr_version"] == "0.1.0"
    assert_kept(old_stores.contents(name), RELEASED[name]["contents"])


@pytest.mark.parametrize("name", [name for name in RELEASED if name != "jumps"])
def test_evaluate(name):
    assert_kept(old_stores.curves(name), RELEASED[name]["curves"])


def test_without_curves_evaluate_says_what_is_lacking():
    with pytest.raises(ValueError, match="needs fitted"):
        opened("jumps").cssd.evaluate(["2019-06-01"])


@each_store
def test_the_jump_table_and_its_csv(name):
    assert_table_kept(old_stores.table(name), RELEASED[name]["table"])
    assert_table_kept(old_stores.csv_table(name), RELEASED[name]["csv_table"])


@each_store
def test_info(name):
    assert_kept(old_stores.info(name), RELEASED[name]["info"], ordered=False)


@each_store
@pytest.mark.slow
def test_the_plot_command(name, tmp_path):
    command("plot", location(name), "-o", tmp_path / "figure.png")
    assert imread(tmp_path / "figure.png").std() > 0.02


def test_a_series_is_drawn_with_its_jump_outliers_and_season():
    data, result = JOBS["season"][0][1], opened("season").isel(station=1).compute()
    ax = result.cssd.plot(data)
    days = matplotlib.dates.date2num(np.array(RELEASED["season"]["table"]["jump_location"], "M8"))
    assert_allclose(jump_lines(ax), days)
    assert_array_equal(line(ax, "outlier").get_ydata(), data[[10, 75]])
    cycle = line(ax, "trend + season").get_ydata()
    assert_allclose(cycle[~np.isnan(cycle)], result.fitted + result.season)


def test_a_jump_is_drawn_in_its_own_calendar():
    ax = opened("calendar").isel(station=0).cssd.plot()
    date = cftime.datetime.strptime(
        RELEASED["calendar"]["table"]["jump_location"][0], "%Y-%m-%dT%H:%M:%S", "360_day"
    )
    assert_allclose(jump_lines(ax), [cftime.date2num(date, "days since 1970-01-01")])


def test_the_scores_are_drawn():
    mesh = opened("cv").isel(station=0).cssd.plot_cv().collections[0]
    assert_allclose(colours_of(mesh), RELEASED["cv"]["contents"]["cv_score"][0])


def test_the_path_is_drawn():
    ax = opened("path").isel(station=0).cssd.plot_path()
    changes = RELEASED["path"]["contents"]["penalty_min"][0][:2]
    assert_allclose(ax.lines[0].get_xdata()[1:-1], np.repeat(changes, 2))
    assert_array_equal(ax.lines[0].get_ydata(), [0, 0, 1, 1, 2, 2])


def test_maps_and_the_histogram_need_no_curves():
    result, released = opened("jumps"), RELEASED["jumps"]["contents"]
    assert_array_equal(colours_of(result.cssd.plot_map().collections[-1]), released["n_jumps"])
    bars = result.cssd.plot_histogram().patches[0]
    assert bars.get_data().values.sum() == np.sum(released["n_jumps"])


def test_a_job_that_it_began_is_not_resumed(tmp_path):
    (data, job), store = JOBS["jumps"], tmp_path / "begun.zarr"
    shutil.copytree(location("jumps"), store)
    status_chunks(store)[1].unlink()
    with pytest.raises(ValueError) as refusal:
        cx.run(data, store, **job)
    assert str(refusal.value).endswith(
        f"another job: cssd-xr 0.1.0 began it, and the results of {cx.__version__} may differ. "
        "Choose another output, or replace it with overwrite=True."
    )
    assert len(status_chunks(store)) == 1
    assert cx.run(data, store, overwrite=True, **job).attrs["cssd_xr_version"] == cx.__version__
