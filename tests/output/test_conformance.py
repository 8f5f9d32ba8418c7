"""Results against what other programs and conventions expect."""

import os
import subprocess
import sys

import matplotlib.pyplot as plt
import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_array_equal

import cssd_xr as cx
from cssd_xr.core.filters import Filters
from cssd_xr.output.maps import write_maps

NDVI = cx.datasets.cube(3, 3).ndvi
PLACE = rasterio.Affine(30, 0, 600000, 0, -30, 5000040)


def stations(*names):
    y = np.random.default_rng(0).normal(size=(len(names), 100)) + 20 * (np.arange(100) >= 50)
    time = pd.date_range("2020-01-01", periods=100, freq="5D")
    return xr.DataArray(y, {"s": list(names), "time": time})


@pytest.mark.parametrize("within", [0, 0.5])
def test_a_map_is_in_place_whether_corners_or_centres_label_the_pixels(within, tmp_path):
    x, y = PLACE * (np.arange(3) + within, np.arange(3) + within)
    cube = NDVI.assign_coords(y=y, x=x).assign_attrs(crs="epsg:32633", transform=PLACE)
    result = cube.isel(x=slice(1, None)).cssd.fit("time")
    result.cssd.to_geotiff(tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        assert file.transform.almost_equals(PLACE * PLACE.translation(1, 0))
    write_maps(result, str(tmp_path / "map.nc"), Filters())
    with netCDF4.Dataset(tmp_path / "map.nc") as file:
        assert list(file["x"][:]) == [600045, 600075]
        assert file.Conventions == "CF-1.9" and "_FillValue" not in file["x"].ncattrs()


@pytest.mark.parametrize("name", ["jump_location", "alert_location"])
def test_netcdf_declares_missing_dates_and_the_type_of_its_flags(name, tmp_path):
    result = NDVI.cssd.fit("time") if "jump" in name else NDVI.cssd.monitor("time")
    result.to_netcdf(tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        assert_array_equal(np.ma.getmaskarray(file[name][:]), result[name].isnull())
        for variable in file.variables.values():
            for key in {"flag_values", "flag_masks"} & {*variable.ncattrs()}:
                assert variable.getncattr(key).dtype == variable.dtype
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "a.nc")[name].astype("M8[s]"), result[name])


def test_a_set_among_the_labels_is_stored_in_order():
    result = NDVI.assign_coords(sensors=np.array(set("qwerty"))).cssd.fit("time")
    assert result.cssd.storable().sensors.item() == "{'e', 'q', 'r', 't', 'w', 'y'}"


def test_scenes_that_repeat_each_other_add_no_jumps():
    time = pd.date_range("2018", periods=120, freq="16D")
    once = xr.DataArray(
        np.random.default_rng(0).normal(size=(400, 120)), {"time": time}, ["s", "time"]
    )
    twice = xr.concat([once, once.assign_coords(time=time + pd.Timedelta("24s"))], "time")
    assert (twice.cssd.fit("time", penalty=25).n_jumps > 0).sum() <= 2


@pytest.mark.parametrize(("window", "hits"), [("2020-09", 1), ("2020", 1), ("2020-08", 0)])
def test_a_window_covers_its_whole_month_or_year(window, hits):
    labels = pd.DataFrame({"s": ["a"], "earliest": window, "latest": window})
    assert stations("a").cssd.fit("time").cssd.score(labels).hits == hits


def test_a_masked_series_has_no_segments():
    result = stations("a", "b").cssd.fit("time")
    assert list(result.where(result.s == "b").cssd.segment_table().s) == ["b", "b"]


@pytest.mark.slow
def test_dollar_signs_stay_text():
    data = stations("US$_avg_$", "b").rename("$_$").assign_attrs(units="$^$")
    result = data.cssd.fit("time")
    for ax in result.isel(s=0).cssd.plot(data), result.cssd.plot_map("jump_size"):
        ax.figure.canvas.draw()
    assert "US$_avg_$" in [label.get_text() for label in ax.get_yticklabels()]
    plt.close("all")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_piped_table_is_utf8_in_any_locale(store):
    stations("Genève").cssd.fit("time").cssd.storable().to_zarr(store)
    plain = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "cssd_xr", "jumps", store]
    assert "Genève".encode() in subprocess.check_output(command, env=plain)
