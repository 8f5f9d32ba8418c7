"""Sites of any type as float offsets from an origin, and back.

Time is counted in microseconds, so that ordinary dates and their midpoints are exact floats.
"""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..kernels.compiler.arrays import Floats
from ..options.values import read_numbers

_DAY = 86_400e6
_EPOCH = "microseconds since 1970-01-01"
_EXACT = 2**52
_FINER = {"ns": "ns", "us": "us", "ms": "us", "s": "ms"}


Clock = tuple[tuple[float, float], ...]
"""The offsets from which a zone's clock is set on or back, and by how much since the first site."""


class Axis(NamedTuple):
    """The type of the sites. Origins are int64: whole seconds for time, and 0 for most numbers."""

    dtype: np.dtype[Any]
    calendar: str | None = None  # of cftime dates
    has_year_zero: bool = False
    zone: datetime.tzinfo | None = None
    clock: Clock = ()

    @property
    def is_time(self) -> bool:
        return self.dtype.kind in "MmO"

    @property
    def unit(self) -> float:
        """The caller's unit of length, which for time is a day, per unit of offset."""
        return 1 / _DAY if self.is_time else 1.0

    @property
    def location_dtype(self) -> np.dtype[Any]:
        """A type fine enough for the midpoint between two sites."""
        if self.dtype.kind in "Mm":
            unit = _FINER.get(np.datetime_data(self.dtype)[0], "s")
            return np.dtype(f"{self.dtype.kind}8[{unit}]")
        return self.dtype if self.is_time else np.dtype(float)

    def origin(self, sites: NDArray[Any]) -> NDArray[np.int64]:
        """An origin for each row of sites."""
        if self.dtype.kind == "f" or not sites.size:
            return np.zeros(sites.shape[:-1], np.int64)
        if not self.is_time:
            lowest = sites.min(axis=-1)
            return np.where(np.abs(lowest.astype(float)) > _EXACT, lowest, 0).astype(np.int64)
        seconds, rest = self._split(sites)
        lowest = np.where(np.isnan(rest), np.iinfo(np.int64).max, seconds).min(axis=-1)
        return np.where(np.isnan(rest).all(axis=-1), 0, lowest)

    def offsets(self, sites: NDArray[Any], origin: NDArray[np.int64]) -> Floats:
        """New floats, with NaN for a missing site. `origin` lacks the last dimension."""
        if self.is_time:
            seconds, rest = self._split(sites)
            return (seconds - origin[..., None]) * 1e6 + rest
        if self.dtype.kind == "f" or not origin.any():
            return sites.astype(float, order="C")
        if sites.dtype.kind == "f":
            return sites - self._start(origin)[..., None]
        # The difference wraps around to the right value even where unsigned sites do not fit.
        return (sites.astype(np.int64) - origin[..., None]).astype(float)

    def zero(self, origin: NDArray[np.int64]) -> Floats:
        """Each origin as an offset from the origin 0."""
        return np.asarray(1e6 * origin if self.is_time else self._start(origin), float)

    def restore(self, offsets: Floats, origin: NDArray[np.int64]) -> NDArray[Any]:
        """Offsets as `location_dtype`. cftime has no missing date, so 0001-01-01 stands in."""
        if not self.is_time:
            return offsets + self._start(origin)[..., None]
        missing = np.isnan(offsets)
        unit = "us" if self.calendar else np.datetime_data(self.location_dtype)[0]
        per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[unit]
        seconds, rest = np.divmod(np.where(missing, 0.0, offsets), 1e6)
        ticks = (seconds.astype(np.int64) + origin[..., None]) * per_second
        ticks += np.rint(rest * (per_second / 1e6)).astype(np.int64)
        if not self.calendar:
            return np.where(missing, np.iinfo(np.int64).min, ticks).view(self.location_dtype)
        import cftime

        calendar: Any = {"calendar": self.calendar, "has_year_zero": self.has_year_zero}
        first = cftime.num2date(0, "days since 0001-01-01", **calendar)
        dates = np.full(ticks.shape, first, object)
        if not missing.all():
            dates[~missing] = cftime.num2date(ticks[~missing], _EPOCH, **calendar)
        return dates

    def matching(self, sites: Any, name: str) -> NDArray[Any]:
        """Further sites, checked to be of this axis's kind. Dates may be spelled as text."""
        if self.dtype.kind == "M" and np.asarray(sites).dtype.kind == "U":
            dates = pd.to_datetime(np.ravel(sites))
            dates = dates.tz_localize(self.zone) if dates.tz is None else dates
            return read_sites(dates, name)[0].reshape(np.shape(sites))
        if self.calendar and np.asarray(sites).dtype.kind == "U":
            raise TypeError(f"{name} is text. Give {self._describe()}, as xarray.date_range makes.")
        values, other = read_sites(sites, name)
        if values.size:
            self.check_alike(other, name, "the fit's x")
        return values if values.size else values.astype(self.dtype)

    def check_alike(self, other: "Axis", theirs: str, ours: str) -> None:
        if other._describe() != self._describe():
            raise TypeError(
                f"{theirs} holds {other._describe()}, but {ours} holds {self._describe()}. "
                "Give sites of the same kind."
            )

    def _describe(self) -> str:
        if self.calendar:
            return f"cftime dates in the {self.calendar} calendar"
        return {"M": "dates", "m": "durations"}.get(self.dtype.kind, "numbers")

    def _start(self, origin: NDArray[np.int64]) -> Floats:
        return origin.astype(np.uint64 if self.dtype.kind == "u" else np.int64).astype(float)

    def _split(self, times: NDArray[Any]) -> tuple[NDArray[np.int64], Floats]:
        """Whole seconds, and the microseconds that remain or NaN."""
        if self.calendar:
            import cftime

            known = ~pd.isna(times)
            ticks = np.zeros(times.shape, np.int64)
            if known.any():
                ticks[known] = cftime.date2num(times[known], _EPOCH, self.calendar)
            return ticks // 10**6, np.where(known, ticks % 10**6, np.nan)
        seconds = times.astype(f"{times.dtype.kind}8[s]")
        rest = (times - seconds) / np.timedelta64(1, "us")
        return np.where(np.isnan(rest), 0, seconds.view(np.int64)), rest


