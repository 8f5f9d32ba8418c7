"""What the survey of one series knows so far. It has M of the N sites in use."""

from typing import NamedTuple

from ..compiler.arrays import Flags, Floats, Integers
from ..compiler.jit import kernel
from ..exact.problem import Sites
from .ladder import Evidence, Inquiry
from .periodogram import Spectrum
from .rungs import Rungs, take_down
from .season import Season
from .weights import Noise, guess_noise


class Survey(NamedTuple):
    """Memory for `survey`, which leaves its findings here."""

    raw: Sites  # `thin_out`: as gathered, with twins merged
    owner: Integers  # `thin_out`: (N,), the raw site of each gathered one
    clean: Sites  # `standardise`: the raw sites without their season, in units of the noise
    noise: Noise
    inquiry: Inquiry
    outlier: Flags  # `find_outliers`: (N,)
    seasonal: Floats  # `renew_season`: (N, D), the season at the raw sites
    season: Season
    spectrum: Spectrum
    variances: Floats  # `weigh_sites`: (N,)


class Reading(NamedTuple):
    """The result of a survey. `Inquiry.verdict` holds its explanation."""

    clean: Sites  # with the outliers not yet muted
    evidence: Evidence


@kernel
def standardise(raw: Sites, seasonal: Floats, noise: Noise, clean: Sites, rungs: Rungs) -> None:
    take_down(rungs)
    for j in range(raw.y.shape[1]):
        rungs.least[j] = (noise.floor[j] / noise.level[j]) ** 2
        for i in range(len(raw.x)):
            clean.r[i] = raw.r[i] * noise.profile[i]
            clean.y[i, j] = (raw.y[i, j] - seasonal[i, j]) / noise.level[j]


@kernel
def start_afresh(
    raw: Sites, seasonal: Floats, local: bool, noise: Noise, clean: Sites, rungs: Rungs
) -> bool:
    """Guess the noise of the sites without their season, and say if it is uneven."""
    for i in range(len(raw.x)):
        clean.r[i] = raw.r[i]
        for j in range(raw.y.shape[1]):
            clean.y[i, j] = raw.y[i, j] - seasonal[i, j]
    uneven = guess_noise(clean, local, noise)
    standardise(raw, seasonal, noise, clean, rungs)
    return uneven
