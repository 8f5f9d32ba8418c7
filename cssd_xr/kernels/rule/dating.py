"""When a jump happened: the central 95 % of the posterior of its place.

With E the energy of the two segments if the jump lay in some gap, that gap weighs its length times
exp(-E / 2). One filter each way gives E for all gaps.
"""

import numpy as np

from ..compiler.arrays import Floats
from ..compiler.jit import inline, kernel, signed, unsigned
from ..exact.kalman import follow, observe, step_of
from .jumps import Fitted
from .ratios import fresh

TAIL = 0.025

FIRST_REACH = 12
DECISIVE = 60.0
"""A window around the jump will do once the jump saves this much in it, or nearly all it saves."""

NEGLIGIBLE = 14.0
"""A gap that costs this much more than the best, plus 2 ln(gaps), has no weight."""


@kernel
def _scan(fitted: Fitted, low: int, high: int, variances: Floats, energies: Floats) -> float:
    """Write E for the gap before each site from `low` + 1 to `high` - 1; return it without a jump.

    The two filters run in one loop, so that each computes while the other divides.
    """
    (x, r, y), q, whole = fitted.sites, fitted.q, 0.0
    for i in range(low, high):
        energies[i] = 0.0
    for j in range(y.shape[1]):
        shrink = 1.0 / variances[j] if variances[j] > 0.0 else 0.0
        ahead, f, s, prefix = fresh(r[low], fitted.flat), y[low, j], 0.0, 0.0
        behind, g, t, suffix = fresh(r[high - 1], fitted.flat), y[high - 1, j], 0.0, 0.0
        for n in range(1, high - low):
            i, k, later = unsigned(low + n), unsigned(high - 1 - n), unsigned(high - n)
            energies[i] += shrink * prefix
            energies[later] += shrink * suffix
            step = step_of(x[i] - x[unsigned(low + n - 1)], q, r[i])
            ahead, gain = observe(ahead, step)
            f, s, v = follow(f, s, step.h, y[i, j], gain)
            prefix += v * v * gain.precision
            step = step_of(x[later] - x[k], q, r[k])
            behind, gain = observe(behind, step)
            g, t, v = follow(g, t, step.h, y[k, j], gain)
            suffix += v * v * gain.precision
        whole += shrink * prefix
    return whole


@inline
def _central(x: Floats, low: int, high: int, after: int, energies: Floats) -> tuple[int, int]:
    """The sites around the central gaps, among which is the one before site `after`."""
    lowest, total, cut = energies[after], 0.0, NEGLIGIBLE + 2.0 * np.log(high - low)
    for i in range(low + 1, high):
        lowest = min(lowest, energies[i])
    for i in range(low + 1, high):
        excess = energies[i] - lowest
        total += (x[i] - x[i - 1]) * np.exp(-0.5 * excess) if excess < cut else 0.0
        energies[i] = total
    first = last = after
    while first - 1 > low and energies[first - 1] > TAIL * total:
        first -= 1
    while last + 1 < high and energies[last] < (1.0 - TAIL) * total:
        last += 1
    return first - 1, last


@kernel
def date_jump(
    fitted: Fitted, k: int, saving: float, variances: Floats, energies: Floats
) -> tuple[int, int]:
    """The first and last site of the interval of jump k, which saves `saving` noise variances."""
    bounds = fitted.curve.bounds
    start, after, end = signed(bounds[k - 1]), signed(bounds[k]), signed(bounds[k + 1])
    if not saving < 1e15:  # Without noise there is no doubt, and without a measure of it no hint.
        return (after - 1, after) if saving > 0.0 else (start, end - 1)
    enough = max(min(DECISIVE, 0.9 * saving), NEGLIGIBLE + np.log(end - start))
    reach = FIRST_REACH if saving > enough else end - start
    while True:
        low, high = max(start, after - reach), min(end, after + reach)
        saved = _scan(fitted, low, high, variances, energies) - energies[after]
        if not saved < enough or high - low == end - start:
            return _central(fitted.sites.x, low, high, after, energies)
        reach *= 2 if 2.0 * saved > enough else 4
