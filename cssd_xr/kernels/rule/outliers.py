"""Finding the sites that should lose their weight. A step is never among them."""

import numpy as np

from ..compiler.arrays import Flags, Floats
from ..compiler.jit import inline, kernel, signed
from ..exact.curve import Curve
from ..exact.problem import Sites
from .bench import Bench
from .noise import robust_scale

MUTED = 1e8
"""Factor on an outlier's variance. What weight remains only settles its side of a jump."""

SCREEN = 4.5
"""Distance from the running median, in standard deviations, that makes a site suspect."""

CUTOFF, RELEASE = 4.0, 3.0
"""Distance from the fit, in standard deviations, that makes a site an outlier, and that keeps it
one. The gap between them stops the rounds from going to and fro."""


@inline
def longest_burst(n_sites: int) -> int:
    """The most outliers in a row. A longer excursion is a segment of its own."""
    return min(max(n_sites // 32, 2), 5)


@inline
def _median_of_five(a: float, b: float, c: float, d: float, e: float) -> float:
    low, high = max(min(a, b), min(c, d)), min(max(a, b), max(c, d))
    return max(min(low, high), min(max(low, high), e))


@inline
def _adjusted(bench: Bench, i: int, j: int) -> float:
    return bench.y[i, j] - bench.season[i, j]


@inline
def _mirrored(bench: Bench, m: int, i: int, j: int) -> float:
    return _adjusted(bench, min(abs(i), 2 * (m - 1) - i), j)


@kernel
def screen(m: int, bench: Bench) -> None:
    """A first guess without a fit: the sites far from the median of five, which keeps steps."""
    for i in range(m):
        squares = 0.0
        for j in range(bench.y.shape[1] if m >= 5 else 0):
            a, b = _mirrored(bench, m, i - 2, j), _mirrored(bench, m, i - 1, j)
            c, d = _mirrored(bench, m, i + 1, j), _mirrored(bench, m, i + 2, j)
            own = _adjusted(bench, i, j)
            miss = own - _median_of_five(a, b, c, d, own)
            squares += miss * miss
        # The median is as noisy as the neighbours, however precise this site is.
        variance = max(bench.r[i], min(bench.r[max(i - 1, 0)], bench.r[min(i + 1, m - 1)]))
        bench.outlier[0, i] = squares > SCREEN * SCREEN * variance


@inline
def _continued(x: Floats, bench: Bench, i: int, j: int, step: int) -> float:
    """The line through the two nearest sound sites on one side, at site i; infinity if none."""
    outlier, near = bench.outlier[0], i + step
    while 0 <= near < len(x) and outlier[near]:
        near += step
    far = near + step
    while 0 <= far < len(x) and outlier[far]:
        far += step
    if not 0 <= near < len(x):
        return np.inf
    y = _adjusted(bench, near, j)
    if not 0 <= far < len(x):
        return y
    return y + (y - _adjusted(bench, far, j)) * (x[i] - x[near]) / (x[near] - x[far])


@kernel
def mute(sites: Sites, bench: Bench) -> None:
    """Rewrite the sites without their season, and with the outliers muted.

    An outlier also takes the value that continues the sites on the side it is closer to. So it
    keeps its side of a jump, and is never wild enough to act through its last bit of weight.
    """
    for i in range(len(sites.x)):
        outlier = bench.outlier[0, i]
        sites.r[i] = bench.r[i] * MUTED if outlier else bench.r[i]
        for j in range(sites.y.shape[1]):
            y = _adjusted(bench, i, j)
            if outlier:
                left = _continued(sites.x, bench, i, j, signed(-1))
                right = _continued(sites.x, bench, i, j, signed(1))
                closer = left if abs(y - left) < abs(y - right) else right
                y = closer if closer < np.inf else y
            sites.y[i, j] = y


@inline
def _release_long_runs(flags: Flags, longest: int) -> None:
    run = 0
    for i in range(len(flags) + 1):
        if i < len(flags) and flags[i]:
            run += 1
            continue
        for k in range(i - run if run > longest else i, i):
            flags[k] = False
        run = 0


@inline
def _is_burst(sites: Sites, flat: bool, low: int, high: int, longest: int, curve: Curve) -> bool:
    """Whether a segment is short, and lies beyond both of its neighbours' lines.

    Two sites prove nothing if a line may pass through them, or if the series ends there.
    """
    x, value, agreement = sites.x, curve.value, 0.0
    at_end = low == 0 or high == len(x)
    if high - low <= 2 and (at_end or not flat):
        return True
    if at_end or high - low > longest:
        return False
    for j in range(value.shape[1]):
        left, right = (0.0, 0.0) if flat else (curve.slope[low - 1, j], curve.slope[high, j])
        above_left = above_right = 0.0
        for i in range(low, high):
            above_left += value[i, j] - (value[low - 1, j] + left * (x[i] - x[low - 1]))
            above_right += value[i, j] - (value[high, j] + right * (x[i] - x[high]))
        agreement += above_left * above_right
    return agreement > 0.0


@kernel
def review(sites: Sites, flat: bool, n_jumps: int, bench: Bench) -> bool:
    """Mark anew the sites far from the fit and the bursts that bought jumps; say if any changed."""
    m = len(sites.x)
    muted, wanted, sizes = bench.outlier[0], bench.outlier[1, :m], bench.sizes[0, :m]
    for i in range(m):
        wanted[i] = False
    for j in range(bench.y.shape[1]):
        for i in range(m):
            size = abs(_adjusted(bench, i, j) - bench.curve.value[i, j]) / np.sqrt(bench.r[i])
            sizes[i] = bench.sizes[1, i] = size
        scale = max(robust_scale(sizes), 1.0)
        for i in range(m):
            wanted[i] |= bench.sizes[1, i] > (RELEASE if muted[i] else CUTOFF) * scale

    longest = longest_burst(m)
    _release_long_runs(wanted, longest)
    for k in range(n_jumps + 1 if n_jumps else 0):
        low, high = signed(bench.curve.bounds[k]), signed(bench.curve.bounds[k + 1])
        if _is_burst(sites, flat, low, high, longest, bench.curve):
            for i in range(low, high):
                wanted[i] = True

    changed = False
    for i in range(m):
        changed |= muted[i] != wanted[i]
        muted[i] = wanted[i]
    return changed
