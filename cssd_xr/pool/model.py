"""A pool's model: estimating it from a sample, and fitting any block of series by it."""

from typing import NamedTuple

import numpy as np

from ..core.data import Data, make_data, pick
from ..core.method import Method
from ..core.model import HINTS
from ..core.solve import Prepared, fit_data, gamma_per_penalty, solve
from ..kernels import records
from ..kernels.compiler.arrays import Floats, Integers
from ..kernels.records import Results, Tuned
from ..options.request import AUTO, BEAM
from .baseline import Baseline, anomalies, median, noise_levels, shared_signal, site_factors
from .null import Null, choose_model, estimate_null, savings

FALSE_ALARM = 0.001
"""By default. Real noise has heavier tails than the null, and this keeps it to about 1 %."""

MOST_LEAK = 0.5
"""In noise levels: the amplitude that a single jump may leave in its series' cycle."""


class Pool(NamedTuple):
    """All that a sample has shown. Without a null, each series is judged by itself."""

    baseline: Baseline
    method: Method
    smoothness: Floats | None = None  # (1,), if it was chosen
    null: Null | None = None
    hints: int = 0


@np.errstate(all="ignore")  # A series that overflows gets its status from the search.
def fit_pooled(
    data: Data, pool: Pool, smoothness: Floats | None, prices: Floats | None, slots: int
) -> tuple[Prepared, Results]:
    """`smoothness` (1 or S,) and `prices` (1 or S, 1) are the caller's, or None."""
    baseline, method = pool.baseline, pool.method
    if pool.null is None:
        y = data.block.y if baseline.common is None else data.block.y - baseline.common
        alone = data._replace(block=data.block._replace(y=y))
        return fit_data(alone, method, smoothness, prices, slots)

    smoothness = pool.smoothness if smoothness is None else smoothness
    assert smoothness is not None
    if prices is None or method.by_false_alarm:
        penalty = pool.null.threshold(np.array([FALSE_ALARM]) if prices is None else prices[:, 0])
        prices = (penalty * gamma_per_penalty(method, smoothness))[:, None]
    problem = _prepared(data, pool, smoothness, prices)
    results = solve(problem, slots)
    if baseline.periods:
        _refit_cycles(data, pool, problem, results)
    _judge(problem, results, pool.null)
    return problem, results


def _refit_cycles(data: Data, pool: Pool, problem: Prepared, results: Results) -> None:
    """Where a jump has leaked into the cycle, fit that about the large jumps, and search again.

    A step of h puts an amplitude of about h / (π · cycles) into a cycle that is fitted without it.
    """
    summary, x, spread = results.summary, data.block.x, pool.baseline.spread
    rows = np.flatnonzero(summary[:, records.N_JUMPS] > 0)
    used = np.arange(results.jumps.shape[1]) < summary[rows, records.N_JUMPS, None]
    sizes = results.jumps[rows, :, records.JUMP_VALUES :][..., : len(spread)]
    largest = np.linalg.norm(np.where(used[..., None], sizes, 0) / spread, axis=2).max(axis=1)
    spans = pick(np.fmax.reduce(x, axis=1) - np.fmin.reduce(x, axis=1), rows)
    leak = largest * max(pool.baseline.periods) / (np.pi * spans * summary[rows, records.NOISE])
    matters = (leak > MOST_LEAK) | (summary[rows, records.N_JUMPS] > 1)
    if not len(rows := rows[matters]):
        return
    data, smoothness, prices = (
        data.take(rows),
        pick(problem.smoothness, rows),
        pick(problem.prices, rows),
    )
    leaked = leak[matters] ** 2 * summary[rows, records.N_VALID]
    extra = 0.0 if pool.method.counted else leaked * gamma_per_penalty(pool.method, smoothness)
    trend = solve(_prepared(data, pool, smoothness, prices + np.c_[extra]), 0).fitted
    again = _prepared(data, pool, smoothness, prices, trend)
    assert problem.tuned is not None and again.tuned is not None
    for name in "cleaned", "outlier", "season":
        getattr(problem.tuned, name)[rows] = getattr(again.tuned, name)
    for whole, part in zip(results, solve(again, results.jumps.shape[1]), strict=True):
        whole[rows] = part


