"""Dropping candidates that can never win.

As a function of the state z = (value, slope) at the current site, candidate k costs
Q_k(z) = e_k + (z - m_k)ᵀ P_k⁻¹ (z - m_k), and a segment that starts at the next site costs the
threshold θ whatever z is. Inequality pruning drops k if e_k > θ. The dual bound drops it if
Q_k > t·Q_j + (1 - t)·θ at every z, for some rival j and some t in (0, 1), that is if

    M = P_j - t·P_k  is positive definite  and  e_k - e_j - (1 - t)(θ - e_j) > t·Δᵀ M⁻¹ Δ

with Δ = m_k - m_j. Any j and t are safe, so both are chosen by rules of thumb.
"""

import numpy as np

from ..compiler.arrays import WIDTH, Floats, Lanes
from ..compiler.jit import inline, kernel, signed, unsigned
from ..compiler.lanes import as_bits, load, lowest_bit, root, smaller, spread, store, where
from .candidates import COST, EXPIRY, MEANS, START, A, B, C, D, Filter, read
from .deferring import can_defer
from .kalman import Covariance
from .problem import DUAL, TIE, UNPRUNED, MethodCodes

MARGIN = 2 * TIE
"""Relative room in a cost for rounding and ties, always on the side of keeping a candidate.
Costs grow with N while a young candidate's lead shrinks, so more room would slow long series."""

SHRINK = 1.0 - 1e-12
"""Factor on the rival's variances, which keeps M's determinant clear of its rounding error."""

CROWD_OF_LEVELS, CROWD_OF_CURVES = (16, 6), (96, 12)
"""The size of a crowd, and how many candidates beyond it pay for one more rival."""

GOLDEN = (5**0.5 - 1) / 2


@inline
def dual_weight(own: Filter, rival: Filter, threshold: Lanes) -> Lanes:
    """The bound can hold only for t between a ratio of costs and the first root of det M."""
    (a, b, c, d), (aj, bj, cj, dj) = own.covariance, rival.covariance
    mixed = 0.5 * (a * cj + aj * c) - b * bj
    gap = mixed * mixed - d * dj
    first_root = dj / (mixed + root(where(gap > 0.0, gap, 0.0)))
    return 0.5 * ((threshold - own.cost) / (threshold - rival.cost) + smaller(first_root, 1.0))


@inline
def dual_distance(own: Filter, rival: Filter, t: Lanes) -> tuple[Lanes, Lanes]:
    """Δᵀ M⁻¹ Δ · det M for one component, and det M, or 0 if M is not positive definite."""
    m11 = rival.covariance.a * SHRINK - t * own.covariance.a
    m22 = rival.covariance.c * SHRINK - t * own.covariance.c
    m12 = rival.covariance.b - t * own.covariance.b
    df, ds = own.f - rival.f, own.s - rival.s
    distance = df * (m22 * df - 2.0 * m12 * ds) + m11 * ds * ds
    return distance, where(m11 > 0.0, m11 * m22 - m12 * m12, 0.0)


@inline
def dual_holds(
    cost: Lanes, rival_cost: Lanes, threshold: Lanes, t: Lanes, distance: Lanes, det: Lanes
) -> Lanes:
    lead = cost * (1.0 - MARGIN) - rival_cost - (1.0 - t) * (threshold - rival_cost)
    return (t > 0.0) & (t < 1.0) & (det > 0.0) & (lead * det > t * distance)


@inline
def _rival(table: Floats, k: int, j: int) -> Filter:
    """One candidate, in every lane."""
    a, b, c, d = spread(table[A, k]), spread(table[B, k]), spread(table[C, k]), spread(table[D, k])
    f, s = spread(table[MEANS + 2 * j, k]), spread(table[MEANS + 2 * j + 1, k])
    return Filter(spread(table[START, k]), Covariance(a, b, c, d), f, s, spread(table[COST, k]))


