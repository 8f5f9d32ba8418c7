"""The Zarr store of a job: who may write it, what is done, and writing a block."""

import contextlib
import functools
import json
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr
import zarr

from ..conventions import DURATIONS
from ..labelled.result import Layout
from ..readers.locations import Location
from .blocks import Region
from .claim import check_held, claimed
from .manifest import Manifest
from .schema import MULTIINDEX, create_arrays, encode

JOB_FOLDER = "_cssd_xr"
"""Marks a store as ours, and holds the manifest, the claims and unfinished work."""

_LAST = ("n_jumps", "status")


@dataclass(frozen=True)
class Store:
    """A store that this job has claimed. Workers get a copy."""

    root: Location
    claim: Location

    @property
    def scratch(self) -> Location:
        """The folder for what only an unfinished job needs."""
        return self.root / JOB_FOLDER / "scratch"

    def create(
        self, outline: xr.Dataset, by_blocks: Sequence[Hashable], manifest: Manifest
    ) -> None:
        """Start afresh. The manifest goes first and comes last, so half a store never resumes."""
        _manifest_file(self.root).remove()
        (self.root / "zarr.json").remove()
        self.scratch.remove()
        for child in self.root.children():
            if child.name != JOB_FOLDER:
                child.remove()
        create_arrays(self.root.url, outline, by_blocks, manifest["block_shape"])
        # As the metadata of a group, it lets Zarr list the store without meeting a stray folder.
        group = {"zarr_format": 3, "node_type": "group", "attributes": manifest}
        _manifest_file(self.root).write(json.dumps(group, indent=2).encode())

    def unfinished(self, regions: Iterable[Region]) -> list[Region]:
        """The blocks that lack their chunk of `status`, which is the last to be written."""
        status = _arrays(self)["status"]
        written = {key for key, file in (self.root / "status").files().items() if file["size"]}

        def key(region: Region) -> str:
            starts = [cut.start or 0 for cut in _cuts(status, region)]
            place = tuple(at // size for at, size in zip(starts, status.chunks, strict=True))
            return status.metadata.encode_chunk_key(place)

        return [region for region in regions if key(region) not in written]

    def write(self, region: Region, variables: Mapping[Any, xr.Variable]) -> None:
        """Write one chunk of each of the variables that the store keeps."""
        arrays = _arrays(self)
        names = [name for name in variables if name in arrays and name not in _LAST]
        for batch in names, [name for name in _LAST if name in variables]:
            check_held(self.claim)
            for name in batch:
                array = arrays[name]
                values = variables[name].transpose(*_dims(array)).values
                array[_cuts(array, region)] = encode(values, array.attrs)


def _dims(array: Any) -> tuple[str, ...]:
    return array.metadata.dimension_names or ()


def _cuts(array: Any, region: Region) -> tuple[slice, ...]:
    return tuple(region.get(dim, slice(None)) for dim in _dims(array))


@functools.lru_cache(maxsize=4)
def _arrays(store: Store) -> dict[str, Any]:
    """Opened once per job and process."""
    check_held(store.claim)
    return dict(zarr.open_group(store.root.url, mode="r+").arrays())


@contextlib.contextmanager
def claim_store(root: Location, inputs: Iterable[Location]) -> Iterator[Store]:
    """Claim a new store or one of ours, but never a place that holds anything else."""
    for source in inputs:
        if root.contains(source) or source.contains(root):
            raise ValueError(f"The output {root} overlaps the input {source}. Choose another.")
    names = [] if root.is_file() else [child.name for child in root.children()]
    if root.is_file() or (names and JOB_FOLDER not in names):
        raise FileExistsError(
            f"{root} exists and is not the store of a cssd-xr job, so not even --overwrite "
            "replaces it. Choose another output, or remove it yourself."
        )
    with claimed(root / JOB_FOLDER, root) as claim:
        yield Store(root, claim)


def _manifest_file(root: Location) -> Location:
    return root / JOB_FOLDER / "zarr.json"


def read_manifest(root: Location) -> Manifest | None:
    content = _manifest_file(root).read()
    return None if content is None else json.loads(content)["attributes"]


def open_result(root: Location) -> xr.Dataset:
    """A stored result, lazily, with any MultiIndex put together again."""
    if not root.exists():
        raise FileNotFoundError(f"{root}: there is no such store. Check the path.")
    try:
        result = xr.open_zarr(root.url, consolidated=True, decode_timedelta=DURATIONS)
        Layout(result)
    except (OSError, ValueError) as error:
        raise ValueError(f"{root} cannot be opened as a result of cssd-xr: {error}") from error
    return result.set_index(json.loads(result.attrs.get(MULTIINDEX, "{}")))
