"""The penalty for a wanted rate of false alarms."""

import numpy as np

from ..kernels import records
from ..kernels.compiler.arrays import Floats
from .block import Data, pick
from .prepare import Prepared, gamma_per_penalty, prepare
from .settings import Settings
from .solve import solve

HEAD_START = 0.7
"""A jump lowers the noise that it is judged by. So the search starts below the penalty that the
fit without it asks for, where every jump that could pass is in."""

NARROWER = 0.75
"""The rule's own bandwidth is as wide as it dares. A lower penalty would let its bias buy jumps."""

MOST_ROUNDS = 50


def settle(
    data: Data, settings: Settings, smoothness: Floats | None, prices: Floats | None
) -> Prepared:
    """`prepare`, where `prices` (1 or S, 1) may also be rates of false alarms."""
    if prices is None or not settings.dialled:
        return prepare(data, settings, smoothness, prices)
    problem, n_series = prepare(data, settings, smoothness, None), len(data.block.y)
    if smoothness is None:
        problem = problem._replace(smoothness=NARROWER * problem.smoothness)
    alarms = np.broadcast_to(prices[:, 0], n_series)
    factor = np.broadcast_to(gamma_per_penalty(problem.settings, problem.smoothness), n_series)
    usual = np.where((alarms > 0) & (alarms < 1), problem.prices[:, 0] / factor, np.nan)
    rows = np.arange(n_series)
    # Where the residuals say nothing of the noise, the rule's own penalty stands.
    needed = _needed(problem, rows, usual * factor, alarms)
    penalty = np.where(needed > 0, HEAD_START * needed, usual)
    for _ in range(MOST_ROUNDS):
        needed = _needed(problem, rows, (penalty * factor)[rows], alarms[rows])
        rows, needed = rows[rises := needed > penalty[rows]], needed[rises]
        penalty[rows] = needed
        if not len(rows):
            break
    return problem._replace(prices=(penalty * factor)[:, None])


def _needed(problem: Prepared, rows: np.ndarray, prices: Floats, alarms: Floats) -> Floats:
    """The penalty that the fits of the listed series at these prices ask for."""
    smoothness = pick(problem.smoothness, rows)
    some = Prepared(problem.data.take(rows), problem.settings, smoothness, prices[:, None])
    return solve(some, 0, curves=False, alarms=alarms).summary[:, records.NEEDED]
