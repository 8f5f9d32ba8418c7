"""The data of many series with their steps taken out."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..core.axis import Axis
from ..core.corrected import at_last_level, corrected
from ..options.table import NEIGHBOURS
from .call import VARIABLE, as_fitted
from .curves import as_curves, check_curves, curve_operands
from .inputs import name_in_result
from .layout import JUMP, RESERVED
from .passes import Arrays, Operand, Product, map_rows
from .result import ResultLayout

_OF_JUMPS = "jump_index", "jump_kind", "jump_duration"


def corrected_data(layout: ResultLayout, data: Any) -> xr.DataArray | xr.Dataset:
    """Of the type of `data`, and lazy if that or the result is."""
    check_curves(layout, "corrected")
    result, settings, y = layout.result, layout.settings, matching(data, layout)
    parts = {"season": "period", "covariate_effect": "covariates", "common": "common"}
    parts = {name: keyword for name, keyword in parts.items() if settings.get(keyword)}
    layout.require("corrected", *parts)
    axis, operands = curve_operands(layout)
    operands["y"] = Operand(y, layout.value_dims)
    for name in parts:
        part: Any = xr.DataArray(common_of(layout)) if name == "common" else layout.find(name)
        operands[name] = Operand(part, layout.value_dims)
    for name in _OF_JUMPS if "jump_index" in result else ():
        if (found := layout.find(name)) is not None:
            operands[name] = Operand(found, [JUMP])
    product = {"y": Product(layout.value_dims, np.result_type(y.dtype, np.float32))}
    in_network = settings.get("common") == NEIGHBOURS and settings.get("model") == "constant"
    rows = partial(_correct_rows, layout.family, axis, list(parts), in_network)
    values = map_rows(rows, operands, product, {})["y"]
    values = values.assign_coords(result["fitted"].coords).transpose(..., *y.dims)
    values = values.assign_attrs(y.attrs).rename(y.name)
    return values if isinstance(data, xr.DataArray) else _as_variables(values, data, result)


def _as_variables(values: xr.DataArray, data: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    arrays = {}
    for name in fitted_names(result):
        own = values.sel({VARIABLE: name}) if VARIABLE in values.dims else values
        own = own.drop_vars([VARIABLE, "variable_units"], errors="ignore")
        arrays[name] = own.assign_attrs(as_fitted(data[name], None).attrs)
    return xr.Dataset(arrays, attrs=data.attrs)


def _correct_rows(
    family: str, axis: Axis, parts: list[str], in_network: bool, *, y: Any, origin: Any, **rows: Any
) -> Arrays:
    others = {name: rows.pop(name) for name in parts}
    jumps = [rows.pop(name, None) for name in _OF_JUMPS]
    curves, shape = as_curves(axis, **rows), rows["fitted"].shape
    y = np.broadcast_to(y, shape).reshape(curves.fitted.shape)
    if in_network:  # Its fitted levels already hold the sizes of the joint fit.
        return {"y": at_last_level(curves, y)}
    nothing = np.zeros(shape)
    common = (nothing + others.pop("common", 0.0)).reshape(y.shape)
    explained = sum(others.values(), nothing).reshape(y.shape)
    return {"y": corrected(family, curves, y.astype(float), explained, jumps, common)}


# The data that were fitted, matched to a result that may since have been selected from.


def matching(data: Any, layout: ResultLayout) -> xr.DataArray:
    """The samples of the result's series, picked by its labels if `data` holds more."""
    result = layout.result
    if isinstance(data, xr.Dataset):
        data = _fitted_variables(data, result)
    if not isinstance(data, xr.DataArray):
        raise TypeError(f"data is a {type(data).__name__}. Give the DataArray that was fitted.")
    data = as_fitted(data, None)
    data = data.rename({old: name_in_result(old) for old in RESERVED & {*data.dims, *data.coords}})
    for dim in data.dims:
        if dim not in data.indexes or dim not in result.coords:
            continue
        if result[dim].ndim and result.indexes[dim].equals(data.indexes[dim]):
            continue
        labels = result.indexes[dim] if result[dim].ndim else result[dim].values.reshape(1)
        index = data.indexes[dim]
        if not index.is_unique or (at := index.get_indexer(labels)).min(initial=0) < 0:
            raise ValueError(
                f"data and the result have different labels along {dim!r}. "
                "Give the data that were fitted, selected in the same way."
            )
        data = data.isel({dim: at})
    wanted = dict(result["fitted"].sizes)
    data = data.squeeze([dim for dim in data.dims if data.sizes[dim] == 1 and dim not in wanted])
    if not (data.sizes.items() <= wanted.items() and set(layout.value_dims) <= set(data.dims)):
        raise ValueError(
            f"data has the sizes {dict(data.sizes)}, but the series has {wanted}. "
            "Select from the data as from the result."
        )
    return data


def fitted_names(result: xr.Dataset) -> list[Hashable]:
    """The variables of a Dataset that were fitted."""
    if VARIABLE in result.coords:
        return result[VARIABLE].values.ravel().tolist()
    return [result.attrs.get("cssd_xr_variable")]


def _fitted_variables(data: xr.Dataset, result: xr.Dataset) -> xr.DataArray:
    if not set(names := fitted_names(result)) <= set(data.data_vars):
        raise ValueError(
            f"data holds {list(data.data_vars)}, not what was fitted. Give that DataArray."
        )
    if VARIABLE not in result.coords:
        return data[names[0]]
    return data[names].map(as_fitted, nodata=None).to_dataarray(VARIABLE)


def common_of(layout: ResultLayout) -> xr.Variable | None:
    """The shared signal of each series' pool. It is 0 for a series without a group."""
    if (found := layout.find("common")) is None:
        return None
    common, counts = found.variable, layout.result["n_jumps"]
    for dim in set(common.dims) - {*layout.value_dims, *counts.dims}:
        labels, groups = layout.result[layout.settings["groups"]].variable, found.indexes[dim]
        numbers = groups.get_indexer(labels.values.ravel())
        code = xr.Variable(labels.dims, numbers.reshape(labels.shape))
        if (chunks := layout.result["fitted"].chunksizes) and code.ndim:
            code = code.chunk({name: chunks[name] for name in code.dims})
        padded = common.pad({dim: (0, 1)}, constant_values=0)  # The code -1 picks these zeros.
        common = xr.apply_ufunc(
            _pick,
            padded if padded.chunks is None else padded.chunk(-1),
            code,
            input_core_dims=[[dim, *layout.value_dims], []],
            output_core_dims=[layout.value_dims],
            kwargs={"n_core": len(layout.value_dims)},
            dask="parallelized",
            output_dtypes=[common.dtype],
        )
    return common


def _pick(signals: Any, code: Any, n_core: int) -> Any:
    index = np.asarray(code)[..., *[None] * (n_core + 1)]
    signals = signals.reshape((1,) * (index.ndim - signals.ndim) + signals.shape)
    index = index.reshape((1,) * (signals.ndim - index.ndim) + index.shape)
    return np.take_along_axis(signals, index, axis=-n_core - 1).squeeze(-n_core - 1)
