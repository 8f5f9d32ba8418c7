"""The log of confirmed alerts: a file for each block and run that had any.

A file counts once the state of its run does.
"""

import math
from functools import partial
from typing import Any

import dask
import dask.array
import numpy as np
import xarray as xr

from ...kernels.monitoring.advance import CHANGE, CONFIRMED_AT, LOCATION, N_ALERTS
from ...labelled.layout import JUMP
from ...labelled.monitoring.alerts import as_result
from ...labelled.monitoring.layout import as_sites
from ...labelled.pooling.graphs import boxed
from ...readers.locations import Location, for_each
from ...series.axis import Axis
from ...series.monitoring.states import Log
from ..blocks import Region, name_of
from ..execution.pooled_fit import read_arrays, write_arrays
from ..store.store import JOB_FOLDER
from .store import Metadata, blocks_of, open_state, record_of


def _folder(root: Location, region: Region) -> Location:
    return root / JOB_FOLDER / "log" / name_of(region)


def write_log(root: Location, region: Region, run: int, log: Log) -> None:
    """A run that did not finish may have left a file of this name."""
    file = _folder(root, region) / f"{run}.npz"
    if any(map(len, log)):
        write_arrays(file, {"alerts": np.concatenate(log)})
    else:
        file.remove()


def _read_block(root: Location, region: Region, runs: int, shape: tuple[int, ...]) -> Any:
    """The rows of the log in `shape`, which ends in the slots and the columns."""
    names = {f"{run + 1}.npz" for run in range(runs)}
    files = [file for file in _folder(root, region).children() if file.name in names]
    table = np.full((math.prod(shape[:-2]), *shape[-2:]), np.nan)
    for stored in for_each(read_arrays, files):
        rows = stored["alerts"]
        table[rows[:, 0].astype(int), rows[:, N_ALERTS].astype(int) - 1] = rows
    return table.reshape(shape)


def open_log(root: Location, metadata: Metadata) -> xr.Dataset:
    """Lazily, as a result whose jumps are the confirmed alerts."""
    layout, blocks, record = (
        open_state(root, chunked=True),
        blocks_of(metadata),
        record_of(metadata),
    )
    ends = max(record["most_alerts"], 1), CHANGE + layout.watch.n_components
    sizes = layout.state["status"].sizes
    grid = np.empty((*(blocks.counts.get(dim, 1) for dim in sizes), 1, 1), object)
    for number, region in enumerate(blocks):
        shape = (
            *(len(range(size)[region.get(dim, slice(None))]) for dim, size in sizes.items()),
            *ends,
        )
        task = dask.delayed(partial(_read_block, root, region, record["runs"], shape), pure=False)()
        grid.flat[number : number + 1] = boxed(dask.array.from_delayed(task, shape, float))
    table, dims = dask.array.block(grid.tolist()), [*sizes, JUMP]

    def sites(column: int, axis: Axis = layout.axis) -> xr.Variable:
        meta = np.empty((0,) * len(dims), axis.location_dtype)
        return xr.Variable(
            dims, table[..., column].map_blocks(partial(as_sites, axis=axis), meta=meta)
        )

    change = xr.Variable([*dims, layout.vector_dim or "<component>"], table[..., CHANGE:])
    logged = {"alert_location": sites(LOCATION), "alert_confirmed": sites(CONFIRMED_AT)}
    return as_result(
        layout, logged | {"alert_change": change if layout.vector_dim else change[..., 0]}
    )
