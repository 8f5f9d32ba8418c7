"""All that version 0.7.0 offered and stored is still there. Never write its stores again."""

import shutil

import added_in_070 as added
import pytest
import xarray as xr
from old_stores import command
from records import assert_kept, read

INTERFACE, STORES = (read(f"{added.FOLDER}/{name}") for name in ("interface", "old_stores"))


@pytest.mark.parametrize("part", INTERFACE)
def test_nothing_is_lost_or_changed(part):
    assert_kept(added.PARTS[part](), INTERFACE[part], part)


@pytest.mark.parametrize("name", STORES)
def test_a_store_opens_whole(name):
    assert_kept(added.contents(name), STORES[name])


@pytest.mark.parametrize("name", added.RESULTS)
def test_its_jump_and_its_segments_are_listed(name):
    result = xr.open_zarr(added.path(name))
    assert len(result.cssd.jump_table(min_change=0.2)) == 1
    assert len(result.cssd.segment_table()) == 9 + result.n_jumps.sum().compute()


def test_a_saved_state_goes_on():
    state = xr.load_dataset(added.path("state"))
    assert not state.n_alerts.any()
    alerts = state.cssd.update(added.LATER).cssd.alert_table()
    assert alerts[["y", "x", "alert"]].values.tolist() == [[30, 30, 2]]


def test_the_store_of_the_command_goes_on(tmp_path):
    store = shutil.copytree(added.path("monitor"), tmp_path / "monitor.zarr")
    assert len(command("jumps", store).splitlines()) == 1
    added.monitor(added.NDVI, store)
    assert len(command("jumps", store).splitlines()) == 2
