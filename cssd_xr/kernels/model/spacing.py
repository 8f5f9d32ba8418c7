"""The sites as the model sees them: at their own density, and with near twins taken as one."""

from ..compiler.arrays import Floats, Integers
from ..compiler.jit import inline, kernel
from ..exact.numerics import quantile
from ..exact.problem import Sites

USUAL_SHARE = 0.8
"""The quantile of the gaps that counts as usual. It passes over twins, and over rare long gaps."""

TWIN = 0.002
"""Sites this close, in usual gaps, are one observation: scenes seconds apart share their error."""

RARE_TWINS = 0.02
"""Up to this share of the gaps, they are chance neighbours, and one of them may be an outlier."""

LONGEST_GAP = 4.0
"""A gap counts as at most this many usual ones. Beyond that it is a hole, not a spacing."""


@inline
def settled(m: int) -> int:
    """How many of m sites set the scales and prices: m with all but its first four bits cleared.

    So one more sample seldom changes how the earlier ones are read.
    """
    unit = 1
    while m >= 16 * unit:
        unit *= 2
    return m - m % unit


@kernel
def thin_out(
    sites: Sites, into: Sites, owner: Integers, gaps: Floats
) -> tuple[Sites, float, float]:
    """Merge twins, and measure x and r in their typical values, which are also returned.

    Site i goes into `owner[i]`, which keeps the variance of one sample. `gaps` is scratch.
    """
    x, r, y = sites
    m = len(x)
    for i in range(1, m):
        gaps[i - 1] = x[i] - x[i - 1]
    usual = quantile(gaps[: settled(m) - 1], USUAL_SHARE)
    n_twins = 0
    for gap in gaps[: m - 1]:
        n_twins += gap <= TWIN * usual
    close = TWIN * usual if n_twins > RARE_TWINS * m else 1e-9 * usual
    k, count = -1, 0.0
    for i in range(m):
        gap = x[i] - x[i - 1] if i else 0.0
        if i == 0 or gap > close:
            k, count = k + 1, 0.0
            into.x[k], into.r[k] = x[i] - x[0], r[i]
            for j in range(y.shape[1]):
                into.y[k, j] = y[i, j]
        else:
            share = into.r[k] / (into.r[k] + count * r[i])
            into.r[k] = (count + 1.0) * r[i] * share
            for j in range(y.shape[1]):
                into.y[k, j] += share * (y[i, j] - into.y[k, j])
        owner[i], count = k, count + 1.0
    n, length, weight = settled(k + 1), 0.0, 0.0
    for i in range(n):
        length += min(into.x[i] - into.x[i - 1], LONGEST_GAP * usual) if i else 0.0
        weight += 1.0 / into.r[i]
    gap, variance = length / (n - 1), n / weight
    for i in range(k + 1):
        into.x[i], into.r[i] = into.x[i] / gap, into.r[i] / variance
    return Sites(into.x[: k + 1], into.r[: k + 1], into.y[: k + 1]), gap, variance


@inline
def step_to(x: Floats, i: int) -> float:
    """A stray site comes no further than the covariance can bear."""
    return min(x[i] - x[i - 1], 30.0 * len(x)) if i else 0.0
