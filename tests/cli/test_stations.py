"""From a folder of station files to velocities and corrected series, with and without Python."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import cssd_xr as cx
from cssd_xr.cli import main

TIME = pd.date_range("2015-01-01", periods=500, freq="3D")
NAMES = [f"S{k}" for k in range(8)]
RATES = 0.01 * np.arange(1, 9)
STEP = "2017-06-01"
MOVING = {"model": "constant", "covariates": "time"}
FIT = "fit stations out.zarr --dim time --model constant --covariates time"


def network():
    """Each station begins and ends on its own day, and has gaps. S2 steps by 30."""
    rng = np.random.default_rng(0)
    y = RATES[:, None] * (TIME - TIME[0]).days.values + rng.normal(size=(8, 500))
    y += 2 * rng.normal(size=500)
    y[2, TIME >= STEP] += 30
    y[rng.random(y.shape) < 0.05] = np.nan
    for k in range(8):
        y[k, : 9 * k] = y[k, 499 - 3 * k :] = np.nan
    return xr.DataArray(y.round(3), {"file": NAMES, "time": TIME}, name="up")


UP = network()


@pytest.fixture(autouse=True)
def stations(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("stations").mkdir()
    for name in NAMES:
        UP.sel(file=name).to_series().dropna().to_csv(f"stations/{name}.csv")


def cssd_xr(line, code=0):
    outcome = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert outcome.exit_code == code, outcome.output
    return outcome


def table_of(line):
    return pd.read_csv(io.StringIO(cssd_xr(line).stdout), keep_default_na=False)


def test_the_table_of_series_has_velocities_with_their_errors():
    cssd_xr(FIT)
    table = table_of("series out.zarr")
    assert list(table) == [
        *("file", "status", "n_valid", "n_jumps", "noise", "bandwidth", "penalty"),
        *("coefficient_time", "coefficient_stderr_time", "hints"),
    ]
    assert table.file.tolist() == NAMES and set(table.status) == {"ok"}
    assert table.n_valid.tolist() == UP.count("time").values.tolist()
    assert table.n_jumps.tolist() == [0, 0, 1, 0, 0, 0, 0, 0]
    assert (abs(table.coefficient_time - RATES) < 4 * table.coefficient_stderr_time).all()
    assert table.coefficient_stderr_time.max() < 0.001


def test_the_table_of_series_follows_components_paths_and_selections():
    both = xr.Dataset({"up": UP, "down": -UP}).assign_coords(heat=np.sin(UP.time.dt.day))
    result = both.cssd.fit("time", shared_jumps=True, model="constant", covariates=["heat", "time"])
    table = result.chunk(file=3).cssd.series_table()
    wanted = result.sel(covariate="time", variable="down")
    assert_array_equal(table.coefficient_time_down, wanted.coefficient)
    assert_array_equal(table.noise_down, wanted.noise)
    assert_array_equal(
        wanted.cssd.series_table().coefficient_stderr_time, wanted.coefficient_stderr
    )
    assert len(result.isel(file=2).cssd.series_table()) == 1
    assert len(result.isel(file=[]).cssd.series_table()) == 0
    assert UP.cssd.path("time", max_jumps=1).cssd.series_table().n_jumps.tolist() == [0, 1] * 8


def test_tables_spell_kinds_and_hints_in_words():
    y = UP.where((UP.file != "S2") | (UP.time.dt.day != 5), -9999).where(UP.file != "S7")
    result = y.cssd.fit("time", known_jumps=["2016-01-01"])
    series = result.cssd.series_table()
    assert series.hints.tolist() == ["", "", "fill_value", "", "", "", "", ""]
    assert series.status[7] == "too_few_samples"
    jumps = result.cssd.jump_table().query("file == 'S2'")
    words = [["level known", "fill_value"], ["level", "fill_value"]]
    assert jumps.iloc[:, -3:-1].values.tolist() == words
    alone = cx.fit(TIME, y[2].values, known_jumps=["2016-01-01"]).jump_table()
    assert alone[["kind", "hints"]].values.tolist() == words


@pytest.mark.parametrize("spelling", ["time", "years"])
def test_a_segment_has_the_slope_that_time_explains(spelling):
    years = (2015 + (UP.time - UP.time[0]).dt.days / 365.25).rename("years")
    result = UP.assign_coords(years=years).cssd.fit("time", **MOVING | {"covariates": spelling})
    per_day = (result.coefficient / (1 if spelling == "time" else 365.25)).values.ravel()
    table = result.cssd.segment_table()
    assert_allclose(table.slope, per_day[[0, 1, 2, 2, 3, 4, 5, 6, 7]])
    assert_allclose(
        table.slope_stderr[0] / per_day[0], (result.coefficient_stderr / result.coefficient)[0]
    )
    alone = cx.fit(TIME, UP[2].values, model="constant", covariates=years.values)
    assert_allclose(alone.segment_table().slope, per_day[2], rtol=1e-6)


def test_another_covariate_adds_no_slope():
    result = UP.cssd.fit("time", model="constant", covariates=np.sqrt(np.arange(500)))
    assert not result.cssd.segment_table().slope.any()


@pytest.mark.parametrize("flags", ["", "--pool all", "--pool all --neighbours"])
@pytest.mark.parametrize("output", ["fixed.csv", "fixed.parquet", "fixed.nc", "fixed.zarr"])
def test_the_command_takes_the_step_out(flags, output):
    cssd_xr(f"fit stations out.zarr --dim time {flags}")
    cssd_xr(f"correct out.zarr stations -o {output}")
    if output.endswith((".nc", ".zarr")):
        table = xr.load_dataset(output).to_dataframe().reset_index().dropna()
    else:
        table = (
            pd.read_csv(output, parse_dates=["time"])
            if "csv" in output
            else pd.read_parquet(output)
        )
        assert list(table) == ["file", "time", "up"]
    moved = table.set_index(["file", "time"]).up.to_xarray() - UP
    assert moved.count() == UP.count()
    assert_allclose(moved.sel(file="S2", time=slice("2017-05")).dropna("time"), 30, atol=2)
    assert abs(moved.where((moved.file != "S2") | (moved.time >= np.datetime64(STEP)))).max() < 1e-9


def test_the_command_corrects_vectors_and_results_saved_from_python():
    both = xr.Dataset({"up": UP, "down": -UP})
    both.to_netcdf("both.nc")
    result = both.cssd.fit("time", shared_jumps=True)
    with pytest.warns(UserWarning):  # Zarr's own, of the metadata
        result.cssd.storable().to_zarr("saved.zarr")
    table = table_of("correct saved.zarr both.nc").set_index(["file", "time"])
    expected = result.cssd.corrected(both).to_dataframe().dropna()
    assert_allclose(table[["up", "down"]], expected[["up", "down"]])


def test_the_command_harms_nothing():
    cssd_xr(FIT)
    for output, message in ("stations/S1.csv", "is an input"), ("out.zarr", "exists"):
        assert message in cssd_xr(f"correct out.zarr stations -o {output}", 1).stderr
    assert (
        "different labels" in cssd_xr("correct out.zarr stations/S1.csv stations/S2.csv", 1).stderr
    )
    assert xr.open_zarr("out.zarr").n_jumps.sum() == 1


@pytest.mark.parametrize("common", [True, "neighbours"])
@pytest.mark.parametrize("way", ["memory", "lazy", "job"])
def test_a_folder_that_was_read_is_pooled_as_the_command_pools_it(way, common):
    flags = "" if common is True else "--neighbours"
    cssd_xr(f"fit stations out.zarr --dim time --pool all --known-jumps 2016-01-01 {flags}")
    expected, data = xr.open_zarr("out.zarr").compute(), cx.read("stations", dim="time")
    assert data.time.dims == ("file", "sample")
    keywords = {"x": "time", "pool": True, "known_jumps": ["2016-01-01"], "common": common}
    if way == "job":
        result = cx.run(data, "own.zarr", dim="sample", block_size=3, **keywords).compute()
    else:
        result = (data.chunk(file=3) if way == "lazy" else data).up.cssd.fit("sample", **keywords)
    assert result.fitted.shape == data.up.shape
    ours, theirs = (each.cssd.jump_table() for each in (result, expected))
    pd.testing.assert_frame_equal(
        ours.drop(columns="jump_index"), theirs.drop(columns="jump_index"), check_dtype=False
    )
    last = ours.iloc[3]
    assert data.time.sel(file=last.file)[last.jump_index] == expected.time[theirs.jump_index[3]]
    own = data.time.sel(file="S5").dropna("sample").values
    for name in "common", "fitted", "residual":
        wanted = expected[name].broadcast_like(expected.fitted).sel(file="S5", time=own)
        assert_allclose(result[name].sel(file="S5")[: len(own)], wanted, rtol=1e-6)
    assert abs(result.cssd.corrected(data.up) - data.up).sel(file="S2").max() > 25


def test_python_takes_the_table_of_known_jumps_that_the_command_takes():
    log = pd.DataFrame(
        {"File": ["S1", "S4", "S1"], "Date": ["2016-03-01", "2018-01-01", "2017-01-01"]}
    )
    log.to_csv("log.csv", index=False)
    cssd_xr(f"{FIT} --known-jumps log.csv")
    expected = xr.open_zarr("out.zarr").n_jumps.values
    assert expected.tolist() == [0, 2, 1, 0, 1, 0, 0, 0]
    dated = log.assign(Date=pd.to_datetime(log.Date)).set_index("File")
    for known in "log.csv", Path("log.csv"), log, dated:
        assert_array_equal(UP.cssd.fit("time", known_jumps=known, **MOVING).n_jumps, expected)
    both = xr.Dataset({"up": UP, "down": -UP}).cssd.fit("time", known_jumps=log, **MOVING)
    assert_array_equal(both.n_jumps.sel(variable="down"), expected)
    assert_array_equal(
        cx.run(UP, "df.zarr", dim="time", known_jumps=log, **MOVING).n_jumps, expected
    )


def test_a_name_that_matches_no_series_is_shown_beside_some_that_exist(caplog):
    log = pd.DataFrame({"file": ["s1.csv", "S4"], "date": "2016-03-01"})
    existing = r"file = s1\.csv\. The input has file = S0, S1, S2, S3, S4, \.\.\."
    with pytest.raises(ValueError, match=existing):
        UP.cssd.fit("time", known_jumps=log[:1])
    UP.cssd.fit("time", known_jumps=log)
    assert "1 row(s) name no series" in caplog.text and "The input has file = S0" in caplog.text
