"""Input that changes, jobs that cannot start, and reads and writes that fail."""

import contextlib
import errno
import functools
import http.server
import itertools
import os
import random
import shutil
import socket
import threading
import time
from concurrent.futures import CancelledError
from pathlib import Path

import dask.array
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr
from fsspec.implementations.local import LocalFileSystem
from scenes import write_raster
from stores import GIVEN, assert_holds, loaded, ndvi_cube, status_chunks, written_at

import cssd_xr as cx
from cssd_xr.io import lock
from cssd_xr.io.guard import Loader
from cssd_xr.io.locations import Location
from cssd_xr.jobs.executors import Threads
from cssd_xr.jobs.store import Store, lock_store

pytestmark = pytest.mark.usefixtures("hasty")

NDVI = ndvi_cube(6, 4, 60)
NDVI[4] = np.nan  # Zarr leaves this chunk out.


@functools.cache
def expected():
    return NDVI.cssd.fit("time", **GIVEN)


def run(source, store, **options):
    return cx.run(source, store, **{"dim": "time", "block_size": 4, "threads": 1} | GIVEN | options)


def write(array, path, **how):
    if path.suffix == ".zarr":
        array.chunk(y=1).to_zarr(path, mode="w", **{"consolidated": False} | how)
    else:
        array.to_netcdf(path.with_suffix(".new"), engine="netcdf4")
        path.with_suffix(".new").replace(path)
    return path


@contextlib.contextmanager
def after_two_blocks(event):
    count, write = itertools.count(1), Store.write

    def write_and_see(*arguments):
        write(*arguments)
        if next(count) == 2:
            time.sleep(0.02)  # A file's time has steps of some milliseconds.
            event()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Store, "write", write_and_see)
        yield


@pytest.mark.parametrize("opened", [False, True])
@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("part", ["cube.zarr", "cube.zarr/ndvi", "chunk", "mount"])
def test_a_zarr_input_that_vanishes(tmp_path, store, part, zarr_format, opened):
    path = write(NDVI, tmp_path / "cube.zarr", zarr_format=zarr_format)
    chunk = "cube.zarr/ndvi/" + ("c/2/0/0" if zarr_format == 3 else "2.0.0")
    lost = tmp_path / {"chunk": chunk, "mount": "cube.zarr"}.get(part, part)

    def vanish():
        lost.rename(tmp_path / "away")
        if part == "mount":
            lost.mkdir(), os.utime(lost, (0, 0))

    source = xr.open_zarr(path, consolidated=False).ndvi * 1 if opened else path
    with after_two_blocks(vanish), pytest.raises(OSError, match=r"cube\.zarr.* has gone"):
        run(source, store)
    (tmp_path / "away").replace(lost)
    run(source, store)
    assert_holds(store, expected())


@pytest.mark.parametrize("opened", [False, True])
@pytest.mark.parametrize("name", ["cube.zarr", "cube.nc"])
def test_an_input_that_is_rewritten(tmp_path, store, name, opened):
    path = write(NDVI, tmp_path / name)
    how = {"consolidated": False} if name.endswith("zarr") else {}
    with (
        xr.open_dataset(path, cache=False, **how) as data,
        after_two_blocks(lambda: write(-NDVI, path)),
        pytest.raises(OSError, match=f"{name}.* has changed"),
    ):
        run(data.chunk(y=1) if opened else path, store)
    assert len(status_chunks(store)) == 2


def test_a_failed_job_leaves_no_thread_reading(store):
    """Or netCDF could crash in the caller's next use of it."""
    slow_read, events = threading.Event(), []

    def read(block, block_id):
        if not threading.current_thread().name.startswith("cssd-xr"):  # for the digest
            return block
        if block_id[0] == 1:
            slow_read.wait(10)
            raise LookupError("broken")
        if block_id[0] > 1:
            events.append("begun")
            slow_read.set()
            time.sleep(0.5)
            events.append("ended")
        return block

    source = NDVI.copy(data=NDVI.chunk(y=1).data.map_blocks(read, meta=NDVI.values))
    with pytest.raises(LookupError, match="broken"):
        run(source, store, threads=2)
    assert events.count("begun") == events.count("ended") > 0


