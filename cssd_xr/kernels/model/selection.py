"""Which events of a search are jumps, and the setting that suits those best."""

import numpy as np

from ..compiler.arrays import SINGLES, Floats
from ..compiler.jit import inline, kernel, signed
from ..inference.jumps import KNOWN, LEVEL, NOISE, SEASON, SLOPE, SURE
from ..inference.pvalues import score_of
from .constants import AT_AN_END, LONG, LONGEST_BURST, STIFF
from .passes import run_filters
from .settings import bandwidth_of, cheapest, set_bank, set_lane, set_near, setting_of
from .spacing import settled
from .start import longest_burst, open_shocks, product
from .state import PULSE, STEP_SQUARE, TURN_SQUARE, Bank, History, Series, Setting
from .tables import COST, ERROR, put


@kernel
def default_penalty(series: Series, setting: Setting) -> float:
    m, c = settled(len(series.x)), series.terms.constants
    width = min(max(bandwidth_of(setting), 1.0), 0.5 * m, STIFF)
    penalty = 2.0 * np.log(m) + c.rarity + c.length * max(np.log(m / LONG), 0.0)
    return penalty - c.flexible * np.log(STIFF / width)


@kernel
def taken_from(history: History, i: int, way: int) -> int:
    """The first site that is no outlier, from site i on in this direction."""
    while history.skipped[i] and 0 <= i + way < len(history.events):
        i += way
    return i


@kernel
def move_event(history: History, i: int, to: int) -> None:
    """It joins any event that is there."""
    events, shocks, is_alone = history.events, history.shocks, not history.events[to]
    if is_alone or history.strength[i] > history.strength[to]:
        history.strength[to], history.window[to] = history.strength[i], history.window[i]
    for field in range(3):
        shocks[to, field] = shocks[i, field] + (0.0 if is_alone else shocks[to, field])
    events[to], events[i] = events[to] | events[i], 0


@inline
def _skip(history: History, low: int, high: int) -> None:
    for i in range(low, high):
        history.skipped[i], history.events[i] = True, 0


@inline
def _side_outliers(series: Series, history: History, i: int) -> None:
    """Move a jump, so that the outliers beside it lie on the side that they are nearer to."""
    before, after = taken_from(history, i - 1, -1), taken_from(history, i, 1)
    step, votes, most, to = product(series, before, after, before, after), 0.0, 0.0, after
    for k in range(after - 1, before, -1):
        votes += min(max(product(series, before, after, before, k) / step, 0.0), 1.0) - 0.5
        most, to = (votes, k) if votes > most else (most, to)
    if not history.events[to]:
        move_event(history, i, to)


@inline
def _join(series: Series, history: History, start: int, low: int, i: int, room: float) -> bool:
    """Join the jump at `low`, whose parts began at `start`, to that at site i if they are one.

    They are if they lead the same way within a few sites. If the second leads back, they are the
    ends of a burst, unless it has more sites than `room`. A burst that comes back is no jump.
    """
    terms, events, strength, n_taken = series.terms, history.events, history.strength, 0
    for k in range(low, i):
        n_taken += not history.skipped[k]
    before, inside = taken_from(history, start - 1, -1), taken_from(history, i - 1, -1)
    after, is_burst = taken_from(history, i, 1), False
    if product(series, before, inside, inside, after) < 0.0:
        longest = max(longest_burst(len(events), terms), AT_AN_END)
        is_burst, is_one = True, n_taken <= min(longest, room)
    else:
        is_one = n_taken <= AT_AN_END and i - start <= LONGEST_BURST
    if (events[low] | events[i]) & KNOWN or not (
        n_taken < terms.min_size if terms.min_size > 1 else is_one
    ):
        return False
    both = (np.sqrt(max(strength[low], 0.0)) + np.sqrt(max(strength[i], 0.0))) ** 2
    move_event(history, low, i)
    _skip(history, low, i)
    strength[i] = strength[i] if is_burst else both
    left = product(series, before, after, before, after)
    if is_burst and left < 0.25 * product(series, before, inside, before, inside):
        events[i] = 0
    return True


