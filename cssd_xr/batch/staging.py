"""Regrouping input that is stored image by image, so that it is read once and not once per block.

Slabs of whole input chunks are copied into scratch arrays whose chunks each belong to one block.
"""

import math
from collections.abc import Hashable

import xarray as xr
import zarr

from ..readers.locations import Location
from .blocks import Blocks, Region, stored_chunks, volume
from .claim import check_held
from .executors import Executor, Task, run_tasks
from .progress import Progress
from .schema import CODEC
from .store import Store

MOST_REREADS = 4
SMALL_VALUES = 2**20
"""Chunks that hold no more than this for all times are cheap to read again."""
SLAB_VALUES = 2**23


def regrouped(
    data: xr.Dataset, dim: str, blocks: Blocks, store: Store, executor: Executor, shown: bool
) -> xr.Dataset:
    """`data`, with a copy in place of each variable that blocks would read many times over."""
    for number, name in enumerate(list(data)):
        if _is_reread(data[name], dim, blocks):
            folder = store.scratch / f"input-{number}"
            _copy(
                data[name], _slabs(data[name], dim, blocks), blocks, folder, store, executor, shown
            )
            copy = xr.open_zarr(folder.url, chunks=None, consolidated=False, decode_cf=False)
            data = data.assign({name: copy["values"].variable})
    return data


def _is_reread(array: xr.DataArray, dim: str, blocks: Blocks) -> bool:
    if dim not in array.dims or array.dtype.kind not in "fiub":
        return False
    stored = stored_chunks(array)
    dims = [each for each in blocks.sizes if each in stored]
    reads = math.prod(max(stored[each] / blocks.shape[each], 1) for each in dims)
    values = math.prod(stored[each] for each in dims) * array.sizes[dim]
    return reads > MOST_REREADS and values > SMALL_VALUES


def _slabs(array: xr.DataArray, dim: str, blocks: Blocks) -> Blocks:
    """Whole blocks that cover an input chunk, over as many times as fit in memory."""
    stored = stored_chunks(array)
    shape: dict[Hashable, int] = dict(array.sizes) | {dim: stored[dim]}
    for each in blocks.sizes.keys() & stored.keys():
        shape[each] = math.ceil(stored[each] / blocks.shape[each]) * blocks.shape[each]
    steps = shape[dim] * max(SLAB_VALUES // math.prod(shape.values()), 1)
    return Blocks(dict(array.sizes), shape | {dim: min(steps, array.sizes[dim])})


def _copy(
    array: xr.DataArray,
    slabs: Blocks,
    blocks: Blocks,
    folder: Location,
    store: Store,
    executor: Executor,
    shown: bool,
) -> None:
    done = {file.name for file in (folder / "done").children()}
    if not done:
        zarr.open_group(folder.url, mode="w", zarr_format=3).create_array(
            "values",
            shape=array.shape,
            dtype=array.dtype.newbyteorder("="),
            chunks=tuple(blocks.shape.get(dim, slabs.shape[dim]) for dim in array.dims),
            compressors=CODEC,
            dimension_names=[str(dim) for dim in array.dims],
        )
        zarr.create_group((folder / "done").url, zarr_format=3)
    left = [region for region in slabs if slabs.name(region) not in done]
    tasks = (
        Task(
            copy_slab,
            (array.variable.isel(region), region, folder, slabs.name(region), store),
            volume(region),
        )
        for region in left
    )
    copied = array.size - sum(map(volume, left))
    with Progress("Regrouping", "values", copied, array.size, shown) as progress:
        run_tasks(executor, tasks, progress)


def copy_slab(slab: xr.Variable, region: Region, folder: Location, name: str, store: Store) -> None:
    values = slab.compute(scheduler="synchronous").values
    check_held(store.claim)
    zarr.open_array((folder / "values").url, mode="r+")[tuple(region.values())] = values
    check_held(store.claim)
    (folder / "done" / name).write(b"")
