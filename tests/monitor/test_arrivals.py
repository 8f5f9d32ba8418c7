"""However samples arrive, each is taken in once, or is counted as left out."""

import errno
import io
import itertools
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scenes import write_raster

from cssd_xr.cli import main
from cssd_xr.io.locations import Location
from cssd_xr.monitor import job

TIME = pd.date_range("2020", periods=110, freq="3D")
LINE = "monitor in.nc state.zarr --dim time --block-size 3 --threads 1"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stations(seed=0, count=7):
    """The first begins late. Each drops at a time of its own."""
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(count, len(TIME))) - 15 * (rng.integers(60, 100, (count, 1)) < range(110))
    y[rng.random(y.shape) < 0.1] = y[0, :20] = np.nan
    return xr.DataArray(y, {"site": [f"s{k}" for k in range(count)], "time": TIME}, name="y")


def cssd_xr(line, code=0):
    outcome = CliRunner().invoke(main, line.split())
    assert code in (outcome.exit_code, None), outcome.output
    return outcome


def arrive(y, line=LINE, code=0):
    y.to_netcdf("new.nc")
    Path("new.nc").replace("in.nc")
    return cssd_xr(line, code)


def stored():
    return xr.open_zarr("state.zarr").load()


def at_once(y, **keywords):
    return y[:, :40].cssd.monitor("time", **keywords).cssd.update(y[:, 40:])


def reaches(rng, y, n_batches):
    """How many samples of each series have arrived with each batch."""
    ends = np.sort(rng.integers(40, len(TIME), (n_batches, len(y))), axis=0)
    return [*ends, np.full(len(y), len(TIME))]


def fail_at(limit, patch):
    write, left = Location.write, itertools.count(limit, -1)

    def failing(file, content):
        if next(left) <= 0:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(file, content)

    patch.setattr(Location, "write", failing)


@pytest.mark.parametrize("seed", range(8))
def test_any_batches_with_repeats_and_absences_give_one_state(seed):
    rng, y, keywords = np.random.default_rng(seed), stations(seed), {"period": "30D"}
    state, had, places = y[:, :40].cssd.monitor("time", **keywords), 40, np.arange(len(TIME))
    for ends in reaches(rng, y, 6):
        starts = had - rng.integers(0, 4, len(y)) * (ends > had)
        batch = y.where((places >= starts[:, None]) & (places < ends[:, None]))
        repeats = int(batch.where(places < np.c_[had]).count())
        batch = batch[rng.permutation(len(y))].dropna("site", how="all").dropna("time", how="all")
        with warnings.catch_warnings(record=True, action="always") as said:
            state, had = state.cssd.update(batch), ends
        assert [str(each.message).split()[0] for each in said] == [str(repeats)] * bool(repeats)
    xr.testing.assert_identical(state, at_once(y, **keywords))
    assert (state.n_valid == y.count("time")).all() and state.n_alerts.sum() >= 6


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_so_do_the_runs_of_the_command_of_which_some_fail(seed, monkeypatch):
    rng, y = np.random.default_rng(seed), stations(seed)
    arrive(y[:, :40])
    for ends in reaches(rng, y, 4):
        arrived = y.where(np.arange(len(TIME)) < ends[:, None])[:, : ends.max()]
        with monkeypatch.context() as patch:
            fail_at(rng.integers(80), patch)
            arrive(arrived, code=None)
        if rng.random() < 0.5 or ends.min() == len(TIME):
            assert "Left out" not in cssd_xr(LINE).output
    xr.testing.assert_equal(stored(), at_once(y))
    assert len(cssd_xr("jumps state.zarr").stdout.splitlines()) == 1 + stored().n_alerts.sum()


@pytest.mark.parametrize("value", [np.nan, 0])
def test_a_scene_with_a_wrong_year_blocks_no_later_one(value):
    y = stations()[1:]
    stray = xr.full_like(y[:, [50]], value).assign_coords(time=[np.datetime64("2201-01-01", "ns")])
    with warnings.catch_warnings(record=True, action="always") as said:
        state = at_once(y[:, :50]).cssd.update(stray)
    assert len(said) == (value == 0)
    xr.testing.assert_equal(state.cssd.update(y[:, 50:]), at_once(y))


def test_new_stations_join_with_their_labels():
    y = stations().assign_coords(height=("site", np.arange(7.0)))
    state = y[:4, :40].cssd.monitor("time").cssd.update(y[4:, :40]).cssd.update(y[::-1, 40:])
    assert list(state.height) == list(y.height) and (state.n_valid == y.count("time")).all()
    assert (state.n_alerts == 1).all()
    with pytest.raises(ValueError, match="other series"):
        state.cssd.update(y.assign_coords(site=range(7)))


def test_a_new_station_takes_the_signal_of_the_only_pool():
    y = (stations(count=30) * 0 + np.random.default_rng(1).normal(size=(30, 110)))[1:]
    y[:, 90:95] += 30
    state = y[:-1, :40].cssd.monitor("time", pool=True).cssd.update(y[:, 40:])
    assert (state.status == 1).all() and not state.n_alerts.any()


