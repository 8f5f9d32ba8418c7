"""The Zarr store of a job: who may write it, what is done, and writing a block."""

import contextlib
import functools
import io
import json
import logging
import re
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numcodecs import Blosc
from numpy.typing import NDArray
from zarr.codecs import BloscCodec, BytesCodec

from ..conventions.coordinates import CALENDAR_UNITS, DURATIONS, TIME_UNITS, mappings_of
from ..conventions.variables import bounds_of
from ..cube.layout import declared
from ..cube.passes import Arrays
from ..cube.result import NO_TIME, ResultLayout, has_spaces, restored, storable, storable_attributes
from ..io.locations import Location, for_each, is_os_file, is_outage
from ..io.lock import check_held, locked
from ..io.zarrs import RetryingStore
from ..options.values import check_choice
from .blocks import Blocks, Region
from .manifest import Manifest

logger = logging.getLogger("cssd_xr")

JOB_FOLDER = "_cssd_xr"
"""Marks a store as ours, and holds the manifest, the locks and unfinished work."""

Part = tuple[Region, Mapping[Any, xr.Variable]]
"""Where in its block some series begin, and their variables."""

_LAST = ("n_jumps", "status")
_OTHER_FORMATS = {
    r"nc4?|cdf|h5|hdf5?|tiff?|gpkg|img": "For netCDF or GeoTIFF, run cssd-xr maps or .cssd.maps()",
    r"csv|tsv|txt|xlsx?|parquet|pq|json|gz": "For a table, run cssd-xr jumps or .cssd.jump_table()",
    r"png|jpe?g|pdf|svg": "For a picture, run cssd-xr plot or .cssd.plot_map()",
    r"zip": "For an archive, run a zip program",
}


@dataclass(frozen=True)
class Store:
    """A store that this job has locked. Workers get a copy."""

    root: Location
    lock: Location

    @property
    def scratch(self) -> Location:
        """The folder for what only an unfinished job needs."""
        return scratch_of(self.root)

    @property
    def counts(self) -> Location:
        return self.scratch / "counts"

    def holds_results(self) -> bool:
        return (self.root / "zarr.json").exists()

    def create(
        self, outline: xr.Dataset, by_blocks: Sequence[Hashable], manifest: Manifest
    ) -> None:
        """Start afresh. The manifest goes first and comes last, so half a store never resumes."""
        _manifest_file(self.root).remove()
        (self.root / "zarr.json").remove()
        self.scratch.remove()
        self.remove_arrays()
        store = RetryingStore.at(self.root, read_only=False)
        create_arrays(store, outline, by_blocks, manifest["block_shape"])
        write_manifest(self.root, manifest)

    def remove_arrays(self) -> None:
        for child in self.root.children():
            if child.name != JOB_FOLDER:
                child.remove()

    def unfinished(self, blocks: Blocks) -> NDArray[np.intp]:
        """The numbers of the blocks that lack their chunk of `status`, which is written last."""
        dims, counts = _dims(_arrays(self)["status"]), blocks.counts
        done = np.zeros(list(counts.values()), bool)
        for file in (self.root / "status").entries():
            if file.size and re.fullmatch(r"c(/\d+)*", file.name):
                places = dict(zip(dims, map(int, file.name.split("/")[1:]), strict=True))
                done[*(places[str(dim)] for dim in counts)] = True
        return np.flatnonzero(~done)

    def unmark(self, blocks: Blocks, numbers: Iterable[Any]) -> None:
        """Let some blocks count as not computed."""
        status = zarr.open_array(RetryingStore.at(self.root), path="status", mode="r")
        for_each(Location.remove, [self._chunk(status, blocks[number]) for number in numbers])

    def _chunk(self, array: Any, region: Region) -> Location:
        return self.root / array.path / chunk_key(array, region)

    def types(self) -> dict[str, np.dtype[Any]]:
        """Of the variables that the store keeps."""
        return {name: array.dtype for name, array in _arrays(self).items()}

    def write(self, region: Region, variables: Mapping[Any, xr.Variable]) -> None:
        """Write one chunk of each of the variables that the store keeps."""
        self.write_parts(region, [({}, variables)], None)

    def write_parts(self, region: Region, parts: Sequence[Part], dim: Hashable) -> None:
        """The same for a block in parts. Along `dim` they may end early, or fill several chunks."""
        arrays, present = _arrays(self), parts[0][1]

        def write(_folder: Location, name: str) -> None:
            array, dims = arrays[name], _dims(arrays[name])
            corners = [[at[each].start if each in at else 0 for each in dims] for at, _ in parts]
            values = [variables[name].transpose(*dims).values for _, variables in parts]
            for start, pieces in _chunks_along(dim, array, list(zip(corners, values, strict=True))):
                file = self._chunk(array, region | {dim: slice(start, None)})
                file.write(chunk_of(pieces, array))

        first = [name for name in present if name in arrays and name not in _LAST]
        for names in first, *([name] for name in _LAST if name in present):
            check_held(self.lock)
            for_each(write, [self.root] * len(names), names)


