"""When a jump happened: the central 95 % of the posterior of its place.

With E the energy of the two segments if the jump lay in some gap, that gap weighs its length times
exp(-E / 2). One filter each way gives E for all gaps.
"""

import numpy as np

from ..compiler.arrays import Floats
from ..compiler.jit import inline, kernel, signed
from ..exact.scan import scan
from .jumps import Fitted

TAIL = 0.025

FIRST_REACH = 12
DECISIVE = 60.0
"""A window around the jump will do once the jump saves this much in it, or nearly all it saves."""

NEGLIGIBLE = 14.0
"""A gap that costs this much more than the best, plus 2 ln(gaps), has no weight."""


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
    reach = FIRST_REACH if saving > enough and end - start > 6 * FIRST_REACH else end - start
    while True:
        low, high = max(start, after - reach), min(end, after + reach)
        whole = scan(fitted.sites, fitted.q, fitted.flat, low, high, variances, energies)
        saved = whole - energies[after]
        if not saved < enough or high - low == end - start:
            return _central(fitted.sites.x, low, high, after, energies)
        reach *= 2 if 2.0 * saved > enough else 4
