"""Hectares and polygons."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rioxarray  # noqa: F401 - the accessor
import shapely
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.ndimage import label

import cssd_xr as cx  # noqa: F401 - for the accessors
from cssd_xr.cli import main
from cssd_xr.cube import result as results

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

TIME = pd.date_range("2018-01-01", periods=48, freq="MS")


def fitted(*starts, crs="EPSG:32633", north=5e6, west=5e5, size=30.0):
    """Each of `starts` gives the sample at which a pixel drops, or 0."""
    drops = sum((each > 0) & (np.arange(48)[:, None, None] >= each) for each in starts)
    y, x = (size * (np.arange(n) + 0.5) for n in starts[0].shape)
    data = xr.DataArray(-1.0 * drops, {"time": TIME, "y": north - y, "x": west + x})
    return data.rio.write_crs(crs).cssd.fit("time", model="constant", penalty=9, delta=0.01)


def speckled(seed=0, share=0.42):
    rng = np.random.default_rng(seed)
    return [start * (rng.random((23, 31)) < share) for start in (10, 30)]


@pytest.mark.parametrize(
    ("crs", "north", "west", "size"),
    [
        ("EPSG:32633", 5e6, 8e5, 30),
        ("EPSG:4326", 70, 179.9, 0.05),
        ("EPSG:3857", 1e7, 0, 100),
        ("EPSG:2263", 2e5, 1e6, 100),
        ("EPSG:3413", 1500, -1500, 1000),
        ("+proj=sinu +R=6371007.181", 6e6, 9e6, 463),
    ],
)
@pytest.mark.parametrize("step", [1, -1])
def test_areas_are_those_on_the_ellipsoid(crs, north, west, size, step):
    result = fitted(np.full((3, 4), 20), crs=crs, north=north, west=west, size=size)
    result = result.isel(y=slice(None, None, step))
    box = shapely.box(west, north - 3 * size, west + 4 * size, north)
    outline = geopandas.GeoSeries([box.segmentize(size / 9)], crs=crs).to_crs("EPSG:4326")[0]
    hectares = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(outline)[0]) / 1e4
    assert_allclose(result.cssd.area_table(), [[2019, hectares, 12]], rtol=1e-4)
    (patch,) = result.cssd.patch_table().itertuples()
    assert patch.hectares == pytest.approx(hectares, rel=1e-4)
    assert patch.geometry.symmetric_difference(box).area < 1e-9 * box.area
    assert patch.jump_location == pd.Timestamp("2019-08-16 12:00")
    assert patch.jump_change == pytest.approx(-1)


@pytest.mark.parametrize("chunks", [(23, 31), (5, 7), (1, 31), (4, 2)])
@pytest.mark.parametrize("least", [None, 6])
def test_patches_join_across_chunks_but_not_across_times(chunks, least, monkeypatch):
    monkeypatch.setattr(results, "BATCH_SERIES", 1)
    starts = speckled()
    result = fitted(*starts).chunk(y=chunks[0], x=chunks[1])
    table = result.cssd.patch_table(min_patch=least)
    for start, (_, own) in zip(starts, table.groupby(table.jump_location.dt.year), strict=True):
        sizes = np.bincount(label(start, np.ones((3, 3)))[0].ravel())[1:]
        assert sorted(own.pixels) == sorted(sizes[sizes >= (least or 1)])
    assert table.is_valid.all()
    assert_allclose(table.area, 900 * table.pixels)
    assert table.hectares.sum() == pytest.approx(
        result.cssd.area_table(min_patch=least).hectares.sum()
    )


def test_a_pixel_counts_once_in_each_period_and_zone():
    result = fitted(np.array([[3, 3, 0], [3, 15, 15]]), np.array([[9, 0, 0], [0, 0, 0]]))
    owner = xr.DataArray(["=a", "b", "b"], {"x": result.x})
    table = result.cssd.area_table(zones=owner[::-1])
    assert table[["year", "zone", "pixels"]].values.tolist() == [
        *([2018, "=a", 2], [2018, "b", 1], [2019, "b", 2])
    ]
    assert result.assign_coords(owner=owner).cssd.area_table(zones="owner").equals(table)
    months = result.cssd.area_table("month")[["month", "pixels"]].values.tolist()
    assert months == [["2018-03", 3], ["2018-09", 1], ["2019-03", 2]]
    assert result.cssd.area_table("all").pixels.item() == 5
    assert result.cssd.area_table(direction="up").empty
    assert result.cssd.patch_table(direction="up").empty


@pytest.mark.parametrize("name", ["a.gpkg", "a.geojson"])
@pytest.mark.parametrize("direction", ["down", "up"])
def test_the_commands(name, direction, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("cssd_xr.output.areas.WRITTEN_AT_ONCE", 1)
    monkeypatch.setattr(results, "BATCH_SERIES", 1)
    result = fitted(*speckled(share=0.2))
    result.chunk(y=9).to_zarr("a.zarr")
    (result.n_jumps * 0 + (result.x > 500300)).astype("u1").rio.to_raster("zones.tif")
    for line in f"patches a.zarr -o {name}", "areas a.zarr --zones zones.tif --by all -o a.csv":
        outcome = CliRunner().invoke(main, [*line.split(), "--direction", direction])
        assert not outcome.exit_code, outcome.output
    table, written = result.cssd.patch_table(direction=direction), geopandas.read_file(name)
    assert len(written) == len(table)
    assert written.to_crs(table.crs).area.sum() == pytest.approx(table.area.sum())
    assert list(pd.read_csv("a.csv").zone) == [0, 1] * (direction == "down")


def test_each_variable_has_its_own_rows():
    both = xr.concat([fitted(speckled()[0])] * 2, pd.Index(["a", "b"], name="variable"))
    assert list(both.cssd.area_table()["variable"]) == ["a", "b"]
    assert both.cssd.patch_table().groupby("variable").pixels.sum().nunique() == 1


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (lambda result: result.drop_vars("spatial_ref"), {}, "where the pixels lie"),
        (lambda result: result.isel(y=0), {}, "needs a grid"),
        (lambda result: result, {"zones": "owner"}, "zones= must give each pixel a label"),
        (lambda result: result, {"by": "week"}, "year"),
    ],
)
def test_refusals(change, keywords, message):
    with pytest.raises(ValueError, match=message):
        change(fitted(np.full((2, 2), 9))).cssd.area_table(**keywords)
