"""The beam search for the cheapest history of events, under eight settings at once.

Row 0 of the table is the best history so far. Each further row is a rival that has taken one more
event, of the row's own kind. At a surprising site the best history starts a new rival of each kind,
which replaces the old one if it is cheaper: so a rival lives while evidence for it grows, as in a
CUSUM test. A rival that becomes the best changes places with it.
"""

import numpy as np

from ..compiler.arrays import WIDTH, Floats, Integers, Lanes
from ..compiler.jit import inline, kernel, signed
from ..compiler.lanes import as_bits, logarithm, rough_logarithm, smaller, spread, store, where
from ..inference.jumps import KNOWN, LEVEL, NOISE, SEASON, SLOPE
from .filter import (
    COST,
    INCREMENT,
    LAST_JUMP,
    N_JUMPS,
    NODE,
    NOISE_VARIANCE,
    SPREAD,
    SQUARE,
    Layout,
    begin,
    decay_over,
    first_noise,
    get,
    innovate,
    intensity_of,
    layout_of,
    leg_to,
    predict,
    price_site,
    put,
    standardise,
    start_event,
    step_to,
    update,
)
from .spacing import settled
from .state import FAINT, PULSE, Rivals, Series, Setting, Terms

EVENTS = (
    0,
    LEVEL,  # a step
    LEVEL | SLOPE,  # a bend
    LEVEL | SLOPE | PULSE,  # a pulse
    LEVEL | SEASON | NOISE,  # a new regime
    NOISE,
    LEVEL | FAINT,
    SLOPE,  # a corner
)
"""The kind of each row's rival."""

N_ROWS = 2 * len(EVENTS)
"""Of the table. The second half takes the rivals that are new at a site."""

_STRIDE = 4
"""Events that no single site betrays are tried at every so many sites."""


@kernel
def list_rivals(series: Series, terms: Terms, rivals: Rivals) -> Rivals:
    """Those that the model has the parts for. Row 0 is the best history's, and has no event."""
    c, (events, prices, _), n = terms.constants, rivals, 1
    parts = (LEVEL | FAINT) * (terms.changes & LEVEL) | (terms.changes & NOISE)
    parts |= SLOPE * (not terms.flat) | PULSE * (not terms.lines)
    parts |= NOISE * terms.local_noise | SEASON * (series.n_waves > 0)
    events[0] = 0
    for k in range(1, len(EVENTS)):
        prices[n] = (0.0, c.step, c.bend, c.pulse, c.regime, c.noise, c.faint_step, c.corner)[k]
        # A bend serves for a corner that is no jump.
        is_new = prices[n] < np.inf and (EVENTS[k] != SLOPE or terms.changes & SLOPE > 0)
        events[n] = EVENTS[k] & parts
        for earlier in range(n):
            is_new = is_new and events[earlier] != events[n]
        n += is_new
    return Rivals(events[:n], prices[:n], rivals.challenged)


@inline
def _replace(table: Floats, row: int, new: int, at: Layout) -> None:
    """In the lanes in which the new history is cheaper."""
    cheaper = get(table, new, COST) < get(table, row, COST)
    for field in range(COST, at.innovation):
        kept = where(cheaper, get(table, new, field), get(table, row, field))
        store(table, row, WIDTH * field, kept)


@inline
def _swap(table: Floats, row: int, other: int, chosen: Lanes, at: Layout) -> None:
    """In the chosen lanes, two histories change places."""
    for field in range(COST, at.innovation):
        ours, theirs = get(table, row, field), get(table, other, field)
        store(table, row, WIDTH * field, where(chosen, theirs, ours))
        store(table, other, WIDTH * field, where(chosen, ours, theirs))


@inline
def _assess_all(table: Floats, low: int, high: int, series: Series, terms: Terms) -> None:
    """Each step waits on the one before, so all rows take it before any takes the next."""
    for row in range(low, high):
        standardise(table, row)
    for row in range(low, high):
        price_site(table, row, layout_of(series), series, terms)


@inline
def _worth_trying(
    table: Floats, row: int, series: Series, terms: Terms, event: int, least: Lanes, i: int
) -> Lanes:
    """The lanes in which a new rival is due at site i, and might be cheaper than the old one.

    It costs `least` or more, but for its share of the noise.
    """
    best = signed(0)
    wanted = get(table, best, SQUARE) > terms.constants.surprise
    if event & FAINT:
        wanted = spread(i % _STRIDE) < 1.0
    elif event == NOISE & terms.changes:
        wanted = wanted | (spread(i % _STRIDE) < 1.0)
    if event & (terms.changes | LEVEL):
        wanted = wanted & (get(table, best, LAST_JUMP) + terms.min_size <= i * series.room[i])
    least = least + get(table, best, COST) + (1.5 if event & LEVEL else -2.0)
    return wanted & (least < get(table, row, COST) + get(table, row, INCREMENT))


