"""The rule's memory."""

from typing import NamedTuple

from ..compiler.arrays import Flags, Floats, Integers
from ..exact.curve import Curve
from ..exact.search import Search


class Bench(NamedTuple):
    """Further memory for `tune_block`, which keeps rewriting the r and y of its `Sites`."""

    r: Floats  # (N,), as gathered
    y: Floats  # (N, D), as gathered
    season: Floats  # (N, D)
    outlier: Flags  # (2, N): the sites that are muted, and those that should be
    waves: Floats  # (N or 0, 8): the harmonics of the period at each site
    breaks: Integers  # like `Curve.bounds`, for the stretches that have one cycle each
    cycles: Floats  # (stretches·D, 8): coefficients of the harmonics
    regression: Floats  # (9 + 2 D, 8): state of a recursive least-squares fit
    energies: Floats  # (2, N): of each prefix and each suffix, in that fit
    sizes: Floats  # (2, N): deviations, of which a robust scale is taken
    means: Floats  # (3, N): place, variance and level of runs of sites
    centre: Floats  # (D,), as gathered
    search: Search
    curve: Curve
