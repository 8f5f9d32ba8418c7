"""Slicing the data, at a cost that does not grow with the whole."""

import itertools
import sys
from typing import Any

import dask
import dask.array
import numpy as np
import xarray as xr
from dask.array.utils import meta_from_array
from dask.optimization import cull

from ..blocks import Region


def is_shuffled(collection: Any) -> bool:
    """Whether workers make it by sending each other pieces, as in a large change of chunks."""
    graph = collection.__dask_graph__() if dask.is_dask_collection(collection) else None
    return any("p2p" in str(name) for name in getattr(graph, "layers", ()))


def needs_scheduler(collection: Any) -> bool:
    """Whether a part of it lies in the memory of a cluster, or is shuffled among the workers."""
    if "distributed" not in sys.modules or not dask.is_dask_collection(collection):
        return False
    return is_shuffled(collection) or bool(sys.modules["distributed"].futures_of(collection))


class _Chunks:
    """A Dask array. Slicing it would keep its whole graph, and computing would go through that."""

    def __init__(self, array: Any) -> None:
        self.array, self.graph = array, dict(array.dask)
        self.edges = [np.cumsum([0, *sizes]) for sizes in array.chunks]

    def cut(self, window: list[slice]) -> Any:
        runs, inner, chunks = [], [], []
        for cut, edges, sizes in zip(window, self.edges, self.array.chunks, strict=True):
            first, last = np.searchsorted(edges, [cut.start, cut.stop - 1], "right") - 1
            runs.append(range(first, last + 1))
            inner.append(slice(cut.start - edges[first], cut.stop - edges[first]))
            chunks.append(sizes[first : last + 1])
        keys = [(self.array.name, *place) for place in itertools.product(*runs)]
        graph, name = cull(self.graph, keys)[0], f"{self.array.name}-{runs}"
        places = itertools.product(*(range(len(run)) for run in runs))
        graph |= {(name, *place): key for place, key in zip(places, keys, strict=True)}
        meta = meta_from_array(self.array)
        return dask.array.Array(graph, name, tuple(chunks), meta=meta)[*inner]


class Slicer:
    """Does what ``data.isel`` does."""

    def __init__(self, data: xr.Dataset) -> None:
        self.data, self.chunked = data, {}
        for name, variable in data.variables.items():
            array = variable.data if variable.chunks and variable.size else None
            if isinstance(array, dask.array.Array) and not needs_scheduler(array):
                self.chunked[name] = _Chunks(array)
        self.rest = data.drop_vars(self.chunked)

    def __call__(self, region: Region) -> xr.Dataset:
        part = self.rest.isel(region, missing_dims="ignore")
        if not self.chunked:
            return part
        variables = {}
        for name, chunks in self.chunked.items():
            whole = self.data.variables[name]
            window = [region.get(dim, slice(0, size)) for dim, size in whole.sizes.items()]
            variables[name] = xr.Variable(
                whole.dims, chunks.cut(window), whole.attrs, whole.encoding
            )
        part = part.assign(variables).set_coords(variables.keys() & self.data.coords.keys())
        return part[list(self.data)]
