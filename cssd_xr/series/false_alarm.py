"""The penalty of an exact search for a wanted rate of false alarms."""

import numpy as np

from ..kernels import records
from ..kernels.compiler.arrays import Floats, Integers
from .block import Data, pick
from .prepare import Prepared, gamma_per_penalty, prepare
from .settings import Settings
from .solve import solve

HEAD_START = 5.0
"""A jump lowers the long-run variance that it is judged by, by up to this times its strength over
N. So the search starts that far below the penalty which the fit without it asks for, and rises."""

NARROWER = 0.75
"""Than the model's bandwidth, so that a curved trend is less likely to be mistaken for a jump."""

DEFAULT_RATE = 0.001
"""For an exact search whose penalty is left open."""

MOST_RISES = 50


def prepare_fit(
    data: Data, settings: Settings, smoothness: Floats | None, prices: Floats | None
) -> Prepared:
    """`prepare`, where `prices` (1 or S, 1) may also be rates of false alarms."""
    if prices is not None and not settings.by_false_alarm:
        return prepare(data, settings, smoothness, prices)
    prices = np.full((1, 1), DEFAULT_RATE) if prices is None else prices
    problem, n_series = prepare(data, settings, smoothness, None), len(data.block.y)
    if smoothness is None:
        problem = problem._replace(smoothness=NARROWER * problem.smoothness)
    alarms = np.broadcast_to(prices[:, 0], n_series)
    factor = np.broadcast_to(gamma_per_penalty(problem.settings, problem.smoothness), n_series)
    penalty = np.where((alarms > 0) & (alarms < 1), problem.prices[:, 0] / factor, np.nan)

    def judge(rows: Integers) -> Floats:
        """The summaries of the fits of these series at their present penalties."""
        smoothness, prices = pick(problem.smoothness, rows), (penalty * factor)[rows, None]
        some = Prepared(problem.data.take(rows), problem.settings, smoothness, prices)
        return solve(some, 0, curves=False, alarms=alarms[rows]).summary

    first = judge(np.arange(n_series))
    # Where the residuals are only rounding errors, the model's own penalty stands.
    rows = np.flatnonzero(first[:, records.NEEDED] > 1e-12 * penalty)
    strength = 5 - 2.2 * np.log(alarms[rows])  # roughly, that of a jump which just passes
    penalty[rows] = first[rows, records.NEEDED] / (
        1 + HEAD_START * strength / first[rows, records.N_VALID]
    )
    for _ in range(MOST_RISES):
        if not len(rows):
            break
        needed = judge(rows)[:, records.NEEDED]
        rises = needed > penalty[rows]
        rows = rows[rises]
        penalty[rows] = needed[rises]
    return problem._replace(prices=(penalty * factor)[:, None])
