"""The filters choose the same jumps in tables, maps and plots, in Python and in commands."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from artists import close_figures, colours_of, jump_lines  # noqa: F401
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import cssd_xr as cx
from cssd_xr.cli import main
from cssd_xr.cube import result as regions

TIME = pd.date_range("2018", periods=36, freq="MS")
EXACT = {"model": "constant", "penalty": 1, "delta": 0.1}


def cube(steps):
    """From the steps (y, x, time) before each sample."""
    ny, nx, _ = steps.shape
    coords = {"y": -30.0 * np.arange(ny), "x": 30.0 * np.arange(nx), "time": TIME}
    return xr.DataArray(steps.cumsum(axis=2), coords, name="ndvi", attrs={"crs": "EPSG:32633"})


@pytest.fixture(scope="module")
def fire():
    """The first pixel falls by 2 in mid-June 2018, and rises by 3 in mid-December 2019."""
    steps = np.zeros((2, 2, 36))
    steps[0, 0, [6, 24]], steps[0, 1, 30], steps[1, 0, 12] = (-2, 3), -1, 4
    return cube(steps)


@pytest.fixture(scope="module")
def speckled():
    rng = np.random.default_rng(0)
    steps = np.zeros((17, 19, 36))
    steps[..., 8:14] = -1.0 * (rng.random((17, 19, 6)) < 0.07)
    return steps


CASES = [
    ({}, [-2, 3, -1, 4]),
    ({"direction": "down"}, [-2, -1]),
    ({"direction": "up", "min_change": 3.5}, [4]),
    ({"min_change": 1.5}, [-2, 3, 4]),
    ({"between": ("2019", None)}, [3, -1]),
    ({"between": (None, "2018")}, [-2, 4]),
    ({"between": ("2018-06", "2018-06")}, [-2]),
    ({"between": ("2018-06-16", "2018-12-16")}, [-2, 4]),
    ({"between": ("2018-06-17", "2018-12-15")}, []),
    ({"max_pvalue": 0.5, "direction": "up"}, [3, 4]),
]


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize("slots", [1, 16])
@pytest.mark.parametrize(("filters", "changes"), CASES[:-1])
def test_a_filter_keeps_its_jumps_also_those_without_a_slot(
    fire, filters, changes, slots, calendar
):
    result = fire.convert_calendar(calendar).chunk(y=1).cssd.fit("time", jump_slots=slots, **EXACT)
    assert_allclose(result.cssd.jump_table(**filters).jump_change, changes)
    assert result.cssd.maps(**filters).n_jumps.sum() == len(changes)


@pytest.mark.parametrize(("filters", "changes"), CASES)
def test_a_fit_has_the_table_of_a_dataset(fire, filters, changes):
    table = fire[0, 0].drop_vars(["x", "y"]).cssd.fit("time", **EXACT).cssd.jump_table(**filters)
    own = cx.fit(TIME, fire[0, 0], **EXACT).jump_table(**filters)
    pd.testing.assert_frame_equal(own, table)
    assert_allclose(own.jump_change, [each for each in changes if each in (-2, 3)])


def test_a_map_of_loss_shows_the_loss_and_not_the_recovery(fire, tmp_path):
    result = fire.cssd.fit("time", **EXACT)
    assert_allclose(result.cssd.maps().jump_change, [[3, -1], [4, np.nan]])
    maps = result.cssd.maps(direction="down")
    assert_allclose(maps.jump_change, [[-2, -1], [np.nan, np.nan]])
    assert_array_equal(maps.n_jumps, [[1, 1], [0, 0]])
    assert maps.jump_year.sel(y=0, x=0) == pytest.approx(2018 + 166 / 365)
    result.cssd.to_geotiff(tmp_path / "loss.tif", direction="down")
    with rasterio.open(tmp_path / "loss.tif") as file:
        assert (file.descriptions, file.crs.to_epsg()) == (tuple(maps), 32633)
        assert_allclose(file.read(), maps.to_dataarray(), rtol=1e-6, atol=1e-30)


def test_plots_take_the_filters(fire):
    result = fire.cssd.fit("time", **EXACT)
    mesh = result.cssd.plot_map("jump_change", direction="down").collections[1]
    assert_allclose(colours_of(mesh), [[-2, -1], [np.nan, np.nan]])
    assert result.cssd.plot_histogram(min_change=2.5).get_title() == "2 jumps in 4 series"
    for one in result.isel(y=0, x=0).cssd, cx.fit(TIME, fire[0, 0], **EXACT):
        assert jump_lines(one.plot(direction="up")) == jump_lines(one.plot())[1:]


@pytest.mark.parametrize("seed", [0, 1])
def test_a_change_of_the_cycle_alone_has_no_direction(seed):
    t, rng = np.arange(480), np.random.default_rng(seed)
    y = np.where(t < 240, 1, 6) * np.cos(np.pi * t / 12) + rng.normal(size=480)
    fit = cx.fit(t, y, period=24)
    assert list(fit.jump_kind & 5) == [4]
    assert len(fit.jump_table(direction="up")) + len(fit.jump_table(direction="down")) == 0


def test_of_shared_jumps_the_first_component_counts(fire):
    both = xr.Dataset({"ndvi": fire, "soil": -10 * fire})
    result = both.cssd.fit("time", shared_jumps=True, **EXACT)
    assert_allclose(result.cssd.jump_table(direction="down", min_change=1.5).jump_change_soil, [20])


@pytest.mark.parametrize("least", [2, 3, 6, 25])
@pytest.mark.parametrize("chunks", [{}, {"y": 1}, {"y": 4, "x": 5}, {"x": 2}])
def test_patches_are_connected_components_whatever_the_blocks(speckled, least, chunks, monkeypatch):
    monkeypatch.setattr(regions, "BATCH_SERIES", 1)
    labels, count = ndimage.label(speckled, np.ones((3, 3, 3)))
    sizes = np.array([0, *((labels == k + 1).any(axis=2).sum() for k in range(count))])
    expected = (sizes[labels] >= least).sum(axis=2)
    assert 0 < expected.sum() < np.count_nonzero(speckled)
    result = cube(speckled).cssd.fit("time", **EXACT).chunk(chunks)
    assert_array_equal(result.cssd.maps(min_patch=least).n_jumps, expected)


def test_patches_keep_to_their_variable_and_to_the_jumps_that_pass():
    steps = np.zeros((3, 3, 36))
    steps[0, :, 10], steps[1, 0, 10], steps[2, :, 30] = -1, 1, -1
    layers = xr.Dataset({"a": cube(steps), "b": cube(steps)}).cssd.fit("time", **EXACT)
    assert len(layers.cssd.jump_table(min_patch=4)) == 8
    assert len(layers.cssd.jump_table(min_patch=4, direction="down")) == 0
    assert len(layers.cssd.jump_table(min_patch=5)) == 0


def test_patches_halve_the_false_loss_in_the_amazon(records):
    (ndvi,) = xr.load_dataset(records / "cubes/amazon.nc", decode_coords="all").values()
    result = ndvi.cssd.fit("time", pool=True, period="365.25D")
    every, large = (result.cssd.maps(direction="down", min_patch=k).n_jumps > 0 for k in (None, 6))
    assert large.where(ndvi.stable).mean() <= 0.5 * every.where(ndvi.stable).mean()
    assert large.where(ndvi.loss).mean() >= every.where(ndvi.loss).mean() - 0.04


@pytest.mark.parametrize(
    "lacking", [["jump_change", "jump_kind"], ["jump_change", "jump_earliest", "jump_latest"]]
)
def test_the_curves_stand_in_for_what_an_older_store_lacks(speckled, lacking):
    result = cube(speckled * np.resize([1, 2, -1], (17, 19, 1))).cssd.fit("time", **EXACT)
    filters = {"direction": "down", "min_change": 0.5, "min_patch": 3}
    old, columns = result.drop_vars(lacking), ["y", "x", "jump_index", "jump_change"]
    table = old.cssd.jump_table(**filters)[columns]
    pd.testing.assert_frame_equal(table, result.cssd.jump_table(**filters)[columns])
    bare = old.drop_vars("fitted")
    assert len(bare.cssd.jump_table(min_patch=3)) == len(result.cssd.jump_table(min_patch=3))
    with pytest.raises(ValueError, match=r"Without jump_change.*Fit again and keep"):
        bare.cssd.maps(direction="down")


def test_jumps_that_no_filter_can_see_are_warned_of(fire):
    result = fire.cssd.fit("time", jump_slots=1, **EXACT).drop_vars("fitted")
    with pytest.warns(UserWarning, match="1 jumps had no slot"):
        result.cssd.maps(direction="down")


@pytest.mark.parametrize(
    ("filters", "message"),
    [
        ({"direction": "loss"}, "down"),
        ({"min_change": -0.2}, "direction='down'"),
        ({"between": "2019"}, "a start and an end"),
        ({"between": ("2020", "2019")}, "backwards"),
        ({"between": ("spring", None)}, "between holds 'spring'"),
        ({"between": (2018.5, None)}, "between holds numbers"),
        ({"min_patch": 0}, "min_patch"),
        ({"min_size": 3}, "is no filter"),
    ],
)
def test_a_bad_filter_is_refused(fire, filters, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fire.cssd.fit("time", **EXACT).cssd.maps(**filters)


def test_patches_need_a_grid(fire):
    with pytest.raises(ValueError, match="needs a grid of pixels"):
        fire.stack(pixel=["y", "x"]).cssd.fit("time", **EXACT).cssd.jump_table(min_patch=2)


def test_the_commands_take_the_filters_and_write_parquet(fire, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = cx.run(fire, "out.zarr", dim="time", block_size=1, **EXACT)
    for command in (
        "jumps out.zarr -o loss.parquet --direction down --between 2019-01-01,",
        "jumps out.zarr -o none.parquet --min-change 9",
        "segments out.zarr -o segments.parquet",
        "segments out.zarr -o segments.csv",
        "maps out.zarr -o maps.nc --min-change 2.5 --min-patch 1",
        "plot out.zarr -o loss.png --direction down --min-patch 2",
    ):
        assert CliRunner().invoke(main, command, catch_exceptions=False).exit_code == 0
    loss = result.cssd.jump_table(direction="down", between=("2019", None))
    pd.testing.assert_frame_equal(pd.read_parquet("loss.parquet"), loss)
    assert list(pd.read_parquet("none.parquet")) == list(loss)
    pd.testing.assert_frame_equal(pd.read_parquet("segments.parquet"), result.cssd.segment_table())
    assert len(pd.read_csv("segments.csv")) == 8
    assert_array_equal(xr.load_dataset("maps.nc").n_jumps, [[1, 0], [1, 0]])
    assert "needs one comma" in CliRunner().invoke(main, "jumps out.zarr --between 2019").output


@pytest.mark.parametrize(("apart", "kept"), [(5, 6), (6, 0)])
@pytest.mark.parametrize("dated", [False, True])
def test_a_patch_may_spread_by_a_gap_for_every_fifty_sites(apart, kept, dated):
    y = np.arange(200) >= 50 + apart * np.arange(6)[:, None]
    y = xr.DataArray(10.0 * y[None], dims=["y", "x", "time"])
    y = y.assign_coords(time=pd.date_range("2020", periods=200)) if dated else y
    result = y.cssd.fit("time", model="constant", penalty=9, delta=1)
    assert len(result.cssd.jump_table(min_patch=6)) == kept
