"""Writing the rule's weights, outliers and season to the caller's samples."""

import numpy as np

from .compiler.arrays import Floats, Integers
from .compiler.jit import inline, kernel, signed
from .exact.problem import Sites
from .exact.scales import Scales
from .gather import delta_of
from .records import Samples, Tuned, Workspace
from .rule.histories import BROKEN, TAKEN
from .rule.season import Season, season_at
from .rule.state import Survey


@inline
def mark_known(fixed: Integers, owner: Integers, known: Integers) -> None:
    """Write the plain explanation of the raw sites, which breaks only as `Search.fixed` does."""
    for k in range(owner[-1] + 1):
        known[k] = TAKEN
    piece = 0
    while fixed[piece] < len(owner):
        known[owner[fixed[piece]]], piece = BROKEN, piece + 1


@inline
def weigh_sites(sites: Sites, local: bool, memory: Survey, variances: Floats) -> float:
    """Write each raw site's factor on the variance of its samples, and return their total weight.

    Twins share the weight of one sample.
    """
    owner, weight = memory.owner[: len(sites.x)], 0.0
    for k in range(owner[-1] + 1):
        variances[k] = 0.0 if local else 1.0
    for i in range(len(owner) if local else 0):
        variances[owner[i]] += memory.noise.profile[owner[i]]
    for i in range(len(owner)):
        weight += 1.0 / (sites.r[i] * variances[owner[i]])
    return weight


@kernel
def write_weights(
    samples: Samples,
    sites: Sites,
    scales: Scales,
    delta: float,
    work: Workspace,
    memory: Survey,
    tuned: Tuned,
    s: int,
) -> None:
    """Write each sample's standard deviation, and draw in the outliers, where those are wanted."""
    site = 0
    for i in work.listed[: scales.n_valid]:
        while sites.x[site] < samples.x[i] / scales.x:
            site += 1
        k = memory.owner[site]
        if tuned.delta.shape[1]:
            tuned.delta[s, i] = delta_of(samples, signed(i)) * np.sqrt(memory.variances[k]) * delta
        if tuned.outlier.shape[1] and memory.outlier[k]:
            tuned.outlier[s, i] = True
            for j in range(sites.y.shape[1]):
                level = scales.y * memory.noise.level[j]
                tuned.cleaned[s, i, j] = work.centre[j] + level * memory.clean.y[k, j]


@kernel
def remove_season(
    samples: Samples,
    sites: Sites,
    scales: Scales,
    raw: Sites,
    gap: float,
    period: float,
    season: Season,
    tuned: Tuned,
    s: int,
) -> None:
    """Write the season at every sample, and take it from the values. A `period` of NaN has none."""
    for i in range(len(samples.x)):
        t, out = (samples.x[i] / scales.x - sites.x[0]) / gap, tuned.season[s, i]
        if period > 0.0:
            season_at(raw.x, period, t, season, out)
        for j in range(len(out)):
            out[j] = out[j] * scales.y if period > 0.0 else 0.0 * t
            tuned.cleaned[s, i, j] -= out[j]
