"""Which jumps stand: those that noise would rarely give, anywhere in the series.

A jump's score is -2 ln(p / M), where p is that chance. It stands if its score reaches the penalty.
"""

import math

import numpy as np

from ..compiler.arrays import Floats, Integers
from ..compiler.jit import inline, kernel
from ..inference.jumps import KNOWN, LEVEL, NOISE, SEASON, SLOPE
from .bursts import AT_AN_END, side_outliers
from .filter import long_run
from .replay import follow
from .smoother import weigh
from .spacing import settled
from .state import FAINT, PULSE, Evidence, History, Series, Setting, Terms, Trace
from .strength import step_at

LEAST_GAIN, LEAST_SHARED = 1.0, 0.3
"""A step moves if that saves the first, to a place whose statistic shares the second with it."""

MOST_ROUNDS = 12
"""In which jumps may be added. In every third none is moved, since a corner may never settle."""

RECOVERY = 50
"""A weak pulse within so many sites after a jump is its recovery, and the trend may follow it."""

RAMP = 12
"""Two corners within so many sites would hide a step, and so both are dropped."""

SMOOTHER = 1.2
"""Real curves are smoother than a spline's prior, which so overrates the error of a step."""


@inline
def default_penalty(series: Series, terms: Terms, setting: Setting) -> float:
    m, c = settled(len(series.x)), terms.constants
    penalty = 2.0 * np.log(m) + c.rarity + c.length * max(np.log(m / 500), 0.0)
    penalty += c.seasonal if series.n_waves else 0.0
    return penalty - c.flexible * np.log(max(20.0 / setting.width, 1.0))


@kernel
def score_of(terms: Terms, history: History, evidence: Evidence, i: int, inflation: float) -> float:
    """Neighbouring places give like statistics, so each counts as less than one (Siegmund)."""
    dof = terms.constants.dof * history.support[i]
    square = dof * np.log1p(min(evidence.strength[i], 1e300) / (inflation * dof))
    tail = square + np.log(0.5 * np.pi * square)
    tail = -2.0 * np.log(math.erfc(np.sqrt(0.5 * square))) if square < 400.0 else tail
    if history.events[i] & KNOWN:
        return tail
    rough = np.sqrt(max(square, 1.0) / evidence.window[i])
    share = -np.expm1(-0.5 * rough * rough / (1.0 + 0.55 * rough))
    return tail - 2.0 * np.log(max(share, 2.0 / len(history.events)))


@inline
def _inflation(terms: Terms, setting: Setting, history: History) -> float:
    """The factor on the model's errors. Where it needs events that are no jumps, it fits badly."""
    hidden = 0
    for event in history.events:
        hidden += event != 0 and not event & (terms.changes | KNOWN)
    smoother = SMOOTHER if setting.width < 0.1 * len(history.events) and setting.red == 0.0 else 1.0
    return (1.0 + terms.constants.hidden * hidden) / smoother


@inline
def _drop_weak(
    terms: Terms, history: History, evidence: Evidence, penalty: float, inflation: float
) -> bool:
    """What a dropped event has surely changed, and is no jump, stays in the model."""
    dropped, latest, corner = False, -RECOVERY, -RAMP
    for i, event in enumerate(history.events):
        if not event & terms.changes or event & KNOWN:
            continue
        turns = evidence.kind[i] & SLOPE
        if event & PULSE:
            turns = SLOPE | PULSE if i - latest < RECOVERY else 0
        if not score_of(terms, history, evidence, i, inflation) >= penalty:
            history.events[i], dropped = event & ~terms.changes & (NOISE | SEASON | turns), True
        elif event == LEVEL | SLOPE and evidence.kind[i] == SLOPE:
            history.events[i], dropped = SLOPE, True
        else:
            latest = i
        if history.events[i] == SLOPE and not terms.changes & SLOPE:
            if i - corner < RAMP:
                history.events[i] = history.events[corner] = 0
            corner = i
    return dropped


@inline
def _highest(values: Floats, low: int, high: int, least: float) -> tuple[int, float]:
    best = -1
    for i in range(low, high):
        best, least = (i, values[i]) if values[i] > least else (best, least)
    return best, least


