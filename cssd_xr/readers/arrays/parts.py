"""One file as decoded variables. It does not stay open: each reading opens and checks it anew."""

import contextlib
import functools
import io
import logging
import posixpath
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any, NamedTuple

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from ...conventions.coordinates import DURATIONS, is_mapping, mappings_of
from ...conventions.variables import Missing, bounds_of, missing_in
from ...io import classic
from ...io.lazy import CHUNK_VALUES, Derived, Reader, Window, derived, stored_chunks, windowed
from ...io.locations import Location, check_unchanged, is_outage, retried
from ...io.zarrs import RetryingStore, is_zarr
from ..masks import holds_values, without_codes
from ..request import ReadOptions, without
from ..tables import UNIX, dates_of, from_unix, likely_format

BLOCK_BYTES, KEPT_BLOCKS = 2**20, 64
"""What is fetched of a remote HDF5 file at once, and how much of that a process keeps."""

Variables = dict[Any, xr.Variable]


class Groups(NamedTuple):
    """The root has the path ""."""

    paths: Callable[[], list[str]]
    load: Callable[[str], tuple[Variables, dict[Any, Any]]]


def zarr_groups(store: Location) -> Groups:
    import zarr

    how: dict[str, Any] = {"consolidated": store.is_web, "decode_cf": False, "chunks": None}

    def group_at(path: str) -> Any:
        opening: Any = {"path": path or None, "mode": "r", "use_consolidated": store.is_web}
        return zarr.open_group(RetryingStore.at(store), **opening)

    def paths() -> list[str]:
        members = group_at("").members(max_depth=None)
        return ["", *(path for path, member in members if isinstance(member, zarr.Group))]

    def load(path: str) -> tuple[Variables, dict[Any, Any]]:
        raw = xr.open_zarr(RetryingStore.at(store), path or None, **how)
        lacking = [
            name
            for name in raw.data_vars
            if raw[name].encoding.get("serializer") and "fill_value" not in raw[name].encoding
        ]
        if lacking:  # Older xarray does not pass on the fill value of Zarr 3.
            group = group_at(path)
            for name in lacking:
                raw.variables[name].encoding["fill_value"] = group[name].fill_value
        return dict(raw.variables), raw.attrs

    return Groups(paths, load)


@contextlib.contextmanager
def netcdf_groups(file: Location, stamp: str) -> Iterator[Groups]:
    """The variables can be read only within this, which holds xarray's lock on the C libraries."""
    with NETCDF4_PYTHON_LOCK:
        root, wrap = _open_root(file, stamp)

        def load(path: str) -> tuple[Variables, dict[Any, Any]]:
            variables, attributes = wrap(root, group=path or None, mode="r", lock=False).load()
            for variable in variables.values():
                variable.encoding["source"] = file.url
                if not file.is_local and not variable.encoding.get("preferred_chunks"):
                    variable.encoding["preferred_chunks"] = _run_of_one_block(variable)
            return dict(variables), dict(attributes)

        with root:
            yield Groups(lambda: list(_paths(root)), load)


def _paths(group: Any, path: str = "") -> Iterator[str]:
    yield path
    for name, child in group.groups.items():
        yield from _paths(child, f"{path}/{name}".lstrip("/"))


def _run_of_one_block(variable: xr.Variable) -> dict[Any, int]:
    """Contiguous values are fetched in blocks too, which serve as their chunks."""
    room, shape = BLOCK_BYTES // max(variable.dtype.itemsize, 1), {}
    for dim, size in reversed(list(variable.sizes.items())):
        shape[dim] = max(min(size, room), 1)
        room //= shape[dim]
    return shape


def _open_root(file: Location, stamp: str) -> tuple[Any, Any]:
    """The open file, and xarray's class for it."""
    import netCDF4

    if file.is_local:
        classic.check_whole(file)
        return netCDF4.Dataset(file.url), xr.backends.NetCDF4DataStore
    stream = _stream(file, stamp)
    classic.check_stream(file, stream)
    if isinstance(stream, io.BytesIO):
        return netCDF4.Dataset("remote", memory=stream.getvalue()), xr.backends.NetCDF4DataStore
    if not (find_spec("h5netcdf") and find_spec("h5py")):
        raise ImportError(
            "Reading netCDF-4 from a URL needs h5netcdf and h5py. "
            'In a clone of cssd-xr, run: pip install ".[s3]"'
        )
    import h5netcdf

    root = h5netcdf.File(stream, "r", phony_dims="sort", decode_vlen_strings=True)
    return root, xr.backends.H5NetCDFStore


@functools.lru_cache(maxsize=2)
def _stream(file: Location, stamp: str) -> Any:
    """A classic file is fetched whole, as is any from a server that does not serve parts."""
    head = file.read(0, 4) or b""
    if head in classic.SIGNATURES or len(head) > 4:
        return io.BytesIO(head if len(head) > 4 else file.read() or b"")
    cache = {"cache_type": "blockcache", "cache_options": {"maxblocks": KEPT_BLOCKS}}
    return file.filesystem.open(file.path, block_size=BLOCK_BYTES, **cache)


