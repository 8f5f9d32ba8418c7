"""Fitting a block of series by what their pool has shown."""

from typing import NamedTuple

import numpy as np

from ...kernels import records
from ...kernels.compiler.arrays import Floats
from ...kernels.records import Results, Tuned
from ..block import Data, pick
from ..false_alarm import prepare_fit
from ..prepare import Prepared, gamma_per_penalty
from ..settings import Settings
from ..solve import solve
from .anomalies import Usual, anomalies
from .null import Null, savings

FALSE_ALARM = 0.001
"""By default. Real noise has heavier tails than the null, and this keeps it to about 1 %."""


class Pool(NamedTuple):
    """All that a sample has shown. Without a null, each series is judged by itself."""

    usual: Usual
    settings: Settings
    smoothness: Floats | None = None  # (1,), if it was chosen
    null: Null | None = None
    hints: int = 0


def fit_pooled(
    data: Data, pool: Pool, smoothness: Floats | None, prices: Floats | None, slots: int
) -> tuple[Prepared, Results]:
    """`smoothness` (1 or S,) and `prices` (1 or S, 1) are the caller's, or None."""
    usual, settings = pool.usual, pool.settings
    if pool.null is None:
        y = data.block.y if usual.common is None else data.block.y - usual.common
        alone = data._replace(block=data.block._replace(y=y))
        problem = prepare_fit(alone, settings, smoothness, prices)
        return problem, solve(problem, slots)

    smoothness = pool.smoothness if smoothness is None else smoothness
    assert smoothness is not None
    if prices is None or settings.by_false_alarm:
        penalty = pool.null.threshold(np.array([FALSE_ALARM]) if prices is None else prices[:, 0])
        prices = (penalty * gamma_per_penalty(settings, smoothness))[:, None]
    problem = _prepared(data, pool, smoothness, prices)
    results = solve(problem, slots)
    rows = np.flatnonzero(results.summary[:, records.N_JUMPS] > 0)
    if usual.period and len(rows):  # A jump has leaked into the cycle, so that is fitted again.
        own = pick(smoothness, rows), pick(prices, rows)
        again = _prepared(data.take(rows), pool, *own, results.fitted[rows])
        assert problem.tuned is not None and again.tuned is not None
        for whole, part in zip(
            (*results, *problem.tuned[1:4]), (*solve(again, slots), *again.tuned[1:4]), strict=True
        ):
            whole[rows] = part
    _judge(problem, results, pool.null)
    return problem, results


def _prepared(
    data: Data, pool: Pool, smoothness: Floats, prices: Floats, trend: Floats | None = None
) -> Prepared:
    usual, (n_series, n_samples, n_components) = pool.usual, data.block.y.shape
    data, season = anomalies(data, usual, trend)
    block, choice = data.block, np.full((n_series, records.CHOICE_COLUMNS), np.nan)
    if usual.delta is not None:
        choice[:, records.CHOSEN_NOISE] = usual.delta.min()
    choice[:, records.HINTS] = 0
    choice[:, records.CHOSEN_PERIOD] = (usual.period or np.nan) * pool.settings.x_unit
    outlier = block.outlier if usual.robust else np.empty((n_series, 0), bool)
    if season is None:
        season = np.zeros((n_series, n_samples if pool.settings.period else 0, n_components))
    spread = np.tile(usual.spread, (n_series, 1))
    tuned = Tuned(choice, block.y, outlier, season, block.delta, spread)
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
