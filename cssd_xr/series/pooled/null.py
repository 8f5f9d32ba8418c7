"""The null of a pool: how strong a jump its quiet series show.

A series' strength is the highest penalty at which it gets a jump, and z is the root of that. Real
series give the median of z and its spread below the median, which a minority of true jumps leaves
almost alone. Surrogates tell how far the tail reaches, in units of that spread. It reaches much
further in red noise than in white.
"""

from typing import NamedTuple

import numpy as np

from ...kernels import records
from ...kernels.compiler.arrays import Flags, Floats
from ...kernels.exact.problem import DUAL
from ...kernels.savings import savings_block
from ...kernels.workspace import allocate
from ..block import Data, pick, plain
from ..prepare import Prepared, gamma_per_penalty
from ..settings import Settings
from ..solve import solve
from .surrogates import surrogates

LOW = 0.16
"""The spread is the distance of this quantile from the median: for a normal law, its deviation."""

NEVER_QUIET = 8.0
"""No noise reaches this many spreads above the median but once in some thousand series."""

SPREAD_ERROR = 1.4
"""The relative standard error of a spread, times the root of the number of series."""

MOST_DOUBT = 0.1
"""A spread that is this much wider than the surrogates' counts, however few the series are."""

TAIL = 0.025
"""Beyond this share of the surrogates, the chance is taken to fall exponentially with strength."""

SURROGATES, MOST_VALUES = 8192, 2**21

_CHANCES = np.geomspace(1, TAIL, 50)


class Null(NamedTuple):
    strengths: Floats  # that quiet series exceed with each of `_CHANCES`
    decay: float  # beyond the last, the chance falls by a factor e over this much strength

    def chance(self, strength: Floats) -> Floats:
        """Far out it falls more slowly, so that chances still rank and are not 0."""
        beyond = np.maximum(strength - self.strengths[-1], 0) / self.decay
        beyond = np.minimum(beyond, 400) + 10 * np.log1p(np.maximum(beyond - 400, 0) / 10)
        return np.exp(np.interp(strength, self.strengths, np.log(_CHANCES)) - beyond)

    def threshold(self, chance: Floats) -> Floats:
        rarity = -np.log(np.where((chance > 0) & (chance < 1), chance, np.nan))
        beyond = self.decay * np.maximum(rarity + np.log(TAIL), 0)
        return np.interp(rarity, -np.log(_CHANCES), self.strengths) + beyond


def savings(data: Data, settings: Settings, smoothness: Floats) -> tuple[Floats, Floats]:
    """Each series' loss without a jump, and what its best single jump saves. NaN if it has none."""
    n_series, n_samples, n_components = data.block.y.shape
    method = settings.method(True)._replace(search=DUAL, counted=False)
    work, out = allocate(n_samples, n_components, method), np.full((n_series, 2), np.nan)
    savings_block(data.block, method, plain(smoothness), np.ones(n_components), work, out)
    return out[:, 0], np.where(out[:, 1] < np.inf, out[:, 1].clip(0), np.nan)


class Bulk(NamedTuple):
    """The quiet series among those with some savings, and the median and spread of their z."""

    quiet: Flags
    middle: float
    spread: float


def bulk_of(saved: Floats) -> Bulk:
    z = np.sqrt(saved)
    quiet = z >= 0
    for _ in range(4):
        low, middle = np.quantile(z[quiet], [LOW, 0.5])
        quiet = z <= middle + NEVER_QUIET * (middle - low)
    return Bulk(quiet, middle, middle - low)


def estimate_null(data: Data, settings: Settings, smoothness: Floats) -> Null:
    """From anomalies with sorted sites, of which most are quiet."""
    real = bulk_of(savings(data, settings, smoothness)[1])
    rows = np.flatnonzero(real.quiet)
    count = int(np.clip(MOST_VALUES // data.block.y[0].size, 256, SURROGATES))
    made = surrogates(data.take(rows), count, np.random.default_rng(0))
    single, strengths = _strengths(made, settings, pick(smoothness, np.resize(rows, count)))
    ideal = bulk_of(single)
    if not (real.spread > 0 and ideal.spread > 0):  # Without noise, any jump is real.
        return Null(np.linspace(0, 1, len(_CHANCES)) * max(2 * real.middle**2, 1.0), 1.0)

    # Real series differ in their noise, which spreads z wider. That counts as far as it is sure.
    excess = max(real.spread / real.middle * ideal.middle / ideal.spread - 1, 0.0)
    doubt = min((2 * SPREAD_ERROR) ** 2 * (1 / len(rows) + 1 / count), MOST_DOUBT**2)
    stretch = 1 + max(excess - doubt / excess, 0.0) if excess else 1.0
    z = np.sqrt(strengths[~np.isnan(strengths)]) / ideal.middle
    strengths = (real.middle * np.maximum(1 + stretch * (z - 1), 0)) ** 2
    table = np.quantile(strengths, 1 - _CHANCES)
    return Null(table, float(np.mean(strengths[strengths >= table[-1]] - table[-1])))


def _strengths(data: Data, settings: Settings, smoothness: Floats) -> tuple[Floats, Floats]:
    """What the best jump saves, and the strength: the most that any number of jumps save each.

    Dinkelbach's iteration raises a penalty to the mean saving of the jumps that it gives, until
    it gives none. It starts no lower than the median, since only the upper half matters.
    """
    without, single = savings(data, settings, smoothness)
    settings = settings._replace(counted=False, algorithm="auto")
    strengths, rows = single.copy(), np.flatnonzero(single >= 0)
    floor = np.median(single[rows])
    while len(rows):
        own = pick(smoothness, rows)
        prices = 1.001 * np.maximum(strengths[rows], floor) * gamma_per_penalty(settings, own)
        problem = Prepared(data.take(rows), settings, own, prices[:, None])
        found = solve(problem, 0, curves=False).summary
        saved = (without[rows] - found[:, records.LOSS]) / found[:, records.N_FOUND].clip(1)
        rises = (found[:, records.N_FOUND] > 0) & (saved > strengths[rows])
        rows = rows[rises]
        strengths[rows] = saved[rises]
    return single, strengths
