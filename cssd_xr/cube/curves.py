"""The curves of a result, as operands for a function of rows."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..core.axis import Axis
from ..core.curves import Curves
from ..core.data import plain
from ..core.families import evaluate
from ..options.request import AUTO
from ..options.values import read_count
from .inputs import read_x, whole_series
from .passes import Arrays, Operand, Product, map_rows
from .result import ResultLayout

CURVES = ("fitted", "slope", "segment", "valid")


def has_curves(layout: ResultLayout) -> bool:
    try:
        check_curves(layout, "")
    except ValueError:
        return False
    return True


def check_curves(layout: ResultLayout, purpose: str) -> None:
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


def curve_operands(
    layout: ResultLayout, more: Iterable[str] = ()
) -> tuple[Axis, dict[str, Operand]]:
    """What `as_curves` takes, and `origin`. Of `more`, what the result lacks is None."""
    result, period = layout.result, layout.settings.get("period", ())
    axis, x, origin = read_x(result, layout.dim, layout.x_name)
    arrays: dict[str, Any] = {name: result[name] for name in CURVES}
    arrays["fitted"] = whole_series(arrays["fitted"], layout.value_dims)
    arrays |= {name: layout.find(name) for name in more}
    operands = {
        name: Operand(each, [dim for dim in layout.value_dims if dim in getattr(each, "dims", ())])
        for name, each in arrays.items()
    }
    if period == AUTO and arrays.get("season") is not None:
        layout.require("With period='auto', the season", "season_period")
        operands["periods"] = Operand(layout.find("season_period"))
    elif arrays.get("season") is not None:
        operands["periods"] = Operand(xr.DataArray(np.ravel(period), dims="<period>"), ["<period>"])
    return axis, operands | {"x": Operand(x, [layout.dim]), "origin": Operand(origin)}


def as_curves(axis: Axis, *, x: Any, fitted: Any, **rows: Any) -> Curves:
    """From the rows of `curve_operands`, but for `origin`."""
    shape = fitted.shape if fitted.ndim == 3 else (*fitted.shape, 1)
    types = {"segment": np.int32, "valid": bool, "outlier": bool}
    arrays: dict[str, Any] = {}
    for name, array in (rows | {"fitted": fitted}).items():
        if name == "periods":
            arrays[name] = plain(array).reshape(len(array), -1)
        elif array is not None:
            if name in types and array.dtype.kind == "f":  # Masking a result has made it NaN.
                array = np.nan_to_num(array, nan=-1 if name == "segment" else 0)
            array = np.broadcast_to(array, (shape[0], *array.shape[1:]))
            array = plain(array, types.get(name, float))
            arrays[name] = array if name in types else array.reshape(shape)
    return Curves(plain(x), axis.unit, **arrays)


def read_rows(
    operands: dict[str, Operand], counts: xr.DataArray, series: Any = None
) -> dict[str, Any]:
    """Read the rows of all the series of `counts`, or of those with these flat positions."""
    present = {name: each for name, each in operands.items() if each.array is not None}
    arrays = {name: each.array.variable for name, each in present.items()}  # type: ignore[union-attr]
    lead = dict(counts.sizes)
    if series is not None and counts.dims:
        places = np.unravel_index(series, counts.shape)
        chosen = {dim: xr.Variable("<series>", at) for dim, at in zip(lead, places, strict=True)}
        arrays = {
            name: in_stored_chunks(array).isel(chosen, missing_dims="ignore")
            for name, array in arrays.items()
        }
        lead = {"<series>": len(series)}
    loaded, rows = xr.Dataset(arrays).compute(), {}
    for name, (_, core) in present.items():
        variable = loaded[name].variable
        sizes = {dim: variable.sizes[dim] for dim in core}
        is_shared = variable.ndim == len(core) and name != "fitted"
        values = variable.set_dims(sizes if is_shared else lead | sizes).values
        rows[name] = values.reshape(1 if is_shared else math.prod(lead.values()), *sizes.values())
    return rows


def in_stored_chunks(variable: xr.Variable) -> xr.Variable:
    """Dask picks scattered series out of a store in less memory than xarray does by itself."""
    stored = variable.encoding.get("preferred_chunks", {})
    chunks = {dim: stored[dim] for dim in variable.dims if isinstance(stored.get(dim), int)}
    return variable.chunk(chunks) if chunks and variable.chunks is None else variable


def evaluate_result(result: xr.Dataset, sites: Any, nu: int, season: bool) -> xr.DataArray:
    layout, nu = ResultLayout(result), read_count("nu", nu, least=0)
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
    rows = partial(_evaluate_rows, layout.family, axis, nu)
    values = map_rows(rows, operands, {"values": product}, {})["values"]
    values = values.rename({f"<{dim}>": dim for dim in new})
    kept = fitted.drop_vars([name for name in fitted.coords if layout.dim in fitted[name].dims])
    values = values.assign_coords(kept.coords).assign_coords(targets.coords)
    values.attrs = dict(result["slope" if nu == 1 else "fitted"].attrs)
    if nu > 1:
        values.attrs = {"long_name": f"derivative {nu} of the trend"}
    if season:
        values.attrs["long_name"] = f"{values.attrs.get('long_name', 'trend')} and season"
    return values.rename("fitted" if nu == 0 else "slope" if nu == 1 else f"derivative_{nu}")


def _read_targets(sites: Any, axis: Axis, layout: ResultLayout) -> xr.DataArray:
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
    family: str, axis: Axis, nu: int, *, origin: Any, targets: Any, **curves: Any
) -> Arrays:
    targets = targets.reshape(len(targets), -1)
    shape = max(len(targets), len(origin)), targets.shape[1]
    offsets = axis.offsets(np.broadcast_to(targets, shape), origin)
    return {"values": evaluate(family, as_curves(axis, **curves), offsets, nu)}
