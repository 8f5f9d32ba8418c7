"""The states of a block of series. Sites are offsets from the origin 0, whenever they arrive."""

from typing import Any, NamedTuple

import numpy as np

from ..core.axis import NUMBERS
from ..core.data import make_data, pick, plain
from ..core.families import count_noise, unlink
from ..core.model import begin_states, estimate
from ..kernels.compiler.arrays import Flags, Floats, Integers
from ..kernels.first_state import Kept
from ..kernels.model import constants
from ..kernels.monitoring import alerts as columns
from ..kernels.monitoring import state as fields
from ..kernels.monitoring.advance import HUGE, Scenes, advance_block
from ..kernels.monitoring.state import N_STATES, SCALARS, parts_of
from ..kernels.records import CHOSEN_PERIOD
from ..options.request import AUTO
from ..pool.baseline import varies
from .watch import TUNED, Watch, read_watch

TAIL = 2
"""So many last samples of a history count as new, since a step there would pass for outliers."""

WALK = 0.03
"""By this share of the noise's variance, a level may drift in a gap, if the history cannot say."""

_ONE, _NO_SURPRISES = np.ones((1, 1)), np.empty((0, 2, 0))


class States(NamedTuple):
    """They are changed in place."""

    filters: Floats  # (S, F)
    alerts: Floats  # (S, CHANGE + D)

    def take(self, rows: Integers) -> "States":
        return States(self.filters[rows], self.alerts[rows])

    def put(self, rows: Integers, part: "States") -> None:
        self.filters[rows], self.alerts[rows] = part

    def each(self, field: int) -> Floats:
        """A view (S, D) of a number that each component has."""
        end = fields.HEAD + fields.OWN * (self.alerts.shape[1] - columns.CHANGE)
        return self.filters[:, fields.HEAD + field : end : fields.OWN]


Log = list[Floats]
"""Confirmed alerts. Each row has the number of its series in place of ALERT."""


def new_states(n_series: int, watch: Watch) -> States:
    alerts = np.zeros((n_series, columns.CHANGE + watch.n_components))
    filters, _ = states = States(np.zeros((n_series, watch.parts.end)), alerts)
    filters[:, [fields.UNTIL, fields.POOL, fields.USUAL, fields.PERIOD]] = -np.inf, -1, 1, np.nan
    alerts[:, columns.LOCATION :] = np.nan
    states.each(fields.WEIGHT)[:] = 1.0
    _forget_levels(states)
    return states


def _forget_levels(states: States) -> None:
    states.filters[:, fields.SMALL_STEP] = states.each(fields.BASE)[:] = np.nan


def from_format_1(old: Floats, alerts: Floats, watch: Watch) -> States:
    """It lacked the head from USUAL on, each component's numbers from WEIGHT on, and delta."""
    n, parts = watch.n_components, watch.parts
    states, means = new_states(len(old), watch), fields.USUAL + fields.WEIGHT * n
    filters, is_waiting = states.filters, old[:, fields.STAGE] == fields.WAITING
    states.alerts[:], filters[:, : fields.USUAL] = alerts, old[:, : fields.USUAL]
    filters[:, fields.IS_PROVISIONAL] = alerts[:, columns.ALERT] == columns.PROVISIONAL
    for field in range(fields.WEIGHT):
        states.each(field)[:] = old[:, fields.USUAL + field : means : fields.WEIGHT]
    states.each(fields.SWING)[:] = np.nan
    length = parts.pending - parts.means + fields.MOST_PENDING * (2 + n)
    filters[~is_waiting, parts.means : parts.means + length] = old[~is_waiting, means:][:, :length]
    waiting = old[is_waiting, means:][:, : fields.FEWEST * (1 + n)]
    samples = np.insert(waiting, np.arange(1, waiting.shape[1], 1 + n), 1.0, axis=1)
    filters[is_waiting, parts.means : parts.means + samples.shape[1]] = samples
    return states


def in_order(x: Floats, y: Floats, delta: Floats | None = None) -> Scenes:
    """`delta` is (1 or S, 1 or T)."""
    x, delta = np.where(np.isfinite(x), x, np.nan), _ONE if delta is None else delta
    delta = np.broadcast_to(delta, (len(delta), x.shape[1]))
    if not (x[:, 1:] >= x[:, :-1]).all():
        order = np.argsort(x, axis=1, kind="stable")
        x, delta = np.take_along_axis(x, order, 1), np.take_along_axis(delta, order, 1)
        y = np.take_along_axis(y, order[..., None], 1)
    shape = 1, x.shape[1]
    return Scenes(plain(x), plain(delta), plain(y), np.ones(shape), np.empty((*shape, 0)))


