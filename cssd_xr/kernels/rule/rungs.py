"""The scores of explanations on eight widths, which are kept while the sites stay as they are."""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import WIDTH, Floats, Integers, Lanes
from ..compiler.jit import inline, kernel
from ..compiler.lanes import load, store
from ..exact.problem import Sites
from .evidence import Scores, score
from .prices import Terms, intensities_of

THRIFT = 0.9
"""The weight of what is paid for freedom. At full weight, short series settle for no jumps."""

SEASONAL_STIFFNESS = 2.5
"""Factor on the determinant with a cycle. The trend should not chase the differences of years."""

NARROWEST = 0.25
"""The ladder runs from this width to the number of sites."""

MIDDLE = 3
"""The rung around which the others are laid."""

# Rows of `Rungs.table`: the widths, then the `Scores` of the plain explanation and of the last.
WIDTHS, PLAIN, LAST, RUNG_ROWS = 0, 1, 5, 9


class Rungs(NamedTuple):
    table: Floats  # (RUNG_ROWS, 8)
    weighed: Integers  # (N,): the verdicts of the last explanation
    least: Floats  # (D,): the lowest credible variance of the noise; set by the caller


@inline
def take_down(rungs: Rungs) -> None:
    """For when the sites change."""
    store(rungs.table, WIDTHS, 0, np.nan)


@inline
def widths_of(rungs: Rungs) -> Lanes:
    return load(rungs.table, WIDTHS, 0)


@inline
def scores_of(rungs: Rungs, row: int) -> Scores:
    """Of the explanation that is PLAIN or LAST. Both costs hold the plain one's determinant."""
    table = rungs.table
    cost, white = load(table, row, 0), load(table, row + 1, 0)
    return Scores(cost, white, load(table, row + 2, 0), load(table, row + 3, 0))


@inline
def _note(rungs: Rungs, row: int, scores: Scores, determinant: Lanes) -> None:
    for field, lanes in enumerate((scores.cost + determinant, scores[1], scores[2], determinant)):
        store(rungs.table, row + field, 0, lanes)


@kernel
def lay(
    sites: Sites, terms: Terms, width: float, ratio: float, known: Integers, rungs: Rungs
) -> int:
    """The rung of this width. If there is none, lay new ones around it, `ratio` apart."""
    widths, rung = rungs.table[WIDTHS], width / (ratio * ratio * ratio)
    for k in range(WIDTH):
        if widths[k] == width or abs(widths[k] / width - 1.0) < 1e-9:
            return k
    for k in range(WIDTH):
        widths[k], rung = (
            width if k == MIDDLE else min(max(rung, NARROWEST), len(sites.x)),
            rung * ratio,
        )
    plain = score(sites, intensities_of(widths_of(rungs)), terms.flat, known, rungs.least)
    determinant = plain.determinant * THRIFT * (SEASONAL_STIFFNESS if terms.seasonal else 1.0)
    for row in PLAIN, LAST:
        _note(rungs, row, plain, determinant)
    for i in range(len(sites.x)):
        rungs.weighed[i] = known[i]
    return MIDDLE


@inline
def weigh(sites: Sites, flat: bool, verdict: Integers, rungs: Rungs) -> Scores:
    """The scores of an explanation, without the prices of its events."""
    differs = False
    for i in range(len(sites.x)):
        differs |= rungs.weighed[i] != verdict[i]
        rungs.weighed[i] = verdict[i]
    if differs:
        scores = score(sites, intensities_of(widths_of(rungs)), flat, verdict, rungs.least)
        _note(rungs, LAST, scores, scores_of(rungs, PLAIN).determinant)
    return scores_of(rungs, LAST)
