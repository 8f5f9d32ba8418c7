"""Dropping candidates that can never win.

As a function of the state z = (value, slope) at the current site, candidate k costs
Q_k(z) = e_k + (z - m_k)ᵀ P_k⁻¹ (z - m_k), and a segment that starts at the next site costs the
threshold θ whatever z is. Inequality pruning drops k if e_k > θ. The dual bound drops it if
Q_k > t·Q_j + (1 - t)·θ at every z, for some rival j and some t in (0, 1), that is if

    M = P_j - t·P_k  is positive definite  and  e_k - e_j - (1 - t)(θ - e_j) > t·Δᵀ M⁻¹ Δ

with Δ = m_k - m_j. Any j and t are safe, so both are chosen by rules of thumb.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import WIDTH, Floats, Lanes
from ..compiler.jit import inline, kernel, signed, unsigned
from ..compiler.lanes import as_bits, larger, load, lowest_bit, root, smaller, spread, store, where
from .candidates import COST, EXPIRY, MEANS, MORE, START, TILE, A, B, C, D, Filter, read
from .kalman import Covariance, follow, observe, step_of
from .problem import DUAL, TIE, UNPRUNED, MethodCodes, Sites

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
        n_rivals = min(n_rivals, 1 + int(0.3 * np.sqrt(n)))
    for turn in range(n_rivals if method.search == DUAL else 0):
        place = (31 * i + turn) * GOLDEN
        rival = int((place - int(place)) * (n - WIDTH)) if turn else best
        _mark_dominated(table, rival if turn else 0, n, method.flat, rival, threshold, expiry)
    return _compact(table, n, i)


# Taking a crowd of candidates across a stretch of sites in one step, if they cannot win in it.
#
# A stiff curve that misses the data keeps nearly every start of its segment as a candidate, and few
# of them are close to the best. With Δ the difference of a state from that of the best candidate,
# the first sites of the stretch add c + 2 ηᵀΔ + ΔᵀJΔ to the cost. So the best costs at most e + c
# there, and another, of cost e' and covariance P, at least e' + c + 2 ηᵀΔ - ηᵀPη. One that this
# shows to be dearer at every site is needed again only at the end of the stretch.

CROWD = 160
"""With fewer candidates, it is quicker to take all of them through every site."""

DEFERRAL_MARGIN = 1e-10
"""Relative room in a cost, so that a deferred candidate never ties with the best."""

MOST_LEARNT = 8.0
"""A candidate is not deferred if tr(PJ) is above this, since its one step would lose digits."""

_ORIGIN = MORE
"""The row, which curves do not use otherwise, that says where a moved vector belongs."""


class Stretch(NamedTuple):
    """What its sites make of a state that is known exactly. Each pair is for value and slope."""

    start: tuple[float, float]  # the best candidate's state, from which Δ counts
    c: float
    eta: tuple[float, float]
    lowest: tuple[float, float]  # of η, at any site
    highest: tuple[float, float]
    information: Covariance  # J
    end: tuple[float, float]  # the state at the last site, for Δ = 0
    by_value: tuple[float, float]  # its derivatives in Δ
    by_slope: tuple[float, float]
    covariance: Covariance  # of that state


@inline
def can_defer(table: Floats, method: MethodCodes) -> bool:
    """Only for curves of one component."""
    return method.search == DUAL and not method.flat and len(table) == MEANS + 2


@inline
def stretch_length(n: int) -> int:
    """For n candidates. A longer one takes them fewer steps, but defers fewer of them."""
    return TILE * int(np.sqrt(n) * (1.0 / TILE) + 1.0)


@inline
def _summarise(sites: Sites, q: float, first: int, stop: int, f: float, s: float) -> Stretch:
    (x, r, y), start, now = sites, (f, s), Covariance(0.0, 0.0, 0.0, 0.0)
    f1, s1, f2, s2 = 1.0, 0.0, 0.0, 1.0
    c = eta1 = eta2 = j11 = j12 = j22 = low1 = low2 = high1 = high2 = 0.0
    for i in range(first, stop):
        step = step_of(x[i] - x[i - 1], q, r[i])
        now, gain = observe(now, step)
        f, s, v = follow(f, s, step.h, y[i, 0], gain)
        f1, s1, v1 = follow(f1, s1, step.h, 0.0, gain)
        f2, s2, v2 = follow(f2, s2, step.h, 0.0, gain)
        w, w1, w2 = v * gain.precision, v1 * gain.precision, v2 * gain.precision
        c, eta1, eta2 = c + w * v, eta1 + w * v1, eta2 + w * v2
        j11, j12, j22 = j11 + w1 * v1, j12 + w1 * v2, j22 + w2 * v2
        low1, low2 = eta1 if eta1 < low1 else low1, eta2 if eta2 < low2 else low2
        high1, high2 = eta1 if eta1 > high1 else high1, eta2 if eta2 > high2 else high2
    information = Covariance(j11, j12, j22, max(j11 * j22 - j12 * j12, 0.0))
    limits = (low1, low2), (high1, high2)
    return Stretch(start, c, (eta1, eta2), *limits, information, (f, s), (f1, s1), (f2, s2), now)


@inline
def _form(p: Covariance, u: tuple[Lanes, Lanes], v: tuple[Lanes, Lanes]) -> Lanes:
    """uᵀPv."""
    return u[0] * (p.a * v[0] + p.b * v[1]) + u[1] * (p.b * v[0] + p.c * v[1])


@inline
def _learnt(p: Covariance, j: Covariance) -> Lanes:
    """tr(PJ)."""
    return p.a * j.a + 2.0 * j.b * p.b + p.c * j.c


@inline
def _cannot_win(own: Filter, best_cost: float, stretch: Stretch) -> Lanes:
    df, ds = stretch.start[0] - own.f, stretch.start[1] - own.s
    (low1, low2), (high1, high2), p = stretch.lowest, stretch.highest, own.covariance
    gained = 2.0 * (larger(df * low1, df * high1) + larger(ds * low2, ds * high2))
    furthest = max(high1, -low1), max(high2, -low2)
    gained = gained + _form(Covariance(p.a, larger(p.b, 0.0 - p.b), p.c, p.d), furthest, furthest)
    lead = own.cost - best_cost - DEFERRAL_MARGIN * (own.cost + stretch.c)
    return (lead > gained) & (_learnt(p, stretch.information) < MOST_LEARNT)


@inline
def _cross(table: Floats, k: int, own: Filter, stretch: Stretch) -> None:
    """Correct the state at the start by the stretch's sites, and carry it to their end."""
    (a, b, c, d), j, (eta1, eta2) = own.covariance, stretch.information, stretch.eta
    df, ds = own.f - stretch.start[0], own.s - stretch.start[1]
    shrink = 1.0 / (1.0 + _learnt(own.covariance, j) + d * j.d)
    p = Covariance((a + d * j.c) * shrink, (b - d * j.b) * shrink, (c + d * j.a) * shrink, d)
    g1, g2 = eta1 + j.a * df + j.b * ds, eta2 + j.b * df + j.c * ds
    added = stretch.c + (eta1 + g1) * df + (eta2 + g2) * ds - _form(p, (g1, g2), (g1, g2))
    df, ds = df - (p.a * g1 + p.b * g2), ds - (p.b * g1 + p.c * g2)

    (f1, s1), (f2, s2), fresh = stretch.by_value, stretch.by_slope, stretch.covariance
    to_value, to_slope, scale = (f1, f2), (s1, s2), f1 * s2 - f2 * s1
    a, b = _form(p, to_value, to_value), _form(p, to_value, to_slope)
    c = _form(p, to_slope, to_slope)
    mixed = larger(fresh.a * c + fresh.c * a - 2.0 * fresh.b * b, 0.0)
    d = scale * scale * d * shrink + fresh.d + mixed
    carried = Covariance(a + fresh.a, b + fresh.b, c + fresh.c, d)
    for field in range(len(carried)):
        store(table, A + field, k, carried[field])
    store(table, MEANS, k, stretch.end[0] + f1 * df + f2 * ds)
    store(table, MEANS + 1, k, stretch.end[1] + s1 * df + s2 * ds)
    store(table, COST, k, own.cost + added)


