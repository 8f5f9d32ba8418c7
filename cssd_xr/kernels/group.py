"""A few series that are fitted together, so that their searches and segments can share lanes.

Each has a part of the workspace for its sites and its curve, and a row of a table for its plan.
"""

from typing import NamedTuple

import numpy as np

from .compiler.arrays import Floats
from .compiler.jit import inline, kernel
from .exact.batched import LENGTH, Batch, add_to_batch, has_usual_sites, search_batch, trace_lane
from .exact.curve import Curve
from .exact.problem import Method, Sites
from .exact.scales import Scales, penalty_of
from .exact.search import INTERPOLATING, Search, trace_back
from .exact.ties import cost_offset
from .gather import row_of
from .records import OK, Workspace

N_JUMPS, FIRST_SEGMENT, PLAN_COLUMNS = 12, 13, 14
"""Of the table, after the `Plan`: a series' partition at the price in hand."""

UNSOLVED, TOO_MANY, OVERFLOW = -3, -2, -1
"""In place of a number of jumps."""

FEWEST_IN_LANES, WIDEST = 4, 40.0
"""The batched search has about one candidate per site of bandwidth, or per eighth of a short
series. With more than WIDEST, the coarse-to-fine search is quicker."""


class Plan(NamedTuple):
    """A series that has been gathered, with its parameters in the units of its sites."""

    scales: Scales
    m: int
    width: float
    q: float
    p: float
    n_known: int
    most: int  # jumps that can be found besides


@inline
def keep_plan(plan: Plan, row: Floats) -> None:
    row[0], row[1], row[2], row[3], row[4], row[5] = plan.scales
    _, row[6], row[7], row[8], row[9], row[10], row[11] = plan


@inline
def plan_in(row: Floats) -> Plan:
    scales = Scales(int(row[0]), int(row[1]), row[2], row[3], row[4], row[5])
    return Plan(scales, int(row[6]), row[7], row[8], row[9], int(row[10]), int(row[11]))


@inline
def offset_of(work: Workspace, k: int) -> int:
    """Where the sites of member k begin."""
    return k * (len(work.home.x) // len(work.plans))


@kernel
def part_of(work: Workspace, k: int, first_segment: int) -> Workspace:
    """That of member k. The members take turns with what is not cut here."""
    home, centre, listed, sizes, search, curve, notes, gaps, segments, factors, energies, plans = (
        work
    )
    low, n_components = offset_of(work, k), home.y.shape[1]
    fixed, costs, last, dropped, candidates, blocks, transposed, pieces, means, splits = search
    bounds, value, slope, inverse, lanes, queue = curve
    return Workspace(
        Sites(home.x[low:], home.r[low:], home.y[low:]),
        centre[k * n_components : (k + 1) * n_components],
        listed[low:],
        sizes,
        Search(
            fixed[low:], costs, last, dropped, candidates, blocks, transposed, pieces, means, splits
        ),
        Curve(bounds[low:], value[low:], slope[low:], inverse, lanes, queue),
        notes,
        gaps,
        segments[first_segment:],
        factors,
        energies,
        plans,
    )


@inline
def sites_of(work: Workspace, k: int, m: int) -> Sites:
    (x, r, y), low = work.home, offset_of(work, k)
    return Sites(x[low : low + m], r[low : low + m], y[low : low + m])


@kernel
def search_together(
    method: Method, prices: Floats, first: int, n: int, work: Workspace, batch: Batch
) -> None:
    """Find the partitions of the n members from series `first` on, as far as that pays."""
    n_lanes, longest, widest, alike = 0, 0, 0.0, True
    for k in range(len(work.plans)):
        plan, batch.members[LENGTH, k] = plan_in(work.plans[min(k, n - 1)]), 0.0
        if k >= n or plan.scales.status != OK or not plan.q < INTERPOLATING:
            continue
        sites = sites_of(work, k, plan.m)
        penalty = penalty_of(method, plan.p, prices[row_of(prices, first + k), 0])
        if 0.0 <= penalty < np.inf and not cost_offset(sites, penalty):
            is_usual = has_usual_sites(batch, sites, plan.q)
            add_to_batch(batch, k, sites, plan.q, penalty, is_usual)
            alike = alike and is_usual
            n_lanes, longest = n_lanes + 1, max(longest, plan.m)
            widest = max(widest, plan.m * min(plan.width / (sites.x[-1] - sites.x[0]), 0.125))
    if n_lanes < FEWEST_IN_LANES or widest > WIDEST:
        return
    search_batch(batch, longest, alike)
    for k in range(n):
        if batch.members[LENGTH, k]:
            trace_lane(batch, k, work.search.last[0])
            m, bounds = int(batch.members[LENGTH, k]), work.curve.bounds[offset_of(work, k) :]
            work.plans[k, N_JUMPS] = trace_back(work.search.last[0], m, bounds)
