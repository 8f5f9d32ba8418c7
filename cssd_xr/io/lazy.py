"""Variables that are read window by window, and need no task graph for it."""

import contextlib
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..internals import index_by_slices, is_loaded, lazily_indexed

Window = tuple[slice, ...]
"""A start and a stop along every dimension."""
Reader = Callable[[Window], NDArray[Any]]

READ_ONCE = "read_once"
"""In an encoding: its chunks are too dear to read again, however small they are."""

CHUNK_VALUES = 2**23

_shared: ContextVar[dict[Any, Any] | None] = ContextVar("shared", default=None)


class _Windowed(xr.backends.BackendArray):
    def __init__(self, read: Reader, shape: Sequence[int], dtype: Any) -> None:
        self.read, self.shape, self.dtype = read, tuple(shape), np.dtype(dtype)

    def __getitem__(self, key: Any) -> Any:
        return index_by_slices(key, self.shape, self._basic)

    def _basic(self, key: tuple[Any, ...]) -> NDArray[Any]:
        picked: list[Any] = [range(size)[part] for part, size in zip(key, self.shape, strict=True)]
        runs = [at if isinstance(at, range) else range(at, at + 1) for at in picked]
        if not all(runs):
            return np.empty([len(at) for at in picked if isinstance(at, range)], self.dtype)
        values = self.read(tuple(slice(run[0], run[-1] + 1) for run in runs))
        rest: Any = [slice(None, None, at.step) if isinstance(at, range) else 0 for at in picked]
        return np.asarray(values[*rest, ...], self.dtype)


def windowed(
    read: Reader,
    sizes: Mapping[Any, int],
    dtype: Any,
    attrs: Mapping[Any, Any] | None = None,
    encoding: Mapping[Any, Any] | None = None,
) -> xr.Variable:
    array = lazily_indexed(_Windowed(read, list(sizes.values()), dtype))
    return xr.Variable(list(sizes), array, attrs, encoding)


def shape_of(window: Window) -> tuple[int, ...]:
    return tuple(cut.stop - cut.start for cut in window)


@dataclass(frozen=True)
class Derived:
    """A function of variables, which are broadcast to the dimensions of the first."""

    function: Callable[..., NDArray[Any]]
    variables: Sequence[xr.Variable]

    def __call__(self, window: Window) -> NDArray[Any]:
        cuts = dict(zip(self.variables[0].dims, window, strict=True))
        parts = (each.isel(cuts, missing_dims="ignore") for each in self.variables)
        loaded = (part.compute(scheduler="synchronous") for part in parts)
        return self.function(*(part.set_dims(list(cuts)).values for part in loaded))


def derived(function: Callable[..., Any], dtype: Any, *variables: xr.Variable) -> xr.Variable:
    """The result of `Derived`, as lazy as the first variable and with its attributes."""
    first, read = variables[0], Derived(function, variables)
    stored = {key: first.encoding[key] for key in first.encoding.keys() & _KEPT_ENCODING}
    if first.chunks is not None:
        chunks = first.chunksizes
        lazy = [each.chunk({dim: chunks[dim] for dim in each.dims}) for each in variables]
        arrays = [each.set_dims(first.dims).data for each in lazy[1:]]
        data = first.data.map_blocks(_as_type, *arrays, function=function, to=dtype, dtype=dtype)
        return xr.Variable(first.dims, data, first.attrs, stored)
    result = windowed(read, first.sizes, dtype, first.attrs, stored)
    return result.load() if is_loaded(first) else result


_KEPT_ENCODING = {"preferred_chunks", "grid_mapping", READ_ONCE}


def _as_type(*blocks: Any, function: Callable[..., Any], to: Any) -> NDArray[Any]:
    return np.asarray(function(*blocks), to)


@contextlib.contextmanager
def sharing_reads() -> Iterator[None]:
    """Within this, variables that come from the same files may share one reading of them."""
    token = _shared.set({})
    try:
        yield
    finally:
        _shared.reset(token)


def shared_readings() -> dict[Any, Any] | None:
    return _shared.get()


def stored_chunks(array: xr.DataArray | xr.Variable) -> dict[Hashable, int]:
    """The shape of the pieces that can only be read whole; 1 where any part can be read.

    Where Dask's or Zarr's chunks differ in length, the longest counts.
    """
    if array.chunks is not None:
        chunks = dict(zip(array.dims, array.chunks, strict=True))
    else:
        chunks = array.encoding.get("preferred_chunks") or {}
    longest = {dim: int(np.max(chunks.get(dim, 1))) for dim in array.dims}
    return {dim: max(min(longest[dim], size), 1) for dim, size in array.sizes.items()}


def in_chunks(variable: xr.Variable, dim: Hashable) -> xr.Variable:
    """As a Dask array of whole stored chunks, which are as long along `dim` as memory allows."""
    from dask.array.core import normalize_chunks

    if variable.chunks is not None or not variable.size or variable.dtype.kind not in "fiubMm":
        return variable
    stored = stored_chunks(variable)
    wanted: dict[Hashable, Any] = dict.fromkeys(stored, "auto")
    if dim in stored:
        steps = stored[dim] * max(CHUNK_VALUES // math.prod(stored.values()), 1)
        wanted[dim] = min(steps, variable.sizes[dim])
        wanted |= stored | {dim: steps} if steps < variable.sizes[dim] else {}
    limit = max(CHUNK_VALUES, math.prod(stored.values())) * variable.dtype.itemsize
    shape, before = tuple(wanted.values()), tuple(stored.values())
    chunks = normalize_chunks(shape, variable.shape, limit, variable.dtype, before)
    return variable.chunk(dict(zip(variable.dims, chunks, strict=True)))
