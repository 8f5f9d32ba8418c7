"""Maps for a GIS, and the names and kinds of the files that commands write."""

import os
import stat
import threading
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from scenes import GIVEN, TRANSFORM, cube, write_scenes

import cssd_xr as cx
from cssd_xr.cli import main

BANDS = ("n_jumps", "jump_year", "jump_size", "jump_pvalue", "jump_change")
YEAR = 2015 + 184 / 365

# In the first row: a larger second jump, no jump, no data, and a weak jump.
CUBE = cube()
CUBE[18:, 0, 0] += 0.4
CUBE[12:, 0, 1] += 0.15
CUBE[:, 0, 2] = np.nan
COUNTS = [[2, 0, np.nan, 1], [1] * 4, [1] * 4]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("cssd_xr.cube.result.BATCH_SERIES", 1)


def cssd_xr(line, code=0):
    outcome = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert outcome.exit_code == code, outcome.output
    return outcome


def names(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def fit(source, **options):
    return cx.run(source, "out.zarr", **{"dim": "time", "block_size": 2} | GIVEN | options)


def placed(name):
    """As GDAL sees it."""
    cssd_xr(f"maps out.zarr -o {name}")
    with rasterio.open(name if name.endswith("tif") else f"netcdf:{name}:n_jumps") as file:
        return file.crs, file.transform, file.read(1)


def test_the_bands_of_a_geotiff():
    write_scenes(Path("scenes"), "%Y%m%d.tif", CUBE)
    result = fit("scenes")
    cssd_xr("maps out.zarr -o maps/breaks.tif")
    assert names("maps") == ["breaks.tif"]
    with rasterio.open("maps/breaks.tif") as file:
        assert (file.descriptions, file.crs, file.transform) == (BANDS, "EPSG:32633", TRANSFORM)
        assert file.profile["tiled"] and file.profile["compress"] and np.isnan(file.nodata)
        counts, years, sizes, pvalues, changes = file.read()
    assert_allclose(changes, sizes, atol=0.02)
    assert_array_equal(counts, COUNTS)
    assert_allclose(years[0], [YEAR + 96 / 365, np.nan, np.nan, YEAR], atol=2e-4)
    assert_allclose(sizes[0], [0.4, np.nan, np.nan, -0.15], atol=0.02)
    assert_allclose(pvalues[1:], result.jump_pvalue[1:, :, 0].astype("f4"))

    limit = float(result.jump_pvalue[1:, :, 0].compute().median())
    cssd_xr(f"maps out.zarr -o strong.nc --max-pvalue {limit}")
    strong = xr.load_dataset("strong.nc")
    assert_array_equal(strong.n_jumps[1:], result.jump_pvalue[1:, :, 0] <= limit)
    assert_array_equal(strong.jump_year.notnull(), strong.n_jumps > 0)


def with_mapping():
    pytest.importorskip("rioxarray")
    return CUBE.rio.write_crs(32633).rio.write_transform(TRANSFORM * TRANSFORM.translation(7, 0))


def in_cf_terms():
    data = CUBE.assign_attrs(grid_mapping="utm").to_dataset()
    attributes = pytest.importorskip("pyproj").CRS(32633).to_cf()
    return data.assign(utm=((), 0, {k: v for k, v in attributes.items() if k != "crs_wkt"}))


@pytest.mark.parametrize("name", ["map.tif", "map.nc"])
@pytest.mark.parametrize(
    "make",
    [
        with_mapping,
        in_cf_terms,
        lambda: in_cf_terms().assign_coords(x=("x", CUBE.x.values / 1000, {"units": "km"})),
        lambda: (
            in_cf_terms().drop_vars("utm").assign_coords(utm=("utm", [0], in_cf_terms().utm.attrs))
        ),
        lambda: in_cf_terms().rename(y="north", x="east").transpose("east", ...),
        lambda: CUBE.assign_attrs(crs="epsg:32633"),
        lambda: CUBE.to_dataset().assign_attrs(EPSG=32633),
        lambda: CUBE.assign_attrs(crs="EPSG:32633")[:, ::-1].transpose("x", "time", "y"),
    ],
)
def test_gdal_places_the_map_where_the_input_was(make, name):
    make().to_netcdf("cube.nc")
    fit("cube.nc")
    crs, transform, counts = placed(name)
    assert crs.to_epsg(50) == 32633 and transform.almost_equals(TRANSFORM)
    assert_array_equal(counts, COUNTS)


def test_a_turned_grid_and_degrees():
    turned = TRANSFORM * rasterio.Affine.rotation(20)
    write_scenes(Path("scenes"), "%Y%m%d.tif", CUBE, transform=turned)
    fit("scenes")
    assert placed("map.tif")[1].almost_equals(turned)
    degrees = CUBE.rename(y="lat", x="lon").assign_coords(lat=[3.5, 2.5, 1.5], lon=np.arange(4.0))
    fit(degrees, overwrite=True)
    assert placed("map.tif")[:2] == ("EPSG:4326", rasterio.Affine(1, 0, -0.5, 0, -1, 4))


def test_variables_get_bands_of_their_own_and_numbers_a_location():
    data = xr.Dataset({"red": CUBE, "nir": -CUBE}).assign_coords(time=1e9 + np.arange(24))
    fit(data, var=["red", "nir"], bandwidth=25)
    assert "names no CRS" in cssd_xr("maps out.zarr -o map.tif").stderr
    with rasterio.open("map.tif") as file:
        bands = dict(zip(file.descriptions, file.read(), strict=True))
    assert bands["jump_location_nir"][1, 1] == 1e9 + 11.5
    assert_allclose(bands["jump_size_nir"], -bands["jump_size_red"])
    fit(data, shared_jumps=True, bandwidth=25, overwrite=True)
    cssd_xr("maps out.zarr -o map.nc")
    assert_allclose(xr.load_dataset("map.nc").jump_size[1], 0.15 * 2**0.5, atol=0.02)


def test_years_of_another_calendar_and_stations():
    time = xr.date_range("2000-01-01", periods=24, freq="15D", calendar="360_day")
    fit(CUBE.assign_coords(time=time).stack(station=["y", "x"]))
    assert "-o maps.nc" in cssd_xr("maps out.zarr -o map.tif", code=1).stderr
    cssd_xr("maps out.zarr -o map.nc")
    assert_allclose(xr.load_dataset("map.nc").jump_year[-1], 2000 + 172.5 / 360)


def test_refusals_leave_the_old_file():
    CUBE.assign_coords(y=[0, 1, 5]).to_netcdf("cube.nc")
    fit("cube.nc")
    Path("map.tif").write_text("old")
    assert "even steps" in cssd_xr("maps out.zarr -o map.tif", code=1).stderr
    assert "Name it .tif or .nc" in cssd_xr("maps out.zarr -o map.png", code=1).stderr
    assert "an input of the job" in cssd_xr("maps out.zarr -o cube.nc", code=1).stderr
    assert names(".") == ["cube.nc", "map.tif", "out.zarr"]
    assert Path("map.tif").read_text() == "old"


def test_a_name_that_promises_another_format_gets_a_warning():
    CUBE.to_netcdf("cube.nc")
    fitted = cssd_xr("fit cube.nc out.nc --dim time").stderr
    assert "out.nc is written as a Zarr store" in fitted and "cssd-xr maps" in fitted
    listed = cssd_xr("jumps out.nc -o x.tif").stderr
    assert "x.tif is written as a CSV table" in listed and "cssd-xr maps" in listed
    assert Path("x.tif").read_text().startswith("y,x,jump,")


@pytest.mark.skipif(os.name != "posix", reason="needs pipes and links")
def test_pipes_links_and_folders_stay_what_they_are():
    fit(CUBE)
    expected, received = cssd_xr("jumps out.zarr").stdout, []
    os.mkfifo("pipe")
    listener = threading.Thread(
        target=lambda: received.append(Path("pipe").read_text()), daemon=True
    )
    listener.start()
    cssd_xr("jumps out.zarr -o pipe")
    listener.join(10)
    assert received == [expected] and stat.S_ISFIFO(Path("pipe").stat().st_mode)

    Path("link.csv").symlink_to("table[1].csv")
    Path("table[1].csv.partial").write_text("mine")
    cssd_xr("jumps out.zarr -o link.csv")
    assert Path("table[1].csv").read_text() == expected and Path("link.csv").is_symlink()
    assert Path("table[1].csv.partial").read_text() == "mine"

    Path("folder").mkdir()
    for name in "folder", "new/":
        assert "is a folder" in cssd_xr(f"jumps out.zarr -o {name}", code=1).stderr
    assert not names("folder")
