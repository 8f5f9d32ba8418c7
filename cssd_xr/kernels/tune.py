"""All that comes before the exact fit: parameters, outliers and season.

Outliers and season depend on the parameters but not on how those were found, so a fit that is
given the chosen parameters repeats itself.
"""

import numpy as np

from .compiler.arrays import Floats
from .compiler.jit import entry, inline, kernel
from .exact.problem import Method, Sites
from .exact.scales import Scales, intensity, rescale, width_of
from .exact.search import partition
from .exact.smooth import smooth
from .gather import gather, is_valid, position, row_of, samples_of
from .records import (
    CHOSEN_BANDWIDTH,
    CHOSEN_NOISE,
    CHOSEN_PENALTY,
    OK,
    RELATIVE_NOISE,
    Block,
    Samples,
    Tuned,
    Tuning,
    Workspace,
)
from .rule.bench import Bench
from .rule.choose import Problem, choose, white_penalty
from .rule.noise import estimate_noise
from .rule.outliers import mute, review, screen
from .rule.season import (
    MOST_STRETCHES,
    N_WAVES,
    fill_waves,
    find_stretches,
    fit_cycles,
    prior_variance,
    season_at,
)

MOST_ROUNDS = 8

WAVE_PRICE = 1.5
"""Penalty per ln N for each coefficient of a cycle."""

STIFF = 0.5
"""While a cycle is fitted, the bandwidth is at least this many periods, or it would compete."""


@kernel
def _standardise(sites: Sites, scales: Scales, bench: Bench) -> Scales:
    """Scale the noise of the sites without their season to 1, and mute the suspect ones."""
    m = len(sites.x)
    for i in range(m):
        bench.outlier[0, i] = False
    mute(sites, bench)
    noise = estimate_noise(sites, scales, bench.centre, bench.sizes[0])
    for i in range(m):
        for j in range(sites.y.shape[1]):
            bench.y[i, j] /= noise
            bench.season[i, j] /= noise
    scales = rescale(sites, scales, noise)
    screen(m, bench)
    mute(sites, bench)
    return scales


@inline
def _surcharge(sites: Sites) -> float:
    """What a jump pays for the new cycle that it may bring.

    The cycle rests on contrasts within a period, which feel the white noise and not its slow part.
    """
    return WAVE_PRICE * N_WAVES * sites.y.shape[1] * np.log(len(sites.x))


@kernel
def _find_season(
    sites: Sites,
    scales: Scales,
    method: Method,
    cycle: float,
    lines: bool,
    bench: Bench,
) -> tuple[Scales, int, float]:
    """Remove a first season, whatever the parameters; also return its stretches and its prior.

    The cycle changes where the data insist on it, or else at the jumps that the default rule
    finds under one shared cycle.
    """
    m, flat = len(sites.x), method.flat
    for i in range(m):
        fill_waves(bench.waves, i, (sites.x[i] - sites.x[0]) / cycle)
    q = intensity(sites, scales, np.inf if lines else STIFF * cycle)
    prior = prior_variance(sites, q, flat, bench)
    price = white_penalty(sites, flat) + _surcharge(sites)
    n_stretches = find_stretches(sites, q, flat, prior, price, bench)
    bench.curve.bounds[0], bench.curve.bounds[1] = 0, m
    for turn in range(2):
        fit_cycles(sites, q, flat, cycle, prior, n_stretches, bench)
        before, scales = scales.y, _standardise(sites, scales, bench)
        prior *= (before / scales.y) * (before / scales.y)
        if turn or n_stretches > 1:
            break
        problem = Problem(sites, scales, method, 1.0, np.nan, _surcharge(sites))
        width, penalty = choose(problem, np.inf if lines else np.nan, 1.0, bench.outlier[0], bench)
        n_jumps = partition(
            sites,
            intensity(sites, scales, width),
            method,
            penalty,
            bench.search,
            bench.curve.bounds,
            None,
        )
        if not 0 < n_jumps < MOST_STRETCHES:
            break
        n_stretches = n_jumps + 1
        for k in range(n_stretches + 1):
            bench.breaks[k] = bench.curve.bounds[k]
    return scales, n_stretches, prior


