"""Functional pruning for the scalar constant model: FPOP and pDPA (Maidstone et al.)."""

import numpy as np

from ..compiler.arrays import Floats, Integers
from ..compiler.jit import inline, kernel, signed
from .problem import TIE, Sites
from .pruning import MARGIN

# The best cost, as a function of the current level, is a list of pieces from left to right.
# Up to its RIGHT end, a piece is the parabola COST + WEIGHT·(level - MEAN)² of one START.
RIGHT, START, COST, WEIGHT, MEAN = range(5)
FIELDS = 5


@inline
def _pool(
    cost: float, weight: float, mean: float, more: float, more_mean: float
) -> tuple[float, float, float]:
    """Cost, weight and mean of a parabola after adding `more` weight at `more_mean`."""
    share = more / (weight + more)
    v = more_mean - mean
    return cost + v * v * weight * share, weight + more, mean + share * v


@inline
def _append(
    pieces: Floats, n: int, right: float, start: float, cost: float, weight: float, mean: float
) -> int:
    """Add a piece, or extend the last one if it has the same start."""
    if n and pieces[n - FIELDS + START] == start:
        n -= FIELDS
    pieces[n + RIGHT], pieces[n + START], pieces[n + COST] = right, start, cost
    pieces[n + WEIGHT], pieces[n + MEAN] = weight, mean
    return n + FIELDS


@inline
def _cap(old: Floats, n_old: int, new: Floats, fresh: float, start: float) -> int:
    """Write the minimum of the pieces and the constant `fresh`. Ties stay with the older."""
    n, left = signed(0), -np.inf
    for k in range(0, n_old, FIELDS):
        right, cost, weight, mean = old[k + RIGHT], old[k + COST], old[k + WEIGHT], old[k + MEAN]
        room = fresh - cost
        reach = np.sqrt(room / weight) if room > MARGIN * fresh else 0.0
        low, high = max(left, mean - reach), min(right, mean + reach)
        # A tie keeps a single point. A margin around it would shed a sliver at every site.
        nearest = min(max(mean, left), right)
        if low >= high:
            ties = weight * (nearest - mean) * (nearest - mean) <= room + MARGIN * fresh
            low, high = nearest, nearest if ties else -np.inf
        if low <= high:
            if low > left:
                n = _append(new, n, low, start, fresh, 0.0, 0.0)
            n = _append(new, n, high, old[k + START], cost, weight, mean)
        if low > high or high < right:
            n = _append(new, n, right, start, fresh, 0.0, 0.0)
        left = right
    return n if n_old else _append(new, n, np.inf, start, fresh, 0.0, 0.0)


@kernel
def sweep_levels(
    sites: Sites,
    min_size: int,
    penalty: float,
    before: Floats,
    cost: Floats,
    last: Integers,
    lists: Floats,
    dropped: Integers,
) -> None:
    """`sweep`, keeping just the starts that are best at some level.

    The pieces run `min_size` - 1 sites behind, so that only starts which are admissible
    together compete. The sites in between join each piece when its cost is read.
    """
    m = len(sites.x)
    pieces, spare = lists[0], lists[1]
    for i in range(1, min(min_size, m + 1)):
        cost[i] = np.inf
    n = signed(0)
    for i in range(m - min_size + 1):
        if before[i] < np.inf:
            n = _cap(pieces, n, spare, before[i] + penalty, float(i))
            pieces, spare = spare, pieces

        tail_cost = tail_weight = tail_mean = 0.0
        for j in range(i + 1, i + min_size):
            tail_cost, tail_weight, tail_mean = _pool(
                tail_cost, tail_weight, tail_mean, 1.0 / sites.r[j], sites.y[j, 0]
            )
        weight, y = 1.0 / sites.r[i], sites.y[i, 0]
        lowest, best = np.inf, 0.0
        for k in range(0, n, FIELDS):
            e, w, mean = _pool(pieces[k + COST], pieces[k + WEIGHT], pieces[k + MEAN], weight, y)
            pieces[k + COST], pieces[k + WEIGHT], pieces[k + MEAN] = e, w, mean
            if min_size > 1:
                e = _pool(e + tail_cost, w, mean, tail_weight, tail_mean)[0]
            start = pieces[k + START]
            if e < lowest * (1.0 - TIE) or (start < best and e <= lowest * (1.0 + TIE)):
                best = start
            lowest = min(lowest, e)
            if len(dropped):
                dropped[int(start)] = i
        cost[i + min_size] = lowest
        last[i + min_size] = best
