"""Input that is stored image by image is regrouped."""

import collections
import itertools

import pytest
import xarray as xr
import zarr
from stores import GIVEN, assert_holds, ndvi_cube, status_chunks

import cssd_xr as cx
from cssd_xr.io.lazy import windowed
from cssd_xr.jobs import driver, staging
from cssd_xr.jobs.blocks import Blocks, plan_blocks

NDVI = ndvi_cube(6, 8, 30)


def test_one_image_per_chunk_is_read_once_even_across_a_resume(
    tmp_path, store, eager_staging, hasty, monkeypatch
):
    source = tmp_path / "images.zarr"
    NDVI.transpose("time", ...).chunk(time=1).to_zarr(source, consolidated=False)
    reads, get = collections.Counter(), zarr.storage.LocalStore.get

    async def counting(self, key, *arguments, **keywords):
        if key == "ndvi/c/20/0/0" and not reads["repaired"]:
            raise OSError("the disk hiccuped")
        reads[key] += key.startswith("ndvi/c/")
        return await get(self, key, *arguments, **keywords)

    monkeypatch.setattr(zarr.storage.LocalStore, "get", counting)
    monkeypatch.setattr(zarr.storage.LocalStore, "get_sync", None, raising=False)
    with pytest.raises(OSError, match="hiccuped"):
        cx.run(source, store, dim="time", block_size=4, threads=1, **GIVEN)
    reads["repaired"] = 1
    cx.run(source, store, dim="time", **GIVEN)
    assert [reads[f"ndvi/c/{step}/0/0"] for step in range(14)] == [1] * 14
    assert max(reads.values()) == 2
    assert len(status_chunks(store)) == 12
    assert_holds(store, NDVI.cssd.fit("time", **GIVEN))
    assert [path.name for path in (store / "_cssd_xr").iterdir()] == ["zarr.json"]


def images(tmp_path, array=NDVI):
    array.transpose("time", ...).chunk(time=1).to_zarr(tmp_path / "images.zarr", consolidated=False)
    return tmp_path / "images.zarr"


def stopping(patch, after):
    """Let the job fail once it has written some scratch files."""
    written, write = [], staging.Slabs.write

    def failing(self, slab, data):
        if len(written) >= after:
            raise MemoryError
        write(self, slab, data)
        written.append(self.folder.name)

    patch.setattr(staging.Slabs, "write", failing)
    return written


@pytest.mark.parametrize("after", [2, 17, 40])
def test_a_resume_keeps_the_shapes_of_all_stages(
    tmp_path, store, eager_staging, monkeypatch, after
):
    monkeypatch.setattr(staging, "SLAB_VALUES", 2 * 6 * 8)
    monkeypatch.setattr(staging, "MOST_FILES", 2)
    job = {"dim": "time", "block_size": 3, "threads": 1, **GIVEN}
    source = images(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        stopping(patch, after)
        cx.run(source, store, **job)
    monkeypatch.setattr(staging, "SLAB_VALUES", 3 * 6 * 8)
    rest = stopping(monkeypatch, 1000)
    cx.run(source, store, **job)
    assert rest.count("stage-0") == max(15 - after, 0) and rest[-1] == "stage-3"
    assert_holds(store, NDVI.cssd.fit("time", **GIVEN))


def test_a_lost_scratch_file_is_made_again(tmp_path, store, eager_staging, monkeypatch):
    source = images(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(driver, "apply_to_block", lambda *_: 1 / 0)
        cx.run(source, store, dim="time", block_size=4, **GIVEN)
    next(store.rglob("stage-0/at-7*")).unlink()
    cx.run(source, store, dim="time", **GIVEN)
    assert_holds(store, NDVI.cssd.fit("time", **GIVEN))


@pytest.mark.parametrize(
    ("times", "side"), [(200, 1000), (2000, 1000), (20_000, 1000), (200, 10_000)]
)
def test_files_and_pieces_grow_with_the_data_alone(times, side):
    sizes = {"time": times, "y": side, "x": side}
    encoding = {"preferred_chunks": sizes | {"time": 1}}
    array = xr.DataArray(windowed(None, sizes, "f4"))
    array.encoding = encoding
    blocks = plan_blocks(array, ["y", "x"], 2**20 // times)
    shapes = staging._shapes(array.variable, "time", blocks, staging.SLAB_VALUES)
    grids = [Blocks(sizes, shape) for shape in shapes]
    assert sum(map(len, grids[:-1])) < 4 * array.size / staging.SLAB_VALUES
    for files, readers in itertools.pairwise(grids):
        assert len(list(files.touching(readers[len(readers) // 2]))) <= 4 * staging.MOST_FILES
