"""Folders of scenes and stacks of bands."""

import collections
import pickle
import sys

import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_array_equal
from scenes import GIVEN, TIME, TRANSFORM, assert_same, clouds, cube, write_raster, write_scenes

import cssd_xr as cx
from cssd_xr.readers.rasters import files, reader

CUBE = cube()
CLOUDY = clouds(CUBE)
FLAGS = xr.where(CLOUDY, 8, 64).astype("u2")


@pytest.mark.parametrize(
    ("pattern", "values", "flags"),
    [
        ("LC08_L2SP_019032_%Y%m%d_{later}_02_T1_@.TIF", "SR_B4", "QA_PIXEL"),
        ("LC08_CU_003008_%Y%m%d_{later}_02/LC08_CU_003008_%Y%m%d_{later}_02_@.TIF", "SR_B4", "QA"),
        ("LE7019032%Y%jEDC00_@.tif", "sr_band3", "cfmask"),
        ("T33UUP_%Y%m%dT101421_@_20m.tif", "B04", "SCL"),
        ("S2A_MSIL2A_%Y%m%dT101421_N0500_R022_T33UUP_{later}T114500_@.tif", "B8A", "SCL"),
        ("S2B_33UUP_%Y%m%d_0_L2A/@.tif", "red", "scl"),
        ("HLS.L30.T10SEG.%Y%jT184521.v2.0.@.tif", "B05", "Fmask"),
        ("MOD13Q1.A%Y%j.h10v04.061.2021018001234_@.tif", "NDVI", "VI_Quality"),
        ("MOD13Q1.061__250m_16_days_@_doy%Y%j_aid0001.tif", "NDVI", "pixel_reliability"),
        ("@/%Y-%m-%d.tif", "ndvi", "cloud"),
        ("%Y/%m/%d/@.tif", "ndvi", "ndvi_qa"),
        ("%Y/%j/@.tif", "ndvi", "qa"),
        ("@_%Y%m%d00.tif", "t2m", "qa"),
        ("@_%d.%m.%Y.tif", "ndvi", "qa"),
    ],
)
def test_one_file_per_band_and_date(tmp_path, pattern, values, flags):
    write_scenes(tmp_path, pattern.replace("@", values), CUBE.where(~CLOUDY, 0.1))
    write_scenes(tmp_path, pattern.replace("@", flags), FLAGS, nodata=64)
    (tmp_path / "LC08_MTL.txt").write_text("GROUP = LANDSAT")
    expected = CUBE.where(~CLOUDY)
    assert_same(cx.read(tmp_path, "time", var=values, mask=flags, mask_bits=3)[values], expected)
    (only,) = cx.read(tmp_path, "time", mask=flags, mask_values=[8, 9]).values()
    assert_same(only, expected)
    assert len(cx.read(tmp_path, "time")) == 2


def test_scale_offset_nodata_range_and_place(tmp_path):
    stored = ((CUBE + 0.2) * 1e4).round().where(~CLOUDY, 0).astype("i2")
    stored[0, 0, :2] = [20_000, -5]
    packing = {"scale": 1e-4, "offset": -0.2, "nodata": 0, "tags": {"valid_range": "-10, 10000"}}
    write_scenes(tmp_path, "ndvi_%Y%m%d.tif", stored, **packing)
    (tmp_path / "ndvi_20150101.tif.aux.xml").write_text("<PAMDataset/>")
    data = cx.read(tmp_path / "*", "time", nodata=-5)
    assert_same(data.ndvi, CUBE.where((stored > 0) & (stored < 20_000)))
    assert data.ndvi.dtype == np.float32 and data.ndvi.chunks
    assert (data.rio.crs, data.rio.transform()) == ("EPSG:32633", TRANSFORM)
    assert_array_equal(data.x, CUBE.x)


@pytest.mark.parametrize("interleave", ["pixel", "band"])
@pytest.mark.parametrize("spelling", ["X%Y.%m.%d", "%Y_%m_%d_NDVI", "%Y-%m-%dT00:00:00", "A%Y%j"])
def test_a_stack_with_dates_in_its_descriptions(tmp_path, spelling, interleave):
    names = list(TIME.strftime(spelling))
    write_raster(tmp_path / "stack_2020.tif", CUBE[::-1], names[::-1], interleave=interleave)
    (array,) = cx.read(tmp_path / "stack_2020.tif", "time").values()
    assert_same(array, CUBE)


def test_a_stack_of_several_variables(tmp_path):
    names = [f"LC08_019032_{day:%Y%m%d}_{band}" for day in TIME for band in ("B4", "QA")]
    write_raster(tmp_path / "stack.tif", np.stack([CUBE, CLOUDY], axis=1), names)
    assert_same(cx.read(tmp_path, "time", mask="QA").B4, CUBE.where(~CLOUDY))


