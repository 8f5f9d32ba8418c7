"""One file as decoded variables. It does not stay open: each reading opens and checks it again."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ...conventions.labels import bounds_of
from ...conventions.mappings import is_mapping, mappings_of
from ...conventions.times import DURATIONS
from ..kinds import is_zarr
from ..lazy import Derived, Reader, Window, windowed
from ..locations import Location, check_unchanged
from ..masks import holds_values, without_codes
from ..request import Request
from ..retrying import is_outage, retried
from .backends import Groups, Variables, netcdf_groups, zarr_groups
from .classic import Truncated
from .groups import flattened, nested_variables
from .times import decodable
from .unwritten import watched

_SMALL = 2**12
"""Coordinates of up to this many values are read at once."""


class Part(NamedTuple):
    """What a Dataset holds, without the milliseconds that it takes to make one."""

    file: Location
    variables: Variables
    coords: set[Hashable]
    attrs: dict[Any, Any]
    readers: dict[Hashable, Reader]  # for some of the variables, a light way to their values

    def dataset(self) -> xr.Dataset:
        return xr.Dataset(self.variables, attrs=self.attrs).set_coords(self.coords)

    def reader(self, name: Hashable) -> Reader:
        return self.readers.get(name) or Derived(np.asarray, [self.variables[name]])


@dataclass(frozen=True)
class Recipe:
    """How the files of an input are decoded."""

    request: Request
    paths: Mapping[str, str]  # the short name of each variable in a group

    def decode(self, file: Location, groups: Groups, only: Hashable | None = None) -> Part:
        raw, attrs = flattened(groups, self.paths)
        raw = decodable(raw if only is None else {only: raw[only]})
        variables, rest, coords = xr.conventions.decode_cf_variables(
            raw, attrs, decode_timedelta=DURATIONS
        )
        labels = {name for name, each in variables.items() if each.dims == (name,)}
        labels |= {name for each in variables.values() for name in mappings_of(each)}
        labels |= {name for name, each in variables.items() if not each.ndim and is_mapping(each)}
        labels = (labels & variables.keys()) | coords
        return Part(file, dict(variables), labels, dict(rest), {})

    def cleaned(self, variable: xr.Variable) -> xr.Variable:
        return without_codes(variable, self.request.nodata, from_file=True)

    def measured(self, part: Part) -> list[Hashable]:
        """The variables in which values may be missing."""
        spared = {*self.request.spared, *part.coords, *map(bounds_of, part.variables.values())}
        return [
            name
            for name, each in part.variables.items()
            if name not in spared and each.ndim and (holds_values(each) or name in self.request.var)
            if each.dtype.kind in "fiu"
        ]


@dataclass(frozen=True)
class _Reopened:
    file: Location
    stamp: str
    recipe: Recipe
    name: Hashable
    clean: bool

    @retried
    def __call__(self, window: Window) -> NDArray[Any]:
        try:
            with netcdf_groups(self.file, self.stamp) as groups:
                variable = self.recipe.decode(self.file, groups, self.name).variables[self.name]
                variable = variable[window].load()
        except Exception as error:
            check_unchanged(self.file, self.stamp)
            if is_outage(error) or not isinstance(error, OSError | RuntimeError):
                raise
            raise OSError(
                f"{self.file}: {self.name} cannot be read ({error}). Copy it again."
            ) from error
        check_unchanged(self.file, self.stamp)
        return (self.recipe.cleaned(variable) if self.clean else variable).values


def open_part(file: Location, recipe: Recipe) -> Part:
    entry = file.entry()
    try:
        if entry is None or not entry.is_file or (file.is_web and is_zarr(file)):
            return _open_store(file, recipe)
        return _open_netcdf(file, entry.stamp, recipe)
    except LookupError as error:
        raise ValueError(f"{file}: {error.args[0]}.") from None
    except (OSError, ValueError, RuntimeError, OverflowError) as error:
        if is_outage(error) or isinstance(error, Truncated):
            raise
        remedy = "Check that it is whole, and convert other formats, such as HDF4 or GRIB."
        if "decode time" in str(error):
            remedy = "Give the times units such as 'days since 1980-01-01', as ncatted can."
            error = ValueError(str(error).partition(". Try")[0])
        elif file.is_web:
            remedy = "Over HTTP, a store needs consolidated metadata."
        raise ValueError(
            f"{file} cannot be opened as netCDF or Zarr ({error}). {remedy}"
        ) from error


def _open_store(store: Location, recipe: Recipe) -> Part:
    groups = zarr_groups(store)
    part = _checked(recipe.decode(store, groups), groups, recipe)
    for name in recipe.measured(part):
        raw = part.variables[name]
        label, nodata = f"{store}: {name}", recipe.request.nodata
        part.variables[name] = watched(recipe.cleaned(raw), raw, label, nodata)
    return part


@retried
def _open_netcdf(file: Location, stamp: str, recipe: Recipe) -> Part:
    with netcdf_groups(file, stamp) as groups:
        part = _checked(recipe.decode(file, groups), groups, recipe)
        measured, bounds = recipe.measured(part), set(map(bounds_of, part.variables.values()))
        for name, variable in part.variables.items():
            is_small = variable.ndim < 2 and variable.size <= _SMALL
            is_label = variable.dims in ((), (name,)) or name in bounds
            if is_label or (is_small and name in part.coords) or variable.dtype.kind in "OSUT":
                variable.load()
            else:
                like = recipe.cleaned(variable) if name in measured else variable
                read = _Reopened(file, stamp, recipe, name, name in measured)
                part.variables[name] = windowed(
                    read, like.sizes, like.dtype, like.attrs, like.encoding
                )
                part.readers[name] = read
    return part


def _checked(part: Part, groups: Groups, recipe: Recipe) -> Part:
    """Point to the groups, if what is asked for is not in the root."""
    request, variables = recipe.request, part.variables
    sites = {request.dim, *(variables[request.dim].dims if request.dim in variables else ())}
    usable = [name for name in recipe.measured(part) if sites & set(variables[name].dims)]
    is_step = request.dim in variables and not variables[request.dim].ndim
    found = set(request.var) <= variables.keys() if request.var else usable or is_step
    if not found and (nested := nested_variables(groups)):
        raise LookupError(
            f"its variables lie in groups. Choose with --var among {', '.join(nested[:40])}"
        )
    return part
