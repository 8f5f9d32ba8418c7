"""Choosing a point of the grid by its F1, and telling how good such a choice is.

Among thousands of points, the best owes some of its F1 to luck. So a point is judged together with
its neighbours, and by the gain over the default that is left after allowing for chance.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...kernels.compiler.arrays import Floats, Integers
from ...kernels.matching import FALSE_JUMPS, HITS

FEW = 8
"""One standard error is taken off each gain. With so few series it is unsure, and two are."""

Point = tuple[int, int, int, int]
"""The row, the price, the direction and the least change."""

DEFAULT: Point = 0, 0, 0, 0


def choose(counts: Sequence[Any], totals: Floats, series: Integers) -> Point:
    """By these series. Each row has counts (S, prices, directions, changes, 3)."""
    best, most = DEFAULT, 0.0
    caution = 1 + FEW / len(series)
    usual, usual_parts = _f1(counts[0][series, :1, :1, :1], totals[series])
    for row, own in enumerate(counts):
        f1, parts = _f1(own[series], totals[series])
        variance = ((parts - usual_parts) ** 2).sum(axis=0) * len(series) / max(len(series) - 1, 1)
        gain = _with_neighbours(_with_neighbours(f1, 0), 2) - usual - caution * np.sqrt(variance)
        if gain.max() > most + 1e-9:
            price, direction, change = map(int, np.unravel_index(gain.argmax(), gain.shape))
            best, most = (row, price, direction, change), gain.max()
    return best


def _f1(counts: Any, totals: Floats) -> tuple[Floats, Floats]:
    """The F1 of all series together, and how far each one pulls it from there."""
    hits = counts[..., HITS].astype(float)
    weights = hits + counts[..., FALSE_JUMPS] + totals[:, None, None, None]
    whole = np.maximum(weights.sum(axis=0), 1)
    f1 = 2 * hits.sum(axis=0) / whole
    return f1, (2 * hits - f1 * weights) / whole


def _with_neighbours(values: Floats, axis: int) -> Floats:
    """A lone peak loses half of its height. A valley gains nothing."""
    places = np.arange(values.shape[axis])
    before, after = (values.take(places + step, axis, mode="clip") for step in (-1, 1))
    return np.minimum(values, 0.5 * values + 0.25 * (before + after))


def held_out(counts: Sequence[Any], totals: Floats, n_folds: int, seed: int) -> Any:
    """Each series' counts (S, 3) at the point that the other folds choose."""
    order = np.random.default_rng(seed).permutation(len(totals))
    order = order[np.argsort(totals[order], kind="stable")]  # Each fold gets its share of jumps.
    found = np.zeros((len(totals), 3), np.int64)
    for fold in range(n_folds):
        held = order[fold::n_folds]
        row, *point = choose(counts, totals, np.setdiff1d(order, held))
        found[held] = counts[row][held, *point]
    return found