@inline
def _spawn(
    table: Floats, new: int, series: Series, terms: Terms, event: int, price: Lanes, i: int
) -> None:
    """Row `new` becomes the best history, with the event before site i."""
    at = layout_of(series)
    for field in range(at.gain):
        store(table, new, WIDTH * field, get(table, signed(0), field))
    put(table, new, COST, get(table, new, COST) + price)
    if event & (terms.changes | LEVEL):
        put(table, new, LAST_JUMP, spread(i))
        put(table, new, N_JUMPS, get(table, new, N_JUMPS) + 1.0)
    start_event(table, new, series, terms, event, i)


@inline
def _spawn_all(
    table: Floats, series: Series, terms: Terms, rivals: Rivals, base: Lanes, i: int
) -> int:
    """Start the rivals that are due at site i, in the rows after the old. Returns their end."""
    best, new, known = signed(0), len(rivals.events), series.known[i]
    variance = get(table, best, SPREAD) * get(table, best, NOISE_VARIANCE)
    scale = layout_of(series).n_components * rough_logarithm(variance)
    for row in range(1, len(rivals.events)):
        event, price = rivals.events[row], (base + rivals.prices[row]) * series.shared
        if known:
            event, price = event | LEVEL, spread(np.inf if event & FAINT else rivals.prices[row])
        else:
            least = price + (get(table, best, INCREMENT) if event & FAINT else scale)
            price = where(_worth_trying(table, row, series, terms, event, least, i), price, np.inf)
        if as_bits(price < np.inf):
            _spawn(table, new, series, terms, event, price, i)
            put(table, new, NODE, spread(N_ROWS * i + row))
            rivals.challenged[new], new = row, new + 1
    return new


@kernel
def search(
    table: Floats, series: Series, terms: Terms, setting: Setting, rivals: Rivals, trail: Floats
) -> Lanes:
    """The cost of the best history. `trail` (M, WIDTH) receives what `trace_back` follows."""
    at, x, c, best, n_rows = layout_of(series), series.x, terms.constants, signed(0), len(rivals[0])
    begin(table, series, setting, first_noise(series, terms, setting))
    for row in range(1, n_rows):
        for field in range(at.end):
            put(table, row, field, spread(np.inf) if field == COST else get(table, best, field))
    q, span = intensity_of(setting), max(settled(len(x)), 30.0)
    places = 2.0 * np.log(span) + c.stiffness * smaller(logarithm(setting.width), 3.0)
    for i in range(len(x)):
        leg, known = leg_to(x, i, q, decay_over(step_to(x, i), setting)), series.known[i]
        for row in range(n_rows):
            predict(table, row, at, setting, leg)
            innovate(table, row, at, series, i)
        _assess_all(table, best, n_rows, series, terms)
        store(trail, i, 0, get(table, best, NODE))

        # A jump is likelier in a long gap, and in a series that has had many.
        n = get(table, best, N_JUMPS)
        crowd = c.levels * span / (i + 30.0) * n if terms.flat else c.crowd * n * n / (n + 20.0)
        base = places - 2.0 * rough_logarithm(min(max(leg.d, 0.3), 5.0) * (1.0 + crowd))
        due = known or i % _STRIDE == 0 or as_bits(get(table, best, SQUARE) > c.surprise) > 0
        end = _spawn_all(table, series, terms, rivals, base, i) if i and due else n_rows
        for new in range(n_rows, end):
            innovate(table, new, at, series, i)
        _assess_all(table, n_rows, end, series, terms)
        for row in range(n_rows if known else 0):
            put(table, row, COST, spread(np.inf))

        for row in range(end):
            update(table, row, at, series.floor, setting.memory)
        for new in range(n_rows, end):
            _replace(table, rivals.challenged[new], new, at)
        for row in range(1, n_rows):
            cheaper = get(table, row, COST) < get(table, best, COST)
            if as_bits(cheaper):
                _swap(table, best, row, cheaper, at)
            # A new cycle has many coefficients to learn before it pays.
            grace = c.hopeless + 2.0 * series.n_waves * (rivals.events[row] & SEASON != 0)
            limit = (base + rivals.prices[row]) * series.shared + grace * at.n_components
            hopeful = get(table, row, COST) < get(table, best, COST) + limit
            store(table, row, WIDTH * COST, where(hopeful, get(table, row, COST), np.inf))
    return get(table, best, COST)


@kernel
def trace_back(
    table: Floats, series: Series, rivals: Rivals, trail: Floats, lane: int, events: Integers
) -> None:
    """Write the events of the best history under one setting of the last `search`."""
    for i in range(len(series.x)):
        events[i] = LEVEL | KNOWN if series.known[i] else 0
    node = int(table[0, WIDTH * NODE + lane])
    while node >= 0:
        i = node // N_ROWS
        events[i] |= rivals.events[node % N_ROWS]
        node = int(trail[i, lane])
