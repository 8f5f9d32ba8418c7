"""Scenes as archives ship them: their offsets, fill values, names and grids."""

from pathlib import Path

import fsspec
import numpy as np
import pytest
import rasterio
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import Affine
from rasterio.control import GroundControlPoint
from rasterio.warp import calculate_default_transform, reproject
from scenes import TRANSFORM, write_raster

import cssd_xr as cx
from cssd_xr.cli import main
from cssd_xr.readers.naming import dates_in

NAN = np.nan


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scene(name, value, dtype="u2", **more):
    write_raster(
        Path("s", name), np.full((2, 2), value, dtype) if np.ndim(value) == 0 else value, **more
    )


def values(source="s", **options):
    (array,) = cx.read(source, "time", **options).values()
    return array.values


def sentinel(day, baseline, value, metadata=None, **more):
    safe = f"S2B_MSIL2A_{day}T100029_N{baseline}_R122_T33UUP_20240105T120000.SAFE"
    scene(f"{safe}/GRANULE/IMG_DATA/T33UUP_{day}T100029_B08_10m.tif", value, **more)
    if metadata:
        Path("s", safe, "MTD_MSIL2A.xml").write_text(metadata)


def test_sentinel_2_loses_its_offset_by_what_is_known_of_each_scene(caplog):
    sentinel("20190601", "0212", 700)
    sentinel("20190611", "0500", 1700)
    sentinel("20220601", "9999", 1700, '<BOA_ADD_OFFSET band_id="0">-1000</BOA_ADD_OFFSET>')
    sentinel("20220611", "9999", 1700, "<PROCESSING_BASELINE>04.00</PROCESSING_BASELINE>")
    sentinel("20220621", "9999", 1700, tags={"PROCESSING_BASELINE": "05.09"})
    sentinel("20220701", "0400", 1700, offset=-1000)
    sentinel("20220711", "0400", 0)
    sentinel("20220721", "0400", 1000)
    assert_array_equal(values()[:, 0, 0], [*[700] * 6, NAN, 0])
    assert "WARNING" not in caplog.text
    said = CliRunner().invoke(main, "fit s o.zarr --dim time --penalty 9").stdout
    assert "offset of -1000, in 6 scene(s)" in " ".join(said.split())


@pytest.mark.parametrize(
    ("days", "warns"), [(["20211201", "20220301"], True), (["20220301"], False)]
)
def test_an_unknown_baseline_gets_a_warning_if_the_scenes_span_its_change(days, warns, caplog):
    for day in days:
        scene(f"T33UUP_{day}T100029_B08.tif", 1700)
    assert (values() == 1700).all()
    assert ("do not tell their baseline" in caplog.text) == warns


@pytest.mark.parametrize(
    ("name", "fill", "dtype"),
    [
        ("LC09_L2SP_019032_20220131_20230501_02_T1_SR_B5", 0, "u2"),
        ("HLS.S30.T10SEG.2022031T184521.v2.0.B8A", -9999, "i2"),
        ("MOD13Q1.061__250m_16_days_NDVI_doy2022033_aid0001", -3000, "i2"),
    ],
)
def test_a_products_fill_value_is_missing_and_its_unit_stays(name, fill, dtype):
    scene(f"{name}.tif", np.array([[fill, 4000]], dtype))
    assert_array_equal(values()[0, 0], [NAN, 4000])


def test_a_whole_landsat_folder_fits_no_quality_band_and_no_fill():
    for band, value in ("NDVI", 5), ("QA_RADSAT", 0), ("SR_QA_AEROSOL", 2), ("QA_PIXEL", [64, 1]):
        scene(f"LC08_L2SP_019032_20200131_20200823_02_T1_{band}.TIF", np.full((1, 2), value, "u2"))
    assert_array_equal(values(mask="QA_PIXEL", mask_bits=[3, 4])[0, 0], [5, NAN])


def test_a_scale_in_a_tag_counts_only_beside_a_declared_one(caplog):
    scene("v_20200101.tif", 300, tags={"scale_factor": "0.01"})
    assert values()[0, 0, 0] == 300
    assert "only in a tag" in caplog.text
    scene("v_20200102.tif", 300, scale=0.01)
    caplog.clear()
    assert_allclose(values(), 3)
    assert "WARNING" not in caplog.text
    scene("v_20200103.tif", 300)
    values()
    assert "disagree on their scale" in caplog.text


CODED = {
    "flags": (
        "u1",
        [50, 251],
        {"scale_factor": 0.5, "flag_values": np.array([251, 252], "u1")},
        25,
    ),
    "range": (
        "i2",
        [900, 3100],
        {"scale_factor": 0.1, "valid_range": np.array([100, 3000], "i2")},
        90,
    ),
    "unsigned": ("i1", [-56, -1], {"_Unsigned": "true", "missing_value": np.int8(-1)}, 200),
}