NUMBERS = Axis(np.dtype(float))


def _with_clock(axis: Axis, dates: pd.DatetimeIndex) -> Axis:
    dates = dates.dropna().sort_values()
    universal = dates.tz_convert(None).to_numpy()
    ahead = (dates.tz_localize(None).to_numpy() - universal) / np.timedelta64(1, "us")
    changes = np.flatnonzero(np.diff(ahead)) + 1
    offsets = axis.offsets(universal, axis.origin(universal))[changes]
    shifts = ahead[changes] - ahead[:1]
    return axis._replace(clock=tuple(zip(offsets.tolist(), shifts.tolist(), strict=True)))


def read_sites(sites: Any, name: str = "x") -> tuple[NDArray[Any], Axis]:
    """Sites as a plain array of numbers, datetime64, timedelta64 or cftime dates."""
    if type(sites) is np.ndarray and sites.dtype == float:
        return sites, NUMBERS
    dtype = getattr(sites, "dtype", None)
    if isinstance(dtype, pd.DatetimeTZDtype):
        values = pd.DatetimeIndex(sites).tz_convert(None).to_numpy()
        return values, _with_clock(Axis(values.dtype, zone=dtype.tz), pd.DatetimeIndex(sites))
    if isinstance(dtype, pd.PeriodDtype):
        sites = pd.PeriodIndex(sites).to_timestamp()
    values = np.asarray(sites)
    if np.ma.is_masked(sites):
        timed = values.dtype.kind in "Mm"
        values = np.where(sites.mask, np.array("NaT", values.dtype) if timed else np.nan, values)
    if values.dtype.kind in "fiuMm":
        return values, Axis(values.dtype)
    if values.dtype.kind == "O":
        return _read_objects(values, name)
    raise TypeError(
        f"{name} has dtype {values.dtype}, but sites must be numbers, dates or durations. "
        "Convert text first, for example with pandas.to_datetime."
    )


