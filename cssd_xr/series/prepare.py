"""Settling all that a call leaves open, so that an exact problem remains."""

from typing import NamedTuple

import numpy as np

from ..kernels import records
from ..kernels.compiler.arrays import Flags, Floats
from ..kernels.exact.problem import DUAL
from ..kernels.measure import measure_block
from ..kernels.records import Tuned, Tuning
from ..kernels.tune import tune_block
from ..kernels.workspace import allocate, allocate_survey
from .block import Data, plain
from .settings import Settings

WIDEST_COUNTED = 512.0
"""The search for a number of jumps slows down with the bandwidth, so its default stops here."""

_ONE = np.ones(1)


class Prepared(NamedTuple):
    """A problem with every parameter settled, and with its season and outliers dealt with."""

    data: Data
    settings: Settings
    smoothness: Floats  # (1 or S,)
    prices: Floats  # (1 or S, K)
    tuned: Tuned | None = None  # what the rule found, if it had a part

    def chosen(self, column: int, otherwise: float) -> Floats:
        """A column of `Tuned.choice`."""
        if self.tuned is None:
            return np.full(len(self.data.block.y), otherwise)
        return np.where(np.isnan(found := self.tuned.choice[:, column]), otherwise, found)

    def sample_noise(self, valid: Flags, dtype: type = float) -> Floats:
        """The standard deviation (S, N, D) that `local_noise` gave each `valid` sample."""
        assert self.tuned is not None
        noise = np.where(valid, self.data.block.delta.astype(dtype), np.nan)[..., None]
        spread = self.tuned.spread
        return noise * spread[:, None].astype(dtype) if spread.shape[1] > 1 else noise


def measure_noise(data: Data, settings: Settings) -> Floats:
    """The estimate that stands in for a missing delta, in units of the given one; NaN if none."""
    n_series, n_samples, n_components = data.block.y.shape
    method, out = settings.method(True)._replace(search=DUAL), np.empty(n_series)
    measure_block(data.block, method, allocate(n_samples, n_components, method), out)
    return out


def tune(
    data: Data,
    settings: Settings,
    smoothness: Floats | None,
    price: Floats | None,
    hints: bool = False,
) -> Tuned:
    """Choose the parameters that are None, and find the weights, outliers and season asked for."""
    block, period = data.block, settings.period
    n_series, n_samples, n_components = shape = block.y.shape
    tuned = Tuned(
        np.full((n_series, records.CHOICE_COLUMNS), np.nan),
        block.y.copy() if settings.cleans else block.y,
        np.zeros((n_series, n_samples if settings.robust else 0), bool),
        np.full((n_series, 0, n_components) if period is None else shape, np.nan),
        np.empty((n_series, n_samples if settings.local_noise else 0)),
        np.ones((n_series, n_components)),
    )
    if settings.local_noise:
        tuned.delta[:] = block.delta
    deltas = _ONE
    if block.delta.shape[1] == 1:  # The survey must not feel even the rounding of a scalar delta.
        block, deltas = block._replace(delta=_ONE[None]), plain(block.delta[:, 0])
    method = settings.method(data.has_delta)._replace(search=DUAL, counted=False)
    tuning = Tuning(
        choose_smoothness=smoothness is None,
        choose_penalty=price is None,
        trust_delta=data.has_delta and not settings.counted,
        local_noise=settings.local_noise,
        hints=hints,
        lines=settings.model != "spline",
        dates=settings.x_unit != 1.0,
        widest=WIDEST_COUNTED if settings.counted else np.inf,
    )
    tune_block(
        block,
        method,
        tuning,
        deltas,
        _ONE if smoothness is None else plain(smoothness),
        _ONE if price is None else plain(price),
        allocate(n_samples, n_components, method),
        allocate_survey(n_samples, n_components, period is not None),
        tuned,
        np.nan if isinstance(period, str) else period,
    )
    return tuned


def cleaned(data: Data, settings: Settings, tuned: Tuned) -> Data:
    """The data without season and outliers, with delta settled, and components equally noisy."""
    y, delta = tuned.cleaned, data.block.delta
    if settings.local_noise:
        delta, y = tuned.delta, y / tuned.spread[:, None] if y.shape[2] > 1 else y
    elif not (data.has_delta or settings.paper):
        delta = as_delta(tuned.choice[:, records.CHOSEN_NOISE])
    return Data(data.block._replace(y=y, delta=delta, outlier=tuned.outlier), True)


def as_delta(noise: Floats) -> Floats:
    """A series without an estimate gets 1, so that its status tells the real cause."""
    return plain(np.where(np.isnan(noise), 1.0, noise)[:, None])


def prepare(
    data: Data, settings: Settings, smoothness: Floats | None, prices: Floats | None
) -> Prepared:
    """Settle what is open. `smoothness` is (1 or S,) and `prices` is (1 or S, K)."""
    if smoothness is not None and prices is not None and not settings.cleans:
        return Prepared(data, settings, smoothness, prices)

    price = None if prices is None or settings.counted else prices[:, 0]
    tuned = tune(data, settings, smoothness, price, hints=prices is None)
    penalty = tuned.choice[:, records.CHOSEN_PENALTY, None]
    data = cleaned(data, settings, tuned)
    if smoothness is None:
        # A chosen p might round to 1, so the choice is passed on as a bandwidth.
        if settings.paper and not settings.counted:
            prices = penalty
        settings = settings._replace(paper=False)
        smoothness = tuned.choice[:, records.CHOSEN_BANDWIDTH]
    if prices is None:
        prices = penalty * gamma_per_penalty(settings, smoothness)[:, None]
    return Prepared(data, settings, smoothness, prices, tuned)


def gamma_per_penalty(settings: Settings, smoothness: Floats) -> Floats:
    """The factor that turns a penalty into a price in the spelling of `settings`."""
    return np.where(smoothness > 0, smoothness, 1.0) if settings.paper else np.ones(1)
