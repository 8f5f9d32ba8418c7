"""The null of a pool: how strong a step its noise makes.

A step's z is the root of the energy that it saves. A series' first step may be a real change. But
its *next* step, the best that is left once its jumps are allowed for, shows what noise does whether
or not it has changed. So next steps set the scale of the null, and change cannot raise it.
Surrogates tell how far the tail reaches from there, which is much further in red noise.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..core.data import Data, pick, plain
from ..core.method import Method
from ..core.solve import DEFAULT_RATE, Prepared, solve
from ..kernels import records
from ..kernels.compiler.arrays import Floats, Integers
from ..kernels.pool import BEST_SAVING, BEST_SITE, LOSS_WITHOUT, SAVING_COLUMNS, savings_block
from ..kernels.records import Results
from ..kernels.workspace import allocate

LOW = 0.25
"""The scale is this quantile of the next steps. Series with a gradual change lie above it."""

ALLOWED_FOR, WHITE = 1.8, 2.0
"""Jumps are allowed for from so many scales on, or from so many of white noise, which has this one.
If that were more, series with jumps of all sizes would drive the scale up without end."""

SETTLED = 0.03
"""An estimate is repeated until it changes by less than this share, which is near its error."""

HIGHEST_DEFAULT = 3.4
"""By default few quiet series get a jump, but a step of so many scales always counts. Real cubes
hold small changes that cannot be told from red noise, and those must not hide the large ones."""

NEVER_NOISE = 5.0
"""In scales. Even flicker noise seldom gets here, so surrogates mimic all that is weaker."""

TAIL = 0.025
"""Beyond this share of the surrogates, the chance is taken to fall exponentially with strength."""

BANDS = 4
"""In which the spectrum is taken, per factor e of frequency."""

_CHANCES = np.geomspace(1, TAIL)


class Null(NamedTuple):
    """A series' strength is the highest penalty at which it gets a jump."""

    strengths: Floats  # that quiet series exceed with each of `_CHANCES`
    decay: float  # beyond the last, the chance falls by a factor e over this much strength
    highest_default: float = np.inf

    @classmethod
    def of(cls, strengths: Floats, z: float) -> "Null":
        """From those of quiet series, and the z of a clear step."""
        table = np.quantile(strengths, 1 - _CHANCES)
        decay = np.mean(strengths[strengths >= table[-1]] - table[-1])
        return cls(table, float(decay), z * z)

    @property
    def default(self) -> Floats:
        """The penalty (1,), if none is asked for."""
        return np.minimum(self.threshold(np.array([DEFAULT_RATE])), self.highest_default)

    def chance(self, strength: Floats) -> Floats:
        """Far out it falls more slowly, so that chances still rank and are not 0."""
        beyond = np.maximum(strength - self.strengths[-1], 0) / self.decay
        beyond = np.minimum(beyond, 400) + 10 * np.log1p(np.maximum(beyond - 400, 0) / 10)
        return np.exp(np.interp(strength, self.strengths, np.log(_CHANCES)) - beyond)

    def threshold(self, chance: Floats) -> Floats:
        rarity = -np.log(np.where((chance > 0) & (chance < 1), chance, np.nan))
        beyond = self.decay * np.maximum(rarity + np.log(TAIL), 0)
        return np.interp(rarity, -np.log(_CHANCES), self.strengths) + beyond


WITHOUT_NOISE = Null(np.linspace(0, 1, len(_CHANCES)), 1.0)
"""Any jump beyond rounding is real."""


