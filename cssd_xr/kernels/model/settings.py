"""The settings of the lanes: the bank's own, and those near the best of them."""

import numpy as np

from ..compiler.arrays import SINGLES, Floats
from ..compiler.jit import inline, kernel
from . import passes
from .constants import BANKS, LEVELS, LINES, NARROWEST, REACH, SOME_WALK, STIFF
from .kalman import PRECISION, long_run, variances_of
from .spacing import settled
from .state import Bank, Series, Setting

_SPREADS = 0.8191725, 0.6710436, 0.5497005
"""Multiples of these fill the unit cube evenly: the inverse powers of the root of x⁴ = x + 1."""


@inline
def on_grid(width: float) -> float:
    """Every bandwidth that the model chooses is a power of the fourth root of 2."""
    return 2.0 ** (0.25 * np.rint(4.0 * np.log2(width))) if width < LINES else width


@kernel
def bandwidth_of(setting: Setting) -> float:
    """That of the spline which follows the data about as closely as the level does."""
    width = setting.width if setting.width < LINES else np.inf
    return min(width, on_grid(np.sqrt(long_run(setting) / setting.walk)))


@inline
def place_price(m: int) -> float:
    return 2.0 * np.log(max(settled(m), 10))


@kernel
def set_lane(series: Series, bank: Bank, lane: int, setting: Setting) -> None:
    m, c, out = len(series.x), series.terms.constants, bank.settings[:, lane]
    (width, red, _, walk), variances = setting, variances_of(setting)
    for field in range(len(setting)):
        bank.totals[passes.SETTING + field, lane] = setting[field]
    for row in range(len(variances)):
        out[row] = variances[row]
    out[passes.RED] += PRECISION  # Or a pulse would leave subnormal numbers, which are slow.
    out[passes.NUMBER], out[passes.ACTIVE], out[passes.TURNS] = lane, 1.0, width < LEVELS
    out[passes.STEP_RATE] = min(max(1.0 / width, np.sqrt(walk / long_run(setting))), 1.0) / REACH
    out[passes.TURN_RATE] = 1.0 / (REACH * width)
    stiffness = 0.0 if series.terms.flat else c.stiffness * np.log(min(width, STIFF))
    out[passes.PRICE] = place_price(m) + stiffness
    price = c.red * (red > 0.0) + c.walk * (walk > 0.0)
    if width < LINES:  # In a short series the bandwidths lie closer, and share their chance.
        chance = np.log(max(m / 5, 2.0)) / 4.0
        price += c.narrow * np.log(max(m / width, 1.0)) - 2.0 * np.log(chance)
    bank.totals[passes.PRIOR, lane] = price


@kernel
def set_bank(series: Series, bank: Bank, fixed: float) -> None:
    """`fixed` is the bandwidth that was given, or NaN."""
    is_open = np.isnan(fixed) and not series.terms.lines
    widest = max(settled(len(series.x)) / (4.0 * NARROWEST), 2.0)
    for lane in range(SINGLES):
        width, red, time, walk = BANKS[lane if is_open else SINGLES + lane]
        width = on_grid(NARROWEST * widest**width) if width < LINES else width
        width = LEVELS if series.terms.flat else fixed if fixed < LINES else width
        set_lane(series, bank, lane, Setting(width, red, time, walk))


@inline
def setting_of(bank: Bank, lane: int) -> Setting:
    own = bank.totals[passes.SETTING :, lane]
    return Setting(own[0], own[1], own[2], own[3])


@kernel
def set_near(series: Series, bank: Bank, lane: int, best: Setting, turn: int, fixed: float) -> None:
    """The lanes spread around the best setting, by factors that shrink from 2 with each turn.

    The first two have a simpler trend, which may do now that the jumps are known.
    """
    (width, red, time, walk), span, k = best, 2.0 / (1.0 + turn), lane + SINGLES * turn
    factor = np.exp2(span * (k * _SPREADS[0] % 1.0 - 0.5))
    red *= np.exp2(2.0 * span * (k * _SPREADS[1] % 1.0 - 0.5))
    time *= np.exp2(span * (k * _SPREADS[2] % 1.0 - 0.5))
    if lane < 2:
        width, walk = LINES if lane and not series.terms.flat else LEVELS, 0.0
    elif width < LINES:
        width = on_grid(max(width * factor, NARROWEST))
    elif lane % 2 and not walk:
        walk = SOME_WALK * red / time
    width = fixed if fixed < LINES else width
    set_lane(series, bank, lane, Setting(width, red, time, walk * factor**3))


@kernel
def cheapest(costs: Floats) -> int:
    """Of lanes that differ only by rounding, the first."""
    best = 0
    for lane in range(SINGLES):
        best = lane if costs[lane] < costs[best] - 1e-3 else best
    return best