@inline
def _beaten_curves(table: Floats, k: int, rival: int, threshold: float) -> Lanes:
    own, other = read(table, k, signed(0)), _rival(table, rival, signed(0))
    t = dual_weight(own, other, threshold)
    distance, det = dual_distance(own, other, t)
    for j in range(1, (len(table) - MEANS) // 2):
        distance = distance + dual_distance(read(table, k, j), _rival(table, rival, j), t)[0]
    return dual_holds(own.cost, other.cost, threshold, t, distance, det)


@inline
def _beaten_levels(table: Floats, k: int, rival: int, threshold: float) -> Lanes:
    """In one dimension, the geometric mean of the two limits is the best t."""
    cost, a = load(table, COST, k), load(table, A, k)
    rival_cost, aj = table[COST, rival], table[A, rival]
    t = root((threshold - cost) * (1.0 / (threshold - rival_cost)) * smaller(aj / a, 1.0))
    distance = spread(0.0)
    for row in range(MEANS, len(table), 2):
        df = load(table, row, k) - table[row, rival]
        distance = distance + df * df
    return dual_holds(cost, rival_cost, threshold, t, distance, aj * SHRINK - t * a)


@inline
def _expire(table: Floats, k: int, beaten: Lanes, expiry: int) -> None:
    store(table, EXPIRY, k, smaller(where(beaten, expiry, np.inf), load(table, EXPIRY, k)))


@inline
def _mark_dominated(
    table: Floats, first: int, n: int, flat: bool, rival: int, threshold: float, expiry: int
) -> None:
    """Set the expiry of the candidates, from column `first` on, that the dual bound rules out."""
    for k in range(first // WIDTH * WIDTH, n, WIDTH):
        if flat:
            _expire(table, k, _beaten_levels(table, k, unsigned(rival), threshold), expiry)
        else:
            _expire(table, k, _beaten_curves(table, k, unsigned(rival), threshold), expiry)


@inline
def _mark_costly(table: Floats, n: int, threshold: float, expiry: int) -> None:
    """Set the expiry of the candidates that cost more than a new segment."""
    for k in range(0, n, WIDTH):
        _expire(table, k, load(table, COST, k) > threshold * (1.0 + MARGIN), expiry)


@inline
def _compact(table: Floats, n: int, i: int) -> int:
    """Remove the candidates that have expired at site i or cannot be reached; count the rest."""
    kept = 0
    for first in range(0, n, WIDTH):
        bits = as_bits((load(table, EXPIRY, first) > i) & (load(table, COST, first) < np.inf))
        bits &= (1 << min(n - first, WIDTH)) - 1
        if kept == first and bits == (1 << WIDTH) - 1:
            kept += WIDTH
            continue
        while bits:
            k, to = unsigned(first + lowest_bit(bits)), unsigned(kept)
            bits &= bits - 1
            for row in range(START, MEANS + 2):  # a fixed count, so that it unrolls
                table[row, to] = table[row, k]
            for row in range(MEANS + 2, len(table)):
                table[row, to] = table[row, k]
            kept += 1
    return kept


@kernel
def prune(table: Floats, n: int, method: MethodCodes, i: int, best: int, threshold: float) -> int:
    """Drop what `method` can after site i, and count the candidates that remain.

    The best candidate is the first rival. A crowd also meets rivals spread over all ages, since
    lines and levels never forget their start, and so never come to resemble the best.
    """
    # A candidate beaten by a new segment must stay until that segment is long enough to count.
    expiry = i + method.min_size - 1
    if method.search != UNPRUNED:
        _mark_costly(table, n, threshold, expiry)
    crowd, per_rival = CROWD_OF_LEVELS if method.flat else CROWD_OF_CURVES
    n_rivals = 1 + max(n - crowd, 0) // per_rival
    if can_defer(table, method):  # A crowd is then cheap to keep.
        n_rivals = min(n_rivals, 1 + int(0.5 * n ** (1 / 3)))
    for turn in range(n_rivals if method.search == DUAL else 0):
        place = (31 * i + turn) * GOLDEN
        rival = int((place - int(place)) * (n - WIDTH)) if turn else best
        _mark_dominated(table, rival if turn else 0, n, method.flat, rival, threshold, expiry)
    return _compact(table, n, i)
