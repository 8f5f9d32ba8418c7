"""The noise of each site and component: a level per component, times a profile along x.

A first guess comes from second differences. Once there is an explanation, its innovations tell
better, since they are rid of jumps and also show what the trend fails to follow.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import Floats, Integers
from ..compiler.jit import inline, kernel
from ..exact.problem import Sites
from .evidence import innovate
from .histories import TAKEN
from .loudness import Loudness, follow_noise, winsorised
from .noise import off_line
from .scale import clipped_scale, quantile

MEDIAN_OF_LESSER = 0.376
RMS_OF_LESSER = 0.603
"""Median and root mean square of the lesser of two |z|, for standard normal z."""

PREWHITEN = 0.65
"""The share of the last innovation that is taken from each, when the profile is renewed. Else the
wake of a missed jump would pass for a loud stretch, and hide that jump for good."""


class Noise(NamedTuple):
    """The noise of one series, and the memory to estimate it."""

    origin: Floats  # (D,): what was taken from the values; set by the caller
    floor: Floats  # (D,): the least standard deviation that is credible; set by the caller
    level: Floats  # (D,): the usual one
    profile: Floats  # (N,): the variance at each site, over the usual one
    z: Floats  # (N,): deviations of one component
    squares: Floats  # (N,): their squares, pooled over the components
    sizes: Floats  # (N,): numbers of which a quantile or a mean is taken
    loudness: Loudness


@inline
def _lesser(z: Floats, i: int) -> float:
    """A jump spoils two second differences in a row, so of two further apart one is sound."""
    other = i + 2 if i + 2 < len(z) - 1 else i - 2 if i > 2 else i
    return min(abs(z[i]), abs(z[other]))


@inline
def _first_level(z: Floats, floor: float, sizes: Floats) -> float:
    """The standard deviation of the second differences z, whose ends are not used."""
    n = len(z) - 2
    for i in range(n):
        sizes[i] = _lesser(z, i + 1)
    rough = quantile(sizes[:n], 0.5) / MEDIAN_OF_LESSER if n else 0.0
    if not rough > floor:
        return floor
    for i in range(n):
        sizes[i] = abs(z[i + 1])
    return max(floor, clipped_scale(sizes[:n], clipped_scale(sizes[:n], rough)))


@kernel
def _renew_profile(m: int, local: bool, noise: Noise) -> bool:
    """From `noise.squares`, with a median of 1 and none below the floor. Says if it is uneven."""
    profile = noise.profile[:m]
    if not (local and follow_noise(noise.squares[:m], noise.loudness, profile)):
        for i in range(m):
            profile[i] = 1.0
        return False
    for i in range(m):
        noise.sizes[i] = profile[i]
    usual, quietest = quantile(noise.sizes[:m], 0.5), 1.0
    for j in range(len(noise.level)):
        noise.level[j] = max(noise.level[j] * np.sqrt(usual), noise.floor[j])
        quietest = min(quietest, noise.floor[j] / noise.level[j])
    for i in range(m):
        profile[i] = max(profile[i] / usual, quietest * quietest)
    return True


@kernel
def guess_noise(sites: Sites, local: bool, noise: Noise) -> bool:
    """From each site's distance to the line through its neighbours. Says if it is uneven."""
    m, n_components = sites.y.shape
    z = noise.z[:m]
    for j in range(n_components):
        z[0] = z[m - 1] = np.nan
        for i in range(1, m - 1):
            z[i] = off_line(sites, i, j)
        noise.level[j] = _first_level(z, noise.floor[j], noise.sizes)
        shrink = 1.0 / (noise.level[j] * RMS_OF_LESSER * np.sqrt(n_components))
        for i in range(m):
            size = _lesser(z, i) * shrink
            noise.squares[i] = size * size + (noise.squares[i] if j else 0.0)
    return _renew_profile(m, local, noise)


@kernel
def refine_noise(
    clean: Sites, q: float, flat: bool, verdict: Integers, local: bool, noise: Noise
) -> bool:
    """From an explanation of the sites, as the noise so far scales them. Says if it is uneven."""
    m, n_components = clean.y.shape
    z, sizes = noise.z[:m], noise.sizes[:m]
    for j in range(n_components):
        innovate(clean, j, q, flat, verdict, z)
        for i in range(m):
            sizes[i] = z[i] * z[i] if verdict[i] == TAKEN else np.nan
        least = (noise.floor[j] / noise.level[j]) ** 2
        noise.level[j] *= np.sqrt(max(winsorised(sizes, 1.0), least))
        prior = 0.0
        for i in range(m):
            size, prior = z[i] - PREWHITEN * prior, z[i] if sizes[i] >= 0.0 else 0.0
            z[i], sizes[i] = size, size * size if verdict[i] == TAKEN else np.nan
        shrink = 1.0 / (max(winsorised(sizes, 1.0), least) * n_components)
        for i in range(m):
            square = z[i] * z[i] * noise.profile[i] * shrink
            noise.squares[i] = square + (noise.squares[i] if j else 0.0)
    return _renew_profile(m, local, noise)
