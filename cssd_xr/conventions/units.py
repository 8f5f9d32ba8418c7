"""Arrays that pint wraps, as plain numbers with the attribute `units`."""

from typing import Any

import xarray as xr

from ..internals import wrapped_array


def has_units(variable: xr.Variable) -> bool:
    """Whether pint wraps it."""
    return hasattr(wrapped_array(variable), "magnitude")


def without_pint(variable: xr.Variable) -> xr.Variable:
    if not has_units(variable):
        return variable
    attributes = variable.attrs | {"units": str(variable.data.units)}
    return xr.Variable(variable.dims, variable.data.magnitude, attributes, variable.encoding)


def in_units_of(array: Any, values: xr.DataArray) -> Any:
    """A standard deviation that pint wraps, as numbers in the units of the values."""
    units = values.attrs.get("units")
    if isinstance(array, xr.DataArray) and has_units(array.variable):
        return array.copy(data=in_units_of(array.data, values))
    if hasattr(array, "magnitude"):
        return array.magnitude if units is None else array.m_as(units)
    return array
