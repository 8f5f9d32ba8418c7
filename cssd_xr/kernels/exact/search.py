"""The best partition for a penalty or for a number of jumps, written to `bounds`.

`classic` is None for the searches that `sweep` does, or else FUNCTIONAL, FPVI or BINARY.
Known jumps cost nothing, and cut the series into pieces that share only the count of the others.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import WIDTH, Floats, Integers
from ..compiler.jit import inline, kernel, signed, unsigned
from ..compiler.lanes import (
    load,
    load_run,
    store,
)
from .blocks import BLOCK, FLOOR, REACHED, SKIPPED, close_blocks, is_hopeless, open_skipped
from .candidates import COST, START, TILE, advance, best_of, spawn
from .classic import split_greedily, sweep_backwards, sweep_levels
from .deferring import (
    CROWD,
    INNER,
    LARGE_CROWD,
    OUTER,
    can_defer,
    defer,
    restore_order,
    stretch_length,
)
from .problem import BINARY, DUAL, FPVI, FUNCTIONAL, TIE, MethodCodes, Sites, cost_offset
from .pruning import prune

INTERPOLATING = 1e60
"""The intensity q that stands for λ = 0. The fit then meets the data to rounding error."""

FEWEST_FOR_BLOCKS = 128
FEWEST_IF_NARROW, NARROW = 400, 1e-3
"""With fewer sites, the plain search is the quicker way. It is for longer if q is above `NARROW`, a
bandwidth of about six sites."""

MOST_ROUNDS, MOST_IF_DEFERRING = 6, 2
"""So it is after so many further rounds, and sooner if it can defer candidates."""


class Search(NamedTuple):
    """The searches' memory. Each has a table of its own, which is empty unless it is in use."""

    fixed: Integers  # (N + 2,): the first site of each piece, and then M; set by the caller
    costs: Floats  # (2, N + 8): of each best prefix, and of those with one jump fewer
    last: Integers  # (layers, N + 1): start of the last segment of each best prefix
    dropped: Integers  # (layers, N or 0): for diagnostics, the last site each candidate saw
    candidates: Floats  # `sweep`: one per column
    blocks: Floats  # `sweep`: one per column too
    transposed: Floats  # `close_blocks`: (4, 8 BLOCK)
    pieces: Floats  # `sweep_levels`: the old list and the new
    means: Floats  # `sweep_backwards`: (4, D), value and slope of two filters
    splits: Floats  # `split_greedily`: a column per segment


@inline
def capacity(n_sites: int, method: MethodCodes) -> int:
    """The most jumps that a series can hold; negative if it is too short for any fit."""
    if n_sites < 2:
        return -1
    if method.min_size == 1 and not method.flat:
        return (n_sites - 1) // 2
    return n_sites // method.min_size - 1


@inline
def trace_back(last: Integers, m: int, bounds: Integers) -> int:
    n_jumps, end = -1, m
    while end > 0:
        n_jumps, end = n_jumps + 1, last[end]
    end = m
    for k in range(n_jumps + 1, -1, -1):
        bounds[k] = end
        end = last[end]
    return n_jumps


@inline
def count_known(sites: Sites, method: MethodCodes, search: Search) -> tuple[int, int]:
    """The number of known jumps, and the most that can be found besides."""
    fixed, n_pieces, room = search.fixed, 0, 0
    while fixed[n_pieces] < len(sites.x):
        room += max(capacity(signed(fixed[n_pieces + 1] - fixed[n_pieces]), method), 0)
        n_pieces += 1
    return n_pieces - 1, room


@inline
def _piece(sites: Sites, low: int, high: int) -> Sites:
    return Sites(sites.x[low:high], sites.r[low:high], sites.y[low:high])


@inline
def _with_min_size(method: MethodCodes, min_size: int) -> MethodCodes:
    flat, kind, _, counted, paper, estimate_noise, x_unit = method
    return MethodCodes(flat, kind, min_size, counted, paper, estimate_noise, x_unit)


