"""Open the files, join them, and find the series and their sites."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ...conventions.coordinates import with_grid_mappings
from ...conventions.variables import packs_series
from ...internals import is_loaded
from ...io.lazy import Window, in_chunks, windowed
from ...io.locations import Location
from ..request import ReadOptions
from .joining import join
from .parts import Recipe, open_part, short_names, with_dates


def open_arrays(files: Sequence[Location], request: ReadOptions) -> tuple[xr.Dataset, ReadOptions]:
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
            return arranged(parts[0].dataset(), request)
        if keys := [v for v in parts[0].variables.values() if packs_series(v, request.dim)]:
            found = [arranged(part.dataset(), request) for part in parts]
            series = keys[0].attrs.get("instance_dimension", keys[0].dims[0])
            return side_by_side([rows for rows, _ in found], series, found[0][1].dim), found[0][1]
        return arranged(join(parts, request.dim), request)
    except ValueError as error:
        others = f" and {len(files) - 1} more" * (len(files) > 1)
        raise ValueError(f"{files[0]}{others}: {error}") from error


def _by_dimension(variables: Mapping[Any, xr.Variable], request: ReadOptions) -> ReadOptions:
    """`dim` may name the variable of sites, as it does in a table."""
    sites = variables.get(request.dim)
    if sites is None or sites.ndim != 1 or sites.dims[0] == request.dim or request.x is not None:
        return request
    return replace(request, dim=str(sites.dims[0]), x=request.dim)


def arranged(data: xr.Dataset, request: ReadOptions) -> tuple[xr.Dataset, ReadOptions]:
    """With dates for sites that spell them, and a row for each series of a ragged array."""
    data = with_grid_mappings(data)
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


def _with_own_sites(rows: xr.Dataset, request: ReadOptions) -> tuple[xr.Dataset, ReadOptions]:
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


# CF ragged arrays, which hold the samples of all series along one dimension.

_LOADED_CELLS = 2**22
_CODING = {"_FillValue", "missing_value", "dtype", "scale_factor", "add_offset"}


@dataclass(frozen=True)
class _Padded:
    """Series s has the samples from ``starts[s]`` on, in `order` if there is one."""

    variable: xr.Variable  # whose first dimension is that of the samples
    starts: NDArray[Any]
    order: NDArray[Any] | None

    @property
    def dtype(self) -> np.dtype[Any]:
        kind = self.variable.dtype.kind
        return self.variable.dtype if kind in "fMmO" else np.dtype(float if kind in "iub" else "O")

    def __call__(self, window: Window) -> NDArray[Any]:
        series, samples, *rest = window
        ranks = self.starts[series, None] + np.arange(samples.start, samples.stop)
        present = ranks < self.starts[series.start + 1 : series.stop + 1, None]
        rows = ranks[present] if self.order is None else self.order[ranks[present]]
        first, last = (rows.min(), rows.max()) if rows.size else (0, -1)
        values = self.variable[first : last + 1, *rest].compute(scheduler="synchronous").values
        missing = "NaT" if self.dtype.kind in "Mm" else np.nan
        padded = np.full(ranks.shape + values.shape[1:], missing, self.dtype)
        if rows.size and hasattr(values.flat[0], "calendar"):  # cftime has no missing date
            padded[...] = values.flat[0]
        padded[present] = values[rows - first]
        return padded


def unpacked(data: xr.Dataset, dim: Hashable) -> xr.Dataset:
    """With a row per series, padded along `dim`. Any other Dataset stays as it is."""
    key = next((name for name, each in data.variables.items() if packs_series(each, dim)), None)
    if key is None:
        return data
    series, lengths, order = _layout(data, key, dim)
    starts, shape = np.append(0, lengths.cumsum()), {series: len(lengths), dim: int(lengths.max())}
    variables, labels = {}, {}
    for name, variable in data.variables.items():
        if dim in variable.dims and name != key:
            read = _Padded(variable.to_base_variable().transpose(dim, ...), starts, order)
            sizes = shape | {each: size for each, size in variable.sizes.items() if each != dim}
            kept = variable.encoding.keys() & _CODING if name not in data.coords else ()
            stored = {key: variable.encoding[key] for key in kept if variable.dtype.kind in "fiu"}
            padded = windowed(read, sizes, read.dtype, variable.attrs, stored)
            is_small = padded.size <= _LOADED_CELLS or read.dtype == object
            is_eager = (is_small and name in data.coords) or is_loaded(variable)
            variables[name] = padded.load() if is_eager else padded
        elif name != key:
            labels[name] = variable
    coords = {*data.coords, *(name for name, each in labels.items() if each.dims == (series,))}
    return xr.Dataset(labels | variables, attrs=data.attrs).set_coords(coords - {key})


def side_by_side(files: Sequence[xr.Dataset], series: Hashable, dim: Hashable) -> xr.Dataset:
    """Unpacked files, one after the other along `dim`. Their series are matched by id."""
    matched = []
    for rows in files:
        labels = (each for each in rows.coords.values() if each.dims == (series,))
        ids = next((each for each in labels if "cf_role" in each.attrs), None)
        rows = rows if ids is None else rows.assign_coords({series: ids.values})
        matched.append(rows.assign({name: in_chunks(rows.variables[name], dim) for name in rows}))
    how: dict[str, Any] = {"data_vars": "minimal", "coords": "minimal", "compat": "no_conflicts"}
    try:
        return xr.concat(matched, dim, join="outer", **how)
    except ValueError as error:
        raise ValueError(
            f"the ragged arrays differ in their series ({str(error).partition('.')[0]}). Give "
            "their ids the attribute cf_role, or fit the files one by one."
        ) from error


def _layout(data: xr.Dataset, key: Hashable, dim: Hashable) -> tuple[Hashable, Any, Any]:
    """The dimension of the series, their lengths, and the order that groups their samples."""
    variable = data.variables[key]
    if "sample_dimension" in variable.attrs:
        lengths = np.nan_to_num(variable.values).astype(np.int64)
        if (lengths < 0).any() or not 0 < lengths.sum() <= data.sizes[dim]:
            raise ValueError(
                f"{key!r} counts {lengths.sum():,} samples, but {dim!r} has {data.sizes[dim]:,}. "
                "Correct the file, or open it without cutting it along that dimension."
            )
        return variable.dims[0], lengths, None
    series = variable.attrs["instance_dimension"]
    index = np.nan_to_num(variable.values, nan=-1).astype(np.int64)
    n_series, used = data.sizes.get(series, index.max() + 1), np.flatnonzero(index >= 0)
    if not used.size or index.max() >= n_series:
        raise ValueError(
            f"{key!r} runs up to {index.max()}, but must number the {n_series:,} series along "
            f"{series!r} from 0. Correct the file."
        )
    lengths = np.bincount(index[used], minlength=n_series)
    return series, lengths, used[np.argsort(index[used], kind="stable")]
