"""How times are stored, and counted in years."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
"""CF's name for each of NumPy's units of time."""

CALENDAR_UNITS = "microseconds since 1970-01-01"
"""Whole numbers of these hold any cftime date exactly."""

DURATIONS = xr.coders.CFTimedeltaCoder(decode_via_units=False)
"""Reads as durations only what was written as such. Older xarray would take any "days" for one."""


def decimal_years(dates: NDArray[Any]) -> NDArray[np.float64]:
    """The year, plus the share of it that has passed in the dates' own calendar."""
    if dates.dtype.kind == "M":
        years = dates.astype("M8[Y]")
        start, stop = (each.astype("M8[s]") for each in (years, years + np.timedelta64(1, "Y")))
        return 1970 + years.astype(float) + (dates.astype("M8[s]") - start) / (stop - start)
    codes, distinct = pd.factorize(dates)
    return np.array([_decimal_year(date) for date in distinct], float)[codes]


def _decimal_year(date: Any) -> float:
    start = date.replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    stop = (start + datetime.timedelta(days=370)).replace(day=1)
    return date.year + (date - start) / (stop - start)
