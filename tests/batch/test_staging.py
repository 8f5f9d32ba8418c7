"""Input that is stored image by image is regrouped."""

import collections

import pytest
import zarr
from stores import GIVEN, assert_holds, ndvi_cube, status_chunks

import cssd_xr as cx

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