@pytest.mark.parametrize("kind", CODED)
@pytest.mark.parametrize("container", ["nc", "zarr", "tif"])
def test_codes_mean_the_same_in_every_container(kind, container):
    dtype, stored, attributes, first = CODED[kind]
    stored, source = np.array([stored], dtype), f"s/v_20200101.{container}"
    data = xr.Dataset({"v": (("time", "x"), stored, attributes)})
    if container == "tif":
        tags = {name: ", ".join(map(str, np.ravel(each))) for name, each in attributes.items()}
        scene("v_20200101.tif", stored, scale=attributes.get("scale_factor"), tags=tags)
    elif container == "nc":
        data.to_netcdf(source := "v.nc")
    else:
        data.v.attrs = {name: np.array(each).tolist() for name, each in attributes.items()}
        data.to_zarr(source, consolidated=False)
    assert_allclose(values(source).ravel(), [first, NAN], 1e-6)


def test_a_missing_flag_counts_alike_in_a_ragged_array():
    data = {"v": ("obs", [1.0, 2]), "qa": ("obs", np.array([0, 255], "u1"), {"_FillValue": 255})}
    data |= {
        "count": ("id", [2], {"sample_dimension": "obs"}),
        "time": ("obs", np.array([0, 1], "M8[s]")),
    }
    xr.Dataset(data).to_netcdf("r.nc")
    assert_array_equal(values("r.nc", var="v", mask="qa", mask_bits=1), [[1, NAN]])


def test_zarrs_own_fill_value_gets_a_warning(caplog):
    data = xr.Dataset({"v": ("time", np.array([1, -99, 3], "i2"))})
    data.to_zarr("v.zarr", zarr_format=3, consolidated=False, encoding={"v": {"fill_value": -99}})
    assert_array_equal(values("v.zarr", nodata=-99), [1, NAN, 3])
    assert not caplog.text
    cx.read("v.zarr", "time")
    assert "nodata=-99" in caplog.text


def test_each_band_has_its_own_mask_also_beside_a_remote_file():
    scene("a.tif", np.ones((2, 1, 2), "u2"), descriptions=["2020-01-01", "2020-01-02"])
    flags = {"INTERNAL_MASK_FLAGS_1": "0", "INTERNAL_MASK_FLAGS_2": "0"}
    scene("a.tif.msk", np.array([[[255, 0]], [[0, 255]]], "u1"), tags=flags)
    scale = '<PAMRasterBand band="2"><Scale>3</Scale></PAMRasterBand>'
    Path("s/a.tif.aux.xml").write_text(f"<PAMDataset>{scale}</PAMDataset>")
    for file in Path("s").iterdir():
        fsspec.filesystem("memory").pipe(f"sidecars/{file.name}", file.read_bytes())
    for source in "s/a.tif", "memory://sidecars/a.tif":
        assert_array_equal(values(source)[:, 0], [[1, NAN], [NAN, 3]])


@pytest.mark.parametrize(
    ("names", "days"),
    [
        (["v_2018_10m", "v_2019_10m"], ["2018-01-01", "2019-01-01"]),
        (["v_2018_06_30m", "v_2018_07_30m"], ["2018-06-01", "2018-07-01"]),
        (["v_2018_100m", "v_2019_1km"], ["2018-01-01", "2019-01-01"]),
        (["v_201906_c20240301", "v_201907_c20240301"], ["2019-06-01", "2019-07-01"]),
        (["v_2019_20240302", "v_2020_20240301"], ["2019-01-01", "2020-01-01"]),
        (["v_2019-06_2024-03-02", "v_2019-07_2024-03-01"], ["2019-06-01", "2019-07-01"]),
        (["v20240301", "v20240302"], ["2024-03-01", "2024-03-02"]),
        (["LC08_201011_20200131", "LC08_201012_20200216"], ["2020-01-31", "2020-02-16"]),
        (["2019/v_20190131", "2020/v_20201231"], ["2019-01-31", "2020-12-31"]),
        (["r.2020.01.2", "r.2020.01.3", "r.2020.02.1"], ["2020-01-11", "2020-01-21", "2020-02-01"]),
        (["r_2020-02-d3", "r_2020_dk07"], ["2020-02-21", "2020-03-01"]),
        (
            ["r.2020.01.01", "r.2020.01.02", "r.2020.02.03"],
            ["2020-01-01", "2020-01-02", "2020-02-03"],
        ),
    ],
)
def test_only_the_date_in_a_name_is_taken_for_it(names, days):
    assert [str(each.day.date()) for each in dates_in(names)] == days


def test_the_id_of_a_product_is_no_band():
    for day, code in (1, "B204"), (13, "DEAF"), (25, "09C1"):
        for band in "VV", "VH":
            scene(f"S1B_IW_202003{day:02}T170101_RTC_{code}_{band}.tif", 1)
    assert [name[-2:] for name in cx.read("s", "time")] == ["VH", "VV"]