@pytest.mark.parametrize(
    ("descriptions", "var", "mask"), [(["red", "nir", "qa"], "nir", "qa"), (None, "2", "band_3")]
)
def test_scenes_of_several_bands(tmp_path, descriptions, var, mask):
    bands = np.stack([CUBE * 0, CUBE, CLOUDY], axis=1)
    write_scenes(tmp_path, "scene_%Y%m%d.tif", bands, descriptions=descriptions)
    assert_same(cx.read(tmp_path, "time", var=var, mask=mask)[var], CUBE.where(~CLOUDY))


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%Y%j"])
def test_dates_from_a_file_follow_the_numbers_in_the_names(tmp_path, spelling):
    for number, scene in enumerate(CUBE):
        write_raster(tmp_path / f"scene{number}.tif", scene)
    write_raster(tmp_path.parent / "stack.tif", CUBE)
    (dates := tmp_path / "dates.txt").write_text("\r\n".join(["date", *TIME.strftime(spelling)]))
    for source in tmp_path, tmp_path.parent / "stack.tif":
        (array,) = cx.read(source, "time", dates=dates).values()
        assert_same(array, CUBE)
        with pytest.raises(ValueError, match=r"\.tif.* no date.*dates="):
            cx.read(f"{source}/*.tif" if source.is_dir() else source, "time")
    with pytest.raises(ValueError, match="has 24 dates, but there are 2 file"):
        cx.read(tmp_path / "scene[01].tif", "time", dates=dates)


def test_other_dates_refuse_a_resume(tmp_path, store):
    write_raster(tmp_path / "stack.tif", CUBE)
    for days in TIME, TIME[::-1]:
        (tmp_path / "dates.txt").write_text("\n".join(days.strftime("%F")) + "\n" * days[0].day)
        job = {"dim": "time", "dates": tmp_path / "dates.txt", **GIVEN}
        if not store.exists():
            assert (cx.run(tmp_path / "stack.tif", store, **job).jump_index[..., 0] == 12).all()
    with pytest.raises(ValueError, match=r"dates\.txt has changed"):
        cx.run(tmp_path / "stack.tif", store, **job)


def test_bands_that_are_not_asked_for_may_have_another_grid(tmp_path):
    write_scenes(tmp_path, "T33UUP_%Y%m%dT101421_B04_10m.tif", CUBE)
    write_scenes(tmp_path, "T33UUP_%Y%m%dT101421_B11_20m.tif", CUBE[:, :2, :2])
    assert_same(cx.read(tmp_path, "time", var="B04").B04, CUBE)


def test_absent_and_repeated_scenes(tmp_path, caplog):
    for band in "red", "nir", "qa":
        write_scenes(tmp_path, f"%Y%m%d_{band}.tif", CUBE if band != "qa" else CUBE * 0)
    (tmp_path / "20150117_nir.tif").unlink()
    assert cx.read(tmp_path, "time", mask="qa").nir.count() == CUBE[1:].size
    assert "'nir' is absent on 1 date(s), such as 2015-01-17" in caplog.text
    (tmp_path / "20150202_qa.tif").unlink()
    with pytest.raises(ValueError, match=r"20150202_\w+\.tif has no 'qa'"):
        cx.read(tmp_path, "time", mask="qa")
    with pytest.raises(ValueError, match=r"'swir' is no band.*nir, qa, red"):
        cx.read(tmp_path, "time", var="swir")
    for tile in "T33UUP", "T33UVP":
        write_scenes(tmp_path / "tiles", f"{tile}_%Y%m%d.tif", CUBE)
    with pytest.raises(ValueError, match="have the same date"):
        cx.read(tmp_path / "tiles", "time")


def test_times_of_day_tell_the_scenes_of_one_day_apart(tmp_path):
    for hour in 6, 18:
        write_scenes(tmp_path, f"lst_%Y%m%dT{hour:02}0000.tif", CUBE)
    assert cx.read(tmp_path, "time").time.dt.hour.values.tolist() == [6, 18] * 24


def test_only_the_window_is_read_and_only_when_asked(tmp_path, monkeypatch):
    write_scenes(tmp_path, "v_%Y%m%d.tif", big := cube(40, 32), tiled=True, **TILES)
    monkeypatch.setattr(reader, "PIXELS_PER_OPENING", 1)
    decoded = counting(monkeypatch)
    data = pickle.loads(pickle.dumps(cx.read(tmp_path, "time")))
    assert not decoded
    assert_same(data.v[2:4, 17:30:5, :3], big[2:4, 17:30:5, :3])
    assert 0 < len(decoded) <= 2 * 2


TILES = {"blockxsize": 16, "blockysize": 16}


