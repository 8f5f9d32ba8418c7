"""Monitoring series against their pool.

A new scene's shared signal is the median by which it misses the forecasts of the pool's reference
series. Those are the sample that the history gave, so it does not depend on blocks.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..core.data import Data, make_data, plain
from ..core.method import Method
from ..core.solve import measure_noise
from ..kernels.compiler.arrays import Floats, Integers
from ..kernels.model.constants import LEVELS
from ..kernels.monitoring import state as fields
from ..kernels.monitoring.advance import Scenes
from ..pool.baseline import FEWEST_AT_A_SITE, cycles_of, deviation, median, shared_signal
from ..pool.model import FEWEST_POOLED
from .states import (
    TUNED,
    Log,
    States,
    Watch,
    advance,
    only_new,
    renumbered,
    some_of,
    surprises,
    take_history,
    valid_in,
)

FEWEST_FOR_NOISE = 64
"""In a smaller pool, each series learns its noise by itself."""

SURE = 4.7
"""Over the root of the count, this is four standard errors of a robust standard deviation."""

WALK = 0.03
"""By this share of the noise's variance, a level may drift in a gap, if the history cannot say."""

MOST_PATCHY, _OF_NORMAL = 1.3, {0.5: 0.6745, 0.75: 1.1503}


class Shared(NamedTuple):
    """What the series of a pool share at some scenes, in order."""

    common: Floats  # (T, D)
    r: Floats  # (T,): the factor on the variance of the noise

    def taken_from(self, scenes: Scenes) -> Scenes:
        return Scenes(scenes.x, plain(self.r[None]), scenes.y - self.common)


class PoolHistory(NamedTuple):
    """What a pool's history shows."""

    shared: Shared | None
    head: Floats | None  # of the state of a series that has too little history of its own
    last_priority: int  # among its reference series


def read_history(sample: Scenes, priorities: Any, has_common: bool, watch: Watch) -> PoolHistory:
    """From a sample of one pool's series."""
    y, shared, head = np.where(valid_in(sample)[..., None], sample.y, np.nan), None, None
    data, periods = make_data(sample.x, y, None), tuple(watch.periods)
    if has_common and len(y) >= FEWEST_POOLED:
        shared = Shared(shared_signal(data, periods), np.ones(y.shape[1]))
        y = y - shared.common
    if len(y) >= FEWEST_FOR_NOISE:
        rest = make_data(sample.x, y - cycles_of(sample.x, y, periods) if periods else y, None)
        noise = noise_levels(rest, watch.method)
        if shared is not None:
            shared.r[:] = site_factors(make_data(sample.x, rest.block.y / noise, None)) ** 2
        head = _head(np.where(np.isnan(y[..., 0]), np.nan, sample.x), y, noise, watch)
    return PoolHistory(shared, head, int(priorities.max()))


def noise_levels(data: Data, method: Method) -> Floats:
    """For each component, the median over the series of their noise, in units of their delta."""
    y, method = data.block.y, method.with_segments(method.model, 1)
    each = (Data(data.block._replace(y=plain(y[..., [j]])), True) for j in range(y.shape[2]))
    levels = np.array([median(measure_noise(one, method), 0)[0] for one in each])
    return np.where(levels > 0, levels, 1.0)


def site_factors(data: Data) -> Floats:
    """The factor (1 or N,) on the noise at each shared site: 1, unless it is surely noisier.

    Series that have jumped scatter more too, and that is no noise. So only the root counts.
    """
    x, y = data.block.x, data.block.y
    residuals = y - cycles_of(x, y, (), with_line=True)
    scatter = np.sqrt(np.mean(deviation(residuals, 0)[0] ** 2, axis=-1))
    count = np.count_nonzero(~np.isnan(y[..., 0]), axis=0).clip(1)
    limits = median(scatter, 0) * (1 + SURE / np.sqrt(count))
    if not (limits[0] > 0 and (scatter > limits).any()):
        return np.ones(1)
    return np.sqrt(np.fmax(scatter / limits, 1.0))


