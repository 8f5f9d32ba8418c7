"""Choosing the setting of a series by the cost of its best history.

Each round of the beam tries eight settings: first bandwidths, and then changes to the best so far.
Last, the lengths and variances are refined along the history that has won, which is much quicker.
"""

import numpy as np

from ..compiler.arrays import WIDTH, Floats, Lanes
from ..compiler.jit import inline, kernel, signed
from ..compiler.lanes import load, pick
from ..inference.jumps import NOISE, SLOPE
from .beam import list_rivals, search, trace_back
from .replay import learn
from .spacing import settled
from .state import LEVELS, LINES, History, Memory, Series, Setting, Terms

REDS = (6.0, 1.5), (1.0, 12.0), (12.0, 5.0), (0.3, 80.0)
"""The variances and times of the red noises from which the search starts."""

MOST_ROUNDS, WORTHWHILE = 6, 4.0
"""After the second, a round of the beam follows only one that has saved this much."""


@kernel
def _changed(lane: int, best: Setting, m: int, factor: float, terms: Terms) -> Setting:
    """One of eight changes. `factor` is for the bandwidth."""
    (width, red, time, memory, walk), c = best, terms.constants
    if lane == 0:
        width = max(width / factor, c.narrowest) if width < LINES else 0.25 * m
    elif lane == 1:
        width = width * factor if width < LINES else LINES if width > LINES else LEVELS
    elif lane == 2 and memory < np.inf:
        memory = c.short_memory if memory > c.short_memory else c.long_memory
    elif red == 0.0:  # Red noise takes over what the trend has had to follow.
        red, time = REDS[lane % 4 if lane > 3 else 0]
        width = 3.0 * width if width < LINES and lane % 3 == 0 else LINES if lane == 5 else LEVELS
    elif lane <= 3:
        width, walk = width if width >= LINES else LEVELS, 0.0
    elif lane < 6:
        red, time = (4.0 * red, 0.4 * time) if lane == 4 else (0.25 * red, 2.5 * time)
    elif walk > 0.0:
        walk *= 4.0 if lane == 6 else 0.25
    else:  # Long memory takes over from the trend, and from the slow part of the red noise.
        width, time = max(width, LINES), min(0.7 * time, 5.0)
        walk = (1.0 + red) * (0.02 if lane == 6 else 0.002)
    return Setting(width, red, time, memory, walk)


@inline
def _nearby(lane: int, best: Setting, factor: float, terms: Terms) -> Setting:
    """One of eight small steps from the best, of which the first is none."""
    width, red, time, memory, walk = best
    factor = factor if lane % 2 else 1.0 / factor
    if red == 0.0 or (lane < 3 and walk == 0.0):
        width *= factor ** ((lane + 1) // 2) if width < LINES else 1.0
    elif lane < 3:
        walk *= factor * factor if lane else 1.0
    elif lane < 5:
        time *= factor
    else:  # More red noise that decays sooner fits about as well.
        time /= factor ** (0.5 if red < 4.0 else 0.25)
        red = min(red * factor ** (3 if lane < 7 else 6), 1e3)
    return Setting(max(width, terms.constants.narrowest), red, time, memory, walk)


@inline
def _admitted(setting: Setting, fixed: float, terms: Terms) -> Setting:
    """As the model and a `fixed` width allow it."""
    width, red, time, memory, walk = setting
    width = LEVELS if terms.flat else max(width, LINES) if terms.lines or fixed >= LINES else width
    walk = 0.0 if fixed > 0.0 or terms.changes & SLOPE else walk
    return Setting(fixed if fixed < LINES else width, red, time, memory, walk)


@inline
def _price(setting: Setting, m: int, terms: Terms) -> float:
    """-2 ln of the setting's prior, but for a constant."""
    c, bends = terms.constants, m / setting.width
    price = c.narrow * np.log(max(bends, 1.0)) + c.wiggle * bends * m / (m + 2000.0)
    price += c.red * (setting.walk > 0.0) * m / 5000.0  # A long record always has use for a walk.
    return price + c.red * (setting.red > 0.0) + c.restless * (setting.memory <= c.short_memory)


@inline
def _in_lane(trials: Floats, k: int) -> Setting:
    return Setting(trials[0, k], trials[1, k], trials[2, k], trials[3, k], trials[4, k])


@inline
def _set_lane(trials: Floats, lane: int, setting: Setting) -> None:
    for field in range(len(setting)):
        trials[field, lane] = setting[field]


@inline
def _all_lanes(trials: Floats) -> Setting:
    width, red, time = load(trials, 0, 0), load(trials, 1, 0), load(trials, 2, 0)
    return Setting(width, red, time, load(trials, 3, 0), load(trials, 4, 0))


@kernel
def _cheapest(costs: Lanes, trials: Floats, m: int, terms: Terms) -> tuple[int, float]:
    winner, lowest = 0, np.inf
    for lane in range(WIDTH):
        cost = pick(costs, lane) + _price(_in_lane(trials, lane), m, terms)
        winner, lowest = (lane, cost) if cost < lowest - 1e-4 else (winner, lowest)
    return winner, lowest


@kernel
def choose_setting(
    series: Series, terms: Terms, fixed: float, history: History, room: Memory
) -> Setting:
    """The best setting, whose history is then as `learn` leaves it. A `fixed` width is not NaN."""
    table, trials, trail = room.table, room.trials, room.trail
    c, m = terms.constants, settled(len(series.x))
    rivals = list_rivals(series, terms, room.rivals)
    stride = 2.0 ** max(np.rint(np.log2(m / (4.0 * c.narrowest)) / 1.25) / 4, 0.5)
    memory = c.long_memory if terms.local_noise and not terms.changes & NOISE else np.inf
    best, lowest = Setting(LEVELS, 0.0, 1.0, memory, 0.0), np.inf
    for turn in range(MOST_ROUNDS):
        for lane in range(WIDTH):
            width = c.narrowest * stride**lane if lane < 6 else LINES if lane == 6 else LEVELS
            trial = Setting(width, 0.0, 1.0, memory, 0.0)
            trial = _changed(signed(lane), best, m, np.sqrt(stride), terms) if turn else trial
            _set_lane(trials, lane, _admitted(trial, fixed, terms))
        winner, cost = _cheapest(
            search(table, series, terms, _all_lanes(trials), rivals, trail), trials, m, terms
        )
        saved = lowest - cost
        if saved > 1e-4 or turn == 0:
            best, lowest = _in_lane(trials, winner), cost
            trace_back(table, series, rivals, trail, winner, history.events)
        if turn and not saved > WORTHWHILE:
            break

    factor, turns = 1.15 if best.red == 0.0 else 1.5, 1 if best.red == 0.0 else int(np.log2(m / 16))
    while True:
        for lane in range(WIDTH):
            _set_lane(trials, lane, _admitted(_nearby(lane, best, factor, terms), fixed, terms))
        costs = learn(table, series, terms, _all_lanes(trials), history, room.trace.shift)
        winner, turns = _cheapest(costs, trials, m, terms)[0], turns - 1
        if turns < 0 or (winner == 0 and (turns == 0 or factor < 1.2)):
            return best
        best, factor = _in_lane(trials, winner), factor if winner else np.sqrt(factor)
