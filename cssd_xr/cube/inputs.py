"""Checking a DataArray and what comes with it, and chunking them for the fit."""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..conventions.variables import has_units, in_units_of, without_pint
from ..core.axis import NAME, Axis, known_offsets, read_known, read_list, read_sites
from ..core.data import as_covariate, check_count, read_covariates
from ..options.table import PER_SERIES, is_spread
from ..options.values import as_floats, read_value, warn
from .layout import COVARIATE, RESERVED, name_beside

CHUNK_VALUES = 2**22
"""Values in a chunk, where this module chooses its shape."""


@dataclass(frozen=True)
class Cube:
    """Many series. x holds offsets from `origin`, and both may differ from series to series."""

    y: xr.DataArray
    dim: Hashable
    vector_dim: Hashable | None
    x_name: Hashable | None
    axis: Axis
    x: xr.DataArray
    origin: xr.DataArray
    delta: xr.DataArray | None
    known: xr.DataArray | None = None  # offsets, too
    covariates: xr.DataArray | None = None
    smoothness: xr.DataArray | None = None
    price: xr.DataArray | None = None
    per_series: Mapping[str, xr.DataArray] = field(default_factory=dict)  # labels, or a state
    own_units: bool = False  # the components are variables, each weighed by its own noise
    starts: Mapping[Hashable, int] = field(default_factory=dict)  # of a block, within the whole

    @property
    def value_dims(self) -> list[Hashable]:
        return [self.dim] if self.vector_dim is None else [self.dim, self.vector_dim]

    @property
    def series_dims(self) -> list[Hashable]:
        return [dim for dim in self.y.dims if dim not in self.value_dims]

    @property
    def n_samples(self) -> int:
        return self.y.sizes[self.dim]

    @property
    def n_components(self) -> int:
        return 1 if self.vector_dim is None else self.y.sizes[self.vector_dim]

    @property
    def sizes(self) -> dict[Hashable, int]:
        """Of the series' dimensions, and of those along which delta or the smoothness sweeps."""
        sizes = {dim: self.y.sizes[dim] for dim in self.series_dims}
        for array in self.delta, self.smoothness:
            if array is not None:
                sizes |= {dim: size for dim, size in array.sizes.items() if dim != self.dim}
        return sizes

    def numbers(self, whole: Mapping[Hashable, int]) -> xr.DataArray:
        """Each series' flat position along some dimensions, which have these sizes in the whole."""
        number, chunks = xr.DataArray(np.int64(0)), self.y.variable.chunksizes
        for dim, size in whole.items():
            along = xr.DataArray(np.arange(self.y.sizes.get(dim, size)), dims=[dim])
            along = along + self.starts.get(dim, 0)
            number = number * size + (along.chunk({dim: chunks[dim]}) if dim in chunks else along)
        return number

    def parameter(self, name: str, value: Any) -> xr.DataArray | None:
        """A checked number, or an array whose bad values will only fail their own series."""
        if value is None:
            return None
        if not isinstance(value, xr.DataArray) or (value.ndim == 0 and value.chunks is None):
            return xr.DataArray(read_value(name, value, self.axis.is_time))
        if clash := set(value.dims) & set(self.value_dims):
            raise ValueError(
                f"{name} varies along {clash.pop()!r}, but each series takes one value of it."
            )
        return _as_floats(name, aligned(name, value, self.y), self.axis.is_time)

    def knowing(self, known_jumps: Any) -> "Cube":
        renamed = [name for name in RESERVED if name_in_result(name) in self.series_dims]
        listed = as_listed(known_jumps, {*self.series_dims, *renamed})
        if isinstance(listed, xr.DataArray):
            listed = aligned("known_jumps", listed, self.y)
        return replace(self, known=offsets_of(listed, self.axis, self.origin))

    def explained_by(self, covariates: Any, given: xr.DataArray) -> "Cube":
        """`given` is the array before any of its names were changed."""
        if covariates is None:
            return self
        dim = next(each for each in given.dims if name_in_result(each) == self.dim)
        signals = named_covariates(covariates, given, dim)
        signals = {label: aligned("covariates", array, self.y) for label, array in signals.items()}
        if any(self.vector_dim in array.dims for array in signals.values()):
            raise ValueError(
                f"covariates vary along vector_dim={self.vector_dim!r}, but the components share "
                "them. Select one."
            )
        return replace(self, covariates=stacked_covariates(signals, self.dim))

    @property
    def covariate_dim(self) -> str:
        return name_beside("covariate", {*self.y.dims, *self.y.coords})

    def per_sample(self, name: str, value: Any) -> Any:
        """A list with an item per sample. A DataArray is matched to the samples by its labels."""
        if isinstance(value, xr.DataArray) and value.dims == (self.dim,):
            return aligned(name, value, self.y).values
        return value


