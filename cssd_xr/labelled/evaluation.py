"""Evaluating a result's trends at new sites."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..kernels.compiler.arrays import Floats
from ..series.axis import Axis
from ..series.settings import read_count
from ..series.solve import evaluate
from .blockwise import Arrays, Operand, Product, map_rows
from .fitting import as_data
from .inputs import read_x, whole_series
from .result import Layout

CURVES = ("fitted", "slope", "segment", "valid")


def check_curves(layout: Layout, purpose: str) -> None:
    """The curves pin down the trend only while every sample of a series is there."""
    layout.require(purpose, *CURVES)
    result, name = layout.result, layout.x_name or layout.dim
    if layout.x_name is not None and name not in result.coords:
        raise ValueError(f"{purpose} needs the coordinate {name!r}. Do not drop or rename it.")
    if "cssd_xr_x_undecoded" in result.attrs and result[name].dtype.kind not in "fiu":
        raise ValueError(
            f"This result was fitted to {name!r} as plain numbers. Open it with decode_times=False."
        )
    if result.sizes.get(layout.dim) != result.attrs["cssd_xr_n_samples"]:
        raise ValueError(
            f"{purpose} needs whole series, but this result was cut along {layout.dim!r}. "
            "Select along it afterwards."
        )


def evaluate_result(result: xr.Dataset, sites: Any, nu: int) -> xr.DataArray:
    layout, nu = Layout(result), read_count("nu", nu, least=0)
    check_curves(layout, "evaluate")
    axis, x, origin = read_x(result, layout.dim, layout.x_name)
    fitted = whole_series(result["fitted"], layout.value_dims)
    targets = _read_targets(sites, axis, layout)

    # Dimensions that the targets share with the series pair up. The others are new.
    new = [dim for dim in targets.dims if dim not in fitted.dims or dim in layout.value_dims]
    xr.align(targets, fitted, join="exact", exclude=new, copy=False)
    operands = {
        "fitted": Operand(fitted, layout.value_dims),
        "slope": Operand(result["slope"], layout.value_dims),
        "segment": Operand(result["segment"], [layout.dim]),
        "valid": Operand(result["valid"], [layout.dim]),
        "x": Operand(x, [layout.dim]),
        "origin": Operand(origin),
        "targets": Operand(
            xr.DataArray(targets.variable.to_base_variable()).rename({d: f"<{d}>" for d in new}),
            [f"<{dim}>" for dim in new],
        ),
    }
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


def _evaluate_rows(
    axis: Axis, nu: int, *, fitted: Floats, x: Floats, origin: Any, targets: Any, **curves: Any
) -> Arrays:
    data = as_data(fitted, x, None)
    targets = targets.reshape(len(targets), -1)
    offsets = axis.offsets(
        np.broadcast_to(targets, (max(len(targets), len(origin)), targets.shape[1])), origin
    )
    slope = curves["slope"].reshape(data.block.y.shape)
    return {
        "values": evaluate(data, slope, curves["segment"], curves["valid"], offsets, nu, axis.unit)
    }
