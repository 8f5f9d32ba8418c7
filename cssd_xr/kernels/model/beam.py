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
from ..inference.notes import KNOWN, LEVEL, NOISE, SEASON, SLOPE
from .filter import (
    COST,
    INCREMENT,
    LAST_JUMP,
    N_JUMPS,
    NODE,
    NOISE_VARIANCE,
    SPREAD,
    SQUARE,
    assess,
    begin,
    decay_over,
    first_noise,
    get,
    intensity_of,
    layout_of,
    predict,
    put,
    start_event,
    step_to,
    update,
)
from .spacing import settled
from .state import FAINT, PULSE, Series, Setting, Terms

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

_NEW = len(EVENTS)
N_ROWS = _NEW + 1

_STRIDE = 4
"""Events that no single site betrays are tried at every so many sites."""


@inline
def _price_of(row: int, terms: Terms) -> float:
    c = terms.constants
    return (0.0, c.step, c.bend, c.pulse, c.regime, c.noise, c.faint_step, c.corner)[row]


@kernel
def list_kinds(series: Series, terms: Terms, kinds: Integers) -> None:
    """Write each row's event, as far as the model has its parts; 0 if it is not needed."""
    parts = (LEVEL | FAINT) * (terms.changes & LEVEL) | (terms.changes & NOISE)
    parts |= SLOPE * (not terms.flat) | PULSE * (not terms.lines)
    parts |= NOISE * terms.local_noise | SEASON * (series.n_waves > 0)
    for row in range(_NEW):
        event = EVENTS[row] & parts if _price_of(row, terms) < np.inf else 0
        # A bend serves for a corner that is no jump.
        event = 0 if EVENTS[row] == SLOPE and not terms.changes & SLOPE else event
        for earlier in range(row):
            event = 0 if event == kinds[earlier] else event
        kinds[row] = event


@inline
def _blend(table: Floats, row: int, other: int, chosen: Lanes, n_fields: int) -> None:
    """In the chosen lanes, the two rows change places."""
    for field in range(n_fields):
        ours, theirs = get(table, row, field), get(table, other, field)
        put(table, row, field, where(chosen, theirs, ours))
        put(table, other, field, where(chosen, ours, theirs))


@inline
def _worth_trying(
    table: Floats,
    row: int,
    series: Series,
    terms: Terms,
    event: int,
    price: Lanes,
    is_alive: bool,
    i: int,
) -> Lanes:
    """The lanes in which a new rival is due at site i, and might be cheaper than the old one."""
    best = signed(0)
    wanted = get(table, best, SQUARE) > terms.constants.surprise
    least = series.y.shape[1] * rough_logarithm(
        get(table, best, SPREAD) * get(table, best, NOISE_VARIANCE)
    )
    if event & FAINT:
        wanted, least = spread(i % _STRIDE) < 1.0, get(table, best, INCREMENT)
    elif event == NOISE & terms.changes:
        wanted = wanted | (spread(i % _STRIDE) < 1.0)
    if event & (terms.changes | LEVEL):
        wanted = wanted & (get(table, best, LAST_JUMP) + terms.min_size <= i * series.room[i])
    if is_alive:
        least = least + get(table, best, COST) + price + (1.5 if event & LEVEL else -2.0)
        wanted = wanted & (least < get(table, row, COST) + get(table, row, INCREMENT))
    return wanted


@inline
def _spawn(
    table: Floats,
    row: int,
    series: Series,
    terms: Terms,
    event: int,
    price: Lanes,
    is_alive: bool,
    i: int,
) -> None:
    """The best history takes the event before site i, and replaces the row's if cheaper."""
    at, new = layout_of(series), signed(_NEW)
    for field in range(at.end):
        put(table, new, field, get(table, signed(0), field))
    start_event(table, new, series, terms, event, i)
    assess(table, new, at, series, terms, i)
    put(table, new, COST, get(table, new, COST) + price)
    put(table, new, NODE, spread(N_ROWS * i + row))
    if event & (terms.changes | LEVEL):
        put(table, new, LAST_JUMP, spread(i))
        put(table, new, N_JUMPS, get(table, new, N_JUMPS) + 1.0)
    cheaper = spread(1.0) > 0.0
    if is_alive:
        rival = get(table, row, COST) + get(table, row, INCREMENT)
        cheaper = get(table, new, COST) + get(table, new, INCREMENT) < rival
    if as_bits(cheaper):
        _blend(table, row, new, cheaper, at.end)