def test_no_read_begins_after_the_end():
    with Threads(1) as threads:
        read = functools.partial(Loader({}), NDVI.to_dataset())
        threads.pool.submit(read).result()
        threads.shutdown.close(0)
        assert isinstance(threads.pool.submit(read).exception(), CancelledError)


def test_a_scene_that_is_rewritten(tmp_path, store):
    names = list(NDVI.time.dt.strftime("%F").values)
    stack = functools.partial(
        write_raster, tmp_path / "stack.tif", descriptions=names, blockysize=1
    )
    stack(NDVI.transpose("time", ...))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cssd_xr.readers.rasters.reader.PIXELS_PER_OPENING", 1)
        with (
            after_two_blocks(lambda: stack(-NDVI.transpose("time", ...))),
            pytest.raises(OSError, match=r"stack\.tif has changed"),
        ):
            run(tmp_path / "stack.tif", store)


def test_a_change_that_keeps_an_old_time(tmp_path, store):
    other, path = write(-NDVI, tmp_path / "other.zarr"), write(NDVI, tmp_path / "cube.zarr")
    ours, theirs = (each / "ndvi/c/3/0/0" for each in (path, other))
    shutil.copy2(ours, tmp_path / "kept")
    with (
        after_two_blocks(lambda: shutil.copy2(theirs, ours)),
        pytest.raises(OSError, match="changed"),
    ):
        run(path, store)
    rows = [file.parent.name for file in status_chunks(store)]  # A later one may have got through.
    assert rows[:3] == ["0", "1", "2"] and "3" not in rows
    shutil.copy2(tmp_path / "kept", ours)
    run(path, store)
    assert_holds(store, expected())


def test_a_change_that_no_reading_saw_undoes_the_run(tmp_path, store, monkeypatch):
    monkeypatch.setattr("cssd_xr.io.guard.MOST_CHECKED_PER_READ", 0)
    with (
        xr.open_dataset(path := write(NDVI, tmp_path / "cube.nc"), chunks={"y": 1}) as data,
        after_two_blocks(lambda: write(-NDVI, path)),
        pytest.raises(OSError, match="has changed"),
    ):
        run(data, store)
    assert not status_chunks(store)


@pytest.mark.parametrize("part", ["ndvi", "ndvi/c/0/0/0"])
def test_links_in_a_store_are_followed(tmp_path, store, part):
    path = write(NDVI, tmp_path / "cube.zarr")
    (path / part).rename(tmp_path / "real")
    (path / part).symlink_to(tmp_path / "real")
    (path / "ndvi/c/loop").symlink_to(path / "ndvi/c")
    run(path, store)
    os.utime(path / "ndvi/c/0/0/0", (0, 0))
    with pytest.raises(ValueError, match="has changed"):
        run(path, store)


def test_a_source_that_cannot_be_pickled_runs_on_threads(store):
    lock = threading.Lock()
    run(NDVI.copy(data=NDVI.chunk(y=1).data.map_blocks(lambda block: lock and block)), store)
    assert_holds(store, expected())


def test_litter_is_no_change(tmp_path, store):
    path = write(NDVI, tmp_path / "cube.zarr")

    def browse():
        for folder in path, path / "ndvi" / "c", store:
            (folder / ".DS_Store").write_text(str(time.time()))

    store.mkdir(), (store / ".DS_Store").touch()
    with after_two_blocks(browse):
        run(path, store)
    status_chunks(store)[0].unlink()
    browse()
    run(path, store)
    assert_holds(store, expected())


