"""Monitoring series against their pool.

The history has the signal and the noise of a pooled fit. A new scene's shared signal is the median
by which it misses the forecasts of the pool's reference series. Those are the sample that the
history gave, so it does not depend on blocks.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..core.data import Data, make_data
from ..kernels.compiler.arrays import Flags, Floats, Integers
from ..kernels.monitoring import state as fields
from ..kernels.monitoring.advance import Scenes
from ..kernels.pool import WEIGHT
from ..options.values import warn
from ..pool.baseline import (
    FEWEST_AT_A_SITE,
    WEIGHT_SPREAD,
    Baseline,
    anomalies,
    cycles_of,
    deviation,
    median,
    noise_of,
    varies,
)
from ..pool.model import FEWEST_POOLED, Constraints, estimate_pool
from ..pool.sampling import FEWEST_VALID, by_key
from .states import (
    Log,
    States,
    advance,
    gaps_of,
    in_order,
    make_ready,
    renumbered,
    some_of,
    surprises,
    take_history,
    valid_in,
    weigh,
)
from .watch import Watch

FEWEST_FOR_NOISE = 64
"""In a smaller pool, each series learns its noise by itself."""

SURE = 4.7
"""Over the root of the count, this is four standard errors of a robust standard deviation."""

MOST_PATCHY, _OF_NORMAL = 1.3, {0.5: 0.6745, 0.75: 1.1503}

LEAST_WEIGHT = 0.3
"""A series that follows the shared signal less than this does not tell it."""

NEW = -2
"""The pool of a series that has joined a state. It goes to the only one, if there is but one."""


class PoolHistory(NamedTuple):
    """What a pool's history shows."""

    baseline: Baseline
    gap: float  # the usual one, if its series may start from the pool's noise; else NaN
    variance: float  # of their cycles, against their noise
    last_priority: int  # among its reference series
    n_references: int


def _may_refer(history: Scenes) -> Flags:
    return (valid_in(history).sum(axis=1) >= FEWEST_VALID) & varies(history.y).any(axis=1)


def _as_data(scenes: Scenes, variances: Floats) -> Data:
    y = np.where(valid_in(scenes)[..., None], scenes.y, np.nan)
    deviations = np.sqrt(variances) if (variances != 1).any() else None
    return make_data(scenes.x, y, deviations)._replace(has_delta=False)


@np.errstate(all="ignore")
def read_history(
    sample: Scenes, priorities: Any, asked: Constraints, watch: Watch
) -> PoolHistory | None:
    """From a sample of one pool's series. None if they are too few."""
    data = _as_data(sample, weigh(sample, watch)[0])
    if varies(data.block.y).any(axis=1).sum() < FEWEST_POOLED:
        return None
    baseline, y = estimate_pool(data, None, asked).baseline, data.block.y
    if baseline.common is not None:  # A fit leaves each series its velocity, but a forecast cannot.
        rest = median((y := y - baseline.common) - median(y, 1), 0)
        line = np.nan_to_num(cycles_of(sample.x, rest, (), with_line=True)[0])
        baseline, y = baseline._replace(common=baseline.common + line), y - line
    scatter = median(deviation(y - median(y, 1), 1), 0).ravel()
    variance = max(np.mean((scatter / (baseline.noise * baseline.typical_delta)) ** 2) - 1, 0)
    gap = np.median(gaps_of(sample)) if len(y) >= FEWEST_FOR_NOISE else np.nan
    count = int(_may_refer(sample).sum())
    return PoolHistory(baseline, float(gap), variance, int(priorities.max()), count)


def take_pooled_history(
    states: States,
    scenes: Scenes,
    keys: Integers,
    priorities: Any,
    pools: Mapping[int, PoolHistory | None],
    watch: Watch,
) -> None:
    """A series that may not be a reference has the highest priority that there is."""
    for key, rows in by_key(keys):
        own, history = states.take(rows), some_of(scenes, rows)
        weights, common, may_refer = weigh(history, watch), 0.0, _may_refer(history)
        if pool := pools.get(key):
            history, common = _by_pool(own, history, weights, pool, watch)
            if pool.baseline.common is not None:
                is_sampled = may_refer & (priorities[rows] <= pool.last_priority)
                own.filters[:, fields.POOL] = key
                own.filters[:, fields.REFERENCES] = pool.n_references * is_sampled
        take_history(own, history, watch, weights)
        own.each(fields.COMMON)[:] = common
        states.put(rows, own)


@np.errstate(all="ignore")
def _by_pool(
    states: States, history: Scenes, weights: tuple[Floats, Floats], pool: PoolHistory, watch: Watch
) -> tuple[Scenes, Any]:
    """Give series what their pool shows. Returns their history without its signal, and the last."""
    baseline, data, count = pool.baseline, _as_data(history, weights[0]), valid_in(history).sum(1)
    found, is_constant = anomalies(data, baseline), ~varies(data.block.y)
    noise = noise_of(found, baseline) * baseline.typical_delta
    is_constant &= (count >= FEWEST_VALID)[:, None]
    states.filters[:, fields.PERIOD] = max(baseline.periods, default=np.inf)
    if pool.gap > 0:
        weights[1][:, 0] = baseline.typical_delta**2
        make_ready(states, slice(None), pool.gap, pool.variance, 0.25)
        states.each(fields.UNIT)[:] = noise
    history = history._replace(r=history.r * baseline.factors**2)
    if baseline.common is None or baseline.weather is None:
        return history, 0.0
    # A weight that faint weather has set would leave too much of a large signal, or too little.
    shown = count[:, None] * (WEIGHT_SPREAD * baseline.weather.std(axis=0) / noise) ** 2
    own = 1 + np.nan_to_num((found.measures[..., WEIGHT] - 1) * shown / (shown + 1))
    own[is_constant] = 0.0
    common = baseline.common[~np.isnan(history.x[0])]
    states.each(fields.WEIGHT)[:], states.each(fields.SWING)[:] = own, common.std(axis=0)
    return history._replace(y=history.y - own[:, None] * baseline.common), common[-1]


