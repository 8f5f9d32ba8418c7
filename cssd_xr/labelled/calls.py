"""Reading the arguments of an accessor's call."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import xarray as xr

from ..series.aliasing import check_period
from ..series.settings import Settings, read_settings
from .inputs import Cube, read_cube
from .pooling.groups import with_groups
from .progress import in_steps
from .values import as_fitted


class Call(NamedTuple):
    cube: Cube
    settings: Settings
    smoothness: Any  # as it was given, or None
    price: Any
    groups: Hashable | None  # the coordinate that holds them


def read_call(
    array: xr.DataArray, dim: Hashable, arguments: Mapping[str, Any], is_fit: bool
) -> Call:
    """`arguments` are the keywords of the method. Those that are absent have their defaults."""
    x, vector_dim, delta = map(arguments.get, ("x", "vector_dim", "delta"))
    array, groups = with_groups(as_fitted(array, arguments.get("nodata")), arguments.get("groups"))
    cube = read_cube(array, dim, x, vector_dim, delta).knowing(arguments.get("known_jumps"))
    cube = cube.explained_by(arguments.get("covariates"), array)
    if arguments.get("progress"):
        cube = replace(cube, y=in_steps(cube))
    found = read_settings(cube.axis, cube.n_components, arguments, is_fit)
    if cube.x.chunks is None:  # Lazy sites are not computed for this. A job's blocks see theirs.
        check_period(found[0], cube.x.transpose(..., cube.dim).values, cube.axis, stacklevel=3)
    return Call(cube, *found, groups)
