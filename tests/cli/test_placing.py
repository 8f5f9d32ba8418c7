"""A map lies where its input lay, and replaces an old one only if it is whole."""

import errno
from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from click.testing import CliRunner

import cssd_xr as cx
from cssd_xr.cli import main
from cssd_xr.io.locations import Location

POLE = {"grid_mapping_name": "rotated_latitude_longitude"}
POLE |= {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
VIEW = {"grid_mapping_name": "geostationary", "perspective_point_height": 35785831.0}
VIEW |= {"longitude_of_projection_origin": 0.0, "sweep_angle_axis": "y"}
CONE = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": [30.0, 60.0]}
CONE |= {"longitude_of_central_meridian": 10.0, "latitude_of_projection_origin": 45.0}
FEET = pyproj.CRS(2263).to_cf()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def result_at(x, y, units, mapping, named="crs"):
    step = 1e-3 * max(abs(x), 1e-2)
    coords = {
        "y": ("y", [y, y - step], {"units": units}),
        "x": ("x", [x, x + step], {"units": units}),
    }
    coords |= {"crs": ((), 0, mapping), "wgs": ((), 0, pyproj.CRS(4326).to_cf())}
    data = xr.DataArray(np.zeros((2, 2, 4)), coords, ["y", "x", "t"], attrs={"grid_mapping": named})
    return data.cssd.fit("t", model="constant", penalty=1, delta=1)


def on_earth(crs, x, y):
    return pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)


@pytest.mark.parametrize(
    ("given", "place"),
    [
        ((0.0, 0.0, "degrees", POLE), (10, 50)),
        ((0.01, 0.1, "rad", VIEW), on_earth(pyproj.CRS.from_cf(VIEW), 357858.31, 3578583.1)),
        ((400.0, 300.0, "km", CONE | {"false_easting": 400.0, "false_northing": 300.0}), (10, 45)),
        ((300.0, 60.0, "km", FEET), on_earth(2263, 3e5 / 0.3048006, 6e4 / 0.3048006)),
        ((1e6, 2e5, "US_survey_foot", FEET), on_earth(2263, 1e6, 2e5)),
        ((0.5, 1.0, "radians", pyproj.CRS(4326).to_cf()), np.degrees([0.5, 1])),
        ((1e6, 2e5, "", FEET, "wgs: lat lon crs: x y"), on_earth(2263, 1e6, 2e5)),
    ],
)
def test_the_first_pixel_lies_where_it_should(given, place):
    result_at(*given).cssd.to_geotiff("m.tif")
    with rasterio.open("m.tif") as file:
        np.testing.assert_allclose(on_earth(file.crs.to_wkt(), *file.xy(0, 0)), place, atol=1e-4)
    assert not list(Path().glob(".*"))


def test_a_map_that_cannot_be_placed_is_refused():
    with pytest.raises(ValueError, match="cannot be placed"):
        result_at(10.0, 50.0, "degrees", CONE).cssd.to_geotiff("m.tif")


def test_the_sidecar_of_an_old_map_goes_with_it():
    result_at(0.0, 0.0, "degrees", POLE).cssd.to_geotiff("m.tif")
    result_at(1e6, 2e5, "", FEET).cssd.to_geotiff("m.tif")
    assert [path.name for path in Path().iterdir()] == ["m.tif"]


@pytest.mark.parametrize("share", [0.3, 0.98])
def test_a_copy_that_is_cut_short_in_silence_replaces_nothing(share, monkeypatch):
    cx.run(cx.datasets.cube(30, 30, 40).ndvi, "o.zarr", dim="time", bandwidth=99, penalty=3)
    Path("m.tif").write_text("the old map")
    copy = rasterio.shutil.copy

    def cut_short(source, target, **options):
        copy(source, target, **options)
        target.write_bytes((content := target.read_bytes())[: int(share * len(content))])

    monkeypatch.setattr(rasterio.shutil, "copy", cut_short)
    outcome = CliRunner().invoke(main, "maps o.zarr -o m.tif")
    assert (outcome.exit_code, Path("m.tif").read_text()) == (1, "the old map")
    assert "Make room" in outcome.output


def test_a_job_that_ended_in_its_set_up_says_so_and_why(monkeypatch):
    cx.datasets.cube(2, 2, 9).ndvi.to_netcdf("in.nc")
    write = Location.write

    def full(file, content):
        if file.name == "zarr.json":
            raise OSError(errno.ENOSPC, "No space left on device")
        write(file, content)

    monkeypatch.setattr(Location, "write", full)
    assert "Make room" in CliRunner().invoke(main, "fit in.nc o.zarr --dim time").output
    assert "run the same command again" in CliRunner().invoke(main, "info o.zarr").output


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"jump_slots": 10**9}, "give at most"), ({"min_size": 10**30}, "no series is that long")],
)
def test_absurd_counts_are_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        cx.datasets.cube(2, 2, 9).ndvi.cssd.fit("time", **keywords)
