"""The periodogram of innovations, and what noise alone would add to it."""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import Floats
from ..compiler.jit import inline, kernel, unsigned
from ..inference.residuals import MOST_CORRELATION

LEAK = 1.5
"""At random sites, slow waves leak into all frequencies with about this share of their power."""

FLANK = 9
"""A peak is compared with the frequencies of up to so many turns more or fewer along the series."""


class Spectrum(NamedTuple):
    """Memory for the search for a cycle."""

    z: Floats  # (N,): innovations
    grid: Floats  # (2, 8 N): real and imaginary parts
    twiddles: Floats  # (2, 4 N)
    normal: Floats  # (8, 8): the normal equations of the harmonics


class Colour(NamedTuple):
    """What decides the background of a periodogram."""

    squares: float
    products: float  # at lag one
    uneven: float  # 0 for even sites, and about 1 for random ones


@kernel
def centre(x: Floats, z: Floats) -> Colour:
    """Take the mean from the innovations z, and set those to 0 that are NaN."""
    total = count = uneven = 0.0
    for i in range(len(z)):
        total, count = (total, count) if np.isnan(z[i]) else (total + z[i], count + 1.0)
        uneven += min((x[i] - x[i - 1] - 1.0) ** 2, 4.0) if i else 0.0
    squares = products = prior = 0.0
    for i in range(len(z)):
        z[i] = size = 0.0 if np.isnan(z[i]) else z[i] - total / count
        squares, products, prior = squares + size * size, products + size * prior, size
    # Innovations far below the noise, which is 1, are the rounding errors of exact data.
    return Colour(max(squares, 0.1 * len(z)), products, uneven / len(z))


@kernel
def background(colour: Colour, frequency: float) -> float:
    """The mean periodogram of AR(1) noise."""
    rho = min(max(colour.products / colour.squares, 0.0), MOST_CORRELATION)
    shape = (1.0 - rho * rho) / (1.0 + rho * rho - 2.0 * rho * np.cos(2.0 * np.pi * frequency))
    return colour.squares * (shape + LEAK * colour.uneven * rho)


@inline
def _power_at(x: Floats, z: Floats, frequency: float) -> float:
    real = imaginary = 0.0
    for i in range(len(x)):
        angle = 2.0 * np.pi * frequency * x[i]
        real, imaginary = real + z[i] * np.cos(angle), imaginary + z[i] * np.sin(angle)
    return real * real + imaginary * imaginary


@kernel
def above_flanks(x: Floats, z: Floats, period: float) -> float:
    """The periodogram of z at a period, over its mean at the frequencies on both sides.

    Those are brought to the period's own as flicker noise would be, whose power falls as 1 / f.
    """
    turns, total, count = x[-1] / period, 0.0, 0
    for offset in range(-FLANK, FLANK + 1):
        if abs(offset) > 1 and turns + offset >= 1.0:
            total += (1.0 + offset / turns) * _power_at(x, z, (turns + offset) / x[-1])
            count += 1
    return count * _power_at(x, z, 1.0 / period) / total


@inline
def _transform(real: Floats, imaginary: Floats, cos: Floats, sin: Floats) -> None:
    """The Fourier transform in place, in bit-reversed order. Kernels cannot call NumPy's."""
    half, known = len(real) // 2, 1
    cos[0], sin[0] = 1.0, 0.0
    while known < half:
        turn_cos, turn_sin = np.cos(np.pi * known / half), np.sin(np.pi * known / half)
        for k in range(known):
            cos[known + k] = cos[k] * turn_cos - sin[k] * turn_sin
            sin[known + k] = sin[k] * turn_cos + cos[k] * turn_sin
        known *= 2
    while half:
        for first in range(0, len(real), 2 * half):
            for k in range(half):
                a, b, w = unsigned(first + k), unsigned(first + half + k), unsigned(k)
                u, v = real[a] - real[b], imaginary[a] - imaginary[b]
                real[a], imaginary[a] = real[a] + real[b], imaginary[a] + imaginary[b]
                real[b], imaginary[b] = u * cos[w] + v * sin[w], v * cos[w] - u * sin[w]
        half //= 2
        for k in range(half):
            cos[k], sin[k] = cos[2 * k], sin[2 * k]


@kernel
def highest_peak(
    x: Floats, colour: Colour, longest: float, least: float, highest: float, spectrum: Spectrum
) -> tuple[float, float]:
    """The period up to `longest` of the highest peak that is `least` times the background.

    It is NaN unless its power, which is returned too, exceeds `highest`. The sites snap to a grid,
    which may wrap, and which gives a peak weaker images.
    """
    size = 4
    while size < 2.0 * min(x[-1], 2.0 * len(x)) - 0.5:
        size *= 2
    real, imaginary = spectrum.grid[0, :size], spectrum.grid[1, :size]
    for k in range(size):
        real[k] = imaginary[k] = 0.0
    for i in range(len(x)):
        real[int(min(x[i], 1e15) + 0.499) & (size - 1)] += spectrum.z[i]
    _transform(real, imaginary, spectrum.twiddles[0], spectrum.twiddles[1])
    period, highest = np.nan, max(highest, least * background(colour, 0.5))
    for at in range(0, size, 2):  # The odd places hold the mirror image.
        power = real[at] * real[at] + imaginary[at] * imaginary[at]
        if power > highest:
            k, rest, bit = 0, at, size // 2
            while rest:
                k, rest, bit = k + bit * (rest & 1), rest // 2, bit // 2
            if k * longest > size and power > least * background(colour, k / size):
                period, highest = size / k, power
    return period, highest
