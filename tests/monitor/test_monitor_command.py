"""`cssd-xr monitor`: only what is new goes in, and a state is replaced whole or not at all."""

import errno
import io
import itertools
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from click.testing import CliRunner
from scenes import write_raster

import cssd_xr as cx
from cssd_xr.cli import main
from cssd_xr.io.locations import Location
from cssd_xr.jobs.store import lock_store

NDVI = cx.datasets.cube(9, 10, 120, missing=0.1).ndvi
NDVI[0, 0, 50:], NDVI[0, 0, 90:] = NDVI[0, 0, 50:] - 0.4, NDVI[0, 0, 90:] - 0.8
LINE = "monitor in.nc state.zarr --dim time --min-change 0.15 --block-size 30 --no-progress"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cssd_xr(line, code=0):
    outcome = CliRunner().invoke(main, line.split())
    assert outcome.exit_code == code, outcome.output
    return outcome


def arrive(n, line=LINE, code=0):
    NDVI[..., :n].to_netcdf("new.nc")
    Path("new.nc").replace("in.nc")
    return cssd_xr(line, code)


def stored():
    return xr.open_zarr("state.zarr").load()


def files():
    return {path: path.read_bytes() for path in Path("state.zarr").rglob("*") if path.is_file()}


def alerts(flags=""):
    return pd.read_csv(io.StringIO(cssd_xr(f"jumps state.zarr {flags}").stdout))


def in_memory(n, **keywords):
    state = NDVI[..., :40].cssd.monitor("time", min_change=0.15, **keywords)
    return state.cssd.update(NDVI[..., 40:n])


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("", {}),
        ("--pool all", {"pool": True}),
        pytest.param("--pool all --workers 2", {"pool": True}, marks=pytest.mark.slow),
    ],
)
def test_the_store_is_the_state_of_the_accessor(flags, keywords):
    for n in (40, 120) if "--workers" in flags else (40, 41, 120):  # Each run starts a cluster.
        arrive(n, f"{LINE} {flags}")
        xr.testing.assert_equal(stored(), in_memory(n, **keywords))
    before = files()
    assert "Nothing is new" in cssd_xr(f"{LINE} {flags}").stdout
    assert files() == before
    assert len(alerts()) == stored().n_alerts.sum() > 10


def test_the_log_keeps_every_alert_and_the_other_commands_read_it():
    for n in 40, 70, 120:
        arrive(n)
    table = alerts().query("y == 0 and x == 0")
    assert list(table) == ["y", "x", "alert_location", "alert_confirmed", "alert_change"]
    assert list(table.alert_change.round(1)) == pytest.approx([-0.4, -0.4], abs=0.11)
    assert len(alerts("--between 2013-06-01,").query("y == 0 and x == 0")) == 1
    cssd_xr("maps state.zarr -o maps.nc --direction down")
    np.testing.assert_array_equal(xr.load_dataset("maps.nc").n_jumps, stored().n_alerts)
    cssd_xr("plot state.zarr -o alerts.png")
    assert f"{(stored().alert == 2).sum().item()} confirmed" in cssd_xr("info state.zarr").stdout


def test_only_new_scenes_are_read_and_a_late_one_is_reported(monkeypatch):
    for scene in NDVI.transpose("time", ...)[:61]:
        write_raster(Path(f"all/ndvi_{scene.time.dt.date.item()}.tif"), scene.values)
    Path("scenes").mkdir()
    line, paths = LINE.replace("in.nc", "scenes"), sorted(Path("all").iterdir())
    for path in *paths[:30], *paths[31:60]:
        shutil.copy(path, "scenes")
    cssd_xr(line)
    for path in paths[30], paths[60]:
        shutil.copy(path, "scenes")
    with rasterio.open(Path("scenes", paths[0].name), "r+") as file:
        file.write(file.read() * 0)
    said = cssd_xr(line).stderr
    assert "New: 1 date" in said and "older than the state: 1 date, from 2011-04-26" in said
    assert stored().n_valid.max() <= 60


def test_rows_arrive_in_a_table_whose_stations_have_their_own_dates():
    rows = NDVI[0, :3].to_dataframe().dropna().reset_index().drop(columns="y")
    rows = rows.rename(columns={"x": "station"}).assign(
        station=lambda t: t.station.map("s{:g}".format)
    )
    line = "monitor rows.csv state.zarr --dim time --series station --var ndvi --min-change 0.15"
    first = rows[rows.time < "2012"]
    first.drop(index=5).to_csv("rows.csv", index=False)
    cssd_xr(line)
    rows[::-1].to_csv("rows.csv", index=False)
    assert "older than the state: 1 sample" in cssd_xr(line).stderr
    assert list(alerts().station) == ["s0", "s0"]
    assert "Nothing is new" in cssd_xr(line).stdout


def test_a_single_series_and_several_variables():
    frame = pd.DataFrame({"a": NDVI[0, 0].to_series(), "b": NDVI[0, 1].to_series()})
    for flags in "--var a", "--var a,b", "--var a,b --shared-jumps":
        for n, more in (40, "--overwrite"), (120, ""):
            frame[:n].to_csv("wide.csv")
            cssd_xr(f"monitor wide.csv state.zarr --dim time --min-change 0.15 {flags} {more}")
        assert len(alerts()) == 2


@pytest.mark.slow
@pytest.mark.parametrize("first", [False, True])
def test_a_run_that_fails_at_any_write_leaves_the_old_state_or_the_new(first, monkeypatch):
    write, states = Location.write, [in_memory(40), in_memory(120)]
    arrive(40)
    shutil.move("state.zarr", "old.zarr")
    for limit in itertools.count(0, 4):
        shutil.rmtree("state.zarr", ignore_errors=True)
        first or shutil.copytree("old.zarr", "state.zarr")
        left = itertools.count(limit, -1)

        def failing(file, content, left=left):
            if next(left) <= 0:
                raise OSError(errno.ENOSPC, "No space left on device")
            write(file, content)

        NDVI[..., : 40 if first else 120].to_netcdf("new.nc")
        Path("new.nc").replace("in.nc")
        with monkeypatch.context() as patch:
            patch.setattr(Location, "write", failing)
            code = CliRunner().invoke(main, LINE.split()).exit_code
        if Path("state.zarr/zarr.json").exists():
            assert any(map(stored().equals, states))
            assert len(alerts()) == stored().n_alerts.sum()
        cssd_xr(LINE)
        xr.testing.assert_equal(stored(), states[not first])
        assert len(alerts()) == stored().n_alerts.sum()
        if code == 0:
            break
    assert limit > 20


def test_what_would_corrupt_a_state_is_refused():
    arrive(40)
    before = stored()
    assert "--min-change was 0.15" in arrive(60, LINE.replace("0.15", "0.2"), code=1).output
    assert "method was 'monitor'" in cssd_xr("fit in.nc state.zarr --dim time", code=1).output
    with lock_store(Location.of("state.zarr"), []):
        assert "is in use" in cssd_xr(LINE, code=1).output
    NDVI.assign_coords(x=NDVI.x + 15).to_netcdf("moved.nc")
    assert "another grid" in cssd_xr(LINE.replace("in.nc", "moved.nc"), code=1).output
    xr.testing.assert_identical(stored(), before)
    cssd_xr("fit in.nc fit.zarr --dim time")
    assert "method was 'fit'" in cssd_xr(LINE.replace("state", "fit"), code=1).output
