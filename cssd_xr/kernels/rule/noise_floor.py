"""Lower bounds on the noise that a jump must exceed, taken from the data without a fit.

Residuals alone cannot tell: a fit with too many jumps has small residuals, which would justify
its jumps. Both bounds are variances, for sites whose white noise has been scaled to 1. Both are
lower confidence limits, so on plain white noise they stay below 1 and cost no power.
"""

import numpy as np

from ..compiler.arrays import Flags
from ..compiler.jit import kernel
from ..exact.problem import Sites
from .bench import Bench
from .noise import median, off_line, robust_scale

STRETCH = 16
"""Sites per stretch, when looking for the noisiest."""

MEDIAN_ERROR = 1.2
"""Standard error of the logarithm of a median absolute deviation, times √count."""


@kernel
def noisiest_stretch(sites: Sites, outlier: Flags, bench: Bench) -> float:
    """Variance where the series is noisiest, relative to its usual variance."""
    x, r, y = sites
    sizes = bench.sizes[0]
    n, left, middle = 0, -1, -1
    for i in range(len(x)):
        if outlier[i]:
            continue
        if left >= 0:
            squares = 0.0
            for j in range(y.shape[1]):
                miss = off_line(x, r, y[:, j], left, middle, i)
                squares += miss * miss
            sizes[n] = squares
            n += 1
        left, middle = middle, i
    count = n // STRETCH
    if count < 2:
        return 1.0
    worst = 0.0
    for k in range(count):
        worst = max(worst, median(sizes[k * n // count : (k + 1) * n // count]))
    by_chance = np.exp(2.0 * MEDIAN_ERROR * np.sqrt(2.0 * np.log(count) / STRETCH))
    usual = max(median(sizes[:n]), 0.25)  # about half of white noise's, in case most are zero
    return max(worst / usual / by_chance, 1.0)


@kernel
def variance_at_scale(sites: Sites, length: int, known: int, bench: Bench) -> float:
    """White-noise variance that would make means of `length` sites wander as these do.

    This is a robust Hadamard variance. It sees correlated noise of any spectrum, and also a
    signal that bends too fast for the bandwidth, which jumps must not be bought to follow.
    The `known` jumps in `Curve.bounds` are not noise, so the means around them are passed over.
    """
    count = len(sites.x) // length
    if count < 5 or length < 2:
        return 1.0
    x, r, y = bench.means[0], bench.means[1], bench.means[2]
    worst, n = 0.0, 0
    for j in range(sites.y.shape[1]):
        for k in range(count):
            weight = place = level = 0.0
            for i in range(k * length, (k + 1) * length):
                w = 1.0 / sites.r[i]
                weight += w
                place += w * (sites.x[i] - sites.x[0])
                level += w * sites.y[i, j]
            x[k], r[k], y[k] = place / weight, 1.0 / weight, level / weight
        n, jump = 0, 1
        for k in range(count - 2):
            while jump <= known and bench.curve.bounds[jump] <= k * length:
                jump += 1
            y[n] = abs(off_line(x, r, y, k, k + 1, k + 2))
            n += jump > known or bench.curve.bounds[jump] >= (k + 3) * length
        if n < 3:
            return 1.0
        worst = max(worst, robust_scale(y[:n]))
    return worst * worst * np.exp(-4.0 * MEDIAN_ERROR / np.sqrt(n + 2))
