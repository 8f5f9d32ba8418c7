"""From a history to the first state."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ...conventions.missing import read_nodata
from ...series.axis import Axis
from ...series.block import pick
from ...series.components import check_components
from ...series.monitoring.pools import Usual, read_history, take_pooled_history
from ...series.monitoring.states import Log, in_order, new_states, only_new, take_history
from ...series.monitoring.watch import Watch, read_watch
from ..blockwise import Arrays, Operand, map_rows
from ..calls import Call
from ..inputs import Cube
from ..pooling.graphs import boxed, read_after, reduced
from ..pooling.plan import Plan, plan_pools
from ..pooling.sampling import (
    FEWEST_VALID,
    Sample,
    draw,
    extents,
    keyed_operands,
    keys_of,
    merge,
    priority_of,
)
from .layout import FIELD, as_arrays, assemble_state, products_of, stored_axis


def from_zero(cube: Cube) -> Cube:
    """With sites that count from the origin 0, as those of every later update do."""
    zero = xr.apply_ufunc(cube.axis.zero, cube.origin, dask="parallelized", output_dtypes=[float])
    return replace(cube, x=cube.x + zero)


def begin_monitor(call: Call, keywords: Mapping[str, Any], log: Log | None = None) -> xr.Dataset:
    """The state after the history. A `log` receives the confirmed alerts of data in memory."""
    call = call._replace(cube=(cube := from_zero(call.cube)))
    watch, axis = read_watch(cube.axis, cube.n_components, keywords), stored_axis(cube.axis)
    operands = {"y": Operand(cube.y, cube.value_dims), "x": Operand(cube.x, [cube.dim])}
    if (plan := plan_pools(call, keywords)) is not None:
        operands = _with_pools(call, plan, watch)
    begin = partial(_begin_rows, watch, axis, plan, log)
    found = map_rows(begin, operands, products_of(axis, cube.vector_dim), {FIELD: watch.parts.end})
    record: dict[str, Any] = {"nodata": read_nodata(keywords.get("nodata")), "common": False}
    if plan is not None:
        record |= {"pool": list(map(str, plan.pooled)), "common": plan.wishes.common}
    return assemble_state(cube, watch, found, record)


def _with_pools(call: Call, plan: Plan, watch: Watch) -> dict[str, Operand]:
    operands = keyed_operands(call, plan)
    if plan.pools is not None:
        pools = boxed(plan.pools)
    elif (samples := draw(call, plan, operands)).chunks is None:
        pools = boxed(read_pools(plan, watch, merge(samples.values.flat, plan.n_sampled)))
    else:
        combine = partial(merge, n_sampled=plan.n_sampled)
        pools = reduced(samples.data, combine, partial(read_pools, plan, watch))
        operands = {name: read_after(operand, pools) for name, operand in operands.items()}
    more = {
        "number": plan.places(plan.pooled, extents(call, plan)),
        "pools": xr.DataArray(xr.Variable((), pools)),
    }
    kept = {name: operands[name] for name in ("y", "x", "place", "label")}
    return kept | {name: Operand(array) for name, array in more.items()}


def read_pools(plan: Plan, watch: Watch, sample: Sample | None) -> dict[int, Usual]:
    if not sample:
        raise ValueError(
            f"With pool, some series need {FEWEST_VALID} valid samples of history, to show what "
            "they share. Begin when more have arrived, or leave out pool."
        )
    pools = {}
    for key in np.unique(sample["key"]).tolist():
        rows = np.flatnonzero(sample["key"] == key)
        rows = rows[np.argsort(sample["priority"][rows])]
        x = pick(sample["x"], rows)
        history = in_order(x[:1] if plan.wishes.common else x, as_vectors(sample["y"][rows]))
        pools[key] = read_history(history, sample["priority"][rows], plan.wishes.common, watch)
    return pools


def as_vectors(y: Any) -> Any:
    return y if y.ndim == 3 else y[..., None]


def _begin_rows(
    watch: Watch, axis: Axis, plan: Plan | None, log: Log | None, *, y: Any, x: Any, **rows: Any
) -> Arrays:
    check_components(y := as_vectors(y), stacklevel=1)
    states = new_states(len(y), watch)
    history = only_new(states, in_order(x, y))[0]
    if plan is None:
        found = take_history(states, history, watch)
    else:
        keys = np.broadcast_to(keys_of(plan, rows["place"], rows["label"]), len(y))
        priorities = np.broadcast_to(priority_of(rows["number"]), len(y))
        found = take_pooled_history(states, history, keys, priorities, rows["pools"][0], watch)
    if log is not None:
        log += found
    return as_arrays(states, axis)
