"""How times are stored."""

import xarray as xr

TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
"""CF's name for each of NumPy's units of time."""

CALENDAR_UNITS = "microseconds since 1970-01-01"
"""Whole numbers of these hold any cftime date exactly."""

DURATIONS = xr.coders.CFTimedeltaCoder(decode_via_units=False)
"""Reads as durations only what was written as such. Older xarray would take any "days" for one."""
