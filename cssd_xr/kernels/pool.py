"""What a pooled fit does to each series, besides the exact search."""

import numpy as np

from .compiler.arrays import WIDTH, Flags, Floats, Integers
from .compiler.jit import entry, inline, signed, unsigned
from .compiler.lanes import load, spread, store, total
from .exact.kalman import scan
from .exact.numerics import solve_normal
from .exact.problem import MethodCodes
from .exact.scales import intensity, width_of
from .gather import delta_of, gather, list_valid, row_of, samples_of
from .records import OK, Block, Workspace


@inline
def _add_normal(columns: Floats, y: Floats, rows: Integers, normal: Floats, k: int) -> None:
    """Add the products of the listed `rows`. Four sums run at once, so that none has to wait."""
    for start in range(0, k, WIDTH):
        for a in range(0, k, 4):
            first, second = load(normal, a, start), load(normal, a + 1, start)
            third, fourth = load(normal, a + 2, start), load(normal, a + 3, start)
            for i in rows:
                values = load(columns, signed(i), start)
                first, second = first + columns[i, a] * values, second + columns[i, a + 1] * values
                third = third + columns[i, a + 2] * values
                fourth = fourth + columns[i, a + 3] * values
            store(normal, a, start, first)
            store(normal, a + 1, start, second)
            store(normal, a + 2, start, third)
            store(normal, a + 3, start, fourth)
        for j in range(y.shape[1]):
            first = spread(0.0)
            for i in rows:
                first = first + y[i, j] * load(columns, signed(i), start)
            store(normal, k + j, start, first)


@entry
def regress_block(
    y: Floats,
    basis: Floats,
    ridge: Floats,
    n_nuisance: int,
    normal: Floats,
    listed: Integers,
    out: Floats,
) -> None:
    """Fit each series of `y` (S, N, D) by ridge regression, and write the fit to `out`.

    `basis` is (1 or S, N, K), padded with zeros to whole lanes, and `ridge` is (K,). The first
    `n_nuisance` columns are fitted, but left out of `out`. `normal` (K + D, K) and `listed`
    (N + 1,) are scratch.
    """
    (n_series, n_samples, n_components), k = y.shape, len(ridge)
    for s in range(n_series):
        columns, n = basis[row_of(basis, s)], unsigned(0)
        for row in range(k):
            for a in range(k):
                normal[row, a] = ridge[a] if row == a else 0.0
        for i in range(n_samples):
            listed[n], valid = i, abs(columns[i, 0] + y[s, i, 0]) < np.inf
            for j in range(1, n_components):
                valid &= abs(y[s, i, j]) < np.inf
            n += unsigned(valid)
        _add_normal(columns, y[s], listed[: signed(n)], normal, k)
        solve_normal(normal, k)
        for j in range(n_components):
            for a in range(n_nuisance):
                normal[k + j, a] = 0.0
            fit = out[s, :, j]
            for start in range(0, k, WIDTH):
                coefficients = load(normal, k + j, start)
                for i in range(n_samples):
                    fit[i] = total(load(columns, i, start) * coefficients) + (
                        fit[i] if start else 0.0
                    )


@entry
def mark_spikes(block: Block, limit: float, listed: Integers, outlier: Flags) -> None:
    """Mark the samples that stand out from both neighbours, and move them between those two.

    A spike exceeds both by `limit` times its delta, and by more than they differ from each other.
    So the first sample after a jump is none, even if the level then recovers.
    """
    for s in range(len(block.y)):
        samples = samples_of(block, s)
        y, n = samples.y, list_valid(samples, listed)
        for j in range(y.shape[1]):
            values = y[:, j]
            for k in range(1, n - 1):
                before, i, after = listed[k - 1], listed[k], listed[k + 1]
                low, high = min(values[before], values[after]), max(values[before], values[after])
                least = max(limit * delta_of(samples, signed(i)), high - low)
                if max(values[i] - high, low - values[i]) > least:
                    outlier[s, i] = True
                    for each in range(y.shape[1]):
                        y[i, each] = 0.5 * (y[before, each] + y[after, each])


LOSS_WITHOUT, BEST_SAVING = range(2)


@entry
def savings_block(
    block: Block,
    method: MethodCodes,
    smoothness: Floats,
    ones: Floats,
    work: Workspace,
    out: Floats,
) -> None:
    """Fill `out` (S, 2) with the loss under the known jumps alone, and what one more can save.

    `ones` has a 1 for each component. Rows of unusable series stay as they come.
    """
    fixed, energies = work.search.fixed, work.energies
    for s in range(len(block.y)):
        sites, scales = gather(samples_of(block, s), method, work)
        if scales.status != OK:
            continue
        width = width_of(sites, scales, method, smoothness[row_of(smoothness, s)])
        q, loss, best, piece = intensity(sites, scales, width), scales.scatter, -np.inf, 0
        while fixed[piece] < len(sites.x):
            low, high = signed(fixed[piece]), signed(fixed[piece + 1])
            whole = scan(sites, q, method.flat, low, high, ones, energies)
            for after in range(low + method.min_size, high - method.min_size + 1):
                best = max(best, whole - energies[after])
            loss, piece = loss + whole, piece + 1
        out[s, LOSS_WITHOUT], out[s, BEST_SAVING] = loss, best if best > -np.inf else np.nan
