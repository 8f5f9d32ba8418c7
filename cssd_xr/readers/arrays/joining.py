"""Several netCDF files or Zarr stores as one lazy Dataset."""

import logging
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ...internals import is_loaded
from ...io.lazy import READ_ONCE, Reader, Window, in_chunks, shape_of, stored_chunks, windowed
from .parts import ArrayFile

logger = logging.getLogger("cssd_xr")

COMPARED_FILES, COMPARED_VALUES = 100, 2**25
"""A large variable that does not run along the sites is compared in a few of very many files."""


def join(parts: list[ArrayFile], dim: str) -> xr.Dataset:
    """Join the files that share a grid along `dim`, and then those as tiles or variables."""
    runs = _by_grid(parts, dim)
    how: dict[str, Any] = {"data_vars": "minimal", "coords": "different", "compat": "equals"}
    how |= {"join": "exact", "combine_attrs": "drop_conflicts"}
    try:
        _check_units(parts)
        joined = [_along(run, dim) for run in runs]
        if len(joined) == 1:
            return joined[0]
        lazy = [
            data.assign({name: in_chunks(data.variables[name], dim) for name in data})
            for data in joined
        ]
        data: Any = xr.combine_by_coords(lazy, **how)
    except (TypeError, ValueError) as error:
        odd = f" The first with another grid is {runs[1][0].file}." if len(runs) > 1 else ""
        raise ValueError(
            f"The files do not fit together along {dim!r} or as tiles ({error}).{odd} "
            "Check dim=, and that they share one grid."
        ) from error
    return data


def _by_grid(parts: list[ArrayFile], dim: str) -> list[list[ArrayFile]]:
    """Files with the same variables on the same grid. Rounding is taken out of the coordinates."""
    runs, axes = defaultdict(list), Axes()
    for part in parts:
        layout: set[Any] = set()
        for name, variable in part.variables.items():
            if name != dim and variable.dims == (name,):
                layout.add((name, number := axes.number(name, variable)))
                part.variables[name] = axes.seen[name][number]
            elif name not in part.coords and name != dim:
                sizes = frozenset(each for each in variable.sizes.items() if each[0] != dim)
                layout.add((name, sizes))
        runs[frozenset(layout)].append(part)
    return list(runs.values())


def _check_units(parts: list[ArrayFile]) -> None:
    seen: dict[Any, str] = {}
    for part in parts:
        for name, variable in part.variables.items():
            units = variable.attrs.get("units")
            if units is not None and seen.setdefault(name, units) != units:
                raise ValueError(f"{name} is in {seen[name]!r}, but in {units!r} in {part.file}")


def _along(parts: list[ArrayFile], dim: str) -> xr.Dataset:
    """A file may hold a single step, with `dim` as a scalar."""
    if len(parts) > 1:
        parts = _in_order(parts, dim)
    first, lengths = parts[0], [_length(part, dim) for part in parts]
    if None in lengths:
        if len(parts) == 1:
            return first.dataset()
        raise ValueError(f"{parts[lengths.index(None)].file} has no {dim!r}")
    shared = [name for name in first.variables if all(name in part.variables for part in parts)]
    variables, coords = {}, {*first.coords, dim}
    for name in shared:
        steps = (_is_step(part, dim) and name not in part.coords for part in parts)
        if name == dim or any(steps) or any(dim in part.variables[name].dims for part in parts):
            variables[name] = _stacked(parts, name, dim, lengths)
        elif odd := _first_to_differ(parts, name):
            if name not in coords:
                raise ValueError(f"{name} differs in {odd.file}, and does not run along it")
            if first.variables[name].ndim > 1:
                logger.warning("%r differs in %s. Series join by position.", name, odd.file)
            variables[name] = _stacked(parts, name, dim, lengths)
        else:
            variables[name] = first.variables[name]
    attributes = _agreed([part.attrs for part in parts])
    return xr.Dataset(variables, attrs=attributes).set_coords(coords & variables.keys())


def _is_step(part: ArrayFile, dim: str) -> bool:
    return dim in part.variables and not part.variables[dim].ndim


def _length(part: ArrayFile, dim: str) -> Any:
    sizes = (each.sizes[dim] for each in part.variables.values() if dim in each.dims)
    return next(sizes, 1 if _is_step(part, dim) else None)


def _in_order(parts: list[ArrayFile], dim: str) -> list[ArrayFile]:
    """Files of different stations or ensemble members must not merge into one series."""
    sites = [part.variables.get(dim) for part in parts]
    if not all(each is not None and each.size and each.ndim < 2 for each in sites):
        logger.warning("%r has no coordinate, so the files join in order of name.", dim)
        return parts
    values = [part.variables[dim].values.ravel() for part in parts]
    counts = Counter(site for each in values for site in set(each))
    shared = sum(count > 1 for count in counts.values())
    if shared > len(counts) / 2:
        raise ValueError("they cover the same times, with no coordinate to place them side by side")
    if shared:
        logger.warning("%d values of %r are in several files, and count as repeats.", shared, dim)
    return [parts[k] for k in sorted(range(len(parts)), key=lambda k: values[k][0])]


