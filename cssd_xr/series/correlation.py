"""A warning for cross-validation that holds out single sites of correlated noise.

Their neighbours then give the noise away, so the score rewards a trend that follows it.
"""

import warnings

import numpy as np

from ..kernels import records
from ..kernels.records import Results
from .block import Data, make_data
from .estimate import estimate
from .settings import BEAM, Settings

PROBES, FEWEST_SITES = 8, 100
"""The first so many series of a block speak for it, if they are long enough to show their noise."""

CLOSE = 12.0
"""A trend follows the data closely if its bandwidth, or its mean segment, is under so many gaps."""

INFLATION = 2.0
"""Noise is correlated if it raises the variance of a long mean by more than this factor."""

PRICE = 40.0
"""For an exact search, the model raises a penalty by that factor."""


def check_correlation(data: Data, settings: Settings, results: Results, stacklevel: int) -> None:
    """The default's model is asked only about series whose chosen fit follows them closely."""
    rows = np.flatnonzero(results.summary[:, records.N_VALID] >= FEWEST_SITES)[:PROBES]
    x = np.broadcast_to(data.block.x, results.valid.shape)[rows]
    x, summary = np.where(results.valid[rows], x, np.nan), results.summary[rows]
    span = np.fmax.reduce(x, axis=1, initial=np.nan) - np.fmin.reduce(x, axis=1, initial=np.nan)
    gap = span * settings.x_unit / summary[:, records.N_VALID]
    close = summary[:, records.BANDWIDTH] < CLOSE * gap
    close |= summary[:, records.N_VALID] < 2 * CLOSE * summary[:, records.N_JUMPS]
    if not 2 * close.sum() >= max(len(rows), 1):
        return
    own = data.take(rows[close])
    plain = make_data(own.block.x, own.block.y, None, own.block.known, own.covariates)
    wide = Settings("spline", BEAM, 1, True, True, settings.period, False, False, settings.x_unit)
    wide = wide._replace(has_covariates=settings.has_covariates)
    factor = (
        estimate(plain, wide, price=np.array([PRICE]))[0].choice[:, records.CHOSEN_PENALTY] / PRICE
    )
    if 2 * (factor > INFLATION).sum() >= len(rows):
        warnings.warn(
            "The noise seems correlated, and random folds reward a trend that follows it. Give "
            "fold_length, such as a twentieth of the series, to hold out whole runs.",
            stacklevel=stacklevel + 1,
        )