def counting(monkeypatch):
    """How often each tile of each file is decoded."""
    decoded, read_bands = collections.Counter(), files.read_bands

    def counted(bands, *window):
        rows, columns = (range(cut.start // 16, -(-cut.stop // 16)) for cut in window)
        decoded.update((bands[0].file, row, column) for row in rows for column in columns)
        return read_bands(bands, *window)

    monkeypatch.setattr(files, "read_bands", counted)
    return decoded


@pytest.mark.parametrize("pixels", [1, 600, 2**18])
def test_a_job_decodes_each_tile_once(tmp_path, store, monkeypatch, pixels):
    big = cube(40, 37)
    bands = np.stack([big, 1 - big, clouds(big)], axis=1)
    write_scenes(tmp_path / "scenes", "%Y%m%d.tif", bands, tiled=True, **TILES)
    monkeypatch.setattr(reader, "PIXELS_PER_OPENING", pixels)
    monkeypatch.setattr("cssd_xr.jobs.staging.SLAB_VALUES", 5000)
    decoded = counting(monkeypatch)
    job = {"dim": "time", "mask": "3", "shared_jumps": True, "block_size": 111, **GIVEN}
    result = cx.run(tmp_path / "scenes", store, **job)
    assert len(decoded) == 24 * 3 * 3 and set(decoded.values()) == {1}
    assert (result.jump_index[..., 0] == 12).all()
    assert_array_equal(result.n_valid, (~clouds(big)).sum("time"))


def test_damaged_files_are_named(tmp_path, store, hasty):
    write_scenes(tmp_path / "scenes", "%Y%m%d.tif", cube(64, 64))
    (path := tmp_path / "scenes" / "20150117.tif").write_bytes(b"<html>Not found</html>")
    with pytest.raises(ValueError, match=r"20150117\.tif cannot be opened as a raster"):
        cx.read(path.parent, "time")
    with rasterio.open(path.with_name("20150101.tif")) as whole:
        pytest.importorskip("rasterio.shutil").copy(whole, path, driver="COG", compress="none")
    path.write_bytes(path.read_bytes()[:20_000])
    with pytest.raises(OSError, match=r"20150117\.tif cannot be read"):
        cx.run(path.parent, store, dim="time", **GIVEN)


def test_tables_and_netcdf_in_a_folder_come_first(tmp_path):
    write_scenes(tmp_path, "%Y%m%d.tif", CUBE * 0)
    (tmp_path / "notes.xlsx").write_text("")
    CUBE.to_netcdf(tmp_path / "cube.nc")
    assert_same(cx.read(tmp_path, "time").v, CUBE)


def test_without_the_extra_the_message_says_how_to_install_it(tmp_path, monkeypatch):
    write_scenes(tmp_path, "%Y%m%d.tif", CUBE)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[geo\]"'):
        cx.read(tmp_path, "time")


def test_the_modis_stack(records):
    data = cx.read(records / "modis_ndvi.tif", "time")
    assert data.time.dt.strftime("%F")[[0, -1]].values.tolist() == ["2000-02-18", "2012-01-17"]
    assert dict(data.sizes) == {"y": 5, "x": 5, "time": 275}
    assert data.rio.crs.to_epsg() == 4267


def test_a_rare_band_is_a_variable_of_its_own(tmp_path):
    write_scenes(tmp_path, "ndvi_%Y%m%d.tif", CUBE, descriptions=["processed 2021-01-14"])
    write_raster(tmp_path / "ndvi_20150117_qa.tif", CUBE[0] * 0)
    assert len(cx.read(tmp_path, "time")) == 2
    write_raster(tmp_path / "dem.tif", CUBE[0])
    assert_same(cx.read(tmp_path, "time", var="ndvi").ndvi, CUBE)


def test_folders_that_all_scenes_share_may_hold_the_year(tmp_path):
    for day in 5, 21:
        write_raster(tmp_path / f"2019/1/{day}/0/B04.tif", CUBE[0])
    assert cx.read(tmp_path, "time").time.dt.strftime("%F")[-1] == "2019-01-21"


@pytest.mark.parametrize(("band", "differs"), [("B04", False), ("B05", True)])
def test_sensors_that_number_their_colours_differently(tmp_path, caplog, band, differs):
    for name in "L30.T10SEG.2020001", "S30.T10SEG.2020005":
        write_raster(tmp_path / f"HLS.{name}T184521.v2.0.{band}.tif", CUBE[0])
    cx.read(tmp_path, "time")
    assert ("different colours" in caplog.text) == differs


def test_a_fourth_band_of_bytes_may_be_flags(tmp_path):
    values = (100 * CUBE).astype("u1")
    write_scenes(
        tmp_path, "%Y%m%d.tif", np.stack([values] * 3 + [CLOUDY], 1), tags={"_FillValue": 70}
    )
    assert_same(cx.read(tmp_path, "time", mask="4").band_1, values.where(~CLOUDY & (values != 70)))
