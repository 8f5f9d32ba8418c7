"""Fitting a block of series by the beam or by an exact search, as the settings say."""

import numpy as np

from ..kernels.compiler.arrays import Floats
from ..kernels.records import Results
from .block import Data
from .estimate import estimate
from .false_alarm import prepare_fit
from .prepare import Prepared
from .settings import BEAM, Settings
from .solve import solve


def fit_data(
    data: Data, settings: Settings, smoothness: Floats | None, prices: Floats | None, slots: int
) -> tuple[Prepared, Results]:
    """`smoothness` is (1 or S,) and `prices` is (1 or S, 1). Either may be None, to be chosen."""
    if settings.algorithm != BEAM:
        problem = prepare_fit(data, settings, smoothness, prices)
        return problem, solve(problem, slots)
    tuned, results = estimate(
        data, settings, smoothness, None if prices is None else prices[:, 0], slots, hints=True
    )
    delta = tuned.delta if settings.local_noise else data.block.delta
    data = data._replace(block=data.block._replace(delta=delta, outlier=tuned.outlier))
    settings = settings._replace(paper=settings.paper and smoothness is not None)
    return Prepared(data, settings, np.full(1, np.nan), np.full((1, 1), np.nan), tuned), results
