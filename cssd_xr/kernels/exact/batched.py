"""The batched search: the penalised search for eight series with the same sites and weights.

Gains and covariances do not depend on the values, so a block works them out once, and a
candidate's step shrinks to a few multiplications. Each lane is a series. A candidate that one
series has pruned costs infinity in that lane, and goes when all have pruned it. The partitions
are those of `sweep`, to which any series with other sites is left.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import WIDTH, Floats, Integers, Lanes
from ..compiler.jit import inline, kernel, signed, unsigned
from ..compiler.lanes import as_bits, load, smaller, spread, store, where
from .candidates import Filter, blend
from .kalman import Covariance, Gain, begin, follow, observe, step_of
from .problem import TIE, Sites
from .pruning import MARGIN, dual_distance, dual_holds, dual_weight

# Rows of `Batch.lanes`. Y is by site; BEST and LAST are by the length of a prefix, as in
# `sweep`, whose unused LAST[0] holds the penalties; F, S and COST are by a candidate's start.
Y, BEST, LAST, F, S, COST = range(6)

TILE = 16


class Batch(NamedTuple):
    """Memory for `search_batch`, with a lane for each series."""

    sites: Floats  # (2, N): the x and r that the series share
    filters: Floats  # (N, N, 8): `Gain` and `Covariance` of start l at site i, filled on demand
    filled: Integers  # (N,): the last site of each start that `filters` holds
    starts: Integers  # (N,): the candidates that live in any lane
    lanes: Floats  # (6, 8 (N + 1)): rows of eight numbers per site or start
    members: Integers  # (8,): the series in each lane


@inline
def _fill_filters(batch: Batch, q: float, start: int, final: int) -> None:
    x, r, filters = batch.sites[0], batch.sites[1], batch.filters[start]
    for i in range(max(batch.filled[start], start) + 1, final + 1):
        step, now = step_of(x[i] - x[i - 1], q, r[i]), filters[i - 1]
        if i == start + 1:
            covariance = begin(r[start], step)
        else:
            covariance, gain = observe(Covariance(now[4], now[5], now[6], now[7]), step)
            filters[i, 0], filters[i, 1], filters[i, 2], filters[i, 3] = gain
        filters[i, 4], filters[i, 5], filters[i, 6], filters[i, 7] = covariance
    batch.filled[start] = final


@inline
def _offer(lanes: Floats, column: int, cost: Lanes, start: float) -> None:
    """Candidates come oldest first, so one that merely ties is refused."""
    best = load(lanes, BEST, column)
    store(lanes, BEST, column, smaller(cost, best))
    # Starts are kept negated, so a minimum picks the newer. A masked store would stall.
    offered = where(cost * (1.0 + TIE) < best, -start, 0.0)
    store(lanes, LAST, column, smaller(offered, load(lanes, LAST, column)))


@inline
def _cross(batch: Batch, start: int, first: int, stop: int, penalty: Lanes) -> None:
    """Take one candidate over the sites `first` to `stop` - 1, from its birth if that is there."""
    x, lanes, filters = batch.sites[0], batch.lanes, batch.filters[start]
    home = unsigned(WIDTH * start)
    if start + 1 < first:
        f, s, cost = load(lanes, F, home), load(lanes, S, home), load(lanes, COST, home)
    else:
        f = load(lanes, Y, home + WIDTH)
        s = (f - load(lanes, Y, home)) * (1.0 / (x[start + 1] - x[start]))
        cost = load(lanes, BEST, home) + penalty
        _offer(lanes, WIDTH * (start + 2), cost, float(start))
    for site in range(max(first, start + 2), stop):
        i = unsigned(site)
        gain = Gain(filters[i, 0], filters[i, 1], filters[i, 2], filters[i, 3])
        f, s, v = follow(f, s, x[i] - x[unsigned(site - 1)], load(lanes, Y, WIDTH * site), gain)
        cost = cost + v * v * gain.precision
        _offer(lanes, WIDTH * (site + 1), cost, float(start))
    store(lanes, F, home, f)
    store(lanes, S, home, s)
    store(lanes, COST, home, cost)


@inline
def _candidate(batch: Batch, start: int, i: int) -> Filter:
    now, lanes, home = batch.filters[unsigned(start), unsigned(i)], batch.lanes, WIDTH * start
    covariance = Covariance(spread(now[4]), spread(now[5]), spread(now[6]), spread(now[7]))
    f, s, cost = load(lanes, F, home), load(lanes, S, home), load(lanes, COST, home)
    return Filter(spread(start), covariance, f, s, cost)


@inline
def _prune(batch: Batch, n: int, i: int, penalty: Lanes) -> int:
    """Test every candidate against the best of each lane; count those that live on in any."""
    lanes, starts = batch.lanes, batch.starts
    winner = 0.0 - load(lanes, LAST, WIDTH * (i + 1))
    best = _candidate(batch, starts[0], i)
    for k in range(1, n):
        wins = winner == starts[k]
        if as_bits(wins):
            best = blend(wins, _candidate(batch, starts[k], i), best)
    threshold = load(lanes, BEST, WIDTH * (i + 1)) + penalty
    kept = 0
    for k in range(n):
        own = _candidate(batch, starts[k], i)
        t = dual_weight(own, best, threshold)
        distance, det = dual_distance(own, best, t)
        beaten = dual_holds(own.cost, best.cost, threshold, t, distance, det)
        cost = own.cost + where(beaten | (own.cost > threshold * (1.0 + MARGIN)), np.inf, 0.0)
        store(lanes, COST, WIDTH * starts[k], cost)
        starts[kept] = starts[k]
        kept += as_bits(cost < np.inf) != 0
    return kept


@kernel
def search_batch(batch: Batch, m: int, q: float, n_members: int, known: Integers) -> None:
    lanes, starts = batch.lanes, batch.starts
    penalty = load(lanes, LAST, 0)
    for i in range(1, m + 1):
        store(lanes, BEST, WIDTH * i, np.inf if i > 1 else 0.0)
        store(lanes, LAST, WIDTH * i, 0.0)
    store(lanes, BEST, 0, 0.0 - penalty)
    n = signed(0)
    for first in range(1, m, TILE):
        stop = min(first + TILE, m)
        for start in range(first - 1, stop - 1):
            starts[n] = start
            n += 1
        for start in starts[:n]:
            if batch.filled[start] < stop - 1:
                _fill_filters(batch, q, start, stop - 1)
            _cross(batch, start, first, stop, penalty)
        n = _prune(batch, n, stop - 1, penalty)

    for lane in range(n_members):
        last, end = known[batch.members[lane]], m
        while end > 0:  # Only the entries on the way back are ever read.
            last[end] = -lanes[LAST, WIDTH * end + lane]
            end = last[end]
        last[0] = 0


@inline
def has_same_sites(sites: Sites, batch: Batch) -> bool:
    same = True
    for i in range(len(sites.x)):
        same &= (sites.x[i] == batch.sites[0, i]) & (sites.r[i] == batch.sites[1, i])
    return same


@inline
def add_to_batch(batch: Batch, n_members: int, series: int, sites: Sites, penalty: float) -> None:
    """Give a series the next lane. The first fills every lane, in case the batch stays short."""
    for lane in range(n_members, n_members + 1 if n_members else WIDTH):
        values = batch.lanes[Y, lane:]
        for i in range(len(sites.x)):
            values[WIDTH * i] = sites.y[i, 0]
        batch.members[lane], batch.lanes[LAST, lane] = series, penalty
