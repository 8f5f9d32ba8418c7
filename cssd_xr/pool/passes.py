"""The two passes of a pooled fit.

The first draws a sample of each pool (`sampling.py`), from which the pool's model is estimated
(`model.py`). The second fits every series by the model of its pool.
"""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..core.axis import Axis
from ..core.families import OFFSETS, linked, unlink, unlinked
from ..core.model import HINTS, POOL_HINTS
from ..cube.fitting import as_data, fit_operands, products_of, unpack, warn_of_faults
from ..cube.inputs import Cube
from ..cube.layout import GROUP, JUMP, OF_FIT, name_beside
from ..cube.passes import Analysis, Arrays, Operand, Product, Reduction, Variables, map_rows, run
from ..cube.result import assemble
from ..options.request import AUTO, BANK, MODELS
from ..options.values import warn
from .baseline import without_shared
from .model import (
    FEWEST_POOLED,
    Pool,
    alone,
    estimate_pool,
    fit_pooled,
    smallest_steps,
    value_hints,
)
from .sampling import Plan, Sample, by_key, by_pool, key_operands, keys_of, rows_of, sampling

Pools = Mapping[int, Pool]
Products = Mapping[str, Product]


@dataclass(frozen=True)
class PooledFitting(Analysis):
    plan: Plan
    slots: int
    group_dim: Hashable  # along which the result lists the groups

    @classmethod
    def of(cls, cube: Cube, plan: Plan, slots: int) -> "PooledFitting":
        swept = () if cube.price is None else cube.price.dims
        taken = {*cube.y.dims, *cube.y.coords, *plan.apart, *swept}
        return cls(plan, slots, name_beside(GROUP, taken))

    @property
    def reductions(self) -> list[Reduction]:
        return [sampling(self.plan, partial(estimate_pools, self.plan))]

    def apply(self, cube: Cube, outcome: xr.DataArray) -> Variables:
        plan, constraints = self.plan, self.plan.constraints
        operands = fit_operands(cube) | key_operands(plan, cube) | {"pools": Operand(outcome)}
        names = [*OF_FIT, "pool_model", "smallest_step", *["common_weight"] * constraints.common]
        products = products_of(cube, constraints.method, names, along_path=False)
        rows = partial(self._fit_rows, cube.axis, products)
        variables = map_rows(rows, operands, products, {JUMP: self.slots})
        if constraints.common:
            variables["common"] = _common(cube, plan, outcome, self.group_dim)
        return variables

    def _fit_rows(self, axis: Axis, products: Products, *, pools: Any, **operands: Any) -> Arrays:
        keys = keys_of(self.plan, operands.pop("place"), operands.pop("groups"))
        if len(distinct := np.unique(keys)) == 1:
            return self._fit_pool(axis, pools[0].get(distinct[0]), **operands)
        parts = (
            (rows, self._fit_pool(axis, pools[0].get(key), **rows_of(operands, rows)))
            for key, rows in by_key(keys)
        )
        return gathered(parts, products, len(keys))

    def _fit_pool(
        self, axis: Axis, pool: Pool | None, origin: Any, smoothness: Any, price: Any, **data: Any
    ) -> Arrays:
        warn_of_faults(given := as_data(**data), method := self.plan.constraints.method)
        scaled, pool = linked(given, method), pool or alone(self.plan.constraints)
        prices = None if price is None else price[:, None]
        fit = fit_pooled(scaled, pool, smoothness, prices, self.slots)
        with np.errstate(all="ignore"):
            y = without_shared(scaled.block.y, pool.baseline, fit.weights)
            steps, problem = smallest_steps(fit, pool), unlinked(given, y, fit.problem, fit.results)
            y = unlink(method.family, y) if method.family in OFFSETS else y
            found = unpack(y, problem, fit.results, axis, origin)
        hints = 0 if method.has_own_noise else value_hints(scaled)
        has_weight = (found["n_jumps"][:, None] >= 0) & (pool.baseline.common is not None)
        return found | {
            "hints": found["hints"].astype(int) | hints | pool.hints,
            "pool_model": np.full(len(y), MODELS.index(pool.method.model)),
            "smallest_step": steps,
            "common_weight": np.where(has_weight, fit.weights, np.nan),
        }

    def warm_up(self, cube: Cube) -> None:
        """The few series make one pool."""
        run(replace(self, plan=replace(self.plan, pooled=cube.sizes, counts=None)), cube)

    def assemble(self, cube: Cube, variables: Variables, keywords: Mapping[str, Any]) -> xr.Dataset:
        plan, (method, min_size, model_is_open, common, exact) = self.plan, self.plan.constraints
        record = plan.record(cube)
        if exact and plan.sizes.max() >= FEWEST_POOLED:
            record |= {"algorithm": AUTO} if method.algorithm == BANK else {}
            record |= {"model": AUTO if model_is_open else method.model, "min_size": min_size}
        has_groups = common and plan.counts is not None
        coords = {self.group_dim: plan.counts.index.values} if has_groups else {}  # type: ignore[union-attr]
        return assemble(cube, method, variables, keywords, coords, record)


def estimate_pools(plan: Plan, sample: Sample | None, warns: bool = True) -> Pools:
    """From the merged sample. It warns where a pool has a hint of its own."""
    pools = {}
    for key, own in by_pool(sample):
        x = own["x"][:1] if (own["x"] == own["x"][0]).all() else own["x"]
        data = as_data(own["y"], x, own.get("delta"), own.get("known"), own.get("covariates"))
        data = linked(data, plan.constraints.method)
        pools[key] = estimate_pool(data, own.get("smoothness"), plan.constraints)
    if plan.references is not None:
        pools = {key: _by_reference(plan, pools.get(key)) for key in range(plan.n_pools)}
    for name in POOL_HINTS if warns else ():
        if count := sum(bool(pool.hints & HINTS[name].mask) for pool in pools.values()):
            where = f"In {count} of {len(pools)} pools" if len(pools) > 1 else "In the pool"
            warn(f"{where}, {HINTS[name].advice}.")
    return pools


def _by_reference(plan: Plan, pool: Pool | None) -> Pool:
    """Say so where the reference series are too few, empty or constant."""
    if pool is not None and (pool.null is not None or pool.baseline.common is not None):
        return pool
    is_needed = plan.constraints.exact or plan.constraints.common
    return alone(plan.constraints)._replace(hints=HINTS["few_quiet"].mask * is_needed)


def gathered(parts: Iterable[tuple[Any, Arrays]], products: Products, n_series: int) -> Arrays:
    """The products of all series, from some rows at a time and what was found for them."""
    whole = Arrays()
    for rows, found in parts:
        for name, product in products.items():
            if name not in whole:
                whole[name] = np.empty((n_series, *found[name].shape[1:]), product.dtype)
            whole[name][rows] = found[name]
    return whole


def _common(cube: Cube, plan: Plan, pools: Any, group: Hashable) -> xr.DataArray:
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
        own[dim] = slice(start := cube.starts.get(dim, 0), start + cube.y.sizes[dim])
    common = common.isel(own | ({group: 0} if plan.counts is None else {}))
    return common.transpose(cube.dim, ...)


def _stacked(shape: list[int], n_outer: int, pools: Any) -> Any:
    """The shared signals in `shape`, whose first `n_outer` dimensions count the keys."""
    signals = np.zeros((math.prod(shape[:n_outer]), math.prod(shape[n_outer:])))
    for key, pool in pools.item().items():
        signals[key] = 0.0 if pool.baseline.common is None else pool.baseline.common.ravel()
    return signals.reshape(shape)
