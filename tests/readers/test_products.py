"""Files as providers make them: products, tiles, and what lies beside them."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scenes import TRANSFORM, write_raster

import cssd_xr as cx

S2 = "S2B_MSIL2A_20220413T100359_N0400_R122_T33UUP_20220413T140000"
MOD13 = "MOD13Q1.A2022081.h09v05.061.2022101145817_250m_16_days"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def values(**keywords):
    return cx.read("in", "time", **keywords).to_dataarray().values.ravel()


@pytest.mark.parametrize(("band", "fill"), [("NDVI", -3000), ("red_reflectance", -1000)])
@pytest.mark.parametrize("scale", [10000, 1e-4])
def test_the_scale_of_mod13_may_be_a_divisor(band, fill, scale):
    pixels, tags = np.array([[6500, fill]], "i2"), {"valid_range": "-2000, 10000"}
    write_raster(Path(f"in/{MOD13}_{band}.tif"), pixels, scale=scale, tags=tags)
    assert_allclose(values(), [0.65, np.nan])


@pytest.mark.parametrize(
    ("name", "product", "expected"),
    [
        (f"{S2}.SAFE/T33UUP_20220413T100359_B04_10m", None, [500, np.nan, np.nan]),
        (f"{S2}.SAFE/T33UUP_20220413T100359_B04_10m", "none", [1500, 0, 65535]),
        (f"{S2}_B4", None, [1500, np.nan, np.nan]),
        (f"{S2}_B4", "Sentinel-2", [500, np.nan, np.nan]),
        ("red_2022-04-13", "sentinel-2", [500, np.nan, np.nan]),
        ("red_2021-04-13", "sentinel-2", [1500, np.nan, np.nan]),
        ("red_2022-04-13", "landsat", [1500, np.nan, 65535]),
    ],
)
def test_a_product_is_known_by_its_names_or_is_given(name, product, expected, caplog):
    write_raster(Path(f"in/{name}.tif"), np.array([[1500, 0, 65535]], "u2"))
    assert_array_equal(values(product=product), expected)
    assert ("harmonised export" in caplog.text) == (name.endswith("B4") and not product)


def test_the_layout_of_sentinel_2_on_aws():
    for day, stored, baseline in ("2021/12/1", 500, "0301"), ("2022/2/4", 1500, "0400"):
        scene = Path(f"in/tiles/33/U/UP/{day}/0")
        write_raster(scene / "R10m/B04.jp2", np.array([[stored, 0]], "u2"))
        (scene / "tileInfo.json").write_text(f'{{"productName": "S2B_MSIL2A_2022_N{baseline}_R1"}}')
    assert_array_equal(values(), [500, np.nan] * 2)


def test_the_flags_of_mod09_are_no_values():
    for band in "b01", "state_500m", "qc_500m":
        name = f"in/MOD09A1.A2020001.h10v04.061.2020042043514_sur_refl_{band}.tif"
        write_raster(Path(name), np.full((2, 2), 8, "i2"))
    assert list(cx.read("in", "time", mask="state_500m", mask_bits=0)) == ["sur_refl_b01"]


@pytest.mark.parametrize("shift", [2, 3])
def test_the_tiles_of_a_day_are_one_mosaic_and_each_keeps_its_flags(shift):
    for day in range(1, 5):
        for tile, column in ("T33UUP", 0), ("T33UVP", shift):
            place = {"transform": TRANSFORM * TRANSFORM.translation(column, 0)}
            name, red = f"in/{tile}_2020010{day}T100000", np.full((1, 3), day + 10 * column, "u2")
            red[0, 2] *= column > 0
            write_raster(Path(f"{name}_B04.tif"), red, **place)
            write_raster(
                Path(f"{name}_SCL.tif"), np.where(red, 4 + (day == 2), 0).astype("u1"), **place
            )
    red = cx.read("in", "time", mask="SCL", mask_values=5).B04
    assert red.sizes == {"time": 4, "y": 1, "x": 3 + shift} and red[1].isnull().all()
    assert_array_equal(red[2, 0], [3, 3, *[np.nan] * (shift - 2), *[3 + 10 * shift] * 3])


def test_a_stray_table_among_rasters_is_passed_over(caplog):
    for day in range(1, 9):
        write_raster(Path(f"in/ndvi_2020-01-0{day}.tif"), np.ones((1, 1)))
    Path("in/notes.csv").write_text("anything")
    assert len(values()) == 8 and "left out notes.csv" in caplog.text


@pytest.mark.parametrize("key", ["missing_value", "_FillValue"])
def test_joined_flags_that_are_missing_count_as_in_one_file(key):
    Path("in").mkdir()
    data = xr.Dataset({"v": ("time", [1.0, 2, 3, 4]), "qa": ("time", np.int8([0, 9, 0, 9]))})
    data, encoding = data.assign_coords(time=range(4)), {"qa": {key: 9}}
    for k in 0, 2:
        data.isel(time=[k, k + 1]).to_netcdf(f"in/{k}.nc", encoding=encoding)
    assert_array_equal(values(mask="qa", mask_values=9), [1, np.nan, 3, np.nan])
