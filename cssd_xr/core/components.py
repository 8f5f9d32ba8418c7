"""The default for components that have gaps of their own.

The model needs all components at each site. So a missing value is imputed, as the fit of its
component alone plus a residual from nearby. Those fits do not know a jump that only all components
together show, so they are repeated with the shared jumps that the real values bear out.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..kernels import records
from ..kernels.compiler.arrays import Flags, Floats, Integers
from ..kernels.inference.jumps import GRADUAL
from ..kernels.records import Results
from .data import Data, make_data, row_of
from .method import Method
from .solve import Prepared, fit_data, jumps_of, samples_around, search, values_of

FEWEST = 8
"""A component is left out if it has fewer values than this, and fewer than half of the sites."""

OWN_RATE = 0.01
"""Of false alarms in the fits of the components alone, all together. Imputing magnifies them."""

REACH = 10
"""A residual is drawn from so many values on either side."""


def fit_components(
    data: Data, method: Method, smoothness: Floats | None, prices: Floats | None, slots: int
) -> tuple[Prepared, Results]:
    """`fit_data`, in which a site counts with whichever components it has, if the method allows."""
    block = data.block
    if block.y.shape[2] == 1 or not method.allows_own_gaps:
        return fit_data(data, method, smoothness, prices, slots)
    present: Any = np.isfinite(block.y) & np.isfinite(block.x + block.delta)[..., None]
    rows = np.flatnonzero((present.any(axis=2) & ~present.all(axis=2)).any(axis=1))
    counts = present[rows].sum(axis=1)
    is_used = counts >= np.minimum(FEWEST, 0.5 * present[rows].any(axis=2).sum(1, keepdims=True))
    rows, counts, is_used = (each[is_used.any(axis=1)] for each in (rows, counts, is_used))
    if not len(rows):
        return fit_data(data, method, smoothness, prices, slots)
    y = block.y.copy()
    y[rows] = _completed(data.take(rows), method, present[rows] & is_used[:, None])
    problem, results = fit_data(data.with_block(y=y), method, smoothness, prices, slots)
    _discount(results, rows, is_used * counts / results.summary[rows, records.N_VALID, None])
    for row in rows.tolist():
        _widen_dates(results, row, row_of(block.x, row), present[row])
    return problem, results


def _completed(data: Data, method: Method, present: Flags) -> Floats:
    """No given parameter has a part in this, so that a fit repeats itself."""
    method = replace(method.by_penalty().by_bandwidth(), by_spread=False)
    delta = None if data.block.delta.shape[1] == 1 else data.block.delta
    values, n_samples = np.where(present, data.block.y, np.nan), present.shape[1]
    data = make_data(data.block.x, values, delta, data.block.known, data.covariates)
    data = data._replace(has_delta=False)
    y = _imputed(data, method, _apart(data, method, None), None)
    shared = search(data.with_block(y=y), method, None, None, n_samples)[1]
    x = np.broadcast_to(data.block.x, present.shape[:2])
    steps = [_steps(shared, row, own) for row, own in enumerate(x)]
    while True:
        apart = _apart(data, method, steps)
        rows = np.arange(len(apart[1].summary)).reshape(len(x), -1)
        kept = [_supported(apart[1], *each) for each in zip(rows, x, steps, strict=True)]
        if sum(map(len, kept)) == sum(map(len, steps)):
            return _imputed(data, method, apart, steps)
        steps = kept


@np.errstate(all="ignore")
def _supported(results: Results, rows: Integers, x: Floats, steps: Floats) -> Floats:
    """Those `steps` of a series that the fits of its components, in `rows`, bear out.

    Of two steps in one gap, the stronger gets the credit. Neighbours may share the evidence for one
    step, so only the weaker of them goes in a round.
    """
    from scipy.special import chdtrc

    places, (squares, counts) = steps[:, :2].mean(axis=1), np.zeros((2, len(steps)))
    for row in rows.tolist():
        jumps = jumps_of(results, row)
        samples, values = samples_around(jumps), values_of(jumps)[..., 0]
        z = values[:, [records.SIZE, records.SLOPE]]
        z = np.nan_to_num(abs(z) / values[:, [records.SIZE_STDERR, records.SLOPE_STDERR]])
        for (before, after), square in zip(x[samples], z.max(axis=1) ** 2, strict=True):
            if (is_inside := (before < places) & (places < after)).any():
                best = (is_inside * steps[:, 2]).argmax()
                squares[best], counts[best] = squares[best] + square, counts[best] + 1
    chance = chdtrc(counts.clip(1), squares)
    beside = np.r_[0.0, chance, 0.0]
    return steps[(chance < OWN_RATE / len(x)) | (chance < beside[:-2]) | (chance < beside[2:])]


def _around(results: Results, row: int) -> tuple[Integers, Flags]:
    """The samples (K, 2) around each jump, and whether it is a step."""
    jumps = jumps_of(results, row)
    is_step = jumps[:, records.JUMP_KIND].astype(int) & GRADUAL == 0
    return samples_around(jumps), is_step


def _steps(results: Results, row: int, x: Floats) -> Floats:
    """(K, 3): the sites around each step, and its strength."""
    samples, is_step = _around(results, row)
    chance = np.nan_to_num(jumps_of(results, row)[:, records.JUMP_PVALUE]).clip(1e-300)
    return np.c_[x[samples], 1 - np.log(chance)][is_step]


def _apart(data: Data, method: Method, shared: list[Floats] | None) -> tuple[Prepared, Results]:
    """The fit of each component alone. `shared` has the `_steps` of each series, once known."""
    n_series, n_samples, n_components = data.block.y.shape
    if shared is not None:
        known = np.full((n_series, max(map(len, shared))), np.nan)
        for row, steps in enumerate(shared):
            known[row, : len(steps)] = steps[:, :2].mean(axis=1)
        data = data.with_block(known=np.sort(known, axis=1))
    apart = data.take(np.arange(n_series).repeat(n_components))
    values = data.block.y.swapaxes(1, 2).reshape(-1, n_samples, 1).copy()
    rate = np.full((1, 1), OWN_RATE / n_components)
    return search(apart.with_block(y=values), method.by_rate(), None, rate, n_samples)


def _imputed(
    data: Data, method: Method, apart: tuple[Prepared, Results], shared: list[Floats] | None
) -> Floats:
    (problem, results), (_, n_samples, n_components) = apart, data.block.y.shape
    explained = np.broadcast_to(problem.explained(), results.fitted.shape)[..., 0]
    is_usual = results.valid & ~problem.data.block.outlier if method.robust else results.valid

    y, random = data.block.y.copy(), np.random.default_rng(0)
    shifts = random.integers(-REACH, REACH + 1, (n_components, n_samples))
    signs = random.choice([-1.0, 1.0], shifts.shape)
    for s, series in enumerate(y):
        x, first = row_of(data.block.x, s), s * n_components
        order = np.argsort(x, kind="stable")
        order = order[np.isfinite(series[order]).any(axis=1)]
        fitted = np.flatnonzero(is_usual[first : first + n_components].any(axis=1))
        own = [np.empty((0, 3)), *(_steps(results, first + j, x) for j in fitted)]
        steps = np.concatenate(own) if shared is None else shared[s]
        for j in fitted:
            curve = _trend(results, first + j, x, order, steps, method.x_unit)
            curve, is_drawn = curve + explained[first + j, order], is_usual[first + j, order]
            residuals = (series[order, j] - curve)[is_drawn]
            drawn = (is_drawn.cumsum() + shifts[j, : len(order)]) % (2 * len(residuals))
            noise = signs[j, : len(order)] * np.r_[residuals, residuals[::-1]][drawn]
            series[order, j] = np.where(np.isnan(series[order, j]), curve + noise, series[order, j])
        for j in np.setdiff1d(np.arange(n_components), fitted) if len(fitted) else ():
            series[:, j] = series[:, fitted[j % len(fitted)]]  # The model counts copies as one.
    return y


def _trend(
    results: Results, row: int, x: Floats, order: Integers, steps: Floats, unit: float
) -> Floats:
    """At the samples in `order`. Within its gap, a step moves to where the others' `steps` are."""
    sites, trend = x[order], results.fitted[row, order, 0]
    samples, is_step = _around(results, row)
    for ends in samples[is_step]:
        low, high = np.searchsorted(sites, x[ends[0]], "right"), np.searchsorted(sites, x[ends[1]])
        places = 0.5 * (sites[low - 1 : high] + sites[low : high + 1])[:, None]
        distances = np.maximum(steps[:, 0] - places, places - steps[:, 1]).clip(0)
        nearness = (steps[:, 2] / (1 + distances / (np.ptp(sites) / len(sites)))).sum(axis=1)
        best = np.flatnonzero(nearness == nearness.max())
        side = ends[(np.arange(high - low) >= best[len(best) // 2]).astype(int)]
        reach = (sites[low:high] - x[side]) * unit
        trend[low:high] = results.fitted[row, side, 0] + results.slope[row, side, 0] * reach
    return trend


@np.errstate(all="ignore")
def _discount(results: Results, rows: Integers, shares: Floats) -> None:
    """Imputed values add no certainty. `shares` (rows, D) are those of real ones, or 0."""
    for row, share in zip(rows.tolist(), shares, strict=True):
        n_valid = results.summary[row, records.N_VALID]
        jumps, used = jumps_of(results, row), np.where(share > 0, 1.0, np.nan)
        factors: Any = np.tile(used, (records.N_VALUES, 1))
        factors[[records.SIZE_STDERR, records.SLOPE_STDERR]] /= np.sqrt(share)
        jumps[:, records.JUMP_VALUES :] *= factors.ravel()
        chance = (jumps[:, records.JUMP_PVALUE] / n_valid) ** np.nanmean(share * used)
        jumps[:, records.JUMP_PVALUE] = -np.expm1(-n_valid * chance)
        results.fitted[row] *= used
        results.slope[row] *= used


@np.errstate(all="ignore")
def _widen_dates(results: Results, row: int, x: Floats, present: Flags) -> None:
    """A jump's interval ends at real values of the components that show it best."""
    jumps = jumps_of(results, row)
    for jump, values in zip(jumps, values_of(jumps), strict=True):
        z = np.nan_to_num(abs(values[records.SIZE]) / values[records.SIZE_STDERR])
        sites = np.where(present[:, z >= 0.5 * z.max()].any(axis=1), x, np.nan)
        for column, side in (records.JUMP_EARLIEST, -1), (records.JUMP_LATEST, 1):
            beyond = side * (sites - x[int(jump[column])])
            if (beyond >= 0).any():
                jump[column] = np.where(beyond >= 0, beyond, np.inf).argmin()
