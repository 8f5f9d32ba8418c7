"""`covariates` for many series."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..conventions.units import without_pint
from ..series.covariates import as_covariate, check_count, read_covariates

COVARIATE = "<covariate>"


def listed_covariates(covariates: Any) -> list[Any]:
    """The names, arrays and DataArrays that were given."""
    if isinstance(covariates, xr.Dataset):
        return list(covariates.data_vars.values())
    is_list = isinstance(covariates, list | tuple) and not (
        covariates and np.isscalar(covariates[0]) and not isinstance(covariates[0], str)
    )
    return [] if covariates is None else list(covariates) if is_list else [covariates]


def named_covariates(
    covariates: Any, holder: xr.DataArray | xr.Dataset, dim: Hashable
) -> dict[str, xr.DataArray]:
    """Each single signal by its label. Names are those of the holder's variables or coordinates."""
    found: dict[str, xr.DataArray] = {}
    for item in listed_covariates(covariates):
        for name, array in _signals(item, holder, dim):
            label = f"covariate_{len(found)}" if name is None else str(name)
            if label in found:
                raise ValueError(f"covariates has {label!r} twice. Give each once, or rename one.")
            if dim not in array.dims:
                raise ValueError(
                    f"The covariate {label!r} does not vary along {dim!r}, so the trend would hold "
                    "it. Leave it out."
                )
            found[label] = array
    check_count(len(found))
    return found


def _signals(
    item: Any, holder: xr.DataArray | xr.Dataset, dim: Hashable
) -> Iterator[tuple[Any, xr.DataArray]]:
    if isinstance(item, str):
        known = [*getattr(holder, "data_vars", ()), *holder.coords]
        if item not in known and item != dim:
            raise ValueError(f"covariates names {item!r}, which the data lack. They have {known}.")
        item = holder[item]
    if not isinstance(item, xr.DataArray):
        columns = read_covariates(item, holder.sizes[dim]).T
        names = (
            item.columns
            if isinstance(item, pd.DataFrame)
            else [getattr(item, "name", None)] * len(columns)
        )
        yield from (
            (name, xr.DataArray(each, dims=[dim]))
            for name, each in zip(names, columns, strict=True)
        )
    elif len(own := [each for each in item.dims if each not in holder.dims]) > 1:
        raise ValueError(
            f"covariates has the dimensions {own} that the data lack. Give it at most one."
        )
    elif own:
        yield from (
            (label, item.isel({own[0]: k}, drop=True))
            for k, label in enumerate(item[own[0]].values)
        )
    elif item.dims == (dim,) and item.chunks is None and item.dtype.kind not in "fiu":
        yield (
            item.name,
            xr.DataArray(as_covariate(item.variable.to_index()), item.coords, item.dims),
        )
    else:
        yield item.name, item


def stacked_covariates(signals: Mapping[str, xr.DataArray], dim: Hashable) -> xr.DataArray:
    """As numbers along `COVARIATE`, which has their labels. Lazy if any is."""
    arrays = []
    for array in signals.values():
        variable = without_pint(array.variable).to_base_variable()
        variable = variable if variable.chunks is None else variable.chunk({dim: -1})
        how: dict[str, Any] = {"dask": "parallelized", "output_dtypes": [float]}
        arrays.append(
            xr.apply_ufunc(
                as_covariate,
                xr.DataArray(variable),
                input_core_dims=[[dim]],
                output_core_dims=[[dim]],
                keep_attrs=False,
                **how,
            )
        )
    stacked = xr.concat(
        xr.broadcast(*arrays), pd.Index(list(signals), name=COVARIATE, dtype=object)
    )
    return stacked if stacked.chunks is None else stacked.chunk({COVARIATE: -1})