# Variables that are named by their path, such as ``Grid/v``, and what belongs to them.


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


# Decoding a file.

_SMALL = 2**12
"""Coordinates of up to this many values are read at once."""


class ArrayFile(NamedTuple):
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

    request: ReadOptions
    paths: Mapping[str, str]  # the short name of each variable in a group

    def decode(self, file: Location, groups: Groups, only: Hashable | None = None) -> ArrayFile:
        raw, attrs = flattened(groups, self.paths)
        raw = decodable(raw if only is None else {only: raw[only]})
        variables, rest, coords = xr.conventions.decode_cf_variables(
            raw, attrs, decode_timedelta=DURATIONS
        )
        labels = {name for name, each in variables.items() if each.dims == (name,)}
        labels |= {name for each in variables.values() for name in mappings_of(each)}
        labels |= {name for name, each in variables.items() if not each.ndim and is_mapping(each)}
        labels = (labels & variables.keys()) | coords
        return ArrayFile(file, dict(variables), labels, dict(rest), {})

    def cleaned(self, variable: xr.Variable) -> xr.Variable:
        return without_codes(variable, self.request.nodata, from_file=True)

    def measured(self, part: ArrayFile) -> list[Hashable]:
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


def open_part(file: Location, recipe: Recipe) -> ArrayFile:
    entry = file.entry()
    try:
        if entry is None or not entry.is_file or (file.is_web and is_zarr(file)):
            return _open_store(file, recipe)
        return _open_netcdf(file, entry.stamp, recipe)
    except LookupError as error:
        raise ValueError(f"{file}: {error.args[0]}.") from None
    except (OSError, ValueError, RuntimeError, OverflowError) as error:
        if is_outage(error) or isinstance(error, classic.Truncated):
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


def _open_store(store: Location, recipe: Recipe) -> ArrayFile:
    groups = zarr_groups(store)
    part = _checked(recipe.decode(store, groups), groups, recipe)
    for name in recipe.measured(part):
        raw = part.variables[name]
        label, nodata = f"{store}: {name}", recipe.request.nodata
        part.variables[name] = watched(recipe.cleaned(raw), raw, label, nodata)
    return part


@retried
def _open_netcdf(file: Location, stamp: str, recipe: Recipe) -> ArrayFile:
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
                lazy = windowed(read, like.sizes, like.dtype, like.attrs, like.encoding)
                part.variables[name], part.readers[name] = lazy, read
    return part


def _checked(part: ArrayFile, groups: Groups, recipe: Recipe) -> ArrayFile:
    """Point to the groups, if what is asked for is not in the root."""
    request, variables = recipe.request, part.variables
    sites = {request.dim, *(variables[request.dim].dims if request.dim in variables else ())}
    usable = [name for name in recipe.measured(part) if sites & set(variables[name].dims)]
    is_step = request.dim in variables and not variables[request.dim].ndim
    found = set(request.var) <= variables.keys() if request.var else usable or is_step
    if not found and (nested := nested_variables(groups)):
        raise LookupError(
            f"its variables lie in groups. Choose with var= among {', '.join(nested[:40])}"
        )
    return part


# Times that xarray does not decode: months and years since a date, and dates spelled out.

logger = logging.getLogger("cssd_xr")

_MONTHS = {"month": 1, "year": 12, "yr": 12}
_SINCE = re.compile(
    r"\s*(?:(?:calendar|common)[ _])?(month|year|yr)s? since "
    r"(\d{1,4})(?:[-/.](\d\d?)(?:[-/.](\d\d?))?)?((?:[ T]\d.*)?)\s*",
    re.IGNORECASE,
)
_CDO_DAYS = "day as %Y%m%d.%f"


def decodable(variables: Variables) -> Variables:
    """Raw variables whose times are in units that xarray knows."""
    variables = dict(variables)
    for name, variable in list(variables.items()):
        units = str(variable.attrs.get("units"))
        if "dtype" in variable.attrs:  # It marks durations, and older xarray refuses to have two.
            variable.encoding.pop("dtype", None)
        if variable.dtype.kind not in "fiu" or not (" since " in units or units == _CDO_DAYS):
            continue
        if str(variable.attrs.get("calendar")) == "360":
            variable.attrs["calendar"] = "360_day"
        if units == _CDO_DAYS or _SINCE.fullmatch(units):
            for each in {name, variable.attrs.get("bounds")} & variables.keys():
                variables[each] = _in_days(variables[each], variable.attrs)
        elif variable.ndim == 1 and np.isnan(values := _numbers(variable.load())).any():
            variables[name] = xr.Variable(variable.dims, values, variable.attrs)  # never written
    return variables


def _numbers(variable: xr.Variable) -> Any:
    return missing_in(variable.dtype, variable.attrs, variable.encoding)(variable.values)


