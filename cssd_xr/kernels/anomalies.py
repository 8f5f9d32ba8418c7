"""What a pooled fit takes out of each series before the search: its own cycle, and its spikes."""

import numpy as np

from .compiler.arrays import WIDTH, Flags, Floats, Integers
from .compiler.jit import entry, inline
from .compiler.lanes import load, spread, store, total
from .gather import delta_of, is_valid, position, row_of, samples_of
from .records import Block


@inline
def _solve_normal(normal: Floats, k: int) -> None:
    """Rows up to k hold a positive definite matrix. Each further row becomes its solution."""
    for a in range(k):
        for row in range(a + 1, len(normal)):
            factor = normal[row, a] / normal[a, a]
            for b in range(a + 1, k):
                normal[row, b] -= factor * normal[a, b]
    for row in range(k, len(normal)):
        for a in range(k - 1, -1, -1):
            for b in range(a + 1, k):
                normal[row, a] -= normal[a, b] * normal[row, b]
            normal[row, a] /= normal[a, a]


@entry
def regress_block(
    y: Floats, basis: Floats, ridge: Floats, n_nuisance: int, normal: Floats, out: Floats
) -> None:
    """Fit each series of `y` (S, N, D) by ridge regression, and write the fit to `out`.

    `basis` is (1 or S, N, K), padded with zeros to whole lanes, and `ridge` is (K,). The first
    `n_nuisance` columns are fitted, but left out of `out`. `normal` is scratch of (K + D, K).
    """
    (n_series, n_samples, n_components), k = y.shape, len(ridge)
    for s in range(n_series):
        columns = basis[row_of(basis, s)]
        for row in range(len(normal)):
            for a in range(k):
                normal[row, a] = ridge[a] if row == a else 0.0
        for i in range(n_samples):
            valid = abs(columns[i, 0]) < np.inf
            for j in range(n_components):
                valid &= abs(y[s, i, j]) < np.inf
            for start in range(0, k if valid else 0, WIDTH):
                values = load(columns, i, start)
                for a in range(k):
                    store(normal, a, start, load(normal, a, start) + columns[i, a] * values)
                for j in range(n_components):
                    store(normal, k + j, start, load(normal, k + j, start) + y[s, i, j] * values)
        _solve_normal(normal, k)
        for j in range(n_components):
            for a in range(n_nuisance):
                normal[k + j, a] = 0.0
            for i in range(n_samples):
                fit = spread(0.0)
                for start in range(0, k, WIDTH):
                    fit = fit + load(columns, i, start) * load(normal, k + j, start)
                out[s, i, j] = total(fit)


@entry
def mark_spikes(block: Block, limit: float, listed: Integers, outlier: Flags) -> None:
    """Mark the samples that stand out from both neighbours, and move them between those two.

    A spike exceeds both by `limit` times its delta, and by more than they differ from each other.
    So the first sample after a jump is none, even if the level then recovers.
    """
    for s in range(len(block.y)):
        samples, n = samples_of(block, s), 0
        y = samples.y
        for rank in range(len(y)):
            listed[n] = i = position(samples, rank)
            n += is_valid(samples, i)
        for k in range(1, n - 1):
            before, i, after = listed[k - 1], listed[k], listed[k + 1]
            least, spike = limit * delta_of(samples, i), False
            for j in range(y.shape[1]):
                low, high = min(y[before, j], y[after, j]), max(y[before, j], y[after, j])
                spike |= max(y[i, j] - high, low - y[i, j]) > max(least, high - low)
            if spike:
                outlier[s, i] = True
                for j in range(y.shape[1]):
                    y[i, j] = 0.5 * (y[before, j] + y[after, j])
