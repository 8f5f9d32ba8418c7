"""`known_jumps` for many series."""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import xarray as xr

from ..series.axis import Axis
from ..series.known import NAME, known_offsets, read_known, read_list

KNOWN = "<known>"


def as_listed(value: Any, series_dims: Collection[Hashable]) -> Any:
    """A DataArray that differs between series gets its sites along `KNOWN`; others are lists."""
    if not isinstance(value, xr.DataArray):
        return value
    own = [dim for dim in value.dims if dim not in series_dims]
    if len(own) > 1:
        raise ValueError(
            f"{NAME} has the dimensions {own} that no series has. Give it those of the series, "
            f"{list(series_dims)}, and one more for the list."
        )
    if len(own) == value.ndim:
        return value.variable.compute().data
    value = value.drop_vars([name for name in value.coords if set(value[name].dims) & set(own)])
    return value.rename({own[0]: KNOWN}) if own else value.expand_dims(KNOWN, -1)


def offsets_of(listed: Any, axis: Axis, origin: xr.DataArray) -> xr.DataArray | None:
    """What `as_listed` gave, as `Block.known` holds it. Lazy if the sites or their origin are."""
    if listed is None:
        return None
    if not isinstance(listed, xr.DataArray):
        sites = xr.DataArray(read_list(listed, axis), dims=[KNOWN])
    elif listed.chunks is None:
        sites = xr.DataArray(read_known(listed.values, axis), dims=listed.dims)
    else:
        if listed.dtype.kind not in "OU":
            read_known(np.ones(1, listed.dtype), axis)  # refuses a wrong type before any work
        sites = xr.DataArray(listed.variable.chunk({KNOWN: -1}))
    if not sites.sizes[KNOWN]:
        return None
    return xr.apply_ufunc(
        lambda sites, origin: known_offsets(read_known(sites, axis), axis, origin),
        sites,
        origin,
        input_core_dims=[[KNOWN], []],
        output_core_dims=[[KNOWN]],
        dask="parallelized",
        dask_gufunc_kwargs={"meta": np.empty(0), "allow_rechunk": True},
    )