@pytest.mark.parametrize("flags", ["--var y", "--var y,z", "--var y --pool all"])
def test_a_table_may_gain_stations_and_lack_rows(flags):
    y = stations(count=11).fillna(0)
    table = xr.Dataset({"y": y, "z": -y}).to_dataframe().reset_index()
    line, old = LINE.replace("in.nc", "in.csv") + f" --series site {flags}", table.site < "s6"
    for rows in [
        table[old & (table.time < TIME[50])],
        table[old & (table.time < TIME[95])].drop(index=170),
        table.drop(index=170),
    ]:
        rows.to_csv("in.csv", index=False)
        assert "Warning" not in cssd_xr(line).output
    assert stored().n_valid.sum() == 1209 * (1 + ("z" in flags))
    log = pd.read_csv(
        io.StringIO(cssd_xr("jumps state.zarr").stdout), parse_dates=["alert_confirmed"]
    )
    latest = stored().cssd.alert_table().query("alert == 2")
    assert len(log) == stored().n_alerts.sum() >= 9
    assert {*zip(latest.site, latest.alert_confirmed, strict=True)} <= {
        *zip(log.site, log.alert_confirmed, strict=True)
    }


def test_a_large_input_is_read_again_only_at_its_latest_dates(monkeypatch):
    monkeypatch.setattr(job, "MOST_REREAD", 0)
    y = stations()
    arrive(y[:, :40])
    arrive(y[:, :60].where((y.site != "s3") | (y.time < TIME[55]))[:, :60])
    said = arrive(y).output
    assert "8 known dates" in said and "Left out" not in said
    xr.testing.assert_equal(stored(), at_once(y))


def test_samples_without_sites_count_on_in_a_job():
    y = stations().drop_vars("time")
    for n in 40, 70, 110:
        arrive(y[:, :n])
    xr.testing.assert_equal(stored(), at_once(y))


def test_scenes_of_one_day_are_all_taken_and_re_date_none():
    def scene(time, name, rows=slice(0)):
        values = np.random.default_rng(time.value).normal(size=(4, 4))
        values[rows] = np.nan
        write_raster(Path(f"in/{name}/ndvi_{time:%Y%m%dT%H%M%S}.tif"), values)

    line, times = LINE.replace("in.nc", "in"), TIME[:41] + pd.Timedelta("585min")
    for time in times[:-1]:
        scene(time, "a")
    cssd_xr(line)
    scene(times[-1], "a", slice(2))
    cssd_xr(line)
    scene(times[-1], "a")
    scene(times[-1] + pd.Timedelta("17min"), "a")
    assert "Warning" not in cssd_xr(line).output
    assert (stored().n_valid == 42).all()


@pytest.mark.slow
def test_an_overwrite_that_fails_at_any_write_keeps_the_old_state_and_its_log(monkeypatch):
    y = stations()
    for n in 40, 110:
        arrive(y[:, :n])
    before, log = stored(), cssd_xr("jumps state.zarr").stdout
    for limit in itertools.count(0, 3):
        with monkeypatch.context() as patch:
            fail_at(limit, patch)
            outcome = arrive(y[2:], f"{LINE} --overwrite --model constant", code=None)
        if not stored().equals(before):
            break
        assert outcome.exit_code and cssd_xr("jumps state.zarr").stdout == log
    assert limit > 20 and "as it was" not in outcome.output
    xr.testing.assert_equal(stored(), y[2:].cssd.monitor("time", model="constant"))
    assert len(cssd_xr("jumps state.zarr").stdout.splitlines()) == 1
    assert "Nothing is new" in cssd_xr(f"{LINE} --model constant").output


def test_a_reader_sees_the_old_state_the_new_one_or_an_error(monkeypatch):
    y = stations()
    arrive(y[:, :40])
    arrive(y[:, :80])
    held = xr.open_zarr("state.zarr")
    arrive(y[:, :90])
    xr.testing.assert_equal(held.compute(), at_once(y[:, :80]))
    with monkeypatch.context() as patch:
        fail_at(45, patch)
        arrive(y, code=1)
    with pytest.raises(RuntimeError):
        held.alert.compute()
    arrive(y)
    xr.testing.assert_equal(held.compute(), at_once(y))


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="It names the files by /proc.")
def test_every_chunk_is_on_the_disk_before_its_state_counts(monkeypatch):
    flushed = []
    arrive(stations()[:, :40])
    monkeypatch.setattr(os, "fsync", lambda n: flushed.append(Path(f"/proc/self/fd/{n}").resolve()))
    arrive(stations())
    root = Path("state.zarr").resolve()
    assert flushed[-2:] == [root / "zarr.json.partial", root]
    assert {*root.glob("*/c.*"), *root.rglob("*.npz"), root / "alert"} <= {*flushed}


def test_labels_of_any_type_can_be_stored():
    y = stations().drop_vars("site").assign_coords(instruments=np.array({"oli", "tirs"}))
    y.cssd.monitor("time").to_zarr("state.zarr", consolidated=False)
    assert "oli" in xr.open_zarr("state.zarr", consolidated=False).instruments.values.item()
