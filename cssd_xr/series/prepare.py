"""Settling all that a call leaves open, so that an exact problem remains."""

from typing import NamedTuple

import numpy as np

from ..kernels import records
from ..kernels.compiler.arrays import Flags, Floats
from ..kernels.exact.problem import DUAL
from ..kernels.measure import measure_block
from ..kernels.records import Tuned
from ..kernels.workspace import allocate
from .axis import NUMBERS
from .block import Data, make_data, plain
from .estimate import estimate
from .season import limited
from .settings import AUTO, Settings, read_settings


class Prepared(NamedTuple):
    """A problem with every parameter settled, and with its season and outliers dealt with."""

    data: Data
    settings: Settings
    smoothness: Floats  # (1 or S,)
    prices: Floats  # (1 or S, K)
    tuned: Tuned | None = None  # what the model or a pool found, if it had a part

    def chosen(self, column: int, otherwise: float) -> Floats:
        """A column of `Tuned.choice`."""
        if self.tuned is None:
            return np.full(len(self.data.block.y), otherwise)
        return np.where(np.isnan(found := self.tuned.choice[:, column]), otherwise, found)

    @property
    def found_period(self) -> Floats:
        """With ``period="auto"``, that of each series, or NaN."""
        found = self.chosen(records.CHOSEN_PERIOD, np.nan)
        return found if self.settings.period == AUTO else np.full_like(found, np.nan)

    @property
    def coefficients(self) -> Floats:
        """(S, 2, C, D): those of the covariates, and their standard errors."""
        n_series, _, n_components = self.data.block.y.shape
        return (
            np.empty((n_series, 2, 0, n_components))
            if self.tuned is None
            else self.tuned.coefficients
        )

    def season(self, valid: Flags) -> Floats | None:
        """The cycle (S, N, D), if one was fitted."""
        if self.tuned is None or not self.tuned.season.size:
            return None
        return limited(self.tuned.season, valid)

    def explained(self) -> Floats | float:
        """What the cycle and the covariates make of the valid samples (S, N, D)."""
        parts = () if self.tuned is None else (self.tuned.season, self.tuned.effect)
        return sum((part for part in parts if part.size), 0.0)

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


def noise_of_components(data: Data) -> Floats:
    """(S, D): of each by itself, whatever delta is. NaN where there is no estimate."""
    settings = read_settings(NUMBERS, 1, {"model": "linear", "penalty": 0})[0]
    x, _, y, *_ = data.block
    each = (make_data(x, y[..., j : j + 1], None) for j in range(y.shape[2]))
    return np.column_stack([measure_noise(one, settings) for one in each])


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

    tuned = estimate(data, settings, hints=prices is None)[0]
    penalty = tuned.choice[:, records.CHOSEN_PENALTY, None]
    data = cleaned(data, settings, tuned)
    if smoothness is None:
        # A chosen p might round to 1, so the choice is passed on as a bandwidth.
        if settings.paper and prices is not None and not settings.counted:
            prices = prices / tuned.choice[:, records.CHOSEN_P, None]
        settings = settings._replace(paper=False)
        smoothness = tuned.choice[:, records.CHOSEN_BANDWIDTH]
    if prices is None:
        prices = penalty * gamma_per_penalty(settings, smoothness)[:, None]
    return Prepared(data, settings, smoothness, prices, tuned)


def gamma_per_penalty(settings: Settings, smoothness: Floats) -> Floats:
    """The factor that turns a penalty into a price in the spelling of `settings`."""
    return np.where(smoothness > 0, smoothness, 1.0) if settings.paper else np.ones(1)
