"""Taking a crowd of candidates across a stretch of sites in one step, if they cannot win in it.

A stiff curve that misses the data keeps nearly every start of its segment as a candidate, and few
of them are close to the best. With Δ the difference of a state from that of the best candidate,
the first sites of the stretch add c + 2 ηᵀΔ + ΔᵀJΔ to the cost. So the best costs at most e + c
there, and another, of cost e' and covariance P, at least e' + c + 2 ηᵀΔ - ηᵀPη. One that this
shows to be dearer at every site is needed again only at the end of the stretch.

A large crowd first meets a long outer stretch, and only those that remain meet the inner ones.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import WIDTH, Floats, Lanes
from ..compiler.jit import inline, kernel, signed
from ..compiler.lanes import as_bits, larger, load, store
from .candidates import COST, MEANS, MORE, START, TILE, A, Filter, best_of, read
from .kalman import Covariance, follow, observe, step_of
from .problem import DUAL, MethodCodes, Sites

CROWD, LARGE_CROWD = 160, 1200
"""With fewer candidates, it is quicker to take all of them through every site, or through every
inner stretch."""

DEFERRAL_MARGIN = 1e-10
"""Relative room in a cost, so that a deferred candidate never ties with the best."""

MOST_LEARNT = 8.0
"""A candidate is not deferred if tr(PJ) is above this, since its one step would lose digits."""

INNER, OUTER = MORE, MORE + 1
"""For each kind of stretch, a row that curves do not use says where a moved vector belongs."""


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
def stretch_length(n: int, kind: int) -> int:
    """For n candidates. A longer one takes them fewer steps, but defers fewer of them."""
    return TILE * int((np.sqrt(n) if kind == INNER else 0.5 * n ** (2 / 3)) / TILE + 1.0)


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
def defer(
    table: Floats,
    begin: int,
    n: int,
    sites: Sites,
    q: float,
    first: int,
    stop: int,
    shortest: int,
    kind: int,
) -> int:
    """Of the candidates `begin` to n - 1, take those that cannot win across the sites to `stop`.

    They then stand before the column that is returned, and the others keep their order.
    """
    best_cost, best = best_of(table, signed(COST), begin, n, first - shortest)
    stretch = _summarise(sites, q, first, stop, table[MEANS, best], table[MEANS + 1, best])
    low = n // WIDTH * WIDTH if best_cost < np.inf else begin
    table[kind, low] = -1.0
    for k in range(low - WIDTH, begin - WIDTH, -WIDTH):
        own = read(table, k, signed(0))
        if as_bits(_cannot_win(own, best_cost, stretch)) == (1 << WIDTH) - 1:
            _cross(table, k, own, stretch)
        else:
            low -= WIDTH
            _swap(table, k, low)
            table[kind, low] = k
    return low


@kernel
def restore_order(table: Floats, low: int, kind: int) -> None:
    """At the end of the stretch, from the column that `defer` has returned."""
    while table[kind, low] >= 0.0:
        _swap(table, low, int(table[kind, low]))
        low += WIDTH