@inline
def _coarse_to_fine(
    sites: Sites, q: float, method: MethodCodes, penalty: float, search: Search, bounds: Integers
) -> int:
    """Solve relaxed problems until an optimum is admissible, or else the plain one."""
    m, cost, last, dropped = len(sites.x), search.costs[0], search.last[0], search.dropped[0]
    lag, rounds = signed(not method.flat), 0
    fewest = FEWEST_IF_NARROW if q > NARROW else FEWEST_FOR_BLOCKS
    relaxed = method.search == DUAL and m >= fewest and not len(dropped)
    relaxed = relaxed and close_blocks(
        sites, q, method.flat, penalty, search.blocks, search.transposed
    )
    while True:
        rules = _with_min_size(method, 1 if relaxed else method.min_size)
        blocks = search.blocks[: len(search.blocks) if relaxed else 0]
        sweep(sites, q, rules, penalty, cost, cost, last, search.candidates, dropped, blocks)
        if relaxed and not cost[m] < np.inf:
            relaxed = False
        elif relaxed and open_skipped(last, m, lag, penalty, 1 << rounds, blocks):
            most = MOST_IF_DEFERRING if can_defer(search.candidates, method) else MOST_ROUNDS
            relaxed, rounds = rounds < most, rounds + 1
        else:
            n_jumps, shortest = trace_back(last, m, bounds), m
            for k in range(n_jumps + 1):
                shortest = min(shortest, bounds[k + 1] - bounds[k])
            if shortest >= method.min_size or not relaxed:
                return n_jumps
            relaxed = False


@inline
def _partition_piece(
    sites: Sites,
    q: float,
    method: MethodCodes,
    penalty: float,
    search: Search,
    bounds: Integers,
    classic: int | None,
) -> int:
    m, cost, last, dropped = len(sites.x), search.costs[0], search.last[0], search.dropped[0]
    bounds[0], bounds[1] = 0, m
    if penalty == np.inf or q >= INTERPOLATING or capacity(m, method) < 0:
        return 0
    cost[0] = cost_offset(sites, penalty) - penalty  # the first segment is free
    if classic is None:
        return _coarse_to_fine(sites, q, method, penalty, search, bounds)
    if classic == FPVI:
        sweep_backwards(sites, q, method, penalty, cost, last, search.means, dropped)
    elif classic == FUNCTIONAL:
        sweep_levels(sites, method.min_size, penalty, cost, cost, last, search.pieces, dropped)
    else:
        return split_greedily(sites, method.min_size, penalty, m, bounds, search.splits)
    return trace_back(last, m, bounds)


@kernel
def partition(
    sites: Sites,
    q: float,
    method: MethodCodes,
    penalty: float,
    search: Search,
    bounds: Integers,
    classic: int | None,
) -> int:
    """Solve the penalised problem, and return the number of all jumps."""
    k = n_segments = 0
    while search.fixed[k] < len(sites.x):
        low, rest = signed(search.fixed[k]), bounds[n_segments:]
        piece = _piece(sites, low, signed(search.fixed[k + 1]))
        n_found = _partition_piece(piece, q, method, penalty, search, rest, classic)
        for n in range(n_found + 2):
            rest[n] += low
        k, n_segments = k + 1, n_segments + n_found + 1
    return n_segments - 1


