"""Groups, ragged arrays, unusual times, and many files."""

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scenes import GIVEN, TIME, assert_same, clouds, cube

import cssd_xr as cx
from cssd_xr.readers.arrays import joining, parts

CUBE = cube()


@pytest.mark.parametrize("name", ["cube.nc", "cube.zarr"])
def test_groups_inherit_their_coordinates(tmp_path, name):
    bare = CUBE.drop_vars(list(CUBE.coords))
    nodes = {"/": xr.Dataset(coords=CUBE.coords, attrs={"crs": "EPSG:32633"})}
    nodes |= {"a/Grid": xr.Dataset({"v": bare}), "b": xr.Dataset({"v": -bare, "qa": clouds(bare)})}
    for group, data in nodes.items():
        how = {"consolidated": False} if name.endswith("zarr") else {}
        getattr(data, "to_zarr" if how else "to_netcdf")(
            tmp_path / name, mode="a", group=group, **how
        )
    data = cx.read(tmp_path / name, "time", var="a/Grid/v", mask="/b/qa")
    assert_same(data.v, CUBE.where(~clouds(CUBE)))
    assert data.v.attrs["crs"] == "EPSG:32633"
    assert list(cx.read(tmp_path / name, "time", var=["a/Grid/v", "b/v"])) == ["a_Grid_v", "b_v"]
    for var in None, "v", "Grid/v":
        with pytest.raises(ValueError, match=r"cube\..*a/Grid/v, b/"):
            cx.read(tmp_path / name, "time", var=var)


def test_plain_hdf5_with_dates_as_text(tmp_path, store):
    with h5py.File(tmp_path / "timeseries.h5", "w") as file:
        file["data/timeseries"] = CUBE.values
        file["date"] = np.array(TIME.strftime("%Y%m%d"), "S8")
    result = cx.run(tmp_path, store, dim="/date", var="data/timeseries", **GIVEN)
    assert_array_equal(result.date, TIME)
    assert (result.jump_index.isel(jump=0) == 12).all()


def ragged(indexed):
    lengths = [24, 0, 17, 20]
    station = np.repeat(np.arange(4), lengths)
    step = np.concatenate([np.arange(n) for n in lengths])
    data = xr.Dataset(
        {"v": ("obs", CUBE.values[step, 0, station] + station), "time": ("obs", TIME[step])},
        {"name": ("station", list("abcd"))},
    ).assign(latitude=("station", [50.0, 51, 52, 53]))
    if not indexed:
        return data.assign(row_size=("station", lengths, {"sample_dimension": "obs"}))
    data["index"] = "obs", station, {"instance_dimension": "station"}
    return data.isel(obs=np.argsort(step, kind="stable"))


@pytest.mark.parametrize("indexed", [False, True])
@pytest.mark.parametrize("names", [{"dim": "obs", "x": "time"}, {"dim": "obs"}, {"dim": "time"}])
def test_a_ragged_array_is_several_series(tmp_path, store, indexed, names):
    ragged(indexed).to_netcdf(tmp_path / "stations.nc")
    for source in tmp_path / "stations.nc", ragged(indexed):
        result = cx.run(source, store, **names, block_size=3, overwrite=True, **GIVEN)
        assert result.n_valid.values.tolist() == [24, 0, 17, 20]
        table = result.cssd.jump_table()
        assert (table.name.tolist(), table.latitude.tolist()) == (list("acd"), [50, 52, 53])
        assert (table.jump_location == TIME[11] + pd.Timedelta(days=8)).all()


def test_the_accessor_warns_of_a_ragged_array():
    with pytest.warns(UserWarning, match="several series.*cssd_xr.read"):
        ragged(False).cssd.fit("obs", x="time")


def test_a_ragged_array_whose_counts_are_wrong_is_refused():
    with pytest.raises(ValueError, match="counts 61 samples, but 'obs' has 50"):
        cx.read(ragged(False).isel(obs=slice(50)), "obs")


@pytest.mark.parametrize(
    ("numbers", "attributes", "expected"),
    [
        ([0, 13], {"units": "months since 1980-01-01"}, ["1980-01-01 00", "1981-02-01 00"]),
        ([0.5, 1.5], {"units": "months since 1961-1-1"}, ["1961-01-16 12", "1961-02-15 00"]),
        ([1, 2], {"units": "Months since 2000-01-31 06:00"}, ["2000-02-29 06", "2000-03-31 06"]),
        ([0, 0.5], {"units": "years since 2001"}, ["2001-01-01 00", "2001-07-02 12"]),
        ([1.5], {"units": "months since 1960-01-01", "calendar": "360"}, ["1960-02-16 00"]),
        ([49], {"units": "months since 1960-01-29", "calendar": "noleap"}, ["1964-02-28 00"]),
        ([20200229.25], {"units": "day as %Y%m%d.%f"}, ["2020-02-29 06"]),
        (["2020-02-29", "2020-03-01"], {}, ["2020-02-29 00", "2020-03-01 00"]),
    ],
)
def test_times(tmp_path, numbers, attributes, expected):
    data = xr.Dataset(
        {"v": ("time", np.ones(len(numbers)))}, {"time": ("time", numbers, attributes)}
    )
    data.to_netcdf(tmp_path / "cube.nc")
    found = cx.read(tmp_path / "cube.nc", "time").time
    assert found.dt.strftime("%Y-%m-%d %H").values.tolist() == expected