def test_overwrite_keeps_the_old_store_unless_the_job_can_start(tmp_path, store):
    run(path := write(NDVI, tmp_path / "cube.zarr"), store)
    before = written_at(store)
    with pytest.raises(FileNotFoundError, match="scheduler"):
        run(path, store, overwrite=True, scheduler="schedular.json", threads=None)
    with pytest.raises((ValueError, TypeError)):
        run(NDVI.assign_coords({"..": NDVI.x}), store, overwrite=True)
    (path / "ndvi/c/0/0/0").write_bytes(b"not a chunk")
    with pytest.raises(RuntimeError, match=r"(?i)zstd"):
        run(path, store, overwrite=True)
    assert written_at(store) == before
    assert_holds(store, expected())


def test_a_parameter_that_is_read_from_the_output_is_not_wiped(tmp_path, store):
    result = run(path := write(NDVI, tmp_path / "cube.nc"), store)
    hidden = dask.array.from_delayed(
        dask.delayed(lambda: loaded(store).penalty.values)(), (6, 4), float
    )
    for penalty in result.penalty, result.penalty.copy(data=hidden):
        run(path, store, overwrite=True, penalty=penalty.fillna(25))
        assert_holds(store, expected())


def test_input_inside_the_output_is_refused(tmp_path, store):
    result = run(path := write(NDVI, tmp_path / "cube.nc"), store)
    with pytest.raises(ValueError, match=r"overlaps the input.*load it"):
        run(path, store, overwrite=True, delta=result.fitted)
    with pytest.raises(ValueError, match="overlaps the input"):
        run(cx.read(path.rename(store / "cube.nc"), "time"), store, overwrite=True)
    assert (store / "cube.nc").exists()


def test_the_name_of_the_working_folder_is_no_pattern(tmp_path, monkeypatch):
    for name, sign in ("run[1]", 1), ("run1", -1):
        (tmp_path / name).mkdir()
        write(sign * NDVI, tmp_path / name / "cube.nc")
    monkeypatch.chdir(tmp_path / "run[1]")
    run("*.nc", "out[1].zarr")
    assert_holds(Path("out[1].zarr"), expected())


@contextlib.contextmanager
def failing_at_random(seed, share=0.05):
    """Of the operations on files: half before they act, and half after."""
    rng, failures = random.Random(seed), []

    def fail(name):
        if rng.random() < share / 2:
            failures.append(name)
            raise rng.choice(
                [OSError(errno.EIO, "injected"), TimeoutError(), ConnectionResetError()]
            )

    def flaky(function, name):
        def call(*arguments, **keywords):
            fail(name)
            result = function(*arguments, **keywords)
            fail(name)
            return result

        async def awaited(self, *arguments, **keywords):
            fail(name)
            result = await function(self, *arguments, **keywords)
            fail(name)
            return result

        return awaited if name in ("get", "set", "delete") else call

    with pytest.MonkeyPatch.context() as patch:
        for owner, names in (
            (zarr.storage.LocalStore, ["get", "set", "delete"]),
            (LocalFileSystem, ["cat_file", "ls", "rm"]),
            (Path, ["write_bytes"]),
            (rasterio, ["open"]),
        ):
            for name in names:
                patch.setattr(owner, name, flaky(getattr(owner, name), name))
        yield failures


@pytest.mark.parametrize("seed", range(6))
def test_reads_and_writes_that_fail_at_random(tmp_path, store, eager_staging, seed):
    source, options = tmp_path / "input", {"threads": 2, "overwrite": True}
    if seed % 3 == 0:
        NDVI.transpose("time", ...).chunk(time=1).to_zarr(source, consolidated=False)
    elif seed % 3 == 1:
        source = write(NDVI, tmp_path / "cube.nc")
        options |= {"method": "cv", "penalty": [10, 25], "pool": ["y", "x"]}
    else:
        for image in NDVI.transpose("time", ...):
            write_raster(source / f"{image.time.dt.strftime('%F').item()}.tif", image)
    run(source, tmp_path / "undisturbed.zarr", **options)
    with failing_at_random(seed) as failures:
        for _ in range(2):
            run(source, store, **options)
    assert len(failures) > 20 and {"get", "write_bytes"} <= set(failures)
    xr.testing.assert_identical(loaded(store), loaded(tmp_path / "undisturbed.zarr"))


