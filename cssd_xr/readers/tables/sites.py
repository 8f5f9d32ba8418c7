"""Read the column of sites, and keep them exact where they are joined or padded."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..naming import MONTH_NAME
from .numbers import Numbers
from .table import Table, first_true, fold, listing, logger

_LARGEST_EXACT_INTEGER = 2**53


def rows_with_sites(table: Table, column: str) -> Table:
    """Leave out, and report, the rows that have no site, such as totals."""
    cells = table.cells(column)
    if cells.null_count == len(cells):
        raise ValueError(f"{table.path}: column {column!r} is empty; choose another with dim=")
    if not cells.null_count:
        return table
    logger.warning(
        "%s gives no site, so this row is left out (%d in all)",
        *(table.describe(column, first_true(cells.is_null())), cells.null_count),
    )
    return table.take(np.flatnonzero(cells.is_valid()))


def read_sites(numbers: Numbers, column: str, date_format: str | None) -> np.ndarray:
    """Return a column without missing cells as integers, floats or datetime64."""
    table = numbers.table
    cells = table.columns[column]
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        # Arrow holds zoned times in UTC, and NumPy is given them without the zone.
        return in_common_unit(pd.Series(cells.to_numpy(zero_copy_only=False)))
    if date_format in UNIX:
        counts = numbers.exact(column).to_numpy(zero_copy_only=False)
        return from_unix(counts, date_format, f"{table.path}: column {column!r}")
    if date_format and pa.types.is_integer(cells.type):
        table = table.as_text(column)
    if table.is_text(column) and (date_format or not numbers.is_numeric(column)):
        return read_dates(table, column, date_format)
    sites = numbers.exact(column).to_numpy(zero_copy_only=False, writable=True)
    if advice := _advice_on_dates(column, sites):
        logger.warning("%s: column %r is read as numbers; %s", table.path, column, advice)
    return sites


def join_sites(paths: Sequence[str], parts: Sequence[np.ndarray], dim: str) -> np.ndarray:
    """Concatenate the sites of several files."""
    dated = [part.dtype.kind == "M" for part in parts]
    if any(dated) and not all(dated):
        raise ValueError(
            f"column {dim!r} has dates in {paths[dated.index(True)]} but numbers in "
            f"{paths[dated.index(False)]}; write it the same way in all files"
        )
    sites = np.concatenate(parts)
    if sites.dtype.kind == "f":
        for part in parts:
            _require_exact(part, dim, "write integers in all files")
    return sites


def paddable(sites: np.ndarray, dim: str) -> np.ndarray:
    """Return the sites in a type that has a missing value."""
    _require_exact(sites, dim, "fit series with different sites separately")
    return sites.astype(float) if sites.dtype.kind in "iu" else sites


def _require_exact(sites: np.ndarray, dim: str, remedy: str) -> None:
    """Refuse integers that are about to be rounded to floats."""
    if sites.dtype.kind not in "iu":
        return
    extreme = max(int(sites.min()), int(sites.max()), key=abs)
    if abs(extreme) > _LARGEST_EXACT_INTEGER:
        raise ValueError(
            f"column {dim!r} must be held as floats, which round integers beyond 2**53 such as "
            f"{extreme}; subtract an origin from the column, or {remedy}"
        )


def spelling_of(sites: np.ndarray) -> str | None:
    """Return the format in which all numbers are dates, such as 20200131, if there is one."""
    if not np.all((sites >= 1800_01) & (sites % 1 == 0)):
        return None
    for spelling, fields in ("%Y%m%d", 2), ("%Y%m%d%H", 3), ("%Y%m", 1):
        years, rest = divmod(sites, 100**fields)
        month, day, hour = (rest * 100**k // 100 ** (fields - 1) % 100 for k in range(3))
        fits = (years >= 1800) & (years <= 2200) & (month >= 1) & (month <= 12) & (hour < 24)
        if np.all(fits & (day <= 31) & (day >= (fields > 1))):
            return spelling
    return None


def likely_format(sites: np.ndarray) -> str | None:
    """Return the format that a warning should offer: also with minutes, or from 1970."""
    if spelling := spelling_of(sites):
        return spelling
    for digits, clock in (2, "%M"), (4, "%M%S"):
        hours, rest = divmod(sites, 10**digits)
        if spelling_of(hours) == "%Y%m%d%H" and np.all((rest // 100 < 60) & (rest % 100 < 60)):
            return f"%Y%m%d%H{clock}"
    low, high = sites.min(), sites.max()
    for name, unit in UNIX.items():
        if low * (unit / 1e6) > 3e8 and high * (unit / 1e6) < 4.2e9:
            return name
    return None


def _advice_on_dates(column: str, sites: np.ndarray) -> str | None:
    """Recognise numbers that may be meant as dates: 20200131, or its day number 43861."""
    low, high = sites.min(), sites.max()
    if (spelling := likely_format(sites)) and (sites.dtype.kind == "i" or spelling in UNIX):
        return f"if they are dates, pass date_format={spelling!r}"
    if low > 10_000 and high < 80_000 and re.search("(?i)date|datum|month|time", column):
        return "if they are a spreadsheet's day numbers, format them as dates and save again"
    return None


# Dates in any one spelling. Those that have two readings are refused.

# Spaces stand for any separator. Of equal readings the first is kept, so days come before months.
_LAYOUTS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d"),
    *("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y"),
    *("%Y %m", "%m %Y", "%b %Y", "%Y %b", "%b %y", "%Y%m%d"),
)
_DAY_FIRST, _YEAR_FIRST = "%d %b %y", "%y %b %d"
_DAY_AND_CLOCK = (
    r"^(.*?)(?:(?:[\s,]+|T|_|(?<=[A-Za-z]{3}\d\d):|(?<=[A-Za-z]{3}\d{4}):)(\d{1,2}:\d\d.*))?$"
)
_CLOCK_FIELDS = re.compile(
    r"(?P<hour>[01]?\d|2[0-4]):(?P<minute>[0-5]\d)(:(?P<second>[0-5]\d)([.,](?P<fraction>\d+))?)?"
    r"\s*((?P<half>[ap])\.?m\.?)?\s*(z|utc|gmt)?"
    r"\s*((?P<sign>[-+])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?",
    re.IGNORECASE,
)
_ZONED = r"(?i):\d\d.*(?:z|utc|gmt|[-+]\d[\d:]*)$"
_WEEKDAY = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*"


def read_dates(table: Table, column: str, date_format: str | None) -> np.ndarray:
    """Return a text column as datetime64, in UTC if it has time zones."""
    encoded = table.columns[column].dictionary_encode()
    codes = encoded.indices.to_numpy()
    # Each distinct spelling is read once, and its index is the row where it first stands.
    _, rows = np.unique(codes, return_index=True)
    texts = pd.Series(encoded.dictionary.to_pylist(), index=rows, dtype=object)
    if date_format:
        dates = _by_format(texts, date_format)
        problem = f"does not match date_format={date_format!r}; correct the one or the other"
    else:
        dates = _by_inspection(table, column, texts)
        problem = (
            "is not a number or a date in the column's spelling; correct it, delete the row, "
            "or pass a format, such as date_format='%d/%m/%Y'"
        )
    if dates.isna().any():
        raise ValueError(f"{table.describe(column, dates.isna().idxmax())} {problem}")
    zoned = texts.str.contains(_ZONED).astype(bool)
    if zoned.any() and not zoned.all():
        raise ValueError(
            f"{table.describe(column, zoned.idxmin())} has no time zone, though other rows do; "
            "give one to all rows or to none"
        )
    return in_common_unit(dates)[codes]


def read_dates_with_gaps(table: Table, column: str, date_format: str | None) -> np.ndarray:
    """As `read_dates`, with NaT for the cells that are null."""
    cells = table.columns[column]
    filled = cells.is_valid().to_numpy(zero_copy_only=False)
    own = replace(table, columns={column: cells.drop_null()}, lines=table.lines[filled])
    found = read_dates(own, column, date_format) if filled.any() else np.empty(0, "M8[us]")
    dates = np.full(len(cells), "NaT", found.dtype)
    dates[filled] = found
    return dates


def in_common_unit(dates: pd.Series) -> np.ndarray:
    """Return dates in microseconds, whatever pandas chose, unless they need nanoseconds."""
    return dates.dt.as_unit("ns" if (dates.dt.nanosecond > 0).any() else "us").to_numpy()


def _parse(texts: pd.Series, date_format: str) -> pd.Series:
    # pandas would take the words "now" and "today" for dates.
    texts = texts.where(texts.str.contains(r"\d"))
    return pd.to_datetime(texts, format=date_format, errors="coerce", utc=True).dt.tz_localize(None)


def _by_format(texts: pd.Series, date_format: str) -> pd.Series:
    """Apply the caller's format to whole cells, or else to what precedes the time of day."""
    if "%" not in date_format:
        raise ValueError(f"date_format={date_format!r} has no % codes; write it like %d/%m/%Y")
    try:
        dates = _parse(texts, date_format)
    except (ValueError, re.error) as error:
        raise ValueError(
            f"date_format={date_format!r} is not valid ({error}); write it like %d/%m/%Y"
        ) from None
    if dates.notna().all() or re.search("%[HI]", date_format):
        return dates
    days, times = _split_clock(texts)
    return _parse(days, date_format) + times