class StepSearch(NamedTuple):
    """Anomalies with sorted sites, and the model that they are searched by."""

    data: Data
    method: Method  # by bandwidth and penalty
    smoothness: Floats  # (1 or S,)

    def take(self, rows: Integers) -> "StepSearch":
        return StepSearch(self.data.take(rows), self.method, pick(self.smoothness, rows))

    def fit(self, z: float) -> Results:
        return solve(Prepared(*self, np.full((1, 1), z * z)), 0)

    def savings(self) -> Floats:
        """(S, SAVING_COLUMNS): what each series' best single jump saves. NaN if it has none."""
        n_series, n_samples, n_components = self.data.block.y.shape
        codes = self.method.by_penalty().fastest().codes(True)
        work, ones = allocate(n_samples, n_components, codes), np.ones(n_components)
        out = np.full((n_series, SAVING_COLUMNS), np.nan)
        savings_block(self.data.block, codes, plain(self.smoothness), ones, work, out)
        return out

    def first_steps(self) -> Floats:
        return np.sqrt(self.savings()[:, BEST_SAVING])

    def next_steps(self, z: float, savings: Floats) -> Floats:
        """Beside the jumps that reach z, or beside the first step if none does.

        A series without room for another step has only its first, which is in `savings`.
        """
        block = self.data.block
        results = self.fit(z)
        segment = results.segment  # It is -1 only at the end, where sites are missing.
        row, after = np.nonzero(segment[:, 1:] > segment[:, :-1])
        known = np.full((len(segment), segment.max(initial=0) + 1), np.nan)
        known[row, segment[row, after]] = block.x[row % len(block.x), after + 1]
        has_jumps = results.summary[:, records.N_FOUND] > 0
        known[:, -1] = np.where(has_jumps, np.nan, savings[:, BEST_SITE])
        data = self.data.with_block(known=np.sort(known))
        steps = self._replace(data=data).first_steps()
        return np.where(np.isnan(steps), np.sqrt(savings[:, BEST_SAVING]), steps)

    def scale(self, short_run: float) -> float:
        """The lowest that the next steps bear out. NaN if there are none.

        From above, series with many jumps would pass for red noise. From below, red noise is cut
        into pieces at first, but its next steps then stay close to the cuts, and the scale rises.
        """
        savings, scale = self.savings(), WHITE * short_run
        while True:
            before, scale = scale, low(self.next_steps(ALLOWED_FOR * scale, savings))
            if not scale > (1 + SETTLED) * before:
                return scale

    def beyond_noise(self, scale: float, short_run: float) -> float:
        """The z from which a jump is surely no noise.

        The more series have a large one, the more of the weaker steps are changes too.
        """
        changing = float(np.mean(self.first_steps() > clear(scale, short_run)))
        never = clear(scale, short_run) * NEVER_NOISE / HIGHEST_DEFAULT
        return changing * allowed_for(scale, short_run) + (1 - changing) * never

    def strengths(self) -> Floats:
        """The most that any number of jumps save each.

        Dinkelbach's iteration raises a penalty to the mean saving of the jumps that it gives, until
        it gives none. It starts no lower than the median, since only the upper half matters.
        """
        without, strengths = self.savings().T[[LOSS_WITHOUT, BEST_SAVING]]
        rows = np.flatnonzero(strengths >= 0)
        floor = np.median(strengths[rows])
        while len(rows):
            prices = np.maximum(strengths[rows], floor)[:, None] * (1 + 1e-6)
            found = solve(Prepared(*self.take(rows), prices), 0, curves=False).summary
            saved = (without[rows] - found[:, records.LOSS]) / found[:, records.N_FOUND].clip(1)
            rises = (found[:, records.N_FOUND] > 0) & (saved > strengths[rows])
            rows = rows[rises]
            strengths[rows] = saved[rises]
        return strengths[strengths >= 0]

    def information(self) -> float:
        """What a jump saves of a step of one delta in the middle of a series, per valid sample."""
        block = self.data.block
        rank = np.cumsum(valid := ~np.isnan(block.y), axis=1)
        y = np.where(valid, 2 * rank > rank[:, -1:], np.nan) / np.sqrt(block.y.shape[2])
        none = np.empty((1, 0))
        block = block._replace(y=y, delta=np.ones((1, 1)), outlier=none.astype(bool), known=none)
        saved = self._replace(data=Data(block, True)).savings()[:, BEST_SAVING]
        return quantile(saved / rank[:, -1, 0].clip(1), 0.5)


def quantile(values: Floats, share: float) -> float:
    """Of those that are not NaN, or NaN."""
    values = values[~np.isnan(values)]
    return float(np.quantile(values, share)) if len(values) else np.nan


def allowed_for(scale: float, short_run: float) -> float:
    """The z from which jumps are allowed for. `short_run` is the noise from sample to sample."""
    return ALLOWED_FOR * max(scale, WHITE * short_run)


def clear(scale: float, short_run: float) -> float:
    """The z of a step that counts by default. Very short series have small next steps."""
    return max(HIGHEST_DEFAULT * scale, allowed_for(scale, short_run))


def low(next_steps: Floats) -> float:
    return quantile(next_steps, LOW)