def _prepared(
    data: Data, pool: Pool, smoothness: Floats, prices: Floats, trend: Floats | None = None
) -> Prepared:
    baseline, (n_series, n_samples, n_components) = pool.baseline, data.block.y.shape
    data, season = anomalies(data, baseline, trend)
    block, choice = data.block, np.full((n_series, records.CHOICE_COLUMNS), np.nan)
    if baseline.delta is not None:
        choice[:, records.CHOSEN_NOISE] = baseline.delta.min()
    choice[:, records.CHOSEN_PERIOD] = max(baseline.periods, default=np.nan) * pool.method.x_unit
    outlier = block.outlier if baseline.robust else np.empty((n_series, 0), bool)
    if season is None:
        season = np.zeros((n_series, n_samples if pool.method.period else 0, n_components))
    spread, nothing = np.tile(baseline.spread, (n_series, 1)), np.empty((n_series, 0, n_components))
    tuned = Tuned(
        choice,
        block.y,
        outlier,
        season,
        block.delta,
        spread,
        nothing,
        np.empty((n_series, 2, 0, n_components)),
    )
    return Prepared(data, pool.method, smoothness, prices, tuned)


def _judge(problem: Prepared, results: Results, null: Null) -> None:
    """Write the p-values under the null, but for known jumps.

    Two jumps that cut out a short level each save it all. So no jump counts as stronger than the
    best single one, or than the mean of its series' jumps.
    """
    summary, jumps = results.summary, results.jumps
    most = np.full(len(summary), np.inf)
    if len(rows := np.flatnonzero(summary[:, records.N_FOUND] > 1)):
        some = problem.data.take(rows), problem.method, pick(problem.smoothness, rows)
        without, single = savings(*some)
        mean = (without - summary[rows, records.LOSS]) / summary[rows, records.N_FOUND]
        most[rows] = np.fmax(single, mean)
    row, slot = np.nonzero(np.arange(jumps.shape[1]) < summary[:, records.N_JUMPS, None])
    saved = np.minimum(jumps[row, slot, records.JUMP_SAVING], most[row])
    saved = np.maximum(saved, summary[row, records.PENALTY] * (1 + 1e-9))
    found = ~np.isnan(saved)
    jumps[row[found], slot[found], records.JUMP_PVALUE] = null.chance(saved[found])


# From a sample of a pool's series to what is usual for them.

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


class Constraints(NamedTuple):
    """What the caller has fixed."""

    method: Method  # for a series that is judged by itself
    min_size: int  # for one that is judged by the null
    model_is_open: bool
    common: bool
    exact: bool = True  # nothing was asked for that needs the beam search


def alone(constraints: Constraints, n_components: int) -> Pool:
    """For series that have nothing to go by."""
    return Pool(Baseline(None, (), np.ones(n_components), None, False), constraints.method)


def estimate_pool(sample: Data, smoothness: Floats | None, constraints: Constraints) -> Pool:
    """The series of the sample come in random order. `smoothness` is the caller's, or None."""
    (n_series, _, n_components), method = sample.block.y.shape, constraints.method
    pool, (data, back) = alone(constraints, n_components), _in_order(sample)
    if n_series < FEWEST_FOR_COMMON:
        return pool
    periods = _periods(data, method)
    common = shared_signal(data, periods) if constraints.common else None
    baseline = pool.baseline._replace(common=common, periods=periods)
    rest = anomalies(data, baseline)[0]
    levels = noise_levels(rest._replace(block=rest.block._replace(delta=np.ones((1, 1)))), method)
    pool = pool._replace(baseline=baseline)
    if n_series >= FEWEST_FOR_NULL and constraints.exact:
        pool = _with_null(data, rest, levels, pool, smoothness, constraints)
    if common is not None and _jumps(data, common, levels, method):
        pool = pool._replace(hints=pool.hints | HINTS["common_jump"].mask)

    delta = pool.baseline.delta
    baseline = pool.baseline._replace(
        common=None if common is None else common[back],
        delta=delta if delta is None or len(delta) == 1 else delta[back],
    )
    return pool._replace(baseline=baseline)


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


