"""The exact levels of counts or shares, by functional pruning (Maidstone et al., 2017).

A segment with S events in n units of exposure costs n A(θ) - S θ at the natural parameter θ. A is
exp(θ) for Poisson counts, and ln(1 + exp(θ)) for binomial shares. That is half a deviance, up to a
constant. It is convex, so an old start of the last segment beats a new one on one interval of θ.
"""

from typing import NamedTuple

import numpy as np

from .compiler.arrays import Floats, Integers
from .compiler.jit import entry, inline, kernel, signed
from .gather import delta_of, list_valid, row_of, samples_of
from .inference.pvalues import chance, null_of
from .records import Block, Samples

FARTHEST = 60.0
"""Of θ. At that mean, no series is long enough to expect an event."""

OUTSIDE = 0.025
"""The chance that a jump lies beyond either end of its interval."""

PVALUE, EARLIEST, LATEST = range(3)


class Counted(NamedTuple):
    """Memory for the search in one series of up to N samples."""

    listed: Integers  # (N + 1,): the valid samples in order
    first: Integers  # (N + 1,): of each site, in that list
    events: Floats  # (N + 1,): before each site
    exposure: Floats
    costs: Floats  # (N + 1,): of the best partition up to a site, with the price of the next jump
    starts: Integers  # (N + 1,): of its last segment
    pieces: Floats  # (2, 4 N + 8, 3): the θ at which each begins, A(θ), and its candidate
    is_share: bool


class Partitions(NamedTuple):
    deviance: Floats  # (S,)
    noise: Floats  # (S, N): the standard deviation of each valid sample
    jumps: Floats  # (S, N, 3), at the samples just after a jump that was found, and else untouched


@inline
def _cumulant(theta: float, is_share: bool) -> float:
    return np.log1p(np.exp(theta)) if is_share else np.exp(theta)


@kernel
def _least(events: float, exposure: float, is_share: bool) -> float:
    """The cost at the best θ."""
    cost = -events * np.log(events / exposure) if events > 0.0 else 0.0
    rest = exposure - events
    if is_share:
        return cost - (rest * np.log(rest / exposure) if rest > 0.0 else 0.0)
    return cost + events


@inline
def _cost(own: Counted, low: int, high: int) -> float:
    events, exposure = own.events[high] - own.events[low], own.exposure[high] - own.exposure[low]
    return _least(events, exposure, own.is_share)


@kernel
def _root(
    theta: float, best: float, events: float, exposure: float, room: float, is_share: bool
) -> float:
    """Where the cost falls to `room`, from θ towards `best`. Newton's steps never overshoot."""
    for _ in range(200):
        mean = 1.0 / (1.0 + np.exp(-theta)) if is_share else np.exp(theta)
        excess = exposure * _cumulant(theta, is_share) - events * theta - room
        step = excess / (exposure * mean - events)
        if not (excess > 0.0 and 1e-12 < abs(step) < abs(theta - best)):
            break
        theta -= step
    return theta


@inline
def _add_piece(pieces: Floats, n: int, theta: float, cumulant: float, start: float) -> int:
    if n and pieces[n - 1, 2] == start:
        return n
    pieces[n, 0], pieces[n, 1], pieces[n, 2] = theta, cumulant, start
    return n + 1


@kernel
def _admit(own: Counted, t: int, old: Floats, n_old: int, new: Floats) -> int:
    """Give a start at site t the θ at which it is best. A last row holds the upper end."""
    n, is_share = signed(0), own.is_share
    for k in range(n_old):
        low, high, start = old[k, 0], old[k + 1, 0], int(old[k, 2])
        events, exposure = own.events[t] - own.events[start], own.exposure[t] - own.exposure[start]
        room = own.costs[t] - own.costs[start]
        loses_low = exposure * old[k, 1] - events * low > room
        loses_high = exposure * old[k + 1, 1] - events * high > room
        if not (loses_low or loses_high) or n + n_old - k + 3 > len(new):
            n = _add_piece(new, n, low, old[k, 1], float(start))
            continue
        best = np.log(events / max(exposure - events, 0.0) if is_share else events / exposure)
        best = min(max(best, low), high)
        if loses_low:
            n = _add_piece(new, n, low, old[k, 1], float(t))
        if exposure * _cumulant(best, is_share) - events * best < room:
            low = _root(low, best, events, exposure, room, is_share) if loses_low else low
            n = _add_piece(new, n, low, _cumulant(low, is_share), float(start))
            low = _root(high, best, events, exposure, room, is_share) if loses_high else high
        if loses_high:
            n = _add_piece(new, n, low, _cumulant(low, is_share), float(t))
    new[n, 0], new[n, 1] = old[n_old, 0], old[n_old, 1]
    return n


@kernel
def _search(own: Counted, low: int, high: int, price: float, min_size: int, top: float) -> None:
    """Fill `starts` between two sites, for a θ of up to `top`."""
    own.costs[low], own.starts[high], side, first = 0.0, low, 0, own.pieces[0]
    n = _add_piece(first, signed(0), -FARTHEST, _cumulant(-FARTHEST, own.is_share), float(low))
    first[1, 0], first[1, 1] = top, _cumulant(top, own.is_share)
    for end in range(low + min_size, high + 1 if price < np.inf else low):
        if end >= low + 2 * min_size:  # What follows a start costs all earlier ones the same.
            n = _admit(own, end - min_size, own.pieces[side], n, own.pieces[1 - side])
            side = 1 - side
        own.costs[end] = np.inf
        for k in range(n):
            start = int(own.pieces[side, k, 2])
            cost = own.costs[start] + _cost(own, start, end) + price
            if cost < own.costs[end]:
                own.costs[end], own.starts[end] = cost, start


