"""Which variables hold values, in which units, and which of those mean "missing"."""

import numbers
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..internals import wrapped_array

AUXILIARY = "cssd_xr_auxiliary"
"""Marks a column that a table's series have besides their ids. Tables of jumps list those last."""


def bounds_of(variable: xr.Variable) -> Hashable | None:
    return variable.attrs.get("bounds", variable.encoding.get("bounds"))


def candidates(dataset: xr.Dataset, dim: Hashable) -> list[Hashable]:
    """The variables along `dim` that hold numbers and are not the bounds of a coordinate."""
    variables = dataset.variables
    bounds = {bounds_of(variables[name]) for name in dataset.coords}
    return [
        name
        for name in dataset
        if dim in variables[name].dims and variables[name].dtype.kind in "fiub"
        if name not in bounds
    ]


def packs_series(variable: xr.Variable, dim: Hashable) -> bool:
    """Whether it says which series the samples along `dim` belong to, in a CF ragged array."""
    counts = variable.attrs.get("sample_dimension") == dim
    return counts or ("instance_dimension" in variable.attrs and variable.dims == (dim,))


def has_units(variable: xr.Variable) -> bool:
    """Whether pint wraps it."""
    return hasattr(wrapped_array(variable), "magnitude")


def without_pint(variable: xr.Variable) -> xr.Variable:
    if not has_units(variable):
        return variable
    attributes = variable.attrs | {"units": str(variable.data.units)}
    return xr.Variable(variable.dims, variable.data.magnitude, attributes, variable.encoding)


def in_units_of(array: Any, values: xr.DataArray) -> Any:
    """A standard deviation that pint wraps, as numbers in the units of the values."""
    units = values.attrs.get("units")
    if isinstance(array, xr.DataArray) and has_units(array.variable):
        return array.copy(data=in_units_of(array.data, values))
    if hasattr(array, "magnitude"):
        return array.magnitude if units is None else array.m_as(units)
    return array


# The values that mean "missing", beyond those that xarray turns into NaN.

CODES = "nodata", "nodatavals", "nodata_value", "_nodata", "no_data", "_fillvalue", "missing_value"
RANGES = ("valid_range", "valid_min", "valid_max")
"""The attributes that declare them, in lower case."""

# What the netCDF library leaves where nothing was written. Bytes have no such value.
_UNWRITTEN_FLOAT = 1.875 * 2.0**122
_UNWRITTEN = {"i2": 1 - 2**15, "u2": 2**16 - 1, "i4": 1 - 2**31, "u4": 2**32 - 1}
_UNWRITTEN |= {"i8": 2 - 2**63, "u8": 2**64 - 2}

_FEW_VALUES = 400
_LARGEST_SINGLE = float(np.finfo(np.float32).max)

Span = tuple[float, float]


@dataclass(frozen=True)
class Missing:
    """Closed spans of unpacked values."""

    spans: tuple[Span, ...] = ()

    def __call__(self, values: NDArray[Any]) -> NDArray[Any]:
        """`values` with NaN in place of those. They are copied only if there are any."""
        if not (self.spans and values.size):
            return values
        lowest, highest = (float(end.reduce(values, axis=None)) for end in (np.fmin, np.fmax))
        for low, high in self.spans:
            if low <= highest and high >= lowest:
                inside = (values >= np.float64(low)) & (values <= np.float64(high))
                values = np.where(inside, np.nan, values)
        return values

    @property
    def is_declared(self) -> bool:
        """Whether there is more than netCDF's fill value for floats, which any array may hold."""
        return bool(set(self.spans) - {_Packing().span(_UNWRITTEN_FLOAT)})


class _Packing(NamedTuple):
    scale: float = 1.0
    offset: float = 0.0
    whole: bool = False  # the stored values are integers
    wrap: int = 0  # what a negative stored value lacks, if it is meant as unsigned

    def span(self, value: float, stored: bool = False) -> Span:
        """All that a stored or an unpacked value may have become by rounding."""
        if stored:
            value = (value + self.wrap * (-self.wrap / 2 <= value < 0)) * self.scale + self.offset
        if np.isinf(value):
            return value, value
        packed = (self.scale, self.offset) != (1, 0)
        slack = abs(value) * (1e-3 if abs(value) > 1e38 else 1e-6 * (packed or abs(value) > 1e30))
        slack = 0.49 * abs(self.scale) if packed and self.whole else slack
        single = value if self.whole or abs(value) > _LARGEST_SINGLE else float(np.float32(value))
        return min(value - slack, single), max(value + slack, single)


def read_nodata(nodata: Any) -> tuple[float, ...]:
    """The caller's codes, checked."""
    codes = [] if nodata is None else np.ravel(np.asarray(nodata, object)).tolist()
    if not all(isinstance(code, numbers.Real) and not isinstance(code, bool) for code in codes):
        raise TypeError(f"nodata={nodata!r} must be a number or a list of numbers, such as -9999.")
    return tuple(map(float, codes))


def has_coded_flags(attributes: Mapping[Any, Any], encoding: Mapping[Any, Any]) -> bool:
    """Whether it holds measurements, and its `flag_values` stand for snow, water and the like."""
    flags = _numbers(attributes.get("flag_values"))
    if not flags or "flag_masks" in attributes:
        return False
    ends = _numbers(attributes.get("valid_range")) or [-np.inf, np.inf]
    low = (_numbers(attributes.get("valid_min")) or ends)[0]
    high = (_numbers(attributes.get("valid_max")) or ends)[-1]
    is_packed = float(np.ravel(encoding.get("scale_factor", 1))[0]) != 1
    return is_packed or not any(low <= flag <= high for flag in flags)


