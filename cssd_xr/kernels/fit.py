"""The exact fit of a block of series, for given parameters."""

from typing import NamedTuple

import numpy as np

from . import records
from .compiler.arrays import WIDTH, Floats
from .compiler.jit import entry, flag, inline, kernel, signed
from .compiler.lanes import prefetch
from .exact.batched import LENGTH, Batch, add_to_batch, has_usual_sites, search_batch, trace_lane
from .exact.problem import MethodCodes, Sites, cost_offset
from .exact.scales import Scales, estimate_noise, intensity, p_of, penalty_of, rescale, width_of
from .exact.search import (
    INTERPOLATING,
    Search,
    count_known,
    partition,
    partition_with,
    solve_counts,
    trace_back,
)
from .exact.smooth import Curve, energy_of, list_segments, smooth_segments
from .gather import gather, is_whole, row_of, samples_of
from .inference.jumps import SQUARE, Fitted, needed_penalty, note_jumps
from .inference.residuals import gauge
from .records import INVALID_VALUES, OK, TOO_FEW_SAMPLES, Block, Results, Samples, Workspace
from .report import fail, keep_largest, overflows, report_curve, report_jumps, report_levels

# A few series that are fitted together, so that their searches and segments can share lanes.
#
# Each has a part of the workspace for its sites and its curve, and a row of a table for its plan.

N_JUMPS, FIRST_SEGMENT, PLAN_COLUMNS = 12, 13, 14
"""Of the table, after the `Member`: a series' partition at the price in hand."""

UNSOLVED, TOO_MANY, OVERFLOW = -3, -2, -1
"""In place of a number of jumps."""

FEWEST_IN_LANES, WIDEST = 4, 40.0
"""The batched search has about one candidate per site of bandwidth, or per eighth of a short
series. With more than WIDEST, the coarse-to-fine search is quicker."""


class Member(NamedTuple):
    """A series that has been gathered, with its parameters in the units of its sites."""

    scales: Scales
    m: int
    width: float
    q: float
    p: float
    n_known: int
    most: int  # jumps that can be found besides


@inline
def keep_plan(plan: Member, row: Floats) -> None:
    row[0], row[1], row[2], row[3], row[4], row[5] = plan.scales
    _, row[6], row[7], row[8], row[9], row[10], row[11] = plan


@inline
def plan_in(row: Floats) -> Member:
    scales = Scales(int(row[0]), int(row[1]), row[2], row[3], row[4], row[5])
    return Member(scales, int(row[6]), row[7], row[8], row[9], int(row[10]), int(row[11]))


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
    method: MethodCodes, prices: Floats, first: int, n: int, work: Workspace, batch: Batch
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


@inline
def _plan(samples: Samples, method: MethodCodes, smoothness: float, work: Workspace) -> Member:
    sites, scales = gather(samples, method, work)
    if scales.status != OK:
        return Member(scales, len(sites.x), np.nan, np.nan, np.nan, signed(0), signed(0))
    n_known, most = count_known(sites, method, work.search)
    if method.estimate_noise:
        scales = rescale(sites, scales, estimate_noise(sites, scales, work.centre, work.sizes))
    width = width_of(sites, scales, method, smoothness)
    q = intensity(sites, scales, width)
    p = smoothness if method.paper else p_of(sites, scales, method, width)
    _, n_valid, x, y, weight, scatter = scales
    scales = Scales(OK if width >= 0.0 else INVALID_VALUES, n_valid, x, y, weight, scatter)
    return Member(scales, len(sites.x), width, q, p, n_known, most)


@inline
def _search(
    sites: Sites,
    plan: Member,
    method: MethodCodes,
    prices: Floats,
    step: int,
    work: Workspace,
    classic: int | None,
) -> int:
    """The number of jumps at one of the prices, whose partition is then in the bounds."""
    price, search, bounds = prices[step], work.search, work.curve.bounds
    if plan.scales.status != OK or not price >= 0.0:
        return UNSOLVED
    if not method.counted:
        penalty = penalty_of(method, plan.p, price)
        return partition(sites, plan.q, method, penalty, search, bounds, classic)
    if price > plan.most:
        return TOO_MANY
    if step == 0:
        solve_counts(sites, plan.q, method, min(int(prices[-1]), plan.most), search, classic)
    n_jumps = partition_with(sites, method, int(price), search, bounds, classic)
    return n_jumps if n_jumps == price + plan.n_known or n_jumps == OVERFLOW else TOO_MANY


@inline
def _summarise(
    plan: Member,
    method: MethodCodes,
    smoothness: float,
    price: float,
    n_jumps: int,
    loss: float,
    out: Floats,
) -> None:
    scales, p, n_found = plan.scales, plan.p, n_jumps - plan.n_known
    penalty = 0.0 if method.counted else penalty_of(method, p, price)
    out[records.N_JUMPS], out[records.N_FOUND], out[records.LOSS] = n_jumps, n_found, loss
    out[records.OBJECTIVE] = loss + penalty * n_found if n_found else loss
    out[records.NOISE] = scales.y * np.sqrt(scales.n_valid / scales.weight)
    out[records.BANDWIDTH] = plan.width * scales.x * method.x_unit if method.paper else smoothness
    out[records.PENALTY], out[records.P] = penalty, p
    out[records.GAMMA] = penalty * p if p > 0.0 else penalty
    if method.paper and not method.counted:
        out[records.GAMMA] = price


