"""Reading the arguments of an accessor's call."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from ..conventions.coordinates import with_grid_mappings
from ..conventions.variables import (
    CODES,
    candidates,
    missing_in,
    packs_series,
    read_nodata,
    without_pint,
)
from ..core.data import check_period
from ..core.method import Method, request_for
from ..options.request import Request, noise_keyword
from ..options.table import PER_SERIES, SPREAD, is_spread
from ..options.values import warn
from .inputs import Cube, aligned, check_dim, name_in_result, named_covariates, read_cube
from .layout import GROUP, RESERVED, name_beside


class Call(NamedTuple):
    cube: Cube
    request: Request

    @property
    def method(self) -> Method:
        return Method.of(self.request)


def read_call(task: str, array: xr.DataArray, dim: Hashable, keywords: Mapping[str, Any]) -> Call:
    """Check the keywords of an accessor's method. Those that are absent have their defaults."""
    if is_spread(keywords.get("delta")) and SPREAD in array.coords:
        keywords = {**keywords, "delta": array[SPREAD]}
    cube = _read_inputs(array, dim, keywords)
    request = request_for(task, keywords, cube.axis, cube.n_components)
    if keywords.get("progress"):
        cube = replace(cube, y=in_steps(cube))
    call = Call(_with_parameters(cube, request, keywords), request)
    if cube.x.chunks is None:  # Lazy sites are not computed for this. A job's blocks see theirs.
        check_sites(call)
    return call


def read_block(
    request: Request, array: xr.DataArray, dim: Hashable, keywords: Mapping[str, Any]
) -> Call:
    """The same for a block of a job, whose request has been checked."""
    return Call(_with_parameters(_read_inputs(array, dim, keywords), request, keywords), request)


def check_sites(call: Call) -> None:
    check_period(call.method, call.cube.x.transpose(..., call.cube.dim).values, call.cube.axis)


def _read_inputs(array: xr.DataArray, dim: Hashable, keywords: Mapping[str, Any]) -> Cube:
    array, names = with_series_labels(as_fitted(array, keywords.get("nodata")), keywords)
    x, vector_dim, delta = map(keywords.get, ("x", "vector_dim", noise := noise_keyword(keywords)))
    cube = read_cube(array, dim, x, vector_dim, delta, noise).knowing(keywords.get("known_jumps"))
    labels = {}
    for keyword, name in names.items():
        variable = cube.y[name_in_result(name)].variable.to_base_variable()
        if clash := set(variable.dims) & set(cube.value_dims):
            raise ValueError(
                f"{keyword} varies along {clash.pop()!r}. Give one label to each series."
            )
        labels[keyword] = xr.DataArray(variable, name=name_in_result(name))
    return replace(cube.explained_by(keywords.get("covariates"), array), per_series=labels)


def _with_parameters(cube: Cube, request: Request, keywords: Mapping[str, Any]) -> Cube:
    """Cross-validation reads its own lists of both parameters, and a path its range of prices."""
    method, (smoothness, price) = Method.of(request), request.parameters(keywords)
    if request.task != "cv":
        cube = replace(cube, smoothness=cube.parameter(method.smoothness_name, smoothness))
    if request.task == "fit":
        cube = replace(cube, price=cube.parameter(method.given_price_name, price))
    return cube


def as_fitted(array: xr.DataArray, nodata: Any) -> xr.DataArray:
    codes, variable = read_nodata(nodata), without_pint(array.variable)
    if variable.dtype.kind not in "fiub":
        return array
    missing = missing_in(variable.dtype, variable.attrs, variable.encoding, codes)
    if variable.chunks is None:
        values = missing(variable.values)
    elif missing.spans:
        dtype = np.result_type(variable.dtype, np.nan)
        values = variable.data.map_blocks(
            lambda block: missing(block).astype(dtype, copy=False), dtype=dtype
        )
    else:
        values = variable.data
    result = array.copy(deep=False, data=values)
    result.attrs = {
        key: each for key, each in variable.attrs.items() if str(key).lower() not in CODES
    }
    return result


# Fitting several variables of a Dataset as one array.

VARIABLE = "variable"


def has_own_units(var: Any, shared_jumps: bool, keywords: Mapping[str, Any]) -> bool:
    """Whether the variables are components that the caller has not weighted."""
    weighted = any(keywords.get(name) is not None for name in ("delta", "p", "gamma"))
    weighted |= keywords.get("family") not in (None, "normal")
    return shared_jumps and not weighted and not isinstance(var, str)


