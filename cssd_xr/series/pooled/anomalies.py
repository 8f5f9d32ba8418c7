"""Anomalies: series without the shared signal, their own cycle and their spikes."""

from typing import NamedTuple

import numpy as np

from ...kernels.anomalies import mark_spikes, regress_block
from ...kernels.compiler.arrays import WIDTH, Floats
from ..block import Data, plain

HARMONICS = 3
RIDGE = 0.1
"""Harmonic j is drawn to 0 by RIDGE·j⁴ samples, so that it stays tame at phases without data."""
SPIKE = 4.0
"""In standard deviations, beyond both neighbours. Normal noise does that once in 5000 samples."""

_LINE = 2
_ROWS = 256


class Usual(NamedTuple):
    """What the series of a pool have in common. Components are divided by `spread`."""

    common: Floats | None  # (N, D)
    periods: tuple[float, ...]  # in the units of `Block.x`
    spread: Floats  # (D,)
    delta: Floats | None  # (1 or N,): the noise, unless the caller gave it
    robust: bool


def cycles_of(x: Floats, y: Floats, periods: tuple[float, ...], with_line: bool = False) -> Floats:
    """The cycle of each series of y (S, N, D), which is fitted together with a straight line."""
    orders = np.tile(np.arange(1, HARMONICS + 1).repeat(2), len(periods))
    frequencies = orders / np.repeat(periods, 2 * HARMONICS)
    ridge = np.ones(-(-(_LINE + len(orders)) // WIDTH) * WIDTH)
    ridge[: _LINE + len(orders)] = *[1e-9] * _LINE, *(RIDGE * orders**4)
    y, out, normal = plain(y), np.empty(y.shape), np.empty((len(ridge) + y.shape[2], len(ridge)))
    listed = np.empty(y.shape[1] + 1, np.uint32)
    step = len(y) if len(x) == 1 else _ROWS
    for rows in (slice(start, start + step) for start in range(0, len(y), step)):
        sites = x if len(x) == 1 else x[rows]
        sites = np.where(np.isfinite(sites), sites, np.nan)
        sites = sites - np.fmin.reduce(sites, axis=1, keepdims=True)
        span = np.fmax.reduce(sites, axis=1, keepdims=True)
        basis = np.zeros((*sites.shape, len(ridge)))
        basis[..., 0], basis[..., 1] = 0 * sites + 1, sites / np.where(span > 0, span, 1) - 0.5
        turns = sites[..., None] * frequencies + np.resize([0, 0.25], len(orders))
        basis[..., _LINE : _LINE + len(orders)] = np.sin(2 * np.pi * turns)
        regress_block(y[rows], basis, ridge, 0 if with_line else _LINE, normal, listed, out[rows])
    return out


def anomalies(data: Data, usual: Usual, trend: Floats | None = None) -> tuple[Data, Floats | None]:
    """The data for the exact search, and their cycles, which are fitted about a given `trend`."""
    block, season = data.block, None
    y = block.y.copy() if usual.common is None else block.y - usual.common
    if usual.periods:
        season = cycles_of(block.x, y if trend is None else y - trend, usual.periods)
        y -= season
    if y.shape[2] > 1:
        y /= usual.spread
    block = block._replace(y=y, delta=block.delta if usual.delta is None else usual.delta[None])
    if usual.robust:
        outlier = np.zeros(y.shape[:2], bool)
        mark_spikes(block, SPIKE, np.empty(y.shape[1] + 1, np.uint32), outlier)
        block = block._replace(outlier=outlier)
    return Data(block, True), season
