"""What is usual for the series of a pool: their shared signal, their cycles and their noise."""

from typing import NamedTuple

import numpy as np

from ..core.data import Data, plain
from ..core.method import Method
from ..core.solve import Prepared, measure_noise, solve
from ..kernels.compiler.arrays import WIDTH, Floats
from ..kernels.exact.numerics import MEDIAN_OF_NORMAL
from ..kernels.pool import mark_spikes, regress_block


def median(values: Floats, axis: int) -> Floats:
    """Of the values that are not NaN, or NaN if there is none. The axis keeps a length of 1."""
    ordered = np.sort(np.ascontiguousarray(np.moveaxis(values, axis, -1)))
    count = np.count_nonzero(~np.isnan(ordered), axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, k.clip(0) // 2, -1) for k in (count - 1, count))
    return np.moveaxis(0.5 * (low + high), -1, axis)


def deviation(residuals: Floats, axis: int) -> Floats:
    """The standard deviation about 0 that the median size of the residuals stands for."""
    return median(abs(residuals), axis) / MEDIAN_OF_NORMAL


# Anomalies: series without the shared signal, their own cycle and their spikes.

HARMONICS = 3
RIDGE = 0.1
"""Harmonic j is drawn to 0 by RIDGE·j⁴ samples, so that it stays tame at phases without data."""
SPIKE = 4.0
"""In standard deviations, beyond both neighbours. Normal noise does that once in 5000 samples."""

_LINE = 2
_ROWS = 256


class Baseline(NamedTuple):
    """What the series of a pool have in common. Components are divided by `spread`."""

    common: Floats | None  # (N, D)
    periods: tuple[float, ...]  # in the units of `Block.x`
    spread: Floats  # (D,)
    delta: Floats | None  # (1 or N,): the noise, unless the caller gave it
    robust: bool


def cycles_of(x: Floats, y: Floats, periods: tuple[float, ...], with_line: bool = False) -> Floats:
    """The cycle of each series of y (S, N, D), which is fitted together with a straight line."""
    orders = np.tile(np.arange(1, HARMONICS + 1).repeat(2), len(periods))
    frequencies = orders / np.repeat(periods, 2 * HARMONICS)
    ridge = np.ones(-(-(_LINE + len(orders)) // WIDTH) * WIDTH)
    ridge[: _LINE + len(orders)] = *[1e-9] * _LINE, *(RIDGE * orders**4)
    y, out, normal = plain(y), np.empty(y.shape), np.empty((len(ridge) + y.shape[2], len(ridge)))
    listed = np.empty(y.shape[1] + 1, np.uint32)
    step = len(y) if len(x) == 1 else _ROWS
    for rows in (slice(start, start + step) for start in range(0, len(y), step)):
        sites = x if len(x) == 1 else x[rows]
        sites = np.where(np.isfinite(sites), sites, np.nan)
        sites = sites - np.fmin.reduce(sites, axis=1, keepdims=True)
        span = np.fmax.reduce(sites, axis=1, keepdims=True)
        basis = np.zeros((*sites.shape, len(ridge)))
        basis[..., 0], basis[..., 1] = 0 * sites + 1, sites / np.where(span > 0, span, 1) - 0.5
        turns = sites[..., None] * frequencies + np.resize([0, 0.25], len(orders))
        basis[..., _LINE : _LINE + len(orders)] = np.sin(2 * np.pi * turns)
        regress_block(y[rows], basis, ridge, 0 if with_line else _LINE, normal, listed, out[rows])
    return out


def anomalies(
    data: Data, baseline: Baseline, trend: Floats | None = None
) -> tuple[Data, Floats | None]:
    """The data for the exact search, and their cycles, which are fitted about a given `trend`."""
    block, season = data.block, None
    y = block.y.copy() if baseline.common is None else block.y - baseline.common
    if baseline.periods:
        season = cycles_of(block.x, y if trend is None else y - trend, baseline.periods)
        y -= season
    if y.shape[2] > 1:
        y /= baseline.spread
    block = block._replace(
        y=y, delta=block.delta if baseline.delta is None else baseline.delta[None]
    )
    if baseline.robust:
        outlier = np.zeros(y.shape[:2], bool)
        mark_spikes(block, SPIKE, np.empty(y.shape[1] + 1, np.uint32), outlier)
        block = block._replace(outlier=outlier)
    return Data(block, True), season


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
    enough = np.count_nonzero(~np.isnan(y[..., 0]), axis=0) >= FEWEST_AT_A_SITE
    if enough.sum() < 2:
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


SURE = 4.7
"""Over the root of the count, this is four standard errors of a robust standard deviation."""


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
