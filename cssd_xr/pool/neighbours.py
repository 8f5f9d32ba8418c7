"""Which stations of a network are most like each station, and the reference that they give it.

Anomalies (S, N, D) lie on ascending sites. They are the values less all that was fitted to them,
and NaN in every component of a sample that is not valid.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..kernels.compiler.arrays import Flags, Floats, Integers
from .baseline import median

MOST_ALIKE = 20
"""The most alike stations, which get kriging weights."""

STAND_INS = 3
"""Where fewer of them have a value, up to as many further stations stand in."""

WEAK_CORRELATION, LONG_LAG = 0.3, 0.01
"""Changes from site to site are hardly touched by a step, but hide a slow shared signal beneath
white noise. Where they correlate less than this, means of this share of the sites are tried."""

MARGIN = 3.0
"""Stations are ranked by their correlation less this many standard errors, if that is above 0."""

KRIGING_RIDGE = 1.2
"""Times 1 less the third-best correlation. It spreads the weights, so that neither a jump that was
missed in one neighbour nor a copy of the station does much harm."""

SPARE_WEIGHT = 0.02
"""It is shared out among all the neighbours, so that each can fill the others' gaps."""

STRETCHES, DRIFT = 16, 2.0
"""A station's wander is the variance of its means over so many stretches. Beyond this many times
the median of the neighbourhood, its weight falls in proportion."""

OUTLYING = 3.5
"""In standard deviations. A value that lies further out counts only this much."""

LIKE_GAINS = 2 / 3, 3 / 2
"""A station whose gain lies between these has the same slow changes as its neighbours. Any other
is on a scale of its own, or hardly follows them, and has their slow changes times its gain."""

_COMPARED = 256


class Neighbours(NamedTuple):
    """Of one station. It has none if nothing is like it."""

    rows: Integers
    weights: Floats  # which add up to 1
    lag: int = 1  # the stations are compared by the changes between means of so many sites
    correlation: float = 0.0  # of those changes, with the best neighbour


class Reference(NamedTuple):
    """What the neighbours say of one station."""

    values: Floats  # (N, D): their weighted mean, or NaN where none has a value
    shares: Floats  # (neighbours, N): their weights at each site
    gain: float  # how strongly the station follows the mean's changes

    @property
    def slow_gain(self) -> float:
        return 1.0 if LIKE_GAINS[0] < self.gain < LIKE_GAINS[1] else self.gain


def find_neighbours(anomalies: Floats) -> list[Neighbours]:
    """By the correlation of their clipped changes."""
    found, lag = _neighbours_at(anomalies, 1), round(LONG_LAG * anomalies.shape[1])
    if lag < 2 or not (weak := [each.correlation < WEAK_CORRELATION for each in found]).count(True):
        return found
    return [
        slow if is_weak and slow.correlation > fast.correlation else fast
        for fast, slow, is_weak in zip(found, _neighbours_at(anomalies, lag), weak, strict=True)
    ]


def _neighbours_at(anomalies: Floats, lag: int) -> list[Neighbours]:
    n_series, n_sites, n_components = anomalies.shape
    changes = np.zeros((n_series, n_sites + 1 - 2 * lag, n_components), np.float32)
    seen, scales = np.zeros(changes.shape[:2], np.float32), np.ones(n_series)
    for row, own in enumerate(anomalies):
        own = _changes(own, lag)
        if (deviation := _deviation(own)).any():
            changes[row] = np.nan_to_num(np.clip(own / _positive(deviation), -OUTLYING, OUTLYING))
            seen[row] = ~np.isnan(own[:, 0])
            scales[row] = np.exp(np.log(deviation[deviation > 0]).mean())
    sums = _Changes(changes.reshape(n_series, -1), np.einsum("snd,snd->sn", changes, changes), seen)
    valid, found = ~np.isnan(anomalies[..., 0]), []
    for start in range(0, n_series, _COMPARED):
        correlations, counts = sums.correlate(slice(start, start + _COMPARED), slice(None))
        error = MARGIN / np.sqrt(np.maximum(n_components * counts / lag - 3, 1e-9))
        ranks = np.arctanh(np.clip(correlations, -0.999, 0.999)) - error
        for row, (own, rank) in enumerate(zip(correlations, ranks, strict=True), start):
            rank[row] = 0.0
            order = np.argsort(-rank, kind="stable")[: np.count_nonzero(rank > 0)]
            # Against one neighbour, there is no telling which of the two has jumped.
            rows = _covering(order, valid, row) if len(order) > 1 else order[:0]
            weights = _kriging(sums.correlate(rows, rows)[0], own[rows]) / scales[rows]
            weights = weights / weights.sum() + SPARE_WEIGHT / max(len(rows), 1)
            found.append(Neighbours(rows, weights / weights.sum(), lag, own[rows].max(initial=0)))
    return found


class _Changes(NamedTuple):
    values: Floats  # (S, M D), and 0 where there is none
    squares: Floats  # (S, M)
    seen: Floats  # (S, M), 0 or 1

    def correlate(self, rows: slice | Integers, others: slice | Integers) -> tuple[Floats, Floats]:
        """The correlation of each pair over the sites that both have, and their number."""
        values, squares, seen = self
        norms = (squares[rows] @ seen[others].T) * (seen[rows] @ squares[others].T)
        products = (values[rows] @ values[others].T).astype(float)
        return products / np.sqrt(_positive(norms)), seen[rows] @ seen[others].T