def test_the_numbered_bands_of_a_stack_share_their_dates():
    names = [f"{step}_{band}" for step in range(3) for band in ("red", "nir")]
    scene("a.tif", np.arange(6, dtype="u2").reshape(6, 1, 1), descriptions=names)
    Path("dates.txt").write_text("2020-01-01\n2020-02-01\n2020-03-01\n")
    assert_array_equal(values("s/a.tif", dates="dates.txt", var="nir").ravel(), [1, 3, 5])


def test_scenes_on_one_lattice_are_read_on_their_union_and_flags_must_reach():
    moved = TRANSFORM * Affine.translation(-1, 1)
    scene("v_20200101.tif", 1), scene("qa_20200101.tif", np.zeros((1, 2), "u1"))
    scene("v_20200102.tif", 2, transform=moved), scene("qa_20200102.tif", 0, "u1", transform=moved)
    first, second = values(var="v", mask="qa", mask_bits=3)
    assert_array_equal(first, [[NAN, 1, 1], [NAN] * 3, [NAN] * 3])
    assert_array_equal(second, [[NAN] * 3, [2, 2, NAN], [2, 2, NAN]])
    assert cx.read("s", "time", var="v").x[0] == TRANSFORM.c - 15


def test_a_coarser_band_comes_to_the_finer_grid():
    scene("20200101_fine.tif", np.zeros((2, 4), "u2"))
    scene("20200101_coarse.tif", np.array([[1, 2]], "u2"), transform=TRANSFORM * Affine.scale(2))
    assert_array_equal(cx.read("s", "time").coarse[0], [[1, 1, 2, 2]] * 2)


def test_a_scene_in_another_crs_is_warped_alike_in_every_window(caplog):
    pixels = np.arange(900, dtype="f4").reshape(30, 30)
    bounds = rasterio.transform.array_bounds(30, 30, TRANSFORM)
    other = calculate_default_transform("EPSG:32633", "EPSG:32632", 30, 30, *bounds)[0]
    (
        scene("v_20200101.tif", pixels),
        scene("v_20200102.tif", pixels, crs="EPSG:32632", transform=other),
    )
    places = {"src_transform": other, "src_crs": "EPSG:32632", "dst_transform": TRANSFORM}
    expected = reproject(pixels, pixels * NAN, **places, dst_crs="EPSG:32633", dst_nodata=NAN)[0]
    found = cx.read("s", "time").v[1]
    assert np.isclose(found, expected, equal_nan=True).mean() > 0.98
    assert "v_20200102.tif is warped" in caplog.text
    box = found.x[7].item(), found.y[20].item(), found.x[19].item(), found.y[4].item()
    assert_array_equal(values(bounds=box)[1], found.values[4:21, 7:20])


POINTS = [GroundControlPoint(row, column, column, -row) for row in (0, 2) for column in (0, 2)]


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        ({"transform": TRANSFORM * Affine.translation(3, 0)}, "does not overlap"),
        ({"crs": "EPSG:32630"}, "does not overlap"),
        ({"crs": None}, "only one of them has a CRS"),
        ({"gcps": POINTS, "transform": None}, "control points"),
    ],
)
def test_scenes_that_cannot_be_brought_together_are_refused(odd, message):
    scene("v_20200101.tif", 1), scene("v_20200102.tif", 1, **odd)
    with pytest.raises(ValueError, match=f"20200102.tif.*{message}"):
        cx.read("s", "time")


def test_bounds_and_dates_choose_a_part_of_any_input():
    ndvi = cx.datasets.cube(4, 5, 60).ndvi
    ndvi.to_netcdf("in.nc")
    part = ndvi.sel(x=slice(30, 95), y=slice(0, 30), time=slice("2010-03", "2011"))
    line = "fit in.nc o.zarr --dim time --bounds 30,0,95,30 --dates-between 2010-03,2011"
    assert CliRunner().invoke(main, line).exit_code == 0
    assert_array_equal(xr.open_zarr("o.zarr").valid, part.notnull())
    assert values("in.nc", dates_between=(None, "2010-01-17")).shape == (4, 5, 2)
    rows = "id,lon,lat,time,v\na,5,50,1,1\na,5,50,2,2\na,5,50,4,3\nb,9,50,3,4\nb,9,50,4,5\n"
    Path("t.csv").write_text(rows)
    assert_array_equal(
        values("t.csv", series="id", bounds=[0, 0, 6, 60], dates_between=[2, 9]), [[2, 3]]
    )
    for options in {"bounds": [500, 0, 600, 9]}, {"dates_between": ["2030", None]}:
        with pytest.raises(ValueError, match="leaves nothing"):
            cx.read("in.nc", "time", **options)
