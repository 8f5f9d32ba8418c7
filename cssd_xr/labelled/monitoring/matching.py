"""Bringing new samples to the series of a state, or refusing them."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from ...conventions.axes import axes_of, is_spatial
from ...conventions.mappings import crs_text, mappings_of
from ..inputs import Cube, name_in_result, read_cube
from ..values import as_fitted
from ..variables import VARIABLE, as_one_array
from .beginning import from_zero
from .layout import StateLayout

_AGAIN = "Bring them to the state's, or begin a new state."


def read_new(layout: StateLayout, new: xr.DataArray | xr.Dataset) -> Cube:
    """New samples as the history was read. One date may come without its dimension."""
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
        return replace(cube, x=cube.x + last.max() + 1)
    return cube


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