def _read_objects(values: NDArray[Any], name: str) -> tuple[NDArray[Any], Axis]:
    first: Any = next((value for value in values.flat if not pd.isna(value)), 0.0)
    if hasattr(first, "calendar"):
        return values, Axis(values.dtype, first.calendar, first.has_year_zero)
    flat: Any = values.ravel()
    if isinstance(first, pd.Period):
        flat = pd.PeriodIndex(flat)
    elif isinstance(first, datetime.date | np.datetime64):
        zone = getattr(first, "tzinfo", None)
        flat = pd.to_datetime(flat, utc=True).tz_convert(zone)
    elif isinstance(first, datetime.timedelta | np.timedelta64):
        flat = pd.to_timedelta(flat)
    else:
        flat = read_numbers(flat, name)
    converted, axis = read_sites(flat, name)
    return converted.reshape(values.shape), axis


# Reading `known_jumps`.

NAME = "known_jumps"


def read_known(sites: Any, axis: Axis, name: str = NAME) -> NDArray[Any]:
    """Sites of any shape, in the type of x. Time may be spelled as text."""
    values = np.asarray(sites)
    if values.dtype.kind in "fO" and pd.isna(values).all():
        return np.full(values.shape, np.nan).astype(axis.dtype if axis.is_time else float)
    if values.dtype.kind in "UO" and any(isinstance(item, str) for item in values.flat):
        items = [_from_text(item, axis, name) for item in values.ravel().tolist()]
        sites = np.array(items, object).reshape(values.shape)
    values = axis.matching(sites, name)
    # Rounded as x was, a known jump at a sample's very site stays there.
    return values.astype(axis.dtype) if axis.dtype.kind == "f" else values


def _from_text(text: Any, axis: Axis, name: str) -> Any:
    if not isinstance(text, str):
        return text
    try:
        if not text.strip() or text.lower() in ("nat", "nan"):
            return None
        if axis.calendar:
            import cftime

            fields: Any = [int(field) for field in re.split(r"[-T: ]", text.strip())]
            how: Any = {"calendar": axis.calendar, "has_year_zero": axis.has_year_zero}
            return cftime.datetime(*fields, *[1] * (3 - len(fields)), **how)
        if axis.dtype.kind == "M":
            date = pd.to_datetime(text, format="ISO8601")
            return date.tz_localize(axis.zone) if date.tz is None else date
        return pd.Timedelta(text) if axis.is_time else float(text)
    except (TypeError, ValueError):
        example = {"M": "'2011-03-11'", "O": "'2011-03-11'", "m": "'36h'"}.get(axis.dtype.kind)
        raise ValueError(
            f"{name} holds {text!r}, which is no site like those of x. "
            f"Write it as {example or 'a number'}."
        ) from None


def known_offsets(sites: NDArray[Any], axis: Axis, origin: NDArray[np.int64]) -> Floats:
    """Rows of `read_known`'s sites as `Block.known` holds them."""
    shape = *np.broadcast_shapes(sites.shape[:-1], origin.shape), sites.shape[-1]
    if not sites.size or pd.isna(sites).all():
        return np.full(shape, np.nan)
    return np.sort(axis.offsets(np.broadcast_to(sites, shape), origin), axis=-1)


def read_list(sites: Any, axis: Axis) -> NDArray[Any]:
    """One site or a list of them, which holds for every series."""
    values = np.atleast_1d(read_known(sites, axis))
    if values.ndim > 1:
        raise ValueError(
            f"{NAME} has shape {values.shape}. Give a list of sites or, for many series, a "
            "DataArray with their dimensions and one more."
        )
    return values