def read_cube(
    y: xr.DataArray,
    dim: Hashable,
    x: Hashable | None,
    vector_dim: Hashable | None,
    delta: Any,
    delta_name: str = "delta",
) -> Cube:
    check_dim("dim", dim, y)
    if vector_dim is not None:
        check_dim("vector_dim", vector_dim, y)
        if vector_dim == dim or not y.sizes[vector_dim]:
            raise ValueError(f"vector_dim={vector_dim!r} must be another dimension, and not empty.")
    if y.dtype.kind not in "fiub":
        raise TypeError(f"{y.name or 'The array'} has dtype {y.dtype}, but must hold real numbers.")
    if isinstance(x, xr.DataArray):
        name = x.name if x.name is not None and x.name not in y.dims else f"{dim}_x"
        y, x = y.assign_coords({name: aligned("x", x, y).variable}), name
    elif x is not None and not (isinstance(x, Hashable) and x in y.coords):
        raise ValueError(f"x={x!r} is not a coordinate. Use one of {list(y.coords)}.")
    x = dim if x is None and dim in y.coords else x
    if x is not None and (dim not in y[x].dims or vector_dim in y[x].dims):
        raise ValueError(f"x={x!r} has dimensions {y[x].dims}, but must run along {dim!r}.")

    wrapped = {name: each for name, each in y.coords.variables.items() if has_units(each)}
    if wrapped:
        y = y.assign_coords({name: without_pint(each) for name, each in wrapped.items()})
    delta = in_units_of(delta, y) if delta_name == "delta" else delta
    renamed = {name: name_in_result(name) for name in (*y.dims, *y.coords) if name in RESERVED}
    for old, new in renamed.items():
        warn(f"The result has its own {old!r}, so the input's is {new!r}.")
    dim, x, vector_dim = map(name_in_result, (dim, x, vector_dim))
    y = whole_series(y.rename(renamed), [dim] if vector_dim is None else [dim, vector_dim])
    axis, offsets, origin = read_x(y, dim, x)
    delta = _read_delta(delta_name, delta, y, dim, vector_dim)
    return Cube(y, dim, vector_dim, x, axis, offsets, origin, delta)


def check_dim(name: str, dim: Any, holder: xr.DataArray | xr.Dataset) -> None:
    if isinstance(dim, Hashable) and dim in holder.dims:
        return
    if name == "dim" and isinstance(dim, Hashable) and dim in holder.coords and holder[dim].ndim:
        along = holder[dim].dims[-1]  # Each series has its own sites.
        raise ValueError(
            f"dim={dim!r} is not a dimension, but holds the sites along {along!r}. "
            f"Name both, as in dim={along!r} and x={dim!r}."
        )
    raise ValueError(f"{name}={dim!r} is not a dimension. Use one of {list(holder.dims)}.")


def name_in_result(name: Hashable) -> Hashable:
    """What an input's dimension or coordinate is called in the result."""
    return f"{name}_input" if name in RESERVED else name


def sweeping(keywords: Mapping[str, Any]) -> dict[str, xr.DataArray]:
    """The keywords whose new dimensions become those of the result."""
    arrays = {name: value for name, value in keywords.items() if isinstance(value, xr.DataArray)}
    others = "known_jumps", "covariates", *PER_SERIES
    return {name: value for name, value in arrays.items() if name not in others}


