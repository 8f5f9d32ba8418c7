"""The signal that series on the same sites share: haze, frost, a change of sensor, a cycle.

It starts as the median over the series of each one less its own level. Where their trends differ
widely, that median follows a single series, with its noise and its jumps. So each series is then
given a flexible fit, and whatever most fits and most residuals still share is added.
"""

import numpy as np

from ...kernels.compiler.arrays import Floats
from ..block import Data, plain
from ..prepare import Prepared
from ..settings import Settings
from ..solve import solve
from .anomalies import cycles_of
from .medians import deviation, median

FEWEST_AT_A_SITE = 3
"""With fewer, a series' own noise would be taken out. Such sites follow their neighbours."""

BANDWIDTH_SPANS, BANDWIDTH_GAPS, PENALTY = 1 / 24, 3.0, 25.0
"""Of the flexible fits. The bandwidth is the wider of the two."""

CLIP = 2.5
"""Residuals count up to this many standard deviations from their median."""

_FLEXIBLE = Settings("spline", "auto", 1, False, False, None, False, False, 1.0)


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
