"""The batched search: the penalised search for eight series at once, one in each lane.

A candidate that one series has pruned costs infinity in that lane, and goes when all have pruned
it. Gains and covariances do not depend on the values. So for series with the same sites and
weights they are worked out once, and a candidate's step shrinks to a few multiplications. The
partitions are those of `sweep`.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import WIDTH, Floats, Integers, Lanes
from ..compiler.jit import inline, kernel, signed, unsigned
from ..compiler.lanes import as_bits, load, overwrite, smaller, spread, store, where
from .candidates import Filter, blend
from .kalman import Covariance, Gain, Step, begin, follow, observe, step_of
from .problem import TIE, Sites
from .pruning import MARGIN, dual_distance, dual_holds, dual_weight

# Fields of `Batch.sites`. BEST and LAST are by the length of a prefix, as in `sweep`.
X, R, Y, BEST, LAST = range(0, SITE_COLUMNS := 5 * WIDTH, WIDTH)

# Fields of `Batch.candidates`. The covariance takes four.
F, S, COST, COVARIANCE = range(0, 4 * WIDTH, WIDTH)
CANDIDATE_COLUMNS = 7 * WIDTH

# Rows of `Batch.members`.
LENGTH, INTENSITY, PENALTY, IS_USUAL = range(MEMBER_ROWS := 4)

PRUNE_EVERY = 8


class Batch(NamedTuple):
    """Memory for `search_batch`. Each field has a lane for each series."""

    members: Floats  # (MEMBER_ROWS, 8)
    sites: Floats  # (N + 1, SITE_COLUMNS)
    candidates: Floats  # (N, CANDIDATE_COLUMNS), by their start
    starts: Integers  # (N,): of the candidates that live in any lane
    usual: Floats  # (2, N + 1): the x and r that series may share, and at last their M and q
    filters: Floats  # (N, N, 8) or empty: `Gain` and `Covariance` at such a site for each start
    filled: Integers  # (N,): the last site of each start that `filters` holds


@inline
def add_to_batch(
    batch: Batch, lane: int, sites: Sites, q: float, penalty: float, is_usual: bool
) -> None:
    members, m, table = batch.members[:, lane], len(sites.x), batch.sites[:, lane:]
    for i in range(0 if is_usual and members[IS_USUAL] else m):
        table[i, X], table[i, R] = sites.x[i], sites.r[i]
    for i in range(m):
        table[i, Y] = sites.y[i, 0]
    members[LENGTH], members[INTENSITY], members[PENALTY] = m, q, penalty
    members[IS_USUAL] = is_usual


@inline
def has_usual_sites(batch: Batch, sites: Sites, q: float) -> bool:
    """The first series that is asked about sets them."""
    x, r, m = batch.usual[0], batch.usual[1], len(sites.x)
    if len(batch.filters) and x[-1] == 0.0:
        x[-1], r[-1] = m, q
        for i in range(m):
            x[i], r[i] = sites.x[i], sites.r[i]
    same = x[-1] == m and r[-1] == q
    for i in range(m if same else 0):
        same &= (sites.x[i] == x[i]) & (sites.r[i] == r[i])
    return same


@kernel
def _fill_filters(batch: Batch, start: int, final: int) -> None:
    x, r, filters = batch.usual[0], batch.usual[1], batch.filters[:, start]
    for i in range(max(batch.filled[start], start) + 1, final + 1):
        step, now = step_of(x[i] - x[i - 1], r[-1], r[i]), filters[i - 1]
        if i == start + 1:
            covariance = begin(r[start], step)
        else:
            covariance, gain = observe(Covariance(now[4], now[5], now[6], now[7]), step)
            filters[i, 0], filters[i, 1], filters[i, 2], filters[i, 3] = gain
        filters[i, 4], filters[i, 5], filters[i, 6], filters[i, 7] = covariance
    batch.filled[start] = max(batch.filled[start], final)


@inline
def _covariance(table: Floats, start: int) -> Covariance:
    a, b = load(table, start, COVARIANCE), load(table, start, COVARIANCE + WIDTH)
    c, d = load(table, start, COVARIANCE + 2 * WIDTH), load(table, start, COVARIANCE + 3 * WIDTH)
    return Covariance(a, b, c, d)


@inline
def _keep_covariance(table: Floats, start: int, covariance: Covariance) -> None:
    for field in range(len(covariance)):
        overwrite(table, start, COVARIANCE + WIDTH * field, covariance[field])


@inline
def _keep(table: Floats, start: int, f: Lanes, s: Lanes, cost: Lanes) -> Lanes:
    overwrite(table, start, F, f)
    overwrite(table, start, S, s)
    overwrite(table, start, COST, cost)
    return cost


@inline
def _take_site(table: Floats, start: int, h: Lanes, y: Lanes, gain: Gain) -> Lanes:
    f, s, v = follow(load(table, start, F), load(table, start, S), h, y, gain)
    return _keep(table, start, f, s, load(table, start, COST) + v * v * gain.precision)


@inline
def _offer(best: Lanes, last: Lanes, cost: Lanes, start: int) -> tuple[Lanes, Lanes]:
    """Candidates come oldest first, so one that merely ties is refused."""
    return smaller(cost, best), where(cost * (1.0 + TIE) < best, start, last)


@inline
def _advance(batch: Batch, n: int, i: int, step: Step, alike: bool) -> None:
    """Show site i to n candidates, add the one that starts before it, and note the best."""
    sites, table, starts = batch.sites, batch.candidates, batch.starts
    y, best, last = load(sites, i, Y), spread(np.inf), spread(0.0)
    if alike:
        filters = batch.filters[i]
        for k in range(n):
            start = starts[k]
            shared = Gain(
                filters[start, 0], filters[start, 1], filters[start, 2], filters[start, 3]
            )
            best, last = _offer(best, last, _take_site(table, start, step.h, y, shared), start)
    else:
        for k in range(n):
            start = starts[k]
            covariance, gain = observe(_covariance(table, start), step)
            _keep_covariance(table, start, covariance)
            best, last = _offer(best, last, _take_site(table, start, step.h, y, gain), start)
        _keep_covariance(table, i - 1, begin(load(sites, i - 1, R), step))
    slope, starts[n] = (y - load(sites, i - 1, Y)) / step.h, i - 1
    cost = _keep(table, i - 1, y, slope, load(sites, i - 1, BEST) + load(batch.members, PENALTY, 0))
    best, last = _offer(best, last, cost, i - 1)
    overwrite(sites, i + 1, BEST, best)
    overwrite(sites, i + 1, LAST, last)


@inline
def _candidate(batch: Batch, start: int, i: int, alike: bool) -> Filter:
    table = batch.candidates
    if alike:
        now = batch.filters[unsigned(i), unsigned(start)]
        covariance = Covariance(spread(now[4]), spread(now[5]), spread(now[6]), spread(now[7]))
    else:
        covariance = _covariance(table, start)
    f, s, cost = load(table, start, F), load(table, start, S), load(table, start, COST)
    return Filter(spread(start), covariance, f, s, cost)


@inline
def _prune(batch: Batch, n: int, i: int, alike: bool) -> int:
    """Test every candidate against the best of each lane; count those that live on in any."""
    starts, winner = batch.starts, load(batch.sites, i + 1, LAST)
    best = _candidate(batch, starts[0], i, alike)
    for k in range(1, n):
        wins = winner == starts[k]
        if as_bits(wins):
            best = blend(wins, _candidate(batch, starts[k], i, alike), best)
    threshold = load(batch.sites, i + 1, BEST) + load(batch.members, PENALTY, 0)
    kept, ended = 0, load(batch.members, LENGTH, 0) <= i + 1.0
    for k in range(n):
        own = _candidate(batch, starts[k], i, alike)
        t = dual_weight(own, best, threshold)
        distance, det = dual_distance(own, best, t)
        beaten = dual_holds(own.cost, best.cost, threshold, t, distance, det) | ended
        cost = where(beaten | (own.cost > threshold * (1.0 + MARGIN)), np.inf, own.cost)
        store(batch.candidates, starts[k], COST, cost)
        starts[kept] = starts[k]
        kept += as_bits(cost < np.inf) != 0
    return kept


@kernel
def search_batch(batch: Batch, m: int, alike: bool) -> None:
    """For members of at most m sites. If they are `alike`, they all have the usual ones."""
    sites, q, n = batch.sites, load(batch.members, INTENSITY, 0), signed(0)
    overwrite(sites, 0, BEST, 0.0 - load(batch.members, PENALTY, 0))
    overwrite(sites, 1, BEST, 0.0)
    overwrite(sites, 1, LAST, 0.0)
    for first in range(1, m, PRUNE_EVERY):
        stop = min(first + PRUNE_EVERY, m)
        for k in range(n + stop - first if alike else 0):
            start = batch.starts[k] if k < n else first - 1 + k - n
            if batch.filled[start] < stop - 1:
                _fill_filters(batch, start, stop - 1)
        for i in range(first, stop):
            step = step_of(load(sites, i, X) - load(sites, i - 1, X), q, load(sites, i, R))
            _advance(batch, n, i, step, alike)
            n += 1
        n = _prune(batch, n, stop - 1, alike)


@inline
def trace_lane(batch: Batch, lane: int, last: Integers) -> None:
    """Write those entries of `Search.last` that lie on the way back."""
    end = int(batch.members[LENGTH, lane])
    while end > 0:
        last[end] = batch.sites[end, LAST + lane]
        end = last[end]
