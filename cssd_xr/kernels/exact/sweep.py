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
from .blocks import BLOCK, FLOOR, REACHED, SKIPPED, is_hopeless
from .candidates import COST, START, TILE, advance, spawn
from .deferral import CROWD, can_defer, defer, restore_order, stretch_length
from .problem import TIE, Method, Sites
from .pruning import prune


@inline
def _best_of(table: Floats, t: int, low: int, n: int, latest: int) -> tuple[float, int]:
    """Least cost after the tile's site t among starts up to `latest`, and its oldest column."""
    costs = spread(np.inf)
    for k in range(low, n, WIDTH):
        costs = smaller(where(load(table, START, k) <= latest, load(table, t, k), np.inf), costs)
    lowest = least(costs)
    for k in range(low, n, WIDTH):
        bits = as_bits(load(table, t, k) <= lowest * (1.0 + TIE))
        if bits:
            return lowest, k + lowest_bit(bits)
    return lowest, low


@inline
def _wipe(table: Floats, clean: int, needed: int) -> int:
    """Idle lanes compute too, and subnormal leftovers in them would slow some processors."""
    while clean < needed:
        for row in range(START, len(table)):
            store(table, row, clean, 1.0)
        clean += WIDTH
    return clean


@inline
def _note_minima(
    table: Floats,
    low: int,
    n: int,
    start: int,
    latest: int,
    penalty: float,
    lone: float,
    entries: Floats,
    costs: Floats,
    lasts: Integers,
) -> int:
    """The best cost and start after each site of a tile, whose first allows starts up to `latest`.

    That site may also follow a skipped block alone, at the cost `lone`. Returns the last winner.
    """
    cheapest_entry, best = np.inf, signed(0)
    for t in range(len(costs)):
        lowest, best = _best_of(table, t, low, n, min(latest + t, start - 1))
        cheapest_entry = min(cheapest_entry, entries[t] + penalty)
        if cheapest_entry < lowest:  # Rare: the newborn win only just after a jump.
            for k in range(latest + t - start + 1):
                total = entries[k] + penalty + table[t, n + k]
                best = n + k if total * (1.0 + TIE) < lowest else best
                lowest = min(lowest, total)
        costs[t], lasts[t] = lowest, table[START, unsigned(best)]
        if t == 0 and lone < lowest:
            costs[t], lasts[t] = lone, latest + 1
    return best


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
    blocks: Floats,
) -> None:
    """Solve ``cost[i] = min over l of before[l] + penalty + energy(sites l to i - 1)``.

    `last[i]` receives the smallest l that attains it. The penalised search passes one array as
    `before` and `cost`; the fixed-count search passes the costs for one jump fewer. If `dropped`
    has room, it receives the last site that each candidate sees, with pruning after every site.
    If `blocks` has rows, the problem is their relaxed one, for a `min_size` of 1. It is given up,
    with an infinite `cost[-1]`, once it proves hopeless.
    """
    m = len(sites.x)
    lag = 0 if method.flat else 1
    shortest = max(method.min_size, lag + 1)
    if lag:  # Only a curve's first segment may hold a single site.
        cost[1] = before[0] + penalty if method.min_size == 1 else np.inf
        last[1] = 0

    tile = 1 if len(dropped) else TILE
    may_defer = can_defer(table, method) and not len(dropped)
    n = best = clean = room = snug = n_tempting = low = deferred_to = signed(0)
    lone, at_edge, inner = np.inf, np.inf, 0.0
    for first in range(lag, m, tile):
        stop, start = min(first + tile, m), first - lag
        b, final = start // BLOCK, stop - first - 1
        floor = blocks[FLOOR, b] if len(blocks) else np.inf
        ends_block = len(blocks) > 0 and (stop - lag) % BLOCK == 0
        n_born = stop - first if floor == np.inf else 0 if ends_block else 1 + lag
        clean = _wipe(table, clean, n + 3 * WIDTH)
        spawn(table, n, sites, q, method.flat, first, stop, n_born)
        if may_defer and n >= CROWD and first >= deferred_to:
            lowest, best = _best_of(table, signed(COST), low, n, first - shortest)
            deferred_to = min(first + stretch_length(n), m) if lowest < np.inf else first
            low = defer(table, n, best, sites, q, first, deferred_to) if lowest < np.inf else 0
        advance(table, low, n, sites, method.flat, first, stop, n_born)

        if floor == np.inf:
            costs, latest = cost[first + 1 : stop + 1], first + 1 - shortest
            rows = before[start:], costs, last[first + 1 :]
            best = _note_minima(table, low, n, start, latest, penalty, lone, *rows)
        elif ends_block:
            cost[stop], best = _best_of(table, final, low, n, start - 1)
            cost[stop - 1], last[stop] = np.inf, table[START, unsigned(best)]
        lone = np.inf
        if ends_block:
            skipped = (at_edge + floor) * (1.0 - 100.0 * TIE)
            blocks[REACHED, b], blocks[SKIPPED, b] = cost[stop], skipped
            n_tempting += skipped < cost[stop]
            inner += floor - penalty if floor < np.inf else 0.0
            if is_hopeless(b, m // BLOCK, n_tempting, at_edge, inner, penalty):
                cost[m] = np.inf
                return
            at_edge = min(cost[stop], skipped, cost[stop - 1] + penalty)
            if skipped < cost[stop] + penalty:
                cost[stop], lone = skipped - penalty, skipped if lag else np.inf

        for k in range(low, n, WIDTH):
            store(table, COST, k, load(table, final, k))
        store(table, COST, n, load_run(before, start) + penalty + load(table, final, n))
        n += n_born
        if stop < deferred_to:
            continue
        if stop == deferred_to:
            restore_order(table, low)
            low, best = 0, _best_of(table, signed(COST), signed(0), n, first - shortest)[1]

        for k in range(n if len(dropped) else 0):
            dropped[int(table[START, k])] = stop - 1
        # Prune once the candidates outgrow the lanes that they will take up anyway.
        crowded = n + TILE > room if floor == np.inf else ends_block and n + 2 > snug
        if crowded or len(dropped):
            n = prune(table, n, method, stop - 1, best, before[stop] + penalty)
            room = (n + n // 8 + TILE + 2 * WIDTH - 1) // (2 * WIDTH) * (2 * WIDTH)
            snug = (n + n // 8 + 4 + WIDTH - 1) // WIDTH * WIDTH
