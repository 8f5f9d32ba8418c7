"""The search: rounds of the bank until its shocks settle, and the odds of the best lane's jumps."""

import numpy as np

from ..compiler.arrays import SINGLES
from ..compiler.jit import inline, kernel, signed
from ..compiler.lanes import where
from ..inference.jumps import KNOWN, LEVEL, SLOPE
from ..inference.pvalues import as_one_dof
from . import passes
from .constants import LINES, LONG, LONGEST_BURST, MOST_ROUNDS, SHORT, WORTHWHILE
from .settings import cheapest, place_price, set_bank, set_near, setting_of
from .shocks import revise
from .start import start_at_edges, start_at_levels
from .state import Bank, History, Series
from .tables import (
    ACTIVE,
    COST,
    ERROR,
    HAD,
    HOPE,
    KIND,
    SAVING,
    SHOCK_FIELDS,
    SQUARES,
    WHITE,
    WINDOW,
    get,
    put,
    setting,
)

_FAR = 1200.0
"""Costs that differ by more would overflow as odds."""


@inline
def _adopt(series: Series, bank: Bank, leader: int, turn: int, fixed: float) -> None:
    """Lanes that are far behind take the leader's shocks, and a setting near the leader's."""
    best = setting_of(bank, leader)
    limit = bank.totals[COST, leader] + series.terms.constants.behind
    for lane in range(SINGLES):
        stays = bank.totals[HOPE, lane] < limit
        if not stays:
            set_near(series, bank, lane, best, turn, fixed)
        bank.settings[ACTIVE, lane] = stays
    for i in range(len(series.x)):
        for field in range(SHOCK_FIELDS if bank.has_shock[i] else 0):
            ours, theirs = get(bank.shocks, i, field), bank.shocks[i, SINGLES * field + leader]
            put(bank.shocks, i, field, where(setting(bank, ACTIVE) > 0.0, ours, theirs))


@inline
def _odds(bank: Bank, best: int, i: int, low: int, high: int) -> tuple[float, float]:
    """2 ln of the odds of a jump between two sites, summed over the bank.

    Also the window of a step at site i, in the lane that does best without one.
    """
    yes = no = most = window = 0.0
    for lane in range(SINGLES):
        own, has, saving = bank.evidence[:, lane::SINGLES], False, -np.inf
        for row in bank.rows[low:high]:
            had = own[row, HAD] > 0.0
            if had > has or (had == has and own[row, SAVING] > saving):
                has, saving = had, float(own[row, SAVING])
        cost = bank.totals[COST, lane] - bank.totals[COST, best]
        if cost < np.inf and saving < np.inf:
            with_it, without = (cost, cost + saving) if has else (cost - saving, cost)
            weight = np.exp(-0.5 * max(without, -_FAR))
            yes, no = yes + np.exp(-0.5 * max(with_it, -_FAR)), no + weight
            most, window = (weight, own[bank.rows[i], WINDOW]) if weight > most else (most, window)
    if not no > 1e-300:
        own = bank.evidence[:, best::SINGLES]
        return own[bank.rows[i], SAVING], own[bank.rows[i], WINDOW]
    return 2.0 * (np.log(yes) - np.log(no)), window


@inline
def _list_events(series: Series, bank: Bank, best: int, history: History) -> None:
    """The best lane's shocks, and between each two the best jump that did not pay."""
    events, runner, most = history.events, 0, -np.inf
    for i in range(len(series.x)):
        own, events[i] = bank.evidence[bank.rows[i], best::SINGLES], 0
        history.skipped[i] = bank.has_shock[i] and bank.shocks[i, SINGLES * ERROR + best] > 0.0
        if i == 0 or not bank.rows[i] or (own[SAVING] == -np.inf and not own[HAD]):
            continue
        kind, saving = int(own[KIND]), own[SAVING]
        for field in range(3):
            history.shocks[i, field] = own[field]
        if own[HAD] > 0.0:
            events[runner] = events[runner] if i - runner > LONGEST_BURST else 0
            events[i], runner, most = kind | KNOWN * series.known[i], 0, -np.inf
        elif saving > most and kind & (LEVEL | series.terms.changes) and not history.skipped[i]:
            is_apart = True
            for k in range(max(i - LONGEST_BURST, 0), i):
                is_apart = is_apart and (k == runner or not events[k])
            if is_apart:
                events[runner], events[i], runner, most = 0, kind, i, float(saving)


