"""What a worker does with one block."""

from collections.abc import Mapping

import xarray as xr

from .blocks import Region
from .problem import Problem
from .store import Store


def fit_block(
    problem: Problem,
    data: xr.Dataset,
    region: Region,
    store: Store,
    extra: Mapping[str, xr.Variable] | None = None,
) -> None:
    """Read a block, solve it, and write the result along with `extra`."""
    result = problem.solve(data.compute(scheduler="synchronous"))
    names = [*result, *problem.sample_coords(data)]
    store.write(region, {**(extra or {}), **{name: result.variables[name] for name in names}})