def _by_inspection(table: Table, column: str, texts: pd.Series) -> pd.Series:
    """Read dates in the layout that fits the most cells, with NaT for the rest."""
    if texts.str.match(r"\d{4}-\d\d|\d{8}T").all():
        dates = _parse(texts, "ISO8601")
        if dates.notna().all():
            return dates
    days, times = _split_clock(texts)
    distinct = days.drop_duplicates()
    layout, dates = _choose_layout(table, column, distinct)
    if "%y" in layout and dates.notna().all():
        cell, first = table.describe(column, distinct.index[0]), dates.iloc[0]
        logger.warning(
            "%s has a two-digit year, read as %d, on %s; if that is wrong, write four digits or "
            "pass date_format=",
            *(cell, first.year, f"{first.day} {first.month_name()}"),
        )
    return dates.set_axis(distinct).reindex(days).set_axis(days.index) + times


def _choose_layout(table: Table, column: str, days: pd.Series) -> tuple[str, pd.Series]:
    fields = _fields(days)
    readings = {layout: _parse(fields, layout) for layout in _LAYOUTS}
    layout = max(readings, key=lambda each: readings[each].count())
    dates = readings[layout]
    if layout == _DAY_FIRST or not dates.count():
        year_first = _parse(fields, _YEAR_FIRST)
        if _is_more_orderly(year_first, dates):
            return _YEAR_FIRST, year_first
    rivals = [
        each for each, other in readings.items() if other.notna().all() and (other != dates).any()
    ]
    if not rivals:
        return layout, dates
    row = (readings[rivals[0]] != dates).idxmax()
    cell = table.describe(column, row)
    options = [f"date_format={_respell(each, days[row])!r}" for each in (layout, *rivals)]
    if days.str.fullmatch(r"\d\d?\.\d\d?\.\d{4}").all():
        logger.warning("%s is read with the day first; if it is not, pass %s", cell, options[1])
        return layout, dates
    raise ValueError(
        f"{cell} is an ambiguous date, like all the others; pass {' or '.join(options)}"
    )


