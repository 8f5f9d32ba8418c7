"""What a worker does with one block."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ...labelled.pooling.plan import Plan
from ..blocks import Region, plan_blocks
from ..input.guard import Loader
from ..input.problem import Problem
from ..store.counts import counts_of
from ..store.store import Store


@dataclass(frozen=True)
class Work:
    problem: Problem
    store: Store
    load: Loader
    most_series: int | None  # to solve at once, where a resume must make do with less memory

    def solve(self, data: xr.Dataset, types: Mapping[Any, Any]) -> dict[Any, xr.Variable]:
        """Those variables of the block's result that `types` has."""
        data, problem = self.load(data), self.problem
        dims = problem.series_dims(data)
        series = xr.DataArray(np.empty([data.sizes[dim] for dim in dims], bool), dims=dims)
        if series.size <= (self.most_series or series.size):
            return _solved(problem, data, types)
        whole: dict[Any, xr.Variable] = {}
        for part in plan_blocks(series, dims, self.most_series or series.size):
            keywords = {name: _cut(value, part) for name, value in problem.keywords.items()}
            found = _solved(replace(problem, keywords=keywords), data.isel(part), types)
            for name, variable in found.items():
                if name not in whole:
                    shape = [series.sizes.get(dim, size) for dim, size in variable.sizes.items()]
                    dtype = types[name] if variable.dtype.kind == "f" else variable.dtype
                    whole[name] = xr.Variable(variable.dims, np.empty(shape, dtype), variable.attrs)
                whole[name][{dim: part[dim] for dim in variable.dims if dim in part}] = variable
        return whole


def _cut(value: Any, part: Region) -> Any:
    return (
        value.isel(part, missing_dims="ignore") if isinstance(value, xr.DataArray | Plan) else value
    )


def _solved(problem: Problem, data: xr.Dataset, kept: Collection[Any]) -> dict[Any, xr.Variable]:
    result = problem.solve(data)
    names = [*result, *problem.sample_coords(data)]
    return {name: result.variables[name] for name in names if name in kept}


def fit_block(
    data: xr.Dataset, region: Region, work: Work, extra: Mapping[str, xr.Variable] | None = None
) -> Counter[str]:
    """Read a block, solve it, and write the result along with `extra`."""
    types = work.store.types()
    if plan := work.problem.plan:
        work = replace(work, problem=work.problem.pooled_by(plan.isel(region)))
    variables = {name: each for name, each in (extra or {}).items() if name in types}
    variables |= work.solve(data, types)
    work.store.write(region, variables)
    return counts_of(variables)