@kernel
def search(
    table: Floats, series: Series, terms: Terms, setting: Setting, kinds: Integers, trail: Floats
) -> Lanes:
    """The cost of the best history. `trail` (M, WIDTH) receives what `trace_back` follows."""
    at, x, c, best = layout_of(series), series.x, terms.constants, signed(0)
    begin(table, series, setting, first_noise(series, terms, setting))
    q, alive = intensity_of(setting), 1  # a bit for each row
    span = max(settled(len(x)), 30.0)
    places = 2.0 * np.log(span)
    stiffness = c.stiffness * smaller(logarithm(setting.width), 3.0)
    d, decay = 0.0, spread(1.0)
    for i in range(len(x)):
        if step_to(x, i) != d:
            d = step_to(x, i)
            decay = decay_over(d, setting)
        for row in range(_NEW):
            if alive >> row & 1:
                predict(table, row, at, series, setting, i, q, decay)
                assess(table, row, at, series, terms, i)
        store(trail, i, 0, get(table, best, NODE))

        # A jump is likelier in a long gap, and in a series that has had many.
        n = get(table, best, N_JUMPS)
        crowd = c.levels * span / (i + 30.0) * n if terms.flat else c.crowd * n * n / (n + 20.0)
        odds = min(max(d, 0.3), 5.0) * (1.0 + crowd)
        base, known = places + stiffness - 2.0 * rough_logarithm(odds), series.known[i]
        due = known or i % _STRIDE == 0 or as_bits(get(table, best, SQUARE) > c.surprise) > 0
        alive = 1 if known else alive
        for row in range(1, _NEW if i and due else 0):
            event, is_alive = signed(kinds[row]), alive >> row & 1 > 0
            price = (base + _price_of(row, terms)) * series.shared
            if known and event and not event & FAINT:
                event, price = event | LEVEL, spread(_price_of(row, terms))
            elif event and not known:
                price = where(
                    _worth_trying(table, row, series, terms, event, price, is_alive, i),
                    price,
                    np.inf,
                )
            else:
                continue
            if as_bits(price < np.inf):
                _spawn(table, row, series, terms, event, price, is_alive, i)
                alive |= 1 << row
        if known:
            put(table, best, COST, spread(np.inf))

        for row in range(_NEW):
            if alive >> row & 1:
                update(table, row, at, series.floor, setting.memory)
        for row in range(1, _NEW):
            if alive >> row & 1:
                cheaper = get(table, row, COST) < get(table, best, COST)
                if as_bits(cheaper):
                    _blend(table, best, row, cheaper, at.end)
                # A new cycle has many coefficients to learn before it pays.
                grace = c.hopeless + 2.0 * series.n_waves * (kinds[row] & SEASON != 0)
                limit = (base + _price_of(row, terms)) * series.shared + grace * series.y.shape[1]
                hopeful = get(table, row, COST) < get(table, best, COST) + limit
                put(table, row, COST, where(hopeful, get(table, row, COST), np.inf))
                alive &= ~(0 if as_bits(hopeful) else 1 << row)
    return get(table, best, COST)


@kernel
def trace_back(
    table: Floats, series: Series, kinds: Integers, trail: Floats, lane: int, events: Integers
) -> None:
    """Write the events of the best history under one setting of the last `search`."""
    for i in range(len(series.x)):
        events[i] = LEVEL | KNOWN if series.known[i] else 0
    node = int(table[0, WIDTH * NODE + lane])
    while node >= 0:
        i = node // N_ROWS
        events[i] |= kinds[node % N_ROWS]
        node = int(trail[i, lane])
