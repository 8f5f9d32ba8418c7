"""Which samples of a job's input a state has not seen."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...kernels.monitoring.state import UNTIL
from ...labelled.monitoring.layout import FIELD, FILTER, StateLayout, as_sites
from ...labelled.monitoring.matching import matched, read_new
from ...labelled.variables import as_one_array
from ..input.problem import Problem


class News(NamedTuple):
    data: xr.Dataset  # the new samples, in the order of the state's series
    n_new: int  # dates, or samples if the series have their own
    unit: str
    sites: list[float]  # all that the state will then have seen, if the series share them
    late: str  # in words, what is older than the state, and yet was never taken in


def find_news(
    layout: StateLayout, problem: Problem, data: xr.Dataset, sites: list[float], is_table: bool
) -> News:
    """`sites` are those that the state has seen."""
    dim = problem.dim
    lazy = problem.lazily(data)
    array = as_one_array(lazy, *problem.arguments(lazy))[0]
    like = matched(layout, array)
    moved = [name for name in problem.series_dims(data) if name in data.indexes]
    moved = [name for name in moved if not data.indexes[name].equals(like.indexes[name])]
    data = data.reindex({name: like[name].variable for name in moved})
    if layout.settings["x"] is None:  # The input is the whole record, and samples count from 0.
        x = np.arange(float(data.sizes[dim]))
    else:
        offsets = read_new(layout, array).x.transpose(..., dim).load()
        x = offsets.values
    late = _late_samples(layout, problem, data) if is_table else 0
    said = f"{late:,} sample{'s' * (late > 1)}" if late else ""
    if x.ndim > 1:
        return News(data, int((offsets > _until(layout)).sum()), "sample", [], said)

    seen = np.array(sites or [float(_until(layout).max())])
    is_new = x > seen.max()
    if len(missed := np.setdiff1d(x[x <= seen.max()], seen)) and sites:
        first = str(as_sites(missed[:1], layout.axis)[0]).partition("T00:00:00")[0]
        said = f"{len(missed):,} date{'s' * (len(missed) > 1)}, from {first} on"
    new = data.isel({dim: np.flatnonzero(is_new)})
    return News(new, int(is_new.sum()), "date", np.union1d(seen, x[is_new]).tolist(), said)


def _until(layout: StateLayout) -> Any:
    return xr.DataArray(layout.state[FILTER].isel({FIELD: UNTIL}).variable.load())


def _late_samples(layout: StateLayout, problem: Problem, data: xr.Dataset) -> int:
    """A table is in memory, so it can be seen to have more old samples than the state took."""
    if layout.settings["x"] is None:
        return 0
    cube = read_new(layout, as_one_array(data, *problem.arguments(data))[0])
    valid = xr.DataArray(cube.y.variable.notnull().all(cube.value_dims[1:]))
    old = (valid & (cube.x <= _until(layout))).sum(cube.dim)
    return int((old - layout.state["n_valid"].variable).clip(0).sum())