@kernel
def _report(
    samples: Samples,
    fitted: Fitted,
    plan: Member,
    method: MethodCodes,
    smoothness: float,
    price: float,
    alarm: float,
    work: Workspace,
    results: Results,
    row: int,
) -> None:
    """Write a row of the results. NEEDED is for an `alarm` that is not negative."""
    sites, n_jumps, scales = fitted.sites, fitted.n_jumps, plan.scales
    summary, slots = results.summary[row], results.jumps.shape[1]
    summary[records.N_VALID] = scales.n_valid
    energy = energy_of(fitted.segments[: n_jumps + 1]) if n_jumps >= 0 else np.nan
    loss = energy + scales.scatter
    if not (loss < np.inf and scales.y < np.inf) or overflows(sites, scales, work):
        trouble = TOO_FEW_SAMPLES if n_jumps == TOO_MANY else INVALID_VALUES
        fail(results, row, trouble if scales.status == OK else scales.status)
        return
    summary[records.STATUS] = records.MORE_JUMPS_THAN_SLOTS if n_jumps > slots else OK
    _summarise(plan, method, smoothness, price, n_jumps, loss, summary)
    if results.segment.shape[1] and method.flat and not is_whole(samples, len(sites.x)):
        report_levels(samples, sites, scales, work, results, row)
    elif results.segment.shape[1]:
        report_curve(samples, sites, scales, method, work, results, row)
    if not alarm < 0.0 or (n_jumps and slots):
        null = gauge(fitted, plan.width, energy, samples.outlier, work.factors)
        if not alarm < 0.0:
            summary[records.NEEDED] = needed_penalty(fitted, null, work.factors, alarm)
        if slots:
            keep_largest(fitted, slots, work.notes[:, SQUARE])
            note_jumps(fitted, null, work.factors, work.energies, work.notes)
            report_jumps(samples, scales, method, fitted, work, results.jumps[row])


@entry
def fit_block(
    block: Block,
    method: MethodCodes,
    smoothness: Floats,
    prices: Floats,
    alarms: Floats,
    work: Workspace,
    results: Results,
    batch: Batch | None,
    classic: int | None,
) -> None:
    """Fit each series at K prices, into rows ``s·K`` to ``s·K + K - 1`` of `results`.

    `smoothness` is (1 or S,) and `prices` is (1 or S, K), spelled as `method` says. Counts of
    jumps ascend, and share one search, so with several the workspace must be for one member.
    `alarms` is empty, or (1 or S,) rates of false alarms, for which NEEDED is then written.
    """
    n_prices, plans, zero = prices.shape[1], work.plans, signed(0)
    for first in range(0, len(block.y), len(plans)):
        n_members = min(len(plans), len(block.y) - first)
        for k in range(n_members):
            samples, own = samples_of(block, first + k), smoothness[row_of(smoothness, first + k)]
            keep_plan(_plan(samples, method, own, part_of(work, k, zero)), plans[k])
        for step in range(n_prices):
            for k in range(n_members):
                plans[k, N_JUMPS] = UNSOLVED
            if batch is not None:
                search_together(method, prices, first, n_members, work, batch)
            n_segments = zero
            for k in range(n_members):
                plan, n_jumps, low = plan_in(plans[k]), int(plans[k, N_JUMPS]), offset_of(work, k)
                if n_jumps == UNSOLVED:
                    sites, its = sites_of(work, k, plan.m), prices[row_of(prices, first + k)]
                    n_jumps = _search(
                        sites, plan, method, its, step, part_of(work, k, zero), classic
                    )
                plans[k, N_JUMPS], plans[k, FIRST_SEGMENT] = n_jumps, n_segments
                bounds, segments = work.curve.bounds[low:], work.segments[n_segments:]
                list_segments(bounds, n_jumps, low, plan.q, flag(True), segments)
                n_segments += max(n_jumps + 1, 0)
            smooth_segments(work.home, method.flat, work.curve, work.segments[:n_segments])
            for k in range(n_members):
                s, plan, n_jumps = first + k, plan_in(plans[k]), int(plans[k, N_JUMPS])
                part, sites = (
                    part_of(work, k, int(plans[k, FIRST_SEGMENT])),
                    sites_of(work, k, plan.m),
                )
                fitted = Fitted(
                    sites,
                    plan.q,
                    method.flat,
                    n_jumps,
                    part.curve,
                    part.segments,
                    part.search.fixed,
                )
                given = smoothness[row_of(smoothness, s)], prices[row_of(prices, s), step]
                alarm = alarms[row_of(alarms, s)] if len(alarms) else -1.0
                row, following = s * n_prices + step, block.y[min(s + len(plans), len(block.y) - 1)]
                for i in range(0, len(following) if len(plans) > 1 else 0, WIDTH):
                    prefetch(following, i)
                _report(
                    samples_of(block, s), fitted, plan, method, *given, alarm, part, results, row
                )


@entry
def measure_block(block: Block, method: MethodCodes, work: Workspace, out: Floats) -> None:
    """Write the noise in units of the block's delta to `out` (S,); NaN for an unusable series."""
    for s in range(len(block.y)):
        sites, scales = gather(samples_of(block, s), method, work)
        usable = scales.status == OK
        out[s] = estimate_noise(sites, scales, work.centre, work.sizes) if usable else np.nan
