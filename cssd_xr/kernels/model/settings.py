"""The settings of the lanes: the bank's own, and those near the best of them."""

import numpy as np

from ..compiler.arrays import SINGLES, Floats, Lanes
from ..compiler.jit import inline, kernel
from ..compiler.lanes import larger, logarithm, root, smaller, where
from .constants import BANKS, LEVELS, LINES, NARROWEST, REACH, SOME_WALK, STIFF
from .kalman import PRECISION, long_run, variances_of
from .spacing import settled
from .state import Bank, Series, Setting
from .tables import ACTIVE, PRICE, RED, SETTING, STEP_RATE, TURN_RATE, TURNS, WHITE, get, put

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


@inline
def set_lane(bank: Bank, lane: int, setting: Setting) -> None:
    for field in range(len(setting)):
        bank.totals[SETTING + field, lane] = bank.settings[field, lane] = setting[field]
    bank.settings[ACTIVE, lane] = 1.0


@kernel
def derive(series: Series, bank: Bank) -> Lanes:
    """Write what follows from the lanes' settings. Returns their prices."""
    m, c, out = settled(len(series.x)), series.terms.constants, bank.settings
    width, red, _, walk = own = Setting(
        get(out, 0, 0), get(out, 1, 0), get(out, 2, 0), get(out, 3, 0)
    )
    variances = variances_of(own)
    for row in range(len(variances)):
        put(out, WHITE + row, 0, variances[row])
    put(out, RED, 0, variances.red + PRECISION)  # Or a pulse would leave slow, subnormal numbers.
    put(out, TURNS, 0, where(width < LEVELS, 1.0, 0.0))
    put(out, STEP_RATE, 0, smaller(larger(1.0 / width, root(walk / long_run(own))), 1.0) / REACH)
    put(out, TURN_RATE, 0, 1.0 / (REACH * width))
    stiffness = logarithm(smaller(width, STIFF)) * (0.0 if series.terms.flat else c.stiffness)
    put(out, PRICE, 0, place_price(m) + stiffness)
    curve = c.narrow * logarithm(larger(m / width, 1.0))
    return (
        where(red > 0.0, c.red, 0.0)
        + where(walk > 0.0, c.walk, 0.0)
        + where(width < LINES, curve, 0.0)
    )


@kernel
def set_bank(series: Series, bank: Bank, fixed: float) -> None:
    """`fixed` is the bandwidth that was given, or NaN."""
    is_open = np.isnan(fixed) and not series.terms.lines
    widest = max(settled(len(series.x)) / (4.0 * NARROWEST), 2.0)
    for lane in range(SINGLES):
        width, red, time, walk = BANKS[lane if is_open else SINGLES + lane]
        width = on_grid(NARROWEST * widest**width) if width < LINES else width
        width = LEVELS if series.terms.flat else fixed if fixed < LINES else width
        set_lane(bank, lane, Setting(width, red, time, walk))


@inline
def setting_of(bank: Bank, lane: int) -> Setting:
    own = bank.totals[SETTING:, lane]
    return Setting(own[0], own[1], own[2], own[3])


@kernel
def set_near(series: Series, bank: Bank, lane: int, best: Setting, turn: int, fixed: float) -> None:
    """The lanes spread around the best setting, by factors that shrink from 2 with each turn.

    The first two have a simpler trend, which may do now that the jumps are known. Others try what
    the best lacks: a curve beside a walk, a walk beside red noise, or red noise beside a curve.
    """
    (width, red, time, walk), span, k = best, 2.0 / (1.0 + turn), lane + SINGLES * turn
    factor = np.exp2(span * (k * _SPREADS[0] % 1.0 - 0.5))
    red *= np.exp2(2.0 * span * (k * _SPREADS[1] % 1.0 - 0.5))
    time *= np.exp2(span * (k * _SPREADS[2] % 1.0 - 0.5))
    if lane < 2:
        width, walk = LINES if lane and not series.terms.flat else LEVELS, 0.0
    elif lane % 4 == 2 and width >= LINES and walk and not series.terms.lines:
        width = np.sqrt(settled(len(series.x))) * factor / (1 + lane // 4)
    elif lane % 2 and red and not walk:
        walk = SOME_WALK * red / time
    elif lane % 2 and not red and width < LINES:
        width, red, time = 1.5 * width, 1.0 / factor**2, 2.0
    width = on_grid(max(width * factor, NARROWEST)) if width < LINES else width
    width = fixed if fixed < LINES else width
    set_lane(bank, lane, Setting(width, red, time, walk * factor**3))


@kernel
def cheapest(costs: Floats) -> int:
    """Of lanes that differ only by rounding, the first."""
    best = 0
    for lane in range(SINGLES):
        best = lane if costs[lane] < costs[best] - 1e-3 else best
    return best
