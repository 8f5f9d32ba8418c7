"""Dates inside the names of files, bands and columns."""

import logging
import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

logger = logging.getLogger("cssd_xr")

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH_NAME = f"({'|'.join(_MONTHS)})[a-z]*"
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
_DEKADS = _spelled(
    r"%Y[-._]?%m[-._]?(?i:d|dk|dek|dekad)[-_]?0?(?P<dekad>[123])",
    r"%Y[-._]?(?i:dk|dek|dekad)[-_]?(?P<dekad>0?[1-9]|[12]\d|3[0-6])",
)
_EITHER_ORDER = _spelled(r"%d[-._]%m[-._]%Y", r"%m[-._]%d[-._]%Y")
_COARSER = (
    _spelled(r"%Y[-._/]?%j"),
    _spelled(r"%Y%m", r"%Y[-._/M](?P<month>\d\d?)", r"%Y[-._ ]?%b", r"%b[-._ ]?%Y"),
    _spelled(r"%Y[-._ ]?Q(?P<quarter>[1-4])", r"Q(?P<quarter>[1-4])[-._ ]?%Y"),
)
_YEARS = _spelled("%Y")
_PERIODS = (*_COARSER[0], *_COARSER[1][1:], *_COARSER[2], *_YEARS)
"""But for six digits, which may as well be a path and a row."""

_SIZE = re.compile(
    r"(?i)(?<![a-z\d])(\d{1,3}|1000|5000)(k?m|cm|px|arc[a-z]*|deg[a-z]*|-?days?)(?![a-z\d])"
)
_VERSION = re.compile(
    r"(?i)(?<![a-z\d])(v|c|p|ver|version|proc[a-z]*|created)[-_]?(\d{8,14}|\d{4}(-\d\d){2})(?!\d)"
)
_PARTS_OF_A_MONTH = {3: ("dekads", 10), 6: ("pentads", 5)}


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
    sizeless = [_hidden(_SIZE, name) for name in names]
    plain = [_hidden(_VERSION, name) for name in sizeless]
    found = _finest(sizeless)
    if plain != sizeless and _most(acquired := _finest(plain)):
        pairs = [(own, late) for own, late in zip(acquired, found, strict=True) if own and late]
        if any((late.day - own.day).days > (365 if own.only_year else 30) for own, late in pairs):
            found, sizeless = acquired, plain
    return [
        each
        and each._replace(
            before=name[: len(each.before)], after=name[len(name) - len(each.after) :]
        )
        for name, each in zip(names, _as_acquired(sizeless, found), strict=True)
    ]


def _hidden(pattern: re.Pattern[str], name: str) -> str:
    return pattern.sub(lambda match: "#" * len(match[0]), name)


def _as_acquired(names: Sequence[str], found: list[Dated | None]) -> list[Dated | None]:
    """A day is that of processing if the names also hold earlier periods, which tell them apart."""
    days = list(filter(None, found))
    if len(days) < len(names) or len(names) < 2:
        return found
    rest = [
        each.before.ljust(len(name) - len(each.after), "#") + each.after
        for name, each in zip(names, days, strict=True)
    ]
    periods = list(filter(None, _read(rest, _PERIODS)))
    n_periods, n_days = (len({each.day for each in dated}) for dated in (periods, days))
    if len(periods) == len(days) and n_periods >= max(n_days, 2):
        periods = [
            own._replace(only_year=len(text) - len(own.before + own.after) == 4)
            for text, own in zip(rest, periods, strict=True)
        ]
        pairs = zip(days, periods, strict=True)
        if all((late.day - own.day).days > (366 if own.only_year else 92) for late, own in pairs):
            return list(periods)
    return _by_parts_of_months(names, days) or found


def _by_parts_of_months(names: Sequence[str], found: list[Dated]) -> list[Dated | None]:
    """Days of one digit that go only up to 3 or 6 count dekads or pentads. Else nothing."""
    spelled = (name[: len(name) - len(each.after)] for name, each in zip(names, found, strict=True))
    days, months = {each.day.day for each in found}, {each.day.replace(day=1) for each in found}
    is_named = re.search("(?i)dekad|pentad|chirps", names[0])
    are_parts = len(days) == max(days) and len(days) in _PARTS_OF_A_MONTH
    if not (are_parts and (is_named or len(months) > 1)):
        return []
    if not all(re.search(r"\D\d\d\D\d$", text) for text in spelled):
        return []
    parts, length = _PARTS_OF_A_MONTH[len(days)]
    logger.warning(
        "%r and the others are read as %s. If they are days, pass date_format=.", names[0], parts
    )
    return [
        each._replace(day=each.day + timedelta((length - 1) * (each.day.day - 1))) for each in found
    ]


def _finest(names: Sequence[str]) -> list[Dated | None]:
    if _most(found := _read(names, [*_DEKADS, *_DAYS])):
        return found
    day_first, month_first = (_read(names, [pattern]) for pattern in _EITHER_ORDER)
    if _most(day_first) or _most(month_first):
        if day_first != month_first and all(day_first) and all(month_first):
            raise ValueError(
                f"{names[0]} may have the day or the month first, like all the others; "
                "pass a format, such as date_format='%d-%m-%Y'"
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
            f"date_format={date_format!r} cannot be found in a name; "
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
    month = number("month", 3 * number("quarter", 1) - 2)
    if name := fields.get("month_name"):
        month = _MONTHS.index(name.lower()) + 1
    later, dekad = divmod(number("dekad", 1) - 1, 3)
    try:
        day = datetime(year, month + later, number("day", 1 + 10 * dekad))
        day += timedelta(number("day_of_year", 1) - 1)
    except ValueError:
        return None
    hours, text = number("hour", number("whole_hour")), match.string
    clock = timedelta(hours=hours, minutes=number("minute"), seconds=number("second"))
    dated = Dated(text[: match.start()], day, clock, text[match.end() :])
    return dated if day.year == year else None
