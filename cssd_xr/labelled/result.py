"""Dressing computed variables as the Dataset that the user gets."""

import json
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from .._version import __version__
from ..conventions.mappings import MAPPING, as_mapping, crs_text
from ..conventions.times import CALENDAR_UNITS, TIME_UNITS
from ..series.settings import Settings
from .covariates import COVARIATE
from .inputs import Cube, name_in_result, sweeping
from .layout import FORMAT, INTERVAL, SUFFIXED, attributes_of, name_beside
from .regions import regions_of
from .storing import SPACED, spaced_coords, with_spaced_coords

_SYMBOLS = {"days": "d", "hours": "h", "minutes": "min"} | {v: k for k, v in TIME_UNITS.items()}
_KEPT_ENCODING = ("units", "calendar", "bounds")


def assemble(
    cube: Cube,
    settings: Settings,
    variables: Mapping[str, xr.DataArray],
    keywords: Mapping[str, Any],
    coords: Mapping[Hashable, Any],
    pooling: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Add coordinates and attributes. The caller's `keywords` and the `pooling` go on record."""
    x_units = _length_units(cube)
    y_units = cube.y.attrs.get("units")
    result = xr.Dataset(coords=cube.y.coords).copy()
    for name, parameter in sweeping(keywords).items():
        result = result.assign_coords(_sweep_coords(name, parameter, cube))
    result = result.assign_coords(coords)
    if cube.covariates is not None:
        labels = cube.covariates[COVARIATE].values
        result.coords[cube.covariate_dim] = labels.astype(str)
        variables = {
            name: each.rename({COVARIATE: cube.covariate_dim}) if COVARIATE in each.dims else each
            for name, each in variables.items()
        }
        keywords = {**keywords, "covariates": list(labels)}
    for coordinate in result.variables.values():
        encoding = coordinate.encoding
        coordinate.encoding = {key: encoding[key] for key in _KEPT_ENCODING if key in encoding}
        if "units" in encoding and coordinate.chunks is not None:
            coordinate.encoding = {}
        # Bounds are variables of the Dataset, which a DataArray does not bring along.
        coordinate.attrs.pop("bounds", None)
        coordinate.encoding.pop("bounds", None)

    mapping = cube.y.attrs.get("grid_mapping", cube.y.encoding.get("grid_mapping"))
    if not mapping and MAPPING not in result.coords and (crs := crs_text(cube.y.attrs)):
        mapping, result.coords[MAPPING] = MAPPING, as_mapping(crs)
    dressed, taken = {}, {*result.coords, *variables["fitted"].dims}
    for name, array in variables.items():
        if name in result.dims and name not in SUFFIXED:
            continue  # A sweep named after its parameter already says what was used.
        order = [dim for dim in cube.series_dims if dim in array.dims]
        variable = array.variable.transpose(*order, ...)
        variable.attrs = attributes_of(name, x_units, None if y_units is None else str(y_units))
        if mapping and name != "common":
            variable.attrs["grid_mapping"] = mapping
        dressed[name_beside(name, taken) if name in SUFFIXED else name] = variable
    result = result.assign(dressed)
    for name in "jump_location", *(name_beside(end, taken) for end in INTERVAL):
        _describe_locations(result[name], cube, x_units)
    if "bandwidth_grid" in result.coords and x_units:
        result["bandwidth_grid"].attrs["units"] = x_units
    result.attrs = _record(cube, settings, keywords, pooling or {})
    if spaced := spaced_coords(result):
        result.attrs[SPACED] = json.dumps(spaced)
    return result


def _site_units(cube: Cube) -> str:
    return str(cube.y[cube.x_name].attrs.get("units", "")) if cube.x_name is not None else ""


def _length_units(cube: Cube) -> str:
    """Time gets its symbol, since xarray reads "days" as a timedelta, which cannot be infinite."""
    units = "days" if cube.axis.is_time else _site_units(cube).split(" since ")[0]
    return _SYMBOLS.get(units, units)


def _sweep_coords(name: str, parameter: xr.DataArray, cube: Cube) -> dict[Hashable, Any]:
    """The coordinates of the dimensions that a parameter adds."""
    new = {dim for dim in parameter.dims if name_in_result(dim) not in cube.y.dims}
    coords = {
        key: coordinate.variable
        for key, coordinate in parameter.coords.items()
        if coordinate.dims and set(coordinate.dims) <= new
    }
    if new == {name} and parameter.ndim == 1 and name not in coords:
        coords[name] = parameter.variable
    return coords


def _describe_locations(location: xr.DataArray, cube: Cube, x_units: str | None) -> None:
    """Fix how times are stored, so that every chunk is written alike and exactly."""
    axis = cube.axis
    if axis.calendar:
        location.encoding = {"units": CALENDAR_UNITS, "calendar": axis.calendar, "dtype": "int64"}
        location.attrs["comment"] = "0001-01-01 marks an unused slot, as does a jump_index of -1"
    elif axis.is_time:
        units = TIME_UNITS[np.datetime_data(axis.location_dtype)[0]]
        since = " since 1970-01-01" if axis.dtype.kind == "M" else ""
        location.encoding = {"units": units + since, "dtype": "int64"}
    elif " since " in _site_units(cube):
        location.attrs["comment"] = f"in {_site_units(cube)}"
    elif x_units:
        location.attrs["units"] = x_units


def _record(
    cube: Cube, settings: Settings, keywords: Mapping[str, Any], pooling: Mapping[str, Any]
) -> dict[str, Any]:
    names = {"dim": cube.dim, "x": cube.x_name, "vector_dim": cube.vector_dim}
    names |= {"variable": cube.y.name, "long_name": cube.y.attrs.get("long_name")}
    if not cube.axis.is_time and " since " in _site_units(cube):
        names["x_undecoded"] = _site_units(cube)
    given = {name: _plain(value) for name, value in keywords.items() if value is not None}
    return {
        "cssd_xr_format": FORMAT,
        "cssd_xr_version": __version__,
        "cssd_xr_n_samples": cube.n_samples,
        **{f"cssd_xr_{key}": str(name) for key, name in names.items() if name is not None},
        "cssd_xr_settings": json.dumps(given | settings.keywords | dict(pooling)),
    }


def _plain(value: Any) -> Any:
    """A keyword's value as strict JSON can hold it. Arrays are only described."""
    if isinstance(value, xr.DataArray) and (value.ndim or value.chunks is not None):
        return f"array along {', '.join(map(str, value.dims))}"
    if np.ndim(value):
        return [_plain(item) for item in value] if len(value) <= 100 else f"{len(value)} values"
    return json_scalar(value.values[()] if isinstance(value, xr.DataArray) else value)


def json_scalar(value: Any) -> int | float | str | None:
    """One value as strict JSON can hold it: infinity, NaN and all but numbers become text."""
    if isinstance(value, np.number | np.bool_) and not isinstance(value, np.timedelta64):
        value = value.item()
    finite = isinstance(value, float) and np.isfinite(value)
    return value if value is None or finite or isinstance(value, int) else str(value)


class Layout:
    """Where things are in a result, which may have been reopened or subset."""

    def __init__(self, result: xr.Dataset) -> None:
        if "cssd_xr_state_format" in result.attrs:
            raise ValueError("This is a monitor's state, not a fit. Use alert_table, or its alert.")
        if "cssd_xr_format" not in result.attrs:
            raise ValueError(
                "This Dataset is not a result of cssd-xr, or has lost its attributes. Fit first."
            )
        if result.attrs["cssd_xr_format"] > FORMAT:
            raise ValueError(
                f"This result has format {result.attrs['cssd_xr_format']}, and this cssd-xr reads "
                f"up to {FORMAT}. Upgrade cssd-xr."
            )
        self.result = with_spaced_coords(result)
        self.dim: str = result.attrs["cssd_xr_dim"]
        self.x_name: str | None = result.attrs.get("cssd_xr_x")
        vector_dim = result.attrs.get("cssd_xr_vector_dim")
        self.vector_dim: str | None = vector_dim if vector_dim in result.dims else None
        self.settings: dict[str, Any] = json.loads(result.attrs["cssd_xr_settings"])

    @property
    def value_dims(self) -> list[Hashable]:
        return [self.dim] if self.vector_dim is None else [self.dim, self.vector_dim]

    def find(self, name: str) -> xr.DataArray | None:
        """A variable that older stores lack, and that may have given way to a label."""
        return self.result.data_vars.get(
            name_beside(name, {*self.result.coords, *self.result.dims})
        )

    def regions(self, part: xr.Dataset | None = None) -> Iterator[dict[Hashable, slice]]:
        """The series of the result, or of a part of it, in batches that are good to read."""
        return regions_of((self.result if part is None else part)["n_jumps"])

    def components(self) -> list[Any] | None:
        return None if self.vector_dim is None else list(self.result[self.vector_dim].values)

    def part(self, selection: Mapping[Hashable, Any]) -> "Layout":
        return Layout(self.result.isel(selection))

    def require(self, purpose: str, *names: str) -> None:
        if missing := [name for name in names if name not in self.result]:
            raise ValueError(
                f"{purpose} needs {', '.join(missing)}, which this result lacks. "
                "Fit again and keep those variables."
            )
