"""Dates inside the names of files, bands and columns."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_FIELDS = {
    "%Y": r"(?P<year>(?:1[89]|2[01])\d\d)",
    "%y": r"(?P<short_year>\d\d)",
    "%m": r"(?P<month>\d\d)",
    "%b": rf"(?P<month_name>(?i:{'|'.join(_MONTHS)}))[a-z]*",
    "%d": r"(?P<day>\d\d)",
    "%j": r"(?P<day_of_year>\d{3})",
    "%H": r"(?P<hour>[01]\d|2[0-3])",
    "%M": r"(?P<minute>[0-5]\d)",
    "%S": r"(?P<second>[0-5]\d)",
}
_CLOCK = r"(?:(?:[T_ -]|-S)?%H[-:]?%M(?:[-:]?%S)?|T?(?P<whole_hour>[01]\d|2[0-3]))?"


def _spelled(*patterns: str) -> list[re.Pattern[str]]:
    """Regular expressions from ones with the codes of `strptime`. They never split a number."""
    filled = (re.sub("%.", lambda code: _FIELDS[code[0]], pattern) for pattern in patterns)
    return [re.compile(rf"(?<!\d){pattern}(?!\d)") for pattern in filled]


_DAYS = _spelled(
    r"L[COTEM]\d{7}%Y%j[A-Z]{3}\d\d",  # Landsat before its collections
    r"(?:(?<![A-Za-z])A|(?i:doy)_?)%Y%j(?:0{6})?",  # MODIS and VIIRS, also from AppEEARS
    r"%Y%jT%H%M%S",  # HLS
    rf"%Y%m%d{_CLOCK}",  # Landsat and Sentinel
    rf"%Y(?P<mark>[-._/])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?){_CLOCK}",
    r"(?P<day>\d\d?)[-._ ]?%b[-._ ]?%Y",
)
_EITHER_ORDER = _spelled(r"%d[-._]%m[-._]%Y", r"%m[-._]%d[-._]%Y")
_COARSER = (
    _spelled(r"%Y[-._/]?%j"),
    _spelled(r"%Y%m", r"%Y[-._/M](?P<month>\d\d?)", r"%Y[-._ ]?%b", r"%b[-._ ]?%Y"),
    _spelled(r"%Y[-._ ]?Q(?P<quarter>[1-4])", r"Q(?P<quarter>[1-4])[-._ ]?%Y"),
)
_YEARS = _spelled("%Y")


class Dated(NamedTuple):
    """A name, cut at its date."""

    before: str
    day: datetime
    clock: timedelta
    after: str
    only_year: bool = False


def dates_in(names: Sequence[str], date_format: str | None = None) -> list[Dated | None]:
    """By the finest spelling that most of the names have. A name without it gives None.

    Examples
    --------
    >>> found = dates_in(["LC08_L2SP_019032_20200131_20200823_02_T1", "MOD13Q1.A2020033.h10v04"])
    >>> [str(each.day.date()) for each in found]
    ['2020-01-31', '2020-02-02']
    """
    if date_format:
        return _read(names, _from_format(date_format))
    if _most(found := _read(names, _DAYS)):
        return found
    day_first, month_first = (_read(names, [pattern]) for pattern in _EITHER_ORDER)
    if _most(day_first) or _most(month_first):
        if day_first != month_first and all(day_first) and all(month_first):
            raise ValueError(
                f"{names[0]} may have the day or the month first, like all the others; "
                "pass --date-format, such as %d-%m-%Y"
            )
        return min(day_first, month_first, key=lambda reading: reading.count(None))
    for patterns in _COARSER:
        if _most(coarse := _read(names, patterns)):
            return coarse
    years = [each and each._replace(only_year=True) for each in _read(names, _YEARS)]
    return years if _most(years) and not any(found) else found


def _most(found: list[Dated | None]) -> bool:
    return 2 * found.count(None) < len(found)


def _from_format(date_format: str) -> list[re.Pattern[str]]:
    codes = re.findall("%.", date_format)
    if not ({"%Y", "%y"} & set(codes) and len(set(codes) & _FIELDS.keys()) == len(codes)):
        raise ValueError(
            f"--date-format {date_format!r} cannot be found in a name; "
            f"give a year, and each of {' '.join(_FIELDS)} at most once"
        )
    unpadded = re.escape(date_format).replace("%m", r"(?P<month>\d\d?)")
    return _spelled(re.escape(date_format), unpadded.replace("%d", r"(?P<day>\d\d?)"))


def _read(names: Sequence[str], patterns: Sequence[re.Pattern[str]]) -> list[Dated | None]:
    """The earliest date in a name is that of the acquisition, since processing comes later."""

    def earliest(name: str) -> Dated | None:
        for pattern in patterns:
            if dates := list(filter(None, map(_dated, pattern.finditer(name)))):
                return min(dates, key=lambda each: each.day)
        return None

    return list(map(earliest, names))


def _dated(match: re.Match[str]) -> Dated | None:
    fields = match.groupdict()

    def number(name: str, default: int = 0) -> int:
        return int(fields.get(name) or default)

    year = number("year") or 1969 + (number("short_year") - 69) % 100
    name = fields.get("month_name")
    month = (
        _MONTHS.index(name.lower()) + 1 if name else number("month", 3 * number("quarter", 1) - 2)
    )
    try:
        day = datetime(year, month, number("day", 1)) + timedelta(number("day_of_year", 1) - 1)
    except ValueError:
        return None
    clock = timedelta(
        hours=number("hour", number("whole_hour")),
        minutes=number("minute"),
        seconds=number("second"),
    )
    text = match.string
    return (
        Dated(text[: match.start()], day, clock, text[match.end() :]) if day.year == year else None
    )
