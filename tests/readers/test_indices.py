"""`index` and `months`, for every kind of input."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from scenes import write_raster

import cssd_xr as cx
from cssd_xr.cli import main

TIME, NDVI = pd.date_range("2020-01-15", periods=12, freq="30D"), "(nir - red) / (nir + red)"
RED, NIR = np.random.default_rng(0).integers(1, 60000, (2, 12, 2, 3)).astype("u2")
DIMS = "time", "y", "x"
BANDS = xr.Dataset({"red": (DIMS, RED), "nir": (DIMS, NIR)}, {"time": TIME})
BANDS["qa"] = xr.zeros_like(BANDS.red).where(BANDS.time != TIME[5], 1).astype("u1")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(kind):
    if kind == "rasters":
        for name, scene in ((band, each) for band in BANDS for each in BANDS[band]):
            write_raster(Path(f"in/{scene.time.dt.date.item()}_{name}.tif"), scene.values)
        return "in", {}
    if kind == "netcdf":
        BANDS.to_netcdf("in.nc")
        return "in.nc", {}
    if kind in ("long", "wide"):
        table = BANDS.to_dataframe().reset_index()
        table = table.assign(site=3 * table.pop("y") + table.pop("x"))
        (table if kind == "long" else table[table.pop("site") == 0]).to_csv("in.csv", index=False)
        return "in.csv", {"series": "site"} if kind == "long" else {}
    return (BANDS.chunk(y=1) if kind == "dask" else BANDS), {}


@pytest.mark.parametrize("kind", ["rasters", "netcdf", "long", "wide", "dask", "memory"])
def test_an_index_follows_the_mask_and_is_all_that_is_kept(kind):
    source, more = written(kind)
    data = cx.read(source, "time", index={"ndvi": NDVI}, mask="qa", months=[5, 6, 7], **more)
    expected = ((1.0 * NIR - RED) / (1.0 * NIR + RED)).reshape(12, -1)[4:7]
    expected[1] = np.nan
    assert list(data) == ["ndvi"] and bool(data.chunks) == (kind in ("rasters", "netcdf", "dask"))
    values = data.ndvi.transpose("time", ...).values.reshape(3, -1)
    assert_allclose(values, expected[:, : values.shape[1]], atol=1e-6)
    result = cx.run(source, "out.zarr", dim="time", index=f"a={NDVI}", var=["a", "red"], **more)
    assert list(result["variable"].values) == ["a", "red"] and (result.n_valid == 12).all()


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("a / 'b c'", [np.nan, 0.5]),
        ("1 / (a / 'b c')", [np.nan, 2]),
        ("-a ^ 2 + 2 × µ", [1, 0]),
        ("max(a, 1.5) * sqrt(abs(-4))", [3, 4]),
        ("log(a - 2) + 9**9**9", [np.nan, np.nan]),
    ],
)
def test_formulas(formula, expected):
    data = xr.Dataset({"a": ("t", [1, 2]), "b c": ("t", [0, 4]), "µ": ("t", [1, 2])})
    assert_array_equal(cx.read(data, "t", index={"a": formula}).a, expected)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"index": "a=open('made', 'w')"}, "is no arithmetic"),
        ({"index": "a=red.real"}, "is no arithmetic"),
        ({"index": "a=(red"}, "cannot read"),
        ({"index": "a=" + "-" * 9999 + "red"}, "cannot read"),
        ({"index": "a=sqrt(red, nir)"}, "takes 1 argument"),
        ({"index": NDVI}, "a name of its own"),
        ({"index": "a=2"}, "names no variable"),
        ({"index": "a=blue"}, "'blue' cannot be fitted.* red, nir"),
        ({"index": "a=qa", "mask": "qa"}, "another role"),
        ({"months": 13}, "from 1 to 12"),
        ({"months": 1, "dates_between": ("2020-03", None)}, "leaves nothing"),
        ({"product": "hls"}, "applies to rasters"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(ValueError, match=message):
        cx.read(BANDS, "time", **keywords)
    assert not Path("made").exists()


def test_a_flag_and_a_config_say_the_same():
    words = ["fit", written("netcdf")[0], "a.zarr", "--dim", "time", "--months", "1,2,3,4,5"]
    assert not CliRunner().invoke(main, [*words, "--index", "a=max(red, nir)"]).exit_code
    Path("a.toml").write_text(
        'source = "in.nc"\noutput = "a.zarr"\ndim = "time"\nmonths = [1, 2, 3, 4, 5]\n'
        'index = {a = "max(red, nir)"}'
    )
    assert "Nothing is left to do" in CliRunner().invoke(main, ["run", "a.toml"]).output
