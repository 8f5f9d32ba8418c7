"""Times that xarray does not decode: months and years since a date, and dates spelled out."""

import logging
import re
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from ...conventions.missing import missing_in
from ..tables import UNIX, dates_of, from_unix, likely_format
from .backends import Variables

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
        rest = {key: each for key, each in variable.attrs.items() if key != "calendar"}
        return xr.Variable(variable.dims, numbers, rest | {"units": attributes["units"].split()[0]})
    rest = {key: each for key, each in variable.attrs.items() if key != "_FillValue"}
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
                f"date_format has no sites to read: {name!r} has no coordinate. Give x."
            )
        return data
    sites = data.variables[name]
    is_number = sites.dtype.kind in "fiu"
    if is_number and not date_format:
        if sites.ndim == 1 and sites.size and (spelling := likely_format(sites.values)):
            logger.warning(
                "%r is read as numbers; if they are dates, pass --date-format %s", name, spelling
            )
        return data
    if not (is_number or (sites.dtype.kind in "OSUT" and sites.size and _is_text(sites))):
        return data
    if is_number and date_format in UNIX:
        dates = from_unix(sites.values, date_format, f"x={name!r}")
    else:
        texts = ["" if pd.isna(value) else _text(value) for value in sites.values.ravel().tolist()]
        dates = dates_of(texts, f"x={name!r}", date_format).reshape(sites.shape)
    attributes = {
        key: each for key, each in sites.attrs.items() if key not in ("units", "calendar")
    }
    return data.assign_coords({name: xr.Variable(sites.dims, dates, attributes)})


def _is_text(sites: xr.Variable) -> bool:
    return isinstance(sites[(0,) * sites.ndim].values.item(), str | bytes)


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    return str(value).removesuffix(".0").strip()
