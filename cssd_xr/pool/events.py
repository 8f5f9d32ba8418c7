"""Events, such as earthquakes, that move several stations of a network on one date.

A search must pay for trying every date, and so misses small jumps. Once some stations have shown
the date, the others need only a test at that one date.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, pdtrc

from ..kernels.compiler.arrays import Flags, Floats, Integers
from .neighbours import Neighbours

WINDOWS = 32
"""A step is measured on at most this share's inverse of the samples on each side, so that the rest
of the series can show how far such measures scatter."""

SHARP_SITES = 8
"""A jump can date an event if its location interval holds at most so many valid sites."""

WITNESS_PVALUE, COINCIDENCE = 1e-5, 1e-3
"""An event needs a jump of the first p-value, and such steps on its date at so many neighbours that
chance would bring them together only this rarely."""

SPREAD_PVALUE, MOVED_PVALUE = 1e-3, 0.05
"""Next to a station with a step of the first p-value, one of the second counts as a jump."""

CLEAR_PVALUE = 1e-20
"""A search finds such a step by itself, and may then fit the creep that follows it too."""

SAME_EVENT = 3
"""Dates within this many sites are one event."""

Events = list[dict[int, float]]
"""For each station, the first site after each event that moved it, and the p-value of its step."""


class Steps(NamedTuple):
    """The K jumps of one station, in order. Places count the network's ascending sites."""

    after: Integers  # (K,): the first valid site after each
    earliest: Integers  # (K,): it lies after this site,
    latest: Integers  # (K,): and before this one
    sizes: Floats  # (K, D)
    is_known: Flags  # (K,)

    def take(self, which: Any) -> "Steps":
        parts: list[Any] = [part[which] for part in self]
        return Steps(*parts)


def covers(steps: Steps, dates: Integers) -> Flags:
    """(K, dates): whether a step may lie at a date, or next to it."""
    low, high = steps.earliest[:, None] - SAME_EVENT, steps.latest[:, None] + SAME_EVENT
    return (low < dates) & (dates <= high)


def step_pvalues(residuals: Floats, steps: Steps) -> Floats:
    """(N,): for each site, the p-value of a step just before it, or 1 if that is too high to count.

    `residuals` (N, D) lack the `steps`. Sharp ones count all over their intervals, and the others
    are put back. A step is measured by the
    best linear blend of the changes between means of 1, 2, 4, ... samples. Their covariance is that
    along the series, so no model of the noise is needed.
    """
    n_sites, pvalues = len(residuals), np.ones(len(residuals))
    sites = np.flatnonzero(~np.isnan(residuals[:, 0]))
    if (n := len(sites)) < WINDOWS:
        return pvalues
    following = np.searchsorted(sites, np.arange(n_sites))
    inside = (following > 0) & (following < n)
    fitted, residuals = np.zeros(residuals.shape), residuals.astype(float)
    for k, sharp in enumerate(is_sharp(residuals, steps)):
        if sharp:
            fitted[steps.earliest[k] + 1 : steps.latest[k] + 1] += steps.sizes[k]
        else:
            residuals[steps.after[k] :] += steps.sizes[k]
    lengths, at = 2 ** np.arange((n // WINDOWS).bit_length())[:, None], np.arange(1, n)
    left, right = np.minimum(lengths, at), np.minimum(lengths, n - at)
    squares, dof = np.zeros(inside.sum()), 0
    for values, sizes in zip(residuals[sites].T, fitted[inside].T, strict=True):
        sums = np.r_[0, np.cumsum(values, dtype=float)]
        changes = (sums[at + right] - sums[at]) / right - (sums[at] - sums[at - left]) / left
        weights = np.linalg.pinv(changes @ changes.T).sum(axis=0)
        if weights.sum() > 0:
            measured = weights @ changes / weights.sum()
            # Near the ends the means are shorter, and white noise would scatter so much more.
            longer = np.sqrt(np.mean(0.5 * lengths * (1 / left + 1 / right), axis=0))
            error = np.sqrt(np.mean((measured / longer) ** 2)) * longer
            gap = following[inside] - 1
            squares, dof = squares + ((measured[gap] + sizes) / error[gap]) ** 2, dof + 1
    matters = squares > chdtri(max(dof, 1), MOVED_PVALUE)
    pvalues[np.flatnonzero(inside)[matters]] = chdtrc(max(dof, 1), squares[matters])
    return pvalues


def is_sharp(residuals: Floats, steps: Steps) -> Flags:
    """For each jump, whether it can date an event."""
    counts = np.cumsum(~np.isnan(residuals[:, 0]))
    return np.asarray(counts[steps.latest] - counts[steps.earliest] < SHARP_SITES)


def find_events(
    pvalues: Floats, dates: Sequence[Integers], network: Sequence[Neighbours], events: Events
) -> None:
    """Add to `events`, from the `step_pvalues` (S, N) and the sites after their sharp jumps."""
    around = [set(rows.tolist()) for rows, *_ in network]
    for row, (rows, *_) in enumerate(network):
        for other in rows:
            around[other].add(row)

    candidates, rates = [], np.mean(pvalues < WITNESS_PVALUE, axis=1) + 1 / pvalues.shape[1]
    for row, own in enumerate(dates):
        for date in own[pvalues[row, own] < WITNESS_PVALUE].tolist():
            theirs = pvalues[rows := network[row].rows, date].astype(float)
            count = np.count_nonzero(theirs < WITNESS_PVALUE)
            if count > 1 and pdtrc(count - 1, rates[rows].sum()) < COINCIDENCE:
                candidates.append((np.log(np.fmax(theirs, CLEAR_PVALUE)).sum(), date, row))

    tested: dict[int, set[int]] = {}
    for _, date, first in sorted(candidates):
        if _has(events[first], date):
            continue
        seen, waiting = tested.setdefault(date, set()), [first]
        while waiting:
            if (row := waiting.pop()) in seen:
                continue
            seen.add(row)
            if (pvalue := float(pvalues[row, date])) < MOVED_PVALUE and not _has(events[row], date):
                events[row][date] = pvalue
            waiting += sorted(around[row]) if pvalue < SPREAD_PVALUE else []


def _has(own: dict[int, float], date: int) -> bool:
    return any(abs(other - date) <= SAME_EVENT for other in own)
