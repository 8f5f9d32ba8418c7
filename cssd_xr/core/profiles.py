"""The detail of a cycle beyond its harmonics, such as the working week, on evenly spaced sites.

The samples are laid out in a table with a row for each turn of the cycle. What the rows have in
common is the profile. Each of its waves is kept as far as it stands out from their scatter.
"""

from typing import Any

import numpy as np

from ..kernels.compiler.arrays import Floats, Integers
from ..kernels.model.state import HARMONICS
from .data import pick

FEWEST_TURNS = 4
EMPTIEST = 4.0
"""A table has at most so many cells for each site."""

SURE, LEAST_SHARE = 7.0, 0.05
"""A series gets detail if the power of some wave exceeds ln(phases) by so many times that of its
noise, and if the detail has this share of the noise's variance."""

CLIP = 3.0
"""In median deviations: no sample moves the profile by more than one that far off would."""


@np.errstate(all="ignore")
def details_of(x: Floats, clocks: Floats, y: Floats, periods: Floats) -> Floats | None:
    """(S, N, D), or None if no series has any.

    x is (1 or S, N), and `periods` is (1 or S, P). `clocks` (1 or S, P, 1 or N) is added to x for
    each period.
    """
    found, gaps = None, np.diff(np.sort(x, axis=1), axis=1)
    gap = np.where(gaps > 0, gaps, np.inf).min(axis=1, initial=np.inf)[:, None]
    for p in np.argsort(periods[0]):
        n_phases = np.broadcast_to(periods[:, p] / gap[:, 0], len(y))
        is_whole = (abs(n_phases - np.rint(n_phases)) < 1e-6) & (n_phases > 2 * HARMONICS + 1)
        if not is_whole.any():
            continue
        local = np.where(np.isfinite(x), x + clocks[:, p], np.nan)
        cells = (local - np.fmin.reduce(local, axis=1, keepdims=True)) / gap
        length = np.fmax.reduce(cells, axis=1) + 1
        is_even = ~(abs(cells - np.rint(cells)) > 1e-3).any(axis=1)
        is_even &= length <= EMPTIEST * np.isfinite(x).sum(axis=1)
        is_usable = is_whole & is_even & (length >= FEWEST_TURNS * n_phases)
        for count in np.unique(np.rint(n_phases[is_usable])).astype(int):
            rows = np.flatnonzero(is_usable & (np.rint(n_phases) == count))
            own = np.nan_to_num(np.rint(pick(cells, rows)), nan=-1).astype(int)
            rest = y[rows] if found is None else y[rows] - found[rows]
            profile = _profile(_table(own, rest, count), pick(periods[:, [p]] / periods, rows))
            if profile.any():
                found = np.zeros(y.shape) if found is None else found
                found[rows] += np.take_along_axis(profile, own[..., None] % count, axis=1)
    return found


def _table(cells: Integers, y: Floats, n_phases: int) -> Floats:
    """(S, D, turns, phases): the mean of the valid samples in each cell, or NaN."""
    (n_series, _, n_components), length = y.shape, -(-(cells.max() + 1) // n_phases) * n_phases
    valid = np.isfinite(y).all(axis=2) & (cells >= 0)
    places, size = (cells + length * np.arange(n_series)[:, None])[valid], n_series * length
    sums = np.stack([np.bincount(places, each, size) for each in y[valid].T])
    means = sums / np.bincount(places, minlength=size)
    return means.reshape(n_components, n_series, -1, n_phases).swapaxes(0, 1)


def _median(values: Floats) -> Floats:
    """Along the last axis but one, which stays, of those that are not NaN."""
    ordered, count = np.sort(values, axis=-2), (~np.isnan(values)).sum(axis=-2, keepdims=True)
    low, high = (np.take_along_axis(ordered, at, -2) for at in ((count - 1) // 2, count // 2))
    return 0.5 * (low + high)


def _moving_mean(table: Floats) -> Floats:
    """Over one turn, which leaves no cycle."""
    flat, half = table.reshape(*table.shape[:2], -1), table.shape[3] // 2
    padding = [(0, 0), (0, 0), (half + 1, table.shape[3] - half - 1)]
    sums, counts = (
        np.pad(each, padding).cumsum(axis=2) for each in (np.nan_to_num(flat), ~np.isnan(flat))
    )
    width = table.shape[3]
    means = (sums[..., width:] - sums[..., :-width]) / (counts[..., width:] - counts[..., :-width])
    return means.reshape(table.shape)


def _profile(table: Floats, multiples: Floats) -> Floats:
    """(S, phases, D). The model fits the harmonics of these `multiples` (1 or S, P) of a turn."""
    n_phases, profile = table.shape[3], np.zeros(1)
    for _ in range(2):
        rest = table - _moving_mean(table - profile)
        profile = np.nan_to_num(_median(rest))
    rest, is_seen = rest - profile, ~np.isnan(rest)
    limit = CLIP * _median(abs(rest).reshape(*rest.shape[:2], -1, 1))
    rest, counts = np.nan_to_num(rest.clip(-limit, limit)), is_seen.sum(axis=2, keepdims=True)
    mean = rest.sum(axis=2, keepdims=True) / counts.clip(1)
    rest, turns = (rest - mean) * is_seen, counts.mean(axis=3)
    waves = np.fft.rfft(profile + mean)[:, :, 0]
    noise = (abs(np.fft.rfft(rest)) ** 2).sum(axis=2) / (turns * (turns - 1))
    ratio = abs(waves) ** 2 / np.maximum(noise, np.median(noise, axis=2, keepdims=True))

    orders = np.arange(waves.shape[2])[:, None] / multiples[:, None]
    is_harmonic = (abs(orders - np.rint(orders)) < 1e-6) & (orders < HARMONICS + 0.5)
    is_fitted: Any = is_harmonic.any(axis=2)
    ratio = np.where(is_fitted[:, None] | np.isnan(ratio), 0.0, ratio)
    detail = np.fft.irfft(waves * (1 - 2 / ratio).clip(0), n_phases)
    is_sure = (ratio.max(axis=2) > SURE + np.log(n_phases)) & (turns[..., 0] >= FEWEST_TURNS - 1)
    cells = is_seen.reshape(*is_seen.shape[:2], -1)
    span = cells.shape[2] - cells.argmax(axis=2) - cells[..., ::-1].argmax(axis=2)
    is_sure &= span >= FEWEST_TURNS * n_phases  # whatever missing samples lie around it
    least = LEAST_SHARE * (rest**2).sum(axis=(2, 3)) / counts.sum(axis=(2, 3))
    is_sure &= detail.var(axis=2) > least
    return np.where(is_sure[..., None], detail, 0.0).swapaxes(1, 2)
