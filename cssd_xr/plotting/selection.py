"""The plot of one series that was selected from a result."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..labelled.evaluation import CURVES
from ..labelled.layout import INTERVAL
from ..labelled.result import Layout
from ..series.settings import MODELS
from . import results, style
from .curve import Drawn
from .scales import Scale
from .series import draw_labelled

_DRAWN = (*CURVES, "outlier", "season", "n_jumps", "status", "noise", "bandwidth")
_LATER = (
    "sample_noise",
    "jump_earliest",
    "jump_latest",
    "pool_model",
    "common",
    "covariate_effect",
)


def plot_series(layout: Layout, data: Any, ax: Axes | None) -> Axes:
    layout.require("plot", "n_jumps", *CURVES)
    result = results.squeezed(layout.result, "plot")
    if dims := result["n_jumps"].dims:
        raise ValueError(
            f"plot draws one series, but this result holds {result['n_jumps'].size} along "
            f"{', '.join(map(repr, dims))}. Select one, as in {results.how_to_select(dims)}"
            ".cssd.plot(), or draw them all with plot_map or plot_histogram."
        )
    if layout.dim not in result["fitted"].dims:
        raise ValueError(f"plot needs the dimension {layout.dim!r}. Select a slice of it, or all.")
    later = {name: array.name for name in _LATER if (array := layout.find(name)) is not None}
    drawn = [name for name in (*_DRAWN, *later.values()) if name in result.data_vars]
    result = result[drawn].compute()
    core = layout.value_dims
    y = None if data is None else results.values_of(_matching(data, result, core), *core)
    sites = result[layout.x_name if layout.x_name in result.coords else layout.dim]
    arrays = {
        name: results.values_of(result[name], layout.dim, ...)
        for name in (*CURVES, "outlier", "season")
        if name in result.data_vars
    }
    if {"jump_earliest", "jump_latest"} <= later.keys() and result[later["jump_latest"]].ndim:
        used = slice(int(result["n_jumps"].fillna(0).clip(0)))
        arrays["intervals"] = tuple(result[later[end]].values[used] for end in INTERVAL)
    if _has_band(layout, result, y is not None):
        noise = result[later.get("sample_noise", "noise")].variable
        arrays["sample_noise"] = noise.set_dims({dim: result.sizes[dim] for dim in core}).values
        arrays["bandwidth"] = float(result["bandwidth"])
        pooled = (
            MODELS[int(result[later["pool_model"]].fillna(0))] if "pool_model" in later else None
        )
        arrays["flat"] = (pooled or layout.settings.get("model")) == "constant"
    label = results.y_label(result)
    if y is not None and "common" in later:
        y, label = y - _common(layout, result[later["common"]], result), f"{label}, less common"
    if y is not None and "covariate_effect" in later:
        effect = results.values_of(result[later["covariate_effect"]], *core)
        y, label = y - effect, f"{label}, less covariates"

    ax = style.axes_or_new(ax, style.WIDE)
    n_jumps = draw_labelled(
        ax,
        Drawn(sites, y, **arrays),
        Scale.of(sites).label(sites, layout.dim),
        label,
        None if layout.vector_dim is None else list(result[layout.vector_dim].values),
    )
    outcome = style.count_of(n_jumps, "jump")
    if not result["n_jumps"] >= 0:
        outcome = "no fit"
        style.say(ax, f"This series has no fit{_reason(result)}.")
    style.set_title(ax, f"{results.describe_selection(result)}: {outcome}".removeprefix(": "))
    return ax


def _common(layout: Layout, common: xr.DataArray, result: xr.Dataset) -> Any:
    """The shared signal of the series' group, or 0 if it has none."""
    for dim in set(common.dims) - set(layout.value_dims):
        own = common[dim].values == result[layout.settings["groups"]].values
        common = common.isel({dim: own}).sum([dim])
    return results.values_of(common, *layout.value_dims)


def _has_band(layout: Layout, result: xr.Dataset, has_data: bool) -> bool:
    """It needs the whole series, and residuals if `noise` is only the 1 of the paper's spelling."""
    whole = result.sizes[layout.dim] == result.attrs["cssd_xr_n_samples"]
    is_noise = "delta" in layout.settings or not layout.settings.keys() & {"p", "gamma"}
    return whole and "noise" in result and "bandwidth" in result and (has_data or is_noise)


def _reason(result: xr.Dataset) -> str:
    if "status" not in result or "flag_meanings" not in result["status"].attrs:
        return ""
    meanings = result["status"].attrs["flag_meanings"].split()
    return ": " + meanings[int(result["status"].fillna(0))].replace("_", " ")


def _matching(data: Any, result: xr.Dataset, core: list[Any]) -> xr.DataArray:
    """The samples of the result's series, picked by its labels if `data` holds more."""
    if isinstance(data, xr.Dataset):
        data = _fitted_variables(data, result)
    if not isinstance(data, xr.DataArray):
        raise TypeError(f"data is a {type(data).__name__}. Give the DataArray that was fitted.")
    for dim in data.dims:
        if dim not in data.indexes or dim not in result.coords:
            continue
        if result[dim].ndim and result.indexes[dim].equals(data.indexes[dim]):
            continue
        labels = result.indexes[dim] if result[dim].ndim else result[dim].values.reshape(1)
        if (
            not data.indexes[dim].is_unique
            or (at := data.indexes[dim].get_indexer(labels)).min(initial=0) < 0
        ):
            raise ValueError(
                f"data and the result have different labels along {dim!r}. "
                "Give the data that were fitted, selected in the same way."
            )
        data = data.isel({dim: at})
    data = data.isel({dim: 0 for dim, size in data.sizes.items() if size == 1 and dim not in core})
    if dict(data.sizes) != (wanted := {dim: result.sizes[dim] for dim in core}):
        raise ValueError(
            f"data has the sizes {dict(data.sizes)}, but the series has {wanted}. "
            "Select from the data as from the result."
        )
    return data.astype(np.float64)


def _fitted_variables(data: xr.Dataset, result: xr.Dataset) -> xr.DataArray:
    stacked = "variable" in result.coords
    names = result["variable"].values.ravel() if stacked else [result.attrs.get("cssd_xr_variable")]
    if not set(names) <= set(data.data_vars):
        raise ValueError(
            f"data holds {list(data.data_vars)}, not what was fitted. Give that DataArray."
        )
    return data[list(names)].to_dataarray() if stacked else data[names[0]]
