"""What is usual for the series of a pool: their shared signal, their cycles and their noise."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..core.curves import limited
from ..core.data import Data, plain
from ..core.method import Method
from ..core.solve import Prepared, solve
from ..kernels.compiler.arrays import Flags, Floats
from ..kernels.exact.numerics import MEDIAN_OF_NORMAL
from ..kernels.model.state import HARMONICS
from ..kernels.pool import (
    CALM,
    MEASURES,
    Anomalies,
    Cleaning,
    Regressors,
    anomalies_block,
    regress_block,
)
from ..kernels.records import Block
from ..kernels.workspace import allocate_regression, allocate_regressors


def median(values: Floats, axis: int) -> Floats:
    """Of the values that are not NaN, or NaN if there is none. The axis keeps a length of 1."""
    ordered = np.sort(np.ascontiguousarray(np.moveaxis(values, axis, -1)))
    count = np.count_nonzero(~np.isnan(ordered), axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, k.clip(0) // 2, -1) for k in (count - 1, count))
    return np.moveaxis(0.5 * (low + high), -1, axis)


def deviation(residuals: Floats, axis: int) -> Floats:
    """The standard deviation about 0 that the median size of the residuals stands for."""
    return median(abs(residuals), axis) / MEDIAN_OF_NORMAL


# Each series' own cycle, and its weight on the weather.

RIDGE = 0.1
"""Harmonic j is drawn to 0 by RIDGE·j⁴ samples, so that it stays tame at phases without data."""

WEIGHT_SPREAD = 0.3
"""The prior standard deviation of a weight about 1. Where the weather is faint, it stays there."""

SPIKE = 4.0
"""In standard deviations, beyond both neighbours. Normal noise does that once in 5000 samples."""

_ROWS = 256  # Series with their own sites get their regressors so many at a time.


class Baseline(NamedTuple):
    """What the series of a pool have in common."""

    common: Floats | None  # (N, D)
    weather: Floats | None  # (N, D): the departures of `common` from its own line and cycle
    periods: tuple[float, ...]  # in the units of `Block.x`
    noise: Floats  # (D,): of a typical series, in units of delta
    factors: Floats = np.ones(1)  # (1 or N,): on the noise at each site
    typical_delta: float = 1.0
    flat: bool = False  # the model is one of levels
    robust: bool = False
    own_noise: bool = False  # a series that is louder than the pool has its own


def _regressors(
    x: Floats, periods: tuple[float, ...], n_trend: int, weather: Floats | None = None
) -> Regressors:
    """For the sites (1 or S, N). The ridge counts samples, and the weather (N, D) has none yet."""
    orders = np.tile(np.arange(1, HARMONICS + 1).repeat(2), len(periods))
    frequencies = orders / np.repeat(periods, 2 * HARMONICS)
    sites = np.where(np.isfinite(x), x, np.nan)
    sites = sites - np.fmin.reduce(sites, axis=1, keepdims=True)
    span = np.fmax.reduce(sites, axis=1, keepdims=True)
    trend = np.stack([0 * sites + 1, sites / np.where(span > 0, span, 1) - 0.5], axis=2)
    waves = np.sin(2 * np.pi * (sites[..., None] * frequencies + np.resize([0, 0.25], len(orders))))

    k, n_components = n_trend + len(orders), 1 if weather is None else weather.shape[1]
    ridge = np.zeros((n_components, k + (weather is not None)))
    ridge[:, :n_trend], ridge[:, n_trend:k] = 1e-9, RIDGE * orders**4
    columns = allocate_regressors(len(x), n_components, x.shape[1], ridge.shape[1])
    columns[..., :k] = np.concatenate([trend[..., :n_trend], waves], axis=2)[:, None]
    if weather is not None:
        columns[..., k] = weather.T
    return Regressors(columns, ridge, n_trend)


def _batches(x: Floats, n_series: int) -> list[slice]:
    step = max(n_series, 1) if len(x) == 1 else _ROWS
    return [slice(start, start + step) for start in range(0, n_series, step)]


def cycles_of(x: Floats, y: Floats, periods: tuple[float, ...], with_line: bool = False) -> Floats:
    """The cycle of each series of y (S, N, D), which is fitted together with a straight line."""
    y, out = plain(y), np.empty(y.shape)
    for rows in _batches(x, len(y)):
        regressors = _regressors(x if len(x) == 1 else x[rows], periods, n_trend=2)
        regressors = regressors._replace(n_trend=0) if with_line else regressors
        regress_block(y[rows], regressors, allocate_regression(regressors), out[rows])
    return out


def anomalies(data: Data, baseline: Baseline, trend: Floats | None = None) -> Anomalies:
    """Each series' cycle, weight, noise and spikes, beside its best step and any given `trend`."""
    block = data.block._replace(delta=data.block.delta * baseline.factors)
    n_series, n_samples, n_components = block.y.shape
    nothing, no_curves = np.zeros((n_samples, n_components)), np.empty((n_series, 0, n_components))
    common = nothing if baseline.common is None else plain(baseline.common)
    weather = nothing if baseline.weather is None else baseline.weather
    spike = SPIKE if baseline.robust else np.inf
    cleaning = Cleaning(common, plain(baseline.noise), baseline.own_noise, spike)
    found = Anomalies(
        np.empty(block.y.shape),
        np.zeros(block.y.shape) if baseline.periods else no_curves,
        np.zeros((n_series, n_samples), bool),
        np.full((n_series, n_components, MEASURES), np.nan),
    )
    trend = no_curves if trend is None else plain(trend)
    for rows in _batches(block.x, n_series):
        some = Block._make(each[rows] if len(each) > 1 else each for each in block)
        regressors = _regressors(some.x, baseline.periods, 1 if baseline.flat else 2, weather)
        regressors.ridge[...] /= baseline.typical_delta**2
        regressors.ridge[:, -1] = (baseline.noise / WEIGHT_SPREAD) ** 2
        out, memory = Anomalies._make(each[rows] for each in found), allocate_regression(regressors)
        anomalies_block(some, trend[rows], regressors, cleaning, memory, out)
    return found


