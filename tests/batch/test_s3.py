"""Input and output on an S3 server that runs on this machine."""

import logging

import fsspec
import pytest
from stores import GIVEN, assert_holds, ndvi_cube

import cssd_xr as cx
from cssd_xr.batch.store import claim_store
from cssd_xr.readers.locations import Location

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
        filesystem.mkdir("bucket")
        yield filesystem
    server.stop()


def test_zarr_to_zarr_with_a_resume_and_the_refusals(s3):
    source, store = "s3://bucket/cube.zarr", "s3://bucket/result.zarr"
    NDVI.chunk(y=2).to_zarr(source, consolidated=False)
    cx.run(source, store, dim="time", block_size=10, **GIVEN)
    s3.rm([f"{store}/status/c/1/0", f"{store}/fitted/c/1/0/0"])
    with claim_store(Location.of(store), []), pytest.raises(RuntimeError, match="in use"):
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
