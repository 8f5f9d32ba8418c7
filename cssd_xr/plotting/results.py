"""What the plots of a result Dataset need to know about it."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..conventions.axes import is_spatial
from ..conventions.mappings import mappings_of
from ..labelled.result import Layout
from .scales import Scale
from .style import brief, with_units

_TITLE_LENGTH = 50


def long_dims(array: xr.DataArray) -> list[Hashable]:
    return [dim for dim, size in array.sizes.items() if size != 1]


def squeezed(result: xr.Dataset, purpose: str) -> xr.Dataset:
    """Without those dimensions of the series that have length 1."""
    counts = result["n_jumps"]
    if not counts.size:
        raise ValueError(f"{purpose} has no series to draw: {dict(counts.sizes)}. Select some.")
    return result.isel({dim: 0 for dim, size in counts.sizes.items() if size == 1})


def how_to_select(dims: Sequence[Hashable]) -> str:
    if all(str(dim).isidentifier() for dim in dims):
        return f"result.isel({', '.join(f'{dim}=0' for dim in dims)})"
    return f"result.isel({dict.fromkeys(dims, 0)})"


def describe_selection(result: xr.Dataset) -> str:
    """The first labels that selecting has left as scalars, such as ``y = 30, x = 60``."""
    mappings = mappings_of(result["n_jumps"])
    names = [name for name in result.coords if not result[name].ndim and name not in mappings]
    # Names and places tell a series from its neighbours. A height or a start date seldom does.
    names.sort(key=lambda name: (result[name].dtype.kind not in "UT", not is_spatial(name)))
    labels = [f"{name} = {brief(result[name].values[()])}" for name in names]
    while len(labels) > 1 and len(", ".join(labels)) > _TITLE_LENGTH:
        labels.pop()
    return ", ".join(labels)


def y_label(result: xr.Dataset) -> str:
    name = result.attrs.get("cssd_xr_long_name", result.attrs.get("cssd_xr_variable", "y"))
    return with_units(name, result["fitted"].attrs.get("units"))


def sites_of(layout: Layout) -> xr.DataArray | None:
    return layout.result.coords.get(layout.x_name)


def scale_of_jumps(layout: Layout) -> tuple[Scale, str]:
    """The scale and the label of x. Jumps are stored in UTC, so only the sites know a zone."""
    location, sites = layout.result["jump_location"], sites_of(layout)
    scale = Scale.of(location[(slice(1),) * location.ndim])
    if sites is None:
        return scale, layout.x_name or layout.dim
    scale = scale._replace(zone=getattr(sites.dtype, "tz", None))
    return scale, scale.label(sites, layout.dim)


def values_of(array: xr.DataArray, *dims: Any) -> Any:
    return np.asarray(array.transpose(*dims))
