"""Resuming, and what a job refuses to touch."""

import shutil
import threading

import numpy as np
import pytest
import xarray as xr
from stores import GIVEN, assert_holds, ndvi_cube, status_chunks, written_at

import cssd_xr as cx
from cssd_xr.io import lock
from cssd_xr.io.locations import Location
from cssd_xr.jobs import driver
from cssd_xr.jobs.blocks import Blocks
from cssd_xr.jobs.store import JOB_FOLDER, Store, lock_store

NDVI = ndvi_cube(4, 5, 60)


@pytest.fixture
def source(tmp_path):
    NDVI.to_netcdf(tmp_path / "cube.nc", engine="netcdf4")
    return tmp_path / "cube.nc"


def run(source, store, **options):
    return cx.run(source, store, **{"dim": "time", "block_size": 5} | GIVEN | options)


def test_a_resume_writes_only_the_unfinished_blocks(source, store):
    run(source, store)
    before = written_at(store)
    status_chunks(store)[1].unlink()
    status_chunks(store)[2].write_bytes(b"")
    run(source, store, block_size=2, threads=1, model="spline")
    assert sum(before[path] != time for path, time in written_at(store).items()) == 2
    assert_holds(store, NDVI.cssd.fit("time", **GIVEN))


@pytest.mark.parametrize("options", [{}, {"method": "path", "penalty": (5, 50)}])
def test_a_block_without_data_counts_as_done(store, options, caplog):
    caplog.set_level("INFO", "cssd_xr")
    for _ in range(2):
        run(NDVI[0, 0] * np.nan, store, **options)
    assert caplog.messages == ["Nothing is left to do."]


def test_a_pooled_job_resumes_without_scoring_again(source, store, monkeypatch):
    grid = {"penalty": [8, 30], "bandwidth": ["200D"], "pool": ["y", "x"]}
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(driver, "apply_to_block", lambda *_: 1 / 0)
        run(source, store, method="cv", **grid)
    assert not xr.open_zarr(store).status.any()
    monkeypatch.setattr(driver, "summarise_block", None)
    result = run(source, store, method="cv", **grid)
    xr.testing.assert_allclose(result.compute(), NDVI.cssd.cross_validate("time", **grid))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"penalty": 30}, "penalty was 25 and is now 30"),
        ({"delta": 0.1}, "delta was not given and is now 0.1"),
        ({"keep": "jumps"}, "keep was not given"),
        ({"method": "cv"}, "method was 'fit' and is now 'cv'"),
    ],
)
def test_changed_settings_are_refused_by_name(source, store, change, message):
    run(source, store)
    before = written_at(store)
    with pytest.raises(ValueError, match=f"{message}.*overwrite=True"):
        run(source, store, **change)
    assert written_at(store) == before


def test_a_changed_map_of_penalties_is_refused(source, store):
    run(source, store, penalty=xr.DataArray([5.0, 10, 20, 40], dims="y"))
    with pytest.raises(ValueError, match="penalty was 'array"):
        run(source, store, penalty=xr.DataArray([5.0, 10, 20, 41], dims="y"))


def test_a_changed_file_is_refused_until_overwrite(source, store):
    run(source, store)
    (-NDVI).to_netcdf(source, engine="netcdf4")
    with pytest.raises(ValueError, match=r"the input cube\.nc has changed"):
        run(source, store)
    run(source, store, overwrite=True)
    assert_holds(store, (-NDVI).cssd.fit("time", **GIVEN))


def test_one_changed_chunk_of_a_zarr_input_is_refused(tmp_path, store):
    source = tmp_path / "cube.zarr"
    NDVI.chunk(y=1).to_zarr(source, consolidated=False)
    run(source, store)
    shutil.copyfile(source / "ndvi/c/0/0/0", source / "ndvi/c/3/0/0")
    with pytest.raises(ValueError, match=r"the input cube\.zarr has changed"):
        run(source, store)


@pytest.mark.parametrize("lazy", [False, True])
def test_one_changed_value_of_an_array_is_refused(store, lazy):
    same, changed = NDVI.copy(), NDVI.copy()
    changed[3, 4, 59] = 7
    first, same, changed = (each.chunk(y=1) if lazy else each for each in (NDVI, same, changed))
    run(first, store)
    run(same, store)
    with pytest.raises(ValueError, match="the input ndvi has changed"):
        run(changed, store)


def test_a_moved_input_resumes(source, store, tmp_path):
    run(source, store)
    status_chunks(store)[0].unlink()
    (tmp_path / "elsewhere").mkdir()
    assert run(source.rename(tmp_path / "elsewhere" / source.name), store).status.all()


def test_the_input_is_never_overwritten(source, store, tmp_path):
    run(source, store)
    (tmp_path / "link.zarr").symlink_to(store)
    lazy = xr.open_zarr(store).fitted + 1
    for given, output in [
        (source, source),
        (source, tmp_path),
        (store, store / "inner.zarr"),
        (tmp_path / "link.zarr", store),
        (lazy, store),
    ]:
        var = None if given is source or given is lazy else "fitted"
        with pytest.raises(ValueError, match="overlaps the input"):
            run(given, output, var=var, overwrite=True)
    assert_holds(store, NDVI.cssd.fit("time", **GIVEN))


def test_other_files_and_folders_are_never_overwritten(source, tmp_path):
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis" / "draft.txt").write_text("years of work")
    NDVI.to_zarr(tmp_path / "other.zarr", consolidated=False)
    before = sorted(tmp_path.rglob("*"))
    for name in "thesis", "thesis/draft.txt", "other.zarr":
        with pytest.raises(FileExistsError, match="not the store of a cssd-xr job"):
            run(source, tmp_path / name, overwrite=True)
    assert sorted(tmp_path.rglob("*")) == before


def test_a_store_in_use_is_refused(source, store):
    with (
        lock_store(Location.of(store), []),
        pytest.raises(RuntimeError, match="in use by process"),
    ):
        run(source, store, overwrite=True)
    assert run(source, store).status.all()


@pytest.mark.slow
def test_a_claim_from_another_machine_holds_while_it_beats(source, store, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT", 0.2)
    foreign = Location.of(store) / JOB_FOLDER / "node7+12+0+abc.claim"
    foreign.write(b"")
    stop = threading.Event()
    heart = threading.Thread(target=lock._send_heartbeats, args=(foreign, stop))
    heart.start()
    try:
        with pytest.raises(RuntimeError, match="in use by process 12 on node7"):
            run(source, store)
    finally:
        stop.set()
        heart.join()
    assert run(source, store).status.all()
    assert not foreign.exists()


def test_a_worker_of_an_ended_job_cannot_write(source, store):
    run(source, store)
    with lock_store(Location.of(store), []) as held:
        assert not len(held.unfinished(Blocks({"y": 4, "x": 5}, {"y": 1, "x": 5})))
    with pytest.raises(RuntimeError, match="lock on the store is not there"):
        Store.write(held, {}, {"noise": xr.Variable(("y", "x"), np.zeros((4, 5)))})
    assert_holds(store, NDVI.cssd.fit("time", **GIVEN))