@inline
def reach_of(square: float, window: float) -> int:
    """By how many sites a jump of this z² may be misplaced, in one lane or at one scale."""
    spread = 10.0 * window / max(square, 10.0)
    return 3 + int(min(spread, 1e9) if spread > 0.0 else 0.0)


@inline
def _weigh_events(series: Series, bank: Bank, best: int, history: History) -> None:
    """Turn the odds of each event into a z², by adding what its place and its size have cost."""
    m, events = len(series.x), history.events
    c, weight = series.terms.constants, series.terms.n_independent
    n_odd, low, places = 0, signed(0), place_price(m)
    for i in range(m):
        n_odd += history.skipped[i] + (events[i] == SLOPE)
    inflation = 1.0 + c.odd * np.log1p(max(n_odd - 0.001 * m, 0.0) / LONG)
    for i in range(m):
        if events[i]:
            own = bank.evidence[bank.rows[i], best::SINGLES]
            high, reach = i + 1, reach_of(own[SAVING] + places, own[WINDOW])
            while high < min(i + 2 * reach + 1, m) and not events[high]:
                high += 1
            high = (i + high + 1) // 2 if high < m else m
            odds, window = _odds(bank, best, i, max(i - reach, (low + i) // 2 + 1), high)
            square = odds + places + weight * np.log1p(c.usual * window)
            square = square / inflation + c.offset * np.sqrt(weight)
            history.strength[i], history.window[i], low = as_one_dof(square, weight), window, i


@kernel
def _run_rounds(series: Series, bank: Bank, fixed: float, most: int) -> int:
    """Shocks that change together may do harm. If so, returns how many rounds did best."""
    totals, best, m, record, enough = bank.totals, signed(0), len(series.x), np.inf, signed(0)
    set_bank(series, bank, fixed)
    start_at_edges(series, bank)
    if series.terms.flat:
        start_at_levels(series, bank)
    for turn in range(most):
        if turn:
            _adopt(series, bank, best, turn - 1, fixed)
        passes.run_filters(series, bank)
        passes.run_smoothers(series, bank)
        revise(series, bank)
        leader, best = best, cheapest(totals[COST])
        lowest, is_white = totals[COST, best], bank.settings[WHITE, best] == 1.0
        record, enough = (lowest, turn + 1) if lowest < record else (record, enough)
        is_coarse = setting_of(bank, best).width < LINES if is_white else m > LONG
        goes_on = lowest < totals[COST, leader] - WORTHWHILE if turn else is_coarse and m > SHORT
        for lane in range(SINGLES):
            goes_on |= totals[HOPE, lane] < min(
                lowest + WORTHWHILE, totals[COST, lane] - 0.4 * WORTHWHILE
            )
        if not goes_on:
            break
    return enough if totals[COST, best] > record + series.terms.constants.behind else 0


@kernel
def search(series: Series, bank: Bank, fixed: float, history: History) -> tuple[int, float]:
    """Write the history. Returns the best lane, and its factor on the level of the noise."""
    enough = _run_rounds(series, bank, fixed, signed(MOST_ROUNDS))
    if enough:
        _run_rounds(series, bank, fixed, enough)
    best = cheapest(bank.totals[COST])
    _list_events(series, bank, best, history)
    _weigh_events(series, bank, best, history)
    return best, bank.settings[SQUARES, best] / series.noise.dof