def some_of(scenes: Scenes, rows: Integers) -> Scenes:
    return Scenes._make(pick(each, rows) for each in scenes)._replace(y=scenes.y[rows])


def valid_in(scenes: Scenes) -> Flags:
    return (abs(scenes.y) < HUGE).all(axis=2) & ~np.isnan(scenes.x) & _has_delta(scenes)


def _has_delta(scenes: Scenes) -> Flags:
    return (scenes.delta > 1 / HUGE) & (scenes.delta < HUGE)


def _only(scenes: Scenes, chosen: Any) -> Scenes:
    return scenes._replace(y=np.where(chosen[..., None], scenes.y, np.nan))


def is_watched(filters: Floats) -> Flags:
    return filters[..., fields.STAGE] == fields.WATCHED


# Learning from a history.


def weigh(scenes: Scenes, watch: Watch) -> tuple[Floats, Floats]:
    """The samples' variances (1 or S, T), and each series' USUAL and OVERDISPERSION (S, 2)."""
    valid, found = valid_in(scenes), np.tile([0.0, 1.0], (len(scenes.y), 1))
    variances = np.where(_has_delta(scenes), scenes.delta, 1.0) ** 2
    if watch.method.has_own_noise:
        counts = unlink(watch.method.family, _only(scenes, valid).y)
        block = make_data(scenes.x, counts, scenes.delta).block
        variances, found = count_noise(block, watch.method.family)
    with np.errstate(invalid="ignore"):
        usual = valid.sum(axis=1) / (valid / variances).sum(axis=1) / found[:, 1]
    return variances, np.c_[np.nan_to_num(usual, nan=1.0), found[:, 0]]


def make_ready(states: States, rows: Any, gap: Any, variance: Any, floor: float) -> None:
    """For series that cannot set their own parameters. `variance` is that of their cycle."""
    head = {fields.STAGE: fields.READY, fields.GAP: gap, fields.VARIANCE: variance}
    head |= {fields.WIDTH: constants.LEVELS, fields.WALK: WALK, fields.MEMORY: TUNED.memory}
    for field, value in (head | {fields.TIME: 1, fields.SHARED: 1, fields.FLOOR: floor}).items():
        states.filters[rows, field] = value


def gaps_of(scenes: Scenes) -> Floats:
    """The mean one of each series."""
    x = np.where(valid := valid_in(scenes), scenes.x, np.nan)
    return (np.fmax.reduce(x, axis=1) - np.fmin.reduce(x, axis=1)) / (valid.sum(axis=1) - 1).clip(1)


def take_history(
    states: States, scenes: Scenes, watch: Watch, weights: tuple[Floats, Floats] | None = None
) -> Log:
    """Series with enough samples set their own parameters. Others wait, or have their pool's."""
    valid, watch = valid_in(scenes), watch._replace(is_history=True)
    variances, own = weights or weigh(scenes, watch)
    states.filters[:, [fields.USUAL, fields.OVERDISPERSION]] = own
    left = valid[:, ::-1].cumsum(axis=1)[:, ::-1]
    body, tail = _only(scenes, valid & (left > TAIL)), _only(scenes, valid & (left <= TAIL))
    if len(rows := np.flatnonzero(valid.sum(axis=1) >= fields.FEWEST)):
        part, history = states.take(rows), some_of(body, rows)
        _learn(part, history, pick(variances, rows) * history.r, watch)
        states.put(rows, part)
        rows = rows[part.filters[:, fields.STAGE] != fields.READY]
        states.filters[rows, fields.N_SAMPLES] = valid[rows].sum(axis=1) - TAIL
        body.y[rows] = np.nan
    advance(states, body, watch._replace(min_change=np.inf, holds=False))
    _forget_levels(states)
    return advance(states, tail, watch)


