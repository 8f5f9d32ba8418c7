"""What a monitor is asked to watch for."""

import functools
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.axis import Axis, Clock
from ..core.filters import least_change, read_filters
from ..core.method import Method, request_for
from ..core.model import LOCAL_PERIODS
from ..kernels.compiler.arrays import Floats
from ..kernels.model import constants
from ..kernels.model.state import HARMONICS
from ..kernels.monitoring.pending import FilterWorkspace, Rule, Tuning
from ..kernels.monitoring.state import Parts, parts_of
from ..kernels.workspace import allocate_filter
from ..options.request import AUTO, FAMILIES
from ..options.values import read_value

FALSE_ALARM = 1e-4
TUNED = Tuning()

_YEAR = 365.25


class Watch(NamedTuple):
    method: Method
    n_components: int
    is_dated: bool
    false_alarm: float
    direction: str | None
    min_change: float | str
    zone: str | None  # whose clock a day and a week follow
    has_delta: bool  # or trials
    is_history: bool = False  # the samples are part of that
    holds: bool = False  # a step stays pending, and raises no alert

    @property
    def periods(self) -> Floats:
        """In the units of the sites. NaN stands for each series' own."""
        lengths = [np.nan] if self.method.period == AUTO else self.method.periods
        return np.array(lengths, float) / self.method.x_unit

    @property
    def parts(self) -> Parts:
        return parts_of(2 * HARMONICS * len(self.periods), self.n_components)

    @property
    def keywords(self) -> dict[str, Any]:
        """Those that `read_watch` reads as this again."""
        found = {name: self.method.keywords[name] for name in ("period", "model")}
        found |= {"family": self.method.family}
        names = "false_alarm", "direction", "min_change", "zone", "has_delta"
        return found | {name: getattr(self, name) for name in names}

    def rule(self) -> Rule:
        method, sign = self.method, {None: 0.0, "down": -1.0, "up": 1.0}[self.direction]
        span = _YEAR / method.x_unit if self.is_dated else 0.0
        starts, shifts = np.array([(-np.inf, 0.0), *method.clock]).T
        is_local = np.isin(self.periods * method.x_unit, LOCAL_PERIODS)
        return Rule(
            periods=self.periods,
            clocks=np.vstack([starts, is_local[:, None] * shifts]),
            span=span,
            horizon=1e6 * time.time() + span if self.is_dated else np.inf,
            false_alarms=float(-np.log1p(-self.false_alarm) * (1 + abs(sign))),
            sign=sign,
            min_change=least_change(self.min_change),
            is_relative=isinstance(self.min_change, str),
            parts=self.parts,
            flat=method.model == "constant",
            family=FAMILIES.index(method.family),
            is_history=self.is_history,
            holds=self.holds,
            tuning=TUNED,
        )

    def workspace(self) -> FilterWorkspace:
        orders = np.tile(np.arange(1.0, HARMONICS + 1).repeat(2), len(self.periods))
        return allocate_filter(self.n_components, orders**-constants.OVERTONE)


def read_watch(axis: Axis, n_components: int, keywords: Mapping[str, Any]) -> Watch:
    names = "model", "period", "family"
    given = {name: keywords[name] for name in names if keywords.get(name) is not None}
    zone = keywords.get("zone") or getattr(axis.zone, "key", getattr(axis.zone, "zone", None))
    method = Method.of(request_for("fit", given, axis, n_components))
    filters = read_filters({name: keywords.get(name) for name in ("direction", "min_change")})
    rate, least = keywords.get("false_alarm"), filters.min_change
    return Watch(
        replace(method, clock=_clock_of(zone) if zone and method.period else ()),
        n_components,
        axis.is_time,
        FALSE_ALARM if rate is None else read_value("false_alarm", rate, False),
        filters.direction,
        least if isinstance(least, str) else float(least or 0),
        zone,
        bool(keywords.get("has_delta")),
    )


@functools.cache
def _clock_of(zone: str) -> Clock:
    """From 1970 to 2100, and against UTC, so that it is the same for every update."""

    def ahead(hours: Any) -> Any:
        dates = pd.DatetimeIndex(hours.astype("M8[h]").astype("M8[us]"), tz="UTC")
        return dates.tz_convert(zone).tz_localize(None).asi8 - dates.asi8

    days = np.arange(0, 24 * 130 * _YEAR, 24, dtype=np.int64)
    hours = (days[:-1][np.diff(ahead(days)) != 0, None] + np.arange(25)).ravel()
    hours = np.r_[0, hours[1:][np.diff(ahead(hours)) != 0]]
    return tuple(zip((3.6e9 * hours).tolist(), (1.0 * ahead(hours)).tolist(), strict=True))
