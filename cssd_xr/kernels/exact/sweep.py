"""One pass of the dynamic programme, for every model."""

import numpy as np

from ..compiler.arrays import WIDTH, Floats, Integers
from ..compiler.jit import inline, kernel, signed, unsigned
from ..compiler.lanes import (
    as_bits,
    least,
    load,
    load_run,
    lowest_bit,
    smaller,
    spread,
    store,
    where,
)
from .candidates import COST, START, TILE, advance, spawn
from .problem import TIE, Method, Sites
from .pruning import prune


@inline
def _best_of(table: Floats, t: int, n: int, latest: int) -> tuple[float, int]:
    """Least cost after the tile's site t among starts up to `latest`, and its oldest column."""
    costs = spread(np.inf)
    for k in range(0, n, WIDTH):
        costs = smaller(where(load(table, START, k) <= latest, load(table, t, k), np.inf), costs)
    lowest = least(costs)
    for k in range(0, n, WIDTH):
        bits = as_bits(load(table, t, k) <= lowest * (1.0 + TIE))
        if bits:
            return lowest, k + lowest_bit(bits)
    return lowest, 0


@inline
def _wipe(table: Floats, clean: int, needed: int) -> int:
    """Idle lanes compute too, and subnormal leftovers in them would slow some processors."""
    while clean < needed:
        for row in range(START, len(table)):
            store(table, row, clean, 1.0)
        clean += WIDTH
    return clean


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
    `before` and `cost`; the fixed-count search passes the costs for one jump fewer. If `dropped`
    has room, it receives the last site that each candidate sees, with pruning after every site.
    """
    m = len(sites.x)
    lag = 0 if method.flat else 1
    shortest = max(method.min_size, lag + 1)
    if lag:  # Only a curve's first segment may hold a single site.
        cost[1] = before[0] + penalty if method.min_size == 1 else np.inf
        last[1] = 0

    tile = 1 if len(dropped) else TILE
    n = best = clean = room = signed(0)
    for first in range(lag, m, tile):
        stop, start = min(first + tile, m), first - lag
        clean = _wipe(table, clean, n + 3 * WIDTH)
        spawn(table, n, sites, q, method.flat, first, stop)
        advance(table, n, sites, method.flat, first, stop)

        entries, costs, lasts = before[start:], cost[first + 1 :], last[first + 1 :]
        cheapest_entry = np.inf
        for t in range(stop - first):
            latest = first + t + 1 - shortest
            lowest, best = _best_of(table, t, n, min(latest, start - 1))
            cheapest_entry = min(cheapest_entry, entries[t] + penalty)
            if cheapest_entry < lowest:  # Rare: the newborn win only just after a jump.
                for k in range(latest - start + 1):
                    total = entries[k] + penalty + table[t, n + k]
                    best = n + k if total * (1.0 + TIE) < lowest else best
                    lowest = min(lowest, total)
            costs[t], lasts[t] = lowest, table[START, unsigned(best)]

        final = stop - first - 1
        for k in range(0, n, WIDTH):
            store(table, COST, k, load(table, final, k))
        store(table, COST, n, load_run(entries, 0) + penalty + load(table, final, n))
        n += stop - first

        for k in range(n if len(dropped) else 0):
            dropped[int(table[START, k])] = stop - 1
        if n + TILE > room or len(dropped):
            n = prune(table, n, method, stop - 1, best, before[stop] + penalty)
            # Prune again once the candidates outgrow the lanes that they will take up anyway.
            room = (n + n // 8 + TILE + 2 * WIDTH - 1) // (2 * WIDTH) * (2 * WIDTH)
