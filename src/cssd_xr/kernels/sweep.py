"""One pass of the dynamic programme, for every model."""

import numpy as np

from .candidates import START, TILE, advance_curves, advance_levels, oldest_within, spawn
from .jit import kernel
from .lanes import least
from .pruning import compact, mark_costly, mark_dominated
from .records import DUAL, TIE, UNPRUNED, Floats, Integers, Method, Sites

CROWD = 48
"""Above this many candidates, a second dual test against each one's neighbour pays."""


@kernel
def sweep(
    sites: Sites,
    q: float,
    method: Method,
    penalty: float,
    before: Floats,
    cost: Floats,
    last: Integers,
    table: Floats,
    dropped: Integers,
) -> None:
    """Solve ``cost[i] = min over l of before[l] + penalty + energy(sites l to i - 1)``.

    `last[i]` receives the smallest l that attains it. The penalised search passes one array as
    `before` and `cost`; the fixed-count search passes the costs for one jump fewer.
    """
    m = len(sites.x)
    lag = 0 if method.flat else 1
    shortest = max(method.min_size, lag + 1)
    # A candidate beaten by a new segment must stay until that segment is long enough to count.
    grace = method.min_size - 1
    if lag:  # Only a curve's first segment may hold a single site.
        cost[1] = before[0] + penalty if method.min_size == 1 else np.inf
        last[1] = 0

    tile = 1 if len(dropped) else TILE
    n = np.int64(0)
    for first in range(lag, m, tile):
        stop = min(first + tile, m)
        spawn(table, n, sites, q, method.flat, first, stop)
        best = np.int64(0)
        for i in range(first, stop):
            n += 1
            fresh = before[i - lag] + penalty
            latest = i + 1 - shortest
            if method.flat:
                lowest = least(advance_levels(table, n, sites, i, fresh, latest))
            else:
                lowest = least(advance_curves(table, n, sites, q, i, fresh, latest))
            best = oldest_within(table, n, lowest * (1.0 + TIE))
            cost[i + 1] = lowest
            last[i + 1] = table[START, best]

        i = stop - 1
        threshold = before[stop] + penalty
        if method.search != UNPRUNED:
            mark_costly(table, n, threshold, i + grace)
        if method.search == DUAL:
            mark_dominated(table, n, best, threshold, i + grace)
            if n > CROWD:
                mark_dominated(table, n, np.int64(-1), threshold, i + grace)
        n = compact(table, n, i, dropped)