def _learn(states: States, history: Scenes, variances: Floats, watch: Watch) -> None:
    """A series that is constant is only made ready, and one that is unusable stays as it is."""
    filters, is_varied = states.filters, varies(history.y)
    rows, is_weighed = np.flatnonzero(is_varied.any(axis=1)), (variances != 1).any()
    data = make_data(history.x, history.y, np.sqrt(variances) if is_weighed else None)
    data = data._replace(has_delta=watch.method.has_own_noise)
    periods = watch.periods[None] * watch.method.x_unit
    if watch.method.period == AUTO and len(rows):
        unsought = rows[np.isnan(filters[rows, fields.PERIOD])]
        found = estimate(data.take(unsought), watch.method)[0].choice[:, CHOSEN_PERIOD]
        filters[unsought, fields.PERIOD] = found / watch.method.x_unit
        periods = filters[:, [fields.PERIOD]] * watch.method.x_unit
        has_cycle = periods[rows, 0] < np.inf
        _begin(filters, rows[~has_cycle], data, periods[:1, :0], watch)
        rows = rows[has_cycle]
    _begin(filters, rows, data, periods, watch)

    is_learnt, usual = is_watched(filters), filters[:, [fields.USUAL]]
    has_scale = watch.has_delta or watch.method.has_own_noise
    is_constant = ~is_varied.any(axis=1) & ((gaps := gaps_of(history)) > 0)
    make_ready(states, is_constant, gaps[is_constant], 0.0, 1.0 if has_scale else 1e-4)
    np.copyto(states.each(fields.UNIT), np.sqrt(usual) * has_scale, where=~is_varied)
    np.copyto(states.each(fields.CENTRE), np.fmax.reduce(history.y, axis=1), where=~is_varied)
    if has_scale:  # The noise is no less than was given.
        floor = np.mean(usual[is_learnt] / states.each(fields.UNIT)[is_learnt] ** 2, axis=1)
        for field in fields.FLOOR, watch.parts.filter + fields.NOISE_PLACE:
            filters[is_learnt, field] = np.maximum(filters[is_learnt, field], floor)


def _begin(filters: Floats, rows: Integers, data: Any, periods: Floats, watch: Watch) -> None:
    """Run the default's model. A series without a cycle keeps zeros in place of its waves."""
    if not len(rows):
        return
    whole, n, is_plain = watch.parts, watch.n_components, periods.shape[1] < len(watch.periods)
    parts = parts_of(0, n) if is_plain else whole
    own = np.zeros((len(rows), parts.end))
    own[:, : parts.means] = filters[rows, : parts.means]
    tuning, kept = constants.TUNED._replace(red=TUNED.choice), Kept(own, parts, TUNED.memory)
    begin_states(data.take(rows), watch.method, pick(periods, rows), tuning, kept)
    each = N_STATES + whole.filter - whole.means
    means = whole.pending - each * np.arange(n, 0, -1)[:, None] + np.arange(N_STATES)
    places = np.r_[: whole.means, whole.filter + np.arange(len(SCALARS)), means.ravel()]
    places = places if is_plain else np.arange(whole.pending)
    filters[rows[:, None], places] = own[:, : parts.pending]


# Going on.


def advance(states: States, scenes: Scenes, watch: Watch) -> Log:
    rule, work, log = watch.rule(), watch.workspace(), list[Floats]()
    rows, cursors, part = np.arange(len(scenes.y)), np.zeros(len(scenes.y), np.int64), states
    while len(rows):
        advance_block(*part, scenes, rule, work, cursors, _NO_SURPRISES)
        stopped = np.flatnonzero(cursors <= scenes.x.shape[1])
        is_ready = part.filters[stopped, fields.STAGE] == fields.WAITING
        alerted = stopped[~is_ready]
        log.append(np.column_stack([rows[alerted], part.alerts[alerted, columns.N_ALERTS :]]))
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
    samples = own.filters[:, start:][:, : fields.FEWEST * (2 + watch.n_components)].copy()
    samples = samples.reshape(len(rows), fields.FEWEST, -1)
    counts, common = own.filters[:, fields.N_SAMPLES].copy(), own.each(fields.COMMON).copy()
    own.filters[:, start:] = own.filters[:, fields.N_PENDING] = own.each(fields.COMMON)[:] = 0
    history = in_order(samples[..., 0], samples[..., 2:], samples[..., 1])
    log = take_history(own, history, watch)
    own.filters[:, fields.N_SAMPLES], own.each(fields.COMMON)[:] = counts, common
    states.put(rows, own)
    return log


def renumbered(log: Log, rows: Integers) -> Log:
    """For a log of these series, among all."""
    return [np.column_stack([rows[each[:, 0].astype(int)], each[:, 1:]]) for each in log]


def surprises(states: States, scene: Scenes, watch: Watch) -> Floats:
    """(S, 2, D): by how much one scene misses the forecasts, and their standard deviations."""
    out = np.full((len(scene.y), 2, watch.n_components), np.nan)
    cursors = np.zeros(len(scene.y), int)
    copies = states.filters.copy(), states.alerts
    advance_block(*copies, scene, watch.rule(), watch.workspace(), cursors, out)
    return out


def compile_monitor() -> None:
    watch = read_watch(NUMBERS, 1, {})
    y = np.sin(np.arange(2.0 * fields.FEWEST) ** 2)[None, :, None]
    advance(new_states(1, watch), in_order(np.arange(2.0 * fields.FEWEST)[None], y), watch)
