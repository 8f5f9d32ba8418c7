"""Fitting a block of labelled series at each price of a row, and counting the matches."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...kernels import records
from ...kernels.compiler.arrays import Floats, Integers
from ...kernels.inference.notes import LEVEL
from ...kernels.matching import Windows
from ...kernels.records import Results
from ..block import Data, make_data, pick
from ..estimate import fits_at_prices
from ..pooled.fit import Pool, fit_pooled
from ..prepare import Prepared, prepare
from ..search import fit_data
from ..settings import BEAM, Settings
from ..solve import solve
from .counts import count_matches

_MOST = np.iinfo(np.int16).max


class Trial(NamedTuple):
    """A row of the grid, as a fit takes it."""

    settings: Settings
    smoothness: Floats | None
    prices: Floats | None  # (K,), from loose to strict
    delta: float | None


class Labelled(NamedTuple):
    """A block of series with their labels. Sites and windows count from the same origin."""

    data: Data
    labels: Windows
    scale: Floats  # (S, D): what a fit that is not pooled divides the values by
    keys: Integers  # (S,): of their pools
    between: Floats  # (S, 2)
    max_pvalue: float | None
    filters: Floats


def try_row(block: Labelled, trial: Trial, pools: Mapping[int, Pool] | None) -> Any:
    """The counts (S, K, F, 3). `pools` has one for each key, if the row is pooled."""
    data, scale = block.data, block.scale if pools is None else np.ones(block.scale.shape)
    x, _, y, delta, _, known = data.block
    delta = delta if trial.delta is None else np.array([[trial.delta]])
    used = np.isfinite(x).any(axis=0) if len(x) > 1 else np.ones(x.shape[1], bool)
    used &= np.isfinite(y).any(axis=(0, 2)) if pools is None else True
    used = np.arange(np.flatnonzero(used).max(initial=-1) + 1)  # without the padding
    data = make_data(
        x[:, used],
        y[:, used] / scale[:, None],
        delta[:, used] if delta.shape[1] > 1 else delta,
        known,
        None if data.covariates is None else data.covariates[:, used],
    )._replace(has_delta=data.has_delta or trial.delta is not None)

    n_prices = 1 if trial.prices is None else len(trial.prices)
    counts = np.zeros((len(y), n_prices, len(block.filters), 3), np.int16)
    for rows, column, results, same in _fits(data, trial, block.keys, pools):
        fit, jumps = _jumps(block, rows, results, scale)
        found = count_matches(fit, jumps, rows, block.labels, block.filters)
        counts[rows, column] = found.clip(max=_MOST)
        for row, low, high in same:
            counts[row, low + 1 : high] = counts[row, low]
    return counts


_Fits = Iterator[tuple[Integers, Any, Results, list[tuple[int, int, int]]]]


def _fits(data: Data, trial: Trial, keys: Integers, pools: Mapping[int, Pool] | None) -> _Fits:
    """Some series, their columns and their fits; and stretches of columns that need no fit."""
    settings, smoothness, prices, _ = trial
    slots = max(data.block.y.shape[1], 1)
    is_exact = settings.algorithm not in (BEAM, "binseg") and settings.given_price_name == "penalty"
    if pools is None and prices is not None and is_exact:
        yield from _path(prepare(data, settings, smoothness, prices[None]), slots)
        return
    if pools is None and prices is not None and settings.algorithm == BEAM:
        for rows, column, results in fits_at_prices(data, settings, smoothness, prices, slots):
            yield rows, column, results, []
        return
    for key in [0] if pools is None else np.unique(keys).tolist():
        rows = np.flatnonzero((keys == key) | (pools is None))
        own = data.take(rows)
        for column, price in enumerate([None] if prices is None else prices[:, None, None]):
            if pools is None:
                results = fit_data(own, settings, smoothness, price, slots)[1]
            else:
                priced = pools[key].settings._replace(by_false_alarm=settings.by_false_alarm)
                pool = pools[key]._replace(settings=priced)
                results = fit_pooled(own, pool, smoothness, price, slots)[1]
            yield rows, column, results, []


def _path(problem: Prepared, slots: int) -> _Fits:
    """If the optima at two penalties have as many jumps, they are the optimum between them too."""
    n_series, last = len(problem.data.block.y), problem.prices.shape[1] - 1
    n_jumps = np.full((n_series, last + 1), -2)
    due = [(row, column) for row in range(n_series) for column in {0, last}]
    while due:
        rows, columns = np.array(due).T
        tuned = problem.tuned and problem.tuned._replace(
            choice=problem.tuned.choice[rows], spread=problem.tuned.spread[rows]
        )
        parameters = pick(problem.smoothness, rows), problem.prices[0, columns, None]
        some = Prepared(problem.data.take(rows), problem.settings, *parameters, tuned)
        results = solve(some, slots)
        n_jumps[rows, columns], due, same = results.summary[:, records.N_JUMPS], [], []
        for row in np.unique(rows).tolist():
            for low, high in itertools.pairwise(np.flatnonzero(n_jumps[row] > -2).tolist()):
                if high > low + 1 and n_jumps[row, low] == n_jumps[row, high]:
                    n_jumps[row, low:high] = n_jumps[row, low]
                    same.append((row, low, high))
                elif high > low + 1:
                    due.append((row, (low + high) // 2))
        yield rows, columns, results, same


def _jumps(
    block: Labelled, rows: Integers, results: Results, scale: Floats
) -> tuple[Integers, Floats]:
    """The fit of each jump that passes the fixed filters, and its row for `match_block`."""
    counts = results.summary[:, records.N_JUMPS].astype(int).clip(0)
    fit = np.repeat(np.arange(len(rows)), counts)
    jumps, series = results.jumps[fit, np.arange(len(fit)) - np.searchsorted(fit, fit)], rows[fit]
    x, around = block.data.block.x, jumps[:, [records.JUMP_BEFORE, records.JUMP_AFTER]].astype(int)
    gap = x[series[:, None] if len(x) > 1 else 0, around]
    change = jumps[:, records.JUMP_VALUES + records.CHANGE * scale.shape[1]] * scale[series, 0]
    sign = np.sign(change) * (jumps[:, records.JUMP_KIND].astype(int) & LEVEL > 0)
    kept = (gap.mean(axis=1) >= block.between[series, 0]) & (
        gap.mean(axis=1) <= block.between[series, 1]
    )
    kept &= block.max_pvalue is None or jumps[:, records.JUMP_PVALUE] <= block.max_pvalue
    return fit[kept], np.column_stack([gap, change, sign])[kept]