def test_retries_are_bounded_and_spare_a_full_disk(store, monkeypatch):
    for code, attempts in (errno.EIO, 7), (errno.ENOSPC, 1):
        calls = []

        def failing(*_, code=code, calls=calls):
            calls.append(1)
            raise OSError(code, os.strerror(code))

        monkeypatch.setattr(Path, "write_bytes", failing)
        with pytest.raises(OSError, match=os.strerror(code)):
            run(NDVI, store)
        assert len(calls) == attempts


def test_the_heart_beats_on_after_a_failed_stat(store, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT", 0.01)
    faults, info = (
        [FileNotFoundError(), *[OSError(errno.EIO, "injected")] * 9],
        LocalFileSystem.info,
    )

    def failing(*arguments, **keywords):
        if faults:
            raise faults.pop()
        return info(*arguments, **keywords)

    with lock_store(Location.of(store), []) as held:
        monkeypatch.setattr(LocalFileSystem, "info", failing)
        file, deadline = Path(held.lock.url), time.monotonic() + 10
        while faults or not file.read_bytes():
            assert time.monotonic() < deadline
            if faults:
                file.write_bytes(b"")
            time.sleep(0.01)


def test_a_container_with_the_same_host_name_is_not_taken_for_dead(store, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT", 0.1)
    with monkeypatch.context() as patch:
        patch.setattr(lock, "_process_table", lambda: "another")
        patch.setattr(lock.psutil.Process, "create_time", lambda _: 1.0)
        held = lock_store(Location.of(store), [])
        held.__enter__()
    with pytest.raises(RuntimeError, match=f"in use by process .* on {socket.gethostname()}"):
        run(NDVI, store)
    held.__exit__(None, None, None)


def test_a_resume_does_not_depend_on_how_the_system_spells_paths(tmp_path, store, monkeypatch):
    """On Windows, pathlib has backslashes and fsspec has slashes."""
    run(path := write(NDVI, tmp_path / "cube.zarr"), store)
    before, resolve = written_at(store), Path.resolve
    monkeypatch.setattr(
        Path, "resolve", lambda self, **how: Path(str(resolve(self, **how)).replace("/", "\\"))
    )
    run(path.rename(tmp_path.parent / path.name), store)
    assert written_at(store) == before
    shutil.rmtree(tmp_path.parent / path.name)


def test_chunks_of_unequal_length(store):
    """Newer Zarr has such chunks too, and xarray then lists their lengths."""
    array = NDVI.copy()
    array.encoding["preferred_chunks"] = {"y": (1, 3, 2), "x": 4, "time": (50, 10)}
    run(array, store)
    assert_holds(store, expected())


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_zarr_over_http_without_a_listing(tmp_path, store, zarr_format, monkeypatch):
    class Handler(http.server.SimpleHTTPRequestHandler):
        def list_directory(self, path):
            self.send_error(403)

        def log_message(self, *_):
            pass

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    write(NDVI, tmp_path / "cube.zarr", zarr_format=zarr_format, consolidated=True)
    write(NDVI, tmp_path / "bare.zarr", zarr_format=zarr_format)
    write(NDVI, tmp_path / "cube.nc")
    handler = functools.partial(Handler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = "http://{}:{}".format(*server.server_address)
        try:
            for name in "cube.zarr", "cube.nc":
                run(f"{address}/{name}", store, overwrite=True)
                status_chunks(store)[0].unlink()
                run(f"{address}/{name}", store)
                assert_holds(store, expected())
            with pytest.raises(ValueError, match="needs consolidated metadata"):
                run(f"{address}/bare.zarr", store)
        finally:
            server.shutdown()
