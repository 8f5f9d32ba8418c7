"""The groups of one file as raw variables, through the library that can read it."""

import contextlib
import functools
import io
import posixpath
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib.util import find_spec
from typing import Any, NamedTuple

import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from ...io import classic
from ...io.locations import Location
from ...io.zarrs import RetryingStore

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


# Variables that are named by their path, such as ``Grid/v``, and what belongs to them.


def short_names(names: Sequence[str]) -> dict[str, str]:
    """What each path is called in the Dataset: its last part, unless another has the same."""
    paths = {name: name.strip("/") for name in names if "/" in name}
    taken = Counter(map(posixpath.basename, {name.strip("/") for name in names}))
    return {
        name: last if taken[last := posixpath.basename(path)] == 1 else path.replace("/", "_")
        for name, path in paths.items()
    }


def flattened(groups: Groups, named: Mapping[str, str]) -> tuple[Variables, dict[Any, Any]]:
    """The group of the first named path, with the others and with what its parents hand down."""
    places = {short: posixpath.split(path.strip("/")) for path, short in named.items()}
    home = next(iter(places.values()), ("", ""))[0]
    paths = groups.paths() if places else [""]
    wanted = [path for group, _ in [(home, ""), *places.values()] for path in _lineage(group)]
    loaded = {path: groups.load(path) for path in dict.fromkeys(wanted) if path in paths}
    for group, name in places.values():
        if group not in loaded or name not in loaded[group][0]:
            listed = ", ".join(nested_variables(groups)[:40]) or "none in any group"
            raise LookupError(f"there is no {posixpath.join(group, name)!r}. It has {listed}")

    variables, attributes = loaded[home]
    variables = dict(variables)
    sizes = {dim: size for each in variables.values() for dim, size in each.sizes.items()}
    for path in _lineage(home)[1:]:
        inherited, more = loaded[path]
        fitting = {n: each for n, each in inherited.items() if each.sizes.items() <= sizes.items()}
        variables, attributes = fitting | variables, more | attributes
    first = next((loaded[group][0][name] for group, name in places.values()), None)
    for short, (group, name) in places.items():
        variables[short] = _on_dims_of(loaded[group][0][name], first)
        for dim in variables[short].dims if group != home else ():
            own = next((loaded[at][0][dim] for at in _lineage(group) if dim in loaded[at][0]), None)
            if own is not None and not _same_labels(variables.setdefault(dim, own), own):
                raise LookupError(f"{group} and {home or '/'} differ in {dim!r}. Fit them apart")
    return variables, attributes


def _same_labels(ours: xr.Variable, theirs: xr.Variable) -> bool:
    return ours.attrs.get("units") == theirs.attrs.get("units") and ours.equals(theirs)


def _lineage(path: str) -> list[str]:
    return [path, *_lineage(posixpath.dirname(path))] if path else [""]


def _on_dims_of(variable: xr.Variable, first: Any) -> xr.Variable:
    """Plain HDF5 has no dimensions, and the ones that are made up differ from group to group."""
    if not all(str(dim).startswith("phony_dim") for dim in variable.dims):
        return variable
    same = [dim for dim, size in first.sizes.items() if (size,) == variable.shape]
    if variable.shape == first.shape or len(same) == 1:
        variable = variable.copy(deep=False)
        variable.dims = first.dims if variable.shape == first.shape else same
    return variable


def nested_variables(groups: Groups) -> list[str]:
    """The paths of all but the coordinates, outside the root."""
    return [
        f"{path}/{name}"
        for path in sorted(groups.paths()[1:])
        for name, variable in groups.load(path)[0].items()
        if variable.ndim and name not in variable.dims
    ]