def _is_more_orderly(rival: pd.Series, dates: pd.Series) -> bool:
    """Tell whether `rival` puts rows in order that `dates` does not, be it series after series."""

    def turns(reading: pd.Series) -> int:
        steps = reading.dropna().diff().dt.days
        return min((steps > 0).sum(), (steps < 0).sum())

    unread = dates.isna().sum()
    return rival.notna().all() and 4 * turns(rival) < turns(dates) + unread


def _fields(days: pd.Series) -> pd.Series:
    """Reduce dates to their fields: "Friday, March 3rd, 2023" becomes "mar 3 2023"."""
    days = days.str.lower().str.replace(_WEEKDAY, "", regex=True)
    days = days.str.replace(MONTH_NAME, r" \1 ", regex=True)
    days = days.str.replace(r"(?<=\d)(st|nd|rd|th)\b", "", regex=True)
    return days.str.replace(r"[-/.,\s年月日]+", " ", regex=True).str.strip()


def _respell(layout: str, example: str) -> str:
    """Write a layout with the separators of an example."""
    codes = iter(layout.split())
    return re.sub(r"\d+", lambda digits: next(codes, digits[0]), example)


def _split_clock(texts: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Return the text of each day, and the time from that day's midnight in UTC."""
    parts = texts.str.extract(_DAY_AND_CLOCK)
    codes, clocks = pd.factorize(parts[1].where(parts[1].notna(), "0:00"))
    times = pd.Series(np.array([_time_of_day(clock) for clock in clocks], "m8[ns]")[codes])
    if not (times.dt.nanoseconds > 0).any():
        times = times.dt.as_unit("us")  # Nanoseconds would not reach back before 1678.
    return parts[0].where(parts[0].notna(), ""), times.set_axis(texts.index)


def _time_of_day(clock: str) -> np.timedelta64:
    match = _CLOCK_FIELDS.fullmatch(clock)
    if match is None:
        return np.timedelta64("NaT", "ns")
    hour, minute, second, zone_hour, zone_minute = (
        int(match[field] or 0) for field in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].lower() == "p" else 0)
    zone = (60 * zone_hour + zone_minute) * (-1 if match["sign"] == "-" else 1)
    seconds = 60 * (60 * hour + minute - zone) + second
    return np.timedelta64(seconds * 10**9 + int((match["fraction"] or "").ljust(9, "0")[:9]), "ns")


