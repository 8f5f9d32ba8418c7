"""Taking the season out of the sites, in turns with their explanation."""

import numpy as np

from ..compiler.jit import flag, inline, kernel
from ..compiler.lanes import load, store, total
from ..exact.problem import Sites
from .bursts import mute
from .ladder import copy_verdicts, examine, guess_at
from .prices import Terms
from .season import fill_all_waves
from .state import Survey, standardise
from .stretches import fit_cycles

PILOT_WIDTH = 1.75
"""Before the season is known, only a narrow trend can show the outliers."""

SEASON_FLOOR = 1e-4
"""The least noise, as a share of the cycle, which is fitted no more precisely than that."""


@kernel
def renew_season(
    raw: Sites, terms: Terms, width: float, period: float, memory: Survey, clean: Sites
) -> None:
    """Fit the cycles anew to the muted `clean` sites, with the trend broken as the verdicts say."""
    (m, n_components), season, noise = raw.y.shape, memory.season, memory.noise
    for i in range(m):
        for j in range(n_components):
            clean.y[i, j] += memory.seasonal[i, j] / noise.level[j]
    for k in range(fit_cycles(clean, width, terms.flat, memory.inquiry.verdict, period, season)):
        for j in range(n_components):
            row, largest = k * n_components + j, 0.0
            cycle = load(season.cycles, row, 0) * noise.level[j]
            store(season.cycles, row, 0, cycle)
            for i in range(season.breaks[k], season.breaks[k + 1]):
                memory.seasonal[i, j] = total(cycle * load(season.waves, i, 0))
                largest = max(largest, abs(memory.seasonal[i, j]))
            noise.floor[j] = max(noise.floor[j], SEASON_FLOOR * largest)
    standardise(raw, memory.seasonal, noise, clean, memory.inquiry.rungs)


@inline
def first_season(raw: Sites, terms: Terms, period: float, memory: Survey, clean: Sites) -> None:
    """Fit the cycle before any jump is known. The pilot's own would be parts of the cycle."""
    known, verdict = memory.inquiry.known, memory.inquiry.verdict[: len(raw.x)]
    fill_all_waves(raw.x, period, memory.season)
    pilot = Terms(
        flag(False), terms.lines, terms.min_size, terms.seasonal, np.nan, 0.0, terms.kinship
    )
    examine(clean, pilot, guess_at(PILOT_WIDTH, 1.0, 1.0), flag(False), memory.inquiry)
    mute(clean, terms.min_size, known, verdict, memory.outlier)
    copy_verdicts(len(verdict), known, verdict)
    renew_season(raw, terms, np.inf if terms.lines else 0.0, period, memory, clean)
