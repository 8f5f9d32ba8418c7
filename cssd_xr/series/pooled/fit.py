"""Fitting a block of series by what their pool has shown."""

from typing import NamedTuple

import numpy as np

from ...kernels import records
from ...kernels.compiler.arrays import Floats
from ...kernels.records import Results, Tuned
from ..block import Data, pick
from ..prepare import Prepared, gamma_per_penalty
from ..search import fit_data
from ..settings import Settings
from ..solve import solve
from .anomalies import Usual, anomalies
from .null import Null, savings

FALSE_ALARM = 0.001
"""By default. Real noise has heavier tails than the null, and this keeps it to about 1 %."""

MOST_LEAK = 0.5
"""In noise levels: the amplitude that a single jump may leave in its series' cycle."""


class Pool(NamedTuple):
    """All that a sample has shown. Without a null, each series is judged by itself."""

    usual: Usual
    settings: Settings
    smoothness: Floats | None = None  # (1,), if it was chosen
    null: Null | None = None
    hints: int = 0


@np.errstate(all="ignore")  # A series that overflows gets its status from the search.
def fit_pooled(
    data: Data, pool: Pool, smoothness: Floats | None, prices: Floats | None, slots: int
) -> tuple[Prepared, Results]:
    """`smoothness` (1 or S,) and `prices` (1 or S, 1) are the caller's, or None."""
    usual, settings = pool.usual, pool.settings
    if pool.null is None:
        y = data.block.y if usual.common is None else data.block.y - usual.common
        alone = data._replace(block=data.block._replace(y=y))
        return fit_data(alone, settings, smoothness, prices, slots)

    smoothness = pool.smoothness if smoothness is None else smoothness
    assert smoothness is not None
    if prices is None or settings.by_false_alarm:
        penalty = pool.null.threshold(np.array([FALSE_ALARM]) if prices is None else prices[:, 0])
        prices = (penalty * gamma_per_penalty(settings, smoothness))[:, None]
    problem = _prepared(data, pool, smoothness, prices)
    results = solve(problem, slots)
    if usual.periods:
        _refit_cycles(data, pool, problem, results)
    _judge(problem, results, pool.null)
    return problem, results


def _refit_cycles(data: Data, pool: Pool, problem: Prepared, results: Results) -> None:
    """Where a jump has leaked into the cycle, fit that about the large jumps, and search again.

    A step of h puts an amplitude of about h / (π · cycles) into a cycle that is fitted without it.
    """
    summary, x, spread = results.summary, data.block.x, pool.usual.spread
    rows = np.flatnonzero(summary[:, records.N_JUMPS] > 0)
    used = np.arange(results.jumps.shape[1]) < summary[rows, records.N_JUMPS, None]
    sizes = results.jumps[rows, :, records.JUMP_VALUES :][..., : len(spread)]
    largest = np.linalg.norm(np.where(used[..., None], sizes, 0) / spread, axis=2).max(axis=1)
    spans = pick(np.fmax.reduce(x, axis=1) - np.fmin.reduce(x, axis=1), rows)
    leak = largest * max(pool.usual.periods) / (np.pi * spans * summary[rows, records.NOISE])
    matters = (leak > MOST_LEAK) | (summary[rows, records.N_JUMPS] > 1)
    if not len(rows := rows[matters]):
        return
    data, smoothness, prices = (
        data.take(rows),
        pick(problem.smoothness, rows),
        pick(problem.prices, rows),
    )
    leaked = leak[matters] ** 2 * summary[rows, records.N_VALID]
    extra = 0.0 if pool.settings.counted else leaked * gamma_per_penalty(pool.settings, smoothness)
    trend = solve(_prepared(data, pool, smoothness, prices + np.c_[extra]), 0).fitted
    again = _prepared(data, pool, smoothness, prices, trend)
    assert problem.tuned is not None and again.tuned is not None
    for name in "cleaned", "outlier", "season":
        getattr(problem.tuned, name)[rows] = getattr(again.tuned, name)
    for whole, part in zip(results, solve(again, results.jumps.shape[1]), strict=True):
        whole[rows] = part


def _prepared(
    data: Data, pool: Pool, smoothness: Floats, prices: Floats, trend: Floats | None = None
) -> Prepared:
    usual, (n_series, n_samples, n_components) = pool.usual, data.block.y.shape
    data, season = anomalies(data, usual, trend)
    block, choice = data.block, np.full((n_series, records.CHOICE_COLUMNS), np.nan)
    if usual.delta is not None:
        choice[:, records.CHOSEN_NOISE] = usual.delta.min()
    choice[:, records.CHOSEN_PERIOD] = max(usual.periods, default=np.nan) * pool.settings.x_unit
    outlier = block.outlier if usual.robust else np.empty((n_series, 0), bool)
    if season is None:
        season = np.zeros((n_series, n_samples if pool.settings.period else 0, n_components))
    spread, nothing = np.tile(usual.spread, (n_series, 1)), np.empty((n_series, 0, n_components))
    tuned = Tuned(
        choice,
        block.y,
        outlier,
        season,
        block.delta,
        spread,
        nothing,
        np.empty((n_series, 2, 0, n_components)),
    )
    return Prepared(data, pool.settings, smoothness, prices, tuned)


def _judge(problem: Prepared, results: Results, null: Null) -> None:
    """Write the p-values under the null, but for known jumps.

    Two jumps that cut out a short level each save it all. So no jump counts as stronger than the
    best single one, or than the mean of its series' jumps.
    """
    summary, jumps = results.summary, results.jumps
    most = np.full(len(summary), np.inf)
    if len(rows := np.flatnonzero(summary[:, records.N_FOUND] > 1)):
        some = problem.data.take(rows), problem.settings, pick(problem.smoothness, rows)
        without, single = savings(*some)
        mean = (without - summary[rows, records.LOSS]) / summary[rows, records.N_FOUND]
        most[rows] = np.fmax(single, mean)
    row, slot = np.nonzero(np.arange(jumps.shape[1]) < summary[:, records.N_JUMPS, None])
    saved = np.minimum(jumps[row, slot, records.JUMP_SAVING], most[row])
    saved = np.maximum(saved, summary[row, records.PENALTY] * (1 + 1e-9))
    found = ~np.isnan(saved)
    jumps[row[found], slot[found], records.JUMP_PVALUE] = null.chance(saved[found])