def _chunks_along(dim: Hashable, array: Any, parts: list[Any]) -> Iterator[tuple[int, list[Any]]]:
    """Where each begins that some part reaches, and what it holds of the parts."""
    if dim not in _dims(array):
        yield 0, parts
        return
    step = array.chunks[axis := _dims(array).index(dim)]
    for start in range(0, max(values.shape[axis] for _, values in parts), step):
        window = *[slice(None)] * axis, slice(start, start + step)
        yield start, [(corner, values[window]) for corner, values in parts]


def scratch_of(root: Location) -> Location:
    return root / JOB_FOLDER / "scratch"


def chunk_key(array: Any, region: Region) -> str:
    """The name of a block's chunk within the folder of its array."""
    sizes = zip(_dims(array), array.chunks, strict=True)
    place = tuple(region[dim].start // size if dim in region else 0 for dim, size in sizes)
    return array.metadata.encode_chunk_key(place)


def _dims(array: Any) -> tuple[str, ...]:
    return array.metadata.dimension_names or ()


@functools.lru_cache(maxsize=4)
def _arrays(store: Store) -> dict[str, Any]:
    """Opened once per job and process."""
    check_held(store.lock)
    return dict(zarr.open_group(RetryingStore.at(store.root, read_only=False), mode="r+").arrays())


@contextlib.contextmanager
def lock_store(root: Location, inputs: Iterable[Location]) -> Iterator[Store]:
    """Lock a new store or one of ours, but never a place that holds anything else."""
    for source in inputs:
        if root.contains(source) or source.contains(root):
            raise ValueError(
                f"The output {root} overlaps the input {source}. Choose another, or if that is a "
                "lazy array, load it into memory first."
            )
    children = [] if root.is_file() else root.children()
    names = [each.name for each in children if not is_os_file(each.name)]
    if root.is_file() or (names and JOB_FOLDER not in names):
        raise FileExistsError(
            f"{root} exists and is not the store of a cssd-xr job, so not even overwrite=True "
            "replaces it. Choose another output, or remove it yourself."
        )
    with locked(root / JOB_FOLDER, root) as lock:
        yield Store(root, lock)


def warn_about_name(root: Location) -> None:
    for suffixes, remedy in _OTHER_FORMATS.items():
        if re.search(rf"\.({suffixes})$", root.name, re.IGNORECASE):
            logger.warning(
                "%s is written as a Zarr store, despite its name. %s on it.", root, remedy
            )


def _manifest_file(root: Location) -> Location:
    return root / JOB_FOLDER / "zarr.json"


def write_manifest(root: Location, manifest: Manifest) -> None:
    """As the metadata of a group, it lets Zarr list the store without meeting a stray folder."""
    group = {"zarr_format": 3, "node_type": "group", "attributes": manifest}
    _manifest_file(root).write(json.dumps(group, indent=2).encode())


def read_manifest(root: Location) -> Manifest | None:
    content = _manifest_file(root).read()
    return None if content is None else json.loads(content)["attributes"]


def open_lazily(root: Location, chunked: bool) -> xr.Dataset:
    """Without Dask's chunks, a part costs nothing for the rest."""
    how: Any = {"consolidated": True, "decode_timedelta": DURATIONS}
    return xr.open_zarr(RetryingStore.at(root), chunks={} if chunked else None, **how)


def open_result(root: Location, chunked: bool = True) -> xr.Dataset:
    if not (root / "zarr.json").exists() and not root.exists():
        raise FileNotFoundError(f"{root}: there is no such store. Check the path.")
    lacks_manifest = not (root.is_web or root.is_file() or _manifest_file(root).exists())
    if lacks_manifest and (root / JOB_FOLDER).exists():
        raise ValueError(
            f"{root} holds no result yet: its job is setting up, or was stopped while it did. "
            "Wait for it, or run the same command again, or the same call."
        )
    try:
        result = open_lazily(root, chunked)
        ResultLayout(result)
    except (OSError, ValueError) as error:
        if is_outage(error):
            raise
        raise ValueError(f"{root} cannot be opened as a result of cssd-xr: {error}") from error
    named = {name for each in result.values() for name in mappings_of(each)}
    return restored(result.set_coords(named & result.data_vars.keys()))  # as rioxarray leaves them


# How a result is laid out as Zarr arrays.

CODEC = BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")
_COMPRESSOR = Blosc("lz4", clevel=5, shuffle=Blosc.SHUFFLE)

_ALWAYS = ("n_jumps", "status", "smallest_step")


def as_stored(
    outline: xr.Dataset, source: xr.Dataset, var: Sequence[Hashable], keep: Sequence[str]
) -> xr.Dataset:
    """The accessor's lazy result as the store is to hold it."""
    dim = outline.attrs["cssd_xr_dim"]
    curves = [name for name in outline if dim in outline[name].dims]
    for wanted in keep:
        check_choice("keep", wanted, ["jumps", *map(str, outline)])
    kept = {*keep, *_ALWAYS, *(set(outline) - set(curves) if "jumps" in keep else ())}
    if all(source[name].dtype.kind == "f" and source[name].dtype.itemsize <= 4 for name in var):
        floats = [name for name in curves if outline[name].dtype.kind == "f"]
        outline = outline.assign({name: outline[name].variable.astype("f4") for name in floats})
    outline = outline.drop_vars([name for name in outline if keep and name not in kept])
    for name in list(outline.coords):
        bounds = bounds_of(source.variables.get(name, outline[name].variable))
        if bounds in source.variables and set(outline[name].dims) <= set(source[bounds].dims):
            edges = source[bounds].variable
            outline.coords[bounds] = xr.Variable(edges.dims, edges.values, edges.attrs)
            outline[name].attrs["bounds"] = bounds
    return outline


def create_arrays(
    store: Any, outline: xr.Dataset, by_blocks: Sequence[Hashable], shape: Mapping[Hashable, int]
) -> None:
    """Write the labels, and declare the arrays `by_blocks`, which read as missing until written."""
    labels = _storable_labels(outline.drop_vars(by_blocks), shape)
    with warnings.catch_warnings():
        # xarray warns when it opens a store without consolidated metadata, and Zarr when it writes
        # them or passes the job's folder.
        warnings.filterwarnings("ignore", "Consolidated metadata|Object at")
        labels.to_zarr(store, mode="a", zarr_format=3, consolidated=False)
        group = zarr.open_group(store, mode="r+", use_consolidated=False)
        for name in by_blocks:
            _declare(group, outline[name], shape)
        zarr.consolidate_metadata(store)


def try_arrays(outline: xr.Dataset) -> None:
    """Raise if Zarr cannot hold the names, types or attributes."""
    corner = outline.isel(dict.fromkeys(outline.dims, slice(1)))
    create_arrays(zarr.storage.MemoryStore(), corner, list(corner), {})


def _declare(group: zarr.Group, array: xr.DataArray, shape: Mapping[Hashable, int]) -> None:
    attributes = array.attrs | _time_attributes(array)
    names = (str(name) for name in array.coords if name not in (*array.dims, array.name))
    if others := [name for name in names if not has_spaces(name)]:
        attributes["coordinates"] = " ".join(others)
    group.create_array(
        str(array.name),
        shape=array.shape,
        dtype="int64" if array.dtype.kind in "MmO" else array.dtype,
        chunks=tuple(shape.get(dim, max(size, 1)) for dim, size in array.sizes.items()),
        serializer=BytesCodec(endian="little"),
        compressors=CODEC,
        chunk_key_encoding={"name": "default", "separator": "/"},
        fill_value=_missing(array),
        dimension_names=[str(dim) for dim in array.dims],
        attributes=storable_attributes(attributes),
    )


def chunk_of(parts: Sequence[tuple[Sequence[int], NDArray[Any]]], array: Any) -> bytes:
    """The file of a chunk, from some values and the places in it at which they begin.

    Zarr would write the same, but through one event loop for all threads, which holds them up.
    """
    kind = array.dtype.newbyteorder("<")
    if parts[0][1].shape == array.chunks:
        chunk = _encode(parts[0][1], array.attrs).astype(kind, "C", copy=False)
    else:
        chunk = np.full(array.chunks, array.fill_value, kind)
        for corner, values in parts:
            window = (slice(at, at + n) for at, n in zip(corner, values.shape, strict=True))
            chunk[*window] = _encode(values, array.attrs)
    return _COMPRESSOR.encode(chunk.reshape(-1))


def _encode(values: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[Any]:
    """Values as their array holds them. Times are whole ticks, so every block is exact."""
    if values.dtype.kind != "O":
        return values.view(np.int64) if values.dtype.kind in "Mm" else values
    import cftime

    ticks = cftime.date2num(values, attributes["units"], attributes["calendar"])
    return np.asarray(ticks, np.int64)


def _missing(array: xr.DataArray) -> Any:
    if array.dtype.kind == "O":
        import cftime

        first = cftime.datetime(1, 1, 1, calendar=array.encoding["calendar"])
        return int(cftime.date2num(first, CALENDAR_UNITS))
    if array.dtype.kind in "Mm":
        return NO_TIME
    if array.dtype.kind == "f":
        return np.nan
    return variable.missing if (variable := declared(array.name)) else 0


def _time_attributes(array: xr.DataArray) -> dict[str, str]:
    if array.dtype.kind == "O":
        return {"units": CALENDAR_UNITS, "calendar": array.encoding["calendar"]}
    if array.dtype.kind not in "Mm":
        return {}
    units = TIME_UNITS[np.datetime_data(array.dtype)[0]]
    if array.dtype.kind == "m":
        return {"units": units, "dtype": str(array.dtype)}
    return {"units": f"{units} since 1970-01-01", "calendar": "proleptic_gregorian"}


def _storable_labels(outline: xr.Dataset, shape: Mapping[Hashable, int]) -> xr.Dataset:
    large = {  # such as latitudes
        name: variable.chunk({dim: max(shape.get(dim, 0), 1024) for dim in variable.dims})
        for name, variable in outline.variables.items()
        if variable.ndim > 1 and variable.dtype.kind in "fiu"
    }
    labels = storable(outline.assign_coords(large))
    for variable in labels.variables.values():
        if "bounds" in variable.attrs and variable.dtype.kind in "MO":
            # CF wants dates and their bounds in the same units.
            edges = labels.variables[variable.attrs["bounds"]]
            variable.encoding = edges.encoding = {"units": CALENDAR_UNITS} | variable.encoding
    return labels


def write_arrays(file: Location, arrays: Arrays | None) -> None:
    content = io.BytesIO()
    np.savez(content, **(arrays or {}))  # type: ignore[arg-type]
    file.write(content.getvalue())


def read_arrays(file: Location) -> Arrays:
    if (content := file.read()) is None:
        raise FileNotFoundError(f"{file} was removed while the job ran.")
    return dict(np.load(io.BytesIO(content)))
