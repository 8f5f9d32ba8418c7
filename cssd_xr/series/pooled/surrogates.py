"""Surrogate series: normal noise with the spectrum, the sites and the gaps of real ones.

Samples count as evenly spaced here. That is close enough, since surrogates give only the shape of
the null, and the real series its place and scale.
"""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from ...kernels.compiler.arrays import Floats, Integers
from ...kernels.exact.quantiles import MEDIAN_OF_NORMAL
from ..block import Data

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