def _in_days(variable: xr.Variable, attributes: dict[Any, Any]) -> xr.Variable:
    """Whole numbers step through the calendar, and a fraction is a share of the next step."""
    numbers, calendar = _numbers(variable), attributes.get("calendar", "standard")
    known = np.isfinite(numbers)
    whole, share = np.divmod(numbers[known].astype(float), 1)
    since = _SINCE.fullmatch(attributes["units"])
    days = np.full(numbers.shape, np.nan)
    try:
        if since is None:
            fields = [(int(n) // 10**4, int(n) // 100 % 100, int(n) % 100) for n in whole]
            dates = [cftime.datetime(*each, calendar=calendar) for each in fields]
            units = "days since 1970-01-01"
            days[known] = cftime.date2num(dates, units) + share
        else:
            step, start = _MONTHS[since[1].lower()], [int(n or 1) for n in since.group(2, 3, 4)]
            before, after = (_day_numbers(start, step * n, calendar) for n in (whole, whole + 1))
            units = f"days since 1970-01-01{since[5]}"
            days[known] = before + share * (after - before)
    except (ValueError, OverflowError):
        logger.warning(
            "Times in %r lie outside the calendar, and stay numbers.", attributes["units"]
        )
        rest = without(variable.attrs, "calendar")
        return xr.Variable(variable.dims, numbers, rest | {"units": attributes["units"].split()[0]})
    rest = without(variable.attrs, "_FillValue")
    seconds = {"units": units.replace("days", "seconds"), "calendar": calendar}
    return xr.Variable(variable.dims, np.round(86_400 * days), rest | seconds)


def _day_numbers(start: list[int], months: Any, calendar: str) -> Any:
    """Days since 1970 of the same day of the month, or of a shorter month's last."""
    days = []
    for count in months.astype(int).tolist():
        years, month = divmod(start[1] - 1 + count, 12)
        if start[0] + years < 1:
            raise ValueError
        first = cftime.datetime(start[0] + years, month + 1, 1, calendar=calendar)
        day = min(start[2], first.daysinmonth)
        days.append(cftime.date2num(first, "days since 1970-01-01") + day - 1)
    return np.array(days, float)


def with_dates(data: xr.Dataset, name: Any, date_format: str | None) -> xr.Dataset:
    """Turn sites that are text into dates, and numbers too if `date_format` spells them."""
    if name not in data.variables:
        if date_format:
            raise ValueError(
                f"date_format= has no sites to read: {name!r} has no coordinate. Give x=."
            )
        return data
    sites = data.variables[name]
    is_number = sites.dtype.kind in "fiu"
    if is_number and not date_format:
        if sites.ndim == 1 and sites.size and (spelling := likely_format(sites.values)):
            logger.warning(
                "%r is read as numbers; if they are dates, pass date_format=%r", name, spelling
            )
        return data
    if not (is_number or (sites.dtype.kind in "OSUT" and sites.size and _is_text(sites))):
        return data
    if is_number and date_format in UNIX:
        dates = from_unix(sites.values, date_format, f"coordinate {name!r}")
    else:
        texts = ["" if pd.isna(value) else _text(value) for value in sites.values.ravel().tolist()]
        dates = dates_of(texts, f"coordinate {name!r}", date_format).reshape(sites.shape)
    attributes = without(sites.attrs, "units", "calendar")
    return data.assign_coords({name: xr.Variable(sites.dims, dates, attributes)})


def _is_text(sites: xr.Variable) -> bool:
    return isinstance(sites[(0,) * sites.ndim].values.item(), str | bytes)


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    return str(value).removesuffix(".0").strip()


@dataclass(frozen=True)
class _Watch:
    label: str
    fill: float
    missing: Missing
    said: list[bool] = field(default_factory=list)

    def __call__(self, values: NDArray[Any]) -> NDArray[Any]:
        if not self.said and (np.isnan(self.missing(values)) != np.isnan(values)).any():
            self.said.append(True)
            logger.warning(
                "%s holds its fill_value, %g, which counts as data. If that means missing, "
                "pass nodata=%g.",
                *(self.label, self.fill, self.fill),
            )
        return values


def watched(
    cleaned: xr.Variable, raw: xr.Variable, label: Hashable, nodata: Sequence[float]
) -> xr.Variable:
    """`cleaned`, which warns when it reads the fill value. Its ends are read at once for that."""
    fill = raw.encoding.get("fill_value")
    if not isinstance(fill, int | float | np.number) or np.isnan(fill) or fill in (0, *nodata):
        return cleaned
    packing = without(raw.encoding, "_FillValue", "missing_value")
    watch = _Watch(str(label), float(fill), missing_in(raw.dtype, {"nodata": fill}, packing))
    result, shape = derived(watch, cleaned.dtype, cleaned), stored_chunks(cleaned)
    if np.prod(list(shape.values())) <= CHUNK_VALUES:
        result.isel({dim: slice(size) for dim, size in shape.items()}).load()
        result.isel({dim: slice(-1, None) for dim in shape}).load()
    return result
