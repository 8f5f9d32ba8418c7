"""The states of a block of series. Sites are offsets from the origin 0, whenever they arrive."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..core.axis import NUMBERS, Axis
from ..core.data import make_data, pick, plain
from ..core.filters import least_change, read_filters
from ..core.method import Method, request_for
from ..core.model import begin_states
from ..kernels.compiler.arrays import Flags, Floats, Integers
from ..kernels.first_state import Kept
from ..kernels.model import constants
from ..kernels.model.state import HARMONICS
from ..kernels.monitoring import advance as columns
from ..kernels.monitoring import state as fields
from ..kernels.monitoring.advance import FilterWorkspace, Rule, Scenes, Tuning, advance_block
from ..kernels.monitoring.state import Parts, parts_of
from ..kernels.workspace import allocate_filter
from ..options.request import AUTO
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

    @property
    def periods(self) -> Floats:
        """In the units of the sites."""
        return np.array(self.method.periods, float) / self.method.x_unit

    @property
    def parts(self) -> Parts:
        return parts_of(2 * HARMONICS * len(self.periods), self.n_components)

    @property
    def keywords(self) -> dict[str, Any]:
        """Those that `read_watch` reads as this again."""
        found = {name: self.method.keywords[name] for name in ("period", "model")}
        found |= {"false_alarm": self.false_alarm}
        return found | {"direction": self.direction, "min_change": self.min_change}

    def silent(self) -> "Watch":
        """It adapts to steps, and raises no alert."""
        return self._replace(min_change=np.inf)

    def rule(self) -> Rule:
        model, sign = self.method.model, {None: 0.0, "down": -1.0, "up": 1.0}[self.direction]
        span = _YEAR / self.method.x_unit if self.is_dated else 0.0
        rate = float(-np.log1p(-self.false_alarm) * (1 + abs(sign)))
        least = least_change(self.min_change), isinstance(self.min_change, str)
        return Rule(self.periods, span, rate, sign, *least, self.parts, model == "constant", TUNED)

    def workspace(self) -> FilterWorkspace:
        orders = np.tile(np.arange(1.0, HARMONICS + 1).repeat(2), len(self.periods))
        return allocate_filter(self.n_components, len(self.periods), orders**-constants.OVERTONE)


def read_watch(axis: Axis, n_components: int, keywords: Mapping[str, Any]) -> Watch:
    given = {name: keywords[name] for name in ("model", "period") if keywords.get(name) is not None}
    method = Method.of(request_for("fit", given, axis, n_components))
    if method.period == AUTO:
        raise ValueError(
            "A monitor needs the length of its cycle, such as period='365.25D'. "
            "To find it, fit the history with period='auto'."
        )
    filters = read_filters({name: keywords.get(name) for name in ("direction", "min_change")})
    rate = keywords.get("false_alarm")
    rate = FALSE_ALARM if rate is None else read_value("false_alarm", rate, False)
    least = (
        filters.min_change
        if isinstance(filters.min_change, str)
        else float(filters.min_change or 0)
    )
    return Watch(method, n_components, axis.is_time, rate, filters.direction, least)


TAIL = 2
"""So many last samples of a history count as new, since a step there would pass for outliers."""

_ONE, _NO_SURPRISES = np.ones((1, 1)), np.empty((0, 2, 0))


class States(NamedTuple):
    """They are changed in place."""

    filters: Floats  # (S, F)
    alerts: Floats  # (S, CHANGE + D)

    def take(self, rows: Integers) -> "States":
        return States(self.filters[rows], self.alerts[rows])

    def put(self, rows: Integers, part: "States") -> None:
        self.filters[rows], self.alerts[rows] = part


Log = list[Floats]
"""Confirmed alerts. Each row has the number of its series in place of ALERT."""


def new_states(n_series: int, watch: Watch) -> States:
    filters = np.zeros((n_series, watch.parts.end))
    alerts = np.zeros((n_series, columns.CHANGE + watch.n_components))
    filters[:, fields.UNTIL], filters[:, fields.POOL] = -np.inf, -1
    alerts[:, columns.LOCATION :] = np.nan
    return States(filters, alerts)


def in_order(x: Floats, y: Floats) -> Scenes:
    x = np.where(np.isfinite(x), x, np.nan)
    if not (x[:, 1:] >= x[:, :-1]).all():
        order = np.argsort(x, axis=1, kind="stable")
        x, y = np.take_along_axis(x, order, 1), np.take_along_axis(y, order[..., None], 1)
    return Scenes(plain(x), np.ones((1, x.shape[1])), plain(y))


def some_of(scenes: Scenes, rows: Integers) -> Scenes:
    return Scenes(pick(scenes.x, rows), pick(scenes.r, rows), scenes.y[rows])


def valid_in(scenes: Scenes) -> Flags:
    return (abs(scenes.y) < 1e150).all(axis=2) & ~np.isnan(scenes.x)


def only_new(states: States, scenes: Scenes) -> tuple[Scenes, int]:
    """Without the samples that are not newer than their state, and the number of valid ones."""
    until, late = states.filters[:, fields.UNTIL, None], 0
    until = until[:1] if len(scenes.x) == 1 and (until == until[:1]).all() else until
    if (is_old := scenes.x <= until).any():
        late = int(np.count_nonzero(is_old & valid_in(scenes)))
        scenes = scenes._replace(x=np.where(is_old, np.nan, scenes.x))
    latest = np.fmax.reduce(scenes.x, axis=1, initial=-np.inf)
    states.filters[:, fields.UNTIL] = np.maximum(states.filters[:, fields.UNTIL], latest)
    return scenes, late


def take_history(states: States, scenes: Scenes, watch: Watch) -> Log:
    """Series with enough samples set their own parameters. Others wait, or have their pool's."""
    valid = valid_in(scenes)
    left = valid[:, ::-1].cumsum(axis=1)[:, ::-1]
    body, tail = (
        scenes._replace(y=np.where((valid & chosen)[..., None], scenes.y, np.nan))
        for chosen in (left > TAIL, left <= TAIL)
    )
    if len(rows := np.flatnonzero(valid.sum(axis=1) >= fields.FEWEST)):
        own, filters = some_of(body, rows), states.filters[rows]
        delta = None if (own.r == 1).all() else np.sqrt(own.r)
        data = make_data(own.x, own.y, delta)._replace(has_delta=False)
        tuning = constants.TUNED._replace(red=TUNED.choice)
        begin_states(data, watch.method, tuning, Kept(filters, watch.parts, TUNED.memory))
        filters[:, fields.N_SAMPLES] = valid[rows].sum(axis=1) - TAIL
        states.filters[rows], body.y[rows] = filters, np.nan
    advance(states, body, watch.silent())
    return advance(states, tail, watch)


