"""The papers' other searches, which are compiled only on demand."""

import numpy as np

from ..compiler.arrays import Floats, Integers
from ..compiler.jit import inline, kernel, signed
from .kalman import Covariance, begin, follow, observe, step_of
from .problem import TIE, MethodCodes, Sites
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
            # Beside a huge outlier all costs tie. The envelope itself needs only half of the list.
            low, high = nearest, nearest if ties and 2 * n < len(new) else -np.inf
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


# The FPVI search of Storath and Weinmann: grow the last segment leftwards, and stop early.


@inline
def _absorb(
    sites: Sites, q: float, flat: bool, origin: int, i: int, now: Covariance, means: Floats
) -> tuple[Covariance, float]:
    """Add site i to the segment that grows from `origin`, either way; return the added energy."""
    x, r, y = sites
    prior = i - 1 if i > origin else i + 1
    energy = 0.0
    if i == origin:
        for j in range(y.shape[1]):
            means[0, j], means[1, j] = y[i, j], 0.0
        return Covariance(r[i], 0.0, 0.0, 0.0), energy
    h = abs(x[i] - x[prior])
    step = step_of(h, q, r[i])
    if prior == origin and not flat:
        for j in range(y.shape[1]):
            means[0, j], means[1, j] = y[i, j], (y[i, j] - y[prior, j]) / h
        return begin(r[prior], step), energy
    now, gain = observe(now, step)
    for j in range(y.shape[1]):
        means[0, j], means[1, j], v = follow(means[0, j], means[1, j], h, y[i, j], gain)
        energy += v * v * gain.precision
    return now, energy


@kernel
def sweep_backwards(
    sites: Sites,
    q: float,
    method: MethodCodes,
    penalty: float,
    cost: Floats,
    last: Integers,
    means: Floats,
    dropped: Integers,
) -> None:
    """The penalised `sweep`. A segment that alone costs more than the best ends the scan."""
    whole, whole_energy = Covariance(0.0, 0.0, 0.0, 0.0), cost[0] + penalty
    for i in range(len(sites.x)):
        whole, added = _absorb(sites, q, method.flat, signed(0), i, whole, means[:2])
        whole_energy += added
        lowest, best = (whole_energy if i + 1 >= method.min_size else np.inf), 0
        now, energy = whole, 0.0
        for start in range(i, 0, -1):
            now, added = _absorb(sites, q, method.flat, i, start, now, means[2:4])
            energy += added
            if len(dropped):
                dropped[i] = start
            if energy + penalty > lowest * (1.0 + TIE):
                break
            total = cost[start] + penalty + energy
            long_enough = i + 1 - start >= max(method.min_size, 1 if method.flat else 2)
            if long_enough and total < lowest * (1.0 + TIE if best else 1.0 - TIE):
                lowest, best = min(lowest, total), start
        cost[i + 1], last[i + 1] = lowest, best


# Rows of the table, with one column per segment, and a row of running sums per component.
GAIN, SPLIT, TOTAL, LEFT = range(4)


@kernel
def _best_split(sites: Sites, low: int, high: int, min_size: int, table: Floats, k: int) -> None:
    """Note in column k the split of the sites `low` to `high` - 1 that saves most energy."""
    _, r, y = sites
    weight = left_weight = 0.0
    for j in range(y.shape[1]):
        table[TOTAL, j] = table[LEFT, j] = 0.0
    for i in range(low, high):
        weight += 1.0 / r[i]
        for j in range(y.shape[1]):
            table[TOTAL, j] += (y[i, j] - y[low, j]) / r[i]
    table[GAIN, k] = -1.0
    for i in range(low, high - min_size):
        left_weight += 1.0 / r[i]
        squares = 0.0
        for j in range(y.shape[1]):
            table[LEFT, j] += (y[i, j] - y[low, j] - table[TOTAL, j] / weight) / r[i]
            squares += table[LEFT, j] * table[LEFT, j]
        gain = squares * weight / (left_weight * (weight - left_weight))
        if i + 1 - low >= min_size and gain > table[GAIN, k]:
            table[GAIN, k], table[SPLIT, k] = gain, i + 1


@kernel
def split_greedily(
    sites: Sites, min_size: int, penalty: float, most: int, bounds: Integers, table: Floats
) -> int:
    """Make up to `most` splits, best first, while they save more than `penalty`; count them."""
    bounds[0], bounds[1] = 0, len(sites.x)
    n_jumps = chosen = signed(0)
    while True:
        for k in range(chosen, min(chosen + 1, n_jumps) + 1):
            _best_split(sites, bounds[k], bounds[k + 1], min_size, table, k)
        chosen = 0
        for k in range(n_jumps + 1):
            if table[GAIN, k] > table[GAIN, chosen]:
                chosen = k
        if n_jumps == most or not table[GAIN, chosen] > penalty:
            return n_jumps
        for k in range(n_jumps, chosen - 1, -1):
            bounds[k + 2] = bounds[k + 1]
            table[GAIN, k + 1], table[SPLIT, k + 1] = table[GAIN, k], table[SPLIT, k]
        bounds[chosen + 1] = table[SPLIT, chosen]
        n_jumps += 1
