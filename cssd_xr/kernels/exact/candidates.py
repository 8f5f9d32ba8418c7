"""The table of candidates: for each possible start of the last segment, its filter and cost.

Each quantity has a row and each candidate a column, oldest first. The search takes a tile of
eight sites at a time. A segment's energy does not depend on the cost before it, so sixteen
candidates can cross the whole tile in registers, and the minima are taken afterwards.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import WIDTH, Floats, Lanes
from ..compiler.jit import flag, inline
from ..compiler.lanes import lane_numbers, load, load_run, spread, store, where
from .kalman import Covariance, Step, begin, follow, observe, step_of
from .problem import Sites

TILE = WIDTH

# Row t < TILE holds the costs after the tile's site t, and row MORE + t a further component's
# share. STEPS lists the tile's `Step`s, field by field. EXPIRY is the site after which a beaten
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
def _write(table: Floats, k: int, j: int, state: Filter) -> None:
    """The components share the covariance, so only the last one may replace it."""
    store(table, MEANS + 2 * j, k, state.f)
    store(table, MEANS + 2 * j + 1, k, state.s)
    if MEANS + 2 * j + 2 == len(table):
        for field in range(len(state.covariance)):
            store(table, A + field, k, state.covariance[field])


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
def _step_curves(old: Filter, step: Step, y: float, prior: float, waiting: bool) -> Filter:
    covariance, gain = observe(old.covariance, step)
    f, s, v = follow(old.f, old.s, step.h, y, gain)
    new = Filter(old.start, covariance, f, s, old.cost + v * v * gain.precision)
    return blend(old.start < prior, new, old) if waiting else new


@inline
def _cross_curves(
    table: Floats, k: int, j: int, y: Floats, first: int, trail: Floats, waiting: bool, pair: bool
) -> None:
    """`waiting` says that some are not yet born, and `pair` that a second set of lanes is in use.

    Both are constants at each call, so each case is compiled without the work it can spare.
    """
    one, two, steps = read(table, k, j), read(table, k + WIDTH, j), table[STEPS]
    prior = first - 1.0
    for t in range(len(y)):
        h, r, q1, q2 = steps[t], steps[t + TILE], steps[t + 2 * TILE], steps[t + 3 * TILE]
        step = Step(h, r, q1, q2, steps[t + 4 * TILE], steps[t + 5 * TILE], steps[t + 6 * TILE])
        one = _step_curves(one, step, y[t], prior, waiting)
        store(trail, t, k, one.cost)
        if pair:
            two = _step_curves(two, step, y[t], prior, waiting)
            store(trail, t, k + WIDTH, two.cost)
        prior += 1.0
    _write(table, k, j, one)
    if pair:
        _write(table, k + WIDTH, j, two)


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
    table: Floats, n: int, j: int, y: Floats, r: Floats, first: int, trail: Floats, closed: bool
) -> None:
    """In a `closed` tile only the last cost counts, so all sites but the first act as one."""
    rest, mean, squares = _pooled(y, r) if closed else (0.0, 0.0, 0.0)
    for k in range(0, n, WIDTH):
        start, (a, b, c, d), f, s, cost = read(table, k, j)
        weight = 1.0 / a
        for t in range(1 if closed else len(y)):
            more = where(start < float(first + t), 1.0 / r[t], 0.0)
            weight, f, cost = _absorb(weight, f, cost, more, y[t])
            store(trail, t, k, cost)
        if closed:
            weight, f, cost = _absorb(weight, f, cost + squares, spread(rest), mean)
            store(trail, len(y) - 1, k, cost)
        _write(table, k, j, Filter(start, Covariance(1.0 / weight, b, c, d), f, s, cost))


@inline
def advance(
    table: Floats, n: int, sites: Sites, flat: bool, first: int, stop: int, n_born: int
) -> None:
    """Show a tile's sites to n older candidates and the newborn, and note the cost after each.

    Curves go in two sets of lanes, so that one computes while the other waits for its division.
    """
    for j in range(sites.y.shape[1]):
        y, trail = sites.y[first:stop, j], table[MORE if j else 0 :]
        if flat:
            _cross_levels(
                table, n + n_born, j, y, sites.r[first:stop], first, trail, n_born < len(y)
            )
        for k in range(0, 0 if flat else n + n_born, 2 * WIDTH):
            if k + 2 * WIDTH <= n:
                _cross_curves(table, k, j, y, first, trail, flag(False), flag(True))
            elif k + WIDTH < n + n_born:
                _cross_curves(table, k, j, y, first, trail, flag(True), flag(True))
            else:
                _cross_curves(table, k, j, y, first, trail, flag(True), flag(False))
        for t in range(len(y) if j else 0):
            for k in range(0, n + n_born, WIDTH):
                store(table, t, k, load(table, t, k) + load(trail, t, k))
