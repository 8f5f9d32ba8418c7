"""Passes over the series, stated once for every driver, and the driver that runs them on Dask.

Pooling, cross-validation, learning and monitoring all summarise blocks of series, combine the
summaries, conclude something from them, and apply that outcome to each block. Each states those
steps as `Passes`. `run` below drives them lazily or in memory, and `jobs/driver.py` block by block.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .inputs import Cube

Arrays = dict[str, NDArray[Any]]
Variables = dict[str, xr.DataArray]

SUMMARY = "summary"
"""The variable of objects in which each chunk has its summary, as `once` places it."""


class Reduction(NamedTuple):
    """A pass before the last. Its first and last step also get the outcome of the one before it.

    A summary is a dict of plain arrays, so that a job can store it. None stands for an empty one.
    """

    label: str  # for a progress bar
    summarise: Callable[[Cube, xr.DataArray], Variables]  # SUMMARY, and any of the result's
    combine: Callable[[Iterable[Arrays]], Arrays | None]  # it may be given its own results
    conclude: Callable[[Arrays | None, Any], Any]
    apart: Collection[Hashable] = ()  # along these, blocks get their own outcomes; only in the last


class Passes(ABC):
    """The work on a whole cube. It holds no data, since it travels with each of a job's blocks."""

    label = "Fitting"

    @property
    def reductions(self) -> Sequence[Reduction]:
        """There are none if each series can be dealt with by itself."""
        return ()

    def part_of(self, outcome: Any, region: Mapping[Hashable, slice]) -> Any:
        """What a job sends of an outcome with one block, if the whole is too large for that."""
        return outcome

    @abstractmethod
    def apply(self, cube: Cube, outcome: xr.DataArray) -> Variables:
        """The result's variables for the whole or for a block, lazy if the cube is.

        `outcome` is an array of objects, which are all the same within a chunk.
        """

    def warm_up(self, cube: Cube) -> None:
        """Compile what the passes need, on a few short series."""
        run(self, cube)


class Analysis(Passes):
    """Passes that end in a Dataset."""

    def without_curves(self) -> "Analysis | None":
        """One that leaves out the variables along the samples, if that saves time."""
        return None

    @abstractmethod
    def assemble(self, cube: Cube, variables: Variables, keywords: Mapping[str, Any]) -> xr.Dataset:
        """Add the coordinates, and the attributes that put the caller's keywords on record."""


def run(passes: Passes, cube: Cube) -> Variables:
    """Lazy data are read once for each pass, so that they need not wait in memory."""
    variables, outcome, again = Variables(), as_outcome(None), cube
    for reduction in passes.reductions:
        variables |= reduction.summarise(again, outcome)
        outcome = reduce(reduction, variables.pop(SUMMARY), outcome)
        again = cube if outcome.chunks is None else _read_after(cube, outcome.data)
    return variables | passes.apply(again, outcome)


def reduce(reduction: Reduction, summaries: xr.DataArray, earlier: xr.DataArray) -> xr.DataArray:
    """The outcome, lazy if the summaries are."""

    def combined(block: Any, axis: Any, keepdims: bool) -> Any:
        shape = [
            1 if k in axis else n for k, n in enumerate(block.shape) if keepdims or k not in axis
        ]
        return once(reduction.combine(objects_in(block)), math.prod(shape)).reshape(shape)

    def concluded(block: Any, before: Any) -> Any:
        outcome = reduction.conclude(next(objects_in(block), None), before.item())
        return np.full(block.shape, as_outcome(outcome).values)

    if summaries.chunks is None:
        whole = combined(summaries.values, range(summaries.ndim), False)
        return xr.DataArray(xr.Variable((), concluded(whole, earlier.values)))
    import dask.array  # A fit of one series should not wait for it.

    summaries = summaries if summaries.ndim else summaries.expand_dims("<series>")
    apart = [dim for dim in summaries.dims if dim in reduction.apart]
    axes = tuple(k for k, dim in enumerate(summaries.dims) if dim not in apart)
    how: Any = {"dtype": object, "meta": np.empty([0] * len(apart), object)}
    whole = dask.array.reduction(summaries.data, combined, combined, axes, split_every=4, **how)
    return xr.DataArray(xr.Variable(apart, whole.map_blocks(concluded, earlier.data, **how)))


def once(thing: Any, n_series: int) -> NDArray[Any]:
    """A product that a chunk has only one of. Its first series holds it, and the others None."""
    objects = np.full(n_series, None)
    objects[0] = thing
    return objects


