"""Ordinary netCDF files, Zarr stores and tables as the source of a job."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from stores import GIVEN, assert_holds, ndvi_cube

import cssd_xr as cx
from cssd_xr.readers.tables import opening

NDVI = ndvi_cube(6, 8, 30)


def test_packed_netcdf_with_fill_values(tmp_path, store):
    packing = {"dtype": "int16", "scale_factor": 1e-4, "add_offset": 0.5, "_FillValue": -9999}
    NDVI.to_netcdf(tmp_path / "packed.nc", encoding={"ndvi": packing})
    result = cx.run(tmp_path / "packed.nc", store, dim="time", **GIVEN)
    assert_holds(store, xr.load_dataarray(tmp_path / "packed.nc").cssd.fit("time", **GIVEN))
    np.testing.assert_array_equal(result.n_valid, NDVI.count("time"))


def test_durations_are_sites_but_values_in_days_are_numbers(tmp_path, store):
    lag = (NDVI.time - NDVI.time[0]).values
    frost = NDVI.assign_coords(time=lag).assign_attrs(units="days")
    frost.to_zarr(tmp_path / "frost.zarr", consolidated=False)
    result = cx.run(tmp_path / "frost.zarr", store, dim="time", **GIVEN)
    xr.testing.assert_equal(result.compute(), frost.cssd.fit("time", **GIVEN))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zarr(tmp_path, store, zarr_format):
    NDVI.chunk(y=4, x=3).to_zarr(tmp_path / "cube", zarr_format=zarr_format, consolidated=False)
    cx.run(tmp_path / "cube", store, dim="time", block_size=12, **GIVEN)
    assert_holds(store, NDVI.cssd.fit("time", **GIVEN))


@pytest.mark.parametrize("scalar_time", [False, True])
def test_one_file_per_time_step(tmp_path, store, eager_staging, scalar_time):
    data = NDVI.assign_attrs(grid_mapping="crs").to_dataset().assign(crs=0)
    for step in range(30):  # By name, 10 comes before 2.
        data.isel(time=step if scalar_time else [step]).to_netcdf(tmp_path / f"day{step}.nc")
    cx.run(tmp_path / "day*.nc", store, dim="time", block_size=8, **GIVEN)
    assert_holds(store, data.cssd.fit("time", var="ndvi", **GIVEN))


def test_a_folder_of_tiles(tmp_path, store):
    NDVI[:2].to_netcdf(tmp_path / "south.nc")
    NDVI[2:].to_netcdf(tmp_path / "north.nc")
    cx.run(tmp_path, store, dim="time", **GIVEN)
    assert_holds(store, NDVI.cssd.fit("time", **GIVEN))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda late: late.assign_coords(x=late.x + 1),
        lambda late: late.assign_attrs(units="%"),
        lambda late: late[..., :10].assign_coords(time=NDVI.time[:10]),
    ],
    ids=["grid", "units", "same times"],
)
def test_files_that_do_not_belong_together_are_refused(tmp_path, store, spoil):
    NDVI[..., :10].assign_attrs(units="1").to_netcdf(tmp_path / "a.nc")
    spoil(NDVI[..., 10:]).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(ValueError, match="do not fit together"):
        cx.run(tmp_path / "*.nc", store, dim="time")


def test_bounds_grid_mapping_and_curvilinear_coordinates_carry_over(tmp_path, store):
    data = NDVI.assign_attrs(grid_mapping="crs", units="1").to_dataset()
    data["crs"] = (), 0, {"grid_mapping_name": "transverse_mercator", "scale": np.float32(0.5)}
    data["time_bounds"] = data.time + xr.DataArray(np.array([0, 16], "m8[D]"), dims="side")
    data = data.assign_coords(lat=data.y / 100 + data.x / 1000)
    data.time.attrs["bounds"] = "time_bounds"
    data.time.encoding["units"] = "days since 2000-01-01"
    data.to_netcdf(tmp_path / "cube.nc")
    cx.run(tmp_path / "cube.nc", store, dim="time", block_size=10, **GIVEN)
    stored = xr.open_zarr(store)
    assert stored.time.attrs["bounds"] == "time_bounds"
    assert stored.fitted.attrs["grid_mapping"] == "crs"
    for name in "time_bounds", "lat", "crs", "x":
        assert stored.coords[name].variable.compute().identical(data[name].variable)


def test_a_long_table_of_unequal_series(tmp_path, store):
    rng, rows = np.random.default_rng(0), []
    for name, length in ("007", 40), ("207.10", 25), ("lone", 1):
        day = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.permutation(200)[:length], "D")
        level = 3.0 * (day > "2020-04-01") + rng.normal(0, 0.1, length)
        rows.append(pd.DataFrame({"id": name, "day": day, "level": level, "sd": 0.1}))
    pd.concat(rows).to_parquet(tmp_path / "levels.parquet")
    options = {"dim": "day", "series": "id", "delta": "sd", "block_size": 2, **GIVEN}
    result = cx.run(tmp_path / "levels.parquet", store, **options)
    assert result.status.to_series().to_dict() == {"007": 1, "207.10": 1, "lone": 2}
    for table in rows[:2]:
        fit = cx.fit(table.day, table.level, delta=table.sd, **GIVEN)
        stored = result.sel(id=table.id[0])
        np.testing.assert_array_equal(stored.day[: len(table)], table.day)
        np.testing.assert_array_equal(stored.jump_location[: fit.n_jumps], fit.jump_location)
        np.testing.assert_allclose(stored.cssd.evaluate(table.day.values), fit.fitted)


def test_the_columns_of_a_wide_table_can_share_their_jumps(tmp_path, store):
    signal = cx.datasets.steps(90, n_jumps=2, noise=0.01)
    table = pd.DataFrame({"t": signal.x, "a": signal.y, "b": 1000 * signal.y[::-1]})
    table.to_csv(tmp_path / "wide.csv", index=False)
    result = cx.run(tmp_path / "wide.csv", store, dim="t", shared_jumps=True, model="constant")
    assert result.jump_size.dims == ("jump", "variable")
    np.testing.assert_array_equal(result.jump_location.dropna("jump"), signal.jump_location)


def test_input_that_cannot_be_used_says_why(tmp_path, store, monkeypatch):
    xr.Dataset({"red": NDVI, "green": NDVI}).to_netcdf(tmp_path / "bands.nc")
    (tmp_path / "notes.doc").write_bytes(bytes(100))
    (tmp_path / "table.csv").write_text("time,a\n" + "1,2\n" * 100)
    (tmp_path / "empty").mkdir()
    monkeypatch.setattr(opening, "MOST_TABLE_BYTES", 100)
    for source, message in [
        ("bands.nc", "Choose with var= among red, green"),
        ("absent*.nc", "no such file"),
        ("notes.doc", "cannot be opened as netCDF or Zarr"),
        ("empty", "holds no table, netCDF file or raster"),
        ("table.csv", "the limit is"),
        (".", "Give one kind"),
    ]:
        with pytest.raises((ValueError, FileNotFoundError), match=message):
            cx.run(tmp_path / source, store, dim="time")
    assert not store.exists()
