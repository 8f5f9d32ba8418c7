"""Telling the variables that can be fitted from those that label them."""

from collections.abc import Hashable

import xarray as xr

AUXILIARY = "cssd_xr_auxiliary"
"""Marks a column that a table's series have besides their ids. Tables of jumps list those last."""


def bounds_of(variable: xr.Variable) -> Hashable | None:
    return variable.attrs.get("bounds", variable.encoding.get("bounds"))


def candidates(dataset: xr.Dataset, dim: Hashable) -> list[Hashable]:
    """The variables along `dim` that hold numbers and are not the bounds of a coordinate."""
    variables = dataset.variables
    bounds = {bounds_of(variables[name]) for name in dataset.coords}
    return [
        name
        for name in dataset
        if dim in variables[name].dims and variables[name].dtype.kind in "fiub"
        if name not in bounds
    ]


def packs_series(variable: xr.Variable, dim: Hashable) -> bool:
    """Whether it says which series the samples along `dim` belong to, in a CF ragged array."""
    counts = variable.attrs.get("sample_dimension") == dim
    return counts or ("instance_dimension" in variable.attrs and variable.dims == (dim,))
