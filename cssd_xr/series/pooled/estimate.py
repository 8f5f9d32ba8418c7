"""From a sample of a pool's series to what is usual for them."""

from typing import NamedTuple

import numpy as np

from ...kernels import records
from ...kernels.compiler.arrays import Floats, Integers
from ...kernels.records import Results
from ..block import Data, make_data, pick
from ..hints import HINTS
from ..prepare import Prepared
from ..search import fit_data
from ..settings import AUTO, BEAM, Settings
from .anomalies import Usual, anomalies
from .choice import choose_model
from .common import shared_signal
from .fit import Pool, fit_pooled
from .medians import median
from .noise import noise_levels, site_factors
from .null import estimate_null, savings

FEWEST_FOR_COMMON, FEWEST_FOR_NULL = 5, 64

PROBES, PROBE_VALUES = 96, 2**17
"""So many series, or as many as hold these values, are also judged by themselves, as a check."""

CLEAR_CHANCE, CLEAR_CHANGE = 1e-6, 3.0
"""A clear jump has a lower p-value, and changes the level by more than this many times the
series' own noise, which on real records lies above the pool's."""

MOST_CLEAR, MOST_MISSED = 0.3, 0.1
"""The null fails if more of the probes have a clear jump, and it misses more of those."""

COMMON_CHANGE, LASTING = 0.5, 0.1
"""A jump of the shared signal is reported from this many noise levels, unless it comes back within
this share of the sites, as after a frost."""

_HUGE = 1e150
"""Larger values are left out of the sample, since their squares overflow."""


class Wishes(NamedTuple):
    """What the caller has fixed."""

    settings: Settings  # for a series that is judged by itself
    min_size: int  # for one that is judged by the null
    model_is_open: bool
    common: bool
    exact: bool = True  # nothing was asked for that needs the beam search


def alone(wishes: Wishes, n_components: int) -> Pool:
    """For series that have nothing to go by."""
    return Pool(Usual(None, (), np.ones(n_components), None, False), wishes.settings)


def estimate_pool(sample: Data, smoothness: Floats | None, wishes: Wishes) -> Pool:
    """The series of the sample come in random order. `smoothness` is the caller's, or None."""
    (n_series, _, n_components), settings = sample.block.y.shape, wishes.settings
    pool, (data, back) = alone(wishes, n_components), _in_order(sample)
    if n_series < FEWEST_FOR_COMMON:
        return pool
    periods = _periods(data, settings)
    common = shared_signal(data, periods) if wishes.common else None
    usual = pool.usual._replace(common=common, periods=periods)
    rest = anomalies(data, usual)[0]
    levels = noise_levels(rest._replace(block=rest.block._replace(delta=np.ones((1, 1)))), settings)
    pool = pool._replace(usual=usual)
    if n_series >= FEWEST_FOR_NULL and wishes.exact:
        pool = _with_null(data, rest, levels, pool, smoothness, wishes)
    if common is not None and _jumps(data, common, levels, settings):
        pool = pool._replace(hints=pool.hints | HINTS["common_jump"].mask)

    delta = pool.usual.delta
    usual = pool.usual._replace(
        common=None if common is None else common[back],
        delta=delta if delta is None or len(delta) == 1 else delta[back],
    )
    return pool._replace(usual=usual)


def _in_order(data: Data) -> tuple[Data, Integers]:
    """With sorted sites, and NaN for all that is not valid. Also the way back for shared sites."""
    x, _, y, delta, _, known = data.block
    valid = np.isfinite(x) & (abs(y) < _HUGE).all(axis=2) & (delta > 0) & (delta < np.inf)
    x = np.where(np.isfinite(x), x, np.nan)
    order = np.argsort(x, axis=1, kind="stable")
    y = np.take_along_axis(np.where(valid[..., None], y, np.nan), order[..., None], 1)
    delta = np.take_along_axis(delta, order, 1) if delta.shape[1] > 1 else delta
    delta = np.where((delta > 0) & (delta < np.inf), delta, np.nan)
    block = make_data(np.take_along_axis(x, order, 1), y, delta, known).block
    return Data(block, data.has_delta), np.argsort(order[0])


