"""The cheapest explanation of a series by jumps and outliers, in one pass at any bandwidth.

Eight histories run the filter side by side, one in each lane. At a site, each takes the sample at
its squared innovation z², or skips it at the price of an outlier, whichever costs less. Where the
best is surprised, it also tries the other choice, and a jump. Those replace the dearest histories.
This search is not exact, and need not be: it only prepares the problem for one that is.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import WIDTH, Floats, Integers, Lanes
from ..compiler.jit import inline, kernel, signed
from ..compiler.lanes import (
    as_bits,
    lane_numbers,
    least,
    load,
    lowest_bit,
    pick,
    smaller,
    spread,
    store,
    where,
)
from ..exact.kalman import Covariance, Gain, Step, follow, fresh, observe, predict, step_of
from ..exact.problem import Sites
from .prices import FEWEST_IN_BURST, Prices

TAKEN, BROKEN, SKIPPED, RAMP = range(4)
"""The verdict on a site: it is taken, starts a segment, is an outlier, or lies within a step."""

TRY_JUMP = 0.25
TRY_BOTH = 0.6
"""From `TRY_BOTH` of an outlier's price, the best history tries both choices, and from `TRY_JUMP`
of that, a jump. Below them, the tries would cost time and crowd out better ones."""

LEVERAGE = 1.2
"""A young or loose filter is surprised by nothing, so its `TRY_BOTH` is at most
this times the part of an innovation that it leaves unexplained."""

NURSERY = 2.0
"""The last few tries are safe from replacement, since a small jump needs time to pay."""

FADING = 0.8
OUTLOOK = 2.0
"""A history's promise is its cost, plus its recent costs, which fade by site. A dear jump needs
long to pay, so those count `OUTLOOK` times for each outlier that it costs."""

ALIKE = 0.1
"""A history this close to the best one, in variances of its value, has nothing to add."""

UNUSED = 1e200
"""The cost of a lane that holds no history yet."""

# Columns of `Histories.trail`: a bit for each lane that took the site, the lane that was best
# before it, and the lanes that tried the other choice and a jump, or WIDTH. FIRST says that the
# jump is none, but starts the first segment after outliers alone.
TAKES, PARENT, FORK, JUMP, FIRST = range(5)
TRAIL_COLUMNS = 5


class Histories(NamedTuple):
    """Memory for `explain`."""

    means: Floats  # (2 D, 8): value and slope of each component
    trail: Integers  # (N, TRAIL_COLUMNS), bytes


class _State(NamedTuple):
    covariance: Covariance
    cost: Lanes
    run: Lanes  # the number of sites just skipped
    born: Lanes  # the number of the try that began it
    pace: Lanes  # its recent costs


@inline
def _blend(flags: Lanes, yes: Covariance, no: Covariance) -> Covariance:
    a, b = where(flags, yes.a, no.a), where(flags, yes.b, no.b)
    return Covariance(a, b, where(flags, yes.c, no.c), where(flags, yes.d, no.d))


@inline
def cheapest(values: Lanes) -> int:
    """Rounding must not decide between equal costs, or the units of the data would."""
    lowest = least(values)
    return lowest_bit(as_bits(values <= lowest + 1e-9 * abs(lowest)) | 1 << (WIDTH - 1))


@inline
def _replace(state: _State, k: int, new: _State) -> _State:
    chosen = lane_numbers() == k
    covariance = _blend(chosen, new.covariance, state.covariance)
    cost, run = where(chosen, new.cost, state.cost), where(chosen, new.run, state.run)
    born, pace = where(chosen, new.born, state.born), where(chosen, new.pace, state.pace)
    return _State(covariance, cost, run, born, pace)


@inline
def _put(means: Floats, row: int, k: int, value: float) -> None:
    """A scalar store would stall the next load of these lanes."""
    store(means, row, 0, where(lane_numbers() == k, value, load(means, row, 0)))


@inline
def _make_room(state: _State, means: Floats, best: int, tries: float, horizon: float) -> int:
    """The lane with the least promise. A spent history counts as dearer than any."""
    distance, variance = spread(0.0), pick(state.covariance.a, best)
    for row in range(0, len(means), 2):
        miss = load(means, row, 0) - means[row, best]
        distance = distance + miss * miss
    spent = (distance < ALIKE * variance) & (state.covariance.a < (1.0 + ALIKE) * variance)
    safe = (lane_numbers() == best) | (state.born > tries - NURSERY)
    outlook = where(spent, 2.0 * UNUSED, state.cost + horizon * state.pace)
    return cheapest(where(safe, np.inf, 0.0 - outlook))


@inline
def _fork(state: _State, means: Floats, best: int, k: int, tries: float) -> _State:
    for row in range(len(means)):
        _put(means, row, k, means[row, best])
    a, b, c, d = state.covariance
    covariance = Covariance(pick(a, best), pick(b, best), pick(c, best), pick(d, best))
    cost, run, pace = pick(state.cost, best), pick(state.run, best), pick(state.pace, best)
    return _replace(state, k, _State(covariance, cost, run, tries, pace))


@inline
def _look(
    state: _State, means: Floats, y: Floats, step: Step, prices: Prices
) -> tuple[Lanes, Lanes, Covariance, Gain]:
    """What taking and skipping the next site cost, and the filter's step if it is taken."""
    seen, gain = observe(state.covariance, step)
    squares = spread(0.0)
    for j in range(len(y)):
        v = y[j] - load(means, 2 * j, 0) - step.h * load(means, 2 * j + 1, 0)
        squares = squares + v * v
    toll = where(state.run > 0.0, prices.further, prices.outlier)
    toll = where(state.run < prices.burst, toll, prices.beyond)
    return squares * gain.precision, toll, seen, gain