def advance(states: States, scenes: Scenes, watch: Watch) -> Log:
    rule, work, log = watch.rule(), watch.workspace(), list[Floats]()
    rows, cursors, part = np.arange(len(scenes.y)), np.zeros(len(scenes.y), np.int64), states
    while len(rows):
        advance_block(*part, scenes, rule, work, cursors, _NO_SURPRISES)
        stopped = np.flatnonzero(cursors <= scenes.x.shape[1])
        is_ready = part.filters[stopped, fields.STAGE] == fields.WAITING
        log.append(
            np.column_stack([rows[stopped], part.alerts[stopped, columns.N_ALERTS :]])[~is_ready]
        )
        if len(ready := stopped[is_ready]):
            log += renumbered(_join(part, ready, watch), rows[ready])
        if part is not states:
            states.put(rows, part)
        rows, cursors = rows[stopped], cursors[stopped]
        part, scenes = part.take(stopped), some_of(scenes, stopped)
    return log


def _join(states: States, rows: Integers, watch: Watch) -> Log:
    """These series have waited until they had a history. If that is unusable, they wait anew."""
    own, start = states.take(rows), watch.parts.means
    samples = own.filters[:, start:][:, : fields.FEWEST * (1 + watch.n_components)].copy()
    samples = samples.reshape(len(rows), fields.FEWEST, -1)
    counts = own.filters[:, fields.N_SAMPLES].copy()
    own.filters[:, start:] = own.filters[:, fields.N_PENDING] = 0
    log = take_history(own, in_order(samples[..., 0], samples[..., 1:]), watch)
    own.filters[:, fields.N_SAMPLES] = counts
    states.put(rows, own)
    return log


def renumbered(log: Log, rows: Integers) -> Log:
    """For a log of these series, among all."""
    return [np.column_stack([rows[each[:, 0].astype(int)], each[:, 1:]]) for each in log]


def surprises(states: States, scene: Scenes, watch: Watch) -> Floats:
    """(S, 2, D): by how much one scene misses the forecasts, and their standard deviations."""
    out = np.full((len(scene.y), 2, watch.n_components), np.nan)
    advance_block(
        *states, scene, watch.rule(), watch.workspace(), np.zeros(len(out), np.int64), out
    )
    return out


def is_watched(filters: Floats) -> Flags:
    return filters[..., fields.STAGE] == fields.WATCHED


def compile_monitor() -> None:
    watch = read_watch(NUMBERS, 1, {})
    y = np.sin(np.arange(2.0 * fields.FEWEST) ** 2)[None, :, None]
    advance(new_states(1, watch), in_order(np.arange(2.0 * fields.FEWEST)[None], y), watch)
