"""Bringing new samples to the series of a state, or refusing them."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..conventions.coordinates import axes_of, crs_text, is_spatial, mappings_of
from ..cube.call import VARIABLE, as_fitted, as_one_array
from ..cube.inputs import Cube, aligned, name_in_result, read_cube
from ..cube.layout import RESERVED
from .layout import STATE, StateLayout

_AGAIN = "Bring them to the state's, or begin a new state."


def from_zero(cube: Cube) -> Cube:
    """With sites that count from the origin 0, as those of every later update do."""
    zero = xr.apply_ufunc(cube.axis.zero, cube.origin, dask="parallelized", output_dtypes=[float])
    return replace(cube, x=cube.x + zero)


def read_new(
    layout: StateLayout,
    new: xr.DataArray | xr.Dataset,
    delta: Any,
    trials: Any,
    is_whole: bool = False,
) -> tuple[StateLayout, Cube]:
    """The state with any new stations, and the samples as the history was read, with that state."""
    if not isinstance(new, xr.DataArray | xr.Dataset):
        raise TypeError(f"update takes a DataArray or a Dataset, not a {type(new).__name__}.")
    name, noise = _noise(layout, new, delta, trials)
    dim, new = _along_time(layout, new)
    array = _one_array(layout, new, dim) if isinstance(new, xr.Dataset) else new
    array = array.rename({old: name_in_result(old) for old in array.dims if old in RESERVED})
    x, array = layout.settings["x"], as_fitted(array, layout.settings["nodata"] or None)
    if isinstance(noise, xr.DataArray):  # It follows the samples into the state's order.
        noise = aligned(name, noise, array).variable.to_base_variable()
        array = array.assign_coords({_NOISE: noise})
    layout, array = matched(layout, array, dim)
    noise = xr.DataArray(array[_NOISE].variable) if _NOISE in array.coords else noise
    if x is not None and x not in array.coords:
        raise ValueError(f"The new samples lack the coordinate {x!r}, which holds the sites.")
    labels = [name for name in array.coords if name not in (x, *array.dims)]
    cube = from_zero(read_cube(array.drop_vars(labels), dim, x, layout.vector_dim, noise, name))
    layout.axis.check_alike(cube.axis, f"{x or dim!r}", "the state's")
    if x is None and not is_whole:  # Samples without sites follow on from the last.
        last = xr.DataArray(layout.state["monitored_until"].variable).fillna(-1)
        cube = replace(cube, x=cube.x + last.max() + 1)
    return layout, replace(cube, per_series={name: layout.state[name] for name in STATE})


_NOISE = "<noise>"


def _noise(layout: StateLayout, new: Any, delta: Any, trials: Any) -> tuple[str, Any]:
    """The keyword that the state has for the noise of a sample, and its value for these."""
    name = "trials" if layout.watch.method.family == "binomial" else "delta"
    given = {"delta": delta, "trials": trials}
    noise = given.pop(name) if layout.watch.has_delta else None
    if extra := [key for key, value in given.items() if value is not None]:
        raise ValueError(f"The history had no {extra[0]}=. Leave it out, or begin a new state.")
    noise = layout.settings.get("noise") if noise is None else noise
    if isinstance(noise, str):
        noise = new[noise] if noise in (*new.coords, *getattr(new, "data_vars", ())) else None
    if noise is None and layout.watch.has_delta:
        raise ValueError(f"The history had {name}. Give it for these too: update(new, {name}=...).")
    return name, noise


def _along_time(layout: StateLayout, new: Any) -> tuple[Hashable, Any]:
    """One date may lack its dimension. Series may share their sites in one update, but not next."""
    dim, x = layout.dim, layout.settings["x"]
    if x in new.coords and (own := set(new[x].dims) - set(layout.state.dims)):
        return own.pop(), new
    if dim in new.dims:
        return dim, new
    if dim not in new.coords and x not in new.coords:
        raise ValueError(f"The new samples have no {dim!r}, to tell when they were taken.")
    if (x in new.coords and x != dim) or (dim in new.coords and new[dim].ndim):
        dim, sites = f"<{dim}>", new[x].variable
        return dim, new.expand_dims(dim).assign_coords({x: sites.set_dims([dim, *sites.dims])})
    return dim, new.expand_dims(dim)


def _one_array(layout: StateLayout, new: xr.Dataset, dim: Hashable) -> xr.DataArray:
    settings, state = layout.settings, layout.state
    var = list(state[VARIABLE].values) if VARIABLE in state.dims else settings["variable"]
    if var is None:
        raise TypeError("The history was a DataArray without a name. Give a DataArray.")
    if not isinstance(var, list) and VARIABLE in state.coords:
        var = state[VARIABLE].item()
    keywords = {"x": settings["x"], "nodata": settings["nodata"] or None}
    return as_one_array(new, dim, var, layout.vector_dim == VARIABLE, keywords)[0]


def matched(
    layout: StateLayout, array: xr.DataArray, along: Hashable
) -> tuple[StateLayout, xr.DataArray]:
    """In the state's order. A station may be absent or new, but a grid must be the same."""
    like = layout.state["alert_change"]
    if set(array.dims) != {*like.dims, along}:
        raise ValueError(
            f"The new samples have the dimensions {array.dims}, but the history had "
            f"{(*like.dims, layout.dim)}. {_AGAIN}"
        )
    for dim in like.dims:
        is_labelled = dim in like.indexes and dim in array.indexes
        if is_labelled and not like.indexes[dim].equals(array.indexes[dim]):
            if _may_grow(layout, dim, array.indexes[dim]):
                like = (layout := layout.grown(dim, array)).state["alert_change"]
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
    return layout, array


def _may_grow(layout: StateLayout, dim: Hashable, theirs: pd.Index) -> bool:
    """Whether there are new stations. Labels of another type are a mistake."""
    ours, like = layout.state.indexes[dim], layout.state["alert"]
    is_fixed = dim in (layout.vector_dim, VARIABLE, *axes_of(like)) or is_spatial(dim)
    is_alike = ours.inferred_type == theirs.inferred_type in ("string", "integer", "bytes")
    return is_alike and not is_fixed and not theirs.isin(ours).all()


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
