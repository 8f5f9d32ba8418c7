"""The least noise that the values themselves admit, where neighbours do not show any."""

import numpy as np

from ..compiler.arrays import Floats
from ..compiler.jit import inline, kernel
from ..exact.numerics import quantile
from ..exact.problem import Sites
from ..exact.scales import ROUNDING, off_line

ROUNDED = 0.5
"""The noise of rounded values, in steps. It is above the rounding error, which comes in runs."""

NOISELESS = 0.25
"""The noise of exact levels or lines, as a share of the mean second difference."""

PRECISION = 1e-7
"""The noise of any values, as a share of their spread: the precision of float32."""

FEWEST_FLICKERS, FEWEST_CLIMBS = 2, 6

PROBES = 31

FEWEST_EVENTS = 0.15
"""The variance of a count allows for at least so many events, or one would be an outlier."""


@inline
def count_variance(mean: float, trials: float, is_share: bool) -> tuple[float, float]:
    """Of a share, or of ln(1 + count); and the shape of what overdispersion adds."""
    if is_share:
        excess = max(mean * (1.0 - mean), 0.0)
        return (excess + FEWEST_EVENTS / trials) / trials, excess
    return max(mean, FEWEST_EVENTS) / (mean * mean + mean + 2.0), (
        mean / (mean + 1.0)
    ) ** 2  # to 15 %


@inline
def _rounding_step(y: Floats, tiny: float) -> float:
    """The step that a curve was rounded to, or 0. Changes up to `tiny` are none.

    A rounded curve rests on some values, and flickers between others or climbs through many at
    an uneven pace. Clean levels, which do neither, are taken as they are.
    """
    step, ties = np.inf, 0
    for i in range(1, len(y)):
        change = abs(y[i] - y[i - 1])
        step, ties = min(step, change if change > tiny else np.inf), ties + (change <= tiny)
    flickers = climbs = rest = last_rest = 0
    last = 0.0
    for i in range(1, len(y) if ties else 0):
        change, rest = y[i] - y[i - 1], rest + 1
        if abs(change) > tiny:
            if abs(change) < 1.5 * step:
                flickers += rest <= 2 and last != 0.0
                climbs += change * last > 0.0 and rest != last_rest
            last, last_rest, rest = change, rest, 0
    return step if flickers >= FEWEST_FLICKERS or climbs >= FEWEST_CLIMBS else 0.0


@kernel
def bulk_of(y: Floats, sizes: Floats) -> tuple[float, float]:
    """Roughly, the median of the values, and their range if they were normal without far tails."""
    probes = y[:: len(y) // PROBES + 1]
    for k, value in enumerate(probes):
        sizes[k] = value
    sizes = sizes[: len(probes)]
    return quantile(sizes, 0.5), 1.6 * (quantile(sizes, 0.85) - quantile(sizes, 0.15))


@kernel
def least_noise(sites: Sites, j: int, origin: float, sizes: Floats) -> float:
    """Of component j, whose values were taken from `origin`. It is positive for any values."""
    x, y, n = sites.x, sites.y[:, j], 0
    middle, span = bulk_of(y, sizes)
    tiny = ROUNDING * (abs(origin) + abs(middle) + span)
    floor = max(100.0 * tiny, PRECISION * span, ROUNDED * _rounding_step(y, tiny))
    for i in range(1, len(x) - 1):
        sizes[n] = abs(off_line(sites, i, j))
        n += sizes[n] > 4.0 * (tiny + ROUNDING * abs(y[i]))
    if 0 < 2 * n < len(x) - 2:  # A quantile, since a wild value must not raise the floor.
        floor = max(floor, NOISELESS * quantile(sizes[:n], 0.25) * n / len(x))
    return floor if floor > 0.0 else 1.0
