"""The data of many series with their steps taken out."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..series.axis import Axis
from ..series.corrected import corrected
from .blockwise import Arrays, Operand, Product, map_rows
from .curves import as_curves, check_curves, curve_operands
from .layout import JUMP
from .matching import common_of, fitted_names, matching
from .result import Layout
from .values import as_fitted
from .variables import VARIABLE


def corrected_data(layout: Layout, data: Any) -> xr.DataArray | xr.Dataset:
    """Of the type of `data`, and lazy if that or the result is."""
    check_curves(layout, "corrected")
    result, settings, y = layout.result, layout.settings, matching(data, layout)
    parts = {"season": "period", "covariate_effect": "covariates", "common": "common"}
    parts = {name: keyword for name, keyword in parts.items() if settings.get(keyword)}
    layout.require("corrected", *(name for name in parts if layout.find(name) is None))
    axis, operands = curve_operands(layout)
    operands["y"] = Operand(y, layout.value_dims)
    for name in parts:
        part: Any = xr.DataArray(common_of(layout)) if name == "common" else layout.find(name)
        operands[name] = Operand(part, layout.value_dims)
    if (kind := layout.find("jump_kind")) is not None and "jump_index" in result:
        operands |= {"kind": Operand(kind, [JUMP]), "index": Operand(result["jump_index"], [JUMP])}
    product = {"y": Product(layout.value_dims, np.result_type(y.dtype, np.float32))}
    values = map_rows(partial(_correct_rows, axis, list(parts)), operands, product, {})["y"]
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
    axis: Axis,
    parts: list[str],
    *,
    y: Any,
    origin: Any,
    kind: Any = None,
    index: Any = None,
    **rows: Any,
) -> Arrays:
    explained = sum((rows.pop(name) for name in parts), np.zeros(rows["fitted"].shape))
    y = np.broadcast_to(y, explained.shape).astype(float)
    curves = as_curves(axis, **rows)
    kinds = np.zeros(curves.valid.shape, int)
    if kind is not None:
        row, slot = np.nonzero(index >= 0)
        kinds[row, index[row, slot].astype(int)] = kind[row, slot]
    shape = curves.fitted.shape
    return {"y": corrected(curves, y.reshape(shape), explained.reshape(shape), kinds)}