def check_sweeps(cube: Cube, keywords: Mapping[str, Any]) -> None:
    """Parameters that sweep along one new dimension must agree on its labels."""
    arrays = sweeping(keywords)
    shared = {
        dim for array in arrays.values() for dim in array.dims if name_in_result(dim) in cube.y.dims
    }
    try:
        xr.align(*arrays.values(), join="exact", exclude=shared, copy=False)
    except ValueError:
        raise ValueError(
            f"{' and '.join(arrays)} differ in their labels along a new dimension. "
            "Give them the same labels in the same order, or a dimension each."
        ) from None


def whole_series(array: xr.DataArray, core: list[Hashable]) -> xr.DataArray:
    """Join the chunks along `core`, and shrink the others to keep a chunk small."""
    if array.chunks is None or all(len(array.variable.chunksizes[dim]) == 1 for dim in core):
        return array
    room = max(CHUNK_VALUES // max(int(np.prod([array.sizes[dim] for dim in core])), 1), 1)
    chunks: dict[Hashable, int] = dict.fromkeys(core, -1)
    for dim in reversed([dim for dim in array.dims if dim not in core]):
        chunks[dim] = max(min(max(array.variable.chunksizes[dim]), room), 1)
        room = max(room // chunks[dim], 1)
    return array.copy(deep=False, data=array.variable.chunk(chunks).data)


def read_x(
    holder: xr.DataArray | xr.Dataset, dim: Hashable, name: Hashable | None
) -> tuple[Axis, xr.DataArray, xr.DataArray]:
    """The type of the sites, their offsets and their origin, lazy if they are."""
    if name is None:
        sites = xr.DataArray(np.arange(float(holder.sizes[dim])), dims=[dim])
    else:
        sites = xr.DataArray(holder[name].variable.to_base_variable())
    try:
        if sites.chunks is None:
            indexed = name in holder.xindexes and sites.dtype.kind not in "fiu"
            given = holder.indexes[name] if indexed else sites.data
            values, axis = read_sites(given, f"x={name!r}")
            sites = xr.DataArray(values, dims=sites.dims)
        else:
            # Only one object can tell a calendar, and any other type tells all by itself.
            sample = sites[(slice(1),) * sites.ndim] if sites.dtype == object else None
            axis = read_sites(np.empty(0, sites.dtype) if sample is None else sample.values)[1]
            sites = sites.chunk({dim: -1})
    except TypeError as error:
        raise TypeError(f"{error} Or name another coordinate with x=.") from None

    def convert(values: Any) -> tuple[Any, Any]:
        origin = axis.origin(values)
        return axis.offsets(values, origin), origin

    offsets, origin = xr.apply_ufunc(
        convert,
        sites,
        input_core_dims=[[dim]],
        output_core_dims=[[dim], []],
        dask="parallelized",
        dask_gufunc_kwargs={"meta": (np.empty(0), np.empty(0, np.int64))},
    )
    return axis, offsets, origin


def aligned(name: str, array: xr.DataArray, y: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """`array` with the labels of y in their order. Nothing is dropped or made up."""
    renamed = {old: name_in_result(old) for old in RESERVED & set(array.dims)}
    array = array.rename({old: new for old, new in renamed.items() if new in y.dims})
    for dim in set(array.dims) - set(y.dims):
        if dim in RESERVED and (dim != name or dim == "n_jumps"):
            raise ValueError(
                f"{name} has a dimension {dim!r}, a name that the result needs. Rename it."
            )
    for dim in set(array.dims) & set(y.dims):
        labelled = dim in array.indexes and dim in y.indexes
        if labelled and not array.indexes[dim].equals(y.indexes[dim]):
            ours, theirs = y.indexes[dim], array.indexes[dim]
            if not theirs.is_unique or not ours.isin(theirs).all():
                raise ValueError(
                    f"{name} and the data have different labels along {dim!r}. "
                    f"Give {name}= a value for each of the data's, for example with reindex_like."
                )
            array = array.isel({dim: theirs.get_indexer(ours)})
        if array.sizes[dim] != y.sizes[dim]:
            raise ValueError(
                f"{name} has {array.sizes[dim]} values along {dim!r}, and the data have "
                f"{y.sizes[dim]}. Give one for each."
            )
    return array


def _as_floats(name: str, array: xr.DataArray, is_time: bool) -> xr.DataArray:
    if array.chunks is not None and array.dtype.kind != "O":
        as_floats(name, np.ones(1, array.dtype), is_time)  # refuses a wrong type before any work
    return xr.apply_ufunc(
        lambda values: as_floats(name, values, is_time),
        array,
        dask="parallelized",
        output_dtypes=[float],
    )


def _read_delta(
    name: str, delta: Any, y: xr.DataArray, dim: Hashable, vector_dim: Hashable | None
) -> xr.DataArray | None:
    if delta is None or is_spread(delta):
        return None
    if np.ndim(delta) == 0 and getattr(delta, "chunks", None) is None:
        return xr.DataArray(read_value(name, delta, False))
    if not isinstance(delta, xr.DataArray):
        if np.shape(delta) != (y.sizes[dim],):
            raise ValueError(
                f"{name} has shape {np.shape(delta)}. Give one number, one for each of the "
                f"{y.sizes[dim]} samples, or a DataArray."
            )
        delta = xr.DataArray(as_floats(name, delta, False), dims=[dim])
    if vector_dim in delta.dims:
        raise ValueError(
            f"{name} varies along vector_dim={vector_dim!r}, but the components share it. "
            "Divide each component by its own standard deviation first."
        )
    delta = _as_floats(name, aligned(name, delta, y), False)
    return whole_series(delta, [dim]) if dim in delta.dims else delta


KNOWN = "<known>"


def as_listed(value: Any, series_dims: Collection[Hashable]) -> Any:
    """A DataArray that differs between series gets its sites along `KNOWN`; others are lists."""
    if not isinstance(value, xr.DataArray):
        return value
    own = [dim for dim in value.dims if dim not in series_dims]
    if len(own) > 1:
        raise ValueError(
            f"{NAME} has the dimensions {own} that no series has. Give it those of the series, "
            f"{list(series_dims)}, and one more for the list."
        )
    if len(own) == value.ndim:
        return value.variable.compute().data
    value = value.drop_vars([name for name in value.coords if set(value[name].dims) & set(own)])
    return value.rename({own[0]: KNOWN}) if own else value.expand_dims(KNOWN, -1)


def offsets_of(listed: Any, axis: Axis, origin: xr.DataArray) -> xr.DataArray | None:
    """What `as_listed` gave, as `Block.known` holds it. Lazy if the sites or their origin are."""
    if listed is None:
        return None
    if not isinstance(listed, xr.DataArray):
        sites = xr.DataArray(read_list(listed, axis), dims=[KNOWN])
    elif listed.chunks is None:
        sites = xr.DataArray(read_known(listed.values, axis), dims=listed.dims)
    else:
        if listed.dtype.kind not in "OU":
            read_known(np.ones(1, listed.dtype), axis)  # refuses a wrong type before any work
        sites = xr.DataArray(listed.variable.chunk({KNOWN: -1}))
    if not sites.sizes[KNOWN]:
        return None
    return xr.apply_ufunc(
        lambda sites, origin: known_offsets(read_known(sites, axis), axis, origin),
        sites,
        origin,
        input_core_dims=[[KNOWN], []],
        output_core_dims=[[KNOWN]],
        dask="parallelized",
        dask_gufunc_kwargs={"meta": np.empty(0), "allow_rechunk": True},
    )


# `covariates` for many series.


def listed_covariates(covariates: Any) -> list[Any]:
    """The names, arrays and DataArrays that were given."""
    if isinstance(covariates, xr.Dataset):
        return list(covariates.data_vars.values())
    is_list = isinstance(covariates, list | tuple) and not (
        covariates and np.isscalar(covariates[0]) and not isinstance(covariates[0], str)
    )
    return [] if covariates is None else list(covariates) if is_list else [covariates]


def named_covariates(
    covariates: Any, holder: xr.DataArray | xr.Dataset, dim: Hashable
) -> dict[str, xr.DataArray]:
    """Each single signal by its label. Names are those of the holder's variables or coordinates."""
    found: dict[str, xr.DataArray] = {}
    for item in listed_covariates(covariates):
        for name, array in _signals(item, holder, dim):
            label = f"covariate_{len(found)}" if name is None else str(name)
            if label in found:
                raise ValueError(f"covariates= has {label!r} twice. Give each once, or rename one.")
            if dim not in array.dims:
                raise ValueError(
                    f"The covariate {label!r} does not vary along {dim!r}, so the trend would hold "
                    "it. Leave it out."
                )
            found[label] = array
    check_count(len(found))
    return found


def _signals(
    item: Any, holder: xr.DataArray | xr.Dataset, dim: Hashable
) -> Iterator[tuple[Any, xr.DataArray]]:
    if isinstance(item, str):
        known = [*getattr(holder, "data_vars", ()), *holder.coords]
        if item not in known and item != dim:
            raise ValueError(f"covariates names {item!r}, which the data lack. They have {known}.")
        item = holder[item]
    if not isinstance(item, xr.DataArray):
        columns = read_covariates(item, holder.sizes[dim]).T
        is_table = isinstance(item, pd.DataFrame)
        names = item.columns if is_table else [getattr(item, "name", None)] * len(columns)
        for name, column in zip(names, columns, strict=True):
            yield name, xr.DataArray(column, dims=[dim])
    elif len(own := [each for each in item.dims if each not in holder.dims]) > 1:
        raise ValueError(
            f"covariates has the dimensions {own} that the data lack. Give it at most one."
        )
    elif own:
        for k, label in enumerate(item[own[0]].values):
            yield label, item.isel({own[0]: k}, drop=True)
    elif item.dims == (dim,) and item.chunks is None and item.dtype.kind not in "fiu":
        numbers = as_covariate(item.variable.to_index())
        yield item.name, xr.DataArray(numbers, item.coords, item.dims)
    else:
        yield item.name, item


def stacked_covariates(signals: Mapping[str, xr.DataArray], dim: Hashable) -> xr.DataArray:
    """As numbers along `COVARIATE`, which has their labels. Lazy if any is."""
    how: Any = {"input_core_dims": [[dim]], "output_core_dims": [[dim]], "keep_attrs": False}
    how |= {"dask": "parallelized", "output_dtypes": [float]}
    arrays = []
    for array in signals.values():
        variable = without_pint(array.variable).to_base_variable()
        variable = variable if variable.chunks is None else variable.chunk({dim: -1})
        arrays.append(xr.apply_ufunc(as_covariate, xr.DataArray(variable), **how))
    labels = pd.Index(list(signals), name=COVARIATE, dtype=object)
    stacked = xr.concat(xr.broadcast(*arrays), labels)
    return stacked if stacked.chunks is None else stacked.chunk({COVARIATE: -1})


EVERY = "all"


def means_every(named: Sequence[Any], dims: Collection[Hashable]) -> bool:
    """Whether `named` is the word for all dimensions, which yields to a dimension of that name."""
    return list(named) == [EVERY] and EVERY not in dims


def pooled_dims(named: Sequence[Any], dims: Sequence[Hashable]) -> list[Hashable]:
    """Those of the series' `dims` that the keyword `pool` names."""
    if means_every(named, dims) or (len(named) == 1 and named[0] is True):
        return list(dims)
    if unknown := [name for name in named if name_in_result(name) not in dims]:
        raise ValueError(
            f"pool names {unknown[0]!r}. Give pool= some of {list(dims)}, or pool=True."
        )
    return list(dict.fromkeys(map(name_in_result, named)))