def _covering(order: Integers, valid: Flags, row: int) -> Integers:
    """The best of the stations in this order, and further ones for the sites that those miss."""
    rows, further = order[:MOST_ALIKE], order[MOST_ALIKE:]
    while len(rows) < 2 * MOST_ALIKE:
        lacking = np.flatnonzero(valid[row] & (valid[rows].sum(axis=0) < STAND_INS))
        further = further[valid[np.ix_(further, lacking)].any(axis=1)]
        if not len(further):
            break
        rows, further = np.r_[rows, further[0]], further[1:]
    return rows


def _kriging(among: Floats, with_station: Floats) -> Floats:
    """The non-negative weights that predict the station best, from correlations."""
    if not len(with_station):
        return with_station
    values, vectors = np.linalg.eigh(among)
    roots = np.sqrt(values.clip(0) + KRIGING_RIDGE * max(1 - np.sort(with_station)[-3:][0], 1e-6))
    return np.asarray(nnls(roots[:, None] * vectors.T, vectors.T @ with_station / roots)[0])


def clip_outliers(anomalies: Floats, network: Sequence[Neighbours], out: Floats) -> None:
    """Draw each value in towards the median of its neighbourhood, so a shared extreme stays."""
    for row, (rows, *_) in enumerate(network):
        centre = median(anomalies[np.r_[row, rows]], 0)[0]
        distance = anomalies[row] - centre
        limit = OUTLYING * _deviation(np.where(distance == 0, np.nan, distance))
        out[row] = centre + np.clip(distance, -limit, limit)


def reference_of(anomalies: Floats, network: Sequence[Neighbours], row: int) -> Reference:
    rows, weights, lag, _ = network[row]
    theirs = anomalies[rows]
    shares = weights[:, None] * ~np.isnan(theirs[..., 0])
    total = shares.sum(axis=0)
    shares /= _positive(total)
    theirs[np.isnan(theirs)] = 0.0
    values = (shares.T[:, None] @ theirs.transpose(1, 0, 2))[:, 0]
    values[total == 0] = np.nan
    own, mean = _changes(anomalies[row], lag), _changes(values, lag)
    both = ~np.isnan(own[:, 0] + mean[:, 0])
    own, mean = own[both], mean[both]
    squares = np.sum(mean**2, axis=0)
    gains = np.sum(own * mean, axis=0)[squares > 0] / squares[squares > 0]
    return Reference(values, shares, max(float(gains.mean()), 0.0) if len(gains) else 0.0)


def without_drifters(anomalies: Floats, network: Sequence[Neighbours]) -> list[Neighbours]:
    """With less weight on the stations that wander from their own reference more than most.

    Kriging sees only the quick changes, but a neighbour's drift or missed step harms the slow ones.
    """
    wander = np.zeros((len(network), anomalies.shape[2]))
    starts = np.unique(np.arange(STRETCHES) * anomalies.shape[1] // STRETCHES)
    for row in range(len(network)):
        reference = reference_of(anomalies, network, row)
        difference = anomalies[row] - reference.slow_gain * reference.values
        counts = np.add.reduceat(~np.isnan(difference), starts)
        means = np.add.reduceat(np.nan_to_num(difference), starts) / counts.clip(1)
        shares = counts / counts.sum(axis=0).clip(1)
        wander[row] = np.sum(shares * (means - np.sum(shares * means, axis=0)) ** 2, axis=0)
    found = list(network)
    for row, own in enumerate(network):
        if len(own.rows):
            usual = _positive(DRIFT * np.median(wander[own.rows], axis=0))
            weights = own.weights / np.fmax(np.mean(wander[own.rows] / usual, axis=1), 1.0)
            found[row] = own._replace(weights=weights / weights.sum())
    return found


def _changes(values: Floats, lag: int) -> Floats:
    """From the mean of `lag` sites to that of the next, where each has half of its values."""
    if lag > 1:
        both = np.stack([np.nan_to_num(values), ~np.isnan(values)], dtype=float)
        sums, counts = np.pad(both.cumsum(axis=1), [(0, 0), (1, 0), (0, 0)])
        sums, counts = sums[lag:] - sums[:-lag], counts[lag:] - counts[:-lag]
        values = sums / np.where(2 * counts >= lag, counts, np.nan)
    return values[lag:] - values[:-lag]


def _deviation(values: Floats) -> Floats:
    """(D,): the standard deviation about 0, from a quantile that rounded values do not make 0."""
    sizes = np.sort(abs(values.T))
    count = np.count_nonzero(~np.isnan(sizes), axis=1)
    quantile = sizes[np.arange(len(sizes)), (0.8 * count).astype(int)]
    return np.nan_to_num(quantile.astype(float)) / 1.2816


def _positive(values: Floats) -> Floats:
    """For a divisor that is 0 only where the dividend is."""
    return np.where(values > 0, values, 1.0)