# Times that several columns give together, or that count from 1970.

UNIX = {"unix": 10**6, "unix_ms": 10**3}
"""The formats that count from 1970, and the microseconds in their unit."""

_CLOCK = r"(?i)^\d\d?:\d\d(:\d\d([.,]\d+)?)?\s*([ap]\.?m\.?)?\s*(z|utc|[-+][\d:]+)?$"
_FIELDS = {
    "year": r"y|yr|yy|yyyy|year|jahr",
    "day_of_year": r"doy|jd|jday|julian.*|yday|day.?of.?year|ddd",
    "month": r"mo|mon|month|monat",
    "day": r"d|dd|dy|day|tag",
    "hour": r"h|hh|hr|hours?|hhmm|stunde",
    "minute": r"mi|mn|min|minutes?",
    "second": r"s|ss|sec|seconds?",
}
_IN_ORDER = "year", "month", "day", "hour", "minute", "second"
_LARGEST = {"hour": 24, "minute": 59, "second": 60.999, "day_of_year": 366.999}


def from_unix(counts: np.ndarray, date_format: str, name: str) -> np.ndarray:
    """Return dates in UTC, with NaT for NaN."""
    scale, known = UNIX[date_format], ~np.isnan(counts)
    if (abs(counts[known] * float(scale)) > 2.5e17).any():
        raise ValueError(
            f"{name} has {abs(counts[known]).max():g}, which as {date_format} lies beyond the year "
            "9999; check date_format=, of which unix counts seconds and unix_ms milliseconds"
        )
    whole, rest = np.divmod(np.where(known, counts, 0), 1)
    ticks = whole.astype(np.int64) * scale + np.rint(rest * scale).astype(np.int64)
    return np.where(known, ticks.view("M8[us]"), np.datetime64("NaT", "us"))


def with_joined_time(
    numbers: Numbers, names: Sequence[str], dim: str, spelling: str | None
) -> Table:
    """Return the table with the column `dim` in place of those that give the time."""
    table, columns = numbers.table, list(map(numbers.table.find, names))
    others = {name: cells for name, cells in table.columns.items() if name not in columns}
    if fold(dim) in map(fold, others):
        raise ValueError(
            f"{table.path} has a column {dim!r} besides date_columns=; give dim= another name"
        )
    is_date = not numbers.is_numeric(columns[0]) or np.nanmax(numbers.values(columns[0])) > 9999
    rest = columns[1:] if is_date else columns
    if spelling or not all(map(numbers.is_numeric, rest)):
        times = _from_text(table, columns, spelling)
    else:
        days = _from_text(table, columns[:1], None) if is_date else None
        times = _from_fields(numbers, rest, days)
    return replace(table, columns={dim: pa.array(times, from_pandas=True)} | others)


