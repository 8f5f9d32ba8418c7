"""Coarse to fine: lower bounds that spare the search most places where a segment could start.

The sites are cut into blocks. A segment may start at the edge of any block, but within an open one
only. A closed block may instead be skipped, free of both neighbours, at its floor: the least that
it can cost with a jump inside. This relaxed problem gives a lower bound on every partition's cost.
So a relaxed optimum that skips nothing is the true one. Otherwise the skipped blocks are opened.
The scheme is Raphael's coarse-to-fine dynamic programming.
"""

import numpy as np

from ..compiler.arrays import WIDTH, Floats, Integers, Lanes
from ..compiler.jit import inline, kernel, signed, unsigned
from ..compiler.lanes import lane_numbers, load, smaller, spread, store, total, where
from .kalman import Covariance, begin, follow, observe, step_of
from .problem import Sites

BLOCK = 16
"""Block b holds the sites from ``lag + b·BLOCK``, where `lag` is 1 for curves and 0 for levels."""

# Rows of `Search.blocks`: the floor, which is infinite for an open block; and the least cost up to
# the block's end, if it ends in a segment and if it is skipped.
FLOOR, REACHED, SKIPPED = range(3)

# Rows of `Search.abreast`, which has a block in each lane: its sites, and the energy of each split.
X, R, Y, SPLIT = range(4)

SLACK = 1.0 - 1e-6
"""A floor is lowered by far more than rounding, so that a skip never merely ties."""


@inline
def _start(
    rows: Floats, q: float, flat: bool, i: int, k: int
) -> tuple[Covariance, Lanes, Lanes, Lanes]:
    """Covariance, value, slope and energy after the sites i and k of each block."""
    zero, h = spread(0.0), load(rows, X, WIDTH * max(i, k)) - load(rows, X, WIDTH * min(i, k))
    step, r = step_of(h, q, load(rows, R, WIDTH * k)), load(rows, R, WIDTH * i)
    first, second = load(rows, Y, WIDTH * i), load(rows, Y, WIDTH * k)
    if not flat:
        return begin(r, step), second, (second - first) / h, zero
    now, gain = observe(Covariance(r, zero, zero, zero), step)
    f, s, v = follow(first, zero, h, second, gain)
    return now, f, s, v * v * gain.precision


@inline
def _filter(rows: Floats, q: float, flat: bool) -> Lanes:
    """Add one component's energy to each split, and return that of the whole blocks."""
    ahead, f, s, prefix = _start(rows, q, flat, signed(0), signed(1))
    behind, g, t, suffix = _start(rows, q, flat, signed(BLOCK - 1), signed(BLOCK - 2))
    for n in range(2, BLOCK):
        i, k = WIDTH * n, WIDTH * (BLOCK - 1 - n)
        store(rows, SPLIT, i, load(rows, SPLIT, i) + prefix)
        store(rows, SPLIT, k + WIDTH, load(rows, SPLIT, k + WIDTH) + suffix)
        step = step_of(load(rows, X, i) - load(rows, X, i - WIDTH), q, load(rows, R, i))
        ahead, gain = observe(ahead, step)
        f, s, v = follow(f, s, step.h, load(rows, Y, i), gain)
        prefix = prefix + v * v * gain.precision
        step = step_of(load(rows, X, k + WIDTH) - load(rows, X, k), q, load(rows, R, k))
        behind, gain = observe(behind, step)
        g, t, v = follow(g, t, step.h, load(rows, Y, k), gain)
        suffix = suffix + v * v * gain.precision
    return prefix


@inline
def _energies(
    sites: Sites, q: float, flat: bool, low: int, final: int, rows: Floats
) -> tuple[Lanes, Lanes]:
    """Of eight blocks from site `low`, up to the one at `final`: whole, and split at best."""
    (x, r, y), whole, split = sites, spread(0.0), spread(np.inf)
    for n in range(BLOCK):
        store(rows, SPLIT, WIDTH * n, 0.0)
    for j in range(y.shape[1]):
        for lane in range(WIDTH):
            first = min(low + BLOCK * lane, final)
            for n in range(BLOCK):
                i, k = unsigned(first + n), unsigned(WIDTH * n + lane)
                rows[X, k], rows[R, k], rows[Y, k] = x[i], r[i], y[i, j]
        whole = whole + _filter(rows, q, flat)
    for n in range(1, BLOCK):
        split = smaller(load(rows, SPLIT, WIDTH * n), split)
    return whole, split


@kernel
def close_blocks(
    sites: Sites, q: float, flat: bool, penalty: float, blocks: Floats, rows: Floats
) -> bool:
    """Set the floors, and leave open the ends and the blocks in which a jump all but pays.

    Returns False, with the work unfinished, once many blocks turn out to be such.
    """
    lag, n_open = 0 if flat else 1, 0.0
    n_blocks = (len(sites.x) - lag + BLOCK - 1) // BLOCK
    for b in range(1, n_blocks - 1, WIDTH):
        whole, split = _energies(
            sites, q, flat, lag + b * BLOCK, lag + (n_blocks - 2) * BLOCK, rows
        )
        floor = SLACK * (penalty + smaller(split, penalty))
        closed = whole + 0.25 * penalty < floor
        store(blocks, FLOOR, b, where(closed, floor, np.inf))
        n_open += total(where(closed | (lane_numbers() > n_blocks - 2 - b), 0.0, 1.0))
        if _is_common(n_open, 1 / 8, b + WIDTH, n_blocks):
            return False
    blocks[FLOOR, 0] = blocks[FLOOR, n_blocks - 1] = np.inf
    return True


@inline
def _is_common(count: float, share: float, b: int, n_blocks: int) -> bool:
    """Whether it is more than that share of the first b blocks, even if the series starts badly."""
    return count > 3.0 + share * max(b, 0.25 * n_blocks)


@inline
def is_hopeless(
    b: int, n_blocks: int, n_skips: int, cost: float, inner: float, penalty: float
) -> bool:
    """Whether further rounds would cost more than the plain search, as far as block b shows.

    That is so if skips are common, and much sooner if the fit's `cost` is far above the `inner`
    energies of the split blocks. A skip then saves so much that it beats a jump wherever it may.
    """
    misfit = cost > 4.0 * inner + 0.15 * penalty * b
    return _is_common(float(n_skips), 1 / 128 if misfit else 1 / 16, b, n_blocks)


@kernel
def open_skipped(
    last: Integers, m: int, lag: int, penalty: float, effort: int, blocks: Floats
) -> bool:
    """Open the blocks that the optimum skips, and those around. Says whether there are any.

    The next optimum would often just skip a neighbour. So where skips are few, more are opened:
    as many as add about `effort` times a tenth to a round's work.
    """
    n_blocks, n_skipped = (m - lag + BLOCK - 1) // BLOCK, 0
    for opening in range(2):
        reach = effort * (1 + n_blocks // (100 * n_skipped)) if n_skipped else -1
        end, charge = last[m], penalty
        while end > lag:
            b = (end - lag) // BLOCK - 1
            if (end - lag) % BLOCK == 0 and blocks[SKIPPED, b] < blocks[REACHED, b] + charge:
                for near in range(max(b - reach, 0), min(b + reach + 1, n_blocks)):
                    blocks[FLOOR, near] = np.inf
                end, charge, n_skipped = end - BLOCK, 0.0, n_skipped + 1 - opening
            else:
                end, charge = last[end], penalty
    return n_skipped > 0
