"""The passes that begin a state from a history, and that take new samples into it.

A pooled state needs a pass of its own before either: one that samples the history, or one that
finds what the reference series share in the new scenes.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..conventions.coordinates import axes_of, crs_text, is_spatial, mappings_of
from ..conventions.variables import read_nodata
from ..core.axis import Axis
from ..core.data import check_components, pick
from ..cube.call import VARIABLE, Call, as_fitted, as_one_array, read_call
from ..cube.inputs import Cube, name_in_result, read_cube
from ..cube.passes import (
    SUMMARY,
    Analysis,
    Arrays,
    Operand,
    Passes,
    Product,
    Reduction,
    Variables,
    map_rows,
    once,
)
from ..kernels.monitoring.state import REFERENCE
from ..options.table import NEIGHBOURS
from ..options.values import warn
from ..pool.sampling import (
    FEWEST_VALID,
    Plan,
    Sample,
    key_operands,
    keys_of,
    plan_pools,
    priority_of,
    sampling,
)
from .layout import (
    FIELD,
    FILTER,
    STATE,
    StateLayout,
    as_arrays,
    as_states,
    assemble_state,
    products_of,
    stored_axis,
)
from .pools import PoolHistory, Shared, find_shared, read_history, take_pooled_history, take_scenes
from .states import (
    States,
    Watch,
    compile_monitor,
    in_order,
    new_states,
    only_new,
    read_watch,
    take_history,
)


@dataclass(frozen=True)
class Beginning(Analysis):
    """From a history to the first state."""

    label = "Learning"

    watch: Watch
    plan: Plan | None

    @classmethod
    def of(cls, call: Call, keywords: Mapping[str, Any]) -> "Beginning":
        if call.request.common == NEIGHBOURS:
            raise ValueError(
                f"common={NEIGHBOURS!r} works only in fit: it corrects each neighbour by its whole "
                "record, which a monitor does not keep. Use common=True, with groups for regions."
            )
        plan = (plan := plan_pools(call)) and replace(plan, samples_constants=True)
        return cls(read_watch(call.cube.axis, call.cube.n_components, keywords), plan)

    @property
    def reductions(self) -> list[Reduction]:
        if self.plan is None:
            return []
        drawing = sampling(self.plan, partial(read_pools, self.plan, self.watch))
        return [drawing._replace(summarise=lambda cube, _: drawing.summarise(from_zero(cube), _))]

    def apply(self, cube: Cube, outcome: xr.DataArray) -> Variables:
        operands, axis = _samples(from_zero(cube)), stored_axis(cube.axis)
        if self.plan is not None:
            operands |= key_operands(self.plan, cube)
            operands |= {
                "number": Operand(cube.numbers(self.plan.pooled)),
                "pools": Operand(outcome),
            }
        products, sizes = products_of(axis, cube.vector_dim), {FIELD: self.watch.parts.end}
        return map_rows(partial(self._rows, axis), operands, products, sizes)

    def _rows(self, axis: Axis, y: Any, x: Any, **rows: Any) -> Arrays:
        check_components(y := as_vectors(y))
        states = new_states(len(y), self.watch)
        history = only_new(states, in_order(x, y))[0]
        if self.plan is None:
            return as_arrays(states, take_history(states, history, self.watch), axis)
        keys = np.broadcast_to(keys_of(self.plan, rows["place"], rows["groups"]), len(y))
        priorities = np.broadcast_to(priority_of(rows["number"]), len(y))
        log = take_pooled_history(states, history, keys, priorities, rows["pools"][0], self.watch)
        return as_arrays(states, log, axis)

    def warm_up(self, cube: Cube) -> None:
        compile_monitor()

    def assemble(self, cube: Cube, variables: Variables, keywords: Mapping[str, Any]) -> xr.Dataset:
        record: dict[str, Any] = {"nodata": read_nodata(keywords.get("nodata")), "common": False}
        if (plan := self.plan) is not None:
            record |= {"pool": list(map(str, plan.pooled)), "common": plan.constraints.common}
        return assemble_state(cube, self.watch, variables, record)


def read_history_call(array: xr.DataArray, dim: Hashable, keywords: Mapping[str, Any]) -> Call:
    """A monitor's `false_alarm` is a rate of its own, and no price of a fit."""
    if keywords.get("reference") is not None:
        raise ValueError(
            "reference works only in fit and learn: a monitor takes each new scene's shared signal "
            "from all its series, since none is known to stay quiet. Leave it out."
        )
    if not array.sizes.get(dim, 1):  # Dask cannot map over an empty dimension.
        array = array.copy(data=np.empty(array.shape, array.dtype))
    return read_call("fit", array, dim, {**keywords, "false_alarm": None})


