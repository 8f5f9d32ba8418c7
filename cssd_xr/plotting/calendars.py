"""Ticks for the calendars of cftime, which Matplotlib does not know."""

from collections.abc import Sequence
from typing import Any

import cftime
import numpy as np
import pandas as pd
from matplotlib.ticker import Formatter, Locator, MaxNLocator

from ..kernels.compiler.arrays import Floats

_UNITS = "days since 1970-01-01"
_MOST_TICKS = 6
_CLOCK_STEPS = np.array([1, 5, 15, 60, 300, 900, 3600, 10_800, 21_600, 43_200]) / 86_400


def to_days(dates: Any, calendar: str) -> Floats:
    known = ~pd.isna(dates)
    days = np.full(dates.shape, np.nan)
    if known.any():
        days[known] = cftime.date2num(dates[known], _UNITS, calendar)
    return days


class CalendarLocator(Locator):
    """Ticks at round years, months, days or hours, whichever suit the view."""

    def __init__(self, calendar: str) -> None:
        self.calendar = calendar

    def __call__(self) -> Any:
        assert self.axis is not None
        return self.tick_values(*sorted(self.axis.get_view_interval()))

    def tick_values(self, vmin: float, vmax: float) -> Any:
        if vmax - vmin < 2:
            return _multiples(vmin, vmax)
        if vmax - vmin < 90:
            return MaxNLocator(4, integer=True).tick_values(vmin, vmax)
        first, last = cftime.num2date([vmin, vmax], _UNITS, self.calendar)
        if vmax - vmin < 1000:
            step = next(step for step in (1, 2, 3, 6) if vmax - vmin < 31 * step * _MOST_TICKS)
            starts = [
                (year, month)
                for year in range(first.year, last.year + 1)
                for month in range(1, 13, step)
            ]
        else:
            rounder = MaxNLocator(_MOST_TICKS, integer=True, steps=[1, 2, 5, 10])
            starts = [(int(year), 1) for year in rounder.tick_values(first.year, last.year)]
        inside = (first.year, first.month), (last.year, last.month)
        ticks = [
            cftime.datetime(year, month, 1, calendar=self.calendar)
            for year, month in starts
            if inside[0] <= (year, month) <= inside[1] and (year > 0 or first.has_year_zero)
        ]
        return to_days(np.array(ticks, object), self.calendar)


def _multiples(first: float, last: float) -> Floats:
    """A few round times of day between two positions."""
    step = _CLOCK_STEPS[np.searchsorted(_CLOCK_STEPS, (last - first) / 4)]
    return np.arange(np.ceil(first / step), np.floor(last / step) + 1) * step


class CalendarFormatter(Formatter):
    """Dates, without the trailing fields in which all ticks are round."""

    def __init__(self, calendar: str) -> None:
        self.calendar = calendar

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        seconds = np.rint(np.multiply(values, 86_400)).astype(np.int64)
        dates = cftime.num2date(seconds, _UNITS.replace("days", "seconds"), self.calendar)
        texts = [date.strftime("%Y-%m-%d %H:%M:%S") for date in dates]
        for ending in (":00", " 00:00", "-01", "-01"):
            if not all(text.endswith(ending) for text in texts):
                break
            texts = [text.removesuffix(ending) for text in texts]
        return texts
