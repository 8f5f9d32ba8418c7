"""Sites of any type as positions on an axis, and the ticks that name them again."""

import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axis import Axis

from ..kernels.compiler.arrays import Floats
from .calendars import CalendarFormatter, CalendarLocator, to_days
from .style import label_of, width_of


class Scale(NamedTuple):
    """The type of the sites. Positions in time are in days, as are the slopes of a fit."""

    kind: str  # of the NumPy dtype
    calendar: str | None = None
    zone: datetime.tzinfo | None = None

    @classmethod
    def of(cls, sites: Any) -> "Scale":
        if isinstance(sites.dtype, pd.DatetimeTZDtype):
            return cls("M", zone=sites.dtype.tz)
        if sites.dtype != object:
            return cls(sites.dtype.kind)
        known = (site for site in np.asarray(sites).flat if not pd.isna(site))
        return cls("O", calendar=getattr(next(known, None), "calendar", None))

    def positions(self, sites: Any) -> Floats:
        """Floats, with NaN for a missing site."""
        if isinstance(sites.dtype, pd.DatetimeTZDtype):
            sites = pd.DatetimeIndex(getattr(sites, "data", sites)).tz_convert(None)
        sites = np.asarray(sites)
        if self.calendar:
            return to_days(sites, self.calendar)
        if self.kind == "M":
            sites = sites.astype("M8[us]") - np.datetime64(dates.get_epoch(), "us")
        return sites / np.timedelta64(1, "D") if self.kind in "Mm" else sites.astype(float)

    def label(self, sites: Any, default: str) -> str:
        text = label_of(sites, default)
        if self.kind == "m":
            return f"{text} [days]"
        return f"{text} ({self.zone})" if self.zone else text

    def set_ticks(self, axis: Axis) -> None:
        if self.calendar:
            axis.set_major_locator(CalendarLocator(self.calendar))
            axis.set_major_formatter(CalendarFormatter(self.calendar))
        elif self.kind == "M":
            axis.axis_date(self.zone)
            most = int(np.clip(1.3 * width_of(axis.axes), 4, 9)) if axis is axis.axes.xaxis else 9
            locator = dates.AutoDateLocator(self.zone, minticks=min(most - 3, 3), maxticks=most)
            axis.set_major_locator(locator)
            axis.set_major_formatter(dates.ConciseDateFormatter(locator, self.zone))