@inline
def _add_jumps(
    terms: Terms, history: History, evidence: Evidence, penalty: float, inflation: float
) -> bool:
    """Give each segment its best step or corner, if that stands."""
    events, low, added = history.events, 0, False
    margin = max(terms.min_size, AT_AN_END + 1 if terms.robust else 1)
    for high in range(1, len(events) + 1):
        if high < len(events) and not events[high] & (terms.changes | KNOWN):
            continue
        best, part, strength = -1, LEVEL, 0.0
        if terms.changes & LEVEL:
            best, strength = _highest(evidence.strength, low + margin, high - margin + 1, strength)
        if terms.changes & SLOPE and not terms.flat:
            turn, strength = _highest(evidence.offset, low + margin, high - margin + 1, strength)
            if turn >= 0:
                best, part, evidence.strength[turn], evidence.window[turn] = (
                    turn,
                    SLOPE,
                    strength,
                    1.0,
                )
        if best >= 0 and score_of(terms, history, evidence, best, inflation) >= penalty:
            history.size[best] = history.size[best] if events[best] else 4.0 * history.noise[best]
            events[best], added = events[best] | part, True
        low = high
    return added


@inline
def _is_free(events: Integers, i: int, way: int, min_size: int) -> bool:
    """Whether an event that moves this way may come to site i."""
    return 0 < i + way * (min_size + 1) < len(events) and not (
        events[i] or events[i + way * min_size]
    )


@inline
def _best_place(
    series: Series, terms: Terms, events: Integers, trace: Trace, evidence: Evidence, i: int
) -> int:
    """For the step at site i: the place nearby at which it would save most.

    A step at k has the error e_k beside ours, and about our e alone. So the two correlate by
    (1 - e / e_k)^½, which tells what it would save in place of ours. That can only fall with the
    distance: where e_k rises again, it is for the next event or the end.
    """
    best, most, error = i, LEAST_GAIN * series.shared, evidence.errors[i, 0]
    for way in range(-1, 2, 2):
        k, shared = i + way, 1.0
        while _is_free(events, k, way, terms.min_size):
            shared, gain = min(shared, 1.0 - error / evidence.errors[k, 0]), 0.0
            if shared < LEAST_SHARED:
                break
            for j in range(series.y.shape[1]):
                size = step_at(trace, evidence, i, j)
                moved = np.sqrt(shared) * size + error * evidence.pull[k, j, 0]
                gain += (moved * moved - size * size) / error
            best, most = (k, gain) if gain > most else (best, most)
            k += way
    return best


@kernel
def _move_events(
    series: Series, terms: Terms, history: History, trace: Trace, evidence: Evidence
) -> bool:
    """Steps, bends and corners go to their best places."""
    x, events, moved, i = series.x, history.events, False, 0
    while i < len(x):
        to = i
        if events[i] & ~(FAINT | SLOPE) == LEVEL:
            to = _best_place(series, terms, events, trace, evidence, i)
        elif events[i] == SLOPE and abs(evidence.offset[i]) < np.inf:
            way, goal = (
                1 if evidence.offset[i] > 0.0 else -1,
                0.5 * (x[i - 1] + x[i]) + evidence.offset[i],
            )
            while not x[to - 1] <= goal <= x[to] and _is_free(
                events, to + way, way, terms.min_size
            ):
                to += way
        if to != i:
            events[to], events[i], history.size[to], moved = events[i], 0, history.size[i], True
        i = max(i, to) + 1
    return moved


@inline
def _copy(events: Integers, into: Integers) -> None:
    for i in range(min(len(events), len(into))):
        into[i] = events[i]


@kernel
def select(
    table: Floats,
    series: Series,
    terms: Terms,
    setting: Setting,
    history: History,
    penalty: float,
    least: float,
    trace: Trace,
    evidence: Evidence,
) -> float:
    """Drop, move and add jumps until all stand. Returns the inflation, times `least`."""
    inflation, rounds = least * _inflation(terms, setting, history), 0
    # In red noise the statistic jitters from site to site, which offers noise no further places.
    m, felt = len(series.x), long_run(setting) / (1.0 + setting.red)
    clumping = min(max(felt, 1.0), 2.0) ** (2.0 * m / (m + 250.0)) if setting.walk == 0.0 else 1.0
    unmoved, may_move = np.inf, True  # the misfit before the latest moves
    while True:
        side_outliers(series, terms, history)
        misfit = follow(table, series, terms, setting, history, trace)
        if misfit > unmoved:  # Each move was judged alone and to first order, which may fail.
            _copy(evidence.unmoved, history.events)
            unmoved, may_move = np.inf, False
            continue
        missed, unmoved = weigh(series, terms, history, trace, evidence, clumping), np.inf
        if missed >= 0:
            history.skipped[missed] = True
        elif not _drop_weak(terms, history, evidence, penalty, inflation):
            rounds += 1
            if rounds > MOST_ROUNDS:
                return inflation
            _copy(history.events, evidence.unmoved)
            if may_move and rounds % 3 and _move_events(series, terms, history, trace, evidence):
                unmoved = misfit
            elif not _add_jumps(terms, history, evidence, penalty, inflation):
                return inflation
