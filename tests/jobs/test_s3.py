"""Input and output on an S3 server that runs on this machine."""

import io
import logging

import fsspec
import numpy as np
import pytest
import rasterio
import xarray as xr
from click.testing import CliRunner
from scenes import cube, write_scenes
from stores import GIVEN, assert_holds, ndvi_cube

import cssd_xr as cx
from cssd_xr.cli import main
from cssd_xr.io.guard import GraphFiles
from cssd_xr.io.locations import Location
from cssd_xr.jobs.store import Store, lock_store

pytestmark = pytest.mark.slow

NDVI = ndvi_cube(4, 5, 60)


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    absent = str(tmp_path_factory.mktemp("aws") / "absent")
    with pytest.MonkeyPatch.context() as patch:
        for name in "AWS_PROFILE", "AWS_SESSION_TOKEN":
            patch.delenv(name, raising=False)
        for name, value in {
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": absent,
            "AWS_SHARED_CREDENTIALS_FILE": absent,
            "AWS_ENDPOINT_URL": endpoint,
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
        }.items():
            patch.setenv(name, value)
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint})
        patch.setattr(logging.getLogger("werkzeug"), "disabled", True)  # a line per request
        filesystem = fsspec.filesystem("s3", use_listings_cache=False)
        filesystem.makedirs("bucket", exist_ok=True)
        yield filesystem
        Location("s3://bucket").remove()  # The objects would outlive the server.
    server.stop()


def test_zarr_to_zarr_with_a_resume_and_the_refusals(s3):
    source, store = "s3://bucket/cube.zarr", "s3://bucket/result.zarr"
    NDVI.chunk(y=2).to_zarr(source, consolidated=False)
    cx.run(source, store, dim="time", block_size=10, **GIVEN)
    s3.rm([f"{store}/status/c/1/0", f"{store}/fitted/c/1/0/0"])
    with lock_store(Location.of(store), []), pytest.raises(RuntimeError, match="in use"):
        cx.run(source, store, dim="time", **GIVEN)
    cx.run(source, store, dim="time", **GIVEN)
    assert_holds(store, NDVI.cssd.fit("time", **GIVEN))

    s3.copy(f"{source}/ndvi/c/0/0/0", f"{source}/ndvi/c/1/0/0")
    with pytest.raises(ValueError, match=r"cube\.zarr has changed"):
        cx.run(source, store, dim="time", **GIVEN)
    with pytest.raises(FileExistsError, match="not the store"):
        cx.run(NDVI, source, dim="time", overwrite=True)
    assert "fitted" not in cx.run(NDVI, store, dim="time", keep="jumps", overwrite=True)
    assert not s3.exists(f"{store}/fitted")


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_64BIT"])
def test_a_glob_of_netcdf_files(s3, tmp_path, kind):
    pytest.importorskip("h5py")
    for start in 0, 30:
        NDVI[..., start : start + 30].to_netcdf(tmp_path / "part.nc", format=kind)
        s3.put_file(tmp_path / "part.nc", f"bucket/{kind}/{start}.nc")
    cx.run(f"s3://bucket/{kind}/*.nc", tmp_path / "result.zarr", dim="time", **GIVEN)
    assert_holds(tmp_path / "result.zarr", NDVI.cssd.fit("time", **GIVEN))


def test_a_folder_of_tables(s3, tmp_path):
    for name, level in ("north", 1), ("south", 5):
        rows = "".join(f"{t},{level * (t > 9)}\n" for t in range(20))
        s3.pipe(f"bucket/stations/{name}.csv", f"t,level\n{rows}".encode())
    options = {"dim": "t", "model": "constant", "n_jumps": 1}
    result = cx.run("s3://bucket/stations/", tmp_path / "result.zarr", **options)
    assert result.jump_size.isel(jump=0).to_series().to_dict() == {"north": 1, "south": 5}


def test_a_name_is_no_pattern(s3):
    gappy = NDVI.where(NDVI.y > NDVI.y[1])  # Zarr deletes a chunk that holds only NaN.
    cx.run(NDVI, "s3://bucket/run1.zarr", dim="time", block_size=10, **GIVEN)
    for _ in range(2):
        cx.run(gappy, "s3://bucket/run[1].zarr", dim="time", block_size=10, overwrite=True, **GIVEN)
    assert_holds("s3://bucket/run1.zarr", NDVI.cssd.fit("time", **GIVEN))
    assert_holds("s3://bucket/run[1].zarr", gappy.cssd.fit("time", **GIVEN))