@inline
def _gather(samples: Samples, own: Counted) -> tuple[int, float, float]:
    """The number of sites, the cost if each sample had its own mean, and the largest count."""
    m, n_valid, saturated, largest = signed(0), list_valid(samples, own.listed), 0.0, 1.0
    own.events[0] = own.exposure[0] = 0.0
    for k in range(n_valid):
        i = signed(own.listed[k])
        if not k or samples.x[i] > samples.x[own.listed[k - 1]]:
            own.first[m], m = k, m + 1
            own.events[m], own.exposure[m] = own.events[m - 1], own.exposure[m - 1]
        value, trials = samples.y[i, 0], delta_of(samples, i)
        own.events[m], own.exposure[m] = own.events[m] + value * trials, own.exposure[m] + trials
        saturated += _least(value * trials, trials, own.is_share)
        largest = max(largest, value)
    own.first[m] = n_valid
    return m, saturated, largest


@inline
def _site(samples: Samples, own: Counted, k: int) -> float:
    return samples.x[own.listed[own.first[k]]]


@kernel
def _write_noise(samples: Samples, own: Counted, m: int, noise: Floats) -> float:
    """By each segment's mean. Returns Pearson's factor of overdispersion, which it includes."""
    high, squares, dof = m, 0.0, own.first[m]
    while high:
        low = own.starts[high]
        events = own.events[high] - own.events[low]
        exposure = own.exposure[high] - own.exposure[low]
        mean = (events + 0.5) / (exposure + own.is_share)  # Even no event leaves some doubt.
        for i in own.listed[own.first[low] : own.first[high]]:
            noise[i] = mean * (1.0 - mean * own.is_share) / delta_of(samples, signed(i))
            squares += (samples.y[i, 0] - events / exposure) ** 2 / noise[i]
        high, dof = low, dof - 1
    dispersion = max(squares / max(dof, 1), 1.0)
    for i in own.listed[: own.first[m]]:
        noise[i] = np.sqrt(dispersion * noise[i])
    return dispersion


@kernel
def _describe(
    samples: Samples, own: Counted, high: int, later: int, m: int, dispersion: float, jumps: Floats
) -> None:
    """The p-value and the interval of the jump that begins the segment which ends at `high`.

    The next segment ends at `later`. The two jumps around a short level share what that saves.
    """
    at, total = own.starts[high], 0.0
    low, weights = own.starts[at], own.costs
    best = _cost(own, low, at) + _cost(own, at, high)
    for k in range(low + 1, high):
        excess = (_cost(own, low, k) + _cost(own, k, high) - best) / dispersion
        gap = _site(samples, own, k) - _site(samples, own, k - 1)
        weights[k] = total = total + gap * np.exp(min(-excess, FARTHEST))
    earliest, latest = low + 1, at
    while earliest < at and weights[earliest] < OUTSIDE * total:
        earliest += 1
    while weights[latest] < (1.0 - OUTSIDE) * total:
        latest += 1
    saving, earlier = 2.0 * (_cost(own, low, high) - best), own.starts[low] if low else low
    if earlier < low:
        saving = min(saving, _cost(own, earlier, high) - _cost(own, earlier, low) - best)
    if later > high:
        saving = min(saving, _cost(own, low, later) - _cost(own, high, later) - best)
    pvalue = chance(max(saving / dispersion, 0.0), null_of(m, signed(1), m > 0, 1e-9, 1e9), m > 0)
    for i in own.listed[own.first[at] : own.first[at + 1]]:
        jumps[i, PVALUE], jumps[i, EARLIEST] = pvalue, own.listed[own.first[earliest - 1]]
        jumps[i, LATEST] = own.listed[own.first[latest]]


@entry
def partition_block(
    block: Block, penalties: Floats, min_size: int, own: Counted, out: Partitions
) -> None:
    """The block's delta holds the trials, or 1. Each part between known jumps is searched alone."""
    for s in range(len(block.y)):
        samples, low, price = samples_of(block, s), signed(0), 0.5 * penalties[row_of(penalties, s)]
        m, saturated, largest = _gather(samples, own)
        top, known = FARTHEST if own.is_share else np.log(largest) + 1.0, signed(0)
        for high in range(1, m + 1):
            site, is_end = _site(samples, own, high) if high < m else np.inf, high == m
            while known < len(samples.known) and samples.known[known] <= site:
                is_end = is_end or samples.known[known] > _site(samples, own, high - 1)
                known += 1
            if is_end:
                _search(own, low, high, price, min_size, top)
                low = high
        dispersion, end, total = _write_noise(samples, own, m, out.noise[s]), m, 0.0
        later = m
        while end:
            start, is_known = own.starts[end], own.starts[end] == 0
            for place in samples.known[: len(samples.known) if start else 0]:
                is_known |= _site(samples, own, start - 1) < place <= _site(samples, own, start)
            if not is_known:
                _describe(samples, own, end, later, m, dispersion, out.jumps[s])
            total, later, end = total + _cost(own, start, end), end, start
        out.deviance[s] = max(2.0 * (total - saturated), 0.0)
