"""`xarray.apply_ufunc` for functions that take a block as rows, one for each series."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

Arrays = dict[str, NDArray[Any]]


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
    sizes: Mapping[Hashable, int],
) -> dict[str, xr.DataArray]:
    """Call ``function(**operands)`` once per chunk, however many products are computed.

    The first operand arrives with a row for each series. Any other has just one row if it is the
    same for all, and None arrives as None. Products may come in any shape of the right size.
    The results carry no coordinates. `sizes` gives the length of new core dimensions.
    """
    present = {name: operand for name, operand in operands.items() if operand.array is not None}
    arrays = [xr.DataArray(operand.array.variable) for operand in present.values()]  # type: ignore[union-attr]
    known = {dim: size for array in arrays for dim, size in array.sizes.items()}
    new = {
        dim: sizes[dim] for product in products.values() for dim in product.core if dim not in known
    }
    shapes = {
        name: tuple((known | new)[dim] for dim in product.core)
        for name, product in products.items()
    }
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
    chunks: dict[Hashable, Any] = {}
    for array in reversed(arrays):
        chunks |= array.chunksizes
    if all(array.chunks is None for array in arrays):
        return arrays
    return [
        array.chunk({dim: -1 if dim in core else chunks.get(dim, -1) for dim in array.dims})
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
        core = array.shape[split:]
        if math.prod(array.shape[:split]) == n_series or (
            rows and math.prod(array.shape[:split]) == 1
        ):
            rows[name] = array.reshape(math.prod(array.shape[:split]), *core)
        else:
            rows[name] = np.broadcast_to(array, lead + core).reshape(n_series, *core)
    found = function(**rows) if n_series else dict.fromkeys(shapes, np.empty(0))
    products = tuple(
        found[name].reshape(lead + shape).astype(dtype, copy=False)
        for (name, shape), dtype in zip(shapes.items(), dtypes, strict=True)
    )
    return products if len(products) > 1 else products[0]