def test_classic_netcdf_with_a_worker(s3, tmp_path, store):
    NDVI.to_netcdf(tmp_path / "cube.nc", format="NETCDF3_64BIT")
    s3.put_file(tmp_path / "cube.nc", "bucket/classic.nc")
    cx.run("s3://bucket/classic.nc", store, dim="time", workers=1, block_size=10, **GIVEN)
    assert_holds(store, NDVI.cssd.fit("time", **GIVEN))


@pytest.mark.parametrize(
    "encoding", [{}, {"chunksizes": (1, 100, 100)}, {"chunksizes": (300, 9, 9)}]
)
def test_netcdf4_is_downloaded_about_once(s3, tmp_path, store, monkeypatch, encoding):
    noise = np.random.default_rng(0).random((300, 100, 100), "f4")
    xr.Dataset({"v": (("t", "y", "x"), noise)}).to_netcdf(
        path := tmp_path / "v.nc", encoding={"v": encoding}
    )
    s3.put_file(path, "bucket/v.nc")
    fetched, call = [], type(s3)._call_s3

    async def counted(self, method, *arguments, **keywords):
        answer = await call(self, method, *arguments, **keywords)
        fetched.append(answer["ContentLength"] if method == "get_object" else 0)
        return answer

    monkeypatch.setattr(type(s3), "_call_s3", counted)
    job = {"dim": "t", "model": "constant", "penalty": 50, "delta": 1, "keep": "n_valid"}
    assert (cx.run("s3://bucket/v.nc", store, **job).n_valid == 300).all()
    assert 0.5 < sum(fetched) / path.stat().st_size < 1.2


def test_a_listing_is_never_stale(s3, store):
    source = "s3://bucket/growing.zarr"
    NDVI.to_zarr(source, consolidated=False)
    for cached in fsspec.filesystem("s3"), fsspec.url_to_fs(source)[0]:
        cached.ls(source)
    cx.read(source, "time")
    s3.copy(f"{source}/ndvi", f"{source}/twin", recursive=True)
    assert sorted(cx.read(source, "time")) == ["ndvi", "twin"]


def test_scenes_to_a_map(s3, tmp_path):
    write_scenes(tmp_path, "ndvi_%Y%m%d.tif", cube())
    s3.put(f"{tmp_path}/", "bucket/scenes/", recursive=True)
    cx.run("s3://bucket/scenes", "s3://bucket/scenes.zarr", dim="time", workers=1)
    CliRunner().invoke(main, ["maps", "s3://bucket/scenes.zarr", "-o", "s3://bucket/map[1].tif"])
    with rasterio.open(io.BytesIO(s3.cat_file("bucket/map[1].tif"))) as file:
        assert (file.read(1) == 1).all()


def test_a_store_with_options_of_its_own_that_loses_a_chunk(s3, store, monkeypatch, hasty):
    NDVI.chunk(y=1).to_zarr("s3://bucket/own.zarr", consolidated=False)
    options = {"key": "own", "secret": "own"}
    source = xr.open_zarr("s3://bucket/own.zarr", consolidated=False, storage_options=options)
    assert {array.options["key"] for array in GraphFiles(source).arrays} == {"own"}
    create, chunk = Store.create, "bucket/own.zarr/ndvi/c/2/0/0"
    with monkeypatch.context() as patch, pytest.raises(OSError, match="c/2/0/0 has gone"):
        patch.setattr(Store, "create", lambda *given: (create(*given), s3.mv(chunk, "bucket/away")))
        cx.run(source, store, dim="time", block_size=5, **GIVEN)
    s3.mv("bucket/away", chunk)
    cx.run(source, store, dim="time", **GIVEN)
    assert_holds(store, NDVI.cssd.fit("time", **GIVEN))


def test_a_folder_that_the_console_has_made_is_empty(s3):
    s3.call_s3("put_object", Bucket="bucket", Key="made.zarr/", Body=b"")
    cx.run(NDVI, "s3://bucket/made.zarr", dim="time", **GIVEN)
    assert_holds("s3://bucket/made.zarr", NDVI.cssd.fit("time", **GIVEN))
