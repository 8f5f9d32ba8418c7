"""What the caller asks of a monitor, checked once."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...kernels.compiler.arrays import Floats
from ...kernels.model import constants
from ...kernels.model.state import HARMONICS, Terms
from ...kernels.monitoring.advance import Room, Rule
from ...kernels.monitoring.rivals import Tuning
from ...kernels.monitoring.state import Parts, parts_of
from ...kernels.workspace import allocate_room
from ..axis import Axis
from ..filters import read_filters
from ..parameters import read_value
from ..settings import AUTO, Settings, read_settings

FALSE_ALARM = 1e-4
TUNED = Tuning()

_YEAR = 365.25


class Watch(NamedTuple):
    settings: Settings
    n_components: int
    is_dated: bool
    false_alarm: float
    direction: str | None
    min_change: float

    @property
    def periods(self) -> Floats:
        """In the units of the sites."""
        return np.array(self.settings.periods, float) / self.settings.x_unit

    @property
    def parts(self) -> Parts:
        return parts_of(2 * HARMONICS * len(self.periods), self.n_components)

    @property
    def keywords(self) -> dict[str, Any]:
        """Those that `read_watch` reads as this again."""
        found = {name: self.settings.keywords[name] for name in ("period",)}
        found |= {"model": self.settings.model, "false_alarm": self.false_alarm}
        return found | {"direction": self.direction, "min_change": self.min_change}

    def silent(self) -> "Watch":
        """It adapts to steps, and raises no alert."""
        return self._replace(min_change=np.inf)

    def rule(self) -> Rule:
        model, sign = self.settings.model, {None: 0.0, "down": -1.0, "up": 1.0}[self.direction]
        changes = self.settings.counted_changes
        terms = Terms(
            model == "constant",
            model != "spline",
            1,
            True,
            True,
            changes,
            constants.TUNED._replace(red=TUNED.choice),
        )
        span = _YEAR / self.settings.x_unit if self.is_dated else 0.0
        rate = float(-np.log1p(-self.false_alarm) * (1 + abs(sign)))
        return Rule(self.periods, span, rate, sign, self.min_change, self.parts, terms, TUNED)

    def room(self) -> Room:
        orders = np.tile(np.arange(1.0, HARMONICS + 1).repeat(2), len(self.periods))
        return allocate_room(
            self.n_components, len(self.periods), orders**-constants.TUNED.overtone
        )


def read_watch(axis: Axis, n_components: int, keywords: Mapping[str, Any]) -> Watch:
    given = {name: keywords[name] for name in ("model", "period") if keywords.get(name) is not None}
    settings = read_settings(axis, n_components, given, is_fit=True)[0]
    if settings.period == AUTO:
        raise ValueError(
            "A monitor needs the length of its cycle, such as period='365.25D'. "
            "To find it, fit the history with period='auto'."
        )
    filters = read_filters({name: keywords.get(name) for name in ("direction", "min_change")})
    rate = keywords.get("false_alarm")
    rate = FALSE_ALARM if rate is None else read_value("false_alarm", rate, False)
    least = float(filters.min_change or 0)
    return Watch(settings, n_components, axis.is_time, rate, filters.direction, least)
