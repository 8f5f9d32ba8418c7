"""Variables that are named by their path, such as ``Grid/v``, and what belongs to them."""

import posixpath
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from .backends import Groups, Variables


def short_names(names: Sequence[str]) -> dict[str, str]:
    """What each path is called in the Dataset: its last part, unless another has the same."""
    paths = {name: name.strip("/") for name in names if "/" in name}
    taken = Counter(map(posixpath.basename, {name.strip("/") for name in names}))
    return {
        name: last if taken[last := posixpath.basename(path)] == 1 else path.replace("/", "_")
        for name, path in paths.items()
    }


def flattened(groups: Groups, named: Mapping[str, str]) -> tuple[Variables, dict[Any, Any]]:
    """The group of the first named path, with the others and with what its parents hand down."""
    places = {short: posixpath.split(path.strip("/")) for path, short in named.items()}
    home = next(iter(places.values()), ("", ""))[0]
    paths = groups.paths() if places else [""]
    wanted = [path for group, _ in [(home, ""), *places.values()] for path in _lineage(group)]
    loaded = {path: groups.load(path) for path in dict.fromkeys(wanted) if path in paths}
    for group, name in places.values():
        if group not in loaded or name not in loaded[group][0]:
            listed = ", ".join(nested_variables(groups)[:40]) or "none in any group"
            raise LookupError(f"there is no {posixpath.join(group, name)!r}. It has {listed}")

    variables, attributes = loaded[home]
    variables = dict(variables)
    sizes = {dim: size for each in variables.values() for dim, size in each.sizes.items()}
    for path in _lineage(home)[1:]:
        inherited, more = loaded[path]
        fitting = {n: each for n, each in inherited.items() if each.sizes.items() <= sizes.items()}
        variables, attributes = fitting | variables, more | attributes
    first = next((loaded[group][0][name] for group, name in places.values()), None)
    for short, (group, name) in places.items():
        variables[short] = _on_dims_of(loaded[group][0][name], first)
        for dim in variables[short].dims if group != home else ():
            own = next((loaded[at][0][dim] for at in _lineage(group) if dim in loaded[at][0]), None)
            if own is not None and not _same_labels(variables.setdefault(dim, own), own):
                raise LookupError(f"{group} and {home or '/'} differ in {dim!r}. Fit them apart")
    return variables, attributes


def _same_labels(ours: xr.Variable, theirs: xr.Variable) -> bool:
    return ours.attrs.get("units") == theirs.attrs.get("units") and ours.equals(theirs)


def _lineage(path: str) -> list[str]:
    return [path, *_lineage(posixpath.dirname(path))] if path else [""]


def _on_dims_of(variable: xr.Variable, first: Any) -> xr.Variable:
    """Plain HDF5 has no dimensions, and the ones that are made up differ from group to group."""
    if not all(str(dim).startswith("phony_dim") for dim in variable.dims):
        return variable
    same = [dim for dim, size in first.sizes.items() if (size,) == variable.shape]
    if variable.shape == first.shape or len(same) == 1:
        variable = variable.copy(deep=False)
        variable.dims = first.dims if variable.shape == first.shape else same
    return variable


def nested_variables(groups: Groups) -> list[str]:
    """The paths of all but the coordinates, outside the root."""
    return [
        f"{path}/{name}"
        for path in sorted(groups.paths()[1:])
        for name, variable in groups.load(path)[0].items()
        if variable.ndim and name not in variable.dims
    ]
