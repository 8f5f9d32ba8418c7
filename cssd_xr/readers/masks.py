"""Leaving samples out: for a code, for their quality flags, or for their place or date."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ..conventions.coordinates import EAST, NORTH, axes_of
from ..conventions.products import quality_of
from ..conventions.variables import CODES, RANGES, has_coded_flags, missing_in
from ..io.lazy import derived
from .request import ReadOptions

_FLAG_ATTRIBUTES = {"flag_values", "flag_masks", "sample_dimension", "instance_dimension"}
UNCOVERED = "uncovered"
"""In the encoding of flags: they are NaN where their files do not reach."""

_CLEAR = ("", "0", "false")


def holds_values(variable: xr.Variable) -> bool:
    """Whether it has measurements, which may be missing, and not flags or positions."""
    is_coded = has_coded_flags(variable.attrs, variable.encoding)
    is_flags = not is_coded and bool(_FLAG_ATTRIBUTES & variable.attrs.keys())
    return variable.dtype.kind in "fiu" and not is_flags


def _with_nan(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return dtype.newbyteorder("=") if dtype.kind == "f" else np.dtype(float)


def without_codes(variable: xr.Variable, nodata: Sequence[float], from_file: bool) -> xr.Variable:
    """With NaN for what is missing, and without the attributes that said what is."""
    missing = missing_in(variable.dtype, variable.attrs, variable.encoding, nodata, from_file)
    if not (missing.spans if from_file else missing.is_declared):
        return variable
    result = derived(missing, _with_nan(variable.dtype), variable)
    spent = [*CODES, *RANGES]
    spent += ("flag_values", "flag_meanings") * has_coded_flags(variable.attrs, variable.encoding)
    result.attrs = {key: each for key, each in result.attrs.items() if key.lower() not in spent}
    return result


@dataclass(frozen=True)
class _Flagged:
    values: Sequence[Any]
    bits: Sequence[int]
    fill: Any  # the flag that xarray has turned into NaN
    uncovered: bool  # NaN stands for a place that the flags do not reach

    def __call__(self, samples: NDArray[Any], flags: NDArray[Any]) -> NDArray[Any]:
        return np.where(self._is_bad(flags) | (self.uncovered and flags != flags), np.nan, samples)

    def _is_bad(self, flags: NDArray[Any]) -> NDArray[np.bool_]:
        if flags.dtype.kind in "OSUT":
            text = np.char.lower(np.where(pd.isna(flags), "", flags).astype(str))
            listed = [str(value).lower() for value in self.values]
            return np.isin(text, listed) if listed else ~np.isin(text, _CLEAR)
        if flags.dtype.kind == "f" and self.fill is not None:
            flags = np.where(np.isnan(flags), np.float64(self.fill), flags)
        if not (self.values or self.bits):
            return flags != 0
        bad = np.isin(flags, np.array(self.values, float))
        if self.bits:
            whole = flags if flags.dtype.kind in "iu" else np.nan_to_num(flags).astype(np.int64)
            whole = whole.astype(f"u{whole.itemsize}", copy=False)
            pattern = sum(1 << bit for bit in set(self.bits) if bit < 8 * whole.itemsize)
            bad |= (whole & whole.dtype.type(pattern)) != 0
        return bad


def masked(data: xr.Dataset, names: Sequence[Hashable], request: ReadOptions) -> xr.Dataset:
    """The named variables with NaN where the flags say so. The flags themselves are spent."""
    mask = request.mask
    if mask not in data.variables:
        listed = ", ".join(map(str, data))
        raise ValueError(f"mask={mask!r} is not a variable or band. Choose among {listed}.")
    flags = data.variables[mask]
    _check_flags(flags, request)
    fitting = [name for name in names if set(flags.dims) <= set(data[name].dims)]
    if unfit := [name for name in names if name not in fitting and (request.var or not fitting)]:
        raise ValueError(
            f"mask={mask!r} has the dimensions {flags.dims}, but {unfit[0]} has "
            f"{data[unfit[0]].dims}. Give flags on the grid of the values."
        )
    fill: Any = flags.encoding.get("_FillValue", flags.encoding.get("missing_value"))
    values, bits = list(request.mask_values), list(request.mask_bits)
    known = None if request.ignores_products else quality_of(str(mask))
    if (values or bits) and flags.dtype.kind in "fiu" and known:
        bits += [] if known.fill_bit is None else [known.fill_bit]
        values += [] if known.fill_value is None else [known.fill_value]
    rule = _Flagged(values, bits, fill if np.size(fill) == 1 else None, UNCOVERED in flags.encoding)
    own = {name: data.variables[name] for name in fitting}
    left = {name: derived(rule, _with_nan(each.dtype), each, flags) for name, each in own.items()}
    return data.assign(left).drop_vars([mask] * (mask in data.data_vars))


def _check_flags(flags: xr.Variable, request: ReadOptions) -> None:
    is_text, mask = flags.dtype.kind in "OSUT", request.mask
    if flags.dtype.kind in "Mmc" or (is_text and request.mask_bits):
        raise ValueError(f"mask={mask!r} holds no numbers. Name other flags, or use mask_values=.")
    if words := [each for each in request.mask_values if isinstance(each, str) and not is_text]:
        raise ValueError(f"mask_values= has {words[0]!r}, but {mask!r} holds numbers. Give those.")
    stored = np.dtype(flags.encoding.get("dtype", flags.dtype))
    if stored.kind in "iub" and max(request.mask_bits, default=0) >= 8 * stored.itemsize:
        raise ValueError(
            f"mask_bits= has {max(request.mask_bits)}, but {mask!r} has only the bits 0 to "
            f"{8 * stored.itemsize - 1}. Give positions of bits, not their values."
        )


# `bounds`, `dates_between` and `months`: reading only a part of the input.

_PERIOD = re.compile(r"\d{4}(-\d\d){0,2}")


def subset(data: xr.Dataset, names: Sequence[Hashable], request: ReadOptions) -> xr.Dataset:
    """`names` are the variables of values. What is lazy stays so."""
    if request.bounds and names:
        data = _inside(data, data[names[0]], request.bounds)
    if not (request.dates_between or request.months):
        return data
    if (sites := data.variables.get(request.x or request.dim)) is None:
        raise ValueError(
            f"dates_between= and months= need sites, but {request.dim!r} has none. Give x=."
        )
    kept = xr.Variable(sites.dims, kept_sites(sites.values, request))
    if sites.ndim > 1:
        masked = {name: derived(_where, float, data.variables[name], kept) for name in names}
        data, kept = data.assign(masked), kept.any([dim for dim in kept.dims if dim != request.dim])
    return data.isel({request.dim: _as_index(kept.values)})


def _where(values: NDArray[Any], kept: NDArray[Any]) -> NDArray[Any]:
    return np.where(kept, values, np.nan)


def _as_index(kept: NDArray[Any]) -> Any:
    """A slice if that will do, since it keeps the pieces in which the input is stored."""
    places = np.flatnonzero(kept)
    return slice(places[0], places[-1] + 1) if np.ptp(places) + 1 == len(places) else places


def kept_sites(sites: NDArray[Any], request: ReadOptions) -> NDArray[np.bool_]:
    """By `dates_between` and `months`."""
    kept = between(sites, request.dates_between or (None, None))
    if not request.months:
        return kept
    if sites.dtype.kind not in "MO":
        raise ValueError(
            f"months= needs dates, but the sites are like {sites.flat[0]}. Leave it out."
        )
    kept &= np.isin(xr.DataArray(sites).dt.month, request.months)
    if not kept.any():
        raise ValueError(f"months={list(request.months)} leaves nothing of the input. Give others.")
    return kept


def between(sites: NDArray[Any], ends: Sequence[Any]) -> NDArray[np.bool_]:
    """Both ends count, and a year, month or day in text counts whole. Some site must lie there."""
    kept = np.asarray(pd.notna(sites))
    for end, is_last in zip(ends, (False, True), strict=True):
        if end is None or not str(end).strip():
            continue
        try:
            own, limit = _comparable(sites, end, is_last)
        except (TypeError, ValueError):
            raise ValueError(
                f"dates_between= has {end!r}, which is not of the kind of the sites, such as "
                f"{sites.flat[0]}. Write dates like 2020-01-31."
            ) from None
        kept &= own <= limit if is_last else own >= limit
    if not kept.any():
        known = sites[pd.notna(sites)]
        raise ValueError(
            f"dates_between={list(ends)} leaves nothing of the input, which runs from "
            f"{known.min()} to {known.max()}. Give a start and a later end within that."
        )
    return kept


def _comparable(sites: NDArray[Any], end: Any, is_last: bool) -> tuple[Any, Any]:
    if sites.dtype.kind in "fiu":
        return sites, float(end)
    if sites.dtype.kind == "m":
        return sites, pd.Timedelta(end).to_timedelta64()
    text = str(end).strip()
    if not (re.match(r"\d{4}", text)):
        raise ValueError(text)
    text = text if _PERIOD.fullmatch(text) else pd.Timestamp(text).isoformat()
    if sites.dtype.kind == "M":
        limit = np.datetime64(text)
        return sites.astype(limit.dtype), limit
    return np.vectorize(lambda site: site.isoformat()[: len(text)])(sites), text


def _inside(data: xr.Dataset, array: xr.DataArray, bounds: Sequence[float]) -> xr.Dataset:
    """The pixels or stations whose centres lie within; of a curved grid, the box around those."""
    axes = [dim for dim in axes_of(array) if dim in array.coords]
    if len(axes) < 2:
        named = {str(n).lower(): n for n in array.coords if array[n].dtype.kind in "fiu"}
        axes = [next((named[n] for n in names if n in named), None) for names in (NORTH, EAST)]
    if None in axes:
        raise ValueError(
            f"bounds= needs coordinates that run north and east, but the input has only "
            f"{list(array.coords)}. Leave it out."
        )
    (west, south, east, north), (y, x) = bounds, (array[name].variable.compute() for name in axes)
    across = (x >= west) & (x <= east) if west <= east else (x >= west) | (x <= east)
    tests = [(y >= south) & (y <= north), across]
    tests = [tests[0] & tests[1]] if set(x.dims) & set(y.dims) else tests
    if not all(test.any() for test in tests):
        raise ValueError(
            f"bounds={list(bounds)} leaves nothing of the input, which has {float(x.min()):.10g},"
            f"{float(y.min()):.10g},{float(x.max()):.10g},{float(y.max()):.10g}. Give west, south, "
            "east and north in those coordinates."
        )
    cuts = {dim: test.any(set(test.dims) - {dim}).values for test in tests for dim in test.dims}
    return data.isel({dim: _as_index(kept) for dim, kept in cuts.items()})