def from_zero(cube: Cube) -> Cube:
    """With sites that count from the origin 0, as those of every later update do."""
    zero = xr.apply_ufunc(cube.axis.zero, cube.origin, dask="parallelized", output_dtypes=[float])
    return replace(cube, x=cube.x + zero)


def read_pools(plan: Plan, watch: Watch, sample: Sample | None) -> dict[int, PoolHistory]:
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
        history = in_order(x[:1] if plan.constraints.common else x, as_vectors(sample["y"][rows]))
        pools[key] = read_history(history, sample["priority"][rows], plan.constraints.common, watch)
    return pools


def as_vectors(y: Any) -> Any:
    return y if y.ndim == 3 else y[..., None]


def _samples(cube: Cube) -> dict[str, Operand]:
    return {"y": Operand(cube.y, cube.value_dims), "x": Operand(cube.x, [cube.dim])}


@dataclass(frozen=True)
class Updating(Passes):
    """From new samples to the next state. The cube brings the present one as its `per_series`."""

    label = "Updating"

    watch: Watch
    axis: Axis
    has_common: bool
    warns: bool  # of samples that are too old, which a job has counted beforehand

    @classmethod
    def of(cls, layout: StateLayout, warns: bool) -> "Updating":
        return cls(layout.watch, layout.axis, layout.settings["common"], warns)

    @property
    def reductions(self) -> list[Reduction]:
        return [Reduction("Sampling", self._draw, _joined, self._shared)] * self.has_common

    def _operands(self, cube: Cube) -> dict[str, Operand]:
        if self.has_common and cube.x.ndim > 1:
            raise ValueError(
                "The series of a pooled state share their sites, but the new ones do not."
            )
        cores: dict[str, Any] = {FILTER: [FIELD], "alert_change": cube.value_dims[1:]}
        state = {name: Operand(cube.per_series[name], cores.get(name, ())) for name in STATE}
        return state | _samples(cube)

    def _draw(self, cube: Cube, _earlier: Any) -> Variables:
        return map_rows(self._draw_rows, self._operands(cube), {SUMMARY: Product([], object)}, {})

    def _draw_rows(self, y: Any, x: Any, **rows: Any) -> Arrays:
        """The `filters`, `alerts` and new `y` of the reference series, and the one row of `x`."""
        if not len(chosen := np.flatnonzero(rows[FILTER][:, REFERENCE])):
            return {SUMMARY: once(None, len(y))}
        states = as_states({name: each[chosen] for name, each in rows.items()}, self.axis)
        return {SUMMARY: once(states._asdict() | {"y": as_vectors(y[chosen]), "x": x[:1]}, len(y))}

    def _shared(self, drawn: Arrays | None, _earlier: Any) -> dict[int, Shared]:
        if drawn is None:
            return {}
        states = States(drawn["filters"], drawn["alerts"])
        return find_shared(states, in_order(drawn["x"], drawn["y"]), self.watch)

    def apply(self, cube: Cube, outcome: xr.DataArray) -> Variables:
        operands = self._operands(cube) | {"pools": Operand(outcome)}
        return map_rows(self._rows, operands, products_of(self.axis, cube.vector_dim), {})

    def _rows(self, y: Any, x: Any, pools: Any, **rows: Any) -> Arrays:
        states = as_states(rows, self.axis)
        scenes, n_old = only_new(states, in_order(x, as_vectors(y)))
        if n_old and self.warns:
            warn(
                f"{n_old:,} samples are not newer than the state, and were left out. If it has not "
                "seen them, and they matter, begin again from a history that has them."
            )
        return as_arrays(states, take_scenes(states, scenes, pools[0] or {}, self.watch), self.axis)

    def warm_up(self, cube: Cube) -> None:
        compile_monitor()


def _joined(parts: Iterable[Arrays]) -> Arrays | None:
    if not (found := list(parts)):
        return None
    whole = {name: np.concatenate([each[name] for each in found]) for name in found[0]}
    return whole | {"x": found[0]["x"]}


# Bringing new samples to the series of a state, or refusing them.

_AGAIN = "Bring them to the state's, or begin a new state."