def surrogates(
    residuals: Floats, draws: Floats, rows: Integers, rng: np.random.Generator
) -> Floats:
    """Noise with the spectrum of `residuals` (S, N, D), and with the gaps of their `rows`.

    It is made of the values in `draws`, so its tails are as heavy. Samples count as evenly spaced.
    That is close enough, since surrogates give only the shape of the null.
    """
    frequencies, amplitudes, mixing = _spectrum(residuals)
    y = residuals[rows]
    for n, cells in _by_length(y):
        terms = fft.dct(rng.choice(draws, (len(cells) // n, n, len(mixing))), axis=1, norm="ortho")
        terms = np.einsum("snj,kj->snk", terms, mixing)
        gains = np.interp(_log_frequencies(n), frequencies, amplitudes)
        terms *= np.append(gains[-1], gains)[:, None]
        made = fft.idct(terms, axis=1, norm="ortho")
        y.reshape(-1, len(mixing))[cells] = made.reshape(-1, len(mixing))
    return y


def _log_frequencies(n: int) -> Floats:
    return np.log(np.arange(1, n) / n)


def _by_length(y: Floats) -> Iterator[tuple[int, Integers]]:
    """Each number of valid samples, and the places in (S·N) of those of the series that have it."""
    valid = ~np.isnan(y[..., 0])
    lengths = valid.sum(axis=1)
    for n in np.unique(lengths[lengths > 1]):
        rows = np.flatnonzero(lengths == n)
        yield int(n), (y.shape[1] * rows[:, None] + np.arange(y.shape[1]))[valid[rows]]


def _spectrum(y: Floats) -> tuple[Floats, Floats, Floats]:
    """The median amplitude of the cosine transform by frequency, and how components covary."""
    parts = []
    for n, cells in _by_length(y):
        values = y.reshape(-1, y.shape[2])[cells].reshape(-1, n, y.shape[2])
        terms = fft.dct(values, axis=1, norm="ortho")[:, 1:]
        parts.append((np.tile(_log_frequencies(n), len(terms)), terms.reshape(-1, y.shape[2])))
    frequencies, terms = map(np.concatenate, zip(*parts, strict=True))
    bands = np.floor(BANDS * frequencies).astype(np.int8)
    members = [bands == band for band in np.unique(bands)]
    amplitudes = [np.median(abs(terms[each])) for each in members]
    values, vectors = np.linalg.eigh(np.einsum("nj,nk->jk", terms, terms))
    mixing = vectors * np.sqrt(values.clip(0) / max(values.mean(), np.finfo(float).tiny))
    return np.array([frequencies[each].mean() for each in members]), np.array(amplitudes), mixing


# Choosing the model.

WIDEST, FEWEST_GAPS = 1 / 8, 1.5
"""Splines are tried from this share of the span, by halves, down to this many gaps."""

SMOOTH_LOSS = 1.5
"""Levels cut a smooth trend into steps. A model that does not may need steps so much larger."""


def choose_model(search: StepSearch, short_run: float, is_open: bool, moves: bool) -> StepSearch:
    """The model under which the steps of a typical series stand for the least change in y.

    A stiff model sees a step best, so it wins unless trends pass for steps under it. First steps
    show such trends, but also real jumps, which next steps do not. So both count alike.
    Levels are not tried if the pool `moves` as a whole, since they would report no slope.
    """
    method, block = search.method, search.data.block
    sites = np.where(np.isnan(block.y[..., 0]), np.nan, block.x)
    span = np.median(np.fmax.reduce(sites, axis=1) - np.fmin.reduce(sites, axis=1))
    n_valid = np.median(np.count_nonzero(~np.isnan(sites), axis=1))
    halvings = np.arange(int(max(np.log2(WIDEST * n_valid / FEWEST_GAPS), 0)) + 1)
    models = [("constant", np.inf), ("linear", np.inf)] * is_open
    models += [("spline", width * method.x_unit) for width in WIDEST * span / 2.0**halvings]
    candidates = [
        StepSearch(search.data, method.with_segments(name, method.min_size), np.array([width]))
        for name, width in models
    ]
    best, lowest = candidates[0], np.inf
    if n_valid <= 4:  # Two lines pass through any four samples.
        return best
    best = (candidates := candidates[moves:])[0]
    for each in candidates:
        size = quantile(each.first_steps(), 0.5) / each.information()
        if size * short_run < lowest:  # Otherwise no scale could make up for it.
            size *= np.fmax(each.scale(short_run), short_run)
            best, lowest = (each, size) if size < lowest else (best, lowest)
    if best.method.model == "constant":
        sizes = n_valid, span * method.x_unit
        return next((c for c in candidates[1:] if _is_smooth(c, best, short_run, *sizes)), best)
    return best


def _is_smooth(
    curves: StepSearch, levels: StepSearch, short_run: float, n_valid: float, span: float
) -> bool:
    """Whether curves leave only white noise, where even the calmest series have trends.

    They must also fit better than levels with jumps, at the price of the marginal likelihood: ln n
    for a line, and √2 for each bandwidth in the span of a spline.
    """
    z, steps = allowed_for(0.0, short_run), curves.first_steps()
    size, level_size = (
        low(own) / np.sqrt(each.information())
        for own, each in ((steps, curves), (levels.first_steps(), levels))
    )
    if not (quantile(steps, 0.5) < z and size < SMOOTH_LOSS * level_size):
        return False
    flat, smooth = (each.fit(z).summary[:, records.OBJECTIVE] for each in (levels, curves))
    price = max(np.log(n_valid), np.sqrt(2) * span / curves.smoothness[0])
    return bool(quantile(flat - smooth, 0.5) > price)
