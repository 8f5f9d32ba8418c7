"""The groups of one file as raw variables, through the library that can read it."""

import contextlib
import functools
import io
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import Any, NamedTuple

import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from ..locations import Location
from ..zarrs import RetryingStore
from . import classic

BLOCK_BYTES, KEPT_BLOCKS = 2**20, 64
"""What is fetched of a remote HDF5 file at once, and how much of that a process keeps."""

Variables = dict[Any, xr.Variable]


class Groups(NamedTuple):
    """The root has the path ""."""

    paths: Callable[[], list[str]]
    load: Callable[[str], tuple[Variables, dict[Any, Any]]]


def zarr_groups(store: Location) -> Groups:
    import zarr

    how: dict[str, Any] = {"consolidated": store.is_web, "decode_cf": False, "chunks": None}

    def paths() -> list[str]:
        root = zarr.open_group(RetryingStore.at(store), mode="r", use_consolidated=store.is_web)
        members = root.members(max_depth=None)
        return ["", *(path for path, member in members if isinstance(member, zarr.Group))]

    def load(path: str) -> tuple[Variables, dict[Any, Any]]:
        raw = xr.open_zarr(RetryingStore.at(store), path or None, **how)
        lacking = [
            name
            for name in raw.data_vars
            if raw[name].encoding.get("serializer") and "fill_value" not in raw[name].encoding
        ]
        if lacking:  # Older xarray does not pass on the fill value of Zarr 3.
            opening: Any = {"path": path or None, "mode": "r", "use_consolidated": store.is_web}
            group: Any = zarr.open_group(RetryingStore.at(store), **opening)
            for name in lacking:
                raw.variables[name].encoding["fill_value"] = group[name].fill_value
        return dict(raw.variables), raw.attrs

    return Groups(paths, load)


@contextlib.contextmanager
def netcdf_groups(file: Location, stamp: str) -> Iterator[Groups]:
    """The variables can be read only within this, which holds xarray's lock on the C libraries."""
    with NETCDF4_PYTHON_LOCK:
        root, wrap = _open_local(file) if file.is_local else _open_remote(file, stamp)

        def load(path: str) -> tuple[Variables, dict[Any, Any]]:
            variables, attributes = wrap(root, group=path or None, mode="r", lock=False).load()
            for variable in variables.values():
                variable.encoding["source"] = file.url
                if not file.is_local and not variable.encoding.get("preferred_chunks"):
                    variable.encoding["preferred_chunks"] = _run_of_one_block(variable)
            return dict(variables), dict(attributes)

        with root:
            yield Groups(lambda: list(_paths(root)), load)


def _paths(group: Any, path: str = "") -> Iterator[str]:
    yield path
    for name, child in group.groups.items():
        yield from _paths(child, f"{path}/{name}".lstrip("/"))


def _run_of_one_block(variable: xr.Variable) -> dict[Any, int]:
    """Contiguous values are fetched in blocks too, which serve as their chunks."""
    room, shape = BLOCK_BYTES // max(variable.dtype.itemsize, 1), {}
    for dim, size in reversed(list(variable.sizes.items())):
        shape[dim] = max(min(size, room), 1)
        room //= shape[dim]
    return shape


def _open_local(file: Location) -> tuple[Any, Any]:
    import netCDF4

    classic.check_whole(file)
    return netCDF4.Dataset(file.url), xr.backends.NetCDF4DataStore


def _open_remote(file: Location, stamp: str) -> tuple[Any, Any]:
    import netCDF4

    stream = _stream(file, stamp)
    classic.check_stream(file, stream)
    if isinstance(stream, io.BytesIO):
        return netCDF4.Dataset("remote", memory=stream.getvalue()), xr.backends.NetCDF4DataStore
    if not (find_spec("h5netcdf") and find_spec("h5py")):
        raise ImportError(
            "Reading netCDF-4 from a URL needs h5netcdf and h5py. "
            'In a clone of cssd-xr, run: pip install ".[s3]"'
        )
    import h5netcdf

    root = h5netcdf.File(stream, "r", phony_dims="sort", decode_vlen_strings=True)
    return root, xr.backends.H5NetCDFStore


@functools.lru_cache(maxsize=2)
def _stream(file: Location, stamp: str) -> Any:
    """A classic file is fetched whole, as is any from a server that does not serve parts."""
    head = file.read(0, 4) or b""
    if head in classic.SIGNATURES or len(head) > 4:
        return io.BytesIO(head if len(head) > 4 else file.read() or b"")
    cache = {"cache_type": "blockcache", "cache_options": {"maxblocks": KEPT_BLOCKS}}
    return file.filesystem.open(file.path, block_size=BLOCK_BYTES, **cache)