@kernel
def solve_counts(
    sites: Sites, q: float, method: MethodCodes, most: int, search: Search, classic: int | None
) -> None:
    """Fill `search.last` for 0 to `most` found jumps. Each count builds on the one before."""
    before, cost, fixed = search.costs[0], search.costs[1], search.fixed
    for i in range(len(sites.x) + 1):
        before[i] = np.inf
    for count in range(0 if method.search == BINARY else most + 1):
        cost[0], k = np.inf if count else cost_offset(sites, 0.0), 0
        dropped = search.dropped[min(count, len(search.dropped) - 1)]
        while fixed[k] < len(sites.x):
            low, high, k = signed(fixed[k]), signed(fixed[k + 1]), k + 1
            piece, shortest = _piece(sites, low, high), min(method.min_size, high - low)
            before[low] = cost[low]  # A piece's first segment adds no jump.
            rows = before[low:], cost[low:], search.last[count, low:]
            if classic is None:
                rules = _with_min_size(method, shortest)
                sweep(piece, q, rules, 0.0, *rows, search.candidates, dropped, search.blocks[:0])
            elif classic == FUNCTIONAL:
                sweep_levels(piece, shortest, 0.0, *rows, search.pieces, dropped)
        before, cost = cost, before


@kernel
def partition_with(
    sites: Sites,
    method: MethodCodes,
    count: int,
    search: Search,
    bounds: Integers,
    classic: int | None,
) -> int:
    """After `solve_counts`, pick the partition with `count` found jumps.

    Returns the number of all jumps, which falls short only if greedy splitting runs out of room,
    or is -1 if the costs overflowed and left no trail.
    """
    if classic is not None:  # noqa: SIM102, as Numba strips only a branch on this test alone
        if classic == BINARY:
            return split_greedily(sites, method.min_size, -0.5, count, bounds, search.splits)
    piece = count_known(sites, method, search)[0]
    n_jumps = count + piece
    bounds[0], bounds[n_jumps + 1] = 0, len(sites.x)
    for k in range(n_jumps, 0, -1):
        start = search.last[count, bounds[k + 1]]
        bounds[k] = search.fixed[piece] + start
        count, piece = (count - 1, piece) if start else (count, piece - 1)
        if not (0 < bounds[k] < bounds[k + 1] and count >= 0):
            return -1
    return n_jumps


# One pass of the dynamic programme, for every model.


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
        lowest, best = best_of(table, t, low, n, min(latest + t, start - 1))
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
    method: MethodCodes,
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
    n = best = clean = room = snug = n_tempting = low = deferred_to = outer = outer_to = signed(0)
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
            if n >= LARGE_CROWD and first >= outer_to:
                outer_to = min(first + stretch_length(n, signed(OUTER)), m)
                outer = defer(table, outer, n, sites, q, first, outer_to, shortest, signed(OUTER))
            deferred_to = first + stretch_length(n - outer, signed(INNER))
            deferred_to = min(deferred_to, outer_to if first < outer_to else m)
            low = defer(table, outer, n, sites, q, first, deferred_to, shortest, signed(INNER))
        advance(table, low, n, sites, method.flat, first, stop, n_born)

        if floor == np.inf:
            costs, latest = cost[first + 1 : stop + 1], first + 1 - shortest
            rows = before[start:], costs, last[first + 1 :]
            best = _note_minima(table, low, n, start, latest, penalty, lone, *rows)
        elif ends_block:
            cost[stop], best = best_of(table, final, low, n, start - 1)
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
            restore_order(table, low, signed(INNER))
            low = outer
            if stop < outer_to:
                continue
            if stop == outer_to:
                restore_order(table, outer, signed(OUTER))
            low = outer = signed(0)
            best = best_of(table, signed(COST), low, n, first - shortest)[1]

        for k in range(n if len(dropped) else 0):
            dropped[int(table[START, k])] = stop - 1
        # Prune once the candidates outgrow the lanes that they will take up anyway.
        crowded = n + TILE > room if floor == np.inf else ends_block and n + 2 > snug
        if crowded or len(dropped):
            n = prune(table, n, method, stop - 1, best, before[stop] + penalty)
            room = (n + n // 8 + TILE + 2 * WIDTH - 1) // (2 * WIDTH) * (2 * WIDTH)
            snug = (n + n // 8 + 4 + WIDTH - 1) // WIDTH * WIDTH
