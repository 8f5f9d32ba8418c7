"""The table of candidates: for each possible start of the last segment, its filter and cost.

Each quantity has a row and each candidate a column, oldest first. The constant model uses the
same rows, with no slope, b = 0 and c = 1.
"""

import numpy as np

from .jit import inline, kernel
from .kalman import Covariance, begin, follow, observe
from .lanes import WIDTH, Lanes, first_set, load, smaller, spread, store, where
from .records import Floats, Sites

# EXPIRY is the site after which a beaten candidate may go. Component j has its value in row
# MEANS + 2 j and its slope in the next.
START, EXPIRY, COST, A, B, C, D, MEANS = range(8)

TILE = 16
"""Sites between two rounds of pruning."""


@kernel
def spawn(
    table: Floats, n: int, sites: Sites, q: float, flat: bool, first: int, stop: int
) -> None:
    """From column n on, add the candidates that are born at the sites `first` to `stop` - 1.

    A level is born from one site and a curve from two. Each waits untouched for its turn, and
    only then learns its cost. Copies that never start fill up the last lanes.
    """
    x, r, y = sites
    for k in range(n, (n + stop - first + WIDTH - 1) // WIDTH * WIDTH):
        i = min(first + k - n, stop - 1)
        start = i if flat else i - 1
        h = 1.0 if flat else x[i] - x[start]
        born = Covariance(r[i], 0.0, 1.0, 0.0) if flat else begin(h, q, r[start], r[i])
        table[START, k] = start if first + k - n < stop else np.inf
        table[EXPIRY, k] = table[COST, k] = np.inf
        table[A, k], table[B, k], table[C, k], table[D, k] = born
        for j in range(y.shape[1]):
            table[MEANS + 2 * j, k] = y[i, j]
            table[MEANS + 2 * j + 1, k] = (y[i, j] - y[start, j]) / h


@inline
def advance_curves(
    table: Floats, n: int, sites: Sites, q: float, i: int, fresh: float, latest: int
) -> Lanes:
    """Show site i to n candidates, of which the newborn gets the cost `fresh`.

    Returns the least cost in each lane among those that start at `latest` or before.
    """
    h, r = sites.x[i] - sites.x[i - 1], sites.r[i]
    best = spread(np.inf)
    for k in range(0, n, WIDTH):
        start, cost = load(table, START, k), load(table, COST, k)
        live = start < i - 1
        old = Covariance(load(table, A, k), load(table, B, k), load(table, C, k), load(table, D, k))
        new, gain = observe(old, h, q, r)
        store(table, A, k, where(live, new.a, old.a))
        store(table, B, k, where(live, new.b, old.b))
        store(table, C, k, where(live, new.c, old.c))
        store(table, D, k, where(live, new.d, old.d))
        for j in range(sites.y.shape[1]):
            row = MEANS + 2 * j
            f, s = load(table, row, k), load(table, row + 1, k)
            new_f, new_s, v = follow(f, s, h, sites.y[i, j], gain)
            store(table, row, k, where(live, new_f, f))
            store(table, row + 1, k, where(live, new_s, s))
            cost = cost + v * v * gain.precision
        cost = where(live, cost, fresh)
        store(table, COST, k, cost)
        best = where(start <= latest, smaller(cost, best), best)
    return best


@inline
def advance_levels(
    table: Floats, n: int, sites: Sites, i: int, fresh: float, latest: int
) -> Lanes:
    """`advance_curves` for the constant model, where the filter is a running weighted mean."""
    r = sites.r[i]
    best = spread(np.inf)
    for k in range(0, n, WIDTH):
        start, cost, a = load(table, START, k), load(table, COST, k), load(table, A, k)
        live = start < i
        precision = 1.0 / (a + r)
        share = a * precision
        store(table, A, k, where(live, share * r, a))
        for j in range(sites.y.shape[1]):
            f = load(table, MEANS + 2 * j, k)
            v = sites.y[i, j] - f
            store(table, MEANS + 2 * j, k, where(live, f + share * v, f))
            cost = cost + v * v * precision
        cost = where(live, cost, fresh)
        store(table, COST, k, cost)
        best = where(start <= latest, smaller(cost, best), best)
    return best


@inline
def oldest_within(table: Floats, n: int, limit: float) -> int:
    """Column of the oldest candidate that costs at most `limit`."""
    for k in range(0, n, WIDTH):
        lane = first_set(load(table, COST, k) <= limit)
        if lane < WIDTH:
            return k + lane
    return 0
