"""Pooled fits of many series, as labelled results."""

import math
import warnings
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ...series.axis import Axis
from ...series.block import pick
from ...series.hints import HINTS, POOL_HINTS
from ...series.pooled.estimate import alone, estimate_pool
from ...series.pooled.fit import Pool, fit_pooled
from ...series.settings import MODELS
from ..blockwise import Arrays, Operand, map_rows
from ..calls import Call
from ..fitting import as_data, products_of, unpack
from ..layout import GROUP, JUMP, OF_FIT, name_beside
from .plan import Plan
from .sampling import Sample, draw, keyed_operands, keys_of, merge

Pools = Mapping[int, Pool]


def fit_pooled_cube(
    call: Call, plan: Plan, slots: int
) -> tuple[dict[str, xr.DataArray], dict[Hashable, Any]]:
    """The variables of the result, and the coordinate of its groups."""
    from .graphs import boxed, read_after, reduced

    cube, operands = call.cube, keyed_operands(call, plan)
    if plan.pools is not None:
        pools = boxed(plan.pools)
    elif (samples := draw(call, plan, operands)).chunks is None:
        pools = boxed(estimate_pools(plan, merge(samples.values.flat, plan.n_sampled)))
    else:
        combine = partial(merge, n_sampled=plan.n_sampled)
        pools = reduced(samples.data, combine, partial(estimate_pools, plan))
        operands = {name: read_after(operand, pools) for name, operand in operands.items()}

    price = cube.parameter(call.settings.given_price_name, call.price)
    pools = xr.DataArray(xr.Variable((), pools))
    more = {"origin": cube.origin, "price": price, "pools": pools}
    products = products_of(cube, call.settings, [*OF_FIT, "pool_model"], along_path=False)
    variables = map_rows(
        partial(_fit_rows, plan, cube.axis, slots, list(products)),
        operands | {name: Operand(array) for name, array in more.items()},
        products,
        {JUMP: slots},
    )
    if not plan.wishes.common:
        return variables, {}
    group = name_beside(GROUP, {*cube.y.dims, *cube.y.coords, *variables["status"].dims})
    coords: dict[Hashable, Any] = {} if plan.counts is None else {group: plan.counts.index.values}
    return variables | {"common": _common(call, plan, pools, group)}, coords


def estimate_pools(plan: Plan, sample: Sample | None, warn: bool = True) -> Pools:
    """From the merged sample. It warns where a pool has a hint of its own."""
    if sample is None:
        return {}
    pools = {}
    for key in np.unique(sample["key"]).tolist():
        rows = np.flatnonzero(sample["key"] == key)
        rows = rows[np.argsort(sample["priority"][rows])]
        own = {name: pick(array, rows) for name, array in sample.items()}
        x = own["x"][:1] if (own["x"] == own["x"][0]).all() else own["x"]
        data = as_data(own["y"], x, own.get("delta"), own.get("known"))
        pools[key] = estimate_pool(data, own.get("smoothness"), plan.wishes)
    for name in POOL_HINTS if warn else ():
        if count := sum(bool(pool.hints & HINTS[name].mask) for pool in pools.values()):
            where = f"In {count} of {len(pools)} pools" if len(pools) > 1 else "In the pool"
            warnings.warn(f"{where}, {HINTS[name].advice}.", stacklevel=4)
    return pools


def _fit_rows(
    plan: Plan, axis: Axis, slots: int, names: list[str], *, pools: Any, **operands: Any
) -> Arrays:
    keys = keys_of(plan, operands.pop("place"), operands.pop("label"))
    if len(distinct := np.unique(keys)) == 1:
        return _fit_pool(plan, axis, slots, pools[0].get(distinct[0]), **operands)
    whole: Arrays = {}
    for key in distinct:
        rows = np.flatnonzero(keys == key)
        own = {name: each if each is None else pick(each, rows) for name, each in operands.items()}
        found = _fit_pool(plan, axis, slots, pools[0].get(key), **own)
        for name in names:
            shape = len(keys), *found[name].shape[1:]
            whole.setdefault(name, np.empty(shape, found[name].dtype))[rows] = found[name]
    return whole


def _fit_pool(
    plan: Plan,
    axis: Axis,
    slots: int,
    pool: Pool | None,
    *,
    origin: Any,
    smoothness: Any,
    price: Any,
    **operands: Any,
) -> Arrays:
    data = as_data(**operands)
    n_series, _, n_components = data.block.y.shape
    pool = pool or alone(plan.wishes, n_components)
    prices = None if price is None else price[:, None]
    y = data.block.y if pool.usual.common is None else data.block.y - pool.usual.common
    found = unpack(y, *fit_pooled(data, pool, smoothness, prices, slots), axis, origin)
    model = np.full(n_series, MODELS.index(pool.settings.model))
    return found | {"hints": found["hints"].astype(int) | pool.hints, "pool_model": model}


def _common(call: Call, plan: Plan, pools: xr.DataArray, group: Hashable) -> xr.DataArray:
    cube = call.cube
    sizes = plan.apart | {group: plan.n_groups}
    sizes |= {dim: cube.y.sizes[dim] for dim in cube.value_dims}

    common = xr.apply_ufunc(
        partial(_stacked, list(sizes.values()), len(plan.apart) + 1),
        pools,
        output_core_dims=[list(sizes)],
        dask="parallelized",
        dask_gufunc_kwargs={"meta": np.empty(0), "output_sizes": sizes},
    )
    # A sweep does not change it, and a block has only its own part of the other dimensions.
    own: dict[Hashable, Any] = dict.fromkeys(plan.apart, 0)
    for dim in own.keys() & cube.y.sizes.keys():
        own[dim] = slice(start := plan.starts.get(dim, 0), start + cube.y.sizes[dim])
    common = common.isel(own | ({group: 0} if plan.counts is None else {}))
    return common.transpose(cube.dim, ...)


def _stacked(shape: list[int], n_outer: int, pools: Any) -> Any:
    """The shared signals in `shape`, whose first `n_outer` dimensions count the keys."""
    signals = np.zeros((math.prod(shape[:n_outer]), math.prod(shape[n_outer:])))
    for key, pool in pools.item().items():
        signals[key] = 0.0 if pool.usual.common is None else pool.usual.common.ravel()
    return signals.reshape(shape)
