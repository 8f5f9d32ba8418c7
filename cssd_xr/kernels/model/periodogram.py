"""The periodogram of innovations, and what noise alone would add to it."""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import WIDTH, Floats
from ..compiler.jit import inline, kernel
from ..compiler.lanes import lane_numbers, load, overwrite
from ..inference.residuals import MOST_CORRELATION
from .design import phasor
from .state import Spectrum

LEAK = 1.5
"""At random sites, slow waves leak into all frequencies with about this share of their power."""

FLANK = 9
"""A peak is compared with the frequencies of up to so many turns more or fewer along the series."""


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
        cos, sin = phasor(frequency * x[i])
        real, imaginary = real + z[i] * cos, imaginary + z[i] * sin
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
def _transform(grid: Floats) -> None:
    """The Fourier transform of each lane, in bit-reversed order. Kernels cannot call NumPy's."""
    half = len(grid) // 2
    while half:
        cos, sin, (turn_cos, turn_sin) = 1.0, 0.0, phasor(0.5 / half)
        for k in range(half):
            for a in range(k, len(grid), 2 * half):
                real, imaginary = load(grid, a, 0), load(grid, a, WIDTH)
                u, v = load(grid, a + half, 0), load(grid, a + half, WIDTH)
                overwrite(grid, a, 0, real + u)
                overwrite(grid, a, WIDTH, imaginary + v)
                overwrite(grid, a + half, 0, (real - u) * cos - (imaginary - v) * sin)
                overwrite(grid, a + half, WIDTH, (real - u) * sin + (imaginary - v) * cos)
            cos, sin = cos * turn_cos - sin * turn_sin, sin * turn_cos + cos * turn_sin
        half //= 2


@kernel
def highest_peak(
    x: Floats, colour: Colour, longest: float, least: float, highest: float, spectrum: Spectrum
) -> tuple[float, float]:
    """The period up to `longest` of the highest peak that is `least` times the background.

    It is NaN unless its power, which is returned too, exceeds `highest`. The sites snap to a grid,
    which may wrap, and which gives a peak weaker images.
    """
    size = 2 * WIDTH
    while size < 2.0 * min(x[-1], 2.0 * len(x)) - 0.5:
        size *= 2
    grid = spectrum.grid[: size // WIDTH]
    for row in range(len(grid)):
        overwrite(grid, row, 0, 0.0)
        overwrite(grid, row, WIDTH, 0.0)
    for i in range(len(x)):  # Lane l gets the frequencies 8 k + l, since its values turn l times.
        place = int(min(x[i], 1e15) + 0.499)
        row, (cos, sin) = (
            place & (len(grid) - 1),
            phasor(lane_numbers() * ((place & (size - 1)) / size)),
        )
        overwrite(grid, row, 0, load(grid, row, 0) + cos * spectrum.z[i])
        overwrite(grid, row, WIDTH, load(grid, row, WIDTH) + sin * spectrum.z[i])
    _transform(grid)
    period, highest = np.nan, max(highest, least * background(colour, 0.5))
    for row in range(0, len(grid), 2):  # The odd rows hold the mirror image.
        for lane in range(WIDTH):
            power = grid[row, lane] ** 2 + grid[row, WIDTH + lane] ** 2
            if power > highest:
                k, rest, bit = lane, row, size // 2
                while rest:
                    k, rest, bit = k + bit * (rest & 1), rest // 2, bit // 2
                if k * longest > size and power > least * background(colour, k / size):
                    period, highest = size / k, power
    return period, highest