@inline
def _write(
    samples: Samples,
    sites: Sites,
    scales: Scales,
    period: float | None,
    bench: Bench,
    tuned: Tuned,
    s: int,
) -> None:
    """Carry season and outliers from the sites over to the samples."""
    k = 0
    for rank in range(len(samples.x)):
        i = position(samples, rank)
        t, valid = samples.x[i] / scales.x, is_valid(samples, i)
        while valid and sites.x[k] < t:
            k += 1
        tuned.outlier[s, i] = valid and bench.outlier[0, k]
        if period is not None:
            season_at(sites, period, t, bench, tuned.season[s, i])
            for j in range(sites.y.shape[1]):
                tuned.season[s, i, j] *= scales.y
                tuned.cleaned[s, i, j] -= tuned.season[s, i, j]
        for j in range(sites.y.shape[1] if tuned.outlier[s, i] else 0):
            tuned.cleaned[s, i, j] = bench.centre[j] + scales.y * sites.y[k, j]


@entry
def tune_block(
    block: Block,
    method: Method,
    tuning: Tuning,
    smoothness: Floats,
    prices: Floats,
    work: Workspace,
    bench: Bench,
    tuned: Tuned,
    period: float | None,
) -> None:
    """Fill `tuned`, which comes set to NaN, y, False and NaN; unusable series stay so.

    `smoothness` and `prices` are (1 or S,), and are read only if they are not to be chosen.
    """
    for s in range(len(block.y)):
        samples = samples_of(block, s)
        sites, given = gather(samples, method, work)
        if given.status != OK:
            continue
        dial, price = smoothness[row_of(smoothness, s)], prices[row_of(prices, s)]
        width = np.nan if tuning.choose_smoothness else width_of(sites, given, method, dial)
        price = np.nan if tuning.choose_penalty else price
        if not ((tuning.choose_smoothness or width >= 0) and (tuning.choose_penalty or price >= 0)):
            continue
        m, flat = len(sites.x), method.flat
        for i in range(m):
            bench.r[i] = sites.r[i]
            for j in range(sites.y.shape[1]):
                bench.y[i, j], bench.season[i, j] = sites.y[i, j], 0.0
        scales = _standardise(sites, given, bench)

        cycle = prior = surcharge = 0.0
        n_stretches = 0
        if period is not None:
            cycle, surcharge = period / (given.x * method.x_unit), _surcharge(sites)
            found = _find_season(sites, scales, method, cycle, width == np.inf, bench)
            scales, n_stretches, prior = found

        noise = scales.y / given.y
        relative = 1.0 if method.estimate_noise else noise
        floor = max(1.0 / relative / relative, 1.0) if tuning.trust_delta else 1.0
        problem = Problem(sites, given, method, relative, price, surcharge)
        width, penalty = choose(problem, width, floor, bench.outlier[0], bench)

        if not tuning.robust:
            for i in range(m):
                bench.outlier[0, i] = False
        q, prior_jumps = intensity(sites, scales, width), -1
        for _ in range(MOST_ROUNDS if tuning.robust or cycle > 0.0 else 0):
            mute(sites, bench)
            n_jumps = partition(sites, q, method, penalty, bench.search, bench.curve.bounds, None)
            smooth(sites, q, flat, n_jumps, bench.curve, sites.x[:0])
            changed = tuning.robust and review(sites, flat, n_jumps, bench)
            if period is not None:
                mute(sites, bench)
                stiff_q = intensity(sites, scales, max(width, STIFF * cycle))
                fit_cycles(sites, stiff_q, flat, cycle, prior, n_stretches, bench)
                changed |= n_jumps != prior_jumps
            if not changed:
                break
            prior_jumps = n_jumps

        choice = tuned.choice[s]
        choice[CHOSEN_BANDWIDTH] = width * scales.x * method.x_unit
        choice[CHOSEN_PENALTY] = penalty * relative * relative
        choice[CHOSEN_NOISE] = scales.y * np.sqrt(scales.n_valid / scales.weight)
        choice[RELATIVE_NOISE] = noise
        if tuned.outlier.shape[1]:
            mute(sites, bench)
            if period is None:
                _write(samples, sites, scales, None, bench, tuned, s)
            else:
                _write(samples, sites, scales, cycle, bench, tuned, s)