def missing_in(
    dtype: np.dtype[Any],
    attributes: Mapping[Any, Any],
    encoding: Mapping[Any, Any],
    nodata: Sequence[float] = (),
    ranges: bool = False,
) -> Missing:
    """What is missing in a decoded variable. A code counts as it is stored and as it is unpacked.

    Ask for `ranges` only as a file is read, since arithmetic leaves those attributes stale.
    """
    attributes = {str(name).lower(): value for name, value in attributes.items()}
    if isinstance(encoding.get("missing_value"), str):  # xarray takes it away, but finds none.
        attributes["missing_value"] = encoding["missing_value"]
    stored = np.dtype(encoding.get("dtype", dtype))
    unsigned = str(encoding.get("_Unsigned")).lower() == "true" and stored.kind == "i"
    if unsigned and "missing_value" in encoding:  # xarray looks for it among the unsigned values.
        attributes["missing_value"] = encoding["missing_value"]
    if has_coded_flags(attributes, encoding):
        attributes["no_data"] = attributes["flag_values"]
    packing = _Packing(
        float(np.ravel(encoding.get("scale_factor", 1))[0]),
        float(np.ravel(encoding.get("add_offset", 0))[0]),
        stored.kind in "iu",
        2 ** (8 * stored.itemsize) * (unsigned or stored.kind == "u"),
    )
    declared = [code for name in CODES for code in _numbers(attributes.get(name)) if code == code]
    codes = [
        code for code in (*nodata, *declared) if code >= 0 or (code < 0 and stored.kind != "u")
    ]
    spans = [packing.span(code, stored=True) for code in codes]
    # Unpacked, a small whole number such as 0 or 255 is more likely a measurement.
    unpacked = [code for code in declared if code not in range(-255, 256)]
    spans += [packing.span(code) for code in (*nodata, *unpacked) if code == code]
    from_netcdf = "source" in encoding and "rasterio_dtype" not in encoding
    undeclared = encoding.get("_FillValue") is None and "_fillvalue" not in attributes
    if stored.kind == "f":
        spans.append(packing.span(_UNWRITTEN_FLOAT, stored=True))
    elif from_netcdf and undeclared and not unsigned and stored.str[1:] in _UNWRITTEN:
        spans.append(packing.span(_UNWRITTEN[stored.str[1:]], stored=True))
    if ranges:
        spans += _outside(attributes, packing, stored)
    return Missing(tuple(dict.fromkeys(spans)))


def _outside(attributes: Mapping[str, Any], packing: _Packing, stored: np.dtype[Any]) -> list[Span]:
    """The spans below and above the valid range."""
    given = [attributes[name] for name in RANGES if name in attributes][:2]
    limits = [_numbers(attributes.get(name))[:1] for name in ("valid_min", "valid_max")]
    if len(both := _numbers(attributes.get("valid_range"))) == 2:
        limits, given = [both[:1], both[1:]], given[:1]
    if not (numbers := limits[0] + limits[1]):
        return []
    dtype = np.asarray(given[0]).dtype
    # Zarr and GeoTIFF keep no type. A range that would leave few stored values is not meant so.
    if not isinstance(given[0], np.ndarray | np.generic) and stored.kind in "iu":
        is_wide = stored.itemsize == 1 or np.ptp([0, *numbers]) > _FEW_VALUES
        dtype = stored if is_wide else dtype
    readings = _readings(numbers, dtype, packing, stored)
    ends: list[float] = []
    for is_stored in readings:
        sign = np.sign(packing.scale) if is_stored else 1
        for limit, unlimited in zip(limits, (-np.inf, np.inf), strict=True):
            ends += packing.span(limit[0], is_stored) if limit else [sign * unlimited]
    below, above = min(ends, default=-np.inf), max(ends, default=np.inf)
    spans = (-np.inf, np.nextafter(below, -np.inf)), (np.nextafter(above, np.inf), np.inf)
    return [span for span, end in zip(spans, (below, above), strict=True) if np.isfinite(end)]


def _readings(
    limits: list[Any], dtype: np.dtype[Any], packing: _Packing, stored: np.dtype[Any]
) -> list[bool]:
    """Whether a range is in stored units, as its type shows. Where it does not, both count."""
    if stored.kind == "f":  # Short integers were left there when the values were unpacked.
        return [] if dtype.kind in "iu" and dtype.itemsize <= 2 else [True, False]
    if any(isinstance(limit, float) for limit in limits):
        return [False]
    if dtype.itemsize == stored.itemsize and dtype.kind in "iu":
        return [True]
    ends = np.iinfo(stored).min, np.iinfo(stored).max
    low, high = sorted(packing.span(end, True)[0] for end in ends)
    is_finer = abs(packing.scale) < 1 and (stored.kind == "u" or not packing.wrap)
    return [not (is_finer and all(low <= limit <= high for limit in limits))]


def _numbers(attribute: Any) -> list[Any]:
    """An attribute's integers and floats, also if it is text."""
    if isinstance(attribute, str):
        words = re.findall(r"(?:(?<!\d)[-+])?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", attribute)
        return [int(word) if word.lstrip("+-").isdigit() else float(word) for word in words]
    return [item for item in np.ravel(attribute).tolist() if isinstance(item, int | float)]