# New scenes.


class Shared(NamedTuple):
    """What the series of a pool share at some sites, in order."""

    x: Floats  # (T,)
    common: Floats  # (T, D): NaN where too few series show it
    r: Floats  # (T,): the factor on the variance of the noise

    def added_to(self, scenes: Scenes) -> Scenes:
        places = np.searchsorted(self.x, scenes.x)
        places[np.r_[self.x, np.nan][places] != scenes.x] = len(self.x)
        common = np.pad(self.common, [(0, 1), (0, 0)], constant_values=np.nan)
        return scenes._replace(common=common[places], r=np.r_[self.r, 1.0][places])


def find_shared(references: States, scenes: Scenes, watch: Watch) -> dict[int, Shared]:
    """For each pool, by running its reference series through the new scenes."""
    keys, found = references.filters[:, fields.POOL], {}
    for key, rows in by_key(keys):
        own, new = references.take(rows), some_of(scenes, rows)
        if len(rows) < (whole := int(own.filters[:, fields.REFERENCES].max())):
            _warn_of_a_part(f"only {len(rows):,} of the {whole:,}")
        sites, deltas = (np.broadcast_to(each, new.y.shape[:2]) for each in (new.x, new.delta))
        is_new = valid_in(new) & (sites > own.filters[:, [fields.UNTIL]])
        x, everyone = np.unique(sites[is_new]), np.arange(len(rows))
        shared = Shared(x, np.full((len(x), watch.n_components), np.nan), np.ones(len(x)))
        for t, site in enumerate(x):
            first = (is_seen := is_new & (sites == site)).argmax(axis=1)
            y = np.where(is_seen.any(axis=1, keepdims=True), new.y[everyone, first], np.nan)
            scene = in_order(x[None, [t]], y[:, None], deltas[everyone, first, None])
            shared.common[t], shared.r[t] = _shared_at(own, surprises(own, scene, watch))
            advance(own, shared.added_to(scene), watch)
        found[int(key)] = shared
    return found


def _warn_of_a_part(held: str) -> None:
    warn(
        f"This is a part of a pooled state, with {held} series that tell its shared signal. So a "
        "change in most of the part may pass for that signal. Update the whole state, and then "
        "take the part; or begin a state for the part alone."
    )


def _shared_at(states: States, found: Floats) -> tuple[Any, float]:
    """One scene's signal and factor, from the `surprises` of the reference series.

    A gap in the clouds may show mostly series that have changed. So a signal far beyond those of
    the history needs most of the pool, if some series lie where the last one was.
    """
    weights = states.each(fields.WEIGHT)
    tells = ~np.isnan(found[:, 0, 0]) & (weights >= LEAST_WEIGHT).all(axis=1)
    if tells.sum() < FEWEST_AT_A_SITE:
        return np.nan, 1.0
    (missed, sigma), weights = np.moveaxis(found[tells], 1, 0), weights[tells]
    signals, last = missed / weights, median(states.each(fields.COMMON)[tells], 0)
    reach = 3 * np.hypot(median(sigma, 0), states.each(fields.SWING)[0])
    common, is_far = median(signals, 0), (abs(signals - last) > reach).any(axis=1)
    is_minor = 2 * is_far.sum() < len(tells) and (~is_far).sum() >= FEWEST_AT_A_SITE
    if is_minor and (abs(common - last) > reach).any():
        common = median(signals[~is_far], 0)
    return common[0], _noisier((missed - weights * common) / sigma)


def _noisier(z: Floats) -> float:
    """The factor on a scene's variance. Haze is patchy, so its upper quartile tells it best.

    Series that have changed scatter more too, and that is no noise. So the median sets a limit.
    """
    if not len(z := z[np.isfinite(z).all(axis=1)]):
        return 1.0
    middle, upper = np.quantile(abs(z), list(_OF_NORMAL)) / list(_OF_NORMAL.values())
    return max(min(upper, MOST_PATCHY * middle) / (1 + SURE / np.sqrt(len(z))), 1.0) ** 2


def take_scenes(states: States, scenes: Scenes, pools: Mapping[int, Shared], watch: Watch) -> Log:
    keys, log = states.filters[:, fields.POOL], []
    keys[keys == NEW] = next(iter(pools)) if len(pools) == 1 else -1
    unknown = Shared(np.empty(0), np.empty((0, watch.n_components)), np.empty(0))
    for key, rows in by_key(keys):
        is_all = len(rows) == len(keys)
        own, new = (states, scenes) if is_all else (states.take(rows), some_of(scenes, rows))
        if key >= 0 and key not in pools:
            _warn_of_a_part("none of the")
        new = pools.get(key, unknown).added_to(new) if key >= 0 else new
        log += renumbered(advance(own, new, watch), rows)
        if not is_all:
            states.put(rows, own)
    return log
