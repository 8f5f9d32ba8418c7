"""Open the files, join them, and find the series and their sites."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from ...conventions.labels import packs_series
from ...conventions.mappings import with_grid_mappings
from ..locations import Location
from ..request import Request
from .groups import short_names
from .joining import join
from .parts import Recipe, open_part
from .ragged import series_dim, side_by_side, unpacked
from .times import with_dates


def open_arrays(files: Sequence[Location], request: Request) -> tuple[xr.Dataset, Request]:
    """One lazy Dataset. Variables in groups go by the last part of their path."""
    paths = short_names([*request.var, *request.spared])

    def short(name: str) -> str:
        return paths.get(name, name)

    request = replace(
        request,
        dim=short(request.dim),
        var=list(map(short, request.var)),
        extra=list(map(short, request.extra)),
        x=request.x and short(request.x),
        mask=request.mask and short(request.mask),
    )
    recipe = Recipe(request, paths)
    parts = [open_part(file, recipe) for file in files]
    request = _by_dimension(parts[0].variables, request)
    try:
        if len(parts) == 1:
            return arranged(with_grid_mappings(parts[0].dataset()), request)
        if any(packs_series(each, request.dim) for each in parts[0].variables.values()):
            found = [arranged(with_grid_mappings(part.dataset()), request) for part in parts]
            series = series_dim(parts[0].variables, request.dim)
            return side_by_side([rows for rows, _ in found], series, found[0][1].dim), found[0][1]
        return arranged(with_grid_mappings(join(parts, request.dim)), request)
    except ValueError as error:
        others = f" and {len(files) - 1} more" * (len(files) > 1)
        raise ValueError(f"{files[0]}{others}: {error}") from error


def _by_dimension(variables: Mapping[Any, xr.Variable], request: Request) -> Request:
    """`dim` may name the variable of sites, as it does in a table."""
    sites = variables.get(request.dim)
    if sites is None or sites.ndim != 1 or sites.dims[0] == request.dim or request.x is not None:
        return request
    return replace(request, dim=str(sites.dims[0]), x=request.dim)


def arranged(data: xr.Dataset, request: Request) -> tuple[xr.Dataset, Request]:
    """With dates for sites that spell them, and a row for each series of a ragged array."""
    if request.dim not in data.dims:
        request = _by_dimension(data.variables, request)
    if request.dim not in data.dims:
        raise ValueError(f"dim={request.dim!r} is not a dimension. Use one of {list(data.dims)}.")
    if request.x in data.data_vars:
        data = data.set_coords(request.x)
    data = with_dates(data, request.x or request.dim, request.date_format)
    rows = unpacked(data, request.dim)
    if rows is not data and request.x is None:
        rows, request = _with_own_sites(rows, request)
    return rows, request


def _with_own_sites(rows: xr.Dataset, request: Request) -> tuple[xr.Dataset, Request]:
    """The samples of a ragged array are not its sites. Those are its one variable of times."""
    timed = [
        str(name)
        for name, each in rows.variables.items()
        if request.dim in each.dims
        if name == request.dim or each.dtype.kind == "M" or _is_cftime(each)
    ]
    if len(timed) != 1:
        return rows, request
    x = timed[0]
    if x == request.dim:
        rows, request = rows.rename_dims({x: "sample"}), replace(request, dim="sample")
    return rows.set_coords(x), replace(request, x=x)


def _is_cftime(variable: xr.Variable) -> bool:
    return variable.dtype == object and hasattr(variable[0, 0].values.flat[0], "calendar")