def _by_themselves(data: Data, method: Method) -> tuple[Prepared, Results]:
    """The default fit, whatever model and price the caller has given."""
    default = Method.default(period=method.period, x_unit=method.x_unit)
    return fit_data(Data(data.block, False), default, None, None, slots=8)


def _periods(data: Data, method: Method) -> tuple[float, ...]:
    """In the units of the sites. One that is sought must show in a quarter of the probes."""
    if method.period != AUTO:
        return tuple(period / method.x_unit for period in method.periods)
    periods = _by_themselves(_probes(data), method)[0].found_period
    if np.mean(periods > 0) < 0.25:
        return ()
    return (float(np.nanquantile(periods, 0.5, method="lower")) / method.x_unit,)


def _with_null(
    data: Data,
    rest: Data,
    levels: Floats,
    pool: Pool,
    smoothness: Floats | None,
    constraints: Constraints,
) -> Pool:
    """`rest` is the data without the shared signal and their cycles."""
    method = constraints.method.with_segments(constraints.method.model, constraints.min_size)
    method = method.fastest() if method.algorithm == BEAM else method
    baseline = pool.baseline._replace(robust=method.robust)
    if not (data.has_delta or method.paper):
        level = np.sqrt(np.mean(levels**2))
        baseline = baseline._replace(spread=levels / level, delta=np.array([level]))
        if method.local_noise and len(data.block.x) == 1:
            factors = site_factors(
                rest._replace(block=rest.block._replace(y=rest.block.y / levels))
            )
            baseline = baseline._replace(delta=level * factors)
    clean = anomalies(data, baseline)[0]
    usable = np.flatnonzero(savings(clean, method.by_bandwidth(), np.array([np.inf]))[1] >= 0)
    too_few = pool._replace(hints=HINTS["few_quiet"].mask)
    if len(usable) < FEWEST_FOR_NULL:
        return too_few
    clean, chosen = clean.take(usable), None
    if smoothness is None:
        method, own = choose_model(clean, method, constraints.model_is_open)
        chosen = own
    else:
        own = pick(smoothness, usable)
    judged = Pool(baseline, method, chosen, estimate_null(clean, method, own))
    return _checked(judged, _probes(data), smoothness, levels) or too_few


def _checked(pool: Pool, probes: Data, smoothness: Floats | None, levels: Floats) -> Pool | None:
    """None if the null is made of jumps, or else the pool with the hints of most probes."""
    rows, common = np.arange(len(probes.block.y)), pool.baseline.common
    default = pool.method.by_penalty().fastest()
    smoothness = None if smoothness is None else pick(smoothness, rows)
    found = fit_pooled(probes, pool._replace(method=default), smoothness, None, 1)[1]
    if common is not None:
        probes = probes._replace(block=probes.block._replace(y=probes.block.y - common))
    problem, results = _by_themselves(probes, pool.method)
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


def _jumps(data: Data, common: Floats, levels: Floats, method: Method) -> bool:
    """Whether the shared signal has a jump that would matter in a series."""
    seen = ~np.isnan(median(data.block.y, 0))
    series = make_data(data.block.x, np.where(seen, common, np.nan), None)
    results = _by_themselves(series, method)[1]
    changes = _clear_changes(results)[0]
    if not (sure := changes.any(axis=1)).any():
        return False
    at = results.jumps[0, sure, records.JUMP_AFTER]
    starts = np.flatnonzero(np.diff(at, prepend=-np.inf) > LASTING * len(common))
    return bool((abs(np.add.reduceat(changes[sure], starts)) > COMMON_CHANGE * levels).any())
