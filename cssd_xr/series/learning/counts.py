"""Counting the hits and the false jumps of fits."""

from typing import Any

import numpy as np

from ...kernels.compiler.arrays import Floats, Integers
from ...kernels.matching import WANTED, Found, Windows, match_block
from ..block import plain

NO_FILTER = np.zeros((1, 2))


def count_matches(
    fit: Integers, jumps: Floats, series: Integers, labels: Windows, filters: Floats = NO_FILTER
) -> Integers:
    """The counts (R, F, 3) of the fits of `series` (R,). Each of the `jumps` belongs to a `fit`."""
    bounds = np.searchsorted(fit, np.arange(len(series) + 1))
    found = Found(plain(jumps), plain(bounds, np.int64), plain(series, np.int64))
    out = np.zeros((len(series), len(filters), 3), np.int64)
    match_block(found, labels, plain(filters), np.empty((2, len(jumps)), np.int64), out)
    return out


def as_windows(series: Integers, windows: Floats, complete: Any) -> Windows:
    """From a row (W, 3) for each window, in any order, and its series."""
    order = np.lexsort((windows[:, 1], series))
    bounds = np.searchsorted(series[order], np.arange(len(complete) + 1))
    return Windows(plain(windows[order]), plain(bounds, np.int64), plain(complete, bool))


def owners(labels: Windows) -> Integers:
    """The series of each window."""
    return np.repeat(np.arange(len(labels.complete)), np.diff(labels.bounds))


def of_series(labels: Windows, series: Integers) -> Windows:
    rank = np.full(len(labels.complete), -1)
    rank[series] = np.arange(len(series))
    kept = (own := rank[owners(labels)]) >= 0
    return as_windows(own[kept], labels.windows[kept], labels.complete[series])


def n_labelled(labels: Windows) -> Any:
    """The number of true jumps in each series."""
    return np.bincount(owners(labels), labels.windows[:, WANTED].clip(0), len(labels.complete))


def shares(hits: Any, false: Any, total: Any) -> dict[str, Any]:
    """Each is NaN where there is nothing to share."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "precision": np.divide(hits, hits + false),
            "recall": np.divide(hits, total),
            "f1": np.divide(2 * hits, hits + false + total),
        }