@inline
def _move_means(means: Floats, y: Floats, h: float, gain: Gain, takes: Lanes) -> None:
    for j in range(len(y)):
        f, s = load(means, 2 * j, 0), load(means, 2 * j + 1, 0)
        value, slope, _ = follow(f, s, h, y[j], gain)
        store(means, 2 * j, 0, where(takes, value, f + h * s))
        store(means, 2 * j + 1, 0, where(takes, slope, s))


@inline
def _start_means(means: Floats, y: Floats, k: int) -> None:
    for j in range(len(y)):
        _put(means, 2 * j, k, y[j])
        _put(means, 2 * j + 1, k, 0.0)


@inline
def _trace_back(trail: Integers, lane: int, verdict: Integers) -> None:
    i = len(verdict) - 1
    while i > 0 and not (trail[i, JUMP] == lane and trail[i, FIRST]):
        verdict[i] = TAKEN if signed(trail[i, TAKES]) >> lane & 1 else SKIPPED
        verdict[i] = BROKEN if trail[i, JUMP] == lane else verdict[i]
        if trail[i, JUMP] == lane or trail[i, FORK] == lane:
            lane = signed(trail[i, PARENT])
        i -= 1
    for before in range(i + 1):
        verdict[before] = SKIPPED if before < i else BROKEN


@kernel
def explain(
    sites: Sites,
    q: float,
    flat: bool,
    prices: Prices,
    known: Integers,
    histories: Histories,
    verdict: Integers,
) -> None:
    """Write the verdict on each site. At a `known` jump, the best history alone goes on."""
    (x, r, y), (means, trail) = sites, histories
    for k in range(WIDTH):
        _start_means(means, y[0], k)
    a, b, c, d = fresh(r[0], flat)
    covariance = Covariance(spread(a), spread(b), spread(c), spread(d))
    cost, tries, at_start = where(lane_numbers() > 0, UNUSED, 0.0), 0.0, True
    state = _State(covariance, cost, spread(0.0), spread(-np.inf), spread(0.0))
    horizon = OUTLOOK * prices.jump / prices.outlier
    for i in range(1, len(x)):
        step, best = step_of(x[i] - x[i - 1], q, r[i]), cheapest(state.cost)
        square, toll, seen, gain = _look(state, means, y[i], step, prices)
        takes, entry = square < toll, least(state.cost) + (0.0 if known[i] else prices.jump)
        at_start &= i <= FEWEST_IN_BURST and not known[i]
        alert = smaller(LEVERAGE * gain.residual, TRY_BOTH)
        calm = as_bits(square < alert * (TRY_JUMP * prices.outlier)) >> best & 1
        fork = jump = signed(WIDTH)
        doubtful = square > alert * toll
        if as_bits(doubtful & (square < toll + prices.jump)) >> best & 1:
            fork, tries = _make_room(state, means, best, tries, horizon), tries + 1.0
            other = 0.0 if as_bits(takes) >> best & 1 else np.inf
            state = _fork(state, means, best, fork, tries)
            square, toll, seen, gain = _look(state, means, y[i], step, prices)
            takes = square < where(lane_numbers() == fork, other, toll)
        if not calm or at_start or known[i]:
            jump, tries = _make_room(state, means, best, tries, horizon), tries + 1.0

        _move_means(means, y[i], step.h, gain, takes)
        covariance = _blend(takes, seen, predict(state.covariance, step))
        paid, run = where(takes, square, toll), where(takes, 0.0, state.run + 1.0)
        pace = FADING * state.pace
        state = _State(covariance, state.cost + paid, run, state.born, pace + paid)
        if jump < WIDTH:
            all_skipped = i * prices.outlier if at_start else np.inf
            trail[i, FIRST] = all_skipped < entry
            _start_means(means, y[i], jump)
            new = _State(fresh(r[i], flat), min(entry, all_skipped), 0.0, tries, pick(pace, best))
            cost = spread(UNUSED) if known[i] else state.cost
            state = _replace(_State(covariance, cost, run, state.born, state.pace), jump, new)
        trail[i, TAKES], trail[i, PARENT] = as_bits(takes), best
        trail[i, FORK], trail[i, JUMP] = fork, jump
    _trace_back(trail, cheapest(state.cost), verdict)
