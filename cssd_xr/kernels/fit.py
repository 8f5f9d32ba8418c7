"""The exact fit of a block of series, for given parameters."""

import numpy as np

from . import records
from .compiler.arrays import WIDTH, Floats
from .compiler.jit import entry, flag, inline, kernel, signed
from .compiler.lanes import prefetch
from .exact.batched import Batch
from .exact.noise import estimate_noise
from .exact.problem import Method, Sites
from .exact.scales import Scales, intensity, p_of, penalty_of, rescale, width_of
from .exact.search import count_known, partition, partition_with, solve_counts
from .exact.segments import energy_of, list_segments
from .exact.smooth import smooth_segments
from .gather import gather, row_of, samples_of
from .group import (
    FIRST_SEGMENT,
    N_JUMPS,
    OVERFLOW,
    TOO_MANY,
    UNSOLVED,
    Plan,
    keep_plan,
    offset_of,
    part_of,
    plan_in,
    search_together,
    sites_of,
)
from .inference.jumps import Fitted, needed_penalty
from .inference.notes import SQUARE, note_jumps
from .inference.residuals import gauge
from .records import INVALID_VALUES, OK, TOO_FEW_SAMPLES, Block, Results, Samples, Workspace
from .report import fail, keep_largest, overflows, report_curve, report_jumps


@inline
def _plan(samples: Samples, method: Method, smoothness: float, work: Workspace) -> Plan:
    sites, scales = gather(samples, method, work)
    if scales.status != OK:
        return Plan(scales, len(sites.x), np.nan, np.nan, np.nan, signed(0), signed(0))
    n_known, most = count_known(sites, method, work.search)
    if method.estimate_noise:
        scales = rescale(sites, scales, estimate_noise(sites, scales, work.centre, work.sizes))
    width = width_of(sites, scales, method, smoothness)
    q = intensity(sites, scales, width)
    p = smoothness if method.paper else p_of(sites, scales, method, width)
    _, n_valid, x, y, weight, scatter = scales
    scales = Scales(OK if width >= 0.0 else INVALID_VALUES, n_valid, x, y, weight, scatter)
    return Plan(scales, len(sites.x), width, q, p, n_known, most)


@inline
def _search(
    sites: Sites,
    plan: Plan,
    method: Method,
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
    plan: Plan,
    method: Method,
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
    plan: Plan,
    method: Method,
    smoothness: float,
    price: float,
    alarm: float,
    work: Workspace,
    results: Results,
    row: int,
) -> None:
    """Write a row of the results. NEEDED is for an `alarm` that is not negative."""
    sites, n_jumps, scales = fitted.sites, fitted.n_jumps, plan.scales
    summary, slots, reported = (
        results.summary[row],
        results.jumps.shape[1],
        results.segment.shape[1],
    )
    summary[records.N_VALID] = scales.n_valid
    energy = energy_of(fitted.segments[: n_jumps + 1]) if n_jumps >= 0 else np.nan
    loss = energy + scales.scatter
    if not (loss < np.inf and scales.y < np.inf) or overflows(sites, scales, work):
        trouble = TOO_FEW_SAMPLES if n_jumps == TOO_MANY else INVALID_VALUES
        fail(results, row, trouble if scales.status == OK else scales.status)
        return
    summary[records.STATUS] = records.MORE_JUMPS_THAN_SLOTS if n_jumps > slots else OK
    _summarise(plan, method, smoothness, price, n_jumps, loss, summary)
    if reported:
        report_curve(samples, sites, scales, method, work, results, row)
    if not alarm < 0.0 or (reported and n_jumps and slots):
        null = gauge(fitted, plan.width, energy, samples.outlier, work.factors)
        if not alarm < 0.0:
            summary[records.NEEDED] = needed_penalty(fitted, null, work.factors, alarm)
        if reported:
            keep_largest(fitted, slots, work.notes[:, SQUARE])
            note_jumps(fitted, null, work.factors, work.energies, work.notes)
            report_jumps(samples, scales, method, fitted, work, results.jumps[row])


@entry
def fit_block(
    block: Block,
    method: Method,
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
