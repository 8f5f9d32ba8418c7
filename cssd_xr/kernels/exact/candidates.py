"""The table of candidates: for each possible start of the last segment, its filter and cost.

Each quantity has a row and each candidate a column, oldest first. The search takes a tile of
eight sites at a time. A segment's energy does not depend on the cost before it, so the
candidates cross the whole tile first, and the minima are taken afterwards.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import WIDTH, Floats, Lanes
from ..compiler.jit import inline, signed
from ..compiler.lanes import (
    as_bits,
    lane_numbers,
    least,
    load,
    load_run,
    lowest_bit,
    smaller,
    spread,
    store,
    where,
)
from .kalman import Covariance, Step, begin, follow, observe, step_of
from .problem import TIE, Sites

TILE = WIDTH

# Row t < TILE holds the costs after the tile's site t, and row MORE + t a further level's share.
# STEPS lists the tile's `Step`s, field by field. EXPIRY is the site after which a beaten
# candidate may go. Component j has its value in row MEANS + 2 j and its slope in the next.
# The constant model uses only A and the values.
MORE = TILE
STEPS, START, EXPIRY, COST, A, B, C, D, MEANS = range(2 * TILE, 2 * TILE + 9)

SPARE = 7 * WIDTH
"""Columns that a table needs beyond one per site."""


class Filter(NamedTuple):
    """One component of eight candidates."""

    start: Lanes
    covariance: Covariance
    f: Lanes
    s: Lanes
    cost: Lanes


@inline
def spawn(
    table: Floats, n: int, sites: Sites, q: float, flat: bool, first: int, stop: int, n_born: int
) -> None:
    """Note the steps to the sites `first` to `stop` - 1, and from column n on add the candidates
    that are born at the first `n_born` of them, at no cost.

    A level is born from one site and a curve from two. Each waits untouched for its turn.
    """
    x, r, y = sites
    start = first if flat else first - 1
    for k in range(0, 3 * WIDTH, WIDTH):  # the lanes after the newborn never start
        store(table, START, n + k, lane_numbers() + (start + k))
    store(table, EXPIRY, n, np.inf)
    store(table, COST, n, 0.0)
    if flat:
        store(table, A, n, load_run(r, first))
    else:
        step = step_of(load_run(x, first) - load_run(x, start), q, load_run(r, first))
        for field in range(len(step)):
            store(table, STEPS, field * WIDTH, step[field])
        born = begin(load_run(r, start), step)
        for field in range(len(born)):
            store(table, A + field, n, born[field])
    for j in range(y.shape[1]):
        values, value, slope = (
            y[start:stop, j],
            table[MEANS + 2 * j, n:],
            table[MEANS + 2 * j + 1, n:],
        )
        for t in range(n_born):
            if flat:
                value[t] = values[t]
            else:
                value[t], slope[t] = values[t + 1], (values[t + 1] - values[t]) / table[STEPS, t]


@inline
def read(table: Floats, k: int, j: int) -> Filter:
    """Later components start at no cost, and add theirs to what the first has left."""
    return Filter(
        load(table, START, k),
        Covariance(load(table, A, k), load(table, B, k), load(table, C, k), load(table, D, k)),
        load(table, MEANS + 2 * j, k),
        load(table, MEANS + 2 * j + 1, k),
        where(lane_numbers() < (WIDTH if j == 0 else 0), load(table, COST, k), 0.0),
    )


@inline
def best_of(table: Floats, t: int, low: int, n: int, latest: int) -> tuple[float, int]:
    """Least cost after the tile's site t among starts up to `latest`, and its oldest column."""
    costs = spread(np.inf)
    for k in range(low, n, WIDTH):
        costs = smaller(where(load(table, START, k) <= latest, load(table, t, k), np.inf), costs)
    lowest = least(costs)
    for k in range(low, n, WIDTH):
        bits = as_bits(load(table, t, k) <= lowest * (1.0 + TIE))
        if bits:
            return lowest, k + lowest_bit(bits)
    return lowest, low


@inline
def blend(flags: Lanes, yes: Filter, no: Filter) -> Filter:
    """`where`, for all the numbers of a candidate but its start."""
    (a, b, c, d), (na, nb, nc, nd) = yes.covariance, no.covariance
    covariance = Covariance(
        where(flags, a, na), where(flags, b, nb), where(flags, c, nc), where(flags, d, nd)
    )
    f, s = where(flags, yes.f, no.f), where(flags, yes.s, no.s)
    return Filter(no.start, covariance, f, s, where(flags, yes.cost, no.cost))


