"""Evaluating a result's trends at new sites."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..series.axis import Axis
from ..series.season import with_season
from ..series.settings import read_count
from .blockwise import Arrays, Operand, Product, map_rows
from .curves import as_curves, check_curves, curve_operands
from .result import Layout


def evaluate_result(result: xr.Dataset, sites: Any, nu: int, season: bool) -> xr.DataArray:
    layout, nu = Layout(result), read_count("nu", nu, least=0)
    check_curves(layout, "evaluate")
    season = season and layout.settings.get("period") is not None
    layout.require("evaluate with season=True", *["season"] * season)
    axis, operands = curve_operands(layout, ["season"] * season)
    fitted: Any = operands["fitted"].array
    targets = _read_targets(sites, axis, layout)

    # Dimensions that the targets share with the series pair up. The others are new.
    new = [dim for dim in targets.dims if dim not in fitted.dims or dim in layout.value_dims]
    xr.align(targets, fitted, join="exact", exclude=new, copy=False)
    hidden = xr.DataArray(targets.variable.to_base_variable()).rename({d: f"<{d}>" for d in new})
    operands["targets"] = Operand(hidden, [f"<{dim}>" for dim in new])
    product = Product([*operands["targets"].core, *layout.value_dims[1:]], float)
    values = map_rows(partial(_evaluate_rows, axis, nu), operands, {"values": product}, {})[
        "values"
    ]
    values = values.rename({f"<{dim}>": dim for dim in new})
    kept = fitted.drop_vars([name for name in fitted.coords if layout.dim in fitted[name].dims])
    values = values.assign_coords(kept.coords).assign_coords(targets.coords)
    values.attrs = dict(result["slope" if nu == 1 else "fitted"].attrs)
    if nu > 1:
        values.attrs = {"long_name": f"derivative {nu} of the trend"}
    if season:
        values.attrs["long_name"] = f"{values.attrs.get('long_name', 'trend')} and season"
    return values.rename("fitted" if nu == 0 else "slope" if nu == 1 else f"derivative_{nu}")


def _read_targets(sites: Any, axis: Axis, layout: Layout) -> xr.DataArray:
    if isinstance(sites, xr.DataArray):
        if sites.chunks is not None and sites.dtype != object:
            axis.matching(np.ones(1, sites.dtype), "x")
            return sites
        indexed = sites.name in sites.indexes and sites.ndim == 1
        values = sites.indexes[sites.name] if indexed else sites.variable.compute().data
        return xr.DataArray(axis.matching(values, "x"), sites.coords, sites.dims)
    values = axis.matching(sites, "x")
    if values.ndim > 1:
        raise ValueError(f"x has shape {values.shape}. Give a list, or a DataArray.")
    name = layout.x_name or layout.dim
    dims = [name] * values.ndim
    return xr.DataArray(values, {name: (dims, values)}, dims)


def _evaluate_rows(axis: Axis, nu: int, *, origin: Any, targets: Any, **curves: Any) -> Arrays:
    targets = targets.reshape(len(targets), -1)
    offsets = axis.offsets(
        np.broadcast_to(targets, (max(len(targets), len(origin)), targets.shape[1])), origin
    )
    return {"values": with_season(as_curves(axis, **curves), offsets, nu)}
