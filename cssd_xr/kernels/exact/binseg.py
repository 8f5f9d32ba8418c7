"""Binary segmentation of the constant model: greedy, and so approximate."""

from ..compiler.arrays import Floats, Integers
from ..compiler.jit import kernel, signed
from .problem import Sites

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
