"""Read a column of dates in any one spelling, and refuse those that have two readings."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from .table import Table, logger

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
_CLOCK = re.compile(
    r"(?P<hour>[01]?\d|2[0-4]):(?P<minute>[0-5]\d)(:(?P<second>[0-5]\d)([.,](?P<fraction>\d+))?)?"
    r"\s*((?P<half>[ap])\.?m\.?)?\s*(z|utc|gmt)?"
    r"\s*((?P<sign>[-+])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?",
    re.IGNORECASE,
)
_ZONED = r"(?i):\d\d.*(?:z|utc|gmt|[-+]\d[\d:]*)$"
_WEEKDAY = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_MONTH_NAME = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"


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
    _refuse_mixed_zones(table, column, texts)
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
    days = days.str.replace(_MONTH_NAME, r" \1 ", regex=True)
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
    match = _CLOCK.fullmatch(clock)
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


def _refuse_mixed_zones(table: Table, column: str, texts: pd.Series) -> None:
    zoned = texts.str.contains(_ZONED).astype(bool)
    if zoned.any() and not zoned.all():
        raise ValueError(
            f"{table.describe(column, zoned.idxmin())} has no time zone, though other rows do; "
            "give one to all rows or to none"
        )
