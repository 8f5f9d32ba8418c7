"""The best partition for a penalty or for a number of jumps, written to `bounds`.

`classic` is None for the searches that `sweep` does, or else FUNCTIONAL, FPVI or BINARY.
Known jumps cost nothing, and cut the series into pieces that share only the count of the others.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import Floats, Integers
from ..compiler.jit import inline, kernel, signed
from .binseg import split_greedily
from .blocks import close_blocks, open_skipped
from .deferral import can_defer
from .fpop import sweep_levels
from .fpvi import sweep_backwards
from .problem import BINARY, DUAL, FPVI, FUNCTIONAL, Method, Sites
from .sweep import sweep
from .ties import cost_offset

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
def capacity(n_sites: int, method: Method) -> int:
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
def count_known(sites: Sites, method: Method, search: Search) -> tuple[int, int]:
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
def _with_min_size(method: Method, min_size: int) -> Method:
    flat, kind, _, counted, paper, estimate_noise, x_unit = method
    return Method(flat, kind, min_size, counted, paper, estimate_noise, x_unit)


@inline
def _coarse_to_fine(
    sites: Sites, q: float, method: Method, penalty: float, search: Search, bounds: Integers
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
    method: Method,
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
    method: Method,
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
    sites: Sites, q: float, method: Method, most: int, search: Search, classic: int | None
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
    sites: Sites, method: Method, count: int, search: Search, bounds: Integers, classic: int | None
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