def test_years_before_the_calendar_stay_numbers(tmp_path, caplog):
    time = ("time", -1000.0 * np.arange(24), {"units": "years since 1950-01-01"})
    CUBE.assign_coords(time=time).to_netcdf(tmp_path / "core.nc")
    assert cx.read(tmp_path / "core.nc", "time").time[-1] == -23_000
    assert "stay numbers" in caplog.text


@pytest.mark.parametrize("dtype", [int, float])
def test_numbers_are_dates_only_with_the_flag(tmp_path, caplog, dtype):
    CUBE.assign_coords(time=TIME.strftime("%Y%m%d").astype(dtype)).to_netcdf(tmp_path / "cube.nc")
    assert_same(cx.read(tmp_path / "cube.nc", "time", date_format="%Y%m%d").v, CUBE)
    assert not caplog.text
    assert cx.read(tmp_path / "cube.nc", "time").time[0] == 20150101
    assert "date_format='%Y%m%d'" in caplog.text


def test_grids_that_differ_by_rounding_are_one(tmp_path):
    degrees = CUBE.assign_coords(y=58.1 + np.arange(3) / 120, x=np.arange(4) / 120)
    degrees[:9].to_netcdf(tmp_path / "a.nc")
    rounded = degrees.assign_coords(y=degrees.y.astype("f4"), x=degrees.x.round(5))
    rounded[9:].to_netcdf(tmp_path / "b.nc")
    assert_array_equal(cx.read(tmp_path, "time").y, degrees.y)
    degrees[9:].assign_coords(y=degrees.y + 1 / 240).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(ValueError, match=r"first with another grid is .*b\.nc"):
        cx.read(tmp_path, "time")


def test_tiles_and_variables_of_many_times(tmp_path):
    for name, array in ("v", CUBE), ("w", -CUBE):
        for k in range(0, 24, 8):
            array[k : k + 8, :2].rename(name).to_netcdf(tmp_path / f"{name}{k}north.nc")
            array[k : k + 8, 2:].rename(name).to_netcdf(tmp_path / f"{name}{k}south.nc")
    assert_same(cx.read(tmp_path, "time").w.sortby("y", ascending=False), -CUBE)


def test_joining_reads_the_latitudes_of_a_few_files(tmp_path, monkeypatch, caplog):
    curved = CUBE.assign_coords(lat=CUBE.y / 1e5 + CUBE.x / 1e7)
    for k in range(24):
        curved[k].to_netcdf(tmp_path / f"{k:02}.nc")
    names, read = [], parts._Reopened.__call__
    monkeypatch.setattr(parts._Reopened, "__call__", lambda *a: names.append(a[0].name) or read(*a))
    monkeypatch.setattr(joining, "COMPARED_FILES", 4)
    assert cx.read(tmp_path, "time").lat.dims == ("y", "x")
    assert names == ["lat"] * 4
    curved[23].assign_coords(lat=curved.lat + 1).to_netcdf(tmp_path / "23.nc")
    assert "time" in cx.read(tmp_path, "time").lat.dims
    assert "'lat' differs in" in caplog.text


@pytest.mark.parametrize("unlimited", [[], ["time"]])
def test_a_truncated_classic_file_is_refused(tmp_path, store, unlimited):
    CUBE.to_netcdf(path := tmp_path / "cube.nc", format="NETCDF3_64BIT", unlimited_dims=unlimited)
    path.write_bytes(path.read_bytes()[:-8])
    with xr.open_dataset(path, engine="netcdf4") as opened:
        for source in path, opened:
            with pytest.raises(ValueError, match=r"cube\.nc is truncated.*again"):
                cx.run(source, store, dim="time", **GIVEN)


def test_ragged_files_are_matched_by_their_ids(tmp_path, store):
    for k, names in enumerate(["ab", "cba"]):
        steps = slice(12 * k, 12 * k + 12)
        xr.Dataset(
            {
                "v": ("obs", np.concatenate([CUBE[steps, 0, 0] + ord(name) for name in names])),
                "time": ("obs", np.tile(TIME[steps], len(names))),
                "name": ("station", list(names), {"cf_role": "timeseries_id"}),
                "row_size": ("station", [12] * len(names), {"sample_dimension": "obs"}),
            }
        ).to_netcdf(tmp_path / f"{k}.nc")
    table = cx.run(tmp_path / "*.nc", store, dim="obs", **GIVEN).cssd.jump_table()
    assert table.name.tolist() == ["a", "b"]
    assert (table.jump_location == TIME[11] + pd.Timedelta(days=8)).all()
    np.testing.assert_allclose(table.jump_size, -0.15, atol=0.02)


def test_groups_with_other_times_are_not_mixed(tmp_path):
    CUBE[:12].to_netcdf(tmp_path / "cube.nc", group="early")
    CUBE[12:].to_netcdf(tmp_path / "cube.nc", group="late", mode="a")
    with pytest.raises(ValueError, match="late and early differ in 'time'"):
        cx.read(tmp_path / "cube.nc", "time", var=["early/v", "late/v"])
