"""Codes for "missing", valid ranges and quality flags."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scenes import GIVEN, clouds, cube

import cssd_xr as cx

CUBE = cube()
CLOUDY = clouds(CUBE)
N_CLEAR = (~CLOUDY).sum("time")
PACKED = {"scale_factor": np.float32(1e-4), "add_offset": np.float32(0.5)}
STORED = ((CUBE - 0.5) * 1e4).round().astype("i2")
DEFAULT = netCDF4.default_fillvals


def filled(array, code, **attributes):
    return array.where(~CLOUDY, np.array(code, array.dtype)).assign_attrs(attributes)


def write(array, path):
    array.variable.encoding = {"_FillValue": None} if path.suffix == ".nc" else {}
    array.to_netcdf(path) if path.suffix == ".nc" else array.to_zarr(path, consolidated=False)
    return path


CODES = {
    "nodata": filled(CUBE, -9999, nodata=-9999),
    "as text": filled(CUBE, -9999, NoData="-9999"),
    "in single precision": filled(CUBE.astype("f4"), -9999.9, nodata=-9999.9),
    "the lowest float": filled(CUBE.astype("f4"), np.finfo("f4").min, nodata=-3.4e38),
    "packed": filled(STORED, -9999, nodata=-9999, **PACKED),
    "packed, in unpacked units": filled(STORED, -15000, nodata=-1.0 - 1e-9, **PACKED),
    "default f4": filled(CUBE.astype("f4"), DEFAULT["f4"]),
    "default f8": filled(CUBE, DEFAULT["f8"]),
    "default, packed": filled(STORED, DEFAULT["i2"], **PACKED),
    "default u2": filled((STORED).astype("u2"), DEFAULT["u2"]),
}
RANGES = {
    "range": filled(CUBE, -9999, valid_range=[-1.0, 1.0]),
    "min": filled(CUBE, -1e-9, valid_min=0),
    "max at a value": filled(CUBE.astype("f4"), 2, valid_max=float(CUBE.max())),
    "packed": filled(STORED, 3000, valid_range=np.int16([0, STORED.max()]), **PACKED),
    "unpacked": filled(STORED, 3000, valid_range=np.float32([0, 0.75]), **PACKED),
    "unpacked integers": filled(STORED, 6000, valid_range=[-1, 1], **PACKED),
    "packed, in wider integers": filled(STORED, 3000, valid_range=[0, 2999], **PACKED),
    "floats with an offset": filled(CUBE.astype("f4"), 99, valid_range=[9.0, 11], add_offset=10.0),
    "as signed": filled(STORED.astype("u2"), 65534, valid_range=np.int16([0, -3])),
    "text": filled(CUBE, 2, valid_range="0-1"),
    "a leftover": filled(CUBE, np.nan, valid_range=np.int16([7500, 32000])),
    "falling": filled(-STORED, -3000, valid_min=np.int16(-2999), scale_factor=-1e-4),
    "unsigned": filled(STORED, -2, valid_range=np.int16([0, -6]), _Unsigned="true"),
}


@pytest.mark.parametrize("array", [*CODES.values(), *RANGES.values()], ids=[*CODES, *RANGES])
def test_as_a_file_is_read(tmp_path, store, array):
    path = write(array, tmp_path / "cube.nc")
    assert_array_equal(cx.read(path, "time").v.isnull(), CLOUDY)
    assert_array_equal(cx.run(path, store, dim="time", **GIVEN).n_valid, N_CLEAR)


@pytest.mark.parametrize("chunks", [None, {"y": 2}])
@pytest.mark.parametrize("name", CODES)
def test_codes_hold_in_arrays_too(tmp_path, store, name, chunks):
    with xr.open_dataset(write(CODES[name], tmp_path / "cube.nc"), chunks=chunks) as data:
        assert_array_equal(data.v.cssd.fit("time", **GIVEN).n_valid, N_CLEAR)
        assert_array_equal(data.cssd.fit("time", **GIVEN).n_valid[0], N_CLEAR)
        assert_array_equal(cx.run(data, store, dim="time", **GIVEN).n_valid, N_CLEAR)


def test_a_range_is_stale_in_an_array(tmp_path, store):
    percent = (100 * CUBE).assign_attrs(valid_range=[-1.0, 1.0])
    assert (percent.cssd.fit("time", **GIVEN).n_valid == 24).all()
    assert (cx.run(percent, store, dim="time", **GIVEN).n_valid == 24).all()
    path = write(RANGES["unpacked"], tmp_path / "cube.zarr")
    assert "valid_range" not in cx.read(path, "time").v.attrs
    assert_array_equal(cx.read(path, "time").v.isnull(), CLOUDY)


def test_the_largest_integer_is_a_value_unless_netcdf_may_have_left_it():
    saturated = filled(STORED.astype("u2"), 65535)
    assert (saturated.cssd.fit("time", **GIVEN).n_valid == 24).all()


@pytest.mark.parametrize("method", ["fit", "cross_validate", "path"])
def test_the_accessors_take_nodata_and_leave_the_data_alone(method):
    array, keywords = filled(CUBE, -1), {"max_jumps": 1} if method == "path" else {}
    for data in array, array.chunk(), array.to_dataset():
        result = getattr(data.cssd, method)("time", nodata=[-2, -1], **keywords)
        assert (result.n_valid == N_CLEAR).all()
    assert array.notnull().all()
    with pytest.raises(TypeError, match="nodata='NA' must be a number"):
        array.cssd.fit("time", nodata="NA")


def test_each_file_has_its_own_packing(tmp_path):
    write(filled(STORED, -9999, **PACKED)[:9], tmp_path / "a.nc")
    write(filled(STORED * 2, -9999, scale_factor=5e-5, add_offset=0.5)[9:], tmp_path / "b.nc")
    found = cx.read(tmp_path, "time", nodata=-9999).v
    np.testing.assert_allclose(found, CUBE.where(~CLOUDY), rtol=1e-6)


@pytest.mark.parametrize(
    ("bad", "good", "dtype", "options"),
    [
        (1, 0, "u1", {}),
        (True, False, bool, {}),
        (9, 4, "u1", {"mask_values": [3, 9]}),
        (1 << 15, 64, "u2", {"mask_bits": [3, 15]}),
        (-(1 << 15), 64, "i2", {"mask_bits": 15}),
        (16.0, 64.0, "f4", {"mask_bits": np.arange(5), "mask_values": 7}),
        (np.nan, 0, "f4", {}),
    ],
)
def test_quality_flags(tmp_path, store, bad, good, dtype, options):
    data = xr.Dataset({"v": CUBE, "qa": xr.where(CLOUDY, bad, good).astype(dtype).T})
    fill = {"qa": {"_FillValue": good}} if dtype in ("u1", "u2") else {}
    data.to_netcdf(tmp_path / "cube.nc", encoding=fill)
    for source in tmp_path / "cube.nc", data, data.chunk(time=5):
        assert_array_equal(cx.read(source, "time", mask="qa", **options).v.isnull(), CLOUDY)
        result = cx.run(source, store, dim="time", mask="qa", overwrite=True, **options, **GIVEN)
        assert_array_equal(result.n_valid, N_CLEAR)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": "cloud"}, "not a variable or band. Choose among v, qa"),
        ({"mask_bits": 3}, "mask_bits= needs mask="),
        ({"mask": "qa", "mask_bits": 8}, "only the bits 0 to 7"),
        ({"mask": "qa", "mask_bits": -1}, "from 0 to 63"),
        ({"mask": "qa", "mask_values": "cloud"}, "holds numbers"),
        ({"mask": "v", "var": "v"}, "both var= and mask="),
        ({"dates": "dates.txt"}, "dates= applies to rasters"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        cx.read(xr.Dataset({"v": CUBE, "qa": CLOUDY.astype("u1")}), "time", **options)


def test_the_fire_is_the_one_jump_in_the_clear_scenes(records, store):
    bands = ["green", "red", "nir", "swir1", "swir2"]
    job = {"dim": "dates", "var": bands, "shared_jumps": True, "period": 365.25, "mask": "qa"}
    result = cx.run(records / "hls_fire.csv", store, **job)
    assert (result.n_valid, result.n_jumps) == (586, 1)
    assert abs(result.jump_location[0] - 738_960) < 30