def objects_in(array: NDArray[Any]) -> Iterator[Any]:
    return filter(None, array.flat)


def as_outcome(thing: Any) -> xr.DataArray:
    return xr.DataArray(xr.Variable((), once(thing, 1).reshape(())))


def _read_after(cube: Cube, parent: Any) -> Cube:
    from .rereading import computed_after

    def later(array: Any) -> Any:
        if not (isinstance(array, xr.DataArray) and array.chunks is not None):
            return array
        return array.copy(deep=False, data=computed_after(array.data, parent))

    per_series = {name: later(array) for name, array in cube.per_series.items()}
    fields = {name: later(value) for name, value in vars(cube).items()}
    return replace(Cube(**fields), per_series=per_series)


# The steps of a pass are functions that take a block as rows, one for each series.


class Operand(NamedTuple):
    array: xr.DataArray | None
    core: Sequence[Hashable] = ()


class Product(NamedTuple):
    core: Sequence[Hashable]
    dtype: Any


def map_rows(
    function: Callable[..., Arrays],
    operands: Mapping[str, Operand],
    products: Mapping[str, Product],
    sizes: Mapping[Any, int],
) -> Variables:
    """Call ``function(**operands)`` once per chunk, however many products are computed.

    The first operand arrives with a row for each series. Any other has just one row if it is the
    same for all, and None arrives as None. Products may come in any shape of the right size.
    The results carry no coordinates. `sizes` gives the length of new core dimensions.
    """
    present = {name: operand for name, operand in operands.items() if operand.array is not None}
    arrays = [xr.DataArray(operand.array.variable) for operand in present.values()]  # type: ignore[union-attr]
    known = {dim: size for array in arrays for dim, size in array.sizes.items()}
    new = {dim: sizes[dim] for core, _ in products.values() for dim in core if dim not in known}
    known |= new
    shapes = {name: tuple(known[dim] for dim in core) for name, (core, _) in products.items()}
    ranks = {name: len(operand.core) for name, operand in present.items()}
    dtypes = [product.dtype for product in products.values()]
    function = partial(function, **dict.fromkeys(operands.keys() - present.keys()))
    metas = tuple(np.empty(0, dtype) for dtype in dtypes)
    results = xr.apply_ufunc(
        partial(_on_rows, function, ranks, shapes, dtypes),
        *_chunked_alike(arrays, [operand.core for operand in present.values()]),
        input_core_dims=[list(operand.core) for operand in present.values()],
        output_core_dims=[list(product.core) for product in products.values()],
        dask="parallelized",
        dask_gufunc_kwargs={"meta": metas if len(metas) > 1 else metas[0], "output_sizes": new},
        keep_attrs=False,
    )
    return dict(zip(products, results if len(products) > 1 else [results], strict=True))


def _chunked_alike(
    arrays: list[xr.DataArray], cores: list[Sequence[Hashable]]
) -> list[xr.DataArray]:
    """Give every array the chunks of the first that has any along a dimension."""
    sizes: dict[Hashable, Any] = {}
    for array in reversed(arrays):
        sizes |= array.chunksizes
    if all(array.chunks is None for array in arrays):
        return arrays
    return [
        array.chunk({dim: -1 if dim in core else sizes.get(dim, -1) for dim in array.dims})
        for array, core in zip(arrays, cores, strict=True)
    ]


def _on_rows(
    function: Callable[..., Arrays],
    ranks: dict[str, int],
    shapes: dict[str, tuple[int, ...]],
    dtypes: list[Any],
    *blocks: Any,
) -> Any:
    arrays = [np.asarray(block) for block in blocks]
    splits = [array.ndim - rank for array, rank in zip(arrays, ranks.values(), strict=True)]
    lead = np.broadcast_shapes(*(a.shape[:split] for a, split in zip(arrays, splits, strict=True)))
    n_series = math.prod(lead)
    rows: Arrays = {}
    for name, array, split in zip(ranks, arrays, splits, strict=True):
        n_rows, core = math.prod(array.shape[:split]), array.shape[split:]
        if n_rows == n_series or (rows and n_rows == 1):
            rows[name] = array.reshape(n_rows, *core)
        else:
            rows[name] = np.broadcast_to(array, lead + core).reshape(n_series, *core)
    found = function(**rows) if n_series else dict.fromkeys(shapes, np.empty(0))
    products = tuple(
        found[name].reshape(lead + shape).astype(dtype, copy=False)
        for (name, shape), dtype in zip(shapes.items(), dtypes, strict=True)
    )
    return products if len(products) > 1 else products[0]