def noise_of(found: Anomalies, baseline: Baseline) -> Floats:
    """(1 or S, D): the pool's, unless a series is louder in both its halves.

    A change often leaves a series noisier, and must not hide itself by that.
    """
    if not baseline.own_noise:
        return baseline.noise[None]
    return np.fmax(found.measures[..., CALM], baseline.noise)


def with_noise(
    data: Data, found: Anomalies, baseline: Baseline, noise: Floats
) -> tuple[Data, Floats]:
    """Anomalies as the exact search takes them, and what their components were divided by.

    `noise` (1 or S, D) is in units of the delta of `data`.
    """
    level = np.hypot.reduce(noise, axis=1, keepdims=True) / np.sqrt(noise.shape[1])
    spread = noise / level
    y = found.y / spread[:, None] if noise.shape[1] > 1 else found.y
    delta = data.block.delta * baseline.factors * level
    return Data(data.block._replace(y=y, delta=delta, outlier=found.outlier), True), spread


def without_shared(y: Floats, baseline: Baseline, weights: Floats) -> Floats:
    """Series less the shared signal, as their `weights` (S, D) have it. One of 0 takes nothing."""
    if baseline.common is None or baseline.weather is None:
        return y
    rest = (1 - weights[:, None]) * baseline.weather
    rest -= baseline.common
    rest += y
    rows, components = np.nonzero(weights == 0)
    rest[rows, :, components] = y[rows, :, components]
    return rest


def varies(y: Floats) -> Flags:
    """(S, D): whether a series is more than one value, as sea or a scene's border is."""
    finite = np.isfinite(y)
    first = np.take_along_axis(y, finite.argmax(axis=1, keepdims=True), 1) if y.size else y
    return np.asarray((finite & (y != first)).any(axis=1))


# The signal that series on the same sites share: haze, frost, a change of sensor, a cycle.
#
# It starts as the median over the series of each one less its own level. Where their trends differ
# widely, that median follows a single series, with its noise and its jumps. So each series is then
# given a flexible fit, and whatever most fits and most residuals still share is added.

FEWEST_AT_A_SITE = 3
"""With fewer, a series' own noise would be taken out. Such sites follow their neighbours."""