def as_one_array(
    dataset: xr.Dataset,
    dim: Hashable,
    var: str | Sequence[str] | None,
    shared_jumps: bool,
    keywords: dict[str, Any],
) -> tuple[xr.DataArray, dict[str, Any]]:
    """The chosen variables as a DataArray, and the keywords for its accessor."""
    dataset, labels = with_series_labels(with_grid_mappings(dataset), keywords)
    keywords = keywords | labels
    if isinstance(keywords.get("x"), str) and keywords["x"] in dataset.data_vars:
        dataset = dataset.set_coords(keywords["x"])
    if is_spread(keywords.get("delta")) and SPREAD in dataset.data_vars:
        keywords["delta"] = dataset[SPREAD]
        dataset = dataset.drop_vars({SPREAD} - {*np.ravel([var])})
    if isinstance(name := keywords.get("trials"), str) and name in dataset.variables:
        keywords["trials"] = dataset[name]
        dataset = dataset.drop_vars(({name} & set(dataset.data_vars)) - {*np.ravel([var])})
    if keywords.get("covariates") is not None and dim in dataset.dims:
        signals = named_covariates(keywords["covariates"], dataset, dim)
        keywords["covariates"] = [each.rename(name) for name, each in signals.items()]
        dataset = dataset.drop_vars((signals.keys() & dataset.data_vars) - {*np.ravel([var])})
    names = _chosen(dataset, dim, var)
    if any(packs_series(variable, dim) for variable in dataset.variables.values()):
        warn(
            f"{dim!r} holds the samples of several series, which are fitted as one. "
            f"Unpack them with cssd_xr.read(data, dim={dim!r}).",
        )
    if isinstance(var, str):
        return dataset[var], keywords

    nodata = keywords.pop("nodata", None)
    dataset = dataset.assign({name: as_fitted(dataset[name], nodata).variable for name in names})
    array = dataset[names].to_dataarray(VARIABLE)
    if array.chunks is not None and shared_jumps:
        array = array.chunk({VARIABLE: -1})
    attributes = [dataset[name].attrs for name in names]
    array.attrs = {
        key: attributes[0][key]
        for key in ("units", "grid_mapping", "crs", "transform")
        if key in attributes[0]
        and all(np.array_equal(each.get(key, ()), attributes[0][key]) for each in attributes)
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


def _chosen(dataset: xr.Dataset, dim: Hashable, var: str | Sequence[str] | None) -> list[Hashable]:
    check_dim("dim", dim, dataset)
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


Holder = TypeVar("Holder", xr.DataArray, xr.Dataset)


def with_series_labels(
    holder: Holder, keywords: Mapping[str, Any]
) -> tuple[Holder, dict[str, Hashable]]:
    """Make coordinates of `groups` and its like, so that the result has them too, and name them."""
    names = {}
    for keyword in (name for name in PER_SERIES if keywords.get(name) is not None):
        holder, names[keyword] = _with_coordinate(holder, keyword, keywords[keyword])
    return holder, names


def _with_coordinate(holder: Holder, keyword: str, given: Any) -> tuple[Holder, Hashable]:
    if isinstance(given, xr.DataArray):
        labels, name = aligned(keyword, given, holder).variable, given.name
        if extra := set(labels.dims) - set(holder.dims):
            raise ValueError(f"{keyword} has the dimension {extra.pop()!r}, which the data lack.")
        if name in holder.coords and holder[name].variable.equals(labels):
            return holder, name
        taken = {*holder.coords, *holder.dims, *getattr(holder, "data_vars", ()), *RESERVED}
        if not isinstance(name, str) or name in taken or name == GROUP:
            name = name_beside(keyword, taken)
        return holder.assign_coords({name: labels}), name
    if isinstance(holder, xr.Dataset) and isinstance(given, str) and given in holder.data_vars:
        return holder.set_coords(given), given
    if not (isinstance(given, str) and given in holder.coords):
        raise ValueError(
            f"{keyword}={given!r} is neither a DataArray of labels nor a coordinate. "
            f"The data have {list(holder.coords)}."
        )
    return holder, given


STEPS = 50


def in_steps(cube: Cube) -> xr.DataArray:
    """The data in chunks, since Dask's tasks are what the bar counts."""
    if cube.y.chunks is not None or not cube.series_dims:
        return cube.y.chunk()
    longest = max(cube.series_dims, key=cube.y.sizes.__getitem__)
    size = int(np.ceil(cube.y.sizes[longest] / STEPS))
    return cube.y.copy(deep=False, data=cube.y.variable.chunk({longest: max(size, 1)}).data)