def _head(x: Floats, y: Floats, noise: Floats, watch: Watch) -> Floats | None:
    span = np.fmax.reduce(x, axis=1) - np.fmin.reduce(x, axis=1)
    head = np.zeros(watch.parts.means)
    head[fields.GAP] = np.median(span / (np.count_nonzero(~np.isnan(x), axis=1) - 1).clip(1))
    scatter = median(deviation(y - median(y, 1), 1), 0).ravel()
    head[fields.VARIANCE] = max(np.mean((scatter / noise) ** 2) - 1, 0)
    head[fields.WALK] = WALK
    head[[fields.STAGE, fields.WIDTH, fields.MEMORY]] = fields.POOLED, LEVELS, TUNED.memory
    head[[fields.TIME, fields.SHARED, fields.FLOOR]] = 1.0, 1.0, 0.25
    head[fields.HEAD + fields.UNIT :: 3] = noise
    return head if head[fields.GAP] > 0 else None


def _commons(filters: Floats, watch: Watch) -> Floats:
    """A view (S, D) of the latest shared signal."""
    return filters[:, fields.HEAD + fields.COMMON : watch.parts.means : 3]


def take_pooled_history(
    states: States,
    scenes: Scenes,
    keys: Integers,
    priorities: Any,
    pools: Mapping[int, PoolHistory],
    watch: Watch,
) -> Log:
    log = []
    for key in np.unique(keys).tolist():
        rows = np.flatnonzero(keys == key)
        own, history = states.take(rows), some_of(scenes, rows)
        shared, head, last_priority = pools.get(key, PoolHistory(None, None, 0))
        if head is not None:
            own.filters[:, fields.STAGE] = head[fields.STAGE]
            own.filters[:, fields.ORIGIN : len(head)] = head[fields.ORIGIN :]
        if shared is not None:
            history = shared.taken_from(history)
            own.filters[:, fields.POOL] = key
            is_seen = valid_in(history).any(axis=1)
            own.filters[:, fields.REFERENCE] = is_seen & (priorities[rows] <= last_priority)
            _commons(own.filters, watch)[:] = shared.common[~np.isnan(scenes.x[0])][-1]
        log += renumbered(take_history(own, history, watch), rows)
        states.put(rows, own)
    return log


def find_shared(references: States, scenes: Scenes, watch: Watch) -> dict[int, Shared]:
    """For each pool, by running its reference series through the new scenes."""
    keys, scenes, found = references.filters[:, fields.POOL], only_new(references, scenes)[0], {}
    for key in np.unique(keys).tolist():
        rows = np.flatnonzero(keys == key)
        own, y = references.take(rows), scenes.y[rows]
        shared = Shared(np.empty(y.shape[1:]), np.ones(y.shape[1]))
        latest = _commons(own.filters, watch)[0].copy()
        for t in range(y.shape[1]):
            scene = Scenes(plain(scenes.x[:1, [t]]), np.ones((1, 1)), plain(y[:, [t]]))
            missed, sigma = np.moveaxis(surprises(own, scene, watch), 1, 0)
            if np.count_nonzero(~np.isnan(missed[:, 0])) >= FEWEST_AT_A_SITE:
                latest = median(missed, 0)[0]
                shared.r[t] = _noisier((missed - latest) / sigma)
            shared.common[t] = latest
            advance(own, Shared(shared.common[[t]], shared.r[[t]]).taken_from(scene), watch)
        found[int(key)] = shared
    return found


def _noisier(z: Floats) -> float:
    """The factor on a scene's variance. Haze is patchy, so its upper quartile tells it best.

    Series that have changed scatter more too, and that is no noise. So the median sets a limit.
    """
    if not len(z := z[~np.isnan(z[:, 0])]):
        return 1.0
    middle, upper = np.quantile(abs(z), list(_OF_NORMAL)) / list(_OF_NORMAL.values())
    return max(min(upper, MOST_PATCHY * middle) / (1 + SURE / np.sqrt(len(z))), 1.0) ** 2


def take_scenes(states: States, scenes: Scenes, pools: Mapping[int, Shared], watch: Watch) -> Log:
    """`scenes` holds only what is new."""
    keys, log = states.filters[:, fields.POOL], []
    for key in np.unique(keys).tolist() if pools else [-1]:
        rows = np.flatnonzero((keys == key) | (not pools))
        is_all = len(rows) == len(keys)
        own, new = (states, scenes) if is_all else (states.take(rows), some_of(scenes, rows))
        if (shared := pools.get(key)) is not None and len(shared.r):
            new, _commons(own.filters, watch)[:] = shared.taken_from(new), shared.common[-1]
        log += renumbered(advance(own, new, watch), rows)
        if not is_all:
            states.put(rows, own)
    return log