def _from_text(table: Table, columns: Sequence[str], spelling: str | None) -> np.ndarray:
    cells = [table.as_text(name).cells(name) for name in columns]
    joined, name = pc.binary_join_element_wise(*cells, " "), " and ".join(columns)
    return read_dates_with_gaps(replace(table, columns={name: joined}), name, spelling)


def _roles(columns: Sequence[str], after_date: bool) -> list[str]:
    """By their names, and else by their order, from the year to the second."""
    roles: list[str] = []
    for name in columns:
        named = (role for role, words in _FIELDS.items() if re.fullmatch(words, fold(name)))
        used = [role.removesuffix("_of_year") for role in roles] + ["day"] * after_date
        after = max((_IN_ORDER.index(role) + 1 for role in used if role), default=0)
        roles.append(next(named, (*_IN_ORDER[after:], "")[0]))
    return roles


def _from_fields(numbers: Numbers, columns: Sequence[str], days: Any) -> np.ndarray:
    table, roles = numbers.table, _roles(columns, days is not None)
    names = dict(zip(roles, columns, strict=True))
    if len(names) < len(columns) or "" in names or (days is None) != ("year" in names):
        raise ValueError(
            f"{table.path}: cannot tell what {listing(columns)} each hold; list them from the year "
            "to the second, or pass a format, such as date_format='%Y %j %H%M'"
        )
    fields = {role: numbers.values(name).astype(float) for role, name in names.items()}
    if "month" in fields and "day" not in fields and np.nanmax(fields["month"]) > 12:
        fields["day_of_year"], names["day_of_year"] = fields.pop("month"), names["month"]
    if "day" in fields and not fields.keys() & {"month", "day_of_year"} and days is None:
        fields["day_of_year"], names["day_of_year"] = fields.pop("day"), names["day"]
    if "minute" not in fields and np.nanmax(fields.get("hour", [0])) > 24:  # as in 1430
        fields["hour"], fields["minute"] = divmod(fields["hour"], 100)
        names["minute"] = names["hour"]
    complete = ~np.isnan(list(fields.values())).any(axis=0)
    if days is None:
        parts = pd.DataFrame({role: fields.get(role, 1) for role in _IN_ORDER[:3]})
        days = pd.to_datetime(parts, errors="coerce").to_numpy("M8[us]")
    for role in fields:
        bad = (fields[role] < 0) | (fields[role] > _LARGEST.get(role, np.inf))
        if (bad := bad | (complete & np.isnat(days) & (role == "year"))).any():
            raise ValueError(
                f"{table.describe(names[role], int(bad.argmax()))} is part of no valid time; "
                "correct the row, or pass date_format="
            )
    hours = 24 * (fields.get("day_of_year", 1) - 1) + fields.get("hour", 0)
    seconds = 60 * (60 * hours + fields.get("minute", 0)) + fields.get("second", 0)
    times = pd.to_timedelta(seconds + 0.0 * complete, "s").round("us")
    return in_common_unit(pd.Series(days + times))


def report_dropped_clock(table: Table, column: str, sites: np.ndarray, free: Sequence[str]) -> None:
    """Warn if the sites are whole days, and a column without a role holds the time of day."""
    if sites.dtype.kind != "M" or (sites[:1000] != sites[:1000].astype("M8[D]")).any():
        return
    for name in free:
        if pa.types.is_nested(table.columns[name].type):
            continue
        cells = table.as_text(name).cells(name)[:1000].drop_null()
        is_named = re.fullmatch(f"{_FIELDS['hour']}|time", fold(name))
        is_clock = is_named or not pc.match_substring_regex(cells, _CLOCK).false_count
        if is_clock and len(pc.unique(cells)) > 1:
            logger.warning(
                "%s: the time of day in %r is left out; to keep it, pass date_columns=%r",
                *(table.path, name, [column, name]),
            )
            return
