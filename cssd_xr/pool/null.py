"""The null of a pool: how strong a jump its quiet series show.

A series' strength is the highest penalty at which it gets a jump, and z is the root of that. Real
series give the median of z and its spread below the median, which a minority of true jumps leaves
almost alone. Surrogates tell how far the tail reaches, in units of that spread. It reaches much
further in red noise than in white.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..core.data import Data, pick, plain
from ..core.method import Method
from ..core.solve import Prepared, gamma_per_penalty, solve
from ..kernels import records
from ..kernels.compiler.arrays import Flags, Floats, Integers
from ..kernels.exact.numerics import MEDIAN_OF_NORMAL
from ..kernels.pool import savings_block
from ..kernels.workspace import allocate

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


def savings(data: Data, method: Method, smoothness: Floats) -> tuple[Floats, Floats]:
    """Each series' loss without a jump, and what its best single jump saves. NaN if it has none."""
    n_series, n_samples, n_components = data.block.y.shape
    codes = method.by_penalty().fastest().codes(True)
    work, out = allocate(n_samples, n_components, codes), np.full((n_series, 2), np.nan)
    savings_block(data.block, codes, plain(smoothness), np.ones(n_components), work, out)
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


def estimate_null(data: Data, method: Method, smoothness: Floats) -> Null:
    """From anomalies with sorted sites, of which most are quiet."""
    real = bulk_of(savings(data, method, smoothness)[1])
    rows = np.flatnonzero(real.quiet)
    count = int(np.clip(MOST_VALUES // data.block.y[0].size, 256, SURROGATES))
    made = surrogates(data.take(rows), count, np.random.default_rng(0))
    single, strengths = _strengths(made, method, pick(smoothness, np.resize(rows, count)))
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


def _strengths(data: Data, method: Method, smoothness: Floats) -> tuple[Floats, Floats]:
    """What the best jump saves, and the strength: the most that any number of jumps save each.

    Dinkelbach's iteration raises a penalty to the mean saving of the jumps that it gives, until
    it gives none. It starts no lower than the median, since only the upper half matters.
    """
    without, single = savings(data, method, smoothness)
    method = method.by_penalty().fastest()
    strengths, rows = single.copy(), np.flatnonzero(single >= 0)
    floor = np.median(single[rows])
    while len(rows):
        own = pick(smoothness, rows)
        prices = 1.001 * np.maximum(strengths[rows], floor) * gamma_per_penalty(method, own)
        problem = Prepared(data.take(rows), method, own, prices[:, None])
        found = solve(problem, 0, curves=False).summary
        saved = (without[rows] - found[:, records.LOSS]) / found[:, records.N_FOUND].clip(1)
        rises = (found[:, records.N_FOUND] > 0) & (saved > strengths[rows])
        rows = rows[rises]
        strengths[rows] = saved[rises]
    return single, strengths


# Surrogate series: normal noise with the spectrum, the sites and the gaps of real ones.
#
# Samples count as evenly spaced here. That is close enough, since surrogates give only the shape of
# the null, and the real series its place and scale.

BANDS = 4
"""In which the spectrum is taken, per factor e of frequency."""

MOST_SERIES = 2048


def surrogates(data: Data, count: int, rng: np.random.Generator) -> Data:
    """For series whose sites are sorted, and whose gaps are NaN in every component."""
    frequencies, amplitudes, mixing = _spectrum(
        data.take(np.arange(len(data.block.y))[:MOST_SERIES])
    )
    block = data.take(np.resize(np.arange(len(data.block.y)), count)).block
    y: Floats = np.full(block.y.shape, np.nan)
    for n, cells in _by_length(block.y):
        terms = rng.standard_normal((len(cells) // n, n, len(mixing)))
        terms = np.einsum("snj,kj->snk", terms, mixing)
        terms[:, 1:] *= np.interp(_log_frequencies(n), frequencies, amplitudes)[:, None]
        made = fft.idct(terms, axis=1, norm="ortho")
        y.reshape(-1, len(mixing))[cells] = made.reshape(-1, len(mixing))
    outlier = np.zeros(y.shape[:2], bool) if block.outlier.size else block.outlier
    return Data(block._replace(y=y * block.delta[..., None], outlier=outlier), True)


def _log_frequencies(n: int) -> Floats:
    return np.log(np.arange(1, n) / n)


def _by_length(y: Floats) -> Iterator[tuple[int, Integers]]:
    """Each number of valid samples, and the places in (S·N) of those of the series that have it."""
    valid = ~np.isnan(y[..., 0])
    lengths = valid.sum(axis=1)
    for n in np.unique(lengths[lengths > 1]):
        rows = np.flatnonzero(lengths == n)
        yield int(n), (y.shape[1] * rows[:, None] + np.arange(y.shape[1]))[valid[rows]]


def _spectrum(data: Data) -> tuple[Floats, Floats, Floats]:
    """The median amplitude of the cosine transform by frequency, and how components covary."""
    y = data.block.y / data.block.delta[..., None]
    levels = np.nanmean(data.block.y, axis=1, keepdims=True) / data.block.delta[..., None]
    y, parts = _without_known_steps(data, y - levels), []
    for n, cells in _by_length(y):
        values = y.reshape(-1, y.shape[2])[cells].reshape(-1, n, y.shape[2])
        terms = fft.dct(values, axis=1, norm="ortho")[:, 1:]
        parts.append((np.tile(_log_frequencies(n), len(terms)), terms.reshape(-1, y.shape[2])))
    frequencies, terms = map(np.concatenate, zip(*parts, strict=True))
    bands = np.floor(BANDS * frequencies).astype(np.int8)
    members = [bands == band for band in np.unique(bands)]
    amplitudes = [np.median(abs(terms[each])) / MEDIAN_OF_NORMAL for each in members]
    values, vectors = np.linalg.eigh(np.einsum("nj,nk->jk", terms, terms))
    mixing = vectors * np.sqrt(values.clip(0) / max(values.mean(), np.finfo(float).tiny))
    return np.array([frequencies[each].mean() for each in members]), np.array(amplitudes), mixing


def _without_known_steps(data: Data, y: Floats) -> Floats:
    """Each run between known jumps less its mean."""
    if not data.block.known.size:
        return y
    x, known, valid = data.block.x, data.block.known, ~np.isnan(y[..., 0])
    runs = sum(x >= site[:, None] for site in known.T)
    runs = (runs + (known.shape[1] + 1) * np.arange(len(y))[:, None])[valid]
    for j in range(y.shape[2]):
        y[valid, j] -= np.bincount(runs, y[valid, j])[runs] / np.bincount(runs)[runs]
    return y


SPREADS = 4.5
"""For this choice, a jump counts if its z is this many spreads above the median."""

WIDEST, NARROWER, FEWEST_GAPS = 1 / 8, 3.0, 1.5
"""Splines are tried from this share of the span, ever narrower, down to this many gaps."""

SPLINE_HANDICAP = 2.5
"""A spline follows the slow noise of usual series, and then cuts noisier ones into many pieces.
So it must detect a step with this many times less energy than a straight model does."""

MOST_COMPARED, MOST_SPLINES = 1024, 4


def choose_model(data: Data, method: Method, is_open: bool) -> tuple[Method, Floats]:
    """The candidate that finds most series with a jump, each judged by its own null.

    Among those that find about as many, it is the one that would find the smallest step.
    """
    data = data.take(np.arange(len(data.block.y))[:MOST_COMPARED])
    candidates = [("constant", np.inf), ("linear", np.inf)] * is_open
    candidates += [("spline", width * method.x_unit) for width in _bandwidths(data)]
    fits = [(method.with_segments(name, method.min_size), np.array([w])) for name, w in candidates]
    steps, counts, smallest = _unit_steps(data), [], []
    for fit in fits:
        saved = savings(data, *fit)[1]
        bulk = bulk_of(saved)
        threshold = (bulk.middle + SPREADS * bulk.spread) ** 2
        counts.append(np.count_nonzero(saved > threshold))
        threshold *= SPLINE_HANDICAP if fit[0].model == "spline" else 1.0
        smallest.append(threshold / max(np.nanmedian(savings(steps, *fit)[1]), 1e-300))
    enough = max(counts) - 2 * np.sqrt(max(counts)) - 0.02 * len(data.block.y)
    return fits[int(np.argmin(np.where(np.array(counts) >= enough, smallest, np.inf)))]


def _bandwidths(data: Data) -> Floats:
    sites = np.where(np.isnan(data.block.y[..., 0]), np.nan, data.block.x)
    span = np.median(np.nanmax(sites, axis=1) - np.nanmin(sites, axis=1))
    gap = span / np.median(np.count_nonzero(~np.isnan(sites), axis=1))
    widths = WIDEST * span / NARROWER ** np.arange(MOST_SPLINES)
    return widths[: max(np.count_nonzero(widths >= FEWEST_GAPS * gap), 1)]


def _unit_steps(data: Data) -> Data:
    """The sites and gaps of a few series, each with a step of one delta at another place."""
    block = data.take(np.arange(len(data.block.y))[:32]).block
    rank = np.cumsum(valid := ~np.isnan(block.y), axis=1)
    after = rank > rank[:, -1:] * np.linspace(0.1, 0.9, len(rank))[:, None, None]
    return Data(block._replace(y=np.where(valid, after * np.nanmedian(block.delta), np.nan)), True)