def _first_to_differ(parts: list[ArrayFile], name: Hashable) -> ArrayFile | None:
    first = parts[0].variables[name]
    if not is_loaded(first):
        count = min(len(parts), COMPARED_FILES, max(COMPARED_VALUES // max(first.size, 1), 3))
        parts = [parts[k] for k in np.linspace(0, len(parts) - 1, count).astype(int)]
    others = [part for part in parts[1:] if part.variables[name] is not first]
    values = first.values if others else np.empty(0)
    odd = (part for part in others if not nearly_equal(values, part.variables[name].values))
    return next(odd, None)


def _agreed(attributes: Sequence[Mapping[Any, Any]]) -> dict[Any, Any]:
    """Those that no two files contradict each other on."""
    values: dict[Any, dict[str, Any]] = defaultdict(dict)
    for each in attributes:
        for key, value in each.items():
            values[key][value if isinstance(value, str) else repr(np.ravel(value).tolist())] = value
    return {key: next(iter(its.values())) for key, its in values.items() if len(its) == 1}


@dataclass(frozen=True)
class _Stacked:
    """Variables end to end along `dim`. One that lacks it is the same at all its steps."""

    dim: Hashable
    dims: tuple[Hashable, ...]
    dtype: np.dtype[Any]
    members: Sequence[tuple[Reader, tuple[Hashable, ...]]]
    edges: NDArray[Any]

    def __call__(self, window: Window) -> NDArray[Any]:
        cuts = dict(zip(self.dims, window, strict=True))
        out = np.empty(shape_of(window), self.dtype)
        start, stop, lead = cuts[self.dim].start, cuts[self.dim].stop, self.dims.index(self.dim)
        first, last = np.searchsorted(self.edges, [start, stop - 1], "right") - 1
        for k in range(first, last + 1):
            (read, dims), edge = self.members[k], int(self.edges[k])
            low, high = max(start, edge), min(stop, int(self.edges[k + 1]))
            if low < high:
                own = cuts | {self.dim: slice(low - edge, high - edge)}
                values = xr.Variable(dims, read(tuple(own[each] for each in dims)))
                place = (slice(None),) * lead + (slice(low - start, high - start),)
                out[place] = values.set_dims(self.dims).values
        return out


def _stacked(parts: list[ArrayFile], name: Hashable, dim: str, lengths: list[int]) -> xr.Variable:
    variables = [part.variables[name] for part in parts]
    first = next((each for each in variables if dim in each.dims), variables[0])
    sizes = ({} if dim in first.dims else {dim: 0}) | dict(first.sizes) | {dim: sum(lengths)}
    types = {each.dtype for each in variables}
    if len({"f" if each.kind in "fiub" else each.kind for each in types}) > 1:
        raise ValueError(f"{name} has the types {sorted(map(str, types))}")
    members = [(part.reader(name), part.variables[name].dims) for part in parts]
    read = _Stacked(dim, tuple(sizes), np.result_type(*types), members, np.cumsum([0, *lengths]))
    chunks = stored_chunks(first) | {dim: 1} if max(lengths) == 1 else stored_chunks(first)
    encoding = {"preferred_chunks": chunks, READ_ONCE: len(parts) > COMPARED_FILES}
    for key in first.encoding.keys() & {"_FillValue", "missing_value", "grid_mapping"}:
        encoding[key] = first.encoding[key]
    attributes = _agreed([each.attrs for each in variables])
    stacked = windowed(read, sizes, read.dtype, attributes, encoding)
    if all(map(is_loaded, variables)):
        return xr.Variable(stacked.dims, stacked.values, stacked.attrs)
    return stacked


_SINGLE = float(np.finfo(np.float32).eps)
_SURELY_ROUNDING, _SURELY_A_SHIFT = 0.01, 0.1
"""In cells. In between, a difference is rounding if float32 accounts for it."""


def nearly_equal(ours: NDArray[Any], theirs: NDArray[Any]) -> bool:
    if ours.shape != theirs.shape:
        return False
    kinds = {ours.dtype.kind, theirs.dtype.kind}
    if not (ours.size and "f" in kinds and kinds <= set("fiu")):
        return xr.Variable("n", ours.ravel()).equals(xr.Variable("n", theirs.ravel()))
    ours, theirs = ours.astype(float), theirs.astype(float)
    if (ours == ours.round()).all() and (theirs == theirs.round()).all():  # ids, perhaps
        return bool((ours == theirs).all())
    slack = _SINGLE * np.abs(np.nan_to_num(ours)).max()
    if ours.ndim == 1 and len(ours) > 1:
        cell = np.diff(np.sort(ours)).min()
        slack = np.clip(2 * slack, _SURELY_ROUNDING * cell, _SURELY_A_SHIFT * cell)
    slack *= 2 if ours.ndim > 1 else 1
    return np.allclose(ours, theirs, rtol=0, atol=np.nan_to_num(slack), equal_nan=True)


class Axes:
    """The distinct coordinates that have been seen along each dimension."""

    def __init__(self) -> None:
        self.seen: dict[Hashable, list[xr.Variable]] = defaultdict(list)
        self.numbers: dict[Any, int] = {}

    def number(self, dim: Hashable, labels: xr.Variable) -> int:
        """The place in `seen` of these labels, or of the first that are nearly the same."""
        values, seen = labels.values, self.seen[dim]
        key = dim, tuple(values) if values.dtype.kind in "OT" else (values.dtype, values.tobytes())
        if key not in self.numbers:
            near = (k for k, other in enumerate(seen) if nearly_equal(other.values, values))
            self.numbers[key] = next(near, len(seen))
            seen += [labels] * (self.numbers[key] == len(seen))
        return self.numbers[key]
