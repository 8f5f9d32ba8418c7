"""Workers of another version, paused workers, and tasks of several blocks."""

import itertools
import subprocess
import sys
import time
from collections import Counter

import numpy as np
import pytest
import xarray as xr
from distributed import Client, Status, futures_of
from stores import GIVEN, assert_holds, ndvi_cube, status_chunks

import cssd_xr as cx
from cssd_xr.api.accessors import analysis_of
from cssd_xr.jobs import counts, driver, executors, tasks
from cssd_xr.jobs.blocks import Slicer
from cssd_xr.jobs.job import run_job

NDVI = ndvi_cube(6, 8, 40)


@pytest.fixture
def client():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    loopback |= {"worker_dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with Client(processes=False, n_workers=1, threads_per_worker=2, **loopback) as client:
        yield client


def test_a_worker_of_another_version_is_refused(client, store, monkeypatch):
    cx.run(NDVI, store, dim="time", **GIVEN)
    monkeypatch.setattr("cssd_xr._version.__version__", "0.1.0")  # which is where a worker looks
    for output in store, store.with_name("new.zarr"):
        with pytest.raises(RuntimeError, match=r"another version of cssd-xr \(0\.1\.0\)"):
            cx.run(NDVI, output, dim="time", overwrite=True)
    assert_holds(store, NDVI.cssd.fit("time", **GIVEN))
    assert not status_chunks(store.with_name("new.zarr"))


@pytest.mark.slow
def test_a_paused_worker_is_reported_and_ends_the_job(client, store, monkeypatch, caplog):
    def pause(dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = False
        dask_worker.status = Status.paused

    client.run(pause)
    monkeypatch.setattr(executors, "_COUNT_SECONDS", 0.1)
    monkeypatch.setattr(executors, "PAUSE_SECONDS", 0.5)
    with pytest.raises(RuntimeError, match=r"paused for lack of memory.*smaller block_size="):
        cx.run(NDVI, store, dim="time", **GIVEN)
    assert "has paused for lack of memory" in caplog.text


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "cv", "penalty": [9, 30], "pool": "y"}, {"method": "path", "penalty": (5, 50)}],
)
def test_a_resume_with_a_smaller_block_size_solves_less_at_once(store, monkeypatch, options):
    job = {"dim": "time", **GIVEN, **options}
    whole = cx.run(NDVI.astype("f4"), store, block_size=24, **job).compute()
    for chunk in status_chunks(store):
        chunk.unlink()
    sizes, solve = [], driver.Work.compute
    monkeypatch.setattr(
        driver.Work, "compute", lambda *a: sizes.append(a[2].ndvi[..., 0].size) or solve(*a)
    )
    xr.testing.assert_identical(
        cx.run(NDVI.astype("f4"), store, block_size=5, **job).compute(), whole
    )
    assert max(sizes) == 5


@pytest.mark.slow
def test_a_script_without_the_main_guard_gets_one_line(tmp_path):
    script = (
        "import cssd_xr as cx\ncx.run(cx.datasets.cube(2, 2), 'out.zarr', dim='time', workers=2)"
    )
    (tmp_path / "job.py").write_text(script)
    command = [sys.executable, "job.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert done.returncode == 1
    (line,) = done.stderr.splitlines()
    assert 'if __name__ == "__main__":' in line


@pytest.mark.parametrize("lazy", [False, True])
def test_tasks_of_several_blocks_give_the_same_store_and_count(store, monkeypatch, lazy):
    monkeypatch.setattr(tasks, "THREADS_PER_BLOCK", 1)
    lengths, run_steps = [], tasks.run_steps
    monkeypatch.setattr(tasks, "run_steps", lambda *a: lengths.append(len(a[3])) or run_steps(*a))
    source, job = (
        NDVI.chunk(y=2, x=3) if lazy else NDVI,
        {"dim": "time", "block_size": 1, "threads": 3},
    )
    expected = NDVI.cssd.fit("time")
    with monkeypatch.context() as patch:
        patch.setattr(counts, "count", lambda _, regions: Counter(unread=len(list(regions))))
        assert run_job(source, store, "fit", job, analysis_of, counting=True) == counts.counts_of(
            expected.variables
        )
    assert (max(lengths), sum(lengths)) == (3, 48)
    for chunk in status_chunks(store)[5:]:
        chunk.unlink()
    assert run_job(source, store, "fit", job, analysis_of, counting=True) == counts.counts_of(
        expected.variables
    )
    assert_holds(store, expected)


def test_a_thousand_threads_get_tasks_of_fifty_blocks():
    assert tasks.blocks_per_task(1000, 238_000) == 50
    assert tasks.blocks_per_task(4000, 238_000) == 59
    assert tasks.blocks_per_task(1000, 1500) == tasks.blocks_per_task(16, 238_000) == 1


def test_a_block_of_a_dask_source_carries_only_its_own_graph():
    sizes = set()
    for n in 20, 2000:
        array = xr.DataArray(np.arange(n * 6.0).reshape(n, 6), dims=["s", "t"]).chunk(s=3, t=4)
        data = (array + 1).assign_coords(x=array).to_dataset(name="v")
        for start, stop in itertools.pairwise([0, 1, 8, 20]):
            part = Slicer(data)({"s": slice(start, stop)})
            xr.testing.assert_identical(part.compute(), data.isel(s=slice(start, stop)).compute())
        sizes.add(len(dict(part.v.data.dask)))
    assert max(sizes) < 2 * min(sizes) < 100


def test_a_source_that_is_shuffled_among_the_workers(client, store):
    shuffled = NDVI.chunk(time=5).data.rechunk((2, 8, 40), method="p2p")
    for size in 5, 48:
        cx.run(
            NDVI.copy(data=shuffled), store, dim="time", block_size=size, overwrite=True, **GIVEN
        )
        assert_holds(store, NDVI.cssd.fit("time", **GIVEN))
    with pytest.raises(ValueError, match="only by its Client"):
        cx.run(NDVI.chunk(y=2).persist(), store, dim="time", threads=1, overwrite=True)


def test_a_pool_of_data_that_the_cluster_holds(client):
    held = NDVI.chunk(y=2).persist().cssd.fit("time", pool=True)
    xr.testing.assert_equal(held.n_jumps.compute(), NDVI.cssd.fit("time", pool=True).n_jumps)


def test_data_that_the_cluster_has_lost_is_not_blamed_on_the_scheduler(client):
    held, cluster = NDVI.chunk(y=2).persist(), executors.Cluster(client)
    client.cancel(futures_of(held))
    (future,) = cluster.submit([executors.Task(print, (held,), 1)])
    while not future.done():
        time.sleep(0.01)
    with pytest.raises(RuntimeError, match="no longer holds the data"):
        cluster.check(future)