def _probes(data: Data) -> Data:
    count = np.clip(PROBE_VALUES // data.block.y[0].size, PROBES // 3, PROBES)
    return data.take(np.arange(len(data.block.y))[:count])


def _by_themselves(data: Data, settings: Settings) -> tuple[Prepared, Results]:
    """The default fit, whatever model and price the caller has given."""
    default = Settings(
        "spline", BEAM, 1, True, True, settings.period, False, False, settings.x_unit
    )
    return fit_data(Data(data.block, False), default, None, None, slots=8)


def _periods(data: Data, settings: Settings) -> tuple[float, ...]:
    """In the units of the sites. One that is sought must show in a quarter of the probes."""
    if settings.period != AUTO:
        return tuple(period / settings.x_unit for period in settings.periods)
    periods = _by_themselves(_probes(data), settings)[0].found_period
    if np.mean(periods > 0) < 0.25:
        return ()
    return (float(np.nanquantile(periods, 0.5, method="lower")) / settings.x_unit,)


def _with_null(
    data: Data, rest: Data, levels: Floats, pool: Pool, smoothness: Floats | None, wishes: Wishes
) -> Pool:
    """`rest` is the data without the shared signal and their cycles."""
    settings = wishes.settings._replace(min_size=wishes.min_size)
    settings = settings._replace(algorithm=AUTO) if settings.algorithm == BEAM else settings
    usual = pool.usual._replace(robust=settings.robust)
    if not (data.has_delta or settings.paper):
        level = np.sqrt(np.mean(levels**2))
        usual = usual._replace(spread=levels / level, delta=np.array([level]))
        if settings.local_noise and len(data.block.x) == 1:
            factors = site_factors(
                rest._replace(block=rest.block._replace(y=rest.block.y / levels))
            )
            usual = usual._replace(delta=level * factors)
    clean = anomalies(data, usual)[0]
    usable = np.flatnonzero(
        savings(clean, settings._replace(paper=False), np.array([np.inf]))[1] >= 0
    )
    too_few = pool._replace(hints=HINTS["few_quiet"].mask)
    if len(usable) < FEWEST_FOR_NULL:
        return too_few
    clean, chosen = clean.take(usable), None
    if smoothness is None:
        settings, own = choose_model(clean, settings, wishes.model_is_open)
        chosen = own
    else:
        own = pick(smoothness, usable)
    judged = Pool(usual, settings, chosen, estimate_null(clean, settings, own))
    return _checked(judged, _probes(data), smoothness, levels) or too_few


def _checked(pool: Pool, probes: Data, smoothness: Floats | None, levels: Floats) -> Pool | None:
    """None if the null is made of jumps, or else the pool with the hints of most probes."""
    rows, common = np.arange(len(probes.block.y)), pool.usual.common
    default = pool.settings._replace(counted=False, by_false_alarm=False, algorithm="auto")
    smoothness = None if smoothness is None else pick(smoothness, rows)
    found = fit_pooled(probes, pool._replace(settings=default), smoothness, None, 1)[1]
    if common is not None:
        probes = probes._replace(block=probes.block._replace(y=probes.block.y - common))
    problem, results = _by_themselves(probes, pool.settings)
    assert problem.tuned is not None
    noise = np.fmax(results.summary[:, records.NOISE, None] * problem.tuned.spread, levels)
    clear = (abs(_clear_changes(results)) > CLEAR_CHANGE * noise[:, None]).any(axis=(1, 2))
    missed = clear & (found.summary[:, records.N_FOUND] == 0)
    if clear.mean() > MOST_CLEAR and missed.sum() > MOST_MISSED * clear.sum():
        return None
    masks = problem.chosen(records.HINTS, 0).astype(int)
    most = (hint.mask for hint in HINTS.values() if np.mean(masks & hint.mask > 0) > 0.5)
    return pool._replace(hints=sum(most))


def _clear_changes(results: Results) -> Floats:
    """(S, slots, D): the change at each sure jump, and 0 elsewhere."""
    jumps, n = results.jumps, results.fitted.shape[2]
    used = np.arange(jumps.shape[1]) < results.summary[:, records.N_JUMPS, None]
    jumps = np.where(used[..., None], jumps, np.nan)
    changes = jumps[..., records.JUMP_VALUES + records.CHANGE * n :][..., :n]
    sure = (jumps[..., records.JUMP_PVALUE] < CLEAR_CHANCE) & (jumps[..., records.JUMP_SAVING] > 0)
    return np.where(sure[..., None], changes, 0.0)


def _jumps(data: Data, common: Floats, levels: Floats, settings: Settings) -> bool:
    """Whether the shared signal has a jump that would matter in a series."""
    seen = ~np.isnan(median(data.block.y, 0))
    series = make_data(data.block.x, np.where(seen, common, np.nan), None)
    results = _by_themselves(series, settings)[1]
    changes = _clear_changes(results)[0]
    if not (sure := changes.any(axis=1)).any():
        return False
    at = results.jumps[0, sure, records.JUMP_AFTER]
    starts = np.flatnonzero(np.diff(at, prepend=-np.inf) > LASTING * len(common))
    return bool((abs(np.add.reduceat(changes[sure], starts)) > COMMON_CHANGE * levels).any())
