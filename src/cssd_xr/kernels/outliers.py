"""Finding the sites that should lose their weight. A step is never among them."""

import math

from .gather import MUTED
from .jit import inline, kernel, signed
from .noise import robust_scale
from .records import Bench, Flags, Sites, Workspace

SCREEN = 4.5
"""Distance from the running median, in standard deviations, that makes a site suspect."""

CUTOFF = 4.0
"""Distance from the fit, in standard deviations, that makes a site an outlier."""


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


@kernel
def mute(sites: Sites, bench: Bench) -> None:
    """Rewrite the sites without their season, and with the outliers muted.

    An outlier is also drawn in to the range of the sound sites around it, so that no value is
    wild enough to act through the little weight that it keeps.
    """
    m, outlier = len(sites.x), bench.outlier[0]
    left = right = -1
    for i in range(m):
        sites.r[i] = bench.r[i] * MUTED if outlier[i] else bench.r[i]
        if not outlier[i]:
            left = right = i
        while right < i or (right < m and outlier[right]):
            right += 1
        for j in range(sites.y.shape[1]):
            y = _adjusted(bench, i, j)
            if outlier[i] and (left >= 0 or right < m):
                a = _adjusted(bench, left if left >= 0 else right, j)
                b = _adjusted(bench, right if right < m else left, j)
                y = min(max(y, min(a, b)), max(a, b))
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
def _is_excursion(low: int, high: int, bench: Bench, work: Workspace) -> bool:
    """Whether a segment lies beyond both of its neighbours, rather than between them."""
    agreement = 0.0
    for j in range(bench.y.shape[1]):
        level = 0.0
        for i in range(low, high):
            level += work.value[i, j] / (high - low)
        agreement += (level - work.value[low - 1, j]) * (level - work.value[high, j])
    return agreement > 0.0


@kernel
def review(m: int, n_jumps: int, bench: Bench, work: Workspace) -> bool:
    """Mark anew the sites far from the fit and the bursts that bought jumps; say if any changed."""
    muted, wanted, sizes = bench.outlier[0], bench.outlier[1, :m], work.rows[0, :m]
    for i in range(m):
        wanted[i] = False
    for j in range(bench.y.shape[1]):
        for i in range(m):
            size = abs(_adjusted(bench, i, j) - work.value[i, j]) / math.sqrt(bench.r[i])
            sizes[i] = work.rows[1, i] = size
        limit = CUTOFF * max(robust_scale(sizes), 1.0)
        for i in range(m):
            wanted[i] |= work.rows[1, i] > limit

    longest = longest_burst(m)
    _release_long_runs(wanted, longest)
    for k in range(1, n_jumps):
        low, high = signed(work.bounds[k]), signed(work.bounds[k + 1])
        if high - low <= longest and _is_excursion(low, high, bench, work):
            for i in range(low, high):
                wanted[i] = True

    changed = False
    for i in range(m):
        changed |= muted[i] != wanted[i]
        muted[i] = wanted[i]
    return changed