@inline
def _step_curves(
    table: Floats, k: int, j: int, paid: int, t: int, step: Step, y: float, prior: float
) -> None:
    """Add site t's cost to that in row `paid`, for the candidates that start before `prior`.

    The components share the covariance, which the first replaces. So that one must come last.
    """
    old = read(table, k, j)
    covariance, gain = observe(old.covariance, step)
    f, s, v = follow(old.f, old.s, step.h, y, gain)
    new = Filter(old.start, covariance, f, s, load(table, paid, k) + v * v * gain.precision)
    new = blend(old.start < prior, new, old) if prior < np.inf else new
    for field in range(0 if j else len(covariance)):
        store(table, A + field, k, new.covariance[field])
    store(table, MEANS + 2 * j, k, new.f)
    store(table, MEANS + 2 * j + 1, k, new.s)
    store(table, t, k, new.cost)


@inline
def _cross_curves(table: Floats, low: int, n: int, y: Floats, first: int, n_born: int) -> None:
    """All take a site before any takes the next, so some compute while others await a division."""
    steps = table[STEPS]
    for t in range(len(y)):
        h, r, q1, q2 = steps[t], steps[t + TILE], steps[t + 2 * TILE], steps[t + 3 * TILE]
        step = Step(h, r, q1, q2, steps[t + 4 * TILE], steps[t + 5 * TILE], steps[t + 6 * TILE])
        alive, prior, paid = n + min(t, n_born), float(first + t - 1), t - 1 if t else COST
        for j in range(1, y.shape[1]):
            for k in range(low, alive, WIDTH):
                _step_curves(table, k, j, paid, t, step, y[t, j], prior)
            paid = t
        value, done = y[t, 0], alive // WIDTH * WIDTH
        for k in range(low, done, WIDTH):
            _step_curves(table, k, signed(0), paid, t, step, value, np.inf)
        if done < alive:
            _step_curves(table, done, signed(0), paid, t, step, value, prior)
            done += WIDTH
        store(table, t, done, 0.0)  # for the next to be born


@inline
def _absorb(
    weight: Lanes, f: Lanes, cost: Lanes, more: Lanes, y: float
) -> tuple[Lanes, Lanes, Lanes]:
    """Without a slope, the filter is a running weighted mean. Its weight waits for no division."""
    share, v = more / (weight + more), y - f
    return weight + more, f + share * v, cost + v * v * (share * weight)


@inline
def _pooled(y: Floats, r: Floats) -> tuple[float, float, float]:
    """Weight, mean and energy of a tile's sites after its first."""
    weight = total = squares = 0.0
    for t in range(1, len(y)):
        weight, total = weight + 1.0 / r[t], total + (y[t] - y[1]) * (1.0 / r[t])
    mean = y[1] + total / weight
    for t in range(1, len(y)):
        squares += (y[t] - mean) * (y[t] - mean) * (1.0 / r[t])
    return weight, mean, squares


@inline
def _cross_levels(
    table: Floats, n: int, j: int, y: Floats, r: Floats, first: int, closed: bool
) -> None:
    """In a `closed` tile only the last cost counts, so all sites but the first act as one."""
    rest, mean, squares = _pooled(y, r) if closed else (0.0, 0.0, 0.0)
    trail = table[MORE if j else 0 :]
    for k in range(0, n, WIDTH):
        start, covariance, f, _, cost = read(table, k, j)
        weight = 1.0 / covariance.a
        for t in range(1 if closed else len(y)):
            more = where(start < float(first + t), 1.0 / r[t], 0.0)
            weight, f, cost = _absorb(weight, f, cost, more, y[t])
            store(trail, t, k, cost)
        if closed:
            weight, f, cost = _absorb(weight, f, cost + squares, spread(rest), mean)
            store(trail, len(y) - 1, k, cost)
        store(table, MEANS + 2 * j, k, f)
        if MEANS + 2 * j + 2 == len(table):  # The components share it, so the last replaces it.
            store(table, A, k, 1.0 / weight)
        for t in range(len(y) if j else 0):
            store(table, t, k, load(table, t, k) + load(trail, t, k))


@inline
def advance(
    table: Floats, low: int, n: int, sites: Sites, flat: bool, first: int, stop: int, n_born: int
) -> None:
    """Show a tile's sites to the candidates `low` to n - 1 and the newborn, and note the costs."""
    y, r = sites.y[first:stop], sites.r[first:stop]
    if flat:
        for j in range(y.shape[1]):
            _cross_levels(table, n + n_born, j, y[:, j], r, first, n_born < len(y))
    else:
        _cross_curves(table, low, n, y, first, n_born)
