"""Choosing the model and the bandwidth of a pool."""

import numpy as np

from ...kernels.compiler.arrays import Floats
from ..block import Data
from ..settings import Settings
from .null import bulk_of, savings

SPREADS = 4.5
"""For this choice, a jump counts if its z is this many spreads above the median."""

WIDEST, NARROWER, FEWEST_GAPS = 1 / 8, 3.0, 1.5
"""Splines are tried from this share of the span, ever narrower, down to this many gaps."""

SPLINE_HANDICAP = 2.5
"""A spline follows the slow noise of usual series, and then cuts noisier ones into many pieces.
So it must detect a step with this many times less energy than a straight model does."""

MOST_SERIES, MOST_SPLINES = 1024, 4


def choose_model(data: Data, settings: Settings, is_open: bool) -> tuple[Settings, Floats]:
    """The candidate that finds most series with a jump, each judged by its own null.

    Among those that find about as many, it is the one that would find the smallest step.
    """
    data = data.take(np.arange(len(data.block.y))[:MOST_SERIES])
    candidates = [("constant", np.inf), ("linear", np.inf)] * is_open
    candidates += [("spline", width * settings.x_unit) for width in _bandwidths(data)]
    fits = [(settings._replace(model=name), np.array([w])) for name, w in candidates]
    steps, counts, smallest = _unit_steps(data), [], []
    for fit in fits:
        saved = savings(data, *fit)[1]
        bulk = bulk_of(saved)
        threshold = (bulk.middle + SPREADS * bulk.spread) ** 2
        counts.append(np.count_nonzero(saved > threshold))
        threshold *= SPLINE_HANDICAP if fit[0].model == "spline" else 1.0
        smallest.append(threshold / max(np.nanmedian(savings(steps, *fit)[1]), 1e-300))
    enough = max(counts) - 2 * np.sqrt(max(counts)) - 0.02 * len(data.block.y)
    return fits[int(np.argmin(np.where(np.array(counts) >= enough, smallest, np.inf)))]


def _bandwidths(data: Data) -> Floats:
    sites = np.where(np.isnan(data.block.y[..., 0]), np.nan, data.block.x)
    span = np.median(np.nanmax(sites, axis=1) - np.nanmin(sites, axis=1))
    gap = span / np.median(np.count_nonzero(~np.isnan(sites), axis=1))
    widths = WIDEST * span / NARROWER ** np.arange(MOST_SPLINES)
    return widths[: max(np.count_nonzero(widths >= FEWEST_GAPS * gap), 1)]


def _unit_steps(data: Data) -> Data:
    """The sites and gaps of a few series, each with a step of one delta at another place."""
    block = data.take(np.arange(len(data.block.y))[:32]).block
    rank = np.cumsum(valid := ~np.isnan(block.y), axis=1)
    after = rank > rank[:, -1:] * np.linspace(0.1, 0.9, len(rank))[:, None, None]
    return Data(block._replace(y=np.where(valid, after * np.nanmedian(block.delta), np.nan)), True)
