"""The notes on each jump that are to be reported, and those of an exact fit."""

import numpy as np

from ..compiler.arrays import Floats
from ..compiler.jit import kernel, signed
from .chances import Null, chance
from .dating import date_jump
from .jumps import FOR_CHANCE, FOR_ERRORS, Fitted, change_at, spread_at, strength_of

BEFORE, AFTER, SQUARE, FIRST, LAST, PVALUE, SAVING, KIND, SIZE_VARIANCE, SLOPE_VARIANCE = range(10)
NOTE_COLUMNS = 10
"""The valid samples on either side of a jump; its squared size, or -1 if it gets a slot; the sites
that bound its interval; and the rest as in the result. Variances want a factor per component."""

LEVEL, SLOPE, SEASON, NOISE, KNOWN = 1, 2, 4, 8, 16

SURE = 5.0
"""From this z² on, a part that a jump has renewed is named in its kind."""


@kernel
def note_jumps(
    fitted: Fitted, null: Null, factors: Floats, energies: Floats, notes: Floats
) -> None:
    piece, n_components = 1, factors.shape[1]
    for k in range(1, fitted.n_jumps + 1):
        after, note = signed(fitted.curve.bounds[k]), notes[k]
        known = after == fitted.fixed[piece]
        piece += known
        if not note[SQUARE] < 0.0:
            continue
        strength, saving, plain = strength_of(fitted, k, null, factors)
        note[FIRST], note[LAST] = after - 1, after
        if not known:
            note[FIRST], note[LAST] = date_jump(fitted, k, saving, factors[FOR_CHANCE], energies)
        note[PVALUE], note[SAVING] = chance(strength, null, not known), np.nan if known else plain
        spread, turn = spread_at(fitted, k), 0.0
        for j in range(n_components):
            turn += change_at(fitted, k, j)[1] ** 2 / (spread.c * factors[FOR_ERRORS, j])
        note[KIND] = LEVEL + SLOPE * (turn > SURE + 2 * (n_components - 1)) + KNOWN * known
        note[SIZE_VARIANCE], note[SLOPE_VARIANCE] = spread.a, spread.c