@kernel
def join_short_levels(series: Series, history: History) -> None:
    """A level that is too short becomes outliers, and the jumps around it one, or none."""
    terms, events, m = series.terms, history.events, len(series.x)
    if terms.min_size == 1 and not terms.robust:
        return
    earlier = start = low = signed(0)  # the jump before; where the latest began, and where it lies
    for i in range(m):
        if events[i] & LEVEL:
            room = (start - earlier) / terms.constants.apart if earlier else np.inf
            if not (events[low] & LEVEL and _join(series, history, start, low, i, room)):
                earlier, start = low if events[low] else earlier, i
            low = i
    brief = AT_AN_END if terms.min_size == 1 else terms.min_size - 1
    for way in (1, -1):  # A short level at an end.
        i, n_taken = 0 if way > 0 else m - 1, 0
        most = min(brief + longest_burst(m, terms), (m - 1) // 2)
        for length in range(1, most + 1):
            n_taken, at = n_taken + (not history.skipped[i]), i + (way > 0)
            if n_taken > brief or events[at] & KNOWN:
                break
            if events[at] & LEVEL and history.strength[at] > terms.constants.outlier:
                _skip(history, 0 if way > 0 else m - length, length if way > 0 else m)
            events[at] = 0 if events[at] & LEVEL else events[at]
            i += way
    for i in range(1, m if terms.min_size == 1 else 0):
        if events[i] & (LEVEL | KNOWN) == LEVEL and (history.skipped[i] or history.skipped[i - 1]):
            _side_outliers(series, history, i)


@kernel
def drop_weak(series: Series, history: History, penalty: float, inflation: float) -> bool:
    """Says whether a jump went that the search had taken. A turn that comes with one stays."""
    m, changes, has_lost = len(series.x), series.terms.changes, False
    for i, event in enumerate(history.events):
        strength = history.strength[i]
        if (
            event & (LEVEL | changes)
            and not event & KNOWN
            and not score_of(strength / inflation, history.window[i], m) >= penalty
        ):
            history.events[i], history.shocks[i, 0] = event & SLOPE & ~changes, 0.0
            has_lost = has_lost or strength > 2.0 * np.log(m) + SURE
    return has_lost


@inline
def drop_faint(
    series: Series, history: History, errors: Floats, penalty: float, factor: float
) -> bool:
    """A jump's size must show in the last smoother too, as that of a burst's remnant does not.

    Of two neighbours that each make the other needless, only the first goes. Says whether any did.
    """
    terms, has_lost, is_spared = series.terms, False, False
    for i, event in enumerate(history.events):
        if event & (LEVEL | SEASON | KNOWN) == LEVEL:
            turn = errors[i, TURN_SQUARE] if event & terms.changes & SLOPE else 0.0
            square = terms.constants.shown * terms.n_independent * (errors[i, STEP_SQUARE] + turn)
            is_spared = not is_spared and square < penalty * factor
            history.events[i], has_lost = (
                event & SLOPE if is_spared else event,
                has_lost or is_spared,
            )
            history.shocks[i, 0] *= not is_spared
    return has_lost


@kernel
def add_noise_changes(series: Series, history: History, penalty: float) -> None:
    """One that lies near a jump belongs to it. Any other is a jump only if it was asked for."""
    events, m = history.events, len(history.events)
    for i, square in enumerate(series.noise.changes):
        if not square:
            continue
        at = i if series.terms.changes & NOISE and score_of(square, 1.0, m) >= penalty else 0
        high = min(i + LONGEST_BURST + 1, m) if square > SURE else 0
        for k in range(max(i - LONGEST_BURST, 0), high):
            at = k if events[k] & (LEVEL | SEASON) else at
        if at and not events[at] & (LEVEL | SEASON):
            history.strength[at], history.window[at] = square, 1.0
        events[at] |= NOISE if at else 0


@kernel
def choose_setting(
    series: Series, bank: Bank, fixed: float, history: History, best: Setting
) -> Setting:
    """For a history that has changed since the search: the best of the bank, and then near that."""
    for i, event in enumerate(history.events):
        bank.has_shock[i] = False
        if event or history.skipped[i]:
            open_shocks(bank, i)
            for field, kind in enumerate((LEVEL | SLOPE, SLOPE, PULSE)):
                put(bank.shocks, i, field, history.shocks[i, field] if event & kind else 0.0)
            put(bank.shocks, i, ERROR, 1e13 if history.skipped[i] else 0.0)
    set_bank(series, bank, fixed)
    for turn in range(2):
        for lane in range(SINGLES - 1 if turn else 0):
            set_near(series, bank, lane, best, turn, fixed)
        set_lane(bank, signed(SINGLES - 1), best)
        run_filters(series, bank)
        best = setting_of(bank, cheapest(bank.totals[COST]))
    return best
