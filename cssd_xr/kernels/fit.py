"""The exact fit of a block of series, for given parameters."""

import numpy as np

from .compiler.arrays import Floats, Integers
from .compiler.jit import entry, signed
from .exact.noise import estimate_noise
from .exact.problem import Method
from .exact.scales import intensity, p_of, penalty_of, rescale, width_of
from .exact.search import count_known, partition, partition_with, solve_counts, trace_back
from .exact.smooth import smooth
from .gather import gather, row_of, samples_of
from .inference.jumps import Fitted, needed_penalty
from .inference.notes import SQUARE, note_jumps
from .inference.residuals import gauge
from .records import (
    BANDWIDTH,
    GAMMA,
    INVALID_VALUES,
    LOSS,
    MORE_JUMPS_THAN_SLOTS,
    N_FOUND,
    N_JUMPS,
    N_VALID,
    NEEDED,
    NOISE,
    OBJECTIVE,
    OK,
    PENALTY,
    STATUS,
    TOO_FEW_SAMPLES,
    Block,
    P,
    Results,
    Workspace,
)
from .report import fail, keep_largest, overflows, report_curve, report_jumps


@entry
def fit_block(
    block: Block,
    method: Method,
    smoothness: Floats,
    prices: Floats,
    alarms: Floats,
    found: Integers,
    work: Workspace,
    results: Results,
    classic: int | None,
) -> None:
    """Fit each series at K prices, into rows ``s·K`` to ``s·K + K - 1`` of `results`.

    `smoothness` is (1 or S,) and `prices` is (1 or S, K), spelled as `method` says. Counts of
    jumps ascend, and share one search. `found` has no rows, or is from `partition_batched`.
    `alarms` is empty, or (1 or S,) rates of false alarms, for which NEEDED is then written.
    """
    n_prices, search, curve = prices.shape[1], work.search, work.curve
    for s in range(len(block.y)):
        samples, own_smoothness = samples_of(block, s), smoothness[row_of(smoothness, s)]
        series_prices = prices[row_of(prices, s)]
        sites, scales = gather(samples, method, work)
        status, n_known, most = scales.status, 0, 0
        width = q = p = np.nan
        if status == OK:
            n_known, most = count_known(sites, method, search)
            if method.estimate_noise:
                scales = rescale(
                    sites, scales, estimate_noise(sites, scales, work.centre, work.sizes)
                )
            width = width_of(sites, scales, method, own_smoothness)
            q = intensity(sites, scales, width)
            p = own_smoothness if method.paper else p_of(sites, scales, method, width)
            if not width >= 0.0:
                status = INVALID_VALUES
            elif method.counted and series_prices[0] <= most:
                solve_counts(sites, q, method, min(int(series_prices[-1]), most), search, classic)

        for step in range(n_prices):
            row, price = s * n_prices + step, series_prices[step]
            summary = results.summary[row]
            summary[N_VALID] = scales.n_valid
            if status != OK or not price >= 0.0:
                fail(results, row, INVALID_VALUES if status == OK else status)
                continue
            if method.counted:
                penalty = 0.0
                n_jumps = 0
                if price <= most:
                    n_jumps = partition_with(
                        sites, method, int(price), search, curve.bounds, classic
                    )
                if n_jumps != price + n_known:
                    fail(results, row, INVALID_VALUES if n_jumps < 0 else TOO_FEW_SAMPLES)
                    continue
            else:
                penalty = penalty_of(method, p, price)
                if len(found) and found[s, 0] == 0:
                    n_jumps = trace_back(found[s], len(sites.x), curve.bounds)
                else:
                    n_jumps = partition(sites, q, method, penalty, search, curve.bounds, classic)
            energy = smooth(sites, q, method.flat, n_jumps, curve, work.ends)
            loss = energy + scales.scatter
            if not (loss < np.inf and scales.y < np.inf) or overflows(sites, scales, work):
                fail(results, row, signed(INVALID_VALUES))
                continue

            summary[STATUS] = MORE_JUMPS_THAN_SLOTS if n_jumps > results.jumps.shape[1] else OK
            n_found = n_jumps - n_known
            summary[N_JUMPS], summary[N_FOUND], summary[LOSS] = n_jumps, n_found, loss
            summary[OBJECTIVE] = loss + penalty * n_found if n_found else loss
            summary[NOISE] = scales.y * np.sqrt(scales.n_valid / scales.weight)
            summary[BANDWIDTH] = (
                width * scales.x * method.x_unit if method.paper else own_smoothness
            )
            summary[PENALTY], summary[P] = penalty, p
            summary[GAMMA] = penalty * p if p > 0.0 else penalty
            if method.paper and not method.counted:
                summary[GAMMA] = price
            reported = results.segment.shape[1] > 0
            if reported:
                report_curve(samples, sites, scales, method, work, results, row)
            if len(alarms) or (reported and n_jumps and results.jumps.shape[1]):
                fitted = Fitted(sites, q, method.flat, n_jumps, curve, work.ends, search.fixed)
                null = gauge(fitted, width, energy, samples.outlier, work.factors)
                if len(alarms):
                    alarm = alarms[row_of(alarms, s)]
                    summary[NEEDED] = needed_penalty(fitted, null, work.factors, alarm)
                if reported:
                    keep_largest(fitted, results.jumps.shape[1], work.notes[:, SQUARE])
                    note_jumps(fitted, null, work.factors, work.energies, work.notes)
                    report_jumps(samples, scales, method, fitted, work, results.jumps[row])
