"""Fitting several variables of a Dataset as one array."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..conventions.labels import candidates, packs_series
from ..conventions.mappings import with_grid_mappings
from ..series.prepare import as_delta, noise_of_components
from .blockwise import Arrays, Product, map_rows
from .covariates import named_covariates
from .fitting import as_data, operands_of
from .inputs import own_sites, read_cube
from .layout import declared
from .pooling.groups import with_groups
from .values import as_fitted

VARIABLE = "variable"


def fit_variables(
    dataset: xr.Dataset,
    method: str,
    dim: Hashable,
    var: str | Sequence[str] | None,
    shared_jumps: bool,
    keywords: dict[str, Any],
) -> xr.Dataset:
    """Call a method of the DataArray accessor on the chosen variables."""
    array, keywords = as_one_array(dataset, dim, var, shared_jumps, keywords)
    if not is_scaled(var, shared_jumps, keywords) or (method == "fit" and keywords.get("pool")):
        return _bound(array, method)(dim, **keywords)
    scale = _noise(array, dim, keywords.get("x"))
    divisor = xr.Variable([name for name in array.dims if name != dim], scale.data)
    result = _bound(array.copy(data=(array.variable / divisor).data), method)(dim, **keywords)
    for name in list(result.data_vars):
        if (variable := declared(name)) and "{y}" in variable.units:
            scaled = (result[name] * scale).astype(variable.dtype)
            result[name] = scaled.assign_attrs(result[name].attrs)
    return result.compute() if keywords.get("progress") else result


def is_scaled(var: Any, shared_jumps: bool, keywords: dict[str, Any]) -> bool:
    """Whether each variable is divided by its own noise, unless a pool sees to that."""
    weighted = any(keywords.get(name) is not None for name in ("delta", "p", "gamma"))
    return shared_jumps and not weighted and not isinstance(var, str)


def as_one_array(
    dataset: xr.Dataset,
    dim: Hashable,
    var: str | Sequence[str] | None,
    shared_jumps: bool,
    keywords: dict[str, Any],
) -> tuple[xr.DataArray, dict[str, Any]]:
    """The chosen variables as a DataArray, and the keywords for its accessor."""
    dataset, groups = with_groups(with_grid_mappings(dataset), keywords.get("groups"))
    keywords = keywords if groups is None else keywords | {"groups": groups}
    if isinstance(keywords.get("x"), str) and keywords["x"] in dataset.data_vars:
        dataset = dataset.set_coords(keywords["x"])
    if keywords.get("covariates") is not None and dim in dataset.dims:
        signals = named_covariates(keywords["covariates"], dataset, dim)
        keywords = keywords | {"covariates": [each.rename(name) for name, each in signals.items()]}
        dataset = dataset.drop_vars((signals.keys() & dataset.data_vars) - {*np.ravel([var])})
    names = _chosen(dataset, dim, var)
    if any(packs_series(variable, dim) for variable in dataset.variables.values()):
        warnings.warn(
            f"{dim!r} holds the samples of several series, which are fitted as one. "
            f"Unpack them with cssd_xr.read(data, dim={dim!r}).",
            stacklevel=4,
        )
    if isinstance(var, str):
        return dataset[var], keywords

    keywords = dict(keywords)
    nodata = keywords.pop("nodata", None)
    dataset = dataset.assign({name: as_fitted(dataset[name], nodata).variable for name in names})
    array = dataset[names].to_dataarray(VARIABLE)
    if array.chunks is not None and shared_jumps:
        array = array.chunk({VARIABLE: -1})
    attributes = [dataset[name].attrs for name in names]
    array.attrs = {
        key: attributes[0][key]
        for key in ("units", "grid_mapping", "crs")
        if key in attributes[0] and all(each.get(key) == attributes[0][key] for each in attributes)
    }
    if "units" not in array.attrs and any("units" in each for each in attributes):
        units = [str(each.get("units", "")) for each in attributes]
        array = array.assign_coords(variable_units=(VARIABLE, units))
    if not shared_jumps:
        if keywords.get("pool") is True:  # Variables are not alike.
            whole = dim, keywords.get("vector_dim"), VARIABLE
            keywords["pool"] = [each for each in array.dims if each not in whole] or True
        return array, keywords

    if keywords.get("vector_dim") is not None:
        raise ValueError("shared_jumps makes the variables the components. Leave out vector_dim.")
    return array, keywords | {"vector_dim": VARIABLE}


def _bound(array: xr.DataArray, method: str) -> Any:
    """``array.cssd`` is cached on the array: a cycle, in which a block would outlive its task."""
    return getattr(xr.DataArray.cssd(array), method)  # type: ignore[attr-defined]


def _chosen(dataset: xr.Dataset, dim: Hashable, var: str | Sequence[str] | None) -> list[Hashable]:
    if dim not in dataset.dims and dim in dataset.coords and dataset[dim].ndim:
        raise ValueError(own_sites(dim, dataset[dim]))
    if dim not in dataset.dims:
        raise ValueError(f"dim={dim!r} is not a dimension. Use one of {list(dataset.dims)}.")
    usable = candidates(dataset, dim)
    names: list[Hashable] = usable if var is None else [var] if isinstance(var, str) else list(var)
    if not names or len(set(names)) < len(names) or not set(names) <= set(usable):
        raise ValueError(
            f"var={var!r} must name variables that hold numbers along {dim!r}, each once. "
            f"The Dataset has {usable}."
        )
    if len({frozenset(dataset[name].dims) for name in names}) > 1:
        shapes = ", ".join(f"{name} {dataset[name].dims}" for name in names)
        raise ValueError(f"The variables differ in their dimensions: {shapes}. Choose with var=.")
    return names


def _noise(array: xr.DataArray, dim: Hashable, x: Hashable | None) -> xr.Variable:
    """The noise of each variable of each series, or 1 where there is no estimate."""
    cube = read_cube(array, dim, x, None, None)
    product = {"noise": Product([], float)}
    return map_rows(_noise_rows, operands_of(cube), product, {})["noise"].variable


def _noise_rows(**data: Any) -> Arrays:
    return {"noise": as_delta(noise_of_components(as_data(**data))[:, 0])}