BANDWIDTH_SPANS, BANDWIDTH_GAPS, PENALTY = 1 / 24, 3.0, 25.0
"""Of the flexible fits. The bandwidth is the wider of the two."""

CLIP = 2.5
"""Residuals count up to this many standard deviations from their median."""

_FLEXIBLE = Method.exact()


def shared_signal(data: Data, periods: tuple[float, ...]) -> Floats:
    """(N, D), with a median of 0, from series whose one row of sites is sorted."""
    x, y = data.block.x, data.block.y
    if (enough := well_seen(data)).sum() < 2:
        return np.zeros(y.shape[1:])
    x, y = x[:, enough], y[:, enough]
    common = median(y - median(y, 1), 0)
    common += median((rest := y - common) - cycles_of(x, rest, (), with_line=True), 0)
    if x[0, -1] > x[0, 0]:
        common += _still_shared(data, x, y - common, periods)
    common -= median(common, 1)
    sites, filled = data.block.x[0], np.empty((len(enough), y.shape[2]))
    for j, values in enumerate(common[0].T):
        filled[:, j] = np.interp(np.nan_to_num(sites), x[0], values)
    filled[enough] = common[0]
    return filled


def _still_shared(data: Data, x: Floats, y: Floats, periods: tuple[float, ...]) -> Floats:
    y = y - cycles_of(x, y, periods) if periods else y
    scale = median(deviation(np.diff(y, axis=1), 1), 0)
    scale = np.where(scale > 0, scale, 1.0)
    block = data.block._replace(x=plain(x), y=plain(y / scale), delta=np.ones((1, 1)))
    bandwidth = max(BANDWIDTH_SPANS * np.ptp(x), BANDWIDTH_GAPS * float(np.median(np.diff(x))))
    problem = Prepared(Data(block, False), _FLEXIBLE, np.array([bandwidth]), np.array([[PENALTY]]))
    trends = solve(problem, 0).fitted * scale

    residuals = y - trends
    centre = median(residuals, 0)
    reach = CLIP * median(deviation(residuals, 1), 0)
    excess = np.clip(residuals - centre, -reach, reach)
    centre += np.nansum(excess, axis=0) / np.count_nonzero(~np.isnan(excess), axis=0).clip(1)

    seen = ~np.isnan(y)
    begun, going = np.maximum.accumulate(seen, 1), np.maximum.accumulate(seen[:, ::-1], 1)[:, ::-1]
    steps = np.diff(np.where(begun & going, trends, np.nan), axis=1, prepend=np.nan)
    return np.nan_to_num(centre) + np.nan_to_num(median(steps, 0)).cumsum(axis=1)


def well_seen(data: Data) -> Flags:
    """(N,): the sites at which the shared signal can be measured."""
    return np.count_nonzero(~np.isnan(data.block.y[..., 0]), axis=0) >= FEWEST_AT_A_SITE


def with_common(data: Data, baseline: Baseline) -> Baseline:
    """With the shared signal of these series, and its weather.

    Where too few have a value, it follows its line, its cycle and the slow part of its weather.
    """
    x, y, seen = data.block.x, data.block.y, well_seen(data)
    changes = np.diff(y[:, seen], axis=1)
    held, moved = np.sum(changes == 0, axis=0), np.sum(abs(changes) > 0, axis=0)
    if (held > moved).all():  # Most series hold their value at every site, as levels without noise.
        return baseline._replace(common=np.zeros(y.shape[1:]), weather=np.zeros(y.shape[1:]))
    common = shared_signal(data, baseline.periods)
    measured = np.where(seen[:, None], common, np.nan)[None]
    usual = np.nan_to_num(cycles_of(x, measured, baseline.periods, with_line=True)[0])
    if baseline.periods:
        cycle = np.nan_to_num(cycles_of(x, measured, baseline.periods))
        usual += (limited(cycle, seen[None]) - cycle)[0]
    weather = common - usual
    slow = uniform_filter1d(weather[seen], int(BANDWIDTH_SPANS * seen.sum()) + 1, axis=0)
    for j, values in enumerate(slow.T):
        weather[~seen, j] = np.interp(np.nan_to_num(x[0, ~seen]), x[0, seen], values)
    common[~seen] = (usual + weather)[~seen]
    return baseline._replace(common=common, weather=weather)
