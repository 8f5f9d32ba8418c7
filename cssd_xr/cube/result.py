"""The Dataset that the user gets: making it, finding things in it, and storing it."""

import itertools
import json
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from .._version import __version__
from ..conventions.coordinates import CALENDAR_UNITS, TIME_UNITS, carry_mapping
from ..core.axis import Axis
from ..core.curves import Indices
from ..core.families import OFFSETS
from ..core.method import Method
from ..options.table import section
from .inputs import Cube, name_in_result, sweeping
from .layout import (
    COVARIATE,
    FORMAT,
    INTERVAL,
    LOGARITHMIC,
    SUFFIXED,
    VARIABLES,
    attributes_of,
    declared_name,
    name_beside,
)

_SYMBOLS = {"days": "d", "hours": "h", "minutes": "min"} | {v: k for k, v in TIME_UNITS.items()}
NO_TIME = np.iinfo(np.int64).min
_KEPT_ENCODING = "units", "calendar"


def assemble(
    cube: Cube,
    method: Method,
    variables: Mapping[str, xr.DataArray],
    keywords: Mapping[str, Any],
    coords: Mapping[Hashable, Any] | None = None,
    record: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Add coordinates and attributes. They list the model's `keywords`, and then `record`."""
    keywords = section(keywords, "model")
    x_units = _length_units(cube)
    y_units = cube.y.attrs.get("units")
    result = xr.Dataset(coords=cube.y.coords).copy()
    for name, parameter in sweeping(keywords).items():
        result = result.assign_coords(_sweep_coords(name, parameter, cube))
    result = result.assign_coords(coords or {})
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

    mapping = carry_mapping(cube.y, result)
    dressed, taken = {}, {*result.coords, *variables["fitted"].dims}
    for name in (name for name in VARIABLES if name in variables):
        if name in result.dims and name not in SUFFIXED:
            continue  # A sweep named after its parameter already says what was used.
        order = [dim for dim in cube.series_dims if dim in variables[name].dims]
        variable = variables[name].variable.transpose(*order, ...)
        has_units = y_units is not None and not (method.family in OFFSETS and name in LOGARITHMIC)
        variable.attrs = attributes_of(name, x_units, str(y_units) if has_units else None)
        if mapping and (name != "common" or order):
            variable.attrs["grid_mapping"] = mapping
        dressed[name_beside(name, taken) if name in SUFFIXED else name] = variable
    result = result.assign(dressed)
    for name in "jump_location", *(name_beside(end, taken) for end in INTERVAL):
        _describe_locations(result[name], cube, x_units)
    if "bandwidth_grid" in result.coords and x_units:
        result["bandwidth_grid"].attrs["units"] = x_units
    result.attrs = _record(cube, method, keywords, record or {})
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


def location_encoding(axis: Axis) -> dict[str, Any]:
    """Fix how times are stored, so that every chunk is written alike and exactly."""
    if axis.calendar:
        return {"units": CALENDAR_UNITS, "calendar": axis.calendar, "dtype": "int64"}
    if not axis.is_time:
        return {}
    units = TIME_UNITS[np.datetime_data(axis.location_dtype)[0]]
    since = " since 1970-01-01" if axis.dtype.kind == "M" else ""
    return {"units": units + since, "dtype": "int64", "_FillValue": NO_TIME}


def _describe_locations(location: xr.DataArray, cube: Cube, x_units: str | None) -> None:
    if cube.axis.is_time:
        location.encoding = location_encoding(cube.axis)
        if cube.axis.calendar:
            note = "0001-01-01 marks an unused slot, as does a jump_index of -1"
            location.attrs["comment"] = note
    elif " since " in _site_units(cube):
        location.attrs["comment"] = f"in {_site_units(cube)}"
    elif x_units:
        location.attrs["units"] = x_units


def _record(
    cube: Cube, method: Method, keywords: Mapping[str, Any], record: Mapping[str, Any]
) -> dict[str, Any]:
    names = {"dim": cube.dim, "x": cube.x_name, "vector_dim": cube.vector_dim}
    names |= {"variable": cube.y.name, "long_name": cube.y.attrs.get("long_name")}
    if not cube.axis.is_time and " since " in _site_units(cube):
        names["x_undecoded"] = _site_units(cube)
    given = {name: _plain(value) for name, value in keywords.items() if value is not None}
    more = {name: _plain(value) for name, value in record.items() if value is not None}
    return {
        "cssd_xr_format": FORMAT,
        "cssd_xr_version": __version__,
        "cssd_xr_n_samples": cube.n_samples,
        **{f"cssd_xr_{key}": str(name) for key, name in names.items() if name is not None},
        "cssd_xr_settings": json.dumps(given | method.keywords | more),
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


class ResultLayout:
    """Where things are in a result, which may have been reopened or subset."""

    def __init__(self, result: xr.Dataset) -> None:
        if "cssd_xr_state_format" in result.attrs:
            raise ValueError(
                "This is a monitor's state, not a fit. Use alert_table or its alert, or the "
                "command cssd-xr jumps."
            )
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
    def family(self) -> str:
        return self.settings.get("family", "normal")

    @property
    def value_dims(self) -> list[Hashable]:
        return [self.dim] if self.vector_dim is None else [self.dim, self.vector_dim]

    def find(self, name: str) -> xr.DataArray | None:
        """A variable that older stores lack, and that may have given way to a label."""
        taken = {*self.result.coords, *self.result.dims}
        return self.result.data_vars.get(name_beside(name, taken))

    def regions(self, part: xr.Dataset | None = None) -> Iterator[dict[Hashable, slice]]:
        """The series of the result, or of a part of it, in batches that are good to read."""
        return regions_of((self.result if part is None else part)["n_jumps"])

    def covariate_labels(self) -> list[str]:
        """Of those that the result still has."""
        return [str(label) for label in self.result[self._covariate_name].values.ravel()]

    def covariate_dims(self) -> list[Hashable]:
        """Their dimension, unless there is none or one of them was selected."""
        return [self._covariate_name] * (self._covariate_name in self.result.dims)

    @property
    def _covariate_name(self) -> str:
        """It has given way to any label of that name, and so has the most suffixes."""
        named = (str(name) for name in self.result.coords if declared_name(name) == "covariate")
        return max(named, key=len, default="") if "covariates" in self.settings else ""

    def components(self) -> list[Any] | None:
        return None if self.vector_dim is None else list(self.result[self.vector_dim].values)

    def part(self, selection: Mapping[Hashable, Any]) -> "ResultLayout":
        return ResultLayout(self.result.isel(selection))

    def require(self, purpose: str, *names: str) -> None:
        present = {*self.result.variables} - SUFFIXED.keys()  # A label may have such a name.
        if missing := [name for name in names if name not in present and self.find(name) is None]:
            raise ValueError(
                f"{purpose} needs {', '.join(missing)}, which this result lacks. "
                "Fit again and keep those variables."
            )


BATCH_SERIES = 2**16

Region = dict[Hashable, slice]


def _chunks(counts: xr.DataArray) -> list[tuple[int, ...]]:
    """Dask's chunks, or else those of the store that it was opened from."""
    stored, chunks = counts.encoding.get("preferred_chunks") or {}, []
    for dim, size in counts.sizes.items():
        whole, rest = divmod(size, step := max(int(np.max(stored.get(dim, size))), 1))
        chunks.append((step,) * whole + (rest,) * bool(rest or not whole))
    return list(counts.chunks or chunks)


def regions_of(counts: xr.DataArray, weight: int = 1) -> Iterator[Region]:
    """Blocks of whole chunks, joined up to a size at which the cost per block does not matter.

    That size is divided by `weight`, where much is read of each series.
    """
    chunks = _chunks(counts)
    room = max(BATCH_SERIES // weight // max(int(np.prod([max(sizes) for sizes in chunks])), 1), 1)
    slices = []
    for sizes in reversed(chunks):
        edges = np.cumsum([0, *sizes]).tolist()
        joined = min(room, len(sizes))
        room //= joined
        cuts = [*edges[:-1:joined], edges[-1]]
        slices.append([slice(*pair) for pair in itertools.pairwise(cuts)])
    for region in itertools.product(*reversed(slices)):
        yield dict(zip(counts.dims, region, strict=True))


def places_in(whole: xr.DataArray, region: Region, series: Any) -> Any:
    """The flat positions among all series, of those with these flat positions in a region."""
    if not whole.dims:
        return series
    local = np.unravel_index(series, [region[dim].stop - region[dim].start for dim in whole.dims])
    places = [place + region[dim].start for place, dim in zip(local, whole.dims, strict=True)]
    return np.ravel_multi_index(places, whole.shape)


# A result in the types that Zarr and netCDF have, and back.

MULTIINDEX = "cssd_xr_multiindex"
"""The attribute that lists the levels of each stacked dimension."""
SPACED = "cssd_xr_coordinates"
"""The attribute that lists the coordinates whose names hold spaces, which CF's own list cannot."""


def has_spaces(name: Hashable) -> bool:
    return len(str(name).split()) > 1


def spaced_coords(result: xr.Dataset) -> list[str]:
    return [str(name) for name in result.coords if has_spaces(name) and name not in result.dims]


def storable(result: xr.Dataset) -> xr.Dataset:
    levels = {
        str(dim): list(index.names)
        for dim, index in result.indexes.items()
        if isinstance(index, pd.MultiIndex) and dim in result.dims
    }
    coords = {
        name: storable_label(result.variables[name]) for name in result.coords if name not in levels
    }
    notes = {MULTIINDEX: levels, SPACED: (spaced := spaced_coords(result))}
    attributes = result.attrs | {name: json.dumps(note) for name, note in notes.items() if note}
    variables = {name: result.variables[name] for name in result}
    return xr.Dataset(variables, coords, attributes).reset_coords(spaced)


def restored(result: xr.Dataset) -> xr.Dataset:
    """With any MultiIndex put together again, and with all its coordinates."""
    return with_spaced_coords(result).set_index(json.loads(result.attrs.get(MULTIINDEX, "{}")))


def with_spaced_coords(result: xr.Dataset) -> xr.Dataset:
    listed = json.loads(result.attrs.get(SPACED, "[]"))
    names = [name for name in listed if name in result.data_vars]
    return result.set_coords(names) if names else result


def storable_label(variable: xr.Variable) -> xr.Variable:
    is_lazy = variable.chunks is not None and variable.dtype.kind in "fiuMm"
    values = variable.data if is_lazy else storable_values(variable)
    # Given units, older xarray does not mark durations as such.
    encoding = {} if values.dtype.kind == "m" else variable.encoding
    return xr.Variable(variable.dims, values, storable_attributes(variable.attrs), encoding)


def storable_values(variable: xr.Variable) -> NDArray[Any]:
    """Numbers, times without a zone, or text of any length: the types that Zarr specifies."""
    if isinstance(variable.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(variable.to_index()).to_timestamp().to_numpy()
    if isinstance(variable.dtype, pd.DatetimeTZDtype):
        return pd.DatetimeIndex(variable.to_index()).tz_convert(None).to_numpy()
    values = variable.values
    if values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8", "replace")
    if values.dtype.kind not in "OUT" or (values.size and hasattr(values.flat[0], "calendar")):
        return values
    return np.vectorize(_as_text, otypes=[object])(values)


def _as_text(label: Any) -> str:
    """The order of a set differs from process to process."""
    is_set = isinstance(label, set | frozenset)
    return "{" + ", ".join(sorted(map(repr, label))) + "}" if is_set else str(label)


def storable_attributes(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        is_numpy = isinstance(value, np.ndarray | np.number | np.bool_)
        return value.tolist() if is_numpy else str(value)

    return json.loads(json.dumps(dict(attributes), default=plain))


class Jumps(NamedTuple):
    """Those of some series, in order. A series is a flat position among them."""

    counts: xr.DataArray  # `n_jumps`, in memory and with the labels that were asked for
    series: Indices
    number: Indices  # within the series
    values: dict[str, Any]  # by the names that layout.py declares
    n_lost: int  # jumps that have no slot, and were not or could not be read from the curves

    def take(self, kept: Any) -> "Jumps":
        values = {name: each[kept] for name, each in self.values.items()}
        return self._replace(series=self.series[kept], number=self.number[kept], values=values)
