"""From the files of any kind to a Dataset that is ready to fit."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..conventions.variables import candidates, has_units, read_nodata, without_pint
from ..internals import is_loaded
from ..io.lazy import in_chunks
from ..io.locations import Location
from .arrays import arranged, open_arrays
from .indices import computed, read_formulas
from .masks import holds_values, masked, subset, without_codes
from .rasters import open_rasters
from .request import TABLE_OPTIONS, ReadOptions, without
from .sources import common_kind, find_files
from .stac import open_items
from .tables import open_tables

PathLike = str | os.PathLike[str]

_READERS: dict[str, Any] = {"table": open_tables, "array": open_arrays}
_READERS |= {"raster": open_rasters, "items": open_items}


def read(
    source: PathLike | Iterable[Any] | xr.DataArray | xr.Dataset,
    dim: str,
    *,
    var: str | Sequence[str] | None = None,
    x: str | None = None,
    delta: str | None = None,
    shared_jumps: bool = False,
    nodata: float | str | Sequence[float | str] | None = None,
    mask: str | None = None,
    mask_values: Any = None,
    mask_bits: int | Sequence[int] | None = None,
    dates: PathLike | None = None,
    series: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    date_columns: Sequence[str] | None = None,
    bounds: Sequence[float] | None = None,
    dates_between: Sequence[Any] | None = None,
    months: int | Sequence[int] | None = None,
    index: Mapping[str, str] | str | Sequence[str] | None = None,
    product: str | None = None,
) -> xr.Dataset:
    """Open the source of a job as the job itself would, with NaN for all that is missing.

    Parameters
    ----------
    source : path, URL, list of those, STAC items, DataArray or Dataset
        Rasters, netCDF, HDF5, Zarr, tables, or the JSON file of a STAC search. A path may be a glob
        or a folder. Items may be those of pystac, or their dicts.
    dim : str
        The dimension along which the series run, or a table's column of sites. Rasters, and
        tables with a column per date, get a dimension of this name.
    var : str or list of str, optional
        The variables, bands or columns to keep. ``"Grid/v"`` is ``v`` in the group ``Grid``.
    x : str, optional
        The variable that holds the sites, if not the coordinate of `dim`.
    delta : str, optional
        A further variable or column, of standard deviations.
    shared_jumps : bool
        Give each column of a wide table a variable of its own, to be fitted as components.
    nodata : number or list of numbers, optional
        Further values that mean "missing", as they are stored or as they are unpacked. In a
        table, words too.
    mask : str, optional
        A variable, band or column of quality flags. A sample is left out where it is not zero.
    mask_values, mask_bits : number or list, optional
        Leave out only these flags, and those in which any of these bits is set. Bits count from 0.
    dates : path, optional
        For rasters whose names hold no dates: a text file with one date per file or band.
    series, encoding, delimiter, decimal : str, optional
        How to read a table; see docs/reference/tables.md.
    date_format : str, optional
        How sites spell their dates, if they are text or numbers such as 20200131. ``"unix"`` and
        ``"unix_ms"`` stand for seconds and milliseconds since 1970.
    date_columns : list of str, optional
        A table's columns that together give the time, which is then called `dim`.
    bounds : (west, south, east, north), optional
        Read only the pixels or stations within these, in the input's coordinates.
    dates_between : (start, end), optional
        Read only these dates or sites. Either may be None.
    months : int or list of int, optional
        Read only these months, from 1 to 12.
    index : dict, optional
        New variables from the others, after scaling and masking, such as
        ``{"ndvi": "(nir - red) / (nir + red)"}``. Only they are kept, unless `var` says otherwise.
    product : str, optional
        For rasters and items: ``"none"`` turns off what is known of satellite products, and a
        product's name applies it whatever the files are called.

    Returns
    -------
    xarray.Dataset
        Of Dask arrays, which read only the windows that are asked for. Tables are read at once.
        Series whose sites differ are padded along a dimension of their own.

    Examples
    --------
    >>> from cssd_xr import read
    >>> import fsspec
    >>> fsspec.filesystem("memory").pipe("well.csv", b"day,depth,qa\\n1,4.5,0\\n2,-99,0\\n3,9,1")
    >>> read("memory://well.csv", dim="day", nodata=-99, mask="qa")["value"].values
    array([[4.5, nan, nan]])
    """
    request = make_request(extra=_listed(delta), **without(locals(), "source", "delta"))
    is_object = isinstance(source, xr.DataArray | xr.Dataset)
    data, request = open_source(source if is_object else find_files(source, request.dates), request)
    if request.var:
        unwanted = set(_values(data, request.dim, request.spared)) - set(request.var)
        data = data.drop_vars(unwanted)
    lazy = {name: each for name, each in data.variables.items() if not is_loaded(each)}
    return data.assign({name: in_chunks(lazy[name], request.dim) for name in data if name in lazy})


def _listed(value: Any) -> list[Any]:
    return [] if value is None else np.ravel(np.asarray(value, object)).tolist()


def make_request(**options: Any) -> ReadOptions:
    """From keywords as `read` takes them, where one value may stand for a list of it."""
    lists = "var", "mask_values", "mask_bits", "nodata", "bounds", "dates_between", "date_columns"
    if isinstance(index := options.get("index"), Mapping):
        options["index"] = [f"{name}={formula}" for name, formula in index.items()]
    options |= {name: _listed(options.get(name)) for name in (*lists, "months", "index")}
    options["date_columns"] = options["date_columns"] or None
    words = [code for code in options["nodata"] if isinstance(code, str)]
    codes = [code for code in options["nodata"] if not isinstance(code, str)]
    numbers = pd.to_numeric(pd.Series(words, dtype=object), errors="coerce")
    options["nodata"] = read_nodata([*codes, *numbers.dropna().tolist()])
    options["missing_words"] = [words[k] for k in np.flatnonzero(numbers.isna())]
    options["dates"] = None if options.get("dates") is None else os.fspath(options["dates"])
    return ReadOptions(**options)


def open_source(source: Any, request: ReadOptions) -> tuple[xr.Dataset, ReadOptions]:
    """Of what `find_files` gave, or of an xarray object."""
    if not request.index:
        return _opened(source, request)
    formulas = read_formulas(request.index)
    wanted = list(request.var or formulas)
    formulas = {name: formulas[name] for name in wanted if name in formulas}
    needed = [name for each in formulas.values() for name in each.names]
    needed = list(dict.fromkeys(needed + [name for name in wanted if name not in formulas]))
    if clash := {*formulas, *needed} & {*request.spared}:
        raise ValueError(
            f"index= uses {clash.pop()!r}, which has another role. Give each one role."
        )
    data, found = _opened(source, replace(request, var=needed, shared_jumps=True))
    known = dict(zip(needed, found.var, strict=True))
    new = {
        name: computed(formula, [data.variables[known[each]] for each in formula.names])
        for name, formula in formulas.items()
    }
    var = [name if name in new else known[name] for name in wanted]
    data = data.drop_vars({*found.var} - {*var}).assign(new)
    return data, replace(found, var=var, shared_jumps=request.shared_jumps)


def _opened(source: Any, request: ReadOptions) -> tuple[xr.Dataset, ReadOptions]:
    kind = common_kind(source) if isinstance(source, list) else None
    if kind not in ("raster", "items") and not request.ignores_products:
        request.refuse("product", meant="rasters and STAC items")
    if kind != "table":
        request.refuse(*TABLE_OPTIONS, meant="tables")
        if request.missing_words:
            raise TypeError(
                f"nodata= has the word {request.missing_words[0]!r}, but only tables hold words. "
                "It must be a number or a list of numbers here."
            )
    if kind != "raster":
        request.refuse("dates", meant="rasters")
    if kind is not None:
        data, request = _READERS[kind](source, request)
    else:
        data, request = arranged(_as_dataset(source), request)

    usable = _values(data, request.dim, request.spared)
    if unknown := [name for name in request.var if name not in usable]:
        raise ValueError(
            f"var={unknown[0]!r} cannot be fitted along {request.dim!r}. "
            f"Choose among {', '.join(map(str, usable))}."
        )
    names = list(request.var) or usable
    if kind in ("table", None):  # The other readers know how each file is packed.
        own = {name: data.variables[name] for name in names if holds_values(data.variables[name])}
        cleaned = {name: without_codes(own[name], request.nodata, from_file=False) for name in own}
        data = data.assign(cleaned)
    data = data if request.mask is None else masked(data, names, request)
    return subset(data, names, request), request


def _as_dataset(source: xr.DataArray | xr.Dataset) -> xr.Dataset:
    if isinstance(source, xr.DataArray):
        usable = source.name is not None and source.name not in source.coords
        source = source.to_dataset(name=str(source.name) if usable else "value")
    variables = source.variables.items()
    return source.assign({name: without_pint(each) for name, each in variables if has_units(each)})


def _values(data: xr.Dataset, dim: str, spared: Sequence[str]) -> list[Hashable]:
    return [name for name in candidates(data, dim) if name not in spared]


def side_files(request: ReadOptions) -> list[Location]:
    """The files besides the source that the input depends on."""
    return [] if request.dates is None else [Location.of(request.dates)]