def read_new(layout: StateLayout, new: xr.DataArray | xr.Dataset) -> Cube:
    """New samples as the history was read, with the state. One date may lack its dimension."""
    if not isinstance(new, xr.DataArray | xr.Dataset):
        raise TypeError(f"update takes a DataArray or a Dataset, not a {type(new).__name__}.")
    dim, x, nodata = map(layout.settings.get, ("dim", "x", "nodata"))
    if dim not in new.dims and dim not in new.coords and x not in new.coords:
        raise ValueError(f"The new samples have no {dim!r}, to tell when they were taken.")
    if dim not in new.dims:
        new = new.expand_dims(dim)
        new = (
            new
            if x in (dim, None)
            else new.assign_coords({x: new[x].variable.set_dims([dim, *new[x].dims])})
        )
    array = _one_array(layout, new) if isinstance(new, xr.Dataset) else new
    array = array.rename(
        {old: name_in_result(old) for old in array.dims if name_in_result(old) != old}
    )
    array = matched(layout, as_fitted(array, nodata or None))
    if x is not None and x not in array.coords:
        raise ValueError(f"The new samples lack the coordinate {x!r}, which holds the sites.")
    labels = [name for name in array.coords if name not in (x, *array.dims)]
    cube = from_zero(read_cube(array.drop_vars(labels), dim, x, layout.vector_dim, None))
    layout.axis.check_alike(cube.axis, f"{x or dim!r}", "the state's")
    if x is None:  # Samples without sites follow on from the last.
        last = xr.DataArray(layout.state["monitored_until"].variable).fillna(-1)
        cube = replace(cube, x=cube.x + last.max() + 1)
    return replace(cube, per_series={name: layout.state[name] for name in STATE})


def _one_array(layout: StateLayout, new: xr.Dataset) -> xr.DataArray:
    settings, state = layout.settings, layout.state
    var = list(state[VARIABLE].values) if VARIABLE in state.dims else settings["variable"]
    if var is None:
        raise TypeError("The history was a DataArray without a name. Give a DataArray.")
    if not isinstance(var, list) and VARIABLE in state.coords:
        var = state[VARIABLE].item()
    keywords = {"x": settings["x"], "nodata": settings["nodata"] or None}
    return as_one_array(new, layout.dim, var, layout.vector_dim == VARIABLE, keywords)[0]


def matched(layout: StateLayout, array: xr.DataArray) -> xr.DataArray:
    """In the state's order. A station may be absent, but a grid must be the same."""
    like = layout.state["alert_change"]
    if set(array.dims) != {*like.dims, layout.dim}:
        raise ValueError(
            f"The new samples have the dimensions {array.dims}, but the history had "
            f"{(*like.dims, layout.dim)}. {_AGAIN}"
        )
    for dim in like.dims:
        is_labelled = dim in like.indexes and dim in array.indexes
        if is_labelled and not like.indexes[dim].equals(array.indexes[dim]):
            array = _reordered(array, like, dim, dim == layout.vector_dim)
        if array.sizes[dim] != like.sizes[dim]:
            raise ValueError(
                f"The new samples lie on another grid, with {array.sizes[dim]} places along "
                f"{dim!r} and not {like.sizes[dim]}. {_AGAIN}"
            )
    ours, theirs = _crs(like), _crs(array)
    if ours and theirs and ours != theirs and not _same_crs(ours, theirs):
        raise ValueError(f"The new samples lie on another grid, in another CRS. {_AGAIN}")
    units = like.attrs.get("units"), array.attrs.get("units")
    if all(units) and units[0] != units[1]:
        raise ValueError(f"The new samples are in {units[1]}, the history in {units[0]}. {_AGAIN}")
    return array


def _reordered(array: xr.DataArray, like: xr.DataArray, dim: Hashable, whole: bool) -> xr.DataArray:
    ours, theirs = like.indexes[dim], array.indexes[dim]
    is_grid = dim in axes_of(like) or is_spatial(dim)
    is_alike = len(ours) == len(theirs) > 1 and ours.dtype.kind == theirs.dtype.kind == "f"
    if is_grid and is_alike and abs(ours - theirs).max() < 1e-3 * abs(np.diff(ours)).min():
        return array  # They differ by rounding.
    if not theirs.isin(ours).all() or ((is_grid or whole) and len(theirs) != len(ours)):
        odd = [*theirs[~theirs.isin(ours)], *ours[~ours.isin(theirs)]][0]
        what = "lie on another grid" if is_grid else "have other series"
        raise ValueError(
            f"The new samples {what}: only one of them and the state has {dim} = {odd}. {_AGAIN}"
        )
    return array.reindex({dim: like[dim].variable})


def _crs(array: xr.DataArray) -> str | None:
    holders = [array[name] for name in mappings_of(array) if name in array.coords]
    return next(filter(None, (crs_text(each.attrs) for each in (*holders, array))), None)


def _same_crs(ours: str, theirs: str) -> bool:
    """One CRS has many spellings, which only rasterio can compare."""
    try:
        from rasterio.crs import CRS
    except ImportError:
        return False
    return bool(CRS.from_user_input(ours) == CRS.from_user_input(theirs))