@inline
def _swap(table: Floats, k: int, other: int) -> None:
    for row in range(START, MEANS + 2):
        ours, theirs = load(table, row, k), load(table, row, other)
        store(table, row, k, theirs)
        store(table, row, other, ours)


@kernel
def defer(table: Floats, n: int, best: int, sites: Sites, q: float, first: int, stop: int) -> int:
    """Of n candidates, take those that cannot win across the sites `first` to `stop` - 1.

    They then stand before the column that is returned, and the others keep their order.
    """
    stretch = _summarise(sites, q, first, stop, table[MEANS, best], table[MEANS + 1, best])
    best_cost, low = table[COST, best], n // WIDTH * WIDTH
    table[_ORIGIN, low] = -1.0
    for k in range(low - WIDTH, -1, -WIDTH):
        own = read(table, k, signed(0))
        if as_bits(_cannot_win(own, best_cost, stretch)) == (1 << WIDTH) - 1:
            _cross(table, k, own, stretch)
        else:
            low -= WIDTH
            _swap(table, k, low)
            table[_ORIGIN, low] = k
    return low


@kernel
def restore_order(table: Floats, low: int) -> None:
    """At the end of the stretch, from the column that `defer` has returned."""
    while table[_ORIGIN, low] >= 0.0:
        _swap(table, low, int(table[_ORIGIN, low]))
        low += WIDTH
